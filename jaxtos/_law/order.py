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
from jaxtos._families.family import Family, IntervalMasses, Point
from jaxtos._families.truncated import OfGroups
from jaxtos._jax.fusion import together
from jaxtos._jax.loops import compact_from_order, map_columns, map_points
from jaxtos._jax.node import static
from jaxtos._law import iid, recurrence
from jaxtos._law.recurrence import RankPoint
from jaxtos._numerics.floats import finite_or
from jaxtos._numerics.logspace import log_add, log_sum, share, sum_rows, tails_from_smaller
from jaxtos._numerics.quadrature import along_new_axis, gauss_rule
from jaxtos._numerics.random import Level
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._numerics.selection import MOST_UNROLLED, kth_smallest

# Up to this many copies, one step for each is cheaper than the closed form.
_MOST_EXPANDED = 64
_MOST_TIE_NODES = 256
_MOST_CHEAP_CELLS = 256
_FEW_FORMULAS = 5  # the derivative of each takes about 0.2 s longer to compile, and 30 µs less to launch


def _both_tails(point: IntervalMasses) -> IntervalMasses:
    """The cuts of the two half-lines at a point, on a new second axis."""
    none = jnp.full_like(point.below, -jnp.inf)
    return IntervalMasses(
        *(jnp.stack(x, 1) for x in ((none, point.below), (point.below, point.above), (point.above, none)))
    )


def is_block(group: Group) -> bool:
    return group.copies > _MOST_EXPANDED


def count_cells(groups: Sequence[Group], depth: int) -> int:
    """The cells that one evaluation of the law fills."""
    if len(groups) == groups[0].size == 1 and is_block(groups[0]):
        return 1
    return depth * sum(g.size * (min(g.copies, depth) if is_block(g) else g.copies) for g in groups)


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
    def is_searched(self) -> bool:
        return self.n > 1 or self.parts[0].is_searched

    @property
    def _width(self) -> int:
        return (
            sum(g.size * (min(g.copies, self.depth) if is_block(g) else g.copies) for g in self.groups)
            + self.depth
        )

    @property
    def point_width(self) -> int:
        """The values that `evaluate_with_tangent` keeps for each point."""
        return self._width * self.depth

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        """Whether a whole block of evaluations takes less time than Python needs to make a call."""
        return count_cells(self.groups, self.depth) * math.prod(batch) <= _MOST_CHEAP_CELLS

    def tuned_for_launch(self, sites: int) -> AbstractContextManager[Any]:
        """Where the law is evaluated in few places, a quick gradient is worth a longer compile."""
        families = sum(len(part.parts) or 1 for part in self.parts)
        return compact_from_order(2) if families * sites <= _FEW_FORMULAS else contextlib.nullcontext()

    def _join_supports(self, supports: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        if self.n <= MOST_UNROLLED:
            rows = zip(
                *(group.expand(x) for group, x in zip(self.groups, supports, strict=True)), strict=True
            )
            start, end = (kth_smallest([x for part in parts for x in part], self.k) for parts in rows)
            return together((start, end))
        ends = jnp.stack(concatenate(supports), 1)
        if len(ends) > 1:
            ranks = jnp.argsort(lax.stop_gradient(ends), axis=0)
            copies = jnp.concatenate(
                [jnp.full(g.size, min(g.copies, self.depth), jnp.int32) for g in self.groups]
            )
            ranks = ranks[::-1] if self.is_mirrored else ranks
            passed = (jnp.cumsum(copies[ranks], 0) < self.depth).sum(0, keepdims=True)
            ends = jnp.take_along_axis(ends, jnp.take_along_axis(ranks, passed, 0), 0)
        return ends[0, 0], ends[0, 1]

    def combine(self, cuts: Sequence[IntervalMasses], is_point: Array | bool) -> Array:
        """The log mass of a window from each group's cuts. At a point, the same with densities."""
        if self.n == 1:
            return cuts[0].inside[0]
        if any(map(is_block, self.groups)):
            return self._combine_with_blocks([masses.mirrored(self.is_mirrored) for masses in cuts], is_point)
        return recurrence.log_total(self.by_component(cuts), is_point, self.depth)

    def by_component(self, cuts: Sequence[IntervalMasses]) -> IntervalMasses:
        """One row for each component, seen from the end that is nearer to rank k."""
        rows = [group.expand(masses) for group, masses in zip(self.groups, cuts, strict=True)]
        return concatenate(rows).mirrored(self.is_mirrored)

    def _combine_with_blocks(self, cuts: Sequence[IntervalMasses], is_point: Array | bool) -> Array:
        if len(cuts) == len(cuts[0].inside) == 1:
            return iid.log_rank_mass(cuts[0], is_point, self.constant(float(self.depth - 1)), self.n)[0]
        pairs = list(zip(self.groups, cuts, strict=True))
        if singles := [group.expand(masses) for group, masses in pairs if not is_block(group)]:
            counts, _ = recurrence.sweep(
                recurrence.factors_of(concatenate(singles), is_point, ScaledFloat), self.depth
            )
        else:
            counts = recurrence.no_components(self.depth, cuts[0].below[0], ScaledFloat)
        for group, masses in pairs:
            if is_block(group):
                counts = recurrence.add_blocks(
                    counts, iid.block_of(masses, is_point, group.copies, self.depth)
                )
        return counts.post[-1].log()

    def _split(self, masses: IntervalMasses) -> list[IntervalMasses]:
        splits = np.cumsum([group.size for group in self.groups])[:-1]
        return [
            IntervalMasses(*x)
            for x in zip(*(jnp.split(x, splits) for x in jax.tree.leaves(masses)), strict=True)
        ]

    def evaluate_members(self, masses: IntervalMasses) -> RankPoint:
        """Y at a point, from its members' tails and densities there, which lie on the first axis."""
        if self.n == 1 or any(map(is_block, self.groups)):
            return self._evaluate_in_closed_form(masses)
        *tails, log_density, shares = recurrence.evaluate(self.by_component(self._split(masses)), self.depth)
        if len(shares) > len(masses.inside):  # the copies of a member have equal shares
            copies = np.repeat([g.copies for g in self.groups], [g.size for g in self.groups])
            shares = shares[np.cumsum(copies) - 1] * along_new_axis(copies, shares[0])
        log_cdf, log_sf = tails[::-1] if self.is_mirrored else tails
        return RankPoint(log_cdf, log_sf, log_density, shares)

    def _evaluate_in_closed_form(self, masses: IntervalMasses) -> RankPoint:
        # The density is linear in the members' own, so its log-derivatives are their shares.
        log_density, pull_back = jax.vjp(
            lambda inside: self.combine(self._split(masses.replace(inside=inside)), True), masses.inside
        )
        (shares,) = pull_back(jnp.isfinite(log_density).astype(log_density.dtype))
        log_cdf, log_sf = self.combine([*map(_both_tails, self._split(masses))], False)
        return RankPoint(log_cdf, log_sf, log_density, shares)

    def tie_shares(self, x: Array) -> Array:
        """The chance that each member supplies Y, given that Y is at the atom x.

        Spread each member's atom evenly over a tiny interval: that breaks ties at random, and the
        density across the interval is a polynomial, which a Gauss rule integrates exactly.
        """
        cuts = self.cuts(x, x)
        rule = gauss_rule(min(self.n // 2 + 1, _MOST_TIE_NODES), self.dtype)
        t, weights = (along_new_axis(part, cuts[0].inside[0]) for part in rule)

        def spread(masses: IntervalMasses) -> IntervalMasses:
            below, inside, above = (part[:, None] for part in (masses.below, masses.inside, masses.above))
            under, over = log_add(below, inside + jnp.log(t)), log_add(above, inside + jnp.log1p(-t))
            return IntervalMasses(under, jnp.broadcast_to(inside, under.shape), over)

        _, _, log_density, shares = self.evaluate_members(spread(concatenate(cuts)))
        log_parts = log_density + jnp.log(weights)
        return (shares * share(log_parts, log_sum(log_parts))).sum(1)

    def point_cuts(
        self, x: Array, log_rate: Callable[[Family, Array], Array] | None = None
    ) -> list[IntervalMasses]:
        def masses(member: Family, x: Array) -> IntervalMasses:
            log_cdf, log_sf, log_density = member.evaluate(x)
            return IntervalMasses(log_cdf, log_density if log_rate is None else log_rate(member, x), log_sf)

        return self.by_group(masses, x)

    def cuts(self, low: Array, high: Array) -> list[IntervalMasses]:
        return self.by_group(lambda member, low, high: member.masses(low, high), low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        if self.n == 1:
            return self.by_member(lambda member, low, high: member.log_between(low, high), low, high)[0]
        return map_points(
            lambda *ends: self.combine(self.cuts(*ends), False), (low, high), self.batch_shape, self._width
        )

    def evaluate(self, x: Array) -> Point:
        def evaluate(x: Array) -> Point:
            cuts = self.point_cuts(x)
            if self.n == 1:
                return Point(cuts[0].below[0], cuts[0].above[0], cuts[0].inside[0])
            tails = tails_from_smaller(*self.combine([*map(_both_tails, cuts)], False))
            return Point(*tails, self.combine(cuts, True))

        return map_points(evaluate, (x,), self.batch_shape, self._width)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def log_density(self, x: Array) -> Array:
        return map_points(
            lambda x: self.combine(self.point_cuts(x), True), (x,), self.batch_shape, self._width
        )

    def log_noise(self, x: Array) -> Array:
        # An error in a member's cdf enters Y's with the same weight as that member's density.
        return self.combine(self.point_cuts(x, lambda member, x: member.log_noise(x)), True)

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        if self.n > 1:
            return super().draw(low, high, level, masses)
        shape = jnp.broadcast_shapes(self.batch_shape, low.shape, high.shape, level.p.shape)
        return self.groups[0].apply(
            lambda member, *args: member.draw(*args), shape, (low, high, level, masses)
        )[0]

    def quantile(self, level: Level) -> Array:
        if self.n > 1:
            return super().quantile(level)
        shape = jnp.broadcast_shapes(self.batch_shape, level.p.shape)
        return self.groups[0].apply(lambda member, level: member.quantile(level), shape, (level,))[0]

    def evaluate_with_tangent(self, x: Array) -> tuple[Point, Array]:
        """Y moves with whichever member supplies it."""
        points, tangents = zip(
            *self.by_group(lambda member, x: member.evaluate_with_tangent(x), x), strict=True
        )
        if self.n == 1:
            return jax.tree.map(lambda part: part[0], (points[0], tangents[0]))

        def evaluate(point: Point) -> tuple[Point, Array]:
            *found, shares = self.evaluate_members(
                IntervalMasses(point.log_cdf, point.log_density, point.log_sf)
            )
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
