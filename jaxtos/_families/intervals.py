"""The records that hold a law at a point and over an interval, and the arithmetic between the two.

An interval's mass is the difference of two tails, taken on the side where they are smaller. That cancels if
the interval holds little of that tail, so this module also says how large the error is. A family then turns
to its density. Everything here is elementwise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._jax.arrays import Rows
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._jax.node import Node
from jaxtos._numerics.elementary import expm1, log, log1p
from jaxtos._numerics.floats import epsilon, is_double
from jaxtos._numerics.logspace import difference, log_add, rounding_error, safe_log, share
from jaxtos._numerics.random import Level

OpenEnds = tuple[bool, bool]  # whether `low`, and `high`, are known at trace time to be infinite
LOG_INFINITE_DENSITY = 1e4  # it outweighs every finite one, and must still be a number


class Point(NamedTuple):
    """A law at one point x: log P(X <= x), log P(X > x), and the log density of its continuous part."""

    log_cdf: Array
    log_sf: Array
    log_density: Array


class IntervalMasses(Node):
    """The log probabilities of lying under, in and over a closed interval."""

    below: Array
    inside: Array
    above: Array

    def mirrored(self, where: Array | bool = True) -> "IntervalMasses":
        """Returns the masses with `below` and `above` swapped wherever `where` is true, as for -X."""
        if isinstance(where, bool):
            return IntervalMasses(self.above, self.inside, self.below) if where else self
        below, above = jnp.where(where, self.above, self.below), jnp.where(where, self.below, self.above)
        return IntervalMasses(below, self.inside, above)

    @property
    def rest(self) -> Array:
        """The log probability of not lying under the interval."""
        return log_add(self.inside, self.above)

    @property
    def up_to(self) -> Array:
        """The log probability of not lying over the interval."""
        return log_add(self.below, self.inside)

    def sides(self) -> tuple["Side", "Side"]:
        """Returns the lower tail up to the interval's end, and the upper tail from its start."""

        def side(outside: Array) -> Side:
            is_larger = self.inside > outside
            larger = jnp.where(is_larger, self.inside, outside)
            odds = share(jnp.where(is_larger, outside, self.inside), larger)
            log_total, inverse = larger + log1p(odds), 1 / (1 + odds)
            shares = jnp.where(is_larger, odds, 1) * inverse, jnp.where(is_larger, 1, odds) * inverse
            return Side(jnp.exp(log_total), log_total, *shares)

        return side(self.below), side(self.above)


class Cell(NamedTuple):
    """A closed interval that a box may give to a component, with the component's masses about it.

    `log_weight` is the log probability of the interval, or the log density if it is weighed as a point.
    """

    start: Array
    end: Array
    masses: IntervalMasses
    log_weight: Array


class Side(NamedTuple):
    """A tail that takes in a whole interval: its probability, and its shares outside and inside that."""

    total: Array
    log_total: Array
    outside: Array
    inside: Array


def widen(level: Level, sides: tuple[Side, ...]) -> tuple[Level, Array]:
    """Returns the level in the whole law whose quantile is that of `level` within an interval.

    `sides` is the interval's `IntervalMasses.sides`. The second result is the log of the new level's tail as
    a share of that side's total, which keeps its digits far out.
    """
    under, over = sides
    below, above = under.outside + under.inside * level.below, over.outside + over.inside * level.above
    is_upper = over.total * above < under.total * below
    part = jnp.where(is_upper, above, below)
    log_part = materialize_if_large(log(part))
    total, log_total = (jnp.where(is_upper, a, b) for a, b in zip(over[:2], under[:2], strict=True))
    return Level(total * part, log_total + log_part, is_upper), log_part


def subtract_tails(log_cdf: Rows, log_sf: Rows) -> IntervalMasses:
    """Returns an interval's masses from the log tails at its start and its end, which are rows 0 and 1.

    It subtracts on the side where the tails are smaller.
    """
    from_above = log_sf[0] < log_cdf[1]
    whole = jnp.where(from_above, log_sf[0], log_cdf[1])
    excess = jnp.where(from_above, log_sf[1], log_cdf[0])
    log_ratio = jnp.where(excess > whole, 0, difference(excess, whole))
    return IntervalMasses(log_cdf[0], whole + safe_log(-expm1(log_ratio)), log_sf[1])


def subtraction_error(masses: IntervalMasses) -> Array:
    """Returns the relative error that `masses.inside` has if it came from `subtract_tails`."""
    outside = jnp.minimum(masses.below, masses.above)
    return lax.stop_gradient(rounding_error(outside) * (1 + share(outside, masses.inside)))


def log_rounding_of_tails(masses: IntervalMasses) -> Array:
    """Returns the log of the absolute error that `masses.inside` has as a difference of exact tails."""
    return math.log(epsilon(masses.inside)) + jnp.minimum(masses.below, masses.above)


def is_sliver(masses: IntervalMasses, log_fraction: float) -> Array:
    """Returns whether the interval holds under `exp(log_fraction)` of the smaller tail beside it."""
    return masses.inside < jnp.minimum(masses.below, masses.above) + log_fraction


def costly_cancellation(x: Array) -> float:
    """Returns the `log_fraction` of `is_sliver` under which subtracting tails loses too many digits.

    Only the dtype of x counts. The fractions for float64 and float32 magnify a tail's rounding 56 and 4
    times, which the stated accuracies leave room for.
    """
    return -4.0 if is_double(x) else -1.0
