"""From a request to a solved `Problem`, with every error that its values can show.

A compiled program cannot raise, so it reports flags. If the request is concrete, `prepare` reads those on
the host and turns them into an error. Otherwise they become NaN in the answers.
"""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import at_index, is_concrete
from jaxtos._jax.internals import eval_context
from jaxtos._jax.meshes import on_any_mesh
from jaxtos._jax.settings import usual_settings
from jaxtos._jax.varying import in_shard_map
from jaxtos._law import batches
from jaxtos._law.gradient import is_reparameterised
from jaxtos._law.integrals.grid import is_worth_compiling
from jaxtos._law.problem import Problem, ScalarProblem, build, solve
from jaxtos._law.request import Request
from jaxtos._paths.ranks import MOST_STATES
from jaxtos._rules.independent import independent_of
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.size import is_bundle
from jaxtos._rules.window_law import WindowLaw

_MOST_SUPPORTS = 10_000  # with more, checking them first would slow a call that is in order
_FEW_STATES = 64  # the full search then takes about a millisecond, as reading the arguments does
_VALUES_PER_ROW = 4  # that each kernel reads or writes for a component, roughly
_UNRESOLVED_FACTOR = (
    "The average over the factor did not reach its accuracy. Check that fn gives valid parameters wherever "
    "the factor has mass, and has few jumps or kinks, and that a count as factor spans under 2,000 values. "
    "A factor that underflows, or a very thin peak, may need float64."
)
_UNRESOLVED_INTEGRAL = (
    "The integral over Y did not reach its accuracy. Two components may have mass that no float "
    "tells apart: shift or rescale the problem, or give the laws of their logs. "
    "Or a moment rests on values past the floats, or thousands of atoms or kinks matter. "
    "If Y is infinite through a rate of 0 beside `where` or a factor, write Deterministic(inf) in its place."
)


def has_any_factor(request: Request) -> bool:
    """Whether the request has a factor, or some component is a nested law whose masses are integrals."""
    return bool(request.dependence) or independent_of(structure_of(request)).is_averaged


def unresolved(request: Request, *, is_over_y: bool = False) -> str:
    """Returns the error message for an integral that missed its accuracy, with its likely causes.

    `is_over_y` says that the integral was over Y, as one with an `index` always is.
    """
    causes = [_UNRESOLVED_FACTOR] if has_any_factor(request) else []
    if is_over_y or request.rule.chosen is not None or not causes:
        causes.append(_UNRESOLVED_INTEGRAL)
    return " Otherwise: ".join(causes)


def width_of(request: Request) -> int:
    """Roughly how many values `solve` keeps for each batch element."""
    size = request.size
    rows = sum(x.size * (1 if size.has_bundles and is_bundle(x) else x.copies) for x in request.stacks)
    return (_VALUES_PER_ROW * rows + min(size.states, rows)) * request.lanes


def solve_in_chunks(request: Request, block: int) -> Problem:
    """Returns `solve(request, block)`, with bounded memory however large the batch is.

    With a factor or an `index` its `weights` are None, since they would be the record of an integral.
    """
    width = width_of(request)

    def weigh(request: Request) -> Problem:
        problem = solve(request, block)
        return problem if request.lanes == 1 else problem.replace(weights=None)

    if batches.count_chunks(request, width) == 1:
        return weigh(request)
    block = 0
    fields = batches.in_chunks(lambda job: weigh(job.request).solved_fields, batches.Job(request), width)
    return Problem(*build(request), *fields, request.is_open)


@jit("block")
def _solve(request: Request, *, block: int) -> tuple[Problem, Array]:
    problem = solve_in_chunks(request, block)
    return problem, problem.is_well_posed


_build = jax.jit(on_any_mesh(build))


@usual_settings()
def structure_of(request: Request) -> WindowLaw:
    """Returns the request's law with shapes in place of arrays, for its static facts. Nothing is run."""
    return _build.eval_shape(request)[0]


@jit()
def _supports(request: Request) -> tuple[list[tuple[Array, Array, int]], bool]:
    """Returns each group's supports, and whether Y takes only whole numbers.

    A group gives its members' lower ends and upper ends, as [members, *batch], and their number of copies.
    """
    base = request.independent_law()
    ends = base.by_group(lambda member, _: member.support(), jnp.zeros(request.batch_shape))
    return [(a, b, group.copies) for (a, b), group in zip(ends, base.groups, strict=True)], base.is_whole


def _window(low: np.ndarray, high: np.ndarray, faults: np.ndarray) -> str:
    """Returns the bounds and the index of the first batch element at fault, as text for a message."""
    return f"low={low[faults][0]}, high={high[faults][0]}{at_index(faults)}"


def _refuse_empty(
    request: Request, low: np.ndarray, high: np.ndarray, faults: np.ndarray, doubt: str = ""
) -> None:
    """Raises a ValueError that the window has probability zero, if any of `faults` is true."""
    if faults.any():
        remedy = "Widen it, or check the components' supports and k."
        if request.rule.chosen is not None:
            remedy += " A component that `index` names must be able to supply Y there."
        if low.ndim > faults.ndim:
            remedy += " The windows of several ranks must leave room for rising values."
            remedy += " No component can hold two ranks." * (request.rule.chosen is not None)
        raise ValueError(f"The window {_window(low, high, faults)} has probability zero{doubt}. {remedy}")


def _check_supports(request: Request) -> None:
    """Raises a ValueError if the components' supports show that the window is empty.

    Most empty windows miss the supports, and this finds them long before the mass is compiled. It checks only
    a static rank of a few plain components.
    """
    groups, n = request.stacks, request.n
    if (k := request.static_rank) is None:
        return
    is_small = sum(group.size for group in groups) * math.prod(request.batch_shape) <= _MOST_SUPPORTS
    # The support of a law with parts may take as long to compile as its mass.
    if is_small and all(x.blueprint.is_elementwise and not x.blueprint.parts() for x in groups):
        supports, is_whole = jax.tree.map(np.asarray, _supports(request))
        low, high = (np.broadcast_to(np.asarray(x), request.batch_shape) for x in (request.low, request.high))
        under = sum(copies * (end < low).sum(0) for _, end, copies in supports)
        over = sum(copies * (start > high).sum(0) for start, _, copies in supports)
        _refuse_empty(request, low, high, (under >= k) | (over > n - k) | (is_whole & (np.ceil(low) > high)))


def out_of_digits(request: Request, place: str) -> ValueError:
    """Returns the error to raise when a black box's cdf has no digits left at `place`, a phrase."""
    names = dict.fromkeys(structure_of(request).noise_sources())
    wider = "" if request.low.dtype == np.float64 else "float64 or "
    return ValueError(
        f"The cdf of {' or '.join(names) or 'a component'} has run out of digits in {request.low.dtype} "
        f"{place}. Use {wider}a family with exact tails, or give the class a log density, and "
        "accurate `_log_cdf` and `_log_survival_function` methods. If its cdf is level there, as with a cure "
        "fraction or between two modes, write it as a mixture, such as one with Deterministic(inf). If its "
        "support ends there, declare that support."
    )


@jit()
def _meets_support(problem: ScalarProblem) -> Array:
    """Returns, for each batch element, whether the window overlaps the support and no part is infinite."""
    start, end = problem.base.support()
    is_finite = jnp.logical_not(problem.base.has_infinite_part())
    return (start < problem.high) & (problem.low < end) & is_finite


def remedy_for_depth(can_widen: bool) -> str:
    """Returns the advice for a window that is too rare. It suggests float64 only if `can_widen`."""
    return f"{'Use float64, move' if can_widen else 'Move'} the window, or shift the components toward it."


def _refuse_no_mass(request: Request, problem: Problem, is_zero: np.ndarray) -> None:
    """Raises a ValueError if `is_zero` marks any window, saying whether it is empty or only too rare.

    A window inside a support that has no gaps has some mass, though its log may be past the floats.
    """
    base, low, high = problem.base, np.asarray(problem.low), np.asarray(problem.high)
    is_regular = isinstance(base, OrderLaw) and is_reparameterised(base) and not base.is_black_box
    if is_regular and (faults := is_zero & np.asarray(_meets_support(problem))).any():
        raise ValueError(
            f"The window {_window(low, high, faults)} is so rare that even the log of its probability "
            f"overflows in {low.dtype}. {remedy_for_depth(low.dtype == np.float32)}"
        )
    is_doubtful = base.has_density and not is_regular
    _refuse_empty(
        request, low, high, is_zero, f", or so little that its log overflows in {low.dtype}" * is_doubtful
    )


def _explain(request: Request, problem: Problem, needs_mass: bool) -> None:
    """Raises the ValueError for a concrete problem's fault. An empty window is one only if `needs_mass`."""
    low, high, log_weight = map(np.asarray, (problem.low, problem.high, problem.log_weight))
    valid, precise = np.asarray(problem.is_valid), np.asarray(problem.is_precise)

    if not valid.all():
        if faults := problem.base.faults():
            raise ValueError(f"{faults[0]}.")
        if problem.base.is_averaged:
            raise ValueError(f"{unresolved(request)} That is for {_window(low, high, ~valid)}.")
        raise ValueError(
            f"components do not define a law for {_window(low, high, ~valid)}. "
            "Check that each bijector is monotone over its base's support and has an exact inverse, that "
            "no scale is zero, that each cdf rises from 0, and that each nested window has positive "
            "probability. "
            "A bijector such as a log or a root is also refused if its base's values underflow or overflow "
            f"in {low.dtype}: use float64, or give the law of the base's log."
        )
    if not precise.all():
        raise out_of_digits(request, f"at {_window(low, high, ~precise)}")
    if needs_mass:
        _refuse_no_mass(request, problem, log_weight == -np.inf)


def is_known(request: Request) -> bool:
    """Whether the request can be solved now, so that its faults can raise."""
    return all(map(is_concrete, jax.tree.leaves(request))) and not in_shard_map()


def sparing(request: Request, *, has_integral: bool = False) -> contextlib.AbstractContextManager[object]:
    """Returns a context that turns off the cheap quadrature for a small concrete call with an integral.

    A few integrals end sooner by the full search than that quadrature compiles. `has_integral` says that the
    caller integrates over Y even with no `index`. For any other call the context does nothing.
    """
    has_integral = has_integral or request.rule.chosen is not None
    is_small = (
        not request.dependence and request.size.total_states * math.prod(request.batch_shape) <= _FEW_STATES
    )
    return (
        is_worth_compiling(False)
        if has_integral and is_small and is_known(request)
        else contextlib.nullcontext()
    )


def check_size(total_states: int, n: int) -> None:
    """Raises a ValueError if a path sum over n components has more states than the limit."""
    if total_states > MOST_STATES:
        raise ValueError(
            f"This k of {n:,} components needs {total_states:,} states, over the limit of {MOST_STATES:,}. "
            "Use fewer components, a rank nearer one end, or a single tfd.Sample with a plain k."
        )


def check_request_size(request: Request) -> None:
    check_size(request.size.total_states, request.n)


def prepare(request: Request, *, needs_mass: bool = True, block: int = 0) -> Problem:
    """Returns the request's `Problem`, or raises a ValueError for a fault that can be seen now.

    A concrete request is solved at once, even inside a caller's `jit`, so that it can raise. A window of
    probability zero is a fault only if the caller `needs_mass`. `block` is as for `solve`, and counts only if
    the request is traced.
    """
    check_request_size(request)
    can_raise = is_known(request)
    with eval_context() if can_raise else contextlib.nullcontext(), sparing(request):
        if can_raise and needs_mass:
            _check_supports(request)
        problem, is_well_posed = _solve(request, block=0 if can_raise else block)
        if can_raise and not np.asarray(is_well_posed).all():
            _explain(request, problem, needs_mass)
    return problem
