"""Laws whose masses are integrals. Far out those may fail, so a caller says how small a mass is nothing."""

import dataclasses
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._families.family import Family
from jaxtos._families.traits import HasTraits
from jaxtos._jax.node import Node, static
from jaxtos._numerics.floats import finite_or
from jaxtos._numerics.random import Level

T = TypeVar("T")

_LOG_NOTHING = -2e4  # twice the depth to which the manual states the accuracy of a log mass


class Integrated(Node):
    """A law whose masses are integrals, with two log floors under which they need no accuracy.

    A mass that is known only to be under either floor may be given as any such mass, or as zero.
    """

    log_floor: Array | None = dataclasses.field(default=None, kw_only=True)  # a scalar
    log_nothing: float = static(default=-math.inf, kw_only=True)

    def floor_like(self, like: Array) -> Array:
        """Returns the greater of the two log floors, in the shape and dtype of `like`."""
        least = jnp.full_like(like, self.log_nothing)
        return least if self.log_floor is None else jnp.maximum(least, self.log_floor)


class IntegratedFamily(Integrated, Family):
    """An `Integrated` law of one number."""

    def search(
        self, low: Array, high: Array, level: Level, log_mass: Array, *rest: Any, **options: Any
    ) -> Array:
        """Returns the root that `Family.search` does, even if a trial point is too far out to integrate.

        If that point's mass is known to be under the target, it lies past the root all the same.
        """
        law = self.replace(log_floor=finite_or(level.log_p + log_mass, 0).min())
        return Family.search(law, low, high, level, log_mass, *rest, **options)


def for_any_point(law: T) -> T:
    """Returns the law with a floor of exp(-20,000) on the masses of its outermost `Integrated` parts.

    A quadrature that looks as far as the floats go needs that, or their integrals would fail there.
    """

    def floored(part: Any) -> Any:
        return part.replace(log_nothing=_LOG_NOTHING) if isinstance(part, Integrated) else part

    return jax.tree.map(floored, law, is_leaf=lambda part: isinstance(part, Integrated))


def is_too_deep(law: HasTraits, log_mass: Array) -> Array:
    """Returns where an integral of this log size is so small that the floor of `for_any_point` may matter."""
    return (log_mass < _LOG_NOTHING + 100) & (log_mass > -jnp.inf) & law.is_averaged
