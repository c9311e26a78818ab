"""Each example at a small size. Each checks its main answer itself, and the rest are checked here."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import brute
from conformance import assert_counts, assert_mean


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
    birnbaum, worth, scenarios = example.main(draws=5000)
    pump, sensor = stats.weibull_min.cdf(8760, 1.8, scale=4e5), stats.expon.cdf(8760 * 8e-8)
    chances = {
        "grid": stats.expon.cdf(8760e-7),
        "diesel": 0.005,
        "valve": 0.003,
        "pumps (common cause)": 0.002 * pump,
    }
    chances |= {f"pump-{x}": 0.998 * pump for x in "AB"} | {f"sensor-{i}": sensor for i in (1, 2, 3)}

    def risk(**changes):
        return sum(example.scenarios_by_enumeration(chances | changes).values())

    for name in chances:
        assert birnbaum[name] == pytest.approx(risk(**{name: 1}) - risk(**{name: 0}), rel=1e-3)
        assert worth[name] == pytest.approx(risk(**{name: 1}) / risk(), rel=1e-3)
    count = sum(n for names, n in scenarios.items() if names >= {"grid", "diesel"})
    assert_counts(np.array([count]), 5000, np.array([chances["grid"] * 0.005 / risk()]))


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


@pytest.mark.slow
def test_probit(load):
    example = load("probit")
    fitted, errors, draws = example.main()
    assert (np.abs(fitted - example.TRUTH) < 6 * errors).all() and (errors < 0.15).all()
    assert (np.abs(np.log(draws.std(0) / errors)) < np.log(2)).all()
    assert Path("probit.png").exists()
