"""The pivot partition: run the recurrence forward once, then draw each box backward in O(n)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.family import IntervalMasses
from jaxtos._jax import loops
from jaxtos._jax.fusion import materialize
from jaxtos._law import recurrence
from jaxtos._law.problem import Problem
from jaxtos._numerics.choice import take
from jaxtos._numerics.logspace import difference
from jaxtos._numerics.random import Stream
from jaxtos._samplers import boxes

_MOST_SELECTED = 8


def _fraction(part: Array, others: Array) -> Array:
    """Exactly 1 where the others cannot happen."""
    return jnp.where(others == 0, 1, part / jnp.where(others == 0, 1, part + others))


def _forward(
    n: int, counts: recurrence.Counts, factor: recurrence.Factors
) -> tuple[recurrence.Counts, tuple[Array, ...]]:
    """Also gives, for each count, the chances of "below", of that or "pivot", and of "up to high"."""
    (up_to, above), (below, pivot, rest) = (
        first.aligned(*others) for first, *others in recurrence.ways(counts, factor)
    )
    chances = _fraction(below, pivot + rest), _fraction(below + pivot, rest), _fraction(up_to, above)
    return materialize((recurrence.advance(counts, factor, n), chances))


def _look_up(chances: Array, state: Array) -> Array:
    if len(chances) > _MOST_SELECTED:
        return take(jnp.moveaxis(chances, 0, -1), state)
    found = chances[0]
    for i in range(1, len(chances)):  # selects vectorise, and a gather does not
        found = jnp.where(state == i, chances[i], found)
    return found


def box_sampler(problem: Problem) -> boxes.BoxSampler:
    order, depth, batch = problem.order, problem.order.depth, problem.batch
    cuts = order.by_component(problem.cuts)

    def run(cuts: IntervalMasses, number: recurrence.Number) -> tuple[Array, tuple[Array, ...]]:
        factors = recurrence.factors_of(cuts, problem.is_point, number)
        counts, chances = recurrence.scan_components(functools.partial(_forward, order.n), factors, depth)
        return counts.post[-1].log(), chances

    _, chances = recurrence.at_best_speed(run, cuts, depth)
    inside = jnp.where(problem.is_point, -jnp.inf, cuts.inside)
    inside_given = materialize(
        [jax.nn.sigmoid(difference(inside, other)) for other in (cuts.below, cuts.above)]
    )

    def labels(stream: Stream, draws: Array) -> Array:
        def backward(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            slot, below, below_or_pivot, up_to, inside_if_up_to, inside_if_rest = row
            u, placed, count = (
                stream.uniform(slot, draws, batch, problem.low.dtype),
                state & 1 == 1,
                state >> 1,
            )
            first = jnp.where(placed, _look_up(up_to, count), _look_up(below, count))
            second = jnp.where(placed, first, _look_up(below_or_pivot, count))
            down, pivots = u < first, (first <= u) & (u < second)
            # "Up to high" and "low and up" are split further, by what is left of the same uniform.
            rest_is_inside = (u - second < inside_if_rest * (1 - second)) | (inside_if_rest == 1)
            is_inside = jnp.where(placed, u < first * inside_if_up_to, ~down & (pivots | rest_is_inside))
            label = jnp.where(is_inside, 0, jnp.where(down != order.is_mirrored, -1, 1)).astype(np.int8)
            return jnp.maximum(state - 2 * down.astype(np.int32) + pivots, 0), label

        start = jnp.full(
            (len(draws), *batch), 2 * (depth - 1), np.int32
        )  # twice the count, plus 1 once the pivot is placed
        return loops.scan(backward, start, (jnp.arange(order.n), *chances, *inside_given), reverse=True)[1]

    return labels


def draw(stream: Stream, problem: Problem, count: int) -> Array:
    return boxes.draw(box_sampler(problem), stream, problem, count)


def draw_jointly(stream: Stream, problem: Problem, count: int) -> tuple[boxes.Draws, Array]:
    return boxes.draw_labelled(box_sampler(problem), stream, problem, count)
