"""Monte Carlo means with unbiased gradients: along the path in each box, plus the box's likelihood ratio."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.family import Family
from jaxtos._families.intervals import Cell
from jaxtos._jax import loops
from jaxtos._jax.compiling import jit
from jaxtos._jax.derivatives import nan_derivative_where, refuse_derivative, with_derivative
from jaxtos._law.deciding.law import Decided
from jaxtos._law.orders.chain import Chain
from jaxtos._law.orders.draws import cells_under
from jaxtos._law.orders.event import FinishingOrder
from jaxtos._law.problem import IndependentProblem, Problem, solve
from jaxtos._law.request import Request
from jaxtos._law.sensitivity import Tethers
from jaxtos._numerics.floats import finite_or, number_or
from jaxtos._paths.path_sum import INSIDE, pick
from jaxtos._rules.joint.law import Ranks
from jaxtos._rules.joint.overlapping import Overlapping, has_seam
from jaxtos._rules.order import OrderLaw
from jaxtos._samplers.drawing import Plan
from jaxtos._samplers.draws import Draws
from jaxtos._samplers.finishing import chain_of

_JUMPS = (
    "expectation has no unbiased gradient with respect to a single component that has both atoms and a "
    "density, or gaps in its support. Wrap that component in jax.lax.stop_gradient, or sum over its parts."
)
_TIES = (
    "Given an index, expectation has no unbiased gradient with respect to a bound, an atom or the end of a "
    "support, in a law that has atoms beside a density. Wrap those in jax.lax.stop_gradient."
)


def _in_box(problem: IndependentProblem, function: Callable[..., Array], rows: tuple[Array, Array]) -> Array:
    """`function(member, value, cell)` for each component. `rows` holds their values and their box."""

    def apply(member: Family, cells: list[Cell], rows: tuple[Array, Array]) -> Array:
        return function(member, rows[0], jax.tree.map(lambda *each: pick(rows[1], each), *cells))

    return problem.base.map_cells(apply, problem.window, problem.weights, rows)


def _path(member: Family, x: Array, cell: Cell) -> Array:
    """Each component moves within its cell."""
    return Truncated(member, cell.start, cell.end, cell.log_weight).quantile_tangent(x)


def _log_chance(member: Family, x: Array, cell: Cell) -> Array:
    """The log probability of the discrete choice behind a value: its cell, or its atom."""
    return member.log_between(x, x) if member.has_atoms else cell.log_weight


def _refuse_jumps(problem: IndependentProblem) -> IndependentProblem:
    def jumps(member: Family) -> bool:
        return member.has_density and (member.has_atoms or member.may_have_gaps())

    groups = tuple(refuse_derivative(g, _JUMPS) if jumps(g.members) else g for g in problem.base.groups)
    return problem.replace(base=problem.base.replace(groups=groups))


def _at_value(problem: Problem[Decided, object], draws: Draws) -> tuple[IndependentProblem, Array]:
    """Given an index, the boxes are those of Y's own value. Also what that adds to their log chance.

    Y moves as the component that supplies it does within the window, whose mass then replaces its density.
    If it can tie, that path would jump, so it stands still.
    """
    law, y = problem.base.base, lax.stop_gradient(draws.value)
    is_pivot = lax.broadcasted_iota(np.int32, (law.n, *y.shape), 0) == draws.index
    can_tie, log_pivot = law.has_atoms or law.may_be_infinite, jnp.zeros_like(y)
    if can_tie and law.has_density:
        refuse_derivative([problem.low, problem.high, *law.breakpoints()], _TIES)
    if not can_tie:
        whole = _with_window(problem, law, problem.low, problem.high)
        rows = jnp.broadcast_to(y, is_pivot.shape), jnp.full(is_pivot.shape, INSIDE, np.int8)

        def of_pivot(function: Callable[..., Array]) -> Callable[[Array, tuple[Any, ...]], Array]:
            return lambda _, inputs: jnp.where(inputs[2], _in_box(inputs[0], function, inputs[1]), 0).sum(0)

        y = with_derivative(y, of_pivot(_path), (whole, rows, is_pivot))
        log_pivot = with_derivative(log_pivot, of_pivot(_log_chance), (whole, rows, is_pivot))
    at_value = _with_window(problem, law, y, y)
    if not can_tie:
        at_value = at_value.replace(
            weights=tuple(x.replace(pivot=lax.stop_gradient(x.pivot)) for x in at_value.weights)
        )
    return at_value, log_pivot


def _in_order(problem: Problem, y: Array, values: Array) -> IndependentProblem:
    """Given a finishing order, each component's cell ends at its neighbour's value, and moves with it.

    The product of those cells' masses is continuous in the parameters, as in the GHK simulator.
    """
    chain, box = chain_of(problem), jnp.zeros(values.shape, np.int8)
    z = lax.stop_gradient(y if chain.sign > 0 else -y[::-1])

    def moved(z: Array, inputs: tuple[Problem, Chain, Array, Array]) -> Array:
        problem, chain, *rows = inputs

        def pass_down(moving: Array) -> Array:
            tangents = _in_box(problem.replace(weights=cells_under(chain, moving)), _path, (rows[0], rows[1]))
            step = chain.sign * chain.of_links(tangents)
            return z + (step - lax.stop_gradient(step))

        return loops.repeat(len(z), pass_down, z)

    z = with_derivative(z, moved, (problem.replace(weights=None), chain, values, box))
    return problem.replace(weights=cells_under(chain, z))


def _with_window(problem: Problem, law: OrderLaw, low: Array, high: Array) -> IndependentProblem:
    weights, is_point, _ = law.weigh(low, high, (False, False))
    return problem.replace(base=law, low=low, high=high, weights=weights, is_point=jnp.asarray(is_point))


@jit("plan")
def draw_with_log_ratio(
    key: Array, request: Request, problem: Problem, positions: Array, *, plan: Plan
) -> tuple[Array, Array]:
    """The components as [draws, *batch, n], with their path derivative, and their log likelihood ratio.

    That is zero, and has the derivative of the log probability of the box.
    """
    outcome, _, is_sound = plan.run(key, request if plan.is_chunked(request) else problem)
    event = request.rule.event if isinstance(request.rule, Ranks) else None
    if isinstance(event, Overlapping):  # a seam has a derivative, and no draw falls in it
        is_seam = has_seam(problem.low, problem.high)[..., None] & problem.base.has_density
        low, high = (nan_derivative_where(is_seam, x) for x in (problem.low, problem.high))
        problem = solve(request.replace(low=low, high=high))
    given, prior = problem, jnp.zeros_like(problem.log_weight)
    if outcome.nodes is not None:
        conditional, _, prior = problem.base.given(outcome.nodes)
        given = solve(conditional)
    values = outcome.draws.components.swapaxes(0, 1)
    if isinstance(given.base, Decided):
        given, log_pivot = _at_value(given, outcome.draws)
        prior += log_pivot
    if isinstance(event, FinishingOrder):
        given = _in_order(given, outcome.draws.value.swapaxes(0, 1), number_or(values, 0))
    rows, given = (number_or(values, 0), outcome.box.swapaxes(0, 1)), _refuse_jumps(given)

    def path(_: Array, inputs: tuple[IndependentProblem, tuple[Array, Array]]) -> Array:
        return _in_box(inputs[0], _path, inputs[1])

    def log_chance(_: Array, inputs: tuple[IndependentProblem, tuple[Array, Array], Array]) -> Array:
        return finite_or(_in_box(inputs[0], _log_chance, inputs[1]), 0).sum(0) + inputs[2]

    x = with_derivative(given.base.by_presence(values, 0), path, (given, rows))
    log_ratio = with_derivative(jnp.zeros_like(x[0]), log_chance, (given, rows, prior - problem.log_weight))
    x = jnp.moveaxis(jnp.zeros_like(x).at[positions].set(x, unique_indices=True), 0, -1)
    return x.astype(plan.dtype), jnp.where(is_sound, log_ratio, jnp.nan).astype(plan.dtype)


@jit()
def average(values: Array, log_ratio: Array, tethers: Tethers) -> Array:
    """Each draw's baseline is the mean of the others (Kool, van Hoof and Welling, 2019)."""
    values = values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(log_ratio.dtype)
    count, fixed = len(values), finite_or(lax.stop_gradient(values), 0)
    advantage = fixed if count == 1 else (fixed - fixed.mean(0)) * (count / (count - 1))
    log_ratio = log_ratio.reshape(log_ratio.shape + (1,) * (values.ndim - log_ratio.ndim)).astype(
        values.dtype
    )
    # No draw has an outcome of probability 0, so the ratio knows nothing of its derivative.
    return tethers.guard(values.mean(0) + (advantage * log_ratio).mean(0), values.ndim - 1 - tethers.own.ndim)
