"""Lets a program take arguments that lie on a mesh of devices.

On a mesh with explicit axes, a type says how each axis of the array is split, and most operations refuse
operands that are split differently. So jaxtos works as if those axes were automatic, and says only how its
results are split.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxtos._jax.concrete import is_concrete, is_staging
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._jax.varying import vary_together

T = TypeVar("T")

_MIXED_MESH = (
    "jaxtos has no derivative inside a shard_map that leaves explicit axes, as JAX cannot transpose "
    "auto_axes there. Map over all the mesh's axes, or give the others AxisType.Auto."
)


def _spec_like(shape: tuple[int, ...], types: list[Any]) -> jax.P:
    """Returns how to split a result of this shape, so that it can be combined with arguments of these types.

    An axis is split like an argument's axis of the same length. If the two have unlike numbers of such
    axes, the result's last ones are split, since draws come before the batch. No choice affects a value.
    """
    spec: list[Any] = [None] * len(shape)
    taken: set[str] = set()
    for kind in types:
        for length in dict.fromkeys(kind.shape):
            places = [i for i, size in enumerate(shape) if size == length]
            splits = [x for size, x in zip(kind.shape, kind.sharding.spec, strict=True) if size == length]
            if len(places) != len(splits):
                splits = [x for x in splits if x]
            for place, split in zip(reversed(places), reversed(splits), strict=False):
                names = set(jax.tree.leaves(split))
                if spec[place] is None and not names & taken:
                    spec[place], taken = split, taken | names
    return jax.P(*spec)


def with_automatic_axes(function: Callable[..., T], *arguments: Any) -> T:
    """Returns `function(*arguments)`, with the layout inside left to XLA if the mesh has explicit axes.

    The function must close over no traced value. An operation that runs at once keeps to the caller's mesh,
    so with no `jit` round this call, each compiled program inside makes the change for itself.
    """
    leaves, structure = jax.tree.flatten(arguments)
    arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, Array)}
    kinds = {i: kind for i, x in arrays.items() if (kind := jax.typeof(x)).sharding.mesh.explicit_axes}
    if not (kinds and is_staging()):
        return function(*arguments)
    types = [*kinds.values()]
    mesh = types[0].sharding.mesh
    # Every traced value goes on the automatic mesh, or a bare `grad` would put it on the explicit one.
    moved = {i: x for i, x in arrays.items() if i in kinds or not is_concrete(x)}

    def call(given: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)]))

    with jax.sharding.use_abstract_mesh(mesh):
        automatic = functools.partial(jax.sharding.auto_axes, call, axes=mesh.explicit_axes)
        moved = refuse_derivative(moved, _MIXED_MESH) if mesh.manual_axes else moved
        shapes = jax.eval_shape(automatic(out_sharding=jax.P()), moved)
        return automatic(out_sharding=jax.tree.map(lambda x: _spec_like(x.shape, types), shapes))(moved)


def on_any_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """Wraps `function` so that it takes traced arguments on any mesh. Keyword arguments are static.

    Under `shard_map` the arguments vary together, so a gradient is summed over devices at the entry alone.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        return with_automatic_axes(functools.partial(function, **options), *vary_together(arguments))

    return call
