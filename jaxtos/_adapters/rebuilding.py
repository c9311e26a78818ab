"""One of TFP's own distributions or bijectors, as the arguments of its constructor.

Such an object is what those arguments make it, as TFP's own `copy` assumes. So it need not be recorded at
each call, and it can be built again in a wider dtype.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.functions import UNIT, call_each, call_function, dtype_of
from jaxtos._adapters.tfp import private
from jaxtos._adapters.tfp.private import tfb, tfd
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.foreign.functions import Function
from jaxtos._families.requirements import Requirement, not_negative, number
from jaxtos._jax.arrays import as_array, default_dtype, float_dtype
from jaxtos._jax.replay import call_on_each_device
from jaxtos._jax.settings import cache_traces, usual_settings


@dataclasses.dataclass(frozen=True)
class _Construct:
    """The `make` of a rebuilt object's kind, which calls its class with the arguments put back in place."""

    cls: type
    structure: Any
    leaves: tuple[tuple[str, Any], ...]  # each a name, and its value unless that is an argument

    def __call__(self, **arguments: Any) -> Any:
        def constant(value: Any) -> Any:
            is_float_type = isinstance(value, type | np.dtype) and float_dtype(value)
            return np.dtype(arguments[UNIT].dtype).type if is_float_type else value

        return self.cls(
            **self.structure.unflatten([arguments.get(name, constant(x)) for name, x in self.leaves])
        )


def _is_part(value: Any) -> bool:
    return isinstance(value, tfd.Distribution | tfb.Bijector)


def _is_real(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    return isinstance(value, float) or (is_array and float_dtype(value.dtype) is not None)


@functools.cache
def _properties(cls: Any) -> dict[str, Any]:
    """Returns TFP's `parameter_properties` of the class, or an empty dict if it has none."""
    with contextlib.suppress(AttributeError, NotImplementedError):
        return dict(cls.parameter_properties())
    return {}


@functools.cache
def _requirement(cls: type, name: str) -> Requirement:
    """Returns the requirement on a parameter: not negative if TFP constrains it so, and else not NaN."""
    with contextlib.suppress(KeyError, NotImplementedError, TypeError):
        if issubclass(cls, tfd.Distribution) and name != "high":
            constraint = _properties(cls)[name].default_constraining_bijector_fn()
            return not_negative(name) if isinstance(constraint, tfb.Softplus) else number(name)
    return number(name)


@functools.cache
def _keeps_arguments(cls: Any, names: tuple[str, ...]) -> bool:
    """Returns whether the class is TFP's own, and its constructor takes all of these parameters."""
    accepted = {"parameters", *inspect.signature(cls.__init__).parameters}
    return private.is_tfps_own(cls) and accepted.issuperset(names)


def _constructor_arguments(thing: Any) -> dict[str, Any]:
    """Returns the keywords that build the object again, with `validate_args` turned off.

    Each real parameter is an array, even if it was given as a list or as whole numbers.
    """

    def convert(name: str, value: Any) -> Any:
        value = private.value_of(value)
        leaves = jax.tree.leaves(value, is_leaf=_is_part) if isinstance(value, list | tuple) else [value]
        is_numeric = all(isinstance(x, int | float | np.ndarray | np.generic | jax.Array) for x in leaves)
        stored = getattr(thing, name, getattr(thing, f"_{name}", None)) if leaves and is_numeric else None
        is_real = is_numeric and (any(map(_is_real, leaves)) or _is_real(stored))
        return as_array(value) if is_real else value

    given = {name: convert(name, x) for name, x in thing.parameters.items() if name != "parameters"}
    return given | ({"validate_args": False} if "validate_args" in given else {})


def take_apart(thing: Any) -> Blueprint | None:
    """Returns a blueprint that builds the object again, or None if any of it is not TFP's own, or is code."""
    cls: Any = type(thing)
    if not (_is_part(thing) and private.is_tfps_own(cls) and _keeps_arguments(cls, tuple(thing.parameters))):
        return None
    paths, structure = jax.tree.flatten_with_path(_constructor_arguments(thing), is_leaf=_is_part)
    values = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in paths}
    constants = {name: x for name, x in values.items() if isinstance(x, int | str | type | np.dtype)}
    arguments: dict[str, Any] = {
        name: as_array(x) if _is_real(x) else take_apart(x)
        for name, x in values.items()
        if name not in constants
    }
    if any(x is None for x in arguments.values()):
        return None

    def event_ndim(name: str) -> Any:
        declared = _properties(cls).get(name)
        if declared is None or isinstance(thing, tfb.Bijector):  # whose ndims may depend on the event's
            return getattr(declared, "event_ndims", 0)
        return declared.instance_event_ndims(thing)

    ndims = {name: event_ndim(name) for name, x in arguments.items() if isinstance(x, Blueprint) or x.ndim}
    kind = Kind(
        cls.__name__,
        _Construct(cls, structure, tuple((name, constants.get(name)) for name in values)),
        tuple(_requirement(cls, name) for name, x in arguments.items() if not isinstance(x, Blueprint)),
        tuple((name, ndim) for name, ndim in ndims.items() if isinstance(ndim, int) and ndim),
    )
    return Blueprint(arguments | {UNIT: np.zeros(())}, kind, dtype_of(thing))


@dataclasses.dataclass(frozen=True)
class Rebuilt:
    """The `Code` of an object that is built again for each element."""

    structure: Any  # of its blueprint
    own: frozenset[Function]
    epsilon, is_users = 0.0, False

    def operands(self, blueprint: Blueprint, name: Function) -> list[tuple[Array, int]]:
        ndims = jax.tree.leaves(blueprint.map_batch(lambda _, ndim: ndim))
        return [*zip(jax.tree.leaves(blueprint), ndims, strict=True)]

    def evaluate(self, name: Function, operands: Sequence[Array], x: Array) -> Array:
        def call(operands: Sequence[Array], x: Array) -> Array:
            thing = self.structure.unflatten(operands).build()
            return call_function(thing, private.describe(thing)[name], x)

        return call_on_each_device(call, operands, x)


def code_of(blueprint: Blueprint) -> Rebuilt | None:
    """Returns the `Code` of the object that a blueprint from `take_apart` builds, or None.

    There is none if the object must see the values of its arrays, or has other batch axes than it says.
    """
    leaves, structure = jax.tree.flatten(blueprint)
    dtype = blueprint.dtype or default_dtype()
    return _code_of(structure, tuple(jax.ShapeDtypeStruct(x.shape, dtype) for x in leaves))


@cache_traces(256)
@usual_settings()
def _code_of(structure: Any, types: tuple[Any, ...]) -> Rebuilt | None:
    def call_all(blueprint: Blueprint) -> dict[Function, Any]:
        return call_each(blueprint.build(), private.describe, jnp.ones((), types[0].dtype))

    with contextlib.suppress(Exception):  # whatever TFP raises; a recording then raises it, if it is a fault
        found = jax.eval_shape(call_all, blueprint := structure.unflatten(types))
        if np.broadcast_shapes(*(x.shape for x in found.values())) == blueprint.batch_shape:
            return Rebuilt(structure, frozenset(found))
    return None
