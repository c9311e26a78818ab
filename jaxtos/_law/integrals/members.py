"""The components at the nodes of some panels, with a check of each one's density against its own tails.

Nodes can miss a spike or an atom, but tails miss nothing. So where a density does not explain how its tail
changes across a panel, it is scaled to the panel's exact mass, and what was out of place is in doubt.
Arrays are [members, panels, nodes, *batch].
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._batching.union import FamilyUnion
from jaxtos._families.continuous.base import Continuous
from jaxtos._families.family import Family
from jaxtos._families.intervals import subtract_tails
from jaxtos._families.traits import HasTraits
from jaxtos._jax.formula import formula
from jaxtos._jax.loops import refine_if
from jaxtos._law.integrals.panels import Nodes
from jaxtos._law.noise import MOST_NOISE
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import epsilon, finite_or, is_double
from jaxtos._numerics.logspace import (
    difference,
    log_add,
    rounding_error,
    safe_log,
    share,
    softplus,
    tails_from,
)
from jaxtos._numerics.quadrature.chebyshev import NODES, measure
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.order import OrderLaw

_TAIL_ERROR = (5e-5, 1e-9)  # in float32 and float64: the relative error that a family's tail may have
_STEEPEST = 64  # a smooth log tail changes by under this many times its own size across a panel
_LEAST_POWER = 3.0  # of the place in a panel, for a tail that is to be smooth in it
_LEAST_SHARE = 0.05  # of its tail, for a panel's mass to have more digits than the quadrature has


class Checked(NamedTuple):
    """The result of `check`, as [members, panels, *batch]. `log_doubt` is the mass that is out of place."""

    log_mass: Array  # in the panel, by the tails
    log_scale: Array  # for the density. It is inf if the nodes met none of the mass.
    log_doubt: Array


def noise_of(law: HasTraits) -> float:
    """Returns the relative error that a law's masses may have beyond rounding, which is 0 if it is exact."""
    return 10 * law.mass_error + MOST_NOISE[is_double(law)] * law.is_black_box


def tail_error(law: HasTraits) -> float:
    """The relative error that one of the law's tails may have, beyond the rounding of its log."""
    return _TAIL_ERROR[is_double(law)] + noise_of(law)


def weights_at_nodes(law: OrderLaw, nodes: Nodes, right: Array) -> Weights:
    """Returns each member's log tails at the nodes, with its log density as the pivot's weight.

    If the law has no density, the pivots are the atoms' log masses. `right` holds the panels' right ends, at
    which an atom is left to the next panel.
    """
    if not law.has_density:
        return concatenate(law.weights_over(nodes.points, nodes.points))

    def evaluate(member: Family, y: Array, right: Array) -> Weights:
        is_closed = member.has_atoms or member.may_be_infinite
        return Weights.at(member.evaluate(jnp.where(y == right, member.under(y), y) if is_closed else y))

    own = law.by_member(evaluate, nodes.points, right[:, None])
    return own.replace(pivot=jnp.where(own.pivot == jnp.inf, -jnp.inf, own.pivot))


@formula
def _end_powers(first: Weights, middle: Weights, last: Weights, ends: list[Array]) -> list[Array]:
    """Returns the power with which a tail vanishes at the left end of a panel, and the log of its drift.

    The same two for the right end follow. A power is inf if the tail does not vanish there. The weights are
    those at the panel's first, middle and last nodes, which are `ends`.
    """
    (left, y, right), found = ends, []
    sides = (
        (first.below, middle.below, last.below, last.pivot, y - left),
        (last.above, middle.above, first.above, first.pivot, right - y),
    )
    for at_end, at_middle, inner, log_density, distance in sides:
        power = jnp.exp(log_density - inner + log(right - left))
        nearer = jnp.exp(middle.pivot - at_middle + log(distance))
        is_power = (at_end == -jnp.inf) & (power > 0) & (power < jnp.inf)
        drift = jnp.abs(nearer / power - 1) - 8 * rounding_error(log_density)
        found += [jnp.where(is_power, power, jnp.inf), safe_log(finite_or(drift / power, 1))]
    return found


@formula
def _on_power(own: Weights, inner: Array, power: Array, where: tuple[Array, ...]) -> Weights:
    """Returns the weights at the nodes for a tail that is a `power` of the distance to the panel's end.

    `inner` is the log of that tail at the other end. The distance, over the panel's width, is the node's
    place to the power `stretch`. Where either power is infinite, the result is `own`.
    """
    place, log_speed, stretch, is_upper = where
    log_place, rate = log(jnp.where(is_upper, 1 - place, place)), power * stretch
    log_tail = inner + rate * log_place
    below, above = tails_from(log_tail, is_upper)
    virtual = Weights(below, inner + log(rate) + (rate - 1) * log_place - log_speed, above)
    return jax.tree.map(functools.partial(jnp.where, jnp.isfinite(rate)), virtual, own)


def _fills_the_line(law: HasTraits) -> bool:
    """Whether the law's type shows that its support is the whole line."""
    if isinstance(law, FamilyUnion):
        return all(map(_fills_the_line, law.parts))
    return isinstance(law, Continuous) and type(law).support is Continuous.support


def past_the_floats(law: OrderLaw, own: Weights, nodes: Nodes) -> tuple[Weights, Nodes, Array]:
    """Returns the weights and the nodes, extended where two densities are singular at one end of a panel.

    Beside an end of their supports, those may have mass that no float tells apart. Each tail is a power of
    the distance there, so the nodes go on along those powers. The third result, [members, panels, *batch], is
    the log of the share of each member's mass that its power's drift puts in doubt.
    """
    none = jnp.full_like(own.pivot[:, :, 0], -jnp.inf)
    if not law.has_density or len(none) == 1 or all(map(_fills_the_line, law.parts)):
        return own, nodes, none

    def extended() -> tuple[Weights, Array, Array]:
        picks = 0, NODES // 2, -1
        first, middle, last = (jax.tree.map(lambda x, i=i: x[:, :, i], own) for i in picks)
        lower, lower_drift, upper, upper_drift = _end_powers(
            first, middle, last, [nodes.points[:, i] for i in picks]
        )
        is_upper = (upper < 1).sum(0) > (lower < 1).sum(0)
        power, log_drift = jnp.where(is_upper, upper, lower), jnp.where(is_upper, upper_drift, lower_drift)
        is_shared = nodes.is_final & ((power < 1).sum(0) > 1)
        stretch = jnp.where(is_shared, _LEAST_POWER / lax.stop_gradient(power).min(0), jnp.inf)[:, None]
        where = jnp.asarray(nodes.places), nodes.log_speeds, stretch, is_upper[:, None]
        found = _on_power(
            own, jnp.where(is_upper, first.above, last.below)[:, :, None], power[:, :, None], where
        )
        return found, is_shared, jnp.where(is_shared & (power < jnp.inf), jnp.minimum(log_drift, 0), -jnp.inf)

    is_used = nodes.is_final & (nodes.points[:, 0] < nodes.points[:, -1])
    own, is_shared, log_drift = refine_if(is_used, extended, (own, jnp.zeros_like(is_used), none))
    return (
        own,
        nodes._replace(is_final=nodes.is_final & ~is_shared, grain=jnp.where(is_shared, 0, nodes.grain)),
        log_drift,
    )


@formula
def _judge(start: Weights, end: Weights, sums: tuple[Array, ...], grain: Array, *, noise: float) -> Checked:
    """Returns the `Checked` for a panel, from the members' tails at its `start` and its `end`.

    `sums` holds the logs of three quadratures over it: of the density, and of its ratio to each tail.
    """
    log_sum, log_rise, log_fall = sums
    log_mass = subtract_tails((start.below, end.below), (start.above, end.above)).inside
    is_upper = start.above < end.below
    near, far = jnp.where(is_upper, start.above, end.below), jnp.where(is_upper, end.above, start.below)
    change, hazard = near - far, jnp.exp(jnp.where(is_upper, log_fall, log_rise))
    rounding = 8 * rounding_error(near)
    is_explained = jnp.abs(hazard - change) <= _TAIL_ERROR[is_double(near)] + noise + rounding * (1 + change)
    is_explained &= change < _STEEPEST * (1 - near)

    # The rounding of the nodes alone puts some mass out of place, which the scale puts right.
    misplaced, by_rounding = jnp.abs(jnp.expm1(log_sum - log_mass)), jnp.minimum(16 * grain, 0.1)
    is_grainy = (misplaced < by_rounding) & (misplaced > 1e3 * epsilon(near)) & (change > _LEAST_SHARE)
    doubt = jnp.minimum(misplaced, 1) - by_rounding - rounding - noise
    log_scale = jnp.where(log_mass == -jnp.inf, log_mass, log_mass - log_sum)
    return Checked(
        log_mass,
        jnp.where(is_explained & ~is_grainy, 0, log_scale),
        jnp.where(is_explained | (log_mass == -jnp.inf), -jnp.inf, log_mass + safe_log(doubt)),
    )


def check(law: OrderLaw, own: Weights, nodes: Nodes) -> Checked:
    """Compares each member's density with its tails, and returns its mass, scale and doubt in each panel.

    `own` holds the members' weights at the nodes. The log of a tail changes by the integral of its hazard,
    which is smooth even where the tail is steep, so that is what is compared.
    """
    hazards = [difference(own.pivot, tail) for tail in (own.below, own.above)]
    hazards = hazards if law.has_density else [safe_log(softplus(x)) for x in hazards]
    logs = jnp.concatenate([own.pivot, *hazards]) + nodes.log_speeds
    top, total, _, _ = measure(jnp.where(nodes.weights > 0, logs, -jnp.inf), nodes.weights, ())
    start, end = (jax.tree.map(lambda x, i=i: x[:, :, i], own) for i in (0, -1))
    if not law.has_density:
        start = start.replace(above=log_add(start.above, start.pivot))
        end = end.replace(below=log_add(end.below, end.pivot))
    sums = tuple(jnp.split(top + safe_log(total), 3))
    return _judge(start, end, sums, nodes.grain, noise=noise_of(law))


def scaled_pivots(own: Weights, nodes: Nodes, checked: Checked) -> Array:
    """Returns the log of each density at the nodes, times its scale from `check` and the nodes' speed.

    Mass that no node met is spread evenly over its panel.
    """
    log_mass, log_scale = checked.log_mass[:, :, None], checked.log_scale[:, :, None]
    even = (
        log_mass
        if nodes.last_terms
        else log_mass - finite_or(safe_log(nodes.weights.sum(1, keepdims=True)), 0)
    )
    return jnp.where(log_scale == jnp.inf, even, own.pivot + nodes.log_speeds + log_scale)


def is_gross(checked: Checked) -> Array:
    """Returns, for each member and panel, whether over a thousandth of its mass is in doubt.

    A jump or a spike then lies in the panel, since a smooth density would be nearly right.
    """
    return share(checked.log_doubt, checked.log_mass) > 1e-3
