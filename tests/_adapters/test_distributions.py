"""Bijectors, mixtures, users' classes, and the rest of `tfd`."""

import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from cases import two_modes
from conformance import FALSE_ALARM, KEY, assert_conforms, assert_follows
from jaxtos._families.catalog import KINDS
from oracle import Made, Part, normals


def negated(part):
    return Made(lambda dtype: tfb.Scale(dtype.type(-1))(part.tfp(dtype)), lambda x: part.tails(-x)[::-1])


@pytest.mark.slow("float64")
def test_a_decreasing_bijector_keeps_the_tails(dtype):
    parts = [negated(Part("Exponential", rate=2)), Part("Normal", loc=0, scale=5)]
    for low, high in [(None, -200), (-1e-12, None), (-3, -2.99999), (None, None)]:
        assert_conforms(parts, 1, low, high, dtype)


@pytest.mark.slow("float64")
def test_a_chain_of_bijectors(dtype):
    exact = Part("LogNormal", loc=20, scale=1)
    chain = Made(
        lambda dtype: tfb.Chain([tfb.Exp(), tfb.Shift(dtype.type(20))])(normals(0)[0].tfp(dtype)), exact.tails
    )
    for low, high in [(1e30, None), (None, 1e-20), (1e9, 1e9 + 4096), (-1, 1e9)]:
        assert_conforms([chain], 1, low, high, dtype, slack=40)


@pytest.mark.slow("float64")
def test_far_apart_modes(dtype):
    with mp.workdps(200):
        for low, high in [(None, None), (-2, 2.125), (60, None)]:
            assert_conforms([two_modes(0.25, 20)], 1, low, high, dtype, ["pivot", "inversion"], draws=20_000)


@pytest.mark.slow("float64")
def test_a_gap_in_a_mixture_is_never_drawn(dtype):
    blocks = tfd.MixtureSameFamily(
        tfd.Categorical(probs=np.array([0.3, 0.7], dtype)),
        tfd.Uniform(np.array([0, 5], dtype), np.array([1, 6], dtype)),
    )
    y = np.asarray(jaxtos.sample(KEY, [blocks], 1, shape=500_000, method="inversion"))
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


@pytest.mark.slow("float64")
def test_a_users_distribution(dtype):
    y = jax.jit(lambda scale: jaxtos.sample(KEY, Rayleigh(scale), 1, -1, 5, shape=10_000))(dtype.type(2))
    assert_follows(y, lambda y: stats.rayleigh.cdf(y, scale=2) / stats.rayleigh.cdf(5, scale=2))
    for low in (16.0, 30.0) if dtype == np.float64 else (10.0, 30.0):
        with pytest.raises(ValueError, match="run out of digits"):
            jaxtos.sample(KEY, Rayleigh(dtype.type(2)), 1, low)


def test_lost_digits_that_do_not_matter_are_allowed():
    assert jaxtos.log_mass([Rayleigh(1.0), tfd.Cauchy(0.0, 1.0)], -1, 30.0) == pytest.approx(
        stats.cauchy.logsf(30)
    )


def test_a_subclass_does_not_get_its_parents_formulas():
    assert jaxtos.log_mass(Widened(), 1, 3.0) == pytest.approx(stats.norm.logsf(1.5), rel=1e-5)


def _examples():
    """An instance of every class of `tfd` that has a cdf and is not in the registry."""
    f = np.float64
    normal, pair = tfd.Normal(f(0), 1), tfd.Normal(np.array([0.0, 3.0]), 1)
    halves = tfd.Categorical(probs=np.array([0.5, 0.5]))
    return {
        "BatchBroadcast": tfd.BatchBroadcast(normal, [1]),
        "BatchReshape": tfd.BatchReshape(normal[None], []),
        "Masked": tfd.Masked(normal, True),
        "Chi": tfd.Chi(f(3)),
        "ContinuousBernoulli": tfd.ContinuousBernoulli(probs=f(0.3), dtype=f),
        "ExpGamma": tfd.ExpGamma(f(2), 1),
        "ExpInverseGamma": tfd.ExpInverseGamma(f(2), 1),
        "ExponentiallyModifiedGaussian": tfd.ExponentiallyModifiedGaussian(f(0), 1, 1),
        "GeneralizedNormal": tfd.GeneralizedNormal(f(0), 1, 3),
        "HalfStudentT": tfd.HalfStudentT(f(4), 1, 1),
        "Inflated": tfd.Inflated(tfd.Poisson(f(2)), inflated_loc_probs=f(0.3), inflated_loc=f(1)),
        "JohnsonSU": tfd.JohnsonSU(f(0.5), 2, 0.5, 0.3),
        "Kumaraswamy": tfd.Kumaraswamy(f(2), 3),
        "LambertWDistribution": tfd.LambertWDistribution(normal, f(0), f(1), f(0.1)),
        "LambertWNormal": tfd.LambertWNormal(f(0), 1, 0.1),
        "LogitNormal": tfd.LogitNormal(f(0), 1),
        "Mixture": tfd.Mixture(halves, [normal, tfd.Exponential(f(1))]),
        "MixtureSameFamily": tfd.MixtureSameFamily(halves, pair),
        "Moyal": tfd.Moyal(f(0), 1),
        "NoncentralChi2": tfd.NoncentralChi2(f(3), 2),
        "OrderedLogistic": tfd.OrderedLogistic(np.array([-1.0, 0.0, 2.0]), f(0)),
        "PERT": tfd.PERT(f(1), 2, 5),
        "QuantizedDistribution": tfd.QuantizedDistribution(tfd.Normal(f(0), 3)),
        "RelaxedBernoulli": tfd.RelaxedBernoulli(f(0.5), probs=f(0.3)),
        "SigmoidBeta": tfd.SigmoidBeta(f(2), 3),
        "SinhArcsinh": tfd.SinhArcsinh(f(0), 1, 0.5, 1.5),
        "StoppingRatioLogistic": tfd.StoppingRatioLogistic(np.array([-1.0, 0.0, 2.0]), f(0)),
        "TransformedDistribution": tfb.Softplus()(normal),
        "TwoPieceNormal": tfd.TwoPieceNormal(f(0), 1, 2),
        "TwoPieceStudentT": tfd.TwoPieceStudentT(f(4), 0, 1, 2),
        "VonMises": tfd.VonMises(f(1), 2),
        "ZeroInflatedNegativeBinomial": tfd.ZeroInflatedNegativeBinomial(
            inflated_loc_probs=f(0.3), total_count=f(4), probs=f(0.5)
        ),
        "Zipf": tfd.Zipf(f(3)),
        "TruncatedCauchy": tfd.TruncatedCauchy(f(0), 1, -1, 5),
        "Empirical": tfd.Empirical(np.array([3.0, 1.0, 3.0, 2.0])),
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


@pytest.mark.usefixtures("x64")
def test_the_manual_lists_all_of_tfd():
    manual, examples = _manual(), _examples()
    classes = {
        name: cls
        for name in dir(tfd)
        if inspect.isclass(cls := getattr(tfd, name)) and issubclass(cls, tfd.Distribution)
    }
    vector_valued = re.compile("Multivariate|Process|Vector|OneHot|Independent")
    for name, cls in classes.items():
        if _has_cdf(cls) and not vector_valued.search(name):
            assert (manual[name] != "Refused") == (name in KINDS or name in examples), name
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


with jax.enable_x64(True):
    _NAMES = list(_examples())
_ON_COUNTS = ("Inflated", "Zipf", "ZeroInflatedNegativeBinomial")  # TFP's cdf is off between their atoms


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", _NAMES)
@pytest.mark.slow(
    "NoncentralChi2",
    "LambertWNormal",
    "LambertWDistribution",
    "TwoPieceStudentT",
    "HalfStudentT",
    "ExponentiallyModifiedGaussian",
)
def test_the_rest_of_tfd_has_tfps_own_cdf(name):
    distribution = _examples()[name]
    is_unit = name in ("ContinuousBernoulli", "Kumaraswamy", "LogitNormal", "RelaxedBernoulli")
    points = np.array(
        [0.125, 0.25, 0.75] if is_unit else [1.0, 2.0] if name in _ON_COUNTS else [1.25, 1.5, 2.5]
    )
    if "Logistic" in name:
        expected = np.cumsum(distribution.categorical_probs())[points.astype(int)]
    else:
        expected = np.ravel(jax.jit(lambda: distribution.cdf(points))())
    if name == "VonMises":  # TFP's cdf starts opposite the mode, though its draws start at -pi
        expected = expected - distribution.cdf(-np.pi)
    found = np.exp(jaxtos.log_mass([distribution], 1, None, points)).ravel()
    assert ((expected > 0) & (expected < 1)).all()
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow(*set(_NAMES) - {"Kumaraswamy", "Zipf"})
@pytest.mark.parametrize("name", _NAMES)
def test_the_rest_of_tfd_follows_tfps_own_sampler(name):
    distribution = _examples()[name]
    own = np.asarray(distribution.sample(20_000, seed=jax.random.key(1)), float).ravel()
    low = np.quantile(own[:100], 0.3, method="nearest")
    y = np.asarray(jaxtos.sample(KEY, [distribution], 1, low, shape=3000, method="pivot")).ravel()
    assert stats.ks_2samp(y, own[100:][own[100:] >= low], method="asymp").pvalue > FALSE_ALARM
