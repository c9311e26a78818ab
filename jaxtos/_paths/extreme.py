"""The path sum of the minimum or the maximum of many components, with no loop.

The pivot is the first component that is not over the window. Those before it are over, and those after it
are anywhere from `low` up. So its log weight is a running sum of logs, and the rest of a box is independent.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.loops import refine_if
from jaxtos._numerics.choice import choose_row
from jaxtos._numerics.logspace import difference, log_sum, share, softplus
from jaxtos._numerics.random import Stream
from jaxtos._numerics.running import sum_before
from jaxtos._paths.counting import CountSum, cell_of, inside_given
from jaxtos._paths.path_sum import BoxSampler, RankPoint, Weights

_NEVER = 1e4  # exp of minus this is zero, and unlike inf it can be multiplied by the zeros of a running sum


def _pivots(weights: Weights, is_point: Array | bool) -> tuple[Array, Array]:
    """Returns the log total, and the chance that each component is the pivot, as [n, *batch]."""
    masses = weights.masses(is_point)
    is_barred = masses.rest == -jnp.inf  # it is under the window for certain, unless it is the pivot
    rest = jnp.where(is_barred, 0, masses.rest)
    log_odds = difference(masses.inside, masses.above)

    def passed_over() -> Array:
        return sum_before(softplus(jnp.where(log_odds > _NEVER, _NEVER, log_odds)))

    logs = weights.pivot - rest
    if is_point is not True:
        logs -= refine_if(~jnp.asarray(is_point), passed_over, jnp.zeros_like(logs))
    logs = jnp.where(is_barred.sum(0, dtype=np.int32) == is_barred, logs, -jnp.inf)
    log_total = log_sum(logs)
    return log_total + rest.sum(0), share(logs, log_total)


@dataclasses.dataclass(frozen=True)
class ExtremeSum(CountSum):
    """The sum for a `depth` of 1, by running sums over the components."""

    @staticmethod
    def states(depth: int) -> int:
        return 1

    @staticmethod
    def _with_chances(weights: Weights, **options: Any) -> tuple[Array, Weights]:
        log_total, pivots = _pivots(weights, is_point := options["is_point"])
        masses, follows, precedes = (
            weights.masses(is_point),
            sum_before(pivots),
            sum_before(pivots, reverse=True),
        )
        inside, above = (follows * share(x, masses.rest) for x in (masses.inside, masses.above))
        return log_total, Weights(jnp.zeros_like(pivots), pivots + inside, precedes + above)

    def _evaluate(self) -> RankPoint:
        weights = self.weights
        under = Weights(jnp.full_like(weights.below, -jnp.inf), weights.below, weights.above)
        return RankPoint(_pivots(under, False)[0], weights.above.sum(0), *_pivots(weights, True))

    def box_sampler(self) -> BoxSampler:
        (n, *batch), dtype = self.weights.pivot.shape, self.weights.pivot.dtype
        choose = choose_row(_pivots(self.weights, self.is_point)[1])

        def draw(stream: Stream, draws: Array) -> Array:
            pivot = choose(*stream.fork(0).pairs(draws, tuple(batch), dtype))
            rows = lax.broadcasted_iota(np.int32, (n, *pivot.shape), 0)

            def with_followers() -> Array:
                u = stream.fork(1).uniform(jnp.arange(n), draws, tuple(batch), dtype)
                return (rows > pivot) & (u < inside_given(self.weights, self.is_point)[1][:, None])

            follows = refine_if(~jnp.asarray(self.is_point), with_followers, jnp.zeros(rows.shape, bool))
            return cell_of((rows == pivot) | follows, jnp.array(False), self.is_mirrored)

        return draw
