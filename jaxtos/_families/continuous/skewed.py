"""Skewed laws on the line, each of which has a symmetric law as a special case or a limit.

They are in standard form, and get a location and a scale from `derived/transformed.py`. Each computes its
smaller tail directly, so that both tails keep their digits.
"""

import math
from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.continuous.base import Continuous, Searched, log_density_of_power
from jaxtos._families.continuous.special import guess_log_gamma
from jaxtos._families.continuous.symmetric import StudentT
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._jax import loops
from jaxtos._jax.formula import formula
from jaxtos._numerics import normal
from jaxtos._numerics.elementary import expm1, log, log1p
from jaxtos._numerics.floats import is_double, largest
from jaxtos._numerics.incomplete import LAST_DROP, log_gamma_kernel, log_gamma_tails
from jaxtos._numerics.logspace import LOG_HALF, log_add, safe_log, tails_from, tails_from_smaller
from jaxtos._numerics.quadrature.fixed import gauss_legendre
from jaxtos._numerics.random import Level


class _TwoPiece(Continuous):
    """A symmetric law whose left half is stretched by `asymmetry`, and whose right half is shrunk by it.

    The halves are weighted so that the density is continuous at 0 (Fernandez and Steel, 1998).
    """

    asymmetry: Array

    @abstractmethod
    def _half(self, distance: Array) -> tuple[Array, Array]:
        """Returns the log survival function and the log density of the symmetric law's absolute value."""

    def breakpoints(self) -> list[Array]:
        return [self.asymmetry]

    def _side(self, is_right: Array) -> tuple[Array, Array, Array]:
        """Returns the scale of the right half or else of the left, that half's mass, and the other half's."""
        scale = jnp.where(is_right, 1 / self.asymmetry, self.asymmetry)
        return scale, 1 / (1 + jnp.square(1 / scale)), 1 / (1 + jnp.square(scale))

    def _evaluate(self, x: Array) -> Point:
        scale, own, other = self._side(is_right := x > 0)
        log_tail, log_density = self._half(jnp.where(is_right, x, -x) / scale)
        outer, inner = log(own) + log_tail, log(other - own * expm1(log_tail))
        tails = tails_from_smaller(jnp.where(is_right, inner, outer), jnp.where(is_right, outer, inner))
        return Point(*tails, log_density + log(own / scale))


class TwoPieceStudentT(_TwoPiece, Searched):
    df: Array

    @property
    def _whole(self) -> StudentT:
        return StudentT(self.constant(0), self.constant(1), self.df)

    def _half(self, distance: Array) -> tuple[Array, Array]:
        log_tail, log_density = self._whole.upper_half(distance)
        return log_tail - LOG_HALF, log_density - LOG_HALF

    def _guess(self, level: Level) -> Array:
        return self._side(level.is_upper)[0] * self._whole._guess(level)


class AsymmetricLaplace(_TwoPiece):
    def _half(self, distance: Array) -> tuple[Array, Array]:
        return -distance, -distance

    def _invert(self, level: Level) -> Array:
        scale, own, other = self._side(level.is_upper)
        distance = jnp.where(
            level.p < own, scale * (log(own) - level.log_p), log1p((own - level.p) / other) / scale
        )
        return jnp.where(level.is_upper, distance, -distance)

    def _log_across(self, low: Array, high: Array) -> Array:
        """Returns the log mass of an interval with low <= 0 <= high."""
        scale, left, right = self._side(jnp.array(False))
        return log(-left * expm1(low / scale) - right * expm1(-high * scale))

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        # Quadrature would miss the kink. Across it, the two sides add with no cancellation.
        masses, log_density = super().masses_and_density(low, high)
        across = (low < 0) & (high > 0) & (masses.inside < LOG_HALF)
        exact = formula(AsymmetricLaplace._log_across)(self, *(jnp.where(across, x, 0) for x in (low, high)))
        return masses.replace(inside=jnp.where(across, exact, masses.inside)), log_density


class StandardGamma(Searched):
    """A gamma variable less its mean, over its standard deviation. It keeps its digits at any shape."""

    concentration: Array

    def breakpoints(self) -> list[Array]:
        return [self.concentration]

    def support(self) -> tuple[Array, Array]:
        return -jnp.sqrt(self.concentration), self.constant(jnp.inf)

    def _evaluate(self, x: Array) -> Point:
        a, root = self.concentration, jnp.sqrt(self.concentration)
        gamma = root * (x + root)
        arguments, excess = (a, gamma, log(gamma)), root * x
        log_density = log_gamma_kernel(*arguments, excess) - log(x + root)
        return Point(*log_gamma_tails(*arguments, excess=excess), log_density)

    def _log_density_at_ends(self) -> tuple[Array, Array]:
        return log_density_of_power(self.concentration, self.constant(0)), self.constant(-jnp.inf)

    def _guess(self, level: Level) -> Array:
        a, root = self.concentration, jnp.sqrt(self.concentration)
        by_gamma = root * expm1(guess_log_gamma(a, level) - log(a))
        return jnp.where(a < 1e4, by_gamma, normal.normal_score(level))


class SkewNormal(Searched):
    """The density is 2 density(x) P(Z < slant * x), for a slant that is not negative (Azzalini, 1985).

    The densities at x and -x add up to twice the normal one. So both tails follow, with no cancellation,
    from the short tail under -|x|.
    """

    slant: Array

    def _log_short_tail(self, distance: Array) -> Array:
        """Returns log P(X < -distance), by Gauss-Legendre quadrature of the density.

        With R the Mills ratio, the density at -t is R(slant t) exp(-(1 + slant**2) t**2 / 2) / pi.
        """
        root = jnp.hypot(1, self.slant)
        start, depth = root * distance, LAST_DROP[is_double(distance)]
        reach = lax.stop_gradient(2 * depth / (start + jnp.hypot(start, math.sqrt(2 * depth))))

        @jax.checkpoint
        def term(node: Array, weight: Array) -> Array:
            step = reach * node
            ratio = normal.mills_ratio(self.slant / root * (start + step))
            return weight * ratio * jnp.exp(-step * (start + step / 2))

        quadrature = gauss_legendre(32 if is_double(distance) else 16, distance.dtype)
        total, _ = loops.scan(lambda total, x: (total + term(*x), None), jnp.zeros_like(start), quadrature)
        return log(total) + log(reach) - log(math.pi * root) - 0.5 * start * start

    def _evaluate(self, x: Array) -> Point:
        distance = jnp.minimum(jnp.where(is_right := x > 0, x, -x), largest(x) ** 0.6 / (1 + self.slant))
        short, both = self._log_short_tail(distance), normal.log_upper_tail(distance) - LOG_HALF
        log_cdf = log_add(short, safe_log(lax.erf(distance / math.sqrt(2))))
        log_sf = jnp.where(both > -jnp.inf, both + log1p(-jnp.exp(jnp.minimum(short - both, LOG_HALF))), both)
        right, left = tails_from_smaller(log_cdf, log_sf), tails_from(short, False)
        log_weight = tails_from(normal.log_upper_tail(self.slant * distance), is_right)[0]
        log_density = normal.log_normal_density(distance) + log_weight - LOG_HALF
        return Point(
            jnp.where(is_right, right[0], left[0]), jnp.where(is_right, right[1], left[1]), log_density
        )

    def _guess(self, level: Level) -> Array:
        score = normal.normal_score(level)
        return jnp.where(level.is_upper, score, score / jnp.hypot(1, self.slant))
