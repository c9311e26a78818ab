"""`jaxtos.geometry`: shares of length, area and volume, and centroids, against exact values."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from conformance import KEY, assert_follows, assert_mean, assert_shares
from jaxtos import geometry

pytestmark = pytest.mark.slow("float64")
N = 30_000
ELL = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], float)
TURNS = np.arange(10) * np.pi / 5
STAR = np.where(np.arange(10) % 2, 1, 3)[:, None] * np.stack([np.cos(TURNS), np.sin(TURNS)], 1) + [4, -1]


def solid_of(cubes):
    """The outer square faces of a set of unit cubes, in no particular orientation."""
    faces = []
    for cube, axis, side in itertools.product(cubes, range(3), (0, 1)):
        if tuple(np.add(cube, (2 * side - 1) * np.eye(3, dtype=int)[axis])) not in cubes:
            faces.append([cube + np.roll([side, a, b], axis) for a, b in [(0, 0), (1, 0), (1, 1), (0, 1)]])
    return np.reshape(faces, (-1, 3)).astype(float), np.arange(4 * len(faces)).reshape(-1, 4)


def assert_even_over(points, squares):
    numbers = {square: i for i, square in enumerate(squares)}
    assert_shares(
        [numbers[tuple(square)] for square in np.floor(points).astype(int).tolist()],
        [1 / len(squares)] * len(squares),
    )
    assert_mean(points, np.mean(squares, 0) + 0.5)


@pytest.mark.slow("no earcut", "traced")
@pytest.mark.parametrize("route", ["triangles", "no earcut", "traced"])
def test_polygons(route, dtype, monkeypatch):
    if route == "no earcut":
        monkeypatch.setitem(sys.modules, "mapbox_earcut", None)

    def draw(vertices):
        return geometry.in_polygon(KEY, vertices, shape=N)

    draw = jax.jit(draw) if route == "traced" else draw
    untidy = np.array([[2, 1], [2, 0], [1, 0], [0, 0], [0, 2], [1, 2], [1, 1], [1, 1], [2, 1]], float)
    for ring in (ELL, untidy):
        points = draw(ring)
        assert points.dtype == dtype
        assert_even_over(np.clip(points, 1e-6, 2 - 1e-6), [(0, 0), (1, 0), (0, 1)])
    offsets = np.asarray(draw(STAR)) - [4, -1]
    assert_mean(offsets, [0, 0])
    assert_shares(
        np.hypot(*offsets.T) < 0.75, [1 - (inner := np.pi * 0.75**2 / (15 * np.sin(np.pi / 5))), inner]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "cubes",
    [
        [(0, 0, 0), (1, 0, 0)],
        [(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1, 0), (2, 1, 0), (2, 1, 1)],
        [cube for cube in itertools.product(range(3), repeat=3) if cube != (1, 1, 1)],
    ],
    ids=["convex", "bent", "hollow"],
)
def test_polyhedra(cubes, dtype):
    points = geometry.in_polyhedron(KEY, *solid_of(cubes), shape=N)
    assert_even_over(np.clip(points, 1e-6, np.max(cubes, 0) + 1 - 1e-6), cubes)


@pytest.mark.slow
def test_a_batch_of_traced_solids():
    corners, faces = np.vstack([np.zeros(3), np.eye(3)]), list(itertools.combinations(range(4), 3))
    points = jax.vmap(lambda v: geometry.in_polyhedron(KEY, v, faces, shape=N))(
        jnp.stack([2 * corners, corners * [1, 1, 0]])
    )
    assert_mean(points[0], [0.5] * 3)
    assert np.isnan(points[1]).all()


def test_boundaries(dtype):
    outline = np.asarray(geometry.on_polygon(KEY, ELL, shape=N))
    assert_shares(outline[:, 1] == 0, [0.75, 0.25])
    assert_mean(outline, [7 / 8, 7 / 8])
    prism = np.array([[x, y, z] for z in (0, 1) for x, y in ELL])
    faces = [[2, 3, 4, 5, 0, 1], [6, 7, 8, 9, 10, 11]] + [
        [i, (i + 1) % 6, (i + 1) % 6 + 6, i + 6] for i in range(6)
    ]
    surface = np.asarray(geometry.on_mesh(KEY, prism, faces, shape=N))
    assert_shares(surface[:, 2] == 0, [11 / 14, 3 / 14])
    assert_mean(surface, [6 / 7, 6 / 7, 0.5])


@pytest.mark.parametrize(
    ("m", "dtype"), [(2, "float32"), (3, "float64"), (4, "float32"), (7, "float32")], indirect=["dtype"]
)
def test_simplices(m, dtype):
    weights = np.asarray(geometry.in_simplex(KEY, np.eye(m), shape=N))
    assert np.allclose(weights.sum(1), 1)
    for column in (0, m - 1):
        assert_follows(weights[:, column], stats.beta(1, m - 1).cdf)


@pytest.mark.parametrize(
    ("dimension", "dtype"),
    [(1, "float32"), (3, "float32"), (20, "float32"), (3, "float64")],
    indirect=["dtype"],
)
def test_balls_and_spheres(dimension, dtype):
    centre = np.arange(dimension) / 8
    inside, on = (
        np.asarray(f(KEY, centre, 2, shape=N), float) - centre for f in (geometry.in_ball, geometry.on_sphere)
    )
    assert_follows(np.linalg.norm(inside, axis=1) / 2, lambda r: r**dimension)
    assert np.allclose(np.linalg.norm(on, axis=1), 2)
    assert_mean(on, np.zeros(dimension))
    if dimension == 3:
        assert_follows(
            np.arctan2(on[:, 2], np.hypot(on[:, 0], on[:, 1])), lambda latitude: (1 + np.sin(latitude)) / 2
        )


def test_a_region(dtype):
    ring = geometry.in_region(KEY, lambda p: (p @ p > 0.25) & (p @ p < 1), [-1, -1], [1, 1], shape=N)
    assert_follows(np.square(ring.value).sum(1), stats.uniform(0.25, 0.75).cdf)


BOW_TIE = np.array([[0, 0], [2, 2], [2, 0], [0, 1]], float)
CUBE = solid_of([(0, 0, 0)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: geometry.in_polygon(KEY, BOW_TIE), "crosses"),
        (lambda: geometry.on_polygon(KEY, [[0, 0], [1, 1], [2, 2], [2, 0], [1, 1], [0, 2]]), "crosses"),
        (lambda: geometry.in_polygon(KEY, [[0, 0], [1, 1], [2, 2]]), "zero area"),
        (lambda: geometry.in_simplex(KEY, [[0, 0], [0.1, 0.3], [0.2, 0.6]]), "zero size"),
        (lambda: geometry.in_ball(KEY, [0, 0], 0), "zero size"),
        (lambda: geometry.in_polyhedron(KEY, CUBE[0], CUBE[1][1:]), "open mesh"),
        (lambda: geometry.on_mesh(KEY, np.eye(3), [[0, 1, 3]]), "index 3"),
        (
            lambda: geometry.in_region(KEY, lambda p: p @ p < 0, [0], [1], max_proposals=100),
            "Ran out of tries",
        ),
    ],
)
def test_bad_shapes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_traced_polygon_that_crosses_itself_is_nan():
    for sampler in (geometry.in_polygon, geometry.on_polygon):
        points = jax.vmap(lambda v, sampler=sampler: sampler(KEY, v))(
            jnp.stack([BOW_TIE, BOW_TIE[[0, 2, 1, 3]]])
        )
        assert np.isnan(points[0]).all() and np.isfinite(points[1]).all()
