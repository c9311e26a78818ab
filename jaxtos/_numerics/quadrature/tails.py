"""The tail of a law from its log density alone, by the exp-sinh rule (Takahasi and Mori, 1974).

Distances are measured in the density's own rate of decay, which serves light and heavy tails alike. Toward a
finite end the variable is the log of the distance to that end, so that a power of it decays exponentially.
Every second node gives a coarser quadrature, and so a measure of the error. Far out the nodes are too sparse
to resolve another mode, so more points are read between them, and it fails if the integrand rises there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import epsilon, finite_or, is_double, next_down, next_up
from jaxtos._numerics.logspace import rounding_error

LogDensity = Callable[[Array], Array]

# In float32 and float64. Measured: the coarse quadrature is then good to 2e-6 and 1e-9 on smooth tails.
_STEP = (1 / 10, 1 / 16)
_SPAN = (-3.7, 4.2)  # from exp(-32) to exp(52) decay lengths
_SCAN = np.geomspace(16, 16_000, 48)  # in decay lengths, and 16% apart
_RISE = 1.0  # in e-folds between two points; a step in a hazard or a ripple seldom makes up for more decay
_NEGLIGIBLE = 1e-25  # a term, beside a total of about 1

_compact = functools.partial(formula, is_compact=True)


class Tail(NamedTuple):
    """An integral from some x to some end, and what its derivative needs."""

    log_value: Array
    error: Array  # relative, and inf if the quadrature failed
    scale: Array  # of the nodes
    reach: Array  # the last node that counts


def _quadrature(like: Array) -> tuple[np.ndarray, ...]:
    """The nodes, their log weights, and the sign with which each enters the coarse sum's difference."""
    step = _STEP[is_double(like)]
    t = np.arange(*_SPAN, step)
    log_nodes = np.pi / 2 * np.sinh(t)
    columns = (
        np.exp(log_nodes),
        np.log(step * np.pi / 2 * np.cosh(t)) + log_nodes,
        (-1.0) ** np.arange(len(t)),
    )
    return tuple(x.astype(like.dtype) for x in columns)


def _quadrature_with_scan(like: Array) -> tuple[np.ndarray, ...]:
    """Returns the columns of `_quadrature`, with the points of the scan among its nodes, at no weight."""
    scan = _SCAN, np.full_like(_SCAN, -np.inf), np.zeros_like(_SCAN)
    columns = [np.concatenate(pair).astype(like.dtype) for pair in zip(_quadrature(like), scan, strict=True)]
    return tuple(x[np.argsort(columns[0])] for x in columns)


@_compact
def _place(x: Array, end: Array, u: Array) -> tuple[Array, Array]:
    """Returns the point y at the distance u from x toward `end`, and log |dy / du| there.

    Toward an infinite end, u is |y - x|. Toward a finite one, it is the fall in the log of the gap to that
    end.
    """
    gap = end - x
    y = jnp.where(u < 0.5, x - gap * jnp.expm1(-u), end - gap * jnp.exp(-u))
    y = jnp.where(y == end, jnp.where(gap > 0, next_down(end), next_up(end)), y)
    is_bounded = jnp.isfinite(end)
    return jnp.where(is_bounded, y, jnp.where(end > 0, x + u, x - u)), jnp.where(
        is_bounded, log(jnp.abs(gap)) - u, 0
    )


@_compact
def _start(x: Array, end: Array, log_density: Array, slope: Array) -> tuple[Array, Array, Array]:
    """Returns the length in u over which the integrand falls by an e-fold, its log at x, and its rounding.

    `log_density` is the value at x, and `slope` is that log's derivative.
    """
    speed = jnp.where(jnp.isfinite(end), end - x, jnp.sign(end))
    scale = 1 / (jnp.isfinite(end).astype(x.dtype) - speed * slope)
    scale = finite_or(scale, jnp.abs(x))  # a power tail's slope underflows long before its log density does
    # The roundings of the log density and of the nodes are those of the tail too, and are no fault.
    noise = 4 * rounding_error(log_density) + 4 * epsilon(x) * jnp.abs(x / (speed * scale))
    return scale, log_density + log(jnp.abs(speed)), noise


class _Sums(NamedTuple):
    """The running state of the quadrature, as it takes the nodes outward from x."""

    total: Array
    change: Array  # from the coarse quadrature's total
    last: Array  # term
    reach: Array  # the last node that counts
    log_least: Array  # of the integrand so far, or NaN once it has risen from there


@_compact
def _add(sums: _Sums, log_value: Array, node: Array, log_weight: Array, sign: Array) -> _Sums:
    """Returns the sums with one more node, at which the integrand has the log `log_value`."""
    # Beside a spike at an end, the class's own formula may overflow. The last term before then is the error.
    term = jnp.where(log_value < jnp.inf, jnp.exp(log_value + log_weight), 0)
    last = jnp.where((log_value == jnp.inf) | (sign == 0), sums.last, term)
    is_seen = jnp.isfinite(log_value) & (node >= _SCAN[0])
    has_risen = is_seen & (log_value > sums.log_least + _RISE + 64 * rounding_error(log_value))
    log_least = jnp.where(has_risen, jnp.nan, jnp.minimum(sums.log_least, finite_or(log_value, 0)))
    reach = jnp.where(term > _NEGLIGIBLE, node, sums.reach)
    return _Sums(sums.total + term, sums.change + sign * term, last, reach, log_least)


@_compact
def _finish(sums: _Sums, scale: Array, log_unit: Array, noise: Array) -> Tail:
    """Returns the tail from its sums, which are in units of the integrand at x and of `scale`."""
    log_value, error = (
        log_unit + log(sums.total) + log(scale),
        (jnp.abs(sums.change) + sums.last) / sums.total,
    )
    is_found = jnp.isfinite(log_value) & (scale > 0) & (sums.total > 0) & ~jnp.isnan(sums.log_least)
    return Tail(log_value, jnp.where(is_found, jnp.maximum(error - noise, 0), jnp.inf), scale, sums.reach)


def integrate_tail(log_density: LogDensity, x: Array, end: Array, at_x: tuple[Array, Array]) -> Tail:
    """Returns the integral of a density between x and `end`, which may lie on either side and be infinite.

    `at_x` is the log density at x and that log's slope. The result has the broadcast shape of the arrays. It
    cannot be differentiated: `integrate_again` gives the derivative.
    """
    scale, log_unit, noise = _start(x, end, *at_x)

    def add(sums: _Sums, row: tuple[Array, ...]) -> tuple[_Sums, None]:
        y, log_speed = _place(x, end, scale * row[0])
        return _add(sums, log_density(y) + log_speed - log_unit, *row), None

    zeros = _Sums(*[jnp.zeros_like(scale)] * 5)
    return _finish(loops.scan(add, zeros, _quadrature_with_scan(x))[0], scale, log_unit, noise)


def integrate_again(log_density: LogDensity, x: Array, end: Array, tail: Tail, safe: Array) -> Array:
    """Returns the integral of `tail`, computed again at the same nodes, over its known value.

    That is about 1, and its derivative is that of the tail's log.

    Nodes past the reach are moved to `safe`, so that they put no NaN into that derivative.
    """

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def term(node: Array, log_weight: Array) -> Array:
        counts = node <= tail.reach
        y, log_speed = _place(x, end, jnp.where(counts, tail.scale * node, 0))
        log_term = log_density(jnp.where(counts, y, safe)) + log_speed - tail.log_value
        return jnp.exp(jnp.where(counts, log_term + log_weight + log(tail.scale), -jnp.inf))

    return loops.scan(
        lambda total, row: (total + term(*row), None), jnp.zeros_like(tail.scale), _quadrature(x)[:2]
    )[0]
