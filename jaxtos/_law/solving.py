"""From a request to a solved `Problem`, with every error that its values can show."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching import batches
from jaxtos._inputs.checks import where
from jaxtos._jax.compiling import jit
from jaxtos._jax.internals import eval_context
from jaxtos._jax.settings import usual_settings
from jaxtos._jax.staging import is_concrete
from jaxtos._law.order import KthSmallest, count_cells, is_block
from jaxtos._law.problem import Problem, Request, disconnect, order_of, reconnect, solve
from jaxtos._law.recurrence import MOST_CELLS

_VALUES_PER_ROW = 4  # that each kernel reads or writes for a component, roughly


@jit("block")
def _solve(request: Request, *, block: int) -> tuple[Problem, Array]:
    rows = sum(group.size * (1 if is_block(group) else group.copies) for group in request.stacks.groups)
    width = _VALUES_PER_ROW * rows + min(request.k, request.stacks.count - request.k + 1, rows)
    if batches.count_chunks(request, width) == 1:
        problem = solve(request, block)
    else:
        problem = reconnect(
            batches.in_chunks(lambda job: disconnect(solve(job.request)), batches.Job(request), width),
            request,
        )
    return problem, problem.is_sound


_order_of = jax.jit(order_of)


@usual_settings()
def structure_of(request: Request) -> KthSmallest:
    """The law with no values in it, for its static facts."""
    return _order_of.eval_shape(request)


@jit()
def _supports(request: Request) -> tuple[list[tuple[Array, Array, int]], bool]:
    """For each group, its members' two ends and their number of copies. Also whether Y is whole."""
    order = order_of(request)
    ends = order.by_group(lambda member, _: member.support(), jnp.zeros(request.batch))
    return [(a, b, group.copies) for (a, b), group in zip(ends, order.groups, strict=True)], order.is_whole


def _window(low: np.ndarray, high: np.ndarray, faults: np.ndarray) -> str:
    return f"low={low[faults][0]}, high={high[faults][0]}{where(faults)}"


def _refuse_empty(low: np.ndarray, high: np.ndarray, faults: np.ndarray) -> None:
    if faults.any():
        raise ValueError(
            f"The window {_window(low, high, faults)} has probability zero. "
            "Widen it, or check the components' supports and k."
        )


def _check_supports(request: Request) -> None:
    """Most empty windows miss the supports, which shows that long before the mass is compiled."""
    groups, n, k = request.stacks.groups, request.stacks.count, request.k
    is_small = sum(group.size for group in groups) * math.prod(request.batch) <= 10_000
    if is_small and all(group.members.is_elementwise for group in groups):
        supports, is_whole = jax.tree.map(np.asarray, _supports(request))
        low, high = (np.broadcast_to(np.asarray(x), request.batch) for x in (request.low, request.high))
        under = sum(copies * (end < low).sum(0) for _, end, copies in supports)
        over = sum(copies * (start > high).sum(0) for start, _, copies in supports)
        _refuse_empty(low, high, (under >= k) | (over > n - k) | (is_whole & (np.ceil(low) > high)))


def _explain(problem: Problem, needs_mass: bool) -> None:
    valid, precise, log_weight, low, high = map(
        np.asarray, (problem.is_valid, problem.is_precise, problem.log_weight, problem.low, problem.high)
    )

    if not valid.all():
        raise ValueError(
            f"components do not define a law for {_window(low, high, ~valid)}. "
            "Check that each bijector is monotone over its base's support and has an exact inverse, that "
            "each cdf rises from 0 to 1, and that each nested window has positive probability."
        )
    if not precise.all():
        raise ValueError(
            f"The cdf of a component has run out of digits in {low.dtype} at {_window(low, high, ~precise)}. "
            "Use float64 or a family with exact tails, or give the class accurate `_log_cdf` and "
            "`_log_survival_function` methods."
        )
    if needs_mass:
        _refuse_empty(low, high, log_weight == -np.inf)


def is_known(request: Request) -> bool:
    """Whether the request can be solved now, so that its faults can raise."""
    is_manual = jax.sharding.get_abstract_mesh().manual_axes
    return all(map(is_concrete, jax.tree.leaves(request))) and not is_manual


def check_cells(request: Request) -> None:
    groups, n = request.stacks.groups, request.stacks.count
    cells = count_cells(groups, min(request.k, n - request.k + 1))
    if cells > MOST_CELLS:
        raise ValueError(
            f"k={request.k} of {n:,} components needs {cells:,} cells, over the limit of {MOST_CELLS:,}. "
            "Use fewer components, a rank nearer one end, or a single tfd.Sample."
        )


def prepare(request: Request, *, needs_mass: bool = True, block: int = 0) -> Problem:
    """Concrete arguments are solved at once, even inside a caller's `jit`, so that they can raise."""
    check_cells(request)
    can_raise = is_known(request)
    with eval_context() if can_raise else contextlib.nullcontext():
        if can_raise and needs_mass:
            _check_supports(request)
        problem, is_sound = _solve(request, block=0 if can_raise else block)
        if is_concrete(is_sound) and not np.asarray(is_sound).all():
            _explain(problem, needs_mass)
    return problem
