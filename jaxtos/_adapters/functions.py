"""A TFP distribution or bijector as `Functions`, and a record of them for one that cannot be rebuilt."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.tfp.private import implements, tfb
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.foreign import Function
from jaxtos._jax.arrays import float_dtype, map_shared
from jaxtos._jax.internals import Tracer, run
from jaxtos._jax.node import Node, static
from jaxtos._jax.settings import usual_settings
from jaxtos._numerics.logspace import safe_log

UNIT = "(unit)"  # an argument that every object has, to show it the working dtype


def _type_of(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    y, pull_back = jax.vjp(function, x)
    return pull_back(jnp.ones_like(y))[0]


def functions_of(thing: Any) -> dict[Function, Callable[[Array], Array]]:
    if isinstance(thing, dict):  # they were recorded
        return thing
    if isinstance(thing, tfb.Bijector):
        log_slope = functools.partial(thing.inverse_log_det_jacobian, event_ndims=0)
        return {"forward": thing.forward, "inverse": thing.inverse, "log_inverse_slope": log_slope}
    has_density = implements(type(thing), "prob")
    return {
        "cdf": thing.cdf,
        "log_cdf": thing.log_cdf,
        "log_sf": thing.log_survival_function,
        "log_density": thing.log_prob if has_density else lambda x: safe_log(_slope(thing.cdf, x)),
        "forward": lambda x: _onto_support(thing).forward(x),
    }


def _onto_support(distribution: Any) -> Any:
    if (bijector := distribution.experimental_default_event_space_bijector()) is None:
        raise NotImplementedError
    return bijector


def call_function(thing: Any, name: Function, x: Array) -> Array:
    own = float_dtype(getattr(thing, "dtype", None)) or x.dtype
    # The product is a new array: a bijector answers from a cache for one that it has seen.
    function, x = functions_of(thing)[name], x.astype(own) * 1
    try:
        return function(x)
    except TypeError:  # some of TFP, such as its spline, computes shapes with JAX
        with jax.ensure_compile_time_eval():
            return function(x)


@dataclasses.dataclass(frozen=True, eq=False)
class _Replay:
    """Recorded functions. The traced values that they closed over are arguments."""

    programs: dict[Function, Any]

    def __call__(self, **arguments: Array) -> dict[Function, Callable[[Array], Array]]:
        def replay(name: Function, x: Array) -> Array:
            program = self.programs[name]
            constants = [
                arguments[f"{name} {i}"].astype(c.dtype) if isinstance(c, jax.ShapeDtypeStruct) else c
                for i, c in enumerate(program.consts)
            ]
            return run(program, constants, x.astype(program.in_avals[0].dtype))[0]

        return {name: functools.partial(replay, name) for name in self.programs}


@usual_settings()
def record(thing: Any) -> tuple[Blueprint, set[Function]]:
    dtype = float_dtype(thing.dtype) or np.dtype(jnp.result_type(float))
    first: Function = "forward" if isinstance(thing, tfb.Bijector) else "cdf"
    shape = jax.eval_shape(lambda: call_function(thing, first, jnp.ones((), dtype))).shape
    arguments: dict[str, Any] = {UNIT: np.zeros(())}
    programs = {}
    for name in functions_of(thing):
        with contextlib.suppress(NotImplementedError):
            program = jax.make_jaxpr(functools.partial(call_function, thing, name))(jnp.ones(shape, dtype))
            arguments |= {f"{name} {i}": c for i, c in enumerate(program.consts) if isinstance(c, Tracer)}
            blanks = [_type_of(c) if isinstance(c, Tracer) else c for c in program.consts]
            programs[name] = program.replace(consts=blanks)
    blueprint = Blueprint(arguments, Kind(type(thing).__name__, _Replay(programs)), float_dtype(thing.dtype))
    return with_fixed_shape(blueprint, shape), set(programs)


def with_fixed_shape(blueprint: Blueprint, shape: tuple[int, ...]) -> Blueprint:
    whole = tuple((name, 99) for name in blueprint.arguments)  # more axes than any array has
    return blueprint.replace(kind=dataclasses.replace(blueprint.kind, event_ranks=whole, fixed_shape=shape))


class Rebuilt(Node):
    """The `Functions` of a TFP object. It sees points of its own batch shape, so no rank is promoted."""

    blueprint: Blueprint
    own: frozenset[Function] = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.blueprint.batch_shape

    def has(self, name: Function) -> bool:
        return name in self.own

    def __call__(self, name: Function, x: Array) -> Array:
        thing, batch = self.blueprint.build(), self.batch_shape
        rows = jax.vmap(lambda row: jnp.broadcast_to(call_function(thing, name, row), batch))
        return map_shared(rows, x, batch).astype(x.dtype)


@functools.cache
def functions_kind(own: frozenset[Function]) -> Kind:
    return Kind("functions", functools.partial(Rebuilt, own=own), deferred=("blueprint",))
