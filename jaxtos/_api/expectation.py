"""`expectation`."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_key, static_int
from jaxtos._law.precision import check_shares
from jaxtos._law.sensitivity import tethers_of
from jaxtos._law.solving import prepare
from jaxtos._samplers.averaging import average, draw_with_log_ratio
from jaxtos._samplers.drawing import Plan
from jaxtos._samplers.methods import sampler_named


def expectation(
    fn: Callable[[Any], Any],
    key: Array,
    components: Any,
    k: Any,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    num_draws: int,
    dtype: Any = None,
    where: Any = None,
    index: Any = None,
) -> Any:
    """The Monte Carlo mean of `fn(x)`, for the components x given that their k-th smallest is in the window.

    Its first derivative is unbiased, with discrete components too, provided that `fn` is continuous in
    the continuous components. The other arguments are those of `sample`.

    Args:
        fn: maps one vector of shape `(n,)` to a pytree of arrays. It may close over traced values.
            For components in a dict, it gets a dict. An absent component is 0.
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
    check_function_and_key(fn, key)
    return mean_of(fn, key, Arguments.read(components, k, low, high, dtype, where, index), num_draws)


def check_function_and_key(fn: Any, key: Array) -> None:
    if not callable(fn):
        raise TypeError(f"fn={fn!r:.60} is not callable. Pass the function first, then the key.")
    check_key(key)


def mean_of(fn: Callable[[Any], Any], key: Array, arguments: Arguments, num_draws: int) -> Any:
    request, count = arguments.request(), static_int("num_draws", num_draws, 1)
    plan = Plan(sampler_named("pivot", request), (count,), arguments.dtype, with_components=True)
    plan.sampler.check(request)
    check_shares(problem := prepare(request))
    x, log_ratio = draw_with_log_ratio(key, request, problem, request.positions(), plan=plan)
    for _ in range(log_ratio.ndim):
        fn = jax.vmap(fn)
    tethers = tethers_of(request)
    return jax.tree.map(lambda values: average(values, log_ratio, tethers), fn(arguments.label(x)))
