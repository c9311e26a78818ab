"""From boxes to values. A box labels each component -1, 0 or 1: under, in or over the window.

Components lie on the first axis, in the order of their groups, then come the draws and the batch.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._families.family import Family
from jaxtos._families.intervals import Cell, IntervalMasses
from jaxtos._jax.chunks import map_indices
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._jax.loops import refine_if
from jaxtos._law.problem import Problem
from jaxtos._numerics.floats import to_bits
from jaxtos._numerics.random import Level, Stream, threefry
from jaxtos._paths.recurrence import Weights
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.system import System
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
    """`function(member, window, weights, rows)`, where `rows` has a row for each component.

    The window is `low`, `high` and `is_point`. Joint ranks have theirs in their weights.
    """
    shape = jax.tree.leaves(rows)[0].shape[1:]
    window = () if problem.low.shape != problem.batch_shape else (problem.low, problem.high, problem.is_point)
    results, start = [], 0
    for group, weights in zip(problem.order.groups, problem.weights, strict=True):
        end = start + group.size * group.copies
        own = jax.tree.map(lambda x, a=start, b=end, g=group: x[a:b].reshape(g.size, g.copies, *shape), rows)
        results.append(
            group.apply(function, (group.copies, *shape), (window,), (weights, own)).reshape(
                end - start, *shape
            )
        )
        start = end
    return concatenate([*map(materialize_if_large, results)])


def component_levels(stream: Stream, problem: Problem, draws: Array) -> Level:
    return stream.levels(jnp.arange(problem.order.n), draws, problem.batch_shape, problem.low.dtype)


def cells_of(member: Family, window: Any, own: Any) -> list[Cell]:
    """For one window, the cells under, in and over it."""
    if not window:
        return own
    (low, high, is_point), far = window, jnp.full_like(window[0], jnp.inf)
    inside, none = own.masses(is_point), jnp.full_like(own.pivot, -jnp.inf)
    return [
        Cell(-far, member.under(low), IntervalMasses(none, inside.below, inside.rest), own.below),
        Cell(low, high, inside, own.pivot),
        Cell(member.over(high), far, IntervalMasses(inside.up_to, inside.above, none), own.above),
    ]


def pick_cell(index: Array, options: Any) -> Array:
    found = options[0]
    for i in range(1, len(options)):
        found = jnp.where(index == i, options[i], found)
    return found


def by_label(labels: Array, below: Array | float, inside: Array, above: Array | float) -> Array:
    return jnp.where(labels < 0, below, jnp.where(labels > 0, above, inside))


def draw_freely(member: Family, *arguments: Any) -> Array:
    return member.quantile(arguments[-1])


def _draw_inside(member: Family, window: Any, own: Weights, u: Level) -> Array:
    low, high, is_point = window
    return jnp.where(is_point, low, member.draw(low, high, u, own.masses(is_point)))


def draw_in_cells(member: Family, window: Any, own: Any, rows: tuple[Level, Array]) -> Array:
    (level, index), cells = rows, cells_of(member, window, own)
    pick, shape = (
        functools.partial(pick_cell, index),
        jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(cells))),
    )

    def stack(*each: Array) -> Array:
        stacked = jnp.stack([jnp.broadcast_to(x, shape) for x in each])
        return stacked.reshape(len(each), *(1,) * (index.ndim - len(shape)), *shape)

    start, end, masses, _ = jax.tree.map(lambda *each: pick(each), *cells)
    if index.size == math.prod(shape):  # with one draw from each law, the other cells need no set-up
        values = member.draw(start, end, level, masses)
    else:
        starts, ends, masses, _ = jax.tree.map(stack, *cells)
        values = member.draw_among(pick, starts, ends, level, masses)
    return jnp.where(start == end, start, values)


def pick_tie(is_tied: Array, u: Array) -> Array:
    """The index of one of the tied components, each equally likely."""
    seen = jnp.cumsum(is_tied, 0, dtype=np.int32)
    chosen = jnp.minimum((u * seen[-1].astype(u.dtype)).astype(np.int32), seen[-1] - 1)
    return (seen <= chosen).sum(0, dtype=np.int32)


def random_keys(tie_break: Array, n: int) -> Array:
    """A uniform for each component, hashed from one, to put tied components in a random order."""
    bits = to_bits(tie_break.astype(np.float32)).astype(np.uint32)
    words, _ = threefry(jnp.zeros(2, np.uint32), bits, lax.broadcasted_iota(np.uint32, (n, *bits.shape), 0))
    return (words >> 8).astype(tie_break.dtype) * 2.0**-24


def only_index(is_tied: Array) -> Array:
    """Of the one component that is marked."""
    return jnp.where(is_tied, lax.broadcasted_iota(np.int32, is_tied.shape, 0), 0).max(0)


def deciding_index(order: OrderLaw, values: Array, value: Array, tie_break: Array) -> Array:
    """The component that gives Y, were ties put in a random order. For a rank, any of them is as likely."""
    is_tied = order.by_presence(values == value, False)
    if not isinstance(order, System):
        return pick_tie(is_tied, tie_break)

    def in_random_order() -> Array:
        keys = jnp.where(
            is_tied, random_keys(tie_break, order.n), jnp.where(values < value, -jnp.inf, jnp.inf)
        )
        return only_index(keys == order.select(keys))

    return refine_if(is_tied.sum(0, dtype=np.int32) > 1, in_random_order, only_index(is_tied))


def fill(problem: Problem, labels: Array, levels: Level, tie_break: Array) -> Draws:
    """The point of a box at these levels. `components` keeps the first axis."""
    order, values = problem.order, by_component(problem, draw_in_cells, (levels, labels + 1))
    inside = by_label(labels, -jnp.inf, values, jnp.inf)
    value = order.select(inside)
    return Draws(value, order.by_presence(values, jnp.nan), deciding_index(order, inside, value, tie_break))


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
            return order.select(values)

        is_one_pass = not order.is_searched and not order.has_atoms
        return map_indices(chunk, count, 0 if is_one_pass else order.n * problem.log_weight.size)

    def draw_jointly(self, stream: Stream, problem: Problem, count: int) -> tuple[Draws, Array]:
        (choices, positions, ties), draw_boxes = map(stream.fork, range(3)), self.box_sampler(problem)

        def chunk(draws: Array) -> tuple[Draws, Array]:
            labels = draw_boxes(choices, draws)
            tie_break = ties.uniform(0, draws, problem.batch_shape, problem.low.dtype)
            result = fill(problem, labels, component_levels(positions, problem, draws), tie_break)
            return result._replace(components=result.components.swapaxes(0, 1)), labels.swapaxes(0, 1) + 1

        return map_indices(chunk, count, 3 * problem.order.n * problem.log_weight.size)
