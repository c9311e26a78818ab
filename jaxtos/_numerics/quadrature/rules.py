"""Quadrature rules, and panels that adapt to an integrand."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops, staging
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import finite_or, is_double
from jaxtos._numerics.logspace import sum_rows

PANELS = 64  # with 8 points each, a round fills two blocks
_ROUNDS = 24  # a step in the integrand is then placed to 1e-7 of a panel
_CHECKED = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2  # Chebyshev points, as Clenshaw and Curtis (1960) use
# Weights at those points that give the last two Chebyshev terms: one is even and one odd.
_CONTRAST = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _CHECKED - 1, len(_CHECKED) - 1))[-2:]
# In float32 and float64: terms of degree 7 this small leave a 12-point Gauss rule a kink's error at most.
_SMOOTH = (1e-6, 1e-10)


@functools.cache
def _gauss_table(size: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    table = np.array([(1 + nodes) / 2, weights / 2], dtype)
    table.setflags(write=False)
    return tuple(table)


def gauss_rule(size: int, dtype: Any) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]. Each rule is computed once."""
    nodes, weights = _gauss_table(size, np.dtype(dtype))
    return jnp.asarray(nodes), jnp.asarray(weights)


def log_gauss_weights(size: int) -> np.ndarray:
    return np.log(_gauss_table(size, np.dtype(np.float64))[1])


def along_new_axis(values: Any, like: Array) -> Array:
    """A vector, shaped to broadcast as a new first axis of `like`."""
    return jnp.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


def log_simpson(first: Array, middle: Array, last: Array) -> tuple[Array, Array]:
    """The log of a smooth integrand's mean, from its logs at three even points, and its relative error.

    The error is the fourth derivative over 2880, with each derivative of the log taken to be as large
    as its slope and curvature suggest. The divisor bounds it for a power of x, the worst case met.
    """
    left, right = first - middle, last - middle
    usable = jnp.abs(left) + jnp.abs(right) < 8  # and so finite; beyond that the error is over 1
    left, right = jnp.where(usable, left, 0), jnp.where(usable, right, 0)
    error = jnp.square(jnp.square(right - left) + 4 * jnp.abs(left + right)) / 250
    log_mean = jnp.where(usable, middle, 0) + log((jnp.exp(left) + 4 + jnp.exp(right)) / 6)
    return log_mean, jnp.where(usable, lax.stop_gradient(error), jnp.inf)


class _Panels(NamedTuple):
    rounds: Array
    left: Array
    right: Array
    middles: Array  # of every panel that has been halved, round by round
    errors: Array  # minus the error that each had
    goes_on: Array


@jax.jit
def _begin(edges: Array) -> _Panels:
    unused = jnp.zeros((_ROUNDS, PANELS // 2, *edges.shape[1:]), edges.dtype)
    return _Panels(jnp.int32(0), edges[:-1], edges[1:], unused + edges[-1], unused, jnp.array(True))


@jax.jit
def _check_points(panels: _Panels) -> Array:
    return panels.left + (panels.right - panels.left) * along_new_axis(_CHECKED, panels.left)


@jax.jit
def _halve_worst(panels: _Panels, values: Array) -> _Panels:
    terms = [sum_rows(along_new_axis(weights, panels.left) * values) for weights in _CONTRAST]
    width = panels.right - panels.left
    error = finite_or((jnp.abs(terms[0]) + jnp.abs(terms[1])) * width, 0)
    rows = lax.sort(materialize((-error, panels.left, panels.right)), 0, is_stable=False)
    worst, left, right = (x[: PANELS // 2] for x in rows)
    middle = 0.5 * left + 0.5 * right
    halves = materialize((jnp.concatenate([left, middle]), jnp.concatenate([middle, right])))
    is_rough = -worst[0] > (_SMOOTH[1] if is_double(worst) else _SMOOTH[0])
    return _Panels(
        panels.rounds + 1,
        *halves,
        lax.dynamic_update_index_in_dim(panels.middles, middle, panels.rounds, 0),
        lax.dynamic_update_index_in_dim(panels.errors, worst, panels.rounds, 0),
        (panels.rounds < _ROUNDS - 1) & loops.anywhere(is_rough, ask_devices=True),
    )


@jax.jit
def _gather_edges(edges: Array, panels: _Panels) -> Array:
    columns = [lax.collapse(x, 0, 2) for x in (panels.errors, panels.middles)]
    _, middles = lax.sort(columns, 0, is_stable=False)
    return lax.sort(jnp.concatenate([edges, middles[: staging.BLOCK - PANELS]]), 0, is_stable=False)


def adapt_panels(integrand: Callable[[Array], Array], edges: Array) -> Array:
    """The edges of `PANELS` panels, on the first axis, with the worst halved until they fill a block.

    Each round halves the worse half of the last round's panels. The error estimate uses each panel's
    ends, so it sees a step or a kink wherever it lies. The integral should be of the order of 1.
    """
    panels = staging.loop(lambda old: _halve_worst(old, integrand(_check_points(old))), _begin(edges))
    return _gather_edges(edges, panels)
