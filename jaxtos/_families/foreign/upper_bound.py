"""A law whose probabilities have their measured error added, for bounding the error of an answer.

Every mass and density of Y is a sum of products of the components' probabilities. So the same answer from
such components is an upper bound, and the answer is sound if the two agree.
"""

import jax.numpy as jnp
from jax import Array

from jaxtos._families.family import Derived
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._numerics.logspace import log_add


class UpperBound(Derived):
    def support(self) -> tuple[Array, Array]:
        return self.base.support()

    def log_density(self, x: Array) -> Array:
        return self.base.log_density(x)

    def evaluate(self, x: Array) -> Point:
        point, log_noise = self.base.evaluate_with_noise(x)
        return Point(log_add(point.log_cdf, log_noise), log_add(point.log_sf, log_noise), point.log_density)

    def log_between(self, low: Array, high: Array) -> Array:
        """A narrow interval's mass comes from the density, so it has only the tails' relative error."""
        masses = self.base.masses(low, high)
        ends, log_noise = self.base.evaluate_with_noise(self.stack(low, high))
        log_mass, log_tail = masses.inside, jnp.minimum(ends.log_cdf, ends.log_sf)
        log_noise += jnp.where((-jnp.inf < log_mass) & (log_mass < log_tail), log_mass - log_tail, 0)
        log_error = log_add(log_noise.max(0), self.base.log_mass_error(low, high, masses))
        return log_add(log_mass, jnp.where(low < high, log_error, -jnp.inf))

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        """Only the interval's own mass has its error added."""
        return self.base.masses(low, high).replace(inside=self.log_between(low, high))
