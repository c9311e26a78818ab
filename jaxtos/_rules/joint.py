"""The rule of several ranks at once: Y is a vector, and each rank has a window of its own.

The bounds of all the windows cut the line into cells, and the product of one counting automaton for each
rank accepts the boxes of the event. Bounds and values have the ranks on a last axis.

An absent component lies between the ranks that count from the minimum and those that count from the maximum,
where it disturbs neither.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._batching.stack import Stack, build_groups, build_present_groups
from jaxtos._families.blueprint import BatchMap
from jaxtos._families.family import Family
from jaxtos._families.intervals import LOG_INFINITE_DENSITY, Cell, IntervalMasses, OpenEnds
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.chunks import map_points
from jaxtos._jax.concrete import show
from jaxtos._jax.derivatives import refuse_curvature
from jaxtos._jax.node import Node, static
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, epsilon, finite_or, smallest
from jaxtos._numerics.selection import kth_smallest
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.layout import Automaton
from jaxtos._paths.sums import log_sum_of_paths
from jaxtos._rules.automata.product import MOST_EDGES, Symbol, bound_on_states, check_states, product_of
from jaxtos._rules.count import FixedRank
from jaxtos._rules.independent import CellFunction, IndependentLaw, R
from jaxtos._rules.rule import Rule
from jaxtos._rules.varying import RankArray
from jaxtos._rules.window_law import Window

_MOST_SELECTED = 8  # ranks; a selection for each of more would take longer to compile than a sort takes


class Ranks(Node, Rule):
    given: tuple[int, ...] = static()  # as the user wrote them. With a `where`, no negative one comes first.
    ranks: tuple[int, ...] = static()  # the same, counted from 1 at the minimum of all n components
    are_points: bool = static(default=False)  # whether every window is known to be one value
    where: Array | None = None
    is_iid: bool = static(default=False)  # and with no window, so that the density has a closed form
    meets_infinity: bool = static(default=False)  # whether a rank is known to be asked for at inf or -inf

    noun = "several ranks"
    is_symmetric = property(lambda self: self.is_iid)  # type: ignore[assignment]

    def for_iid(self) -> Self:
        return self.replace(is_iid=self.where is None)

    def __str__(self) -> str:
        return (
            f"ranks={self.ranks}" if self.where is None else f"ranks={self.given}, where={show(self.where)}"
        )

    def law(self, stacks: Sequence[Stack]) -> "JointRanks":
        if self.where is None:
            law = JointRanks(build_groups(stacks), self, None)
            is_tied = self.is_iid and law.has_atoms  # ties need the automaton, which reads each copy
            return self.replace(is_iid=False).law([x.one_by_one() for x in stacks]) if is_tied else law
        groups, count, is_valid = build_present_groups(stacks, self.where)
        return JointRanks(groups, self, is_valid & (count >= self.least_present))

    @property
    def least_present(self) -> int:
        """With fewer components, some rank would not exist, or would meet one from the other end."""
        return max(0, *self.given) - min(0, *self.given)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (len(self.ranks),)

    def depth(self, n: int) -> int:
        return 1 if self.is_iid else min(bound_on_states(self.ranks, n), max(MOST_EDGES // n, 1))

    def work_space(self, n: int) -> int:
        return 4 * n if self.is_iid else n * self.depth(n) * 3 ** len(self.ranks)

    def marginals(self, n: int) -> Sequence[Rule]:
        if self.where is None:
            return [FixedRank(k) for k in self.ranks]
        return [RankArray(jnp.asarray(k, self.where.dtype), abs(k), self.where) for k in self.given]

    def open_ends(self, is_open: OpenEnds) -> OpenEnds:
        """Those that the automaton may rely on. An open end would remove the cell of an absent component."""
        return is_open if self.where is None else (False, False)

    def for_window(self, n: int, is_open: OpenEnds, is_one_value: Callable[[], bool]) -> Self:
        are_points = is_one_value()
        if not all(is_open):
            check_states(self.ranks, n, self.open_ends(is_open), are_points)
        return self.replace(are_points=are_points)

    def reordered(self, positions: Callable[[], np.ndarray]) -> Self:
        return self if self.where is None else self.replace(where=self.where[..., positions()])

    def map_batch(self, function: BatchMap) -> Self:
        return self if self.where is None else self.replace(where=function(self.where, 1))


def places_of(symbols: Sequence[Symbol]) -> list[tuple[int, int]]:
    """One for each cell: how many lows its values have reached, and how many highs they have passed."""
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
    """The ends of the cells, which lie on the first axis."""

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
    has_high = along_new_axis([passed for _, passed in places], far) > 0
    has_low = along_new_axis([reached for reached, _ in places], far) < low.shape[-1]
    return _Bounds(start, end, (last_high >= last_low) & has_high, (next_low <= next_high) & has_low, is_seam)


def _where(holds: Array, first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return jnp.where(holds, first[0], second[0]), jnp.where(holds, first[1], second[1])


def has_seam(low: Array, high: Array) -> Array:
    """Whether one window ends just where another starts."""
    is_wide = low < high
    return ((high[..., None] == low[..., None, :]) & is_wide[..., None] & is_wide[..., None, :]).any((-2, -1))


class JointRanks(IndependentLaw[list[Cell]]):
    """A group's weights are its members' cells."""

    rule: Ranks
    is_in_range: Array | None  # with a `where`: enough components are present, and those are valid

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(super().batch_shape, self.rule.batch_shape)

    @property
    def traits(self) -> Trait:
        """Components tie at infinity as at any atom. The code for ties is spared unless it is needed."""
        traits = super().traits
        return traits | Trait.ATOMS if self.rule.meets_infinity and Trait.INFINITE in traits else traits

    @property
    def depth(self) -> int:
        return self.rule.depth(self.n)

    @property
    def point_width(self) -> int:
        return 4 * sum(group.size for group in self.groups) * len(self.rule.ranks)

    def is_valid(self) -> Array:
        return super().is_valid() if self.is_in_range is None else super().is_valid() & self.is_in_range

    def map_cells(
        self, function: CellFunction[R], window: Window, weights: Sequence[list[Cell]], rows: R
    ) -> Array:
        return self.by_component(lambda member, _, *own: function(member, *own), None, weights, rows)

    def _product(self, is_open: OpenEnds) -> tuple[Automaton, tuple[Symbol, ...]]:
        at_points = self.rule.are_points and not self.has_atoms
        return product_of(self.rule.ranks, self.n, self.rule.open_ends(is_open), at_points)

    def _with_absent(self, logs: Array, symbols: Sequence[Symbol]) -> Array:
        """Symbol weights, as [n, symbols, *batch], in which each absent component has one sure symbol."""
        if self.rule.where is None:
            return logs
        gap = sum(k > 0 for k in self.rule.given)
        sure = [0 if x == Symbol(gap, gap, ()) else -np.inf for x in symbols]
        return self.by_presence(logs, along_new_axis(sure, logs[0, 0]))

    def _is_point(self, low: Array, high: Array) -> Array:
        """For each rank, on the first axis: whether its window is one value, and no atom."""
        is_point = jnp.moveaxis((low == high) & jnp.isfinite(low), -1, 0)
        if not (self.has_density and self.has_atoms):
            return is_point & self.has_density
        log_atoms = self.by_member(lambda member, x: member.log_between(x, x), jnp.moveaxis(low, -1, 0))
        return is_point & self.by_presence(log_atoms == -jnp.inf, True).all(0)

    def weigh(
        self, low: Array, high: Array, is_open: OpenEnds
    ) -> tuple[tuple[list[Cell], ...], Array | bool, Array]:
        shape = jnp.broadcast_shapes((*self.batch_shape, 1), low.shape, high.shape)
        low, high = (jnp.broadcast_to(x, shape) for x in (low, high))
        if all(is_open):
            ends, nothing = (low[..., 0], high[..., 0]), self.constant(-jnp.inf)
            whole = Cell(*ends, IntervalMasses(nothing, self.constant(0), nothing), self.constant(0))
            return tuple(self.by_group(lambda member, _: [whole], ends[0])), False, jnp.zeros_like(ends[0])
        places, is_point = places_of(self._product(is_open)[1]), self._is_point(low, high)
        bounds, none = _bounds_of(places, low, high), jnp.zeros_like(is_point[0])
        at_point = jnp.stack([is_point[b] if a == b + 1 else none for a, b in places])
        # A seam gets a width that rounding hides, so that its derivative has a log to pass through.
        length = lax.stop_gradient(jnp.abs(finite_or(bounds.start, 0)))
        sliver = jnp.maximum(epsilon(low) ** 2 * length, smallest(low) ** 0.5)
        log_width = log(
            jnp.where(bounds.is_seam, finite_or(bounds.end, 0) - finite_or(bounds.start, 0), 0) + sliver
        )

        def cells_of(member: Family, bounds: _Bounds, at_point: Array, log_width: Array) -> Cell:
            start, end = bounds[:2]
            start, end = _where(bounds.is_after_high & ~at_point, member.after(start, end), (start, end))
            start, end = _where(bounds.is_before_low & ~at_point, member.before(start, end), (start, end))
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
        log_weight = self.paths(cells, False, is_open).log_total()
        if self.rule.are_points:
            log_weight = self._unless_tied(log_weight, low, -1)
        elif self.has_density:
            log_weight = refuse_curvature(log_weight, [low, high])
        is_ordered = functools.reduce(jnp.logical_and, map(jnp.less_equal, *_tighten(low, high)))
        return cells, is_point.any(0), jnp.where(is_ordered, log_weight, -jnp.inf)

    def paths(self, weights: Sequence[list[Cell]], is_point: Array | bool, is_open: OpenEnds) -> AutomatonSum:
        automaton, symbols = self._product(is_open)
        cells = [places_of(symbols).index(x[:2]) for x in symbols]

        def by_symbol(own: list[Cell]) -> Array:
            """At a point, only the pivot has a density."""
            pairs = zip(cells, symbols, strict=True)
            return jnp.stack([own[i].log_weight if x.pivots else own[i].masses.inside for i, x in pairs], 1)

        logs = concatenate([by_symbol(own) for own in weights])
        return AutomatonSum(automaton, self._with_absent(logs, symbols), cells)

    def weigh_point(self, y: Array) -> tuple[Array, object]:
        """The log density at y, with a mass for each rank that is at an atom. Also the weights behind it."""
        if self.has_atoms:
            at_points = self.replace(rule=self.rule.replace(are_points=True))
            cells, _, log_weight = at_points.weigh(y, y, (False, False))
            return log_weight, cells
        y = jnp.moveaxis(jnp.expand_dims(y, range(max(0, len(self.batch_shape) + 1 - y.ndim))), -1, 0)
        log_total, logs = self._density_of_copies(y) if self.rule.is_iid else self._density_by_paths(y)
        return jnp.where((y[:-1] <= y[1:]).all(0), self._unless_tied(log_total, y, 0), -jnp.inf), logs

    def _unless_tied(self, log_density: Array, y: Array, axis: int) -> Array:
        """NaN for a traced point at infinity, where a density with no code for ties has no term."""
        if (may_tie := not self.has_atoms and self.reaches_infinity()) is False:
            return log_density
        return jnp.where(jnp.isinf(y).any(axis) & may_tie, jnp.nan, log_density)

    def _density_of_copies(self, y: Array) -> tuple[Array, Array]:
        """A multinomial term: one copy at each value, and so many in each gap."""
        sizes, far = np.diff([0, *self.rule.ranks, self.n + 1]) - 1, jnp.full_like(y[:1], jnp.inf)
        ends, used = jnp.concatenate([-far, y, far]), np.flatnonzero(sizes)
        logs = self._of_copy(lambda member, x: member.log_density(x), y)
        if len(used):
            gaps = self._of_copy(lambda member, *ends: member.log_between(*ends), ends[used], ends[used + 1])
            logs = jnp.concatenate([logs, along_new_axis(sizes[used], gaps[0]) * gaps])
        log_count = math.lgamma(self.n + 1) - sum(math.lgamma(size + 1) for size in sizes)
        return jnp.where((logs == -jnp.inf).any(0), -jnp.inf, log_count + logs.sum(0)), logs

    def _of_copy(self, function: Callable[..., Array], *points: Array) -> Array:
        return self.by_member(function, *points)[0]

    def _density_by_paths(self, y: Array) -> tuple[Array, Array]:
        automaton, symbols = product_of(self.rule.ranks, self.n, (False, False), True)
        point = self.by_member(lambda member, x: member.evaluate(x), y)
        gaps = {0: point.log_cdf[:, 0], len(y): point.log_sf[:, -1]}
        if inner := [x.passed for x in symbols if not x.pivots and x.passed not in gaps]:
            ends = (jnp.stack([y[i + shift] for i in inner]) for shift in (-1, 0))
            between = self.by_member(lambda member, *ends: member.log_between(*ends), *ends)
            gaps |= dict(zip(inner, jnp.unstack(between, axis=1), strict=True))
        logs = jnp.stack([point.log_density[:, x.passed] if x.pivots else gaps[x.passed] for x in symbols], 1)
        return log_sum_of_paths(automaton, self._with_absent(logs, symbols)), logs.swapaxes(0, 1)

    def log_density(self, x: Array) -> Array:
        def at(*ranks: Array) -> Array:
            return self.weigh_point(jnp.stack(ranks, -1))[0]

        return map_points(at, jnp.unstack(x, axis=-1), self.batch_shape, self.point_width)

    def select(self, values: Array) -> Array:
        if len(self.rule.ranks) > _MOST_SELECTED and self.rule.where is None:
            return jnp.sort(values, 0)[np.array(self.rule.ranks) - 1]
        pairs = zip(self.rule.ranks, self.rule.given, strict=True)
        return jnp.stack([kth_smallest(self.by_presence(values, sign * np.inf), k) for k, sign in pairs])
