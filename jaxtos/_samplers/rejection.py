"""The baseline: draw every component with no regard to the window, and keep Y when it falls inside."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.concrete import at_index
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._law.deciding.law import Decided
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.accept_reject import accept_reject, block_size
from jaxtos._numerics.choice import take
from jaxtos._numerics.random import Stream
from jaxtos._rules.independent import independent_of
from jaxtos._samplers import boxes
from jaxtos._samplers.draws import Draws, Outcome
from jaxtos._samplers.sampler import ComponentSampler

# About a minute of work on a CPU.
MOST_EXPECTED_PROPOSALS = 1e9
MOST_EXPECTED_VALUES = 1e10


def can_fill(log_mass: Array | np.ndarray, count: int, n: int, batch: tuple[int, ...]) -> Array | np.ndarray:
    """Returns, for each log mass of a window, whether `count` draws of n components are within the limits.

    The limits are on the expected work for the whole batch. It takes NumPy and JAX arrays.
    """
    most = min(MOST_EXPECTED_PROPOSALS, MOST_EXPECTED_VALUES / (n * max(math.prod(batch), 1)))
    return log_mass >= math.log(_generous(count) / most)


def _generous(count: int) -> float:
    """Returns a mean number of acceptances at which fewer than `count` has a chance under 1e-20.

    That follows from Chernoff's bound.
    """
    return count + 10 * math.sqrt(count) + 50


def _harvest(stream: Stream, problem: Problem, count: int, keep_components: bool) -> list[Array]:
    """Returns `count` accepted draws: `[y]`, or with `keep_components`, `[y, u, components]` and any factor.

    Each is [count, *batch], with the components on a last axis. The uniform u puts their ties in order. y is
    NaN in a batch element that could not be filled.
    """
    n = independent_of(problem.base).n

    def propose(indices: Array) -> tuple[list[Array], Array, Array]:
        given, factors = problem.base.given_random_factor(stream.fork(0), indices)
        law = independent_of(given)
        values = law.draw_freely(boxes.component_levels(stream, problem, indices))
        y = materialize_if_large(law.select(values))
        u = stream.fork(1).uniform(0, indices, problem.batch_shape, y.dtype)
        is_accepted = (problem.low <= y) & (y <= problem.high)
        if isinstance(given, Decided):
            is_accepted &= take(given.chosen, law.deciding_index(values, y, u)) > 0
        kept = [y, u, jnp.moveaxis(values, 0, -1), *factors] if keep_components else [y]
        return kept, is_accepted, jnp.zeros((), np.float32)

    feasible = problem.is_well_posed & can_fill(problem.log_mass, count, n, problem.batch_shape)
    budget = jnp.where(feasible, _generous(count) * jnp.exp(-problem.log_weight), 0).astype(np.int32)
    harvest = accept_reject(propose, count, budget, block_size(count, problem.batch_shape, n))
    y, *others = harvest.values
    return [jnp.where(harvest.filled == count, y, jnp.nan), *others]


class Rejection(ComponentSampler):
    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        return _harvest(stream, problem, count, False)[0]

    def draw_components(self, stream: Stream, problem: Problem, count: int) -> Outcome:
        y, tie_break, components, *factors = _harvest(stream.fork(0), problem, count, True)
        law = independent_of(problem.base)
        values = law.by_presence(jnp.moveaxis(components, -1, 0), jnp.nan)
        return Outcome(
            Draws(y, values.swapaxes(0, 1), law.deciding_index(values, y, tie_break)), None, *factors
        )

    def work_space(self, request: Request) -> int:
        return 0  # its limits are on the whole batch

    def check_solved(self, problem: Problem, count: int) -> None:
        log_mass = np.where(np.asarray(problem.is_point), -np.inf, np.asarray(problem.log_weight, float))
        n = independent_of(problem.base).n
        if (faults := ~np.asarray(can_fill(log_mass, count, n, problem.batch_shape))).any():
            worst = log_mass[faults][0]
            raise ValueError(
                f'method="rejection" cannot fill {count:,} draws from a window of mass {math.exp(worst):.3g} '
                f'(log mass {worst:.6g}){at_index(faults)}. Use method="auto": its cost is the same.'
            )
