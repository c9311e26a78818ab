"""Draws of dependent components: the factor from its law given the window, then the rest given the factor."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._jax.chunks import map_indices
from jaxtos._jax.fusion import materialize
from jaxtos._law.factor.averaged import Averaged
from jaxtos._law.factor.nodes import BLOCK_NODES
from jaxtos._law.problem import Problem, solve
from jaxtos._law.request import Request
from jaxtos._numerics.random import DrawStream, Stream
from jaxtos._samplers.sampler import JointSampler


class DependentDraws(NamedTuple):
    """`Draws`, and the `factor` behind each, of shape `shape + batch_shape`."""

    value: Array
    components: Any
    index: Array  # type: ignore[assignment]
    factor: Array


@dataclasses.dataclass(frozen=True)
class Conditional(JointSampler):
    inner: Any

    def _each(self, draw: Callable[..., Any], stream: Stream, problem: Problem, count: int) -> Any:
        """What `draw` gives for one draw at each value of the factor, with those values and their nodes."""
        law: Averaged = problem.order
        window = problem.low, problem.high, problem.is_point
        draw_nodes = law.posterior(problem.weights, *window, is_open=problem.is_open)

        def chunk(draws: Array) -> Any:
            request, z, _ = law.given(nodes := materialize(draw_nodes(stream.fork(0), draws)))
            given = solve(request).replace(is_precise=True)  # the whole law has been checked for that
            found = draw(DrawStream(stream.seed, stream.fork(1), draws), given, 1)
            axis = -nodes.ndim  # of the draws, which are now part of the batch

            def finish(x: Array) -> Array:
                x = jnp.where(given.is_sound, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x
                return jnp.moveaxis(x[0], axis, 0)

            return jax.tree.map(finish, found), z, nodes

        return map_indices(chunk, count, law.typical.point_width * problem.log_weight.size)

    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        return self._each(self.inner.draw, stream, problem, count)[0]

    def draw_jointly(self, stream: Stream, problem: Problem, count: int) -> tuple[DependentDraws, Any]:
        """The cells come with the factor's nodes."""
        (draws, cells), z, nodes = self._each(self.inner.draw_jointly, stream, problem, count)
        return DependentDraws(*draws, z), (cells, nodes)  # type: ignore[call-arg]

    def work_space(self, request: Request) -> int:
        return BLOCK_NODES * self.inner.work_space(request)

    def check(self, request: Request) -> None:
        self.inner.check(request)
