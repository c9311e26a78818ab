"""Arrays that may be NumPy's or JAX's, and their dtypes. NumPy's stay so, which spares compiling."""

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
    """An array for a parameter, with no device work. Python floats keep all their digits.

    It is a copy, as the caller may go on to change a NumPy array in place.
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
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: x.astype(dtype) if hasattr(x, "astype") else np.asarray(x, dtype), tree)


def promote(*dtypes: Any) -> Any:
    """The widest floating dtype among these, at least float32, or None if there is none."""
    sizes = [dtype.itemsize for dtype in map(float_dtype, dtypes) if dtype is not None]
    return None if not sizes else np.dtype(np.float64 if max(sizes) == 8 else np.float32)


def broadcast_batch(x: Any, batch: tuple[int, ...], event_ndim: int) -> Any:
    """Broadcasts the axes before the last `event_ndim`."""
    event = ((1,) * event_ndim + x.shape)[x.ndim :]
    return (jnp if isinstance(x, jax.Array) else np).broadcast_to(x, batch + event)


def broadcast_tree(tree: T, shape: tuple[int, ...]) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), tree)


def map_shared(function: Callable[[Array], Array], x: Array, batch: tuple[int, ...]) -> Array:
    """`function` of an x that broadcasts with `batch`, given to it in the shape `(count, *batch)`."""
    shape = jnp.broadcast_shapes(x.shape, batch)
    padded = (1,) * (len(shape) - len(batch)) + batch
    shared_first = sorted(range(len(shape)), key=lambda axis: padded[axis] != 1)
    moved = jnp.broadcast_to(x, shape).transpose(shared_first)
    rows = function(moved.reshape(moved.size // max(math.prod(batch), 1), *batch))
    return rows.reshape(moved.shape).transpose(np.argsort(shared_first))


def strong_dtype(value: Any) -> Any:
    """The floating dtype of a value given as an array. Python numbers, traced or not, have none."""
    return None if getattr(value, "weak_type", False) else promote(getattr(value, "dtype", None))


def default_dtype(*values: Any) -> np.dtype:
    return promote(*map(strong_dtype, values)) or np.dtype(jnp.result_type(float))


def along_new_axis(values: Any, like: Array) -> Array:
    """A vector, shaped to broadcast as a new first axis of `like`."""
    return jnp.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


def in_segments(x: Array, length: int) -> Array:
    """Cuts the first axis into consecutive segments, as [segments, length, ...]. Zeros fill the last one."""
    padded = jnp.pad(x, [(0, -len(x) % length)] + [(0, 0)] * (x.ndim - 1))
    return padded.reshape(len(padded) // length, length, *x.shape[1:])
