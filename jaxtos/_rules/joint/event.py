"""The event that each of several ranks lies in its window, and what all its forms share.

The bounds cut the line into cells, and the event is a union of boxes, as for one rank. Bounds have the
ranks on a last axis. A group's weights are one `Cell`, whose arrays are [members, cells, *batch].

An absent component lies between the ranks that count from the minimum and those that count from the maximum,
where it disturbs neither.
"""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import Components
from jaxtos._batching.group import Group, concatenate
from jaxtos._families.family import Family
from jaxtos._families.intervals import LOG_INFINITE_DENSITY, Cell
from jaxtos._jax.arrays import along_new_axis
from jaxtos._numerics.floats import clamp, finite_or
from jaxtos._paths.path_sum import PathSum

Cells = tuple[Cell, ...]  # one for each group

_MOST_UNROLLED = 8  # ranks; a longer chain of selects takes longer to compile than a tree of them


class Outline(NamedTuple):
    """The first fields of every `Event`."""

    n: int
    ranks: tuple[int, ...]  # counted from 1 at the minimum of all n components
    from_minimum: int | None  # with a `where`, how many of the ranks count from the minimum
    bounded: tuple[int, ...]  # the places of the ranks whose bounds it takes tails at


@dataclasses.dataclass(frozen=True)
class Event(ABC):
    """One way to sum the event. It holds only what is known at trace time, and is a key of the program."""

    n: int  # see `Outline`
    ranks: tuple[int, ...]
    from_minimum: int | None
    bounded: tuple[int, ...]

    is_count = False  # whether its path sum is a `CountSum`
    lanes = 1  # see `Rule.lanes`

    @property
    @abstractmethod
    def depth(self) -> int:
        """A bound on the states that its path sum has for each component."""

    @property
    @abstractmethod
    def edges(self) -> int:
        """A bound on the edges that must be listed before anything is compiled."""

    @property
    def work_space(self) -> int:
        """Roughly how many values a draw keeps for each batch element."""
        return self.n * (3 + self.depth) + self.edges

    @abstractmethod
    def weigh(
        self, law: Components, low: Array, high: Array, holders: Array | None
    ) -> tuple[tuple[Any, ...], Array, Array]:
        """Returns what a draw needs, whether any window is a point, and the event's log weight.

        A draw of boxes needs the `Cells`. The bounds are [*batch, ranks]. So are `holders`, the positions
        that an `index` names, if there is one.
        """

    @abstractmethod
    def paths(self, law: Components, cells: Sequence[Cell], is_point: Array | bool) -> PathSum:
        """The boxes of the event, from what `weigh` gave. A box numbers the cells as they lie there."""

    def failure(self) -> list[str]:
        """Why its weight may be NaN though the components are valid, if it can be."""
        return []


class Intervals(NamedTuple):
    """The ends of some cells, as [cells, *batch]."""

    start: Array
    end: Array
    is_after_high: Array  # it starts just over a high, and not at a low
    is_before_low: Array
    is_point: Array  # its weight is a density


def _running(binds: Callable[[Array, Array], Array], rows: Array) -> Array:
    def keep(old: Array, new: Array) -> Array:
        return jnp.where(binds(new, old), new, old)

    if len(rows) > _MOST_UNROLLED:
        return lax.associative_scan(keep, rows)
    return jnp.stack([*itertools.accumulate(rows, keep)])


def tighten(low: Array, high: Array) -> tuple[Array, Array]:
    """The same event's bounds as [ranks, *batch], made to rise as the ranks do.

    Of two equal bounds, the one that binds moves both. The event is empty where a low is then over its high.
    """
    is_point = (low == high) & jnp.isfinite(low)
    middle = low + 0.5 * (finite_or(high, 0) - finite_or(low, 0))
    lows, highs = (jnp.moveaxis(jnp.where(is_point, middle, x), -1, 0) for x in (low, high))
    return _running(jnp.greater, lows), _running(jnp.less, highs[::-1])[::-1]


def cell_of(member: Family, intervals: Intervals) -> tuple[Cell, Array]:
    """A member's `Cell` for each interval, and its log density where each starts."""
    start, end, is_after_high, is_before_low, is_point = intervals
    for is_cut, cut in ((is_after_high, member.after), (is_before_low, member.before)):
        pairs = zip(cut(start, end), (start, end), strict=True)
        start, end = (jnp.where(is_cut & ~is_point, new, old) for new, old in pairs)
    masses, log_density = member.masses_and_density(start, end)
    log_density = clamp(log_density, -jnp.inf, LOG_INFINITE_DENSITY)
    return Cell(start, end, masses, jnp.where(is_point, log_density, masses.inside)), log_density


def cells_in(law: Components, intervals: Intervals) -> Cells:
    """Each group's cells for those intervals."""
    shape = intervals.start.shape
    return tuple(
        x.apply(lambda member, own: cell_of(member, own)[0], shape, (intervals,)) for x in law.groups
    )


def by_component(law: Components, logs: Sequence[Array], absent: int | None) -> Array:
    """Each group's log weights, as [n, symbols, *batch]. An absent component has the symbol `absent`."""
    rows = concatenate([*map(Group.expand, law.groups, logs)])
    sure = np.where(np.arange(rows.shape[1]) == absent, 0, -np.inf)
    return law.by_presence(rows, along_new_axis(sure, rows[0, 0]))


def find_points(law: Components, low: Array, high: Array) -> Array:
    """As [ranks, *batch], whether each window is one value at which no component has an atom."""
    is_point = jnp.moveaxis((low == high) & jnp.isfinite(low), -1, 0)
    if not (law.has_density and law.has_atoms):
        return is_point & law.has_density
    log_atoms = law.by_member(lambda member, x: member.log_between(x, x), jnp.moveaxis(low, -1, 0))
    return is_point & law.by_presence(log_atoms == -jnp.inf, True).all(0)


def unless_tied(law: Components, log_weight: Array, points: Array) -> Array:
    """NaN where one of the points, [points, *batch], is an atom at infinity that no code has allowed for."""
    if (may_tie := not law.has_atoms and law.reaches_infinity()) is False:
        return log_weight
    return jnp.where(jnp.isinf(points).any(0) & may_tie, jnp.nan, log_weight)
