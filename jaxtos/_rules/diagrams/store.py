"""Decision diagrams over one order of the variables, built many operations at a time.

A recursive apply (Bryant, 1986) takes microseconds a step in Python. Here all the steps at one level of all
the operations in a batch are one array: a pass down lists them, and a pass up makes their nodes.
"""

from typing import NamedTuple

import numpy as np

FALSE, TRUE = range(2)
_BITS = 31  # of a node's number. Two of those and a flag make one integer key.
_MASK = 2**_BITS - 1
STEPS_PER_LEVEL = 600  # an estimate: NumPy's calls for one level take as long as this many steps


class OverBudgetError(Exception):
    """A diagram has taken more steps to build than it was allowed."""

    pass


class Nodes(NamedTuple):
    """A diagram. Its nodes are numbered from 2, by level, so the root comes first."""

    levels: np.ndarray
    works: np.ndarray  # the node that follows if the level's variable works
    failed: np.ndarray


class _Level(NamedTuple):
    """The operations that were expanded at one level."""

    level: int
    slots: np.ndarray  # where each that asked wants its result
    places: np.ndarray  # and which of the distinct ones it is
    first: int  # the first slot of the branches' results: all those for "works", then those for "failed"


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    """Returns the array, or a longer copy of it, with room for `size` entries on its last axis."""
    if size <= array.shape[-1]:
        return array
    larger = np.empty((*array.shape[:-1], size + size // 2), array.dtype)
    larger[..., : array.shape[-1]] = array
    return larger


class Store:
    """The shared nodes of diagrams over `levels` variables. Node 2 + i is the variable of level i.

    It raises `OverBudgetError` past `most_steps` or `most_work`. Its memory follows its steps. Its `work`, in
    the same unit, counts the time for each level too.
    """

    def __init__(self, levels: int, most_steps: int, most_work: int) -> None:
        self._steps = self.work = 0
        self._most_steps, self._most_work, self._size = most_steps, most_work, 2 + levels
        self._nodes = np.array(
            [
                [levels, levels, *range(levels)],
                [FALSE, TRUE, *[FALSE] * levels],
                [FALSE, TRUE, *[TRUE] * levels],
            ],
            np.int32,
        )
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # for each level: sorted keys, and nodes

    def _make(self, level: int, works: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """Returns the nodes of this level that have these branches, and makes any that is new."""
        differ, found = works != failed, works.copy()
        keys, places = np.unique(
            works[differ].astype(np.int64) << _BITS | failed[differ], return_inverse=True
        )
        known, nodes = self._tables.get(level) or (
            np.array([TRUE], np.int64),
            np.array([2 + level], np.int32),
        )
        at = np.searchsorted(known, keys)
        numbers = nodes.take(at, mode="clip")
        if count := int(np.count_nonzero(is_new := known.take(at, mode="clip") != keys)):
            start, self._size = self._size, self._size + count
            numbers[is_new], keys, at = np.arange(start, self._size), keys[is_new], at[is_new]
            self._nodes = _grown(self._nodes, self._size)
            new = self._nodes[:, start : self._size]
            new[0], new[1], new[2] = level, keys >> _BITS, keys & _MASK
            self._tables[level] = np.insert(known, at, keys), np.insert(nodes, at, numbers[is_new])
        found[differ] = numbers[places]
        return found

    def apply(self, is_or: np.ndarray, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Returns, for each entry of three vectors, the node of `f or g` if `is_or`, else of `f and g`."""
        (node_levels, *branches), asked = self._nodes, len(f)
        results, used, expanded = np.empty(0, np.int32), 0, []
        keys, levels, slots = np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int32)
        while True:
            # With a constant or equal operands, the result is an operand. The rest wait for their level.
            f, g = np.minimum(f, g), np.maximum(f, g)
            results = _grown(results, used + len(f))
            results[used : used + len(f)] = np.where(f == is_or, f, g)  # TRUE, or 1, decides an OR
            waits = np.flatnonzero((f > TRUE) & (f != g))
            slots, used = np.concatenate([slots, (used + waits).astype(np.int32)]), used + len(f)
            is_or, f, g = is_or[waits].astype(np.int64), f[waits], g[waits]
            keys = np.concatenate([keys, (is_or << _BITS | f) << _BITS | g])
            levels = np.concatenate([levels, np.minimum(node_levels[f], node_levels[g])])
            if not len(keys):
                break
            is_due = levels == (level := int(levels.min()))
            due, places = np.unique(keys[is_due], return_inverse=True)
            expanded.append(_Level(level, slots[is_due], places.astype(np.int32), used))
            self._steps += len(due)
            self.work += len(due) + len(keys) // 32 + STEPS_PER_LEVEL  # a waiting key is only copied
            if self._steps > self._most_steps or self.work > self._most_work:
                raise OverBudgetError
            keys, levels, slots = keys[later := ~is_due], levels[later], slots[later]
            operands = np.stack([due >> _BITS & _MASK, due & _MASK])
            is_tested = node_levels[operands] == level
            f, g = np.concatenate([np.where(is_tested, x[operands], operands) for x in branches], 1)
            is_or = np.concatenate([due >> 2 * _BITS] * 2)
        for level, slots, places, first in reversed(expanded):
            works, failed = results[first:used].reshape(2, -1)
            results[slots], used = self._make(level, works, failed)[places], first
        return results[:asked]

    def extract(self, root: int) -> Nodes:
        """Returns the diagram under the node `root`, with its nodes numbered afresh."""
        return live_nodes(self._nodes[:, : self._size], root)


def live_nodes(table: np.ndarray, root: int) -> Nodes:
    """Returns the diagram under the node `root` of a table, with its nodes numbered afresh.

    The table is [3, nodes]: each node's level, and its branches for working and for failed.
    """
    (levels, works, failed), size = table, table.shape[1]
    is_live, front = np.arange(size) <= TRUE, np.array([root])
    while len(front := np.unique(front[~is_live[front]])):
        is_live[front] = True
        front = np.concatenate([works[front], failed[front]])
    live = np.flatnonzero(is_live)[2:]
    live, numbers = live[np.argsort(levels[live], kind="stable")], np.arange(size, dtype=np.int32)
    numbers[live] = 2 + np.arange(len(live))
    return Nodes(levels[live], numbers[works[live]], numbers[failed[live]])
