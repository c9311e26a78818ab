"""The law of a rank that differs across the batch, among components that may be absent."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate, count_components, split_members
from jaxtos._batching.stack import Stack, build_groups
from jaxtos._families.intervals import Point
from jaxtos._jax.fusion import together
from jaxtos._jax.node import static
from jaxtos._numerics.selection import kth_smallest
from jaxtos._paths import recurrence
from jaxtos._paths.recurrence import RankPoint, Weights
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.rule import RankArray


class VaryingRank(OrderLaw):
    """Each element counts from its nearer end, with a head start that makes all the ranks `deepest`.

    An absent component lies past the far end, where it is never counted.
    """

    is_mirrored: Array
    head_start: Array
    is_in_range: Array  # the rank exists, and the parameters of those present keep their rules
    deepest: int = static()

    @staticmethod
    def of(stacks: Sequence[Stack], ranks: RankArray) -> "VaryingRank":
        count: Any = count_components(stacks)
        if ranks.where is None:
            groups, checks = build_groups(stacks), [stack.is_valid() for stack in stacks]
        else:
            where = jnp.asarray(ranks.where) != 0
            pairs = [*zip(stacks, split_members(where, stacks, -1), strict=True)]
            groups = build_groups([stack.frozen_unless(present) for stack, present in pairs])
            rows = split_members(jnp.moveaxis(where, -1, 0), groups)
            groups = tuple(group.replace(present=row) for group, row in zip(groups, rows, strict=True))
            count, checks = (
                where.sum(-1, dtype=np.int32),
                [stack.is_valid(present) for stack, present in pairs],
            )
        k = jnp.asarray(ranks.k).astype(np.int32)
        own_end, other_end = jnp.abs(k), count + 1 - jnp.abs(k)
        depth = jnp.minimum(own_end, other_end)
        is_in_range = functools.reduce(jnp.logical_and, checks, (depth >= 1) & (depth <= ranks.deepest))
        head_start = jnp.clip(ranks.deepest - depth, 0, ranks.deepest - 1)
        return VaryingRank(groups, (k < 0) ^ (other_end < own_end), head_start, is_in_range, ranks.deepest)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(super().batch_shape, self.head_start.shape)

    @property
    def depth(self) -> int:
        return self.deepest

    def is_valid(self) -> Array:
        return super().is_valid() & self.is_in_range

    def _by_columns(self, function: Callable[[Point], Any], members: Point) -> Any:
        return function(members)  # a column would need its own rank

    def by_component(self, weights: Sequence[Weights]) -> Weights:
        """One row for each component, seen from the nearer end."""
        own = concatenate([*weights]).mirrored(self.is_mirrored)
        return together(Weights(*map(self.by_presence, jax.tree.leaves(own), (-jnp.inf, -jnp.inf, 0))))

    def combine(self, weights: Sequence[Weights], is_point: Array | bool) -> Array:
        return recurrence.log_total(self.by_component(weights), is_point, self.depth, self.head_start)

    def evaluate_members(self, own: Weights) -> RankPoint:
        near, far, *rest = recurrence.evaluate(self.by_component([own]), self.depth, self.head_start)
        return RankPoint(
            jnp.where(self.is_mirrored, far, near), jnp.where(self.is_mirrored, near, far), *rest
        )

    def select(self, values: Array) -> Array:
        rows = self.by_presence(jnp.where(self.is_mirrored, -values, values), jnp.inf)
        is_ahead = lax.broadcasted_iota(np.int32, (self.depth - 1, *rows.shape[1:]), 0) < self.head_start
        found = kth_smallest(
            jnp.concatenate([jnp.where(is_ahead, -jnp.inf, self.constant(jnp.inf)), rows]), self.depth
        )
        return jnp.where(self.is_mirrored, -found, found)
