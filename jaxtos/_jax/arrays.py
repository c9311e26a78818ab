"""Conversions, dtypes and changes of shape, for arrays that may be NumPy's or JAX's.

Every JAX operation outside `jit` compiles a small program. So the functions that read a call's arguments
leave NumPy's arrays in NumPy, which spares that.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.internals import Tracer

T = TypeVar("T")
Rows = Sequence[Array] | Array  # a few arrays, or the first axis of one


def as_array(value: Any) -> Any:
    """Returns a parameter as an array, with no work on a device.

    A JAX array is returned as it is, and a list that holds tracers becomes one. Anything else becomes a NumPy
    array of float64, so that Python floats keep all their digits. That is a copy, as the caller may go on to
    change a NumPy array in place.
    """
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and any(isinstance(x, Tracer) for x in jax.tree.leaves(value)):
        return jnp.asarray(value)
    return np.array(value, np.float64)


def float_dtype(dtype: Any) -> Any:
    """`dtype` as JAX would hold it, or None if it is not a floating one."""
    with contextlib.suppress(TypeError):
        if dtype is not None and jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    return None


def cast(tree: T, dtype: Any) -> T:
    """Returns the pytree with every leaf in `dtype`. NumPy's arrays stay NumPy's, and overflow silently."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: x.astype(dtype) if hasattr(x, "astype") else np.asarray(x, dtype), tree)


def promote(*dtypes: Any) -> Any:
    """Returns the widest floating dtype among these, at least float32, or None if none is floating."""
    sizes = [dtype.itemsize for dtype in map(float_dtype, dtypes) if dtype is not None]
    return None if not sizes else np.dtype(np.float64 if max(sizes) == 8 else np.float32)


def broadcast_batch(x: Any, batch: tuple[int, ...], event_ndim: int) -> Any:
    """Returns x with the shape `(*batch, *event)`, where `event` is that of its last `event_ndim` axes.

    An x with fewer axes than that gets leading axes of length 1. A NumPy array stays NumPy's.
    """
    event = ((1,) * event_ndim + x.shape)[x.ndim :]
    return (jnp if isinstance(x, jax.Array) else np).broadcast_to(x, batch + event)


def broadcast_tree(tree: T, shape: tuple[int, ...]) -> T:
    """Returns the pytree with each of its arrays broadcast to `shape`."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), tree)


def map_shared(function: Callable[[Array], Array], x: Array, batch: tuple[int, ...]) -> Array:
    """Applies an elementwise `function`, which takes and returns [count, *batch], to an x of any shape.

    x must broadcast with `batch`, and the result has that broadcast shape. All the axes along which one batch
    element meets several values of x are merged into `count`.
    """
    shape = jnp.broadcast_shapes(x.shape, batch)
    padded = (1,) * (len(shape) - len(batch)) + batch
    shared_first = sorted(range(len(shape)), key=lambda axis: padded[axis] != 1)
    moved = jnp.broadcast_to(x, shape).transpose(shared_first)
    rows = function(moved.reshape(moved.size // max(math.prod(batch), 1), *batch))
    return rows.reshape(moved.shape).transpose(np.argsort(shared_first))


def strong_dtype(value: Any) -> Any:
    """Returns the floating dtype that an array asks for, at least float32, or None if it asks for none.

    Integers ask for none, and nor do Python numbers, traced or not.
    """
    return None if getattr(value, "weak_type", False) else promote(getattr(value, "dtype", None))


def default_dtype(*values: Any) -> np.dtype:
    """Returns the widest `strong_dtype` of the values, or JAX's default float if none has one."""
    return promote(*map(strong_dtype, values)) or np.dtype(jnp.result_type(float))


def along_new_axis(values: Any, like: Array) -> Array:
    """Returns the vector `values` in the dtype of `like`, as [len(values), 1, ..., 1].

    It has one axis more than `like`, and so broadcasts against it as a new first axis.
    """
    return jnp.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


def in_segments(x: Array, length: int) -> Array:
    """Cuts the first axis into consecutive segments, as [segments, length, ...]. Zeros fill the last one."""
    padded = jnp.pad(x, [(0, -len(x) % length)] + [(0, 0)] * (x.ndim - 1))
    return padded.reshape(len(padded) // length, length, *x.shape[1:])
