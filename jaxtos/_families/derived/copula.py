"""A component of a one-factor Gaussian copula, given the factor (Vasicek, 1987; Li, 2000).

With no factor given, the component has the law `base`, and its normal score is standard normal. Given the
factor, that score is normal with the mean `loading * factor` and the variance `1 - loading**2`. So each
question about x is turned into one about its score, by way of the base's nearer tail.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxtos._families.blueprint import Kind, named
from jaxtos._families.continuous.base import Continuous
from jaxtos._families.continuous.symmetric import Normal
from jaxtos._families.family import Derived, Family
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._families.requirements import Requirement
from jaxtos._families.traits import Trait
from jaxtos._jax.formula import formula
from jaxtos._numerics import normal
from jaxtos._numerics.floats import epsilon, finite_or, smallest
from jaxtos._numerics.quadrature.fixed import log_simpson
from jaxtos._numerics.random import Level


@formula
def _scores(log_cdf: Array, log_sf: Array) -> Array:
    """Returns the normal score of the level that has these log tails, computed from the smaller one."""
    is_upper = log_sf < log_cdf
    log_p = jnp.where(is_upper, log_sf, log_cdf)
    distance = jnp.where(log_p == -jnp.inf, jnp.inf, normal.invert_upper_tail(finite_or(log_p, -1)))
    return jnp.where(jnp.isnan(log_p), log_p, jnp.where(is_upper, distance, -distance))


@formula
def _given_factor(scores: Normal, score: Array, log_density: Array) -> Point:
    """Returns the log tails and the log density at a point, given the factor.

    `scores` is the law of the score given the factor. `score` and `log_density` are the point's under the
    base.
    """
    # At an end of the support the ratio of densities is a spike at an infinite factor, whose mean is still 1.
    # So the score of the least probability stands in for an infinite one.
    far = math.sqrt(-2 * math.log(smallest(score)))
    finite = finite_or(score, jnp.where(score > 0, far, -far))
    point = scores._evaluate(finite)
    log_ratio = point.log_density + (0.5 * finite * finite + normal.LOG_SQRT_2PI)
    log_density = jnp.where(jnp.isnan(score), score, log_density + log_ratio)
    return scores._within_support(score, point)._replace(log_density=log_density)


@formula
def level_of_score(score: Array) -> Level:
    """Returns the level Phi(score), for Phi the standard normal cdf, elementwise."""
    log_p = normal.log_upper_tail(jnp.abs(score))
    return Level(jnp.exp(log_p), log_p, score > 0)


class _Coupled(Derived):
    """The law of a variable of `base`, changed so that its normal score has the law `scores`."""

    scores: Normal

    def moving_support(self) -> tuple[Array, Array]:
        return self.base.moving_support()

    def evaluate(self, x: Array) -> Point:
        log_cdf, log_sf, log_density = self.base.evaluate(x)
        return _given_factor(self.scores, _scores(log_cdf, log_sf), log_density)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def log_density(self, x: Array) -> Array:
        return self.evaluate(x).log_density

    def log_noise(self, x: Array) -> Array:
        """Returns the base's noise at x, scaled as its density is."""
        return _given_factor(
            self.scores, _scores(*self.base.log_tails(x)), self.base.log_noise(x)
        ).log_density


class CoupledContinuous(_Coupled, Continuous):  # type: ignore[override]
    """A coupled law whose base has no atoms, so that its quantile is the base's at another level."""

    traits = property(lambda self: self.base.traits)  # type: ignore[assignment]

    def _invert(self, level: Level) -> Array:
        return self.base.quantile(level_of_score(self.scores.quantile(level)))


class CoupledAtoms(_Coupled):
    """A coupled law whose base has atoms.

    An interval of values is an interval of scores, which may be too narrow for its ends to tell apart.
    """

    traits = property(lambda self: self.base.traits | Trait.SEARCHED)  # type: ignore[assignment]

    def atoms(self, low: Array) -> Array:
        return self.base.atoms(low)

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        own = self.base.masses(low, high)
        start, end = _scores(own.below, own.rest), _scores(own.up_to, own.above)
        wide = self.scores.masses(start, end)
        # A narrow one has the base's mass, times the ratio of the two normal densities' means over it.
        nodes = [finite_or(x, 0) for x in (start, 0.5 * (start + end), end)]
        given, error = log_simpson(*map(self.scores.log_density, nodes))
        free, other_error = log_simpson(*map(normal.log_normal_density, nodes))
        is_narrow = ((error + other_error) * (end - start) < epsilon(start)) & (error + other_error < 0.01)
        inside = jnp.where(is_narrow, own.inside + given - free, wide.inside)
        return wide.replace(inside=jnp.where(own.inside == -jnp.inf, -jnp.inf, inside))

    def log_between(self, low: Array, high: Array) -> Array:
        return self.masses(low, high).inside

    def quantile_tangent(self, x: Array) -> Array:
        return self.base.quantile_tangent(x)


def couple(base: Family, loading: Array, factor: Array) -> Family:
    """Returns the law of a component with the marginal `base` and this loading, given the factor's value.

    The loading and the factor broadcast against the base's batch.
    """
    scores = Normal(loading * factor, jnp.sqrt((1 - loading) * (1 + loading)))
    return (CoupledAtoms if base.has_atoms else CoupledContinuous)(base, scores)


LOADING = Requirement("loading", "strictly between -1 and 1", lambda x, _: abs(x) < 1)
COUPLED = named(Kind("gaussian_copula", couple, (LOADING,)))
