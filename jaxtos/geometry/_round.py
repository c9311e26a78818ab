"""Balls and spheres."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._inputs.checks import check_key, check_shape, real_array
from jaxtos._jax.arrays import default_dtype
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete
from jaxtos._numerics.normal import normal_score
from jaxtos._numerics.random import Stream


@jit("shape", "is_solid")
def _draw(key: Array, centre: Array, radius: Array, *, shape: tuple[int, ...], is_solid: bool) -> Array:
    count, dimension, stream = math.prod(shape), len(centre), Stream.of(key)
    level = stream.fork(0).levels(jnp.arange(dimension), jnp.arange(count, dtype=np.uint32), (), centre.dtype)
    normal = normal_score(level)
    normal = jnp.where(normal == 0, jnp.where(level.is_upper, 1e-9, -1e-9), normal)  # keeps the norm positive
    points = normal / jnp.sqrt((normal * normal).sum(0))
    if is_solid:  # the radius has the cdf r**dimension
        points *= jnp.exp(-stream.fork(1).exponentials(count, (), centre.dtype) / dimension)
    return (centre + jnp.where(radius > 0, radius, jnp.nan) * points.T).reshape(*shape, dimension)


def _checked(key: Array, centre: Any, radius: Any, shape: Any, is_solid: bool) -> Array:
    check_key(key)
    dtype = default_dtype(centre, radius)
    centre, radius = real_array("center", centre, finite=True), real_array("radius", radius, finite=True)
    if centre.ndim != 1 or len(centre) == 0:
        raise ValueError(f"center has the shape {centre.shape}. Pass a vector, such as jnp.zeros(dimension).")
    if radius.shape or (is_concrete(radius) and np.asarray(radius) <= 0):
        raise ValueError(
            f"radius={radius} gives a shape of zero size, or is not a scalar. Pass one positive number."
        )
    return _draw(key, centre.astype(dtype), radius.astype(dtype), shape=check_shape(shape), is_solid=is_solid)


def in_ball(key: Array, center: Any, radius: Any = 1.0, *, shape: Any = ()) -> Array:
    """Uniform points in the ball around `center`, of shape `(d,)`. They can be differentiated.

    Examples:
        >>> points = jaxtos.geometry.in_ball(jax.random.key(0), jnp.zeros(5), 2.0, shape=100)
        >>> points.shape, bool(jnp.linalg.norm(points, axis=-1).max() <= 2)
        ((100, 5), True)
    """
    return _checked(key, center, radius, shape, True)


def on_sphere(key: Array, center: Any, radius: Any = 1.0, *, shape: Any = ()) -> Array:
    """Uniform points on the sphere around `center`, of shape `(d,)`. They can be differentiated.

    Examples:
        >>> point = jaxtos.geometry.on_sphere(jax.random.key(0), [0, 0, 0])
        >>> round(float(jnp.linalg.norm(point)), 5)
        1.0
    """
    return _checked(key, center, radius, shape, False)
