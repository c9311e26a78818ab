"""Families of ratios and of response times: the log odds and the odds of a beta law, and the ex-Gaussian.

Each has formulas of its own, where a transform or a difference of known laws would lose a tail's digits.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Positive, Searched, log_density_of_power
from jaxtos._families.continuous.special import guess_log_gamma
from jaxtos._families.intervals import Point
from jaxtos._numerics import normal
from jaxtos._numerics.elementary import expm1, log
from jaxtos._numerics.floats import clamp, is_double, largest
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails
from jaxtos._numerics.logspace import log_add, softplus, tails_from, tails_from_smaller
from jaxtos._numerics.quadrature.fixed import log_simpson
from jaxtos._numerics.random import Level


class LogitBeta(Searched):
    """The log odds of a beta variable, which is the log of the ratio of two gamma variables."""

    concentration1: Array
    concentration0: Array

    def _evaluate(self, x: Array) -> Point:
        arguments = self.concentration1, self.concentration0, -softplus(-x), -softplus(x)
        return Point(*log_beta_tails(*arguments), log_beta_kernel(*arguments))

    def _guess(self, level: Level) -> Array:
        """Returns a rough quantile, taking a tail to be that of the numerator or of the denominator alone."""
        a, b = self.concentration1, self.concentration0
        over, under = guess_log_gamma(a, level) - log(a), guess_log_gamma(b, level.mirrored()) - log(b)
        return log(a) - log(b) + jnp.where(jnp.abs(over) > jnp.abs(under), over, -under)


class BetaPrime(Positive, LogitBeta):
    """The odds X / (1 - X) of a beta variable X, computed from the law of their log."""

    def _evaluate(self, x: Array) -> Point:
        point = super()._evaluate(log_x := log(x))
        return point._replace(log_density=point.log_density - log_x)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return log_density_of_power(self.concentration1, log(self.concentration0)), -jnp.inf

    def _guess(self, level: Level) -> Array:
        return jnp.exp(super()._guess(level))


def _log_normal_tails(z: Array) -> tuple[Array, Array]:
    """Returns the log cdf and the log survival function of a standard normal law at z."""
    return tails_from(normal.log_upper_tail(jnp.where(z > 0, z, -z)), z > 0)


class ExGaussian(Searched):
    """A standard normal variable plus an exponential one of this rate r.

    With R the Mills ratio, the density is r g for g = density(z) R(r - z), and the cdf is P(Z < z) - g.
    """

    rate: Array

    def _evaluate(self, x: Array) -> Point:
        r, z = self.rate, clamp(x, -(largest(x) ** 0.5), largest(x))
        log_normal, (log_under, log_over) = normal.log_normal_density(z), _log_normal_tails(z)
        log_shifted, decay = _log_normal_tails(z - r)[0], r * (z - r / 2)
        log_g = jnp.where(z < r, log_normal + log(normal.mills_ratio(r - z)), log_shifted - decay)
        # Under the normal's centre the cdf is a divided difference of R.
        near = log_normal + log(r * normal.mills_ratio_and_slope(-z, r - z)[1])
        # Over it, a small rate makes it P(z - r < Z < z) + P(Z < z - r) (1 - exp(-decay)), which is a sum.
        by_simpson = r * jnp.exp(log_simpson(*map(normal.log_normal_density, (z - r, z - r / 2, z)))[0])
        by_tails = jnp.exp(_log_normal_tails(z - r)[1]) - jnp.exp(log_over)
        between = jnp.where(r < (0.003 if is_double(x) else 0.1), by_simpson, by_tails)  # the errors cross
        far = jnp.where(
            r < 1, between - jnp.exp(log_shifted) * expm1(-decay), jnp.exp(log_under) - jnp.exp(log_g)
        )
        log_cdf = jnp.where(-z > normal.LEAST_MILLS_ARGUMENT, near, log(far))
        return Point(*tails_from_smaller(log_cdf, log_add(log_over, log_g)), log(r) + log_g)

    def _guess(self, level: Level) -> Array:
        """Returns a rough quantile: the sum of the two variables' own, or in the upper tail the larger."""
        score, wait = normal.normal_score(level), -tails_from(level.log_p, level.is_upper)[1] / self.rate
        return jnp.where(level.is_upper, jnp.maximum(score, wait), score + wait)
