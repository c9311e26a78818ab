"""A density that is a power of x between two positive ends."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Continuous
from jaxtos._families.intervals import Point
from jaxtos._numerics.elementary import expm1, expm1_over, log, log1p
from jaxtos._numerics.floats import epsilon
from jaxtos._numerics.logspace import LOG_HALF, log_add, log_ratio, tails_from, tails_from_smaller
from jaxtos._numerics.random import Level


def _log_span(start: Array, end: Array) -> Array:
    """log(end / start), with all its digits where the two are close."""
    return jnp.where(end < 2 * start, log1p((end - start) / start), log_ratio(end, start))


def _log_integral(rate: Array, length: Array) -> Array:
    """The log of the integral of exp(-rate * t) from 0 to `length`. It is smooth through a rate of 0."""
    fall = -rate * length
    return log(jnp.where(fall > LOG_HALF, length * expm1_over(fall), -expm1(fall) / rate))


class PowerLaw(Continuous):
    """The density is proportional to x**exponent, so log X is a truncated exponential variable.

    Every mass is measured from the end at which the density of log X is greater, where nothing overflows.
    """

    exponent: Array
    low: Array
    high: Array

    def breakpoints(self) -> list[Array]:
        return [self.low, self.high]

    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _shape(self) -> tuple[Array, Array, Array]:
        """Whether the density of log X rises, the rate at which it falls from its peak, and its width."""
        rises = self.exponent > -1
        rate = jnp.where(rises, self.exponent + 1, -1 - self.exponent)
        return rises, rate, _log_span(self.low, self.high)

    def _evaluate(self, x: Array) -> Point:
        (rises, rate, width), spans = self._shape(), (_log_span(self.low, x), _log_span(x, self.high))
        from_peak, to_foot = jnp.where(rises, spans[1], spans[0]), jnp.where(rises, *spans)
        log_total = _log_integral(rate, width)
        log_height = -rate * from_peak - log_total
        near, far = _log_integral(rate, from_peak) - log_total, log_height + _log_integral(rate, to_foot)
        tails = tails_from_smaller(jnp.where(rises, far, near), jnp.where(rises, near, far))
        return Point(*tails, log_height - log(x))

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return self._evaluate(self.low).log_density, self._evaluate(self.high).log_density

    def _invert(self, level: Level) -> Array:
        """exp(-rate * t) is linear in the level, for t the distance of log x from the peak."""
        rises, rate, width = self._shape()
        log_near, log_far = tails_from(level.log_p, level.is_upper != rises)
        loss = jnp.exp(log_near) * expm1(-rate * width)
        fall = jnp.where(loss > -0.5, log1p(loss), log_add(log_far, log_near - rate * width))
        distance = jnp.where(rate * width < epsilon(rate), width * jnp.exp(log_near), -fall / rate)
        half = jnp.exp(jnp.where(rises, -0.5, 0.5) * distance)  # in two factors, as the whole may overflow
        return jnp.where(rises, self.high, self.low) * half * half
