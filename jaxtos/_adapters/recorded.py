"""The functions of an object of any class, recorded at the call as `jax.jit` would trace them.

The user's own code runs on the user's own object, and only its program and its arrays are kept. So nothing
is assumed of what the object holds, and a later change to it alters no law.
"""

import contextlib
import dataclasses
import functools
import math
import pickle
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.functions import UNIT, Describer, call_each, dtype_of
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.foreign.functions import Function
from jaxtos._jax.arrays import as_array
from jaxtos._jax.elements import ElementProgram
from jaxtos._jax.internals import Tracer, is_tracing
from jaxtos._jax.recording import Recording, record
from jaxtos._jax.settings import usual_settings

_FLOATS = "(floats)"  # the argument that holds the floats of the code, so that new ones compile nothing
_MOST_MIXED = 64  # elements, in a batch of which each can afford to compute them all


@dataclasses.dataclass(frozen=True)
class Recorded:
    """The `Code` of a recording. A program cannot be pickled, so `again` records it anew."""

    program: ElementProgram
    names: tuple[Function, ...]  # of the program's results
    again: Callable[[], tuple[Blueprint, "Recorded | None"]] | None = dataclasses.field(compare=False)
    is_users = True

    @property
    def own(self) -> frozenset[Function]:
        return frozenset(self.names)

    @property
    def epsilon(self) -> float:
        return self.program.epsilon

    def operands(self, blueprint: Blueprint, name: Function) -> list[tuple[Array, int]]:
        floats, parameters = self.program.needs[self.names.index(name)]
        each = jnp.unstack(blueprint.arguments[_FLOATS], axis=-1) if floats else ()
        arrays = [(blueprint.arguments[str(i)], self.program.ndims[i]) for i in parameters]
        return [*((each[i], 0) for i in floats), *arrays]

    def evaluate(self, name: Function, operands: Sequence[Array], x: Array) -> Array:
        return self.program.evaluate(self.names.index(name), [*operands], x)

    def __deepcopy__(self, _: object) -> "Recorded":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.again or self.again()[1] != self:
            raise pickle.PicklingError(
                "A law of your own class can be pickled only if it was built outside jit and vmap, and the "
                "class's object still runs the same code. Pickle the object, and build the law again."
            )
        return _code_of, (self.again,)


def _code_of(again: Callable[[], tuple[Blueprint, Recorded]]) -> Recorded:
    return again()[1]


def _never_built(**_: Array) -> NoReturn:
    raise NotImplementedError("The arrays of a recording are read by its code, and make no object.")


def _held_by(thing: object) -> list[object]:
    """Returns the thing, its attributes and their dict, and whatever those hold at any depth."""
    found, waiting = {}, [thing]
    while waiting:
        if id(x := waiting.pop()) not in found:
            found[id(x)] = x
            if isinstance(x, list | tuple | dict):
                waiting += x.values() if isinstance(x, dict) else x
            elif not isinstance(x, type | types.ModuleType | jax.Array) and hasattr(x, "__dict__"):
                waiting.append(vars(x))
    return [*found.values()]


@contextlib.contextmanager
def _keeping_no_tracer(thing: object) -> Iterator[None]:
    """On exit, undoes each change to the object's dicts that has left a tracer in them.

    A cached property would keep a traced value in the user's object, and fail at its next use.
    """
    before = [(own, {**own}) for own in _held_by(thing) if type(own) is dict]
    try:
        yield
    finally:
        for own, old in before:
            for key, x in [*own.items()]:
                if x is not old.get(key) and any(isinstance(y, Tracer) for y in _held_by(x)):
                    del own[key]
                    own.update({key: old[key]} if key in old else {})


def _record(
    thing: object, describe: Describer, like: jax.ShapeDtypeStruct
) -> tuple[Recording[Any], list[Array], Any]:
    """Returns what `record` gives for all of the object's functions, at an argument of the type `like`."""

    def call_all(x: Array) -> dict[Function, Array]:
        with _keeping_no_tracer(thing):
            return call_each(thing, describe, x)

    return record(call_all, like)


_program_of = functools.lru_cache(1024)(ElementProgram)


@usual_settings()
def record_functions(
    thing: object, describe: Describer, dtype: np.dtype
) -> tuple[Blueprint, Recorded | None]:
    """Returns the blueprint of the arrays of a distribution or bijector, and its code, traced in `dtype`.

    The code is None unless the object has some function, and each gives an array.
    """
    recording, constants, results = _record(thing, describe, jax.ShapeDtypeStruct((), dtype))
    if not results or not all(hasattr(x, "shape") for x in results.values()):
        return Blueprint({}, Kind(type(thing).__name__, _never_built)), None
    batch, fixed_shape = np.broadcast_shapes(*(x.shape for x in results.values())), ()
    program = _program_of(dataclasses.replace(recording, floats=()), batch)
    if program.is_quadratic and math.prod(batch) > _MOST_MIXED:  # the whole batch is then one element
        recording, constants, results = _record(thing, describe, jax.ShapeDtypeStruct(batch, dtype))
        program, batch, fixed_shape = _program_of(dataclasses.replace(recording, floats=()), ()), (), batch
    floats = np.array(recording.floats, np.float64)
    parameters = {str(i): as_array(x) for i, x in enumerate(program.parameters(constants, floats))}
    ndims = (_FLOATS, 1), *((str(i), ndim) for i, ndim in enumerate(program.ndims) if ndim)
    kind = Kind(type(thing).__name__, _never_built, event_ndims=ndims, fixed_shape=fixed_shape)
    blueprint = Blueprint({**parameters, _FLOATS: floats, UNIT: np.zeros(())}, kind, dtype_of(thing))
    if not fixed_shape and blueprint.batch_shape != batch:  # no parameter varies along some axis
        blueprint = blueprint.replace(arguments=blueprint.arguments | {UNIT: np.zeros(batch)})
    again = None if is_tracing() else functools.partial(record_functions, thing, describe, dtype)
    return blueprint, Recorded(program, tuple(sorted(results)), again)
