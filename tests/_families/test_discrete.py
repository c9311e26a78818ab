"""Atoms: ties, closed ends, bounds between atoms, and tables."""

import jax
import numpy as np
import pandas as pd
import pytest
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_conforms, assert_follows, assert_shares
from oracle import Part

POISSONS = [Part("Poisson", rate=rate) for rate in (2, 3, 5, 5)]
TABLES = [
    Part("Bernoulli", probs=0.3),
    Part("Categorical", probs=[0.25, 0, 0.25, 0.5]),
    Part("FiniteDiscrete", outcomes=[-1, 0.5, 2], probs=[0.25, 0.25, 0.5]),
    Part("Deterministic", loc=0.5),
]


@pytest.mark.slow("float64", "regions", "inversion", "rejection")
@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        *((method, "float32") for method in ("regions", "pivot", "inversion", "rejection")),
        ("pivot", "float64"),
    ],
    indirect=["dtype"],
)
def test_ties_and_closed_ends(method, dtype):
    windows = [(2, 4), (2.5, 7.5), (3, 3), (None, None), (None, 0)]
    for low, high in [*windows, (300, None)] if method in ("pivot", "inversion") else windows:
        assert_conforms(POISSONS, 2, low, high, dtype, [method], draws=20_000, slack=0, as_arrays=True)


@pytest.mark.slow
def test_counts_of_trials(dtype):
    parts = [
        Part("Geometric", probs=0.002),
        Part("Binomial", total_count=12, probs=0.4),
        Part("NegativeBinomial", total_count=5, probs=0.3),
    ]
    for low, high in [(2.5, 7.5), (None, None)]:
        assert_conforms(parts, 3, low, high, dtype, ["pivot"], draws=5000, slack=0, as_arrays=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dtype"), [("pivot", "float32"), ("inversion", "float64")], indirect=["dtype"]
)
def test_finite_tables(method, dtype):
    for low, high in [(None, None), (0, 0.5), (1, 1)]:
        assert_conforms(TABLES, 3, low, high, dtype, [method], slack=0, as_arrays=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dtype"), [("pivot", "float64"), ("inversion", "float32")], indirect=["dtype"]
)
def test_atoms_beside_a_density(method, dtype):
    parts = [Part("Geometric", probs=0.25), Part("Normal", loc=3, scale=1), Part("Deterministic", loc=2.5)]
    for low, high in [(2, 4), (2.5, 2.5), (None, None)]:
        assert_conforms(parts, 2, low, high, dtype, [method], draws=20_000, slack=1, as_arrays=True)


@pytest.mark.slow
def test_sure_outcomes():
    sure = [
        tfd.Poisson(0.0),
        tfd.Binomial(3.0, probs=1.0),
        tfd.Geometric(probs=1.0),
        tfd.Bernoulli(probs=1.0),
    ]
    assert (jaxtos.sample_components(KEY, sure, 1, shape=5).components == np.array([0, 3, 0, 1])).all()


def test_a_rare_atom_between_likely_ones():
    table = tfd.Categorical(logits=[0.0, -500.0, -500.0 + np.log(3).item(), 0.0])
    assert jaxtos.log_mass([table], 1, 1, 2) == pytest.approx(-500 + np.log(2))
    assert_shares(jaxtos.sample(KEY, [table], 1, 1, 2, shape=20_000), [0, 0.25, 0.75, 0])


@pytest.mark.parametrize("scale", [0.1, -0.1])
def test_a_bijector_does_not_step_over_an_atom(scale):
    atoms = np.float32(scale) * np.arange(40, dtype=np.float32)
    component = tfb.Scale(scale)(tfd.Geometric(probs=0.25))
    np.testing.assert_allclose(
        np.exp(jaxtos.log_mass([component], 1, atoms, atoms)), 0.25 * 0.75 ** np.arange(40), rtol=1e-4
    )


@pytest.mark.parametrize("container", [list, np.asarray, pd.Series])
def test_values_in_any_container(container):
    population = jaxtos.Empirical(container([3.0, 0.5, 8.0, 3.0, -1.0]))
    assert np.exp(jaxtos.log_mass(population, 1, 0, 4)) == pytest.approx(0.6, rel=1e-5)


@pytest.mark.slow
def test_a_million_unsorted_values():
    values = np.random.default_rng(0).integers(0, 50_000, 10**6) / 8
    inside = np.sort(values[(values >= 100) & (values <= 4000)])
    population = jaxtos.Empirical(values)
    assert np.exp(jaxtos.log_mass(population, 1, 100, 4000)) == pytest.approx(len(inside) / 10**6, rel=1e-5)
    y = jaxtos.sample(KEY, population, 1, 100, 4000, shape=20_000)
    assert np.isin(y, inside).all()
    assert_follows(y, lambda y: np.searchsorted(inside, y, "right") / len(inside), slack=0)


def test_empirical_is_a_distribution_and_a_pytree():
    table = jaxtos.Empirical([3.0, -1.0, 3.0, 0.5, 8.0], [1, 2, 1, 0, 4])
    np.testing.assert_allclose(
        jax.jit(lambda d: d.cdf(np.array([-2, -1, 0.5, 3, 8.0])))(table), [0, 0.25, 0.25, 0.5, 1], atol=1e-6
    )
    assert table.quantile(np.array([0.25, 0.26, 0.5, 0.51], np.float32)).tolist() == [-1, 3, 3, 8]
    assert (table.mean(), table.variance()) == pytest.approx((4.5, 14.25))
    assert jaxtos.Empirical([[1, 2], [5, 9]])[1].mean() == 7


@pytest.mark.parametrize(
    ("values", "weights", "message"),
    [
        ([1, np.nan], None, "values holds nan"),
        ([1, 2], [1, -1], "weights=-1"),
        ([1, 2], [0, 0], "positive somewhere"),
        ([], None, "at least one"),
        ([1, 2], [1], "one weight"),
        (["a"], None, "not numeric"),
        (pd.Series([1, None], dtype="Float64"), None, "values"),
    ],
)
def test_bad_tables(values, weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxtos.Empirical(values, weights)
