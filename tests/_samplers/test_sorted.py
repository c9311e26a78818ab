"""`sample_sorted`."""

import jax
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import oracle
from conformance import FALSE_ALARM, KEY, assert_follows, assert_mean

METHODS = ["sort", "sequential", "spacings"]


@pytest.mark.slow("float64")
@pytest.mark.parametrize("method", METHODS)
def test_marginals_and_spacings(method, dtype):
    n = 40

    def draw(low, high):
        window = np.asarray(low, dtype), np.asarray(high, dtype)  # as arrays, they share one program
        normal = tfd.Normal(dtype.type(0), 1)
        return np.asarray(jaxtos.sample_sorted(KEY, normal, n, *window, shape=5000, method=method))

    for low, high in [(-1, 2), (30, np.inf)]:
        x = draw(low, high)
        assert x.shape == (5000, n) and x.dtype == dtype and (np.diff(x) >= 0).all()
        cdf = stats.truncnorm(low, high).cdf
        for i in (0, 33, n - 1):
            assert_follows(x[:, i], lambda y, i=i, cdf=cdf: stats.beta.cdf(cdf(y), i + 1, n - i))
    # Scaled gaps of the exponential transform are iid exponentials (Renyi).
    x = draw(-np.inf, np.inf).astype(float)
    gaps = np.diff(-stats.norm.logsf(x), prepend=0) * np.arange(n, 0, -1)
    assert_follows(gaps, stats.expon.cdf)
    assert stats.spearmanr(gaps[:, :-1:2].ravel(), gaps[:, 1::2].ravel()).pvalue > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "spacings"])
def test_a_million_in_float32(method):
    @jax.jit
    def summary(key):
        x = jaxtos.sample_sorted(key, tfd.Logistic(0.0, 1.0), 10**6, method=method)
        return (x[1:] >= x[:-1]).all(), x[0], x[500_000], x[-1]

    rises, least, middle, most = np.array([summary(key) for key in jax.random.split(KEY, 60)], float).T
    assert rises.all()
    levels = [
        stats.beta.cdf(stats.logistic.cdf(x), a, 10**6 + 1 - a)
        for x, a in [(least, 1), (middle, 500_001), (-most, 1)]
    ]
    assert min(stats.kstest(u, "uniform").pvalue for u in levels) > FALSE_ALARM / 3


@pytest.mark.slow
def test_any_component_and_a_batch():
    x = jaxtos.sample_sorted(KEY, tfd.Gamma(np.array([0.5, 3], np.float32), 1), 30_000, high=5)
    assert x.shape == (2, 30_000) and (np.diff(x) >= 0).all()
    counts = np.asarray(jaxtos.sample_sorted(KEY, tfd.Geometric(probs=0.25), 30_000, 2.5))
    shuffle = np.random.default_rng(0).permutation
    assert_follows(
        shuffle(x[0]), oracle.cdf_of([oracle.Part("Gamma", concentration=0.5, rate=1)], 1, None, 5)
    )
    assert_follows(
        shuffle(counts), oracle.cdf_of([oracle.Part("Geometric", probs=0.25)], 1, 2.5, None), slack=0
    )


def test_gradients_under_vmap():
    def last(rate, key):
        return jaxtos.sample_sorted(key, tfd.Exponential(rate), 3, low=2.0)[-1]

    assert_mean(
        jax.jit(jax.vmap(jax.grad(last), (None, 0)))(2.0, jax.random.split(KEY, 20_000)),
        -(1 + 1 / 2 + 1 / 3) / 4,
    )


def test_bad_arguments():
    with pytest.raises(ValueError, match="n=-1"):
        jaxtos.sample_sorted(KEY, tfd.Normal(0.0, 1.0), -1)
    with pytest.raises(ValueError, match=r"distribution: Normal has scale=-1"):
        jaxtos.sample_sorted(KEY, tfd.Normal(0.0, -1.0), 3)
    with pytest.raises(TypeError, match="stands for 2 components"):
        jaxtos.sample_sorted(KEY, tfd.Sample(tfd.Normal(0.0, 1.0), 2), 3)
