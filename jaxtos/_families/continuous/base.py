"""Continuous laws given by their tails: the guards on the support, and narrow intervals."""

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
    """The log mass: that of `wide`, or Simpson's rule if its error is smaller."""
    log_mean, error = log_simpson(*log_densities)
    better = is_narrow(low, high, wide) & (error < wide_error)
    exact = log_mean + log_width(jnp.where(better, low, 0), jnp.where(better, high, 1))
    return jnp.where(better, exact, jnp.where(low >= high, -jnp.inf, wide.inside))


@scalar_formula
def _log_inside(low: Array, high: Array, log_cdf: Rows, log_sf: Rows, log_densities: Rows) -> Array:
    wide = subtract_tails(log_cdf, log_sf)
    inside = integrate_if_narrow(low, high, wide, subtraction_error(wide), log_densities)
    return jnp.where(_past_floats(low, high, wide.below, wide.above), 0, inside)


@formula
def _evaluate(law: "Continuous", x: Array) -> Point:
    return law._within_support(x, law._evaluate(x))


@formula
def _residual(point: Point, level: Level, log_density_slope: Array | None) -> Residual:
    log_tail = jnp.where(level.is_upper, point.log_sf, point.log_cdf)
    sign, slope = jnp.where(level.is_upper, -1, 1), jnp.exp(point.log_density - log_tail)
    bend = None if log_density_slope is None else log_density_slope - sign * slope
    return Residual(sign * difference(log_tail, level.log_p), slope, bend)


@functools.partial(formula, is_compact=True)
def _first_guess(law: "Searched", level: Level) -> tuple[Array, Level]:
    return law._guess(level), level


@formula
def _node(low: Array, high: Array, place: ArrayLike) -> Array:
    """An interval that starts at inf, or ends at -inf, is measured from the last float."""
    start, end = clamp(low, -jnp.inf, largest(low)), clamp(high, -largest(high), jnp.inf)
    return jnp.where(place == 0, start, jnp.where(place == 2, end, finite_or(0.5 * low + 0.5 * high, 0)))


def _past_floats(low: Array, high: Array, log_cdf: Array, log_sf: Array) -> Array:
    """Whether the interval is one infinity, and the law is there: it has no mass up to the last float."""
    return (low == high) & jnp.isinf(low) & (jnp.where(low > 0, log_cdf, log_sf) == -jnp.inf)


class Continuous(Family):
    """A subclass gives `_evaluate`, a `formula` whose values outside the open support are discarded."""

    traits = Trait.DENSITY

    def _evaluate(self, x: Array) -> Point:
        raise NotImplementedError

    @abstractmethod
    def _invert(self, level: Level) -> Array:
        """The quantile."""

    def support(self) -> tuple[Array, Array]:
        return self.constant(-jnp.inf), self.constant(jnp.inf)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return -jnp.inf, -jnp.inf

    def _position(self) -> Array | None:
        """A number that is inf or -inf just where the law is, or None if no parameter can put it there."""
        return None

    def has_infinite_part(self) -> Array | bool:
        return False if (position := self._position()) is None else jnp.isinf(position)

    def _sides(self, x: Array) -> tuple[Array, Array]:
        """Whether all of the mass lies over x, and whether under it.

        That of an infinite law lies just past the last float.
        """
        start, end = self.support()
        if (position := self._position()) is None:
            return x <= start, x >= end
        is_infinite, is_over_x = jnp.isinf(position), (x < position) | (x == -jnp.inf)
        return jnp.where(is_infinite, is_over_x, x <= start), jnp.where(is_infinite, ~is_over_x, x >= end)

    def _within_support(self, x: Array, point: Point) -> Point:
        """`point` strictly inside the support, and the law's limits elsewhere."""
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
        """Both ends and the middle, on a new first axis."""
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
        """The relative error of a draw through the tails, which grows as the interval narrows."""
        return subtraction_error(masses)

    def _wide_draw(self, low: Array, high: Array, level: Level, wide: Level) -> Array:
        return self._invert(wide)

    def _corrections(self, masses: IntervalMasses, frame: Frame, none: Corrections) -> Corrections:
        """The density at the interval's nodes gives the cubic, and where to look for the parabola."""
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
    """Closed forms and no kink, so that several such families can share the code around their formulas."""

    def _nearer_tail(self, x: Array) -> NearerTail:
        """Strictly inside the support. A family overrides this if it can spare the other tail, or a log."""
        log_cdf, log_sf, _ = self._evaluate(x)
        return NearerTail(self.constant(1), jnp.minimum(log_cdf, log_sf), log_sf < log_cdf)

    def tail_at(self, x: Array) -> NearerTail:
        (before, after), tail = self._sides(x), self._nearer_tail(x)
        tail = tail._replace(is_upper=(tail.is_upper | after) & ~before)
        return tail.zero_where(before | after | (tail.exponent == -jnp.inf))

    def _reach(self, x: Array, is_upper: Array) -> Array:
        """That tail over the density, far out in it. It is NaN if `_invert` keeps its digits there anyway."""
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
    return number_or(section(law, low, high, level, is_open=(False, False)).value, low)


class Searched(Continuous):
    """The quantile is found by Newton's method on the log of the nearer tail, from `_guess`."""

    traits = Trait.DENSITY | Trait.SEARCHED

    def _guess(self, level: Level) -> Array:
        raise NotImplementedError

    def _start_search(self, level: Level) -> tuple[Array, Level]:
        return _first_guess(self, level)

    def _log_density_slope(self, x: Array) -> Array | None:
        """The derivative of the log density, for Halley's method. See `find_root` for what that assumes.

        It holds for a Gamma, since the log density of log X has equal second and third derivatives.
        """
        return None

    def _is_near_end(self, guess: Array, level: Level) -> Array:
        """Whether to measure steps from the end of the support rather than its start, if both are finite."""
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
    """The limit at 0 of log(factor * x**(power - 1))."""
    return jnp.where(power == 1, log_factor, jnp.where(power < 1, jnp.inf, -jnp.inf))
