"""The law of the k-th smallest. It is a `Family` itself, so it can be a component of another."""

import contextlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import Group, concatenate, count_components
from jaxtos._batching.grouped import OfGroups
from jaxtos._batching.stack import Stack
from jaxtos._families.family import Trait
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._jax.chunks import map_columns, map_points
from jaxtos._jax.fusion import together
from jaxtos._jax.loops import compact_from_order
from jaxtos._jax.node import static
from jaxtos._law import iid, recurrence
from jaxtos._law.recurrence import RankPoint, Weights
from jaxtos._numerics.floats import finite_or
from jaxtos._numerics.logspace import log_add, log_sum, share, sum_rows, tails_from_smaller
from jaxtos._numerics.quadrature import along_new_axis, gauss_rule
from jaxtos._numerics.random import Level
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._numerics.selection import MOST_UNROLLED, kth_smallest

# Up to this many copies, one step for each is cheaper than the closed form.
_MOST_EXPANDED = 64
_MOST_TIE_NODES = 256  # exact for 511 components, and to rounding far beyond
_MOST_CHEAP_CELLS = 256  # a block then takes about 100 µs
_FEW_FORMULAS = 5  # the derivative of each takes about 0.2 s longer to compile, and 30 µs less to launch


def _both_tails(point: Weights) -> Weights:
    """The weights of the two half-lines at a point, on a new second axis."""
    none = jnp.full_like(point.below, -jnp.inf)
    pairs = (none, point.below), (point.below, point.above), (point.above, none)
    return Weights(*(jnp.stack(pair, 1) for pair in pairs))


def is_block(group: Group | Stack) -> bool:
    return group.copies > _MOST_EXPANDED


def _count_rows(groups: Sequence[Group | Stack], depth: int) -> int:
    return sum(g.size * (min(g.copies, depth) if is_block(g) else g.copies) for g in groups)


def count_cells(groups: Sequence[Group | Stack], depth: int) -> int:
    """The cells that one evaluation of the law fills."""
    is_closed_form = len(groups) == groups[0].size == 1 and is_block(groups[0])
    return 1 if is_closed_form else depth * _count_rows(groups, depth)


class KthSmallest(OfGroups):
    k: int = static()

    @property
    def n(self) -> int:
        return count_components(self.groups)

    @property
    def depth(self) -> int:
        """The rank counted from the nearer end."""
        return min(self.k, self.n - self.k + 1)

    @property
    def is_mirrored(self) -> bool:
        return self.depth < self.k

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

    @property
    def _copies(self) -> np.ndarray:
        """Of each member."""
        return np.repeat([g.copies for g in self.groups], [g.size for g in self.groups])

    def _in_chunks(self, function: Callable[..., Any], *points: Array) -> Any:
        return map_points(function, points, self.batch_shape, self._width)

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        """Whether a whole block of evaluations takes less time than Python needs to make a call."""
        return count_cells(self.groups, self.depth) * math.prod(batch) <= _MOST_CHEAP_CELLS

    def tuned_for_launch(self, sites: int) -> AbstractContextManager[Any]:
        """Where the law is evaluated in few places, a quick gradient is worth a longer compile."""
        families = sum(len(part.parts) or 1 for part in self.parts)
        return compact_from_order(2) if families * sites <= _FEW_FORMULAS else contextlib.nullcontext()

    def _join_supports(self, supports: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        if self.n <= MOST_UNROLLED:
            rows = zip(*map(Group.expand, self.groups, supports), strict=True)
            start, end = (kth_smallest([x for part in parts for x in part], self.k) for parts in rows)
            return together((start, end))
        ends = jnp.stack(concatenate(supports), 1)
        if len(ends) > 1:
            ranks = jnp.argsort(lax.stop_gradient(ends), axis=0)
            copies = jnp.asarray(np.minimum(self._copies, self.depth), jnp.int32)
            ranks = ranks[::-1] if self.is_mirrored else ranks
            passed = (jnp.cumsum(copies[ranks], 0) < self.depth).sum(0, keepdims=True)
            ends = jnp.take_along_axis(ends, jnp.take_along_axis(ranks, passed, 0), 0)
        return ends[0, 0], ends[0, 1]

    def combine(self, weights: Sequence[Weights], is_point: Array | bool) -> Array:
        """The log mass of a window from each group's weights. At a point, the same with densities."""
        if self.n == 1:
            return weights[0].pivot[0]
        if any(map(is_block, self.groups)):
            return self._combine_with_blocks([own.mirrored(self.is_mirrored) for own in weights], is_point)
        return recurrence.log_total(self.by_component(weights), is_point, self.depth)

    def by_component(self, weights: Sequence[Weights]) -> Weights:
        """One row for each component, seen from the end that is nearer to rank k."""
        rows = [group.expand(own) for group, own in zip(self.groups, weights, strict=True)]
        return concatenate(rows).mirrored(self.is_mirrored)

    def _combine_with_blocks(self, weights: Sequence[Weights], is_point: Array | bool) -> Array:
        if len(weights) == len(weights[0].pivot) == 1:
            return iid.log_rank_mass(weights[0], is_point, self.constant(float(self.depth - 1)), self.n)[0]
        pairs = list(zip(self.groups, weights, strict=True))
        if singles := [group.expand(own) for group, own in pairs if not is_block(group)]:
            factors = recurrence.factors_of(concatenate(singles), is_point, ScaledFloat)
            counts, _ = recurrence.sweep(factors, self.depth)
        else:
            counts = recurrence.no_components(self.depth, weights[0].below[0], ScaledFloat)
        for group, own in pairs:
            if is_block(group):
                counts = recurrence.add_blocks(counts, iid.block_of(own, is_point, group.copies, self.depth))
        return counts.post[-1].log()

    def _split(self, own: Weights) -> list[Weights]:
        splits = np.cumsum([group.size for group in self.groups])[:-1]
        return [Weights(*x) for x in zip(*(jnp.split(x, splits) for x in jax.tree.leaves(own)), strict=True)]

    def evaluate_members(self, own: Weights) -> RankPoint:
        """Y at a point, from its members' tails and densities there, which lie on the first axis."""
        if self.n == 1 or any(map(is_block, self.groups)):
            return self._evaluate_in_closed_form(own)
        *tails, log_density, shares = recurrence.evaluate(self.by_component(self._split(own)), self.depth)
        if len(shares) > len(own.pivot):  # the copies of a member have equal shares
            shares = shares[np.cumsum(self._copies) - 1] * along_new_axis(self._copies, shares[0])
        log_cdf, log_sf = tails[::-1] if self.is_mirrored else tails
        return RankPoint(log_cdf, log_sf, log_density, shares)

    def _evaluate_in_closed_form(self, own: Weights) -> RankPoint:
        # The density is linear in the members' own, so its log-derivatives are their shares.
        log_density, pull_back = jax.vjp(lambda x: self.combine(self._split(x), True), own)
        shares = pull_back(jnp.isfinite(log_density).astype(log_density.dtype))[0].pivot
        log_cdf, log_sf = self.combine([*map(_both_tails, self._split(own))], False)
        return RankPoint(log_cdf, log_sf, log_density, shares)

    def tie_shares(self, x: Array) -> Array:
        """The chance that each member supplies Y, given that Y is at the atom x.

        Spread each member's atom evenly over a tiny interval: that breaks ties at random, and the
        density across the interval is a polynomial, which a Gauss rule integrates exactly.
        """
        weights = self.weights_over(x, x)
        rule = gauss_rule(min(self.n // 2 + 1, _MOST_TIE_NODES), self.dtype)
        t, widths = (along_new_axis(part, weights[0].pivot[0]) for part in rule)

        def spread(own: Weights) -> Weights:
            below, inside, above = (part[:, None] for part in (own.below, own.pivot, own.above))
            under, over = log_add(below, inside + jnp.log(t)), log_add(above, inside + jnp.log1p(-t))
            return Weights(under, jnp.broadcast_to(inside, under.shape), over)

        _, _, log_density, shares = self.evaluate_members(spread(concatenate(weights)))
        log_parts = log_density + jnp.log(widths)
        return (shares * share(log_parts, log_sum(log_parts))).sum(1)

    def weights_at(self, x: Array) -> list[Weights]:
        return self.by_group(lambda member, x: Weights.at(member.evaluate(x)), x)

    def weights_over(self, low: Array, high: Array) -> list[Weights]:
        return self.by_group(lambda member, low, high: Weights.over(member.masses(low, high)), low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        if self.n == 1:
            return self._of_only_member(lambda member, *ends: member.log_between(*ends), low, high)
        return self._in_chunks(lambda *ends: self.combine(self.weights_over(*ends), False), low, high)

    def evaluate(self, x: Array) -> Point:
        def evaluate(x: Array) -> Point:
            weights = self.weights_at(x)
            if self.n == 1:
                return Point(weights[0].below[0], weights[0].above[0], weights[0].pivot[0])
            tails = tails_from_smaller(*self.combine([*map(_both_tails, weights)], False))
            return Point(*tails, self.combine(weights, True))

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

        point, shares = map_columns(evaluate, (concatenate(list(points)),), self.point_width)
        weights = jnp.split(finite_or(shares, 0), np.cumsum([group.size for group in self.groups])[:-1])
        tangent: Any = sum(
            sum_rows(weight * tangent) for weight, tangent in zip(weights, tangents, strict=True)
        )
        return Point(*(part[0] for part in point)), tangent

    def quantile_tangent(self, x: Array) -> Array:
        if self.has_density:
            return super().quantile_tangent(x)
        shares = finite_or(lax.stop_gradient(self).tie_shares(x), 0)
        return (shares * self.by_member(lambda member, x: member.quantile_tangent(x), x)).sum(0)
