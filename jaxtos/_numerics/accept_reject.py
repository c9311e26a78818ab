"""The one rejection loop, which every sampler by rejection uses.

Proposals are made a block at a time for the whole batch, and the accepted ones are packed in order. A budget
bounds the loop, so that a rare event cannot hang a compiled program.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.device import current_device
from jaxtos._numerics.running import running_sum

MOST_PROPOSALS = 2**31 - 2**20  # they are counted in int32


class Harvest(NamedTuple):
    """What a rejection loop has kept. All but `values` have the batch shape, and unset values are zeros."""

    values: Any  # arrays of shape (count, *batch, ...)
    filled: Array  # how many of them are set
    proposals: Array  # up to and including the last one that was kept
    worst: Array  # the largest `excess` that any proposal reported


def accept_reject(
    propose: Callable[[Array], tuple[Any, Array, Array]],
    count: int,
    budget: Array,
    block: int,
    wanted: Any = None,
) -> Harvest:
    """Returns the first `count` accepted proposals of each batch element, out of about `budget` at most.

    `propose(indices)` gives values, whether each is accepted, and a float32 `excess` to keep track of.
    All have the shape `(block, *batch)`, and the values may have more axes. `budget` has the batch shape.
    If only the first `wanted` values are needed, which may be traced, the loop stops there.
    """
    batch, wanted = budget.shape, count if wanted is None else wanted
    offsets = jnp.arange(block, dtype=np.uint32)

    def put(kept: Array, new: Array, slots: Array) -> Array:
        def column(kept: Array, new: Array, slots: Array) -> Array:
            return kept.at[slots].set(new, mode="drop", wrap_negative_indices=False)

        for _ in batch:
            column = jax.vmap(column, in_axes=1, out_axes=1)
        return column(kept, new, slots)

    def is_open(start: Array, harvest: Harvest) -> Array:
        return (harvest.filled < wanted) & (start < budget)

    def step(state: tuple[Array, Harvest]) -> tuple[Array, Harvest]:
        start, harvest = state
        values, accepted, excess = propose(start.astype(np.uint32) + offsets)
        accepted &= is_open(start, harvest)
        reached = harvest.filled + running_sum(accepted.astype(np.float32)).astype(np.int32)
        slots = jnp.where(accepted, reached - 1, count)
        used = (reached - accepted < wanted) & is_open(start, harvest)
        return start + block, Harvest(
            jax.tree.map(lambda kept, new: put(kept, new, slots), harvest.values, values),
            jnp.minimum(reached[-1], count),
            harvest.proposals + used.sum(0, dtype=np.int32),
            jnp.maximum(harvest.worst, jnp.where(used, excess, -jnp.inf).max(0)),
        )

    shapes = jax.eval_shape(propose, offsets)[0]
    none = jnp.zeros(batch, np.int32)
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    state = jnp.int32(0), Harvest(empty, none, none, jnp.full(batch, -jnp.inf, np.float32))
    if count == 0:
        return state[1]
    return loops.while_loop(lambda state: loops.anywhere(is_open(*state), ask_devices=True), step, state)[1]


def block_size(count: int, batch: tuple[int, ...], width: int) -> int:
    """Returns how many proposals each batch element should make in one step, when `count` are wanted.

    One proposal needs `width` values of work space. The answer is enough for a step to be worth its overhead,
    and few enough to stay in cache.
    """
    size = max(math.prod(batch), 1)
    return max(1, min(max(2 * count, 2048 // size), current_device().chunk_values // (width * size)))
