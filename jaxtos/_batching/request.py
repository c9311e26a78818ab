"""A call as it enters a compiled program: arrays of one dtype, and static structure."""

import numpy as np
from jax import Array

from jaxtos._batching.group import count_components
from jaxtos._batching.stack import Stack
from jaxtos._jax.node import Node, static


class Request(Node):
    stacks: tuple[Stack, ...]
    low: Array
    high: Array
    k: int = static()
    batch_shape: tuple[int, ...] = static()
    is_open: tuple[bool, bool] = static()  # whether `low` and `high` are known to be infinite
    runs: tuple[tuple[int, int], ...] = (
        static()
    )  # the user's positions of the components, if those have moved

    @property
    def n(self) -> int:
        return count_components(self.stacks)

    @property
    def depth(self) -> int:
        """The rank counted from the nearer end."""
        return min(self.k, self.n - self.k + 1)

    def positions(self) -> np.ndarray:
        """The user's index of each component."""
        return np.concatenate([np.arange(*run, dtype=np.int32) for run in self.runs or ((0, self.n),)])
