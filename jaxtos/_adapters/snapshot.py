"""A record of any Python value, so that a later change in place alters no answer.

A user's distribution may hold anything: arrays, helper objects, closures. Its code is traced some time after
the call, and the compiled program is kept under a key. So the key must tell different contents apart, and
the code must see the contents that the key was made from. Pickling gives both.
"""

import contextlib
import copy
import io
import pickle
import types
from typing import Any

import jax
import numpy as np

from jaxtos._jax.internals import Tracer

_IMMUTABLE_LIBRARIES = ("tensorflow_probability", "jax", "jaxlib", "jaxtos")
_SCALARS = int | float | str | bytes | np.dtype | None


class _Reference:
    """A value that is kept as it is, and not copied: code, a JAX array, or what cannot be pickled."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def key(self) -> Any:
        if isinstance(self.value, jax.Array) and not isinstance(self.value, Tracer):
            with contextlib.suppress(TypeError):  # a PRNG key has no bytes
                return self.value.dtype, self.value.shape, np.asarray(self.value).tobytes()
        with contextlib.suppress(TypeError):
            return type(self.value), hash(self.value), self.value
        return id(self.value)

    def restore(self) -> Any:
        return self.value


class _Token(_Reference):
    """An object that holds scalars alone. Code may compare it by identity, so it is copied if changed."""

    def __init__(self, value: Any) -> None:
        self.value, self.attributes = value, dict(vars(value))

    def key(self) -> Any:
        return id(self.value), *((name, type(x), x) for name, x in self.attributes.items())

    def restore(self) -> Any:
        if _is_token(self.value) and vars(self.value) == self.attributes:
            return self.value
        twin = copy.copy(self.value)
        object.__setattr__(twin, "__dict__", dict(self.attributes))
        return twin


def _is_token(value: Any) -> bool:
    has_identity = type(value).__eq__ is object.__eq__ and not isinstance(value, types.FunctionType)
    attributes = getattr(value, "__dict__", None)
    return (
        has_identity and attributes is not None and all(isinstance(x, _SCALARS) for x in attributes.values())
    )


def _as_reference(value: Any) -> _Reference | None:
    if isinstance(value, _Reference):
        return value
    is_code = isinstance(value, type | types.ModuleType | types.BuiltinFunctionType)
    if isinstance(value, types.FunctionType):
        is_code = not (value.__closure__ or value.__defaults__ or value.__kwdefaults__)
    if is_code or type(value) is object or type(value).__module__.partition(".")[0] in _IMMUTABLE_LIBRARIES:
        return _Reference(value)
    return _Token(value) if _is_token(value) else None


def _itself(value: Any) -> Any:
    return value


def _with_empty_closure(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
    vars(twin).update(vars(function))
    return twin


def _fill_closure(function: types.FunctionType, state: tuple[Any, Any, list[Any]]) -> None:
    function.__defaults__, function.__kwdefaults__, contents = state
    for cell, content in zip(function.__closure__ or (), contents, strict=True):
        cell.cell_contents = content


class _Writer(pickle.Pickler):
    """Writes all that a value holds, closures too, but for its `references`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.references: list[_Reference] = []

    def persistent_id(self, value: Any) -> int | None:
        if (reference := _as_reference(value)) is None:
            return None
        self.references.append(reference)
        return len(self.references) - 1

    def reducer_override(self, value: Any) -> Any:
        with contextlib.suppress(TypeError, ValueError, pickle.PicklingError):
            if isinstance(value, types.FunctionType):  # filled afterwards, as a closure may hold itself
                contents = [cell.cell_contents for cell in value.__closure__ or ()]
                state = value.__defaults__, value.__kwdefaults__, contents
                return _with_empty_closure, (_Reference(value),), state, None, None, _fill_closure
            if not isinstance(recipe := value.__reduce_ex__(4), str):
                return recipe
        return _itself, (_Reference(value),)


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, references: list[_Reference]) -> None:
        super().__init__(io.BytesIO(content))
        self.references = references

    def persistent_load(self, place: int) -> Any:
        return self.references[place].restore()


class Snapshot:
    """A value as it is now. Two snapshots are equal only if their contents are."""

    def __init__(self, value: Any) -> None:
        self._content, self._references = b"", [_Reference(value)]
        self._key: Any = (type(value), value)
        if isinstance(value, _SCALARS):
            return
        try:
            writer = _Writer(file := io.BytesIO())
            writer.dump(value)
            _Reader(file.getvalue(), writer.references).load()
        except Exception:  # whatever the value's own code raises. It then shares its program with no other.
            self._key = object()
        else:
            self._content, self._references = file.getvalue(), writer.references
            self._key = self._content, *(x.key() for x in self._references)

    def restore(self) -> Any:
        """Its NumPy arrays are new each time, since JAX remembers the dtype in which it first met one."""
        return _Reader(self._content, self._references).load() if self._content else self._references[0].value

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and other._key == self._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.restore(),)
