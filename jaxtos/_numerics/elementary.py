"""Elementary functions that a CPU can vectorise.

XLA calls the C library for `arctan` and for a float64 log, one element at a time, which keeps the
whole kernel from being vectorised. The log here takes longer to compile, so it replaces XLA's for
large arrays only. That choice is made at lowering, after any `vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.internals import primitive
from jaxtos._numerics.floats import (
    exponent_bias,
    from_bits,
    is_double,
    largest,
    mantissa_bits,
    power_of_two,
    smallest,
    to_bits,
)

_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_HEADROOM = 8  # e-folds under the largest float, which a product with a parameter may need
_LARGE = 512  # measured: from here on the run time saved is a tenth of a small likelihood's


def polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Returns the sum of `coefficients[i] * x**i`, by Horner's rule. It needs two coefficients or more."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def wide_polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Returns the same as `polynomial`, for eight coefficients or more, by four short chains.

    Those run side by side, where one long chain would wait on itself.
    """
    return polynomial([polynomial(coefficients[i::4], jnp.square(x * x)) for i in range(4)], x)


def fit_polynomial(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """Returns the coefficients of a near-minimax fit to `function` on [-1, 1], as `polynomial` takes them.

    It runs in NumPy. A second pass fits what rounding left.
    """
    chebyshev, nodes = np.polynomial.chebyshev, np.polynomial.chebyshev.chebpts1(1000)
    basis, values, coefficients = chebyshev.chebvander(nodes, degree), function(nodes), np.zeros(degree + 1)
    for _ in range(2):
        residual = values - np.polynomial.polynomial.polyval(nodes, coefficients)
        # The basis is orthogonal at these nodes, so least squares is a projection.
        coefficients += chebyshev.cheb2poly((basis * residual[:, None]).sum(0) / np.square(basis).sum(0))
    return coefficients.tolist()


def _log_double(x: Array) -> Array:
    """Returns log x for float64, by operations that vectorise.

    For the mantissa m, log m = 2 atanh((m - 1) / (m + 1)), whose series needs 10 terms (as in fdlibm).
    """
    bits = to_bits(x)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    m = from_bits(bits - (exponent << 52))
    s = (m - 1) / (m + 1)
    series = s * polynomial([2 / (2 * i + 1) for i in range(10)], s * s)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + series
    special = jnp.where(x > 1, jnp.inf, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x >= smallest(x)) & (x < jnp.inf), value, special)


def _log_for_cpu(x: Array) -> Array:
    """Returns log x, by `_log_double` for large arrays and scalars of float64, and else by XLA's own."""
    is_tuned = is_double(x) and (x.size >= _LARGE or x.ndim == 0)  # a `formula` is traced on scalars
    return _log_double(x) if is_tuned else lax.log(x)


def _log1p(x: Array) -> Array:
    """Returns log(1 + x), as the log of the rounded sum plus what that rounding lost.

    The `abs` stops XLA from simplifying the loss to zero.
    """
    rounded = 1 + x
    return log(rounded) + jnp.where(jnp.abs(x) < 0.5, x - (jnp.abs(rounded) - 1), 0)


def _logarithm(name: str, plain: Callable[..., Array], on_cpu: Callable[..., Array], shift: int) -> Any:
    """Returns the function x -> log(shift + x), as a new primitive that a CPU compiles by `on_cpu`."""

    def jvp(xs: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        return new.bind(*xs), tangents[0] / (shift + xs[0] if shift else xs[0])

    new = primitive(
        name,
        plain=plain,
        on_cpu=on_cpu,
        result_type=lambda x: x.update(weak_type=False),
        batch=lambda xs, axes: (new.bind(*xs), axes[0]),
        jvp=jvp,
    )
    return lambda x: new.bind(jnp.asarray(x))


log: Callable[[Any], Array] = _logarithm("log", lax.log, _log_for_cpu, 0)
log1p: Callable[[Any], Array] = _logarithm("log1p", lax.log1p, _log1p, 1)


@functools.cache
def _arctan_coefficients(degree: int) -> list[float]:
    """Returns the coefficients of arctan(r) / r as a polynomial in 2 r**2 - 1."""
    return fit_polynomial(lambda v: np.arctan(np.sqrt((v + 1) / 2)) / np.sqrt((v + 1) / 2), degree)


def arctan_over(r: Array) -> Array:
    """arctan(r) / r for |r| <= 1. The degrees are the least that reach the last place."""
    return polynomial(_arctan_coefficients(19 if is_double(r) else 8), 2 * r * r - 1)


def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2."""
    odd_powers = range(1, 22 if is_double(x) else 14, 2)
    return x * polynomial([(-1) ** (i // 2) * math.pi**i / math.factorial(i) for i in odd_powers], x * x)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """Returns exp(x) - 1, with exp(x) as its derivative.

    JAX takes the derivative to be the value plus 1, which has no digits for a very negative x.
    """
    return jnp.expm1(x)


expm1.defjvps(lambda tangent, _, x: tangent * jnp.exp(x))


def expm1_over(x: Array) -> Array:
    """(exp(x) - 1) / x for |x| <= log 2, by as much of its series as reaches the last place."""
    return polynomial([1 / math.factorial(i) for i in range(1, 18 if is_double(x) else 10)], x)


def exp_excess(x: Array) -> Array:
    """exp(x) - 1 - x, to full relative accuracy."""
    near = jnp.abs(x) < 0.5
    small = jnp.where(near, x, 0)
    series = polynomial([1 / math.factorial(i) for i in range(2, 16 if is_double(x) else 9)], small)
    return jnp.where(near, small * small * series, jnp.exp(x) - 1 - x)


def capped_exp(x: Array, value: Array | None = None) -> Array:
    """Returns exp(x), or `value` if the caller has a more accurate one.

    Within a few e-folds of overflow it returns inf, with a derivative of zero.
    """
    return jnp.where(x > math.log(largest(x)) - _HEADROOM, jnp.inf, jnp.exp(x) if value is None else value)


def power_of_ratio(x: Array, y: Array, power: Array) -> tuple[Array, Array]:
    """Returns `(x / y)**power`, capped as in `capped_exp`, and log(x / y), for positive x and y.

    The whole powers of 2 are taken out exactly, since an exp would lose as many last places as its argument
    is large.
    """
    octaves = ((to_bits(x) - to_bits(y)).astype(x.dtype) * 2.0 ** -mantissa_bits(x)).astype(jnp.int32)
    half, whole = (octaves >> 1).astype(x.dtype), octaves.astype(x.dtype)
    log_rest = log(x * power_of_two(-half) * power_of_two(half - whole) / y)
    log_value = power * (log_base := log_rest + whole * math.log(2))
    head = from_bits(to_bits(power) & -4096)  # 12 bits shorter, for an exact product (Dekker, 1971)
    # XLA computes `shift` anew in each kernel that reads it, and may round each copy in its own way. A
    # floor of anything but an exact value could then differ between the copies.
    shift = jnp.floor(jnp.clip(head * whole, 1 - exponent_bias(x), exponent_bias(x)))
    fraction = (head * whole - shift) + (power - head) * whole
    value = jnp.exp(power * log_rest + fraction * math.log(2)) * power_of_two(shift)
    return capped_exp(log_value, value), log_base
