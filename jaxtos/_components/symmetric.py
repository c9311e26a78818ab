"""Symmetric location-scale families, and their folded and exponentiated forms."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._components.continuous import Continuous, Positive, log_density_of_power, standardise
from jaxtos._components.family import Cut, shift_and_stretch
from jaxtos._numerics import normal
from jaxtos._numerics.elementary import log, log1p, sin_pi
from jaxtos._numerics.floats import epsilon
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails
from jaxtos._numerics.logspace import LOG_HALF, log_ratio, safe_log, softplus, tails_from
from jaxtos._numerics.random import Level

_LOG_PI = math.log(math.pi)


class Symmetric(Continuous):
    """A subclass gives the upper half, as a function of the distance from `loc`."""

    loc: Array
    scale: Array

    @property
    def covers_line(self) -> bool:
        return True

    def log_tail_at(self, distance: Array) -> Array:
        raise NotImplementedError

    def log_density_at(self, distance: Array) -> Array:
        raise NotImplementedError

    def _fold(self, x: Array) -> tuple[Array, Array]:
        is_upper = x > self.loc
        return jnp.where(is_upper, x - self.loc, self.loc - x), is_upper

    def _unfold(self, distance: Array, level: Level) -> Array:
        return self.loc + jnp.where(level.is_upper, distance, -distance)

    def _in_scales(self, distance: Array) -> Array:
        return standardise(distance, 0.0, self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        distance, is_upper = self._fold(x)
        return tails_from(self.log_tail_at(distance), is_upper)

    def _log_density(self, x: Array) -> Array:
        return self.log_density_at(self._fold(x)[0])


class _Shapeless(Symmetric):
    @property
    def has_closed_motion(self) -> bool:
        return True

    def motion(self, x: Array) -> Array:
        return shift_and_stretch(x, self.loc, self.scale)


class Normal(_Shapeless):
    def log_tail_at(self, distance: Array) -> Array:
        return normal.log_upper_tail(self._in_scales(distance))

    def log_density_at(self, distance: Array) -> Array:
        t = self._in_scales(distance)
        return -0.5 * t * t - (log(self.scale) + normal.LOG_SQRT_2PI)

    def _invert(self, level: Level) -> Array:
        return self._unfold(self.scale * normal.invert_upper_tail(level.log_p), level)


class Logistic(_Shapeless):
    def log_tail_at(self, distance: Array) -> Array:
        t = self._in_scales(distance)
        return -t - log1p(jnp.exp(-t))

    def log_density_at(self, distance: Array) -> Array:
        return 2 * self.log_tail_at(distance) + self._in_scales(distance) - log(self.scale)

    def _invert(self, level: Level) -> Array:
        return self._unfold(self.scale * (log1p(-level.p) - level.log_p), level)


class Laplace(_Shapeless):
    def log_tail_at(self, distance: Array) -> Array:
        return LOG_HALF - self._in_scales(distance)

    def log_density_at(self, distance: Array) -> Array:
        return self.log_tail_at(distance) - log(self.scale)

    def _invert(self, level: Level) -> Array:
        return self._unfold(self.scale * (LOG_HALF - level.log_p), level)

    def cut(self, low: Array, high: Array) -> Cut:
        # Quadrature would miss the kink. Across it, the two sides add with no cancellation.
        cut = super().cut(low, high)
        across = (low < self.loc) & (self.loc < high) & jnp.isfinite(high - low)
        sides = jnp.where(across, self.stack(self.loc - low, high - self.loc), 1)
        exact = LOG_HALF + safe_log(-jnp.expm1(-self._in_scales(sides)).sum(0))
        return cut.replace(inside=jnp.where(across, exact, cut.inside))


def _cotangent_times(scale: Array, p: Array, log_p: Array) -> Array:
    """scale / tan(pi p) for p <= 1/2, also where p has underflowed."""
    far = jnp.exp(log(scale) - _LOG_PI - log_p)
    return jnp.where(p < 1e-36, far, scale * (sin_pi(0.5 - p) / sin_pi(p)))


class Cauchy(_Shapeless):
    def _split(self, distance: Array) -> tuple[Array, Array, Array]:
        """Where t > 1, the smaller of t and 1 / t, and log max(t, 1)."""
        is_far = distance > self.scale
        larger = jnp.where(is_far, distance, self.scale)
        return is_far, jnp.where(is_far, self.scale, distance) / larger, log_ratio(larger, self.scale)

    def log_tail_at(self, distance: Array) -> Array:
        is_far, ratio, log_far = self._split(distance)
        ratio = jnp.where(is_far & (ratio < 1e-9), 1e-9, ratio)  # atan(r) / r is 1 from here down
        angle = jnp.arctan(ratio)
        return (
            log(jnp.where(is_far, angle / jnp.where(is_far, ratio, 1), math.pi / 2 - angle))
            - log_far
            - _LOG_PI
        )

    def log_density_at(self, distance: Array) -> Array:
        _, ratio, log_far = self._split(distance)
        return -log1p(ratio * ratio) - 2 * log_far - (log(self.scale) + _LOG_PI)

    def _invert(self, level: Level) -> Array:
        return self._unfold(_cotangent_times(self.scale, level.p, level.log_p), level)


class StudentT(Symmetric):
    """The upper tail is I_x(df / 2, 1 / 2) / 2, where x = df / (df + t**2)."""

    df: Array

    def _log_odds(self, distance: Array) -> Array:
        return 2 * log_ratio(distance, self.scale * jnp.sqrt(self.df))

    def _log_peak(self) -> Array:
        """The log density of t at 0, from the beta kernel at its own mean, where nothing cancels."""
        log_x, log_y = -log1p(1 / self.df), -log1p(self.df)
        kernel = log_beta_kernel(self.df / 2, self.constant(0.5), log_x, log_y)
        return kernel - 0.5 * (self.df * log_x + log_y + log(self.df))

    def _centre(self, distance: Array) -> tuple[Array, Array, Array]:
        """Where a series in t replaces the forms in log t, t there, and the log odds elsewhere."""
        t = self._in_scales(distance)
        central = t < epsilon(t) ** 0.25 * jnp.minimum(jnp.sqrt(self.df), 1)
        return central, jnp.where(central, t, 0), self._log_odds(jnp.where(central, self.scale, distance))

    def log_tail_at(self, distance: Array) -> Array:
        central, t, log_odds = self._centre(distance)
        log_tail, _ = log_beta_tails(
            self.df / 2, self.constant(0.5), -softplus(log_odds), -softplus(-log_odds)
        )
        series = 2 * jnp.exp(self._log_peak()) * t * (1 - (self.df + 1) * t * t / (6 * self.df))
        return LOG_HALF + jnp.where(central, log1p(-series), log_tail)

    def log_density_at(self, distance: Array) -> Array:
        central, t, log_odds = self._centre(distance)
        spread = jnp.where(central, log1p(t * t / self.df), softplus(log_odds))
        return self._log_peak() - log(self.scale) - 0.5 * (self.df + 1) * spread

    def _guess(self, level: Level) -> Array:
        z = normal.invert_upper_tail(level.log_p)
        t = jnp.sqrt(self.df * jnp.expm1(z * z * (self.df + 0.4) / jnp.square(self.df)))
        power_law = jnp.sqrt(self.df) * jnp.exp(
            (self._log_peak() - 0.5 * log(self.df) - level.log_p) / self.df
        )
        return self._unfold(self.scale * jnp.minimum(t, power_law), level)


class Half(Continuous):
    """A symmetric law folded about its centre. A subclass gives the side near the fold."""

    whole: Symmetric

    def _log_cdf_near(self, t: Array) -> Array:
        """log(cdf / t) for 0 < t <= 1/2."""
        raise NotImplementedError

    @property
    def has_movable_ends(self) -> bool:
        return True

    def support(self) -> tuple[Array, Array]:
        return self.whole.loc, self.constant(jnp.inf)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        distance, scale = x - self.whole.loc, self.whole.scale
        is_upper = distance > 0.5 * scale
        near = jnp.where(is_upper, 0.5 * scale, distance)
        log_cdf = self._log_cdf_near(jnp.maximum(near / scale, 1e-9)) + log_ratio(near, scale)
        return tails_from(jnp.where(is_upper, self.whole.log_tail_at(distance) - LOG_HALF, log_cdf), is_upper)

    def _log_density(self, x: Array) -> Array:
        return self.whole.log_density_at(x - self.whole.loc) - LOG_HALF

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return self._log_density(self.whole.loc), -jnp.inf


class HalfNormal(Half):
    @property
    def has_movable_ends(self) -> bool:
        return False

    def _log_cdf_near(self, t: Array) -> Array:
        return log(lax.erf(t * math.sqrt(0.5)) / t)

    def _invert(self, level: Level) -> Array:
        far = normal.invert_upper_tail(level.log_p + LOG_HALF)
        return self.whole.scale * jnp.where(level.is_upper, far, math.sqrt(2) * lax.erf_inv(level.p))


class HalfCauchy(Half):
    def _log_cdf_near(self, t: Array) -> Array:
        return log(jnp.arctan(t) / t * (2 / math.pi))

    def _invert(self, level: Level) -> Array:
        p, scale = level.p / 2, self.whole.scale
        far = _cotangent_times(scale, p, level.log_p + LOG_HALF)
        return self.whole.loc + jnp.where(level.is_upper, far, scale * sin_pi(p) / sin_pi(0.5 - p))


class Exponentiated(Positive):
    """exp(X), for a symmetric X."""

    exponent: Symmetric

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.exponent._log_tails(log(x))

    def _log_density(self, x: Array) -> Array:
        return self.exponent._log_density(log(x)) - log(x)

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        if isinstance(self.exponent, Logistic):
            return log_density_of_power(1 / self.exponent.scale, -self.exponent.loc), -jnp.inf
        return super()._log_density_at_ends()

    def _invert(self, level: Level) -> Array:
        return jnp.exp(self.exponent._invert(level))
