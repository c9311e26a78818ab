"""The limits and the bits of float32 and float64, and the floats as an ordered set.

Numbering the floats lets a search bisect them, and so end in as many steps as a float has bits. Subnormals
count as zero, as they do in XLA. Every function of arrays is elementwise.
"""

import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


class HasDtype(Protocol):
    """Anything with a floating dtype, such as an array or a law."""

    @property
    def dtype(self) -> np.dtype: ...


def epsilon(x: HasDtype) -> float:
    """Returns the gap between 1 and the next float, in the dtype of x."""
    return float(jnp.finfo(x.dtype).eps)


def largest(x: HasDtype) -> float:
    """Returns the largest finite float in the dtype of x."""
    return float(jnp.finfo(x.dtype).max)


def smallest(x: HasDtype) -> float:
    """Returns the smallest positive float that is not subnormal, in the dtype of x."""
    return float(jnp.finfo(x.dtype).tiny)


def log_near_underflow(x: HasDtype) -> float:
    """Returns the log of a probability that is close to underflow in the dtype of x.

    That probability still has all its digits, but is too small to multiply by much.
    """
    return 0.9 * math.log(smallest(x))


def is_double(x: HasDtype) -> bool:
    """Returns whether the dtype of x is float64. It can index a pair of constants for float32 and float64."""
    return bool(x.dtype == np.float64)


def mantissa_bits(x: HasDtype) -> int:
    """Returns the number of stored bits of the mantissa in the dtype of x, without the leading 1."""
    return 52 if is_double(x) else 23


def exponent_bias(x: HasDtype) -> int:
    return 1023 if is_double(x) else 127


def to_bits(x: Array) -> Array:
    """Returns the bits of x as signed integers of the same width. They have no derivative."""
    return lax.bitcast_convert_type(lax.stop_gradient(x), np.int64 if is_double(x) else np.int32)


def from_bits(bits: Array) -> Array:
    """Returns the floats that have these bits, which undoes `to_bits`."""
    return lax.bitcast_convert_type(bits, np.float64 if bits.dtype == np.int64 else np.float32)


@jax.jit(inline=True)
def power_of_two(exponent: Array) -> Array:
    """2**exponent for a whole exponent that does not overflow. It is 0 on underflow, and for NaN."""
    bias, digits = exponent_bias(exponent), mantissa_bits(exponent)
    # Adding 2**digits leaves the whole number in the low bits, from where it is shifted into place.
    field = jnp.where(exponent > -bias, exponent, -bias) + float(2**digits + bias)
    return from_bits(to_bits(field) << digits)


def to_ordinal(x: Array) -> Array:
    """Returns the signed integer that numbers each float in order: neighbours differ by 1, and zero is 0."""
    magnitude = jnp.maximum(to_bits(jnp.abs(x)) - (2 ** mantissa_bits(x) - 1), 0)
    return jnp.where(x < 0, -magnitude, magnitude)


def from_ordinal(ordinal: Array) -> Array:
    """Returns the float that `to_ordinal` gives this number."""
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
    """The next float below x, with the derivative of x. Infinities stay."""
    return -next_up(-x)


def clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip`, except that at a tie the whole derivative goes to x."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def saturate(x: Array) -> Array:
    """Returns x with each infinity replaced by the largest finite float of its sign."""
    return clamp(x, -largest(x), largest(x))


def finite_or(x: Array, fill: ArrayLike) -> Array:
    """Returns x, with `fill` wherever it is infinite or NaN."""
    return jnp.where(jnp.isfinite(x), x, fill)


def number_or(x: Array, fill: ArrayLike) -> Array:
    """Returns x, with `fill` wherever it is NaN. Infinities stay."""
    return jnp.where(jnp.isnan(x), fill, x)
