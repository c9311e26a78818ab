"""The rule of a call with an `index`: any other rule, and which components may supply its Y."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from jax import Array

from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import BatchMap
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.concrete import show
from jaxtos._jax.node import Node, static
from jaxtos._law.deciding.law import LANES
from jaxtos._rules.independent import IndependentLaw
from jaxtos._rules.rule import Rule


class Deciding(Node, Rule):
    """Another rule, with a mask `chosen` of shape [..., n] for the components that may supply its Y."""

    rule: Rule
    chosen: Array  # 1 or 0 for each component, and NaN for a position that is out of range
    is_single: bool = static(default=False)  # just one component is chosen in each batch element
    is_open: OpenEnds = static(default=(False, False))
    is_one_value: bool = static(default=False)

    noun = "`index`"
    lanes = LANES
    where = property(lambda self: self.rule.where)  # type: ignore[assignment]

    def __str__(self) -> str:
        return f"{self.rule}, index={show(self.chosen)}"

    def law(self, stacks: Sequence[Stack]) -> IndependentLaw:
        """Returns the inner rule's law, with no regard to the index. `Request.window_law` adds that."""
        return self.rule.law(stacks)

    def depth(self, n: int) -> int:
        return self.rule.depth(n)

    @property
    def is_count(self) -> bool:
        return self.rule.is_count

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.rule.batch_shape, self.chosen.shape[:-1])

    def work_space(self, n: int) -> int:
        return self.rule.work_space(n)

    def for_window(self, n: int, is_open: OpenEnds, is_one_value: Callable[[], bool]) -> Self:
        """Returns the rule with the facts of its window recorded.

        The inner rule is specialised as for a window with two ends, since Y's density is always needed.
        """
        rule = self.rule.for_window(n, (False, False), is_one_value)
        return self.replace(rule=rule, is_open=is_open, is_one_value=is_one_value())

    def reordered(self, positions: Callable[[], np.ndarray]) -> Self:
        return self.replace(rule=self.rule.reordered(positions), chosen=self.chosen[..., positions()])

    def map_batch(self, function: BatchMap) -> Self:
        return self.replace(rule=self.rule.map_batch(function), chosen=function(self.chosen, 1))
