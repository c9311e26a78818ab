"""Runs a sampler on a request, whole or chunk by chunk, and gives its draws their last form.

A sampler gives [draws, *batch] with no gradient. Here the draws get their implicit gradient, their dtype and
the user's shape, and NaN wherever the problem is not well posed.
"""

import dataclasses
import functools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete, is_eager
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._jax.one_call import as_one_call
from jaxtos._law import batches
from jaxtos._law.batches import in_chunks_under_vmap
from jaxtos._law.gradient import biased, with_implicit_gradient
from jaxtos._law.precision import VERY_DEEP, check_shares, in_float64, is_deep
from jaxtos._law.problem import Problem, build
from jaxtos._law.request import Request
from jaxtos._law.solving import is_known, prepare, sparing
from jaxtos._numerics.random import Stream
from jaxtos._rules.window_law import InWindow
from jaxtos._samplers.draws import DependentDraws, Draws, Outcome
from jaxtos._samplers.sampler import Sampler

D = TypeVar("D", bound=Draws | DependentDraws)

_MANY_DRAWS = 512  # these take longer than the launch of a compact program does


def deliver(y: Array, law: InWindow, is_well_posed: Array, dtype: DTypeLike) -> Array:
    """Returns draws of Y in `dtype`, with their implicit gradient, and NaN where there is no law."""
    return jnp.where(is_well_posed, with_implicit_gradient(y, law), jnp.nan).astype(dtype)


def deliver_components(draws: D, is_well_posed: Array, positions: Array, dtype: DTypeLike) -> D:
    """Returns the draws with their components and index in the user's order, and their floats in `dtype`.

    The components lie on the last axis, as any ranks do, and `positions` is `Request.positions()`. A draw
    that is not well posed, or whose Y is NaN, is all NaN with the index -1.
    """
    ndim = draws.components.ndim - 1
    is_well_posed &= ~jnp.isnan(draws.value).any(tuple(range(ndim, draws.value.ndim)))
    places = jnp.zeros_like(positions).at[positions].set(jnp.arange(len(positions), dtype=positions.dtype))

    def if_sound(x: Array) -> Array:
        holds = is_well_posed[..., *[None] * (x.ndim - ndim)]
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
    """The static part of a call: a method, and the shape of its draws for each batch element."""

    sampler: Sampler
    shape: tuple[int, ...]
    dtype: np.dtype
    with_components: bool = False

    @jax.jit(static_argnums=0)
    def _solve_and_draw(self, job: batches.Job) -> tuple[Array | Outcome, Array, Array]:
        assert job.stream
        return self.sampler.solve_and_draw(
            job.stream, job.request, math.prod(self.shape), with_components=self.with_components
        )

    def is_chunked(self, request: Request) -> bool:
        """Whether the batch is so large that it is solved and drawn from a chunk at a time."""
        return batches.count_chunks(request, self.sampler.work_space(request)) > 1

    def run(self, key: Array, source: Problem | Request) -> tuple[Any, InWindow, Array]:
        """Draws from a problem that is solved already, or solves a request chunk by chunk as it draws.

        Returns Y or an `Outcome`, with no derivative; the law in the window, which keeps the derivatives of
        `source`; and which batch elements are well posed.
        """
        count = math.prod(self.shape)
        size = count * math.prod(source.batch_shape)
        with quick_compile_from_order(int(size < _MANY_DRAWS)):
            if isinstance(source, Problem):
                fixed, options = lax.stop_gradient(source), {"with_components": self.with_components}
                drawn, is_sound = self.sampler.draw_solved(Stream.of(key), fixed, count, **options)
                return drawn, source.law, is_sound
            job = batches.Job(lax.stop_gradient(source), Stream.of(key).over(source.batch_shape))
            width = self.sampler.work_space(source)
            task = (
                functools.partial(as_one_call, self._solve_and_draw)
                if size <= self.sampler.most_in_one_call
                else self._solve_and_draw
            )
            draws, log_weight, is_well_posed = in_chunks_under_vmap(task, job, width, count)
            law = InWindow(*build(source), log_weight, source.is_open)  # type: ignore[arg-type]
            return draws, law, is_well_posed

    def _no_draws(self, request: Request) -> Array | Draws | DependentDraws:
        """Returns the empty result of a call whose shape or batch has no elements."""

        def empty(event: tuple[int, ...] = ()) -> Array:
            return jnp.zeros(self.shape + request.batch_shape + event, self.dtype)

        y = empty(request.rule.event_shape)
        draws = Draws(y, empty((request.n,)), y.astype(np.int32))
        return (
            Outcome(draws, factor=empty() if request.dependence else None).for_user()
            if self.with_components
            else y
        )

    def _deliver(self, key: Array, request: Request, source: Problem | Request) -> tuple[Any, Array]:
        """Returns the user's result from the compiled program, and which batch elements are well posed."""
        with sparing(request):
            if not self.with_components:
                return _sample(key, source, plan=self)
            if isinstance(source, Problem):
                check_shares(source)
            return _sample_components(key, source, request.positions(), plan=self)

    def sample(self, key: Array, request: Request) -> Any:
        """Returns draws of Y, as [*shape, *batch, *event], or `with_components` a named tuple of draws.

        A concrete request is solved first, so that its faults can raise. If the batch is too large for that,
        it is solved again afterwards where the draws show a fault.
        """
        self.sampler.check(request)
        source: Problem | Request = request
        if (can_raise := is_known(request)) and not self.is_chunked(request):
            self.sampler.check_solved(source := prepare(request), math.prod(self.shape))
        if 0 in self.shape + request.batch_shape:
            return self._no_draws(request)
        deliver = functools.partial(self._deliver, key)
        needs_digits = self.with_components and isinstance(source, Problem) and is_deep(source, VERY_DEEP)
        wide = in_float64(deliver, request) if needs_digits and is_eager(source, key) else None
        results, is_sound = wide or deliver(request, source)
        if can_raise and source is request and not (is_concrete(is_sound) and np.asarray(is_sound).all()):
            problem = prepare(request)  # raises, with the cause
            if self.with_components:
                check_shares(problem)
        return results


@jit("plan")
def _sample(key: Array, source: Problem | Request, *, plan: Plan) -> tuple[Array, Array]:
    """Returns the finished draws of Y, and which batch elements are well posed."""
    shape = plan.shape + source.batch_shape + source.event_shape
    if not source.event_shape:
        y, law, is_well_posed = plan.run(key, source)
        return deliver(y, law, is_well_posed, plan.dtype).reshape(shape), is_well_posed
    y, _, is_well_posed = plan.run(
        key, lax.stop_gradient(refuse_derivative(source, biased("a draw of several ranks")))
    )
    y = jnp.where(is_well_posed[..., None], jnp.moveaxis(y, 1, -1), jnp.nan)
    return y.astype(plan.dtype).reshape(shape), is_well_posed


@jit("plan")
def _sample_components(
    key: Array, source: Problem | Request, positions: Array, *, plan: Plan
) -> tuple[Draws | DependentDraws, Array]:
    """Returns the finished draws with their components, and which batch elements are sound."""
    source = lax.stop_gradient(refuse_derivative(source, biased("sample_components")))
    outcome, _, is_well_posed = plan.run(key, source)
    draws = jax.tree.map(
        lambda x: jnp.moveaxis(x, 1, -1) if x.ndim > 1 + is_well_posed.ndim else x, outcome.for_user()
    )
    draws = deliver_components(draws, is_well_posed, positions, plan.dtype)
    return jax.tree.map(lambda x: x.reshape(plan.shape + x.shape[1:]), draws), is_well_posed
