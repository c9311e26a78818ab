"""A continuous law that is known only by a class's own cdf, whose support is probed and error measured.

Where a small tail has lost its digits, as 1 - cdf does, the integral of the density takes its place if that
is better. Likewise a narrow interval's mass and draws come from the density. Those integrals are costly, so
each is skipped at run time unless some element needs it. Shapes are as in `family.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Searched, integrate_if_narrow
from jaxtos._families.foreign.base import MOST_ERROR, OwnCdf
from jaxtos._families.foreign.functions import OwnLaw
from jaxtos._families.foreign.intervals import integrate_panel, kink_error, panel_of, usual_error
from jaxtos._families.foreign.profile import profile_of
from jaxtos._families.intervals import IntervalMasses, Point, subtract_tails, subtraction_error
from jaxtos._families.traits import Trait
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import nan_derivative_where, with_derivative
from jaxtos._jax.formula import formula
from jaxtos._numerics.floats import (
    clamp,
    epsilon,
    finite_or,
    is_double,
    largest,
    saturate,
    smallest,
)
from jaxtos._numerics.logspace import (
    LOG_HALF,
    safe_log,
    share,
    tails_from,
)
from jaxtos._numerics.quadrature.chebyshev import invert_panel
from jaxtos._numerics.quadrature.fixed import log_simpson
from jaxtos._numerics.quadrature.tails import Tail, integrate_again, integrate_tail
from jaxtos._numerics.random import Level

_ROUGH_ERROR = 0.03  # a level's error that will do for the rare far draws from a window that is not far out
_FURTHER = 1e3  # the cdf is taken to be at its limit this many times as far from the centre as its brink


class BlackBox(OwnCdf, Searched):
    """The law of a class with no atoms, except one at inf if its cdf stops short of 1."""

    level_error: Array | None = None  # the relative error that a draw's level may have, if not the usual
    is_wanted: Array | None = None  # where a tail may be integrated, if not everywhere

    traits = Searched.traits | Trait.BLACK_BOX | Trait.COARSE | Trait.INFINITE

    @classmethod
    def of(cls, law: OwnLaw) -> "BlackBox":
        """Returns the law of a class, having probed its cdf."""
        return cls(profile_of(law, cls.traits), law)

    def under(self, x: Array) -> Array:
        """Returns what `Family.under` does, but just under 0 for an x of 0 if a clamp leaves the cdf over 0.

        What the clamp leaves there then belongs to a window that starts at 0.
        """
        is_on_floor = (x == 0) & (self.profile.log_floor > -jnp.inf)
        return jnp.where(is_on_floor, -smallest(x), super().under(x))

    def _start_search(self, level: Level) -> tuple[Array, Level]:
        return self.centre, level

    def _draw(
        self, pick: Callable[[Array], Array], low: Array, high: Array, level: Level, masses: IntervalMasses
    ) -> Array:
        most = MOST_ERROR[is_double(low)]
        is_far = self.profile.is_coarse(masses.up_to, False, most) | self.profile.is_coarse(
            masses.rest, True, most
        )
        law = self.replace(
            level_error=jnp.where(
                (is_far & (masses.inside > -jnp.inf)).any(), most, self.constant(_ROUGH_ERROR)
            )
        )
        x = Searched._draw(law, pick, low, high, level, masses)
        low, high, masses = jax.tree.map(
            lambda part: jnp.broadcast_to(pick(part), x.shape), (low, high, masses)
        )
        # The draws of a narrow interval have been corrected, but a panel does as well for those.
        is_coarse = (subtraction_error(masses) > most) & jnp.isfinite(high - low) & (low < high)

        def by_panel() -> Array:
            logs = panel_of(self._log_density, low, high)
            place = invert_panel(logs, jnp.broadcast_to(level.below, x.shape))
            is_better = is_coarse & (integrate_panel(logs, low, high)[1] < subtraction_error(masses))
            return jnp.where(is_better, clamp(low + (high - low) * place, low, high), x)

        return loops.refine_if(is_coarse, by_panel, x)

    def _invert(self, level: Level) -> Array:
        """Returns the quantile at `level`, by a search that integrates tails only if that level needs it."""
        error = MOST_ERROR[is_double(self)] if self.level_error is None else self.level_error
        return Searched._invert(
            self.replace(
                is_wanted=self.profile.is_coarse(level.log_p, level.is_upper, error)
                | (level.p < smallest(level.p) ** 0.9)
            ),
            level,
        )

    def _inner(self, x: Array) -> Array:
        """Returns x, or the centre where x is not strictly inside the support or `_is_past_all`."""
        return jnp.where((x <= self.start) | (x >= self.end) | self._is_past_all(x), self.centre, x)

    def _is_past_all(self, x: Array) -> Array:
        """Returns whether x is a last float beyond which the law has no mass.

        Whatever lies past the last float counts as an atom at infinity, so a tail there must be that atom
        alone.
        """
        return (x == -largest(x)) | ((x == largest(x)) & ~self.profile.is_cured)

    def _own_point(self, x: Array) -> Point:
        """Returns the class's own log tails and log density at x, with their limits outside the support."""
        x = jnp.where(self._is_past_all(x), self.extended(lax.stop_gradient(x)), x)
        inner = self._inner(x)
        return self._within_support(x, Point(*self._log_tails(inner), self._log_density(inner)))

    def _far_end(self, is_upper: Array, stops_at_zero: Array) -> Array:
        """Returns the end of the support that a tail's integral runs to, with its derivative.

        That is the upper end where `is_upper`, and else the lower end, or 0 where the density
        `stops_at_zero`.
        """
        start, end = self.moving_support()
        switch = self.law("nearest_switch", jnp.zeros_like(start))  # a location of 0 may move that end
        return jnp.where(is_upper, end, jnp.where(stops_at_zero, jnp.where(switch == 0, switch, 0), start))

    def _mended(self, x: Array, own: Point) -> "_Mended":
        """Returns `_mend` at x with no derivative, given the class's `own` values there."""
        return _mend(*lax.stop_gradient((self, self._inner(x), own)))

    def evaluate_with_noise(self, x: Array) -> tuple[Point, Array]:
        far = self._mended(x, own := self._own_point(x))
        if not self.law.has("log_density"):
            return own, far.log_noise
        inputs = self, jnp.where(far.is_better, x, self.centre), far
        log_tail = with_derivative(far.tail.log_value, _integral_again, inputs, True)
        return Point(
            *_replace_tails(own[:2], log_tail, far.is_upper, far.is_better), own.log_density
        ), far.log_noise

    def evaluate(self, x: Array) -> Point:
        return self.evaluate_with_noise(x)[0]

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        low, high = self.under(low), self.over(high)
        log_cdf, log_sf, logs = self.evaluate(self._nodes(low, high))
        wide = subtract_tails(log_cdf[::2], log_sf[::2])
        # A tail that was not integrated may be off by its grain, up to `MOST_ERROR` of itself.
        most, log_tail = MOST_ERROR[is_double(low)], jnp.minimum(wide.up_to, wide.rest)
        log_grain = self.profile.side(wide.rest < wide.up_to).log_grain
        grain_error = lax.stop_gradient(share(jnp.minimum(log_grain, log_tail + math.log(most)), wide.inside))
        inside = integrate_if_narrow(
            low, high, wide, subtraction_error(wide) + grain_error - kink_error(logs), logs
        )
        error = usual_error(wide, logs)
        return wide.replace(inside=_by_panel(self, low, high, inside, error)), logs[0]

    def log_mass_error(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        usual = super().log_mass_error(low, high, masses)
        low, high, _ = jnp.broadcast_arrays(low, high, usual)

        def by_panel() -> Array:
            log_mass, error = integrate_panel(panel_of(self._log_density, low, high), low, high)
            return jnp.fmin(usual, log_mass + safe_log(error))

        return loops.refine_if(usual > masses.inside + math.log(MOST_ERROR[is_double(low)]), by_panel, usual)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        if not self.law.has("forward"):
            return super()._log_density_at_ends()
        ends = self.stack(self.start, self.end)
        logs = lax.stop_gradient(self)._log_density(finite_or(ends, self.centre))
        at_start, at_end = jnp.where(jnp.isfinite(ends), logs, -jnp.inf)
        return at_start, at_end

    def log_noise(self, x: Array) -> Array:
        far = self._mended(x, own := self._own_point(x))
        return jnp.where(far.is_better, far.log_noise, jnp.maximum(far.log_noise, self._own_noise(x, own)))

    def evaluate_with_tangent(self, x: Array) -> tuple[Point, Array]:
        """Returns what `Family`'s method does, with a derivative of NaN if the support has a gap.

        The quantile jumps across a gap, so the gradient of a draw would be biased.
        """
        point, tangent = super().evaluate_with_tangent(x)
        return point, nan_derivative_where(self.profile.has_gap, tangent)

    def _own_noise(self, x: Array, own: Point) -> Array:
        """Returns the log of the absolute error that the class's `own` tail at x shows against its density.

        The two are compared over three steps, which are short enough for Simpson's rule and in no simple
        ratio.
        """
        log_cdf, log_sf, log_density = own
        log_tail = jnp.minimum(log_cdf, log_sf)
        fractions = along_new_axis(np.array([1, 1.7, 2.9]) * (0.002 if is_double(x) else 0.02), log_tail)
        reach = finite_or(share(log_tail, log_density), 0)
        inward = jnp.where(log_sf < log_cdf, -fractions, fractions) * reach
        other = clamp(x + inward, self.profile.lower.bound, self.profile.upper.bound)
        low, high = jnp.minimum(x, other), jnp.maximum(x, other)
        nodes = self._own_point(self._nodes(low, high))
        by_tails = share(subtract_tails(nodes.log_cdf[::2], nodes.log_sf[::2]).inside, log_tail)
        log_mean, error = log_simpson(*nodes.log_density)
        error += kink_error(nodes.log_density) / 8
        by_density = share(log_mean + safe_log(high - low), log_tail)
        mismatch = jnp.where(error < 1e-3, jnp.abs(by_tails - by_density) - 8 * error * by_density, 0)
        mismatch -= 4 * epsilon(x) * jnp.abs(x) * share(log_density, log_tail)  # what rounding x explains
        return self._log_mismatch(x, log_tail, mismatch.max(0))


@functools.partial(jax.checkpoint, prevent_cse=False)
def _by_panel(law: BlackBox, low: Array, high: Array, log_mass: Array, error: Array) -> Array:
    """Returns the log mass of [low, high]: `log_mass`, or the integral of the density over one panel.

    The integral is taken where `error`, the relative error of `log_mass`, is too large, and kept if it is
    better.
    """
    is_coarse = (error > MOST_ERROR[is_double(low)]) & jnp.isfinite(high - low) & (low < high)

    def integrate() -> Array:
        ends = [jnp.where(is_coarse, x, law.centre) for x in (low, high)]
        integral, own_error = integrate_panel(panel_of(law._log_density, *ends), *ends)
        return jnp.where(is_coarse & (own_error < jnp.minimum(error, 0.1)), integral, log_mass)

    return loops.refine_if(is_coarse, integrate, log_mass)


class _Mended(NamedTuple):
    """The nearer tail by the integral of the density, wherever that is better than the class's own."""

    is_better: Array
    is_upper: Array
    stops_at_zero: Array  # whether the lower tail's integral ends at 0, though the class declares no such end
    tail: Tail
    log_noise: Array  # of whichever is better, if the class's own was in doubt


@functools.partial(formula, is_compact=True)
def _better_of(kept: _Mended, found: _Mended, log_own: Array) -> _Mended:
    """Returns `found` where its integral is better than the class's own tail `log_own`, and else `kept`.

    The two must agree within the class's own rounding, or the integral has missed a mode or an end.
    """
    log_noise = found.tail.log_value + safe_log(found.tail.error)
    excess, slack = (
        jnp.exp(log_own) - jnp.exp(found.tail.log_value),
        16 * jnp.exp(kept.log_noise) + smallest(log_own),
    )
    agrees = jnp.abs(excess) <= slack
    is_better = found.is_better & agrees & (found.tail.error < 0.1) & (log_noise < kept.log_noise)
    return jax.tree.map(functools.partial(jnp.where, is_better), found._replace(log_noise=log_noise), kept)


@formula
def _replace_tails(
    own: tuple[Array, Array], log_tail: Array, is_upper: Array, is_better: Array
) -> tuple[Array, Array]:
    """Returns the log cdf and log survival function: from `log_tail` where it `is_better`, and else `own`."""
    return jax.tree.map(functools.partial(jnp.where, is_better), tails_from(log_tail, is_upper), own)


@jax.jit
def _mend(law: BlackBox, x: Array, own: Point) -> _Mended:
    """Returns the nearer tail at x as an integral of the density, where that beats the class's `own`.

    The result says where it does, and holds the error of whichever tail is used. A class that has no density
    of its own gets only the error.
    """
    log_tail = jnp.minimum(own.log_cdf, own.log_sf)
    is_coarse = law.profile.with_grain_at(x).is_coarse(
        log_tail, own.log_sf < own.log_cdf, MOST_ERROR[is_double(x)]
    )
    nowhere, half = jnp.zeros_like(is_coarse), jnp.full_like(own.log_cdf, LOG_HALF)
    # This stands for a tail that is left as it is. Its `Tail` reaches no node.
    sound = _Mended(nowhere, nowhere, nowhere, Tail(half, -half, -half, half), half - jnp.inf)
    if not law.law.has("log_density"):
        return sound._replace(log_noise=law._doubt(x, own).log_noise)

    def integrate() -> _Mended:
        log_own, is_upper, log_noise, is_poor = law._doubt(x, own)
        is_poor = is_poor if law.is_wanted is None else is_poor & law.is_wanted
        kept = sound._replace(log_noise=log_noise)
        log_density, both = functools.partial(law.law, "log_density"), jnp.stack([x, -x])
        (at_x, mirrored), (slope, _) = jax.jvp(log_density, (both,), (jnp.ones_like(both),))
        # Many a class of positive values does not declare that it is one.
        stops_at_zero = (
            (law.start == -jnp.inf) & (x > 0) & (~(mirrored > -jnp.inf) | (law.profile.lower.bound == 0))
        )
        end = jnp.where(is_upper, law.end, jnp.where(stops_at_zero, 0, law.start))
        tail = integrate_tail(log_density, x, end, (at_x, slope))
        return _better_of(kept, _Mended(is_poor, is_upper, stops_at_zero, tail, log_noise), log_own)

    return loops.refine_if(
        is_coarse if law.is_wanted is None else is_coarse & law.is_wanted, integrate, sound
    )


def _integral_again(log_tail: Array, inputs: tuple[BlackBox, Array, _Mended]) -> Array:
    """Returns a surrogate whose derivative is that of `log_tail`, a tail that `_mend` integrated.

    Nothing is stored for the backward pass, where it is nearly always skipped too.
    """

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def again(log_tail: Array, law: BlackBox, x: Array, far: _Mended) -> Array:
        def integrate() -> Array:
            end, tail = law._far_end(far.is_upper, far.stops_at_zero), far.tail._replace(log_value=log_tail)
            ratio = integrate_again(functools.partial(law.law, "log_density"), x, end, tail, law.centre)
            is_endless = far.is_better & far.is_upper & (law.end == jnp.inf)
            limit = law.law.limit_change(law.centre + _FURTHER * (law.profile.upper.brink - law.centre))
            return ratio - limit * jnp.where(is_endless, saturate(jnp.exp(-log_tail)), 0)

        return loops.refine_if(far.is_better, integrate, jnp.zeros_like(log_tail))

    return again(log_tail, *inputs)
