"""A user's function of one array, traced once, so that it can run inside any later program.

Whatever the function closed over comes out as constants, which the caller keeps as arrays of its own. The
recording itself holds no traced value, and can be a static argument of `jit`.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxtos._jax.internals import Jaxpr, fingerprint, run
from jaxtos._jax.replay import call_on_each_device, replay
from jaxtos._jax.varying import axes_of, vary_along

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Recording(Generic[T]):
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    key: Hashable  # equal for equal programs, so that a new closure compiles nothing
    structure: PyTreeDef  # of the result
    has_x64: bool  # whether jax_enable_x64 was on during the trace
    has_mesh: bool  # whether any of its types names a mesh of devices

    @property
    def constant_types(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in self.jaxpr.constvars]  # type: ignore[attr-defined]

    def __call__(self, constants: Sequence[Array], x: Array) -> T:
        """The function at x, with these constants. Each array is cast to the dtype that was recorded."""
        dtypes = [variable.aval.dtype for variable in (*self.jaxpr.constvars, *self.jaxpr.invars)]  # type: ignore[attr-defined]
        *constants, x = (
            y if y.dtype == dtype else y.astype(dtype)
            for y, dtype in zip([*constants, x], dtypes, strict=True)
        )
        if self.has_mesh or not jax.sharding.get_abstract_mesh().empty:
            return self.structure.unflatten(replay(self.jaxpr, constants, [x]))
        return self.structure.unflatten(run(self.jaxpr, constants, x))


def record(function: Callable[[Array], T], like: jax.ShapeDtypeStruct) -> tuple[Recording[T], list[Array], T]:
    """Traces `function` on an array `like`. Returns the recording, its constants and the result's shapes."""
    mesh = jax.sharding.get_abstract_mesh()
    program, result = jax.make_jaxpr(function, return_shape=True)(like)
    # Under `shard_map`, x must vary as the constants do, or a derivative by it would add up all devices.
    if axes := axes_of(program.consts):
        program = jax.make_jaxpr(lambda x: call_on_each_device(function, vary_along(axes, x)))(like)
    # A NumPy constant is a view of the user's array, so copy it in case the user changes that later.
    constants: list = [x.copy() if isinstance(x, np.ndarray) else x for x in program.consts]
    has_mesh = not all(x.empty for x in (mesh, *(jax.typeof(x).sharding.mesh for x in constants)))
    key, structure = fingerprint(program.jaxpr), jax.tree.structure(result)
    return Recording(program.jaxpr, key, structure, jax.enable_x64.value, has_mesh), constants, result
