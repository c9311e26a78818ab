"""Inversion with no table: one root of the exact cdf for each draw. It never visits single iid copies."""

from jax import Array

from jaxtos._jax.chunks import map_indices
from jaxtos._law.problem import ScalarProblem
from jaxtos._law.request import Request
from jaxtos._numerics.random import Stream
from jaxtos._rules.independent import IndependentLaw
from jaxtos._samplers.sampler import Sampler, nanoseconds_for_cdf


class Direct(Sampler):
    compile_seconds = 0.3

    def draw(self, stream: Stream, problem: ScalarProblem, count: int) -> Array:
        def chunk(draws: Array) -> Array:
            levels = stream.levels(0, draws, problem.batch_shape, problem.low.dtype)
            return problem.base.search(*problem.law.support(), levels, problem.log_weight)

        return map_indices(chunk, count, 64 * problem.low.size)  # the values that a search keeps

    def work_space(self, request: Request) -> int:
        return 4 * sum(stack.size for stack in request.stacks)

    def nanoseconds(self, request: Request, law: IndependentLaw, count: int) -> float:
        return 25 * count * nanoseconds_for_cdf(law)
