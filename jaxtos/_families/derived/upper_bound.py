"""A law whose probabilities have their measured error added, for bounding the error of an answer.

Every mass and density of Y is a sum of products of the components' probabilities. So the same answer from
such components is an upper bound, and the answer is sound if the two agree.
"""

import jax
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

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        base, masses = self.base, self.base.masses(low, high)
        ends, log_noise = base.evaluate_with_noise(
            self.stack(base.under(low) if base.has_atoms else low, high)
        )
        log_error = log_add(
            base.log_mass_noise(low, high, masses, ends, log_noise), base.log_mass_error(low, high, masses)
        )
        return jax.tree.map(log_add, masses, IntervalMasses(log_noise[0], log_error, log_noise[1]))

    def log_between(self, low: Array, high: Array) -> Array:
        return self.masses(low, high).inside
