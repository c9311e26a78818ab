"""Whole ordered samples, from the order statistics of n uniforms (Devroye, 1986, section V.3).

A quantile function keeps the order, so sorted uniforms give a sorted sample. Each method returns them as a
`Level` of shape [n, *batch], so that both ends keep their digits.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.chunks import map_points
from jaxtos._jax.compiling import jit
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._law.problem import ScalarProblem
from jaxtos._numerics.elementary import expm1_over, log
from jaxtos._numerics.logspace import LOG_HALF
from jaxtos._numerics.random import Level, Stream
from jaxtos._numerics.running import running_max, running_sum
from jaxtos._samplers.drawing import deliver
from jaxtos._samplers.table import inversion, tabulation


def _from_both_ends(below: Array, above: Array) -> Level:
    return Level.of_tail(jnp.minimum(below, above), above < below)


def independent(stream: Stream, n: int, batch: tuple[int, ...], dtype: DTypeLike) -> Level:
    """Returns n independent uniform levels, in no order. The values are sorted afterwards."""
    return stream.levels(0, jnp.arange(n, dtype=np.uint32), batch, dtype)


def sequential(stream: Stream, n: int, batch: tuple[int, ...], dtype: DTypeLike) -> Level:
    """Returns n rising uniform levels u_i, where log(1 - u_i) is the running sum of log(V_j) / (n - j + 1).

    The V_j are independent uniforms.
    """
    gaps = stream.exponentials(n, batch, dtype)
    hazard = running_sum(gaps / along_new_axis(jnp.arange(n, 0, -1), gaps[0]))
    is_upper = hazard > -LOG_HALF
    below = hazard * expm1_over(-hazard)
    log_p = materialize_if_large(jnp.where(is_upper, -hazard, log(below)))
    return Level(jnp.where(is_upper, jnp.exp(-hazard), below), log_p, is_upper)


def spacings(stream: Stream, n: int, batch: tuple[int, ...], dtype: DTypeLike) -> Level:
    """Returns n rising uniform levels, as the running sums of n + 1 exponentials over their total.

    Each end is summed from its own side.
    """
    gaps = stream.exponentials(n + 1, batch, dtype)
    below, above = running_sum(gaps)[:-1], running_sum(gaps, reverse=True)[1:]
    total = below[-1] + above[-1]
    return _from_both_ends(below / total, above / total)


SORTED_METHODS = {"auto": sequential, "sort": independent, "sequential": sequential, "spacings": spacings}
# From this many values on, a table is cheaper than a root for each.
_TABULATED_FROM = 20_000


def _quantiles(problem: ScalarProblem, level: Level) -> Array:
    """Returns the quantiles at levels of shape [count, *batch] of one component, given the window."""
    order = problem.base
    if order.is_searched and not order.has_atoms and len(level.p) >= _TABULATED_FROM:
        return inversion.quantile(tabulation.tabulate(problem), problem, level)
    masses = jax.tree.map(lambda x: x[0], problem.weights[0]).masses(problem.is_point)

    def invert(*parts: Array) -> Array:
        if all(problem.is_open):
            return order.quantile(Level(*parts))
        values = order.draw(problem.low, problem.high, Level(*parts), masses)
        return jnp.where(problem.is_point, problem.low, values)

    parts = level.p, level.log_p, level.is_upper
    return map_points(invert, parts, problem.batch_shape, int(order.is_searched))


@jit("n", "shape", "method")
def draw_sorted(key: Array, problem: ScalarProblem, *, n: int, shape: tuple[int, ...], method: str) -> Array:
    """Returns n iid draws from the problem's law in rising order, as [*shape, *batch, n].

    They have their implicit gradient. `method` is a key of `SORTED_METHODS`.
    """
    full, dtype = shape + problem.batch_shape, problem.low.dtype
    if n * math.prod(full) == 0:
        return jnp.zeros((*full, n), dtype)
    level = SORTED_METHODS[method](Stream.of(key), n, full, dtype)
    level = jax.tree.map(lambda x: x.reshape(-1, *problem.batch_shape), level)
    values = _quantiles(lax.stop_gradient(problem), level).reshape(n, *full)
    # Neighbours can swap by rounding.
    values = jnp.sort(values, axis=0) if method == "sort" else running_max(materialize_if_large(values))
    return jnp.moveaxis(deliver(values, problem.law, problem.is_well_posed, dtype), 0, -1)
