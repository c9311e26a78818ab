"""The chance that each member supplies Y. Only arrays pass between the compiled stages: see `staging`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._families.family import log_mass_between
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.chunks import map_points
from jaxtos._jax.concrete import is_eager
from jaxtos._jax.derivatives import refuse_curvature, refuse_derivative, with_derivative
from jaxtos._jax.fusion import materialize
from jaxtos._law.gradient import is_reparameterised
from jaxtos._law.integrals.panels import (
    NEGLIGIBLE_DEPTH,
    NODES,
    atom_masses,
    edge_depths,
    evaluate,
    evaluate_by_panel,
    finite_part,
    gauss_points,
    list_atoms,
    quantiles_at,
    refined,
)
from jaxtos._numerics.floats import finite_or
from jaxtos._numerics.logspace import log_sum, share, sum_rows
from jaxtos._numerics.quadrature.rules import log_gauss_weights
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.window_law import InWindow, ScalarWindowLaw

_STEPS = 32  # in each panel; the error falls as its square, and this gives 1e-6
_MOVING_JUMPS = (
    "index_probs has no derivative with respect to a parameter that moves an atom or the end of a support, "
    "in a law that has a density beside atoms, gaps or a factor. Take finite differences, or use "
    "jax.lax.stop_gradient."
)
_share = jax.jit(share)


@jax.jit
def _density_and_shares(base: ScalarWindowLaw, y: Array) -> tuple[Array, Array]:
    """The members lie on a last axis."""

    def at(y: Array) -> tuple[Array, Array]:
        log_density, shares = base.density_and_shares(y)
        return log_density, jnp.moveaxis(shares, 0, -1)

    return map_points(at, (y,), y.shape[1:], base.point_width)


@jax.jit
def _repeat_ends(quantiles: Array) -> Array:
    return jnp.concatenate([quantiles[:1], quantiles, quantiles[-1:]])


@jax.jit
def _share_panels(law: InWindow, quantiles: Array, edges: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """The edges with the atoms among them, the Gauss points, and the open interval of each panel."""
    if law.is_whole:  # a wide count has more atoms than are listed, and its shares are read at even steps
        steps = edges[:-1] + (edges[1:] - edges[:-1]) * along_new_axis(np.arange(_STEPS) / _STEPS, edges)
        edges = jnp.concatenate([jnp.floor(lax.collapse(steps, 0, 2)), edges[-1:]])
    if law.has_atoms:
        atoms = list_atoms(lax.stop_gradient(law), quantiles, edge_depths(NEGLIGIBLE_DEPTH))
        edges = jnp.sort(jnp.concatenate([edges, atoms]), axis=0)
    # The outer panels run to the bounds, so that what a moving bound gains or loses is theirs.
    place = lax.broadcasted_iota(np.int32, edges[1:].shape, 0)
    is_first, is_last = place == 0, place == len(place) - 1
    starts = jnp.where(is_first, law.low, law.over(edges[:-1]))
    ends = jnp.where(is_last, law.high, law.under(edges[1:]))
    return edges, gauss_points(edges)[0], materialize((starts, ends))


@jax.jit
def _sum_shares(law: InWindow, edges: Array, log_masses: Array, found: tuple[Array, Array] | None) -> Array:
    base = law.base
    masses, total = share(log_masses, law.log_mass), jnp.zeros((), edges.dtype)
    if law.has_atoms:
        at = atom_masses(law, edges)
        batch, width = law.batch_shape, 8 * base.point_width  # for the nodes across each atom
        ties = map_points(lambda y: jnp.moveaxis(base.tie_shares(y), 0, -1), (edges,), batch, width)
        total += (at[..., None] * ties).sum(0)
        if not law.has_density:  # the mass between two edges is that of atoms which were not listed
            between = ties[1:] + ties[:-1]
            total += (masses[..., None] * between / jnp.maximum(between.sum(-1, keepdims=True), 1)).sum(0)
    if found is not None:
        log_density, shares = found
        log_weights = log_gauss_weights(NODES)
        log_parts = finite_or(log_density, -jnp.inf) + along_new_axis(log_weights, edges)
        total += (materialize(masses * share(log_parts, log_sum(log_parts)))[..., None] * shares).sum((0, 1))
    return jnp.moveaxis(total / total.sum(-1, keepdims=True), -1, 0)


def _flow(probabilities: Array, inputs: tuple[InWindow, Array, Array, Array]) -> Array:
    """Has the derivative of each member's probability, even where its density jumps at a point that moves.

    That probability is the integral of f W, for its density f and the chance W that it has rank k there.
    By parts, the change in its cdf F gives -W' dF, and a term at each bound.
    """
    law, points, log_densities, log_masses = inputs
    base, (fixed, points, log_densities, log_masses) = law.base, lax.stop_gradient(inputs)
    assert isinstance(base, OrderLaw)
    log_weights = along_new_axis(log_gauss_weights(NODES), log_masses)
    log_scales = log_sum(finite_or(log_densities, -jnp.inf) + log_weights) - log_weights - log_masses
    bounds = law.stack(law.low, law.high)
    inner = lax.collapse(finite_or(log_scales, jnp.inf), 0, 2)
    log_scales = jnp.concatenate([inner, jnp.where(jnp.isfinite(bounds), 0, jnp.inf)])
    y = jnp.concatenate([lax.collapse(points, 0, 2), finite_or(bounds, fixed.interior())])
    signs = np.concatenate([np.zeros(len(y) - 2), [-1, 1]])

    def at(y: Array, log_scale: Array, sign: Array) -> Array:
        moving = concatenate(base.weights_at(lax.stop_gradient(y)))
        own = lax.stop_gradient(moving)
        # dF is the nearer tail times this change. So that tail takes the place of f.
        log_tail = jnp.minimum(own.below, own.above)
        change = finite_or(jnp.where(own.above < own.below, -moving.above, moving.below), 0)

        def supply(pivot: Array, below: Array, above: Array) -> Array:
            weights = Weights(below, finite_or(pivot, -jnp.inf), above)
            _, _, log_density, shares = base.evaluate_members(weights)
            return shares * share(log_density - fixed.log_mass, log_scale)

        rates = finite_or(share(own.pivot, own.below), 0), -finite_or(share(own.pivot, own.above), 0)
        carried, slope = jax.jvp(functools.partial(supply, log_tail), (own.below, own.above), rates)
        density = supply(own.pivot, moving.below, moving.above)
        at_bound = sign * (lax.stop_gradient(density) * y + carried * change)
        return jnp.moveaxis(jnp.where(sign == 0, density - slope * change, at_bound), 0, -1)

    terms = map_points(at, (y, log_scales, along_new_axis(signs, y[0])), law.batch_shape, base.point_width)
    change = jnp.moveaxis(terms.sum(0), -1, 0)
    change -= lax.stop_gradient(change)
    return change - probabilities * sum_rows(change)


def member_probabilities(law: InWindow) -> Array:
    """The chance that each member supplies Y, on the first axis."""
    if not law.may_be_infinite:
        return _finite_probabilities(law)
    finite, log_atoms = finite_part(law)
    return _with_ties_at_infinity(law, finite.log_mass, _finite_probabilities(finite), log_atoms)


@jax.jit
def _with_ties_at_infinity(law: InWindow, log_finite: Array, probabilities: Array, log_atoms: Array) -> Array:
    ties = (law.base.tie_shares(law.stack(-jnp.inf, jnp.inf)) * jnp.exp(log_atoms)).sum(1)
    return ties + jnp.where(log_finite > -jnp.inf, probabilities, 0) * share(log_finite, law.log_mass)


def _finite_probabilities(law: InWindow) -> Array:
    """The sum over panels of each one's exact mass times its mean shares."""
    fixed, breakpoints = lax.stop_gradient(law), law.base.breakpoints()
    is_by_parts = bool(breakpoints) and not law.is_averaged and is_reparameterised(law) and not is_eager(law)
    moving = fixed if is_by_parts else law

    def density(y: Array) -> Array:
        if law.is_averaged:  # the shares would take a second pass over the factor
            return _share(evaluate(lambda base, y: base.log_density(y), fixed.base, y), fixed.log_mass)
        return _share(evaluate(_density_and_shares, fixed.base, y)[0], fixed.log_mass)

    quantiles = quantiles_at(fixed, edge_depths(NEGLIGIBLE_DEPTH))
    edges = _repeat_ends(quantiles)
    edges = refined(fixed, density, edges) if law.has_density else edges
    edges, points, panels = _share_panels(moving, quantiles, edges)
    found = evaluate_by_panel(_density_and_shares, moving.base, points) if law.has_density else None
    log_masses = evaluate(log_mass_between, moving.base, *panels)
    probabilities = _sum_shares(moving, edges, log_masses, found)
    if found is None or is_eager(law):
        return probabilities
    if is_by_parts:
        return with_derivative(probabilities, _flow, (law, points, found[0], log_masses))
    breakpoints = refuse_derivative(breakpoints, _MOVING_JUMPS)
    return refuse_curvature(probabilities, [law.low, law.high, *breakpoints])
