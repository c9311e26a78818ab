"""The tail of the standard normal Z as a log, and its inverse from a log probability.

Each is one polynomial after a change of variable, so it vectorises, and it holds far past the point at which
the probability underflows. The polynomials are fitted to SciPy's functions on first use.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxtos._numerics.elementary import fit_polynomial, log, polynomial, wide_polynomial
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.random import Level

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LOG_2 = math.log(2)


# The Mills ratio R(t) = P(Z > t) / density(t) is u P(2 u - 1), for a polynomial P and u = 4 / (t + 4.5),
# which maps t >= -1/2 onto (0, 1] (after Shepherd and Laframboise, 1981). 4 needs the lowest degree.
LEAST_MILLS_ARGUMENT = -0.5
_NUMERATOR = 4.0


@functools.cache
def _mills_coefficients(degree: int) -> list[float]:
    """Returns the coefficients of the polynomial P in the Mills ratio, as described above."""

    def exact(v: np.ndarray) -> np.ndarray:
        u = (v + 1) / 2
        t = _NUMERATOR * (1 - u) / u + LEAST_MILLS_ARGUMENT
        return special.erfcx(t / math.sqrt(2)) * math.sqrt(math.pi / 2) / u

    return fit_polynomial(exact, degree)


def _reduce(t: Array) -> tuple[Array, list[float]]:
    """Returns u at t, and the coefficients of P. The degrees are the least that reach the last place."""
    u = _NUMERATOR / (t + (_NUMERATOR - LEAST_MILLS_ARGUMENT))
    return u, _mills_coefficients(24 if is_double(t) else 10)


def mills_ratio(t: Array) -> Array:
    """Returns R(t) = P(Z > t) / density(t), for t >= `LEAST_MILLS_ARGUMENT`."""
    u, coefficients = _reduce(t)
    return u * (wide_polynomial if is_double(t) else polynomial)(coefficients, 2 * u - 1)


def mills_ratio_and_slope(a: Array, b: Array) -> tuple[Array, Array]:
    """Returns the Mills ratio R(b), and (R(a) - R(b)) / (b - a).

    Nothing cancels when a is near b, since Horner's rule is run on the divided difference.
    """
    (u, coefficients), (v, _) = _reduce(a), _reduce(b)
    x, y = 2 * u - 1, 2 * v - 1
    slope: Any = coefficients[-1]
    value = slope * y + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        slope, value = slope * x + value, value * y + coefficient
    return v * value, (value + 2 * u * slope) * u * v / _NUMERATOR


_CENTRE = 0.5  # up to here, degree 4 reaches the last place of float32


@functools.cache
def _central_coefficients() -> list[float]:
    """Returns a fit of log(2 P(Z > t)) / t for t from 0 to `_CENTRE`, with that range mapped to [-1, 1]."""

    def exact(v: np.ndarray) -> np.ndarray:
        t = (v + 1) * (_CENTRE / 2)
        return np.log1p(-special.erf(t / math.sqrt(2))) / t

    return fit_polynomial(exact, 4)


@jax.custom_jvp
def log_upper_tail(t: Array) -> Array:
    """log P(Z > t), to full relative accuracy for t >= 0."""
    far = log(mills_ratio(t)) - (0.5 * t * t + LOG_SQRT_2PI)
    if is_double(t):
        return far
    # The median of n copies magnifies the rounding of `far` by sqrt(n). Near 0 a series rounds less.
    return jnp.where(
        t < _CENTRE, t * polynomial(_central_coefficients(), t * (2 / _CENTRE) - 1) - _LOG_2, far
    )


log_upper_tail.defjvp(lambda ts, tangents: (log_upper_tail(*ts), -tangents[0] / mills_ratio(*ts)))


@functools.cache
def _inverse_coefficients(degree: int) -> list[float]:
    """Returns a fit of t / (sqrt(L) - sqrt(log 2)) in 2 (log 2 / L)**(1/8) - 1, where L = -log P(Z > t)."""
    nodes = np.polynomial.chebyshev.chebpts1(400)
    depth = _LOG_2 / ((1 + nodes) / 2) ** 8
    t = -special.ndtri_exp(-depth)
    polish = (special.log_ndtr(-t) + depth) * special.erfcx(t / math.sqrt(2)) * math.sqrt(math.pi / 2)
    factor = np.sqrt(depth) - math.sqrt(_LOG_2)
    fit = np.zeros(degree + 1)
    for _ in range(2):  # least squares loses 20 last places, which a fit of its residual wins back
        residual = (t + polish) / factor - np.polynomial.chebyshev.chebval(nodes, fit)
        fit += np.polynomial.chebyshev.chebfit(nodes, residual, degree, w=np.minimum(factor, 1))
    return np.polynomial.chebyshev.cheb2poly(fit).tolist()  # their sizes add up to 3, so no digits are lost


def invert_upper_tail(log_p: Array) -> Array:
    """The t >= 0 with log P(Z > t) = log_p: one polynomial, for every log_p <= log(1/2)."""
    coefficients = _inverse_coefficients(40 if is_double(log_p) else 15)
    root = jnp.sqrt(-log_p)
    # The quotient goes inside: XLA makes `rsqrt` of one outside, and does not vectorise it in float64.
    x = 2 * jnp.sqrt(jnp.sqrt(math.sqrt(_LOG_2) / root)) - 1
    return (root - math.sqrt(_LOG_2)) * wide_polynomial(coefficients, x)


def log_normal_density(t: Array) -> Array:
    return -0.5 * t * t - LOG_SQRT_2PI


def normal_score(level: Level) -> Array:
    """Returns the standard normal's quantile at a level, in the level's shape."""
    t = invert_upper_tail(level.log_p)
    return jnp.where(level.is_upper, t, -t)
