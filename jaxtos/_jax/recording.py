"""Traces a user's function of one array once, so that it can run inside any later program.

Whatever the function closed over comes out as constants, which the caller keeps as arrays of its own. The
recording itself holds no traced value, and can be a static argument of `jit`.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxtos._jax.fingerprint import fingerprint
from jaxtos._jax.internals import Jaxpr, Literal, run, value_of_literal, without_constants
from jaxtos._jax.replay import Replay, call_on_each_device
from jaxtos._jax.varying import axes_of, vary_along

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Recording(Generic[T]):
    """A traced function of one array, without the constants that it closed over.

    Two recordings are equal if their programs are, so a new closure compiles nothing.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)  # of the constants, and then the array
    literals: tuple[Literal, ...] = dataclasses.field(compare=False)  # the floats in the function's own code
    form: Hashable  # the same for programs that differ in those floats alone
    floats: tuple[float, ...]  # their values
    structure: PyTreeDef  # of the result
    has_x64: bool  # whether jax_enable_x64 was on during the trace
    has_mesh: bool  # whether any of its types names a mesh of devices

    @property
    def constant_types(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and dtype of each constant that a call needs."""
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._types[:-1]]

    @property
    def _types(self) -> list[Any]:
        return [x.aval for x in self.jaxpr.invars]

    def __call__(self, constants: Sequence[Array], x: Array) -> T:
        """Returns the function at x, with these constants. Each array is cast to its recorded dtype."""
        pairs = zip([*constants, x], self._types, strict=True)
        arguments = [y if y.dtype == like.dtype else y.astype(like.dtype) for y, like in pairs]
        if self.has_mesh or not jax.sharding.get_abstract_mesh().empty:
            return self.structure.unflatten(Replay().run(self.jaxpr, arguments))
        return self.structure.unflatten(run(self.jaxpr, [], *arguments))


def _finite_floats(jaxpr: Jaxpr) -> tuple[Literal, ...]:
    """Returns the literals that are finite scalar floats, leaving out those of nested programs."""
    operands = [*(x for equation in jaxpr.eqns for x in equation.invars), *jaxpr.outvars]
    values = {id(x): (x, value_of_literal(x)) for x in operands if isinstance(x, Literal)}
    return tuple(x for x, y in values.values() if y.dtype.kind == "f" and not y.ndim and np.isfinite(y))


def record(function: Callable[[Array], T], like: jax.ShapeDtypeStruct) -> tuple[Recording[T], list[Array], T]:
    """Traces `function` on an array `like`, and returns the recording, its constants and its result's shapes.

    The constants are the arrays that the function closed over, which may be tracers.
    """
    mesh = jax.sharding.get_abstract_mesh()
    program, result = jax.make_jaxpr(function, return_shape=True)(like)
    # Under `shard_map`, x must vary as the constants do, or a derivative by it would add up all devices.
    if axes := axes_of(program.consts):
        program = jax.make_jaxpr(lambda x: call_on_each_device(function, vary_along(axes, x)))(like)
    # A NumPy constant is a view of the user's array, so copy it in case the user changes that later.
    constants: list = [x if isinstance(x, jax.Array) else np.array(x) for x in program.consts]
    has_mesh = not all(x.empty for x in (mesh, *(jax.typeof(x).sharding.mesh for x in constants)))
    literals = _finite_floats(jaxpr := without_constants(program))
    form, floats = fingerprint(jaxpr, literals), tuple(float(value_of_literal(x)) for x in literals)
    settings = jax.tree.structure(result), jax.enable_x64.value, has_mesh
    return Recording(jaxpr, literals, form, floats, *settings), constants, result
