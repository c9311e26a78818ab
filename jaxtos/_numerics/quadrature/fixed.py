"""Quadratures with fixed nodes on one panel: Gauss-Legendre, Chebyshev's points and Simpson's rule.

The first two have tables that are made in NumPy, and so are constants of a program. Simpson's rule gives the
mass of an interval so narrow that a difference of tails would cancel.
"""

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
    """Returns the `size` Gauss-Legendre nodes on [0, 1], and their weights, which add up to 1.

    Each quadrature is computed once.
    """
    nodes, weights = _gauss_table(size, np.dtype(dtype))
    return jnp.asarray(nodes), jnp.asarray(weights)


class ChebyshevQuadrature(NamedTuple):
    """Chebyshev points on [0, 1], with both ends (Clenshaw and Curtis, 1960)."""

    places: np.ndarray
    to_terms: np.ndarray  # `to_terms @ values` is the Chebyshev series. Its last two terms give the error.

    @staticmethod
    def of(size: int) -> "ChebyshevQuadrature":
        """Returns the quadrature with `size` rising points."""
        places = (1 - np.cos(np.linspace(0, np.pi, size))) / 2
        return ChebyshevQuadrature(
            places, np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * places - 1, size - 1))
        )


def chebyshev_sum(terms: Rows, x: Array) -> Array:
    """Returns a Chebyshev series at x in [-1, 1], by Clenshaw's recurrence.

    `terms` has the coefficients on its first axis, from degree 0 up, and each broadcasts with x.
    """
    this, last = terms[-1], jnp.zeros_like(terms[-1])
    for term in terms[-2:0:-1]:
        this, last = term + 2 * x * this - last, this
    return terms[0] + x * this - last


def halve(left: Array, right: Array) -> tuple[Array, Array]:
    """Returns the left and right ends of the halves of panels, from [panels, ...] to [2 * panels, ...].

    All the left halves come first, and then the right ones.
    """
    middle = 0.5 * left + 0.5 * right
    return materialize((jnp.concatenate([left, middle]), jnp.concatenate([middle, right])))


class Simpson(NamedTuple):
    """An integrand's mean, over its value at the middle."""

    mean: Array
    error: Array  # of the mean, and relative


def simpson(first: Array, middle: Array, last: Array) -> Simpson:
    """Returns the mean of a smooth integrand by Simpson's rule, over its middle value, with the error.

    It takes the integrand's logs at both ends and the middle of an interval. Where those are not finite or
    are far apart, the mean is 1 and the error is inf.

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
    """Returns the log of an integrand's mean by `simpson`, and that mean's relative error.

    It takes the integrand's logs at both ends and the middle. Where the error is inf, the log is 0.
    """
    mean, error = simpson(first, middle, last)
    return jnp.where(error < jnp.inf, middle, 0) + log(mean), error
