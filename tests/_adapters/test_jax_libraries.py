"""Every distribution of NumPyro and Distrax has its own law here, or is refused by name."""

import inspect
import re
from pathlib import Path

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import integrate, stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY

pytestmark = pytest.mark.usefixtures("x64")
PAIR, HALVES = np.array([0.5, 2.0]), np.array([0.3, 0.7])
to = dist.transforms


def normal():
    return dist.Normal(0.5, 2.0)


def gamma():
    return dist.Gamma(3.0, 2.0)


def plain():
    return distrax.Normal(0.5, 2.0)


# The arguments of an example of each scalar class. A function stands for its result.
NUMPYRO = {
    **dict.fromkeys(["Cauchy", "Gumbel", "Laplace", "Levy", "Logistic", "LogNormal", "Normal"], (0.5, 2.0)),
    **dict.fromkeys(["Beta", "Gamma", "GammaPoisson", "Gompertz", "InverseGamma", "Kumaraswamy"], (3.0, 0.5)),
    **dict.fromkeys(
        ["LogUniform", "NegativeBinomial2", "Pareto", "SoftLaplace", "Uniform", "Weibull"], (1.5, 4.0)
    ),
    **dict.fromkeys(["BernoulliLogits", "BernoulliProbs", "GeometricLogits", "GeometricProbs"], (0.3,)),
    **dict.fromkeys(["Chi2", "Delta", "Exponential", "HalfCauchy", "HalfNormal", "Poisson"], (3.0,)),
    **dict.fromkeys(["AsymmetricLaplace", "AsymmetricLaplaceQuantile"], (0.5, 2.0, 0.3)),
    **dict.fromkeys(["BinomialLogits", "BinomialProbs"], (0.3, 9)),
    **dict.fromkeys(["CategoricalLogits", "CategoricalProbs"], (HALVES,)),
    **dict.fromkeys(["NegativeBinomialLogits", "NegativeBinomialProbs"], (4.0, 0.3)),
    **dict.fromkeys(["HurdleGamma", "HurdleLogNormal"], (0.3, 2.0, 1.5)),
    **dict.fromkeys(["BetaProportion", "HurdlePoisson", "ZeroInflatedPoisson", "VonMises"], (0.3, 2.0)),
    **dict.fromkeys(
        ["HurdleLogits", "HurdleProbs", "ZeroInflatedLogits", "ZeroInflatedProbs"],
        (lambda: dist.Poisson(2.0), 0.3),
    ),
    **dict.fromkeys(["LeftTruncatedDistribution", "RightTruncatedDistribution"], (normal, 1.0)),
    **dict.fromkeys(["LeftTruncatedGamma", "RightTruncatedGamma"], (gamma, 1.0)),
    "TwoSidedTruncatedDistribution": (normal, 1.0, 3.0),
    "TwoSidedTruncatedGamma": (gamma, 1.0, 3.0),
    "BetaBinomial": (2.0, 3.0, 9),
    "Dagum": (2.0, 3.0, 1.5),
    "DiscreteUniform": (2, 7),
    "DoublyTruncatedPowerLaw": (-2.5, 1.0, 9.0),
    "ExpandedDistribution": (normal, (1,)),
    "FoldedDistribution": (normal,),
    "Independent": (normal, 0),
    "LowerTruncatedPowerLaw": (-2.5, 1.5),
    "MaskedDistribution": (normal, True),
    "MixtureGeneral": (lambda: dist.Categorical(HALVES), lambda: [normal(), dist.Logistic(3.0, 1.0)]),
    "MixtureSameFamily": (lambda: dist.Categorical(HALVES), lambda: dist.Normal(PAIR, 1.0)),
    "OrderedLogistic": (0.3, PAIR),
    "RelaxedBernoulliLogits": (0.5, 0.3),
    "StudentT": (4.0, 0.5, 2.0),
    "TransformedDistribution": (normal, lambda: [to.AffineTransform(1.0, 0.5), to.SoftplusTransform()]),
}
DISTRAX = {
    **dict.fromkeys(["Beta", "Gamma", "Gumbel", "Laplace", "Logistic", "LogStddevNormal"], (0.5, 2.0)),
    **dict.fromkeys(["Normal", "Uniform", "VonMises"], (0.5, 2.0)),
    **dict.fromkeys(["Categorical", "Greedy", "Softmax"], (PAIR,)),
    "Bernoulli": (0.3,),
    "Deterministic": (2.0,),
    "EpsilonGreedy": (PAIR, 0.3),
    "Independent": (plain, 0),
    "MixtureOfTwo": (0.3, plain, lambda: distrax.Laplace(3.0, 1.0)),
    "MixtureSameFamily": (lambda: distrax.Categorical(probs=HALVES), lambda: distrax.Normal(PAIR, 1.0)),
    "Quantized": (plain, -1.0, 4.0),
    "Transformed": (plain, lambda: distrax.Chain([distrax.Tanh(), distrax.ScalarAffine(0.1, -0.3)])),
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


@pytest.mark.parametrize(
    ("library", "name"),
    [(library, name) for library in ACCEPTED for name in ACCEPTED[library]],
    ids=lambda x: getattr(x, "__name__", x),
)
def test_it_has_its_librarys_law(library, name):
    law = example(library, name)
    log_prob = jax.jit(lambda x: law.log_prob(x).reshape(x.shape))
    if ON_COUNTS.search(name) and not name.startswith("Relaxed"):
        low, high = (1, 1) if "Bernoulli" in name or "Categ" in name else (1, 3)
        expected = np.exp(jax.vmap(log_prob)(np.arange(low, high + 1))).sum()
    else:
        low, high = WINDOWS.get(name, (1.6, 1.9))
        expected = integrate.fixed_quad(lambda x: np.exp(jax.vmap(log_prob)(x)), low, high, n=30)[0]
    assert expected > 0.001
    found = jax.jit(lambda law: jaxtos.log_mass([law], 1, low, high))(law)
    np.testing.assert_allclose(
        np.exp(found), expected, rtol=1e-6 if name == "BetaBinomial" else 1e-8
    )  # JAX's betaln


def test_a_foreign_component_compiles_to_the_program_of_its_twin():
    def program(parts):
        return jax.jit(lambda s: jaxtos.sample(KEY, parts(s), 2, s, shape=7)).lower(1.0).as_text()

    one = np.float64(1)
    twin = program(lambda s: [tfd.Weibull(2 * one, s), tfd.Normal(s, 3 * one), tfd.Gamma(2 * one, 0.25)])
    assert twin == program(lambda s: [dist.Weibull(s, 2.0), dist.Normal(s, 3.0), stats.gamma(2, scale=4)])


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


def test_a_subclass_goes_by_its_own_cdf():
    np.testing.assert_allclose(jax.jacfwd(lambda s: jaxtos.log_mass([Shifted(s)], 1, 3.0))(PAIR), np.eye(2))
    with pytest.raises(ValueError, match="run out of digits"):
        jaxtos.log_mass([Shifted(0.0)], 1, 50.0)
