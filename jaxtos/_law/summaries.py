"""The answers that are integrals over Y. Each solves its request a chunk of the batch at a time."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.compiling import jit
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._law import batches
from jaxtos._law.deciding.law import LANES
from jaxtos._law.deciding.places import place_probabilities
from jaxtos._law.integrals import moments
from jaxtos._law.problem import ScalarProblem, solve
from jaxtos._law.queries import if_resolved
from jaxtos._law.request import Request
from jaxtos._law.solving import width_of


def _in_chunks(answer: Callable[[ScalarProblem], Array], request: Request) -> Array:
    with quick_compile_from_order(0):
        return batches.in_chunks(
            lambda job: answer(solve(job.request)), batches.Job(request), LANES * width_of(request)
        )


@jit()
def mean_and_spread(request: Request) -> Array:
    """As [*batch, 5]: the mean, the variance and its root, and a 1 if the first is lost, or the others."""

    def answer(problem: ScalarProblem) -> Array:
        mean, *spreads, is_lost = moments.moments(problem.law.for_half_lines())
        spreads = [x + if_resolved(problem, jnp.zeros_like(x)) for x in spreads]
        at_point = jnp.stack([problem.low, *[jnp.zeros_like(mean)] * 4])
        found = jnp.where(problem.is_point, at_point, jnp.stack([mean, *spreads, *is_lost]))
        return jnp.where(problem.is_well_posed, found, jnp.nan)

    return jnp.moveaxis(_in_chunks(answer, request), 0, -1)


@jit("cell", "is_open", "is_one_value")
def places(request: Request, *, cell: int, is_open: OpenEnds, is_one_value: bool) -> Array:
    """See `place_probabilities`. Here the components are in the user's order, on the last axis."""

    def answer(problem: ScalarProblem) -> Array:
        found = place_probabilities(problem, cell, is_open, is_one_value=is_one_value)
        return jnp.where(problem.is_well_posed, found, jnp.nan)

    found = _in_chunks(answer, request)
    return jnp.moveaxis(found[np.argsort(request.positions())] if request.runs else found, 0, -1)
