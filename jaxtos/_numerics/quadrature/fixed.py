"""Quadratures with fixed nodes, on one panel."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtos._jax.arrays import Rows
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.elementary import log


@functools.cache
def _gauss_table(size: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    table = np.array([(1 + nodes) / 2, weights / 2], dtype)
    table.setflags(write=False)
    return tuple(table)


def gauss_legendre(size: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]. Each quadrature is computed once."""
    nodes, weights = _gauss_table(size, np.dtype(dtype))
    return jnp.asarray(nodes), jnp.asarray(weights)


class ChebyshevQuadrature(NamedTuple):
    """Chebyshev points on [0, 1], with both ends (Clenshaw and Curtis, 1960)."""

    places: np.ndarray
    to_terms: np.ndarray  # `to_terms @ values` is the Chebyshev series. Its last two terms give the error.

    @staticmethod
    def of(size: int) -> "ChebyshevQuadrature":
        places = (1 - np.cos(np.linspace(0, np.pi, size))) / 2
        return ChebyshevQuadrature(
            places, np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * places - 1, size - 1))
        )


def chebyshev_sum(terms: Rows, x: Array) -> Array:
    """A Chebyshev series at x in [-1, 1], by Clenshaw's recurrence."""
    this, last = terms[-1], jnp.zeros_like(terms[-1])
    for term in terms[-2:0:-1]:
        this, last = term + 2 * x * this - last, this
    return terms[0] + x * this - last


def halve(left: Array, right: Array) -> tuple[Array, Array]:
    """The ends of both halves of the panels on the first axis: all the left halves, then the right."""
    middle = 0.5 * left + 0.5 * right
    return materialize((jnp.concatenate([left, middle]), jnp.concatenate([middle, right])))


class Simpson(NamedTuple):
    """An integrand's mean, over its value at the middle."""

    mean: Array
    error: Array  # of the mean, and relative


def simpson(first: Array, middle: Array, last: Array) -> Simpson:
    """Simpson's rule for a smooth integrand, from its logs at three even points.

    The error is the fourth derivative over 2880, with each derivative of the log taken to be as large
    as its slope and curvature suggest. The divisor bounds it for a power of x, the worst case met.
    """
    left, right = first - middle, last - middle
    usable = jnp.abs(left) + jnp.abs(right) < 8  # and so finite; beyond that the error is over 1
    left, right = jnp.where(usable, left, 0), jnp.where(usable, right, 0)
    error = jnp.square(jnp.square(right - left) + 4 * jnp.abs(left + right)) / 250
    first, last = jnp.exp(left), jnp.exp(right)
    return Simpson((first + 4 + last) / 6, jnp.where(usable, lax.stop_gradient(error), jnp.inf))


def log_simpson(first: Array, middle: Array, last: Array) -> tuple[Array, Array]:
    """The log of the mean by `simpson`, and its relative error."""
    mean, error = simpson(first, middle, last)
    return jnp.where(error < jnp.inf, middle, 0) + log(mean), error
