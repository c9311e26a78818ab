"""The path sums of events that fix how many components lie in each cell, where no graph is needed.

Log weights are [n, cells, *batch], and need not be those of probabilities that add up to 1.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._numerics.logspace import LOG_HALF, difference, log_add, share
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.counting import CountSum
from jaxtos._paths.many.centring import solve_tilt
from jaxtos._paths.path_sum import OVER, BoxSampler, PathSum, Weights
from jaxtos._paths.ranks import kind_of_sum

_TILTED_FROM = 10_000  # states; a smaller sum takes less time than the search for its tilt


def _log_product(logs: Array) -> Array:
    return jnp.where((logs == -jnp.inf).any(0), -jnp.inf, logs.sum(0))


@dataclasses.dataclass(frozen=True)
class OneBox(PathSum):
    """Each component has a weight in one cell at most."""

    logs: Array

    def log_total(self) -> Array:
        return _log_product(self.logs.max(1))

    def cell_chances(self) -> Array:
        return share(self.logs, self.logs.max(1, keepdims=True))

    def box_sampler(self) -> BoxSampler:
        box = self.logs.argmax(1).astype(np.int32)[:, None]
        return lambda _, draws: box.repeat(len(draws), 1)


@dataclasses.dataclass(frozen=True)
class ExactCount(PathSum):
    """Just `count` components lie in the first of two cells.

    That is the event that one more component, which lies between the cells, has the next rank. So any
    `CountSum` serves, with that component as the only pivot.
    """

    logs: Array
    count: int

    def _as_rank(self) -> tuple[CountSum, Array]:
        """Returns the sum for weights that add up to 1, and the log of the factor that its total lacks."""
        (first, second), n = jnp.unstack(self.logs, axis=1), len(self.logs)
        depth, is_mirrored, log_tilt = (
            1 + min(self.count, n - self.count),
            2 * self.count > n,
            jnp.zeros_like(first[0]),
        )
        kind = kind_of_sum(n + 1, depth)
        if (
            kind is BandedSum and n * depth > _TILTED_FROM
        ):  # the count is then typical, so plain floats suffice
            log_odds = jnp.moveaxis(lax.stop_gradient(difference(first, second)), 0, -1)
            log_tilt = solve_tilt(log_odds, jnp.int32(self.count), jnp.array(True))[..., 0]
        log_totals = log_add(first := first + log_tilt, second)
        below, above = (
            jnp.where(log_totals == -jnp.inf, LOG_HALF, difference(x, log_totals)) for x in (first, second)
        )
        pairs = (below, LOG_HALF), (jnp.full_like(below, -jnp.inf), 0), (above, LOG_HALF)
        rows = Weights(*(jnp.concatenate([x, jnp.full_like(x[:1], extra)]) for x, extra in pairs))
        log_rest = _log_product(log_totals - log_tilt * (self.count / n))
        return kind(rows.mirrored(is_mirrored), True, depth, 0, is_mirrored), log_rest

    def log_total(self) -> Array:
        paths, log_rest = self._as_rank()
        return paths.log_total() + log_rest

    def cell_chances(self) -> Array:
        return self._as_rank()[0].cell_chances()[:-1, ::OVER]

    def box_sampler(self) -> BoxSampler:
        draw = self._as_rank()[0].box_sampler()
        return lambda stream, draws: (draw(stream, draws)[:-1] == OVER).astype(np.int8)
