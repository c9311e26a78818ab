"""The derivative of a finishing order's probability, from one more pass over its mesh.

The total is the integral of a link's density f times W = G H, the chance that the others fit around it. By
parts, a change in the link gives -W' dF and a term at each bound, which holds for a density that jumps or is
nearly constant (see `_law/integrals/flow.py`). That form cancels where the link is confined to a sliver of
its own tail, and there the density is differentiated as it stands. The rest enter through their cdfs.

A spike between two nodes keeps its mass, so the others' slopes are right. Its own cannot be seen, and is NaN.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._law.orders.chain import Chain, Crossing, Panel, cross, look
from jaxtos._law.orders.mesh import Mesh, row_of
from jaxtos._law.orders.unseen import has_unseen_mass, is_near_an_end, rise_of_rest
from jaxtos._numerics.floats import epsilon, finite_or, is_double, next_down, next_up
from jaxtos._numerics.logspace import difference
from jaxtos._numerics.quadrature.adaptive import add_up
from jaxtos._numerics.quadrature.chebyshev import NODES, WEIGHTS

# In float32 and float64: the log of the most that the form by parts may magnify the quadrature's error.
_MOST_LOG_CONDITION = (math.log(50), math.log(1000))


class Route(NamedTuple):
    """A chain, and the mesh on which its total was found."""

    chain: Chain
    mesh: Mesh


def _inside(left: Array, right: Array) -> tuple[Array, Array]:
    """Returns points just inside a panel's ends, since a cdf's derivative jumps where a support starts.

    An infinite panel adds nothing to the derivative. It gets its finite end, where no slope overflows.
    """
    left, right = finite_or(left, finite_or(right, 0)), finite_or(right, finite_or(left, 0))
    # Nodes that go by ratios crowd toward the lesser end, so a step stays within a few floats of any but 0.
    width = right - left
    up, down = (
        epsilon(x) * jnp.where(x == 0, width, jnp.minimum(width, 4 * jnp.abs(x))) for x in (left, right)
    )
    return jnp.maximum(left + up, next_up(left)), jnp.minimum(right - down, next_down(right))


def _by_parts(chain: Chain, panel: Panel, found: Crossing, of_rest: Array, at_bounds: Array) -> Array:
    """Returns the total's slopes by the log of each link's nearer tail at each node, had that been its cdf.

    `found` has H in units of the total, and `of_rest` is the slope of G_0. `at_bounds` is W at a link's high,
    -W at its low, and 0 elsewhere.
    """
    own, (shapes, log_masses, *_) = panel.members, panel.links
    before, log_before = found.below[:-1], found.log_below[:-1]
    after, log_after = found.above[1:], found.log_above[1:]
    # G rises by the link before, or by the rest's hazards. H falls by the link after.
    rise = jnp.concatenate([of_rest[None], (shapes * before)[:-1]])
    fall = jnp.concatenate([(shapes * after)[1:], jnp.zeros_like(shapes[:1])])
    rise, fall = materialize(rise), materialize(fall)  # a kernel that holds their shifts is not vectorised
    log_rise = jnp.concatenate([panel.log_rest[None], (log_masses + log_before)[:-1]]) + log_after
    log_fall = (
        jnp.concatenate([(log_masses + log_after)[1:], jnp.full_like(log_after[:1], -jnp.inf)]) + log_before
    )
    logs = jnp.stack(
        [log_rise, log_fall, jnp.where((at_bounds != 0).any(1), log_before + log_after, -jnp.inf)]
    )
    log_unit = finite_or(logs.max(0), 0)
    rise_unit, fall_unit, bound_unit = materialize(jnp.exp(logs - log_unit))[:, :, None]
    slopes = along_new_axis(WEIGHTS, panel.log_rest) * (fall_unit * fall * before - rise_unit * rise * after)
    log_tails = materialize(chain.of_links(jnp.minimum(own.log_cdf, own.log_sf)))
    return (slopes + bound_unit * at_bounds) * jnp.exp(log_tails + log_unit[:, None])


def _change_in(route: Route, row: Array) -> Array:
    """Returns one panel's part of the relative change, as a value that has that derivative."""
    chain, mesh = lax.stop_gradient(route)
    left, right = materialize((row_of(mesh.knots, row), row_of(mesh.knots, row + 1)))
    panel = look(chain.replace(law=route.chain.law), left, right, _inside(left, right))
    moving, panel = panel.members, lax.stop_gradient(panel)
    found = cross(panel, row_of(mesh.log_below, row), row_of(mesh.log_above, row + 1))
    found = found._replace(log_above=difference(found.log_above, mesh.log_total))
    fits, log_fits = found.below[:-1] * found.above[1:], found.log_below[:-1] + found.log_above[1:]

    is_finite, node = jnp.isfinite(left + right + mesh.log_total), along_new_axis(np.arange(NODES), left)
    is_used = is_finite & chain.covers(left, right)
    at_low, at_high = ((is_used & (x == y))[:, None] for x, y in ((left, chain.low), (right, chain.high)))
    at_bounds = jnp.where(at_high & (node == NODES - 1), fits, jnp.where(at_low & (node == 0), -fits, 0))
    weights = along_new_axis(WEIGHTS, left) * materialize(jnp.exp(panel.links.log_mass + log_fits))[:, None]
    posterior = materialize(jnp.where(is_used[:, None], weights * panel.links.shape * fits, 0))
    is_by_parts = mesh.findings.log_condition < _MOST_LOG_CONDITION[is_double(left)]
    is_near = is_near_an_end(chain, left, right)
    rise = rise_of_rest(chain, panel, is_near.any(0))
    by_tail = _by_parts(chain, panel, found, rise.slopes, at_bounds)
    by_tail = jnp.where((is_used & is_by_parts)[:, None], by_tail, 0)
    slopes = jnp.where(is_by_parts[:, None], by_tail, posterior)

    # Unseen mass beside an end of a support is that of a singular density, and moves only if that end does.
    is_unseen = is_finite & has_unseen_mass(mesh, chain, panel, found, rise.unseen)
    ends = finite_or(jnp.stack(route.chain.law.by_member(lambda member, _: member.moving_support(), left)), 0)
    change = (jnp.where(is_unseen & is_near, jnp.nan, jnp.zeros_like(ends)) * ends).sum((0, 1))

    # A member of the rest has the slope of its log cdf where the first link lies.
    own, is_link = panel.members, (chain.links >= 0)[:, None]
    slopes = chain.by_holder(materialize(slopes), posterior[0] * rise.factors)
    slopes = materialize(jnp.where((is_unseen & ~is_near.any(0))[:, None], jnp.nan, slopes))
    is_direct, is_upper = chain.by_holder(~is_by_parts, False)[:, None], is_link & (own.log_sf < own.log_cdf)
    log_cdf, log_sf, log_density = (finite_or(x, 0) for x in moving)
    change += (slopes * jnp.where(is_direct, log_density, jnp.where(is_upper, -log_sf, log_cdf))).sum((0, 1))
    for end, bound in ((0, route.chain.low), (-1, route.chain.high)):
        density = jnp.exp(finite_or(chain.of_links(own.log_density[:, end]), -jnp.inf) + log_fits)
        change += (
            jnp.where(at_bounds[:, end] != 0, at_bounds[:, end] * density, 0) * finite_or(bound, 0)
        ).sum(0)
    return change


def relative_change(log_total: Array, route: Route) -> Array:
    """Returns a value that has the derivative of the log of the chain's total."""
    is_needed = jnp.arange(len(route.mesh.knots) - 1) < route.mesh.panels.max(initial=0)
    return add_up(lambda row: _change_in(route, row), is_needed, jnp.zeros_like(log_total))
