"""Many iid components in closed form: their k-th smallest is a Beta variable through their quantile.

See David and Nagaraja (2003), section 2.1.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families import intervals
from jaxtos._families.discrete.counts import log_binomial_mass
from jaxtos._families.intervals import IntervalMasses, subtract_tails, subtraction_error
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import refine_if
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails
from jaxtos._numerics.logspace import LOG_HALF, log_add, safe_log, tails_from_smaller, tails_within
from jaxtos._numerics.quadrature.fixed import log_simpson
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._paths.path_sum import Weights
from jaxtos._paths.recurrence import Bundle


def _log_rank_between(masses: IntervalMasses, a: Array, b: Array) -> Array:
    """Returns the log mass that Beta(a, b) gives to the interval of levels that `masses` describes."""
    up_to, rest = materialize((masses.up_to, masses.rest))
    levels = tails_from_smaller(jnp.stack([masses.below, up_to]), jnp.stack([rest, masses.above]))
    log_x, log_y = materialize(levels)
    at_zero, at_one = log_x == -jnp.inf, log_y == -jnp.inf
    inner = (jnp.where(at_zero | at_one, LOG_HALF, x) for x in (log_x, log_y))
    log_cdf, log_sf = materialize(log_beta_tails(a, b, *inner, are_ranks=True))
    wide = subtract_tails(*tails_within(log_cdf, log_sf, at_zero, at_one))
    narrow = intervals.is_sliver(wide, intervals.costly_cancellation(a)) & (masses.inside > -jnp.inf)

    def integrate() -> Array:
        below, inside, above = (jnp.where(narrow, x, -1) for x in (masses.below, masses.inside, masses.above))

        def log_density(t: Array) -> Array:
            log_x, log_y = log_add(below, inside + safe_log(t)), log_add(above, inside + safe_log(1 - t))
            log_x, log_y = materialize(tails_from_smaller(log_x, log_y))
            return log_beta_kernel(a, b, log_x, log_y) - log_x - log_y

        log_mean, error = log_simpson(*materialize(log_density(along_new_axis([0, 0.5, 1], inside))))
        return jnp.where(narrow & (error < subtraction_error(wide)), log_mean + inside, wide.inside)

    return jnp.where(masses.inside == -jnp.inf, -jnp.inf, refine_if(narrow, integrate, wide.inside))


def log_rank_mass(weights: Weights, is_point: Array | bool, under: Array, copies: int) -> Array:
    """Returns the log probability that the order statistic of rank `under + 1` is in the window.

    It is that of `copies` iid components with these weights. Where `is_point`, the result is its log density.
    The weights and `under`, which is a float, broadcast together. It is -inf where the rank is over `copies`.
    """
    weights = Weights(*jnp.broadcast_arrays(weights.below, weights.pivot, weights.above, under)[:3])
    others = jnp.asarray(float(copies - 1), under.dtype)
    density = mass = jnp.zeros_like(weights.pivot)
    if is_point is not False:
        tails = tails_from_smaller(weights.below, weights.above)
        density = math.log(copies) + weights.pivot + log_binomial_mass(under, others, *tails)
    if is_point is not True:
        mass = _log_rank_between(weights.masses(False), under + 1, jnp.maximum(others - under, 0) + 1)
    return jnp.where(under > others, -jnp.inf, jnp.where(is_point, density, mass))


def bundle_of(weights: Weights, is_point: Array | bool, copies: int, depth: int) -> Bundle:
    """Returns the bundles of members that each have `copies` iid copies, from weights as [members, *batch].

    Each field is [members, counts, *batch], for the counts from 0 that are under `depth` and at most
    `copies`.
    """
    count = along_new_axis(np.arange(min(depth, copies + 1)), weights.below)
    total = jnp.asarray(float(copies), count.dtype)
    up_to, rest = (masses := weights.masses(is_point)).up_to, masses.rest
    logs = (
        log_binomial_mass(count, total, *tails_from_smaller(weights.below, rest)),
        log_binomial_mass(count, total, *tails_from_smaller(up_to, weights.above)),
        log_rank_mass(weights, is_point, count, copies),
    )
    return Bundle(*(ScaledFloat.from_log(x.swapaxes(0, 1)) for x in logs))
