"""Loops and branches that keep their cost under `vmap` and their types under `shard_map`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.fusion import reduce_at_once
from jaxtos._jax.internals import eval_context, live_part, primitive, run, varying_axes

T = TypeVar("T")

# Values in flight for one step of a chunked loop: small enough to stay in a CPU's cache.
CHUNK_VALUES = 2**18

# The order of derivative from which a `formula` is compiled in the way that is quicker to compile, and
# slower to launch. In a loop or a branch, launching does not count: it is paid once, not at each step.
compact_from_order = jax.make_user_context(default_value=1)


def _any_at_once(mask: Array, **_: bool) -> Array:
    is_short = 32 < mask.size <= 4096  # XLA makes one kernel of fewer, and is quicker for more
    return reduce_at_once(lax.bitwise_or, mask, False, range(mask.ndim)) if is_short else jnp.any(mask)


_anywhere_p = primitive(
    "anywhere",
    plain=_any_at_once,
    on_many_devices=lambda mask, ask_devices: jnp.any(mask) if ask_devices else jnp.array(True),
    result_type=lambda mask, **_: mask.update(shape=(), sharding=mask.sharding.update(spec=jax.P())),
    batch=lambda masks, _, **options: (anywhere(masks[0], **options), None),
)


def anywhere(mask: Array, *, ask_devices: bool = False) -> Array:
    """Whether any work is left, for skipping work that would change nothing.

    Under `vmap` there is one answer for the whole batch, so a branch on it stays a branch. The answer
    is a constant True, and the other branch is never compiled, if XLA splits the program over
    devices and `ask_devices` is not set.
    """
    return _anywhere_p.bind(jnp.asarray(mask), ask_devices=ask_devices)


def _vary_like(values: T, *templates: Any) -> T:
    """Under `shard_map`, marks `values` as differing between devices wherever the templates do."""

    def cast(value: Any, *others: Any) -> Any:
        axes = frozenset().union(*map(varying_axes, others)) - varying_axes(jax.typeof(value))
        return lax.pcast(value, tuple(axes), to="varying") if axes else value

    return jax.tree.map(cast, values, *templates)


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_together(arrays: Any) -> Any:
    """Under `shard_map`, marks each array as differing between devices wherever any of them does."""
    types = [*map(jax.typeof, arrays)] if _in_shard_map() else []
    return [_vary_like(x, *types) for x in arrays] if types else arrays


def _types(function: Callable[..., Any], *args: Any) -> Any:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), program.out_avals)


def pruned(function: Callable[..., T]) -> Callable[..., T]:
    """`function` with no dead code, for the places where JAX does not look for any."""

    def call(*args: Any) -> T:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        live, _ = live_part(program, [True] * len(program.out_avals))
        results = run(live, live.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def constant_results(function: Callable[[Any], Any], like: Any) -> Any:
    """The results that are the same for every argument of these shapes, in NumPy. The others are None."""
    leaves, structure = jax.tree.flatten(like)
    return _constant_results(function, structure, tuple((x.shape, x.dtype) for x in leaves))


@functools.lru_cache(maxsize=256)
def _constant_results(function: Callable[[Any], Any], structure: Any, types: Any) -> Any:
    with (
        eval_context(),
        jax.debug_nans(False),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
    ):
        ones = structure.unflatten([np.ones(*kind) for kind in types])
        program = jax.make_jaxpr(function)(ones)
        values, results = jax.tree.flatten(jax.device_get(jax.jit(function)(ones)))
    is_moved = [any(live_part(program, [j == i for j in range(len(values))])[1]) for i in range(len(values))]
    return jax.tree.unflatten(
        results, [None if moves else x for x, moves in zip(values, is_moved, strict=True)]
    )


def _settled(step: Callable[[T], T], state: T) -> T:
    while _in_shard_map():
        before, state = state, _vary_like(state, _types(step, state))
        if all(a is b for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(state), strict=True)):
            break
    return state


def _typed_like(state: T, template: T) -> T:
    return _vary_like(state, jax.tree.map(jax.typeof, template)) if _in_shard_map() else state


def while_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    with compact_from_order(0):
        return lax.while_loop(goes_on, lambda old: _typed_like(step(old), old), _settled(step, state))


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any, **options: Any) -> tuple[T, Any]:
    def typed_step(old: T, x: Any) -> tuple[T, Any]:
        new, output = step(old, x)
        return _typed_like(new, old), output

    state = _settled(lambda old: step(old, jax.tree.map(lambda x: x[0], xs))[0], state)
    return lax.scan(typed_step, state, xs, **options)


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """`lax.map`, with nothing but each row kept for the backward pass."""
    with compact_from_order(0):
        return lax.map(jax.checkpoint(function, prevent_cse=False), rows)


def repeat(times: int, step: Callable[[T], T], state: T) -> T:
    return scan(lambda old, _: (step(old), None), state, None, length=times)[0]


def refine_if(needed: Array, refine: Callable[[], T], rough: T) -> T:
    """`refine()`, which must equal `rough` wherever `needed` is False, skipped if none needs it."""
    if _in_shard_map():  # a branch's transpose holds a psum, which must not be skipped on one device
        return refine()
    with compact_from_order(0):
        return lax.cond(anywhere(needed), refine, lambda: rough)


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
    results = map_rows(lambda chunk: function(*chunk), chunks)
    return jax.tree.map(lambda x: join(x, count).reshape(leading + x.shape[2:]), results)


def map_columns(function: Callable[..., T], arguments: tuple[Any, ...], width: int) -> T:
    """`function(*arguments)` in chunks. Every array, and every result, has the same axes after its first."""
    shape = jax.tree.leaves(arguments)[0].shape[1:]
    count = math.prod(shape)
    steps = count_steps(count, width)
    if steps == 1:
        return function(*arguments)
    chunks = jax.tree.map(lambda x: split(x.reshape(len(x), count), 1, steps), arguments)
    results = map_rows(lambda chunk: function(*chunk), chunks)
    return jax.tree.map(lambda x: join(x, count, 1).reshape(x.shape[1], *shape), results)
