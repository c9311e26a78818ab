"""Inversion with no table: one root of the exact cdf for each draw. It never visits single iid copies."""

import math

from jax import Array

from jaxtos._jax.loops import map_indices
from jaxtos._law.problem import Problem
from jaxtos._numerics.random import Stream


def draw(stream: Stream, problem: Problem, count: int) -> Array:
    def chunk(draws: Array) -> Array:
        levels = stream.levels(0, draws, problem.batch, problem.low.dtype)
        return problem.order.search(*problem.law.support(), levels, problem.log_weight)

    return map_indices(chunk, count, 64 * math.prod(problem.batch))
