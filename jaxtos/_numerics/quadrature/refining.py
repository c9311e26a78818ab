"""Refines panels that are known to cover the mass already, as those between a law's quantiles do.

Each round halves the worse half of the panels, so it evaluates 512 points at once, in the blocks that the
other queries of a law have compiled. `peaks` is for an integrand whose mass must first be found. It halves
one panel a round and evaluates 32 points, since each of those costs a whole law of Y.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._jax import loops, staging
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.floats import finite_or, is_double
from jaxtos._numerics.logspace import sum_rows
from jaxtos._numerics.quadrature.rules import ChebyshevRule, halve

PANELS = 64  # with 8 points each, a round fills two blocks
_ROUNDS = 24  # a step in the integrand is then placed to 1e-7 of a panel
_POINTS, _COSTLY_POINTS = 8, 16  # in a panel; a costly integrand is better served by few panels
# In float32 and float64: terms of degree 7 this small leave a 12-point Gauss rule a kink's error at most.
_SMOOTH = (1e-6, 1e-10)


class _Panels(NamedTuple):
    rounds: Array
    left: Array
    right: Array
    middles: Array  # of every panel that has been halved, round by round
    errors: Array  # the negated error of each of those, so that a sort puts the worst first
    goes_on: Array


def _without_repeats(edges: Array) -> Array:
    """Rising edges, with every empty panel moved to the end."""
    inner = jnp.where(edges[1:] == edges[:-1], edges[-1], edges[1:])
    return lax.sort(jnp.concatenate([edges[:1], inner]), 0, is_stable=False)


@jax.jit
def _begin(edges: Array) -> _Panels:
    unused = jnp.zeros((_ROUNDS, PANELS // 2, *edges.shape[1:]), edges.dtype)
    return _Panels(jnp.int32(0), edges[:-1], edges[1:], unused + edges[-1], unused, jnp.array(True))


@jax.jit
def _check_points(panels: _Panels, places: Array) -> Array:
    return panels.left + (panels.right - panels.left) * along_new_axis(places, panels.left)


@jax.jit(static_argnames="noise")
def _halve_worst(panels: _Panels, values: Array, *, noise: float) -> _Panels:
    last_terms = ChebyshevRule.of(len(values)).to_terms[-2:]
    terms = [sum_rows(along_new_axis(weights, panels.left) * values) for weights in last_terms]
    width = panels.right - panels.left
    error = finite_or((jnp.abs(terms[0]) + jnp.abs(terms[1])) * width, 0)
    rows = lax.sort(materialize((-error, panels.left, panels.right)), 0, is_stable=False)
    worst, left, right = (x[: PANELS // 2] for x in rows)
    if noise:  # a smooth panel shrinks to the last edge, which fills the unused rounds, and so costs nothing
        left, right = (jnp.where(-worst > noise, x, panels.middles[-1, 0]) for x in (left, right))
    middle = 0.5 * left + 0.5 * right
    is_rough = -worst[0] > max(_SMOOTH[is_double(worst)], noise)
    return _Panels(
        panels.rounds + 1,
        *halve(left, right),
        lax.dynamic_update_index_in_dim(panels.middles, middle, panels.rounds, 0),
        lax.dynamic_update_index_in_dim(panels.errors, worst, panels.rounds, 0),
        (panels.rounds < _ROUNDS - 1) & loops.anywhere(is_rough, ask_devices=True),
    )


@jax.jit
def _gather_edges(edges: Array, panels: _Panels) -> Array:
    columns = [lax.collapse(x, 0, 2) for x in (panels.errors, panels.middles)]
    _, middles = lax.sort(columns, 0, is_stable=False)
    return lax.sort(jnp.concatenate([edges, middles[: staging.BLOCK - PANELS]]), 0, is_stable=False)


def adapt_panels(integrand: Callable[[Array], Array], edges: Array, noise: float = 0.0) -> Array:
    """From the edges of `PANELS` panels, on the first axis, the sorted edges of `staging.BLOCK` panels.

    Each round halves the worse half of the last round's panels. The new edges are the middles of the halved
    panels that had the most error. If there are too few of those, the last edge repeats.

    The error estimate uses each panel's ends, so it sees a step or a kink wherever it lies. The tolerance is
    absolute, so the integral should be of the order of 1. An integrand that is itself a quadrature has
    `noise`, and is costly. No panel with less error than that is halved, and equal points lie together.
    """
    edges = _without_repeats(edges) if noise else edges
    places = ChebyshevRule.of(_COSTLY_POINTS if noise else _POINTS).places

    def one_round(old: _Panels) -> _Panels:
        points = _check_points(old, places)
        values = integrand(points.swapaxes(0, 1)).swapaxes(0, 1) if noise else integrand(points)
        return _halve_worst(old, values, noise=noise)

    panels = staging.loop(one_round, _begin(edges))
    return _gather_edges(edges, panels)
