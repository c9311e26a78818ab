"""The ends of a support, rare windows, and wide counts."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows
from jaxtos import OrderStatistic

ENDS = np.array([0.0, 1.0], np.float32)


@pytest.mark.parametrize(
    ("components", "window", "expected"),
    [
        (lambda: [tfd.Poisson(3.0)], (1.5, 6.5), [2, 6]),
        (lambda: [tfd.Poisson(3.0), tfd.Geometric(probs=0.5)], (None, None), [0, np.inf]),
        (lambda: [jaxtos.Empirical([0.0, 1, 5, 9], [0, 1, 1, 0])], (None, None), [1, 5]),
        (lambda: [tfd.QuantizedDistribution(tfd.Normal(2.0, 1.0), 0.0, 5.0)], (None, None), [0, 5]),
        (lambda: [tfd.Gamma(2.0, 1.0), tfd.Deterministic(3.0)], (None, None), [0, 3]),
    ],
)
def test_the_extreme_quantiles_are_the_first_and_last_values(components, window, expected):
    assert OrderStatistic(components(), 1, *window).quantile(ENDS).tolist() == expected


def test_a_table_starts_at_an_atom():
    assert jaxtos.tabulate(tfd.Geometric(probs=0.5), 1, 1.5, 6.5).quantile(ENDS).tolist() == [2, 6]


def test_a_circular_law_lies_on_tfps_interval():
    y = jaxtos.sample(KEY, [tfd.VonMises(2.0, 1.0)], 1, shape=5000)
    assert_follows(y, lambda y: np.diff(stats.vonmises(1, 2).cdf([-np.pi, y]))[0])
    assert jaxtos.log_mass([tfd.VonMises(0.0, 0.0)], 1, np.pi / 2) == pytest.approx(np.log(0.25))


def test_a_rare_window_keeps_the_digits_of_its_density():
    assert OrderStatistic([tfd.Normal(0.0, 1.0)], 1, 140.0).log_prob(140.0) == pytest.approx(
        np.log(140 + 1 / 140)
    )
    law = OrderStatistic([tfd.Normal(54_000.0, 3.0)], 1, high=0.0)  # minus an exponential of rate 6,000
    found = law.log_prob(-1e-4), law.log_cdf(-1e-4), law.stddev()
    assert found == pytest.approx((np.log(6000) - 0.6, -0.6, 1 / 6000), rel=1e-5)
    assert {x.dtype for x in found} == {np.dtype("float32")}
    assert np.isnan(jax.jit(lambda law: law.log_prob(-1e-4))(law))
    with pytest.raises(ValueError, match="rounding swamps"):
        OrderStatistic([tfd.Normal(1e9, 3.0)], 1, high=0.0).log_prob(-1e-9)


@pytest.mark.usefixtures("x64")
def test_the_moments_of_a_count():
    count, probs = np.array([1, 1e-8, 3e4, 2]), np.array([0.999, 0.9, 0.75, 1e-9])
    law = OrderStatistic([tfd.NegativeBinomial(count, probs=probs)], 1)
    np.testing.assert_allclose([law.mean(), law.variance()], stats.nbinom.stats(count, 1 - probs), rtol=1e-7)


def test_the_shares_of_wide_counts(x64):
    a, b, k = stats.poisson(1e6), stats.poisson(1.001e6), np.arange(980_000, 1_020_000)
    law = OrderStatistic(tfd.Poisson(np.array([1e6, 1.001e6])), 1)
    assert law.index_probs()[0] == pytest.approx(a.pmf(k) @ (b.sf(k) + b.pmf(k) / 2), abs=1e-5)


def test_counts_that_are_tables(dtype):
    k, tolerance = np.array([0, 3, 150, 199], dtype), 1e-10 if dtype == np.float64 else 1e-4
    for a, b in [(0.01, 3), (500, 2000)]:
        log_masses = stats.betabinom.logpmf(np.arange(201), 200, a, b)
        expected = [special.logsumexp(log_masses[int(i) + 1 :]) for i in k]
        parts = [tfd.BetaBinomial(dtype.type(200), a, b)]
        for function in (jaxtos.log_mass, jax.jit(jaxtos.log_mass, static_argnums=1)):
            np.testing.assert_allclose(function(parts, 1, k + 1), expected, tolerance, tolerance)
    probits = np.array([-30, 0.5], dtype)
    np.testing.assert_allclose(
        jaxtos.log_mass([tfd.ProbitBernoulli(probits)], 1, 1), special.log_ndtr(probits), 1e-6
    )
