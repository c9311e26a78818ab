"""The automaton that limits how many components lie under each of some cuts of the line.

A symbol is the cell that a component lies in, and cell i lies before cut i. A state is the limits that are
left for the components to come. Each limit is tightened by its neighbours, so two states with the same future
are one, and a limit that can no longer bind needs no count.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtos._jax.device import cache_by_device
from jaxtos._paths.layout import Automaton, lay_out
from jaxtos._rules.automata.product import LEAST_EDGES, check_edges


def _tightened(least: np.ndarray, most: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The counts rise along the first axis, from 0 to n, so their limits may as well."""
    return np.maximum.accumulate(np.maximum(least, 0)), np.minimum.accumulate(np.minimum(most, n)[::-1])[::-1]


class Counts(NamedTuple):
    """Of n components, from `least[i]` to `most[i]` lie under cut i."""

    n: int
    least: tuple[int, ...]
    most: tuple[int, ...]

    @staticmethod
    def of(n: int, least: Sequence[int], most: Sequence[int]) -> "Counts":
        """With each limit tightened by its neighbours, as the other methods need."""
        lower, upper = _tightened(np.array(least, int), np.array(most, int), n)
        return Counts(n, tuple(lower.tolist()), tuple(upper.tolist()))

    def without_empty(self) -> tuple["Counts", list[int]]:
        """The limits for only those cells that can hold a component, and the numbers of those cells."""
        kept = np.flatnonzero(np.subtract([*self.most, self.n], [0, *self.least])).tolist()
        least, most = (tuple(limits[i] for i in kept[:-1]) for limits in self[1:])
        return Counts(self.n, least, most), kept

    def bound_on_states(self) -> int:
        """A bound on the states of one layer.

        A limit that only repeats its neighbour's adds none. A cut with one limit of its own adds the
        distance from that neighbour's. Cuts with two split the components into stretches, which each add
        a count, but for one that follows from the layer.
        """
        n, least, most = self.n, [0, *self.least, self.n], [0, *self.most, self.n]
        ranges, closed = [], [0]
        for i in range(1, len(least) - 1):
            rise, room = least[i] - least[i - 1], most[i + 1] - most[i]
            if rise and room:
                closed.append(i)
            else:
                ranges.append(min(rise, n - least[i]) + min(room, most[i]) + 1)
        stretches = sorted(most[b] - least[a] + 1 for a, b in itertools.pairwise([*closed, -1]))
        return math.prod(ranges + stretches[:-1])

    def bound_on_edges(self) -> int:
        return self.n * max(self.bound_on_states() * (len(self.least) + 1), LEAST_EDGES)


def _numbered(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct column of an array, and for every column its number among those."""
    keys, room = np.zeros(columns.shape[1], np.int64), 1
    for row, low, high in zip(columns, columns.min(1), columns.max(1), strict=True):
        if room * int(high - low + 1) >= 2**63:
            keys, room = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, room = keys * int(high - low + 1) + (row - low), room * int(high - low + 1)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@cache_by_device(16)
def automaton_of(counts: Counts) -> Automaton:
    """Raises a ValueError if it would be too large."""
    n, cuts = counts.n, len(counts.least)
    check_edges(counts.bound_on_edges(), f"The joint density of these ranks of {n:,} components needs")
    is_under = (np.arange(cuts + 1) <= np.arange(cuts)[:, None, None]).astype(np.int32)
    least, most = (np.array(x, np.int32).reshape(cuts, 1) for x in counts[1:])
    states, targets, first = [], [], 0
    for left in reversed(range(n)):
        states.append(first + np.arange(least.shape[1]))
        first += least.shape[1]
        least, most = _tightened(least[..., None] - is_under, most[..., None] - is_under, left)
        is_live = (least <= most).all(0)
        least, most = least[:, is_live], most[:, is_live]
        firsts, numbers = _numbered(np.concatenate([least, most]))
        targets.append(np.full(is_live.shape, -1))
        targets[-1][is_live] = first + numbers
        least, most = least[:, firsts], most[:, firsts]
    return lay_out(states, targets, first)
