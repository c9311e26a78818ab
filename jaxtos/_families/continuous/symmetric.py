"""Symmetric location-scale families, and their folded and exponentiated forms.

A family's `upper_half` returns its log upper tail and its log density, as functions of the distance from
`loc`. That is the smaller tail on either side, so it has all its digits, and the larger one follows from it.
The other methods that the families override are documented in `Symmetric` and in `base.py`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Continuous, Positive, Searched, Smooth, log_density_of_power
from jaxtos._families.continuous.section import NearerTail
from jaxtos._families.family import shift_and_stretch
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize
from jaxtos._numerics import normal
from jaxtos._numerics.elementary import arctan_over, log, log1p, polynomial, sin_pi
from jaxtos._numerics.floats import epsilon, is_double
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails
from jaxtos._numerics.logspace import LOG_HALF, log_ratio, probability, softplus, tails_from
from jaxtos._numerics.random import Level

_LOG_PI = math.log(math.pi)
# In float32 and float64: the least df, and the most t**2 / df, at which its series reach the last place.
_NEAR_NORMAL = ((300.0, 0.1), (1e5, 0.01))


class Symmetric(Continuous):
    """A law that is symmetric about `loc`. A subclass gives `upper_half`, and a way to its quantile."""

    loc: Array
    scale: Array

    def upper_half(self, distance: Array) -> tuple[Array, Array]:
        """Returns log P(X > loc + distance) and the log density there, for a distance of at least 0."""
        raise NotImplementedError

    def _position(self) -> Array:
        return self.loc

    def _fold(self, x: Array) -> tuple[Array, Array]:
        """Returns the distance of x from `loc`, and whether x lies over `loc`."""
        is_upper = x > self.loc
        return jnp.where(is_upper, x - self.loc, self.loc - x), is_upper

    def _unfold(self, distance: Array, level: Level) -> Array:
        """Returns the point at this distance from `loc`, on the side of the level's nearer tail."""
        return self.loc + jnp.where(level.is_upper, distance, -distance)

    def _evaluate(self, x: Array) -> Point:
        distance, is_upper = self._fold(x)
        log_tail, log_density = self.upper_half(distance)
        return Point(*tails_from(log_tail, is_upper), log_density)

    def _upper_tail(self, distance: Array) -> tuple[Array, Array]:
        """Returns a factor and an exponent such that P(X > loc + distance) is `factor * exp(exponent)`."""
        return self.constant(1), self.upper_half(distance)[0]

    def _nearer_tail(self, x: Array) -> NearerTail:
        distance, is_upper = self._fold(x)
        return NearerTail(*self._upper_tail(distance), is_upper)


class _Shapeless(Symmetric):
    """A symmetric law with no parameter but `loc` and `scale`, so that its draws have a closed derivative."""

    def _closed_tangent(self, x: Array) -> Array:
        return shift_and_stretch(x, self.loc, self.scale)


class Normal(_Shapeless, Smooth):
    def upper_half(self, distance: Array) -> tuple[Array, Array]:
        t = distance / self.scale
        return normal.log_upper_tail(t), -0.5 * t * t - (log(self.scale) + normal.LOG_SQRT_2PI)

    def _upper_tail(self, distance: Array) -> tuple[Array, Array]:
        t = distance / self.scale
        return normal.mills_ratio(t) * math.exp(-normal.LOG_SQRT_2PI), -0.5 * t * t

    def widest_sliver(self) -> Array:
        return 0.4 * self.scale  # the widest is centred on `loc`, and spans 0.392 scales

    def _reach(self, x: Array, is_upper: Array) -> Array:
        inverse = self.scale / jnp.abs(x - self.loc)  # for the Mills ratio's series (DLMF 7.12.1)
        return self.scale * inverse * (1 - inverse * inverse)

    def _invert(self, level: Level) -> Array:
        return self._unfold(self.scale * normal.invert_upper_tail(level.log_p), level)


class Logistic(_Shapeless, Smooth):
    def upper_half(self, distance: Array) -> tuple[Array, Array]:
        t = distance / self.scale
        log_cdf = -log1p(probability(-t))
        return log_cdf - t, 2 * log_cdf - t - log(self.scale)

    def _upper_tail(self, distance: Array) -> tuple[Array, Array]:
        t = distance / self.scale
        return 1 / (1 + probability(-t)), -t

    def _reach(self, x: Array, is_upper: Array) -> Array:
        return self.scale

    def _invert(self, level: Level) -> Array:
        return self._unfold(self.scale * (log1p(-level.p) - level.log_p), level)


class Laplace(_Shapeless):
    def upper_half(self, distance: Array) -> tuple[Array, Array]:
        log_tail = LOG_HALF - distance / self.scale
        return log_tail, log_tail - log(self.scale)

    def _invert(self, level: Level) -> Array:
        return self._unfold(self.scale * (LOG_HALF - level.log_p), level)

    def breakpoints(self) -> list[Array]:
        return [self.loc]

    def _log_across(self, low: Array, high: Array) -> Array:
        """Returns the log mass of an interval with low <= loc <= high."""
        left, right = (jnp.expm1(x / self.scale) for x in (low - self.loc, self.loc - high))
        return LOG_HALF + log(-left - right)

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        # Quadrature would miss the kink. Across it, the two sides add with no cancellation.
        masses, log_density = super().masses_and_density(low, high)
        across = (low < self.loc) & (self.loc < high) & (high - low < self.scale)
        exact = formula(Laplace._log_across)(self, *(jnp.where(across, x, self.loc) for x in (low, high)))
        return masses.replace(inside=jnp.where(across, exact, masses.inside)), log_density


def _cotangent_times(scale: Array, p: Array, log_p: Array) -> Array:
    """Returns scale / tan(pi p) for p <= 1/2. Where p is near underflow, it goes by `log_p`."""
    far = jnp.exp(log(scale) - _LOG_PI - log_p)
    return jnp.where(p < 1e-36, far, scale * (sin_pi(0.5 - p) / sin_pi(p)))  # near the end of float32


class Cauchy(_Shapeless, Smooth):
    def _reduce(self, distance: Array) -> tuple[Array, Array, Array]:
        """Returns min(t, 1 / t), log max(t, 1) and max(t, 1) times the upper tail, at t scales from `loc`."""
        is_far = distance > self.scale
        larger = jnp.where(is_far, distance, self.scale)
        ratio, log_far = jnp.where(is_far, self.scale, distance) / larger, log_ratio(larger, self.scale)
        factor = arctan_over(ratio) * (1 / math.pi)
        return ratio, log_far, jnp.where(is_far, factor, 0.5 - ratio * factor)

    def upper_half(self, distance: Array) -> tuple[Array, Array]:
        ratio, log_far, factor = self._reduce(distance)
        return log(factor) - log_far, -log(math.pi * (1 + ratio * ratio)) - 2 * log_far - log(self.scale)

    def _upper_tail(self, distance: Array) -> tuple[Array, Array]:
        _, log_far, factor = self._reduce(distance)
        return factor, -log_far

    def _invert(self, level: Level) -> Array:
        return self._unfold(_cotangent_times(self.scale, level.p, level.log_p), level)


class StudentT(Symmetric, Searched):
    """The upper tail is I_x(df / 2, 1 / 2) / 2, where x = df / (df + t**2) (Abramowitz, Stegun, 26.7.1)."""

    df: Array

    def _log_peak(self) -> Array:
        """Returns the log density at `loc`, for a scale of 1.

        It comes from the beta kernel at its own mean, where nothing cancels.
        """
        log_x, log_y = -log1p(1 / self.df), -log1p(self.df)
        kernel = log_beta_kernel(self.df / 2, self.constant(0.5), log_x, log_y)
        return kernel - 0.5 * (self.df * log_x + log_y + log(self.df))

    def _near_normal(self, distance: Array, usual: tuple[Array, Array]) -> tuple[Array, Array]:
        """Returns what `upper_half` does: `usual`, or at a large df the series in 1 / df of Hill (1970).

        Any other form cancels there in its derivative by df.
        """
        t, inverse = distance / self.scale, 1 / self.df
        w, (least_df, most_w) = t * t * inverse, _NEAR_NORMAL[is_double(t)]
        shrinkage = polynomial([(-1) ** i / (i + 1) for i in range(9)], w)  # log(1 + w) / w
        ratio = (1 - 0.5 * inverse) * shrinkage
        z = t * jnp.sqrt(ratio) * (1 + (t * t * ratio + 3) / 48 * jnp.square(inverse / (1 - 0.5 * inverse)))
        log_peak = inverse * (inverse * inverse / 24 - 0.25) - normal.LOG_SQRT_2PI - log(self.scale)
        found = normal.log_upper_tail(z), log_peak - 0.5 * t * t * (1 + inverse) * shrinkage
        applies = (self.df > least_df) & (w < most_w)
        return jnp.where(applies, found[0], usual[0]), jnp.where(applies, found[1], usual[1])

    def upper_half(self, distance: Array) -> tuple[Array, Array]:
        # At the centre, a series in t replaces the forms in log t.
        t, log_peak = distance / self.scale, self._log_peak()
        central = t < epsilon(t) ** 0.25 * jnp.minimum(jnp.sqrt(self.df), 1)
        log_odds = 2 * log_ratio(distance, self.scale * jnp.sqrt(self.df))
        log_x, log_y = materialize((-softplus(log_odds), -softplus(-log_odds)))
        log_tail, _ = log_beta_tails(self.df / 2, self.constant(0.5), log_x, log_y)
        series = 2 * jnp.exp(log_peak) * t * (1 - (self.df + 1) * t * t / (6 * self.df))
        spread = jnp.where(central, log1p(t * t / self.df), -log_x)
        log_density = log_peak - log(self.scale) - 0.5 * (self.df + 1) * spread
        log_tail = LOG_HALF + jnp.where(central, log1p(-series), log_tail)
        return formula(StudentT._near_normal)(self, distance, (log_tail, log_density))

    def _guess(self, level: Level) -> Array:
        """Returns a rough quantile at `level`.

        Its distance from `loc` is the lesser of the power tail's and a normal score stretched as by Wallace
        (1959).
        """
        z = normal.invert_upper_tail(level.log_p)
        t = jnp.sqrt(self.df * jnp.expm1(z * z * (self.df + 0.4) / jnp.square(self.df)))
        depth = self._log_peak() - 0.5 * log(self.df) - level.log_p
        power_law = jnp.sqrt(self.df) * jnp.exp(depth / self.df)
        return self._unfold(self.scale * jnp.minimum(t, power_law), level)


class Half(Smooth):
    """The law of loc + |X - loc|, for X of the symmetric law `whole`. A subclass gives the side near loc."""

    whole: Symmetric

    def _log_cdf_near(self, t: Array) -> Array:
        """Returns log(cdf / t) at t scales from the fold, for 0 <= t <= 1/2."""
        raise NotImplementedError

    def breakpoints(self) -> list[Array]:
        return [self.whole.loc]

    def _position(self) -> Array:
        return self.whole.loc

    def support(self) -> tuple[Array, Array]:
        return self.whole.loc, self.constant(jnp.inf)

    def _evaluate(self, x: Array) -> Point:
        distance, scale = x - self.whole.loc, self.whole.scale
        is_upper, (log_sf, log_density) = distance > 0.5 * scale, self.whole.upper_half(distance)
        log_cdf = self._log_cdf_near(distance / scale) + log_ratio(distance, scale)
        tails = tails_from(jnp.where(is_upper, log_sf - LOG_HALF, log_cdf), is_upper)
        return Point(*tails, log_density - LOG_HALF)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return self._log_cdf_near(self.constant(0)) - log(self.whole.scale), -jnp.inf


class HalfNormal(Half):
    def breakpoints(self) -> list[Array]:
        return []

    def _log_cdf_near(self, t: Array) -> Array:
        series = [(-0.5) ** i / (math.factorial(i) * (2 * i + 1)) for i in range(10)]  # the next is 7e-18
        return log(math.sqrt(2 / math.pi) * polynomial(series, t * t))

    def _reach(self, x: Array, is_upper: Array) -> Array:
        assert isinstance(self.whole, Smooth)
        return self.whole._reach(x, is_upper)

    def _invert(self, level: Level) -> Array:
        far = normal.invert_upper_tail(level.log_p + LOG_HALF)
        return self.whole.scale * jnp.where(level.is_upper, far, math.sqrt(2) * lax.erf_inv(level.p))


class HalfCauchy(Half):
    def _log_cdf_near(self, t: Array) -> Array:
        return log(arctan_over(t) * (2 / math.pi))

    def _invert(self, level: Level) -> Array:
        p, scale = level.p / 2, self.whole.scale
        far = _cotangent_times(scale, p, level.log_p + LOG_HALF)
        return self.whole.loc + jnp.where(level.is_upper, far, scale * sin_pi(p) / sin_pi(0.5 - p))


class Exponentiated(Positive, Smooth):
    """The law of exp(X), for X of the symmetric law `exponent`."""

    exponent: Symmetric

    def _position(self) -> Array:
        return self.exponent.loc

    def _evaluate(self, x: Array) -> Point:
        log_x = log(x)
        point = self.exponent._evaluate(log_x)
        return point._replace(log_density=point.log_density - log_x)

    def _nearer_tail(self, x: Array) -> NearerTail:
        return self.exponent._nearer_tail(log(x))

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        if isinstance(self.exponent, Logistic):
            return log_density_of_power(1 / self.exponent.scale, -self.exponent.loc), -jnp.inf
        return super()._log_density_at_ends()

    def _reach(self, x: Array, is_upper: Array) -> Array:
        assert isinstance(self.exponent, Smooth)
        return x * self.exponent._reach(log(x), is_upper)

    def _invert(self, level: Level) -> Array:
        return jnp.exp(self.exponent._invert(level))
