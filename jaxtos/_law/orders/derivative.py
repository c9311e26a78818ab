"""The derivative of a finishing order's probability, from one more pass over its mesh.

The total is the integral of a link's density f times W = G H, the chance that the others fit around it. By
parts, a change in the link gives -W' dF and a term at each bound, which holds for a density that jumps or is
nearly constant (see `_law/integrals/flow.py`). That form cancels where the link is confined to a sliver of its
own tail, and there the density is differentiated as it stands. The rest enter through their cdfs.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import nan_derivative_where
from jaxtos._jax.fusion import materialize
from jaxtos._law.orders.chain import Chain, cross, look
from jaxtos._law.orders.mesh import Mesh, row_of
from jaxtos._numerics.floats import epsilon, finite_or, is_double, next_down, next_up
from jaxtos._numerics.logspace import difference, share
from jaxtos._numerics.quadrature.adaptive import MOST_ERROR, add_up
from jaxtos._numerics.quadrature.chebyshev import NODES, WEIGHTS
from jaxtos._paths.path_sum import look_up

# In float32 and float64: the log of the most that the form by parts may magnify the quadrature's error.
_MOST_LOG_CONDITION = (math.log(50), math.log(1000))
_BLURRED_SPIKE = 0.25  # with this much of a link's mass between a few floats, none of its slopes is known


class Route(NamedTuple):
    chain: Chain
    mesh: Mesh


def _inside(left: Array, right: Array) -> tuple[Array, Array]:
    """Just inside a panel's ends, since the derivative of a cdf jumps where a support starts."""
    step = epsilon(left) * finite_or(right - left, 0)
    return jnp.maximum(left + step, next_up(left)), jnp.minimum(right - step, next_down(right))


def _change_in(route: Route, row: Array) -> Array:
    """One panel's part of the relative change, as a value that has that derivative."""
    (chain, mesh), fixed = lax.stop_gradient(route), lax.stop_gradient
    left, right = materialize((row_of(mesh.knots, row), row_of(mesh.knots, row + 1)))
    panel = look(chain.replace(law=route.chain.law), left, right, _inside(left, right))
    moving, panel = panel.members, fixed(panel)
    found = cross(panel, row_of(mesh.log_below, row), row_of(mesh.log_above, row + 1))
    own, weights, node = panel.members, along_new_axis(WEIGHTS, left), along_new_axis(np.arange(NODES), left)
    log_tails = chain.of_links(jnp.minimum(own.log_cdf, own.log_sf))

    # Link j has the flow f_j G_(j-1) upward and f_j H_j downward. The rest's is the slope of G_0.
    log_masses, shapes = panel.links.log_mass, panel.links.shape
    before, after = found.below[:-1], found.above[1:]
    log_before, log_after = found.log_below[:-1], difference(found.log_above[1:], mesh.log_total)
    hazard = chain.of_rest(
        chain.law.by_presence(finite_or(share(own.log_density + panel.log_speeds, own.log_cdf), 0), 0)
    )
    rising = jnp.concatenate(
        [(jnp.where(chain.is_point[0], 0, hazard) * panel.rest)[None], (shapes * before)[:-1]]
    )
    log_rising = jnp.concatenate([panel.log_rest[None], (log_masses + log_before)[:-1]])
    falling = jnp.concatenate([(shapes * after)[1:], jnp.zeros_like(shapes[:1])])
    log_falling = jnp.concatenate([(log_masses + log_after)[1:], jnp.full_like(log_masses[:1], -jnp.inf)])

    def by_tail(log_unit: Array) -> Array:
        return jnp.exp(log_tails + log_unit[:, None])

    is_used = (chain.covers(left, right) & jnp.isfinite(left + right + mesh.log_total))[:, None]
    sides = (node == NODES - 1) & (right == chain.high)[:, None], (node == 0) & (left == chain.low)[:, None]
    at_bounds = jnp.where(is_used, jnp.where(sides[0], 1, 0) - jnp.where(sides[1], 1, 0), 0) * before * after
    by_parts = weights * (
        by_tail(log_falling + log_before) * falling * before
        - by_tail(log_rising + log_after) * rising * after
    )
    by_parts += jnp.where(at_bounds != 0, at_bounds * by_tail(log_before + log_after), 0)
    posterior = jnp.where(
        is_used, weights * shapes * before * after * jnp.exp(log_masses + log_before + log_after)[:, None], 0
    )
    is_by_parts = (mesh.findings.log_condition < _MOST_LOG_CONDITION[is_double(left)])[:, None]
    slopes = materialize(
        (jnp.where(is_used & is_by_parts, by_parts, 0), jnp.where(is_by_parts, 0, posterior))
    )

    by_tails, by_density = (
        jnp.where((chain.links >= 0)[:, None], look_up(x, jnp.maximum(chain.links, 0)[:, None]), 0)
        for x in slopes
    )
    is_upper, by_rest = own.log_sf < own.log_cdf, jnp.where((chain.links < 0)[:, None], posterior[0], 0)
    factors = jnp.where(is_upper, 0, by_tails) + by_rest, jnp.where(is_upper, -by_tails, 0), by_density
    change = sum((x * finite_or(y, 0)).sum((0, 1)) for x, y in zip(materialize(factors), moving, strict=True))
    log_gains = finite_or(chain.of_links(own.log_density), -jnp.inf) + (log_before + log_after)[:, None]
    gains = jnp.where(at_bounds != 0, at_bounds * jnp.exp(log_gains), 0)
    return change + (
        gains[:, 0] * finite_or(route.chain.low, 0) + gains[:, -1] * finite_or(route.chain.high, 0)
    ).sum(0)


def relative_change(log_total: Array, route: Route) -> Array:
    """A value that has the derivative of the log of the chain's total, which is NaN where no float shows it."""
    mesh, law, blurred = route.mesh, route.chain.law, route.mesh.findings.blurred
    is_needed = np.arange(len(mesh.knots) - 1) < mesh.count.max(initial=0)
    change = add_up(lambda row: _change_in(route, row), is_needed, jnp.zeros_like(log_total))
    change = jnp.where(log_total == -jnp.inf, 0, change)
    ends = sum(
        finite_or(x, 0).sum(0) for x in law.by_member(lambda member, _: member.moving_support(), log_total)
    )
    is_singular = blurred > 10 * MOST_ERROR[is_double(log_total)]
    return (
        nan_derivative_where(blurred > _BLURRED_SPIKE, change)
        + jnp.where(is_singular, jnp.nan, 0).astype(change.dtype) * ends
    )
