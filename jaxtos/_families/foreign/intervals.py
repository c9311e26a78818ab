"""The mass of an interval where a class's own tails cancel: where it is narrow, or the cdf has levelled off.

The density takes over there, by Simpson's rule or by one Chebyshev panel, whichever has the least error.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.intervals import IntervalMasses, subtraction_error
from jaxtos._jax.arrays import along_new_axis
from jaxtos._numerics.logspace import log_width, safe_log, share
from jaxtos._numerics.quadrature import chebyshev
from jaxtos._numerics.quadrature.fixed import log_simpson


def kink_error(log_densities: Array) -> Array:
    """Returns the most that a kink adds to the relative error of Simpson's rule.

    That is a sixth of the second difference of the three log densities on the first axis.
    """
    first, middle, last = lax.stop_gradient(log_densities)
    return jnp.abs(first + last - 2 * middle) / 6


def usual_error(masses: IntervalMasses, log_densities: Array) -> Array:
    """Returns the relative error of an interval's mass by exact tails or by Simpson's rule, if that is less.

    `log_densities` has rows for the interval's start, middle and end.
    """
    return jnp.fmin(subtraction_error(masses), log_simpson(*log_densities)[1] + kink_error(log_densities))


def panel_of(log_density: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Returns the log density at the Chebyshev nodes of [low, high], on a new first axis.

    `low` must already have the shape of the whole batch.
    """
    return log_density(low + (high - low) * along_new_axis(chebyshev.PLACES, low))


def integrate_panel(logs: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Returns the log mass of [low, high] and its relative error, from the `logs` that `panel_of` gives.

    The error is infinite if the density is 0 or infinite at any node.
    """
    top = lax.stop_gradient(logs.max(0))
    values = share(logs, top)
    mean, *last_terms = (
        (along_new_axis(x, low) * values).sum(0) for x in (chebyshev.WEIGHTS, *chebyshev.TO_TERMS[-2:])
    )
    error = jnp.where(
        jnp.isfinite(logs).all(0), (jnp.abs(last_terms[0]) + jnp.abs(last_terms[1])) / mean, jnp.inf
    )
    return top + safe_log(mean) + log_width(low, high), lax.stop_gradient(error)
