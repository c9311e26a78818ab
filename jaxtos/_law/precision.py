"""What an eager call does when its window is too rare for its dtype.

A density, a draw's gradient and the odds between two components are each a ratio to the window's mass. That
is held as a log, so they take on its rounding. A compiled program gives NaN where that `is_swamped`. A call
whose values are known does better: it works in float64 if it can, and otherwise raises an error.
"""

import contextlib
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtos._jax.arrays import cast
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.internals import eval_context
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._law.solving import has_any_factor, prepare, remedy_for_depth
from jaxtos._numerics.logspace import is_swamped

T = TypeVar("T")

# Under these log masses, a ratio has fewer than 5 digits in float32, and fewer than 3.
DEEP, VERY_DEEP = -100.0, -1e4


def is_deep(problem: Problem, log_mass: float = DEEP) -> bool:
    """Whether the problem is concrete and some batch element's window has a log mass under `log_mass`."""
    return is_concrete(problem.log_weight) and bool((np.asarray(problem.log_weight) < log_mass).any())


def _refuse_depth(problem: Problem) -> NoReturn:
    """Raises the ValueError for a window so rare that a ratio to its mass has no digits."""
    log_weight = np.asarray(problem.log_weight)
    with jax.enable_x64(True):
        can_widen = not np.any(is_swamped(jnp.asarray(log_weight, np.float64)))
    raise ValueError(
        f"The window's log mass is {log_weight.min():.3g}, whose rounding swamps every ratio to it in "
        f"{log_weight.dtype}, such as a density or the odds between components. {remedy_for_depth(can_widen)}"
    )


def check_ratios(problem: Problem) -> None:
    """Raises a ValueError if the problem is concrete, and a ratio to its mass would have no digits."""
    with eval_context():
        if is_deep(problem, VERY_DEEP) and np.any(is_swamped(problem.log_weight)):
            _refuse_depth(problem)


def check_shares(problem: Problem) -> None:
    """Raises a ValueError if the problem is concrete, and the odds between its boxes have no digits."""
    with eval_context():
        if is_deep(problem, VERY_DEEP) and not np.all(problem.has_shares):
            _refuse_depth(problem)


def in_float64(answer: Callable[[Request, Problem], T], request: Request) -> T | None:
    """Returns `answer(request, problem)` for a concrete request that is cast to float64 and solved again.

    It returns None if the request is in float64 already, if it has a factor at any depth, or if the attempt
    raises a TypeError or a ValueError.
    """
    if request.low.dtype == np.float64 or has_any_factor(request):
        return None
    # A user's class may work in float32 alone, as JAX makes it if it reads a global NumPy array.
    with jax.enable_x64(True), contextlib.suppress(TypeError, ValueError):
        return answer(wide := cast(request, np.float64), prepare(wide))
    return None
