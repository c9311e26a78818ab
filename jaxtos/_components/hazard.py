"""Families with one tail of the form exp(-H(x))."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._components.continuous import Continuous, Positive, log_density_of_power, standardise
from jaxtos._components.family import shift_and_stretch
from jaxtos._numerics.elementary import log, log1p, polynomial
from jaxtos._numerics.floats import (
    epsilon,
    exponent_bias,
    finite_or,
    from_bits,
    largest,
    mantissa_bits,
    power_of_two,
    saturate,
    to_bits,
)
from jaxtos._numerics.logspace import log_complement, log_ratio, safe_log
from jaxtos._numerics.random import Level


def _exp(x: Array) -> Array:
    """exp, with derivative zero where it overflows."""
    overflows = x > math.log(largest(x)) - 8
    return jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0, x)))


def _power_of_ratio(x: Array, y: Array, power: Array) -> tuple[Array, Array]:
    """(x / y)**power and its log. The exp of that log would lose as many last places as the log is large."""
    octaves = ((to_bits(x) - to_bits(y)).astype(x.dtype) * 2.0 ** -mantissa_bits(x)).astype(jnp.int32)
    half, whole = (octaves >> 1).astype(x.dtype), octaves.astype(x.dtype)
    log_rest = power * log(x * power_of_two(-half) * power_of_two(half - whole) / y)
    log_value = log_rest + power * whole * math.log(2)

    overflows = log_value > math.log(largest(x)) - 8
    shift = jnp.round(jnp.maximum(lax.stop_gradient(log_value) / math.log(2), 1 - exponent_bias(x)))
    head = from_bits(to_bits(power) & -4096)  # short enough for an exact product
    fraction = (head * whole - shift) + (power - head) * whole
    value = jnp.exp(jnp.where(overflows, 0, log_rest + fraction * math.log(2))) * power_of_two(shift)
    return jnp.where(overflows, jnp.inf, value), log_value


def _log1p_over(shape: Array, z: Array) -> Array:
    """log(1 + shape * z) / shape, smooth through shape = 0."""
    w = saturate(jnp.maximum(shape * z, epsilon(z) / 2 - 1))
    near = jnp.abs(w) < epsilon(z) ** 0.125
    series = polynomial([(-1) ** i / (i + 1) for i in range(9)], jnp.where(near, w, 0))
    return jnp.where(near, z * series, log1p(w) / jnp.where(near, 1, shape))


def _expm1_over(shape: Array, h: Array) -> Array:
    return jnp.where(shape == 0, h, jnp.expm1(shape * h) / jnp.where(shape == 0, 1, shape))


class Hazard(Continuous):
    """H comes with its log, which stays exact where H underflows."""

    of_upper_tail: ClassVar[bool] = True

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_rate(self, x: Array) -> Array:
        """log |dH / dx|."""
        raise NotImplementedError

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        raise NotImplementedError

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        h, log_h = self._hazard(x)
        tiny = h < epsilon(h) ** 0.5
        other = jnp.where(tiny, log_h - 0.5 * h, log_complement(-jnp.where(tiny, 1, h)))
        return (other, -h) if self.of_upper_tail else (-h, other)

    def _log_density(self, x: Array) -> Array:
        h, _ = self._hazard(x)
        return jnp.where(h == jnp.inf, -jnp.inf, self._log_rate(x) - h)

    def _invert(self, level: Level) -> Array:
        own = level.is_upper == self.of_upper_tail
        h = -jnp.where(own, level.log_p, log1p(-level.p))
        return self._from_hazard(h, jnp.where(~own & (level.p < epsilon(h)), level.log_p, log(h)))


class Exponential(Hazard, Positive):
    rate: Array

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        return self.rate * x, log(self.rate) + log(x)

    def _log_rate(self, x: Array) -> Array:
        return log(self.rate)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return h / self.rate

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return log(self.rate), -jnp.inf

    @property
    def has_closed_motion(self) -> bool:
        return True

    def motion(self, x: Array) -> Array:
        return shift_and_stretch(x, 0.0, 1 / self.rate)


class Weibull(Hazard, Positive):
    concentration: Array
    scale: Array

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        return _power_of_ratio(x, self.scale, self.concentration)

    def _log_rate(self, x: Array) -> Array:
        return log(self.concentration / self.scale) + (self.concentration - 1) * log_ratio(x, self.scale)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self.scale * jnp.exp(log_h / self.concentration)

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return log_density_of_power(self.concentration, -log(self.scale)), -jnp.inf

    @property
    def has_closed_motion(self) -> bool:
        return True

    def motion(self, x: Array) -> Array:
        # log x = log scale + log H / concentration
        x = finite_or(jnp.maximum(x, 0), 0)
        log_h = lax.stop_gradient(self._hazard(jnp.where(x > 0, x, 1))[1])
        return lax.stop_gradient(x) * (log(self.scale) + log_h / self.concentration)


class Pareto(Hazard):
    concentration: Array
    scale: Array

    @property
    def has_movable_ends(self) -> bool:
        return True

    def support(self) -> tuple[Array, Array]:
        return self.scale, self.constant(jnp.inf)

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        near = x < 2 * self.scale
        excess = jnp.where(near, x - self.scale, 0) / self.scale
        h = self.concentration * jnp.where(near, log1p(excess), log_ratio(x, self.scale))
        return h, safe_log(h)

    def _log_rate(self, x: Array) -> Array:
        return log(self.concentration) - log(x)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        half = jnp.expm1(0.5 * h / self.concentration)  # in two factors, as the whole may overflow
        return self.scale + self.scale * half * (half + 2)

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return self._log_rate(self.scale), -jnp.inf


class Gumbel(Hazard):
    loc: Array
    scale: Array

    of_upper_tail: ClassVar[bool] = False

    @property
    def covers_line(self) -> bool:
        return True

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        log_h = -standardise(x, self.loc, self.scale)
        return _exp(log_h), log_h

    def _log_rate(self, x: Array) -> Array:
        return self._hazard(x)[1] - log(self.scale)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self.loc - self.scale * log_h


class _Generalized(Hazard):
    """The two extreme value laws, in the reduced variable log(1 + concentration * z) / concentration."""

    loc: Array
    scale: Array
    concentration: Array

    @property
    def has_movable_ends(self) -> bool:
        return True

    def _pole(self, applies: Array, otherwise: float) -> Array:
        return jnp.where(
            applies, self.loc - self.scale / jnp.where(applies, self.concentration, 1), otherwise
        )

    def _reduce(self, x: Array) -> Array:
        return _log1p_over(self.concentration, standardise(x, self.loc, self.scale))

    def _restore(self, reduced: Array) -> Array:
        return self.loc + self.scale * _expm1_over(self.concentration, reduced)

    def _log_density_at_pole(self) -> Array:
        limit = log_density_of_power(2 + self.concentration, -log(self.scale))
        return jnp.where(self.concentration < 0, limit, -jnp.inf)


class GeneralizedPareto(_Generalized):
    def support(self) -> tuple[Array, Array]:
        return self.loc, self._pole(self.concentration < 0, jnp.inf)

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        h = self._reduce(x)
        return h, safe_log(h)

    def _log_rate(self, x: Array) -> Array:
        return -self.concentration * self._reduce(x) - log(self.scale)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self._restore(h)

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return -log(self.scale), self._log_density_at_pole()


class GeneralizedExtremeValue(_Generalized):
    of_upper_tail: ClassVar[bool] = False

    def support(self) -> tuple[Array, Array]:
        return self._pole(self.concentration > 0, -jnp.inf), self._pole(self.concentration < 0, jnp.inf)

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        log_h = -self._reduce(x)
        return _exp(log_h), log_h

    def _log_rate(self, x: Array) -> Array:
        return -(1 + self.concentration) * self._reduce(x) - log(self.scale)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return self._restore(-log_h)

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return -jnp.inf, self._log_density_at_pole()
