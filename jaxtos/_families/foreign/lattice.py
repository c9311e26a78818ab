"""A law on the whole numbers that goes by a class's own cdf.

A mass is a difference of the class's tails. Where that has too few digits and the interval holds few counts,
the class's mass function is summed instead. That function is not known to be smooth between the counts, so
the quadrature of `Lattice` is not used.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.discrete.lattice import Lattice
from jaxtos._families.foreign.base import OwnCdf
from jaxtos._families.foreign.functions import OwnLaw
from jaxtos._families.foreign.profile import profile_of
from jaxtos._families.intervals import IntervalMasses, Point, log_rounding_of_tails, subtract_tails
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._numerics.floats import epsilon, finite_or, largest, smallest
from jaxtos._numerics.logspace import log_sum, share

_FEW = 3  # counts in an interval whose mass may be the sum of their own
_AIM = 8  # roundings of a mass; a difference of tails that has more gives way to that sum


class BlackBoxLattice(OwnCdf, Lattice):
    traits = Lattice.traits | Trait.BLACK_BOX | Trait.COARSE | Trait.INFINITE

    @classmethod
    def of(cls, law: OwnLaw) -> "BlackBoxLattice":
        """Returns the law of a class of counts, having probed its cdf."""
        return cls(profile_of(law, cls.traits), law)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """Returns log P(X <= x) and log P(X > x).

        Past the last float lies only the atom of a cdf that stops short of 1.
        """
        is_past_all = (x >= largest(x)) & ~self.profile.is_cured
        return self._tails_anywhere(jnp.where(is_past_all, jnp.inf, lax.stop_gradient(x)))

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.centre, 1 + jnp.abs(self.centre)

    def _by_tails(self, low: Array, high: Array) -> IntervalMasses:
        """Returns the masses under, in and over [low, high], by subtracting the class's tails."""
        before = jnp.where(low == jnp.inf, largest(low), jnp.ceil(low) - 1)
        masses = subtract_tails(*self.log_tails(self.stack(before, high)))
        return masses.replace(inside=jnp.where(jnp.ceil(low) > high, -jnp.inf, masses.inside))

    def _is_summed(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        """Returns whether [low, high] takes its mass from the mass function, which has more digits there."""
        law, profile, low, high, masses = lax.stop_gradient((self.law, self.profile, low, high, masses))
        first, last = jnp.ceil(low), jnp.floor(high)
        is_inside = (profile.lower.bound <= first) & (last <= jnp.minimum(profile.upper.bound + 1, self.end))
        log_grain = jnp.maximum(profile.side(masses.above < masses.below).log_grain, math.log(smallest(low)))
        is_coarse = jnp.maximum(log_grain, log_rounding_of_tails(masses)) > masses.inside + math.log(
            _AIM * epsilon(low)
        )
        is_live = law("is_live", finite_or(first, self.centre)) != 0
        return is_inside & is_coarse & is_live & (last - first < _FEW) & law.has("log_density")

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        masses = self._by_tails(low, high)
        if not self.law.has("log_density"):
            return masses
        is_summed = self._is_summed(low, high, masses)
        counts = lax.stop_gradient(jnp.where(is_summed, jnp.ceil(low), self.centre))
        counts += along_new_axis(range(_FEW), counts)
        total = log_sum(jnp.where(counts <= high, self._log_density(counts), -jnp.inf))
        return masses.replace(inside=jnp.where(is_summed & (total > -jnp.inf), total, masses.inside))

    def log_mass_error(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        is_cut_off = self.law("is_live", finite_or(jnp.ceil(low), self.centre)) == 0
        is_exact = (jnp.ceil(low) > high) | self._is_summed(low, high, masses) | is_cut_off
        return jnp.where(is_exact, -jnp.inf, log_rounding_of_tails(masses))

    def log_mass_noise(
        self, low: Array, high: Array, masses: IntervalMasses, ends: Point, log_noise: Array
    ) -> Array:
        is_exact = (jnp.ceil(low) > high) | (self._is_summed(low, high, masses) & (masses.inside > -jnp.inf))
        return jnp.where(is_exact, -jnp.inf, log_noise.max(0))

    def log_noise(self, x: Array) -> Array:
        """Returns the log of the cdf's absolute error at x.

        It is that of a coarse tail, or any mismatch between the last step of the cdf and the mass function.
        """
        is_inside = jnp.isfinite(x) & (self.start <= x) & (x < self.end) & (jnp.abs(x) < largest(x))
        k = jnp.floor(jnp.where(is_inside, x, self.centre))
        log_cdf, log_sf = self.log_tails(self.stack(k - 1, k))
        log_mass = self._log_density(k) if self.law.has("log_density") else self._nowhere(k)
        log_noise = self._doubt(k, Point(log_cdf[1], log_sf[1], log_mass)).log_noise
        if not self.law.has("log_density"):
            return log_noise
        log_tail = jnp.minimum(log_cdf[1], log_sf[0])
        mismatch = jnp.abs(
            share(subtract_tails(log_cdf, log_sf).inside, log_tail) - share(log_mass, log_tail)
        )
        return jnp.maximum(log_noise, self._log_mismatch(x, log_tail, mismatch))
