"""Where the points of a panel lie among the floats, at any scale.

A panel may reach infinity, or span many powers of ten. So one whose ends differ much in size is split and
filled by ratios, and any other by differences. The functions are elementwise.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import (
    clamp,
    epsilon,
    finite_or,
    largest,
    saturate,
    smallest,
)
from jaxtos._numerics.logspace import log_ratio

_LEAST = 2.0**12  # times the least float: under this the gaps between nodes would underflow
_FEWEST_FLOATS = 4  # times epsilon, in a panel that is split; with no more, its nodes meet every float


def sizes_of(left: Array, right: Array) -> tuple[Array, Array]:
    """Returns the lesser and the greater of the two ends' absolute values."""
    return jnp.minimum(jnp.abs(left), jnp.abs(right)), jnp.maximum(jnp.abs(left), jnp.abs(right))


@formula
def middle_of(left: Array, right: Array) -> Array:
    """Returns the point at which to split a panel: 0 if that is inside, or else its middle in scale.

    Near 0 and toward infinity the exponent doubles at each split, so that any scale is soon reached.
    """
    (near, far), least = sizes_of(left, right), _LEAST * smallest(left)
    by_ratio = jnp.sqrt(near) * jnp.sqrt(saturate(far))
    by_ratio = jnp.where(near >= 1, jnp.minimum(by_ratio, near * jnp.maximum(near, 16)), by_ratio)
    from_zero = jnp.where(far > 16, 8, jnp.maximum(far * jnp.minimum(far, 0.5), least))
    size = jnp.where(near == 0, from_zero, by_ratio)
    middle = jnp.where(far > 4 * near, jnp.where(right > 0, size, -size), 0.5 * left + 0.5 * right)
    return clamp(jnp.where((left < 0) & (right > 0), 0, middle), left, right)


@formula
def grain_of(left: Array, right: Array) -> tuple[Array, Array]:
    """Returns whether a panel is too narrow to split, and the spacing of its floats over its width."""
    near, far = sizes_of(left, right)
    grain = finite_or(epsilon(far) * far / (right - left), 0)
    is_beyond = (far <= _LEAST * smallest(far)) | ((far == jnp.inf) & (near >= largest(far) / 4))
    return is_beyond | (grain * _FEWEST_FLOATS >= 1), grain


@formula
def point_at(left: Array, right: Array, place: Array) -> tuple[Array, Array]:
    """Returns the point at `place`, from 0 to 1, in a panel, and the log of its derivative by `place`.

    The point moves by ratios if one end is over four times the other, and otherwise linearly.
    """
    start, end = saturate(left), saturate(right)
    near, far = sizes_of(start, end)
    is_by_ratio = (far > 4 * near) & (jnp.sign(start) == jnp.sign(end))
    span = log_ratio(jnp.abs(end), jnp.abs(start))
    # From the nearer end, so that a point beside an end keeps its digits.
    origin, step = jnp.where(place < 0.5, start, end), jnp.where(place < 0.5, place, place - 1)
    y = jnp.where(is_by_ratio, origin * jnp.exp(span * step), origin + (end - start) * step)
    log_speed = jnp.where(is_by_ratio, log(jnp.abs(y)) + log(jnp.abs(span)), log(end - start))
    y = jnp.where(place == 0, left, jnp.where(place == 1, right, clamp(y, start, end)))
    return y, finite_or(log_speed, math.log(smallest(y)))


def nearest_inside(points: Array, left: Array, right: Array, middle: Array) -> Array:
    """Returns the one of `points` strictly inside a panel that is nearest to `middle`, or else `middle`.

    The candidates lie on the first axis of `points`.
    """
    distances = jnp.where((left < points) & (points < right), jnp.abs(0.5 * points - 0.5 * middle), jnp.inf)
    nearest = jnp.take_along_axis(points, distances.argmin(0)[None], 0, mode="promise_in_bounds")[0]
    return jnp.where((left < nearest) & (nearest < right), nearest, middle)
