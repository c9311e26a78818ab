"""The rule "Y is the k-th smallest", for a k that is known at trace time.

Y is at most y just when k components are, so the path sum need only count. It counts from whichever end is
nearer to the rank. Many iid copies enter in closed form.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import Group, concatenate, copies_by_member, count_components
from jaxtos._batching.stack import Stack, build_groups
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.fusion import barrier, together
from jaxtos._jax.node import static
from jaxtos._numerics.selection import MOST_UNROLLED, kth_smallest
from jaxtos._paths.copies import CopiesSum
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.rule import Rule
from jaxtos._rules.size import is_bundle


@jax.tree_util.register_static
class FixedRank(int, Rule):
    """A rank that is known at trace time. It is 1 for the minimum, and -1 for the maximum."""

    is_symmetric = is_count = True
    noun = "a plain k"

    def __str__(self) -> str:
        return f"k={int(self)}"

    def law(self, stacks: Sequence[Stack]) -> "KthSmallest":
        return KthSmallest(build_groups(stacks), self.static_rank(count_components(stacks)))

    def depth(self, n: int) -> int:
        return min(abs(self), n - abs(self) + 1)

    def static_rank(self, n: int) -> int:
        return int(self) if self > 0 else n + 1 + self


def choose_among(is_marked: Array, u: Array) -> Array:
    """For a uniform u, one of the marked rows of the first axis, each with the same chance."""
    seen = jnp.cumsum(is_marked, 0, dtype=np.int32)
    chosen = jnp.minimum((u * seen[-1].astype(u.dtype)).astype(np.int32), seen[-1] - 1)
    return (seen <= chosen).sum(0, dtype=np.int32)


class Counted(OrderLaw):
    """The law of any one rank, whether that is static or varies across the batch."""

    is_count = True

    def deciding_index(self, values: Array, y: Array, u: Array) -> Array:
        """Returns the index of a component whose value is y, chosen evenly among any ties by the uniform u.

        In a random order every tied component is as likely to have the rank, so no sort is needed.
        """
        return choose_among(self.by_presence(values == y, False), u)


class KthSmallest(Counted):
    """The law of the k-th smallest of all the components, for a static k."""

    k: int = static()  # counted from 1 at the minimum

    @property
    def depth(self) -> int:
        """The rank counted from the nearer end."""
        return min(self.k, self.n - self.k + 1)

    @property
    def is_mirrored(self) -> bool:
        """Whether the maximum is the nearer end, so that the path sum counts from there."""
        return self.depth < self.k

    @property
    def _copies(self) -> np.ndarray:
        """How many components each member stands for."""
        return copies_by_member(self.groups)

    def _join_supports(self, supports: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Returns Y's support: the k-th smallest of the components' lower ends, and of their upper ends."""
        if self.n <= MOST_UNROLLED:
            rows = zip(*map(Group.expand, self.groups, supports), strict=True)
            start, end = (kth_smallest([x for part in parts for x in part], self.k) for parts in rows)
            return together((start, end))
        ends = barrier(jnp.stack(concatenate(supports), 1))  # or XLA would sort constants, slowly
        if self.depth == 1:
            return tuple(ends.max(0) if self.is_mirrored else ends.min(0))  # type: ignore[return-value]
        if len(ends) > 1:
            ranks = jnp.argsort(lax.stop_gradient(ends), axis=0)
            copies = jnp.asarray(np.minimum(self._copies, self.depth), jnp.int32)
            ranks = ranks[::-1] if self.is_mirrored else ranks
            passed = (jnp.cumsum(copies[ranks], 0) < self.depth).sum(0, keepdims=True)
            ends = jnp.take_along_axis(ends, jnp.take_along_axis(ranks, passed, 0), 0)
        return ends[0, 0], ends[0, 1]

    def paths(self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds) -> CopiesSum:
        are_bundles = [self.size.has_bundles and is_bundle(group) for group in self.groups]
        return CopiesSum(self.groups, weights, is_point, is_open, self.depth, self.is_mirrored, are_bundles)

    def select(self, values: Array) -> Array:
        return kth_smallest(values, self.k)
