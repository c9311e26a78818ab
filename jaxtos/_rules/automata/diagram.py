"""A system's automata, from its decision diagram of "the system has failed", by which parts have.

A window with one open end needs that diagram alone. Any other needs the pivot partition, in which a state is
a pair of nodes: what is left of "Y < low" and of "Y <= high" once the pivot is placed, and one node twice
before that. There are far more pairs than nodes, so they are listed only if they are needed.
"""

import functools

import numpy as np

from jaxtos._jax.device import cache_by_device
from jaxtos._paths.layout import Automaton, lay_out
from jaxtos._rules.diagrams.building import build_diagram
from jaxtos._rules.diagrams.gates import Gates
from jaxtos._rules.diagrams.store import FALSE, TRUE

MOST_PAIRS = 1_000_000
BELOW, INSIDE, PIVOT, ABOVE = range(4)  # the symbols of a window


class Diagram:
    """A system's decision diagram of `size` nodes, and its automata, each built when it is first used.

    `parts` holds the part that each layer reads.
    """

    def __init__(self, gates: Gates) -> None:
        parts, nodes = build_diagram(gates)
        self.parts, self.size = np.array(parts), len(nodes.levels)  # the part of each layer
        ends = [len(parts)] * 2, [FALSE, TRUE], [FALSE, TRUE]
        self._layers, self._works, self._failed = (
            np.concatenate(x).astype(np.int64) for x in zip(ends, nodes, strict=True)
        )

    def _plain(self, accepting: int) -> Automaton:
        """Returns the diagram itself as an automaton, whose accepted paths end at the node `accepting`."""
        states = np.split(np.arange(2, 2 + self.size), np.flatnonzero(np.diff(self._layers[2:])) + 1)
        return lay_out(states, [np.stack([self._failed[x], self._works[x]], 1) for x in states], accepting)

    @functools.cached_property
    def failed(self) -> Automaton:
        """The automaton that accepts if the system has failed. Its symbols are: the part failed, or works."""
        return self._plain(TRUE)

    @functools.cached_property
    def working(self) -> Automaton:
        """The automaton that accepts if the system works. It has the symbols of `failed`."""
        return self._plain(FALSE)

    def _pair(self, f: np.ndarray | int, g: np.ndarray | int) -> np.ndarray:
        """Returns the one integer that names the pair of nodes f and g."""
        return np.asarray(f * len(self._layers) + g)

    def _layer_of(self, names: np.ndarray) -> np.ndarray:
        """Returns the first layer on which each of these pairs depends."""
        f, g = np.divmod(names, len(self._layers))
        return np.minimum(self._layers[f], self._layers[g])

    def _step(self, names: np.ndarray, layer: int) -> np.ndarray:
        """Returns the pair that each of the four symbols leads to from each of these, as [states, 4].

        After the pivot, equal nodes are rejected, as (false, false) is.
        """

        def branches(f: np.ndarray) -> list[np.ndarray]:
            return [np.where(self._layers[f] == layer, x[f], f) for x in (self._works, self._failed)]

        f, g = np.divmod(names, len(self._layers))
        (f0, f1), (g0, g1) = branches(f), branches(g)
        before, after = ((f1, f1), (f1, f1), (f0, f1), (f0, f0)), ((f1, g1), (f0, g0), (f, f), (f0, g0))
        columns = [
            np.where(f == g, self._pair(a, b), np.where(c == d, FALSE, self._pair(c, d)))
            for (a, b), (c, d) in zip(before, after, strict=True)
        ]
        return np.stack(columns, 1)

    @functools.cached_property
    def pairs(self) -> Automaton | None:
        """The automaton of a window with two ends, or None if it has over `MOST_PAIRS` states.

        A state waits for the first layer that it depends on.
        """
        waiting: list[list[np.ndarray]] = [[np.zeros(0, np.int64)] for _ in range(len(self.parts) + 1)]
        waiting[0].append(self._pair(2, 2)[None])
        states, targets, count = [], [], 0
        for layer in range(len(self.parts)):
            states.append(np.unique(np.concatenate(waiting[layer])))
            if (count := count + len(states[-1])) > MOST_PAIRS:
                return None
            targets.append(self._step(states[-1], layer))
            found = np.unique(targets[-1])
            found = found[np.argsort(self._layer_of(found), kind="stable")]
            later, starts = np.unique(self._layer_of(found), return_index=True)
            for place, names in zip(later, np.split(found, starts[1:]), strict=False):
                waiting[place].append(names)
        return lay_out(states, targets, int(self._pair(FALSE, TRUE)))

    @property
    def window(self) -> Automaton:
        """The automaton `pairs`. Raises a ValueError if that is over the limit."""
        if self.pairs is None:
            raise ValueError(
                "The system is too large for this question, which needs pairs of the nodes of its decision "
                f"diagram: over the limit of {MOST_PAIRS:,}. Give log_mass, sample and sample_components "
                "only one of low and high. With no window, cdf, quantile and mean need no pairs either."
            )
        return self.pairs


diagram_of = cache_by_device(16)(Diagram)
