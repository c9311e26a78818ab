"""Takes apart a distribution or bijector of an unknown class, so that it can be built again inside `jit`.

Its arrays then become arguments of the compiled program, whether or not its class is a pytree.
"""

import contextlib
import dataclasses
import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtos._components.spec import Kind, Rule, Spec, as_array, number, positive
from jaxtos._components.tfp import tfb, tfd


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value

    def __call__(self) -> Any:
        return self.value


@dataclasses.dataclass(frozen=True)
class _Constructor:
    cls: type
    options: tuple[tuple[str, Any], ...]
    has_float_dtype: bool

    def __call__(self, **arguments: Any) -> Any:
        options = {name: x.value if isinstance(x, _ByIdentity) else x for name, x in self.options}
        dtypes = [x.dtype for x in arguments.values() if isinstance(x, jax.Array)]
        if self.has_float_dtype and dtypes:
            options["dtype"] = dtypes[0]
        return self.cls(
            **options, **{name: list(x) if isinstance(x, tuple) else x for name, x in arguments.items()}
        )


def float_dtype(dtype: Any) -> Any:
    """`dtype` as JAX would hold it, or None if it is not a floating one."""
    with contextlib.suppress(TypeError):
        if dtype is not None and jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    return None


@functools.cache
def _properties(cls: Any) -> dict[str, Any]:
    with contextlib.suppress(NotImplementedError):
        return dict(cls.parameter_properties())
    return {}


@functools.cache
def _rule(cls: type, name: str) -> Rule:
    with contextlib.suppress(KeyError, NotImplementedError, TypeError):
        if issubclass(cls, tfd.Distribution):
            constraint = _properties(cls)[name].default_constraining_bijector_fn()
            if isinstance(constraint, tfb.Softplus) and name not in ("noncentrality", "tailweight", "high"):
                return positive(name)
    return number(name)


@functools.cache
def _accepts(cls: type, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(cls.__init__).bind(None, **dict.fromkeys(names))  # type: ignore[misc]
    except TypeError:
        return False
    return True


def _is_part(value: Any) -> bool:
    return isinstance(value, tfd.Distribution | tfb.Bijector)


def _is_real(owner: Any, name: str, value: Any) -> bool:
    """Whether a parameter holds real numbers, as a Python int may."""
    leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    if not leaves or not all(
        isinstance(x, int | float | np.ndarray | np.generic | jax.Array) for x in leaves
    ):
        return False
    if any(isinstance(x, float) or float_dtype(getattr(x, "dtype", None)) for x in leaves):
        return True
    stored = getattr(owner, name, getattr(owner, f"_{name}", None))
    return not isinstance(value, bool) and float_dtype(getattr(stored, "dtype", None)) is not None


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _known_batch_shape(thing: Any) -> tuple[int, ...] | None:
    if isinstance(thing, tfd.Distribution):
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return tuple(map(int, thing.batch_shape))
    return None


def _holds_tracer(thing: Any) -> bool:
    values = jax.tree.leaves(list(vars(thing).values()), is_leaf=_is_part)
    return any(_holds_tracer(x) if _is_part(x) else isinstance(x, jax.core.Tracer) for x in values)


def take_apart(thing: Any) -> Spec:
    cls: Any = type(thing)
    parameters = dict(thing.parameters)
    parameters.pop("parameters", None)
    dtype, shape = float_dtype(thing.dtype), _known_batch_shape(thing)
    if not _accepts(cls, tuple(parameters)):
        if _holds_tracer(thing):
            raise TypeError(
                f"{cls.__name__} holds traced values, but its `parameters` are not its constructor's "
                "arguments. Set `self._parameters = dict(locals())`, as they were on entry, "
                "at the end of its `__init__`."
            )
        return Spec({}, Kind(cls.__name__, _ByIdentity(thing), fixed_shape=shape or ()), dtype)

    arguments: dict[str, Any] = {}
    options = {}
    for name, value in parameters.items():
        if _is_part(value):
            arguments[name] = take_apart(value)
        elif isinstance(value, list | tuple) and value and all(map(_is_part, value)):
            arguments[name] = tuple(map(take_apart, value))
        elif _is_real(thing, name, value):
            arguments[name] = as_array(value)
        else:
            options[name] = False if name == "validate_args" else _hashable(value)

    declared = {name: x for name, x in _properties(cls).items() if name in arguments}
    is_bijector = isinstance(thing, tfb.Bijector)  # whose ranks may be functions of the event's rank
    ranks = {
        name: x.event_ndims if is_bijector else x.instance_event_ndims(thing) for name, x in declared.items()
    }
    kind = Kind(
        cls.__name__,
        _Constructor(cls, tuple(options.items()), float_dtype(options.get("dtype")) is not None),
        tuple(_rule(cls, name) for name, x in arguments.items() if not isinstance(x, Spec | tuple)),
        tuple((name, rank) for name, rank in ranks.items() if isinstance(rank, int) and rank),
    )
    spec = Spec(arguments, kind, dtype)
    if shape is None or spec.batch_shape == shape:
        return spec
    # The class does not say which axes of its parameters are batch.
    whole = tuple((name, np.ndim(x) if hasattr(x, "shape") else 99) for name, x in arguments.items())
    return spec.replace(kind=dataclasses.replace(kind, event_ranks=whole, fixed_shape=shape))
