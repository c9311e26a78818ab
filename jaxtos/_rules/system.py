"""The rule of a system of gates: Y is the life of the part whose failure brings the system down.

The system's structure function is compiled to a decision diagram over the parts, in NumPy. From that come
three automata: for the system having failed, for it still working, and for a window with two ends.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import concatenate
from jaxtos._batching.stack import Stack, build_groups
from jaxtos._families.intervals import OpenEnds, subtract_tails
from jaxtos._jax.chunks import map_points
from jaxtos._jax.node import static
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.automata.diagram import Diagram, diagram_of
from jaxtos._rules.automata.diagram_sum import DiagramSum
from jaxtos._rules.diagrams.gates import Gates
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.rule import Rule
from jaxtos._rules.size import Size

_FEW_NODES = 200  # up to here, sharing a compiled program saves more than the pairs of nodes cost
_MOST_TABULATED = 20_000  # nodes; past this a table would take minutes, and its cost seconds to estimate


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Wiring(Rule):
    """The rule that a user's `Rank` becomes: its gates, and the component that each part is."""

    gates: Gates
    components: tuple[int, ...]  # the one that each part is
    is_open: OpenEnds = (False, False)

    noun = "a Rank"

    def law(self, stacks: Sequence[Stack]) -> "System":
        return System(build_groups(stacks), self)

    def depth(self, n: int) -> int:
        """Returns the states for each component of the automaton that the window needs.

        With no window that is 1, since a draw then needs no diagram, however large the system is.
        """
        if all(self.is_open):
            return 1
        diagram = diagram_of(self.gates)
        return -(-(diagram.size if any(self.is_open) else diagram.window.size) // n)

    def for_window(self, n: int, is_open: OpenEnds, is_one_value: Callable[[], bool]) -> Self:
        return dataclasses.replace(self, is_open=is_open)

    def work_space(self, n: int) -> int:
        return 4 * super().work_space(n)  # a chance for each of four symbols

    def __str__(self) -> str:
        return f"k=<Rank of {len(self.components)} parts>"

    def reordered(self, positions: Callable[[], np.ndarray]) -> "Wiring":
        return dataclasses.replace(
            self, components=tuple(np.argsort(positions())[[*self.components]].tolist())
        )


class System(OrderLaw):
    """The law of a system's life, for independent components."""

    wiring: Wiring = static()
    is_by_tails: bool = static(default=False)  # see `by_tails`

    @property
    def diagram(self) -> Diagram:
        return diagram_of(self.wiring.gates)

    @property
    def depth(self) -> int:
        return -(-self.diagram.size // self.n) if all(self.wiring.is_open) else self.wiring.depth(self.n)

    @property
    def interval_size(self) -> Size | None:
        pairs = self.diagram.pairs if self.diagram.size <= _MOST_TABULATED else None
        return Size(self.n, -(-pairs.size // self.n)) if pairs else None

    @property
    def point_width(self) -> int:
        return self.n * self.depth

    @property
    def rows(self) -> np.ndarray:
        """The index of the component that each layer of the diagram reads."""
        return np.array(self.wiring.components, np.int32)[self.diagram.parts]

    def paths(self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds) -> DiagramSum:
        return DiagramSum(self.diagram, self.rows, concatenate([*weights]), is_point, is_open)

    def tails_of(self, weights: Sequence[Weights]) -> tuple[Array, Array]:
        return self.paths(weights, True, (False, False)).log_tails()

    def by_tails(self) -> Self:
        return self.replace(is_by_tails=self.diagram.size > _FEW_NODES)

    def log_between(self, low: Array, high: Array) -> Array:
        if not self.is_by_tails:
            return super().log_between(low, high)

        def between(low: Array, high: Array) -> Array:
            own = concatenate(self.weights_over(low, high)).masses(False)
            below, above = jnp.stack([own.below, own.up_to], 1), jnp.stack([own.rest, own.above], 1)
            return subtract_tails(*self.tails_of([Weights(below, below, above)])).inside

        return self.in_chunks(between, low, high)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        width = self.n + self.diagram.failed.storage[2]
        return map_points(lambda x: self.tails_of(self.weights_at(x)), (x,), self.batch_shape, width)

    def select(self, values: Array) -> Array:
        return self.wiring.gates.life(values[np.array(self.wiring.components)])
