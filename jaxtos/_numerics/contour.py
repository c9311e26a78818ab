"""The Skellam law, by Cauchy's integral of its generating function on a circle through the saddle point.

There the integrand is close to a positive Gaussian, so the trapezoid rule converges geometrically and
nothing cancels (Trefethen and Weideman, 2014, sections 3 and 5).
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._numerics.elementary import exp_excess, log
from jaxtos._numerics.floats import is_double, largest


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def log_skellam(k: Array, log_rate1: Array, log_rate2: Array, is_tail: bool) -> Array:
    """Returns log P(X = k), or log P(X >= k) if `is_tail`, for which k must be over the mean.

    X is the first Poisson count less the second, and their rates are given as logs. The arrays broadcast
    together. It has derivatives with respect to the log rates, and none with respect to k.
    """
    far = largest(k) ** 0.25  # the tail is beyond all use there, and no product below overflows
    k, log_rate1, log_rate2 = jnp.broadcast_arrays(jnp.clip(k, -far, far), log_rate1, log_rate2)
    rate1, rate2 = jnp.exp(log_rate1), jnp.exp(log_rate2)
    s = 0.5 * (log_rate2 - log_rate1) + jnp.arcsinh(0.5 * k * jnp.exp(-0.5 * (log_rate1 + log_rate2)))
    if is_tail:  # keep 1.5 standard deviations from the pole at 1, which bounds the aliasing by exp(-60)
        s = jnp.maximum(s, jnp.minimum(1, 1.5 / jnp.sqrt(rate1 + rate2)))
    s = lax.stop_gradient(s)  # the log radius: any gives the same integral
    up, down = jnp.exp(log_rate1 + s), jnp.exp(log_rate2 - s)
    near = jnp.clip(s, -1, 1)
    central = rate1 * exp_excess(near) + rate2 * exp_excess(-near) + (rate1 - rate2 - k) * near
    log_peak = jnp.where(s == near, central, (up - rate1) + (down - rate2) - k * s)
    nodes, reach = (64, 9.5) if is_double(k) else (32, 7.0)  # standard deviations; the rest is rounding
    step = lax.stop_gradient(jnp.minimum(math.pi, reach * 1.2 / jnp.sqrt(up + down))) / nodes

    def add(total: Array, node: Array) -> tuple[Array, None]:
        angle = step * node
        fall, sine = 2 * jnp.square(jnp.sin(angle / 2)), jnp.sin(angle)
        phase = (up - down - k) * sine - k * (angle - sine)
        term = jnp.cos(phase)
        if is_tail:  # the real part, after dividing by 1 - 1 / z
            real, imaginary = jnp.exp(-s) * fall - jnp.expm1(-s), jnp.exp(-s) * sine
            term = (term * real + jnp.sin(phase) * imaginary) / (real * real + imaginary * imaginary)
        return total + term * jnp.exp(-(up + down) * fall), None

    total, _ = loops.scan(add, jnp.zeros_like(k), (np.arange(nodes) + 0.5).astype(k.dtype))
    return log_peak + log(jnp.abs(total) * step / math.pi)


@log_skellam.defjvp
def _by_rates(is_tail: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Returns `log_skellam` and its tangent, from the masses at k and its neighbours.

    A rate moves mass by one step at that rate. The integral's own derivative cancels if the rate is small.
    """
    k, *log_rates = jnp.broadcast_arrays(*primals)
    under, at, over = log_skellam(jnp.stack([k - 1, k, k + 1]), *log_rates, False)
    value = log_skellam(k, *log_rates, True) if is_tail else at

    def flow(log_mass: Array, i: int) -> Array:
        return jnp.exp(log_rates[i] + (log_mass - value))

    if is_tail:
        return value, flow(under, 0) * tangents[1] - flow(at, 1) * tangents[2]
    return value, (flow(under, 0) - flow(at, 0)) * tangents[1] + (flow(over, 1) - flow(at, 1)) * tangents[2]
