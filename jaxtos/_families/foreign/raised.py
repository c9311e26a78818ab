"""A law whose probabilities are raised by their measured error, for bounding the error of an answer.

Every mass and density of Y is a sum of products of the components' probabilities. So the same answer from
raised components is an upper bound, and the answer is sound if the two agree.
"""

import jax.numpy as jnp
from jax import Array

from jaxtos._families.family import Derived
from jaxtos._families.intervals import Point
from jaxtos._numerics.logspace import log_add


class Raised(Derived):
    def support(self) -> tuple[Array, Array]:
        return self.base.support()

    def log_density(self, x: Array) -> Array:
        return self.base.log_density(x)

    def evaluate(self, x: Array) -> Point:
        point, log_noise = self.base.evaluate_with_noise(x)
        return Point(log_add(point.log_cdf, log_noise), log_add(point.log_sf, log_noise), point.log_density)

    def log_between(self, low: Array, high: Array) -> Array:
        """A narrow interval's mass comes from the density, so it has only the tails' relative error."""
        log_mass = self.base.log_between(low, high)
        ends, log_noise = self.base.evaluate_with_noise(self.stack(low, high))
        log_tail = jnp.minimum(ends.log_cdf, ends.log_sf)
        log_noise += jnp.where((-jnp.inf < log_mass) & (log_mass < log_tail), log_mass - log_tail, 0)
        return log_add(log_mass, jnp.where(low < high, log_noise.max(0), -jnp.inf))
