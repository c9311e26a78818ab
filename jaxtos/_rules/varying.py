"""The rule "Y is the k-th smallest", for a k that differs across the batch, or with absent components.

One band of counts serves every element. Each counts from its nearer end, with a head start that makes its
rank the deepest one. An absent component lies past the far end, where it is never counted.
"""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate, count_components
from jaxtos._batching.stack import Stack, build_groups, build_present_groups
from jaxtos._families.blueprint import BatchMap
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.concrete import show
from jaxtos._jax.fusion import together
from jaxtos._jax.node import Node, static
from jaxtos._numerics.selection import kth_smallest
from jaxtos._paths.counting import CountSum
from jaxtos._paths.path_sum import Weights
from jaxtos._paths.ranks import kind_of_sum
from jaxtos._rules.count import Counted
from jaxtos._rules.independent import R
from jaxtos._rules.rule import Rule

T = TypeVar("T")


class RankArray(Node, Rule):
    """A rank `k` for each batch element, among the components that `where` marks as present there.

    Both arrays are held as floats. A negative rank counts from the maximum.
    """

    k: Array
    deepest: int = static()  # no rank is further than this from its nearer end
    where: Array | None = None

    is_count = True
    noun = "`where` or an array k"

    def __str__(self) -> str:
        return f"k={show(self.k)}" + ("" if self.where is None else f", where={show(self.where)}")

    def law(self, stacks: Sequence[Stack]) -> "VaryingRank":
        if self.where is None:
            groups, count, is_valid = (
                build_groups(stacks),
                jnp.int32(count_components(stacks)),
                jnp.array(True),
            )
        else:
            groups, count, is_valid = build_present_groups(stacks, self.where)
        k = jnp.asarray(self.k).astype(np.int32)
        own_end, other_end = jnp.abs(k), count + 1 - jnp.abs(k)
        depth = jnp.minimum(own_end, other_end)
        is_valid &= (depth >= 1) & (depth <= self.deepest)
        head_start = jnp.clip(self.deepest - depth, 0, self.deepest - 1)
        return VaryingRank(groups, (k < 0) ^ (other_end < own_end), head_start, is_valid, self.deepest)

    def depth(self, n: int) -> int:
        return self.deepest

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.k.shape, super().batch_shape)

    def reordered(self, positions: Callable[[], np.ndarray]) -> Self:
        return self if self.where is None else self.replace(where=self.where[..., positions()])

    def map_batch(self, function: BatchMap) -> Self:
        where = None if self.where is None else function(self.where, 1)
        return self.replace(k=function(self.k, 0), where=where)


class VaryingRank(Counted):
    """The law of a `RankArray`. An element's rank from its nearer end is `deepest - head_start`."""

    is_mirrored: Array  # where the maximum is the nearer end
    head_start: Array
    is_in_range: Array  # the rank exists, and any components that `where` leaves have valid parameters
    deepest: int = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(super().batch_shape, self.head_start.shape)

    @property
    def depth(self) -> int:
        return self.deepest

    def is_valid(self) -> Array:
        return super().is_valid() & self.is_in_range

    def by_columns(self, function: Callable[[R], T], members: R) -> T:
        return function(members)  # a column would need its own rank

    def paths(self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds) -> CountSum:
        own = concatenate([*weights]).mirrored(self.is_mirrored)
        rows = together(Weights(*map(self.by_presence, jax.tree.leaves(own), (-jnp.inf, -jnp.inf, 0))))
        return kind_of_sum(self.n, self.depth)(rows, is_point, self.depth, self.head_start, self.is_mirrored)

    def select(self, values: Array) -> Array:
        rows = self.by_presence(jnp.where(self.is_mirrored, -values, values), jnp.inf)
        is_ahead = lax.broadcasted_iota(np.int32, (self.depth - 1, *rows.shape[1:]), 0) < self.head_start
        found = kth_smallest(
            jnp.concatenate([jnp.where(is_ahead, -jnp.inf, self.constant(jnp.inf)), rows]), self.depth
        )
        return jnp.where(self.is_mirrored, -found, found)
