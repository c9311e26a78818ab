"""The answers that are integrals over Y: its moments, and each component's place beside it.

An integral evaluates the law at many points for each batch element. So a large batch is solved and integrated
a chunk at a time, which bounds the memory.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.compiling import jit
from jaxtos._jax.derivatives import nan_derivative_where
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._law import batches
from jaxtos._law.deciding.law import LANES
from jaxtos._law.deciding.places import KnownWindow, place_probabilities
from jaxtos._law.moments.scalar import moments
from jaxtos._law.problem import ScalarProblem, solve
from jaxtos._law.queries import if_resolved
from jaxtos._law.request import Request
from jaxtos._law.solving import check_size, width_of
from jaxtos._numerics.logspace import is_swamped
from jaxtos._numerics.quadrature.chebyshev import NODES
from jaxtos._paths.path_sum import INSIDE


def _in_chunks(
    answer: Callable[[ScalarProblem], Array], request: Request, solved: ScalarProblem | None, block: int = 0
) -> Array:
    """Returns `answer(problem)` for the request, which is solved and answered a chunk at a time.

    The answer must end with the batch axes. If the request has been `solved` already, a batch of one chunk is
    spared the weighing of its window.
    """
    width = LANES * width_of(request)
    with quick_compile_from_order(0):
        if solved is not None and batches.count_chunks(request, width) == 1:
            return answer(solved)
        return batches.in_chunks(lambda job: answer(solve(job.request, block)), batches.Job(request), width)


@jit()
def mean_and_spread(request: Request, solved: ScalarProblem | None) -> Array:
    """Returns the moments of Y in its window, as [*batch, 5].

    The columns are the mean, the variance, the standard deviation, a 1 if the mean missed its accuracy, and a
    1 if the other two did. `solved` is the request's problem, if that is at hand.
    """

    def answer(problem: ScalarProblem) -> Array:
        mean, *spreads, is_lost = moments(problem.law.for_half_lines())
        mean = nan_derivative_where(is_swamped(problem.log_weight), mean)
        spreads = [x + if_resolved(problem, jnp.zeros_like(x)) for x in spreads]
        at_point = jnp.stack([problem.low, *[jnp.zeros_like(mean)] * 4])
        found = jnp.where(problem.is_point, at_point, jnp.stack([mean, *spreads, *is_lost]))
        return jnp.where(problem.is_well_posed, found, jnp.nan)

    return jnp.moveaxis(_in_chunks(answer, request, solved, 2 * NODES), 0, -1)


@jit("cell", "window")
def places(request: Request, solved: ScalarProblem | None, *, cell: int, window: KnownWindow) -> Array:
    """Returns the probability that each component comes before Y, supplies it, or comes after it.

    `cell` is `UNDER`, `INSIDE` or `OVER`, and chooses among the three. The result is [*batch, n] in the
    user's order, given the window. `solved` is the request's problem, if that is at hand.
    """
    if cell != INSIDE and any(
        stack.copies > 1 for stack in request.stacks
    ):  # their closed form would subtract
        check_size(request.rule.size(request.n).total_states, request.n)
        request, solved = request.replace(stacks=tuple(x.one_by_one() for x in request.stacks)), None

    def answer(problem: ScalarProblem) -> Array:
        found = place_probabilities(problem, cell, window)
        return jnp.where(problem.is_well_posed & problem.has_shares, found, jnp.nan)

    found = _in_chunks(answer, request, solved)
    return jnp.moveaxis(found[np.argsort(request.positions())] if request.runs else found, 0, -1)
