"""The path sum of a system. It takes the smallest of the diagram's automata that the question allows."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.intervals import OpenEnds
from jaxtos._numerics.logspace import tails_from_smaller
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER, BoxSampler, RankPoint, ScalarPathSum, Weights
from jaxtos._paths.sums import log_sum_of_paths
from jaxtos._rules.automata.diagram import PIVOT, Diagram


@dataclasses.dataclass(frozen=True)
class DiagramSum(ScalarPathSum):
    """The sum over the boxes in which a system's life lies in the window that `weights` are for."""

    diagram: Diagram
    rows: np.ndarray  # the component that each layer reads
    weights: Weights  # as [n, *batch]
    is_point: Array | bool
    is_open: OpenEnds

    @property
    def _paths(self) -> AutomatonSum:
        own, diagram = self.weights, self.diagram
        if self.is_open[0]:
            automaton, logs, cells = diagram.failed, [own.pivot, own.above], [INSIDE, OVER]
        elif self.is_open[1]:
            automaton, logs, cells = diagram.working, [own.below, own.pivot], [UNDER, INSIDE]
        else:
            logs = [own.below, own.masses(self.is_point).inside, own.pivot, own.above]
            automaton, cells = diagram.window, [UNDER, INSIDE, INSIDE, OVER]
        is_free = [symbol != PIVOT for symbol in range(len(cells))]
        return AutomatonSum(automaton, jnp.stack(logs, 1), cells, self.rows, is_free)

    def log_total(self) -> Array:
        return self._paths.log_total()

    def cell_chances(self) -> Array:
        return self._paths.cell_chances()

    def box_sampler(self) -> BoxSampler:
        return self._paths.box_sampler()

    def log_tails(self) -> tuple[Array, Array]:
        """Returns Y's log cdf and log survival function, for weights at a point. It needs no pairs."""
        logs = jnp.stack([self.weights.below, self.weights.above], 1)[self.rows]
        automata = self.diagram.failed, self.diagram.working
        return tails_from_smaller(*(log_sum_of_paths(x, logs) for x in automata))

    def evaluate(self) -> RankPoint:
        log_density, chances = self._paths.with_symbol_chances()
        return RankPoint(*self.log_tails(), log_density, chances[:, PIVOT])
