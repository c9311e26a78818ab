"""The pivot partition: run the recurrence forward once, then draw each box backward in O(n)."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.fusion import materialize
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.choice import take
from jaxtos._numerics.logspace import difference
from jaxtos._numerics.random import Stream
from jaxtos._paths import recurrence
from jaxtos._paths.recurrence import MOST_CELLS, Weights
from jaxtos._rules.order import OrderLaw
from jaxtos._samplers import boxes
from jaxtos._samplers.sampler import nanoseconds_for_components

_MOST_SELECTED = 8  # measured: a chain of more selects is slower than a gather


def _fraction(part: Array, others: Array) -> Array:
    """Exactly 1 where the others cannot happen."""
    return jnp.where(others == 0, 1, part / jnp.where(others == 0, 1, part + others))


def _forward(
    n: int, counts: recurrence.Counts, factor: recurrence.Factors
) -> tuple[recurrence.Counts, tuple[Array, ...]]:
    """Also gives, for each count, the chances of "below", of that or "pivot", and of "up to high"."""
    terms = recurrence.ways(counts, factor)
    (up_to, above), (below, pivot, rest) = (first.aligned(*others) for first, *others in terms)
    chances = _fraction(below, pivot + rest), _fraction(below + pivot, rest), _fraction(up_to, above)
    return materialize((recurrence.advance(counts, factor, n), chances))


def _look_up(chances: Array, state: Array) -> Array:
    if len(chances) > _MOST_SELECTED:
        return take(jnp.moveaxis(chances, 0, -1), state)
    found = chances[0]
    for i in range(1, len(chances)):  # selects vectorise, and a gather does not
        found = jnp.where(state == i, chances[i], found)
    return found


def _box_sampler(problem: Problem) -> boxes.BoxSampler:
    order, depth, batch = problem.order, problem.order.depth, problem.batch_shape
    weights = order.by_component(problem.weights)

    def run(weights: Weights, number: recurrence.Number) -> tuple[Array, tuple[Array, ...]]:
        factors = recurrence.factors_of(weights, problem.is_point, number)
        counts, chances = recurrence.scan_components(
            functools.partial(_forward, order.n), factors, depth, order.head_start
        )
        return counts.post[-1].log(), chances

    _, chances = recurrence.at_best_speed(run, weights, depth)
    inside = weights.masses(problem.is_point).inside
    others = weights.below, weights.above
    inside_given = materialize([jax.nn.sigmoid(difference(inside, other)) for other in others])

    def labels(stream: Stream, draws: Array) -> Array:
        def backward(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            slot, below, below_or_pivot, up_to, inside_if_up_to, inside_if_rest = row
            u = stream.uniform(slot, draws, batch, problem.low.dtype)
            placed, count = state & 1 == 1, state >> 1
            first = jnp.where(placed, _look_up(up_to, count), _look_up(below, count))
            second = jnp.where(placed, first, _look_up(below_or_pivot, count))
            down, pivots = u < first, (first <= u) & (u < second)
            # "Up to high" and "low and up" are split further, by what is left of the same uniform.
            rest_is_inside = (u - second < inside_if_rest * (1 - second)) | (inside_if_rest == 1)
            is_inside = jnp.where(placed, u < first * inside_if_up_to, ~down & (pivots | rest_is_inside))
            label = jnp.where(is_inside, 0, jnp.where(down != order.is_mirrored, -1, 1)).astype(np.int8)
            return jnp.maximum(state - 2 * down.astype(np.int32) + pivots, 0), label

        # The state is twice the count, plus 1 once the pivot is placed.
        start = jnp.full((len(draws), *batch), 2 * (depth - 1), np.int32)
        return loops.scan(backward, start, (jnp.arange(order.n), *chances, *inside_given), reverse=True)[1]

    return labels


class Pivot(boxes.BoxMethod):
    box_sampler = staticmethod(_box_sampler)

    def work_space(self, request: Request) -> int:
        return request.n * (3 + request.depth)

    def nanoseconds(self, order: OrderLaw, count: int) -> float:
        cells = order.n * order.depth
        total = 6 * cells + count * nanoseconds_for_components(order, count)
        return total if cells <= MOST_CELLS else math.inf

    def check(self, request: Request) -> None:
        if (cells := request.n * request.depth) > MOST_CELLS:
            raise ValueError(
                f'method="pivot" needs {cells:,} cells for n={request.n} at this rank, over the limit of '
                f'{MOST_CELLS:,}. Pass iid components as tfd.Sample to `sample` with method="auto".'
            )
