"""Mass that a panel's nodes do not show: at a pole of a density, or in a spike between two floats.

An order's probability needs only the cdfs there. Its derivative needs the densities too, so each is checked
against its cdf.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._law.integrals.members import tail_error
from jaxtos._law.integrals.spacing import sizes_of
from jaxtos._law.orders.chain import Chain, Crossing, Panel
from jaxtos._law.orders.mesh import Mesh, tolerance_of
from jaxtos._numerics.floats import clamp, epsilon, finite_or
from jaxtos._numerics.logspace import rounding_error, share, sum_rows
from jaxtos._numerics.quadrature.chebyshev import NODES, WEIGHTS

_MOST_UNSEEN = 10  # tolerances; a density that the search has resolved is never off by as much in one panel
_NEAR_AN_END = 1e4  # floats; a density that is singular at an end of its support is smooth beyond this many


class Rise(NamedTuple):
    """How G_0 rises across a panel, in units of its value at the right end."""

    slopes: Array  # at the nodes
    factors: Array  # [n, nodes, *batch]: by which each member's hazard was corrected
    unseen: Array  # the part of the rise that the nodes did not show


def rise_of_rest(chain: Chain, panel: Panel, has_end: Array) -> Rise:
    """Returns the rise of G_0, from the hazards of the rest.

    The search resolves G_0 but not its slope, and what the quadrature of that misses is at a pole or a spike.
    So the greatest node takes whatever value gives the integral that the cdfs allow. The change falls to the
    members whose supports end here, which `has_end` marks, or else to the one with the greatest hazard.
    """
    if chain.law.n == len(chain.low):
        return Rise(jnp.zeros_like(panel.rest), jnp.ones_like(panel.rest), jnp.zeros_like(panel.log_rest))
    own, weights = panel.members, along_new_axis(WEIGHTS, panel.log_rest)
    is_counted = chain.law.by_presence((chain.links < 0) & ~chain.is_point[0], False)[:, None]
    hazards = finite_or(share(own.log_density + panel.log_speeds, own.log_cdf), 0)
    terms = materialize(jnp.where(is_counted, hazards * panel.rest, 0))
    slopes, has_end = materialize(sum_rows(terms)), is_counted & has_end[:, None]
    exact = jnp.where(chain.is_point[0], 0, -jnp.expm1(chain.of_rest(panel.log_steps)))
    slack = tail_error(chain.law) + 8 * rounding_error(panel.log_rest)
    rise = clamp(seen := (weights * slopes).sum(0), exact - slack, exact + slack)
    is_mended = (along_new_axis(np.arange(NODES), rise) == slopes.argmax(0)) & (rise != seen)
    left_over = rise - jnp.where(is_mended, 0, weights * slopes).sum(0)
    slopes = materialize(jnp.where(is_mended, left_over / weights, slopes))
    is_cause = is_mended & jnp.where(has_end.any(0), has_end, terms == terms.max(0))
    causes, others = (sum_rows(jnp.where(x, terms, 0)) for x in (is_cause, ~is_cause))
    return Rise(
        slopes, jnp.where(is_cause, finite_or((slopes - others) / causes, 1), 1), jnp.abs(rise - seen)
    )


def has_unseen_mass(mesh: Mesh, chain: Chain, panel: Panel, found: Crossing, unseen_rise: Array) -> Array:
    """Returns, as [n, *batch], whether a member is too likely to lie where the panel's nodes do not show it.

    `found` has H in units of the total, so that the chance is one given the order.
    """
    links = panel.links
    of_links = links.doubt * jnp.exp(links.log_mass + found.log_below[:-1] + found.log_above[1:])
    steps = jnp.where(links.log_mass[0] > -jnp.inf, jnp.minimum(-jnp.expm1(panel.log_steps), unseen_rise), 0)
    of_rest = steps * jnp.exp(panel.log_rest + found.log_above[0])
    # Where the floats are fine, the search has split the panel as far as it matters.
    is_grainy = panel.is_final | (panel.blur > epsilon(panel.blur) ** 0.6)
    return is_grainy & (chain.by_holder(of_links, of_rest) > _MOST_UNSEEN * tolerance_of(mesh))


def is_near_an_end(chain: Chain, left: Array, right: Array) -> Array:
    """Returns, as [2, n, *batch], whether the start and the end of each member's support lie by the panel."""
    reach = _NEAR_AN_END * epsilon(left) * sizes_of(left, right)[1]
    ends = chain.sign * jnp.stack(chain.law.by_member(lambda member, _: member.support(), left))
    return (left - reach <= ends) & (ends <= right + reach)
