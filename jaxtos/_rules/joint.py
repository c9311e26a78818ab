"""The joint law of several ranks. Its bounds and values have the ranks on a last axis."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.components import OfGroups
from jaxtos._batching.group import concatenate
from jaxtos._families.family import Family
from jaxtos._families.intervals import Cell, IntervalMasses
from jaxtos._jax.chunks import map_points
from jaxtos._jax.derivatives import refuse_curvature
from jaxtos._jax.node import static
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, epsilon, finite_or, smallest
from jaxtos._numerics.selection import kth_smallest
from jaxtos._paths.layout import Automaton
from jaxtos._paths.sums import log_sum_of_paths
from jaxtos._rules.automata.product import MOST_EDGES, Symbol, bound_on_states, product_of
from jaxtos._rules.order import LOG_INFINITE_DENSITY, tuned_for_launch
from jaxtos._rules.rule import Ranking


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Ranks(Ranking):
    ranks: tuple[int, ...]  # rising, and counted from 1 at the minimum
    are_points: bool = False  # whether every window is known to be one value

    event_shape = property(lambda self: (len(self.ranks),))  # type: ignore[assignment]

    def __str__(self) -> str:
        return f"ranks={self.ranks}"

    def depth(self, n: int) -> int:
        return min(bound_on_states(self.ranks, n), max(MOST_EDGES // n, 1))


def places_of(symbols: Sequence[Symbol]) -> list[tuple[int, int]]:
    """One for each cell."""
    return [*dict.fromkeys(symbol[:2] for symbol in symbols)]


def _tighten(low: Array, high: Array) -> tuple[list[Array], list[Array]]:
    """The ranks rise, so their bounds may as well. Of two equal bounds, the one that binds moves both."""
    is_point = (low == high) & jnp.isfinite(low)
    middle = low + 0.5 * (finite_or(high, 0) - finite_or(low, 0))
    lows, highs = (jnp.unstack(jnp.where(is_point, middle, x), axis=-1) for x in (low, high))
    rising = itertools.accumulate(lows, lambda old, new: jnp.where(new > old, new, old))
    falling = itertools.accumulate(highs[::-1], lambda old, new: jnp.where(new < old, new, old))
    return [*rising], [*falling][::-1]


class _Bounds(NamedTuple):
    """Of the cells, on the first axis."""

    start: Array
    end: Array
    is_after_high: Array  # it starts just over a high, and not at a low
    is_before_low: Array
    is_seam: Array  # it lies between two windows that touch, so it is empty but would open if either moved


def _bounds_of(places: Sequence[tuple[int, int]], low: Array, high: Array) -> _Bounds:
    far = jnp.full_like(low[..., 0], jnp.inf)
    lows, highs = ([-far, *bounds, far] for bounds in _tighten(low, high))
    last_low, next_low = (jnp.stack([lows[reached + i] for reached, _ in places]) for i in (0, 1))
    last_high, next_high = (jnp.stack([highs[passed + i] for _, passed in places]) for i in (0, 1))
    start, end = (
        jnp.where(last_high > last_low, last_high, last_low),
        jnp.where(next_low < next_high, next_low, next_high),
    )
    is_seam = (start == end) & (last_high > last_low) & (next_low < next_high)
    is_seam &= ~((low == high) & (low == start[..., None])).any(-1)
    return _Bounds(start, end, last_high >= last_low, next_low <= next_high, is_seam)


def has_seam(low: Array, high: Array) -> Array:
    """Whether one window ends just where another starts."""
    is_wide = low < high
    return ((high[..., None] == low[..., None, :]) & is_wide[..., None] & is_wide[..., None, :]).any((-2, -1))


class JointRanks(OfGroups):
    """Not a scalar law: of a `Family` it has the static facts alone."""

    ranking: Ranks = static()

    @property
    def depth(self) -> int:
        return self.ranking.depth(self.n)

    @property
    def point_width(self) -> int:
        return 4 * self.n * len(self.ranking.ranks)

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        return False

    def tuned_for_launch(self, sites: int) -> AbstractContextManager[Any]:
        return tuned_for_launch(self, sites)

    def log_between(self, low: Array, high: Array) -> Array:
        _, is_point, log_weight = self.weigh(low, high, (False, False))
        return jnp.where(is_point, -jnp.inf, log_weight)

    def product(self, is_open: tuple[bool, bool]) -> tuple[Automaton, tuple[Symbol, ...]]:
        return product_of(self.ranking.ranks, self.n, is_open, self.ranking.are_points and not self.has_atoms)

    def _is_point(self, low: Array, high: Array) -> Array:
        """For each rank, on the first axis: whether its window is one value, and no atom."""
        is_point = jnp.moveaxis((low == high) & jnp.isfinite(low), -1, 0)
        if not (self.has_density and self.has_atoms):
            return is_point & self.has_density
        log_atoms = self.by_member(lambda member, x: member.log_between(x, x), jnp.moveaxis(low, -1, 0))
        return is_point & (log_atoms == -jnp.inf).all(0)

    def weigh(self, low: Array, high: Array, is_open: tuple[bool, bool]) -> tuple[Any, Any, Array]:
        """Each group's cells, where some window is a point of probability zero, and the log total."""
        shape = jnp.broadcast_shapes((*self.batch_shape, 1), low.shape, high.shape)
        low, high = (jnp.broadcast_to(x, shape) for x in (low, high))
        if all(is_open):
            ends, nothing = (low[..., 0], high[..., 0]), self.constant(-jnp.inf)
            whole = Cell(*ends, IntervalMasses(nothing, self.constant(0), nothing), self.constant(0))
            return tuple(self.by_group(lambda member, _: [whole], ends[0])), False, jnp.zeros_like(ends[0])
        automaton, symbols = self.product(is_open)
        places, is_point = places_of(symbols), self._is_point(low, high)
        bounds, none = _bounds_of(places, low, high), jnp.zeros_like(is_point[0])
        at_point = jnp.stack([is_point[b] if a == b + 1 else none for a, b in places])
        # A seam gets a width that rounding hides, so that its derivative has a log to pass through.
        length = lax.stop_gradient(jnp.abs(finite_or(bounds.start, 0)))
        sliver = jnp.maximum(epsilon(low) ** 2 * length, smallest(low) ** 0.5)
        log_width = log(
            jnp.where(bounds.is_seam, finite_or(bounds.end, 0) - finite_or(bounds.start, 0), 0) + sliver
        )

        def cells_of(member: Family, bounds: _Bounds, at_point: Array, log_width: Array) -> Cell:
            start = jnp.where(bounds.is_after_high & ~at_point, member.over(bounds.start), bounds.start)
            end = jnp.where(bounds.is_before_low & ~at_point, member.under(bounds.end), bounds.end)
            masses, log_density = member.masses_and_density(start, end)
            log_density = clamp(log_density, -jnp.inf, LOG_INFINITE_DENSITY)
            has_seam = bounds.is_seam & (log_density < LOG_INFINITE_DENSITY)
            masses = masses.replace(inside=jnp.where(has_seam, log_density + log_width, masses.inside))
            return Cell(start, end, masses, jnp.where(at_point, log_density, masses.inside))

        found = [
            group.apply(cells_of, at_point.shape, (bounds, at_point, log_width)) for group in self.groups
        ]
        cells = tuple(
            [jax.tree.map(lambda x, i=i: x[:, i], own) for i in range(len(places))] for own in found
        )
        log_weight = log_sum_of_paths(automaton, self.symbol_weights(cells, symbols))
        if self.has_density and not self.ranking.are_points:
            log_weight = refuse_curvature(log_weight, [low, high])
        is_ordered = functools.reduce(jnp.logical_and, map(jnp.less_equal, *_tighten(low, high)))
        return cells, is_point.any(0), jnp.where(is_ordered, log_weight, -jnp.inf)

    def symbol_weights(self, cells: Sequence[Sequence[Cell]], symbols: Sequence[Symbol]) -> Array:
        """[components, symbols, *batch]. At a point, only the pivot has a density."""
        places = places_of(symbols)

        def of(own: Sequence[Cell]) -> Array:
            chosen = [(own[places.index(x[:2])], x.pivots) for x in symbols]
            return jnp.stack(
                [cell.log_weight if pivots else cell.masses.inside for cell, pivots in chosen], 1
            )

        return concatenate([*map(of, cells)])

    def weigh_point(self, y: Array) -> tuple[Array, Any]:
        """The log density at y, with a mass for each rank that is at an atom. Also the weights behind it."""
        if self.has_atoms:
            cells, _, log_weight = self.replace(ranking=Ranks(self.ranking.ranks, True)).weigh(
                y, y, (False, False)
            )
            return log_weight, cells
        automaton, symbols = product_of(self.ranking.ranks, self.n, (False, False), True)
        y = jnp.moveaxis(jnp.expand_dims(y, range(max(0, len(self.batch_shape) + 1 - y.ndim))), -1, 0)
        point = self.by_member(lambda member, x: member.evaluate(x), y)
        gaps = {0: point.log_cdf[:, 0], len(y): point.log_sf[:, -1]}
        if inner := [x.passed for x in symbols if not x.pivots and x.passed not in gaps]:
            ends = (jnp.stack([y[i + shift] for i in inner]) for shift in (-1, 0))
            between = self.by_member(lambda member, *ends: member.log_between(*ends), *ends)
            gaps |= dict(zip(inner, jnp.unstack(between, axis=1), strict=True))
        logs = jnp.stack([point.log_density[:, x.passed] if x.pivots else gaps[x.passed] for x in symbols], 1)
        return jnp.where(
            (y[:-1] <= y[1:]).all(0), log_sum_of_paths(automaton, logs), -jnp.inf
        ), logs.swapaxes(0, 1)

    def log_density(self, x: Array) -> Array:
        def at(*ranks: Array) -> Array:
            return self.weigh_point(jnp.stack(ranks, -1))[0]

        return map_points(at, jnp.unstack(x, axis=-1), self.batch_shape, self.point_width)

    def select(self, values: Array) -> Array:
        """The ranks lie on the first axis."""
        return jnp.stack([kth_smallest(values, k) for k in self.ranking.ranks])
