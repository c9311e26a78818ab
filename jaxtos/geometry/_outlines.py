"""Reading and checking vertices, polygons and meshes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._inputs.checks import real_array
from jaxtos._jax.arrays import default_dtype
from jaxtos._jax.concrete import is_concrete

_SIDES_AT_ONCE = 256


def read_vertices(vertices: Any, dimension: int | None, fewest: int) -> tuple[Any, np.dtype]:
    """Concrete vertices come back in NumPy float64, for the work that is done on the host."""
    dtype, vertices = default_dtype(vertices), real_array("vertices", vertices, finite=True)
    if vertices.ndim != 2 or len(vertices) < fewest or dimension not in (None, vertices.shape[1]):
        raise ValueError(
            f"vertices has the shape {vertices.shape}. "
            f"Pass at least {fewest} points, as an array [m, {dimension or 'd'}]."
        )
    return (np.asarray(vertices, np.float64) if is_concrete(vertices) else vertices), dtype


def ring_sides(count: int) -> np.ndarray:
    return np.stack([np.arange(count), np.roll(np.arange(count), -1)], 1)


def cross(a: Any, b: Any) -> Any:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def twice_area(ring: Any) -> Any:
    """Signed: positive for a counter-clockwise ring."""
    arms = ring - ring[0]
    return cross(arms[:-1], arms[1:]).sum()


def _meets_another(xp: Any, ring: Any, side: Any) -> Any:
    """Whether each given side meets one that is not its neighbour. Sides of length zero do not count."""
    start, end = ring, xp.roll(ring, -1, 0)
    is_real = (start != end).any(-1)
    ordinal = xp.cumsum(is_real)
    apart = (ordinal[side][..., None] - ordinal) % xp.maximum(ordinal[-1], 1)
    a, b = start[side][..., None, :], end[side][..., None, :]

    def straddles(p: Any, q: Any, r: Any, s: Any) -> Any:
        return xp.sign(cross(q - p, r - p)) * xp.sign(cross(q - p, s - p)) <= 0

    meets = (xp.minimum(a, b) <= xp.maximum(start, end)) & (xp.minimum(start, end) <= xp.maximum(a, b))
    overlaps = meets.all(-1)
    meets = overlaps & straddles(a, b, start, end) & straddles(start, end, a, b)
    return is_real[side] & (meets & is_real & (apart > 1) & (apart < ordinal[-1] - 1)).any(-1)


def is_simple(ring: Array) -> Array:
    sides = jnp.arange(len(ring))
    return ~jax.lax.map(lambda side: _meets_another(jnp, ring, side), sides, batch_size=_SIDES_AT_ONCE).any()


def check_polygon(ring: np.ndarray) -> None:
    arms = ring - ring[0]
    if np.linalg.matrix_rank(arms) < 2:
        raise ValueError(
            "vertices lie on one line, so the polygon has zero area. Pass a polygon with an inside."
        )
    for sides in np.array_split(np.arange(len(ring)), -(-len(ring) // _SIDES_AT_ONCE)):
        if (faults := _meets_another(np, ring, sides)).any():
            raise ValueError(
                f"The polygon crosses or touches itself, on the edge from vertices[{sides[faults][0]}]. "
                "List the vertices in their order along a simple outline."
            )


def triangulate(ring: np.ndarray) -> np.ndarray | None:
    """Triangles that tile a simple polygon, or None if it is not convex and `mapbox_earcut` is missing."""
    fan = np.stack([np.zeros(len(ring) - 2, int), np.arange(1, len(ring) - 1), np.arange(2, len(ring))], 1)

    def tiles(triangles: np.ndarray) -> bool:
        a, b, c = ring[triangles].swapaxes(0, 1)
        return bool(np.isclose(np.abs(cross(b - a, c - a)).sum(), abs(twice_area(ring)), rtol=1e-10, atol=0))

    if tiles(fan):
        return fan
    try:
        import mapbox_earcut
    except ImportError:
        return None
    corners = mapbox_earcut.triangulate_float64(np.array(ring), np.array([len(ring)], np.uint32))
    triangles = corners.reshape(-1, 3)
    return triangles.astype(int) if tiles(triangles) else None


def _split_face(vertices: Any, face: np.ndarray) -> np.ndarray:
    if len(face) == 3:
        return face[None]
    if len(face) < 3 or not is_concrete(vertices):
        raise ValueError(
            f"faces holds {face.tolist()}. Give each face 3 corners, or more if the vertices are concrete."
        )
    corners = vertices[face] - vertices[face].mean(0)
    triangles = triangulate(corners @ np.linalg.svd(corners)[2][:2].T)
    if triangles is None:
        raise ValueError(
            f"The face {face.tolist()} is not convex, or crosses itself. Split it into triangles, or "
            "pip install mapbox-earcut."
        )
    return face[triangles]


def read_faces(faces: Any, vertices: Any) -> Any:
    """Triangles, as rows of indices."""
    if not is_concrete(faces):
        if faces.ndim != 2 or faces.shape[1] != 3 or not jnp.issubdtype(faces.dtype, jnp.integer):
            raise ValueError(
                f"faces is traced, as {faces.dtype}{list(faces.shape)}. Pass integers of shape [f, 3]."
            )
        return faces
    is_ragged = isinstance(faces, list | tuple) and len({np.size(face) for face in faces}) > 1
    tables = [np.asarray(face)[None] for face in faces] if is_ragged else [np.asarray(faces)]
    for table in tables:
        if table.ndim != 2 or table.size == 0 or table.dtype.kind not in "iu":
            raise ValueError(
                f"faces is {table.dtype}{list(table.shape)}. Pass rows of integer indices into vertices."
            )
        if (faults := (table < 0) | (table >= len(vertices))).any():
            raise ValueError(f"faces holds the index {table[faults][0]}. Use 0 to {len(vertices) - 1}.")
    if not is_ragged and tables[0].shape[1] == 3:
        return tables[0].astype(np.int32)
    triangles = [_split_face(vertices, face) for table in tables for face in table]
    return np.concatenate(triangles).astype(np.int32)


def is_closed(xp: Any, triangles: Any) -> Any:
    """Whether every side belongs to an even number of triangles."""
    sides = xp.sort(xp.stack([triangles, xp.roll(triangles, 1, 1)], -1).reshape(-1, 2), 1)
    sides = xp.where(sides[:, :1] == sides[:, 1:], 0, sides)  # all the collapsed sides count as one
    sides = xp.concatenate([sides[: len(sides) % 2] * 0, sides])
    sides = sides[xp.lexsort(sides.T)]
    return (sides[::2] == sides[1::2]).all()


def check_closed(vertices: Any, triangles: np.ndarray) -> None:
    if is_concrete(vertices):  # a mesh may list one point several times
        triangles = np.unique(vertices, axis=0, return_inverse=True)[1].reshape(-1)[triangles]
    if not is_closed(np, triangles):
        raise ValueError(
            "faces form an open mesh: some edge has a face on one side only, so there is no inside. "
            "Close its holes, or use on_mesh."
        )
