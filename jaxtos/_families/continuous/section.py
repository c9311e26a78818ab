"""A closed-form law cut to one interval, for one draw: elementwise code that shares nothing between draws.

The interval's share of the law is held in plain floats, in units of the smallest tail that contains it. That
has the range of logs at half their cost.
"""

import math
from abc import abstractmethod
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxtos._families.intervals import IntervalMasses, OpenEnds, costly_cancellation
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.logspace import rounding_error, safe_log, share
from jaxtos._numerics.random import Level


class Section(NamedTuple):
    """A law cut by an interval: the masses of its three cells, and one draw from the middle one."""

    masses: IntervalMasses
    has_mass: Array  # `masses.inside > -inf`, at less cost
    log_density: Array  # at `low`, if the interval is that point
    value: Array  # the draw, where there is mass


@runtime_checkable
class HasSection(Protocol):
    """A continuous family whose masses and draws need no loop, so that they can be part of a `formula`."""

    @abstractmethod
    def section(self, low: Array, high: Array, level: Level, *, is_open: OpenEnds) -> Section:
        """The masses of [low, high], and the quantile at `level` of the law that is cut to it."""


class NearerTail(NamedTuple):
    log_p: Array
    is_upper: Array


class Shares(NamedTuple):
    """An interval and what lies beside it, as fractions of one tail, or of 1 if the median is inside."""

    start: NearerTail
    end: NearerTail
    log_unit: Array
    under: Array  # 0 if the unit is an upper tail, which holds nothing under the interval
    inside: Array
    over: Array  # 0 if it is a lower tail

    @staticmethod
    def between(start: NearerTail, end: NearerTail) -> "Shares":
        start = start._replace(
            is_upper=start.is_upper & end.is_upper
        )  # rounding may cross them at the median
        log_unit = jnp.where(start.is_upper, start.log_p, jnp.where(end.is_upper, 0, end.log_p))
        under = jnp.where(start.is_upper, 0, share(start.log_p, log_unit))
        over = jnp.where(end.is_upper, share(end.log_p, log_unit), 0)
        return Shares(start, end, log_unit, under, jnp.maximum(1 - under - over, 0), over)

    @property
    def _subtracted(self) -> Array:
        has_median = self.end.is_upper & ~self.start.is_upper
        return jnp.where(has_median, jnp.minimum(self.under, self.over), self.under + self.over)

    @property
    def is_sliver(self) -> Array:
        """As `intervals.is_sliver`, at `costly_cancellation`."""
        return self.inside < self._subtracted * math.exp(costly_cancellation(self.inside))

    @property
    def error(self) -> Array:
        """The relative error of `inside`, as `intervals.subtraction_error`. A tail is at most 1/2."""
        return rounding_error(jnp.minimum(self.log_unit, -1)) * (1 + self._subtracted / self.inside)

    def masses(self) -> IntervalMasses:
        rest = log1p(-jnp.exp(self.log_unit))
        return IntervalMasses(
            jnp.where(self.start.is_upper, rest, self.start.log_p),
            self.log_unit + safe_log(self.inside),
            jnp.where(self.end.is_upper, self.end.log_p, rest),
        )

    def widen(self, level: Level) -> tuple[Level, Array]:
        """As `intervals.widen`."""
        below, above = self.under + self.inside * level.below, self.over + self.inside * level.above
        is_upper = self.start.is_upper | (self.end.is_upper & (above < below))
        log_part = log(part := jnp.where(is_upper, above, below))
        return Level(jnp.exp(self.log_unit) * part, self.log_unit + log_part, is_upper), log_part
