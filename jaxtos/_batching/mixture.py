"""Finite mixtures, whose members are held in groups as components are.

Each mass, tail or density is the weighted sum of the members' own, taken in logs, so it keeps their relative
accuracy. A draw is a root search on those masses.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._batching.components import OfGroups, may_leave_gaps
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._families.traits import Trait
from jaxtos._numerics.logspace import log_sum, tails_from_smaller

T = TypeVar("T")


class Mixture(OfGroups):
    log_weights: Array  # normalised, with the members on the last axis

    @property
    def traits(self) -> Trait:
        return super().traits | Trait.SEARCHED

    def may_have_gaps(self) -> bool:
        return super().may_have_gaps() or may_leave_gaps(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(super().batch_shape, self.log_weights.shape[:-1])

    def _mix(self, function: Callable[..., T], *points: Array) -> T:
        """Returns the weighted mean over the members of `function(member, *points)`, all in logs.

        The function may return a pytree, each of whose arrays is mixed.
        """

        def mix(logs: Array) -> Array:
            return log_sum(jnp.moveaxis(logs, 0, -1) + self.log_weights, -1)

        return jax.tree.map(mix, self.by_member(function, *points))

    def evaluate(self, x: Array) -> Point:
        log_cdf, log_sf, log_density = self._mix(lambda member, x: member.evaluate(x), x)
        return Point(*tails_from_smaller(log_cdf, log_sf), log_density)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        return self._mix(lambda member, low, high: member.masses_and_density(low, high), low, high)

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        return self._mix(lambda member, low, high: member.masses(low, high), low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        return self._mix(lambda member, low, high: member.log_between(low, high), low, high)

    def log_density(self, x: Array) -> Array:
        return self._mix(lambda member, x: member.log_density(x), x)

    def log_noise(self, x: Array) -> Array:
        return self._mix(lambda member, x: member.log_noise(x), x)
