"""The path sum of one counted rank for members that each stand for some iid copies.

Its rows are members. The copies of one have the same chances, and its share is the sum of theirs. Many copies
may enter the sum in closed form, as a bundle, and are then listed one by one only for a draw.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import Group, concatenate, copies_by_member, count_components
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.varying import local_vjp
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._paths import iid, recurrence
from jaxtos._paths.counting import CountSum
from jaxtos._paths.path_sum import BoxSampler, RankPoint, ScalarPathSum, Weights
from jaxtos._paths.ranks import kind_of_sum


@dataclasses.dataclass(frozen=True)
class CopiesSum(ScalarPathSum):
    """The event that one rank is in the window, with a row for each member and not for each component."""

    groups: Sequence[Group]
    weights: Sequence[Weights]  # of each group, by member
    is_point: Array | bool
    is_open: OpenEnds
    depth: int  # the rank, counted from the nearer end
    is_mirrored: bool  # whether that is the maximum
    are_bundles: Sequence[bool]  # for each group

    def _listed(self) -> CountSum:
        """Returns the path sum of the same event with a row for every copy."""
        rows = concatenate([*map(Group.expand, self.groups, self.weights)]).mirrored(self.is_mirrored)
        ends = self.is_open[::-1] if self.is_mirrored else self.is_open
        kind = kind_of_sum(len(rows.pivot), self.depth)
        return kind(rows, self.is_point, self.depth, 0, self.is_mirrored, ends)

    @property
    def _is_closed_form(self) -> bool:
        """Whether the total comes from `_with_bundles`, and not from a row for every copy."""
        return any(self.are_bundles) or count_components(self.groups) == 1

    def _with_bundles(self, weights: Sequence[Weights], is_point: Array | bool) -> Array:
        """Returns the log total for these weights of the groups, with each bundle taken in closed form."""
        n, weights = count_components(self.groups), [own.mirrored(self.is_mirrored) for own in weights]
        if n == 1:
            return weights[0].pivot[0]
        if len(weights) == len(weights[0].pivot) == 1:
            under = jnp.asarray(float(self.depth - 1), weights[0].pivot.dtype)
            return iid.log_rank_mass(weights[0], is_point, under, n)[0]
        rows = [*zip(self.groups, weights, self.are_bundles, strict=True)]
        if singles := [group.expand(own) for group, own, is_bundle in rows if not is_bundle]:
            factors = recurrence.factors_of(concatenate(singles), is_point, ScaledFloat)
            counts, _ = recurrence.sweep(factors, self.depth)
        else:
            counts = recurrence.no_components(self.depth, weights[0].below[0], ScaledFloat)
        for group, own, is_bundle in rows:
            if is_bundle:
                counts = recurrence.add_bundles(
                    counts, iid.bundle_of(own, is_point, group.copies, self.depth)
                )
        return counts.post[-1].log()

    def _with_slopes(self) -> tuple[Array, Weights]:
        """The log total in closed form, and its derivatives with respect to each member's log weights."""
        log_total, pull_back = local_vjp(lambda x: self._with_bundles(x, self.is_point), [*self.weights])
        return log_total, concatenate(pull_back(jnp.isfinite(log_total).astype(log_total.dtype))[0])

    def _first_copies(self, rows: Array) -> Array:
        """Returns a row for each member, from a row for each component. Copies have equal rows."""
        copies = copies_by_member(self.groups)
        return rows if len(rows) == len(copies) else rows[np.cumsum(copies) - 1]

    def log_total(self) -> Array:
        if self._is_closed_form:
            return self._with_bundles(self.weights, self.is_point)
        return self._listed().log_total()

    def cell_chances(self) -> Array:
        """Returns the chance of each cell for any one copy of each member, as [members, 3, *batch]."""
        if not self._is_closed_form:
            return self._first_copies(self._listed().cell_chances())
        # The slopes are the copies' chances but for a multiple of the probabilities, and chances add up to 1.
        slopes, own = self._with_slopes()[1].stacked(), concatenate([*self.weights]).masses(self.is_point)
        slopes /= along_new_axis(copies_by_member(self.groups), slopes[0])
        return slopes + (1 - slopes.sum(1, keepdims=True)) * jnp.exp(Weights.over(own).stacked())

    def evaluate(self) -> RankPoint:
        if self._is_closed_form:  # the density is linear in the members' own, so its slopes are their shares
            log_density, slopes = self._with_slopes()
            log_cdf, log_sf = self._with_bundles([own.both_tails() for own in self.weights], False)
            return RankPoint(log_cdf, log_sf, log_density, slopes.pivot)
        point = self._listed().evaluate()
        if (shares := self._first_copies(point.shares)) is point.shares:
            return point
        return point._replace(shares=shares * along_new_axis(copies_by_member(self.groups), shares[0]))

    def box_sampler(self) -> BoxSampler:
        """Returns a function that draws boxes, with a row for each component and not for each member."""
        return self._listed().box_sampler()
