"""Arithmetic on log probabilities. -inf is an ordinary value: it gives no NaN, in derivatives either."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._numerics.elementary import expm1_over, log, log1p
from jaxtos._numerics.floats import epsilon, finite_or, largest, smallest

LOG_HALF = -math.log(2)
_UNDERFLOW = -800.0  # exp of this is zero in float64
_MOST_ROUNDING = 0.03  # as the manual states
_MOST_WRITTEN_OUT = 16  # rows; a reduction was the slower at 10, and the limit itself is an estimate


def safe_log(x: Array) -> Array:
    """log x, and -inf with derivative zero for x <= 0."""
    return jnp.where(x <= 0, -jnp.inf, log(jnp.where(x <= 0, 1, x)))


def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y) for positive x and y, also where the ratio overflows or underflows. For a `formula`."""
    ratio = x / y
    fits = (ratio > smallest(ratio) ** 0.5) & (ratio < largest(ratio) ** 0.5)
    return log(jnp.where(fits, ratio, x)) - jnp.where(fits, 0, log(y))


def log_width(low: Array, high: Array) -> Array:
    """log(high - low), also where that difference is subnormal; -inf if it is not positive."""
    is_small = jnp.maximum(jnp.abs(low), jnp.abs(high)) < 2.0**-64
    scale = jnp.where(is_small, 2.0**60, jnp.ones((), low.dtype))
    return safe_log(high * scale - low * scale) + jnp.where(is_small, 60 * LOG_HALF, 0)


def difference(a: Array, b: Array) -> Array:
    """a - b, and -inf wherever a is: 0 / 0 counts as 0."""
    zero = a == -jnp.inf
    return jnp.where(zero, -jnp.inf, jnp.where(zero, 0, a) - jnp.where(zero, 0, b))


def share(a: Array, total: Array) -> Array:
    return jnp.exp(difference(a, total))


def log_add(a: Array, b: Array) -> Array:
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + log1p(share(low, finite_or(high, low)))


def sum_rows(x: Array) -> Array:
    """The sum over the first axis. A short one is written out, as XLA reduces it slowly."""
    return sum(x[1:], x[0]) if len(x) <= _MOST_WRITTEN_OUT else x.sum(0)


def max_rows(x: Array) -> Array:
    return functools.reduce(jnp.maximum, x) if len(x) <= _MOST_WRITTEN_OUT else x.max(0)


def log_sum(x: Array, axis: int = 0) -> Array:
    shift = lax.stop_gradient(finite_or(jnp.max(x, axis, keepdims=True), 0))
    return safe_log(jnp.exp(x - shift).sum(axis)) + shift.squeeze(axis)


def probability(log_p: Array) -> Array:
    """exp, with a derivative of zero where it has underflowed, even if that of `log_p` has overflowed."""
    return jnp.exp(jnp.where(log_p < _UNDERFLOW, _UNDERFLOW, log_p))


def log_complement(a: Array) -> Array:
    """log(1 - exp(a)) for a < 0 (Maechler, 2012), with one log for both regimes."""
    near_one, p = a > LOG_HALF, probability(a)
    small = jnp.where(near_one, a, 0)
    q = jnp.where(near_one, -small * expm1_over(small), 1 - p)
    return log(q) + jnp.where(near_one, 0, (1 - q) - p)


def softplus(x: Array) -> Array:
    return log_add(x, jnp.zeros_like(x))


def tails_from(log_tail: Array, is_upper: Array | bool) -> tuple[Array, Array]:
    """(log cdf, log survival) from one of the two that has full relative accuracy, and is not near 1."""
    other = log1p(-probability(log_tail))
    return jnp.where(is_upper, other, log_tail), jnp.where(is_upper, log_tail, other)


def tails_from_smaller(log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
    is_upper = log_sf < log_cdf
    return tails_from(jnp.where(is_upper, log_sf, log_cdf), is_upper)


def tails_within(log_cdf: Array, log_sf: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """With their limits before and after the support."""
    log_cdf = jnp.where(before, -jnp.inf, jnp.where(after, 0, log_cdf))
    return log_cdf, jnp.where(before, 0, jnp.where(after, -jnp.inf, log_sf))


def rounding_error(log_p: Array) -> Array:
    """The relative error of a probability that is held as its log."""
    return epsilon(log_p) * (1 + jnp.abs(finite_or(lax.stop_gradient(log_p), 0)))


def is_swamped(log_mass: Array, log_ratio: ArrayLike = 0.0) -> Array:
    """Whether the rounding of a log mass spoils a ratio to that mass, whose own log may be given.

    Every answer that is such a ratio is NaN there, or an error. See `_law/precision.py`.
    """
    return rounding_error(log_mass) > _MOST_ROUNDING * jnp.maximum(jnp.abs(log_ratio), 1)
