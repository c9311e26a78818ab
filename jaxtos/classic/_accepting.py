"""What the classical rejection samplers share: their result, their budget and their errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.checks import real_array, static_int
from jaxtos._jax.compiling import compiled
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._numerics.accept_reject import MOST_PROPOSALS, accept_reject, block_size
from jaxtos._numerics.random import Stream

NO_GRADIENT = (
    "This sampler has no unbiased gradient. Wrap its inputs in jax.lax.stop_gradient, or use "
    "jaxtos.sample or jaxtos.expectation."
)

# Gives proposals for a vector of indices, and the log of each one's chance of being kept.
Proposer = Callable[[Stream, Array], tuple[Any, Array]]


class Accepted(NamedTuple):
    """The result of a rejection sampler.

    Attributes:
        value: the draws, whose leading axes are `shape`.
        proposals: how many proposals they took, as one int32.
    """

    value: Array
    proposals: Array


def blank(values: Any, is_sound: Array) -> Any:
    """NaN where not sound; -1 in an array that cannot hold NaN."""

    def fill(x: Array) -> Array:
        missing = jnp.nan if jnp.issubdtype(x.dtype, jnp.inexact) else np.array(-1).astype(x.dtype)
        return jnp.where(is_sound, x, missing)

    return jax.tree.map(fill, values)


def budget_for(count: int, max_proposals: Any) -> int:
    if max_proposals is None:
        return min(max(1000 * count, 10_000_000), MOST_PROPOSALS)
    return min(static_int("max_proposals", max_proposals, 1), MOST_PROPOSALS)


def harvest(
    stream: Stream, propose: Proposer, count: int, budget: Any, wanted: Any = None, width: int = 4
) -> tuple[Accepted, Array, Array]:
    """Draws, NaN if anything went wrong; how many were kept; and the largest log chance seen.

    Only the first `wanted` of the `count` draws are needed, if that is given.
    """
    proposals, coins = stream.fork(0), stream.fork(1)

    def trial(indices: Array) -> tuple[Any, Array, Array]:
        values, log_chance = propose(proposals, indices)
        excess = jnp.where(jnp.isnan(log_chance), jnp.inf, log_chance)
        level = coins.levels(0, indices, (), log_chance.dtype)
        is_kept = jnp.where(level.is_upper, level.p > -jnp.expm1(log_chance), level.log_p < log_chance)
        return values, is_kept & (indices.astype(np.int32) < budget), excess.astype(np.float32)

    probe = refuse_derivative(propose(proposals, jnp.zeros(1, np.uint32)), NO_GRADIENT)[1]
    wanted = count if wanted is None else wanted
    block, most = block_size(count, (), width), jnp.asarray(budget, np.int32)
    crop = accept_reject(lambda i: lax.stop_gradient(trial(i)), count, most, block, wanted)
    worst = jnp.where(crop.worst > 64 * jnp.finfo(probe.dtype).eps, crop.worst, 0)  # beyond rounding
    values = blank(crop.values, (crop.filled >= wanted) & (worst == 0))
    return Accepted(values, crop.proposals), wanted - crop.filled, worst


def conclude(result: tuple[Accepted, Array, Array], shape: tuple[int, ...], bound: str = "bound") -> Accepted:
    """Raises if the outcome is known and bad. Gives the draws their shape."""
    accepted, missing, worst = result
    if is_concrete(worst) and np.asarray(worst) == np.inf:
        raise ValueError(
            "The density is NaN, negative or infinite at a proposal. Make it a finite density everywhere."
        )
    if is_concrete(worst) and np.asarray(worst) > 0:
        raise ValueError(
            f"{bound} is too low: a proposal exceeded it by a factor of exp({float(worst):.6g}). "
            "Raise it by at least that."
        )
    if is_concrete(missing) and np.asarray(missing) > 0:
        raise ValueError(
            f"Ran out of tries: {int(accepted.proposals):,} proposals left {int(missing):,} of "
            f"{math.prod(shape):,} draws unfilled. Propose closer to the target, or raise max_proposals."
        )
    return accepted._replace(value=jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), accepted.value))


def run_fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compiles anew, as `function` calls the user's code, whose closure may have changed since last time."""
    return compiled(lambda *arguments: function(*arguments))(*arguments)


def read_box(low: Any, high: Any, dtype: Any) -> tuple[Any, Any]:
    """The corners of a box of shape `()` or `(d,)`."""
    low, high = real_array("low", low, finite=True), real_array("high", high, finite=True)
    if max(low.ndim, high.ndim) > 1 or (low.ndim == high.ndim and low.shape != high.shape):
        raise ValueError(
            f"low and high have the shapes {low.shape} and {high.shape}. Pass two numbers or two vectors."
        )
    if is_concrete(low) and is_concrete(high) and not (np.asarray(low) < np.asarray(high)).all():
        raise ValueError(f"The box from low={low} to high={high} has zero size. Make high greater than low.")
    return low.astype(dtype), high.astype(dtype)


def in_box(stream: Stream, indices: Array, low: Array, high: Array) -> Array:
    """Uniform points of shape `(len(indices), *low.shape)`; NaN for a traced box that is no box."""
    low, high = jnp.broadcast_arrays(low, high)
    level = stream.levels(0, indices, low.shape, low.dtype)
    step = jnp.where(low < high, high - low, jnp.nan) * level.p
    return jnp.where(level.is_upper, high - step, low + step)
