"""Laws on the whole numbers."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import (
    Discrete,
    Family,
    IntervalMasses,
    costly_cancellation,
    is_sliver,
    subtract_tails,
    subtraction_error,
    widen,
)
from jaxtos._jax.formula import formula
from jaxtos._numerics.choice import count_up_to
from jaxtos._numerics.contour import log_skellam
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.floats import clamp, finite_or
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails, log_gamma_kernel, log_gamma_tails
from jaxtos._numerics.logspace import log_complement, log_sum, safe_log, tails_from
from jaxtos._numerics.normal import normal_score
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.random import Level

_LISTED_ATOMS = 2048
_LOOKUP_SIZE = 256


def whole_numbers_from(low: Array) -> Array:
    return jnp.ceil(low) + along_new_axis(jnp.arange(_LISTED_ATOMS), low)


class Lattice(Discrete):
    """A subclass gives `_log_tails` and `_log_mass_at`, the latter smooth between the whole numbers."""

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_mass_at(self, k: Array) -> Array:
        raise NotImplementedError

    def _mean_and_variance(self) -> tuple[Array, Array]:
        raise NotImplementedError

    @property
    def is_whole(self) -> bool:
        return True

    def interior(self) -> Array:
        return self.constant(0)

    def atoms(self, low: Array) -> Array:
        return whole_numbers_from(self.clip(low, low)[0])

    def quantile_tangent(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return formula(Lattice._tails_anywhere)(self, lax.stop_gradient(x))

    def _tails_anywhere(self, x: Array) -> tuple[Array, Array]:
        start, end = self.support()
        before, after = (x < start) | (x == -jnp.inf), x >= end
        log_cdf, log_sf = self._log_tails(jnp.where(before | after, self.interior(), jnp.floor(x)))
        return (
            jnp.where(before, -jnp.inf, jnp.where(after, 0, log_cdf)),
            jnp.where(before, 0, jnp.where(after, -jnp.inf, log_sf)),
        )

    def _log_short_sum(self, first: Array, count: Array) -> tuple[Array, Array]:
        """Gauss's three-point rule for a sum, exact up to three terms, and its relative error."""
        offset = jnp.sqrt(jnp.maximum(3 * count * count - 7, 0) / 20)
        outer = (count * count - 1) / (24 * jnp.maximum(offset, 0.5) ** 2)
        logs = self._log_mass_at(first + (count - 1) / 2 + offset * along_new_axis([-1, 0, 1], count))
        total = log(count) + log_sum(logs + safe_log(jnp.stack([outer, 1 - 2 * outer, outer])))
        error = (logs[2] - logs[0]) ** 6 / 1e5 + jnp.abs(logs[0] + logs[2] - 2 * logs[1]) ** 3 / 10
        return total, jnp.where(count <= 3, 0, lax.stop_gradient(error))

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        first, last = self.stack(*lax.stop_gradient(self.clip(jnp.ceil(low), jnp.floor(high))))
        masses = subtract_tails(*self.log_tails(self.stack(jnp.ceil(low) - 1, high)))
        empty = (first > last) | (first == jnp.inf) | (last == -jnp.inf)
        count = last - first + 1
        short = ~empty & is_sliver(masses, costly_cancellation(low)) & (count < 1e9)
        total, error = self._log_short_sum(
            jnp.where(short, first, self.interior()), jnp.where(short, count, 1)
        )
        inside = jnp.where(short & (error < subtraction_error(masses)), total, masses.inside)
        return masses.replace(inside=jnp.where(empty, -jnp.inf, inside))

    def log_between(self, low: Array, high: Array) -> Array:
        return self.masses(low, high).inside

    def _look_up(self, first: Array, last: Array, level: Level, log_mass: Array) -> tuple[Array, Array]:
        """A bracket from a table of the atoms nearest the mean. Within the table it is a single atom."""
        centre = jnp.floor(self._mean_and_variance()[0])
        start, _ = self.stack(
            jnp.maximum(jnp.minimum(centre - _LOOKUP_SIZE // 2, last - _LOOKUP_SIZE + 1), first), last
        )
        grid = start + along_new_axis(jnp.arange(_LOOKUP_SIZE), start)
        masses = (
            self.log_between(self.stack(first, grid + 1), self.stack(jnp.minimum(grid, last), last))
            - log_mass
        )
        rising = jnp.moveaxis(jnp.concatenate([masses[0], -masses[1]]), 0, -1)
        # Entries equal to the level must not count: the quantile is the first atom that reaches it.
        target = jnp.nextafter(jnp.where(level.is_upper, -level.log_p, level.log_p), -jnp.inf)
        count = count_up_to(rising, target, level.is_upper.astype(jnp.int32) * _LOOKUP_SIZE, _LOOKUP_SIZE)
        found = jnp.minimum(start + count.astype(start.dtype), last)
        return jnp.where(count == 0, first, found), jnp.where(count == _LOOKUP_SIZE, last, found)

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        masses = self.masses(low, high) if masses is None else masses
        first, last = self.clip(jnp.ceil(low), jnp.floor(high))
        shared = math.prod(jnp.broadcast_shapes(level.p.shape, masses.inside.shape)) // max(
            masses.inside.size, 1
        )
        bracket = (
            self._look_up(first, last, level, masses.inside) if shared >= _LOOKUP_SIZE // 2 else (first, last)
        )
        mean, variance = self._mean_and_variance()
        guess = finite_or(
            mean + jnp.sqrt(variance) * normal_score(widen(level, formula(IntervalMasses.sides)(masses))[0]),
            mean,
        )
        return self.search(
            first, last, level, masses.inside, bracket, guess=clamp(guess, bracket[0], bracket[1] - 1)
        )


class Poisson(Lattice):
    rate: Array
    log_rate: Array

    def _rates(self) -> tuple[Array, Array]:
        """A rate of zero is dealt with by the support."""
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
        """A sure outcome is dealt with by the support."""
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
    """The successes before `total_count` failures."""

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
    """The failures before the first success."""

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


class Rounded(Lattice):
    """`base` rounded up to a whole number, then moved into [low, high]."""

    base: Family
    low: Array
    high: Array

    masses, log_tails = Family.masses, Family.log_tails

    @property
    def parts(self) -> tuple[Family, ...]:
        return (self.base,)

    def is_valid(self) -> Array:
        return self.base.is_valid()

    def breakpoints(self) -> list[Array]:
        return []

    def support(self) -> tuple[Array, Array]:
        start, end = (clamp(jnp.ceil(x), self.low, self.high) for x in self.base.support())
        return lax.stop_gradient((start, end))

    def log_between(self, low: Array, high: Array) -> Array:
        first, last = lax.stop_gradient(self.clip(jnp.ceil(low), jnp.floor(high)))
        start = jnp.where(first <= self.low, -jnp.inf, self.base.over(first - 1))
        log_mass = self.base.log_between(start, jnp.where(last >= self.high, jnp.inf, last))
        return jnp.where(first > last, -jnp.inf, log_mass)

    def log_noise(self, x: Array) -> Array:
        return self.base.log_noise(jnp.floor(x))

    def _mean_and_variance(self) -> tuple[Array, Array]:
        """Roughly: the quantiles of a normal at 0 and 1 standard deviation."""
        middle, upper = self.base.quantile(Level.of(self.stack(0.5, 0.84)))
        return middle, jnp.square(upper - middle)


class Skellam(Lattice):
    """The difference of two Poisson counts."""

    log_rate1: Array
    log_rate2: Array

    def support(self) -> tuple[Array, Array]:
        start, end = (
            jnp.where(x == -jnp.inf, 0, self.constant(jnp.inf)) for x in (self.log_rate2, self.log_rate1)
        )
        return -start, end

    def _log_rates(self) -> tuple[Array, Array]:
        """A rate of zero is dealt with by the support, and a negligible one stands for it."""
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
    """By Bayes' rule: likelihood times prior over posterior, all at the posterior's mean."""
    heads, tails = a + k, b + jnp.maximum(n - k, 0)
    logs = lax.stop_gradient((-log1p(tails / heads), -log1p(heads / tails)))
    return (
        log_binomial_mass(k, n, *logs) + log_beta_kernel(a, b, *logs) - log_beta_kernel(heads, tails, *logs)
    )


def log_binomial_mass(k: Array, n: Array, log_p: Array, log_q: Array) -> Array:
    """log P(k successes in n trials), for any k >= 0 and for sure outcomes too."""
    sure = (log_p == -jnp.inf) | (log_q == -jnp.inf)
    safe_p, safe_q = jnp.where(sure, -math.log(2), log_p), jnp.where(sure, -math.log(2), log_q)
    kernel = log_beta_kernel(k + 1, jnp.maximum(n - k, 0) + 1, safe_p, safe_q) - safe_p - safe_q - log(n + 1)
    possible = jnp.where(sure, k == jnp.where(log_p == -jnp.inf, 0, n), k <= n)
    return jnp.where(possible, jnp.where(sure, 0, kernel), -jnp.inf)
