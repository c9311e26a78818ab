"""The incomplete gamma and beta functions, as logs of both tails.

In log x (gamma) or logit x (beta) the density is log-concave. A tail is the density at x times the
integral of exp(-drop(s)) over the distance s from x, which one Gauss rule gives at a fixed cost for
parameters of any size. It can be differentiated by every argument, any number of times.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._numerics import control
from jaxtos._numerics.elementary import exp_excess, log, log1p, polynomial
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.fusion import materialize
from jaxtos._numerics.logspace import tails_from
from jaxtos._numerics.normal import LOG_SQRT_2PI
from jaxtos._numerics.quadrature import gauss_rule

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)

# A tiny shape parameter puts the mean deep in the upper tail. Change sides here, not there.
_SMALLEST_SPLIT = 0.02


def _stirling_error(a: Array) -> Array:
    """log Gamma(a) less Stirling's formula. Small arguments are raised by Gamma(a + 1) = a Gamma(a)."""
    steps = 10 if is_double(a) else 3
    is_small = a < steps
    small = jnp.where(is_small, a, 1)
    raised = jnp.where(is_small, a + steps, a)
    product = math.prod([(small + i) / (small + steps) for i in range(1, steps)], start=jnp.ones_like(a))
    correction = (small + 0.5) * log((small + steps) / small) - log(product) - steps
    return polynomial(_STIRLING, jnp.square(1 / raised)) / raised + jnp.where(is_small, correction, 0)


def _deviance(a: Array, excess: Array, log_ratio: Array) -> Array:
    """a log(a / m) + m - a with no cancellation, from m - a and log(m / a) (Loader, 2000)."""
    near = jnp.abs(excess) < 0.5 * a
    return jnp.where(near, a * exp_excess(log1p(jnp.where(near, excess, 0) / a)), excess - a * log_ratio)


@jax.jit
def log_gamma_kernel(a: Array, x: Array, log_x: Array) -> Array:
    """log(x**a exp(-x) / Gamma(a)). `log_x` stays exact where x has underflowed."""
    log_a = log(a)
    return 0.5 * log_a - LOG_SQRT_2PI - _stirling_error(a) - _deviance(a, x - a, log_x - log_a)


@jax.jit
def log_beta_kernel(a: Array, b: Array, log_x: Array, log_y: Array) -> Array:
    """log(x**a y**b / B(a, b)), where y = 1 - x."""
    a, b = jnp.broadcast_arrays(a, b)
    slope = a * jnp.exp(log_y) - b * jnp.exp(log_x)
    log_share_a, log_share_b = -log1p(b / a), -log1p(a / b)
    errors = _stirling_error(jnp.stack([a + b, a, b]))
    constant = 0.5 * (log(a) + log_share_b) - LOG_SQRT_2PI + (errors[0] - errors[1] - errors[2])
    return constant - _deviance(a, -slope, log_x - log_share_a) - _deviance(b, slope, log_y - log_share_b)


def _log_integral(
    drop: Callable[[Array], Array], slope: Array, curvature: Array, is_steep: bool = False
) -> Array:
    """log of the integral of exp(-drop(s)) over s > 0, for a convex drop that starts from 0.

    A steep drop, whose slope far out is at least 1, leaves no long slow tail and needs fewer nodes.
    """
    depth, size = (38.0, 32 if is_steep else 56) if is_double(slope) else (18.0, 24)
    scale = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(curvature) + 1))

    def halve(start: Array, step: Array) -> tuple[Array, None]:
        short = lax.stop_gradient(drop(scale * jnp.exp(start + step))) < depth
        return jnp.where(short, start + step, start), None

    # s = unit * expm1(v) is even near x, where the drop bends, and geometric over a long slow tail.
    steps = (16 * 0.5 ** np.arange(9)).astype(scale.dtype)
    log_reach = control.scan(halve, jnp.zeros_like(scale), steps)[0] + steps[-1]
    unit, length = 4 * scale, log1p(jnp.exp(log_reach) / 4)

    @jax.checkpoint
    def term(node: Array, weight: Array) -> Array:
        stretched = jnp.expm1(length * node)
        return weight * (1 + stretched) * jnp.exp(-drop(unit * stretched))

    rule = gauss_rule(size, slope.dtype)
    total, _ = control.scan(lambda total, x: (total + term(*x), None), jnp.zeros_like(scale), rule)
    return log(total * length) + log(unit)


@jax.jit
def log_gamma_tails(a: Array, x: Array, log_x: Array) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x), for finite x > 0."""
    is_upper = x > jnp.maximum(a, _SMALLEST_SPLIT)
    slope = jnp.where(is_upper, x - a, a - x)
    is_upper, slope, x = materialize(jnp.broadcast_arrays(is_upper, slope, x))
    integral = _log_integral(lambda s: slope * s + x * exp_excess(jnp.where(is_upper, s, -s)), slope, x)
    return tails_from(log_gamma_kernel(a, x, log_x) + integral, is_upper)


@functools.partial(jax.jit, static_argnames="are_ranks")
def log_beta_tails(
    a: Array, b: Array, log_x: Array, log_y: Array, *, are_ranks: bool = False
) -> tuple[Array, Array]:
    """log I_x(a, b) and log I_y(b, a), for 0 < x = 1 - y < 1. `are_ranks` promises that a, b >= 1."""
    is_upper = log_x - log_y > log(jnp.maximum(a, _SMALLEST_SPLIT) / jnp.maximum(b, _SMALLEST_SPLIT))
    x, y = jnp.exp(jnp.where(is_upper, log_y, log_x)), jnp.exp(jnp.where(is_upper, log_x, log_y))
    near, far = jnp.where(is_upper, b, a), jnp.where(is_upper, a, b)
    log_far_side = jnp.where(is_upper, log_x, log_y)
    is_upper, slope, x, y, near, log_far_side = materialize(
        (is_upper, near * y - far * x, x, y, near, log_far_side)
    )

    def drop(s: Array) -> Array:
        # Near x, log(y exp(x s) + x exp(-y s)) from positive terms. Far off, its asymptote.
        close = s < 40
        t = jnp.where(close, s, 0)
        bend = log1p(y * exp_excess(x * t) + x * exp_excess(-y * t))
        return jnp.where(close, slope * s + (a + b) * bend, near * s + (a + b) * log_far_side)

    integral = _log_integral(drop, slope, (a + b) * x * y, is_steep=are_ranks)
    return tails_from(log_beta_kernel(a, b, log_x, log_y) + integral, is_upper)
