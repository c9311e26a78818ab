"""Loops and branches that keep their cost under `vmap` and their types under `shard_map`.

Under `vmap`, JAX runs both sides of a branch whose condition is batched. So a branch here asks whether any
element of the whole batch needs it. Under `shard_map`, a loop's state must vary over the same axes at every
step, so the loops here cast it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._jax.fusion import reduce_at_once
from jaxtos._jax.internals import primitive
from jaxtos._jax.varying import axes_of, axes_of_results, in_shard_map, vary_along

T = TypeVar("T")


# A `formula` can be lowered to compile quickly or to launch quickly. Derivatives of this order and higher
# take the first way, and the value has the order 0. In a loop or a branch, launching does not count: it is
# paid once, not at each step.
quick_compile_from_order = jax.make_user_context(default_value=1)


def _any_at_once(mask: Array, **_: bool) -> Array:
    """Returns `jnp.any(mask)`, in one kernel for the sizes at which that is quicker on a CPU."""
    is_short = 32 < mask.size <= 4096  # XLA makes one kernel of fewer, and is quicker for more
    return reduce_at_once(lax.bitwise_or, mask, False, range(mask.ndim)) if is_short else jnp.any(mask)


_anywhere_p = primitive(
    "anywhere",
    plain=lambda mask, **_: jnp.any(mask),
    on_cpu=_any_at_once,
    on_many_devices=lambda mask, ask_devices: jnp.any(mask) if ask_devices else jnp.array(True),
    result_type=lambda mask, **_: mask.update(shape=(), sharding=mask.sharding.update(spec=jax.P())),
    batch=lambda masks, _, **options: (anywhere(masks[0], **options), None),
)


def anywhere(mask: Array, *, ask_devices: bool = False) -> Array:
    """Returns whether any element of `mask` holds, as a scalar, for skipping work that would change nothing.

    Under `vmap` there is one answer for the whole batch, so a branch on it stays a branch. The answer
    is a constant True, and the other branch is never compiled, if XLA splits the program over
    devices and `ask_devices` is not set.
    """
    return _anywhere_p.bind(jnp.asarray(mask), ask_devices=ask_devices)


def _vary_as(axes: list[frozenset[str]], state: T) -> T:
    """Returns `state` with each array typed as varying along its own entry of `axes`."""
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, [vary_along(*pair) for pair in zip(axes, leaves, strict=True)])


def _settled(step: Callable[[T], T], state: T) -> T:
    """Returns a loop's first state, typed under `shard_map` as varying wherever any later state does."""
    while in_shard_map():
        before, state = state, _vary_as(axes_of_results(step, state), state)
        if all(a is b for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(state), strict=True)):
            break
    return state


def _typed_like(state: T, template: T) -> T:
    """Returns `state`, typed under `shard_map` as varying wherever `template` does."""
    return _vary_as([*map(axes_of, jax.tree.leaves(template))], state) if in_shard_map() else state


def while_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Returns the last state of `lax.while_loop`, with types that suit `shard_map`.

    Formulas in the loop are lowered to compile quickly.
    """
    with quick_compile_from_order(0):
        return lax.while_loop(goes_on, lambda old: _typed_like(step(old), old), _settled(step, state))


_count_p = primitive(
    "count_step",
    plain=lambda done: done + 1,
    on_cpu=lambda done: lax.sort(jnp.stack([done + 1, done]))[1],
    result_type=lambda done: done,
    batch=lambda arrays, axes: (arrays[0] + 1, axes[0]),
)


def count_step(done: Array) -> Array:
    """Returns `done + 1`, for the counter of a loop of many kernels on small arrays.

    On a CPU, XLA would compile that loop as one function, slowly, and share no kernel. A sort prevents it.
    """
    return _count_p.bind(done)


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any, **options: Any) -> tuple[T, Any]:
    """Returns the last state and the stacked outputs of `lax.scan`, with types that suit `shard_map`."""

    def typed_step(old: T, x: Any) -> tuple[T, Any]:
        new, output = step(old, x)
        return _typed_like(new, old), output

    state = _settled(lambda old: step(old, jax.tree.map(lambda x: x[0], xs))[0], state)
    return lax.scan(typed_step, state, xs, **options)


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """Returns `function` of each row of a pytree, stacked on the first axis, as `lax.map` does.

    Nothing but each row is kept for the backward pass, which computes the rest again.
    """
    with quick_compile_from_order(0):
        return lax.map(jax.checkpoint(function, prevent_cse=False), rows)


def repeat(times: int, step: Callable[[T], T], state: T) -> T:
    """Returns `state` after `step` has been applied to it so many times, by one `scan`."""
    return scan(lambda old, _: (step(old), None), state, None, length=times)[0]


def either(needed: Array, careful: Callable[[], T], quick: Callable[[], T]) -> T:
    """Returns `careful()` if any element of the mask `needed` holds, and else `quick()`.

    The two must be equal wherever `needed` is False, since `careful` may be run in any case.
    """
    if in_shard_map():  # a branch's transpose holds a psum, which must not be skipped on one device
        return careful()
    with quick_compile_from_order(0):
        return lax.cond(anywhere(needed), careful, quick)


def refine_if(needed: Array, refine: Callable[[], T], rough: T) -> T:
    """Returns `refine()` if any element of the mask `needed` holds, and else `rough`, skipping that work.

    The two must be equal wherever `needed` is False, since `refine` may be run in any case.
    """
    return either(needed, refine, lambda: rough)
