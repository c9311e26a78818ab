"""The pivot method: it draws each box from the rule's own path sum, in O(n)."""

import math

from jaxtos._law.problem import IndependentProblem
from jaxtos._law.request import Request
from jaxtos._paths.path_sum import BoxSampler
from jaxtos._paths.ranks import MOST_STATES
from jaxtos._rules.independent import IndependentLaw
from jaxtos._samplers.boxes import BoxMethod
from jaxtos._samplers.sampler import nanoseconds_for_components


class Pivot(BoxMethod):
    def box_sampler(self, problem: IndependentProblem) -> BoxSampler:
        return problem.base.paths(problem.weights, problem.is_point, problem.is_open).box_sampler()

    def work_space(self, request: Request) -> int:
        return request.rule.work_space(request.n)

    def nanoseconds(self, request: Request, law: IndependentLaw, count: int) -> float:
        size = request.rule.size(request.n)
        descent = 0 if size.is_serial else size.total_states  # the walk through a tree gathers at every level
        total = 6 * size.total_states + count * (descent + nanoseconds_for_components(law, count))
        return total if size.total_states <= MOST_STATES else math.inf

    def check(self, request: Request) -> None:
        if (states := request.rule.size(request.n).total_states) > MOST_STATES:
            raise ValueError(
                f'method="pivot" needs {states:,} states for n={request.n} at this rank, over the limit of '
                f'{MOST_STATES:,}. Pass iid components as tfd.Sample to `sample` with method="auto".'
            )
