"""Powers and logs of a positive law, computed from the law of its log.

A Gamma(0.02) variable is under the smallest float32 one time in six, though its 50th root is of ordinary
size. Its log is always in range, so no value is lost on the way.
"""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Continuous, Positive, Searched, log_density_of_power
from jaxtos._families.continuous.hazard import Exponential, Hazard, Weibull
from jaxtos._families.continuous.special import Gamma, InverseGamma, guess_log_gamma, unit_gamma_at
from jaxtos._families.family import Family
from jaxtos._families.intervals import Point
from jaxtos._families.traits import Trait
from jaxtos._jax import loops
from jaxtos._numerics.elementary import capped_exp, log
from jaxtos._numerics.floats import epsilon, finite_or, is_double, smallest
from jaxtos._numerics.incomplete import log_gamma_kernel
from jaxtos._numerics.logspace import LOG_HALF, log_add, log_complement, softplus, tails_from
from jaxtos._numerics.random import Level

# Terms in float32 and float64. They span 6 and 10 standard deviations of the count each way, at least.
_POISSON_TERMS = (40, 64)


class Logarithm(Continuous):
    """The law of the log of a positive variable."""

    @abstractmethod
    def asymptote(self, is_upper: Array) -> tuple[Array, Array]:
        """Returns r and c such that the log density is c - r |x| far into the upper or the lower tail.

        A tail that is lighter than that has r = inf.
        """


class LogGamma(Logarithm, Searched):
    """The log of a gamma variable of rate 1."""

    concentration: Array

    def _evaluate(self, x: Array) -> Point:
        return unit_gamma_at(self.concentration, capped_exp(x), x)

    def _guess(self, level: Level) -> Array:
        return guess_log_gamma(self.concentration, level)

    def asymptote(self, is_upper: Array) -> tuple[Array, Array]:
        a = self.concentration
        log_constant = log_gamma_kernel(a, self.constant(1), self.constant(0)) + 1  # -log Gamma(a)
        return jnp.where(is_upper, jnp.inf, a), log_constant


class LogNoncentralGamma(LogGamma):
    """The log of a gamma variable whose shape is raised by a Poisson count of this `mean`.

    Twice that variable is noncentral chi-squared. The terms of the sum over the count are smooth in it. So
    where they span many counts, every few of them give the whole, as in the trapezoid rule.
    """

    mean: Array

    def _evaluate(self, x: Array) -> Point:
        # The density's terms peak where count * (count + a) = mean * exp(x), and so do the smaller tail's.
        a, root = self.concentration, jnp.sqrt(self.mean) * jnp.exp(x / 2)
        peak = lax.stop_gradient(finite_or(root * (2 * root / (a + jnp.hypot(a, 2 * root))), 0))
        stride, terms = jnp.maximum(jnp.floor(jnp.sqrt(peak) / 2), 1), _POISSON_TERMS[is_double(x)]
        first = jnp.maximum(jnp.round(peak) - stride * (terms // 2), 0)

        def add(total: Point, step: Array) -> tuple[Point, None]:
            count = first + stride * step
            log_chance = log_gamma_kernel(count + 1, self.mean, log(self.mean)) - log(self.mean)
            log_chance = jnp.where(count == 0, -self.mean, jnp.where(self.mean > 0, log_chance, -jnp.inf))
            point = LogGamma(a + count)._evaluate(x)
            return Point(*(log_add(y, log_chance + z) for y, z in zip(total, point, strict=True))), None

        none = Point(*[jnp.full_like(first, -jnp.inf)] * 3)
        sums, _ = loops.scan(add, none, np.arange(terms, dtype=x.dtype))
        log_cdf, log_sf, log_density = (total + log(stride) for total in sums)
        # Far out, the terms miss most of the larger tail. So the smaller is known only by its side.
        is_upper = (x > log(a + self.mean)) | (log_cdf > LOG_HALF)
        return Point(*tails_from(jnp.where(is_upper, log_sf, log_cdf), is_upper), log_density)

    def _guess(self, level: Level) -> Array:
        """Returns a rough quantile, from the gamma law with the same mean and variance (Patnaik, 1949)."""
        total = self.concentration + self.mean
        scale = 1 + self.mean / total
        return guess_log_gamma(total / scale, level) + log(scale)

    def asymptote(self, is_upper: Array) -> tuple[Array, Array]:
        rate, log_constant = super().asymptote(is_upper)
        return rate, log_constant - self.mean


class LogExponential(Logarithm, Hazard):
    """The log of an exponential variable."""

    log_rate: Array

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        log_h = x + self.log_rate
        return capped_exp(log_h), log_h, log_h

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        return log_h - self.log_rate

    def asymptote(self, is_upper: Array) -> tuple[Array, Array]:
        return jnp.where(is_upper, jnp.inf, self.constant(1)), self.log_rate


class LogLomax(Logarithm, Hazard):
    """The survival function is (1 + exp(x))**-concentration. Burr's laws are powers of exp(X)."""

    concentration: Array

    def _hazard(self, x: Array) -> tuple[Array, Array, Array]:
        unit, log_factor = softplus(x), log(self.concentration)
        log_unit = jnp.where(unit < epsilon(x), x, log(unit))
        return self.concentration * unit, log_factor + log_unit, log_factor - softplus(-x)

    def _from_hazard(self, h: Array, log_h: Array) -> Array:
        unit = h / self.concentration
        return jnp.where(unit < epsilon(h), log_h - log(self.concentration), unit + log_complement(-unit))

    def asymptote(self, is_upper: Array) -> tuple[Array, Array]:
        return jnp.where(is_upper, self.concentration, 1), log(self.concentration)


class Powered(Positive):
    """The law of exp(log_scale + power * T), for T of the law `logarithm`. The power may be negative."""

    logarithm: Logarithm
    power: Array
    log_scale: Array

    @property
    def traits(self) -> Trait:  # type: ignore[override]
        return self.logarithm.traits

    def raised(self, power: Array) -> "Powered":
        """Returns the law of this variable raised to `power`."""
        return Powered(self.logarithm, self.power * power, self.log_scale * power)

    def is_valid(self) -> Array:
        return (self.power != 0) & jnp.isfinite(self.power) & jnp.isfinite(self.log_scale)

    def _evaluate(self, x: Array) -> Point:
        log_x, falls = log(x), self.power < 0
        under, over, log_density = self.logarithm._evaluate((log_x - self.log_scale) / self.power)
        log_density -= log(jnp.abs(self.power)) + log_x
        return Point(jnp.where(falls, over, under), jnp.where(falls, under, over), log_density)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        (rate, log_constant), size = self.logarithm.asymptote(self.power < 0), jnp.abs(self.power)
        # Both are often rounded quotients, as 1 / 50 is.
        power = jnp.where(jnp.abs(rate - size) <= 2 * epsilon(size) * size, 1, rate / size)
        return log_density_of_power(power, log_constant - log(size) - self.log_scale), -jnp.inf

    def _invert(self, level: Level) -> Array:
        x = jnp.exp(self.log_scale + self.power * self.logarithm._invert(level.mirrored(self.power < 0)))
        return jnp.where(level.log_p > -jnp.inf, jnp.maximum(x, smallest(x)), x)


def as_powered(law: Family) -> Powered | None:
    """Returns the same law as a `Powered`, or None if the law of its log has no form of its own."""
    match law:
        case Powered():
            return law
        case Gamma():
            return Powered(LogGamma(law.concentration), law.constant(1), -log(law.rate))
        case InverseGamma():
            return Powered(LogGamma(law.concentration), law.constant(-1), log(law.scale))
        case Exponential():
            return Powered(LogExponential(law.constant(0)), law.constant(1), -log(law.rate))
        case Weibull():
            return Powered(LogExponential(law.constant(0)), 1 / law.concentration, log(law.scale))
    return None
