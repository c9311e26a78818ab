"""The rule "Y is the k-th smallest", for a k that is known at trace time.

Y is at most y just when k components are, so the path sum need only count. It counts from whichever end is
nearer to the rank, which makes its cost n min(k, n - k + 1). Many iid copies enter in closed form.
"""

from abc import abstractmethod
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import Group, concatenate, copies_by_member, count_components
from jaxtos._batching.stack import Stack, build_groups
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import together
from jaxtos._jax.node import static
from jaxtos._jax.varying import local_vjp
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._numerics.selection import MOST_UNROLLED, kth_smallest
from jaxtos._paths import iid, recurrence
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.recurrence import RankPoint, Weights
from jaxtos._rules.order import OrderLaw, both_tails, is_block
from jaxtos._rules.rule import Rule


@jax.tree_util.register_static
class FixedRank(int, Rule):
    """A static rank, which counts from the maximum if it is negative."""

    is_symmetric = True
    noun = "a plain k"

    def __str__(self) -> str:
        return f"k={int(self)}"

    def law(self, stacks: Sequence[Stack]) -> "KthSmallest":
        return KthSmallest(build_groups(stacks), self.static_rank(count_components(stacks)))

    def depth(self, n: int) -> int:
        return min(abs(self), n - abs(self) + 1)

    def static_rank(self, n: int) -> int:
        return int(self) if self > 0 else n + 1 + self


class Counted(OrderLaw):
    """The law of any one rank, static or not."""

    @abstractmethod
    def paths(self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds) -> BandedSum: ...

    def evaluate_members(self, own: Weights) -> RankPoint:
        return self.paths(self._split(own), True, (False, False)).evaluate()

    def deciding_index(self, values: Array, y: Array, u: Array) -> Array:
        """In a random order every tied component is as likely to have the rank, so no sort is needed."""
        seen = jnp.cumsum(self.by_presence(values == y, False), 0, dtype=np.int32)
        chosen = jnp.minimum((u * seen[-1].astype(u.dtype)).astype(np.int32), seen[-1] - 1)
        return (seen <= chosen).sum(0, dtype=np.int32)


class KthSmallest(Counted):
    k: int = static()  # counted from 1 at the minimum

    @property
    def depth(self) -> int:
        """The rank counted from the nearer end."""
        return min(self.k, self.n - self.k + 1)

    @property
    def is_mirrored(self) -> bool:
        return self.depth < self.k

    @property
    def _copies(self) -> np.ndarray:
        """How many components each member stands for."""
        return copies_by_member(self.groups)

    def _join_supports(self, supports: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        if self.n <= MOST_UNROLLED:
            rows = zip(*map(Group.expand, self.groups, supports), strict=True)
            start, end = (kth_smallest([x for part in parts for x in part], self.k) for parts in rows)
            return together((start, end))
        ends = jnp.stack(concatenate(supports), 1)
        if len(ends) > 1:
            ranks = jnp.argsort(lax.stop_gradient(ends), axis=0)
            copies = jnp.asarray(np.minimum(self._copies, self.depth), jnp.int32)
            ranks = ranks[::-1] if self.is_mirrored else ranks
            passed = (jnp.cumsum(copies[ranks], 0) < self.depth).sum(0, keepdims=True)
            ends = jnp.take_along_axis(ends, jnp.take_along_axis(ranks, passed, 0), 0)
        return ends[0, 0], ends[0, 1]

    def combine(
        self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds = (False, False)
    ) -> Array:
        if self.n == 1:
            return weights[0].pivot[0]
        if any(map(is_block, self.groups)):
            return self._combine_with_blocks([own.mirrored(self.is_mirrored) for own in weights], is_point)
        return super().combine(weights, is_point, is_open)

    def with_copies(self, weights: Sequence[Weights]) -> Weights:
        """The groups' weights joined, with one row for each component."""
        return concatenate([group.expand(own) for group, own in zip(self.groups, weights, strict=True)])

    def paths(self, weights: Sequence[Weights], is_point: Array | bool, is_open: OpenEnds) -> BandedSum:
        rows = self.with_copies(weights).mirrored(self.is_mirrored)
        ends = is_open[::-1] if self.is_mirrored else is_open
        return BandedSum(rows, is_point, self.depth, 0, self.is_mirrored, ends)

    def _combine_with_blocks(self, weights: Sequence[Weights], is_point: Array | bool) -> Array:
        if len(weights) == len(weights[0].pivot) == 1:
            return iid.log_rank_mass(weights[0], is_point, self.constant(float(self.depth - 1)), self.n)[0]
        pairs = list(zip(self.groups, weights, strict=True))
        if singles := [group.expand(own) for group, own in pairs if not is_block(group)]:
            factors = recurrence.factors_of(concatenate(singles), is_point, ScaledFloat)
            counts, _ = recurrence.sweep(factors, self.depth)
        else:
            counts = recurrence.no_components(self.depth, weights[0].below[0], ScaledFloat)
        for group, own in pairs:
            if is_block(group):
                counts = recurrence.add_blocks(counts, iid.block_of(own, is_point, group.copies, self.depth))
        return counts.post[-1].log()

    def evaluate_members(self, own: Weights) -> RankPoint:
        if self.n == 1 or any(map(is_block, self.groups)):
            return self._evaluate_in_closed_form(own)
        point = super().evaluate_members(own)
        if len(point.shares) == len(own.pivot):
            return point
        shares = point.shares[np.cumsum(self._copies) - 1]  # the copies of a member have equal shares
        return point._replace(shares=shares * along_new_axis(self._copies, shares[0]))

    def _evaluate_in_closed_form(self, own: Weights) -> RankPoint:
        # The density is linear in the members' own, so its log-derivatives are their shares.
        log_density, pull_back = local_vjp(lambda x: self.combine(self._split(x), True), own)
        shares = pull_back(jnp.isfinite(log_density).astype(log_density.dtype))[0].pivot
        log_cdf, log_sf = self.combine([*map(both_tails, self._split(own))], False)
        return RankPoint(log_cdf, log_sf, log_density, shares)

    def select(self, values: Array) -> Array:
        return kth_smallest(values, self.k)
