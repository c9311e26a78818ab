"""The moments of Y, by adaptive quadrature. Only arrays pass between the compiled stages: see `staging`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import log_mass_between
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import refuse_curvature
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize
from jaxtos._law.integrals import panels
from jaxtos._law.integrals.panels import NODES
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, finite_or, is_double, largest, next_up
from jaxtos._numerics.logspace import log_add, safe_log, share
from jaxtos._rules.window_law import InWindow

_UNIT_CELLS = 171 * NODES  # past these a count is so wide that its steps cost 1e-7 of its spread at most
_MOST_LOST = (5e-3, 1e-6)  # ten times what a mass may lose: these errors are summed with no regard to sign
_PROBE_RATIO = 256.0  # between the two distances at which a power tail's index is measured


class _Axis(NamedTuple):
    """The variable w = asinh((y - centre) / spread), in which a power tail is exponential."""

    centre: Array
    spread: Array
    reach: Array  # the most spreads from the centre that a panel goes


class Moments(NamedTuple):
    mean: Array
    variance: Array
    is_lost: Array  # for each of the two: it is NaN because a component's own cdf has too few digits


def _moment_depths(like: Array) -> np.ndarray:
    return panels.edge_depths(680 if is_double(like) else 80)  # about as far as the dtype's smallest number


@formula
def _to_axis(y: Array, axis: _Axis) -> Array:
    offset = clamp((y - axis.centre) / axis.spread, -axis.reach, axis.reach)
    return jnp.sign(offset) * log(jnp.abs(offset) + jnp.sqrt(1 + offset * offset))


@jax.jit
def _first_panels(law: InWindow, quantiles: Array) -> tuple[_Axis, Array]:
    middle, (start, end) = len(quantiles) // 2, law.support()
    spread = quantiles[middle + 5] - quantiles[middle - 5]  # between tails of about 0.15
    spread = jnp.where(spread > 0, spread, 1)
    reach = jnp.minimum(1e100 if is_double(spread) else 1e14, largest(spread) / 8 / spread)  # its square fits
    axis = materialize(_Axis(quantiles[middle], spread, reach))
    start, end = (jnp.broadcast_to(x, spread.shape)[None] for x in (start, end))
    return axis, _to_axis(jnp.concatenate([start, quantiles, end]), axis)


def _without_light_tails(law: InWindow, axis: _Axis, quantiles: Array) -> InWindow:
    """Cut at the deepest quantile, if the tail has fallen as fast as a power of index 8 by then.

    The rest adds nothing to a moment, and an average over a factor cannot follow it out to the reach.
    """
    ends, (start, end) = quantiles[np.array([0, -1])], lax.stop_gradient(law).support()
    is_light = jnp.abs(ends - axis.centre) < axis.spread * math.exp(_moment_depths(ends).max() / 8)
    low = jnp.where(is_light[0] & jnp.isinf(start), ends[0], law.low)
    return law.replace(low=low, high=jnp.where(is_light[1] & jnp.isinf(end), ends[1], law.high))


@formula
def _outward(low: Array, high: Array, axis: _Axis, w: Array, *, has_atoms: bool) -> tuple[Array, Array]:
    """The part of the window beyond w, as seen from the centre."""
    y = axis.centre + axis.spread * jnp.sinh(w)
    start = next_up(y) if has_atoms else y
    return jnp.where((w > 0) & (start > low), start, low), jnp.where((w <= 0) & (y < high), y, high)


@formula
def _outward_whole(low: Array, high: Array, axis: _Axis, w: Array, *, further: int) -> tuple[Array, Array]:
    step = jnp.floor(axis.spread * jnp.abs(jnp.sinh(w))) + 1 + further
    start, end = jnp.maximum(axis.centre + step, low), jnp.minimum(axis.centre - step, high)
    return jnp.where(w > 0, start, low), jnp.where(w > 0, high, end)


@formula
def _blend(log_near: Array, log_far: Array, axis: _Axis, w: Array) -> Array:
    distance = axis.spread * jnp.abs(jnp.sinh(w))
    fraction = distance - jnp.floor(distance)
    return log_add(log_near + safe_log(1 - fraction), log_far + safe_log(fraction))


def _log_tail(law: InWindow, axis: _Axis, w: Array) -> Array:
    """Not yet over the window's mass.

    The tail of a count is a staircase, so it is joined by straight lines. That is the tail of the count
    moved toward the centre by a uniform amount, for which `_sum_moments` makes up.
    """
    if not law.is_whole:
        ends = _outward(law.low, law.high, axis, w, has_atoms=law.has_atoms)
        return panels.evaluate(log_mass_between, law.base, *ends)
    both = _stack_ends(*(_outward_whole(law.low, law.high, axis, w, further=i) for i in (0, 1)))
    near, far = panels.evaluate(log_mass_between, law.base, *both)
    return _blend(near, far, axis, w)


_stack_ends = jax.jit(lambda *intervals: jax.tree.map(lambda *ends: jnp.stack(ends), *intervals))


@jax.jit
def _stretched(log_tail: Array, log_mass: Array, w: Array) -> Array:
    return share(log_tail, log_mass) * jnp.cosh(w)


def _unit_cells(axis: _Axis, quantiles: Array, steps: Sequence[int] | np.ndarray) -> Array:
    """So many whole numbers past the start of the mass, on the axis."""
    start = panels.start_of_mass(quantiles, _moment_depths(quantiles))
    return _to_axis(start + along_new_axis(steps, start), axis)


@jax.jit
def _off_unit_cells(values: Array, w: Array, axis: _Axis, quantiles: Array) -> Array:
    first, last = _unit_cells(axis, quantiles, [0, _UNIT_CELLS])
    return jnp.where((first <= w) & (w <= last), 0, values)


def _count_points(axis: _Axis, quantiles: Array, edges: Array) -> tuple[Array, Array]:
    """Two Gauss points in each of the first unit cells, which is exact, and the panels elsewhere."""
    ends = _unit_cells(axis, quantiles, [0, _UNIT_CELLS])
    w, weights = panels.gauss_points(jnp.sort(jnp.concatenate([edges, ends]), 0))
    steps = np.add.outer(np.arange(_UNIT_CELLS), 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)).ravel()
    unit = _unit_cells(axis, quantiles, steps).reshape(NODES, -1, *w.shape[2:])
    both = _off_unit_cells(weights, w, axis, quantiles), 0.5 / (axis.spread * jnp.cosh(unit))
    return jnp.concatenate([w, unit], 1), jnp.concatenate(both, 1)


@jax.jit
def _moment_points(law: InWindow, axis: _Axis, quantiles: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Gauss points, with six probes of the tails and the centre in a last row; weights; and atoms."""
    atoms = panels.list_atoms(law, quantiles, _moment_depths(edges))
    if law.has_atoms and not law.is_whole:
        edges = jnp.sort(jnp.concatenate([edges, _to_axis(lax.stop_gradient(atoms), axis)]), axis=0)
    w, weights = _count_points(axis, quantiles, edges) if law.is_whole else panels.gauss_points(edges)
    if law.is_averaged:  # in the order of `evaluate_by_panel`, which the row of probes would break up
        w, weights = (x.swapaxes(0, 1).reshape(x.shape) for x in (w, weights))
    place = lax.broadcasted_iota(np.int32, w[:1].shape, 1)
    far = log(2 * axis.reach * jnp.where(place < 2, 1, 1 / _PROBE_RATIO))
    # The rest of the row repeats its sixth point, which costs an average over a factor nothing.
    probes = jnp.where((place % 2 == 0) & (place < 6), -1, 1) * jnp.where(place < 4, far, 1e-30)
    return jnp.concatenate([w, probes]), weights, atoms


@formula
def _beyond(log_far: Array, log_near: Array, end: Array, axis: _Axis) -> list[tuple[Array, Array]]:
    """For the first two powers, one side's integral from the last panel to `end`, and whether it diverges.

    The tail is taken to be a power of the distance, less that power at `end`.
    """
    span = log(jnp.abs(end - axis.centre)) - log(axis.spread * axis.reach)
    has_tail, is_endless = jnp.isfinite(log_far) & (span > 0), jnp.isinf(end)
    index = jnp.where(has_tail, (log_near - log_far) / math.log(_PROBE_RATIO), 3)

    def integral(power: int) -> tuple[Array, Array]:
        gap, rounding = index - power, 1e-9 if is_double(index) else 1e-4  # of the index
        diverges, unit = is_endless & (gap <= power * rounding), jnp.exp(log_far + power * log(axis.reach))
        decay = jnp.where(gap == 0, span, -jnp.expm1(-gap * span) / gap)
        size = jnp.where(is_endless, power / gap, index * decay / -jnp.expm1(-index * span) - 1)
        return jnp.where(has_tail & ~diverges & (unit > 0), unit * size, 0), diverges

    return [integral(1), integral(2)]


@formula
def _moment_terms(log_tail: Array, log_mass: Array, w: Array, weights: Array) -> tuple[Array, Array]:
    part = weights * _stretched(log_tail, log_mass, w)
    return jnp.sign(w) * part, 2 * jnp.abs(jnp.sinh(w)) * part


@jax.jit
def _sum_moments(
    law: InWindow, axis: _Axis, w: Array, weights: Array, logs: Array, atoms: Array
) -> tuple[Array, Array]:
    (centre, spread, _), w, probes = axis, w[:-1], logs[-1, :4] - law.log_mass
    ends = law.stack(*lax.stop_gradient(law.base).clip(law.low, law.high))
    (first_beyond, no_mean), (second_beyond, no_variance) = _beyond(probes[:2], probes[2:], ends, axis)
    terms = _moment_terms(logs[:-1], law.log_mass, w, weights)
    first, second = (x.sum((0, 1)) for x in terms)
    first, second = first + first_beyond[1] - first_beyond[0], second + second_beyond[0] + second_beyond[1]
    if law.is_whole:  # E D = E (D - U) + P / 2 and E D**2 = E (D - U)**2 + E (D - U) + P / 6, on each side
        under, over = share(logs[-1, 4:6], law.log_mass) / spread
        distance = (jnp.sign(w) * terms[0]).sum((0, 1)) + first_beyond[0] + first_beyond[1]
        first, second = first + (over - under) / 2, second + (distance + (under + over) / 6) / spread
    elif law.has_atoms:  # the panels stand still, so an atom that moves must bring its own derivative
        at = lax.stop_gradient(atoms)
        pull = panels.atom_masses(law, at) * (atoms - at) / spread
        first, second = first + pull.sum(0), second + (2 * (at - centre) / spread * pull).sum(0)
    # Nor do they follow a kink in the tail, which would add to a second derivative.
    first, second = (refuse_curvature(x, law.breakpoints()) for x in (first, second))

    undefined = no_mean[0] & no_mean[1]
    mean = jnp.where(no_mean[0], -jnp.inf, jnp.where(no_mean[1], jnp.inf, centre + spread * first))
    variance = jnp.where(no_variance.any(0), jnp.inf, jnp.square(spread) * (second - first * first))
    return jnp.where(undefined, jnp.nan, mean), jnp.where(undefined, jnp.nan, variance)


_from_axis = jax.jit(lambda axis, w: axis.centre + axis.spread * jnp.sinh(w))
_log_noise = jax.jit(lambda law, y: law.evaluate_with_noise(y)[1])


@jax.jit
def _unless_lost(
    law: InWindow, axis: _Axis, w: Array, weights: Array, log_noises: Array, mean: Array, variance: Array
) -> Moments:
    """The same two integrals of the cdf's error, beside the spread. A divergence must be sure too."""
    terms = _moment_terms(log_noises, law.log_mass, w, weights)
    errors = jnp.stack([jnp.abs(x).sum((0, 1)) for x in terms])
    sizes = lax.stop_gradient(
        jnp.stack([jnp.abs(mean - axis.centre) / axis.spread, variance / axis.spread**2])
    )
    is_lost = errors > _MOST_LOST[is_double(w)] * (1 + finite_or(sizes, 0))
    return Moments(jnp.where(is_lost[0], jnp.nan, mean), jnp.where(is_lost[1], jnp.nan, variance), is_lost)


def moments(law: InWindow) -> Moments:
    """The mean and the variance. An atom at infinity makes both infinite, and one at each end NaN."""
    if not law.may_be_infinite:
        return _finite_moments(law)
    finite, log_atoms = panels.finite_part(law)
    under, over = jnp.where(log_atoms > -jnp.inf, law.constant(jnp.inf), 0)
    (mean, variance, is_lost), has_atom = _finite_moments(finite), under + over > 0
    return Moments(
        jnp.where(has_atom, over - under, mean),
        jnp.where(has_atom, jnp.abs(over - under), variance),
        is_lost & ~has_atom,
    )


def _finite_moments(law: InWindow) -> Moments:
    """From E (Y - c)**m = the integral of m (y - c)**(m - 1) times the tail.

    Past the last panel the tail is taken as a power, whose index also tells whether the moment exists.
    """
    fixed = lax.stop_gradient(law)
    quantiles = panels.quantiles_at(fixed, _moment_depths(law.low))
    axis, edges = _first_panels(fixed, quantiles)
    if law.is_averaged:
        law = _without_light_tails(law, axis, quantiles)
        axis, edges = _first_panels(fixed := lax.stop_gradient(law), quantiles)

    def integrand(w: Array) -> Array:
        values = _stretched(_log_tail(fixed, axis, w), fixed.log_mass, w)
        return _off_unit_cells(values, w, axis, quantiles) if law.is_whole else values

    if law.has_density or law.is_whole:
        edges = panels.refined(fixed, integrand, edges)
    w, weights, atoms = _moment_points(law, axis, quantiles, edges)
    mean, variance = _sum_moments(law, axis, w, weights, _log_tail(law, axis, w), atoms)
    if not law.is_coarse:
        return Moments(mean, variance, np.zeros((2, *mean.shape), bool))  # type: ignore[arg-type]
    log_noises = panels.evaluate(_log_noise, fixed.base, _from_axis(axis, w[:-1]))
    return _unless_lost(fixed, axis, w[:-1], weights, log_noises, mean, variance)
