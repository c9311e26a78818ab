"""Continuous laws that are given by their tails, their density and their quantile.

A subclass writes those formulas for the inside of its support, and `Continuous` adds the limits outside it.
An interval's mass is a difference of tails, and a draw in it inverts the tails. Both lose their digits in a
narrow interval, so there the density takes over: by Simpson's rule for the mass, and by `corrections.py` for
the draw. `Smooth` is for laws whose quantile has a closed form, and `Searched` for those that need a root
finder. Shapes are as in `family.py`.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtos._families.continuous.corrections import (
    Corrections,
    Frame,
    correct,
    fit,
    frame_of,
    from_inner_bound,
    is_narrow,
)
from jaxtos._families.continuous.section import NearerTail, Shares, section
from jaxtos._families.family import Family
from jaxtos._families.intervals import (
    IntervalMasses,
    Point,
    subtract_tails,
    subtraction_error,
    widen,
)
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import Rows
from jaxtos._jax.formula import formula, scalar_formula
from jaxtos._jax.loops import refine_if, scan
from jaxtos._numerics.floats import clamp, finite_or, is_double, largest, number_or, saturate
from jaxtos._numerics.logspace import difference, log_width, rounding_error, tails_within
from jaxtos._numerics.quadrature.fixed import log_simpson
from jaxtos._numerics.random import Level
from jaxtos._numerics.roots import Residual, find_root

_Fit = tuple[tuple[Array, Array], Corrections]  # the ends for the next pass, and what has been fitted
_MANY_INTERVALS = 8192  # measured: from here on, a tail for each takes longer than launching a kernel


def integrate_if_narrow(
    low: Array, high: Array, wide: IntervalMasses, wide_error: Array, log_densities: Rows
) -> Array:
    """Returns the log mass of [low, high]: `wide.inside`, or Simpson's rule if that has less error.

    `wide_error` is the relative error of `wide.inside`. `log_densities` has three rows, for the interval's
    start, middle and end. Only an interval that `is_narrow` is integrated, and one of no width gives -inf.
    """
    log_mean, error = log_simpson(*log_densities)
    better = is_narrow(low, high, wide) & (error < wide_error)
    exact = log_mean + log_width(jnp.where(better, low, 0), jnp.where(better, high, 1))
    return jnp.where(better, exact, jnp.where(low >= high, -jnp.inf, wide.inside))


@scalar_formula
def _log_inside(low: Array, high: Array, log_cdf: Rows, log_sf: Rows, log_densities: Rows) -> Array:
    """Returns the log mass of [low, high], from the log tails at its ends and the density at three nodes."""
    wide = subtract_tails(log_cdf, log_sf)
    inside = integrate_if_narrow(low, high, wide, subtraction_error(wide), log_densities)
    return jnp.where(_past_floats(low, high, wide.below, wide.above), 0, inside)


@formula
def _evaluate(law: "Continuous", x: Array) -> Point:
    """Returns the law's tails and density at any x, with their limits outside the support."""
    return law._within_support(x, law._evaluate(x))


@formula
def _residual(point: Point, level: Level, log_density_slope: Array | None) -> Residual:
    """Returns what `find_root` needs at a point: its log tail less the level's, signed so as to rise.

    The residual comes with its slope, and with its bend if the slope of the log density is given.
    """
    log_tail = jnp.where(level.is_upper, point.log_sf, point.log_cdf)
    sign, slope = jnp.where(level.is_upper, -1, 1), jnp.exp(point.log_density - log_tail)
    bend = None if log_density_slope is None else log_density_slope - sign * slope
    return Residual(sign * difference(log_tail, level.log_p), slope, bend)


@functools.partial(formula, is_compact=True)
def _first_guess(law: "Searched", level: Level) -> tuple[Array, Level]:
    """Returns the law's guess at the quantile, and the level unchanged, both from one kernel."""
    return law._guess(level), level


@formula
def _node(low: Array, high: Array, place: ArrayLike) -> Array:
    """Returns the start, the middle or the end of [low, high], where `place` is 0, 1 or 2.

    An interval that starts at inf, or ends at -inf, is measured from the last float. An infinite middle is 0.
    """
    start, end = clamp(low, -jnp.inf, largest(low)), clamp(high, -largest(high), jnp.inf)
    return jnp.where(place == 0, start, jnp.where(place == 2, end, finite_or(0.5 * low + 0.5 * high, 0)))


def _past_floats(low: Array, high: Array, log_cdf: Array, log_sf: Array) -> Array:
    """Returns whether the interval is one infinity and the law is there, with no mass up to the last float.

    `log_cdf` is the lower tail at `low`, and `log_sf` the upper one at `high`.
    """
    return (low == high) & jnp.isinf(low) & (jnp.where(low > 0, log_cdf, log_sf) == -jnp.inf)


class Continuous(Family):
    """A law with a density. A subclass gives `_evaluate` and `_invert`, and its support if it is bounded."""

    traits = Trait.DENSITY

    def _evaluate(self, x: Array) -> Point:
        """Returns the log tails and the log density at an x strictly inside the support.

        It runs as part of a `formula`, and its values at any other x are discarded.
        """
        raise NotImplementedError

    @abstractmethod
    def _invert(self, level: Level) -> Array:
        """Returns the quantile of the whole law at `level`. It may overflow."""

    def support(self) -> tuple[Array, Array]:
        return self.constant(-jnp.inf), self.constant(jnp.inf)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        """Returns the limits of the log density at the start and at the end of the support."""
        return -jnp.inf, -jnp.inf

    def _position(self) -> Array | None:
        """Returns an array that is inf or -inf just where the whole law lies at that infinity.

        It returns None if no parameter can put the law there.
        """
        return None

    def has_infinite_part(self) -> Array | bool:
        return False if (position := self._position()) is None else jnp.isinf(position)

    def _sides(self, x: Array) -> tuple[Array, Array]:
        """Returns whether all of the mass lies over x, and whether it all lies under x.

        The mass of an infinite law lies just past the last float.
        """
        start, end = self.support()
        if (position := self._position()) is None:
            return x <= start, x >= end
        is_infinite, is_over_x = jnp.isinf(position), (x < position) | (x == -jnp.inf)
        return jnp.where(is_infinite, is_over_x, x <= start), jnp.where(is_infinite, ~is_over_x, x >= end)

    def _within_support(self, x: Array, point: Point) -> Point:
        """Returns `point` where x is strictly inside the support, and the law's limits at x elsewhere."""
        (start, end), (before, after) = self.support(), self._sides(x)
        at_start, at_end = self._log_density_at_ends()
        outside = jnp.where(x == start, at_start, jnp.where(x == end, at_end, self.constant(-jnp.inf)))
        outside = (
            outside if self._position() is None else jnp.where(self.has_infinite_part(), -jnp.inf, outside)
        )
        tails = tails_within(point.log_cdf, point.log_sf, before, after)
        return Point(*tails, jnp.where(before | after, outside, point.log_density))

    def evaluate(self, x: Array) -> Point:
        return _evaluate(self, x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def log_density(self, x: Array) -> Array:
        return self.evaluate(x).log_density

    def _nodes(self, low: Array, high: Array) -> Array:
        """Returns the start, middle and end of [low, high], on a new first axis ahead of the batch."""
        ndim = max(len(self.batch_shape), low.ndim, high.ndim)
        return _node(low, high, np.arange(3, dtype=np.int32).reshape(3, *(1,) * ndim))

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        if self.may_be_infinite:  # an atom there lies past the last float
            low, high = self.under(low), self.over(high)
        nodes = self._nodes(low, high)
        log_cdf, log_sf, log_densities = self.evaluate(nodes)
        # The middle needs no tails. Sparing them takes a second kernel, which must be worth compiling.
        if self.is_searched or math.prod(log_cdf.shape[1:]) >= _MANY_INTERVALS:
            log_cdf, log_sf = self.log_tails(nodes[::2])
        cdfs, sfs, logs = map(jnp.unstack, (log_cdf, log_sf, log_densities))
        inside = _log_inside(low, high, (cdfs[0], cdfs[-1]), (sfs[0], sfs[-1]), logs)
        below = jnp.where((low == jnp.inf) & (cdfs[0] > -jnp.inf), 0, cdfs[0])
        above = jnp.where((high == -jnp.inf) & (sfs[-1] > -jnp.inf), 0, sfs[-1])
        return IntervalMasses(below, inside, above), logs[0]

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        return self.masses_and_density(low, high)[0]

    def log_between(self, low: Array, high: Array) -> Array:
        return self.masses(low, high).inside

    def quantile(self, level: Level) -> Array:
        return self.extended(saturate(self._invert(level)))

    def _wide_error(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        """Returns the relative error of `_wide_draw` in [low, high], which grows as the interval narrows."""
        return subtraction_error(masses)

    def _wide_draw(self, low: Array, high: Array, level: Level, wide: Level) -> Array:
        """Returns the draw at `level` in [low, high] by the tails, before any correction.

        `wide` is the level in the whole law that has the same quantile.
        """
        return self._invert(wide)

    def _corrections(self, masses: IntervalMasses, frame: Frame, none: Corrections) -> Corrections:
        """Returns the coefficients that correct the draws from the frame's interval, starting from `none`.

        A first pass fits the cubic to the density at the interval's nodes. It also finds where to look for
        the parabola, which a second pass fits.
        """
        wide_error = self._wide_error(frame.low, frame.high, masses)

        def refit(state: _Fit, is_first: Array) -> tuple[_Fit, None]:
            ends, found = state
            logs = jnp.unstack(self.log_density(self._nodes(*ends)))
            return fit(logs, ends, found, is_first, wide_error, frame._replace(sides=())), None

        return scan(refit, ((frame.low, frame.high), none), none.passes)[0][1]

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        return self._draw(lambda x: x, low, high, level, self.masses(low, high) if masses is None else masses)

    def draw_among(
        self, pick: Callable[[Array], Array], low: Array, high: Array, level: Level, masses: IntervalMasses
    ) -> Array:
        return self._draw(pick, low, high, level, masses)

    def _draw(
        self, pick: Callable[[Array], Array], low: Array, high: Array, level: Level, masses: IntervalMasses
    ) -> Array:
        """Returns what `draw_among` does. For a single interval, `pick` is the identity."""
        low, high = self.clip(low, high)
        frame = frame_of(low, high, masses)
        none = Corrections.none(frame.low)
        is_coarse = frame.is_narrow | frame.is_far
        corrections = refine_if(is_coarse, lambda: self._corrections(masses, frame, none), none)
        frame, corrections = jax.tree.map(pick, (frame, corrections))
        wide, log_part = widen(level, frame.sides)
        x = self._wide_draw(frame.low, frame.high, level, wide)
        return self.extended(correct(x, level, log_part, frame, corrections))


class Smooth(Continuous):
    """A law with closed forms and no kink, so that several can share the code around their formulas.

    It implements `HasSection`, which documents its public methods.
    """

    def _nearer_tail(self, x: Array) -> NearerTail:
        """Returns the smaller tail at an x strictly inside the support.

        A family overrides this if it can spare the other tail, or a log.
        """
        log_cdf, log_sf, _ = self._evaluate(x)
        return NearerTail(self.constant(1), jnp.minimum(log_cdf, log_sf), log_sf < log_cdf)

    def tail_at(self, x: Array) -> NearerTail:
        (before, after), tail = self._sides(x), self._nearer_tail(x)
        tail = tail._replace(is_upper=(tail.is_upper | after) & ~before)
        return tail.zero_where(before | after | (tail.exponent == -jnp.inf))

    def _reach(self, x: Array, is_upper: Array) -> Array:
        """Returns the upper or the lower tail at x divided by the density, for an x far out in that tail.

        A family whose `_invert` keeps its digits there anyway returns NaN.
        """
        return self.constant(jnp.nan)

    def widest_sliver(self) -> Array | None:
        return None

    def draw_within(self, shares: Shares, low: Array, high: Array, level: Level) -> Array:
        wide, log_part = shares.widen(level)
        x, start = self._invert(wide), jnp.where(shares.is_upper, low, high)
        if not is_double(x):
            reach, slope = jax.jvp(
                lambda x: self._reach(x, shares.is_upper), (start,), (jnp.ones_like(start),)
            )
            x = from_inner_bound(
                x, start, reach, slope, jnp.where(shares.is_upper, -log_part, log_part), shares.log_unit
            )
        return self.extended(saturate(clamp(x, low, high)))  # only rounding can leave the interval

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        if masses is not None and level.p.size == masses.inside.size:  # no two draws share any set-up
            return _draw_at_once(self, low, high, level)  # its own tails cost less than reading `masses`
        return super().draw(low, high, level, masses)


@functools.partial(formula, is_compact=True)
def _draw_at_once(law: Smooth, low: Array, high: Array, level: Level) -> Array:
    """Returns the quantile at `level` within [low, high] from one kernel, or `low` if that has no mass."""
    return number_or(section(law, low, high, level, is_open=(False, False)).value, low)


class Searched(Continuous):
    """A law whose quantile is found by Newton's method on the log of the nearer tail, from `_guess`."""

    traits = Trait.DENSITY | Trait.SEARCHED

    def _guess(self, level: Level) -> Array:
        """Returns an approximate quantile at `level`, at which the search starts."""
        raise NotImplementedError

    def _start_search(self, level: Level) -> tuple[Array, Level]:
        """Returns the first point of the search, and the level to search for."""
        return _first_guess(self, level)

    def _log_density_slope(self, x: Array) -> Array | None:
        """Returns the derivative of the log density at x, for Halley's method, or None to use Newton's.

        See `find_root` for what Halley's method assumes. It holds for a Gamma, since the log density of log X
        has equal second and third derivatives.
        """
        return None

    def _is_near_end(self, guess: Array, level: Level) -> Array:
        """Returns whether to measure steps from the support's end and not its start, if both are finite."""
        return level.is_upper

    def _invert(self, level: Level) -> Array:
        guess, level = self._start_search(level)
        upper, (start, end, _) = self._is_near_end(guess, level), self.stack(*self.support(), level.log_p)
        return find_root(
            lambda x: _residual(self.evaluate(x), level, self._log_density_slope(x)),
            start,
            jnp.where(jnp.isfinite(level.log_p), end, start),
            guess=guess,
            anchor=finite_or(jnp.where(upper, end, start), jnp.where(upper, start, end)),
            tolerance=None if self.is_black_box else 4 * rounding_error(level.log_p),  # the tail's own error
        )


class Positive(Continuous):
    """A law on the positive numbers."""

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), self.constant(jnp.inf)


def log_density_of_power(power: Array, log_factor: Array) -> Array:
    """Returns the limit of log(factor * x**(power - 1)) as x falls to 0: inf, `log_factor` or -inf."""
    return jnp.where(power == 1, log_factor, jnp.where(power < 1, jnp.inf, -jnp.inf))
