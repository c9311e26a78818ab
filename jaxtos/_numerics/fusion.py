"""Saying where a kernel ends, which changes no value.

On a CPU, XLA gives a kernel one output, and copies cheap operations into each of their consumers.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

T = TypeVar("T")

# Measured: from this many values on, storing a cheap result beats computing it in each consumer.
_LARGE = 3072


def _alone(x: Array) -> Array:
    # Older XLA drops the barrier before fusing, but it does store a quotient that is used twice.
    quotient = x / jnp.where(jnp.isnan(x), x, 1)
    return lax.optimization_barrier(jnp.where(quotient > 0, quotient, jnp.minimum(quotient, 0)))


def _together(*arrays: Array) -> Sequence[Array]:
    """Each array summed with a zero. A variadic reduction is the one kernel that has several outputs."""
    if len(arrays) == 1 and jnp.issubdtype(arrays[0].dtype, jnp.floating):
        return [_alone(arrays[0])]
    axis = arrays[0].ndim
    zeros = [np.array(-0.0).astype(x.dtype) for x in arrays]
    padding = [(0, 0, 0)] * axis + [(0, 1, 0)]
    pairs = [
        lax.pad(lax.expand_dims(x, [axis]), zero, padding) for x, zero in zip(arrays, zeros, strict=True)
    ]

    def add(left: list[Array], right: list[Array]) -> list[Array]:
        return [
            (lax.bitwise_or if a.dtype == bool else lax.add)(a, b) for a, b in zip(left, right, strict=True)
        ]

    return lax.reduce(pairs, zeros, add, [axis])


def _by_shape(*arrays: Array, from_size: int) -> list[Array]:
    def kernel(alike: list[Array]) -> Sequence[Array]:
        return _together(*alike) if alike[0].size >= max(from_size, 1) else alike

    shapes = dict.fromkeys(x.shape for x in arrays)
    kernels = {shape: iter(kernel([x for x in arrays if x.shape == shape])) for shape in shapes}
    return [next(kernels[x.shape]) for x in arrays]


def _drop_unused(is_used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # what comes before it depends on the version of JAX
    inputs, outputs = (
        [x for x, keep in zip(side, is_used, strict=True) if keep]
        for side in (equation.invars, equation.outvars)
    )
    return is_used, equation.replace(invars=inputs, outvars=outputs) if inputs else None


def _bind(arrays: Sequence[Array], options: dict[str, int]) -> Sequence[Array]:
    return _materialize_p.bind(*arrays, **options)


_materialize_p = Primitive("jaxtos_materialize")
_materialize_p.multiple_results = True
_materialize_p.def_impl(lambda *arrays, **_: arrays)
_materialize_p.def_abstract_eval(lambda *types, **_: types)
ad.primitive_jvps[_materialize_p] = lambda arrays, tangents, **options: (_bind(arrays, options), [*tangents])
batching.primitive_batchers[_materialize_p] = lambda arrays, axes, **options: (_bind(arrays, options), axes)
partial_eval.dce_rules[_materialize_p] = _drop_unused
mlir.register_lowering(_materialize_p, lambda _, *arrays, **__: arrays)
mlir.register_lowering(_materialize_p, mlir.lower_fun(_by_shape), platform="cpu")


def materialize(tree: T, from_size: int = 0) -> T:
    """`tree`, unchanged. Its arrays of one shape are computed by one kernel, and stored.

    XLA follows this for up to 15 arrays. Those under `from_size` values, after any `vmap`, are left to it.
    """
    leaves, structure = jax.tree.flatten(tree)
    return (
        structure.unflatten(_bind([*map(jnp.asarray, leaves)], {"from_size": from_size})) if leaves else tree
    )


def stored(x: Array) -> Array:
    """`materialize` for the sake of run time, so for a large array only."""
    return materialize(x, _LARGE)
