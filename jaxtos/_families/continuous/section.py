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


class Draft(NamedTuple):
    """A draw that still needs the law's quantile function."""

    level: Level  # in the whole law
    value: Array  # where that function is too coarse or is not needed, and otherwise NaN


class Section(NamedTuple):
    """A law cut by an interval: the shares of its three cells, and a draft of a draw from the middle one."""

    shares: Shares
    log_mass: Array  # of the interval, with all its digits however narrow that is
    has_mass: Array  # `log_mass > -inf`, at less cost
    log_density: Array  # at `low`, if the interval is that point
    draft: Draft


@runtime_checkable
class HasSection(Protocol):
    """A continuous family whose masses and draws need no loop, so that they can be part of a `formula`."""

    @abstractmethod
    def section(self, low: Array, high: Array, level: Level, *, is_open: OpenEnds) -> Section:
        """The masses of [low, high], and a draft of the quantile at `level` of the law that is cut to it."""

    @abstractmethod
    def finish(self, draft: Draft, low: Array, high: Array) -> Array:
        """That quantile, where there is mass."""
