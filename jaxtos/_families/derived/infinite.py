"""A law whose location or rate is known to make it infinite in some batch elements.

The families give the right masses and draws for those by themselves, so traced parameters need no wrapper.
This one adds the trait, and with it the costly code for an atom of Y at infinity and for ties there.
"""

from jax import Array

from jaxtos._families.family import Derived
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._families.traits import Trait
from jaxtos._numerics.random import Level


class MaybeInfinite(Derived):
    """The same law as `base`, with the trait `INFINITE`."""

    @property
    def traits(self) -> Trait:
        return self.base.traits | Trait.INFINITE

    def log_between(self, low: Array, high: Array) -> Array:
        return self.base.log_between(low, high)

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        return self.base.masses(low, high)

    def log_density(self, x: Array) -> Array:
        return self.base.log_density(x)

    def evaluate(self, x: Array) -> Point:
        return self.base.evaluate(self.base.over(x))

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        return self.base.draw(low, high, level, masses)

    def quantile(self, level: Level) -> Array:
        return self.base.quantile(level)

    def evaluate_with_tangent(self, x: Array) -> tuple[Point, Array]:
        return self.base.evaluate_with_tangent(x)
