"""Weights of any size as plain floats, by exponential tilting, for the path sum of one counted rank.

Every path has `depth - 1` edges that raise the count, one pivot, and one edge of each component. So the
chances of the paths stay the same if the counting edges are all scaled by one number, the pivots by another,
and each component's edges by a third. The tilt makes the component that has the rank as likely to count as
not. Any component can then be the pivot, with the others on their likelier edges, and the total is near 1.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._families.continuous.section import Shares
from jaxtos._numerics.floats import clamp, finite_or
from jaxtos._numerics.logspace import share
from jaxtos._numerics.scaled import PlainFloat
from jaxtos._numerics.selection import kth_smallest, with_head_start
from jaxtos._paths.recurrence import Factors
from jaxtos._paths.walk import fraction


class Half(NamedTuple):
    """The weights of one side of a window and of its inside, in a unit that is one to two times their sum."""

    outside: Array
    inside: Array


class Halves(NamedTuple):
    """A component's weights, as two halves that each have their own unit. The larger of those units is 1."""

    lower: Half  # whose edges count
    upper: Half
    log_odds: Array  # the lower unit over the upper
    log_pivot: Array

    @staticmethod
    def of(shares: Shares, log_pivot: Array) -> "Halves":
        """Returns the halves of a component with these shares of a window and this pivot's log weight."""
        unit, inside = jnp.exp(shares.log_unit), shares.inside

        def half(outside: Array, is_far_side: Array) -> Half:
            return Half(
                jnp.where(is_far_side, 1 - unit, outside), jnp.where(is_far_side, inside * unit, inside)
            )

        lower, upper = half(shares.under, shares.is_upper), half(shares.over, shares.is_lower)
        return Halves(lower, upper, jnp.where(shares.is_upper, -shares.log_unit, shares.log_unit), log_pivot)

    def mirrored(self, where: Array | bool) -> "Halves":
        """Returns the weights as seen from the maximum, with the halves swapped, where the mask holds."""
        other = Halves(self.upper, self.lower, -self.log_odds, self.log_pivot)
        return jax.tree.map(functools.partial(jnp.where, where), other, self)

    def if_present(self, is_present: Array) -> "Halves":
        """Returns these weights where `is_present`, and elsewhere those of an absent component.

        That lies over the window for certain, where it is never counted.
        """
        absent = Halves(Half(0.0, 0.0), Half(1.0, 0.0), -jnp.inf, -jnp.inf)  # type: ignore[arg-type]
        return jax.tree.map(functools.partial(jnp.where, is_present), self, absent)

    @property
    def inside_given(self) -> list[Array]:
        """The two chances of lying inside the window: given that it is not over it, and not under it."""
        return [fraction(half.inside, half.outside) for half in (self.lower, self.upper)]


class _Tilted(NamedTuple):
    """A component in the unit of its larger half, once the lower one has been tilted."""

    factors: Factors  # all but the pivot's
    log_pivot: Array
    log_unit: Array  # leaving out the tilt
    is_counted: Array  # whether the lower half is the larger


def _tilted(own: Halves, log_tilt: Array) -> _Tilted:
    """Returns a component's factors and units, once its lower half is multiplied by exp(log_tilt)."""
    is_counted, smaller = own.log_odds + log_tilt > 0, jnp.exp(-jnp.abs(own.log_odds + log_tilt))
    of_lower, of_upper = jnp.where(is_counted, 1, smaller), jnp.where(is_counted, smaller, 1)
    below, up_to = of_lower * own.lower.outside, of_lower * (own.lower.outside + own.lower.inside)
    rest, above = of_upper * (own.upper.inside + own.upper.outside), of_upper * own.upper.outside
    factors = Factors(*map(PlainFloat, (below, up_to, jnp.zeros_like(rest), rest, above)))
    log_unit = jnp.minimum(jnp.where(is_counted, own.log_odds, -own.log_odds), 0)
    log_pivot = own.log_pivot - log_unit - jnp.where(is_counted, log_tilt, 0)
    return _Tilted(factors, log_pivot, log_unit, is_counted)


def tilt(components: Sequence[Halves], depth: int, head_start: Array | None) -> tuple[list[Factors], Array]:
    """Returns each component's factors as plain floats, and the log of the unit in which they give the total.

    So the window's log mass is that log unit plus the log of the recurrence's total. It is elementwise, and
    `depth` and `head_start` are as in `unrolled`.

    If the component that has the rank has infinite odds, as at an end of its support, only those with the
    same odds can be the pivot. A tilt as large as any finite odds then puts the others on the right side.
    """
    ranked_odds = -kth_smallest(with_head_start([-x.log_odds for x in components], depth, head_start), depth)
    largest_odds = functools.reduce(jnp.maximum, [finite_or(jnp.abs(x.log_odds), 0) for x in components])
    log_tilt, tilted = clamp(-ranked_odds, -largest_odds, largest_odds), []
    for own in components:
        can_pivot = jnp.isfinite(ranked_odds) | (own.log_odds == ranked_odds)
        tilted.append(
            _tilted(own._replace(log_pivot=jnp.where(can_pivot, own.log_pivot, -jnp.inf)), log_tilt)
        )
    log_heaviest = functools.reduce(jnp.maximum, [x.log_pivot for x in tilted])
    factors = [x.factors._replace(inside=PlainFloat(share(x.log_pivot, log_heaviest))) for x in tilted]
    # The unit of each counted component holds one tilt, and each path has `depth - 1` too many.
    spare_tilts = sum(x.is_counted.astype(log_tilt.dtype) for x in tilted) - (depth - 1)
    spare_tilts += 0 if head_start is None else head_start
    return factors, sum(x.log_unit for x in tilted) + log_heaviest + spare_tilts * log_tilt
