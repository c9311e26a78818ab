"""Runs a traced program with other types than it was traced with: wider floats, or another mesh of devices.

A jaxpr holds the dtypes, the mesh, the splits and the casts of its own arguments, and JAX can evaluate it for
those alone. `jax.jit` would trace the Python function again. A user's function is traced only once, so here
its equations are bound one at a time, with the types that their operands have now.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtos._jax.internals import (
    CALLS,
    CASTS,
    SUM_OVER_DEVICES,
    bind_as_traced,
    called_by,
    interpret,
    is_program,
    programs_in,
)
from jaxtos._jax.settings import cache_traces
from jaxtos._jax.varying import axes_of, vary_along, vary_together

T = TypeVar("T")

_CONTROL_FLOW = ("cond", "scan", "while")
_TIED_TO_DTYPE = ("bitcast_convert_type", "ffi_call", "pure_callback")
_SUMS_IN_DERIVATIVE = (
    "A component has a custom_vjp whose derivative sums over devices, and jaxtos cannot tell what it should "
    "add up. Call that function outside the component, or pcast all its arguments to varying."
)


def _sums_over_devices(program: Any) -> bool:
    """Returns whether a program, or any that is nested in it, has a sum over the devices of a `shard_map`."""
    return any(
        equation.primitive.name == SUM_OVER_DEVICES or any(map(_sums_over_devices, programs_in(equation)))
        for equation in program.eqns
    )


def is_elementwise(equation: Any) -> bool:
    """Returns whether each entry of an equation's result needs only that entry of each operand.

    JAX adds primitives with each version, so this asks it: `vmap` of such a one on scalars is that one again.
    """
    try:
        types, ndim = tuple(x.aval.dtype for x in equation.invars), max(1, equation.outvars[0].aval.ndim)
        return equation.primitive.name in CASTS or _maps_to_itself(
            equation.primitive, tuple(equation.params.items()), types, ndim
        )
    except Exception:  # whatever it raises for scalars, or for a parameter that has no hash
        return False


@cache_traces(1024)
def _maps_to_itself(primitive: Any, parameters: Any, dtypes: tuple[np.dtype, ...], ndim: int) -> bool:
    """Returns whether `vmap` of the primitive on scalars, `ndim` times over, is that same primitive alone."""
    if not dtypes or any(map(is_program, jax.tree.leaves(parameters))):
        return False
    mapped = functools.reduce(
        lambda f, _: jax.vmap(f), range(ndim), lambda *x: primitive.bind(*x, **dict(parameters))
    )
    (equation,) = jax.make_jaxpr(mapped)(*(jax.ShapeDtypeStruct((2,) * ndim, x) for x in dtypes)).eqns
    return equation.primitive is primitive and equation.params == dict(parameters)


def _differentiable_operands(equation: Any) -> list[int]:
    """Returns the indices of a custom call's real and complex operands, leaving out what it closed over."""
    first = equation.params["num_consts"]
    return [i for i, x in enumerate(equation.invars) if i >= first and x.aval.dtype.kind in "fc"]


def trace_derivative(equation: Any, moving: Sequence[int] | None = None) -> Any:
    """Returns the program of a `custom_jvp` or `custom_vjp` equation's derivative.

    `moving` has the indices of the operands that it is taken by, and by default all that can have one.

    It takes the operands and then their tangents, and gives the results and theirs. That of a `custom_vjp`
    takes the operands and the results' cotangents, and gives the cotangents of the moving operands.
    """
    moving = _differentiable_operands(equation) if moving is None else moving
    is_forward = equation.primitive.name == "custom_jvp_call"

    def derivative(operands: list[Array], seeds: list[Array]) -> Any:
        def of_moving(*changed: Array) -> list[Array]:
            given = dict(zip(moving, changed, strict=True))
            return bind_as_traced(equation, [given.get(i, x) for i, x in enumerate(operands)])

        chosen = [operands[i] for i in moving]
        return jax.jvp(of_moving, chosen, seeds) if is_forward else jax.vjp(of_moving, *chosen)[1](seeds)

    seeded = [equation.invars[i] for i in moving] if is_forward else equation.outvars
    with equation.ctx.manager:
        return jax.make_jaxpr(derivative)(
            [x.aval for x in equation.invars], [x.aval.to_tangent_aval() for x in seeded]
        )


@dataclasses.dataclass(frozen=True)
class Replay:
    """An interpreter of traced programs. If it `widens`, whatever was float32 is computed in float64."""

    widens: bool = False

    def retype(self, dtype: Any) -> Any:
        """Returns the dtype in which this replay computes what was traced as `dtype`."""
        return jax.dtypes.canonicalize_dtype(
            np.float64 if self.widens and dtype == np.float32 else dtype, allow_extended_dtype=True
        )

    def cast(self, x: Any) -> Any:
        """Returns x as an array of the dtype that `retype` gives it."""
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        return x if x.dtype in (jax.dtypes.float0, self.retype(x.dtype)) else x.astype(self.retype(x.dtype))

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Array]:
        """Returns the list of a program's results, for arguments of the shapes that it was traced with."""
        return interpret(program, [*map(self.cast, arguments)], self.step, self.cast)

    def step(self, equation: Any, operands: Sequence[Array], **changes: Any) -> list[Array]:
        """Returns the list of one equation's results. `changes` replace some of its parameters."""
        name = equation.primitive.name
        if name in CASTS:
            return [*operands]
        if name in CALLS:
            return self._inline(equation, operands)
        if name == SUM_OVER_DEVICES:  # whose own cast was dropped with the others
            return bind_as_traced(equation, vary_along(frozenset(equation.params["axes"]), operands))
        if name == "custom_jvp_call":
            return self._keeping_jvp(equation, vary_together(operands))
        if name == "custom_vjp_call":
            return self._keeping_vjp(equation, vary_together(operands))
        return self.bind(equation, vary_together(operands), changes)

    def bind(self, equation: Any, operands: Sequence[Array], changes: dict[str, Any]) -> list[Array]:
        """Returns the results of an equation that is no call, with its types made to fit `operands`.

        The body of a loop or a branch is traced again, all typed as the operands are. An operation that is
        tied to its dtype, such as a callback, runs in the recorded one, and its results are cast.
        """
        name, axes = equation.primitive.name, axes_of(operands)
        if name in _TIED_TO_DTYPE or (programs_in(equation) and name not in _CONTROL_FLOW):
            as_traced = [x.astype(old.aval.dtype) for x, old in zip(operands, equation.invars, strict=True)]
            return [*map(self.cast, bind_as_traced(equation, as_traced))]

        def renew(parameter: Any) -> Any:
            if isinstance(parameter, np.dtype):
                return self.retype(parameter)
            if not is_program(parameter):
                return None if isinstance(parameter, jax.NamedSharding) else parameter
            like = jax.typeof(operands[0])
            whole = [like.sharding.update(spec=jax.P(*[None] * x.ndim)) for x in parameter.in_avals]
            types = [
                like.update(
                    shape=x.shape, dtype=self.retype(x.dtype), weak_type=x.weak_type, sharding=sharding
                )
                for x, sharding in zip(parameter.in_avals, whole, strict=True)
            ]
            return jax.make_jaxpr(lambda *given: vary_along(axes, self.run(parameter, given)))(*types)

        parameters = equation.params.items()
        renewed = {name: tuple(map(renew, x)) if name == "branches" else renew(x) for name, x in parameters}
        return bind_as_traced(equation, operands, **renewed | changes)

    def _inline(self, equation: Any, operands: Sequence[Array]) -> list[Array]:
        """Returns the results of the program that an equation calls, typed to vary as the operands do."""
        return vary_along(axes_of(operands), self.run(called_by(equation), operands))

    def _keeping_jvp(self, equation: Any, operands: Sequence[Array]) -> list[Array]:
        """Returns the results of a `custom_jvp` call, whose own derivative is replayed if one is taken."""
        call = jax.custom_jvp(lambda *operands: self._inline(equation, operands))

        def jvp(operands: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
            moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
            found = self.run(trace_derivative(equation, moving), [*operands, *(tangents[i] for i in moving)])
            found = vary_along(axes_of(operands), found)
            return found[: len(found) // 2], found[len(found) // 2 :]

        call.defjvp(jvp, symbolic_zeros=True)
        return call(*operands)

    def _keeping_vjp(self, equation: Any, operands: Sequence[Array]) -> list[Array]:
        """Returns the results of a `custom_vjp` call, whose own derivative is replayed if one is taken."""
        call = jax.custom_vjp(lambda *operands: self._inline(equation, operands))

        def pull_back(operands: Sequence[Array], cotangents: list[Array]) -> tuple[Array | None, ...]:
            # It may undo a cast that is now outside.
            if _sums_over_devices(program := trace_derivative(equation)):
                raise TypeError(_SUMS_IN_DERIVATIVE)
            found = vary_along(axes_of(operands), self.run(program, [*operands, *cotangents]))
            by_place = dict(zip(_differentiable_operands(equation), found, strict=True))
            return tuple(map(by_place.get, range(len(operands))))

        call.defvjp(lambda *operands: (call(*operands), operands), pull_back)
        return call(*operands)


def call_on_each_device(function: Callable[..., T], *arguments: Any) -> T:
    """Returns a user's `function(*arguments)`, for arguments that may vary where the user's values do not.

    That happens under `shard_map` only.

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
    return jax.tree.unflatten(jax.tree.structure(result), Replay().run(program, jax.tree.leaves(arguments)))
