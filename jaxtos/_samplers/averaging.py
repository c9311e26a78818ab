"""Monte Carlo means with unbiased gradients: along the path in each box, plus the score of the box."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.request import Request
from jaxtos._families.family import Family
from jaxtos._families.truncated import Truncated
from jaxtos._jax.compiling import jit
from jaxtos._jax.derivatives import refuse_derivative, with_derivative
from jaxtos._law.problem import Problem
from jaxtos._law.recurrence import Weights
from jaxtos._numerics.floats import finite_or
from jaxtos._samplers.boxes import box_ends, by_component, by_label
from jaxtos._samplers.drawing import Plan

_JUMPS = (
    "expectation has no unbiased gradient by a single component that has both atoms and a density, or gaps "
    "in its support. Wrap that component in jax.lax.stop_gradient, or sum over its parts."
)


def _path(member: Family, low: Array, high: Array, _: Array, weights: Weights, rows: Any) -> Array:
    """Each component moves within its side of the box."""
    x, labels = rows
    start, end = jax.tree.map(lambda *three: by_label(labels, *three), *box_ends(member, low, high))
    return Truncated(member, start, end, by_label(labels, *jax.tree.leaves(weights))).quantile_tangent(x)


def _log_chance(member: Family, low: Array, high: Array, _: Array, weights: Weights, rows: Any) -> Array:
    """Of the discrete choices: the side of the box, or the atom."""
    x, labels = rows
    return member.log_between(x, x) if member.has_atoms else by_label(labels, *jax.tree.leaves(weights))


def _guard(problem: Problem) -> Problem:
    def jumps(member: Family) -> bool:
        return member.has_density and (member.has_atoms or member.may_have_gaps())

    groups = tuple(refuse_derivative(g, _JUMPS) if jumps(g.members) else g for g in problem.order.groups)
    return problem.replace(order=problem.order.replace(groups=groups))


@jit("plan")
def draw_with_score(key: Array, request: Request, problem: Problem, positions: Array, *, plan: Plan) -> Any:
    """The components, with their path derivative, and zeros whose derivative is the score."""
    problem = _guard(problem)
    (draws, labels), *_ = plan.run(key, request if plan.is_chunked(request) else problem)
    rows = draws.components.swapaxes(0, 1), labels.swapaxes(0, 1)

    def path(_: Array, inputs: tuple[Problem, Any]) -> Array:
        return by_component(inputs[0], _path, inputs[1])

    def log_chance(_: Array, inputs: tuple[Problem, Any]) -> Array:
        return finite_or(by_component(inputs[0], _log_chance, inputs[1]), 0).sum(0) - inputs[0].log_weight

    x = with_derivative(rows[0], path, (problem, rows))
    score = with_derivative(jnp.zeros_like(draws.value), log_chance, (problem, rows))
    x = jnp.moveaxis(jnp.zeros_like(x).at[positions].set(x, unique_indices=True), 0, -1)
    return x.astype(plan.dtype), jnp.where(problem.is_sound, score, jnp.nan).astype(plan.dtype)


@jit()
def average(values: Array, score: Array) -> Array:
    """Each draw's baseline is the mean of the others (Kool, van Hoof and Welling, 2019)."""
    values = values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(score.dtype)
    count, fixed = len(values), finite_or(lax.stop_gradient(values), 0)
    advantage = fixed if count == 1 else (fixed - fixed.mean(0)) * (count / (count - 1))
    score = score.reshape(score.shape + (1,) * (values.ndim - score.ndim)).astype(values.dtype)
    return values.mean(0) + (advantage * score).mean(0)
