"""The path sum of one counted rank, whose graph is a band of counts. `recurrence` has its arithmetic.

It could be written as an `Automaton`, but a band needs shifts where an automaton needs gathers. A box is
drawn by running the recurrence forward once, and then walking backward through its stored chances in O(n).
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.logspace import difference
from jaxtos._numerics.random import Stream
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._paths import recurrence
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER, BoxSampler, PathSum, look_up, pick
from jaxtos._paths.recurrence import Counts, RankPoint, Weights

# Measured on 5 components: with no loop, one draw for each batch element takes 0.6 of the time, and a
# second more to compile. So that is for a large batch, and for n (1 + depth) up to a limit.
# The limit cannot rise: the cells of 12 components fill the 24 bits of the float32 that stores them.
_LARGE_BATCH, _MOST_WRITTEN_OUT = 1024, 24


def _fraction(part: Array, others: Array) -> Array:
    """part / (part + others), and exactly 1 where the others cannot happen."""
    return jnp.where(others == 0, 1, part / jnp.where(others == 0, 1, part + others))


def _chances_of(terms: recurrence.Ways) -> tuple[Array, ...]:
    """From `recurrence.ways`, the chances of "below", of that or "pivot", and of "up to"."""
    (up_to, above), (below, pivot, rest) = (first.aligned(*others) for first, *others in terms)
    return _fraction(below, pivot + rest), _fraction(below + pivot, rest), _fraction(up_to, above)


def _forward(n: int, counts: Counts, factor: recurrence.Factors) -> tuple[Counts, tuple[Array, ...]]:
    chances = _chances_of(recurrence.ways(counts, counts.shifted(), factor))
    return materialize((recurrence.advance(counts, factor, n), chances))


def _inside_given(weights: Weights, is_point: Array | bool) -> list[Array]:
    """The chance of lying inside the window, given "up to high", and given "low and up"."""
    inside = weights.masses(is_point).inside
    return [jax.nn.sigmoid(difference(inside, x)) for x in (weights.below, weights.above)]


def _backward(
    state: Array, u: Array, chances: Sequence[Array], inside_given: Sequence[Array], is_mirrored: Array | bool
) -> tuple[Array, Array]:
    """One step of the walk: the next state, and this component's cell.

    The state is twice the count, plus 1 once the pivot is placed. `chances` are those for that count.
    """
    (below, below_or_pivot, up_to), (inside_if_up_to, inside_if_rest) = chances, inside_given
    placed = state & 1 == 1
    first, second = jnp.where(placed, up_to, below), jnp.where(placed, up_to, below_or_pivot)
    down, pivots = u < first, (first <= u) & (u < second)
    # "Up to high" and "low and up" are split further, by what is left of the same uniform.
    rest_is_inside = (u - second < inside_if_rest * (1 - second)) | (inside_if_rest == 1)
    is_inside = jnp.where(placed, u < first * inside_if_up_to, ~down & (pivots | rest_is_inside))
    cell = jnp.where(is_inside, INSIDE, jnp.where(down != is_mirrored, UNDER, OVER))
    return jnp.maximum(state - 2 * down.astype(np.int32) + pivots, 0), cell.astype(np.int8)


@jax.jit(static_argnames="depth")
def _written_out_box(
    factors: recurrence.Factors,
    inside_given: list[Array],
    uniforms: Array,
    head_start: Array,
    is_mirrored: Array,
    *,
    depth: int,
) -> Array:
    """Both passes with no loop, as one kernel that stores no chances. Its result has two bits for a cell."""
    state, packed = jnp.int32(2 * (depth - 1)), jnp.int32(0)
    for i, terms in reversed([*enumerate(recurrence.write_out(factors, depth, head_start))]):
        tables = zip(*map(_chances_of, terms.values()), strict=True)
        chances = [pick((state >> 1) - min(terms), table) for table in tables]
        state, cell = _backward(state, uniforms[i], chances, [x[i] for x in inside_given], is_mirrored)
        packed = 4 * packed + cell
    packed = materialize(packed.astype(np.float32)).astype(np.int32)  # only a float can be stored alone
    return (packed >> along_new_axis(2 * np.arange(len(uniforms), dtype=np.int32), packed) & 3).astype(
        np.int8
    )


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
        inside_given = materialize(_inside_given(weights, self.is_point))

        def draw(stream: Stream, draws: Array) -> Array:
            def uniform(slots: Array) -> Array:
                return stream.uniform(slots, draws, tuple(batch), weights.pivot.dtype)

            if (
                len(draws) == 1
                and n * (1 + self.depth) <= _MOST_WRITTEN_OUT
                and math.prod(batch) >= _LARGE_BATCH
            ):
                factors = recurrence.factors_of(weights, self.is_point, ScaledFloat)
                flags = self.head_start, self.is_mirrored
                return _written_out_box(
                    factors, inside_given, uniform(jnp.arange(n)), *flags, depth=self.depth
                )

            def step(state: Array, row: tuple[Array, tuple[Array, ...], list[Array]]) -> tuple[Array, Array]:
                slot, tables, inside_given = row
                chances = [look_up(table, state >> 1) for table in tables]
                return _backward(state, uniform(slot), chances, inside_given, self.is_mirrored)

            start = jnp.full((len(draws), *batch), 2 * (self.depth - 1), np.int32)
            return loops.scan(step, start, (jnp.arange(n), chances, inside_given), reverse=True)[1]

        return draw
