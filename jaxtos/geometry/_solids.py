"""The inside of a closed boundary.

Join each facet to one apex. Every point of the solid lies in the cone of the first facet that a ray
from the apex meets beyond it. So draw from all the cones, and keep a point if its own facet is that
first one and the ray crosses an odd number. That needs neither convexity nor oriented facets.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.checks import check_key, check_shape
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._numerics.random import Stream
from jaxtos.classic._accepting import NO_GRADIENT, Accepted, blank, budget_for, conclude, harvest
from jaxtos.geometry import _outlines
from jaxtos.geometry._simplices import in_simplices, point_picker, sizes_of


def _cones(xp: Any, vertices: Any, facets: Any) -> tuple[Any, Any]:
    """The vertices with the apex added last, and each cone's indices, the apex first."""
    apex = vertices[facets].reshape(-1, vertices.shape[1]).mean(0)
    cones = xp.concatenate([xp.full_like(facets[:, :1], len(vertices)), facets], 1)
    return xp.concatenate([vertices, apex[None]]), cones


@jit("count", "budget", "needs_check")
def _draw_in_cones(
    key: Array, vertices: Array, facets: Array, *, count: int, budget: int, needs_check: bool
) -> tuple[Accepted, Array, Array]:
    vertices = lax.stop_gradient(refuse_derivative(vertices, NO_GRADIENT))
    points, cones = _cones(jnp, vertices, facets)
    corners = (points - points[-1])[cones]
    sizes = sizes_of(jnp, corners)
    is_sound = (sizes.sum() > 0) & ((facets >= 0) & (facets < len(vertices))).all()
    if needs_check:
        is_sound &= (
            _outlines.is_simple(vertices) if vertices.shape[1] == 2 else _outlines.is_closed(jnp, facets)
        )
    identity = jnp.eye(vertices.shape[1], dtype=sizes.dtype)
    inverses = jnp.linalg.inv(jnp.where(sizes[:, None, None] > 0, corners[:, 1:], identity))
    draw = point_picker(corners, sizes)

    def propose(stream: Stream, indices: Array) -> tuple[Array, Array]:
        x, own = draw(stream, indices)
        axes = range(vertices.shape[1])
        weights = jnp.stack([sum(inverses[:, i, j, None] * x[:, i] for i in axes) for j in axes])
        way = weights.sum(0)  # how far the point is from the apex toward each facet
        is_own = jnp.arange(len(facets))[:, None] == own
        crossed = (weights.min(0) >= 0) & (way <= 1) & (sizes[:, None] > 0) & ~is_own
        own_way = (inverses.sum(-1)[own] * x).sum(-1)
        is_kept = ~(crossed & (way > own_way)).any(0) & (crossed.sum(0) % 2 == 0)
        return x + points[-1], jnp.where(is_kept, jnp.zeros((), x.dtype), -jnp.inf)

    most, width = jnp.where(is_sound, budget, 0), len(facets) // 8 + 4
    accepted, missing, worst = harvest(Stream.of(key), propose, count, most, width=width)
    return accepted._replace(value=blank(accepted.value, is_sound)), missing, worst


def _by_rejection(
    key: Array, vertices: Any, facets: Any, dtype: Any, shape: Any, max_proposals: Any, needs_check: bool
) -> Array:
    check_key(key)
    shape = check_shape(shape)
    count = math.prod(shape)
    budget = budget_for(count, max_proposals)
    vertices = vertices.astype(dtype)
    result = _draw_in_cones(key, vertices, facets, count=count, budget=budget, needs_check=needs_check)
    return conclude(result, shape).value


def in_polygon(key: Array, vertices: Any, *, shape: Any = (), max_proposals: int | None = None) -> Array:
    """Uniform points in a simple polygon, convex or not.

    `vertices` has the shape `(m, 2)`, in either orientation. The first may be repeated at the end, and
    some may be collinear. A concrete polygon is cut into triangles, by `mapbox_earcut` (the extra
    `geometry`) where a fan will not do. Without that, or if it is traced, rejection is used, at O(m) a
    proposal, with `max_proposals` as in `jaxtos.classic.accept_reject`.

    Examples:
        >>> ell = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
        >>> points = jaxtos.geometry.in_polygon(jax.random.key(0), ell, shape=100)
        >>> points.shape, bool(points.min(-1).max() <= 1)
        ((100, 2), True)
    """
    vertices, dtype = _outlines.read_vertices(vertices, 2, 3)
    if is_concrete(vertices):
        _outlines.check_polygon(vertices)
        if (triangles := _outlines.triangulate(vertices)) is not None:
            return in_simplices(key, vertices, triangles, dtype, shape)
    sides = _outlines.ring_sides(len(vertices))
    return _by_rejection(key, vertices, sides, dtype, shape, max_proposals, not is_concrete(vertices))


def _tile_the_sphere(arms: np.ndarray) -> bool:
    """Whether the cones' solid angles add up to one full turn, so that none overlaps another."""
    a, b, c = (arms / np.maximum(np.linalg.norm(arms, axis=-1, keepdims=True), 1e-300)).swapaxes(0, 1)
    triple = np.abs((a * np.cross(b, c)).sum(-1))
    angles = 2 * np.arctan2(triple, 1 + (a * b + b * c + c * a).sum(-1))
    return bool(triple.min() > 1e-12 and abs(angles.sum() - 4 * math.pi) < 1e-9)


def in_polyhedron(
    key: Array, vertices: Any, faces: Any, *, shape: Any = (), max_proposals: int | None = None
) -> Array:
    """Uniform points in a closed polyhedron, convex or not, with holes or cavities too.

    `vertices` and `faces` are as for `on_mesh`; the faces may have any orientation. A concrete solid
    that can be seen whole from its centre is cut into tetrahedra. Any other uses rejection, at O(faces)
    a proposal, with `max_proposals` as in `jaxtos.classic.accept_reject`.

    Examples:
        >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
        >>> faces = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
        >>> jaxtos.geometry.in_polyhedron(jax.random.key(0), corners, faces, shape=6).shape
        (6, 3)
    """
    vertices, dtype = _outlines.read_vertices(vertices, 3, 4)
    triangles = _outlines.read_faces(faces, vertices)
    if is_concrete(triangles):
        _outlines.check_closed(vertices, triangles)
    if is_concrete(triangles) and is_concrete(vertices):
        points, cones = _cones(np, vertices, triangles)
        if np.linalg.matrix_rank(points[np.unique(triangles)] - points[-1]) < 3:
            raise ValueError(
                "vertices lie in one plane, so the polyhedron has zero volume. Use on_mesh for a surface."
            )
        if _tile_the_sphere(points[triangles] - points[-1]):
            return in_simplices(key, points, cones, dtype, shape)
    return _by_rejection(key, vertices, triangles, dtype, shape, max_proposals, not is_concrete(triangles))
