"""The law of |X|, for a continuous X.

Each mass or density is the sum of the base's at x and at -x, so nothing cancels. Draws need a search.
"""

import jax.numpy as jnp
from jax import Array

from jaxtos._families.family import Derived, Family
from jaxtos._families.traits import Trait
from jaxtos._numerics.logspace import log_add


class Folded(Derived):
    @property
    def traits(self) -> Trait:
        return self.base.traits | Trait.SEARCHED

    def support(self) -> tuple[Array, Array]:
        return _fold(*self.base.support())

    def moving_support(self) -> tuple[Array, Array]:
        return _fold(*self.base.moving_support())

    def log_between(self, low: Array, high: Array) -> Array:
        low = jnp.where(low < 0, 0, low)
        return log_add(*self.base.log_between(self.stack(low, -high), self.stack(high, -low)))

    def log_density(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, log_add(*self.base.log_density(self.stack(x, -x))))

    def log_noise(self, x: Array) -> Array:
        return log_add(*self.base.log_noise(self.stack(x, -x)))


def _fold(start: Array, end: Array) -> tuple[Array, Array]:
    """Returns the ends of the range of |x|, for x in [start, end]."""
    return jnp.maximum(jnp.maximum(start, -end), 0), jnp.maximum(-start, end)


def fold(base: Family) -> Family:
    """Returns the law of |X| for X of the law `base`. It raises a TypeError if the base has atoms."""
    if base.has_atoms:
        raise TypeError(
            "components: a law with atoms cannot be folded. List its outcomes in jaxtos.Empirical."
        )
    return Folded(base)
