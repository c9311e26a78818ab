"""The event as counts under some cuts of the line, for windows whose bounds come in a known order.

The k-th smallest is at least `low` if under k components lie below that, and at most `high` if k or more lie
up to it. So ranks that share a threshold share a count, and no pivot is needed. A rank at a point of
probability zero is two cuts there, with just one component between them.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.components import Components
from jaxtos._batching.group import concatenate
from jaxtos._families.intervals import Cell
from jaxtos._jax.arrays import along_new_axis
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.exact import ExactCount, OneBox
from jaxtos._paths.multinomial import MultinomialSum, count_transitions
from jaxtos._paths.path_sum import OVER, UNDER, PathSum, Weights
from jaxtos._rules.automata.counts import Counts, automaton_of
from jaxtos._rules.count import KthSmallest
from jaxtos._rules.joint.event import (
    Cells,
    Event,
    Intervals,
    by_component,
    cells_in,
    find_points,
    tighten,
    unless_tied,
)

_EDGES_PER_TRANSITION = 10  # so that the limit on edges leaves iid copies 5 million, or 40 MB


class Cut(NamedTuple):
    """A bound of one rank, and how many components may lie under it: up to a high, or below a low."""

    place: int  # of the rank
    is_high: bool
    least: int
    most: int


def _between(cuts: Sequence[Cut], bounds: tuple[Array, Array], places: Sequence[int]) -> Intervals:
    """The intervals at those places, where interval i lies before cut i. None is marked as a point."""
    (lows, highs), kept = bounds, np.array(places)
    far = jnp.full_like(lows[:1], jnp.inf)
    rows = np.array([0, *(2 + x.place + len(lows) * x.is_high for x in cuts), 1])
    table, is_high = jnp.concatenate([-far, far, lows, highs]), [x.is_high for x in cuts]
    flags = np.array([False, *is_high])[kept], ~np.array([*is_high, True])[kept], kept < 0
    return Intervals(
        table[rows[kept]], table[rows[kept + 1]], *(along_new_axis(x, far[0]) > 0 for x in flags)
    )


@dataclasses.dataclass(frozen=True)
class AtCuts(Event):
    """Its cells lie between the cuts. Unless the components are iid, those that stay empty are left out."""

    cuts: tuple[Cut, ...]
    points: tuple[int, ...]  # the places of the ranks whose windows are points of probability zero
    is_iid: bool

    @functools.cached_property
    def _counts(self) -> tuple[Counts, list[int]]:
        """The limits on the cells, and their places among all the intervals."""
        counts = Counts.of(self.n, [x.least for x in self.cuts], [x.most for x in self.cuts])
        return (counts, [*range(len(self.cuts) + 1)]) if self.is_iid else counts.without_empty()

    @property
    def _point_cells(self) -> list[bool]:
        ends = [x.is_high and x.place in self.points for x in self.cuts] + [False]
        return [ends[i] for i in self._counts[1]]

    @property
    def is_count(self) -> bool:  # type: ignore[override]
        counts = self._counts[0]
        return len(counts.least) == 1 and counts.least == counts.most and not self.is_iid

    @property
    def depth(self) -> int:
        counts = self._counts[0]
        return 1 if self.is_iid else counts.bound_on_states()

    @property
    def edges(self) -> int:
        counts = self._counts[0]
        if self.is_iid:
            return _EDGES_PER_TRANSITION * count_transitions(counts.least, counts.most)
        return 0 if self.is_count or not counts.least else counts.bound_on_edges()

    def weigh(self, law: Components, low: Array, high: Array, holders: object) -> tuple[Cells, Array, Array]:
        lows, highs = tighten(low, high)
        intervals = _between(self.cuts, (lows, highs), self._counts[1])
        cells = cells_in(law, intervals._replace(is_point=along_new_axis(self._point_cells, lows[0]) > 0))
        log_weight = jnp.where((lows <= highs).all(0), self.paths(law, cells, False).log_total(), -jnp.inf)
        # A cut with two limits stands for a high and a low together, which an atom there would tell apart.
        shared = np.array(
            [x.place for x in self.cuts if x.is_high and (x.most < self.n or x.place in self.points)], int
        )
        log_weight = unless_tied(law, log_weight, highs[shared])
        return cells, jnp.full(log_weight.shape, bool(self.points)), log_weight

    def paths(self, law: Components, cells: Sequence[Cell], is_point: Array | bool) -> PathSum:
        counts, kept = self._counts
        if self.is_iid:
            logs, is_density = cells[0].log_weight[0], self._point_cells
            return MultinomialSum(logs, is_density, self.n, counts.least, counts.most)
        gap = sum(x.place < (self.from_minimum or 0) for x in self.cuts)
        logs = by_component(law, [x.log_weight for x in cells], kept.index(gap) if gap in kept else None)
        if len(kept) == 1:
            return OneBox(logs)
        if self.is_count:
            return ExactCount(logs, counts.least[0])
        return AutomatonSum(automaton_of(counts), logs, range(len(kept)))


@dataclasses.dataclass(frozen=True)
class OneWindow(Event):
    """Only one rank is bounded, so the event and its three cells are those of one rank."""

    is_count = True
    edges = 0

    @property
    def place(self) -> int:
        return self.bounded[0]

    @property
    def depth(self) -> int:
        return min(self.ranks[self.place], self.n - self.ranks[self.place] + 1)

    def weigh(self, law: Components, low: Array, high: Array, holders: object) -> tuple[Cells, Array, Array]:
        low, high = (x[..., self.place, None] for x in (low, high))
        (is_point,), cuts = find_points(law, low, high), [Cut(0, is_high, 0, 0) for is_high in (False, True)]
        intervals = _between(cuts, tighten(low, high), range(3))
        cells = cells_in(
            law, intervals._replace(is_point=is_point & (along_new_axis([0, 1, 0], low[..., 0]) > 0))
        )
        return cells, is_point, self.paths(law, cells, is_point).log_total()

    def paths(self, law: Components, cells: Sequence[Cell], is_point: Array | bool) -> PathSum:
        scalar, logs = KthSmallest(law.groups, self.ranks[self.place]), [x.log_weight for x in cells]
        if self.from_minimum is None:
            rows = concatenate(logs)
        else:
            rows = by_component(law, logs, OVER if self.place < self.from_minimum else UNDER)
        return scalar.paths(scalar.split(Weights(*jnp.unstack(rows, axis=1))), is_point, (False, False))
