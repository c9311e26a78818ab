"""From boxes to values. A box labels each component -1, 0 or 1: under, in or over the window.

Components lie on the first axis, in the order of their groups, then come the draws and the batch.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import concatenate
from jaxtos._families.family import Family, IntervalMasses
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._jax.loops import map_indices
from jaxtos._law.problem import Problem
from jaxtos._law.recurrence import ends_of
from jaxtos._numerics.random import Level, Stream
from jaxtos._numerics.selection import kth_smallest

# Draws labels for a vector of draw indices.
BoxSampler = Callable[[Stream, Array], Array]


class Draws(NamedTuple):
    """Draws of Y with the components behind them.

    Attributes:
        value: Y, of shape `shape + batch_shape`.
        components: every X_i, of shape `shape + batch_shape + (n,)`.
        index: the 0-based i with X_i = Y, as int32. Among ties each is equally likely.
            It is -1 where `value` is NaN.
    """

    value: Array
    components: Array
    index: Array  # type: ignore[assignment]


def by_component(problem: Problem, function: Callable[..., Array], rows: object) -> Array:
    """`function(member, low, high, is_point, cut, rows)`, where `rows` has one row for each component."""
    shape = jax.tree.leaves(rows)[0].shape[1:]
    shared, results, start = (problem.low, problem.high, problem.is_point), [], 0
    for group, masses in zip(problem.order.groups, problem.cuts, strict=True):
        end = start + group.size * group.copies
        own = jax.tree.map(lambda x, a=start, b=end, g=group: x[a:b].reshape(g.size, g.copies, *shape), rows)
        results.append(
            group.apply(function, (group.copies, *shape), shared, (masses, own)).reshape(end - start, *shape)
        )
        start = end
    return concatenate([*map(materialize_if_large, results)])


def component_levels(stream: Stream, problem: Problem, draws: Array) -> Level:
    return stream.levels(jnp.arange(problem.order.n), draws, problem.batch, problem.low.dtype)


def box_ends(member: Family, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """The closed intervals that the labels -1, 0 and 1 stand for."""
    everything = jnp.full_like(low, jnp.inf)
    return [(-everything, member.under(low)), (low, high), (member.over(high), everything)]


def by_label(labels: Array, below: Array | float, inside: Array, above: Array | float) -> Array:
    return jnp.where(labels < 0, below, jnp.where(labels > 0, above, inside))


def draw_freely(member: Family, *arguments: Any) -> Array:
    return member.quantile(arguments[-1])


def _draw_inside(
    member: Family, low: Array, high: Array, is_point: Array, masses: IntervalMasses, level: Level
) -> Array:
    return jnp.where(is_point, low, member.draw(low, high, level, masses))


def _draw_labelled(
    member: Family,
    low: Array,
    high: Array,
    is_point: Array,
    masses: IntervalMasses,
    rows: tuple[Level, Array],
) -> Array:
    level, labels = rows
    up_to, rest = ends_of(masses, is_point)
    none = jnp.full_like(rest, -jnp.inf)

    def stack(*three: Array) -> Array:
        stacked = jnp.stack([jnp.broadcast_to(x, rest.shape) for x in three])
        return stacked.reshape(3, *(1,) * (labels.ndim - rest.ndim), *rest.shape)

    starts, ends = jax.tree.map(stack, *box_ends(member, low, high))
    cuts = jax.tree.map(
        stack, IntervalMasses(none, masses.below, rest), masses, IntervalMasses(up_to, masses.above, none)
    )
    below, inside, above = member.draw(starts, ends, level, cuts)
    return by_label(labels, below, jnp.where(is_point, low, inside), above)


def pick_tie(is_tied: Array, u: Array) -> Array:
    """The index of one of the tied components, each equally likely."""
    seen = jnp.cumsum(is_tied, 0, dtype=np.int32)
    chosen = jnp.minimum((u * seen[-1].astype(u.dtype)).astype(np.int32), seen[-1] - 1)
    return (seen <= chosen).sum(0, dtype=np.int32)


def fill(problem: Problem, labels: Array, levels: Level, tie_break: Array) -> Draws:
    """The point of a box at these levels. `components` keeps the first axis."""
    values = by_component(problem, _draw_labelled, (levels, labels))
    value = kth_smallest(by_label(labels, -jnp.inf, values, jnp.inf), problem.order.k)
    return Draws(value, values, pick_tie((labels == 0) & (values == value), tie_break))


def _width(problem: Problem) -> int:
    return problem.order.n * math.prod(problem.batch)


def draw(box_sampler: BoxSampler, stream: Stream, problem: Problem, count: int) -> Array:
    """Y alone, which is one of the components inside the window: the others need no value."""
    choices, positions = stream.fork(0), stream.fork(1)

    def chunk(draws: Array) -> Array:
        is_free = all(problem.is_open)
        values = by_component(
            problem, draw_freely if is_free else _draw_inside, component_levels(positions, problem, draws)
        )
        if is_free or problem.order.n == 1:
            return kth_smallest(values, problem.order.k)
        return kth_smallest(by_label(box_sampler(choices, draws), -jnp.inf, values, jnp.inf), problem.order.k)

    is_one_pass = not problem.order.is_searched and not problem.order.has_atoms
    return map_indices(chunk, count, 0 if is_one_pass else _width(problem))


def draw_labelled(
    box_sampler: BoxSampler, stream: Stream, problem: Problem, count: int
) -> tuple[Draws, Array]:
    """Draws and their labels, with the components on the second axis."""
    choices, positions, ties = map(stream.fork, range(3))

    def chunk(draws: Array) -> tuple[Draws, Array]:
        labels = box_sampler(choices, draws)
        tie_break = ties.uniform(0, draws, problem.batch, problem.low.dtype)
        result = fill(problem, labels, component_levels(positions, problem, draws), tie_break)
        return result._replace(components=result.components.swapaxes(0, 1)), labels.swapaxes(0, 1)

    return map_indices(chunk, count, 3 * _width(problem))
