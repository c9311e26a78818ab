"""Pivot draws for many parameter sets, each solved and drawn from while it is still in the cache.

A long `vmap` is turned into a batch axis, which lies last and so vectorises. Neither that nor the
chunks change which random bits an element gets.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxtos._law.problem import Problem, Request, solve
from jaxtos._numerics import control
from jaxtos._numerics.random import BatchStream, Stream
from jaxtos._samplers import pivot

_FEWEST_LANES = 128

Job = tuple[BatchStream, Request]


@dataclasses.dataclass(frozen=True)
class _Place:
    """How many axes an array has before and after its batch axes."""

    before: int = 0
    after: int = 0


def _places(job: Job) -> list[_Place]:
    """One for each leaf."""
    stream, request = job
    groups = tuple(
        jax.tree.map(lambda _, g=g: _Place(int(g.layout == "stacked"), int(g.layout == "trailing")), g)
        for g in request.stacks.groups
    )
    return jax.tree.leaves(
        (
            stream.replace(seed=_Place(before=1), elements=_Place()),
            request.replace(stacks=request.stacks.replace(groups=groups), low=_Place(), high=_Place()),
        )
    )


def _rebuild(job: Job, leaves: list[Array], batch: tuple[int, ...]) -> Job:
    stream, request = jax.tree.unflatten(jax.tree.structure(job), leaves)
    return stream, request.replace(batch=batch)


def can_take(request: Request) -> bool:
    return all(group.members.is_elementwise for group in request.stacks.groups)


def count_chunks(request: Request) -> int:
    n, length = request.stacks.count, max(request.batch, default=1)
    width = n * (min(request.k, n - request.k + 1) + 3) * math.prod(request.batch) // max(length, 1)
    return control.count_steps(length, width, _FEWEST_LANES)


@jax.jit(static_argnames="count")
def _solve_and_draw(job: Job, count: int) -> tuple[Array, Problem]:
    problem = solve(job[1])
    return pivot.draw(job[0], problem, count), problem.replace(order=None, low=None, high=None, cuts=())


def _in_chunks(job: Job, count: int) -> tuple[Array, Problem]:
    batch, steps = job[1].batch, count_chunks(job[1])
    if steps == 1:
        return _solve_and_draw(job, count)
    length = max(batch)
    axis = batch.index(length) - len(batch)
    leaves = jax.tree.leaves(job)
    chunks = {
        i: control.split(x, x.ndim + axis - place.after, steps)
        for i, (x, place) in enumerate(zip(leaves, _places(job), strict=True))
        if x.ndim + axis - place.after >= place.before and x.shape[axis - place.after] == length
    }
    shape = list(batch)
    shape[axis] = -(-length // steps)

    def draw(chunk: dict[int, Array]) -> tuple[Array, Problem]:
        own = [chunk.get(i, x) for i, x in enumerate(leaves)]
        return _solve_and_draw(_rebuild(job, own, tuple(shape)), count)

    return jax.tree.map(lambda x: control.join(x, length, x.ndim - 1 + axis), jax.lax.map(draw, chunks))


def _fold(job: Job, is_mapped: Any, size: int) -> Job:
    """Makes the mapped first axis of the leaves the first axis of the batch."""
    batch = job[1].batch

    def fold(x: Array, place: _Place) -> Array:
        missing = len(batch) + place.before + place.after - (x.ndim - 1)
        x = jnp.moveaxis(x, 0, place.before)
        return jnp.expand_dims(x, range(place.before + 1, place.before + 1 + missing))

    rows = zip(jax.tree.leaves(job), _places(job), jax.tree.leaves(is_mapped), strict=True)
    return _rebuild(job, [fold(x, place) if mapped else x for x, place, mapped in rows], (size, *batch))


def _draw(job: Job, count: int) -> tuple[Array, Problem]:
    @custom_vmap
    def draw(job: Job) -> tuple[Array, Problem]:
        return _in_chunks(job, count)

    @draw.def_vmap
    def draw_mapped(size: int, is_mapped: list[Any], job: Job) -> tuple[Any, Any]:
        if size >= max(_FEWEST_LANES, count, *job[1].batch) and any(jax.tree.leaves(is_mapped[0][1])):
            y, problem = _draw(_fold(job, is_mapped[0], size), count)
            result = y.swapaxes(0, 1), problem
        else:
            leaves, axes = jax.tree.leaves(job), [0 if x else None for x in jax.tree.leaves(is_mapped)]
            result = jax.vmap(lambda x: _in_chunks(_rebuild(job, x, job[1].batch), count), (axes,))(leaves)
        return result, jax.tree.map(lambda _: True, result)

    return draw(job)


def draw(stream: Stream, request: Request, count: int) -> tuple[Array, Problem]:
    """The draws of `pivot.draw`, and the problem's verdicts with no law: `reconnect` restores that."""
    return _draw((stream.over(request.batch), request), count)
