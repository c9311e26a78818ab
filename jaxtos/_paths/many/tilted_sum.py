"""The path sum of any rank of very many components. `centring` tilts it, `circle` sums it, `tree` draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._numerics.logspace import share, tails_from
from jaxtos._numerics.random import Stream
from jaxtos._paths.counting import CountSum, cell_of, inside_given
from jaxtos._paths.many import circle, tree
from jaxtos._paths.many.centring import centre
from jaxtos._paths.path_sum import BoxSampler, RankPoint, Weights

# Measured for each component: the floats that a draw's tree keeps, and about the depth of a band as quick.
_STATES = 48


def _components_first(x: Array) -> Array:
    return jnp.moveaxis(x, -1, 0)


@dataclasses.dataclass(frozen=True)
class TiltedSum(CountSum):
    """The sum for a rank so deep, or components so many, that a loop over a band of counts would be slow."""

    @staticmethod
    def states(depth: int) -> int:
        return _STATES

    @staticmethod
    @jax.jit
    def _with_chances(weights: Weights, **options: Any) -> tuple[Array, Weights]:
        is_point, count = options["is_point"], options["depth"] - 1 - options["head_start"]
        centred = centre(weights, is_point, count)
        log_total, parts = circle.total_and_chances(centred, is_point)
        pivot, counted, not_counted = map(_components_first, parts)
        is_early, is_mirrored = _components_first(centred.reach.is_early), centred.is_mirrored[..., 0]
        own = weights.mirrored(is_mirrored).masses(is_point)
        # An early component was read from `high`, so counting leaves it two cells. For any other, not to.
        inside = jnp.where(
            is_early, counted * share(own.inside, own.up_to), not_counted * share(own.inside, own.rest)
        )
        below = jnp.where(is_early, counted * share(own.below, own.up_to), counted)
        above = jnp.where(is_early, not_counted, not_counted * share(own.above, own.rest))
        return log_total[..., 0], Weights(below, pivot + inside, above).mirrored(is_mirrored)

    def _evaluate(self) -> RankPoint:
        weights = self.weights
        log_density, chances = self._with_chances(weights, **self._options)
        is_upper = jnp.exp(weights.below).sum(0) + self.head_start > self.depth - 0.5
        nearer = jax.tree.map(lambda x: jnp.where(is_upper, x[:, 1], x[:, 0]), weights.both_tails())
        log_tail = dataclasses.replace(self, weights=nearer, is_point=False).log_total()
        return RankPoint(*tails_from(log_tail, is_upper), log_density, chances.pivot)

    def box_sampler(self) -> BoxSampler:
        (n, *batch), dtype = self.weights.pivot.shape, self.weights.pivot.dtype
        centred = centre(self.weights, self.is_point, self.depth - 1 - self.head_start)
        levels, is_mirrored = tree.build(centred, self.depth), centred.is_mirrored[..., 0]
        is_early, is_late = (
            _components_first(x)[:, None] for x in (centred.reach.is_early, centred.reach.is_late)
        )
        if_up_to, if_rest = (
            x[:, None] for x in inside_given(self.weights.mirrored(is_mirrored), self.is_point)
        )

        def draw(stream: Stream, draws: Array) -> Array:
            is_counted, pivot = tree.descend(levels, centred.count[..., 0], stream.fork(0), draws)
            rows = lax.broadcasted_iota(np.int32, is_counted.shape, 0)
            is_before = is_early | ((rows < pivot) & ~is_late)
            u = stream.fork(1).uniform(jnp.arange(n), draws, tuple(batch), dtype)
            is_inside = (is_before == is_counted) & (u < jnp.where(is_before, if_up_to, if_rest))
            return cell_of(is_inside | (rows == pivot), is_counted, is_mirrored ^ self.is_mirrored)

        return draw
