"""Monte Carlo means with unbiased gradients: along the path in each box, plus the score of the box."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._families.intervals import Cell
from jaxtos._families.truncated import Truncated
from jaxtos._jax.compiling import jit
from jaxtos._jax.derivatives import nan_derivative_where, refuse_derivative, with_derivative
from jaxtos._law.problem import Problem, solve
from jaxtos._law.request import Request
from jaxtos._law.sensitivity import Tethers
from jaxtos._numerics.floats import finite_or
from jaxtos._rules.joint import has_seam
from jaxtos._samplers.boxes import by_component, cells_of, pick_cell
from jaxtos._samplers.drawing import Plan

_JUMPS = (
    "expectation has no unbiased gradient by a single component that has both atoms and a density, or gaps "
    "in its support. Wrap that component in jax.lax.stop_gradient, or sum over its parts."
)


def _cell_of(member: Family, window: Any, own: Any, index: Array) -> Cell:
    return jax.tree.map(lambda *each: pick_cell(index, each), *cells_of(member, window, own))


def _path(member: Family, window: Any, own: Any, rows: Any) -> Array:
    """Each component moves within its cell."""
    start, end, _, log_weight = _cell_of(member, window, own, rows[1])
    return Truncated(member, start, end, log_weight).quantile_tangent(rows[0])


def _log_chance(member: Family, window: Any, own: Any, rows: Any) -> Array:
    """Of the discrete choices: the cell, or the atom."""
    x, index = rows
    return member.log_between(x, x) if member.has_atoms else _cell_of(member, window, own, index).log_weight


def _guard(problem: Problem) -> Problem:
    def jumps(member: Family) -> bool:
        return member.has_density and (member.has_atoms or member.may_have_gaps())

    groups = tuple(refuse_derivative(g, _JUMPS) if jumps(g.members) else g for g in problem.order.groups)
    return problem.replace(order=problem.order.replace(groups=groups))


@jit("plan")
def draw_with_score(key: Array, request: Request, problem: Problem, positions: Array, *, plan: Plan) -> Any:
    """The components, with their path derivative, and zeros whose derivative is the score."""
    (draws, cells), *_ = plan.run(key, request if plan.is_chunked(request) else problem)
    given, prior = problem, jnp.zeros_like(problem.log_weight)
    if request.k.event_shape and not all(
        request.is_open
    ):  # no draw falls in a seam, though it has a derivative
        is_seam = has_seam(problem.low, problem.high)[..., None] & problem.order.has_density
        low, high = (nan_derivative_where(is_seam, x) for x in (problem.low, problem.high))
        problem = given = solve(request.replace(low=low, high=high))
    if request.dependence:
        cells, nodes = cells
        conditional, _, prior = problem.order.given(nodes)
        given = solve(conditional)
    rows = jnp.nan_to_num(draws.components.swapaxes(0, 1)), cells.swapaxes(0, 1)

    def path(_: Array, inputs: tuple[Problem, Any]) -> Array:
        return by_component(inputs[0], _path, inputs[1])

    def log_chance(_: Array, inputs: tuple[Problem, Any, Array]) -> Array:
        return finite_or(by_component(inputs[0], _log_chance, inputs[1]), 0).sum(0) + inputs[2]

    given = _guard(given)
    x = given.order.by_presence(draws.components.swapaxes(0, 1), 0)
    x = with_derivative(x, path, (given, rows))
    score = with_derivative(jnp.zeros_like(x[0]), log_chance, (given, rows, prior - problem.log_weight))
    x = jnp.moveaxis(jnp.zeros_like(x).at[positions].set(x, unique_indices=True), 0, -1)
    return x.astype(plan.dtype), jnp.where(problem.is_sound, score, jnp.nan).astype(plan.dtype)


@jit()
def average(values: Array, score: Array, tethers: Tethers) -> Array:
    """Each draw's baseline is the mean of the others (Kool, van Hoof and Welling, 2019)."""
    values = values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(score.dtype)
    count, fixed = len(values), finite_or(lax.stop_gradient(values), 0)
    advantage = fixed if count == 1 else (fixed - fixed.mean(0)) * (count / (count - 1))
    score = score.reshape(score.shape + (1,) * (values.ndim - score.ndim)).astype(values.dtype)
    # No draw has an outcome of probability 0, so the score knows nothing of its derivative.
    return tethers.guard(values.mean(0) + (advantage * score).mean(0), values.ndim - 1 - tethers.own.ndim)
