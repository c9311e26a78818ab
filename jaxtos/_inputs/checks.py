"""Checks of the plain arguments that many functions share."""

import math
import operator
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxtos._adapters.tfp.private import value_of
from jaxtos._jax.arrays import as_array
from jaxtos._jax.concrete import at_index, is_concrete
from jaxtos._jax.internals import Tracer
from jaxtos._jax.settings import check_static_shape

MOST_DRAWS = 2**31 - 1


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    is_typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if is_typed and shape != ():
        raise TypeError(f"key has the shape {shape}. Pass one key, and use jax.vmap for many.")
    if not is_typed and not (dtype == np.uint32 and shape in ((2,), (4,))):
        raise TypeError(f"key={key!r:.60} is not one PRNG key. Pass jax.random.key(seed).")


def static_int(name: str, value: Any, least: int | None = None) -> int:
    if isinstance(value, Tracer):
        raise TypeError(
            f"{name}={value} is traced, and it must be static. Under jit, use static_argnames or close over "
            "it. Neither vmap nor scan can vary it: loop over its values in Python."
        )
    check_static_shape((value,))
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name}={value!r:.60} is a {type(value).__name__}. Pass an integer.") from None
    if least is not None and number < least:
        raise ValueError(f"{name}={number} is too small. Pass {least} or more.")
    return number


def check_rank(k: Any, n: int, among: str = "components") -> int:
    """k counted from 1 at the minimum."""
    k = static_int("k", k)
    if k == 0:
        raise ValueError(
            "k=0 is no rank: ranks start at 1. Pass k=1 for the minimum, or k=-1 for the maximum."
        )
    if abs(k) > n:
        raise ValueError(f"k={k} is out of range for {n} {among}. Pass 1 to {n}, or -1 to -{n}.")
    return k if k > 0 else n + 1 + k


def check_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, list | tuple) or np.ndim(shape) == 1 else (shape,)
    sizes = tuple(static_int("shape", size, 0) for size in sizes)
    if math.prod(sizes) > MOST_DRAWS:
        raise ValueError(
            f"shape={sizes} is over the limit of {MOST_DRAWS:,} draws. Split it over several keys."
        )
    return sizes


def check_choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={value!r} is unknown. Pass one of {', '.join(map(repr, options))}.")


def check_dtype(dtype: Any) -> np.dtype:
    try:
        wanted = np.dtype(dtype)
    except TypeError:
        wanted = None
    if wanted is None or wanted not in (np.float32, np.float64):
        raise TypeError(f"dtype={dtype!r} is not supported. Pass float32 or float64.")
    if dtype is not float and jax.dtypes.canonicalize_dtype(wanted) != wanted:
        raise ValueError(
            "dtype=float64 needs jax.config.update('jax_enable_x64', True). Set that, or pass float32."
        )
    return np.dtype(jax.dtypes.canonicalize_dtype(wanted))


def real_array(name: str, value: Any, *, finite: bool = False) -> Any:
    """An array of real numbers, with no NaN if it is concrete."""
    check_static_shape(getattr(value, "shape", ()))
    try:
        if isinstance(value, str | bytes) or np.issubdtype(
            getattr(value, "dtype", float), np.complexfloating
        ):
            raise ValueError
    except TypeError:  # a dtype that NumPy does not know, such as pandas' own
        pass
    except ValueError:
        raise TypeError(f"{name}={value!r:.60} is not real. Pass a number or an array of numbers.") from None
    try:
        array = as_array(value_of(value))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name}={value!r:.60} is not numeric. Pass a number or an array of numbers."
        ) from None
    if is_concrete(array):
        known = np.asarray(array)
        faults = ~np.isfinite(known) if finite else np.isnan(known)
        if faults.any():
            raise ValueError(f"{name} holds {known[faults][0]}{at_index(faults)}. Replace it with a number.")
    return array
