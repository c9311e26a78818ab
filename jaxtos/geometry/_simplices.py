"""Simplices, and sets of them that do not overlap: outlines, meshes and triangulations."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.checks import check_key, check_shape
from jaxtos._jax.chunks import map_indices
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._numerics.choice import choose
from jaxtos._numerics.floats import epsilon
from jaxtos._numerics.random import Stream
from jaxtos.classic._accepting import NO_GRADIENT, blank
from jaxtos.geometry._outlines import check_polygon, is_simple, read_faces, read_vertices, ring_sides


def sizes_of(xp: Any, corners: Any) -> Any:
    """In proportion to the simplices' sizes, for corners of shape `[simplices, m, d]`; 0 for a flat one.

    Gram-Schmidt on the sides gives the product of the heights, in any dimension.
    """
    arms = corners[:, 1:] - corners[:, :1]
    arms = arms / xp.maximum(xp.abs(arms).max(), 1e-30)
    size, flat = xp.ones(len(arms), arms.dtype), 16 * epsilon(arms) * xp.linalg.norm(arms, axis=-1)
    for i in range(arms.shape[1]):
        height = xp.linalg.norm(arms[:, i], axis=-1)
        unit = (arms[:, i] / xp.where(height > 0, height, 1)[:, None])[:, None]
        arms = arms - (arms * unit).sum(-1, keepdims=True) * unit
        size = size * xp.where(height > flat[:, i], height, 0)
        size = size / xp.where(size.max() > 0, size.max(), 1)
    return size


def point_picker(corners: Array, sizes: Array) -> Callable[[Stream, Array], tuple[Array, Array]]:
    """Picks a simplex by its size, then a point in it, for a vector of draw indices."""
    pick, dtype, m = choose(sizes), corners.dtype, corners.shape[1]

    def draw(stream: Stream, draws: Array) -> tuple[Array, Array]:
        which = pick(*stream.fork(0).pairs(draws, (), dtype))
        if m <= 3:  # a point of the parallelogram, with the far half folded back
            u, v = stream.fork(1).pairs(draws, (), dtype)
            weights = [u] if m == 2 else [jnp.where(u + v > 1, 1 - u, u), jnp.where(u + v > 1, 1 - v, v)]
            chosen = corners[which]
            steps = (w[:, None] * (chosen[:, i + 1] - chosen[:, 0]) for i, w in enumerate(weights))
            return materialize_if_large(sum(steps, chosen[:, 0])), which
        gaps = stream.fork(1).levels(jnp.arange(m), draws, (), dtype).exponential
        chosen = corners[which] if len(corners) > 1 else corners
        return chosen[:, 0] + ((gaps / gaps.sum(0)).T[:, :, None] * (chosen - chosen[:, :1])).sum(1), which

    return draw


@jit("shape", "is_ring")
def draw_in_simplices(
    key: Array,
    vertices: Array,
    simplices: Array,
    sizes: Array | None,
    *,
    shape: tuple[int, ...],
    is_ring: bool = False,
) -> Array:
    if len(simplices) > 1:  # moving a vertex moves probability between the simplices
        vertices = lax.stop_gradient(refuse_derivative(vertices, NO_GRADIENT))
    corners = vertices[simplices]
    sizes = sizes_of(jnp, lax.stop_gradient(corners)) if sizes is None else sizes
    is_sound = (sizes.sum() > 0) & ((simplices >= 0) & (simplices < len(vertices))).all()
    if is_ring:
        is_sound &= is_simple(vertices)
    draw, stream = point_picker(corners, sizes), Stream.of(key)
    points = map_indices(lambda draws: draw(stream, draws)[0], math.prod(shape), corners[0].size)
    return blank(points.reshape(*shape, vertices.shape[1]), is_sound)


def in_simplices(
    key: Array, vertices: Any, simplices: Any, dtype: Any, shape: Any, is_ring: bool = False
) -> Array:
    check_key(key)
    sizes = None
    if is_concrete(vertices) and is_concrete(simplices):
        sizes = sizes_of(np, vertices[simplices]).astype(dtype)
        if not sizes.any():
            raise ValueError(
                "vertices give a shape of zero size: every simplex in it is flat. Move them apart."
            )
    vertices, shape = vertices.astype(dtype), check_shape(shape)
    return draw_in_simplices(key, vertices, simplices, sizes, shape=shape, is_ring=is_ring)


def in_simplex(key: Array, vertices: Any, *, shape: Any = ()) -> Array:
    """Uniform points in a segment, a triangle, a tetrahedron or any simplex, with no rejection.

    `vertices` has the shape `(m, d)`, with `2 <= m <= d + 1`. The points can be differentiated by them.

    Examples:
        >>> weights = jaxtos.geometry.in_simplex(jax.random.key(0), jnp.eye(4), shape=10)
        >>> weights.shape, bool(jnp.allclose(weights.sum(-1), 1))
        ((10, 4), True)
    """
    vertices, dtype = read_vertices(vertices, None, 2)
    if len(vertices) > vertices.shape[1] + 1:
        raise ValueError(
            f"vertices has the shape {vertices.shape}, a simplex of zero size. Pass at most d + 1 points."
        )
    return in_simplices(key, vertices, np.arange(len(vertices))[None], dtype, shape)


def on_polygon(key: Array, vertices: Any, *, shape: Any = ()) -> Array:
    """Points on the outline of a simple polygon, uniform by length. `vertices` is as for `in_polygon`.

    Examples:
        >>> square = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
        >>> points = jaxtos.geometry.on_polygon(jax.random.key(0), square, shape=9)
        >>> set(jnp.abs(points).max(-1).tolist())
        {1.0}
    """
    vertices, dtype = read_vertices(vertices, 2, 3)
    if is_concrete(vertices):
        check_polygon(vertices)
    return in_simplices(key, vertices, ring_sides(len(vertices)), dtype, shape, not is_concrete(vertices))


def on_mesh(key: Array, vertices: Any, faces: Any, *, shape: Any = ()) -> Array:
    """Points on a mesh, open or closed, uniform by area. The boundary of a polyhedron is one.

    `vertices` has the shape `(m, 3)`. `faces` lists each face's indices into it: triangles, or flat
    polygons of any sizes.

    Examples:
        >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
        >>> jaxtos.geometry.on_mesh(jax.random.key(0), corners, [[0, 1, 2], [0, 1, 3]], shape=7).shape
        (7, 3)
    """
    vertices, dtype = read_vertices(vertices, None, 3)
    return in_simplices(key, vertices, read_faces(faces, vertices), dtype, shape)
