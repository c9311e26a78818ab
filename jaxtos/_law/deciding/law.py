"""The law of Y together with the event that a chosen component supplies it.

Its density is Y's, with no weight on the other components' pivots. A mass is the integral of that. The masses
add up to the chance of the event, so a window divides by its own mass even if it is the whole line.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxtos._batching.components import may_leave_gaps
from jaxtos._batching.group import concatenate
from jaxtos._families.family import Family
from jaxtos._families.intervals import OpenEnds
from jaxtos._families.traits import Trait
from jaxtos._jax.chunks import map_points
from jaxtos._jax.node import static
from jaxtos._law.integrals import supply
from jaxtos._law.integrals.floors import IntegratedFamily
from jaxtos._law.integrals.tally import Tally
from jaxtos._numerics.choice import take
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.logspace import safe_log
from jaxtos._numerics.quadrature.adaptive import AIM
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.window_law import ScalarWindowLaw

LANES = 96  # the points at which one round of its quadrature sums the paths


class Decision(NamedTuple):
    """The weights that `Decided.weigh` keeps for a draw."""

    members: tuple[Weights, ...]  # in the window, as the law with no index has them
    supplied: supply.Supplied | None  # a window that is known to be a point has no integral


class Decided(IntegratedFamily, ScalarWindowLaw[Decision]):
    """The part of the law `base` in which one of the `chosen` members supplies Y.

    Its masses and densities are joint with that event, and not conditional on it.
    """

    base: OrderLaw
    chosen: Array  # see `Tally`
    is_single: bool = static(default=False)  # these three are as in `Deciding`
    is_open: OpenEnds = static(default=(False, False))
    is_one_value: bool = static(default=False)

    is_partial = True

    @property
    def parts(self) -> tuple[OrderLaw]:
        return (self.base,)

    @property
    def traits(self) -> Trait:
        return self.base.traits | Trait.SEARCHED | Trait.AVERAGED

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.base.batch_shape, self.chosen.shape[:-1])

    @property
    def point_width(self) -> int:
        return LANES * self.base.point_width

    @property
    def mass_error(self) -> float:
        return max(AIM[is_double(self)], self.base.mass_error)

    @property
    def tally(self) -> Tally:
        """The integrand whose integrals are this law's masses."""
        return Tally(self.base, self.chosen, self.is_single)

    def map_members(self, function: Callable[[Family], Family]) -> Self:
        return self.replace(base=self.base.map_members(function))

    def may_have_gaps(self) -> bool:
        return self.base.may_have_gaps() or (not self.is_single and may_leave_gaps(self.base))

    def is_valid(self) -> Array:
        return self.base.is_valid() & ~jnp.isnan(self.chosen).any(-1)

    def has_infinite_part(self) -> Array | bool:
        return self.base.has_infinite_part()

    def atoms(self, low: Array) -> Array:
        return self.base.atoms(low)

    def _span(self, support: Callable[[Family], tuple[Array, Array]]) -> tuple[Array, Array]:
        """Returns the overlap of Y's support with the hull of the chosen members' supports."""
        like = jnp.zeros(self.batch_shape, self.dtype)
        (start, end), (starts, ends) = support(self.base), self.base.by_member(lambda x, _: support(x), like)
        is_chosen = jnp.moveaxis(jnp.broadcast_to(self.chosen, (*like.shape, len(starts))), -1, 0) != 0
        first, last = (
            jnp.where(is_chosen, starts, jnp.inf).min(0),
            jnp.where(is_chosen, ends, -jnp.inf).max(0),
        )
        return jnp.where(first > start, first, start), jnp.where(last < end, last, end)

    def support(self) -> tuple[Array, Array]:
        return self._span(lambda law: law.support())

    def moving_support(self) -> tuple[Array, Array]:
        return self._span(lambda law: law.moving_support())

    def _at_points(self, function: Callable[..., Array], width: int, *points: Array) -> Array:
        """Returns `function(*points)`, in chunks whose points are broadcast with the batch."""

        def in_full(*points: Array) -> Array:
            shape = jnp.broadcast_shapes(self.batch_shape, *(x.shape for x in points))
            return function(*(jnp.broadcast_to(x, shape) for x in points))

        return map_points(in_full, points, self.batch_shape, width)

    def supplied(self, low: Array, high: Array, *, is_open: bool = False) -> supply.Supplied:
        """Returns the integral of the density over [low, high], with the panels that a draw needs.

        Its `log_total` is [1, *shape], where the bounds and the batch broadcast to that shape. `is_open`
        promises that both bounds are infinite.
        """
        low, high = jnp.broadcast_arrays(low, high, jnp.zeros(self.batch_shape, self.dtype))[:2]
        return supply.integrate(self.tally, low, high, self.floor_like(low), is_open=is_open)

    def log_between(self, low: Array, high: Array) -> Array:
        return self._at_points(lambda *ends: self.supplied(*ends).log_total[0], self.point_width, low, high)

    def log_density(self, x: Array) -> Array:
        return self._at_points(lambda x: self.tally.at_point(x)[0], self.base.point_width, x)

    def log_density_by(self, x: Array, member: Array) -> Array:
        return self.base.log_density_by(x, member) + safe_log(take(self.chosen, member))

    def log_atom_by(self, x: Array, member: Array) -> Array:
        return self.base.log_atom_by(x, member) + safe_log(take(self.chosen, member))

    def log_noise(self, x: Array) -> Array:
        return self.base.log_noise(x) + jnp.zeros(self.batch_shape, x.dtype)

    def quantile_tangent(self, x: Array) -> Array:
        """Returns the base's tangent, which is right only for a law with no density.

        Any other law has its tangent from its window.
        """
        return self.base.quantile_tangent(x)

    def weigh(self, low: Array, high: Array, is_open: OpenEnds) -> tuple[Decision, Array | bool, Array]:
        """Returns the three results of `WindowLaw.weigh`, for the window together with the event.

        The argument `is_open` is ignored for the law's own, since a caller must take this window to have two
        ends even if they are infinite.
        """
        weights, is_point, _ = self.base.weigh(low, high, (False, False))
        is_point, own = False if any(self.is_open) else is_point, concatenate([*weights])
        if self.is_one_value:
            log_weight = self.tally.of_densities(own)[0]
            if self.base.has_atoms or self.base.may_be_infinite:
                log_weight = jnp.where(is_point, log_weight, self.tally.of_atoms(own)[0])
            return Decision(weights, None), is_point, self.unless_unforeseen(low, log_weight)
        supplied = self.supplied(low, high, is_open=all(self.is_open))
        log_weight = supplied.log_total[0]
        if is_point is not False:
            log_weight = jnp.where(is_point, self.tally.of_densities(own)[0], log_weight)
        return Decision(weights, supplied), is_point, log_weight
