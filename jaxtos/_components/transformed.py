"""A law pushed through a monotone TFP bijector, with tails as exact as its base's."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._components.continuous import Continuous, integrate_if_narrow
from jaxtos._components.family import Cut, Family, Point
from jaxtos._components.spec import Spec
from jaxtos._numerics.floats import clamp, epsilon, finite_or, following, preceding, saturate
from jaxtos._numerics.random import Level
from jaxtos._numerics.roots import find_root


class _Mapped(Family):
    base: Family
    recipe: Spec  # of the bijector

    @property
    def parts(self) -> tuple[Family, ...]:
        return (self.base,)

    @property
    def is_searched(self) -> bool:
        return self.base.is_searched

    @property
    def has_movable_ends(self) -> bool:
        return self.base.has_movable_ends or bool(jax.tree.leaves(self.recipe))

    @property
    def bijector(self) -> Any:
        return self.recipe.build()

    @property
    def falls(self) -> Array:
        return ~jnp.asarray(self.bijector._internal_is_increasing())

    def _ordered(self, first: Array, second: Array) -> tuple[Array, Array]:
        return jnp.where(self.falls, second, first), jnp.where(self.falls, first, second)

    def _base_ends(self) -> Array:
        return lax.stop_gradient(self.stack(*self.base.support()))

    def support(self) -> tuple[Array, Array]:
        ends, forward = self._base_ends(), lax.stop_gradient(self).bijector.forward
        images = forward(ends)
        return self._ordered(*jnp.where(jnp.isnan(images), forward(saturate(ends)), images))

    def is_valid(self) -> Array:
        """The bijector must keep to its direction over the whole support of the base."""
        start, end = self.support()
        ends = saturate(self._base_ends())
        slopes = jax.jvp(lax.stop_gradient(self).bijector.forward, (ends,), (jnp.ones_like(ends),))[1]
        turns = jnp.where(self.falls, slopes > 0, slopes < 0).any(0)
        return self.base.is_valid() & ~turns & ((start < end) | ((start == end) & (ends[0] == ends[1])))

    def _stretch(self, x: Array, log_density: Array) -> Array:
        """The log density at x, from the base's at its preimage."""
        start, end = self.support()
        inner = jnp.where((x <= start) | (x >= end), self.interior(), x)
        return jnp.where(
            log_density == -jnp.inf, -jnp.inf, log_density + self.bijector.inverse_log_det_jacobian(inner, 0)
        )

    def _preimage(self, x: Array) -> Array:
        """The inverse, and an infinity outside the support."""
        start, end = self.support()
        before, after = x <= start, x >= end
        z = self.bijector.inverse(jnp.where(before | after, self.interior(), x))
        return jnp.where(before | after, jnp.where(before ^ self.falls, -jnp.inf, jnp.inf), z)

    def log_noise(self, x: Array) -> Array:
        return self.base.log_noise(self._preimage(x))


class Transformed(_Mapped, Continuous):
    def _interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return self._ordered(*self._preimage(self.stack(low, high)))

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        fixed = lax.stop_gradient(self)
        ends = self._base_ends()
        logs = fixed.base.log_density(ends) - fixed.bijector.forward_log_det_jacobian(finite_or(ends, 0), 0)
        return self._ordered(*jnp.where(jnp.isnan(logs), -jnp.inf, logs))

    def evaluate(self, x: Array) -> Point:
        log_cdf, log_sf, log_density = self.base.evaluate(self._preimage(x))
        return self._within_support(x, Point(*self._ordered(log_cdf, log_sf), self._stretch(x, log_density)))

    def _invert(self, level: Level) -> Array:
        return self.bijector.forward(self.base.quantile(level.mirrored(self.falls)))

    def measure(self, low: Array, high: Array) -> tuple[Cut, Array]:
        wide = self.base.cut(*self._interval(low, high)).mirrored(self.falls)
        logs = self.log_density(self._nodes(low, high))
        return wide.replace(
            inside=integrate_if_narrow(low, high, wide, self._wide_error(low, high, wide), logs)
        ), logs[0]

    def _wide_draw(self, low: Array, high: Array, level: Level, wide: Level) -> Array:
        return self.bijector.forward(self.base.draw(*self._interval(low, high), level.mirrored(self.falls)))

    def _wide_error(self, low: Array, high: Array, cut: Cut) -> Array:
        start, end = lax.stop_gradient(self._interval(low, high))
        return jnp.where(
            start < end, epsilon(start) * (1 + finite_or(jnp.abs(start) / (end - start), 0)), jnp.inf
        )


class TransformedAtoms(_Mapped):
    """The base has atoms. A rounded inverse could step over one, so bounds are found by the forward map."""

    def _interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        fixed, sign = lax.stop_gradient(self), jnp.where(self.falls, self.constant(-1), 1)
        near, far = self._ordered(low, high)
        targets = lax.stop_gradient(self.stack(sign * near, following(sign * far)))
        start, end = (jnp.broadcast_to(x, targets.shape) for x in self._base_ends())

        def residual(z: Array) -> tuple[Array, None]:
            return jnp.where(sign * fixed.bijector.forward(z) >= targets, self.constant(1), -1), None

        z = find_root(residual, start, end)
        z = jnp.where((residual(z)[0] < 0) | (targets == jnp.inf), jnp.inf, z)
        if self.has_density:
            moving = finite_or(self._preimage(self.stack(near, far)), 0)
            z += moving - lax.stop_gradient(moving)
        return z[0], preceding(z[1])

    def log_between(self, low: Array, high: Array) -> Array:
        return self.base.log_between(*self._interval(low, high))

    def log_density(self, x: Array) -> Array:
        if not self.has_density:
            return super().log_density(x)
        return self._stretch(x, self.base.log_density(self._preimage(x)))

    def draw(self, low: Array, high: Array, level: Level, cut: Cut | None = None) -> Array:
        z = self.base.draw(*self._interval(low, high), level.mirrored(self.falls))
        return clamp(self.bijector.forward(z), low, high)

    def atoms(self, low: Array) -> Array:
        first = self._interval(low, jnp.full_like(low, jnp.inf))[0]
        return self.bijector.forward(self.base.atoms(jnp.broadcast_to(first, low.shape)))

    def motion(self, x: Array) -> Array:
        fixed = lax.stop_gradient(self)
        z = fixed.base.draw(*fixed._interval(x, x), Level.of(self.constant(0.5)))
        surrogate = self.base.motion(z)
        return self.bijector.forward(z + (surrogate - lax.stop_gradient(surrogate)))


def transform(base: Family, recipe: Spec) -> Family:
    return (TransformedAtoms if base.has_atoms else Transformed)(base, recipe)
