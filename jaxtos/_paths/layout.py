"""The tables of a layered automaton, made in NumPy.

Layer j reads a symbol for component j. An edge may pass over layers, whose components are then free.
The states lie in slabs of one length, so that one loop serves layers of any width.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxtos._jax.device import current_device


@dataclasses.dataclass(frozen=True, eq=False)
class Automaton:
    """A layered automaton, as the state to which each symbol leads from each state.

    The states are numbered slab by slab, and a lane is a place in a slab. Then come one state that accepts
    and one that rejects.
    """

    targets: np.ndarray  # [slabs, symbols, lanes]
    layers: np.ndarray  # of each slab
    ends: np.ndarray  # for each layer, the first state after it. The walk starts at state 0.

    @property
    def size(self) -> int:
        """The number of states, with those that pad a slab, and without those that accept and reject."""
        return len(self.targets) * self.targets.shape[2]

    @functools.cached_property
    def storage(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Where a sum from the last slab keeps the states' values, in an array whose rows it reuses.

        This is the first row of each slab, `targets` as rows, and the number of rows. Row 0 accepts, and row
        1 rejects. A slab's rows are reused once no edge leads to it any more.
        """
        count, _, lanes = self.targets.shape
        slabs, last_reader = self.targets // lanes, np.arange(count + 2)
        for slab in reversed(range(count)):
            last_reader[slabs[slab]] = slab
        released = collections.defaultdict(list)
        firsts, rows = np.zeros(count + 2, np.int32), 2
        free: list[int] = []
        for slab in reversed(range(count)):
            firsts[slab], rows = (free.pop(), rows) if free else (rows, rows + lanes)
            released[last_reader[slab]].append(firsts[slab])
            free += released[slab]
        targets = np.where(
            self.targets < self.size, firsts[slabs] + self.targets % lanes, self.targets - self.size
        )
        return firsts[:count], targets, rows

    @property
    def edges(self) -> np.ndarray:
        """The target of each symbol from each state, as [states, symbols]."""
        return self.targets.swapaxes(1, 2).reshape(self.size, -1)


def lay_out(states: Sequence[np.ndarray], targets: Sequence[np.ndarray], accepting: int) -> Automaton:
    """Returns the automaton with these states and edges, in slabs of the length that suits the device.

    For each layer, `states` has a vector of its states, and `targets` has their targets as [states, symbols].
    All states are named by distinct integers.

    `accepting` names the target that accepts. Any other target that is no state rejects, and a state that
    cannot accept is dropped.
    """
    names = np.concatenate([*states, [accepting]])
    order, edges = np.argsort(names), np.concatenate(targets)
    found = order[np.minimum(np.searchsorted(names, edges, sorter=order), len(names) - 1)]
    edges = np.where(names[found] == edges, found, len(names))
    is_live, starts = np.arange(len(names) + 1) == len(names) - 1, np.cumsum([0, *map(len, states)])
    for start, end in zip(starts[-2::-1], starts[:0:-1], strict=True):
        is_live[start:end] = is_live[edges[start:end]].any(1)

    kept = np.flatnonzero(is_live[:-2])
    layer = np.searchsorted(starts, kept, "right") - 1
    widths = np.bincount(layer, minlength=len(states))
    options = [int(widths.max()), *(2**i for i in range(13))]
    step = current_device().step_lanes
    lanes = min(options, key=lambda lanes: np.ceil(widths / lanes).sum() * (lanes + step))
    slabs = -(-widths // lanes)
    ends = np.cumsum(slabs) * lanes
    numbers = np.full(len(is_live), ends[-1] + 1, np.int32)
    numbers[kept] = np.arange(len(kept)) + (ends - slabs * lanes - np.cumsum(widths) + widths)[layer]
    numbers[-2] = ends[-1]
    table = np.full((ends[-1], edges.shape[1]), ends[-1] + 1, np.int32)
    table[numbers[kept]] = numbers[edges[kept]]
    by_slab = np.ascontiguousarray(table.reshape(-1, lanes, edges.shape[1]).swapaxes(1, 2))
    return Automaton(by_slab, np.repeat(np.arange(len(states), dtype=np.int32), slabs), ends.astype(np.int32))
