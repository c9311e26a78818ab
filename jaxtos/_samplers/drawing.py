"""Runs a sampler on a request, whole or chunk by chunk, and gives its draws their last form."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.truncated import Truncated
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._jax.loops import compact_from_order
from jaxtos._law import batches
from jaxtos._law.batches import in_chunks_under_vmap
from jaxtos._law.gradient import biased, with_implicit_gradient
from jaxtos._law.problem import Problem, build, solve
from jaxtos._law.request import Request
from jaxtos._law.solving import check_cells, is_known, prepare
from jaxtos._numerics.random import Stream
from jaxtos._samplers.boxes import Draws
from jaxtos._samplers.conditional import Conditional, DependentDraws

_MANY_DRAWS = 512  # these take longer than the launch of a compact program does


def deliver(y: Array, law: Truncated, is_sound: Array, dtype: Any) -> Array:
    """Draws as the user gets them: with their gradient, and NaN where there is no law."""
    return jnp.where(is_sound, with_implicit_gradient(y, law), jnp.nan).astype(dtype)


def deliver_jointly(draws: Any, is_sound: Array, positions: Array, dtype: Any) -> Any:
    """Puts the components, which lie on the last axis as any ranks do, back in the user's order."""
    rank = draws.components.ndim - 1
    is_sound &= ~jnp.isnan(draws.value).any(tuple(range(rank, draws.value.ndim)))
    places = jnp.zeros_like(positions).at[positions].set(jnp.arange(len(positions), dtype=positions.dtype))

    def if_sound(x: Array) -> Array:
        holds = is_sound[..., *[None] * (x.ndim - rank)]
        return (
            jnp.where(holds, x, -1)
            if x.dtype == positions.dtype
            else jnp.where(holds, x, jnp.nan).astype(dtype)
        )

    return jax.tree.map(
        if_sound, draws._replace(components=draws.components[..., places], index=positions[draws.index])
    )


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a call: draws of this shape for each batch element, of Y or of all components."""

    sampler: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    is_joint: bool = False
    event_shape: tuple[int, ...] = ()

    def _draw(self, stream: Any, problem: Problem) -> Any:
        draw = self.sampler.draw_jointly if self.is_joint else self.sampler.draw
        return draw(stream, problem, math.prod(self.shape))

    @jax.jit(static_argnums=0)
    def _solve_and_draw(self, job: batches.Job) -> tuple[Any, Array, Array]:
        problem = solve(job.request, self.sampler.block)
        return self._draw(job.stream, problem), problem.log_weight, problem.is_sound

    def is_chunked(self, request: Request) -> bool:
        return batches.count_chunks(request, self.sampler.work_space(request)) > 1

    def run(self, key: Array, source: Problem | Request) -> tuple[Any, Truncated, Array]:
        """The draws, with no derivative; their law, with the derivatives of `source`; where it is sound."""
        count = math.prod(self.shape)
        with compact_from_order(int(count * math.prod(source.batch_shape) < _MANY_DRAWS)):
            if isinstance(source, Problem):
                return self._draw(Stream.of(key), lax.stop_gradient(source)), source.law, source.is_sound
            job = batches.Job(lax.stop_gradient(source), Stream.of(key).over(source.batch_shape))
            width = self.sampler.work_space(source)
            draws, log_weight, is_sound = in_chunks_under_vmap(self._solve_and_draw, job, width, count)
            return draws, Truncated(*build(source), log_weight, source.is_open), is_sound

    def sample(self, key: Array, request: Request) -> Any:
        """Known values are solved first, so that they can raise, unless the batch is too large for that."""
        self.sampler.check(request)
        check_cells(request)
        source, can_raise = request, is_known(request)
        if can_raise and not self.is_chunked(request):
            self.sampler.check_solved(problem := prepare(request), math.prod(self.shape))
            source = problem  # type: ignore[assignment]
        if self.is_joint:
            results, is_sound = _sample_jointly(key, source, request.positions(), plan=self)
        else:
            results, is_sound = _sample(key, source, plan=self)
        if can_raise and source is request and not (is_concrete(is_sound) and np.asarray(is_sound).all()):
            prepare(request)  # raises, with the cause
        return results


@jit("plan")
def _sample(key: Array, source: Problem | Request, *, plan: Plan) -> tuple[Array, Any]:
    shape = plan.shape + source.batch_shape + plan.event_shape
    if plan.event_shape:
        source = lax.stop_gradient(refuse_derivative(source, biased("a draw of several ranks")))
    if 0 in shape:
        return jnp.zeros(shape, plan.dtype), True
    y, law, is_sound = plan.run(key, source)
    if plan.event_shape:
        return jnp.where(is_sound[..., None], jnp.moveaxis(y, 1, -1), jnp.nan).astype(plan.dtype).reshape(
            shape
        ), is_sound
    return deliver(y, law, is_sound, plan.dtype).reshape(shape), is_sound


@jit("plan")
def _sample_jointly(
    key: Array, source: Problem | Request, positions: Array, *, plan: Plan
) -> tuple[Any, Any]:
    source = lax.stop_gradient(refuse_derivative(source, biased("sample_components")))
    if 0 in (shape := plan.shape + source.batch_shape):
        value, components, factor = (
            jnp.zeros(shape + x, plan.dtype) for x in (plan.event_shape, positions.shape, ())
        )
        none = Draws(value, components, value.astype(np.int32))
        return DependentDraws(*none, factor) if isinstance(plan.sampler, Conditional) else none, True  # type: ignore[call-arg]
    (draws, _), _, is_sound = plan.run(key, source)
    draws = jax.tree.map(lambda x: jnp.moveaxis(x, 1, -1) if x.ndim > 1 + is_sound.ndim else x, draws)
    draws = deliver_jointly(draws, is_sound, positions, plan.dtype)
    return jax.tree.map(lambda x: x.reshape(plan.shape + x.shape[1:]), draws), is_sound
