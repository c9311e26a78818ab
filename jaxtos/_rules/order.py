"""The law of a scalar Y for independent components, whichever rule gives it.

One window makes three cells for each component: under, inside and over it. `Weights` holds their log
probabilities, and the rule's path sum combines those into the probability of the window. That total is
linear in the weights of the inside cells, so with densities in their place it is the density of Y.

Weights are listed by group, each as [members, *points]. The points broadcast with the batch.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import OfGroups
from jaxtos._batching.group import concatenate, split_members
from jaxtos._families.family import Family
from jaxtos._families.intervals import LOG_INFINITE_DENSITY, Cell, IntervalMasses, OpenEnds, Point
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.chunks import map_columns, map_points
from jaxtos._jax.device import CPU
from jaxtos._jax.loops import refine_if
from jaxtos._numerics.floats import clamp, finite_or
from jaxtos._numerics.logspace import (
    log_add,
    log_sum,
    share,
    sum_rows,
    tails_from_smaller,
)
from jaxtos._numerics.quadrature.fixed import gauss_legendre
from jaxtos._numerics.random import Level
from jaxtos._paths.path_sum import RankPoint, ScalarPathSum, Weights, pick
from jaxtos._rules.independent import CellFunction, IndependentLaw, R
from jaxtos._rules.window_law import ScalarWindowLaw, Window

T = TypeVar("T")

_MOST_TIE_NODES = 256  # exact for 511 components, and to rounding far beyond
_MOST_CHEAP_STATES = 256  # a block then takes about 100 µs

_draw = jax.jit(lambda law, *arguments: law.draw(*arguments))  # a stage of its own in an eager call


def _weigh_one_end(member: Family, low: Array, high: Array, is_open: OpenEnds) -> Weights:
    """Returns a member's weights for a window with an infinite end, for which its tails are enough."""
    nothing = member.constant(-jnp.inf)
    if all(is_open):
        return Weights(nothing, member.constant(0), nothing)
    if member.may_be_infinite and member.has_atoms:  # a tail cannot tell its atom from an overflow
        return Weights.over(member.masses(low, high))
    high = high if member.has_atoms else member.over(high)  # any atom at -inf counts
    log_cdf, log_sf = member.log_tails(high if is_open[0] else member.under(low))
    if member.may_be_infinite and is_open[1]:  # no float is under -inf
        log_cdf, log_sf = jnp.where(low == -jnp.inf, nothing, log_cdf), jnp.where(low == -jnp.inf, 0, log_sf)
    return Weights(nothing, log_cdf, log_sf) if is_open[0] else Weights(log_cdf, log_sf, nothing)


def _cells(member: Family, window: Window, own: Weights) -> list[Cell]:
    """Returns a member's three cells, under, inside and over the window, from its weights there."""
    (low, high, is_point), far = window, jnp.full_like(window.low, jnp.inf)
    inside, none = own.masses(is_point), jnp.full_like(own.pivot, -jnp.inf)
    return [
        Cell(*member.before(-far, low), IntervalMasses(none, inside.below, inside.rest), own.below),
        Cell(low, high, inside, own.pivot),
        Cell(*member.after(high, far), IntervalMasses(inside.up_to, inside.above, none), own.above),
    ]


def _draw_inside(member: Family, window: Window, own: Weights, level: Level) -> Array:
    """Returns a member's quantile at `level` within the window, or the point if the window is one."""
    low, high, is_point = window
    return jnp.where(is_point, low, member.draw(low, high, level, own.masses(is_point)))


class OrderLaw(IndependentLaw[Weights], OfGroups, ScalarWindowLaw[tuple[Weights, ...]]):
    """The law of a Y that is one number. A subclass gives `depth`, `paths` and `select`."""

    @abstractmethod
    def paths(
        self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds
    ) -> ScalarPathSum: ...

    def evaluate_members(self, own: Weights) -> RankPoint:
        """Returns Y's log tails and log density at a point, and the chance that each member supplies it.

        `own` holds all the members' tails and densities there, as [members, *points].
        """
        return self.paths(self.split(own), True, (False, False)).evaluate()

    def combine(
        self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds = (False, False)
    ) -> Array:
        """Returns the log probability that Y is in a window, from each group's weights for that window.

        Where `is_point`, the pivots' weights are densities, and the result is Y's log density.
        """
        return self.paths(weights, is_point, is_open).log_total()

    def map_cells(
        self, function: CellFunction[R], window: Window, weights: Sequence[Weights], rows: R
    ) -> Array:
        def apply(member: Family, window: Window, own: Weights, rows: R) -> Array:
            return function(member, _cells(member, window, own), rows)

        return self.by_component(apply, window, weights, rows)

    def candidates(self, values: Array, box: Array) -> Array:
        return pick(box, [jnp.full_like(values, -jnp.inf), values, jnp.inf])

    def draw_candidates(
        self, window: Window, weights: Sequence[Weights], levels: Level, draw_box: Callable[[], Array]
    ) -> Array:
        """Returns each component's value in the window, or -inf or inf if its box puts it under or over.

        Y is inside the window, so a component in another cell needs no value.
        """
        values = self.by_component(_draw_inside, window, weights, levels)
        return values if self.n == 1 else self.candidates(values, draw_box())

    def _join_supports(self, supports: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        start, end = self.select(jnp.stack(concatenate(supports), 1))
        return start, end

    @property
    def traits(self) -> Trait:
        return super().traits | Trait.SEARCHED if self.n > 1 else super().traits

    @property
    def point_width(self) -> int:
        """How many values `evaluate_with_tangent` keeps for each point."""
        return (self.size.rows + self.size.states) * self.size.states

    def in_chunks(self, function: Callable[..., T], *points: Array) -> T:
        """Returns `function(*points)`, for as many points at a time as the weights leave room for."""
        if (size := self.size).fills_vectors:  # a point takes a whole chunk
            return map_points(function, points, self.batch_shape, CPU.chunk_values, fewest_lanes=1)
        # Most of the states of a sum that is not serial are for chances and draws.
        width = size.rows + size.states if size.is_serial else size.total_states // 4
        return map_points(function, points, self.batch_shape, width)

    def by_columns(self, function: Callable[[R], T], members: R) -> T:
        """Returns `function(members)`, computed for a chunk of the points at a time.

        The arrays that it takes and returns have a first axis of their own, and then the points.
        """
        return map_columns(function, (members,), self.point_width)

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        total_states = self.size.total_states * math.prod(batch)
        return total_states <= _MOST_CHEAP_STATES and not self.is_averaged

    def split(self, own: Weights) -> list[Weights]:
        """Returns a list of each group's weights, from those of all the members on one axis."""
        return [*map(Weights, *(split_members(x, self.groups) for x in jax.tree.leaves(own)))]

    def weigh(
        self, low: Array, high: Array, is_open: OpenEnds
    ) -> tuple[tuple[Weights, ...], Array | bool, Array]:
        is_point: Array | bool = False
        if any(is_open):
            weights = self.by_group(functools.partial(_weigh_one_end, is_open=is_open), low, high)
        elif not self.has_density:
            weights = self.weights_over(low, high)
        else:
            weights, is_point = _weigh_two_ends(self, low, high)
        log_total = jnp.zeros_like(low) if all(is_open) else self.combine(weights, is_point, is_open)
        return tuple(weights), is_point, log_total

    def density_of(self, own: Weights, *member: Array) -> Array:
        """Returns Y's log density at a point, from all the members' weights there, [members, *points].

        With a `member`, which is an array of indices, it is the part that this member supplies.
        """
        for chosen in member:
            is_chosen = lax.broadcasted_iota(np.int32, own.pivot.shape, 0) == chosen
            own = own.replace(pivot=jnp.where(is_chosen, own.pivot, -jnp.inf))
        return self.combine(self.split(own), True)

    def log_density_by(self, x: Array, member: Array) -> Array:
        return self.in_chunks(lambda x, i: self.density_of(concatenate(self.weights_at(x)), i), x, member)

    def log_atom_by(self, x: Array, member: Array) -> Array:
        def log_atom(x: Array, member: Array) -> Array:
            return log_atom_of(self, concatenate(self.weights_over(x, x)), member)

        return map_points(log_atom, (x, member), self.batch_shape, self.point_width)

    def weights_at(self, x: Array) -> list[Weights]:
        """Returns each group's weights at the point x: its members' two log tails and log density."""
        return self.by_group(lambda member, x: Weights.at(member.evaluate(x)), x)

    def weights_over(self, low: Array, high: Array) -> list[Weights]:
        """Returns each group's weights for [low, high]: its members' log masses under, in and over it."""
        return self.by_group(lambda member, low, high: Weights.over(member.masses(low, high)), low, high)

    def log_between(self, low: Array, high: Array) -> Array:
        if self.n == 1:
            return _of_only_member(self, lambda member, *ends: member.log_between(*ends), low, high)
        return self.in_chunks(lambda *ends: self.combine(self.weights_over(*ends), False), low, high)

    def tails_of(self, weights: Sequence[Weights]) -> tuple[Array, Array]:
        """Returns the log cdf and log survival function of Y, from each group's weights at a point."""
        return tails_from_smaller(*self.combine([own.both_tails() for own in weights], False))

    def evaluate(self, x: Array) -> Point:
        return self.in_chunks(lambda x: _point_of(self, self.weights_at(x)), x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.evaluate(x)[:2]

    def log_density(self, x: Array) -> Array:
        return self.in_chunks(lambda x: self.combine(self.weights_at(x), True), x)

    def log_noise(self, x: Array) -> Array:
        # An error in a member's cdf enters Y's with the same weight as that member's density.
        noises = self.by_group(lambda member, x: member.log_noise(x), x)
        pairs = zip(self.weights_at(x), noises, strict=True)
        return self.combine([own.replace(pivot=noise) for own, noise in pairs], True)

    def evaluate_with_noise(self, x: Array) -> tuple[Point, Array]:
        def at(x: Array) -> tuple[Point, Array]:
            point, noise = self.by_member(lambda member, x: member.evaluate_with_noise(x), x)
            noisy, none = lax.stop_gradient(Weights.at(point).replace(pivot=noise)), self._nowhere(x)
            log_noise = refine_if(noise > -jnp.inf, lambda: self.density_of(noisy), none)
            return _point_of(self, self.split(Weights.at(point))), log_noise

        return self.in_chunks(at, x)

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        if self.n > 1:
            return super().draw(low, high, level, masses)
        return _of_only_member(self, lambda member, *args: member.draw(*args), low, high, level, masses)

    def invert(self, low: Array, high: Array, level: Level, log_mass: Array) -> Array:
        is_own_draw = self.n == 1 and not self.is_coarse  # whose masses may be finer than its tails
        return _draw(self, low, high, level) if is_own_draw else super().invert(low, high, level, log_mass)

    def quantile(self, level: Level) -> Array:
        if self.n > 1:
            return super().quantile(level)
        return _of_only_member(self, lambda member, level: member.quantile(level), level)

    def evaluate_with_tangent(self, x: Array) -> tuple[Point, Array]:
        """Returns Y's tails and density at x, and its quantile tangent.

        Y moves with whichever member supplies it, so that is the members' tangents weighted by their shares.
        """
        found = self.by_group(lambda member, x: member.evaluate_with_tangent(x), x)
        points, tangents = zip(*found, strict=True)
        if self.n == 1:
            return jax.tree.map(lambda part: part[0], (points[0], tangents[0]))

        def evaluate(point: Point) -> tuple[Point, Array]:
            *found, shares = self.evaluate_members(Weights.at(point))
            return Point(*(part[None] for part in found)), shares

        point, shares = self.by_columns(evaluate, concatenate(list(points)))
        weights = split_members(finite_or(shares, 0), self.groups)
        terms = [sum_rows(weight * tangent) for weight, tangent in zip(weights, tangents, strict=True)]
        return Point(*(part[0] for part in point)), functools.reduce(jnp.add, terms)

    def quantile_tangent(self, x: Array) -> Array:
        if self.has_density:
            return super().quantile_tangent(x)
        shares = finite_or(_tie_shares(lax.stop_gradient(self), x), 0)
        return (shares * self.by_member(lambda member, x: member.quantile_tangent(x), x)).sum(0)


def _weigh_two_ends(law: OrderLaw, low: Array, high: Array) -> tuple[list[Weights], Array]:
    """Returns each group's weights for [low, high], and where that window is a point of no mass.

    There the pivots' weights are densities, so the law must have one.
    """
    is_point = (low == high) & jnp.isfinite(low)

    def with_density(own: Weights, log_density: Array) -> Weights:
        log_density = clamp(log_density, -jnp.inf, LOG_INFINITE_DENSITY)
        return own.replace(pivot=jnp.where(is_point, log_density, own.pivot))

    def masses() -> list[tuple[Weights, Array]]:
        found = law.by_group(lambda member, *ends: member.masses_and_density(*ends), low, high)
        return [(Weights.over(masses), log_density) for masses, log_density in found]

    if law.size.fills_vectors and not law.has_atoms:  # a branch is then worth compiling
        found = refine_if(~is_point, masses, [(own, own.pivot) for own in law.weights_at(low)])
    else:
        found = masses()
    if law.has_atoms:
        is_point &= law.combine([own for own, _ in found], False) == -jnp.inf
    return [with_density(*own) for own in found], is_point


def spread_atoms(law: OrderLaw, own: Weights) -> tuple[Weights, Array]:
    """Spreads each member's atom evenly over a tiny interval, which breaks ties at random.

    `own` holds the log masses under, at and over one value, as [members, *points]. Y's density across the
    interval is a polynomial, which a Gauss rule integrates exactly. Returns the weights at its nodes, as
    [members, nodes, *points], and the log quadrature weights, with the nodes on their first axis.
    """
    can_tie = law.has_atoms or law.may_be_infinite
    quadrature = gauss_legendre(min(law.n // 2 + 1, _MOST_TIE_NODES) if can_tie else 1, law.dtype)
    t, widths = (along_new_axis(part, own.pivot[0]) for part in quadrature)
    below, inside, above = (part[:, None] for part in (own.below, own.pivot, own.above))
    under, over = log_add(below, inside + jnp.log(t)), log_add(above, inside + jnp.log1p(-t))
    return Weights(under, jnp.broadcast_to(inside, under.shape), over), jnp.log(widths)


def _tie_shares(law: OrderLaw, x: Array) -> Array:
    """Returns the probability that each member supplies Y, given that Y is at the atom x."""
    spread, log_widths = spread_atoms(law, concatenate(law.weights_over(x, x)))
    _, _, log_density, shares = law.evaluate_members(spread)
    log_parts = log_density + log_widths
    return (shares * share(log_parts, log_sum(log_parts))).sum(1)


def log_atom_of(law: OrderLaw, own: Weights, *member: Array) -> Array:
    """Returns the log mass of Y at one value, from the members' masses under, at and over it.

    `own` is [members, *points]. With a `member`, it is the part that this member supplies.
    """
    if not member:
        return law.combine(law.split(own), False)
    spread, log_widths = spread_atoms(law, own)
    return log_sum(law.density_of(spread, *member) + log_widths)


def _point_of(law: OrderLaw, weights: Sequence[Weights]) -> Point:
    """Returns Y's log tails and log density, from each group's weights at a point."""
    if law.n == 1:
        return Point(weights[0].below[0], weights[0].above[0], weights[0].pivot[0])
    return Point(*law.tails_of(weights), law.combine(weights, True))


def _of_only_member(law: OrderLaw, function: Callable[..., Array], *arguments: object) -> Array:
    """Returns `function(member, *arguments)` for a law of one component, with no axis of members."""
    shape = jnp.broadcast_shapes(law.batch_shape, *(x.shape for x in jax.tree.leaves(arguments)))
    return law.groups[0].apply(function, shape, arguments)[0]
