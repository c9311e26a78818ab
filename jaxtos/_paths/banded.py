"""The path sum of one counted rank, whose graph is a band of counts. `recurrence` has its arithmetic.

It could be written as an `Automaton`, but a band needs shifts where an automaton needs gathers. A box is
drawn by running the recurrence forward once, and then walking backward through its stored chances in O(n).
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.logspace import difference
from jaxtos._numerics.random import Stream
from jaxtos._paths import recurrence
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER, BoxSampler, PathSum, look_up
from jaxtos._paths.recurrence import RankPoint, Weights


def _fraction(part: Array, others: Array) -> Array:
    """part / (part + others), and exactly 1 where the others cannot happen."""
    return jnp.where(others == 0, 1, part / jnp.where(others == 0, 1, part + others))


def _forward(
    n: int, counts: recurrence.Counts, factor: recurrence.Factors
) -> tuple[recurrence.Counts, tuple[Array, ...]]:
    """One step. Also gives, for each count, the chances of "below", of that or "pivot", and of "up to"."""
    terms = recurrence.ways(counts, factor)
    (up_to, above), (below, pivot, rest) = (first.aligned(*others) for first, *others in terms)
    chances = _fraction(below, pivot + rest), _fraction(below + pivot, rest), _fraction(up_to, above)
    return materialize((recurrence.advance(counts, factor, n), chances))


@dataclasses.dataclass(frozen=True)
class BandedSum(PathSum):
    """The event that the `depth`-th component, counted from the nearer end, is in the window."""

    weights: Weights  # as [n, *batch], and seen from that end
    is_point: Array | bool  # where the pivots' weights are densities
    depth: int
    head_start: Array | int  # how many count as under the window before any component is read
    is_mirrored: Array | bool  # where the nearer end is the maximum

    def log_total(self) -> Array:
        return recurrence.log_total(self.weights, self.is_point, self.depth, self.head_start)

    def evaluate(self) -> RankPoint:
        """For the weights at a point: the tails and density of Y there, and each component's share."""
        near, far, *rest = recurrence.evaluate(self.weights, self.depth, self.head_start)
        if isinstance(self.is_mirrored, bool):
            return RankPoint(far, near, *rest) if self.is_mirrored else RankPoint(near, far, *rest)
        return RankPoint(
            jnp.where(self.is_mirrored, far, near), jnp.where(self.is_mirrored, near, far), *rest
        )

    def _chances(self, weights: Weights, number: recurrence.Number) -> tuple[Array, tuple[Array, ...]]:
        step = functools.partial(_forward, len(weights.pivot))
        factors = recurrence.factors_of(weights, self.is_point, number)
        counts, chances = recurrence.scan_components(step, factors, self.depth, self.head_start)
        return counts.post[-1].log(), chances

    def box_sampler(self) -> BoxSampler:
        weights, (n, *batch) = self.weights, self.weights.pivot.shape
        _, chances = recurrence.at_best_speed(self._chances, weights, self.depth)
        inside = weights.masses(self.is_point).inside
        inside_given = materialize(
            [jax.nn.sigmoid(difference(inside, x)) for x in (weights.below, weights.above)]
        )

        def draw(stream: Stream, draws: Array) -> Array:
            def backward(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
                slot, below, below_or_pivot, up_to, inside_if_up_to, inside_if_rest = row
                u = stream.uniform(slot, draws, tuple(batch), inside.dtype)
                placed, count = state & 1 == 1, state >> 1
                first = jnp.where(placed, look_up(up_to, count), look_up(below, count))
                second = jnp.where(placed, first, look_up(below_or_pivot, count))
                down, pivots = u < first, (first <= u) & (u < second)
                # "Up to high" and "low and up" are split further, by what is left of the same uniform.
                rest_is_inside = (u - second < inside_if_rest * (1 - second)) | (inside_if_rest == 1)
                is_inside = jnp.where(placed, u < first * inside_if_up_to, ~down & (pivots | rest_is_inside))
                cell = jnp.where(is_inside, INSIDE, jnp.where(down != self.is_mirrored, UNDER, OVER))
                return jnp.maximum(state - 2 * down.astype(np.int32) + pivots, 0), cell.astype(np.int8)

            # The state is twice the count, plus 1 once the pivot is placed.
            start = jnp.full((len(draws), *batch), 2 * (self.depth - 1), np.int32)
            return loops.scan(backward, start, (jnp.arange(n), *chances, *inside_given), reverse=True)[1]

        return draw
