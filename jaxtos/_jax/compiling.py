"""`jax.jit` for the entry points, and what can be read off a traced program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtos._jax.concrete import is_eager
from jaxtos._jax.internals import eval_context, live_part, run
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._jax.meshes import on_any_mesh
from jaxtos._jax.settings import cache_traces, usual_settings

T = TypeVar("T")


def compiled(function: Callable[..., Any], *static_names: str) -> Callable[..., Any]:
    """`jax.jit`, under the usual settings and on any mesh."""
    return usual_settings()(jax.jit(on_any_mesh(function), static_argnames=static_names))


def _compactly(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with quick_compile_from_order(0):
            return function(*args)

    return call


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, except in an eager call on a cheap problem: that runs the function's own stages in turn."""
    whole = compiled(_compactly(function))

    @functools.wraps(function)
    def call(problem: Any, *args: Any) -> Any:
        is_watched = jax.debug_nans.value  # a stage may hand on a NaN that a later one discards
        if is_watched or not (problem.is_cheap and is_eager(problem, args)):
            return whole(problem, *args)
        with usual_settings():
            return function(problem, *args)

    return call


def jit(*static_names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`compiled` as a decorator. Static arguments are passed by keyword, and no others."""
    return lambda function: compiled(function, *static_names)


def pruned(function: Callable[..., T]) -> Callable[..., T]:
    """`function` with no dead code, for the places where JAX does not look for any."""

    def call(*args: Any) -> T:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        live, _ = live_part(program, [True] * len(program.out_avals))
        results = run(live.jaxpr, live.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def depends_on(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether any result is computed from the argument."""
    program = jax.make_jaxpr(function)(x)
    return any(live_part(program, [True] * len(program.out_avals))[1])


def constant_results(function: Callable[[Any], Any], like: Any) -> Any:
    """The results that are the same for every argument of these shapes, in NumPy. The others are None."""
    leaves, structure = jax.tree.flatten(like)
    return _constant_results(function, structure, tuple((x.shape, x.dtype) for x in leaves))


@cache_traces(256)
def _constant_results(function: Callable[[Any], Any], structure: Any, types: Any) -> Any:
    with eval_context(), jax.debug_nans(False):
        ones = structure.unflatten([np.ones(*kind) for kind in types])
        program = jax.make_jaxpr(function)(ones)
        values, results = jax.tree.flatten(jax.device_get(jax.jit(function)(ones)))
    is_moved = [any(live_part(program, [j == i for j in range(len(values))])[1]) for i in range(len(values))]
    constants = [None if moves else x for x, moves in zip(values, is_moved, strict=True)]
    return jax.tree.unflatten(results, constants)
