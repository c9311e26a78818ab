"""The baseline: draw every component with no regard to the window, and keep Y when it falls inside."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.concrete import at_index
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.accept_reject import accept_reject, block_size
from jaxtos._numerics.random import Stream
from jaxtos._samplers import boxes
from jaxtos._samplers.sampler import JointSampler, refuse_unless_fixed

# About a minute of work on a CPU.
MOST_EXPECTED_PROPOSALS = 1e9
MOST_EXPECTED_VALUES = 1e10


def can_fill(log_mass: Any, count: int, n: int, batch: tuple[int, ...]) -> Array:
    """Whether the expected work is within the limits. Takes NumPy and JAX arrays."""
    most = min(MOST_EXPECTED_PROPOSALS, MOST_EXPECTED_VALUES / (n * max(math.prod(batch), 1)))
    return log_mass >= math.log(_generous(count) / most)


def _generous(count: int) -> float:
    """With so many expected, fewer than `count` has a probability under 1e-20, by Chernoff's bound."""
    return count + 10 * math.sqrt(count) + 50


def _harvest(stream: Stream, problem: Problem, count: int, keep_components: bool) -> tuple[Array, ...]:
    order = problem.order

    def propose(indices: Array) -> tuple[tuple[Array, ...], Array, Array]:
        levels = boxes.component_levels(stream, problem, indices)
        values = boxes.by_component(problem, boxes.draw_freely, levels)
        y = materialize_if_large(order.select(values))
        kept = (y, jnp.moveaxis(values, 0, -1)) if keep_components else (y,)
        return kept, (problem.low <= y) & (y <= problem.high), jnp.zeros((), np.float32)

    feasible = problem.is_sound & can_fill(problem.log_mass, count, order.n, problem.batch_shape)
    budget = jnp.where(feasible, _generous(count) * jnp.exp(-problem.log_weight), 0).astype(np.int32)
    harvest = accept_reject(propose, count, budget, block_size(count, problem.batch_shape, order.n))
    y, *components = harvest.values
    return jnp.where(harvest.filled == count, y, jnp.nan), *components


class Rejection(JointSampler):
    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        return _harvest(stream, problem, count, False)[0]

    def draw_jointly(self, stream: Stream, problem: Problem, count: int) -> tuple[boxes.Draws, None]:
        y, components = _harvest(stream.fork(0), problem, count, True)
        draws = jnp.arange(count, dtype=np.uint32)
        tie_break = stream.fork(1).uniform(0, draws, problem.batch_shape, y.dtype)
        values = problem.order.by_presence(jnp.moveaxis(components, -1, 0), jnp.nan)
        index = boxes.deciding_index(problem.order, values, y, tie_break)
        return boxes.Draws(y, values.swapaxes(0, 1), index), None

    def work_space(self, request: Request) -> int:
        return 0  # its limits are on the whole batch

    def check(self, request: Request) -> None:
        if request.dependence:
            refuse_unless_fixed(request, 'method="rejection"')

    def check_solved(self, problem: Problem, count: int) -> None:
        log_mass = np.where(np.asarray(problem.is_point), -np.inf, np.asarray(problem.log_weight, float))
        if (faults := ~np.asarray(can_fill(log_mass, count, problem.order.n, problem.batch_shape))).any():
            worst = log_mass[faults][0]
            raise ValueError(
                f'method="rejection" cannot fill {count:,} draws from a window of mass {math.exp(worst):.3g} '
                f'(log mass {worst:.6g}){at_index(faults)}. Use method="auto": its cost is the same.'
            )
