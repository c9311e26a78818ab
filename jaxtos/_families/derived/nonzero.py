"""A law given that it is not zero, as a hurdle model needs.

A mass is the sum of the base's on the two sides of zero, so an atom at zero is never subtracted.
"""

import jax.numpy as jnp
from jax import Array

from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.family import Derived, Family
from jaxtos._families.traits import Trait
from jaxtos._numerics.floats import smallest
from jaxtos._numerics.logspace import difference, log_add


def _log_beside_zero(law: Family, low: Array, high: Array) -> Array:
    """Returns log P(low <= X <= high and X != 0)."""
    starts = law.stack(low, jnp.maximum(low, smallest(low)), high)[:2]
    ends = law.stack(jnp.minimum(high, -smallest(high)), high, low)[:2]
    return log_add(*law.log_between(starts, ends))


class Nonzero(Derived):
    """The law `base` given X != 0, an event whose log probability is `log_mass`."""

    log_mass: Array

    @staticmethod
    def of(base: Family) -> "Nonzero":
        """Returns the law `base` given X != 0."""
        return Nonzero(base, _log_beside_zero(base, base.constant(-jnp.inf), base.constant(jnp.inf)))

    @property
    def traits(self) -> Trait:
        return self.base.traits | Trait.SEARCHED

    def is_valid(self) -> Array:
        return self.base.is_valid() & (self.log_mass > -jnp.inf)

    def atoms(self, low: Array) -> Array:
        return self.base.atoms(low)

    def log_between(self, low: Array, high: Array) -> Array:
        return difference(_log_beside_zero(self.base, low, high), self.log_mass)

    def log_density(self, x: Array) -> Array:
        return difference(self.base.log_density(x), self.log_mass)

    def log_noise(self, x: Array) -> Array:
        return difference(self.base.log_noise(x), self.log_mass)

    def quantile_tangent(self, x: Array) -> Array:
        return super().quantile_tangent(x) if self.has_density else self.base.quantile_tangent(x)


def over_zero(base: Family) -> Family:
    """Returns the law `base` given X > 0, as a truncation.

    For a base with no negative values this is `Nonzero`, and needs no search of its own.
    """
    return Truncated.of(base, base.constant(1 if base.is_whole else smallest(base)), base.constant(jnp.inf))
