"""A closed-form law cut to one interval, for one draw: the masses of its three cells, and the drawn value.

Where each set of parameters gives a single draw, no set-up can be shared. So this is elementwise code with no
loop, which fits in one kernel. The interval's share of the law is held in plain floats, in units of the
smallest tail that contains it. That has the range of logs at half their cost.
"""

import functools
import math
from abc import abstractmethod
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._families.continuous.corrections import by_cubic, fit_cubic
from jaxtos._families.intervals import LOG_INFINITE_DENSITY, OpenEnds, costly_cancellation
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, number_or
from jaxtos._numerics.logspace import log_width, rounding_error, share
from jaxtos._numerics.quadrature.fixed import simpson
from jaxtos._numerics.random import Level


class NearerTail(NamedTuple):
    """The smaller tail at a point, `factor * exp(exponent)`. A ratio of two such tails takes no log."""

    factor: Array
    exponent: Array
    is_upper: Array

    def zero_where(self, is_empty: Array) -> "NearerTail":
        """Returns this tail, made zero where `is_empty`, with a factor of 1 for `Shares` to divide by."""
        factor, exponent = jnp.where(is_empty, 1, self.factor), jnp.where(is_empty, -jnp.inf, self.exponent)
        return NearerTail(factor, exponent, self.is_upper)


class Shares(NamedTuple):
    """The masses under, in and over an interval, as fractions of a unit.

    The unit is the smaller tail that contains the interval, or 1 if the median is inside.
    """

    log_unit: Array
    is_lower: Array  # whether the unit is a lower tail
    is_upper: Array  # or an upper one; if neither, it is 1
    under: Array  # 0 if the unit is an upper tail, which holds nothing under the interval
    inside: Array
    over: Array  # 0 if it is a lower tail

    @staticmethod
    def between(start: NearerTail, end: NearerTail) -> "Shares":
        """Returns the shares of an interval, from the nearer tails at its two ends."""
        is_lower, is_upper = ~end.is_upper, start.is_upper & end.is_upper  # rounding may cross the two
        factor = jnp.where(is_upper, start.factor, jnp.where(is_lower, end.factor, 1))
        exponent = jnp.where(is_upper, start.exponent, jnp.where(is_lower, end.exponent, 0))
        under, over = (x.factor / factor * share(x.exponent, exponent) for x in (start, end))
        under, over = jnp.where(is_upper, 0, under), jnp.where(is_lower, 0, over)
        inside = jnp.maximum(1 - under - over, 0)
        return Shares(exponent + log(factor), is_lower, is_upper, under, inside, over)

    @staticmethod
    def beyond(tail: NearerTail, is_over: Array) -> "Shares":
        """Returns the shares of the half-line over a point, or else under it, from the nearer tail there."""
        is_far_side, log_tail = tail.is_upper == is_over, tail.exponent + log(tail.factor)
        rest = jnp.where(is_far_side, 0, tail.factor * jnp.exp(tail.exponent))
        sides = jnp.where(is_over, rest, 0), 1 - rest, jnp.where(is_over, 0, rest)
        return Shares(
            jnp.where(is_far_side, log_tail, 0), is_far_side & ~is_over, is_far_side & is_over, *sides
        )

    @staticmethod
    def at(tail: NearerTail) -> "Shares":
        """Returns the shares of an interval that is one point, from the nearer tail there."""
        under = jnp.where(tail.is_upper, 0, jnp.ones_like(tail.exponent))
        return Shares(
            tail.exponent + log(tail.factor), ~tail.is_upper, tail.is_upper, under, 0 * under, 1 - under
        )

    @property
    def _subtracted(self) -> Array:
        """The smaller of the tails beside the interval, as a fraction of the unit."""
        is_tail = self.is_lower | self.is_upper
        return jnp.where(is_tail, self.under + self.over, jnp.minimum(self.under, self.over))

    @property
    def is_sliver(self) -> Array:
        """Whether the tails cancel, by the test of `intervals.is_sliver` at `costly_cancellation`."""
        return self.inside < self._subtracted * math.exp(costly_cancellation(self.inside))

    @property
    def error(self) -> Array:
        """The relative error of `inside`, as `intervals.subtraction_error`. A tail is at most 1/2."""
        return rounding_error(jnp.minimum(self.log_unit, -1)) * (1 + self._subtracted / self.inside)

    def widen(self, level: Level) -> tuple[Level, Array]:
        """Returns the level in the whole law whose quantile is that of `level` within the interval.

        The second result is the log of the new level's tail as a fraction of the unit.
        """
        below, above = self.under + self.inside * level.below, self.over + self.inside * level.above
        is_upper = self.is_upper | (~self.is_lower & (above < below))
        log_part = log(part := jnp.where(is_upper, above, below))
        return Level(jnp.exp(self.log_unit) * part, self.log_unit + log_part, is_upper), log_part


class Section(NamedTuple):
    """A law cut by an interval: the shares of its three cells, and a draw from the middle one."""

    shares: Shares
    log_weight: Array  # the interval's log mass, or the log density if it is a point
    value: Array  # the draw, or NaN if that mass or density is zero


@runtime_checkable
class HasSection(Protocol):
    """A continuous family whose masses and draws need no loop, so that they can be part of a `formula`."""

    @abstractmethod
    def tail_at(self, x: Array) -> NearerTail:
        """Returns the smaller tail at any x, which is zero outside the support."""

    @abstractmethod
    def draw_within(self, shares: Shares, low: Array, high: Array, level: Level) -> Array:
        """Returns the quantile at `level` within [low, high], a part of the support that has these shares."""

    @abstractmethod
    def widest_sliver(self) -> Array | None:
        """Returns a width over which no interval is a sliver, or None if no such width is known."""

    @abstractmethod
    def log_density(self, x: Array) -> Array: ...

    @abstractmethod
    def clip(self, low: Array, high: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def under(self, x: Array) -> Array:
        """Returns x, but the largest float for inf if the law is infinite. See `Family.under`."""

    @abstractmethod
    def over(self, x: Array) -> Array: ...


def _ends(law: HasSection, low: Array, high: Array) -> tuple[Array, Array]:
    """Returns [low, high] cut to the support, with a bound at an infinite law's infinity made finite."""
    low, high = law.clip(low, high)
    return law.under(low), law.over(high)


def rough_section(
    law: HasSection, low: Array, high: Array, level: Level, *, is_open: OpenEnds
) -> tuple[Section, Array]:
    """Returns the section of [low, high] at `level` from the tails at its ends, and where that is too rough.

    The second result marks the slivers and points, which need `mended`. `is_open` marks the bounds that are
    known to be infinite, at which no tail is computed.
    """
    is_point, (low, high) = low == high, _ends(law, low, high)
    tails = [
        NearerTail(jnp.ones_like(x), jnp.full_like(x, -jnp.inf), jnp.array(is_high))
        if is_open[is_high]
        else law.tail_at(x)
        for is_high, x in ((False, low), (True, high))
    ]
    shares = Shares.between(*tails)
    has_mass = (low < high) & (shares.log_unit > -jnp.inf) & (shares.inside > 0)
    log_mass = jnp.where(has_mass, log(shares.inside) + shares.log_unit, -jnp.inf)
    value = jnp.where(has_mass, law.draw_within(shares, low, high, level), jnp.nan)
    return Section(shares, log_mass, value), shares.is_sliver | is_point


def mended(law: HasSection, rough: Section, low: Array, high: Array, level: Level) -> Section:
    """Returns the section `rough` of [low, high], with its slivers and points put right.

    Where the tails cancel, the density at the ends and the middle gives the mass and the draw at `level`.
    """
    is_point, (low, high), shares = (low == high) & jnp.isfinite(low), _ends(law, low, high), rough.shares
    is_sliver = shares.is_sliver & (low < high) & jnp.isfinite(high - low)
    logs = [law.log_density(x) for x in (low, 0.5 * low + 0.5 * high, high)]
    quadrature, cubic = simpson(*logs), fit_cubic(logs, is_sliver, shares.error)
    by_density = is_sliver & (quadrature.error < shares.error)  # as in `integrate_if_narrow`
    log_mass = jnp.where(by_density, log(quadrature.mean) + logs[1] + log_width(low, high), rough.log_weight)
    # Only the rounding of huge logs gives a share over 1.
    inside = jnp.where(by_density, jnp.minimum(share(log_mass, shares.log_unit), 1), shares.inside)
    flat = jnp.where(by_density, low + (high - low) * level.below, jnp.nan)
    value = clamp(by_cubic(number_or(rough.value, flat), level, low, high, cubic), low, high)
    found = Section(shares._replace(inside=inside), log_mass, value)
    is_point &= low == high  # still, so it lies in the support
    return jax.tree.map(functools.partial(jnp.where, is_point), _with_density(shares, low, logs[0]), found)


def _with_density(shares: Shares, x: Array, log_density: Array) -> Section:
    """Returns the section of the point x, whose weight is the density there, capped so that it is finite."""
    weight = clamp(log_density, -jnp.inf, LOG_INFINITE_DENSITY)
    return Section(shares, weight, jnp.where(log_density > -jnp.inf, x, jnp.nan))


def section(law: HasSection, low: Array, high: Array, level: Level, *, is_open: OpenEnds) -> Section:
    """Returns the law's shares and log weight for any interval [low, high], and its draw there at `level`.

    `is_open` marks the bounds that are known to be infinite.
    """
    rough, _ = rough_section(law, low, high, level, is_open=is_open)
    return rough if any(is_open) else mended(law, rough, low, high, level)


def section_at(law: HasSection, x: Array) -> Section:
    """Returns the section of an interval that is known to be the one finite point x."""
    return _with_density(Shares.at(law.tail_at(x)), x, law.log_density(x))


def draw_beyond(law: HasSection, x: Array, is_over: Array, level: Level) -> Array:
    """Returns the quantile at `level` of the law given X > x where `is_over`, and given X < x elsewhere."""
    ends = law.clip(jnp.where(is_over, x, -jnp.inf), jnp.where(is_over, jnp.inf, x))
    return law.draw_within(Shares.beyond(law.tail_at(x), is_over), *ends, level)
