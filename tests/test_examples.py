"""Each example at a small size. Each checks its main answer itself, and the rest are checked here."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import brute
from conformance import assert_counts, assert_mean, differences


@pytest.fixture
def load(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


def test_quickstart(load):
    assert load("quickstart").main(draws=2000) == pytest.approx([0.8397954, 0.004790721], rel=1e-5)


@pytest.mark.slow
def test_gibbs(load):
    example = load("gibbs")
    assert_mean(np.asarray(example.main()).mean(1), example.mean_by_quadrature())


@pytest.mark.slow
def test_paper(load):
    assert max(load("paper").main(counts=(2000,), draws=2000)) < stats.kstwo.isf(1e-6, 2000)
    assert Path("paper.png").exists()


@pytest.mark.slow
def test_reliability(load):
    example = load("reliability")
    _, blame, elasticities = example.main(draws=5000)
    shapes, scales = np.transpose([*example.PARTS.values()])
    trains = (-1, [(1, [3, (-1, [0, 1])]), (1, [4, (-1, [0, 1, 2])])])
    plant = (1, [trains, (2, [5, 6, 7])])

    def laws(logs):
        return [stats.weibull_min(a, scale=b) for a, b in zip(shapes, np.exp(logs), strict=True)]

    slopes = differences(lambda x: np.log(brute.window_mass(laws(x), plant, -np.inf, 100)), np.log(scales))
    np.testing.assert_allclose([elasticities[name] for name in example.PARTS], slopes, rtol=1e-3)
    terms = sum(brute.density_by_part(laws(np.log(scales)), plant, y) for y in np.arange(1, 100, 2))
    assert_counts(np.round([5000 * blame[name] for name in example.PARTS]), 5000, terms / terms.sum())


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_auction(load):
    example = load("auction")
    fitted, bids = example.main(auctions=10_000, draws=2000)
    np.testing.assert_allclose(fitted, example.TRUTH, atol=0.08)
    assert (np.sort(bids)[:, -2] == example.PRICE).all()


@pytest.mark.slow
def test_quorum(load):
    example = load("quorum")
    _, responses = example.main(runs=2000)
    y = np.linspace(100, 1500, 5000)
    survival = -np.expm1(example.REPLICAS.logcdf(y[:, None]).sum(1))
    assert responses[0, -1] == pytest.approx(100 + np.trapezoid(survival / survival[0], y), abs=6)
    assert (responses[0] > 100).all() and (responses[-1, :3] < 20).all()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_armature(load):
    example = load("armature")
    posterior, remaining = example.main(draws=400)
    hours = example.HOURS[example.CENSORED]
    laws = stats.weibull_min(posterior["shape"][:, None], scale=posterior["scale"][:, None])
    levels = np.exp((laws.logsf((hours + remaining)[..., None]) - laws.logsf(hours[:, None])).sum(-1))
    assert_mean(levels.ravel(), 0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_credit(load):
    example = load("credit")
    spreads, slopes, market = example.main(draws=2000)
    assert slopes[0] == pytest.approx((spreads[2, 0] - spreads[0, 0]) / 60, rel=0.01)
    z, law = np.linspace(-10, 5, 1501), stats.expon(scale=100)
    weights = brute.copula_terms([law.cdf(1)] * 10, np.ones(10), 0.3**0.5, z)[8:].sum(0) * stats.norm.pdf(z)
    assert_mean(market, np.average(z, weights=weights))
