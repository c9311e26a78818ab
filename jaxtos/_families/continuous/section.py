"""A closed-form law cut to one interval, for one draw: elementwise code that shares nothing between draws.

The interval's share of the law is held in plain floats, in units of the smallest tail that contains it. That
has the range of logs at half their cost.
"""

import math
from abc import abstractmethod
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxtos._families.intervals import OpenEnds, costly_cancellation
from jaxtos._numerics.elementary import log
from jaxtos._numerics.logspace import rounding_error, share
from jaxtos._numerics.random import Level


class NearerTail(NamedTuple):
    """The smaller tail at a point, `factor * exp(exponent)`. A ratio of two such tails takes no log."""

    factor: Array
    exponent: Array
    is_upper: Array

    def zero_where(self, is_empty: Array) -> "NearerTail":
        """A tail of zero has the factor 1, since `Shares` divides by that."""
        factor, exponent = jnp.where(is_empty, 1, self.factor), jnp.where(is_empty, -jnp.inf, self.exponent)
        return NearerTail(factor, exponent, self.is_upper)


class Shares(NamedTuple):
    """An interval and what lies beside it, as fractions of one tail, or of 1 if the median is inside."""

    log_unit: Array
    is_lower: Array  # whether the unit is a lower tail
    is_upper: Array  # or an upper one; if neither, it is 1
    under: Array  # 0 if the unit is an upper tail, which holds nothing under the interval
    inside: Array
    over: Array  # 0 if it is a lower tail

    @staticmethod
    def between(start: NearerTail, end: NearerTail) -> "Shares":
        is_lower, is_upper = ~end.is_upper, start.is_upper & end.is_upper  # rounding may cross the two
        factor = jnp.where(is_upper, start.factor, jnp.where(is_lower, end.factor, 1))
        exponent = jnp.where(is_upper, start.exponent, jnp.where(is_lower, end.exponent, 0))
        under, over = (x.factor / factor * share(x.exponent, exponent) for x in (start, end))
        under, over = jnp.where(is_upper, 0, under), jnp.where(is_lower, 0, over)
        inside = jnp.maximum(1 - under - over, 0)
        return Shares(exponent + log(factor), is_lower, is_upper, under, inside, over)

    @staticmethod
    def beyond(tail: NearerTail, is_over: Array) -> "Shares":
        """`between`, for the half-line over a point or under it."""
        is_far_side, log_tail = tail.is_upper == is_over, tail.exponent + log(tail.factor)
        rest = jnp.where(is_far_side, 0, tail.factor * jnp.exp(tail.exponent))
        sides = jnp.where(is_over, rest, 0), 1 - rest, jnp.where(is_over, 0, rest)
        return Shares(
            jnp.where(is_far_side, log_tail, 0), is_far_side & ~is_over, is_far_side & is_over, *sides
        )

    @staticmethod
    def at(tail: NearerTail) -> "Shares":
        """`between`, for a point."""
        under = jnp.where(tail.is_upper, 0, jnp.ones_like(tail.exponent))
        return Shares(
            tail.exponent + log(tail.factor), ~tail.is_upper, tail.is_upper, under, 0 * under, 1 - under
        )

    @property
    def _subtracted(self) -> Array:
        is_tail = self.is_lower | self.is_upper
        return jnp.where(is_tail, self.under + self.over, jnp.minimum(self.under, self.over))

    @property
    def is_sliver(self) -> Array:
        """As `intervals.is_sliver`, at `costly_cancellation`."""
        return self.inside < self._subtracted * math.exp(costly_cancellation(self.inside))

    @property
    def error(self) -> Array:
        """The relative error of `inside`, as `intervals.subtraction_error`. A tail is at most 1/2."""
        return rounding_error(jnp.minimum(self.log_unit, -1)) * (1 + self._subtracted / self.inside)

    def widen(self, level: Level) -> tuple[Level, Array]:
        """As `intervals.widen`."""
        below, above = self.under + self.inside * level.below, self.over + self.inside * level.above
        is_upper = self.is_upper | (~self.is_lower & (above < below))
        log_part = log(part := jnp.where(is_upper, above, below))
        return Level(jnp.exp(self.log_unit) * part, self.log_unit + log_part, is_upper), log_part


class Section(NamedTuple):
    """A law cut by an interval: the shares of its three cells, and a draw from the middle one."""

    shares: Shares
    log_mass: Array  # of the interval
    has_mass: Array  # `log_mass > -inf`, at less cost
    value: Array
    is_sliver: Array  # where the mass and the value have lost digits, unless the code for that was asked for


@runtime_checkable
class HasSection(Protocol):
    """A continuous family whose masses and draws need no loop, so that they can be part of a `formula`."""

    @abstractmethod
    def section(
        self, low: Array, high: Array, level: Level, *, is_open: OpenEnds, mends_slivers: bool
    ) -> Section:
        """The masses of [low, high], and the quantile at `level` of the law that is cut to it."""

    @abstractmethod
    def split_at(self, x: Array) -> Shares:
        """The shares on either side of one point."""

    @abstractmethod
    def draw_beyond(self, x: Array, is_over: Array, level: Level) -> Array:
        """The quantile at `level` of the law given that it lies over x, or else under x."""

    @abstractmethod
    def log_density(self, x: Array) -> Array: ...
