"""The path sum of iid copies, with limits on how many lie under each of some cuts of the line.

The copies are alike, so a path runs over the cuts, and its state is the count so far. A cut whose count is
fixed has one state: it splits the sample into independent stretches. The cells' counts are multinomial, which
is to say independent Poisson counts given their total. Each of those terms is small near its mean, so no
large logs cancel. A draw takes the counts, and deals the copies to the cells in a random order.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.varying import local_vjp
from jaxtos._numerics.choice import count_up_to, invert_rows
from jaxtos._numerics.incomplete import log_gamma_kernel
from jaxtos._numerics.logspace import log_sum, share
from jaxtos._numerics.random import Stream
from jaxtos._paths.path_sum import BoxSampler, PathSum


def count_transitions(least: Sequence[int], most: Sequence[int]) -> int:
    """How many pairs of counts neighbouring cuts can have, in all."""
    states = [1, *(b - a + 1 for a, b in zip(least, most, strict=True)), 1]
    return sum(a * b for a, b in itertools.pairwise(states))


def _log_poisson(count: Array, log_mean: Array) -> Array:
    is_zero = log_mean == -jnp.inf
    safe = jnp.where(is_zero, 0, log_mean)
    return jnp.where(
        is_zero, jnp.where(count == 0, 0, log_mean), log_gamma_kernel(count + 1, jnp.exp(safe), safe) - safe
    )


@dataclasses.dataclass(frozen=True)
class MultinomialSum(PathSum):
    """Of n copies, from `least[i]` to `most[i]` lie in the cells up to i. Those limits must rise."""

    logs: Array  # one copy's log weights, as [cells, *batch]. The cells must cover the line.
    is_density: Sequence[bool]  # for each cell, whether it is a point, which holds just one copy
    n: int
    least: tuple[int, ...]
    most: tuple[int, ...]

    def _steps(self) -> tuple[Array, dict[int, Array]]:
        """The log weight of the cells whose counts are fixed, with all the constants.

        Then, for each other cell, its log weights as [counts before it, counts after it, *batch].
        """
        least, most = (np.array([0, *x, self.n]) for x in (self.least, self.most))
        fewest = np.maximum(least[1:] - most[:-1], 0)
        lengths = most[1:] - least[:-1] - fewest + 1
        cells, firsts = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths) - lengths
        counts = along_new_axis(np.arange(len(cells)) + (fewest - firsts)[cells], self.logs[0])
        is_density = along_new_axis(self.is_density, self.logs[0]) > 0
        log_means = self.logs + math.log(self.n)
        log_masses = jnp.where(is_density, -jnp.inf, log_means)
        terms = jnp.where(is_density[cells], log_means[cells], _log_poisson(counts, log_masses[cells]))
        steps = {}
        for i in np.flatnonzero(lengths > 1).tolist():
            sizes = np.arange(least[i + 1], most[i + 1] + 1) - jnp.arange(least[i], most[i] + 1)[:, None]
            is_possible = jnp.expand_dims(sizes >= 0, range(2, 1 + terms.ndim))
            steps[i] = jnp.where(is_possible, terms[firsts[i] + jnp.maximum(sizes - fewest[i], 0)], -jnp.inf)
        log_fixed = terms[firsts[lengths == 1]].sum(0)
        log_whole = self.n * (math.log(self.n) - 1) - math.lgamma(self.n + 1)  # that the counts add up to n
        return log_fixed - log_whole, steps

    def _forward(self) -> tuple[Array, dict[int, Array]]:
        """The log total, and `_steps` with the weight of all that comes before each count added in."""
        log_fixed, steps = self._steps()
        reached = log_fixed[None]
        for i, step in steps.items():
            steps[i] = reached[:, None] + step
            reached = log_sum(steps[i])
        return reached[0], steps

    def log_total(self) -> Array:
        return self._forward()[0]

    def cell_chances(self) -> Array:
        log_total, pull_back = local_vjp(lambda x: dataclasses.replace(self, logs=x).log_total(), self.logs)
        masses = jnp.where(along_new_axis(self.is_density, log_total) > 0, 0, jnp.exp(self.logs))
        return (pull_back(jnp.ones_like(log_total))[0] / self.n + masses)[None]

    def box_sampler(self) -> BoxSampler:
        steps, batch, dtype = self._forward()[1], self.logs.shape[1:], self.logs.dtype

        def draw(stream: Stream, draws: Array) -> Array:
            state = jnp.zeros((len(draws), *batch), np.int32)
            counts = jnp.broadcast_to(
                jnp.asarray([*self.least, self.n], np.int32), (*state.shape, len(self.logs))
            )
            for i in reversed(steps):
                logs = jnp.take_along_axis(steps[i], state[None], 1, mode="promise_in_bounds")
                state = invert_rows(share(logs, logs.max(0)), stream.fork(0).uniform(i, draws, batch, dtype))
                counts = counts.at[..., i - 1].add(state)
            keys = stream.fork(1).words(jnp.arange(self.n), draws, batch)
            places = lax.sort([*keys, lax.broadcasted_iota(np.int32, keys[0].shape, 0)], 0, num_keys=2)[2]
            return count_up_to(counts, places)

        return draw
