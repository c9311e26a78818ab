"""Compiles the entry points, and reads off a traced program what its results depend on.

An entry point must give the same answer whatever the caller's settings and mesh, so it is compiled by
`compiled` and not by a bare `jax.jit`.
"""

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
    """Returns `jax.jit(function)`, made to run under `usual_settings` and on any mesh of devices.

    The arguments in `static_names` must be passed by keyword, and all others by position.
    """
    return usual_settings()(jax.jit(on_any_mesh(function), static_argnames=static_names))


def _compactly(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps `function` so that its formulas are lowered to compile quickly, and not to launch quickly."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with quick_compile_from_order(0):
            return function(*args)

    return call


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps `function(problem, *args)`, so that it is compiled as a whole only where that pays.

    An eager call on a problem that `is_cheap` runs the function in Python, so that each of its stages is a
    small program which other calls share. Any other call runs it `compiled`.
    """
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
    """Returns `compiled` as a decorator. Static arguments are passed by keyword, and no others."""
    return lambda function: compiled(function, *static_names)


def pruned(function: Callable[..., T]) -> Callable[..., T]:
    """Wraps `function` so that it is traced, and only the equations that its results need are run.

    This is for the places where JAX does not look for dead code.
    """

    def call(*args: Any) -> T:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        live, _ = live_part(program, [True] * len(program.out_avals))
        results = run(live.jaxpr, live.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def depends_on(function: Callable[[Any], Any], x: Any) -> bool:
    """Returns whether any result of `function(x)` is computed from x. It traces, and computes nothing."""
    program = jax.make_jaxpr(function)(x)
    return any(live_part(program, [True] * len(program.out_avals))[1])


def constant_results(function: Callable[[Any], Any], like: Any) -> Any:
    """Returns the results of `function` that do not depend on the values of its argument.

    `like` is a pytree of arrays, of which only the shapes and dtypes count. The answer has the structure of
    `function(like)`, with a NumPy array for each constant result and None for any other. It is cached, and is
    concrete even under `jit`.
    """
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
