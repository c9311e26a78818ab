"""The law of Y for independent components: what each rule must give, and the draws that follow from it.

Given a box (see `_paths/path_sum.py`), the components are independent and each is cut to its own cell. So a
draw is a box from the rule's `PathSum`, then one truncated draw for each component, then `select`.

Arrays here are [n, draws, *batch]. Y has its event axis, if it has one, in the place of n.
"""

import contextlib
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import Components
from jaxtos._families.family import Family
from jaxtos._families.intervals import Cell, OpenEnds
from jaxtos._families.traits import HasTraits
from jaxtos._jax.loops import quick_compile_from_order, refine_if
from jaxtos._numerics.floats import to_bits
from jaxtos._numerics.random import Level, threefry
from jaxtos._paths.path_sum import PathSum, pick
from jaxtos._rules.size import Size, size_of
from jaxtos._rules.window_law import Window, WindowLaw

G = TypeVar("G")  # the weights of one group, by member
R = TypeVar("R")  # a pytree of arrays by component
CellFunction = Callable[[Family, list[Cell], R], Array]

_FEW_FORMULAS = 5  # the derivative of each takes about 0.2 s longer to compile, and 30 µs less to launch


def _only_index(is_marked: Array) -> Array:
    """Returns the index along the first axis at which a mask is true. It must be so just once."""
    return jnp.where(is_marked, lax.broadcasted_iota(np.int32, is_marked.shape, 0), 0).max(0)


def _places_in_random_order(values: Array, u: Array) -> Array:
    """Returns each component's place in the sorted order, from 0, in the shape and dtype of `values`.

    Ties are broken by keys that are hashed from the uniform u.
    """
    components = lax.broadcasted_iota(np.int32, values.shape, 0)
    bits = to_bits(u.astype(np.float32)).astype(np.uint32)
    keys, _ = threefry(jnp.zeros(2, np.uint32), bits, components.astype(np.uint32))
    rising = lax.sort([values, keys, components], 0, num_keys=2)[2]
    return lax.sort([rising, components], 0)[1].astype(values.dtype)


def _draw_in_cell(member: Family, cells: list[Cell], rows: tuple[Level, Array]) -> Array:
    """Returns a member's quantiles within its cells. `rows` holds the levels, and the cell for each."""
    level, index = rows
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(cells)))

    def stack(*each: Array) -> Array:
        stacked = jnp.stack([jnp.broadcast_to(x, shape) for x in each])
        return stacked.reshape(len(each), *(1,) * (index.ndim - len(shape)), *shape)

    start, end, masses, _ = jax.tree.map(lambda *each: pick(index, each), *cells)
    if index.size == math.prod(shape):  # with one draw from each law, the other cells need no set-up
        values = member.draw(start, end, level, masses)
    else:
        starts, ends, masses, _ = jax.tree.map(stack, *cells)
        values = member.draw_among(functools.partial(pick, index), starts, ends, level, masses)
    return jnp.where(start == end, start, values)


class IndependentLaw(Components, WindowLaw[tuple[G, ...]], Generic[G]):
    """The law of Y under one rule, for independent components. `G` is the type of a group's weights."""

    @property
    @abstractmethod
    def depth(self) -> int:
        """The states of the rule's graph for each component. See `Rule.depth`."""

    @property
    def is_count(self) -> bool:
        """Whether Y is one rank of the components, as in `Rule.is_count`."""
        return False

    @property
    def size(self) -> Size:
        """The rows and states of this law's path sum."""
        return size_of(self.groups, self.depth, self.is_count)

    @property
    def interval_size(self) -> Size | None:
        """The `size` for an interval with two ends, such as a table needs, or None if that is too great."""
        return self.size

    @abstractmethod
    def map_cells(self, function: CellFunction[R], window: Window, weights: Sequence[G], rows: R) -> Array:
        """Returns `function(member, cells, rows)` for every component, as [n, draws, *batch].

        `cells` lists that component's cells for the window, from the `weights` that `weigh` gave. `rows` is a
        pytree of arrays by component, of which the function gets its own part.
        """

    @abstractmethod
    def paths(self, weights: Sequence[G], is_point: Array | bool, is_open: OpenEnds) -> PathSum:
        """Returns the sum over the boxes of a window, from the `weights` and `is_point` that `weigh` gave.

        The window must have at least one finite end.
        """

    @abstractmethod
    def select(self, values: Array) -> Array:
        """Returns Y from the components' values, [n, ...]. Any ranks take the place of that first axis."""

    def map_members(self, function: Callable[[Family], Family]) -> Self:
        return self.replace(groups=tuple(x.replace(members=function(x.members)) for x in self.groups))

    def favour_run_time(self, sites: int) -> contextlib.AbstractContextManager[object]:
        formulas = sites * sum(len(part.parts) or 1 for part in self.parts)
        is_worth_it = formulas <= _FEW_FORMULAS and quick_compile_from_order.value > 0
        return quick_compile_from_order(2) if is_worth_it else contextlib.nullcontext()

    def draw_freely(self, levels: Level) -> Array:
        """Returns each component's quantile at its level, with no window. Both are [n, draws, *batch]."""
        nothing = [None] * len(self.groups)
        return self.by_component(lambda member, _, __, level: member.quantile(level), None, nothing, levels)

    def draw_in_box(self, window: Window, weights: Sequence[G], levels: Level, box: Array) -> Array:
        """Returns each component's quantile at its level, within the cell that `box` gives it.

        The levels, the box and the result are [n, draws, *batch].
        """
        return self.map_cells(_draw_in_cell, window, weights, (levels, box))

    def candidates(self, values: Array, box: Array) -> Array:
        """Returns the values to give `select`. A law may put at infinity those that the box excludes as Y.

        Rounding then cannot make one of those tie with Y.
        """
        return values

    def draw_candidates(
        self, window: Window, weights: Sequence[G], levels: Level, draw_box: Callable[[], Array]
    ) -> Array:
        """Returns the `candidates` of a draw at these levels, in the box that `draw_box()` gives.

        A rule overrides this if it need not draw all the values for that.
        """
        return self.candidates(self.draw_in_box(window, weights, levels, box := draw_box()), box)

    def deciding_index(self, values: Array, y: Array, u: Array) -> Array:
        """Returns the index of the component that supplies Y, in the shape of y.

        `values` is [n, ...], and y is what `select` gave for it. The uniform u puts ties in a random order.
        """

        def matches(values: Array, y: Array) -> Array:
            return self.by_presence(jnp.expand_dims(values, range(1, 2 + y.ndim - values.ndim)) == y, False)

        def in_random_order() -> Array:
            places = _places_in_random_order(values, u)
            return _only_index(matches(places, self.select(places)))

        is_tied = matches(values, y)
        return refine_if(is_tied.sum(0, dtype=np.int32) > 1, in_random_order, _only_index(is_tied))


def independent_of(law: HasTraits) -> IndependentLaw:
    """Returns the rule's own law inside a law of Y, with no window and no `index`.

    A law that wraps another has it as its only part. With a factor, the result is the law at a typical value
    of the factor, so it serves for the structure and not for the parameters.
    """
    return law if isinstance(law, IndependentLaw) else independent_of(law.parts[0])
