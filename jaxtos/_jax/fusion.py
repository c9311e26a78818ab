"""Tells XLA where a kernel ends, which changes no value.

On a CPU, XLA gives a kernel one output, and copies cheap operations into each of their consumers. So work
that several results share is compiled and run once for each. These functions make it compute several arrays
in one kernel, and store them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.internals import Zero, primitive

T = TypeVar("T")

# Measured: from this many values on, storing a cheap result beats computing it in each consumer.
_LARGE = 3072


def _alone(x: Array) -> Array:
    """Returns the floats x unchanged, by operations that make XLA store them."""
    # Older XLA drops the barrier before fusing, but it does store a quotient that is used twice.
    quotient = x / jnp.where(jnp.isnan(x), x, 1)
    return lax.optimization_barrier(jnp.where(quotient > 0, quotient, jnp.minimum(quotient, 0)))


def _together(*arrays: Array) -> Sequence[Array]:
    """Returns arrays of one shape unchanged, as the outputs of one kernel.

    Each is summed with a zero, since a variadic reduction is the one kernel that has several outputs.
    """
    if len(arrays) == 1 and jnp.issubdtype(arrays[0].dtype, jnp.floating):
        return [_alone(arrays[0])]
    axis = arrays[0].ndim
    zeros = [np.array(-0.0).astype(x.dtype) for x in arrays]
    padding = [(0, 0, 0)] * axis + [(0, 1, 0)]
    pairs = [
        lax.pad(lax.expand_dims(x, [axis]), zero, padding) for x, zero in zip(arrays, zeros, strict=True)
    ]

    def add(left: list[Array], right: list[Array]) -> list[Array]:
        return [a | b if a.dtype == bool else lax.add(a, b) for a, b in zip(left, right, strict=True)]

    # With one result in use, XLA would make a plain reduction of it, and store the padding.
    return lax.optimization_barrier(lax.reduce(pairs, zeros, add, [axis]))


_barrier_p: Any = primitive(
    "barrier",
    is_multiple=True,
    plain=lambda *arrays: arrays,
    on_cpu=lambda *arrays: lax.optimization_barrier(arrays),
    result_type=lambda *types: types,
    batch=lambda arrays, axes: (_barrier_p.bind(*arrays), axes),
    jvp=lambda arrays, tangents: (_barrier_p.bind(*arrays), [*tangents]),
)


def barrier(tree: T) -> T:
    """Returns the pytree unchanged. On a CPU, XLA neither folds its arrays as constants nor drops any."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _barrier_p.bind(*map(jnp.asarray, leaves)))


def reduce_at_once(
    operation: Callable[[Array, Array], Array], x: Array, start: Any, axes: Sequence[int]
) -> Array:
    """Returns x reduced over `axes` by `operation`, whose identity is `start`, in one kernel.

    It is for short axes. XLA makes a tree of kernels of any reduction that is not variadic.
    """
    starts = [np.array(start, x.dtype), np.int8(0)]
    operands = [x, jnp.zeros(x.shape, np.int8)]
    both = lax.reduce(operands, starts, lambda a, b: [operation(a[0], b[0]), b[1]], axes)
    return barrier(both)[0]


def reduce_together(
    rows: list[Array], operations: Sequence[Callable[[Array, Array], Array]], axes: list[int]
) -> list[Array]:
    """Returns each of several arrays of one shape reduced over `axes`, all in one kernel.

    `operations` has `lax.max` or `lax.add` for each array.
    """
    starts = [
        np.array(-np.inf if f is lax.max else 0, x.dtype) for f, x in zip(operations, rows, strict=True)
    ]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [f(x, y) for f, x, y in zip(operations, left, right, strict=True)]

    return barrier(lax.reduce(rows, starts, combine, axes))


def _by_shape(*arrays: Array, from_size: int, from_count: int) -> list[Array]:
    """Returns the arrays unchanged, with a kernel for those of each shape. It is `materialize` on a CPU."""

    def kernel(alike: list[Array]) -> Sequence[Array]:
        return _together(*alike) if alike[0].size >= from_size and len(alike) >= from_count else alike

    shapes = dict.fromkeys(x.shape for x in arrays)
    kernels = {shape: iter(kernel([x for x in arrays if x.shape == shape])) for shape in shapes}
    return [next(kernels[x.shape]) for x in arrays]


def _drop_unused(is_used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    inputs, outputs = ([*itertools.compress(x, is_used)] for x in (equation.invars, equation.outvars))
    return is_used, equation.replace(invars=inputs, outvars=outputs) if inputs else None


def _bind(arrays: Sequence[Array], options: dict[str, int]) -> Sequence[Array]:
    return _materialize_p.bind(*arrays, **options)


def _transpose(cotangents: Sequence[Any], *_: Any, **options: int) -> list[Any]:
    stored = iter(_bind([x for x in cotangents if not isinstance(x, Zero)], options))
    return [x if isinstance(x, Zero) else next(stored) for x in cotangents]


_materialize_p = primitive(
    "materialize",
    is_multiple=True,
    plain=lambda *arrays, **_: arrays,
    on_cpu=_by_shape,
    result_type=lambda *types, **_: types,
    batch=lambda arrays, axes, **options: (_bind(arrays, options), axes),
    jvp=lambda arrays, tangents, **options: (_bind(arrays, options), [*tangents]),
    transpose=_transpose,
    drop_unused=_drop_unused,
)


def materialize(tree: T, from_size: int = 1, from_count: int = 1) -> T:
    """Returns the pytree unchanged. On a CPU, its arrays of one shape are computed by one kernel, and stored.

    XLA follows this for up to 15 arrays. Fewer than `from_count` of them, or arrays of fewer than
    `from_size` values after any `vmap`, are left to it.
    """
    leaves, structure = jax.tree.flatten(tree)
    options = {"from_size": from_size, "from_count": from_count}
    return jax.tree.unflatten(structure, _bind([*map(jnp.asarray, leaves)], options)) if leaves else tree


def is_always_stored(equation: Any) -> bool:
    """Whether an equation of a traced program ends a kernel at any size."""
    return equation.primitive is _materialize_p and equation.params["from_size"] == 1


def together(tree: T) -> T:
    """Returns the pytree unchanged, with any two or more arrays of one shape computed by one kernel.

    It is `materialize` for results that are stored in any case, such as a loop's, where one alone needs
    nothing.
    """
    return materialize(tree, from_count=2)


def materialize_if_large(x: Array) -> Array:
    """Returns x unchanged, and has it stored if it is so large that this saves run time."""
    return materialize(x, _LARGE)
