"""The event that given components hold the ranks, each at a given point.

A named component gives its density at its own point. The others fill the gaps between the points, with a
fixed number in each, so nothing has to record which ranks are placed. The first cell is a component's own
point, and the rest are the gaps that are not empty.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import Components
from jaxtos._batching.group import split_members
from jaxtos._families.family import Family
from jaxtos._families.intervals import Cell
from jaxtos._jax.arrays import along_new_axis
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.exact import OneBox
from jaxtos._paths.path_sum import PathSum
from jaxtos._rules.automata.counts import Counts, automaton_of
from jaxtos._rules.joint.event import Cells, Event, Intervals, by_component, cell_of, tighten, unless_tied


def gaps_of(ranks: Sequence[int], n: int) -> list[int]:
    """How many components lie before, between and after the ranks."""
    return [b - a - 1 for a, b in itertools.pairwise([0, *ranks, n + 1])]


def places_of(law: Components, holders: Array) -> tuple[Array, Array]:
    """From the ranks' holders as [ranks, *batch], the place of each component's rank as [n, *batch].

    It is -1 for a component that holds none. Also whether the holders are distinct and present.
    """
    shape = (law.n, *holders.shape)
    holds = lax.broadcasted_iota(np.int32, shape, 0) == holders.astype(np.int32)
    places = law.by_presence(jnp.where(holds, lax.broadcasted_iota(np.int32, shape, 1), -1).max(1), -1)
    return places, (places >= 0).sum(0) == len(holders)


def own_cells(law: Components, start: Array, end: Array, is_point: Array) -> Cells:
    """The cells of closed intervals that differ by component. Each array is [n, cells, *batch]."""

    def of_member(member: Family, start: Array, end: Array, is_point: Array) -> Cell:
        return cell_of(member, Intervals(start, end, closed := jnp.zeros_like(is_point), closed, is_point))[0]

    rows = zip(
        *(split_members(x, law.groups) for x in jnp.broadcast_arrays(start, end, is_point)), strict=True
    )
    return tuple(
        x.apply(of_member, own[0].shape[1:], (), own) for x, own in zip(law.groups, rows, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class NamedPoints(Event):
    """The components must have no atoms, and no copies."""

    @property
    def _gaps(self) -> np.ndarray:
        return np.flatnonzero(gaps_of(self.ranks, self.n))

    @property
    def _counts(self) -> Counts:
        sizes = np.cumsum([len(self.ranks), *filter(None, gaps_of(self.ranks, self.n))])[:-1].tolist()
        return Counts.of(self.n, sizes, sizes)

    @property
    def depth(self) -> int:
        return 1 if len(self._gaps) <= 1 else self._counts.bound_on_states()

    @property
    def edges(self) -> int:
        return 0 if len(self._gaps) <= 1 else self._counts.bound_on_edges()

    def weigh(
        self, law: Components, low: Array, high: Array, holders: Array | None
    ) -> tuple[Cells, Array, Array]:
        assert holders is not None
        (y, highs), (places, is_possible) = tighten(low, high), places_of(law, jnp.moveaxis(holders, -1, 0))
        far, own = jnp.full_like(y[:1], jnp.inf), jnp.take_along_axis(y, jnp.maximum(places, 0), 0)[:, None]
        gaps = [jnp.concatenate([-far, y, far])[self._gaps + i] for i in (0, 1)]
        start, end = (jnp.concatenate([own, jnp.broadcast_to(x, (self.n, *x.shape))], 1) for x in gaps)
        is_own = along_new_axis(np.arange(start.shape[1]), y[0]) == 0
        masks = split_members(is_own == (places >= 0)[:, None], law.groups)
        cells = tuple(
            cell._replace(log_weight=jnp.where(mask, cell.log_weight, -jnp.inf))
            for cell, mask in zip(own_cells(law, start, end, is_own[None]), masks, strict=True)
        )
        log_weight = unless_tied(law, self.paths(law, cells, True).log_total(), y)
        return (
            cells,
            jnp.ones_like(is_possible),
            jnp.where(is_possible & (y <= highs).all(0), log_weight, -jnp.inf),
        )

    def paths(self, law: Components, cells: Sequence[Cell], is_point: Array | bool) -> PathSum:
        absent = 1 + int(np.searchsorted(self._gaps, self.from_minimum or 0))
        logs = by_component(law, [x.log_weight for x in cells], absent)
        if len(self._gaps) <= 1:
            return OneBox(logs)
        return AutomatonSum(automaton_of(self._counts), logs, range(logs.shape[1]))
