"""Every distribution of SciPy has its own cdf here, or is refused by name."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxtos
from conformance import KEY, assert_follows
from walking import DRAWS, POINTS, ROWS, assert_has_law, measure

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


# Two more rows for each shape, after SciPy's example. They go about as far as SciPy keeps its own digits.
EXTREMES = {
    **dict.fromkeys(["chi", "chi2", "gamma", "invgamma", "nakagami", "powerlaw", "t"], ((0.05, 1e4),)),
    **dict.fromkeys(["fisk", "invweibull", "loglaplace", "weibull_max", "weibull_min"], ((0.05, 300),)),
    **dict.fromkeys(["fatiguelife", "foldcauchy", "gompertz", "lognorm", "truncexpon"], ((1e-4, 30),)),
    **dict.fromkeys(["foldnorm", "invgauss", "recipinvgauss", "vonmises", "vonmises_line"], ((0.01, 40),)),
    **dict.fromkeys(["gennorm", "halfgennorm"], ((0.05, 50),)),
    **dict.fromkeys(["genextreme", "genpareto"], ((-1.5, 1e-9),)),
    **dict.fromkeys(["burr", "burr12"], ((30, 0.2), (0.05, 200))),
    **dict.fromkeys(["johnsonsb", "johnsonsu"], ((8, -20), (0.3, 50))),
    **dict.fromkeys(["loguniform", "reciprocal"], ((1e-100, 1), (1e100, 1.001))),
    **dict.fromkeys(["lomax", "pareto"], ((0.02, 1e4),)),
    **dict.fromkeys(["betaprime", "f"], ((0.3, 400), (50, 0.5))),
    "genlogistic": ((0.01, 1e4),),
    "laplace_asymmetric": ((1e-3, 50),),
    "ncx2": ((0.1, 3), (1e-3, 5e4)),
    "pearson3": ((0.02, 2.5),),
    "rice": ((0, 40),),
    "skewnorm": ((-300, 0),),
    "trapezoid": ((0, 0.3), (1, 0.3)),
    "truncpareto": ((1e-3, 60), (1e30, 1.01)),
    "exponnorm": ((0.01, 1e4),),
    "exponweib": ((0.1, 300), (5, 0.3)),
    "bernoulli": ((1e-12, 1),),
    "beta": ((0.05, 1e5), (300, 2e5)),
    "betabinom": ((1, 1000), (0.01, 500), (0.02, 3)),
    "binom": ((10**6, 7), (1e-7, 1 - 1e-9)),
    "boltzmann": ((1e-4, 30), (5000, 2)),
    "erlang": ((1, 10_000),),
    "gengamma": ((0.02, 300), (50, -0.1)),
    "geom": ((1e-7, 1 - 1e-9),),
    "loggamma": ((0.001, 1e4),),
    "mielke": ((1.5, 4), (30, 0.2)),
    "nbinom": ((0.01, 1e4), (1e-4, 1 - 1e-6)),
    "planck": ((1e-6, 30),),
    "poisson": ((1e-9, 1e5),),
    "randint": ((-(10**6), 3), (10**6, 4)),
    "rdist": ((0.8, 1e4),),
    "skellam": ((1e-3, 400), (50, 300)),
    "triang": ((0, 1),),
    "truncnorm": ((30, -1e-3), (np.inf, 1e-3)),
    "truncweibull_min": ((0.05, 8), (0, 1.2), (1e9, 1.5)),
}


@pytest.mark.parametrize("name", ACCEPTED)
@pytest.mark.slow(
    *set(ACCEPTED) - {"burr", "burr12", "gengamma", "geom", "halfgennorm", "mielke", "norm", "triang"}
)
def test_it_has_scipys_law(name):
    generator = getattr(stats, name)
    extremes = EXTREMES[name] if generator.numargs else ()
    shapes = [np.array([x, *others]) for x, others in zip(SHAPES[name], extremes, strict=True)]
    is_discrete = isinstance(generator, stats.rv_discrete)
    loc, scale = (0, 1) if is_discrete else (np.array([-1.5, 0, 0]), np.array([2.5, 1e-20, 1e20]))
    law = generator(*shapes) if is_discrete else generator(*shapes, loc=loc, scale=scale)
    log_prob = law.logpmf if is_discrete else law.logpdf
    with np.errstate(all="ignore"):
        # Scaled here, since SciPy wraps the draws of `vonmises_line` after it has scaled them.
        draws = loc + scale * generator.rvs(*shapes, size=(DRAWS, ROWS), random_state=0)
        y = law.ppf(LEVELS[:, None])
        expected = log_prob(draws[:POINTS]), (-np.inf, y), law.cdf(y)
    assert_has_law(law, draws, *expected)


NEWER = {
    "normal": lambda: stats.Normal(mu=1, sigma=2),
    "affine": lambda: 1 - 3 * stats.Logistic(),
    "truncated": lambda: stats.truncate(stats.Normal(), 0.5, 3),
    "folded": lambda: stats.abs(stats.Uniform(a=-1, b=3)),
    "exp": lambda: stats.exp(stats.Normal()),
    "rank": lambda: stats.order_statistic(stats.Normal(), r=2, n=5),
    "mixture": lambda: stats.Mixture([stats.Normal(), stats.Uniform(a=0, b=1)], weights=[0.3, 0.7]),
    "made": lambda: stats.make_distribution(stats.weibull_min)(c=2.0),
    "square": lambda: stats.Normal(mu=1, sigma=2) ** 2,
    "cube": lambda: stats.Normal(mu=1, sigma=2) ** 3,
    "reciprocal": lambda: 3 / stats.Uniform(a=-4, b=-1),
    "exponent": lambda: 0.5 ** stats.Normal(),
    "binomial": lambda: stats.Binomial(n=9, p=0.3),
}


@pytest.mark.parametrize("name", NEWER)
@pytest.mark.slow("rank", "made", "binomial", "folded", "square", "cube", "reciprocal", "exponent")
def test_the_newer_classes(name):
    law = NEWER[name]()
    y = law.icdf(LEVELS)
    np.testing.assert_allclose(np.exp(measure(law, -np.inf, y)[1]), law.cdf(y), rtol=1e-8)


@pytest.mark.slow
def test_far_tails_shifted_counts_and_tables():
    assert jaxtos.log_mass([stats.weibull_min(1.5, 1, 10)], 1, 4001) == pytest.approx(-8000, rel=1e-12)
    assert jaxtos.log_mass([stats.poisson(2, loc=3)], 1, 3, 3) == pytest.approx(-2)
    assert jaxtos.log_mass([stats.geom(1.0)], 1, 1, 1) == 0
    assert jaxtos.log_mass([stats.rv_discrete(values=([1, 5], [0.25, 0.75]))], 1, 2) == pytest.approx(
        np.log(0.75)
    )


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (lambda x: stats.norm(0, x), "norm has scale=0.0"),
        (lambda x: stats.weibull_min(x), r"weibull_min has shapes=\[0.\]"),
    ],
)
def test_padding_is_a_fault_only_where_it_is_kept(make, fault):
    padded, where = make(np.array([2.0, 0.0])), np.array([True, False])
    assert jaxtos.log_mass(padded, 1, 0.5, where=where) == pytest.approx(make(2.0).logsf(0.5))
    for options in ({}, {"where": ~where}):
        with pytest.raises(ValueError, match=fault):
            jaxtos.log_mass(padded, 1, 0.5, **options)


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.t([np.inf, 3]), stats.pearson3([0, -1e-9])], ids=["t", "pearson3"])
def test_a_normal_limit_beside_other_shapes(law):
    np.testing.assert_allclose(measure(law, -np.inf, [-2.0, -2.0])[1], law.logcdf(-2), 1e-8)


def test_a_subclass_is_refused():
    class Other(type(stats.norm)):
        pass

    with pytest.raises(TypeError, match="no counterpart"):
        jaxtos.log_mass([Other(name="norm")()], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        stats.fatiguelife(0.5, 1, 2),
        stats.foldnorm(1.5),
        stats.rv_histogram(([2, 0, 3], [0, 1, 2, 5]), density=False)(1, 2),
    ],
    ids=["steps", "folded", "histogram"],
)
def test_draws_and_densities(law):
    y = jaxtos.sample_sorted(KEY, law, 5000)
    assert_follows(np.random.default_rng(0).permutation(y), law.cdf)
    np.testing.assert_allclose(
        jaxtos.OrderStatistic([law], 1).log_prob(y[::500]), law.logpdf(y[::500]), rtol=1e-9
    )
