"""Moments of Y, and the chance that each component supplies it, by adaptive quadrature.

The public functions only pass arrays between compiled stages: see `staging`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._families.family import Family, IntervalMasses, log_mass_between
from jaxtos._families.truncated import Truncated
from jaxtos._jax import staging
from jaxtos._jax.derivatives import refuse_curvature, refuse_derivative, with_derivative
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import map_points
from jaxtos._jax.staging import map_blocks
from jaxtos._law.gradient import is_reparameterised
from jaxtos._law.order import KthSmallest
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, finite_or, is_double, largest, next_up
from jaxtos._numerics.logspace import log_add, log_sum, safe_log, share, sum_rows
from jaxtos._numerics.quadrature import PANELS, adapt_panels, along_new_axis, gauss_rule
from jaxtos._numerics.random import Level

_NODES = 12
_UNIT_CELLS = 171 * _NODES  # past these a count is so wide that its steps cost 1e-7 of its spread at most
_STEPS = 32  # in each panel; the error falls as its square, and this gives 1e-6
_NEGLIGIBLE_DEPTH = 36.0  # a tail of exp(-36) is under float64's rounding
_PROBE_RATIO = 256.0  # between the two distances at which a power tail's index is measured

_find_support = jax.jit(lambda law: lax.stop_gradient(law.support()))
_share = jax.jit(share)
_draw = jax.jit(lambda law, *arguments: law.draw(*arguments))


def find_quantiles(law: Truncated, level: Level) -> Array:
    """A block of quantiles, with no derivative."""
    order, (low, high) = law.base, _find_support(law)
    assert isinstance(order, KthSmallest)
    return _draw(order, low, high, level) if order.n == 1 else order.search(low, high, level, law.log_mass)


def _depths(deepest: float) -> np.ndarray:
    """-log of the nearer tail, for the inner edges of the panels. It grows geometrically from the median."""
    half = np.geomspace(math.log(2), deepest, PANELS // 2)
    return np.concatenate([half[:0:-1], half])


def _quantiles_at(law: Truncated, depths: np.ndarray) -> Array:
    shape = (-1,) + (1,) * law.log_mass.ndim
    log_p, is_upper = -depths.astype(law.low.dtype), np.arange(len(depths)) > len(depths) // 2
    parts: list[Any] = [x.reshape(shape) for x in (np.exp(log_p), log_p, is_upper)]
    return map_blocks(find_quantiles, law, Level(*parts))


def _start_of_mass(quantiles: Array, depths: np.ndarray) -> Array:
    return quantiles[np.argmax(depths <= _NEGLIGIBLE_DEPTH)]


def _atoms(law: Family, quantiles: Array, depths: np.ndarray) -> Array:
    """The rising candidates for atoms."""
    return jnp.sort(clamp(law.atoms(_start_of_mass(quantiles, depths)), quantiles[0], quantiles[-1]), axis=0)


def _atom_masses(law: Truncated, points: Array) -> Array:
    """The mass at each of some rising points, given to the first of its repeats."""
    repeats = jnp.concatenate([jnp.zeros_like(points[:1], bool), points[1:] == points[:-1]])
    return jnp.where(repeats, 0, jnp.exp(law.log_between(points, points)))


def _gauss_points(edges: Array) -> tuple[Array, Array]:
    nodes, weights = (along_new_axis(part, edges) for part in gauss_rule(_NODES, edges.dtype))
    widths = edges[1:] - edges[:-1]
    return materialize((edges[:-1] + widths * nodes, widths * weights))


class _Axis(NamedTuple):
    """The variable w = asinh((y - centre) / spread), in which a power tail is exponential."""

    centre: Array
    spread: Array
    reach: Array  # the most spreads from the centre that a panel goes


def _moment_depths(like: Array) -> np.ndarray:
    return _depths(680 if is_double(like) else 80)  # about as far as the dtype's smallest number


@formula
def _to_axis(y: Array, axis: _Axis) -> Array:
    offset = clamp((y - axis.centre) / axis.spread, -axis.reach, axis.reach)
    return jnp.sign(offset) * log(jnp.abs(offset) + jnp.sqrt(1 + offset * offset))


@jax.jit
def _first_panels(law: Truncated, quantiles: Array) -> tuple[_Axis, Array]:
    middle, (start, end) = len(quantiles) // 2, law.support()
    spread = quantiles[middle + 5] - quantiles[middle - 5]  # between tails of about 0.15
    spread = jnp.where(spread > 0, spread, 1)
    reach = jnp.minimum(1e100 if is_double(spread) else 1e14, largest(spread) / 8 / spread)
    axis = materialize(_Axis(quantiles[middle], spread, reach))
    start, end = (jnp.broadcast_to(x, spread.shape)[None] for x in (start, end))
    return axis, _to_axis(jnp.concatenate([start, quantiles, end]), axis)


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


def _log_tail(law: Truncated, axis: _Axis, w: Array) -> Array:
    """Not yet over the window's mass.

    The tail of a count is a staircase, so it is joined by straight lines. That is the tail of the count
    moved toward the centre by a uniform amount, for which `_sum_moments` makes up.
    """
    if not law.is_whole:
        ends = _outward(law.low, law.high, axis, w, has_atoms=law.has_atoms)
        return map_blocks(log_mass_between, law.base, *ends)
    both = _stack_ends(*(_outward_whole(law.low, law.high, axis, w, further=i) for i in (0, 1)))
    near, far = map_blocks(log_mass_between, law.base, *both)
    return _blend(near, far, axis, w)


_stack_ends = jax.jit(lambda *intervals: jax.tree.map(lambda *ends: jnp.stack(ends), *intervals))


@jax.jit
def _stretched(log_tail: Array, log_mass: Array, w: Array) -> Array:
    return share(log_tail, log_mass) * jnp.cosh(w)


def _unit_cells(axis: _Axis, quantiles: Array, steps: Any) -> Array:
    """So many whole numbers past the start of the mass, on the axis."""
    start = _start_of_mass(quantiles, _moment_depths(quantiles))
    return _to_axis(start + along_new_axis(steps, start), axis)


@jax.jit
def _off_unit_cells(values: Array, w: Array, axis: _Axis, quantiles: Array) -> Array:
    first, last = _unit_cells(axis, quantiles, [0, _UNIT_CELLS])
    return jnp.where((first <= w) & (w <= last), 0, values)


def _count_points(axis: _Axis, quantiles: Array, edges: Array) -> tuple[Array, Array]:
    """Two Gauss points in each of the first unit cells, which is exact, and the panels elsewhere."""
    w, weights = _gauss_points(
        jnp.sort(jnp.concatenate([edges, _unit_cells(axis, quantiles, [0, _UNIT_CELLS])]), 0)
    )
    steps = np.add.outer(np.arange(_UNIT_CELLS), 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)).ravel()
    unit = _unit_cells(axis, quantiles, steps).reshape(_NODES, -1, *w.shape[2:])
    both = _off_unit_cells(weights, w, axis, quantiles), 0.5 / (axis.spread * jnp.cosh(unit))
    return jnp.concatenate([w, unit], 1), jnp.concatenate(both, 1)


@jax.jit
def _moment_points(law: Truncated, axis: _Axis, quantiles: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Gauss points, with six probes of the tails and the centre in a last row; weights; and atoms."""
    atoms = _atoms(law, quantiles, _moment_depths(edges))
    if law.has_atoms and not law.is_whole:
        edges = jnp.sort(jnp.concatenate([edges, _to_axis(lax.stop_gradient(atoms), axis)]), axis=0)
    w, weights = _count_points(axis, quantiles, edges) if law.is_whole else _gauss_points(edges)
    place = lax.broadcasted_iota(np.int32, w[:1].shape, 1)
    far = log(2 * axis.reach * jnp.where(place < 2, 1, 1 / _PROBE_RATIO))
    probes = jnp.where(place % 2 == 0, -1, 1) * jnp.where(place < 4, far, 1e-30)
    return jnp.concatenate([w, probes]), weights, atoms


@formula
def _beyond(log_far: Array, log_near: Array, is_endless: Array, reach: Array) -> list[tuple[Array, Array]]:
    """For the first two powers, one side's integral past the last panel, and whether it diverges."""
    has_tail = jnp.isfinite(log_far) & is_endless
    index = jnp.where(has_tail, (log_near - log_far) / math.log(_PROBE_RATIO), 3)

    def integral(power: int) -> tuple[Array, Array]:
        diverges = index <= power * (1 + (1e-9 if is_double(index) else 1e-4))  # the rounding of the index
        size = power * jnp.exp(log_far + power * log(reach)) / (index - power)
        return jnp.where(has_tail & ~diverges, size, 0), diverges

    return [integral(1), integral(2)]


@formula
def _moment_terms(log_tail: Array, log_mass: Array, w: Array, weights: Array) -> tuple[Array, Array]:
    part = weights * _stretched(log_tail, log_mass, w)
    return jnp.sign(w) * part, 2 * jnp.abs(jnp.sinh(w)) * part


@jax.jit
def _sum_moments(
    law: Truncated, axis: _Axis, w: Array, weights: Array, logs: Array, atoms: Array
) -> tuple[Array, Array]:
    (centre, spread, reach), w, probes = axis, w[:-1], logs[-1, :4] - law.log_mass
    is_endless = jnp.isinf(law.stack(*lax.stop_gradient(law).support()))
    (first_beyond, no_mean), (second_beyond, no_variance) = _beyond(probes[:2], probes[2:], is_endless, reach)
    terms = _moment_terms(logs[:-1], law.log_mass, w, weights)
    first, second = (x.sum((0, 1)) for x in terms)
    first, second = first + first_beyond[1] - first_beyond[0], second + second_beyond[0] + second_beyond[1]
    if law.is_whole:  # E D = E (D - U) + P / 2 and E D**2 = E (D - U)**2 + E (D - U) + P / 6, on each side
        under, over = share(logs[-1, 4:6], law.log_mass) / spread
        distance = (jnp.sign(w) * terms[0]).sum((0, 1)) + first_beyond[0] + first_beyond[1]
        first, second = first + (over - under) / 2, second + (distance + (under + over) / 6) / spread
    elif law.has_atoms:  # the panels stand still, so an atom that moves must bring its own derivative
        at = lax.stop_gradient(atoms)
        pull = _atom_masses(law, at) * (atoms - at) / spread
        first, second = first + pull.sum(0), second + (2 * (at - centre) / spread * pull).sum(0)
    # Nor do they follow a kink in the tail, which would add to a second derivative.
    first, second = (refuse_curvature(x, law.breakpoints()) for x in (first, second))

    undefined = no_mean[0] & no_mean[1]
    mean = jnp.where(no_mean[0], -jnp.inf, jnp.where(no_mean[1], jnp.inf, centre + spread * first))
    variance = jnp.where(
        no_variance[0] | no_variance[1], jnp.inf, jnp.square(spread) * (second - first * first)
    )
    return jnp.where(undefined, jnp.nan, mean), jnp.where(undefined, jnp.nan, variance)


def moments(law: Truncated) -> tuple[Array, Array]:
    """The mean and the variance, from E (Y - c)**m = the integral of m (y - c)**(m - 1) times the tail.

    Past the last panel the tail is taken as a power, whose index also tells whether the moment exists.
    """
    fixed = lax.stop_gradient(law)
    quantiles = _quantiles_at(fixed, _moment_depths(law.low))
    axis, edges = _first_panels(fixed, quantiles)

    def integrand(w: Array) -> Array:
        values = _stretched(_log_tail(fixed, axis, w), fixed.log_mass, w)
        return _off_unit_cells(values, w, axis, quantiles) if law.is_whole else values

    if law.has_density or law.is_whole:
        edges = adapt_panels(integrand, edges)
    w, weights, atoms = _moment_points(law, axis, quantiles, edges)
    return _sum_moments(law, axis, w, weights, _log_tail(law, axis, w), atoms)


@jax.jit
def _density_and_shares(order: KthSmallest, y: Array) -> tuple[Array, Array]:
    """The members lie on a last axis."""

    def evaluate(y: Array) -> tuple[Array, Array]:
        _, _, log_density, shares = order.evaluate_members(concatenate(order.point_cuts(y)))
        return log_density, jnp.moveaxis(shares, 0, -1)

    return map_points(evaluate, (y,), y.shape[1:], order.point_width)


@jax.jit
def _repeat_ends(quantiles: Array) -> Array:
    return jnp.concatenate([quantiles[:1], quantiles, quantiles[-1:]])


@jax.jit
def _share_panels(law: Truncated, quantiles: Array, edges: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """The edges with the atoms among them, the Gauss points, and the open interval of each panel."""
    if law.is_whole:  # a wide count has more atoms than are listed, and its shares are read at even steps
        steps = edges[:-1] + (edges[1:] - edges[:-1]) * along_new_axis(np.arange(_STEPS) / _STEPS, edges)
        edges = jnp.concatenate([jnp.floor(lax.collapse(steps, 0, 2)), edges[-1:]])
    if law.has_atoms:
        edges = jnp.sort(
            jnp.concatenate([edges, _atoms(lax.stop_gradient(law), quantiles, _depths(_NEGLIGIBLE_DEPTH))]),
            axis=0,
        )
    # The outer panels run to the bounds, so that what a moving bound gains or loses is theirs.
    place = lax.broadcasted_iota(np.int32, edges[1:].shape, 0)
    is_first, is_last = place == 0, place == len(place) - 1
    starts = jnp.where(is_first, law.low, law.over(edges[:-1]))
    ends = jnp.where(is_last, law.high, law.under(edges[1:]))
    return edges, _gauss_points(edges)[0], materialize((starts, ends))


@jax.jit
def _sum_shares(law: Truncated, edges: Array, log_masses: Array, found: tuple[Array, Array] | None) -> Array:
    order, masses, total = law.base, share(log_masses, law.log_mass), jnp.zeros((), edges.dtype)
    assert isinstance(order, KthSmallest)
    if law.has_atoms:
        at = _atom_masses(law, edges)
        ties = map_points(
            lambda y: jnp.moveaxis(order.tie_shares(y), 0, -1),
            (edges,),
            law.batch_shape,
            8 * order.point_width,
        )
        total += (at[..., None] * ties).sum(0)
        if not law.has_density:  # the mass between two edges is that of atoms which were not listed
            between = ties[1:] + ties[:-1]
            total += (masses[..., None] * between / jnp.maximum(between.sum(-1, keepdims=True), 1)).sum(0)
    if found is not None:
        log_density, shares = found
        log_weights = np.log(np.polynomial.legendre.leggauss(_NODES)[1])
        log_parts = finite_or(log_density, -jnp.inf) + along_new_axis(log_weights, edges)
        total += (materialize(masses * share(log_parts, log_sum(log_parts)))[..., None] * shares).sum((0, 1))
    return jnp.moveaxis(total / total.sum(-1, keepdims=True), -1, 0)


def _flow(probabilities: Array, inputs: tuple[Truncated, Array, Array, Array]) -> Array:
    """Has the derivative of each member's probability, even where its density jumps at a point that moves.

    That probability is the integral of f W, for its density f and the chance W that it has rank k there.
    By parts, the change in f gives f W' times its tangent, and a term at each bound.
    """
    law, points, log_densities, log_masses = inputs
    order, (fixed, points, log_densities, log_masses) = law.base, lax.stop_gradient(inputs)
    assert isinstance(order, KthSmallest)
    log_weights = along_new_axis(np.log(np.polynomial.legendre.leggauss(_NODES)[1]), log_masses)
    log_scales = log_sum(finite_or(log_densities, -jnp.inf) + log_weights) - log_weights - log_masses
    bounds = law.stack(law.low, law.high)
    log_scales = jnp.concatenate(
        [lax.collapse(finite_or(log_scales, jnp.inf), 0, 2), jnp.where(jnp.isfinite(bounds), 0, jnp.inf)]
    )
    y = jnp.concatenate([lax.collapse(points, 0, 2), finite_or(bounds, fixed.interior())])
    signs = np.concatenate([np.zeros(len(y) - 2), [-1, 1]])

    def at(y: Array, log_scale: Array, sign: Array) -> Array:
        moving = concatenate(order.point_cuts(lax.stop_gradient(y)))
        masses, tangent = lax.stop_gradient(moving), order.by_member(lambda m, y: m.quantile_tangent(y), y)

        def supply(below: Array, above: Array) -> Array:
            _, _, log_density, shares = order.evaluate_members(
                IntervalMasses(below, finite_or(masses.inside, -jnp.inf), above)
            )
            return shares * share(log_density - fixed.log_mass, log_scale)

        rates = (
            finite_or(share(masses.inside, masses.below), 0),
            -finite_or(share(masses.inside, masses.above), 0),
        )
        density, slope = jax.jvp(supply, (masses.below, masses.above), rates)
        inner = supply(moving.below, moving.above) + slope * tangent
        return jnp.moveaxis(jnp.where(sign == 0, inner, sign * density * (y - tangent)), 0, -1)

    terms = map_points(at, (y, log_scales, along_new_axis(signs, y[0])), law.batch_shape, order.point_width)
    change = jnp.moveaxis(terms.sum(0), -1, 0)
    change -= lax.stop_gradient(change)
    return change - probabilities * sum_rows(change)


_MOVING_JUMPS = (
    "index_probs has no derivative by a parameter that moves an atom or the end of a support, in a law that "
    "has a density beside atoms or gaps. Take finite differences, or wrap it in jax.lax.stop_gradient."
)


def member_probabilities(law: Truncated) -> Array:
    """The chance that each member supplies Y, on the first axis.

    It is the sum over panels of each one's exact mass times its mean shares.
    """
    fixed, breakpoints = lax.stop_gradient(law), law.base.breakpoints()
    is_by_parts = bool(breakpoints) and is_reparameterised(law) and not staging.is_plain(law)
    moving = fixed if is_by_parts else law

    def density(y: Array) -> Array:
        return _share(map_blocks(_density_and_shares, fixed.base, y)[0], fixed.log_mass)

    quantiles = _quantiles_at(fixed, _depths(_NEGLIGIBLE_DEPTH))
    edges = _repeat_ends(quantiles)
    edges, points, panels = _share_panels(
        moving, quantiles, adapt_panels(density, edges) if law.has_density else edges
    )
    found = map_blocks(_density_and_shares, moving.base, points) if law.has_density else None
    log_masses = map_blocks(log_mass_between, moving.base, *panels)
    probabilities = _sum_shares(moving, edges, log_masses, found)
    if found is None or staging.is_plain(law):
        return probabilities
    if is_by_parts:
        return with_derivative(probabilities, _flow, (law, points, found[0], log_masses))
    return refuse_curvature(
        probabilities, [law.low, law.high, *refuse_derivative(breakpoints, _MOVING_JUMPS)]
    )
