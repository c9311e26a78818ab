"""Laws whose density is exponential between two ends, in x or in log x.

These are the continuous Bernoulli law and the truncated power law. The textbook formulas are 0 / 0 where the
density is flat, and overflow where it is steep. The ones here are smooth through a rate of 0, and hold for a
rate of either sign.
"""

from abc import abstractmethod

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Continuous, log_density_of_power
from jaxtos._families.intervals import Point
from jaxtos._numerics.elementary import expm1, expm1_over, log, log1p
from jaxtos._numerics.floats import epsilon
from jaxtos._numerics.logspace import LOG_HALF, log_add, log_ratio, softplus, tails_from, tails_from_smaller
from jaxtos._numerics.random import Level

_ENDLESS = 1e30  # a span over which any rate of fall leaves nothing, with finite derivatives


def _log_integral(rate: Array, length: Array) -> Array:
    """Returns the log of the integral of exp(-rate * t) from 0 to `length`, smoothly through a rate of 0."""
    fall = -rate * length
    return log(jnp.where(fall > LOG_HALF, length * expm1_over(fall), -expm1(fall) / rate))


class _Tilted(Continuous):
    """In some coordinate t of x, the density is proportional to exp(growth * t) between two ends.

    Every mass is measured from the end at which that is greater, so nothing overflows.
    """

    growth: Array

    @abstractmethod
    def _span(self, start: Array, end: Array) -> Array:
        """Returns t(end) - t(start), for two values of x."""

    @abstractmethod
    def _move(self, x: Array, span: Array) -> Array:
        """Returns the value whose coordinate is t(x) + span."""

    @abstractmethod
    def _log_speed(self, x: Array) -> Array:
        """Returns log(dt / dx) at x."""

    def _shape(self) -> tuple[Array, Array, Array]:
        """Returns whether the density of t rises, the rate at which it falls from its peak, and its width."""
        rises = self.growth > 0
        return rises, jnp.where(rises, self.growth, -self.growth), self._span(*self.support())

    def _evaluate(self, x: Array) -> Point:
        (rises, rate, width), (start, end) = self._shape(), self.support()
        spans = self._span(start, x), self._span(x, end)
        from_peak, to_foot = jnp.where(rises, *spans[::-1]), jnp.where(rises, *spans)
        log_total = _log_integral(rate, width)
        log_height = -rate * from_peak - log_total
        near, far = _log_integral(rate, from_peak) - log_total, log_height + _log_integral(rate, to_foot)
        tails = tails_from_smaller(jnp.where(rises, far, near), jnp.where(rises, near, far))
        return Point(*tails, log_height + self._log_speed(x))

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        start, end = self.support()
        return self._evaluate(start).log_density, self._evaluate(end).log_density

    def _invert(self, level: Level) -> Array:
        """Returns the quantile at `level`.

        For its distance from the peak, exp(-rate * distance) is linear in the level.
        """
        (rises, rate, width), (start, end) = self._shape(), self.support()
        log_near, log_far = tails_from(level.log_p, level.is_upper != rises)
        loss = jnp.exp(log_near) * expm1(-rate * width)
        fall = jnp.where(loss > -0.5, log1p(loss), log_add(log_far, log_near - rate * width))
        distance = jnp.where(rate * width < epsilon(rate), width * jnp.exp(log_near), -fall / rate)
        # Beside the foot, the distance from there has more digits.
        rest = softplus(log_far + rate * width + log(-expm1(-rate * width))) / rate
        rest = jnp.where(rate * width < epsilon(rate), width * jnp.exp(log_far), rest)
        is_from_end, span = rises == (distance < rest), jnp.minimum(distance, rest)
        return self._move(jnp.where(is_from_end, end, start), jnp.where(is_from_end, -span, span))


class ContinuousBernoulli(_Tilted):
    def support(self) -> tuple[Array, Array]:
        return self.constant(0), self.constant(1)

    def _span(self, start: Array, end: Array) -> Array:
        return end - start

    def _move(self, x: Array, span: Array) -> Array:
        return x + span

    def _log_speed(self, x: Array) -> Array:
        return jnp.zeros_like(x)


class PowerLaw(_Tilted):
    """The density is proportional to x**(growth - 1). Where it falls, it may run to 0 or infinity."""

    low: Array
    high: Array

    def breakpoints(self) -> list[Array]:
        return [self.low, self.high]

    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _span(self, start: Array, end: Array) -> Array:
        span = jnp.where(end < 2 * start, log1p((end - start) / start), log_ratio(end, start))
        plain = log(end) - log(start)  # for the derivative: a quotient's may overflow in its square
        span = lax.stop_gradient(span) + (plain - lax.stop_gradient(plain))
        return jnp.where((start == 0) | (end == jnp.inf), _ENDLESS, span)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        at_start, at_end = super()._log_density_at_ends()
        return jnp.where(self.low == 0, log_density_of_power(self.growth, -log(self.high)), at_start), at_end

    def _move(self, x: Array, span: Array) -> Array:
        return x * jnp.exp(span)

    def _log_speed(self, x: Array) -> Array:
        return -log(x)
