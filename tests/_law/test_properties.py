"""Seeded property tests over random families, n, k and windows."""

import numpy as np
import pytest
from tensorflow_probability.substrates.jax import bijectors as tfb

import jaxtos
import oracle
from cases import DISCRETE, FAMILIES, members
from conformance import KEY, assert_follows

pytestmark = pytest.mark.optimised  # its incomplete gamma and beta functions would run for minutes

WINDOWS, DRAWS = 6, 4000
QUICK = [name for name in FAMILIES if name not in ("Skellam", "VonMises")]  # their oracles are long series


def random_problem(seed, dtype):
    """Components, a rank, and a batch of windows from the bulk to the far tails, each with a point inside."""
    rng = np.random.default_rng(seed)
    families = rng.choice(QUICK, rng.integers(1, 4))
    parts = [rng.choice(members(family)) for family in rng.choice(families, rng.integers(1, 6))]
    k, windows = int(rng.integers(1, len(parts) + 1)), []
    while len(windows) < WINDOWS:
        start = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 6)
        steps = np.abs(start) * 10 ** rng.uniform(-3, 1) * rng.uniform(0.2, 1, 2)
        low, middle, high = np.cumsum([start, *steps]).astype(dtype)
        low, high = (
            dtype.type(end) if rng.random() < 0.2 else x for x, end in ((low, -np.inf), (high, np.inf))
        )
        if oracle.log_mass(parts, k, low, high) > -3000:
            windows.append((low, middle, high))
    return parts, k, *np.array(windows).T


@pytest.mark.parametrize(
    "seed", [seed if 1 <= seed <= 3 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(60)]
)
def test_properties(seed, dtype):
    parts, k, low, middle, high = random_problem(seed + 1000 * dtype.itemsize, dtype)
    components = oracle.build(parts, dtype)
    tolerance = dict.fromkeys(("rtol", "atol"), 1e-10 if dtype == np.float64 else 1e-4)
    whole = jaxtos.log_mass(components, k, low, high)
    np.testing.assert_allclose(
        whole, [oracle.log_mass(parts, k, *w) for w in zip(low, high, strict=True)], **tolerance
    )

    past_middle = (
        np.nextafter(middle, dtype.type(np.inf)) if any(p.family in DISCRETE for p in parts) else middle
    )
    halves = jaxtos.log_mass(components, k, low, middle), jaxtos.log_mass(components, k, past_middle, high)
    np.testing.assert_allclose(np.logaddexp(*halves), whole, **tolerance)
    np.testing.assert_allclose(jaxtos.log_mass(components[::-1], k, low, high), whole, **tolerance)
    mirrored = [tfb.Scale(dtype.type(-1))(component) for component in components]
    np.testing.assert_allclose(jaxtos.log_mass(mirrored, -k, -high, -low), whole, **tolerance)

    y = np.asarray(jaxtos.sample(KEY, components, k, low, high, shape=DRAWS, method="pivot"))
    other = np.asarray(
        jaxtos.sample(KEY, components, k, low, high, shape=DRAWS, method=("inversion", "regions")[seed % 2])
    )
    for draws in (y, other):
        assert ((low <= draws) & (draws <= high)).all()
        for column, a, b in zip(draws.T, low, high, strict=True):
            assert_follows(column, oracle.cdf_of(parts, k, a, b), slack=16)
