"""The rule of a system of gates: Y is the life of the part whose failure brings the system down.

The system's structure function is compiled to a decision diagram over the parts, in NumPy. From that come
three automata: for the window, and for the system having failed or still working at a point.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import concatenate
from jaxtos._batching.stack import Stack, build_groups
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.chunks import map_points
from jaxtos._jax.node import static
from jaxtos._numerics.logspace import tails_from_smaller
from jaxtos._paths import path_sum
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.recurrence import RankPoint, Weights
from jaxtos._paths.sums import log_sum_of_paths, symbol_chances
from jaxtos._rules.automata.diagram import ABOVE, BELOW, INSIDE, PIVOT, Diagram, diagram_of
from jaxtos._rules.automata.gates import Gates
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.rule import Rule

_CELLS = {BELOW: path_sum.UNDER, INSIDE: path_sum.INSIDE, PIVOT: path_sum.INSIDE, ABOVE: path_sum.OVER}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Wiring(Rule):
    gates: Gates
    components: tuple[int, ...]  # the one that each part is

    noun = "a Rank"

    def law(self, stacks: Sequence[Stack]) -> "System":
        return System(build_groups(stacks), self)

    def depth(self, n: int) -> int:
        return -(-diagram_of(self.gates).window.size // n)

    def work_space(self, n: int) -> int:
        return 4 * super().work_space(n)  # a chance for each of four symbols

    def __str__(self) -> str:
        return f"k=<Rank of {len(self.components)} parts>"

    def reordered(self, positions: Callable[[], np.ndarray]) -> "Wiring":
        return Wiring(self.gates, tuple(np.argsort(positions())[[*self.components]].tolist()))


class System(OrderLaw):
    wiring: Wiring = static()

    @property
    def diagram(self) -> Diagram:
        return diagram_of(self.wiring.gates)

    @property
    def depth(self) -> int:
        return self.wiring.depth(self.n)

    @property
    def point_width(self) -> int:
        return self.n * self.depth

    @property
    def rows(self) -> np.ndarray:
        """The component that each layer reads."""
        return np.array(self.wiring.components, np.int32)[self.diagram.parts]

    def symbols(self, own: Weights, is_point: Array | bool) -> Array:
        """The log weights of each component's symbols, on a new second axis."""
        return jnp.stack([own.below, own.masses(is_point).inside, own.pivot, own.above], 1)

    def paths(self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds) -> AutomatonSum:
        logs, symbols = self.symbols(concatenate([*weights]), is_point), sorted(_CELLS)
        cells, free = [_CELLS[x] for x in symbols], [x != PIVOT for x in symbols]
        return AutomatonSum(self.diagram.window, logs, cells, self.rows, free)

    def tails_of(self, weights: Sequence[Weights]) -> tuple[Array, Array]:
        own = concatenate([*weights])
        logs = jnp.stack([own.below, own.above], 1)[self.rows]
        return tails_from_smaller(
            *(log_sum_of_paths(x, logs) for x in (self.diagram.failed, self.diagram.working))
        )

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        width = self.n + self.diagram.failed.storage[2]
        return map_points(lambda x: self.tails_of(self.weights_at(x)), (x,), self.batch_shape, width)

    def evaluate_members(self, own: Weights) -> RankPoint:
        log_density, chances = symbol_chances(self.diagram.window, self.symbols(own, True)[self.rows])
        shares = jnp.zeros_like(own.pivot).at[self.rows].set(chances[:, PIVOT], unique_indices=True)
        return RankPoint(*self.tails_of([own]), log_density, shares)

    def select(self, values: Array) -> Array:
        return self.wiring.gates.life(values[np.array(self.wiring.components)])
