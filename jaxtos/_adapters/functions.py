"""A foreign object as `Functions`, and a record of them for one that cannot be rebuilt."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.tfp.private import tfb, tfd
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.foreign.functions import Function
from jaxtos._jax.arrays import broadcast_batch, default_dtype, float_dtype, map_shared
from jaxtos._jax.formula import can_be_formula, formula
from jaxtos._jax.internals import Tracer
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._jax.node import Node, static
from jaxtos._jax.recording import Recording, record
from jaxtos._jax.replay import call_on_each_device
from jaxtos._jax.settings import usual_settings
from jaxtos._jax.varying import local_vjp
from jaxtos._numerics.logspace import safe_log

_MOST_PARAMETERS = 8  # of a `formula`, whose derivative has a pass for each
UNIT = "(unit)"  # an argument that every object has, to show it the working dtype
# An adapter's view of a distribution or bijector: those functions that it has of its own.
Describer = Callable[[Any], dict[Function, Callable[[Array], Array]]]


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    y, pull_back = local_vjp(function, x)
    return pull_back(jnp.ones_like(y))[0]


def dtype_of(thing: object) -> Any:
    """Its floating dtype if it insists on one, as only TFP's objects do."""
    return float_dtype(thing.dtype) if isinstance(thing, tfd.Distribution | tfb.Bijector) else None


def call_function(thing: object, describe: Describer, name: Function, x: Array) -> Array:
    # The product is a new array: a bijector answers from a cache for one that it has seen.
    function, x = describe(thing)[name], x.astype(dtype_of(thing) or x.dtype) * 1
    try:
        return function(x)
    except TypeError:  # some of TFP, such as its spline, computes shapes with JAX
        with jax.ensure_compile_time_eval():
            return function(x)


def first_function(names: Collection[Function]) -> Function:
    """The one whose result shows the batch shape."""
    return "cdf" if "cdf" in names else "forward"


@dataclasses.dataclass(frozen=True, eq=False)
class _Replay:
    """Recorded functions. The traced values that they closed over are arguments."""

    recordings: dict[Function, tuple[Recording[Array], list[Array | None]]]  # None for a traced constant

    def __call__(self, **arguments: Array) -> dict[Function, Callable[[Array], Array]]:
        def replay(name: Function, x: Array) -> Array:
            recording, known = self.recordings[name]
            constants = [
                arguments[f"{name} {i}"].reshape(like.shape) if constant is None else constant
                for i, (constant, like) in enumerate(zip(known, recording.constant_types, strict=True))
            ]
            return recording(constants, x)

        return {name: functools.partial(replay, name) for name in self.recordings}


@usual_settings()
def record_functions(thing: object, describe: Describer) -> tuple[Blueprint, set[Function]]:
    """The blueprint builds a dict, which is its own description."""
    dtype, call = dtype_of(thing) or default_dtype(), functools.partial(call_function, thing, describe)
    shape = jax.eval_shape(lambda: call(first_function(describe(thing)), jnp.ones((), dtype))).shape
    arguments: dict[str, Array | np.ndarray] = {UNIT: np.zeros(())}
    recordings = {}
    for name in describe(thing):
        with contextlib.suppress(NotImplementedError):
            recording, constants, _ = record(
                functools.partial(call, name), jax.ShapeDtypeStruct(shape, dtype)
            )
            arguments |= {f"{name} {i}": x for i, x in enumerate(constants) if isinstance(x, Tracer)}
            recordings[name] = recording, [None if isinstance(x, Tracer) else x for x in constants]
    blueprint = Blueprint(arguments, Kind(type(thing).__name__, _Replay(recordings)), dtype_of(thing))
    return with_fixed_shape(blueprint, shape), set(recordings)


def with_fixed_shape(blueprint: Blueprint, shape: tuple[int, ...]) -> Blueprint:
    """With none of the axes of its arguments as a batch axis."""
    shapes = {
        name: x.batch_shape if isinstance(x, Blueprint) else x.shape
        for name, x in blueprint.arguments.items()
    }
    whole = tuple((name, len(own)) for name, own in shapes.items())
    return blueprint.replace(kind=dataclasses.replace(blueprint.kind, event_ranks=whole, fixed_shape=shape))


class Rebuilt(Node):
    """The `Functions` of an object. It sees points of its own batch shape, so no rank is promoted."""

    blueprint: Blueprint
    describe: Describer = static()
    own: frozenset[Function] = static()
    is_scalar: bool = static()  # its code has only been seen to work with no batch

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.blueprint.batch_shape

    def has(self, name: Function) -> bool:
        return name in self.own

    def __call__(self, name: Function, x: Array) -> Array:
        if self.blueprint.kind.fixed_shape and self.blueprint.arguments[UNIT].ndim:
            raise TypeError(
                f"A {self.blueprint.kind.name} that came out of vmap or scan cannot be used, as its batch "
                "shape does not come from its parameters. Ask the question inside the vmap or the scan."
            )
        if self._is_formula(name, x):
            with quick_compile_from_order(3):  # measured: else a likelihood runs a quarter longer
                return formula(Rebuilt._at)(self, x, name=name)
        if self.is_scalar and self.batch_shape:
            return self._element_by_element(name, x)
        return map_shared(jax.vmap(functools.partial(self._at, name=name)), x, self.batch_shape)

    def _at(self, x: Array, *, name: Function) -> Array:
        """For x of the batch shape."""
        if name in self.own:
            value = call_on_each_device(
                lambda blueprint, x: call_function(blueprint.build(), self.describe, name, x),
                self.blueprint,
                x,
            )
            return jnp.broadcast_to(value, self.batch_shape).astype(x.dtype)
        cdf = functools.partial(self._at, name="cdf")
        if name == "log_density":
            return safe_log(_slope(cdf, x))
        return jnp.log(cdf(x)) if name == "log_cdf" else jnp.log1p(-cdf(x))

    def _is_formula(self, name: Function, x: Array) -> bool:
        """A law's cdf and density are called in many places, and a `formula` has fewer kernels in each."""
        is_law = "cdf" in self.own and name != "forward"
        is_small = self.blueprint.is_elementwise and len(jax.tree.leaves(self)) <= _MOST_PARAMETERS
        return is_law and is_small and can_be_formula(Rebuilt._at, self, x, name=name)

    def _element_by_element(self, name: Function, x: Array) -> Array:
        batch = self.batch_shape
        rows = self.blueprint.map_batch(lambda array, rank: broadcast_batch(array, batch, rank))

        def call(blueprint: Blueprint, x: Array) -> Array:
            return self.replace(blueprint=blueprint)(name, x)

        mapped = functools.reduce(lambda inner, _: jax.vmap(inner, (0, 1), 1), batch, call)
        return map_shared(functools.partial(mapped, rows), x, batch)


@functools.cache
def functions_kind(describe: Describer, own: frozenset[Function], is_scalar: bool) -> Kind:
    make = functools.partial(Rebuilt, describe=describe, own=own, is_scalar=is_scalar)
    return Kind("functions", make, deferred=("blueprint",))
