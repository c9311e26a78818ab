"""The rule that says which component's value is Y. It is what the argument `k` becomes once it is checked.

A rule is a small pytree, which enters a compiled program beside the components' parameters. There it
builds its law. The kinds are a count (`count`, `varying`), a system (`system`) and several ranks (`joint`).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol, Self, runtime_checkable

import numpy as np
from jax import Array

from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import BatchMap
from jaxtos._families.intervals import OpenEnds
from jaxtos._rules.independent import IndependentLaw
from jaxtos._rules.size import Size, listed_size


@runtime_checkable
class Rule(Protocol):
    """The choice of the component whose value is Y, with what that costs.

    A rule numbers the components in the user's order, until `reordered` gives it that of the stacks.
    """

    where: Array | None = None  # nonzero for the components that are present, which lie on its last axis
    chosen: Array | None = None  # the call's `index`, if it has one, on a last axis. NaN is out of range.

    @abstractmethod
    def law(self, stacks: Sequence[Stack]) -> IndependentLaw:
        """Returns the law of Y for these components. With a `where`, its `is_valid` must check them too."""

    @abstractmethod
    def depth(self, n: int) -> int:
        """Returns how many states the rule's graph has for each of n components, on average."""

    @property
    def is_count(self) -> bool:
        """Whether Y is one rank of the components, so that its path sum is a `CountSum`."""
        return False

    @property
    def lanes(self) -> int:
        """At how many points its law evaluates the components at a time: over 1 if a mass is an integral."""
        return 1

    def size(self, n: int) -> Size:
        """Returns the size of its path sum over n components, with a row for each.

        For a deep rank of many components, that has far fewer states than the graph.
        """
        return listed_size(n, self.depth(n), self.is_count)

    @property
    @abstractmethod
    def noun(self) -> str:
        """What an error message calls it, as in 'method="regions" cannot take a Rank'."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one value of Y, and so of the bounds."""
        return ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.where is None else self.where.shape[:-1]

    @property
    def is_symmetric(self) -> bool:
        """Whether it treats all components alike, so that iid copies can stay together as one member."""
        return False

    def static_rank(self, n: int) -> int | None:
        """Returns k from 1 at the minimum, if Y is the k-th smallest of all n in every element, or None."""
        return None

    def marginals(self, n: int) -> dict[int, "Rule"]:
        """Returns the rule of each coordinate of Y whose bounds the law evaluates, by its place."""
        return {0: self}

    def work_space(self, n: int) -> int:
        """Returns roughly how many values a draw of a box keeps for each batch element."""
        return n * (3 + self.size(n).states) if n > 1 else 1

    def for_iid(self) -> Self:
        """Returns the rule, specialised to iid components."""
        return self

    def for_window(self, n: int, is_open: OpenEnds, is_one_value: Callable[[], bool]) -> Self:
        """Returns the rule, specialised to what is known of its window at trace time.

        `is_one_value()` says whether `low` is known to equal `high`. Raises a ValueError if the rule is then
        too large.
        """
        return self

    def reordered(self, positions: Callable[[], np.ndarray]) -> Self:
        """Returns the rule after stacking, where `positions()[i]` is the user's index of the one at i."""
        return self

    def map_batch(self, function: BatchMap) -> Self:
        """Returns the rule with `function(array, event_ndim)` in place of each of its arrays."""
        return self
