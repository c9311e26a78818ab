"""`transform`, and the table of regions that it reads."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_rank, real_array, static_int
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import at_index, is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._law.gradient import biased
from jaxtos._law.precision import check_shares
from jaxtos._law.problem import Problem
from jaxtos._law.solving import prepare
from jaxtos._paths.ranks import MOST_STATES
from jaxtos._samplers import regions
from jaxtos._samplers.drawing import deliver_components
from jaxtos._samplers.draws import Draws


@jit("positions", "dtype")
def _transform(u: Array, problem: Problem, *, positions: tuple[int, ...], dtype: Any) -> Draws:
    u, problem = lax.stop_gradient(refuse_derivative((u, problem), biased("transform")))
    shape = jnp.broadcast_shapes(u.shape[:-1], problem.batch_shape)
    u = jnp.moveaxis(jnp.broadcast_to(u.astype(problem.low.dtype), (*shape, u.shape[-1])), -1, 0)
    draws = regions.transform(u, problem, np.array(positions))
    value = jnp.where(((u >= 0) & (u <= 1)).all(0), draws.value, jnp.nan)
    draws = Draws(value, jnp.moveaxis(draws.components, 0, -1), draws.index)
    return deliver_components(
        draws, problem.is_well_posed & problem.has_shares, jnp.array(positions, np.int32), dtype
    )


def transform(
    u: Any, components: Any, k: Any, low: Any = -math.inf, high: Any = math.inf, *, dtype: Any = None
) -> Draws:
    """The map of Morrison and Pinkney (2019) from the unit cube onto the event, with no key.

    Uniform points give exact draws, so it serves quasi-Monte Carlo and antithetic points. The last
    coordinate picks a row of `region_table` and is then reused, so prefer float64 when there are many rows.
    Differentiating raises: use `expectation`. The other arguments are those of `sample`.

    Args:
        u: points of the closed unit cube, of shape `[..., n]`. The leading axes broadcast with the batch.

    Returns:
        `Draws`, whose `components` have the broadcast shape of `u`.

    Examples:
        >>> pair = [tfd.Uniform(0.0, 1.0), tfd.Uniform(0.0, 1.0)]
        >>> jaxtos.transform([0.5, 0.25], pair, k=1, low=0.5).components.tolist()
        [0.75, 0.625]
    """
    arguments, u = Arguments.read(components, k, low, high, dtype), real_array("u", u)
    n = (request := arguments.request()).n
    regions.check_rows(n, k := regions.static_rank(request, "transform"))
    if (volumes := regions.count_rows(n, k) * math.prod(request.batch_shape)) > MOST_STATES:
        raise ValueError(
            f"transform needs {volumes:,} volumes for the batch shape {request.batch_shape}, over the "
            f"limit of {MOST_STATES:,}. Split the batch, or use sample_components."
        )
    if u.shape[-1:] != (n,):
        raise ValueError(
            f"u has the shape {u.shape}. Give it a last axis of length {n}, one for each component."
        )
    try:
        shape = np.broadcast_shapes(u.shape[:-1], request.batch_shape)
    except ValueError:
        raise ValueError(
            f"u has the shape {u.shape}. Its leading axes must broadcast with {request.batch_shape}."
        ) from None
    if is_concrete(u) and (faults := (np.asarray(u) < 0) | (np.asarray(u) > 1)).any():
        raise ValueError(
            f"u holds {np.asarray(u)[faults][0]}{at_index(faults)}. Pass points of the unit cube."
        )
    problem = prepare(request.replace(batch_shape=shape[len(shape) - len(request.batch_shape) :]))
    check_shares(problem)
    draws = _transform(u, problem, positions=tuple(request.positions().tolist()), dtype=arguments.dtype)
    return draws._replace(components=arguments.label(draws.components))


def region_table(n: int, k: int) -> np.ndarray:
    """The paper's regions: every way to place n components so that the k-th smallest is in the window.

    Returns:
        A cached, read-only `int8` array of shape `[regions, n]`, in lexicographic order:
        -1 is under the window, 0 in it and 1 over it.

    Examples:
        >>> jaxtos.region_table(2, 1).tolist()
        [[0, 0], [0, 1], [1, 0]]
    """
    n = static_int("n", n, 1)
    k = check_rank(k, n)
    regions.check_rows(n, k)
    return regions.table(n, k)
