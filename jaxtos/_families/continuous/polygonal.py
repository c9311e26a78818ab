"""Families whose density is made of straight lines, so that every mass has a closed form."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Continuous
from jaxtos._families.continuous.section import Draft, NearerTail, Section, Shares
from jaxtos._families.family import Family, shift_and_stretch
from jaxtos._families.intervals import IntervalMasses, OpenEnds, Point
from jaxtos._families.traits import Trait
from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp
from jaxtos._numerics.logspace import log_add, log_ratio, log_width, safe_log, tails_from_smaller
from jaxtos._numerics.random import Level


def _log_fraction(part: Array, whole: Array) -> Array:
    return jnp.where(part <= 0, -jnp.inf, log_ratio(part, whole))


class _Bounded(Family):
    low: Array
    high: Array

    traits = Trait.DENSITY

    def breakpoints(self) -> list[Array]:
        return jax.tree.leaves(self)

    def support(self) -> tuple[Array, Array]:
        return self.low, self.high


class Uniform(_Bounded):
    def _masses(self, low: Array, high: Array) -> IntervalMasses:
        start, end = (clamp(x, self.low, self.high) for x in (low, high))
        log_whole = log(self.high - self.low)
        pieces = itertools.pairwise((self.low, start, end, self.high))
        return IntervalMasses(*(log_width(*piece) - log_whole for piece in pieces))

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

    def section(self, low: Array, high: Array, level: Level, *, is_open: OpenEnds) -> Section:
        def tail(x: Array) -> NearerTail:
            before, after = x - self.low, self.high - x
            length = jnp.minimum(before, after)
            return NearerTail(length, -log(self.high - self.low), after < before).zero_where(~(length > 0))

        shares, log_mass = Shares.between(tail(low), tail(high)), self._masses(low, high).inside
        return Section(
            shares,
            log_mass,
            log_mass > -jnp.inf,
            self.log_density(low),
            Draft(level, self.draw(low, high, level)),
        )

    def finish(self, draft: Draft, low: Array, high: Array) -> Array:
        return draft.value

    def _closed_tangent(self, x: Array) -> Array:
        return shift_and_stretch(x, self.low, self.high - self.low)


class Triangular(_Bounded, Continuous):
    peak: Array

    def _log_trapezoid(self, a: Array, b: Array, foot: Array, side: int) -> Array:
        """The mass between two points on one side of the peak."""
        run = jnp.where(a < b, side * ((a - foot) + (b - foot)), 0)
        height = _log_fraction(run, side * (self.peak - foot))
        return log_width(a, b) - log(self.high - self.low) + height

    def _log_between(self, low: Array, high: Array) -> Array:
        a, b = (clamp(x, self.low, self.peak) for x in (low, high))
        rising = self._log_trapezoid(a, b, self.low, 1)
        # At the peak itself, a bound's derivative must count on one side only.
        a, b = (jnp.where(x <= self.peak, self.peak, clamp(x, self.peak, self.high)) for x in (low, high))
        return log_add(rising, self._log_trapezoid(a, b, self.high, -1))

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        # Quadrature would miss the kink.
        masses, log_density = super().masses_and_density(low, high)
        return masses.replace(inside=formula(Triangular._log_between)(self, low, high)), log_density

    def _evaluate(self, x: Array) -> Point:
        rising = x < self.peak
        run = jnp.where(rising, x - self.low, self.high - x)
        side = jnp.where(rising, self.peak - self.low, self.high - self.peak)
        tails = tails_from_smaller(self._log_between(self.low, x), self._log_between(x, self.high))
        return Point(*tails, _log_fraction(run, side) + log(2 / (self.high - self.low)))

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        top = safe_log(2 / (self.high - self.low))
        at_start, at_end = (jnp.where(self.peak == end, top, -jnp.inf) for end in (self.low, self.high))
        return at_start, at_end

    def _invert(self, level: Level) -> Array:
        width, p = self.high - self.low, level.p
        side = jnp.where(level.is_upper, self.high - self.peak, self.peak - self.low) / width
        before_peak = jnp.sqrt(side) * jnp.exp(0.5 * level.log_p)
        after_peak = (side + p * (1 - side)) / (1 + jnp.sqrt((1 - p) * (1 - side)))
        step = width * jnp.where(p < side, before_peak, after_peak)
        return jnp.where(level.is_upper, self.high - step, self.low + step)
