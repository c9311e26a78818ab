"""`log_mass`."""

import math
from typing import Any

from jax import Array

from jaxtos._inputs.arguments import Arguments
from jaxtos._jax.compiling import jit
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._law.sensitivity import differentiable
from jaxtos._law.solving import prepare


@jit("dtype")
def _log_mass(problem: Problem, *, dtype: Any) -> Array:
    return problem.log_mass.astype(dtype)


def log_mass(
    components: Any,
    k: Any,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    dtype: Any = None,
    where: Any = None,
    index: Any = None,
) -> Array:
    """log P(low <= Y <= high), which can be differentiated twice. The arguments are those of `sample`.

    With an `index`, it is the log probability of the window and that index together.

    Returns:
        An array of the batch shape: -inf for a window of probability zero, NaN for invalid traced inputs.

    Examples:
        >>> lives = [tfd.Exponential(1.0), tfd.Exponential(3.0)]
        >>> round(float(jaxtos.log_mass(lives, k=1, low=2000.0)))
        -8000
        >>> round(float(jnp.exp(jaxtos.log_mass(lives, k=1, index=1))), 4)
        0.75
    """
    return log_mass_of(Arguments.read(components, k, low, high, dtype, where, index))


def log_mass_of(arguments: Arguments) -> Array:
    def answer(request: Request) -> Array:
        return _log_mass(prepare(request, needs_mass=False), dtype=arguments.dtype)

    return differentiable(answer, arguments.request())
