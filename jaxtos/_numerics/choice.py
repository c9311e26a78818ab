"""Look-ups in batched tables, and draws of an index by inverting its cumulative weights.

A table is [*batch, entries], except in `invert_rows` and `choose_row`, where it is [rows, *batch]. Weights
are plain and not logs, and need not add up to 1. The sums are made so that rounding never picks a weight of
zero.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.arrays import in_segments
from jaxtos._jax.device import current_device
from jaxtos._jax.fusion import reduce_at_once
from jaxtos._numerics.running import sum_before

_LARGEST_SEGMENT = 1024  # entries; a float32 threshold then places each to 1e-4 of an even share
_LONGEST_CHAIN = 256  # entries; a longer loop runs for more than the kernels that it saves
_LARGEST_TRIANGLE = 768  # entries of one table; enough for the panels of a factor's survey


def take(table: Array, index: Array) -> Array:
    """Returns `table[..., index]`, with each batch element reading its own table.

    `index` broadcasts against the table's batch, and the result has that shape. Indices must be in range.
    """
    batch = table.shape[:-1]
    if not batch:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    shape = jnp.broadcast_shapes(batch, index.shape)
    table = table.reshape((1,) * (len(shape) - len(batch)) + table.shape)
    index = jnp.broadcast_to(index, shape)[..., None]
    return jnp.take_along_axis(table, index, -1, mode="promise_in_bounds")[..., 0]


def count_up_to(table: Array, x: Array, start: Array | int = 0, size: int | None = None) -> Array:
    """Returns how many entries of a rising table are at most x, as int32, by a binary search.

    Only the `size` entries from `start` on are searched, which by default are all. x and `start` broadcast
    against the table's batch.
    """
    length = table.shape[-1] if size is None else size

    def probe(count: Array, stride: Array) -> tuple[Array, None]:
        further = count + stride
        fits = (further <= length) & (take(table, start + jnp.minimum(further, length) - 1) <= x)
        return jnp.where(fits, further, count), None

    strides = 2 ** np.arange(length.bit_length(), dtype=np.int32)[::-1]
    none = jnp.zeros(jnp.broadcast_shapes(table.shape[:-1], x.shape, jnp.shape(start)), np.int32)
    return loops.scan(probe, none, strides)[0]


def thresholds(weights: Array) -> Array:
    """Returns the cumulative shares of the weights along their last axis, in the same shape.

    They rise to exactly 1, and are exactly flat across a weight of zero.
    """
    if weights.size == weights.shape[-1] <= _LARGEST_TRIANGLE:  # a sum in order is flat where it should be
        is_passed = np.tri(weights.size, dtype=bool)
        running = reduce_at_once(lax.add, jnp.where(is_passed, weights[..., None, :], 0), 0, [weights.ndim])
    elif weights.shape[-1] <= _LONGEST_CHAIN and not current_device().is_wide:
        rows = jnp.moveaxis(weights, -1, 0)
        _, sums = loops.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)
        running = jnp.moveaxis(sums, 0, -1)
    else:
        running = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights, -1), 0), weights.ndim - 1)
    total = running[..., -1:]
    return jnp.where(running == total, 1, running / jnp.where(total > 0, total, 1))


def choose(weights: Array) -> Callable[[Array, Array], Array]:
    """Returns a function from two uniforms in [0, 1) to an index, which is drawn in proportion to its weight.

    `weights` is [*batch, entries]. The uniforms are [..., *batch], and so is the index.

    A long table is split: one uniform picks a segment and the other an entry, as float32 has too few
    digits to do both.
    """
    size = weights.shape[-1]
    if size <= _LARGEST_SEGMENT:
        ends = thresholds(weights)
        return lambda first, _: jnp.minimum(count_up_to(ends, first), size - 1)
    width = math.isqrt(size - 1) + 1
    padding = [(0, 0)] * (weights.ndim - 1) + [(0, -size % width)]
    segments = jnp.pad(weights, padding).reshape(*weights.shape[:-1], -1, width)
    outer, inner = thresholds(segments.sum(-1)), thresholds(segments).reshape(*weights.shape[:-1], -1)

    def pick(first: Array, second: Array) -> Array:
        start = width * jnp.minimum(count_up_to(outer, first), segments.shape[-2] - 1)
        return jnp.minimum(start + count_up_to(inner, second, start, width), size - 1)

    return pick


def invert_rows(weights: Array, u: Array) -> Array:
    """Returns the index of the row that a uniform u picks, with probability proportional to its weight.

    `weights` is [rows, ...], and u broadcasts with one row. A row of weight 0 is never picked, unless all are
    0.
    """
    before = sum_before(weights)
    is_passed = (weights > 0) & (before <= u * (before[-1] + weights[-1]))
    return jnp.where(is_passed, lax.broadcasted_iota(np.int32, is_passed.shape, 0), 0).max(0)


def choose_row(weights: Array) -> Callable[[Array, Array], Array]:
    """Returns a function like that of `choose`, for weights as [rows, *batch].

    The uniforms and the index are [draws, *batch]. It suits a few draws from many rows, since it has no loop
    and a quicker set-up.
    """
    width = math.isqrt(len(weights) - 1) + 1
    segments = in_segments(weights, width)
    totals = segments.sum(0)[:, None]

    def pick(first: Array, second: Array) -> Array:
        column = invert_rows(totals, first)
        own = jnp.take_along_axis(segments, column[None], 1, mode="promise_in_bounds")
        return invert_rows(own, second) * width + column

    return pick
