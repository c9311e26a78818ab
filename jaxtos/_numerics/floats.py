"""The representable numbers as an ordered set. Subnormals count as zero, as they do in XLA."""

import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


class HasDtype(Protocol):
    """An array, or a law."""

    @property
    def dtype(self) -> np.dtype: ...


def epsilon(x: HasDtype) -> float:
    return float(jnp.finfo(x.dtype).eps)


def largest(x: HasDtype) -> float:
    return float(jnp.finfo(x.dtype).max)


def smallest(x: HasDtype) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def log_near_underflow(x: HasDtype) -> float:
    """The log of a probability that still has all its digits, but is too small to multiply by much."""
    return 0.9 * math.log(smallest(x))


def is_double(x: HasDtype) -> bool:
    return bool(x.dtype == np.float64)


def mantissa_bits(x: HasDtype) -> int:
    return 52 if is_double(x) else 23


def exponent_bias(x: HasDtype) -> int:
    return 1023 if is_double(x) else 127


def to_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(lax.stop_gradient(x), np.int64 if is_double(x) else np.int32)


def from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64 if bits.dtype == np.int64 else np.float32)


@jax.jit(inline=True)
def power_of_two(exponent: Array) -> Array:
    """2**exponent for a whole exponent that does not overflow. It is 0 on underflow, and for NaN."""
    bias, digits = exponent_bias(exponent), mantissa_bits(exponent)
    # Adding 2**digits leaves the whole number in the low bits, from where it is shifted into place.
    field = jnp.where(exponent > -bias, exponent, -bias) + float(2**digits + bias)
    return from_bits(to_bits(field) << digits)


def to_ordinal(x: Array) -> Array:
    """Numbers the floats in order: neighbours differ by 1, and zero is 0."""
    magnitude = jnp.maximum(to_bits(jnp.abs(x)) - (2 ** mantissa_bits(x) - 1), 0)
    return jnp.where(x < 0, -magnitude, magnitude)


def from_ordinal(ordinal: Array) -> Array:
    subnormals = 2 ** (52 if ordinal.dtype == np.int64 else 23) - 1
    magnitude = from_bits(jnp.abs(ordinal) + subnormals)
    return jnp.where(ordinal == 0, 0, jnp.where(ordinal < 0, -magnitude, magnitude))


def ordinal_midpoint(low: Array, high: Array) -> Array:
    """floor((low + high) / 2) with no overflow."""
    return (low >> 1) + (high >> 1) + (low & high & 1)


def next_up(x: Array) -> Array:
    """The next float above x, with the derivative of x. Infinities stay."""
    finite = jnp.isfinite(x)
    safe = jnp.where(finite, x, 0)
    return jnp.where(finite, from_ordinal(to_ordinal(safe) + 1) + (safe - lax.stop_gradient(safe)), x)


def next_down(x: Array) -> Array:
    return -next_up(-x)


def clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip`, except that at a tie the whole derivative goes to x."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def saturate(x: Array) -> Array:
    return clamp(x, -largest(x), largest(x))


def finite_or(x: Array, fill: ArrayLike) -> Array:
    return jnp.where(jnp.isfinite(x), x, fill)


def number_or(x: Array, fill: ArrayLike) -> Array:
    return jnp.where(jnp.isnan(x), fill, x)
