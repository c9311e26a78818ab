"""Many parameter sets, a chunk at a time, so that time is linear in the batch and memory is bounded.

A long `vmap` is turned into a batch axis, which lies last and so vectorises. Neither that nor the
chunks change which random bits an element gets.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._batching.stack import Stack
from jaxtos._jax import chunks
from jaxtos._jax.compiling import pruned
from jaxtos._jax.internals import custom_vmap
from jaxtos._jax.settings import check_static_shape
from jaxtos._law.request import Request
from jaxtos._numerics.random import BatchStream

T = TypeVar("T")

_FEWEST_LANES = 128  # of a chunk, to vectorise
_MOST_VALUES = 2**24  # of a CPU's chunk (130 MB in float64), even if that leaves it fewer lanes


class Job(NamedTuple):
    """The arrays that are cut into chunks together: a request, and the random stream of its batch."""

    request: Request
    stream: BatchStream | None = None


@dataclasses.dataclass(frozen=True)
class _Place:
    """How many axes an array has before and after its batch axes."""

    before: int = 0
    after: int = 0


def _places(job: Job) -> list[_Place]:
    """Returns where the batch axes lie in each leaf of the job, in the order of `jax.tree.leaves`."""

    def of_stack(stack: Stack) -> Stack:
        return stack.map_batch(lambda _, ndim: _Place(int(stack.layout == "stacked"), ndim))

    request, stream = job
    bound = _Place(after=len(request.event_shape))
    rule, dependence = (
        x and x.map_batch(lambda _, ndim: _Place(0, ndim)) for x in (request.rule, request.dependence)
    )
    stacks = tuple(map(of_stack, request.stacks))
    request = request.replace(stacks=stacks, low=bound, high=bound, rule=rule, dependence=dependence)
    return jax.tree.leaves(Job(request, stream and stream.replace(seed=_Place(before=1), elements=_Place())))


def _rebuild(job: Job, leaves: list[Array], batch: tuple[int, ...]) -> Job:
    """Returns a job of the same structure that has these leaves and this batch shape."""
    request, stream = jax.tree.unflatten(jax.tree.structure(job), leaves)
    return Job(request.replace(batch_shape=batch), stream)


def can_split(request: Request) -> bool:
    """Whether slicing the request's arrays along a batch axis gives the request for that slice."""
    parts = [stack.blueprint for stack in request.stacks] + [*filter(None, [request.dependence])]
    return all(part.can_slice for part in parts)


def count_chunks(request: Request, width: int) -> int:
    """Returns the number of chunks to cut the longest batch axis into, which is 1 for a whole batch.

    `width` is how many values of work space each batch element needs. A width of 0 keeps the batch whole.
    """
    length = max(request.batch_shape, default=1)
    if 0 in (width, *request.batch_shape) or not can_split(request):
        return 1
    if request.rule.chosen is not None and width * math.prod(request.batch_shape) <= _MOST_VALUES // 2:
        return 1  # the derivative of a loop over chunks would search for each integral again
    if request.size.fills_vectors:
        return length
    width *= math.prod(request.batch_shape) // length
    return chunks.count_steps(length, width, max(1, min(_FEWEST_LANES, _MOST_VALUES // width)))


def in_chunks(task: Callable[[Job], T], job: Job, width: int) -> T:
    """Returns `task(job)`, computed in a loop over chunks of the longest batch axis.

    Each array that the task returns must end with the batch axes. `width` is as for `count_chunks`.
    """
    batch, steps = job.request.batch_shape, count_chunks(job.request, width)
    if steps == 1:
        return task(job)
    length = max(batch)
    axis = batch.index(length) - len(batch)
    leaves = jax.tree.leaves(job)
    axes = {
        i: x.ndim + axis - place.after
        for i, (x, place) in enumerate(zip(leaves, _places(job), strict=True))
        if x.ndim + axis - place.after >= place.before and x.shape[axis - place.after] == length
    }
    shape = list(batch)
    shape[axis] = -(-length // steps)
    return chunks.map_chunks(lambda x: task(_rebuild(job, x, tuple(shape))), leaves, axes, axis, steps)


def _fold(job: Job, is_mapped: Any, size: int) -> Job:
    """Returns the job with the axis of a `vmap`, of length `size`, as a new first axis of its batch.

    `is_mapped` has a bool for each leaf, which says whether that leaf has the mapped axis first.
    """
    batch = job.request.batch_shape

    def fold(x: Array, place: _Place) -> Array:
        missing = len(batch) + place.before + place.after - (x.ndim - 1)
        x = jnp.moveaxis(x, 0, place.before)
        return jnp.expand_dims(x, range(place.before + 1, place.before + 1 + missing))

    rows = zip(jax.tree.leaves(job), _places(job), jax.tree.leaves(is_mapped), strict=True)
    return _rebuild(job, [fold(x, place) if mapped else x for x, place, mapped in rows], (size, *batch))


def in_chunks_under_vmap(task: Callable[[Job], T], job: Job, width: int, draws: int) -> T:
    """Returns `task(job)` as `in_chunks` does, and treats a long `vmap` around it as one more batch axis.

    A `vmap` is long if it has at least 128 elements, and no fewer than `draws` or than any batch axis. The
    result cannot be differentiated. A width of 0 keeps the batch as it is.
    """
    batch = job.request.batch_shape

    if not width:
        return task(job)

    @custom_vmap
    def run(job: Job) -> T:
        return pruned(lambda job: in_chunks(task, job, width))(job)

    @run.def_vmap
    def run_mapped(size: int, is_mapped: list[Job], job: Job) -> tuple[Any, Any]:
        check_static_shape((size,))
        is_long = size >= max(_FEWEST_LANES, draws, *batch) and any(jax.tree.leaves(is_mapped[0].request))
        if is_long and can_split(job.request):
            folded = in_chunks_under_vmap(task, _fold(job, is_mapped[0], size), width, draws)
            result = jax.tree.map(lambda x: jnp.moveaxis(x, -1 - len(batch), 0), folded)
        else:
            leaves, axes = jax.tree.leaves(job), [0 if x else None for x in jax.tree.leaves(is_mapped)]
            result = jax.vmap(lambda x: in_chunks(task, _rebuild(job, x, batch), width), (axes,))(leaves)
        return result, jax.tree.map(lambda _: True, result)

    return run(job)
