"""Any other law with a cdf. Its support is probed, and its accuracy is measured."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Searched, integrate_if_narrow
from jaxtos._families.discrete.lattice import Lattice
from jaxtos._families.family import Family
from jaxtos._families.foreign.functions import Functions, images_of_ends, probe_points
from jaxtos._families.intervals import IntervalMasses, Point, subtract_tails, subtraction_error
from jaxtos._families.traits import Trait
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._numerics.floats import (
    clamp,
    epsilon,
    finite_or,
    from_ordinal,
    is_double,
    ordinal_midpoint,
    saturate,
    to_ordinal,
)
from jaxtos._numerics.logspace import (
    LOG_HALF,
    rounding_error,
    safe_log,
    share,
    tails_from_smaller,
    tails_within,
)
from jaxtos._numerics.quadrature.rules import log_simpson
from jaxtos._numerics.random import Level

_CENTRAL_LEVEL = 0.4  # not the median, where many a symmetric cdf has a derivative of NaN
_SLACK = 1e-3  # far over any usable cdf's error, and far under what a wrong formula gives


def _declared_support(law: Functions) -> tuple[Array, Array]:
    start = jnp.full(law.batch_shape, -jnp.inf, jax.tree.leaves(law)[0].dtype)
    if not law.has("forward"):
        return start, -start
    first, second = images_of_ends(law, jnp.stack([start, -start]), jnp.zeros_like(start))
    return finite_or(jnp.minimum(first, second), -jnp.inf), finite_or(jnp.maximum(first, second), jnp.inf)


def _kink_error(log_densities: Array) -> Array:
    """The most that a kink adds to the relative error of Simpson's rule: a sixth of the second difference."""
    first, middle, last = lax.stop_gradient(log_densities)
    return jnp.abs(first + last - 2 * middle) / 6


class _BlackBox(Family):
    start: Array
    end: Array
    centre: Array  # a point in the bulk, where it is safe to differentiate
    rises: Array
    law: Functions

    @classmethod
    def of(cls, law: Functions) -> Family:
        fixed, is_whole = lax.stop_gradient(law), issubclass(cls, Lattice)
        start, end = _declared_support(fixed)
        probes = jnp.floor(probe_points(start, end)) if is_whole else probe_points(start, end)
        cdf = fixed("cdf", jnp.concatenate([start[None], probes, end[None]]))
        misses = jnp.abs(cdf[0]) > _SLACK, jnp.abs(cdf[-1] - 1) > _SLACK
        spills = (jnp.isfinite(start) & misses[0]) | (jnp.isfinite(end) & misses[1])
        # Outside a support that is not declared, a cdf may give anything.
        is_usable = (start < probes) & (probes < end) & (jnp.abs(cdf[1:-1] - 0.5) < 0.5 + _SLACK)
        cdf = jnp.where(is_usable, cdf[1:-1], jnp.nan)
        falls = cdf < lax.cummax(finite_or(cdf, 0), 0) - _SLACK

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = from_ordinal(ordinal_midpoint(*map(to_ordinal, bracket)))
            middle = jnp.ceil(middle) if is_whole else middle
            is_past = fixed("cdf", middle) >= _CENTRAL_LEVEL
            return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

        over = jnp.where(cdf >= _CENTRAL_LEVEL, probes, saturate(end)).min(0)
        under = jnp.where(probes < over, probes, saturate(start)).max(0)
        _, centre = loops.repeat(8 * start.dtype.itemsize, halve, (under, over))
        rises = jnp.isfinite(cdf).any(0) & ~falls.any(0) & (is_whole | ~spills)
        return cls(start, end, centre, rises, law)

    def is_valid(self) -> Array:
        return self.rises

    def support(self) -> tuple[Array, Array]:
        return self.start, self.end

    def moving_support(self) -> tuple[Array, Array]:
        return _declared_support(self.law)

    def breakpoints(self) -> list[Array]:
        return jax.tree.leaves(self.law)

    def interior(self) -> Array:
        return self.centre

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        def tails(x: Array) -> tuple[Array, Array]:
            return self.law("log_cdf", x), self.law("log_sf", x)

        # Where a tail is 0, or NaN as it often is outside the support, no derivative may be taken.
        log_cdf, log_sf = lax.stop_gradient(tails(x))
        is_out = ~jnp.isfinite(jnp.minimum(log_cdf, log_sf))
        is_after = jnp.where(jnp.isnan(log_cdf + log_sf), x > self.centre, log_sf < log_cdf)
        log_cdf, log_sf = tails_from_smaller(*tails(jnp.where(is_out, self.centre, x)))
        return tails_within(log_cdf, log_sf, is_out & ~is_after, is_out & is_after)

    def _log_density(self, x: Array) -> Array:
        """Or the log mass, of a law on the whole numbers."""
        is_out = ~jnp.isfinite(log_density := lax.stop_gradient(self.law("log_density", x)))
        inside = self.law("log_density", jnp.where(is_out, self.centre, x))
        return jnp.where(is_out, jnp.where(jnp.isnan(log_density), -jnp.inf, log_density), inside)

    def _log_mismatch(self, x: Array, log_tail: Array, log_rate: Array, mismatch: Array) -> Array:
        """The noise, from the relative mismatch between a tail's steps and the density's."""
        measured = log_tail + safe_log(finite_or(mismatch, 0) - 16 * rounding_error(log_tail))
        lost = jnp.minimum(math.log(epsilon(x)), log_rate + jnp.log1p(jnp.abs(x)))
        noise = jnp.where(log_tail == -jnp.inf, lost, measured)  # where the tail has rounded to 0
        if not self.law.has("log_sf"):  # then it is 1 - cdf
            is_known_zero = (log_tail == -jnp.inf) & self.law.has("log_density")
            is_upper = (self.log_tails(x)[1] < LOG_HALF) & ~is_known_zero
            noise = jnp.where(is_upper, jnp.maximum(noise, math.log(epsilon(x) / 4)), noise)
        return jnp.where((self.start < x) & (x < self.end), noise, -jnp.inf)


class BlackBox(_BlackBox, Searched):
    traits = Searched.traits | Trait.BLACK_BOX

    def _start_search(self, level: Level) -> tuple[Array, Level]:
        return self.centre, level

    def evaluate(self, x: Array) -> Point:
        inner = jnp.where((x <= self.start) | (x >= self.end), self.centre, x)
        return self._within_support(x, Point(*self._log_tails(inner), self._log_density(inner)))

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        log_cdf, log_sf, logs = self.evaluate(self._nodes(low, high))
        wide = subtract_tails(log_cdf[::2], log_sf[::2])
        inside = integrate_if_narrow(low, high, wide, subtraction_error(wide) - _kink_error(logs), logs)
        return wide.replace(inside=inside), logs[0]

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        ends = self.stack(self.start, self.end)
        logs = lax.stop_gradient(self)._log_density(finite_or(ends, self.centre))
        at_start, at_end = jnp.where(jnp.isfinite(ends), logs, -jnp.inf)
        return at_start, at_end

    def log_noise(self, x: Array) -> Array:
        """From three steps into the tail: short enough for Simpson's rule, and in no simple ratio."""
        log_cdf, log_sf, log_density = self.evaluate(x)
        log_tail = jnp.minimum(log_cdf, log_sf)
        fractions = along_new_axis(np.array([1, 1.7, 2.9]) * (0.002 if is_double(x) else 0.02), log_tail)
        reach = finite_or(share(log_tail, log_density), 0)
        inward = jnp.where(log_sf < log_cdf, -fractions, fractions) * reach
        other = clamp(x + inward, self.start, self.end)
        low, high = jnp.minimum(x, other), jnp.maximum(x, other)
        nodes = self.evaluate(self._nodes(low, high))
        by_tails = share(subtract_tails(nodes.log_cdf[::2], nodes.log_sf[::2]).inside, log_tail)
        log_mean, error = log_simpson(*nodes.log_density)
        error += _kink_error(nodes.log_density) / 8
        by_density = share(log_mean + safe_log(high - low), log_tail)
        mismatch = jnp.where(error < 1e-3, jnp.abs(by_tails - by_density) - 8 * error * by_density, 0)
        mismatch -= 4 * epsilon(x) * jnp.abs(x) * share(log_density, log_tail)  # what rounding x explains
        return self._log_mismatch(x, log_tail, log_density, mismatch.max(0))


class BlackBoxLattice(_BlackBox, Lattice):
    traits = Lattice.traits | Trait.BLACK_BOX

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._tails_anywhere(x)

    def _log_mass_at(self, k: Array) -> Array:
        return self._log_density(k)

    def _log_short_sum(self, first: Array, count: Array) -> tuple[Array, Array]:
        total, error = super()._log_short_sum(first, jnp.minimum(count, 3))
        return total, jnp.where(count <= 3, error, jnp.inf)  # no mass function between the whole numbers

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.centre, 1 + jnp.abs(self.centre)

    def log_noise(self, x: Array) -> Array:
        k = jnp.floor(finite_or(x, self.centre))
        log_cdf, log_sf = self.log_tails(self.stack(k - 1, k))
        log_tail, log_mass = jnp.minimum(log_cdf[1], log_sf[0]), self._log_density(k)
        log_step = subtract_tails(log_cdf, log_sf).inside
        mismatch = jnp.abs(share(log_step, log_tail) - share(log_mass, log_tail))
        # Some mass functions are finite under the support, where the cdf is rightly 0.
        log_mass = jnp.where(k < 0, -jnp.inf, log_mass)
        return self._log_mismatch(x, log_tail, log_mass, mismatch)
