"""The Poisson, binomial, negative binomial, geometric and Skellam laws, as subclasses of `Lattice`.

Their tails are incomplete gamma or beta functions, a closed form or a contour integral, and not sums over the
counts. Chances and rates are held as logs. Where a chance is 0 or 1, or a rate is 0, the support shrinks to
what is still possible, and the formulas see a harmless value in its place.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.discrete.lattice import Lattice
from jaxtos._numerics.contour import log_skellam
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails, log_gamma_kernel, log_gamma_tails
from jaxtos._numerics.logspace import log_complement, tails_from


class Poisson(Lattice):
    rate: Array
    log_rate: Array

    def _rates(self) -> tuple[Array, Array]:
        """Returns the rate and its log, with a rate of 1 in place of 0, which the support deals with."""
        never = self.log_rate == -jnp.inf
        return jnp.where(never, 1, self.rate), jnp.where(never, 0, self.log_rate)

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), jnp.where(self.log_rate == -jnp.inf, 0, self.constant(jnp.inf))

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        return log_gamma_tails(k + 1, *self._rates(), is_rank=True)[::-1]

    def _log_mass_at(self, k: Array) -> Array:
        rate, log_rate = self._rates()
        return log_gamma_kernel(k + 1, rate, log_rate) - log_rate

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.rate, self.rate


class _Trials(Lattice):
    """Counts in a run of trials that succeed with probability p = 1 - q."""

    log_p: Array
    log_q: Array

    def _logs(self) -> tuple[Array, Array]:
        """Returns log p and log q, with p = 1/2 in place of a sure outcome, which the support deals with."""
        sure = (self.log_p == -jnp.inf) | (self.log_q == -jnp.inf)
        return jnp.where(sure, -math.log(2), self.log_p), jnp.where(sure, -math.log(2), self.log_q)


class Binomial(_Trials):
    total_count: Array

    def support(self) -> tuple[Array, Array]:
        count = lax.stop_gradient(self.total_count)
        return jnp.where(self.log_q == -jnp.inf, count, 0), jnp.where(self.log_p == -jnp.inf, 0, count)

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        rest = jnp.maximum(lax.stop_gradient(self.total_count) - k, 1)
        return log_beta_tails(k + 1, rest, *self._logs(), are_ranks=True)[::-1]

    def _log_mass_at(self, k: Array) -> Array:
        return log_binomial_mass(k, lax.stop_gradient(self.total_count), self.log_p, self.log_q)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.total_count * jnp.exp(self.log_p), self.total_count * jnp.exp(self.log_p + self.log_q)


class NegativeBinomial(_Trials):
    """The law of the number of successes before `total_count` failures."""

    total_count: Array

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), jnp.where(self.log_p == -jnp.inf, 0, self.constant(jnp.inf))

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        return log_beta_tails(k + 1, self.total_count, *self._logs())[::-1]

    def _log_mass_at(self, k: Array) -> Array:
        log_p, log_q = self._logs()
        return log_beta_kernel(k + 1, self.total_count, log_p, log_q) - log_p - log(k + self.total_count)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        mean = self.total_count * jnp.exp(self.log_p - self.log_q)
        return mean, mean * jnp.exp(-self.log_q)


class Geometric(_Trials):
    """The law of the number of failures before the first success."""

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), jnp.where(self.log_q == -jnp.inf, 0, self.constant(jnp.inf))

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        log_sf = (k + 1) * self._logs()[1]
        return log_complement(log_sf), log_sf

    def _log_mass_at(self, k: Array) -> Array:
        log_p, log_q = self._logs()
        return log_p + k * log_q

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return jnp.exp(self.log_q - self.log_p), jnp.exp(self.log_q - 2 * self.log_p)


class Skellam(Lattice):
    """The law of the first of two independent Poisson counts less the second."""

    log_rate1: Array
    log_rate2: Array

    def support(self) -> tuple[Array, Array]:
        far = self.constant(jnp.inf)
        start, end = (jnp.where(x == -jnp.inf, 0, far) for x in (self.log_rate2, self.log_rate1))
        return -start, end

    def _log_rates(self) -> tuple[Array, Array]:
        """Returns both log rates, with a negligible rate in place of 0, which the support deals with."""
        return jax.tree.map(lambda x: jnp.where(x == -jnp.inf, -60, x), (self.log_rate1, self.log_rate2))

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        is_upper, (first, second) = k + 0.5 > self._mean_and_variance()[0], self._log_rates()
        rates = jnp.where(is_upper, first, second), jnp.where(is_upper, second, first)
        return tails_from(log_skellam(jnp.where(is_upper, k + 1, -k), *rates, is_tail=True), is_upper)

    def _log_mass_at(self, k: Array) -> Array:
        return log_skellam(k, *self._log_rates(), is_tail=False)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        first, second = jnp.exp(self.log_rate1), jnp.exp(self.log_rate2)
        return first - second, first + second


def log_beta_binomial_mass(k: Array, n: Array, a: Array, b: Array) -> Array:
    """Returns log P(k successes in n trials), where the chance of success has the law Beta(a, b).

    It is elementwise. By Bayes' rule the mass is likelihood times prior over posterior, and all three are
    taken at the posterior's mean.
    """
    heads, tails = a + k, b + jnp.maximum(n - k, 0)
    logs = lax.stop_gradient((-log1p(tails / heads), -log1p(heads / tails)))
    log_prior, log_posterior = log_beta_kernel(a, b, *logs), log_beta_kernel(heads, tails, *logs)
    return log_binomial_mass(k, n, *logs) + log_prior - log_posterior


def log_binomial_mass(k: Array, n: Array, log_p: Array, log_q: Array) -> Array:
    """Returns log P(k successes in n trials), elementwise, for a chance p = 1 - q of success.

    It holds for any k >= 0, and for sure outcomes too.
    """
    sure = (log_p == -jnp.inf) | (log_q == -jnp.inf)
    safe_p, safe_q = jnp.where(sure, -math.log(2), log_p), jnp.where(sure, -math.log(2), log_q)
    kernel = log_beta_kernel(k + 1, jnp.maximum(n - k, 0) + 1, safe_p, safe_q) - safe_p - safe_q - log(n + 1)
    possible = jnp.where(sure, k == jnp.where(log_p == -jnp.inf, 0, n), k <= n)
    return jnp.where(possible, jnp.where(sure, 0, kernel), -jnp.inf)
