"""Draws of dependent components: the factor from its law given the window, then the rest given the factor.

Given the factor the components are independent. So each draw's value of it becomes a batch element of a new
problem, from which a method for independent components draws once.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._jax.chunks import map_indices
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._law.factor.nodes import PAGE_NODES
from jaxtos._law.problem import AveragedProblem, Problem, solve
from jaxtos._law.request import Request
from jaxtos._numerics.random import DrawStream, Stream
from jaxtos._samplers.draws import Outcome
from jaxtos._samplers.sampler import ComponentSampler

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Conditional(ComponentSampler):
    inner: ComponentSampler  # a method for independent components

    def _each(
        self, draw: Callable[[Stream, Problem, int], T], stream: Stream, problem: AveragedProblem, count: int
    ) -> tuple[T, Array, Array]:
        """Draws `count` values of the factor, and calls `draw` for one draw at each.

        Returns what that gave, the values, and their nodes. All have the draws on their first axis.
        """
        law = problem.base
        draw_nodes = law.posterior(problem.weights, problem.window, problem.is_open)

        def chunk(draws: Array) -> tuple[T, Array, Array]:
            request, z, _ = law.given(nodes := materialize(draw_nodes(stream.fork(0), draws)))
            with quick_compile_from_order(0):  # a chunk runs for far longer than its kernels take to launch
                given = solve(request).replace(is_precise=True)  # the whole law has been checked for that
                found = draw(DrawStream(stream.seed, stream.fork(1), draws), given, 1)
            axis = -nodes.ndim  # of the draws, which are now part of the batch

            def finish(x: Array) -> Array:
                x = jnp.where(given.is_well_posed, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x
                return jnp.moveaxis(x[0], axis, 0)

            return jax.tree.map(finish, found), z, nodes

        return map_indices(chunk, count, law.typical.point_width * problem.log_weight.size)

    def draw(self, stream: Stream, problem: AveragedProblem, count: int) -> Array:
        return self._each(self.inner.draw, stream, problem, count)[0]

    def draw_components(self, stream: Stream, problem: AveragedProblem, count: int) -> Outcome:
        outcome, z, nodes = self._each(self.inner.draw_components, stream, problem, count)
        return outcome._replace(factor=z, nodes=nodes)

    def work_space(self, request: Request) -> int:
        return PAGE_NODES * self.inner.work_space(request)

    def check(self, request: Request) -> None:
        self.inner.check(request)
