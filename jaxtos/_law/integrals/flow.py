"""The derivative of the integral of a `Tally`, from a second pass over its panels.

A member supplies the integral of f W. The change in its density f is the change in its cdf F, differentiated,
so by parts it gives -W' dF and a term at each bound. That form needs no derivative of f. So it holds for a
density that jumps at a point that moves, and does not cancel for a component that is nearly constant.

It does cancel in a window that is a sliver of the member's tail, and it does not hold across atoms. There the
density is differentiated as it stands.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._families.intervals import costly_cancellation, subtract_tails
from jaxtos._jax.derivatives import differential, refuse_curvature, refuse_derivative
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import refine_if
from jaxtos._law.integrals import members
from jaxtos._law.integrals.grid import MOST_PAGES, Axis, Grid, has_plain_members, scores_of
from jaxtos._law.integrals.panels import Nodes, panels_for
from jaxtos._law.integrals.tally import Tally
from jaxtos._numerics.floats import epsilon, finite_or, number_or
from jaxtos._numerics.logspace import difference
from jaxtos._numerics.quadrature.adaptive import Record, add_up
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.order import OrderLaw

_MOVING_JUMPS = (
    "The chance that a component supplies Y has no derivative with respect to a parameter that moves an atom "
    "or the end of a support, in a law that has atoms beside a density. Take finite differences, or use "
    "jax.lax.stop_gradient."
)
MOST_LOG_SCALE = 8.0  # of a density, beyond which the nodes were over 4 standard deviations from its spike
_LOG_BULK = -3.0  # a panel with this much of a member's mass spans a good part of its spread
_MOST_LOG_RATE = 60.0  # a tail that falls faster than this has underflowed, and has no digits


class Route(NamedTuple):
    """An integral, and the nodes by which it was found."""

    tally: Tally
    ends: tuple[Array, Array] | None  # None for the whole line
    grid: Grid | None
    record: Record


class _Held(NamedTuple):
    """The coefficients of a differential at some nodes, which stay still while the weights move.

    `by_parts` marks the members that are integrated by parts. `log_total` is the log of each entry's
    integral.
    """

    tally: Tally
    own: Weights
    log_weights: Array
    log_scale: Array  # see `members`
    by_parts: Array
    log_total: Array


def guard_derivatives(value: Array, law: OrderLaw, ends: Sequence[Array]) -> Array:
    """Returns the integral `value`, made to raise for a derivative that its panels cannot give.

    The panels stand still. So beside a density they follow no atom, and in a second derivative they follow
    neither a kink nor the `ends` of the interval.
    """
    breakpoints = law.breakpoints() if law.has_density else []
    if law.has_atoms:
        breakpoints = refuse_derivative(breakpoints, _MOVING_JUMPS)
    return refuse_curvature(value, [*ends, *breakpoints])


def movement(x: Array) -> Array:
    """Returns zeros that have the derivative of x wherever x is finite."""
    x = finite_or(x, 0)
    return x - lax.stop_gradient(x)


def _step(moving: Array, held: Array) -> Array:
    """Returns `moving - held`, or 0 where `held` is not finite."""
    return jnp.where(jnp.isfinite(held), moving - finite_or(held, 0), 0)


def _in_totals(logs: Array, log_total: Array) -> Array:
    """Returns `exp(logs)` over each entry's total, and 0 for an entry whose total is zero."""
    unit = jnp.expand_dims(log_total, range(1, 1 + logs.ndim - log_total.ndim))
    return jnp.exp(jnp.where(jnp.isfinite(unit), logs - finite_or(unit, 0), -jnp.inf))


def _nearer_tail(own: Weights) -> Array:
    """Returns the lesser log tail. `jnp.minimum` would share its derivative between both at the median."""
    return jnp.where(own.above < own.below, own.above, own.below)


def _as_cdf_change(held: _Held, moving: Weights, scale: Array | float) -> Array:
    """Returns log weights for the pivots, such that the change in each weight is `scale` times dF.

    The change is taken from the nearer tail, which has the digits. A member that is not integrated by parts
    gets -inf.
    """
    own = held.own
    is_upper = own.above < own.below
    step = jnp.where(is_upper, -_step(moving.above, own.above), _step(moving.below, own.below))
    return jnp.where(held.by_parts, _nearer_tail(own) + scale * step, -jnp.inf)


def _rates(own: Weights, log_parts: Array) -> tuple[Array, Array]:
    """Returns how far each member's log cdf and log survival function move as its cdf gains those masses."""
    rise, fall = (
        jnp.exp(jnp.minimum(number_or(difference(log_parts, x), -jnp.inf), _MOST_LOG_RATE))
        for x in (own.below, own.above)
    )
    return rise, -fall


def _inside(held: _Held, moving: Weights) -> Array:
    """Returns an array, [entries, *batch], that moves as the nodes' part of each entry's log integral does.

    The other members' tails move W. The pivot's own change adds -W' dF, or else moves f.
    """
    tally, own, scale = held.tally, held.own, jnp.exp(held.log_scale)
    parts, changes = own.pivot + held.log_weights + held.log_scale, _as_cdf_change(held, moving, scale)
    below, above = (
        x + scale * _step(y, x) for x, y in ((own.below, moving.below), (own.above, moving.above))
    )
    pivot = parts + jnp.where(held.by_parts, 0, _step(moving.pivot, own.pivot))

    def in_totals(below: Array, above: Array, pivot: Array) -> Array:
        return _in_totals(tally.of_densities(materialize(Weights(below, pivot, above))), held.log_total)

    if tally.law.has_atoms:
        return in_totals(below, above, pivot).sum((1, 2))
    if tally.is_single and has_plain_members(tally.law):  # every node moves by the one pivot's -dF / f
        is_chosen = tally.among_chosen(own.replace(pivot=parts)).pivot > -jnp.inf
        log_tail = jnp.where(held.by_parts & is_chosen, _nearer_tail(own), -jnp.inf)
        log_reach = difference(log_tail, parts).max(0)
        shift = jnp.where(is_chosen, _step(changes, log_tail), 0).sum(0)
        rise, fall = _rates(own, parts + materialize(log_reach))
        return in_totals(below - rise * shift, above - fall * shift, pivot).sum((1, 2))
    carried = functools.partial(in_totals, pivot=changes)
    slopes = jax.jvp(carried, (own.below, own.above), materialize(_rates(own, parts)))[1]
    return (in_totals(below, above, pivot) - slopes).sum((1, 2))


def _at_bounds(held: _Held, moving: tuple[Weights, Array]) -> Array:
    """Returns an array, [entries, *batch], that moves as the bounds' part of each log integral does.

    That is what a bound gains by moving, and the end terms of the integration by parts. `moving` holds the
    members' weights at the two bounds, and the bounds.
    """
    own = held.own
    pivots = [own.pivot + held.log_weights + movement(moving[1])]
    pivots += [] if held.tally.law.has_atoms else [_as_cdf_change(held, moving[0], 1.0)]
    both = Weights(own.below[:, None], materialize(jnp.stack(pivots, 1)), own.above[:, None])
    terms = _in_totals(held.tally.of_densities(both), held.log_total).sum(1)
    return terms[:, 1] - terms[:, 0]


def _log_scale(law: OrderLaw, own: Weights, nodes: Nodes) -> Array:
    """Returns the log of a correction to each member's density, as [members, panels, 1, *batch].

    The search has resolved every density that matters, so this corrects only the rounding of the nodes.

    A spike that lies between two floats has no derivative that they can show, and so gives NaN. So does one
    of few floats beside atoms, whose density's derivative would cancel.
    """

    def rescaled() -> Array:
        checked = members.check(law, own, nodes)
        log_scale = jnp.where(nodes.is_final | (jnp.abs(checked.log_scale) < 0.2), checked.log_scale, 0)
        is_missed = (log_scale > MOST_LOG_SCALE) & (
            checked.log_mass > jnp.minimum(own.below, own.above).max(2)
        )
        if law.has_atoms:
            is_missed |= (nodes.grain > epsilon(law) ** 0.45) & (checked.log_mass > _LOG_BULK)
        log_scale = jnp.where(
            is_missed, jnp.nan, jnp.where(jnp.abs(log_scale) < MOST_LOG_SCALE, log_scale, 0)
        )
        return jnp.where(nodes.is_grainy, log_scale, 0)

    return refine_if(nodes.is_grainy, rescaled, jnp.zeros_like(own.pivot[:, :, 0]))[:, :, None]


def _page(route: Route, row: Array) -> tuple[Nodes, Weights, Array, Array]:
    """Returns the nodes of the page `row`, the members' weights there, and the two ends of its panels.

    A page is two panels. The grid's pages, if there is a grid, are numbered first.
    """
    law, fixed = route.tally.law, lax.stop_gradient(route)
    left, right = fixed.record.pair(row - (route.grid is not None) * MOST_PAGES)
    nodes = panels_for(fixed.tally.law).nodes_again(left, right)
    log_speeds = jnp.where((left < right)[:, None], nodes.log_speeds, -jnp.inf)
    nodes = nodes._replace(log_speeds=log_speeds, is_final=nodes.is_final & (left < right))
    if (grid := fixed.grid) is None:
        return nodes, members.weights_at_nodes(law, nodes, right), left, right
    axis, is_used = Axis.of(fixed.tally, fixed.ends, grid.start), row < grid.pages
    scores = scores_of(grid.start, grid.end, jnp.broadcast_to(row, grid.pages.shape))[0]
    points = refine_if(is_used, lambda: jnp.where(is_used, axis.quantile(scores), nodes.points), nodes.points)
    own = members.weights_at_nodes(law, nodes := nodes._replace(points=points), right)
    log_weights = axis.log_weights(scores, grid.log_step, lax.stop_gradient(own))
    log_speeds, weights = (
        jnp.where(is_used, log_weights, nodes.log_speeds),
        jnp.where(is_used, 1, nodes.weights),
    )
    return nodes._replace(log_speeds=log_speeds, weights=weights), own, left, right


def relative_change(log_total: Array, route: Route) -> Array:
    """Returns an array, [entries, *batch], with the derivative of the log of each entry's integral.

    `log_total` holds those logs. This is a surrogate for `with_derivative`, so its value is not used.
    """
    tally, law, zeros = route.tally, route.tally.law, jnp.zeros_like(log_total)
    change, by_parts = zeros, jnp.array(not law.has_atoms)
    if law.has_density and route.ends is not None:
        bounds = jnp.stack(route.ends)
        own = concatenate(law.weights_at(lax.stop_gradient(bounds)))
        own = own.replace(pivot=finite_or(own.pivot, -jnp.inf))
        masses = subtract_tails(own.below.swapaxes(0, 1), own.above.swapaxes(0, 1))
        by_parts &= ~(masses.inside < jnp.minimum(masses.below, masses.above) + costly_cancellation(bounds))
        is_there = jnp.where(jnp.isfinite(bounds), 0, -jnp.inf).astype(bounds.dtype)
        held = _Held(tally, own, is_there, jnp.zeros_like(bounds), by_parts[:, None], log_total)
        change, by_parts = differential(zeros, _at_bounds, held, (own, bounds)), by_parts[:, None, None]

    def of_page(row: Array) -> Array:
        nodes, own, left, right = _page(route, row)
        own, nodes, _ = members.past_the_floats(law, own, nodes)
        if not law.has_density:
            return _in_totals(tally.of_atoms(own) + nodes.log_weights, log_total).sum((1, 2))
        log_scale = _log_scale(*lax.stop_gradient((law, own)), nodes)
        terms = differential(
            zeros,
            _inside,
            _Held(tally, own, materialize(nodes.log_weights), log_scale, by_parts, log_total),
            own,
        )
        if law.has_atoms:
            atoms = jnp.where((left < right) & jnp.isfinite(left), tally.at_atom(left), -jnp.inf)
            terms += _in_totals(atoms, log_total).sum(1)
        return terms

    is_needed = route.record.has_pairs()
    if route.grid is not None:
        is_needed = jnp.concatenate([np.arange(MOST_PAGES) < route.grid.pages.max(initial=0), is_needed])
    return change + add_up(of_page, is_needed, zeros)
