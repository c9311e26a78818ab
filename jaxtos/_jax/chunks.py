"""Maps a function over a long axis a chunk at a time, so that memory is bounded and the work stays in cache.

`map_chunks` is the loop, and the other `map_` functions say which axes it cuts. A `width` is the number of
values of work space that one item needs. A chunk is one step of the loop, and its items are its lanes. Their
number follows from the width, whereas `staging.map_blocks` always takes the same number, to share programs.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.device import current_device

T = TypeVar("T")

_MOST_VALUES = 2**26  # of a CPU's chunk, even if that leaves it too few lanes to vectorise


def divisor_from(least: int, count: int) -> int:
    """Returns a divisor of `count` from `least` to 5 times that, or `least` itself if there is none.

    It is the one with the fewest factors of 2, and the smallest of those. For a `least` under 2 it is 1.

    A divisor needs no padding, and an odd one leaves the factors of 2 for a split over devices.
    """
    if least <= 1:
        return 1
    divisors = [n for n in range(least, 5 * least + 1) if count % n == 0]
    return min(divisors, key=lambda n: (n & -n, n), default=least)


def count_steps(count: int, width: int, fewest_lanes: int = 0) -> int:
    """Returns the number of chunks for `count` items that each need `width` values of work space.

    On a CPU, `fewest_lanes` replaces the usual lower limit on the number of items in a chunk.
    """
    device = current_device()
    least = -(-count * width // device.chunk_values)
    if device.is_wide:  # a step is dear there, so padding costs less than many more of them
        least = max(1, min(least, count))
        return next((n for n in range(least, least + least // 2 + 1) if count % n == 0), least)
    # Measured: under 48 lanes a kernel's launch outweighs its work. Memory may allow fewer.
    fits = _MOST_VALUES // max(width, 1)
    fewest_lanes = fewest_lanes or max(1, min(48, max(16, fits // 16), fits))
    return divisor_from(min(least, -(-count // fewest_lanes)), count)


def _split(x: Array, axis: int, steps: int) -> Array:
    """Cuts an axis into `steps` chunks, on a new first axis. The last item is repeated to fill them.

    Chunk i has the items i, i + steps and so on, so an axis that is split over devices splits each chunk.
    """
    lanes = -(-x.shape[axis] // steps)
    padding = [(0, (lanes * steps - size) * (i == axis)) for i, size in enumerate(x.shape)]
    grid = jnp.pad(x, padding, mode="edge").reshape(*x.shape[:axis], lanes, steps, *x.shape[axis + 1 :])
    return jnp.moveaxis(grid, axis + 1, 0)


def _join(chunks: Array, axis: int, count: int) -> Array:
    """Undoes `_split` of an axis of length `count`."""
    axis %= chunks.ndim - 1
    whole = lax.collapse(jnp.moveaxis(chunks, 0, axis + 1), axis, axis + 2)
    return lax.slice_in_dim(whole, 0, count, axis=axis)


def map_chunks(
    function: Callable[[list[Array]], T],
    arrays: Sequence[Array],
    axes: Mapping[int, int],
    out: int,
    steps: int,
) -> T:
    """Returns `function(arrays)`, computed in `steps` chunks by one loop.

    `axes` maps an index into `arrays` to the axis of that array to cut. Every chunk gets the other
    arrays whole. The results are joined along their axis `out`.
    """
    (count,) = {arrays[i].shape[axis] for i, axis in axes.items()}
    chunks = {i: _split(arrays[i], axis, steps) for i, axis in axes.items()}
    results = loops.map_rows(lambda chunk: function([chunk.get(i, x) for i, x in enumerate(arrays)]), chunks)
    return jax.tree.map(lambda x: _join(x, out, count), results)


def _map_merged(function: Callable[..., T], arguments: object, first: int, last: int, steps: int) -> T:
    """Returns `function(*arguments)`, computed in chunks of the axes from `first` up to `last`.

    All the arrays and results share those axes. The function sees them merged into one.
    """
    arrays, structure = jax.tree.flatten(arguments)
    merged, axes = [lax.collapse(x, first, last) for x in arrays], dict.fromkeys(range(len(arrays)), first)
    results = map_chunks(lambda x: function(*jax.tree.unflatten(structure, x)), merged, axes, first, steps)
    shape = arrays[0].shape[first:last]
    return jax.tree.map(lambda x: x.reshape(x.shape[:first] + shape + x.shape[first + 1 :]), results)


def map_points(
    function: Callable[..., T],
    points: Sequence[Array],
    batch: tuple[int, ...],
    width: int,
    fewest_lanes: int = 0,
) -> T:
    """Returns `function(*points)`, computed in chunks of the axes that come before the batch.

    The points broadcast to [..., *batch], and each result must start with that shape. One point of one batch
    element needs `width` values of work space. `fewest_lanes` is as in `count_steps`.
    """
    shape = jnp.broadcast_shapes(batch, *(x.shape for x in points))
    ndim = len(shape) - len(batch)
    if (steps := count_steps(math.prod(shape[:ndim]), width * math.prod(shape[ndim:]), fewest_lanes)) == 1:
        return function(*points)
    return _map_merged(function, [jnp.broadcast_to(x, shape) for x in points], 0, ndim, steps)


def map_columns(function: Callable[..., T], arguments: tuple[object, ...], width: int) -> T:
    """Returns `function(*arguments)`, computed in chunks of the batch.

    Every array of the arguments and of the results is [rows, *batch], with its own number of rows. One batch
    element needs `width` values of work space. In a chunk, the batch is flattened to one axis.
    """
    shape = jax.tree.leaves(arguments)[0].shape
    steps = count_steps(math.prod(shape[1:]), width)
    return function(*arguments) if steps == 1 else _map_merged(function, arguments, 1, len(shape), steps)


def map_indices(function: Callable[[Array], T], count: int, width: int) -> T:
    """Returns `function(arange(count))`, computed in chunks of its uint32 indices.

    Each result has the indices on its first axis. The loop makes the indices, so that they are never stored.
    A chunk's indices are strided, and may run past `count`. The results for those are dropped.
    """
    steps = count_steps(count, width)
    first = jnp.arange(-(-count // steps), dtype=np.uint32) * np.uint32(steps)
    if steps == 1:
        return function(first)
    chunks = lax.map(lambda step: function(first + step), jnp.arange(steps, dtype=np.uint32))
    return jax.tree.map(lambda x: _join(x, 0, count), chunks)
