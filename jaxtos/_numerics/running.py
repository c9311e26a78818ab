"""Running sums and maxima along the first axis, several times faster on a CPU than XLA's own."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.arrays import in_segments
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._jax.loops import refine_if

_SEGMENT = 32  # measured: the quickest triangular product
_NEAR = 4  # rounding swaps values that are this few places apart, but seldom more


def running_sum(x: Array, *, reverse: bool = False) -> Array:
    """Returns the cumulative sum along the first axis, in the shape of x. `reverse` runs it from the end.

    It is summed by segments, so its rounding error grows with the log of the length. A long x must be finite,
    as it is multiplied by a triangle of zeros and ones.
    """
    n = len(x)
    if n <= _SEGMENT:
        return lax.cumsum(x, 0, reverse=reverse)
    segments = in_segments(x, _SEGMENT)
    triangle = np.tri(_SEGMENT, dtype=x.dtype)
    within = jnp.einsum("bj...,ji->bi...", segments, triangle if reverse else triangle.T, precision="highest")
    totals = running_sum(within[:, 0 if reverse else -1], reverse=reverse)
    nothing = jnp.zeros_like(totals[:1])
    carried = jnp.concatenate([totals[1:], nothing] if reverse else [nothing, totals[:-1]])
    return lax.collapse(within + carried[:, None], 0, 2)[:n]


def sum_before(x: Array, *, reverse: bool = False) -> Array:
    """Returns the sum of the entries before each one on the first axis, or with `reverse` those after it."""
    zero = jnp.zeros_like(x[:1])
    return running_sum(jnp.concatenate([x[1:], zero] if reverse else [zero, x[:-1]]), reverse=reverse)


def running_max(x: Array) -> Array:
    """Returns the cumulative maximum along the first axis. It is quick where x rises but for rounding."""
    if len(x) > _NEAR:
        padded = jnp.pad(x, [(_NEAR, 0)] + [(0, 0)] * (x.ndim - 1), constant_values=-jnp.inf)
        shifts = [padded[i : i + len(x)] for i in range(_NEAR + 1)]
        x = materialize_if_large(functools.reduce(jnp.maximum, shifts))
    return refine_if(x[1:] < x[:-1], lambda: lax.cummax(x, 0), x)
