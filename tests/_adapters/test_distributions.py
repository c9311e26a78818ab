"""Bijectors, mixtures, users' classes, and the rest of `tfd`."""

import inspect
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates import numpy as on_numpy
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from cases import two_modes
from conformance import KEY, assert_conforms, assert_follows
from jaxtos._families.catalog import KINDS
from oracle import Made, Part, normals
from walking import DRAWS, POINTS, assert_has_law


def negated(part):
    return Made(lambda dtype: tfb.Scale(dtype.type(-1))(part.tfp(dtype)), lambda x: part.tails(-x)[::-1])


@pytest.mark.slow
def test_a_decreasing_bijector_keeps_the_tails(dtype):
    parts = [negated(Part("Exponential", rate=2)), Part("Normal", loc=0, scale=5)]
    for low, high in [(None, -200), (-1e-12, None), (-3, -2.99999), (None, None)]:
        assert_conforms(parts, 1, low, high, dtype)


@pytest.mark.slow
def test_a_chain_of_bijectors(dtype):
    exact = Part("LogNormal", loc=20, scale=1)
    chain = Made(
        lambda dtype: tfb.Chain([tfb.Exp(), tfb.Shift(dtype.type(20))])(normals(0)[0].tfp(dtype)), exact.tails
    )
    for low, high in [(1e30, None), (None, 1e-20), (1e9, 1e9 + 4096), (-1, 1e9)]:
        assert_conforms([chain], 1, low, high, dtype, slack=40)


@pytest.mark.slow
def test_far_apart_modes(dtype):
    with mp.workdps(200):
        for low, high in [(None, None), (-2, 2.125), (60, None)]:
            assert_conforms([two_modes(0.25, 20)], 1, low, high, dtype, ["pivot", "inversion"], draws=20_000)


@pytest.mark.slow
def test_a_gap_in_a_mixture_is_never_drawn(dtype):
    uniforms = tfd.MixtureSameFamily(
        tfd.Categorical(probs=np.array([0.3, 0.7], dtype)),
        tfd.Uniform(np.array([0, 5], dtype), np.array([1, 6], dtype)),
    )
    y = np.asarray(jaxtos.sample(KEY, [uniforms], 1, shape=500_000, method="inversion"))
    assert not ((y > 1) & (y < 5)).any()
    assert_follows(y, lambda y: 0.3 * np.clip(y, 0, 1) + 0.7 * np.clip(y - 5, 0, 1))


class Rayleigh(tfd.Distribution):
    """No quantile, no declared support, and no pytree. Its survival function is 1 - cdf."""

    def __init__(self, scale):
        self.scale = jnp.asarray(scale)
        super().__init__(
            self.scale.dtype, tfd.FULLY_REPARAMETERIZED, False, True, parameters={"scale": scale}
        )

    def _event_shape(self):
        return ()

    def _cdf(self, x):
        return -jnp.expm1(-0.5 * (jnp.maximum(x, 0) / self.scale) ** 2)


class Widened(tfd.Normal):
    """A subclass with another law, and a constructor of its own."""

    def __init__(self):
        super().__init__(0.0, 1.0)

    def _z(self, x, scale=None):
        return x / 2

    def _log_prob(self, x):
        return -x * x / 8 - np.log(2 * np.sqrt(2 * np.pi)).item()


@pytest.mark.slow
def test_a_users_distribution(dtype):
    y = jax.jit(lambda scale: jaxtos.sample(KEY, Rayleigh(scale), 1, -1, 5, shape=10_000))(dtype.type(2))
    assert_follows(y, lambda y: stats.rayleigh.cdf(y, scale=2) / stats.rayleigh.cdf(5, scale=2))
    for low in (16.0, 30.0) if dtype == np.float64 else (10.0, 30.0):
        with pytest.raises(ValueError, match="run out of digits"):
            jaxtos.sample(KEY, Rayleigh(dtype.type(2)), 1, low)


@pytest.mark.slow
def test_lost_digits_that_do_not_matter_are_allowed():
    assert jaxtos.log_mass([Rayleigh(1.0), tfd.Cauchy(0.0, 1.0)], -1, 30.0) == pytest.approx(
        stats.cauchy.logsf(30)
    )


@pytest.mark.slow
def test_a_subclass_does_not_get_its_parents_formulas():
    assert jaxtos.log_mass(Widened(), 1, 3.0) == pytest.approx(stats.norm.logsf(1.5), rel=1e-5)


def rows(*values):
    """An ordinary value of a parameter, and two extreme ones."""
    return np.array(values, float)


f = np.float64
LOC, SCALE, SHAPE, LOGITS = rows(0, 0, -1e4), rows(1, 1e-20, 1e6), rows(3, 0.05, 300), rows(-0.8, -40, 40)
CUTS, MILD = rows([-1, 0, 2], [-41, -39, 30], [0, 39, 39.5]), rows(2, 0.1, 20)


def normal():
    return tfd.Normal(LOC, SCALE)


def halves():
    return tfd.Categorical(logits=np.stack([LOGITS, 0 * LOGITS], -1))


# Every class of `tfd` that has a cdf, or is read from its parts, and is not in `cases.FAMILIES`.
EXAMPLES = {
    "BatchBroadcast": lambda: tfd.BatchBroadcast(tfd.Normal(f(0), 1), [3]),
    "BatchReshape": lambda: tfd.BatchReshape(tfd.Normal(LOC[None], SCALE), [3]),
    "Masked": lambda: tfd.Masked(normal(), True),
    "Chi": lambda: tfd.Chi(SHAPE),
    "ContinuousBernoulli": lambda: tfd.ContinuousBernoulli(logits=jnp.array([-0.8, -10, 10]), dtype=f),
    "ExpGamma": lambda: tfd.ExpGamma(rows(2, 1e-3, 1e4), log_rate=rows(0, 900, -900)),
    "ExpInverseGamma": lambda: tfd.ExpInverseGamma(rows(2, 1e-3, 1e4), SCALE),
    "ExponentiallyModifiedGaussian": lambda: tfd.ExponentiallyModifiedGaussian(LOC, 1, rows(1, 1e-3, 30)),
    "GeneralizedNormal": lambda: tfd.GeneralizedNormal(LOC, SCALE, rows(3, 0.05, 50)),
    "HalfStudentT": lambda: tfd.HalfStudentT(rows(4, 0.5, 300), 1, rows(1, 1e-3, 1e6)),
    "Inflated": lambda: tfd.Inflated(tfd.Poisson(MILD), inflated_loc_logits=LOGITS, inflated_loc=f(1)),
    "JohnsonSU": lambda: tfd.JohnsonSU(rows(0.5, -20, 8), MILD, 0.5, 0.3),
    "Kumaraswamy": lambda: tfd.Kumaraswamy(rows(2, 0.05, 300), rows(3, 200, 2)),
    # At a scale of 1e-20 TFP's cdf is 1/2 everywhere, which jaxtos refuses.
    "LambertWDistribution": lambda: tfd.LambertWDistribution(
        tfd.Normal(f(0), 1), LOC, rows(1, 0.1, 1e6), f(0.1)
    ),
    "LambertWNormal": lambda: tfd.LambertWNormal(LOC, SCALE, rows(0.1, 1e-6, 3)),
    "LogitNormal": lambda: tfd.LogitNormal(rows(0, -200, 3), rows(1, 30, 1e-4)),
    "Mixture": lambda: tfd.Mixture(halves(), [normal(), tfd.Logistic(LOC, SHAPE)]),
    "MixtureSameFamily": lambda: tfd.MixtureSameFamily(halves(), tfd.Normal(CUTS[:, ::2], 1)),
    "Moyal": lambda: tfd.Moyal(LOC, SCALE),
    "NoncentralChi2": lambda: tfd.NoncentralChi2(rows(3, 0.5, 50), MILD),
    "OrderedLogistic": lambda: tfd.OrderedLogistic(CUTS, LOGITS),
    "PERT": lambda: tfd.PERT(f(1), rows(2, 1.001, 4.999), 5, rows(4, 100, 0.1)),
    "QuantizedDistribution": lambda: tfd.QuantizedDistribution(tfd.Normal(LOC, rows(3, 1e-3, 1e3))),
    "RelaxedBernoulli": lambda: tfd.RelaxedBernoulli(rows(0.5, 0.2, 100), logits=LOGITS),
    "SigmoidBeta": lambda: tfd.SigmoidBeta(rows(2, 0.05, 300), rows(3, 200, 2)),
    "SinhArcsinh": lambda: tfd.SinhArcsinh(LOC, SCALE, rows(0.5, -5, 3), rows(1.5, 0.1, 8)),
    "StoppingRatioLogistic": lambda: tfd.StoppingRatioLogistic(CUTS, LOGITS),
    "TransformedDistribution": lambda: tfb.Softplus()(tfd.Normal(rows(0, -300, 1e4), MILD)),
    "TwoPieceNormal": lambda: tfd.TwoPieceNormal(LOC, SCALE, MILD),
    "TwoPieceStudentT": lambda: tfd.TwoPieceStudentT(rows(4, 0.5, 300), LOC, SCALE, MILD),
    "ZeroInflatedNegativeBinomial": lambda: tfd.ZeroInflatedNegativeBinomial(
        inflated_loc_probs=rows(0.3, 1e-9, 0.99), total_count=SHAPE, logits=rows(0, 8, -3)
    ),
    "Zipf": lambda: tfd.Zipf(rows(3, 1.8, 30)),
    "TruncatedCauchy": lambda: tfd.TruncatedCauchy(rows(0, 1e3, 0), rows(1, 1, 1e-9), -1, 5),
    "Empirical": lambda: tfd.Empirical(rows([3, 1, 3, 2], [0, 0, 0, 0], [-1e300, 1e300, 0, 1e-300])),
}


def _manual():
    """The manual's table of distributions, as {name: its row's heading}."""
    text = (Path(__file__).parents[2] / "docs/distributions.md").read_text()
    rows = re.findall(r"^\| \*\*(.+?)\*\*.*\| (`.+) \|$", text, re.MULTILINE)
    return {name: heading for heading, names in rows for name in re.findall(r"`(\w+)`", names)}


def _has_cdf(cls):
    return any(
        getattr(cls, name, None) is not getattr(tfd.Distribution, name, None) for name in ("_cdf", "_log_cdf")
    )


def test_the_manual_lists_all_of_tfd():
    manual = _manual()
    classes = {
        name: cls
        for name in dir(tfd)
        if inspect.isclass(cls := getattr(tfd, name)) and issubclass(cls, tfd.Distribution)
    }
    vector_valued = re.compile("Multivariate|Process|Vector|OneHot|Independent")
    for name, cls in classes.items():
        if _has_cdf(cls) and not vector_valued.search(name):
            assert (manual[name] != "Refused") == (name in KINDS or name in EXAMPLES), name
        elif name in manual:
            assert (manual[name] != "Refused") == (name in KINDS or name == "BetaBinomial"), name
    assert set(manual) <= set(classes)
    assert {name for name, heading in manual.items() if heading.startswith("Exact")} >= set(KINDS)


def test_the_refused_are_refused_by_name():
    pair = tfd.Normal([0.0, 1.0], 1.0)
    refused = [
        tfd.Bates(3.0),
        tfd.BatchConcat([pair, pair], 0),
        tfd.BetaQuotient(1.0, 1.0, 1.0, 1.0),
        tfd.DoublesidedMaxwell(0.0, 1.0),
        tfd.GammaGamma(1.0, 1.0, 1.0),
        tfd.Horseshoe(1.0),
        tfd.NormalInverseGaussian(0.0, 1.0, 1.0, 0.5),
        tfd.PoissonLogNormalQuadratureCompound(0.0, 1.0),
    ]
    assert {type(d).__name__ for d in refused} == {
        name for name, heading in _manual().items() if heading == "Refused"
    }
    for distribution in refused:
        with pytest.raises(TypeError, match=type(distribution).__name__):
            jaxtos.log_mass([distribution], 1)


_ON_COUNTS = ("Inflated", "Zipf", "ZeroInflatedNegativeBinomial")  # TFP's cdf is off between their atoms
ON_NUMPY = {"tfd": on_numpy.distributions, "tfb": on_numpy.bijectors, "jnp": np}
_QUICK = {
    "BatchBroadcast",
    "BatchReshape",
    "Empirical",
    "Kumaraswamy",
    "Masked",
    "Mixture",
    "OrderedLogistic",
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow(*set(EXAMPLES) - _QUICK)
def test_the_rest_of_tfd_has_tfps_own_law(name, monkeypatch):
    """The same class of TFP's NumPy substrate is the peer, so its sampler needs no compiling."""
    is_unit = name in ("ContinuousBernoulli", "Kumaraswamy", "LogitNormal", "RelaxedBernoulli")
    points = (
        rows(0.125, 0.25, 0.75) if is_unit else rows(1, 2, 2) if name in _ON_COUNTS else rows(1.25, 1.5, 2.5)
    )

    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        is_on_numpy = name != "ExpGamma"  # there its sampler gives NaN for a rate that underflows
        for alias, module in ON_NUMPY.items() if is_on_numpy else ():
            patch.setitem(globals(), alias, module)
        peer = EXAMPLES[name]()
        draws = peer.sample(DRAWS, seed=0 if is_on_numpy else KEY)
        log_probs = peer.log_prob(draws[:POINTS])
        if "Logistic" in name:
            cdf = peer.categorical_probs()[0].cumsum()[points.astype(int), None]
        else:
            cdf = peer.cdf(np.tile(points[:, None], 3))[:, :1]
    assert ((cdf > 0) & (cdf < 1)).all()
    assert_has_law(EXAMPLES[name](), draws, log_probs, (-np.inf, points[:, None]), cdf, 1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_draws_of_a_count_that_goes_by_its_own_cdf():
    y = jaxtos.sample(KEY, [tfd.Zipf(f(3))], 1, 2, shape=3000, method="pivot")
    assert_follows(y, lambda y: max(1 - stats.zipf.sf(np.floor(y), 3) / stats.zipf.sf(1, 3), 0))
