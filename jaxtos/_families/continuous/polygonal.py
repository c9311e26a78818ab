"""The uniform and trapezoidal laws, whose densities are made of straight lines.

Every mass is an area with a closed form, so none needs a difference of tails or a quadrature.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Continuous
from jaxtos._families.continuous.section import NearerTail, Shares
from jaxtos._families.family import Family, shift_and_stretch
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._families.traits import Trait
from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.floats import clamp, log_near_underflow
from jaxtos._numerics.logspace import LOG_HALF, log_add, log_ratio, log_width, tails_from_smaller
from jaxtos._numerics.random import Level


def _log_fraction(part: Array, whole: Array) -> Array:
    """Returns log(part / whole), or -inf where `part` is not positive."""
    return jnp.where(part <= 0, -jnp.inf, log_ratio(part, whole))


class _Bounded(Family):
    """A law with a density on [low, high], each of whose parameters is a corner of that density."""

    low: Array
    high: Array

    traits = Trait.DENSITY

    def breakpoints(self) -> list[Array]:
        return jax.tree.leaves(self)

    def support(self) -> tuple[Array, Array]:
        return self.low, self.high


class Uniform(_Bounded):
    """The uniform law on [low, high]. It implements `HasSection`."""

    def _masses(self, low: Array, high: Array) -> IntervalMasses:
        start, end = (clamp(x, self.low, self.high) for x in (low, high))
        log_whole = log(self.high - self.low)
        intervals = itertools.pairwise((self.low, start, end, self.high))
        return IntervalMasses(*(log_width(*interval) - log_whole for interval in intervals))

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        return formula(Uniform._masses)(self, low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        return self.masses(low, high).inside

    def _evaluate(self, x: Array) -> Point:
        masses = self._masses(x, x)
        return Point(*tails_from_smaller(masses.below, masses.above), self.log_density(x))

    def evaluate(self, x: Array) -> Point:
        return formula(Uniform._evaluate)(self, x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def log_density(self, x: Array) -> Array:
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, -log(self.high - self.low))

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        low, high = self.clip(low, high)
        step = (high - low) * level.p
        return jnp.where(level.is_upper, high - step, low + step)

    def tail_at(self, x: Array) -> NearerTail:
        before, after = x - self.low, self.high - x
        length = jnp.minimum(before, after)
        return NearerTail(length, -log(self.high - self.low), after < before).zero_where(~(length > 0))

    def widest_sliver(self) -> None:
        return None

    def draw_within(self, shares: Shares, low: Array, high: Array, level: Level) -> Array:
        return self.draw(low, high, level)

    def _closed_tangent(self, x: Array) -> Array:
        return shift_and_stretch(x, self.low, self.high - self.low)


class Trapezoid(_Bounded, Continuous):
    """The law whose density rises in a line to `peak`, is level up to `last_peak`, and falls in a line."""

    peak: Array
    last_peak: Array

    def _log_height(self) -> Array:
        """Returns the log density on the level part."""
        return log(2 / ((self.high - self.low) + (self.last_peak - self.peak)))

    def _log_slope(self, a: Array, b: Array, foot: Array, top: Array, side: int) -> Array:
        """Returns the log of the area from a to b under a line that is 0 at `foot` and 1 at `top`.

        `side` is 1 for the rising slope, and -1 for the falling one.
        """
        run = jnp.where(a < b, side * ((a - foot) + (b - foot)), 0)
        return log_width(a, b) + _log_fraction(run, side * (top - foot)) + LOG_HALF

    def _log_between(self, low: Array, high: Array) -> Array:
        """Returns the log mass of [low, high], as the sum of its areas under the three lines."""

        def within(start: Array, end: Array) -> tuple[Array, Array]:
            """At a corner, a bound's derivative must count on one side only."""
            a, b = (jnp.where(x <= start, start, clamp(x, start, end)) for x in (low, high))
            return a, b

        def within_ends(x: Array) -> Array:
            return jnp.where(x >= self.high, jnp.inf, jnp.where(x <= self.low, -jnp.inf, x))

        low, high = within_ends(low), within_ends(high)  # an end may be a corner too, and move apart from it
        rising = self._log_slope(*within(self.low, self.peak), self.low, self.peak, 1)
        falling = self._log_slope(*within(self.last_peak, self.high), self.high, self.last_peak, -1)
        level = log_width(*within(self.peak, self.last_peak))
        log_area = log_add(log_add(rising, falling), level)
        # A slope of no width has no area, whose log has no derivative. So it is added as a plain number.
        has_start = (self.peak == self.low) & (low <= self.low)
        has_end = (self.last_peak == self.high) & (high >= self.high)
        widths = jnp.where(has_start, self.peak - self.low, 0) + jnp.where(
            has_end, self.high - self.last_peak, 0
        )
        gain = jnp.exp(-jnp.maximum(log_area, log_near_underflow(log_area)))
        return log_area + log1p(0.5 * widths * gain) + self._log_height()

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        # Quadrature would miss the kinks.
        masses, log_density = super().masses_and_density(low, high)
        return masses.replace(inside=formula(Trapezoid._log_between)(self, low, high)), log_density

    def _evaluate(self, x: Array) -> Point:
        rising = x < self.peak
        run = jnp.where(rising, x - self.low, self.high - x)
        side = jnp.where(rising, self.peak - self.low, self.high - self.last_peak)
        tails = tails_from_smaller(self._log_between(self.low, x), self._log_between(x, self.high))
        is_level = ~rising & (x < self.last_peak)
        return Point(*tails, jnp.where(is_level, 0, _log_fraction(run, side)) + self._log_height())

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        top = self._log_height()
        return jnp.where(self.peak == self.low, top, -jnp.inf), jnp.where(
            self.last_peak == self.high, top, -jnp.inf
        )

    def _invert(self, level: Level) -> Array:
        """Returns the quantile at `level`.

        Lengths are in units of twice the area, so that a slope's width is its mass.
        """
        unit, p = (self.high - self.low) + (self.last_peak - self.peak), level.p
        slopes = (self.peak - self.low) / unit, (self.high - self.last_peak) / unit
        near, far = jnp.where(level.is_upper, *slopes[::-1]), jnp.where(level.is_upper, *slopes)
        top = (self.last_peak - self.peak) / unit
        on_near = jnp.sqrt(near) * jnp.exp(0.5 * level.log_p)
        on_far = near + top + (p - near - 2 * top) / (1 + jnp.sqrt((1 - p) / far))
        step = unit * jnp.where(p < near, on_near, jnp.where(p <= near + 2 * top, (p + near) / 2, on_far))
        return jnp.where(level.is_upper, self.high - step, self.low + step)
