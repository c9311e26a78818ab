"""The rule of several ranks at once, and its law: Y is a vector, and each rank has a window of its own.

How the windows are weighed is up to the rule's `Event`. The law adds what all the forms of that share: the
density, and Y and its holders from a draw of the components.
"""

import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._batching.stack import Stack, build_groups, build_present_groups
from jaxtos._families.blueprint import BatchMap
from jaxtos._families.intervals import Cell, IntervalMasses, OpenEnds
from jaxtos._families.traits import Trait
from jaxtos._jax.chunks import map_points
from jaxtos._jax.concrete import show
from jaxtos._jax.node import Node, static
from jaxtos._numerics.floats import to_bits
from jaxtos._numerics.random import Stream
from jaxtos._numerics.selection import kth_smallest
from jaxtos._paths.path_sum import PathSum
from jaxtos._rules.count import FixedRank, choose_among
from jaxtos._rules.independent import CellFunction, IndependentLaw, R
from jaxtos._rules.joint.density import density_by_paths, density_of_copies
from jaxtos._rules.joint.event import Cells, Event, Outline, unless_tied
from jaxtos._rules.joint.named import NamedPoints
from jaxtos._rules.joint.overlapping import Overlapping
from jaxtos._rules.rule import Rule
from jaxtos._rules.varying import RankArray
from jaxtos._rules.window_law import Window

# The lows and then the highs, as the user wrote them. Each is a number, or a label that stands for one traced
# value wherever it appears. A side whose values are all known is None.
Spelling = tuple[tuple[float | str, ...] | None, ...]

_MOST_SELECTED = 8  # ranks; a selection for each of more would take longer to compile than a sort takes
_MOST_LISTED = 16  # cells; with more, a gather compiles and runs sooner than a draw in each


class Ranks(Node, Rule):
    """`chosen` holds an `index`: the position of the component at each rank, on a last axis."""

    given: tuple[int, ...] = static()  # as the user wrote them. With a `where`, no negative one comes first.
    ranks: tuple[int, ...] = static()  # the same, counted from 1 at the minimum of all n components
    where: Array | None = None
    chosen: Array | None = None
    is_iid: bool = static(default=False)
    meets_infinity: bool = static(default=False)  # whether a rank is known to be asked for at inf or -inf
    spelling: Spelling | None = static(default=None)  # until the bounds have been `reduced`
    event: Event | None = static(default=None)  # once they have, unless there is no condition at all
    are_points: bool = static(default=False)  # whether every window is known to be one value
    assumed_wide: tuple[int, ...] = static(default=())  # ranks whose windows the event takes for no points

    noun = "several ranks"
    is_symmetric = property(lambda self: self.is_iid)  # type: ignore[assignment]

    def for_iid(self) -> Self:
        return self.replace(is_iid=self.where is None)

    def __str__(self) -> str:
        arrays = [(name, x) for name, x in (("where", self.where), ("index", self.chosen)) if x is not None]
        words = [f"{name}={show(x)}" for name, x in arrays]
        return ", ".join([f"ranks={self.ranks if self.where is None else self.given}", *words])

    def law(self, stacks: Sequence[Stack]) -> "JointRanks":
        if self.where is None:
            return JointRanks(build_groups(stacks), self, None)
        groups, count, is_valid = build_present_groups(stacks, self.where)
        return JointRanks(groups, self, is_valid & (count >= self.least_present))

    @property
    def least_present(self) -> int:
        """With fewer components, some rank would not exist, or would meet one from the other end."""
        return max(0, *self.given) - min(0, *self.given)

    def outline(self, n: int, bounded: Sequence[int] | None = None) -> Outline:
        """The fields that every `Event` of these ranks of n components starts with."""
        from_minimum = None if self.where is None else sum(k > 0 for k in self.given)
        return Outline(
            n, self.ranks, from_minimum, tuple(range(len(self.ranks)) if bounded is None else bounded)
        )

    def for_any_windows(self, n: int) -> Self:
        """The same rule with an event that assumes nothing of the bounds."""
        return self.replace(event=Overlapping(*self.outline(n)), are_points=False, assumed_wide=())

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (len(self.ranks),)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(super().batch_shape, () if self.chosen is None else self.chosen.shape[:-1])

    @property
    def is_count(self) -> bool:
        return bool(self.event and self.event.is_count)

    @property
    def lanes(self) -> int:
        return self.event.lanes if self.event else 1

    def depth(self, n: int) -> int:
        return self.event.depth if self.event else 1

    def work_space(self, n: int) -> int:
        return self.event.work_space if self.event and not self.is_count else super().work_space(n)

    def marginals(self, n: int) -> dict[int, Rule]:
        places = self.event.bounded if self.event else ()
        if self.where is None:
            return {i: FixedRank(self.ranks[i]) for i in places}
        ranks = {i: self.given[i] for i in places}
        return {i: RankArray(jnp.asarray(k, self.where.dtype), abs(k), self.where) for i, k in ranks.items()}

    def reordered(self, positions: Callable[[], np.ndarray]) -> Self:
        where = None if self.where is None else self.where[..., positions()]
        return self.replace(where=where, chosen=renumbered(self.chosen, positions))

    def map_batch(self, function: BatchMap) -> Self:
        where, chosen = (None if x is None else function(x, 1) for x in (self.where, self.chosen))
        return self.replace(where=where, chosen=chosen, spelling=None)


def renumbered(index: Array | None, positions: Callable[[], np.ndarray]) -> Array | None:
    """The user's positions of some components, which may be NaN, as their positions after stacking."""
    if index is None:
        return None
    xp = np if isinstance(index, np.ndarray) else jnp
    places = xp.asarray(np.argsort(positions()), index.dtype)
    return places[xp.nan_to_num(index).astype(np.int32)] + 0 * index


class JointRanks(IndependentLaw[Cell]):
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
    def is_count(self) -> bool:
        return self.rule.is_count

    @property
    def depth(self) -> int:
        return self.rule.depth(self.n)

    @property
    def point_width(self) -> int:
        return 4 * sum(group.size for group in self.groups) * max(len(self.rule.ranks), self.rule.lanes)

    def is_valid(self) -> Array:
        return super().is_valid() if self.is_in_range is None else super().is_valid() & self.is_in_range

    def faults(self) -> list[str]:
        is_to_blame = self.rule.event and self.rule.event.failure() and np.all(self.is_valid())
        return super().faults() or (self.rule.event.failure() if self.rule.event and is_to_blame else [])

    def map_cells(self, function: CellFunction[R], window: Window, weights: Sequence[Cell], rows: R) -> Array:
        """The last array of `rows` must be the box."""
        if (count := weights[0].start.shape[1]) <= _MOST_LISTED:
            listed = [[jax.tree.map(lambda x, i=i: x[:, i], own) for i in range(count)] for own in weights]
            return self.by_component(lambda member, _, *own: function(member, *own), None, listed, rows)
        box = jax.tree.leaves(rows)[-1]

        def in_box(cells: Array, box: Array) -> Array:
            index = box.astype(np.int32).reshape(len(cells), -1, *cells.shape[2:])
            return jnp.take_along_axis(cells, index, 1, mode="promise_in_bounds").reshape(box.shape)

        boxes = jnp.split(box, np.cumsum([group.size * group.copies for group in self.groups])[:-1])
        own = concatenate(
            [jax.tree.map(lambda x, y=y: in_box(x, y), x) for x, y in zip(weights, boxes, strict=True)]
        )
        nothing = [None] * len(weights)
        return self.by_component(
            lambda member, _, __, both: function(member, [both[0]], both[1]), None, nothing, (own, rows)
        )

    def weigh(self, low: Array, high: Array, is_open: OpenEnds) -> tuple[Cells, Array | bool, Array]:
        rule = self.rule
        shape = jnp.broadcast_shapes((*self.batch_shape, 1), low.shape, high.shape)
        low, high = (jnp.broadcast_to(x, shape) for x in (low, high))
        if rule.event is None:
            far = jnp.full((1, *shape[:-1]), jnp.inf, low.dtype)
            whole = Cell(-far, far, IntervalMasses(-far, self.constant(0), -far), self.constant(0))
            return tuple(self.by_group(lambda member, _: whole, far)), False, jnp.zeros_like(far[0])
        holders = None if rule.chosen is None else jnp.broadcast_to(rule.chosen, shape)
        cells, is_point, log_weight = rule.event.weigh(self, low, high, holders)
        if rule.assumed_wide:  # a point there has no mass, and the event has no density for it
            is_lost = ((low == high) & jnp.isfinite(low))[..., np.array(rule.assumed_wide)].any(-1)
            log_weight = jnp.where(is_lost, -jnp.inf, log_weight)
        return cells, is_point, log_weight

    def paths(self, weights: Sequence[Cell], is_point: Array | bool, is_open: OpenEnds) -> PathSum:
        assert self.rule.event
        return self.rule.event.paths(self, weights, is_point)

    def weigh_point(self, y: Array, holders: Array | None = None) -> tuple[Array, object]:
        """The log density at y, with a mass for each rank that is at an atom, and the weights behind it.

        With `holders`, or the rule's own, it is the part in which those components hold the ranks. Both
        arguments have the ranks on a last axis.
        """
        rule, outline = self.rule, self.rule.outline(self.n)
        n, ranks, from_minimum, _ = outline
        y = jnp.broadcast_to(
            y, jnp.broadcast_shapes((*self.batch_shape, 1), y.shape, getattr(holders, "shape", ()))
        )
        if (named := rule.chosen if holders is None else holders) is not None and not rule.is_iid:
            cells, _, log_density = NamedPoints(*outline).weigh(self, y, y, jnp.broadcast_to(named, y.shape))
            agrees = rule.chosen is None or (named == rule.chosen).all(-1)
            return jnp.where(agrees, log_density, -jnp.inf), cells
        if self.has_atoms:
            event = Overlapping(*outline, are_points=True)
            cells, _, log_density = event.weigh(self, y, y, None)
            return log_density, cells
        y = jnp.moveaxis(y, -1, 0)
        log_density, logs = (
            density_of_copies(self, ranks, y)
            if rule.is_iid
            else density_by_paths(self, ranks, from_minimum or 0, y)
        )
        is_possible = (y[:-1] <= y[1:]).all(0)
        if holders is not None:  # any distinct copies are as likely to hold the ranks
            log_density -= math.lgamma(n + 1) - math.lgamma(n + 1 - len(ranks))
            is_possible &= (jnp.diff(jnp.sort(holders)) != 0).all(-1)
        return jnp.where(is_possible, unless_tied(self, log_density, y), -jnp.inf), logs

    def log_density(self, x: Array, holders: Array | None = None) -> Array:
        """`weigh_point`'s log density, a chunk of the points at a time."""
        question, columns = density_question(x, holders)
        return map_points(lambda *x: question(self, *x)[0], columns, self.batch_shape, self.point_width)

    def select(self, values: Array) -> Array:
        rule, signs = (
            self.rule,
            np.sign(self.rule.given) if self.rule.where is not None else [1] * len(self.rule.ranks),
        )
        sides = {sign: self.by_presence(values, sign * np.inf) for sign in sorted({*signs}, reverse=True)}
        if len(rule.ranks) <= _MOST_SELECTED:
            return jnp.stack(
                [kth_smallest(sides[sign], k) for k, sign in zip(rule.ranks, signs, strict=True)]
            )
        return jnp.concatenate(
            [jnp.sort(x, 0)[np.extract(np.equal(signs, sign), rule.ranks) - 1] for sign, x in sides.items()]
        )

    def deciding_index(self, values: Array, y: Array, u: Array) -> Array:
        """In a random order, a tied rank is as likely to be held by any tied component that is left."""
        if self.rule.chosen is not None:
            holders = jnp.broadcast_to(self.rule.chosen, (*y.shape[1:], len(y)))
            return jnp.moveaxis(jnp.nan_to_num(holders), -1, 0).astype(np.int32)
        if not self.has_atoms or len(y) > _MOST_SELECTED:
            return super().deciding_index(values, y, u)
        bits = to_bits(u.astype(np.float32)).astype(np.uint32).ravel()
        uniforms = Stream(jnp.zeros(2, np.uint32)).uniform(jnp.arange(len(y)), bits, (), u.dtype)
        is_left, found = self.by_presence(jnp.ones(values.shape, bool), False), []
        for value, own in zip(y, uniforms.reshape(y.shape), strict=True):
            found.append(choose_among(is_left & (values == value), own))
            is_left &= lax.broadcasted_iota(np.int32, values.shape, 0) != found[-1]
        return jnp.stack(found)


def density_question(
    x: Array, holders: Array | None
) -> tuple[Callable[..., tuple[Array, object]], list[Array]]:
    """`weigh_point` as a function of a law and of one array for each column, and those columns."""
    count, columns = (
        x.shape[-1],
        [*jnp.unstack(x, axis=-1), *([] if holders is None else jnp.unstack(holders, axis=-1))],
    )

    def question(law: JointRanks, *columns: Array) -> tuple[Array, object]:
        return law.weigh_point(
            *(jnp.stack(columns[i : i + count], -1) for i in range(0, len(columns), count))
        )

    return question, columns
