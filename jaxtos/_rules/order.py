"""What the laws of Y share, whichever ranking gives it. Each is a `Family`, so it can be a component."""

import contextlib
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import OfGroups
from jaxtos._batching.group import Group, concatenate, split_members
from jaxtos._batching.stack import Stack
from jaxtos._families.family import Family, Trait
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._jax.chunks import map_columns, map_points
from jaxtos._jax.loops import compact_from_order
from jaxtos._numerics.floats import clamp, finite_or
from jaxtos._numerics.logspace import log_add, log_sum, share, sum_rows, tails_from_smaller
from jaxtos._numerics.quadrature import along_new_axis, gauss_rule
from jaxtos._numerics.random import Level
from jaxtos._paths.recurrence import RankPoint, Weights

# Up to this many copies, one step for each is cheaper than the closed form.
_MOST_EXPANDED = 64
_MOST_TIE_NODES = 256  # exact for 511 components, and to rounding far beyond
_MOST_CHEAP_CELLS = 256  # a block then takes about 100 µs
LOG_INFINITE_DENSITY = 1e4  # it outweighs every finite one, and must still be a number
_FEW_FORMULAS = 5  # the derivative of each takes about 0.2 s longer to compile, and 30 µs less to launch


def both_tails(point: Weights) -> Weights:
    """The weights of the two half-lines at a point, on a new second axis."""
    none = jnp.full_like(point.below, -jnp.inf)
    pairs = (none, point.below), (point.below, point.above), (point.above, none)
    return Weights(*(jnp.stack(pair, 1) for pair in pairs))


def _weigh_one_end(member: Family, low: Array, high: Array, is_open: tuple[bool, bool]) -> Weights:
    nothing = member.constant(-jnp.inf)
    if all(is_open):
        return Weights(nothing, member.constant(0), nothing)
    log_cdf, log_sf = member.log_tails(high if is_open[0] else member.under(low))
    return Weights(nothing, log_cdf, log_sf) if is_open[0] else Weights(log_cdf, log_sf, nothing)


def is_block(group: Group | Stack) -> bool:
    return group.copies > _MOST_EXPANDED


def _count_rows(groups: Sequence[Group | Stack], depth: int) -> int:
    return sum(g.size * (min(g.copies, depth) if is_block(g) else g.copies) for g in groups)


def count_cells(groups: Sequence[Group | Stack], depth: int) -> int:
    """The cells that one evaluation of the law fills."""
    is_closed_form = len(groups) == groups[0].size == 1 and is_block(groups[0])
    return 1 if is_closed_form else depth * _count_rows(groups, depth)


def tuned_for_launch(law: OfGroups, sites: int) -> AbstractContextManager[Any]:
    """Where the law is evaluated in few places, a quick gradient is worth a longer compile."""
    families = sum(len(part.parts) or 1 for part in law.parts)
    return compact_from_order(2) if families * sites <= _FEW_FORMULAS else contextlib.nullcontext()


class OrderLaw(OfGroups):
    """Y is the value of one of the components, and their order decides which."""

    @property
    @abstractmethod
    def depth(self) -> int:
        """The cells that the recurrence fills for each component."""

    @abstractmethod
    def combine(self, weights: Sequence[Weights], is_point: Array | bool) -> Array:
        """The log mass of a window from each group's weights. At a point, the same with densities."""

    @abstractmethod
    def evaluate_members(self, own: Weights) -> RankPoint:
        """Y at a point, from its members' tails and densities there, which lie on the first axis."""

    @abstractmethod
    def select(self, values: Array) -> Array:
        """Y, from the components' values on the first axis."""

    def _join_supports(self, supports: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        start, end = self.select(jnp.stack(concatenate(supports), 1))
        return start, end

    @property
    def traits(self) -> Trait:
        return super().traits | Trait.SEARCHED if self.n > 1 else super().traits

    @property
    def _width(self) -> int:
        return _count_rows(self.groups, self.depth) + self.depth

    @property
    def point_width(self) -> int:
        """The values that `evaluate_with_tangent` keeps for each point."""
        return self._width * self.depth

    def _in_chunks(self, function: Callable[..., Any], *points: Array) -> Any:
        return map_points(function, points, self.batch_shape, self._width)

    def _by_columns(self, function: Callable[[Point], Any], members: Point) -> Any:
        return map_columns(function, (members,), self.point_width)

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        """Whether a whole block of evaluations takes less time than Python needs to make a call."""
        return count_cells(self.groups, self.depth) * math.prod(batch) <= _MOST_CHEAP_CELLS

    def tuned_for_launch(self, sites: int) -> AbstractContextManager[Any]:
        return tuned_for_launch(self, sites)

    def _split(self, own: Weights) -> list[Weights]:
        return [*map(Weights, *(split_members(x, self.groups) for x in jax.tree.leaves(own)))]

    def weigh(self, low: Array, high: Array, is_open: tuple[bool, bool]) -> tuple[Any, Any, Array]:
        """Each group's weights, where the window is a point of probability zero, and the log total."""
        is_point: Any = False
        if any(is_open):
            weights = self.by_group(functools.partial(_weigh_one_end, is_open=is_open), low, high)
        elif not self.has_density:
            weights = self.weights_over(low, high)
        else:
            found = self.by_group(lambda member, *ends: member.masses_and_density(*ends), low, high)
            weights, is_point = (
                [Weights.over(masses) for masses, _ in found],
                (low == high) & jnp.isfinite(low),
            )
            if self.has_atoms:
                is_point &= self.combine(weights, False) == -jnp.inf
            weights = [
                own.replace(
                    pivot=jnp.where(is_point, clamp(log_density, -jnp.inf, LOG_INFINITE_DENSITY), own.pivot)
                )
                for own, (_, log_density) in zip(weights, found, strict=True)
            ]
        return (
            tuple(weights),
            is_point,
            jnp.zeros_like(low) if all(is_open) else self.combine(weights, is_point),
        )

    def _spread_atoms(self, x: Array) -> tuple[Weights, Array]:
        """Each member's atom at x, spread evenly over a tiny interval, which breaks ties at random.

        The density across it is a polynomial, which a Gauss rule integrates exactly. Its nodes lie on a
        new second axis, and its log weights are the second result.
        """
        own = concatenate(self.weights_over(x, x))
        rule = gauss_rule(min(self.n // 2 + 1, _MOST_TIE_NODES), self.dtype)
        t, widths = (along_new_axis(part, own.pivot[0]) for part in rule)
        below, inside, above = (part[:, None] for part in (own.below, own.pivot, own.above))
        under, over = log_add(below, inside + jnp.log(t)), log_add(above, inside + jnp.log1p(-t))
        return Weights(under, jnp.broadcast_to(inside, under.shape), over), jnp.log(widths)

    def tie_shares(self, x: Array) -> Array:
        """The chance that each member supplies Y, given that Y is at the atom x."""
        spread, log_widths = self._spread_atoms(x)
        _, _, log_density, shares = self.evaluate_members(spread)
        log_parts = log_density + log_widths
        return (shares * share(log_parts, log_sum(log_parts))).sum(1)

    def density_and_shares(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate_members(concatenate(self.weights_at(x)))[2:]

    def shares_at_point(self, weights: Sequence[Weights], x: Array) -> Array:
        """From what `weigh` gave for a window that is the point x."""
        return self.evaluate_members(concatenate([*weights])).shares

    def _supplied_by(self, own: Weights, member: Array) -> Array:
        is_chosen = lax.broadcasted_iota(np.int32, own.pivot.shape, 0) == member
        return self.combine(self._split(own.replace(pivot=jnp.where(is_chosen, own.pivot, -jnp.inf))), True)

    def log_density_by(self, x: Array, member: Array) -> Array:
        """The part of the density that one member supplies. x has the shape of `member`, at least."""
        return self._in_chunks(lambda x, i: self._supplied_by(concatenate(self.weights_at(x)), i), x, member)

    def log_atom_by(self, x: Array, member: Array) -> Array:
        def log_atom(x: Array, member: Array) -> Array:
            spread, log_widths = self._spread_atoms(x)
            return log_sum(self._supplied_by(spread, member) + log_widths)

        return map_points(log_atom, (x, member), self.batch_shape, self.point_width)

    def weights_at(self, x: Array) -> list[Weights]:
        return self.by_group(lambda member, x: Weights.at(member.evaluate(x)), x)

    def weights_over(self, low: Array, high: Array) -> list[Weights]:
        return self.by_group(lambda member, low, high: Weights.over(member.masses(low, high)), low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        if self.n == 1:
            return self._of_only_member(lambda member, *ends: member.log_between(*ends), low, high)
        return self._in_chunks(lambda *ends: self.combine(self.weights_over(*ends), False), low, high)

    def tails_of(self, weights: Sequence[Weights]) -> tuple[Array, Array]:
        """From the weights at a point."""
        return tails_from_smaller(*self.combine([*map(both_tails, weights)], False))

    def evaluate(self, x: Array) -> Point:
        def evaluate(x: Array) -> Point:
            weights = self.weights_at(x)
            if self.n == 1:
                return Point(weights[0].below[0], weights[0].above[0], weights[0].pivot[0])
            return Point(*self.tails_of(weights), self.combine(weights, True))

        return self._in_chunks(evaluate, x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def log_density(self, x: Array) -> Array:
        return self._in_chunks(lambda x: self.combine(self.weights_at(x), True), x)

    def log_noise(self, x: Array) -> Array:
        # An error in a member's cdf enters Y's with the same weight as that member's density.
        noises = self.by_group(lambda member, x: member.log_noise(x), x)
        pairs = zip(self.weights_at(x), noises, strict=True)
        return self.combine([own.replace(pivot=noise) for own, noise in pairs], True)

    def _of_only_member(self, function: Callable[..., Array], *arguments: Any) -> Array:
        shape = jnp.broadcast_shapes(self.batch_shape, *(x.shape for x in jax.tree.leaves(arguments)))
        return self.groups[0].apply(function, shape, arguments)[0]

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        if self.n > 1:
            return super().draw(low, high, level, masses)
        return self._of_only_member(lambda member, *args: member.draw(*args), low, high, level, masses)

    def quantile(self, level: Level) -> Array:
        if self.n > 1:
            return super().quantile(level)
        return self._of_only_member(lambda member, level: member.quantile(level), level)

    def evaluate_with_tangent(self, x: Array) -> tuple[Point, Array]:
        """Y moves with whichever member supplies it."""
        found = self.by_group(lambda member, x: member.evaluate_with_tangent(x), x)
        points, tangents = zip(*found, strict=True)
        if self.n == 1:
            return jax.tree.map(lambda part: part[0], (points[0], tangents[0]))

        def evaluate(point: Point) -> tuple[Point, Array]:
            *found, shares = self.evaluate_members(Weights.at(point))
            return Point(*(part[None] for part in found)), shares

        point, shares = self._by_columns(evaluate, concatenate(list(points)))
        weights = split_members(finite_or(shares, 0), self.groups)
        tangent: Any = sum(
            sum_rows(weight * tangent) for weight, tangent in zip(weights, tangents, strict=True)
        )
        return Point(*(part[0] for part in point)), tangent

    def quantile_tangent(self, x: Array) -> Array:
        if self.has_density:
            return super().quantile_tangent(x)
        shares = finite_or(lax.stop_gradient(self).tie_shares(x), 0)
        return (shares * self.by_member(lambda member, x: member.quantile_tangent(x), x)).sum(0)
