"""`diagnose`."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtos._inputs.arguments import Arguments
from jaxtos._jax.compiling import jit
from jaxtos._law.request import Request
from jaxtos._law.solving import check_request_size, solve_in_chunks


class Diagnosis(NamedTuple):
    invalid_parameters: Array
    invalid_window: Array
    inaccurate: Array
    zero_probability: Array


@jit()
def _diagnose(request: Request) -> Diagnosis:
    problem = solve_in_chunks(request, 0)
    has_parameters = jnp.broadcast_to(request.has_valid_parameters(problem.base), problem.batch_shape)
    has_window = problem.low <= problem.high
    has_mass = ~jnp.isnan(problem.log_mass)
    return Diagnosis(
        ~has_parameters,
        ~has_window,
        has_parameters & has_window & ~has_mass,
        has_mass & ~problem.is_well_posed,
    )


def diagnose(
    components: Any,
    k: Any,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    dtype: Any = None,
    where: Any = None,
    index: Any = None,
) -> Diagnosis:
    """Which batch elements have no law, and why. The arguments are those of `sample`.

    Traced values cannot raise an error, so such an element gives NaN. This is a pure function too: return
    its result from `jit`, `vmap` or `scan` beside your draws, or pass it to `jax.debug.print`. A concrete
    parameter or bound that is invalid raises a ValueError here too.

    Returns:
        A named tuple of four boolean arrays of the batch shape. All are False where `sample` has a law to
        draw from.

        - `invalid_parameters`: a parameter is NaN or out of range, or too few components are present for `k`.
        - `invalid_window`: `low` is over `high`, or one of them is NaN.
        - `inaccurate`: a component's own cdf has run out of digits, or the average over a factor failed,
            as it does if the `fn` of a `Dependent` gives an invalid parameter.
        - `zero_probability`: everything is valid, but Y cannot lie in the window.

    Examples:
        >>> check = jax.jit(lambda rate, high: jaxtos.diagnose([tfd.Exponential(rate)], 1, high=high))
        >>> found = check(jnp.array([1.0, -1.0, 1.0]), jnp.array([2.0, 2.0, -2.0]))
        >>> found.invalid_parameters.tolist(), found.zero_probability.tolist()
        ([False, True, False], [False, False, True])
    """
    check_request_size(request := Arguments.read(components, k, low, high, dtype, where, index).request())
    return _diagnose(request)
