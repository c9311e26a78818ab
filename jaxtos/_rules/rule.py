"""What `k` can be, once it is checked: the rule by which the components give Y."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxtos._jax.concrete import show
from jaxtos._jax.node import Node, static


class Ranking(Protocol):
    """A pytree. As given, it counts the components in the user's order."""

    is_symmetric: bool = False  # whether iid copies are alike to it, and can stay as one member
    event_shape: tuple[int, ...] = ()  # of Y, and so of the bounds

    @abstractmethod
    def depth(self, n: int) -> int:
        """The cells that its recurrence fills for each of n components."""

    def reordered(self, positions: Callable[[], np.ndarray]) -> "Ranking":
        """For components that have been moved: `positions()` gives the user's index of each."""
        return self

    def map_batch(self, function: Callable[[Any, int], Any]) -> "Ranking":
        """See `Blueprint.map_batch`."""
        return self

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()


@jax.tree_util.register_static
class FixedRank(int, Ranking):
    """A static rank, which counts from the maximum if it is negative."""

    is_symmetric = True

    def depth(self, n: int) -> int:
        return min(abs(self), n - abs(self) + 1)

    def __str__(self) -> str:
        return f"k={int(self)}"

    def among(self, n: int) -> int:
        """Counted from 1 at the minimum."""
        return int(self) if self > 0 else n + 1 + self


class RankArray(Node, Ranking):
    """A rank for each batch element, among the components present there. Both are held as floats."""

    k: Array
    where: Array | None  # with the components on the last axis
    deepest: int = static()  # no rank is further than this from its nearer end

    def depth(self, n: int) -> int:
        return self.deepest

    def __str__(self) -> str:
        return f"k={show(self.k)}" + ("" if self.where is None else f", where={show(self.where)}")

    def reordered(self, positions: Callable[[], np.ndarray]) -> "RankArray":
        return self if self.where is None else self.replace(where=self.where[..., positions()])

    def map_batch(self, function: Callable[[Any, int], Any]) -> "RankArray":
        return RankArray(
            function(self.k, 0), None if self.where is None else function(self.where, 1), self.deepest
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.k.shape, () if self.where is None else self.where.shape[:-1])
