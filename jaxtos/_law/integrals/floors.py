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
    """A mass that is known only to be under either floor may be given as any such mass, or as zero."""

    log_floor: Array | None = dataclasses.field(default=None, kw_only=True)  # a scalar
    log_nothing: float = static(default=-math.inf, kw_only=True)

    def floor_like(self, like: Array) -> Array:
        least = jnp.full_like(like, self.log_nothing)
        return least if self.log_floor is None else jnp.maximum(least, self.log_floor)


class IntegratedFamily(Integrated, Family):
    def search(
        self, low: Array, high: Array, level: Level, log_mass: Array, *rest: Any, **options: Any
    ) -> Array:
        """`Family.search`, which here survives a trial point too far out to be integrated accurately.

        If its mass is known to be under the target, it lies past the root all the same.
        """
        law = self.replace(log_floor=finite_or(level.log_p + log_mass, 0).min())
        return Family.search(law, low, high, level, log_mass, *rest, **options)


def for_any_point(law: T) -> T:
    """The same law, for a quadrature that looks as far as the floats go. Its parts may be `Integrated`."""

    def floored(part: Any) -> Any:
        return part.replace(log_nothing=_LOG_NOTHING) if isinstance(part, Integrated) else part

    return jax.tree.map(floored, law, is_leaf=lambda part: isinstance(part, Integrated))


def is_too_deep(law: HasTraits, log_mass: Array) -> Array:
    """Whether what `for_any_point` took for nothing may have counted toward an integral of that size."""
    return (log_mass < _LOG_NOTHING + 100) & (log_mass > -jnp.inf) & law.is_averaged
