"""A copy of any Python value, with a key by its content, so that a later change in place alters no answer."""

import contextlib
import io
import pickle
import types
from typing import Any

import jax
import numpy as np

from jaxtos._jax.internals import Tracer

# Their helper objects do not change, and some are told apart by identity.
_LIBRARIES = ("tensorflow_probability", "numpyro", "distrax", "jax", "jaxlib", "jaxtos")


class _Reference:
    """Makes the pickler keep a value as it is."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _is_shared(value: Any) -> bool:
    is_code = isinstance(value, type | types.ModuleType | types.BuiltinFunctionType)
    if isinstance(value, types.FunctionType):
        is_code = not (value.__closure__ or value.__defaults__)
    return is_code or type(value) is object or type(value).__module__.partition(".")[0] in _LIBRARIES


def _key_of_shared(value: Any) -> Any:
    if isinstance(value, jax.Array) and not isinstance(value, Tracer):
        with contextlib.suppress(TypeError):  # a PRNG key has no bytes
            return value.dtype, value.shape, np.asarray(value).tobytes()
    with contextlib.suppress(TypeError):
        return type(value), hash(value), value
    return id(value)


def _itself(value: Any) -> Any:
    return value


def _with_empty_closure(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    vars(twin).update(vars(function))
    return twin


def _fill_closure(function: types.FunctionType, state: tuple[Any, list[Any]]) -> None:
    function.__defaults__, contents = state
    for cell, content in zip(function.__closure__ or (), contents, strict=True):
        cell.cell_contents = content


class _Writer(pickle.Pickler):
    """Writes all that a value holds, closures too. Code, and what cannot be copied, is listed in `shared`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.shared: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not (isinstance(value, _Reference) or _is_shared(value)):
            return None
        self.shared.append(value.value if isinstance(value, _Reference) else value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        with contextlib.suppress(TypeError, ValueError, pickle.PicklingError):
            if isinstance(value, types.FunctionType):
                state = value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]
                return _with_empty_closure, (_Reference(value),), state, None, None, _fill_closure
            if not isinstance(recipe := value.__reduce_ex__(4), str):
                return recipe
        return _itself, (_Reference(value),)


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(content))
        self.shared = shared

    def persistent_load(self, place: int) -> Any:
        return self.shared[place]


def snapshot(value: Any) -> tuple[Any, Any]:
    """A copy of the value as it is now, and a key that only values of the same content share."""
    if value is None or isinstance(value, int | str | np.dtype) or _is_shared(value):
        return value, _key_of_shared(value)
    try:
        writer = _Writer(file := io.BytesIO())
        writer.dump(value)
        reader = _Reader(file.getvalue(), writer.shared)
        return reader.load(), (file.getvalue(), *map(_key_of_shared, writer.shared))
    except Exception:  # whatever the value's own code raises. Then it shares no program with any other.
        return value, object()
