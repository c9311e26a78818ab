"""The standard normal's tail and its inverse, from a log probability."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxtos._numerics.elementary import log, polynomial
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.random import Level

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LOG_2 = math.log(2)


def _regimes(t: Array) -> tuple[Array, Array, Array, Array]:
    """Where t is far out, t for each regime, and 1 - t R(t) by its asymptotic series there."""
    start, terms = (12.0, 18) if is_double(t) else (6.0, 10)
    is_far = t > start
    far = jnp.where(is_far, t, start)
    r = jnp.square(1 / far)
    double_factorials = [(-1.0) ** i * math.prod(range(1, 2 * i + 2, 2)) for i in range(terms)]
    return is_far, jnp.where(is_far, 0, t), far, r * polynomial(double_factorials, r)


@jax.jit
def log_upper_tail(t: Array) -> Array:
    """log P(Z > t), to full relative accuracy for t >= 0."""
    is_far, near, far, deficit = _regimes(t)
    factor = jnp.where(is_far, (1 - deficit) / far, 0.5 * lax.erfc(near * math.sqrt(0.5)))
    return log(factor) - jnp.where(is_far, 0.5 * far * far + LOG_SQRT_2PI, 0)


def mills_ratio(t: Array) -> tuple[Array, Array]:
    """R(t) = P(Z > t) / density(t) and -R'(t) = 1 - t R(t), for t > -1."""
    is_far, near, far, deficit = _regimes(t)
    ratio = 0.5 * lax.erfc(near * math.sqrt(0.5)) * jnp.exp(0.5 * near * near + LOG_SQRT_2PI)
    return jnp.where(is_far, (1 - deficit) / far, ratio), jnp.where(is_far, deficit, 1 - near * ratio)


@functools.cache
def _inverse_coefficients(degree: int) -> list[float]:
    """A fit of t / (sqrt(L) - sqrt(log 2)) in 2 (log 2 / L)**(1/8) - 1, where L = -log P(Z > t)."""
    nodes = np.polynomial.chebyshev.chebpts1(400)
    depth = _LOG_2 / ((1 + nodes) / 2) ** 8
    t = -special.ndtri_exp(-depth)
    polish = (special.log_ndtr(-t) + depth) * special.erfcx(t / math.sqrt(2)) * math.sqrt(math.pi / 2)
    factor = np.sqrt(depth) - math.sqrt(_LOG_2)
    fit = np.polynomial.chebyshev.chebfit(nodes, (t + polish) / factor, degree, w=np.minimum(factor, 1))
    return np.polynomial.chebyshev.cheb2poly(fit).tolist()  # their sizes add up to 3, so no digits are lost


@jax.jit
def invert_upper_tail(log_p: Array) -> Array:
    """The t >= 0 with log P(Z > t) = log_p: one polynomial, for every log_p <= log(1/2)."""
    coefficients = _inverse_coefficients(40 if is_double(log_p) else 15)
    root = jnp.sqrt(-log_p)
    # The quotient goes inside: XLA makes `rsqrt` of one outside, and does not vectorise it in float64.
    x = 2 * jnp.sqrt(jnp.sqrt(math.sqrt(_LOG_2) / root)) - 1
    # Four short chains of products run side by side, where one long one would wait on itself.
    chains = [polynomial(coefficients[i::4], jnp.square(x * x)) for i in range(4)]
    return (root - math.sqrt(_LOG_2)) * polynomial(chains, x)


def normal_score(level: Level) -> Array:
    t = invert_upper_tail(level.log_p)
    return jnp.where(level.is_upper, t, -t)
