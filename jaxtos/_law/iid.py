"""Many iid components in closed form: their k-th smallest is a Beta variable through their quantile."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.family import (
    IntervalMasses,
    costly_cancellation,
    is_sliver,
    subtract_tails,
    subtraction_error,
)
from jaxtos._families.lattice import log_binomial_mass
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import refine_if
from jaxtos._law.recurrence import Block, ends_of
from jaxtos._numerics.incomplete import log_beta_kernel, log_beta_tails
from jaxtos._numerics.logspace import LOG_HALF, log_add, safe_log, tails_from_smaller
from jaxtos._numerics.quadrature import along_new_axis, log_simpson
from jaxtos._numerics.scaled import ScaledFloat


def _log_rank_between(weights: IntervalMasses, a: Array, b: Array) -> Array:
    """The mass that Beta(a, b) gives to the interval of levels that `weights` describes."""
    up_to, rest = materialize((weights.up_to, weights.rest))
    log_x, log_y = materialize(
        tails_from_smaller(jnp.stack([weights.below, up_to]), jnp.stack([rest, weights.above]))
    )
    at_zero, at_one = log_x == -jnp.inf, log_y == -jnp.inf
    log_cdf, log_sf = log_beta_tails(
        a, b, *(jnp.where(at_zero | at_one, LOG_HALF, x) for x in (log_x, log_y)), are_ranks=True
    )
    log_cdf, log_sf = materialize((log_cdf, log_sf))
    wide = subtract_tails(
        jnp.where(at_zero, -jnp.inf, jnp.where(at_one, 0, log_cdf)),
        jnp.where(at_one, -jnp.inf, jnp.where(at_zero, 0, log_sf)),
    )
    narrow = is_sliver(wide, costly_cancellation(a)) & (weights.inside > -jnp.inf)

    def integrate() -> Array:
        below, inside, above = (
            jnp.where(narrow, x, -1) for x in (weights.below, weights.inside, weights.above)
        )

        def log_density(t: Array) -> Array:
            log_x, log_y = log_add(below, inside + safe_log(t)), log_add(above, inside + safe_log(1 - t))
            log_x, log_y = materialize(tails_from_smaller(log_x, log_y))
            return log_beta_kernel(a, b, log_x, log_y) - log_x - log_y

        log_mean, error = log_simpson(*materialize(log_density(along_new_axis([0, 0.5, 1], inside))))
        return jnp.where(narrow & (error < subtraction_error(wide)), log_mean + inside, wide.inside)

    return jnp.where(weights.inside == -jnp.inf, -jnp.inf, refine_if(narrow, integrate, wide.inside))


def log_rank_mass(weights: IntervalMasses, is_point: Array | bool, under: Array, copies: int) -> Array:
    """The mass of the window, or the density at a point, for the copy that has `under` others under it."""
    weights = IntervalMasses(*jnp.broadcast_arrays(weights.below, weights.inside, weights.above, under)[:3])
    others = jnp.asarray(float(copies - 1), under.dtype)
    density = mass = jnp.zeros_like(weights.inside)
    if is_point is not False:
        density = (
            np.log(copies).item()
            + weights.inside
            + log_binomial_mass(under, others, *tails_from_smaller(weights.below, weights.above))
        )
    if is_point is not True:
        mass = _log_rank_between(weights, under + 1, jnp.maximum(others - under, 0) + 1)
    return jnp.where(under > others, -jnp.inf, jnp.where(is_point, density, mass))


def block_of(weights: IntervalMasses, is_point: Array | bool, copies: int, depth: int) -> Block:
    """`weights` has the members on its first axis. The result has the count on its second."""
    count = along_new_axis(np.arange(min(depth, copies + 1)), weights.below)
    total = jnp.asarray(float(copies), count.dtype)
    up_to, rest = ends_of(weights, is_point)
    logs = (
        log_binomial_mass(count, total, *tails_from_smaller(weights.below, rest)),
        log_binomial_mass(count, total, *tails_from_smaller(up_to, weights.above)),
        log_rank_mass(weights, is_point, count, copies),
    )
    return Block(*(ScaledFloat.from_log(x.swapaxes(0, 1)) for x in logs))
