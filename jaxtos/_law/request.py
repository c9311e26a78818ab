"""A call as it enters a compiled program: arrays of one dtype, and static structure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxtos._batching.group import copies_by_member, count_components
from jaxtos._batching.stack import Grouping, Stack, group_alike, stack_groups
from jaxtos._jax.node import Node, static
from jaxtos._law.factor.dependence import Dependence

Runs = tuple[tuple[int, int], ...]  # the user's positions of the components, if those have moved


class Request(Node):
    stacks: tuple[Stack, ...]
    low: Array
    high: Array
    k: Any  # a `Ranking`
    dependence: Dependence | None
    batch_shape: tuple[int, ...] = static()
    is_open: tuple[bool, bool] = static()  # whether `low` and `high` are known to be infinite
    runs: Runs = static()

    @property
    def n(self) -> int:
        return count_components(self.stacks)

    @property
    def depth(self) -> int:
        return self.k.depth(self.n)

    def positions(self) -> np.ndarray:
        """The user's index of each component."""
        return _positions(self.runs or ((0, self.n),))

    def first_positions(self) -> np.ndarray:
        """The user's index of each member's first copy. It never lists the copies, which may be billions."""
        copies = copies_by_member(self.stacks)
        starts, ends = np.array(self.runs or ((0, self.n),)).T
        places, passed = np.cumsum(copies) - copies, np.cumsum(ends - starts)
        run = np.searchsorted(passed, places, "right")
        return ends[run] - (passed[run] - places)

    def given(self, z: Array) -> "Request":
        """With the factor at z, whose shape ends with the batch."""
        assert self.dependence
        return self.replace(
            stacks=self.dependence.given(self.stacks, z), dependence=None, batch_shape=z.shape
        )


def _positions(runs: Runs) -> np.ndarray:
    return np.concatenate([np.arange(*run, dtype=np.int32) for run in runs])


def arrange(
    entries: Sequence[Stack], dtype: Any, *rules: Any, grouping: Grouping = ()
) -> tuple[tuple[Stack, ...], Runs, list[Any]]:
    """The entries stacked, where they came from, and a ranking and any dependence in that order."""
    grouping = grouping or group_alike(entries)
    stacks, order = stack_groups(entries, grouping, dtype), [i for group in grouping for i in group]
    if not all(rule.is_symmetric for rule in rules if rule is not None):
        stacks = tuple(stack.one_by_one() for stack in stacks)
    if order == sorted(order):
        return stacks, (), [*rules]
    starts = np.cumsum([0] + [entry.size * entry.copies for entry in entries]).tolist()
    runs = tuple((starts[i], starts[i + 1]) for i in order)
    return stacks, runs, [None if x is None else x.reordered(lambda: _positions(runs)) for x in rules]
