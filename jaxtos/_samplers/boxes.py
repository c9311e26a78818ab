"""From boxes to values. A box labels each component -1, 0 or 1: under, in or over the window.

Components lie on the first axis, in the order of their groups, then come the draws and the batch.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import concatenate
from jaxtos._families.family import Family
from jaxtos._families.intervals import IntervalMasses
from jaxtos._jax.chunks import map_indices
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._law.problem import Problem
from jaxtos._law.recurrence import Weights
from jaxtos._numerics.random import Level, Stream
from jaxtos._numerics.selection import kth_smallest
from jaxtos._samplers.sampler import JointSampler

# Draws labels for a vector of draw indices.
BoxSampler = Callable[[Stream, Array], Array]


class Draws(NamedTuple):
    """Draws of Y with the components behind them.

    Attributes:
        value: Y, of shape `shape + batch_shape`.
        components: every X_i, of shape `shape + batch_shape + (n,)`, or a dict for components in a dict.
        index: the 0-based i with X_i = Y, as int32. Among ties each is equally likely.
            It is -1 where `value` is NaN.
    """

    value: Array
    components: Any
    index: Array  # type: ignore[assignment]


def by_component(problem: Problem, function: Callable[..., Array], rows: object) -> Array:
    """`function(member, low, high, is_point, weights, rows)`, where `rows` has a row for each component."""
    shape = jax.tree.leaves(rows)[0].shape[1:]
    shared, results, start = (problem.low, problem.high, problem.is_point), [], 0
    for group, weights in zip(problem.order.groups, problem.weights, strict=True):
        end = start + group.size * group.copies
        own = jax.tree.map(lambda x, a=start, b=end, g=group: x[a:b].reshape(g.size, g.copies, *shape), rows)
        results.append(
            group.apply(function, (group.copies, *shape), shared, (weights, own)).reshape(end - start, *shape)
        )
        start = end
    return concatenate([*map(materialize_if_large, results)])


def component_levels(stream: Stream, problem: Problem, draws: Array) -> Level:
    return stream.levels(jnp.arange(problem.order.n), draws, problem.batch_shape, problem.low.dtype)


def box_ends(member: Family, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """The closed intervals that the labels -1, 0 and 1 stand for."""
    everything = jnp.full_like(low, jnp.inf)
    return [(-everything, member.under(low)), (low, high), (member.over(high), everything)]


def by_label(labels: Array, below: Array | float, inside: Array, above: Array | float) -> Array:
    return jnp.where(labels < 0, below, jnp.where(labels > 0, above, inside))


def draw_freely(member: Family, *arguments: Any) -> Array:
    return member.quantile(arguments[-1])


def _draw_inside(member: Family, low: Array, high: Array, is_point: Array, own: Weights, u: Level) -> Array:
    return jnp.where(is_point, low, member.draw(low, high, u, own.masses(is_point)))


def _draw_in_box(member: Family, low: Array, high: Array, is_point: Array, own: Weights, rows: Any) -> Array:
    (level, labels), window = rows, own.masses(is_point)
    none = jnp.full_like(window.inside, -jnp.inf)

    def stack(*three: Array) -> Array:
        stacked = jnp.stack([jnp.broadcast_to(x, none.shape) for x in three])
        return stacked.reshape(3, *(1,) * (labels.ndim - none.ndim), *none.shape)

    starts, ends = jax.tree.map(stack, *box_ends(member, low, high))
    sides = IntervalMasses(none, window.below, window.rest), IntervalMasses(window.up_to, window.above, none)
    below, inside, above = member.draw(starts, ends, level, jax.tree.map(stack, sides[0], window, sides[1]))
    return by_label(labels, below, jnp.where(is_point, low, inside), above)


def pick_tie(is_tied: Array, u: Array) -> Array:
    """The index of one of the tied components, each equally likely."""
    seen = jnp.cumsum(is_tied, 0, dtype=np.int32)
    chosen = jnp.minimum((u * seen[-1].astype(u.dtype)).astype(np.int32), seen[-1] - 1)
    return (seen <= chosen).sum(0, dtype=np.int32)


def fill(problem: Problem, labels: Array, levels: Level, tie_break: Array) -> Draws:
    """The point of a box at these levels. `components` keeps the first axis."""
    values = by_component(problem, _draw_in_box, (levels, labels))
    value = kth_smallest(by_label(labels, -jnp.inf, values, jnp.inf), problem.order.k)
    return Draws(value, values, pick_tie((labels == 0) & (values == value), tie_break))


class BoxMethod(JointSampler):
    """A method that picks a box, and then a point in it."""

    @abstractmethod
    def box_sampler(self, problem: Problem) -> BoxSampler: ...

    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        """Y is one of the components inside the window: the others need no value."""
        order, is_free, draw_boxes = problem.order, all(problem.is_open), self.box_sampler(problem)
        choices, positions = stream.fork(0), stream.fork(1)

        def chunk(draws: Array) -> Array:
            levels = component_levels(positions, problem, draws)
            values = by_component(problem, draw_freely if is_free else _draw_inside, levels)
            if not (is_free or order.n == 1):
                values = by_label(draw_boxes(choices, draws), -jnp.inf, values, jnp.inf)
            return kth_smallest(values, order.k)

        is_one_pass = not order.is_searched and not order.has_atoms
        return map_indices(chunk, count, 0 if is_one_pass else order.n * problem.low.size)

    def draw_jointly(self, stream: Stream, problem: Problem, count: int) -> tuple[Draws, Array]:
        (choices, positions, ties), draw_boxes = map(stream.fork, range(3)), self.box_sampler(problem)

        def chunk(draws: Array) -> tuple[Draws, Array]:
            labels = draw_boxes(choices, draws)
            tie_break = ties.uniform(0, draws, problem.batch_shape, problem.low.dtype)
            result = fill(problem, labels, component_levels(positions, problem, draws), tie_break)
            return result._replace(components=result.components.swapaxes(0, 1)), labels.swapaxes(0, 1)

        return map_indices(chunk, count, 3 * problem.order.n * problem.low.size)
