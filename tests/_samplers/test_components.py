"""The joint law: `sample_components`, `transform` and `index_probs`, against plain rejection in NumPy."""

import itertools

import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import FALSE_ALARM, KEY, assert_follows, assert_shares
from oracle import PAPER, build

DRAWS = 100_000


def by_rejection(laws, k, low, high, proposals=400_000):
    rng = np.random.default_rng(0)
    x = np.stack([law.rvs(proposals, random_state=rng) for law in laws], 1).astype(float)
    y = np.sort(x)[:, k - 1]
    x, y = x[(low <= y) & (y <= high)], y[(low <= y) & (y <= high)]
    return x, ((x == y[:, None]) * rng.uniform(0.1, 1, x.shape)).argmax(1)


def assert_same_joint_law(draws, k, x, index):
    found = np.asarray(draws.components)
    assert (np.sort(found)[:, k - 1] == draws.value).all()
    assert (found[np.arange(len(found)), draws.index] == draws.value).all()
    # Each marginal, and two statistics that depend on all the components together.
    pairs = [*zip(found.T, x.T, strict=True), (found.min(1), x.min(1)), (found.max(1), x.max(1))]
    for a, b in pairs:
        assert stats.ks_2samp(a, b, method="asymp").pvalue > FALSE_ALARM / (len(pairs) + 1)
    counts = [np.bincount(i, minlength=x.shape[1]) for i in (draws.index, index)]
    assert stats.chi2_contingency(counts).pvalue > FALSE_ALARM / (len(pairs) + 1)


@pytest.mark.slow("float64", "rejection")
@pytest.mark.parametrize(
    ("method", "dtype"),
    [("pivot", "float32"), ("regions", "float32"), ("rejection", "float32"), ("pivot", "float64")],
    indirect=["dtype"],
)
def test_joint_law_of_the_paper(method, dtype):
    laws = [
        stats.cauchy(5, 1),
        stats.norm(6, 2),
        stats.logistic(3, 2),
        stats.weibull_min(1.5, scale=10),
        stats.uniform(-5, 25),
    ]
    draws = jaxtos.sample_components(KEY, build(PAPER, dtype), 4, 4, 6, shape=DRAWS, method=method)
    assert_same_joint_law(draws, 4, *by_rejection(laws, 4, 4, 6))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pivot", "regions"])
def test_ties_and_the_users_order(method):
    components = [
        tfd.Poisson(2.0),
        tfd.Normal(3.0, 1.0),
        tfd.Poisson(4.0),
        tfd.Sample(tfd.Binomial(6.0, probs=0.5), 2),
    ]
    laws = [stats.poisson(2), stats.norm(3, 1), stats.poisson(4), stats.binom(6, 0.5), stats.binom(6, 0.5)]
    draws = jaxtos.sample_components(KEY, components, 2, 2, 3, shape=DRAWS, method=method)
    assert_same_joint_law(draws, 2, *by_rejection(laws, 2, 2, 3))


def test_index_probs_share_ties_equally():
    tables = jaxtos.Empirical([[0, 1], [0, 1], [1, 2]], [[1, 1], [1, 3], [1, 1]])
    expected = np.zeros(3)
    for picks in itertools.product(range(2), repeat=3):
        x, chance = np.add(picks, [0, 0, 1]), [0.25, 0.75][picks[1]] / 4
        expected += chance * (x == np.median(x)) / (x == np.median(x)).sum()
    np.testing.assert_allclose(jaxtos.OrderStatistic(tables, 2).index_probs(), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dtype"), [("pivot", "float32"), ("regions", "float64")], indirect=["dtype"]
)
def test_conditioning_on_a_value(method, dtype):
    locs, y = np.array([0, 1, 2], dtype), 0.5
    law = stats.norm(locs)
    f, under, over = law.pdf(y), law.cdf(y), law.sf(y)
    weights = np.array([f[j] * (under[j - 1] * over[j - 2] + under[j - 2] * over[j - 1]) for j in range(3)])
    draws = jaxtos.sample_components(KEY, tfd.Normal(locs, 1), 2, y, y, shape=DRAWS, method=method)
    assert (draws.value == y).all() and ((draws.components == y).sum(1) == 1).all()
    assert_shares(draws.index, weights / weights.sum())
    first = np.asarray(draws.components[:, 0])
    assert_follows(first[first > y], stats.truncnorm(y, np.inf).cdf)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_transform_fills_the_event_evenly():
    side = (np.arange(600) + 0.5) / 600
    grid = np.stack(np.meshgrid(side, side), -1)
    unit = tfd.Uniform(np.float64(0), 1)
    points = np.asarray(jaxtos.transform(grid, [unit, unit], 1, 0.2, 0.6).components).reshape(-1, 2)
    shares = np.histogram2d(*points.T, bins=5, range=[[0, 1], [0, 1]])[0] / len(points)
    in_event = np.isin(np.minimum.outer(range(5), range(5)), [1, 2])
    np.testing.assert_allclose(shares, in_event / in_event.sum(), atol=1e-3)
    assert (shares[~in_event] == 0).all()


def test_transform_of_uniforms_is_exact_and_its_corners_are_finite():
    components, laws = (
        [tfd.Normal(0.0, 1.0), tfd.Cauchy(1.0, 1.0), tfd.Normal(2.0, 1.0)],
        [stats.norm(), stats.cauchy(1), stats.norm(2)],
    )
    u = np.random.default_rng(1).random((DRAWS, 3), np.float32)
    u[0], u[1] = 0, 1
    draws = jaxtos.transform(u, components, 2, 1.0, 2.0)
    assert np.isfinite(draws.components).all()
    assert_same_joint_law(draws, 2, *by_rejection(laws, 2, 1, 2))
