"""The general form of the event, for windows that may overlap in any way, or be points.

The product of one counting automaton for each bounded rank accepts its boxes, so the cost is the product of
those ranks' depths. A cell is known by its zone: how many lows its values have reached, and how many highs
they have passed.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import Components
from jaxtos._families.family import Family
from jaxtos._families.intervals import LOG_INFINITE_DENSITY, Cell, OpenEnds
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import refuse_curvature
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import epsilon, finite_or, smallest
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.layout import Automaton
from jaxtos._rules.automata import product
from jaxtos._rules.automata.product import Symbol
from jaxtos._rules.joint.event import Cells, Event, Intervals, by_component, cell_of, find_points, tighten


def _zones_of(symbols: Sequence[Symbol]) -> list[tuple[int, int]]:
    return [*dict.fromkeys(symbol[:2] for symbol in symbols)]


def has_seam(low: Array, high: Array) -> Array:
    """For each batch element, whether one window ends just where another starts."""
    is_wide = low < high
    return ((high[..., None] == low[..., None, :]) & is_wide[..., None] & is_wide[..., None, :]).any((-2, -1))


def _intervals(
    zones: Sequence[tuple[int, int]], low: Array, high: Array, is_point: Array
) -> tuple[Intervals, Array]:
    """The zones' intervals, and which are seams: empty between two windows that touch, till either moves."""
    far = jnp.full_like(low[..., 0], jnp.inf)
    lows, highs = ([-far, *bounds, far] for bounds in tighten(low, high))
    last_low, next_low = (jnp.stack([lows[reached + i] for reached, _ in zones]) for i in (0, 1))
    last_high, next_high = (jnp.stack([highs[passed + i] for _, passed in zones]) for i in (0, 1))
    start = jnp.where(last_high > last_low, last_high, last_low)
    end = jnp.where(next_low < next_high, next_low, next_high)
    is_seam = (start == end) & (last_high > last_low) & (next_low < next_high)
    is_seam &= ~((low == high) & (low == start[..., None])).any(-1)
    has_high = along_new_axis([passed for _, passed in zones], far) > 0
    has_low = along_new_axis([reached for reached, _ in zones], far) < low.shape[-1]
    at_point = jnp.stack([is_point[b] if a == b + 1 else jnp.zeros_like(is_point[0]) for a, b in zones])
    is_cut = (last_high >= last_low) & has_high, (next_low <= next_high) & has_low
    return Intervals(start, end, *is_cut, at_point), is_seam


def _cell_with_seams(member: Family, intervals: Intervals, is_seam: Array, log_width: Array) -> Cell:
    cell, log_density = cell_of(member, intervals)
    is_seam &= log_density < LOG_INFINITE_DENSITY
    inside = jnp.where(is_seam, log_density + log_width, cell.masses.inside)
    log_weight = jnp.where(intervals.is_point, log_density, inside)
    return cell._replace(masses=cell.masses.replace(inside=inside), log_weight=log_weight)


@dataclasses.dataclass(frozen=True)
class Overlapping(Event):
    """The windows of the ranks that are `bounded`. Those of the others must follow from them."""

    is_open: OpenEnds = (False, False)  # whether all their lows, and all their highs, are infinite
    are_points: bool = False  # whether every window is known to be one value

    @property
    def _counted(self) -> tuple[int, ...]:
        return tuple(self.ranks[i] for i in self.bounded)

    @property
    def _ends(self) -> OpenEnds:
        """An open end would remove the cell of an absent component."""
        return self.is_open if self.from_minimum is None else (False, False)

    @property
    def depth(self) -> int:
        return product.bound_on_states(self._counted, self.n)

    @property
    def edges(self) -> int:
        return product.bound_on_edges(self._counted, self.n, self._ends)

    @property
    def work_space(self) -> int:
        return self.n * self.depth * 3 ** len(self.bounded)

    def _product(self) -> tuple[Automaton, tuple[Symbol, ...]]:
        return product.product_of(self._counted, self.n, self._ends)

    def weigh(self, law: Components, low: Array, high: Array, holders: object) -> tuple[Cells, Array, Array]:
        if len(self.bounded) < len(self.ranks):
            low, high = (x[..., np.array(self.bounded)] for x in (low, high))
        is_point = find_points(law, low, high)
        intervals, is_seam = _intervals(_zones_of(self._product()[1]), low, high, is_point)
        # A seam gets a width that rounding hides, so that its derivative has a log to pass through.
        start, end = finite_or(intervals.start, 0), finite_or(intervals.end, 0)
        sliver = jnp.maximum(epsilon(low) ** 2 * lax.stop_gradient(jnp.abs(start)), smallest(low) ** 0.5)
        shared = intervals, is_seam, log(jnp.where(is_seam, end - start, 0) + sliver)
        cells = tuple(group.apply(_cell_with_seams, start.shape, shared) for group in law.groups)
        log_weight = self.paths(law, cells, False).log_total()
        if law.has_density and not self.are_points:
            log_weight = refuse_curvature(log_weight, [low, high])
        is_ordered = jnp.less_equal(*tighten(low, high)).all(0)
        return cells, is_point.any(0), jnp.where(is_ordered, log_weight, -jnp.inf)

    def paths(self, law: Components, cells: Sequence[Cell], is_point: Array | bool) -> AutomatonSum:
        automaton, symbols = self._product()
        zones = [_zones_of(symbols).index(x[:2]) for x in symbols]
        gap = sum(i < (self.from_minimum or 0) for i in self.bounded)

        def by_symbol(own: Cell) -> Array:
            """At a point, only the pivot has a density."""
            pairs = zip(zones, symbols, strict=True)
            return jnp.stack([(own.log_weight if x.pivots else own.masses.inside)[:, i] for i, x in pairs], 1)

        absent = next((i for i, x in enumerate(symbols) if x == Symbol(gap, gap, ())), None)
        return AutomatonSum(automaton, by_component(law, [*map(by_symbol, cells)], absent), zones)
