"""The derivative of the moments about a centre, from a second pass over their panels.

The adaptive search is a loop that reverse mode cannot go through. So its panels and the centre are held
still, and the tails at their nodes are differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.derived.truncated import Truncated
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._law.integrals.flow import MOST_LOG_SCALE, movement
from jaxtos._law.integrals.members import noise_of
from jaxtos._law.integrals.panels import Nodes, panels_for
from jaxtos._law.moments import power_tails
from jaxtos._law.moments.tails import log_tail, terms_at
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import (
    finite_or,
)
from jaxtos._numerics.logspace import log_sum, rounding_error, safe_log, share
from jaxtos._numerics.quadrature import adaptive


def _log_scale(law: Truncated, centre: Array, nodes: Nodes, left: Array, right: Array) -> Array:
    """Returns the log of a correction to each panel's weights, as [panels, *batch].

    A parameter moves a tail as its density does. Where the nodes are rounded enough to misjudge a spike of
    that density, it is scaled to the panel's mass, as in `members`. Elsewhere the log is 0.
    """

    def at(y: Array) -> Array:
        return terms_at(law, centre, nodes._replace(points=y), left, right).log_masses

    def rescaled() -> Array:
        logs, slopes = jax.jvp(at, (nodes.points,), (jnp.ones_like(nodes.points),))
        near, far = jnp.maximum(logs[:, 0], logs[:, -1]), jnp.minimum(logs[:, 0], logs[:, -1])
        log_density = finite_or(logs + safe_log(jnp.abs(slopes)), -jnp.inf)
        log_scale = near + safe_log(1 - share(far, near)) - log_sum(log_density + nodes.log_weights, 1)
        has_digits = nodes.is_grainy & (
            near - far > 1e3 * rounding_error(near + law.log_mass) + 10 * noise_of(law)
        )
        is_used = has_digits & (nodes.is_final | (jnp.abs(log_scale) < 0.2))
        return jnp.where(is_used, jnp.where(log_scale > MOST_LOG_SCALE, jnp.nan, log_scale), 0)

    return loops.refine_if(nodes.is_grainy, rescaled, jnp.zeros_like(left))


class Route(NamedTuple):
    """What the derivative of the moments about the centre needs. The last two have a first axis of powers."""

    law: Truncated
    centre: Array
    record: adaptive.Record
    probes: Array
    log_units: Array
    has_rest: Array


def _rests(route: Route) -> Array:
    """Returns the two moments' parts beyond the probes, as [2, *batch], each in its unit."""
    is_upper = along_new_axis([0, 1], route.probes[0]) == 1
    logs = log_tail(route.law, route.probes, is_upper).swapaxes(0, 1)[:3]
    log_reach, found = log(jnp.abs(route.probes[:, -1])), []
    for power, has_rest, log_unit in zip((1, 2), route.has_rest, route.log_units, strict=True):
        harmless = along_new_axis([0, 0, -3], logs[0])
        log_rest = power_tails.log_rest(
            jnp.where(has_rest, logs, harmless), jnp.where(has_rest, log_reach, 1), power
        )[0]
        under, over = jnp.exp(jnp.where(has_rest, log_rest - log_unit, -jnp.inf))
        found.append(over + (-1) ** power * under)
    return jnp.stack(found)


def relative_change(_: Array, route: Route) -> Array:
    """Returns an array, [2, *batch], with the derivative of the first two moments about the centre.

    Each is divided by its unit, `exp(route.log_units)`. This is a surrogate for `with_derivative`, so its
    value is not used.
    """
    law, centre, record, _, log_units, has_rest = route

    def of_panels(row: Array) -> Array:
        left, right = record.pair(row)
        nodes = panels_for(law).nodes_again(left, right)
        log_masses, first, second = terms_at(law, centre, nodes, left, right)
        log_weights = jnp.where((left < right)[:, None], nodes.log_weights, -jnp.inf)
        if law.has_density:
            log_weights += _log_scale(lax.stop_gradient(law), centre, nodes, left, right)[:, None]
        logs = log_masses + log_weights
        return jnp.stack([first * jnp.exp(logs - log_units[0]), jnp.exp(logs + second - log_units[1])]).sum(
            (1, 2)
        )

    change = adaptive.add_up(of_panels, record.has_pairs(), jnp.zeros_like(log_units))
    change += loops.refine_if(has_rest, lambda: _rests(route), jnp.zeros_like(log_units))
    if law.has_atoms and law.has_density:  # the panels stand still, so an atom that moves brings its own
        start = jnp.where(record.left < record.right, record.left, jnp.inf).min(0)
        atoms = jnp.sort(law.atoms(jnp.minimum(start, centre)), 0)
        at = lax.stop_gradient(atoms)
        is_new = jnp.concatenate([jnp.ones_like(at[:1], bool), at[1:] != at[:-1]]) & jnp.isfinite(at)
        pull = jnp.where(is_new, jnp.exp(lax.stop_gradient(law).log_between(at, at)) * movement(atoms), 0)
        change += jnp.stack([pull, 2 * finite_or(at - centre, 0) * pull]).sum(1) * jnp.exp(-log_units)
    return change
