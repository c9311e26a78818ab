"""What every law that goes by a class's own cdf shares: that cdf's tails, and how far to trust them.

Such a cdf may give anything outside the range where it has mass, and its small tails may have few digits. The
`Profile` says where each happens. Here its findings put the limits 0 and 1 in place of the former, and give
the absolute error of the latter.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._families.foreign.functions import OwnLaw
from jaxtos._families.foreign.profile import Profile, declared_support, is_noise
from jaxtos._families.intervals import Point
from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.floats import epsilon, finite_or, is_double, next_up, number_or, smallest
from jaxtos._numerics.logspace import safe_log, tails_from_smaller, tails_within

# In float32 and float64. The class's own tail is in doubt if it has a greater relative error than this.
MOST_ERROR = (1e-4, 1e-10)

_FALLS = (
    "The cdf of {} does not rise from 0 to 1 over its support. Check its parameters, and that it is 0 under "
    "the support that it declares"
)
_DISAGREES = (
    "The cdf of {} does not rise by the integral of its density. If it jumps inside its support, write the "
    "law as a mixture with a Deterministic for each jump. If it is not 0 under its support, declare that "
    "support or write `jnp.where(x > start, ..., 0)`. Otherwise check that the density is the cdf's slope"
)


@formula
def _within_mass(
    tails: tuple[Array, Array], x: Array, centre: Array, summit: Array, log_residues: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Returns the class's own log `tails` at x, with their limits before and after all the mass they show.

    The last three arguments are the fields of `Profile` that have those names.
    """
    log_cdf, log_sf = tails
    is_out = (
        ~jnp.isfinite(jnp.minimum(log_cdf, log_sf)) | (log_cdf < log_residues[0]) | (log_sf < log_residues[1])
    )
    is_after = jnp.where(jnp.isnan(log_cdf + log_sf), x > centre, log_sf < log_cdf)
    is_past = (is_out & is_after) | is_noise(x, log_sf, summit)
    return tails_within(*tails_from_smaller(*tails), is_out & ~is_past, is_past)


class Doubt(NamedTuple):
    """The class's own nearer tail at a point, with its error and whether an integral could replace it."""

    log_tail: Array
    is_upper: Array
    log_noise: Array  # its absolute error, if that is large beside it, and else -inf
    can_mend: Array  # whether it is in doubt, and the integral of the density would give it


@functools.partial(formula, is_compact=True)
def _doubt(profile: Profile, x: Array, own: Point, is_live: Array, *, is_whole: bool) -> Doubt:
    """Returns the nearer tail at x and its error, from the class's `own` values there.

    `is_live` is the class's function of that name at x, and `is_whole` says whether the law is of counts.
    """
    log_tail, is_upper = jnp.minimum(own.log_cdf, own.log_sf), own.log_sf < own.log_cdf
    profile = profile.with_grain_at(x)
    side, has_density = profile.side(is_upper), own.log_density > -jnp.inf
    log_grain = jnp.maximum(side.log_grain, math.log(smallest(x)))
    is_past = jnp.where(is_upper, x > side.bound, x < side.bound)
    is_zero = (log_tail == -jnp.inf) & (is_past | ((is_live == 0) & (is_whole | ~has_density)))
    # An atom that the law has no room for was kept as the grain.
    is_lost_atom = (side.log_atom == side.log_grain) & (side.log_atom > -jnp.inf)
    is_zero &= ~(is_lost_atom & (x == next_up(side.brink)))
    is_own_word = is_zero | (x == profile.centre) | (own.log_cdf < profile.log_floor)
    is_x_finer = is_whole | (log_grain > own.log_density + log(4 * epsilon(x) * jnp.abs(x)))
    is_poor = profile.is_coarse(log_tail, is_upper, MOST_ERROR[is_double(x)]) & is_x_finer & ~is_own_word
    # A tail that has rounded to 0 is no more than the grain, nor than a power of x would leave.
    further = log(jnp.abs(x - profile.centre)) - log(jnp.abs(side.brink - profile.centre))
    by_power = log_grain - side.decay * jnp.maximum(finite_or(further, 0), 0)
    at_most = jnp.where(has_density, own.log_density + log1p(jnp.abs(x)), by_power)
    log_noise = jnp.where(log_tail == -jnp.inf, jnp.minimum(log_grain, at_most), log_grain)
    can_mend = is_poor & has_density & (is_live != 0) & (side.log_atom == -jnp.inf)
    return Doubt(log_tail, is_upper, jnp.where(is_poor, log_noise, -jnp.inf), can_mend)


class OwnCdf(Family):
    """A law that goes by the functions of a class, `law`, and by the `profile` that was measured of them."""

    profile: Profile
    law: OwnLaw

    start = property(lambda self: self.profile.start)
    end = property(lambda self: self.profile.end)
    centre = property(lambda self: self.profile.centre)

    def is_valid(self) -> Array:
        return self.profile.rises & self.profile.agrees

    def faults(self) -> list[str]:
        checks = (self.profile.rises, _FALLS), (self.profile.agrees, _DISAGREES)
        return [fault.format(self.law.name) for holds, fault in checks if not np.all(holds)][:1]

    def noise_sources(self) -> list[str]:
        return [self.law.name]

    def support(self) -> tuple[Array, Array]:
        return self.start, self.end

    def moving_support(self) -> tuple[Array, Array]:
        return declared_support(self.law)

    def breakpoints(self) -> list[Array]:
        return jax.tree.leaves(self.law)

    def interior(self) -> Array:
        return self.centre

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """Returns the class's log cdf and log survival function at x, with their limits outside its mass."""
        x = jnp.where(x > self.profile.horizon, self.profile.horizon, x)
        tails, profile = self.law.log_tails(x, self.centre), self.profile
        lower, upper = profile.log_residues
        residues = jnp.where(x < 0, jnp.maximum(lower, profile.log_floor), lower), upper
        return _within_mass(tails, lax.stop_gradient(x), profile.centre, profile.summit, residues)

    def _log_density(self, x: Array) -> Array:
        """Returns the class's log density at x, or its log mass if the law is on the whole numbers.

        A formula is often NaN outside its support, so NaN becomes -inf.
        """
        return number_or(self.law.log_density(x, self.centre), -jnp.inf)

    def _doubt(self, x: Array, own: Point) -> Doubt:
        """Returns the nearer tail and its error at an x inside the declared support, from the `own` values.

        It cannot be differentiated.
        """
        return _doubt(self.profile, x, own, self.law("is_live", x), is_whole=self.is_whole)

    def _log_mismatch(self, x: Array, log_tail: Array, mismatch: Array) -> Array:
        """Returns the log of the absolute error that a tail at x shows by disagreeing with the density.

        `mismatch` is the gap between the tail's step and the density's, as a fraction of the tail. What
        rounding explains is taken off, and outside the support the result is -inf.
        """
        rounding = self.law.epsilon * (1 + jnp.abs(finite_or(log_tail, 0)))
        noise = log_tail + safe_log(finite_or(mismatch, 0) - 16 * rounding)
        return jnp.where((self.start < x) & (x < self.end), noise, -jnp.inf)
