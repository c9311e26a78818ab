"""Any other TFP distribution with a cdf. Its support is probed, and its accuracy is measured."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._components.continuous import Continuous, integrate_if_narrow
from jaxtos._components.family import Cut, Family, Point, subtract_tails, subtraction_error
from jaxtos._components.lattice import Lattice
from jaxtos._components.spec import Spec
from jaxtos._components.tfp import tfd
from jaxtos._numerics.floats import clamp, epsilon, finite_or, is_double
from jaxtos._numerics.logspace import LOG_HALF, rounding_error, safe_log, share, tails_from_smaller
from jaxtos._numerics.quadrature import along_new_axis, log_simpson
from jaxtos._numerics.random import Level

_POWERS = 2.0 ** np.arange(-20, 30)
_PROBES = np.concatenate([-_POWERS[::-1], [0], _POWERS])


def implements(cls: type, quantity: str) -> bool:
    """Whether a class has its own form of a quantity or of its log, and not TFP's fallback."""
    names = (f"{prefix}{quantity}" for prefix in ("_", "_log_"))
    return any(getattr(cls, name, None) is not getattr(tfd.Distribution, name, None) for name in names)


def _call(distribution: Any, method: str, x: Array) -> Array:
    own = jax.dtypes.canonicalize_dtype(distribution.dtype)
    argument = x.astype(own) if jnp.issubdtype(own, jnp.floating) else x
    return jnp.asarray(getattr(distribution, method)(argument)).astype(x.dtype)


def _declared_support(distribution: Any, dtype: Any) -> tuple[Array, Array]:
    """The image of the real line under the distribution's own bijector, if it has one."""
    line = jnp.asarray(-jnp.inf, dtype), jnp.asarray(jnp.inf, dtype)
    with contextlib.suppress(NotImplementedError):
        bijector = distribution.experimental_default_event_space_bijector()
        if bijector is not None:
            first, second = (bijector.forward(end.astype(distribution.dtype)).astype(dtype) for end in line)
            return finite_or(jnp.minimum(first, second), line[0]), finite_or(
                jnp.maximum(first, second), line[1]
            )
    return line


def _kink_error(log_densities: Array) -> Array:
    """The most that a kink adds to the relative error of Simpson's rule: a sixth of the second difference."""
    first, middle, last = lax.stop_gradient(log_densities)
    return jnp.abs(first + last - 2 * middle) / 6


class _Opaque(Family):
    start: Array
    end: Array
    centre: Array  # the probe nearest the median
    rises: Array
    recipe: Spec

    @classmethod
    def of(cls, recipe: Spec, dtype: Any) -> Family:
        distribution = lax.stop_gradient(recipe).build()
        start, end = (jnp.broadcast_to(x, recipe.batch_shape) for x in _declared_support(distribution, dtype))
        offsets = along_new_axis(_PROBES, start)
        one_sided = finite_or(start + 2.0**-21 + offsets, finite_or(end - 2.0**-21 + offsets, offsets))
        probes = finite_or(start + (end - start) * jax.nn.sigmoid(offsets), one_sided)
        probes = jnp.floor(probes) if issubclass(cls, Lattice) else probes
        cdf = jnp.where((start < probes) & (probes < end), _call(distribution, "cdf", probes), jnp.nan)
        cdf = jnp.where((cdf < -1e-3) | (cdf > 1.001), jnp.nan, cdf)
        nearest = jnp.argmin(finite_or(jnp.abs(cdf - 0.5), 1), 0)
        falls = cdf < lax.cummax(finite_or(cdf, 0), 0) - 1e-3
        rises = jnp.isfinite(cdf).any(0) & ~falls.any(0)
        return cls(start, end, jnp.take_along_axis(probes, nearest[None], 0)[0], rises, recipe)

    @property
    def is_opaque(self) -> bool:
        return True

    def is_valid(self) -> Array:
        return self.rises

    def support(self) -> tuple[Array, Array]:
        return self.start, self.end

    def interior(self) -> Array:
        return self.centre

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        distribution = self.recipe.build()

        def tails(x: Array) -> tuple[Array, Array]:
            return _call(distribution, "log_cdf", x), _call(distribution, "log_survival_function", x)

        # Where a tail is 0, or NaN as TFP's often is outside the support, no derivative may be taken.
        log_cdf, log_sf = lax.stop_gradient(tails(x))
        is_out = ~jnp.isfinite(jnp.minimum(log_cdf, log_sf))
        is_after = jnp.where(jnp.isnan(log_cdf + log_sf), x > self.centre, log_sf < log_cdf)
        log_cdf, log_sf = tails_from_smaller(*tails(jnp.where(is_out, self.centre, x)))
        return (
            jnp.where(is_out, jnp.where(is_after, 0, -jnp.inf), log_cdf),
            jnp.where(is_out, jnp.where(is_after, -jnp.inf, 0), log_sf),
        )

    def _log_prob(self, x: Array) -> Array:
        log_prob = _call(self.recipe.build(), "log_prob", x)
        return jnp.where(jnp.isnan(log_prob), -jnp.inf, log_prob)

    def _log_mismatch(self, x: Array, log_tail: Array, log_rate: Array, mismatch: Array) -> Array:
        """The noise, from the relative mismatch between a tail's steps and the density's."""
        measured = log_tail + safe_log(finite_or(mismatch, 0) - 16 * rounding_error(log_tail))
        lost = jnp.minimum(
            math.log(epsilon(x)), log_rate + jnp.log1p(jnp.abs(x))
        )  # the tail has rounded to 0
        noise, cls = jnp.where(log_tail == -jnp.inf, lost, measured), type(self.recipe.build())
        if not implements(cls, "survival_function"):  # then it is 1 - cdf
            is_known_zero = (log_tail == -jnp.inf) & implements(cls, "prob")
            is_upper = (self.log_tails(x)[1] < LOG_HALF) & ~is_known_zero
            noise = jnp.where(is_upper, jnp.maximum(noise, math.log(epsilon(x) / 4)), noise)
        return jnp.where((self.start < x) & (x < self.end), noise, -jnp.inf)


class Opaque(_Opaque, Continuous):
    def _start_search(self, level: Level) -> tuple[Array, Level]:
        return self.centre, level

    def evaluate(self, x: Array) -> Point:
        inner = jnp.where((x <= self.start) | (x >= self.end), self.centre, x)
        return self._within_support(x, Point(*self._log_tails(inner), self._log_density(inner)))

    def measure(self, low: Array, high: Array) -> tuple[Cut, Array]:
        log_cdf, log_sf, logs = self.evaluate(self._nodes(low, high))
        wide = subtract_tails(log_cdf[::2], log_sf[::2])
        inside = integrate_if_narrow(low, high, wide, subtraction_error(wide) - _kink_error(logs), logs)
        return wide.replace(inside=inside), logs[0]

    def _log_density(self, x: Array) -> Array:
        try:
            return self._log_prob(x)
        except NotImplementedError:
            x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
            return safe_log(
                jax.jvp(lambda x: _call(self.recipe.build(), "cdf", x), (x,), (jnp.ones_like(x),))[1]
            )

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        ends = self.stack(self.start, self.end)
        logs = lax.stop_gradient(self)._log_density(finite_or(ends, self.centre))
        at_start, at_end = jnp.where(jnp.isfinite(ends), logs, -jnp.inf)
        return at_start, at_end

    def log_noise(self, x: Array) -> Array:
        log_cdf, log_sf, log_density = self.evaluate(x)
        log_tail = jnp.minimum(log_cdf, log_sf)
        fractions = along_new_axis(np.array([1, 1.7, 2.9]) * (0.002 if is_double(x) else 0.02), log_tail)
        inward = jnp.where(log_sf < log_cdf, -fractions, fractions) * finite_or(
            share(log_tail, log_density), 0
        )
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


class OpaqueLattice(_Opaque, Lattice):
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._tails_anywhere(x)

    def _log_mass_at(self, k: Array) -> Array:
        return self._log_prob(k)

    def _log_short_sum(self, first: Array, count: Array) -> tuple[Array, Array]:
        total, error = super()._log_short_sum(first, jnp.minimum(count, 3))
        return total, jnp.where(count <= 3, error, jnp.inf)  # no mass function between the whole numbers

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.centre, 1 + jnp.abs(self.centre)

    def log_noise(self, x: Array) -> Array:
        k = jnp.floor(finite_or(x, self.centre))
        log_cdf, log_sf = self.log_tails(self.stack(k - 1, k))
        log_tail, log_mass = jnp.minimum(log_cdf[1], log_sf[0]), self._log_prob(k)
        mismatch = jnp.abs(
            share(subtract_tails(log_cdf, log_sf).inside, log_tail) - share(log_mass, log_tail)
        )
        # Several of TFP's mass functions are finite under the support, where the cdf is rightly 0.
        log_mass = jnp.where(k < 0, -jnp.inf, log_mass)
        return self._log_mismatch(x, log_tail, log_mass, mismatch)
