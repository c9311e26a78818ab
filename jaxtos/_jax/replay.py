"""Runs a traced program on a mesh of devices other than the one that it was traced on.

A jaxpr holds the mesh, the splits and the casts of its own arguments, and JAX can evaluate it for those
alone. `jax.jit` would trace the Python function again. A user's function is traced only once, so here its
equations are bound one at a time, with the types that their operands have now.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtos._jax.internals import CALLS, CASTS, SUM_OVER_DEVICES, Jaxpr, Literal, bind_as_traced
from jaxtos._jax.varying import axes_of, vary_along, vary_together

T = TypeVar("T")

_SUMS_IN_RULE = (
    "A component has a custom_vjp whose derivative sums over devices, and jaxtos cannot tell what it should "
    "add up. Call that function outside the component, or pcast all its arguments to varying."
)


def _is_program(x: object) -> bool:
    return hasattr(x, "eqns")


def _sums_over_devices(program: Any) -> bool:
    return any(
        equation.primitive.name == SUM_OVER_DEVICES
        or any(map(_sums_over_devices, filter(_is_program, jax.tree.leaves(equation.params))))
        for equation in program.eqns
    )


def _run_closed(program: Any, arguments: Sequence[Any]) -> list[Array]:
    return replay(getattr(program, "jaxpr", program), getattr(program, "consts", ()), arguments)


def _inline(equation: Any, operands: Sequence[Array]) -> list[Array]:
    """The results of the one program that the equation holds."""
    (program,) = filter(_is_program, equation.params.values())
    return vary_along(axes_of(operands), _run_closed(program, operands))


def _trace_derivative(equation: Any, derive: Callable[..., Any], moving: list[int], *types: Any) -> Any:
    """The program of `derive(function, x, *others)`, where x are the moving operands of the equation.

    Its arguments are all the operands and then the others, which have these types.
    """

    def derivative(operands: list[Array], *others: Any) -> Any:
        def of_moving(*changed: Array) -> list[Array]:
            given = dict(zip(moving, changed, strict=True))
            return bind_as_traced(equation, [given.get(i, x) for i, x in enumerate(operands)])

        return derive(of_moving, [operands[i] for i in moving], *others)

    with equation.ctx.manager:
        return jax.make_jaxpr(derivative)([x.aval for x in equation.invars], *types)


def _keeping_jvp(equation: Any, operands: Sequence[Array]) -> list[Array]:
    call = jax.custom_jvp(lambda *operands: _inline(equation, operands))

    def rule(operands: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
        program = _trace_derivative(equation, jax.jvp, moving, [equation.invars[i].aval for i in moving])
        found = _run_closed(program, [*operands, *(tangents[i] for i in moving)])
        found = vary_along(axes_of(operands), found)
        return found[: len(found) // 2], found[len(found) // 2 :]

    call.defjvp(rule, symbolic_zeros=True)
    return call(*operands)


def _keeping_vjp(equation: Any, operands: Sequence[Array]) -> list[Array]:
    call = jax.custom_vjp(lambda *operands: _inline(equation, operands))
    first = equation.params["num_consts"]
    moving = [i for i, x in enumerate(operands) if i >= first and x.dtype.kind == "f"]

    def pull_back(operands: Sequence[Array], cotangents: list[Array]) -> tuple[Array | None, ...]:
        types = [x.aval.to_tangent_aval() for x in equation.outvars]
        program = _trace_derivative(equation, lambda f, x, given: jax.vjp(f, *x)[1](given), moving, types)
        if _sums_over_devices(program):  # it may undo a cast that is now made, and undone, outside
            raise TypeError(_SUMS_IN_RULE)
        found = _run_closed(program, [*operands, *cotangents])
        by_place = dict(zip(moving, vary_along(axes_of(operands), found), strict=True))
        return tuple(map(by_place.get, range(len(operands))))

    call.defvjp(lambda *operands: (call(*operands), operands), pull_back)
    return call(*operands)


def _with_new_types(equation: Any, operands: Sequence[Array]) -> list[Array]:
    """Binds an equation. The body of a loop or a branch is traced again, all typed as the operands are."""
    axes = axes_of(operands)

    def renew(parameter: Any) -> Any:
        if not _is_program(parameter):
            return None if isinstance(parameter, jax.NamedSharding) else parameter
        like = jax.typeof(operands[0])
        whole = [like.sharding.update(spec=jax.P(*[None] * x.ndim)) for x in parameter.in_avals]
        types = [
            like.update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=sharding)
            for x, sharding in zip(parameter.in_avals, whole, strict=True)
        ]
        return jax.make_jaxpr(lambda *given: vary_along(axes, _run_closed(parameter, given)))(*types)

    parameters = {
        name: tuple(map(renew, x)) if name == "branches" else renew(x) for name, x in equation.params.items()
    }
    results = equation.primitive.bind(*operands, **parameters)
    return results if equation.primitive.multiple_results else [results]


def replay(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Array]:
    """The results of a program for these values of what it closed over, and these arguments.

    They have the shapes and dtypes that it was traced with.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(x: Any) -> Any:
        kind: Any = x.aval
        return np.asarray(x.val, kind.dtype) if isinstance(x, Literal) else known[x]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(read, equation.invars)]
        if name in CASTS:
            results = operands
        elif name in CALLS:
            results = _inline(equation, operands)
        elif name == SUM_OVER_DEVICES:  # whose own cast was dropped with the others
            results = bind_as_traced(equation, vary_along(frozenset(equation.params["axes"]), operands))
        elif name == "custom_jvp_call":
            results = _keeping_jvp(equation, vary_together(operands))
        elif name == "custom_vjp_call":
            results = _keeping_vjp(equation, vary_together(operands))
        else:
            results = _with_new_types(equation, vary_together(operands))
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def call_on_each_device(function: Callable[..., T], *arguments: Any) -> T:
    """A user's `function(*arguments)`, which under `shard_map` may vary where the user's values do not.

    If a loop or a branch cannot take those types, the function is traced for replicated values and replayed.
    """
    try:
        return function(*arguments)
    except (TypeError, ValueError):
        if not axes_of(arguments):
            raise
        replicated = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        program, result = jax.make_jaxpr(function, return_shape=True)(*replicated)
        if _sums_over_devices(program):  # as a derivative by a replicated argument would
            raise
    return jax.tree.unflatten(jax.tree.structure(result), _run_closed(program, jax.tree.leaves(arguments)))
