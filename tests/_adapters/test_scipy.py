"""Every distribution of SciPy has its own cdf here, or is refused by name."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxtos
from conformance import KEY, assert_follows

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = {
    name: shapes for name, shapes in distcont + distdiscrete if isinstance(name, str)
}  # SciPy's examples
MANUAL = (Path(__file__).parents[2] / "docs/distributions.md").read_text()
ACCEPTED = re.findall(r"`(\w+)`", re.search(r"^\| SciPy, frozen .*", MANUAL, re.MULTILINE)[0])
LEVELS = np.array([0.01, 0.4, 0.9])


def test_the_others_are_refused_by_name():
    names = {
        name
        for name in dir(stats)
        if isinstance(getattr(stats, name), stats.rv_continuous | stats.rv_discrete)
    }
    assert names > set(ACCEPTED)
    for name in names - set(ACCEPTED):
        with pytest.raises(TypeError, match=f"{name} has no counterpart"):
            jaxtos.log_mass([getattr(stats, name)(*SHAPES[name])], 1)


@pytest.mark.parametrize("name", ACCEPTED)
def test_it_has_scipys_cdf(name):
    generator = getattr(stats, name)
    is_discrete = isinstance(generator, stats.rv_discrete)
    law = generator(*SHAPES[name]) if is_discrete else generator(*SHAPES[name], loc=-1.5, scale=2.5)
    y = law.ppf(LEVELS)
    np.testing.assert_allclose(np.exp(jaxtos.log_mass([law], 1, None, y)), law.cdf(y), rtol=1e-8)


NEWER = {
    "normal": lambda: stats.Normal(mu=1, sigma=2),
    "affine": lambda: 1 - 3 * stats.Logistic(),
    "truncated": lambda: stats.truncate(stats.Normal(), 0.5, 3),
    "folded": lambda: stats.abs(stats.Uniform(a=-1, b=3)),
    "exp": lambda: stats.exp(stats.Normal()),
    "rank": lambda: stats.order_statistic(stats.Normal(), r=2, n=5),
    "mixture": lambda: stats.Mixture([stats.Normal(), stats.Uniform(a=0, b=1)], weights=[0.3, 0.7]),
    "made": lambda: stats.make_distribution(stats.weibull_min)(c=2.0),
    "binomial": lambda: stats.Binomial(n=9, p=0.3),
}


@pytest.mark.parametrize("name", NEWER)
def test_the_newer_classes(name):
    law = NEWER[name]()
    y = law.icdf(LEVELS)
    np.testing.assert_allclose(np.exp(jaxtos.log_mass([law], 1, None, y)), law.cdf(y), rtol=1e-8)


def test_far_tails_shifted_counts_and_tables():
    assert jaxtos.log_mass([stats.weibull_min(1.5, 1, 10)], 1, 4001) == pytest.approx(-8000, rel=1e-12)
    assert jaxtos.log_mass([stats.poisson(2, loc=3)], 1, 3, 3) == pytest.approx(-2)
    assert jaxtos.log_mass([stats.geom(1.0)], 1, 1, 1) == 0
    assert jaxtos.log_mass([stats.rv_discrete(values=([1, 5], [0.25, 0.75]))], 1, 2) == pytest.approx(
        np.log(0.75)
    )


def test_a_subclass_is_refused():
    class Other(type(stats.norm)):
        pass

    with pytest.raises(TypeError, match="no counterpart"):
        jaxtos.log_mass([Other(name="norm")()], 1)


@pytest.mark.parametrize("law", [stats.fatiguelife(0.5, 1, 2), stats.foldnorm(1.5)], ids=["steps", "folded"])
def test_draws_and_densities(law):
    y = jaxtos.sample_sorted(KEY, law, 5000)
    assert_follows(np.random.default_rng(0).permutation(y), law.cdf)
    np.testing.assert_allclose(
        jaxtos.OrderStatistic([law], 1).log_prob(y[::500]), law.logpdf(y[::500]), rtol=1e-9
    )
