"""Families whose tails are special functions, inverted by Newton's method."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._families.continuous import Positive, Searched, log_density_of_power
from jaxtos._families.intervals import Point
from jaxtos._numerics import normal
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.floats import largest
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails, log_gamma_kernel, log_gamma_tails
from jaxtos._numerics.logspace import log_ratio, tails_from
from jaxtos._numerics.normal import normal_score
from jaxtos._numerics.random import Level


def _capped(x: Array) -> Array:
    """Stops where the tail is beyond all use, before products of x can overflow."""
    return jnp.where(x > largest(x) ** 0.5, largest(x) ** 0.5, x)


def _log_factorial(a: Array) -> Array:
    """Gosper's (1978) approximation, good to 3%, with its constant set to make it exact at 0."""
    return a * log(a) - a + 0.5 * log(2 * math.pi * a + 1)


def _guess_gamma(a: Array, level: Level) -> Array:
    """Wilson and Hilferty's (1931) cube, held between the two tails' own asymptotes."""
    cube = a * (1 - 1 / (9 * a) + normal_score(level) / (3 * jnp.sqrt(a))) ** 3
    log_cdf, log_sf = tails_from(level.log_p, level.is_upper)
    least = jnp.exp((log_cdf + _log_factorial(a)) / a)
    return jnp.maximum(jnp.minimum(cube, a - log_sf + jnp.sqrt(-2 * a * log_sf)), least)


class Gamma(Positive, Searched):
    concentration: Array
    rate: Array

    def _evaluate(self, x: Array) -> Point:
        arguments = self.concentration, _capped(self.rate * x), log_ratio(x, 1 / self.rate)
        return Point(*log_gamma_tails(*arguments), log_gamma_kernel(*arguments) - log(x))

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return log_density_of_power(self.concentration, log(self.rate)), -jnp.inf

    def _guess(self, level: Level) -> Array:
        return _guess_gamma(self.concentration, level) / self.rate


class InverseGamma(Positive, Searched):
    concentration: Array
    scale: Array

    def _evaluate(self, x: Array) -> Point:
        arguments = self.concentration, _capped(self.scale / x), log_ratio(self.scale, x)
        return Point(*log_gamma_tails(*arguments)[::-1], log_gamma_kernel(*arguments) - log(x))

    def _guess(self, level: Level) -> Array:
        return self.scale / _guess_gamma(self.concentration, level.mirrored())


class Beta(Searched):
    concentration1: Array
    concentration0: Array

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), self.constant(1)

    def _evaluate(self, x: Array) -> Point:
        log_x, log_y = log(x), log1p(-x)
        arguments = self.concentration1, self.concentration0, log_x, log_y
        return Point(*log_beta_tails(*arguments), log_beta_kernel(*arguments) - log_x - log_y)

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        a, b = self.concentration1, self.concentration0
        return log_density_of_power(a, log(b)), log_density_of_power(b, log(a))

    def _guess(self, level: Level) -> Array:
        # The logit is about normal in the middle, and exponential in each tail.
        a, b, z = self.concentration1, self.concentration0, normal_score(level)
        excess = z * jnp.sqrt(1 / a + 1 / b) + z * jnp.abs(z) / (3 * jnp.where(z > 0, b, a))
        return jax.nn.sigmoid(log(a / b) + excess)


class InverseGaussian(Positive, Searched):
    """With R the Mills ratio, the tails are density(a) (R(-a) + R(b)) and density(a) (R(a) - R(b)).

    That is the cdf of Shuster (1968), with its exponential factor taken into the ratio.
    """

    loc: Array
    concentration: Array

    def _evaluate(self, x: Array) -> Point:
        root = jnp.sqrt(self.concentration) / jnp.sqrt(x)
        a = _capped(root * ((x - self.loc) / self.loc))  # and b = a + 2 root
        is_upper, log_normal = a > normal.LEAST_MILLS_ARGUMENT, normal.log_normal_density(a)
        near, far = jnp.where(is_upper, a, -a), a + 2 * root
        ratio, slope = normal.mills_ratio_and_slope(near, far)
        log_root = log(root)
        factor = jnp.where(is_upper, 2 * slope, 2 * ratio + (far - near) * slope)
        log_tail = log(factor) + jnp.where(is_upper, log_root, 0) + log_normal
        return Point(*tails_from(log_tail, is_upper), log_root - log(x) + log_normal)

    def _guess(self, level: Level) -> Array:
        half_step = 0.5 * normal_score(level) * jnp.sqrt(self.loc / self.concentration)
        return self.loc * jnp.exp(2 * jnp.arcsinh(half_step))  # solves a(x) = z
