"""Every method draws the law that the oracle gives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import oracle
from conformance import KEY, assert_conforms, assert_follows
from jaxtos._samplers import regions
from oracle import PAPER, Part, build, normals

EXACT = ("regions", "pivot", "inversion")
MANY = 1_000_000
FLOAT32, FLOAT64 = np.dtype("float32"), np.dtype("float64")


@pytest.mark.usefixtures("x64")
def test_masses_of_the_paper():
    components = [
        tfd.Cauchy(5.0, 1.0),
        tfd.Normal(6.0, 2.0),
        tfd.Logistic(3.0, 2.0),
        tfd.Weibull(1.5, 10.0),
        tfd.Uniform(-5.0, 20.0),
    ]
    for low, high, mass in [(3, 8, 0.8397954444208089), (0.1, 0.9, 0.004790721039164753)]:
        assert np.exp(jaxtos.log_mass(components, 3, low, high, dtype=np.float64)) == pytest.approx(
            mass, rel=1e-12
        )


@pytest.mark.slow("float64")
@pytest.mark.parametrize("method", [*EXACT, "rejection"])
def test_paper(method, dtype):
    for low, high in [(3, 8), (None, None), (7, None), (None, 4)]:
        assert_conforms(PAPER, 3, low, high, dtype, [method], draws=MANY, as_arrays=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*EXACT, "rejection"])
@pytest.mark.parametrize(("low", "high"), [(None, None), (1, None), (None, 0.5)])
def test_open_ends(low, high, method, dtype):
    parts = [*normals(0, 2), Part("Exponential", rate=1)]
    assert_conforms(parts, 2, low, high, dtype, [method], draws=200_000)


@pytest.mark.slow("float64")
@pytest.mark.parametrize(
    ("low", "high"),
    [
        (0.1, 0.9),
        (-4, -1),
        (21, 30),
        (400, None),
        (None, -45),
        (5, 5.001),
        (-1e-20, 3e-20),
        (4000, None),
    ],
)
def test_paper_in_rare_windows(low, high, dtype):
    assert_conforms(PAPER, 3, low, high, dtype, EXACT, draws=MANY, as_arrays=True)


@pytest.mark.slow
def test_harness_catches_region_weights_that_are_two_percent_off(monkeypatch):
    exact = regions._volumes

    def off(problem, columns):
        return exact(problem, columns) * np.where(columns.sum(0) > 0, 1.02, 0.98).astype(np.float32)

    monkeypatch.setattr(regions, "_volumes", off)
    with pytest.raises(AssertionError, match="shares"):
        assert_conforms(PAPER, 3, 3, 8, FLOAT32, ["regions"], draws=MANY + 1)


@pytest.mark.slow("regions", "inversion", "rejection")
@pytest.mark.parametrize("method", [*EXACT, "rejection"])
@pytest.mark.parametrize(
    ("parts", "k", "dtype"),
    [(normals(1), 1, "float32"), (normals(0, 1, 2), 1, "float64"), (normals(0, 1, 2), -1, "float32")],
    ids=["n=1", "min", "max"],
    indirect=["dtype"],
)
def test_extreme_ranks(parts, k, dtype, method):
    likely, rare = [(0.5, 2), (None, None), (1, None)], [(40, 41), (None, -75), (30, 30.002), (-1e6, -5.5)]
    for low, high in likely if method == "rejection" else likely + rare:
        assert_conforms(parts, k, low, high, dtype, [method], as_arrays=True)


@pytest.mark.slow("regions", "inversion", "rejection")
@pytest.mark.parametrize("method", [*EXACT, "rejection"])
def test_supports_that_miss_the_window(method):
    parts = [Part("Uniform", low=a, high=b) for a, b in [(0, 1), (5, 7), (0, 7), (2, 3)]]
    assert_conforms(parts, 3, 2.5, 4, FLOAT32, [method])


@pytest.mark.parametrize("k", [4, pytest.param(17, marks=pytest.mark.slow)])
def test_forty_components(k):
    parts = [Part("Normal", loc=i / 10, scale=1 + i / 40) for i in range(40)]
    assert_conforms(parts, k, 0.5, 1.2, FLOAT32)


@pytest.mark.slow
def test_regions_past_one_word_and_one_segment():
    assert_conforms(normals(*np.linspace(0, 1, 16)), 1, -1, 0, FLOAT32, ["regions"])


@pytest.mark.slow("float64")
def test_a_window_of_a_few_floats(dtype):
    low = dtype.type(5)
    high = low + 6 * np.spacing(low)
    assert_conforms(PAPER, 3, low, high, dtype, ["pivot"], draws=MANY, slack=1)
    y = jaxtos.sample(KEY, build(PAPER, dtype), 3, low, high, shape=MANY, method="pivot")
    assert len(np.unique(y)) == 7


@pytest.mark.slow("float64")
@pytest.mark.parametrize("method", EXACT)
def test_a_single_point(method, dtype):
    point = dtype.type(4.5)
    assert (
        jaxtos.sample(KEY, build(PAPER, dtype), 3, point, point, shape=MANY, method=method) == point
    ).all()
    assert jaxtos.log_mass(build(PAPER, dtype), 3, point, point) == -np.inf


@pytest.mark.slow
def test_float32_reaches_the_far_ends():
    # One float32 uniform stops at 6e-8. In 1e8 draws, none beyond 1e-7 of each end has probability 2e-9.
    largest = jax.jit(lambda key: jnp.abs(jaxtos.sample(key, tfd.Cauchy(0.0, 1.0), 1, shape=10**7)).max())
    tops = np.array([largest(key) for key in jax.random.split(KEY, 40)])
    assert np.isfinite(tops).all()
    assert tops.max() > 1 / (np.pi * 2.5e-8)


def test_float32_draws_are_not_on_a_uniforms_grid():
    least = np.sort(jaxtos.sample(KEY, tfd.Uniform(0.0, 1.0), 1, shape=MANY, method="pivot"))[:20]
    assert least.min() > 0 and (least * 2.0**33 % 1 != 0).sum() >= 10


def test_region_tables_equal_brute_force():
    assert jaxtos.region_table(5, 3).shape == (141, 5)
    for n in range(1, 8):
        for k in range(1, n + 1):
            expected = [row for row in itertools.product((-1, 0, 1), repeat=n) if sorted(row)[k - 1] == 0]
            assert jaxtos.region_table(n, k).tolist() == [*map(list, expected)]
            assert regions.count_rows(n, k) == len(expected)


def test_region_table_is_cached_and_read_only():
    table = jaxtos.region_table(5, -1)
    assert table is jaxtos.region_table(5, 5) and table.dtype == np.int8
    with pytest.raises(ValueError, match="read-only"):
        table[0, 0] = 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "k", "low", "dtype"),
    [
        (10**9, -1, None, "float32"),
        (1000, 500, 0.2, "float32"),
        (10**9, 3, -5.5, "float32"),
        (10**9, 3, -5.5, "float64"),
    ],
    indirect=["dtype"],
)
def test_many_iid_copies(m, k, low, dtype):
    (part,) = normals(0)
    cdf = oracle.iid_cdf(part, m, k if k > 0 else m + 1 + k)
    start = 0 if low is None else cdf(dtype.type(low))
    components = tfd.Sample(part.tfp(dtype), m)
    expected = float(oracle.mp.log(1 - start))
    assert jaxtos.log_mass(components, k, low) == pytest.approx(
        expected, rel=1e-4 if dtype == np.float32 else 1e-10, abs=1e-12
    )
    for draws in (2000, 200_000):  # by a root for each draw, and by a table
        assert_follows(
            jaxtos.sample(KEY, components, k, low, shape=draws), lambda y: (cdf(y) - start) / (1 - start)
        )


@pytest.mark.slow
def test_two_groups_of_a_million(dtype):
    first, second, m, k = (
        Part("Exponential", rate=1),
        Part("Weibull", concentration=1.1, scale=0.5),
        10**6,
        10,
    )

    def survival(y):
        chances = [
            [oracle.mp.binomial(m, c) * p**c * q ** (m - c) for c in range(k)]
            for p, q in (first.tails(y), second.tails(y))
        ]
        return sum(chances[0][a] * chances[1][b] for a in range(k) for b in range(k - a))

    components, low = [tfd.Sample(part.tfp(dtype), m) for part in (first, second)], float(np.float32(2e-5))
    assert jaxtos.log_mass(components, k, low) == pytest.approx(
        float(oracle.mp.log(survival(low))), rel=1e-10 if dtype == np.float64 else 1e-4
    )
    assert_follows(
        jaxtos.sample(KEY, components, k, low, shape=1000), lambda y: 1 - survival(y) / survival(low)
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_bundle_of_copies_beside_single_components():
    (copy,), other = normals(0), Part("Laplace", loc=-2, scale=1)
    components = [other.tfp(FLOAT64), tfd.Sample(copy.tfp(FLOAT64), 70)]
    assert_conforms([other] + [copy] * 70, 3, -2, -1.5, FLOAT64, ["pivot"], components=components)


def test_rounding_does_not_add_up_over_many_equal_components():
    m, low = 100_000, float(np.float32(2e-5))
    components = tfd.Exponential(np.ones(m, np.float32))
    assert jaxtos.log_mass(components, 1, low) == pytest.approx(-m * low, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "low", "high"),
    [
        (Part("Normal", loc=140, scale=1), None, 0),
        (Part("LogNormal", loc=7, scale=0.5), 1e33, None),
        (Part("Weibull", concentration=0.75, scale=1), 2e5, None),
    ],
    ids=str,
)
def test_float32_keeps_its_digits_beside_a_far_bound(part, low, high):
    assert_conforms([part], 1, low, high, FLOAT32, draws=200_000)
