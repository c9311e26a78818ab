"""Shares compiled code, by making every costly evaluation on blocks of one fixed length.

XLA compiles identical kernels once, so in a traced program a second evaluation on blocks costs a
sixth of the first. An eager call is not traced as a whole. It runs stage by stage, each stage a small
program of its own, so that every query and every shape of argument reuses the same block program.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.concrete import is_eager
from jaxtos._jax.device import current_device
from jaxtos._jax.fusion import together

T = TypeVar("T")

# Long enough to vectorise and to hide a kernel's launch, and short enough to pad a single point to.
BLOCK = 256
_SHORT_BLOCK = 8  # for points that each have lanes of their own, such as the nodes of an integral


def loop(step: Callable[[T], T], state: T) -> T:
    """Repeats `step` while `state.goes_on`, and returns the last state.

    An eager call loops in Python, so that each step can run programs that are already compiled.
    """
    if not is_eager(state):
        return loops.while_loop(lambda state: state.goes_on, step, state)  # type: ignore[attr-defined]
    while np.asarray(state.goes_on):  # type: ignore[attr-defined]
        state = step(state)
    return state


def _map_new_blocks(function: Callable[[Any], T], blocks: Any) -> T:
    """Returns `function` of each block, stacked. The arrays of `blocks` are [blocks, points, ...].

    A block that only repeats the point before it is skipped, and takes that point's results.
    """
    types = jax.eval_shape(function, jax.tree.map(operator.itemgetter(0), blocks))
    unset = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)
    repeats = [(x[1:] == x[:-1, -1:]).all(range(1, x.ndim)) for x in jax.tree.leaves(blocks)]
    is_new = jnp.concatenate([jnp.ones(1, bool), ~jnp.stack(repeats).all(0)])
    found = loops.map_rows(lambda x: loops.refine_if(x[0], lambda: function(x[1]), unset), (is_new, blocks))
    source = lax.cummax(jnp.where(is_new, jnp.arange(len(is_new)), 0))
    return jax.tree.map(lambda x: jnp.where(is_new[:, *[None] * (x.ndim - 1)], x, x[source, -1:]), found)


def map_blocks(function: Callable[..., T], law: Any, *points: Any, is_costly: bool = False) -> T:
    """Returns `function(law, *points)`, computed a block of points at a time.

    The points are pytrees whose arrays broadcast with `law.batch_shape` to [..., *batch], and each result
    starts with that shape. The axes before the batch are cut into blocks, so `function` sees [block, *batch].
    If each point `is_costly`, the blocks are short, and a run of equal points is evaluated about once.
    Otherwise an eager call returns NumPy's arrays.
    """
    is_on_host, size = is_eager(law, points) and not is_costly, _SHORT_BLOCK if is_costly else BLOCK
    xp: Any = np if is_on_host else jnp  # NumPy has nothing to compile
    points = jax.tree.map(xp.asarray, points)
    shape = np.broadcast_shapes(law.batch_shape, *(x.shape for x in jax.tree.leaves(points)))
    batch = shape[len(shape) - len(law.batch_shape) :]
    count = math.prod(shape[: len(shape) - len(batch)])
    if current_device().is_wide and not is_on_host and not is_costly:
        size = max(count, 1)  # steps cost it more than compiling does

    def split(x: Array) -> Array:
        rows = xp.broadcast_to(x, shape).reshape(count, *batch)
        if count % size:
            rows = xp.pad(rows, [(0, -count % size)] + [(0, 0)] * len(batch), mode="edge")
        return rows.reshape(-1, size, *batch)

    def join(x: Any) -> Array:
        return x.reshape(-1, *x.shape[2:])[:count].reshape(shape + x.shape[2 + len(batch) :])

    blocks = jax.tree.map(split, points)
    if is_on_host:
        starts = range(-(-count // size))
        results = [function(law, *jax.tree.map(operator.itemgetter(i), blocks)) for i in starts]
        return jax.tree.map(lambda *rows: join(np.stack(rows)), *results)
    each = _map_new_blocks if is_costly else loops.map_rows
    return jax.tree.map(join, each(lambda block: function(law, *together(block)), blocks))
