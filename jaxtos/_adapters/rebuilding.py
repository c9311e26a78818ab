"""Takes apart a distribution or bijector of any class, so that its arrays become a program's arguments.

One of TFP's own classes is built again by its constructor, if it keeps its arguments. Any other is copied
attribute by attribute, as its constructor may have changed its arguments. An object that hides traced
values, in a closure for instance, is not rebuilt at all: its functions are recorded.
"""

import collections
import contextlib
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtos._adapters.functions import (
    UNIT,
    Describer,
    call_function,
    dtype_of,
    first_function,
    functions_kind,
    record_functions,
    with_fixed_shape,
)
from jaxtos._adapters.snapshot import Snapshot
from jaxtos._adapters.tfp import private
from jaxtos._adapters.tfp.private import tfb, tfd
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.foreign.functions import Function
from jaxtos._families.requirements import Requirement, not_negative, number
from jaxtos._jax.arrays import as_array, cast, default_dtype, float_dtype
from jaxtos._jax.internals import Tracer
from jaxtos._jax.settings import cache_traces, usual_settings


def _in_dtype(value: Any, dtype: Any) -> Any:
    """A constant, widened or narrowed if it is a floating dtype or array."""
    if isinstance(value, type | np.dtype) and float_dtype(value):
        return np.dtype(dtype).type
    return cast(value, dtype) if isinstance(value, np.ndarray) and _is_real(value) else value


@dataclasses.dataclass(frozen=True)
class _Rebuild:
    cls: type
    is_constructed: bool
    structure: Any
    node_types: tuple[type, ...]  # JAX's structures of two dataclasses with like fields compare equal
    leaves: tuple[str | Snapshot, ...]  # each the name of an argument, or a constant

    def __call__(self, **arguments: Any) -> Any:
        dtype = arguments[UNIT].dtype
        leaves = [arguments[x] if isinstance(x, str) else _in_dtype(x.restore(), dtype) for x in self.leaves]
        state = self.structure.unflatten(leaves)
        return self.cls(**state) if self.is_constructed else private.with_attributes(self.cls, state)


def _is_part(value: Any) -> bool:
    """Whether it is an object of one of the libraries, with a state of its own."""
    is_theirs = any(base.__module__.startswith(("numpyro.", "distrax.")) for base in type(value).__mro__)
    return _is_tfps(value) or (is_theirs and bool(getattr(value, "__dict__", None)))


def _is_tfps(value: Any) -> bool:
    return isinstance(value, tfd.Distribution | tfb.Bijector)


def _is_real(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    return isinstance(value, float) or (is_array and float_dtype(value.dtype) is not None)


@functools.cache
def _properties(cls: Any) -> dict[str, Any]:
    with contextlib.suppress(AttributeError, NotImplementedError):
        return dict(cls.parameter_properties())
    return {}


@functools.cache
def _rule(cls: type, name: str) -> Requirement:
    with contextlib.suppress(KeyError, NotImplementedError, TypeError):
        if private.is_tfps_own(cls) and issubclass(cls, tfd.Distribution) and name != "high":
            constraint = _properties(cls)[name].default_constraining_bijector_fn()
            return not_negative(name) if isinstance(constraint, tfb.Softplus) else number(name)
    return number(name)


@functools.cache
def _keeps_arguments(cls: Any, names: tuple[str, ...]) -> bool:
    accepted = {"parameters", *inspect.signature(cls.__init__).parameters}
    return private.is_tfps_own(cls) and accepted.issuperset(names)


def _constructor_arguments(thing: Any) -> dict[str, Any]:
    """With an array for each real parameter, though it was given as a list or as whole numbers."""

    def convert(name: str, value: Any) -> Any:
        value = private.value_of(value)
        leaves = jax.tree.leaves(value, is_leaf=_is_part) if isinstance(value, list | tuple) else [value]
        is_numeric = all(isinstance(x, int | float | np.ndarray | np.generic | jax.Array) for x in leaves)
        stored = getattr(thing, name, getattr(thing, f"_{name}", None)) if leaves and is_numeric else None
        is_real = is_numeric and (any(map(_is_real, leaves)) or _is_real(stored))
        return as_array(value) if is_real else value

    given = {name: convert(name, x) for name, x in thing.parameters.items() if name != "parameters"}
    return given | ({"validate_args": False} if "validate_args" in given else {})


def _keeping_order(value: Any) -> Any:
    """With each dict in it as an `OrderedDict`, since JAX sorts the keys of a plain one."""
    if type(value) is dict:
        return collections.OrderedDict((key, _keeping_order(x)) for key, x in value.items())
    return type(value)(map(_keeping_order, value)) if type(value) in (list, tuple) else value


def _node_types(structure: Any) -> tuple[type, ...]:
    own = () if (data := structure.node_data()) is None else (data[0],)
    return own + tuple(x for child in structure.children() for x in _node_types(child))


def _split(thing: Any, is_argument: Callable[[Any], bool]) -> Blueprint:
    cls: Any = type(thing)
    is_constructed = _is_tfps(thing) and _keeps_arguments(cls, tuple(thing.parameters))
    if _is_tfps(thing):
        state = _constructor_arguments(thing) if is_constructed else private.attributes_of(thing)
    else:  # a weak reference is a cache, such as that of a NumPyro transform's inverse
        state = {name: None if isinstance(x, weakref.ref) else x for name, x in vars(thing).items()}
    paths, structure = jax.tree.flatten_with_path(_keeping_order(state), is_leaf=_is_part)
    arguments: dict[str, Any] = {UNIT: np.zeros(())}
    leaves: list[str | Snapshot] = []
    for path, value in paths:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if _is_part(value) or is_argument(value):
            arguments[name] = _take_apart(value) if _is_part(value) else as_array(value)
        leaves.append(name if name in arguments else Snapshot(value))

    def event_rank(name: str) -> Any:
        declared = _properties(cls).get(name.rpartition(".")[2].lstrip("_"))
        if declared is None or isinstance(thing, tfb.Bijector):  # whose ranks may depend on the event's
            return getattr(declared, "event_ndims", 0)
        return declared.instance_event_ndims(thing)

    ranks = {name: event_rank(name) for name, x in arguments.items() if isinstance(x, Blueprint) or x.ndim}
    kind = Kind(
        cls.__name__,
        _Rebuild(cls, is_constructed, structure, _node_types(structure), tuple(leaves)),
        tuple(_rule(cls, name) for name, x in arguments.items() if not isinstance(x, Blueprint)),
        tuple((name, rank) for name, rank in ranks.items() if isinstance(rank, int) and rank),
    )
    return Blueprint(arguments, kind, dtype_of(thing))


def _take_apart(thing: Any, describe: Describer | None = None) -> Blueprint:
    """Real numbers are arguments, unless the object must see their values."""
    blueprint = _split(thing, _is_real)
    try:
        is_copied_tfp = _is_tfps(thing) and not _makers(blueprint)[0].is_constructed
        _inspect(blueprint, private.describe if is_copied_tfp else None if _is_tfps(thing) else describe)
    except _HiddenTracerError:
        pass
    except Exception:
        return _split(thing, lambda x: isinstance(x, Tracer) and _is_real(x))
    return blueprint


class _HiddenTracerError(Exception):
    pass


def _inspect(blueprint: Blueprint, describe: Describer | None) -> dict[Function, Any]:
    """The types that the object's functions give for one point. With no describer, it is only built."""
    leaves, structure = jax.tree.flatten(blueprint)
    dtype = blueprint.dtype or default_dtype()
    types = tuple(jax.ShapeDtypeStruct(x.shape, dtype) for x in leaves)
    return _inspect_types(structure, types, describe, jax.sharding.get_abstract_mesh())


@cache_traces(256)
@usual_settings()
def _inspect_types(structure: Any, types: tuple[Any, ...], describe: Any, mesh: Any) -> dict[Function, Any]:
    def call_all(blueprint: Blueprint) -> dict[Function, Any]:
        thing, found = blueprint.build(), {}
        for name in describe(thing) if describe else ():
            with contextlib.suppress(NotImplementedError):
                found[name] = call_function(thing, describe, name, jnp.ones((), types[0].dtype))
        return found

    with jax.sharding.use_abstract_mesh(mesh):  # the object may close over values that lie on it
        program, found = jax.make_jaxpr(call_all, return_shape=True)(structure.unflatten(types))
    if any(isinstance(x, Tracer) for x in program.consts):
        raise _HiddenTracerError
    return found


def _can_slice(blueprint: Blueprint, describe: Describer, shape: tuple[int, ...]) -> bool:
    """Whether the axes taken for a batch are one: a batch of another shape must pass through a function."""
    other = (2, *(size + 1 for size in shape))

    def lift(x: Any, rank: int) -> Any:
        return jax.ShapeDtypeStruct((*other, *((1,) * rank + x.shape)[x.ndim :]), x.dtype)

    try:
        if not shape or all(maker.is_constructed for maker in _makers(blueprint)):
            return blueprint.batch_shape == shape
        types = _inspect(blueprint.map_batch(lift), describe)
        return blueprint.batch_shape == shape and types[first_function(types)].shape == other
    except Exception:  # whatever the object's own code raises for shapes that it was not made for
        return False


def _makers(blueprint: Blueprint) -> list[Any]:
    return [blueprint.kind.make, *(maker for _, part in blueprint.parts() for maker in _makers(part))]


def take_apart(thing: Any, describe: Describer) -> tuple[Blueprint, frozenset[Function]]:
    """The blueprint of a scalar distribution's or bijector's `Functions`, and those that are its own."""
    blueprint, first = _take_apart(thing, describe), first_function(describe(thing))
    try:
        types = _inspect(blueprint, describe)
    except _HiddenTracerError:
        (blueprint, found), describe = record_functions(thing, describe), dict
    else:
        if not all(hasattr(x, "shape") for x in types.values()) or first not in types:
            return blueprint, frozenset()
        shape, found = types[first].shape, set(types)
        blueprint = (
            blueprint if _can_slice(blueprint, describe, shape) else with_fixed_shape(blueprint, shape)
        )
    kind = functions_kind(describe, own := frozenset(found), not blueprint.batch_shape)
    return Blueprint({"blueprint": blueprint}, kind, blueprint.dtype), own


def take_apart_whole(thing: Any) -> Blueprint:
    """For one of TFP's own distributions, whose parts are read once it is built again."""
    return _split(thing, _is_real)
