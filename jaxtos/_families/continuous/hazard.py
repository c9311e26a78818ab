"""Families with one tail of the form exp(-H(x)), where H, the cumulative hazard, has a closed inverse.

The log of that tail is -H, exactly. The other tail is close to H where it is small, so H comes with its log,
which stays exact where H underflows. A family's `_hazard` returns H, log H and log |dH / dx| at x, and its
`_from_hazard` returns the x that has a given H. `Hazard` does the rest.
"""

import math
from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Positive, Smooth, log_density_of_power
from jaxtos._families.continuous.section import NearerTail
from jaxtos._families.family import shift_and_stretch
from jaxtos._families.intervals import Point
from jaxtos._numerics.elementary import capped_exp, expm1_over, log, log1p, polynomial, power_of_ratio
from jaxtos._numerics.floats import clamp, epsilon, finite_or, largest, saturate
from jaxtos._numerics.logspace import log_complement, log_ratio
from jaxtos._numerics.random import Level


def _log1p_over(shape: Array, z: Array) -> Array:
    """Returns log(1 + shape * z) / shape, in a form that is smooth through shape = 0."""
    z = saturate(z)
    w = clamp(shape * z, epsilon(z) / 2 - 1, largest(z))
    near = jnp.abs(w) < epsilon(z) ** 0.125  # where the 9 terms of the series reach the last place
    series = polynomial([(-1) ** i / (i + 1) for i in range(9)], w)
    return jnp.where(near, z * series, log1p(w) / shape)


def _invert_log1p_over(shape: Array, h: Array) -> Array:
    """Returns the z at which `_log1p_over(shape, z)` is h."""
    is_flat = (shape == 0) | (jnp.abs(shape * h) < epsilon(h))  # the product may underflow
    return jnp.where(is_flat, h, jnp.expm1(shape * h) / jnp.where(is_flat, 1, shape))


class Hazard(Smooth):
    """A law whose upper tail is exp(-H(x)), or whose lower tail is if `of_upper_tail` is false."""

    of_upper_tail: ClassVar[bool] = True

    @abstractmethod
    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        """Returns H, log H and log |dH / dx| at an x strictly inside the support."""

    @abstractmethod
    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        """Returns the x at which H is h. `log_h` is its log, which is exact where h has underflowed."""

    def _evaluate(self, x: Array) -> Point:
        h, log_h, log_rate = self._hazard(x)
        other = jnp.where(h < epsilon(h) ** 0.5, log_h - 0.5 * h, log_complement(-h))
        tails = (other, -h) if self.of_upper_tail else (-h, other)
        return Point(*tails, jnp.where(h == jnp.inf, -jnp.inf, log_rate - h))

    def _nearer_tail(self, x: Array) -> NearerTail:
        h, log_h, _ = self._hazard(x)
        is_own = h > math.log(2)
        factor, exponent = jnp.where(is_own, 1, expm1_over(-h)), jnp.where(is_own, -h, log_h)
        return NearerTail(factor, exponent, is_own == self.of_upper_tail)

    def _reach(self, x: Array, is_upper: Array) -> Array:
        _, log_h, log_rate = self._hazard(x)
        return jnp.exp(jnp.where(is_upper == self.of_upper_tail, 0, log_h) - log_rate)

    def _invert(self, level: Level) -> Array:
        own = level.is_upper == self.of_upper_tail
        h = -jnp.where(own, level.log_p, log1p(-level.p))
        return self._from_hazard(h, jnp.where(~own & (level.p < epsilon(h)), level.log_p, log(h)))


class Exponential(Hazard, Positive):
    rate: Array

    def _position(self) -> Array:
        return jnp.where(self.rate == 0, jnp.inf, self.rate)

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        log_rate = log(self.rate)
        return self.rate * x, log_rate + log(x), log_rate

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return h / self.rate

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return log(self.rate), -jnp.inf

    def _closed_tangent(self, x: Array) -> Array:
        return shift_and_stretch(x, 0.0, 1 / self.rate)


class Weibull(Hazard, Positive):
    concentration: Array
    scale: Array

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        h, log_base = power_of_ratio(x, self.scale, self.concentration)
        log_h = self.concentration * log_base
        return h, log_h, log(self.concentration / self.scale) + (self.concentration - 1) * log_base

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self.scale * jnp.exp(log_h / self.concentration)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return log_density_of_power(self.concentration, -log(self.scale)), -jnp.inf

    def _closed_tangent(self, x: Array) -> Array:
        # log x = log scale + log H / concentration
        x = finite_or(jnp.maximum(x, 0), 0)
        log_h = lax.stop_gradient(self.concentration * log_ratio(jnp.where(x > 0, x, 1), self.scale))
        return lax.stop_gradient(x) * (log(self.scale) + log_h / self.concentration)


class Pareto(Hazard):
    concentration: Array
    scale: Array

    def breakpoints(self) -> list[Array]:
        return [self.scale]

    def support(self) -> tuple[Array, Array]:
        return self.scale, self.constant(jnp.inf)

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        near = log1p((x - self.scale) / self.scale)
        h = self.concentration * jnp.where(x < 2 * self.scale, near, log_ratio(x, self.scale))
        return h, log(h), log(self.concentration) - log(x)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        half = jnp.expm1(0.5 * h / self.concentration)  # in two factors, as the whole may overflow
        return self.scale + self.scale * half * (half + 2)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return log(self.concentration) - log(self.scale), -jnp.inf


class Kumaraswamy(Hazard):
    """The law on [0, 1] with the survival function (1 - x**a)**b. Only the log of x**a is formed."""

    concentration1: Array
    concentration0: Array

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), self.constant(1)

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        a, b, log_x = self.concentration1, self.concentration0, log(x)
        unit = -log_complement(a * log_x)
        log_unit = jnp.where(unit < epsilon(x), a * log_x, log(unit))
        return b * unit, log(b) + log_unit, log(a) + log(b) + (a - 1) * log_x + unit

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        unit = h / self.concentration0
        log_power = jnp.where(unit < epsilon(h), log_h - log(self.concentration0), log_complement(-unit))
        return jnp.exp(log_power / self.concentration1)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        a, b = self.concentration1, self.concentration0
        return log_density_of_power(a, log(b)), log_density_of_power(b, log(a))


class ExponentiatedWeibull(Hazard, Positive):
    """The cdf is (1 - exp(-x**c))**a (Mudholkar and Srivastava, 1993)."""

    power: Array  # a
    concentration: Array  # c

    of_upper_tail: ClassVar[bool] = False

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        point = Weibull(self.concentration, jnp.ones_like(x))._evaluate(x)
        log_unit = jnp.where(point.log_sf < math.log(epsilon(x)), point.log_sf, log(-point.log_cdf))
        log_power = log(self.power)
        return (
            -self.power * point.log_cdf,
            log_power + log_unit,
            log_power + point.log_density - point.log_cdf,
        )

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        unit, log_unit = h / self.power, log_h - log(self.power)
        inner = -jnp.where(unit < epsilon(h), log_unit, log_complement(-unit))
        return jnp.exp(jnp.where(inner < epsilon(h), -unit, log(inner)) / self.concentration)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return log_density_of_power(self.power * self.concentration, self.constant(0)), -jnp.inf


class Gumbel(Hazard):
    loc: Array
    scale: Array

    of_upper_tail: ClassVar[bool] = False

    def _position(self) -> Array:
        return self.loc

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        log_h = (self.loc - x) / self.scale
        return capped_exp(log_h), log_h, log_h - log(self.scale)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self.loc - self.scale * log_h


class _Generalized(Hazard):
    """What the generalized Pareto and extreme value laws share.

    With z = (x - loc) / scale, they are an exponential and a Gumbel law in the reduced variable log(1 +
    concentration * z) / concentration.
    """

    loc: Array
    scale: Array
    concentration: Array

    def breakpoints(self) -> list[Array]:
        return [self.loc, self.scale, self.concentration]

    def _position(self) -> Array:
        return self.loc

    def _pole(self, applies: Array, otherwise: float) -> Array:
        """Returns the x at which 1 + concentration * z is 0 where `applies` is true, and else `otherwise`."""
        pole = self.loc - self.scale / jnp.where(applies, self.concentration, 1)
        return jnp.where(applies, pole, otherwise)

    def _reduce(self, x: Array) -> Array:
        """Returns the reduced variable at x."""
        return _log1p_over(self.concentration, (x - self.loc) / self.scale)

    def _restore(self, reduced: Array) -> Array:
        """Returns the x at which the reduced variable has this value."""
        return self.loc + self.scale * _invert_log1p_over(self.concentration, reduced)

    def _log_density_at_pole(self) -> Array:
        """Returns the limit of the log density at the upper end, which is a pole if concentration < 0."""
        limit = log_density_of_power(2 + self.concentration, -log(self.scale))
        return jnp.where(self.concentration < 0, limit, -jnp.inf)


class GeneralizedPareto(_Generalized):
    def support(self) -> tuple[Array, Array]:
        return self.loc, self._pole(self.concentration < 0, jnp.inf)

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        h = self._reduce(x)
        return h, log(h), -self.concentration * h - log(self.scale)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self._restore(h)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return -log(self.scale), self._log_density_at_pole()


class GeneralizedExtremeValue(_Generalized):
    of_upper_tail: ClassVar[bool] = False

    def support(self) -> tuple[Array, Array]:
        return self._pole(self.concentration > 0, -jnp.inf), self._pole(self.concentration < 0, jnp.inf)

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        log_h = -self._reduce(x)
        return capped_exp(log_h), log_h, (1 + self.concentration) * log_h - log(self.scale)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self._restore(-log_h)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return -jnp.inf, self._log_density_at_pole()
