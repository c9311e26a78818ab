"""Keeps the types of values under `shard_map`, which say along which mesh axes they differ between devices.

Where a replicated value meets a varying one, JAX casts it, and the transpose of that cast is a sum over the
devices. JAX casts for its own operations alone. These functions do it for our primitives and loops. None of
them changes a value, and outside `shard_map` they do nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxtos._jax.internals import varying_axes

T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_along(axes: frozenset[str], tree: T) -> T:
    """Returns the pytree with each array typed as varying along these axes of a `shard_map`."""

    def cast(x: Any) -> Any:
        missing = axes - varying_axes(jax.typeof(x))
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, tree) if axes else tree


def axes_of(tree: object) -> frozenset[str]:
    """Returns the names of the axes of a `shard_map` along which any array of the pytree varies."""
    leaves = jax.tree.leaves(tree) if in_shard_map() else []
    return frozenset().union(*(varying_axes(jax.typeof(x)) for x in leaves))


def vary_together(tree: T) -> T:
    """Returns the pytree with each array typed as varying wherever any of them does."""
    return vary_along(axes_of(tree), tree)


def axes_of_results(function: Callable[..., Any], *arguments: object) -> list[frozenset[str]]:
    """For each array that the function returns, the axes along which it varies. Nothing is computed."""
    return [*map(varying_axes, jax.make_jaxpr(function)(*arguments).out_avals)]


def local_vjp(function: Callable[[Any], T], x: Any) -> tuple[T, Callable[[T], tuple[Any]]]:
    """Returns `function(x)` and its pullback, as `jax.vjp` does, but on each device alone.

    Under `shard_map`, JAX's own pullback adds up all devices if x is replicated.
    """
    if in_shard_map():
        x = vary_along(frozenset().union(*axes_of_results(function, x)), x)
    return jax.vjp(function, x)
