"""The panel of the adaptive quadrature: 16 nodes, from which come its mass, its error, and a draw in it.

The nodes are Chebyshev's points, so the values there give a Chebyshev series. Its integral is the mass, its
last terms measure the error, and inverting its integral gives a draw. The logs of an integrand are
[entries, panels, nodes, *batch].
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize, reduce_at_once, reduce_together
from jaxtos._numerics.floats import clamp, finite_or, mantissa_bits
from jaxtos._numerics.logspace import rounding_error, share
from jaxtos._numerics.quadrature.fixed import ChebyshevQuadrature, chebyshev_sum

NODES = 16
PLACES, TO_TERMS = ChebyshevQuadrature.of(NODES)
_TO_INTEGRAL = chebyshev.chebint(TO_TERMS, lbnd=-1) / 2  # the terms of the integral from 0
WEIGHTS = _TO_INTEGRAL.sum(0)
_STEEPEST = 0.4  # of a panel's range, in one gap; a step that a node has met halfway takes a half
_HIDDEN = 2.0  # a peak that may rise this many e-folds over its nodes is not resolved


class LatticeQuadrature(NamedTuple):
    """A quadrature of 16 nodes for the mean over 2**m whole numbers. With 16 numbers it is exact."""

    offsets: np.ndarray  # of the nodes: the whole numbers nearest to Chebyshev's points
    weights: np.ndarray
    last_terms: np.ndarray
    to_integral: np.ndarray

    @staticmethod
    @functools.cache
    def table() -> "LatticeQuadrature":
        """Returns the quadratures for each m from 4 to 52, stacked on a first axis."""
        return LatticeQuadrature(
            *map(np.stack, zip(*map(_lattice_quadrature, 2.0 ** np.arange(4, 53)), strict=True))
        )


def _lattice_quadrature(count: float) -> LatticeQuadrature:
    """Returns the quadrature for the whole numbers from 0 to `count - 1`.

    The running sum is a polynomial that starts at 0, and whose steps at the nodes are the terms.
    """
    order = np.arange(NODES)
    offsets = np.clip(np.round((count - 1) * PLACES), order, count - NODES + order)
    basis, x = np.eye(NODES + 1), 2 * offsets / count - 1
    steps = sum(  # Taylor's series is exact here, and does not cancel
        chebyshev.chebval(x, chebyshev.chebder(basis, d)).T * 2 * (2 / count) ** (d - 1) / math.factorial(d)
        for d in range(1, NODES + 1)
    )
    to_integral = np.linalg.inv(np.vstack([steps, chebyshev.chebvander(-1.0, NODES)]))[:, :NODES]
    if count == NODES:
        return LatticeQuadrature(offsets, np.full(NODES, 1 / NODES), np.zeros((2, NODES)), to_integral)
    to_terms = np.linalg.inv(chebyshev.chebvander(2 * offsets / (count - 1) - 1, NODES - 1))
    return LatticeQuadrature(offsets, to_integral.sum(0), to_terms[-2:], to_integral)


def by_node(values: np.ndarray, like: Array) -> Array:
    """Returns a vector over the nodes as [nodes, 1, ...], to broadcast with [panels, nodes, *batch].

    `like` is an end of those panels, as [panels, *batch], and gives the dtype.
    """
    return along_new_axis(values, like[0])


def measure(logs: Array, weights: Array, last_terms: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
    """Returns four measures of an integrand on each panel, each as [entries, panels, *batch].

    The first is the greatest of its logs. The others are plain numbers in units of that greatest value: the
    sum of its values times `weights`, the summed sizes of its last Chebyshev terms, and its range.
    `last_terms` has the weights that give each of those terms. All weights broadcast with `logs`.

    The range is 0 if much of it is one step between two nodes, or if there are no last terms.
    """
    top, sums = reduce_at_once(lax.max, logs, -np.inf, [2]), 1 + len(last_terms)
    values = share(logs, top[:, :, None])
    rows = [jnp.broadcast_to(x * values, values.shape) for x in (weights, *last_terms)]
    if last_terms:
        rows += [1 - values, jnp.abs(jnp.diff(values, axis=2, prepend=values[:, :, :1]))]
    found = reduce_together(rows, [lax.add] * sums + [lax.max] * (len(rows) - sums), [2])
    variation, step = found[sums:] or [jnp.zeros_like(top)] * 2
    roughness = sum(map(jnp.abs, found[1:sums]), jnp.zeros_like(top))
    return top, found[0], roughness, jnp.where(step < _STEEPEST * variation, variation, 0)


def log_hidden_peak(logs: Array, log_roof: Array, may_hide: Array | bool) -> Array:
    """Returns how high the log of an integrand may rise in each gap between two nodes, if it is concave.

    The result is [entries, panels, nodes - 1, *batch]. It is at most `log_roof`, and is -inf for a gap in
    which the log cannot rise far over its nodes.

    A concave log lies under the secant on either side of a gap, carried across it. Between two zeros there is
    no secant, and the caller says whether mass `may_hide`.
    """
    padded = jnp.pad(logs, [(0, 0), (0, 0), (1, 1)] + [(0, 0)] * (logs.ndim - 3), constant_values=-jnp.inf)
    before, start, end, after = (padded[:, :, i : i + NODES - 1] for i in range(4))
    gaps = np.pad(np.diff(PLACES), 1, constant_values=1)
    from_left = start + (start - before) * along_new_axis(gaps[1:-1] / gaps[:-2], logs[0, 0, 0])
    from_right = end + (end - after) * along_new_axis(gaps[1:-1] / gaps[2:], logs[0, 0, 0])
    seen = jnp.maximum(start, end)
    peak = jnp.minimum(finite_or(from_left, jnp.inf), finite_or(from_right, jnp.inf))
    is_hidden = jnp.where(seen == -jnp.inf, may_hide, peak > seen + _HIDDEN + 16 * rounding_error(seen))
    return jnp.where(is_hidden, jnp.minimum(peak, log_roof), -jnp.inf)


def invert_terms(terms: Array, u: Array) -> Array:
    """Returns the place from 0 to 1 at which a rising Chebyshev series has the share u of its last value.

    `terms` has the coefficients on its first axis. The result is found by bisection, and is shaped as u.
    """
    terms = materialize(terms)
    target = u * terms.sum(0)

    def bisect(start: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(chebyshev_sum(terms, 2 * (start + step) - 1) < target, start + step, start), None

    return loops.scan(bisect, jnp.zeros_like(u), 0.5 ** np.arange(1, mantissa_bits(u) + 1, dtype=u.dtype))[0]


def invert_panel(logs: Array, u: Array) -> Array:
    """The place in a panel, from 0 to 1, before which the integrand has the share u of its mass there.

    `logs` is the integrand's log at the panel's nodes, which lie on the first axis. The result lies between
    the outermost nodes at which the integrand is not zero.
    """
    values, places = share(logs, logs.max(0)), along_new_axis(PLACES, u)
    terms = jnp.tensordot(jnp.asarray(_TO_INTEGRAL, u.dtype), values, 1, precision="highest")
    first, last = jnp.where(logs > -jnp.inf, places, 1).min(0), jnp.where(logs > -jnp.inf, places, 0).max(0)
    return clamp(invert_terms(terms, u), first, last)
