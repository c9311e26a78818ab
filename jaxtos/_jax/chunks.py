"""Long axes, a chunk at a time, so that memory is bounded and the work stays in cache."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops

# Values in flight for one step of a chunked loop: small enough to stay in a CPU's cache.
CHUNK_VALUES = 2**18

T = TypeVar("T")


def divisor_from(least: int, count: int) -> int:
    """A number from `least` to 5 times that, if possible an odd divisor of `count`.

    A divisor needs no padding, and an odd one leaves the factors of 2 for a split over devices.
    """
    if least <= 1:
        return 1
    divisors = [n for n in range(least, 5 * least + 1) if count % n == 0]
    return min(divisors, key=lambda n: (n & -n, n), default=least)


def count_steps(count: int, width: int, fewest_lanes: int = 0) -> int:
    """The number of chunks for `count` items that each need `width` values of work space."""
    # Measured: under 48 lanes a kernel's launch outweighs its work. Memory may allow fewer.
    fewest_lanes = fewest_lanes or min(48, max(16, 16 * CHUNK_VALUES // max(width, 1)))
    least = min(-(-count * width // CHUNK_VALUES), -(-count // fewest_lanes))
    return divisor_from(least, count)


def split(x: Array, axis: int, steps: int) -> Array:
    """Chunks of an axis, on a new first axis. They are strided, so a split over devices splits each one."""
    lanes = -(-x.shape[axis] // steps)
    padding = [(0, (lanes * steps - size) * (i == axis)) for i, size in enumerate(x.shape)]
    grid = jnp.pad(x, padding, mode="edge").reshape(*x.shape[:axis], lanes, steps, *x.shape[axis + 1 :])
    return jnp.moveaxis(grid, axis + 1, 0)


def join(chunks: Array, count: int, axis: int = 0) -> Array:
    """Undoes `split` of an axis of length `count`."""
    grid = jnp.moveaxis(chunks, 0, axis + 1)
    whole = lax.collapse(grid, axis, axis + 2)
    return lax.slice_in_dim(whole, 0, count, axis=axis)


def map_indices(function: Callable[[Array], T], count: int, width: int) -> T:
    """`function(arange(count))`, in chunks, where each index needs `width` values of work space."""
    steps = count_steps(count, width)
    first = jnp.arange(-(-count // steps), dtype=np.uint32) * np.uint32(steps)
    if steps == 1:
        return function(first)
    chunks = lax.map(lambda step: function(first + step), jnp.arange(steps, dtype=np.uint32))
    return jax.tree.map(lambda x: join(x, count), chunks)


def map_points(function: Callable[..., T], points: Any, batch: tuple[int, ...], width: int) -> T:
    """`function(*points)` in chunks over the axes before `batch`. Results start with the points' shape."""
    shape = jnp.broadcast_shapes(batch, *(x.shape for x in points))
    leading, trailing = shape[: len(shape) - len(batch)], shape[len(shape) - len(batch) :]
    count = math.prod(leading)
    steps = count_steps(count, width * math.prod(trailing))
    if steps == 1:
        return function(*points)
    chunks = [split(jnp.broadcast_to(x, shape).reshape(count, *trailing), 0, steps) for x in points]
    results = loops.map_rows(lambda chunk: function(*chunk), chunks)
    return jax.tree.map(lambda x: join(x, count).reshape(leading + x.shape[2:]), results)


def map_columns(function: Callable[..., T], arguments: tuple[Any, ...], width: int) -> T:
    """`function(*arguments)` in chunks. Every array, and every result, has the same axes after its first."""
    shape = jax.tree.leaves(arguments)[0].shape[1:]
    count = math.prod(shape)
    steps = count_steps(count, width)
    if steps == 1:
        return function(*arguments)
    chunks = jax.tree.map(lambda x: split(x.reshape(len(x), count), 1, steps), arguments)
    results = loops.map_rows(lambda chunk: function(*chunk), chunks)
    return jax.tree.map(lambda x: join(x, count, 1).reshape(x.shape[1], *shape), results)
