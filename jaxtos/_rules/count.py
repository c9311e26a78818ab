"""The law of the k-th smallest, for a static k."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import Group, concatenate, copies_by_member
from jaxtos._jax.fusion import together
from jaxtos._jax.node import static
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._numerics.selection import MOST_UNROLLED, kth_smallest
from jaxtos._paths import iid, recurrence
from jaxtos._paths.recurrence import RankPoint, Weights
from jaxtos._rules.order import OrderLaw, both_tails, is_block


class KthSmallest(OrderLaw):
    k: int = static()

    head_start = 0

    @property
    def depth(self) -> int:
        """The rank counted from the nearer end."""
        return min(self.k, self.n - self.k + 1)

    @property
    def is_mirrored(self) -> bool:
        return self.depth < self.k

    @property
    def _copies(self) -> np.ndarray:
        """Of each member."""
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

    def combine(self, weights: Sequence[Weights], is_point: Array | bool) -> Array:
        if self.n == 1:
            return weights[0].pivot[0]
        if any(map(is_block, self.groups)):
            return self._combine_with_blocks([own.mirrored(self.is_mirrored) for own in weights], is_point)
        return recurrence.log_total(self.by_component(weights), is_point, self.depth)

    def by_component(self, weights: Sequence[Weights]) -> Weights:
        """One row for each component, seen from the end that is nearer to rank k."""
        rows = [group.expand(own) for group, own in zip(self.groups, weights, strict=True)]
        return concatenate(rows).mirrored(self.is_mirrored)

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
        *tails, log_density, shares = recurrence.evaluate(self.by_component(self._split(own)), self.depth)
        if len(shares) > len(own.pivot):  # the copies of a member have equal shares
            shares = shares[np.cumsum(self._copies) - 1] * along_new_axis(self._copies, shares[0])
        log_cdf, log_sf = tails[::-1] if self.is_mirrored else tails
        return RankPoint(log_cdf, log_sf, log_density, shares)

    def _evaluate_in_closed_form(self, own: Weights) -> RankPoint:
        # The density is linear in the members' own, so its log-derivatives are their shares.
        log_density, pull_back = jax.vjp(lambda x: self.combine(self._split(x), True), own)
        shares = pull_back(jnp.isfinite(log_density).astype(log_density.dtype))[0].pivot
        log_cdf, log_sf = self.combine([*map(both_tails, self._split(own))], False)
        return RankPoint(log_cdf, log_sf, log_density, shares)

    def select(self, values: Array) -> Array:
        return kth_smallest(values, self.k)
