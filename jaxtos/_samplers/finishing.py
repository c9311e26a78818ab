"""Draws given a finishing order: the ranks' values from its chain, and then the other components."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.chunks import map_indices
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._law.orders.chain import Chain
from jaxtos._law.orders.draws import cells_under, draw_links
from jaxtos._law.orders.event import FinishingOrder, Ordered
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.random import Stream
from jaxtos._rules.joint.law import JointRanks
from jaxtos._samplers.boxes import component_levels, draws_first
from jaxtos._samplers.draws import Draws, Outcome
from jaxtos._samplers.sampler import ComponentSampler

OrderedProblem = Problem[JointRanks, Ordered]


def chain_of(problem: OrderedProblem) -> Chain:
    """The chain of a problem whose event is a finishing order."""
    rule = problem.base.rule
    assert isinstance(rule.event, FinishingOrder) and rule.chosen is not None
    holders = jnp.broadcast_to(rule.chosen, problem.low.shape)
    return rule.event.chain(problem.base, problem.low, problem.high, holders)[0]


class GivenOrder(ComponentSampler):
    def draw(self, stream: Stream, problem: OrderedProblem, count: int) -> Array:
        return self.draw_components(stream, problem, count).draws.value

    def draw_components(self, stream: Stream, problem: OrderedProblem, count: int) -> Outcome:
        law, chain = problem.base, chain_of(problem)
        mesh = (problem.weights or law.weigh(problem.low, problem.high, problem.is_open)[0])[1]

        def chunk(draws: Array) -> Outcome:
            levels = stream.fork(0).levels(jnp.arange(len(chain.low)), draws, problem.batch_shape, law.dtype)
            with quick_compile_from_order(0):
                z = draw_links(chain, mesh, levels.exponential)
                rest = box = jnp.zeros((law.n, *z.shape[1:]), np.int8)
                if law.n > len(z):
                    levels = component_levels(stream.fork(1), problem, draws)
                    rest = law.draw_in_box(problem.window, cells_under(chain, z), levels, box)
            y, values = z if chain.sign > 0 else -z[::-1], chain.by_holder(chain.sign * z, rest)
            found = Draws(y, law.by_presence(values, jnp.nan), law.deciding_index(values, y, z[0]))
            return jax.tree.map(lambda x: draws_first(x, problem), Outcome(found, box))

        return map_indices(chunk, count, law.rule.work_space(law.n) * problem.log_weight.size)

    def work_space(self, request: Request) -> int:
        return request.rule.work_space(request.n)
