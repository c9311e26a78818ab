"""Seeded property tests of every family's extreme members side by side, in windows down to exp(-3000).

That is deeper than the oracle of `tests/test_generated.py` reaches. Parameters and windows are a batch, so
that each set of families is compiled once.
"""

import jax
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import oracle
from cases import DISCRETE, FAMILIES, members
from conformance import KEY, assert_follows

CASES, DRAWN_CASES, DRAWS = 24, 3, 4000
NAMES = [name for name in FAMILIES if name not in ("Skellam", "VonMises")]  # their oracles are long series
SETS = 9  # of three families
MIRRORED = [(0, "float32"), (1, "float64")]  # and reversed. That takes three times as long to compile.
METHODS = ("pivot", "regions", "pivot", "inversion", "pivot")


def random_case(rng, families, k, dtype):
    """Components, and a window from the bulk to the far tails, with a point inside."""
    while True:
        parts = [rng.choice(members(family)) for family in families]
        start = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 6)
        steps = np.abs(start) * 10 ** rng.uniform(-3, 1) * rng.uniform(0.2, 1, 2)
        low, middle, high = np.cumsum([start, *steps]).astype(dtype)
        low, high = (
            dtype.type(end) if rng.random() < 0.2 else x for x, end in ((low, -np.inf), (high, np.inf))
        )
        if oracle.log_mass(parts, k, low, high) > -3000:
            return parts, low, middle, high


def batched(parts, dtype):
    """One distribution for parts of one family."""
    columns = {name: np.array([x.parameters[name] for x in parts], dtype) for name in parts[0].parameters}
    return getattr(tfd, parts[0].family)(**columns)


def random_problem(number, dtype, count):
    """The first family comes twice, with unlike parameters."""
    rng, families = np.random.default_rng([number, dtype.itemsize]), [*NAMES[number::SETS], NAMES[number]]
    k = int(rng.integers(1, len(families) + 1))
    cases, *window = zip(*(random_case(rng, families, k, dtype) for _ in range(count)), strict=True)
    return cases, [batched(parts, dtype) for parts in zip(*cases, strict=True)], k, *np.array(window)


each_set = pytest.mark.parametrize(
    "number", [0, *(pytest.param(number, marks=pytest.mark.slow) for number in range(1, SETS))]
)


@each_set
def test_masses(number, dtype):
    cases, components, k, low, middle, high = random_problem(number, dtype, CASES)
    tolerance = dict.fromkeys(("rtol", "atol"), 1e-10 if dtype == np.float64 else 1e-4)
    expected = [oracle.log_mass(parts, k, a, b) for parts, a, b in zip(cases, low, high, strict=True)]
    has_atoms = any(part.family in DISCRETE for part in cases[0])
    past_middle = np.nextafter(middle, dtype.type(np.inf)) if has_atoms else middle
    lows, highs = np.array([low, low, past_middle]), np.array([high, middle, high])
    if (number, dtype.name) in MIRRORED:
        components = [tfb.Scale(dtype.type(-1))(component) for component in reversed(components)]
        k, lows, highs = -k, -highs, -lows
    whole, *halves = np.asarray(jaxtos.log_mass(components, k, lows, highs))
    np.testing.assert_allclose(whole, expected, **tolerance)
    np.testing.assert_allclose(np.logaddexp(*halves), expected, **tolerance)


@each_set
def test_draws(number):
    dtype, method = (
        np.dtype(("float32", "float64")[number % 2]),
        METHODS[number % len(METHODS)],
    )
    with jax.enable_x64(dtype == np.float64):
        cases, components, k, low, _, high = random_problem(number, dtype, DRAWN_CASES)
        draws = np.asarray(jaxtos.sample(KEY, components, k, low, high, shape=DRAWS, method=method))
    assert ((low <= draws) & (draws <= high)).all()
    for parts, column, a, b in zip(cases, draws.T, low, high, strict=True):
        assert_follows(column, oracle.cdf_of(parts, k, a, b), slack=16)
