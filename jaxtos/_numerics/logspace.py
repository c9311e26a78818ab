"""Arithmetic on log probabilities. -inf is an ordinary value: it gives no NaN, in derivatives either.

A window's probability may be far too small for a float, so probabilities are held as logs. The functions are
elementwise and broadcast their arguments, except for those that reduce an axis.
"""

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
    """Returns log(x / y) for positive x and y, also where the ratio overflows or underflows.

    It is meant for use inside a `formula`.
    """
    ratio = x / y
    fits = (ratio > smallest(ratio) ** 0.5) & (ratio < largest(ratio) ** 0.5)
    return log(jnp.where(fits, ratio, x)) - jnp.where(fits, 0, log(y))


def log_width(low: Array, high: Array) -> Array:
    """log(high - low), also where that difference is subnormal; -inf if it is not positive."""
    is_small = jnp.maximum(jnp.abs(low), jnp.abs(high)) < 2.0**-64
    scale = jnp.where(is_small, 2.0**60, jnp.ones((), low.dtype))
    return safe_log(high * scale - low * scale) + jnp.where(is_small, 60 * LOG_HALF, 0)


def difference(a: Array, b: Array) -> Array:
    """Returns a - b, the log of a ratio of probabilities. It is -inf wherever a is, so 0 / 0 counts as 0."""
    zero = a == -jnp.inf
    return jnp.where(zero, -jnp.inf, jnp.where(zero, 0, a) - jnp.where(zero, 0, b))


def share(a: Array, total: Array) -> Array:
    """Returns exp(a - total), the plain ratio of two probabilities that are given as logs. 0 / 0 is 0."""
    return jnp.exp(difference(a, total))


def log_add(a: Array, b: Array) -> Array:
    """Returns log(exp(a) + exp(b))."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + log1p(share(low, finite_or(high, low)))


def sum_rows(x: Array) -> Array:
    """The sum over the first axis. A short one is written out, as XLA reduces it slowly."""
    return sum(x[1:], x[0]) if len(x) <= _MOST_WRITTEN_OUT else x.sum(0)


def max_rows(x: Array) -> Array:
    """The maximum over the first axis. A short one is written out, as in `sum_rows`."""
    return functools.reduce(jnp.maximum, x) if len(x) <= _MOST_WRITTEN_OUT else x.max(0)


def log_sum(x: Array, axis: int = 0) -> Array:
    """Returns the log of the sum of exp(x) over an axis, which is -inf if every term is."""
    shift = lax.stop_gradient(finite_or(jnp.max(x, axis, keepdims=True), 0))
    return safe_log(jnp.exp(x - shift).sum(axis)) + shift.squeeze(axis)


def probability(log_p: Array) -> Array:
    """Returns exp(log_p). Far past underflow its derivative is 0, even if that of `log_p` overflows."""
    return jnp.exp(jnp.where(log_p < _UNDERFLOW, _UNDERFLOW, log_p))


def log_complement(a: Array) -> Array:
    """log(1 - exp(a)) for a < 0 (Maechler, 2012), with one log for both regimes."""
    near_one, p = a > LOG_HALF, probability(a)
    small = jnp.where(near_one, a, 0)
    q = jnp.where(near_one, -small * expm1_over(small), 1 - p)
    return log(q) + jnp.where(near_one, 0, (1 - q) - p)


def softplus(x: Array) -> Array:
    """Returns log(1 + exp(x))."""
    return log_add(x, jnp.zeros_like(x))


def tails_from(log_tail: Array, is_upper: Array | bool) -> tuple[Array, Array]:
    """Returns the log cdf and the log survival function, from the log of one of them.

    That one is the survival function where `is_upper`. It must have full relative accuracy, and not be near
    1.
    """
    other = log1p(-probability(log_tail))
    return jnp.where(is_upper, other, log_tail), jnp.where(is_upper, log_tail, other)


def tails_from_smaller(log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
    """Returns the log cdf and the log survival function, with the larger computed anew from the smaller."""
    is_upper = log_sf < log_cdf
    return tails_from(jnp.where(is_upper, log_sf, log_cdf), is_upper)


def tails_within(log_cdf: Array, log_sf: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """Returns the log cdf and the log survival function, with their limits outside the support.

    Those are (-inf, 0) where the mask `before` holds, and (0, -inf) where `after` does.
    """
    log_cdf = jnp.where(before, -jnp.inf, jnp.where(after, 0, log_cdf))
    return log_cdf, jnp.where(before, 0, jnp.where(after, -jnp.inf, log_sf))


def rounding_error(log_p: Array) -> Array:
    """Returns the relative error that a probability has from being held as its log. It has no derivative."""
    return epsilon(log_p) * (1 + jnp.abs(finite_or(lax.stop_gradient(log_p), 0)))


def is_swamped(log_mass: Array, log_ratio: ArrayLike = 0.0) -> Array:
    """Returns where the rounding of `log_mass` is too large for a ratio to that mass to be of use.

    `log_ratio` is the log of the ratio, if that is known. A large one can bear more error.

    Every answer that is such a ratio is NaN there, or an error. See `_law/precision.py`.
    """
    return rounding_error(log_mass) > _MOST_ROUNDING * jnp.maximum(jnp.abs(log_ratio), 1)
