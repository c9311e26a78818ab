"""Families whose tails are special functions: the gamma and beta laws, and their relatives.

Their quantiles have no closed form, and are found by Newton's or Halley's method. Each step evaluates a
costly function, so much of this module makes first guesses that leave few steps to take.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Positive, Searched, integrate_if_narrow, log_density_of_power
from jaxtos._families.continuous.symmetric import Symmetric
from jaxtos._families.continuous.valley import LARGEST_SHAPE, Valley
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._jax.formula import formula
from jaxtos._jax.loops import refine_if
from jaxtos._numerics import normal
from jaxtos._numerics.elementary import capped_exp, exp_excess, log, log1p
from jaxtos._numerics.floats import clamp, epsilon, largest, smallest
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails, log_gamma_kernel, log_gamma_tails
from jaxtos._numerics.logspace import LOG_HALF, log_ratio, rounding_error, safe_log, tails_from
from jaxtos._numerics.normal import normal_score
from jaxtos._numerics.random import Level

_LEAST_EXPANDED_SHAPE = 0.1  # measured: Temme's expansion is the better guess from about half of this


def _capped(x: Array) -> Array:
    """Returns x, capped at the root of the largest float so that its products cannot overflow."""
    return jnp.where(x > largest(x) ** 0.5, largest(x) ** 0.5, x)


def unit_gamma_at(a: Array, x: Array, log_x: Array) -> Point:
    """Returns the log tails at x of a gamma variable X of shape a and rate 1, and the log density of log X.

    `log_x` is exact where x has underflowed. Past the cap of `_capped`, the logs fall as x does.
    """
    log_x = clamp(log_x, -jnp.inf, math.log(largest(x)))  # where x is infinite
    log_cdf, log_sf = log_gamma_tails(a, within := _capped(x), log_x)
    beyond = jnp.where(x > within, x - within, 0)
    return Point(log_cdf, log_sf - beyond, log_gamma_kernel(a, within, log_x) - beyond)


def _log_factorial(a: Array) -> Array:
    """Returns about log Gamma(a + 1).

    This is Gosper's (1978) approximation, good to 3%, with its constant set to make it exact at 0.
    """
    return a * log(a) - a + 0.5 * log(2 * math.pi * a + 1)


def _step_toward(a: Array, score: Array, y: Array) -> Array:
    """Returns y = log(x / a) after one Newton step toward a quantile x of a gamma law of shape a.

    `score` is that quantile's normal score over sqrt(a), and the step is on Temme's (1992) expansion of it.
    The term in 1 / a**2 is a rough fit to the exact remainder at a = 1.
    """
    excess = exp_excess(y)
    eta = jnp.sign(y) * jnp.sqrt(2 * excess)
    slope = (excess + y) / eta
    found = eta + (log(slope) / eta + (eta + 0.7) / (12 * a * (eta * (eta + 2.5) + 18))) / a
    return y + (score - found) / slope


def _guess_gamma(a: Array, level: Level) -> Array:
    """Returns an approximate quantile at `level` of the gamma law of shape a and rate 1.

    It is Wilson and Hilferty's (1931) cube, held between the two tails' own asymptotes, and then improved.
    From a = 1 on, its log tail is within about 0.01, so that in float32 one Halley step finds the root.
    """
    score = normal_score(level) / jnp.sqrt(a)
    cube = a * (1 - 1 / (9 * a) + score / 3) ** 3
    log_cdf, log_sf = tails_from(level.log_p, level.is_upper)
    least = jnp.exp((log_cdf + _log_factorial(a)) / a)
    rough = jnp.maximum(jnp.minimum(cube, a - log_sf + jnp.sqrt(-2 * a * log_sf)), least)
    better = a * jnp.exp(_step_toward(a, score, _step_toward(a, score, log(rough / a))))
    return jnp.where((a > _LEAST_EXPANDED_SHAPE) & (better > 0) & (better < jnp.inf), better, rough)


def guess_log_gamma(a: Array, level: Level) -> Array:
    """Returns the log of an approximate quantile at `level` of the gamma law of shape a and rate 1.

    It holds also where the quantile itself has underflowed.
    """
    guess, log_cdf = _guess_gamma(a, level), tails_from(level.log_p, level.is_upper)[0]
    return jnp.where(guess > smallest(guess), log(guess), (log_cdf + _log_factorial(a)) / a)


class Gamma(Positive, Searched):
    concentration: Array
    rate: Array

    def _position(self) -> Array:
        return jnp.where(self.rate == 0, jnp.inf, self.rate)

    def _evaluate(self, x: Array) -> Point:
        log_cdf, log_sf, log_kernel = unit_gamma_at(
            self.concentration, self.rate * x, log_ratio(x, 1 / self.rate)
        )
        return Point(log_cdf, log_sf, log_kernel - log(x))

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        return log_density_of_power(self.concentration, log(self.rate)), -jnp.inf

    def _guess(self, level: Level) -> Array:
        return _guess_gamma(self.concentration, level) / self.rate

    def _log_density_slope(self, x: Array) -> Array:
        return (self.concentration - 1) / x - self.rate


class InverseGamma(Positive, Searched):
    concentration: Array
    scale: Array

    def _evaluate(self, x: Array) -> Point:
        log_sf, log_cdf, log_kernel = unit_gamma_at(
            self.concentration, self.scale / x, log_ratio(self.scale, x)
        )
        return Point(log_cdf, log_sf, log_kernel - log(x))

    def _guess(self, level: Level) -> Array:
        return self.scale / _guess_gamma(self.concentration, level.mirrored())

    def _log_density_slope(self, x: Array) -> Array:
        return (self.scale / x - self.concentration - 1) / x


def _beta_near_zero(a: Array, b: Array, log_cdf: Array) -> Array:
    """Returns the x near 0 at which the law Beta(a, b) has about this log cdf.

    It solves x**a = a B(a, b) cdf, with Gosper's factorials arranged so that a large b cancels nothing.
    """
    growth = (b - 1) * log1p(a / b) + a * (log(a + b) - 1) + 0.5 * log1p(a / (b + 0.5 / math.pi))
    return jnp.exp((log_cdf + _log_factorial(a) - growth) / a)


class Beta(Searched):
    concentration1: Array
    concentration0: Array

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), self.constant(1)

    def _evaluate(self, x: Array) -> Point:
        log_x, log_y = log(x), log1p(-x)
        arguments = self.concentration1, self.concentration0, log_x, log_y
        return Point(*log_beta_tails(*arguments), log_beta_kernel(*arguments) - log_x - log_y)

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        a, b = self.concentration1, self.concentration0
        return log_density_of_power(a, log(b)), log_density_of_power(b, log(a))

    def _guess(self, level: Level) -> Array:
        # The logit is about normal in the middle, and exponential in each tail.
        a, b, z = self.concentration1, self.concentration0, normal_score(level)
        excess = z * jnp.sqrt(1 / a + 1 / b) + z * jnp.abs(z) / (3 * jnp.where(z > 0, b, a))
        # A shape under 1 makes a spike, in which the cdf is a power until the density's other factor bends.
        log_cdf, log_sf = tails_from(level.log_p, level.is_upper)
        x, y = _beta_near_zero(a, b, log_cdf), _beta_near_zero(b, a, log_sf)
        guess = jnp.where((b < 1) & (y * (1 + a) < 0.5), 1 - y, jax.nn.sigmoid(log(a / b) + excess))
        return jnp.where((a < 1) & (x * (1 + b) < 0.5), jnp.maximum(x, smallest(x)), guess)

    def _is_near_end(self, guess: Array, level: Level) -> Array:
        return guess > 0.5  # a spike at 0 may hold the upper quantiles too

    def _is_in_valley(self, low: Array, high: Array) -> Array:
        """Returns whether both shapes are tiny, and the interval lies between the spikes at 0 and 1."""
        has_spikes = jnp.maximum(self.concentration1, self.concentration0) < LARGEST_SHAPE
        return has_spikes & (low > 0) & (low < high) & (high < 1)

    def _mend_valley(self, answer: Callable[..., Array], low: Array, high: Array, rough: Array) -> Array:
        """Returns `answer(valley, low, high)` for intervals between two spikes, and else `rough`."""

        def mend() -> Array:
            arguments = self.concentration1, self.concentration0, low, high
            a, b, start, end = (jnp.where(applies, x, 0.25) for x in arguments)
            return jnp.where(applies, answer(Valley(a, b), start, end), rough)

        applies = self._is_in_valley(low, high)
        return refine_if(applies, mend, rough)

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        masses, log_density = super().masses_and_density(low, high)
        inside = self._mend_valley(Valley.log_between, low, high, masses.inside)
        return masses.replace(inside=inside), log_density

    def _wide_error(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        error = super()._wide_error(low, high, masses)
        return jnp.where(self._is_in_valley(low, high), rounding_error(masses.inside), error)

    def _wide_draw(self, low: Array, high: Array, level: Level, wide: Level) -> Array:
        return self._mend_valley(functools.partial(Valley.invert, level=level), low, high, self._invert(wide))


class GeneralizedNormal(Symmetric, Searched):
    """(|X - loc| / scale)**power is a gamma variable of shape 1 / power, which is held by its log."""

    power: Array

    def breakpoints(self) -> list[Array]:
        return [self.loc]

    def _radial(self, distance: Array) -> Point:
        """Returns the log tails and the log density of |X - loc| at `distance`."""
        a, t = 1 / self.power, distance / self.scale
        log_z = self.power * log_ratio(distance, self.scale)
        z = jnp.where(distance > 0, capped_exp(log_z), 0)
        log_peak = log_gamma_kernel(a, self.constant(1), self.constant(0)) + 1 + log(self.power)
        log_cdf, log_sf, _ = unit_gamma_at(a, z, log_z)
        # At the centre the form in log t has no derivative, and the cdf is the density times t.
        log_sf = jnp.where(distance > 0, log_sf, -t * jnp.exp(log_peak))
        return Point(jnp.where(distance > 0, log_cdf, -jnp.inf), log_sf, log_peak - log(self.scale) - z)

    def upper_half(self, distance: Array) -> tuple[Array, Array]:
        _, log_sf, log_density = self._radial(distance)
        return LOG_HALF + log_sf, LOG_HALF + log_density

    def _from_centre(self, x: Array) -> tuple[Array, Array]:
        """Returns the cdf at x less 1/2, with all its digits, and the log density at x."""
        distance, is_upper = self._fold(x)
        _, log_sf, log_density = self._radial(distance)
        return jnp.where(is_upper, -0.5, 0.5) * jnp.expm1(log_sf), LOG_HALF + log_density

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        # Quadrature would miss the cusp, and tails near 1/2 cancel. So measure from the centre there.
        masses, log_density = super().masses_and_density(low, high)
        is_central = (jnp.minimum(masses.below, masses.above) > 2 * LOG_HALF) & (low < high)
        nodes = jnp.where(is_central, self._nodes(low, high), self.loc)
        (first, _, last), logs = formula(GeneralizedNormal._from_centre)(self, nodes)
        error = lax.stop_gradient(epsilon(low) * jnp.abs((first + last) / (last - first)))
        central = masses.replace(inside=safe_log(last - first))
        inside = integrate_if_narrow(low, high, central, jnp.where(first * last > 0, error, 0), logs)
        return masses.replace(inside=jnp.where(is_central, inside, masses.inside)), log_density

    def _guess(self, level: Level) -> Array:
        both_tails = Level(2 * level.p, level.log_p - LOG_HALF, jnp.ones_like(level.is_upper))
        inner = Level.of_tail(1 - both_tails.p, ~both_tails.is_upper)
        radial = jax.tree.map(functools.partial(jnp.where, both_tails.p < 0.5), both_tails, inner)
        return self._unfold(self.scale * jnp.exp(guess_log_gamma(1 / self.power, radial) / self.power), level)


class InverseGaussian(Positive, Searched):
    """With R the Mills ratio, the tails are density(a) (R(-a) + R(b)) and density(a) (R(a) - R(b)).

    That is the cdf of Shuster (1968), with its exponential factor taken into the ratio.
    """

    loc: Array
    concentration: Array

    def _evaluate(self, x: Array) -> Point:
        root = jnp.sqrt(self.concentration) / jnp.sqrt(x)
        # The first form keeps the digits of the value, and the second those of the derivative by `loc`.
        excess = jnp.where(2 * x > self.loc, (x - self.loc) / self.loc, x / self.loc - 1)
        a, log_normal = _capped(root * excess), normal.log_normal_density(root * excess)  # and b = a + 2 root
        is_upper = a > normal.LEAST_MILLS_ARGUMENT
        near, far = jnp.where(is_upper, a, -a), a + 2 * root
        ratio, slope = normal.mills_ratio_and_slope(near, far)
        log_root = log(root)
        factor = jnp.where(is_upper, 2 * slope, 2 * ratio + (far - near) * slope)
        log_tail = log(factor) + jnp.where(is_upper, log_root, 0) + log_normal
        return Point(*tails_from(log_tail, is_upper), log_root - log(x) + log_normal)

    def _guess(self, level: Level) -> Array:
        half_step = 0.5 * normal_score(level) * jnp.sqrt(self.loc / self.concentration)
        return self.loc * jnp.exp(2 * jnp.arcsinh(half_step))  # solves a(x) = z
