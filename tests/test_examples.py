"""Each example at a small size, with its answer checked."""

import importlib
import itertools
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy import integrate, stats

import oracle
from conformance import assert_counts

matplotlib.use("Agg")


@pytest.fixture
def load(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


def test_quickstart(load):
    assert load("quickstart").main(draws=2000) == pytest.approx([0.8397954, 0.004790721], rel=1e-5)


def test_paper(load):
    assert max(load("paper").main(counts=(500,), draws=500)) < stats.kstwo.isf(1e-6, 500)
    assert Path("paper.png").exists()


def test_reliability(load):
    example = load("reliability")
    risk, last_straw, elasticity = example.main(draws=5000)

    def log_risk(scales):
        parts = [
            oracle.Part("Weibull", concentration=a, scale=b)
            for a, b in zip(example.SHAPES, scales, strict=True)
        ]
        return oracle.log_mass(parts, 3, None, example.WARRANTY)

    assert np.log(risk) == pytest.approx(log_risk(example.SCALES), rel=1e-5) and 3e-10 < risk < 3e-9
    slopes = [
        (log_risk(example.SCALES * np.exp(step)) - log_risk(example.SCALES * np.exp(-step))) / 0.02
        for step in 0.01 * np.eye(5)
    ]
    np.testing.assert_allclose(elasticity, slopes, rtol=1e-3)
    laws = [stats.weibull_min(a, scale=b) for a, b in zip(example.SHAPES, example.SCALES, strict=True)]

    def fails_third(y, j):
        pairs = [pair for pair in itertools.combinations(range(5), 2) if j not in pair]
        states = [
            [law.cdf(y) if i in pair else law.sf(y) for i, law in enumerate(laws) if i != j] for pair in pairs
        ]
        return laws[j].pdf(y) * np.prod(states, 1).sum() / float(risk)

    shares = [integrate.quad(fails_third, 0, example.WARRANTY, (j,))[0] for j in range(5)]
    assert_counts(np.round(5000 * np.asarray(last_straw)), 5000, np.array(shares))


@pytest.mark.usefixtures("x64")
def test_auction(load):
    example = load("auction")
    fitted, bids = example.main(auctions=10_000, draws=1000)
    np.testing.assert_allclose(fitted, example.TRUTH, atol=0.08)
    assert (np.sort(bids)[:, -2] == example.PRICE).all()


def test_quorum(load):
    chances, responses = load("quorum").main(placements=4, runs=50)
    parts = [
        oracle.Part("LogNormal", loc=np.log(m), scale=s)
        for m, s in [(2, 0.5), (3, 0.5), (4, 0.9), (6, 0.7), (8, 0.6)]
    ]
    assert np.log(chances[0]) == pytest.approx(oracle.log_mass(parts, 3, 100, None), rel=1e-4)
    assert (responses[:, 5] > 100).all() and (responses[:, 4] < 25).all()


@pytest.mark.usefixtures("x64")
def test_armature(load):
    known, hidden, early = load("armature").main(draws=500)
    np.testing.assert_allclose(known, [0.635369, 5.602007, 1170.183, 344.2966], rtol=1e-4)
    np.testing.assert_allclose(hidden, known, rtol=0.2)
    e, d = (stats.weibull_min(known[i], scale=known[i + 2]) for i in (0, 1))
    assert early[1] == pytest.approx(
        integrate.quad(lambda y: e.pdf(y) * d.sf(y), 500, 900)[0] / (e.sf(500) * d.sf(500)), rel=1e-5
    )
