"""Every distribution of NumPyro and Distrax has its own law here, or is refused by name."""

import inspect
import re
import warnings
from pathlib import Path

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import jaxtos.numpyro
from conformance import KEY, assert_shares
from walking import DRAWS, POINTS, assert_has_law, measure

pytestmark = pytest.mark.usefixtures("x64")
PAIR, HALVES = np.array([0.5, 2.0]), np.array([0.3, 0.7])
to = dist.transforms


def rows(*values):
    """An ordinary value of a parameter, and two extreme ones."""
    return np.array(values)


LOC, SCALE, LOGITS = rows(0.5, 0, -1e4), rows(2.0, 1e-20, 1e6), rows(0.3, -40, 40)
PROBS, GATE = rows(0.3, 1e-6, 1 - 1e-6), rows(0.3, 1e-12, 0.99)
SHAPE, OTHER, RATE = rows(3.0, 0.05, 300), rows(0.5, 200, 2), rows(2.0, 1e-2, 1e4)
WEIGHTS, LOG_WEIGHTS = rows(HALVES, [1e-12, 1 - 1e-12], [1, 0]), rows(PAIR, [-800, 0], [60, 61])


def normal():
    return dist.Normal(rows(0.5, -6, 0), rows(2.0, 2, 1e4))


def gamma():
    return dist.Gamma(rows(3.0, 0.5, 20), rows(2.0, 2, 10))


def plain():
    return distrax.Normal(rows(0.5, -6, 0), rows(2.0, 2, 20))


# The arguments of an example of each scalar class. A function stands for its result.
NUMPYRO = {
    **dict.fromkeys(
        ["Cauchy", "Gumbel", "Laplace", "Levy", "Logistic", "Normal", "SoftLaplace"], (LOC, SCALE)
    ),
    **dict.fromkeys(["Beta", "Gamma", "Gompertz", "InverseGamma", "Kumaraswamy"], (SHAPE, OTHER)),
    **dict.fromkeys(["GammaPoisson", "NegativeBinomial2"], (SHAPE, OTHER)),
    **dict.fromkeys(["LogUniform", "Uniform"], (rows(1.5, 1e-100, 7), rows(4.0, 1e100, 7.001))),
    **dict.fromkeys(["Pareto", "Weibull"], (rows(1.5, 1e-20, 1e6), SHAPE)),
    **dict.fromkeys(["BernoulliProbs", "GeometricProbs"], (PROBS,)),
    **dict.fromkeys(["Chi2", "Delta"], (SHAPE,)),
    **dict.fromkeys(["Exponential", "HalfCauchy", "HalfNormal"], (SCALE,)),
    **dict.fromkeys(["AsymmetricLaplace", "AsymmetricLaplaceQuantile"], (LOC, SCALE, rows(0.3, 0.01, 0.99))),
    **dict.fromkeys(["HurdleGamma", "HurdleLogNormal"], (GATE, SHAPE, rows(1.5, 20, 1e-3))),
    **dict.fromkeys(["HurdlePoisson", "ZeroInflatedPoisson"], (GATE, RATE)),
    **dict.fromkeys(["HurdleLogits", "ZeroInflatedLogits"], (lambda: dist.Poisson(RATE), LOGITS)),
    **dict.fromkeys(["HurdleProbs", "ZeroInflatedProbs"], (lambda: dist.Poisson(RATE), GATE)),
    **dict.fromkeys(["LeftTruncatedDistribution", "RightTruncatedDistribution"], (normal, rows(1.0, 1, 1))),
    **dict.fromkeys(["LeftTruncatedGamma", "RightTruncatedGamma"], (gamma, rows(1.0, 1, 1))),
    "TwoSidedTruncatedDistribution": (normal, rows(1.0, 1, 1), rows(3.0, 3, 3)),
    "TwoSidedTruncatedGamma": (gamma, rows(1.0, 1, 1), rows(3.0, 3, 3)),
    "BernoulliLogits": (LOGITS,),
    "BetaBinomial": (SHAPE, OTHER, rows(9, 1000, 1)),
    "BetaProportion": (rows(0.3, 1e-4, 0.99), rows(2.0, 500, 1e4)),
    "BinomialLogits": (LOGITS, rows(9, 10**5, 3)),
    "BinomialProbs": (PROBS, rows(9, 10**5, 3)),
    "CategoricalLogits": (LOG_WEIGHTS,),
    "CategoricalProbs": (WEIGHTS,),
    "Dagum": (rows(2.0, 0.05, 200), rows(3.0, 30, 0.2), rows(1.5, 1e-20, 1e6)),
    "DiscreteUniform": (rows(2, -(10**6), 3), rows(7, 10**6, 3)),
    "DoublyTruncatedPowerLaw": (rows(-2.5, -1, 20), rows(1.0, 1e-6, 1), rows(9.0, 1e6, 2)),
    "ExpandedDistribution": (lambda: dist.Normal(0.5, 2.0), (3,)),
    "FoldedDistribution": (normal,),
    "GeometricLogits": (rows(0.3, -25, 40),),
    "Independent": (normal, 0),
    "LogNormal": (rows(0.5, -200, 5), rows(2.0, 30, 1e-4)),
    "LowerTruncatedPowerLaw": (rows(-2.5, -1.1, -50), rows(1.5, 1e-3, 1e3)),
    "MaskedDistribution": (normal, True),
    "MixtureGeneral": (lambda: dist.Categorical(WEIGHTS), lambda: [normal(), dist.Logistic(LOC, SCALE)]),
    "MixtureSameFamily": (
        lambda: dist.Categorical(logits=LOG_WEIGHTS),
        lambda: dist.Normal(LOG_WEIGHTS, 1.0),
    ),
    "NegativeBinomialLogits": (SHAPE, rows(0.3, 8, -30)),
    "NegativeBinomialProbs": (SHAPE, rows(0.3, 0.999, 1e-9)),
    "OrderedLogistic": (LOGITS, rows(PAIR, [-41, 30], [39, 39.5])),
    "Poisson": (RATE,),
    "RelaxedBernoulliLogits": (rows(0.5, 0.2, 100), rows(0.3, -40, 40)),
    "StudentT": (SHAPE, LOC, SCALE),
    "TransformedDistribution": (
        normal,
        lambda: [to.AffineTransform(1.0, rows(0.5, -3, 1e-3)), to.SoftplusTransform()],
    ),
    "VonMises": (rows(0.3, 3.1, -9), rows(2.0, 1e4, 1e-3)),
}
DISTRAX = {
    **dict.fromkeys(["Gumbel", "Laplace", "Logistic", "Normal"], (LOC, SCALE)),
    **dict.fromkeys(["Categorical", "Greedy", "Softmax"], (LOG_WEIGHTS,)),
    **{name: NUMPYRO[name] for name in ("Beta", "Gamma", "Uniform")},
    "VonMises": (rows(0.3, 3.1, -9), rows(2.0, 500, 1e-3)),  # its log_prob overflows past 700
    "Bernoulli": (LOGITS,),
    "Deterministic": (SHAPE,),
    "EpsilonGreedy": (LOG_WEIGHTS, 0.3),
    "Independent": (plain, 0),
    "LogStddevNormal": (LOC, np.log(SCALE)),
    "MixtureOfTwo": (0.3, plain, lambda: distrax.Laplace(LOC, SCALE)),
    "MixtureSameFamily": (
        lambda: distrax.Categorical(probs=WEIGHTS),
        lambda: distrax.Normal(LOG_WEIGHTS, 1.0),
    ),
    "Quantized": (plain, -1.0, 4.0),
    "Transformed": (plain, lambda: distrax.Chain([distrax.Tanh(), distrax.ScalarAffine(0.1, -0.03)])),
}
NO_CDF = {
    dist: {
        "BetaNegativeBinomial": (2.0, 3.0, 4.0),
        "ImproperUniform": (lambda: dist.constraints.real, (), ()),
        "LeftCensoredDistribution": (normal,),
        "RightCensoredDistribution": (normal,),
        "TruncatedPolyaGamma": (),
    },
    distrax: {
        "CategoricalUniform": {"low": np.zeros(()), "high": np.ones(()), "logits": PAIR},
        "Clipped": (plain, 0.0, 1.0),
        "ClippedLogistic": (0.0, 1.0, 0.0, 1.0),
        "ClippedNormal": (0.0, 1.0, 0.0, 1.0),
    },
}
OF_ARRAYS = re.compile(
    "^(CAR|Distribution|Joint|Unit)$|Multi|Dirichlet|Wishart|LKJ|Matrix|Gaussian|Circulant|Euler|Projected"
    "|Sine|ZeroSum|OneHot|IntervalCensored"
)
ACCEPTED = {dist: NUMPYRO, distrax: DISTRAX}


def example(library, name):
    arguments = (ACCEPTED[library] | NO_CDF[library])[name]
    if isinstance(arguments, dict):
        return getattr(library, name)(**arguments)
    return getattr(library, name)(*(x() if callable(x) else x for x in arguments))


@pytest.mark.parametrize(
    ("library", "title"), [(dist, "NumPyro"), (distrax, "Distrax")], ids=["NumPyro", "Distrax"]
)
def test_every_class_is_accepted_or_refused_as_the_manual_says(library, title):
    classes = inspect.getmembers(
        library, lambda x: inspect.isclass(x) and issubclass(x, library.Distribution)
    )
    assert {name for name, _ in classes if not OF_ARRAYS.search(name)} == {
        *ACCEPTED[library],
        *NO_CDF[library],
    }
    manual = (Path(__file__).parents[2] / "docs/distributions.md").read_text()
    listed = re.findall(r"`(\w+)`", "".join(re.findall(rf"^\| {title},.*", manual, re.MULTILINE)))
    assert set(listed) == {*ACCEPTED[library], *NO_CDF[library]}
    for name in NO_CDF[library]:
        with pytest.raises(TypeError, match=f"{name} has no cdf"):
            jaxtos.log_mass([example(library, name)], 1)


# Two bounds in the support. The peer is the library's own density or mass function, added up between them.
WINDOWS = {"Beta": (0.2, 0.7), "Transformed": (-0.5, 0.2), "RightTruncatedDistribution": (0.2, 0.7)}
WINDOWS |= dict.fromkeys(
    ["BetaProportion", "Kumaraswamy", "RelaxedBernoulliLogits", "RightTruncatedGamma"], (0.2, 0.7)
)
ON_COUNTS = re.compile(
    "Bernoulli(L|P|$)|Binom|Categ|Geom|Poiss|Discrete|Ordered|Zero|Hurdle(Logits|P)|Quantized|Greedy|Softmax|De[lt]"
)


COSTLY = re.compile(
    "Beta|Binom|Gamma|Chi2|Poisson|Hurdle|Zero|Student|VonMises|Power|Asymm|SoftL|Trunc|Transf|Mixture|Levy"
)  # to compile


@pytest.mark.parametrize(
    ("library", "name"),
    [(library, name) for library in ACCEPTED for name in ACCEPTED[library]],
    ids=lambda x: getattr(x, "__name__", x),
)
@pytest.mark.slow(*filter(COSTLY.search, NUMPYRO))
def test_it_has_its_librarys_law(library, name):
    if ON_COUNTS.search(name) and not name.startswith("Relaxed"):
        low, high = (1, 1) if re.search("Bernoulli|Categ|Greedy|Softmax|Ordered", name) else (2, 3)
        nodes, weights = np.arange(low, high + 1), np.ones(high + 1 - low)
    else:
        low, high = WINDOWS.get(name, (1.6, 1.9))
        nodes, weights = special.roots_sh_legendre(30)
        nodes, weights = low + (high - low) * nodes, (high - low) * weights

    @jax.jit
    def ask(points):
        law = example(library, name)
        return law, law.log_prob(points)

    # With no jit round them, the samplers share the programs of JAX's gamma, Poisson and binomial draws.
    law = example(library, name)
    draws = law.sample(KEY, (DRAWS,)) if library is dist else law.sample(seed=KEY, sample_shape=DRAWS)
    law, log_probs = jax.tree.map(
        np.asarray, ask(np.r_[np.asarray(draws)[:POINTS], np.tile(nodes[:, None], 3)])
    )
    if name in ("GammaPoisson", "NegativeBinomial2"):  # their log_prob uses JAX's betaln, good to 1e-6
        exact = stats.nbinom.logpmf(draws[:POINTS], law.concentration, law.rate / (1 + law.rate))
        np.testing.assert_allclose(log_probs[:POINTS], exact, 1e-6, 1e-6)
        log_probs = np.concatenate([exact, log_probs[POINTS:]])
    expected = weights @ np.exp(log_probs[POINTS:, 0])
    assert expected > 0.001
    rtol = 1e-6 if name == "BetaBinomial" else 1e-8  # JAX's betaln
    assert_has_law(law, draws, log_probs[:POINTS], (low, high), np.full((3, 1), expected), rtol)


@pytest.mark.slow
def test_logits_never_pass_through_a_rounded_probability():
    logits, atoms = np.array([15.0, 800.0, np.inf, -np.inf, -800.0]), np.array([[0.0], [2.0]])
    base = dist.DiscreteUniform(1, 2)
    expected = [special.log_expit(logits), special.log_expit(-logits) - np.log(2)]
    for cls in (dist.ZeroInflatedLogits, dist.HurdleLogits):
        np.testing.assert_allclose(
            measure(cls(base, logits, validate_args=False), atoms, atoms)[1], expected, atol=1e-15
        )
    loc, cuts, atoms = np.array([-800.0, 800.0]), np.array([0.0, 1e-9]), np.arange(3.0)[:, None]
    expected = [[0, -800], [-800 + np.log(1e-9)] * 2, [-800, 0]]
    for law in (dist.OrderedLogistic(loc, cuts), tfd.OrderedLogistic(cuts, loc)):
        np.testing.assert_allclose(measure(law, atoms, atoms)[1], expected, 1e-10, 1e-15)


def test_a_hurdle_removes_zero_alone():
    law = dist.HurdleDistribution(dist.DiscreteUniform(-2, 1), gate=0.4)
    found = measure(law, [-2, -1, 0, 1, -np.inf, -1], [-2, -1, 0, 1, -0.5, 5])[1]
    np.testing.assert_allclose(np.exp(found), [0.2, 0.2, 0.4, 0.2, 0.4, 0.8])


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, -1.0])
def test_a_hurdle_keeps_a_density_and_atoms_off_the_whole_numbers(start):
    """The base is a uniform variable that is capped at 1.5."""
    base = jaxtos.numpyro.OrderStatistic([dist.Uniform(start, start + 4), dist.Delta(1.5)], 1)
    law = dist.HurdleDistribution(base, gate=0.5)
    _, inside, _, log_density = measure(law, [0, 0.2, 1.5], [0, 0.8, 1.5])
    np.testing.assert_allclose(np.exp([*inside, log_density[1]]), [0.5, 0.075, (start + 2.5) / 8, 0.125])


@pytest.mark.slow
def test_the_draws_of_a_hurdle_with_negative_values():
    law = dist.HurdleDistribution(dist.DiscreteUniform(-2, 1), gate=0.4)
    assert_shares(jaxtos.sample(KEY, [law], 1, shape=3000, method="pivot") + 2, [0.2, 0.2, 0.4, 0.2])


def test_a_power_law_may_start_at_zero_or_have_no_end():
    law = dist.DoublyTruncatedPowerLaw(np.array([1.0, -2.0]), np.array([0.0, 1.0]), np.array([2.0, np.inf]))
    _, inside, _, log_density = measure(law, [[0, 1], [1, 2]], [[1, 2], [3, np.inf]])
    np.testing.assert_allclose(
        np.exp([inside, log_density]), [[[0.25, 0.5], [0.75, 0.5]], [[0, 1], [0.5, 0.25]]]
    )


def test_an_affine_transform_scales_before_it_shifts():
    law = dist.TransformedDistribution(dist.Exponential(1.0), to.AffineTransform(1.0, 4.0))
    assert jaxtos.log_mass([law], 1, 9.0) == pytest.approx(-2)


def test_numpyros_wrappers_keep_the_conventions_of_tfp():
    with warnings.catch_warnings(action="ignore"):
        from numpyro.contrib.tfp import distributions as wrapped

        laws = {
            wrapped.HalfCauchy(1.0, 1.0): 0.5,
            wrapped.Geometric(probs=0.5): 0.25,
            dist.TransformedDistribution(dist.Exponential(1.0), wrapped.BijectorTransform(tfb.Log())): np.exp(
                -np.exp(2)
            ),
        }
        copies = wrapped.Sample(tfd.Exponential(1.0), 5)
    for law, expected in laws.items():
        assert np.exp(measure(law, 2, np.inf)[1]) == pytest.approx(expected)
    assert jaxtos.log_mass(copies, 1, 2.0) == pytest.approx(-10)


PADDED = {  # each has a parameter of which a log or a reciprocal is taken, and the log of P(X >= 1/2)
    "Gompertz": (lambda x: dist.Gompertz(1.0, x), lambda x: -np.expm1(x / 2)),
    "Dagum": (lambda x: dist.Dagum(x, x, 1.0), lambda x: stats.burr.logsf(0.5, x, x)),
    "Kumaraswamy": (lambda x: dist.Kumaraswamy(x, 3.0), lambda x: 3 * np.log1p(-(0.5**x))),
    "GammaPoisson": (lambda x: dist.GammaPoisson(1.0, x), lambda x: -np.log1p(x)),
    "LogUniform": (lambda x: dist.LogUniform(0.1, x), lambda x: np.log(np.log(2 * x) / np.log(10 * x))),
    "Relaxed": (lambda x: dist.RelaxedBernoulliLogits(x, x), special.log_expit),
}


@pytest.mark.parametrize("name", PADDED)
@pytest.mark.slow(*set(PADDED) - {"Gompertz"})
def test_padding_has_a_gradient_of_zero(name):
    make, exact = PADDED[name]
    gradient = jax.jit(jax.grad(lambda x: jaxtos.log_mass(make(x), 1, 0.5, where=np.arange(3) == 0)))
    slope = (exact(2 + 1e-5) - exact(2 - 1e-5)) / 2e-5
    np.testing.assert_allclose(gradient(np.array([2.0, 0.0, np.nan])), [slope, 0, 0], rtol=1e-7)


def test_a_foreign_component_compiles_to_the_program_of_its_twin():
    def program(parts):
        return jax.jit(lambda s: jaxtos.sample(KEY, parts(s), 2, s, shape=7)).lower(1.0).as_text()

    one = np.float64(1)
    twin = program(lambda s: [tfd.Weibull(2 * one, s), tfd.Normal(s, 3 * one), tfd.Gamma(2 * one, 0.25)])
    assert twin == program(lambda s: [dist.Weibull(s, 2.0), dist.Normal(s, 3.0), stats.gamma(2, scale=4)])


@pytest.mark.slow
def test_gradients_reach_each_librarys_parameters_far_out():
    def log_mass(p):
        parts = [dist.Exponential(p[0]), distrax.Laplace(0.0, p[1]), dist.Gompertz(p[2], 0.01)]
        parts += [distrax.Transformed(tfd.Exponential(p[3]), tfb.Scale(np.float64(2)))]
        return jaxtos.log_mass(parts, 1, 100.0)

    found = jax.jit(jax.grad(log_mass))(np.array([2.0, 0.5, 3.0, 1.0]))
    np.testing.assert_allclose(found, [-100, 400, 1 - np.e, -50])


def test_vectors_of_components():
    expected = np.log(stats.norm.sf(1, [0.5, 2, 0, 0, 0, 0.5, 2]).prod())
    copies = dist.Normal().expand([3]).to_event(1)
    parts = [dist.Normal(PAIR).to_event(1), copies, distrax.Independent(distrax.Normal(PAIR, 1.0), 1)]
    assert jaxtos.log_mass(parts, 1, 1.0) == pytest.approx(expected)
    assert jaxtos.log_mass(dist.Normal(PAIR), 1, 1.0).shape == ()
    assert jaxtos.log_mass(dist.Normal().expand([10**9]).to_event(1), 1, -6.0) == pytest.approx(
        -0.98659, rel=1e-4
    )


class Shifted(dist.Exponential):
    """Its pytree knows nothing of its shift."""

    def __init__(self, shift):
        self.shift, self.support = shift, dist.constraints.greater_than(shift)
        super().__init__(jnp.ones(jnp.shape(shift)), validate_args=False)

    def cdf(self, x):
        return super().cdf(x - self.shift)

    def log_prob(self, x):
        return super().log_prob(x - self.shift)


@pytest.mark.slow
def test_a_subclass_goes_by_its_own_cdf():
    np.testing.assert_allclose(jax.jacfwd(lambda s: jaxtos.log_mass([Shifted(s)], 1, 3.0))(PAIR), np.eye(2))
    assert jaxtos.log_mass([Shifted(0.0)], 1, 50.0) == pytest.approx(-50, rel=1e-10)
