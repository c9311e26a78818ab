"""Monte Carlo means of a function of all the components, with an unbiased gradient."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import Family, IntervalMasses
from jaxtos._families.truncated import Truncated
from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_key, static_int
from jaxtos._jax.compiling import jit
from jaxtos._jax.derivatives import refuse_derivative, with_derivative
from jaxtos._law.problem import Problem, Request
from jaxtos._law.solving import prepare
from jaxtos._numerics.floats import finite_or
from jaxtos._samplers import boxes, methods, pivot
from jaxtos._samplers.drawing import Sampling

_JUMPS = (
    "expectation has no unbiased gradient by a single component that has both atoms and a density, or gaps "
    "in its support. Wrap that component in jax.lax.stop_gradient, or sum over its parts."
)


def _path(
    member: Family, low: Array, high: Array, _: Array, masses: IntervalMasses, rows: tuple[Array, Array]
) -> Array:
    """Each component moves within its side of the box."""
    x, labels = rows
    start, end = jax.tree.map(
        lambda *three: boxes.by_label(labels, *three), *boxes.box_ends(member, low, high)
    )
    return Truncated(
        member, start, end, boxes.by_label(labels, masses.below, masses.inside, masses.above)
    ).quantile_tangent(x)


def _log_chance(
    member: Family, low: Array, high: Array, _: Array, masses: IntervalMasses, rows: tuple[Array, Array]
) -> Array:
    """Of the discrete choices: the side of the box, or the atom."""
    x, labels = rows
    return (
        member.log_between(x, x)
        if member.has_atoms
        else boxes.by_label(labels, masses.below, masses.inside, masses.above)
    )


def _guard(problem: Problem) -> Problem:
    def jumps(member: Family) -> bool:
        return member.has_density and (member.has_atoms or member.may_have_gaps)

    groups = tuple(refuse_derivative(g, _JUMPS) if jumps(g.members) else g for g in problem.order.groups)
    return problem.replace(order=problem.order.replace(groups=groups))


@jit("sampling", "dtype")
def _draw(
    key: Array, request: Request, problem: Problem, positions: Array, *, sampling: Sampling, dtype: Any
) -> tuple[Array, Array]:
    """The components, with their path derivative, and zeros whose derivative is the score."""
    problem, is_long = _guard(problem), sampling.is_chunked(request)
    (draws, labels), _ = sampling.run(key, request if is_long else problem)
    rows = draws.components.swapaxes(0, 1), labels.swapaxes(0, 1)

    def path(_: Array, inputs: tuple[Problem, Any]) -> Array:
        return boxes.by_component(inputs[0], _path, inputs[1])

    def log_chance(_: Array, inputs: tuple[Problem, Any]) -> Array:
        return (
            finite_or(boxes.by_component(inputs[0], _log_chance, inputs[1]), 0).sum(0) - inputs[0].log_weight
        )

    x = with_derivative(rows[0], path, (problem, rows))
    score = with_derivative(jnp.zeros_like(draws.value), log_chance, (problem, rows))
    x = jnp.moveaxis(jnp.zeros_like(x).at[positions].set(x, unique_indices=True), 0, -1)
    return x.astype(dtype), jnp.where(problem.is_sound, score, jnp.nan).astype(dtype)


@jit()
def _average(values: Array, score: Array) -> Array:
    values = values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(score.dtype)
    count, fixed = len(values), finite_or(lax.stop_gradient(values), 0)
    advantage = (
        fixed if count == 1 else (fixed - fixed.mean(0)) * (count / (count - 1))
    )  # over the others' mean
    score = score.reshape(score.shape + (1,) * (values.ndim - score.ndim)).astype(values.dtype)
    return values.mean(0) + (advantage * score).mean(0)


def expectation(
    fn: Callable[[Array], Any],
    key: Array,
    components: Any,
    k: int,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    num_draws: int,
    dtype: Any = None,
) -> Any:
    """The Monte Carlo mean of `fn(x)`, for the components x given that their k-th smallest is in the window.

    Its first derivative is unbiased, with discrete components too, provided that `fn` is continuous in
    the continuous components. The other arguments are those of `sample`.

    Args:
        fn: maps one vector of shape `(n,)` to a pytree of arrays. It may close over traced values.
        num_draws: the static number of draws to average.

    Returns:
        The pytree that `fn` returns, with the batch shape put before each array's own.

    Examples:
        >>> def spread(rate):
        ...     parts = [tfd.Poisson(rate), tfd.Normal(3.0, 1.0)]
        ...     return jaxtos.expectation(jnp.ptp, jax.random.key(0), parts, 1, 2.0, num_draws=10_000)
        >>> bool(jax.grad(spread)(8.0) > 0.5)
        True
    """
    if not callable(fn):
        raise TypeError(f"fn={fn!r:.60} is not callable. Pass the function first, then the key.")
    check_key(key)
    arguments, count = Arguments.read(components, k, low, high, dtype), static_int("num_draws", num_draws, 1)
    request = arguments.request()
    methods.check_limits("pivot", request)
    sampling, positions = Sampling("pivot", pivot.draw_jointly, count), request.stacks.positions()
    x, score = _draw(key, request, prepare(request), positions, sampling=sampling, dtype=arguments.dtype)
    for _ in range(score.ndim):
        fn = jax.vmap(fn)
    return jax.tree.map(lambda values: _average(values, score), fn(x))
