"""Whole ordered samples."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._api.sample import deliver
from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_choice, check_key, check_shape, static_int
from jaxtos._jax.compiling import jit
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._jax.loops import map_points
from jaxtos._law.problem import Problem
from jaxtos._law.solving import prepare
from jaxtos._numerics.random import Level, Stream
from jaxtos._numerics.running import running_max
from jaxtos._samplers import ordered
from jaxtos._samplers.table import inversion
from jaxtos._samplers.table.tabulation import tabulate

_LEVELS = {
    "auto": ordered.sequential,
    "sort": ordered.independent,
    "sequential": ordered.sequential,
    "spacings": ordered.spacings,
}

# From this many values on, a table is cheaper than a root for each.
_TABULATED_FROM = 20_000


def _quantiles(problem: Problem, level: Level) -> Array:
    order = problem.order
    if order.is_searched and not order.has_atoms and len(level.p) >= _TABULATED_FROM:
        return inversion.quantile(tabulate(problem), problem, level)
    masses = jax.tree.map(lambda x: x[0], problem.cuts[0])

    def invert(*parts: Array) -> Array:
        if all(problem.is_open):
            return order.quantile(Level(*parts))
        return jnp.where(
            problem.is_point, problem.low, order.draw(problem.low, problem.high, Level(*parts), masses)
        )

    return map_points(invert, (level.p, level.log_p, level.is_upper), problem.batch, int(order.is_searched))


@jit("n", "shape", "method")
def _sample_sorted(key: Array, problem: Problem, *, n: int, shape: tuple[int, ...], method: str) -> Array:
    full, dtype = shape + problem.batch, problem.low.dtype
    if n * math.prod(full) == 0:
        return jnp.zeros((*full, n), dtype)
    level = jax.tree.map(
        lambda x: x.reshape(-1, *problem.batch), _LEVELS[method](Stream.of(key), n, full, dtype)
    )
    values = _quantiles(lax.stop_gradient(problem), level).reshape(n, *full)
    values = (
        jnp.sort(values, axis=0) if method == "sort" else running_max(materialize_if_large(values))
    )  # neighbours can swap by rounding
    return jnp.moveaxis(deliver(values, problem, dtype), 0, -1)


def sample_sorted(
    key: Array,
    distribution: Any,
    n: int,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    method: str = "auto",
) -> Array:
    """Draws n iid values from a distribution cut to `[low, high]`, in rising order.

    Tails and gradients are those of `sample`.

    Args:
        key: a JAX PRNG key.
        distribution: any scalar distribution that can be a component. It may have a batch shape.
        n: the static size of each ordered sample.
        low: the closed lower end, or None.
        high: the closed upper end, or None.
        shape: the shape of the samples for each batch element.
        method: `"sequential"` or `"spacings"`, which cost O(n), or `"sort"`. `"auto"` is the first.

    Returns:
        An array of shape `shape + batch_shape + (n,)`.

    Examples:
        >>> x = jaxtos.sample_sorted(jax.random.key(0), tfd.Normal(0.0, 1.0), 1000, low=10.0)
        >>> x.shape, bool((x[1:] >= x[:-1]).all())
        ((1000,), True)
    """
    check_key(key)
    check_choice("method", method, _LEVELS)
    n, shape = static_int("n", n, 0), check_shape(shape)
    check_shape((*shape, n))
    try:
        arguments = Arguments.read([distribution], 1, low, high, None)
        request = arguments.request()
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("components[0]", "distribution")) from None
    if arguments.entries.count != 1:
        raise TypeError(
            f"distribution stands for {arguments.entries.count} components. Pass one scalar distribution."
        )
    return _sample_sorted(key, prepare(request), n=n, shape=shape, method=method)
