"""Weights of any size as plain floats, by exponential tilting, for the path sum of one counted rank.

Every path has `depth - 1` edges that raise the count, one pivot, and one edge of each component. So the
chances of the paths stay the same if the counting edges are all scaled by one number, the pivots by another,
and each component's edges by a third. The tilt makes the component that has the rank as likely to count as
not. Any component can then be the pivot, with the others on their likelier edges, and the total is near 1.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtos._numerics.floats import clamp, finite_or
from jaxtos._numerics.logspace import share
from jaxtos._numerics.scaled import PlainFloat
from jaxtos._numerics.selection import kth_smallest
from jaxtos._paths.recurrence import Factors
from jaxtos._paths.walk import fraction


class Half(NamedTuple):
    """One side of a window and its inside, in a unit that is one to two times their sum."""

    outside: Array
    inside: Array


class Halves(NamedTuple):
    """A component's weights. The larger of its two units is 1."""

    lower: Half  # whose edges count
    upper: Half
    log_odds: Array  # the lower unit over the upper
    log_pivot: Array

    def mirrored(self) -> "Halves":
        return Halves(self.upper, self.lower, -self.log_odds, self.log_pivot)

    @property
    def inside_given(self) -> list[Array]:
        """The chance of lying inside the window, given "up to high", and given "low and up"."""
        return [fraction(half.inside, half.outside) for half in (self.lower, self.upper)]


def tilt(components: Sequence[Halves], depth: int) -> tuple[list[Factors], Array]:
    """The factors of the recurrence, and the log of the unit in which they give its total."""
    # Infinite odds can be evened by no tilt. One that outweighs all the finite odds does as well.
    most = functools.reduce(jnp.maximum, [finite_or(jnp.abs(x.log_odds), 0) for x in components])
    log_tilt = clamp(kth_smallest([-x.log_odds for x in components], depth), -most, most)
    odds = [x.log_odds + log_tilt for x in components]
    log_units = [
        jnp.minimum(jnp.where(own > 0, x.log_odds, -x.log_odds), 0)
        for x, own in zip(components, odds, strict=True)
    ]
    log_pivots = [
        x.log_pivot - log_unit - jnp.where(own > 0, log_tilt, 0)
        for x, own, log_unit in zip(components, odds, log_units, strict=True)
    ]
    log_heaviest, factors = functools.reduce(jnp.maximum, log_pivots), []
    for (lower, upper, *_), own, log_pivot in zip(components, odds, log_pivots, strict=True):
        smaller = jnp.exp(-jnp.abs(own))
        counts, stays = jnp.where(own > 0, 1, smaller), jnp.where(own > 0, smaller, 1)
        below, up_to = counts * lower.outside, counts * (lower.outside + lower.inside)
        rest, above = stays * (upper.inside + upper.outside), stays * upper.outside
        factors.append(Factors(*map(PlainFloat, (below, up_to, share(log_pivot, log_heaviest), rest, above))))
    spare_tilts = sum((own > 0).astype(own.dtype) for own in odds) - (depth - 1)
    return factors, sum(log_units) + log_heaviest + spare_tilts * log_tilt
