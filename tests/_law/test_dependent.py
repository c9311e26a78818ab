"""Components that share a factor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY, assert_follows, assert_mean, assert_shares
from jaxtos import Dependent, JointOrderStatistics, OrderStatistic, Rank, gaussian_copula

INF = np.inf
RATES = np.array([1.0, 3.0, 2.0])


def frailty(p):
    """The least life has the survival function (1 + y * total rate / p[1]) ** -p[0]."""
    return Dependent(tfd.Gamma(p[0], p[1]), lambda z: tfd.Exponential(z * p[2:]))


def log_survival(p, y):
    return -p[0] * jnp.log1p(y * p[2:].sum() / p[1])


FRAILTY = np.array([2.0, 1.5, *RATES])


@pytest.mark.slow("float64")
def test_frailty_far_out_and_narrow(dtype):
    low, high = np.array([[0, 1e6, 1, 0.5, 0], [1e-7, INF, 1.001, 0.5, INF]], dtype)
    parts, law = frailty(FRAILTY.astype(dtype)), stats.lomax(2, scale=0.25)
    masses = law.sf(low.astype(float)) - law.sf(high.astype(float))
    np.testing.assert_allclose(
        np.exp(jaxtos.log_mass(parts, 1, low, high)), masses, 1e-7 if dtype == np.float64 else 2e-4
    )
    draws = jaxtos.sample_components(KEY, parts, 1, low, high, shape=20_000)
    assert draws._fields == (*jaxtos.Draws._fields, "factor") and draws.factor.dtype == dtype
    for i in (0, 1, 2, 4):
        assert_follows(draws.value[:, i], lambda y, i=i: (law.sf(float(low[i])) - law.sf(y)) / masses[i])
    for i, shape in ((1, 2), (3, 3), (4, 2)):  # the prior is conjugate
        assert_follows(draws.factor[:, i], stats.gamma(shape, scale=1 / (1.5 + 6 * float(low[i]))).cdf)
    assert_shares(draws.index, RATES / 6)


def test_the_law_of_a_frailty():
    law, exact = OrderStatistic(frailty(np.array([4, 6, *RATES], "f")), 1), stats.lomax(4)
    y = np.array([-1, 0, 1e-4, 1, 1e4, INF], "f")
    np.testing.assert_allclose(law.cdf(y), exact.cdf(y), 2e-4)
    np.testing.assert_allclose(law.survival_function(y), exact.sf(y), 2e-4)
    np.testing.assert_allclose(law.prob(y), exact.pdf(y), 2e-4)
    np.testing.assert_allclose(np.exp(law.log_prob(1.0, index=[0, 1, 2])), exact.pdf(1) * RATES / 6, 2e-4)


@pytest.mark.slow("quantile", "moments", "table")
@pytest.mark.parametrize("query", ["quantile", "moments", "shares", "table"])
def test_the_costly_queries(query):
    parts = Dependent(tfd.Normal(0.0, 2.0), lambda z: tfd.Gumbel(z + np.log(RATES, dtype="f"), 1))
    law, u = OrderStatistic(parts, -1), np.array([1e-6, 0.3, 0.99], "f")

    def cdf(y):
        return stats.norm(0, 2).expect(
            lambda z: stats.gumbel_r.cdf(max(y - z - np.log(6), -50)), epsabs=1e-14
        )

    if query == "shares":
        np.testing.assert_allclose(law.index_probs(), RATES / 6, 2e-4)
    elif query == "moments":
        np.testing.assert_allclose(
            [law.mean(), law.variance()], [np.log(6) + np.euler_gamma, 4 + np.pi**2 / 6], 2e-4
        )
    else:
        y = law.quantile(u) if query == "quantile" else jaxtos.tabulate(parts, -1).quantile(u)
        np.testing.assert_allclose([*map(cdf, y.tolist())], u, 1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("order", [jax.grad, pytest.param(jax.hessian, marks=pytest.mark.slow)])
def test_derivatives_by_the_factor_and_the_closure(order):
    def own(p):
        return jaxtos.log_mass(frailty(p), 1, 50.0)

    np.testing.assert_allclose(jax.jit(order(own))(FRAILTY), order(log_survival)(FRAILTY, 50.0), atol=1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow("draws")
@pytest.mark.parametrize("kind", ["expectation", "draws"])
def test_unbiased_gradients(kind):
    def mean(p, key):
        if kind == "draws":
            return jaxtos.sample(key, frailty(p), 1, p[1], shape=100).mean()
        return jaxtos.expectation(jnp.min, key, frailty(p), 1, p[1], num_draws=300)

    p = np.array([9, 1.5, *RATES])
    expected = jax.grad(lambda p: p[1] + (p[1] / p[2:].sum() + p[1]) / (p[0] - 1))(p)
    assert_mean(
        jax.jit(lambda p: jax.lax.map(lambda key: jax.grad(mean)(p, key), jax.random.split(KEY, 50)))(p),
        expected,
    )


def test_the_copula_far_out_with_two_modes(dtype):
    rates, loadings = np.geomspace(0.01, 1, 12).astype(dtype), np.array([0.9, -0.9] * 6, dtype)
    k, y = np.array([1, 6, 6, 7, 12]), np.array([1e-9, 1e-6, 0.5, 1e-3, 0.1], dtype)
    laws = [stats.expon(scale=1 / rate) for rate in rates.astype(float)]
    expected = [
        brute.copula_cdf(laws, loadings.astype(float), *x) for x in zip(k, y.astype(float), strict=True)
    ]
    names = gaussian_copula(tfd.Exponential(rates), loadings)
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    np.testing.assert_allclose(jaxtos.log_mass(names, k, high=y), np.log(expected), tolerance, tolerance)
    if dtype == np.float32:
        draws, z = (
            jaxtos.sample_components(KEY, names, 6, high=1e-6, shape=20_000),
            np.linspace(-10, 10, 20_001),
        )
        terms = brute.copula_terms([x.cdf(1e-6) for x in laws], np.ones(12), loadings, z)[6:].sum(
            0
        ) * stats.norm.pdf(z)
        assert 0.02 < terms[z < 0].sum() / terms.sum() < 0.98
        assert_follows(draws.factor, lambda t: np.interp(t, z + 5e-4, terms.cumsum() / terms.sum()))
        assert_follows(draws.value, lambda t: brute.copula_cdf(laws, loadings, 6, t) / expected[1])


@pytest.mark.usefixtures("x64")
def test_equicorrelated_normals():
    def log_orthant(b):
        return jaxtos.log_mass(gaussian_copula(tfd.Sample(tfd.Normal(0 * b, 1), 3), b), -1, high=0.0)

    def exact(b):
        return jnp.log(1 / 8 + 3 * jnp.arcsin(b * b) / (4 * np.pi))

    own = jax.jit(jax.value_and_grad(log_orthant))
    for b in (0.0, 0.5, -0.999):
        np.testing.assert_allclose(own(b), jax.value_and_grad(exact)(b), 1e-7, 1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_moments_of_two_correlated_normals():
    """Their far tails need a factor beyond the integral's range."""

    def moments(b):
        law = OrderStatistic(gaussian_copula(tfd.Sample(tfd.Normal(0 * b, 1), 2), b), -1)
        return law.mean(), law.variance()

    (mean, variance), slope = jax.jit(jax.value_and_grad(moments, has_aux=True))(0.6)
    root = np.sqrt(np.pi)
    np.testing.assert_allclose([mean, variance, slope], [0.8 / root, 1 - 0.64 / np.pi, -0.75 / root], 1e-6)


@pytest.mark.slow
def test_the_moments_with_a_count_as_the_factor():
    law = OrderStatistic(Dependent(tfd.Poisson(3.0), lambda z: [tfd.Normal(z, 1.0)]), 1)
    np.testing.assert_allclose([law.mean(), law.variance()], [3, 4], 2e-4)


@pytest.mark.usefixtures("x64")
def test_a_thin_spike():
    """Given Z, the median of a million has a spread of about 0.001."""
    n, low, high = 10**6 + 1, np.array([5.3, -20.0]), np.array([5.3001, -19.9999])
    found = jaxtos.log_mass(
        gaussian_copula(tfd.Sample(tfd.Normal(np.zeros(()), 1), n), 0.8), n // 2 + 1, low, high
    )
    t = np.linspace(-0.02, 0.02, 2001)
    weights = stats.beta(n // 2 + 1, n // 2 + 1).pdf(special.ndtr(t)) * stats.norm.pdf(t) * (t[1] - t[0])
    density = stats.norm(0.6 * t[:, None], 0.8).pdf((low + high) / 2)
    np.testing.assert_allclose(found, np.log(weights @ density * 1e-4), 1e-8)


@pytest.mark.usefixtures("x64")
def test_mass_that_is_zero_for_nearly_every_factor():
    def parts(width):
        return Dependent(tfd.Normal(np.zeros(()), 1), lambda z: tfd.Uniform(z, z + width))

    found = jaxtos.log_mass(parts(1e-4), 1, 3.3, 3.3001)
    assert found == pytest.approx(np.log(1e-4 * stats.norm.pdf(3.3)), abs=1e-6)
    # The density's integrand jumps where the window meets an end of the support, and that end moves.
    value, slope = jax.value_and_grad(lambda w: OrderStatistic(parts(w), 1).log_prob(0.3))(1.0)
    assert value == pytest.approx(np.log(stats.norm.cdf(0.3) - stats.norm.cdf(-0.7)), abs=1e-7) and np.isnan(
        slope
    )


@pytest.mark.usefixtures("x64")
def test_a_factor_whose_support_moves():
    def parts(top):
        return Dependent(tfd.Uniform(1, top), lambda z: tfd.Uniform(0, z))

    own = jax.jit(jax.value_and_grad(lambda top: jaxtos.log_mass(parts(top), 1, high=0.5)))(3.0)
    np.testing.assert_allclose(
        own, jax.value_and_grad(lambda top: jnp.log(0.5 * jnp.log(top) / (top - 1)))(3.0), 1e-7
    )
    interval = OrderStatistic(parts(np.float64(3)), 1).experimental_default_event_space_bijector()
    np.testing.assert_allclose(interval.forward(np.array([-50.0, 50.0])), [0, 3], atol=1e-12)


def test_discrete_factors():
    rates, probs = jnp.array([[1.0, 2.0], [50.0, 10.0], [0.1, 0.1]]), np.array([0.9, 1e-6, 0.1 - 1e-6], "f")

    def regimes(probs):
        return Dependent(tfd.Categorical(probs=probs), lambda z: tfd.Exponential(rates[z]))

    def exact(probs):
        return probs / probs.sum() * jnp.expm1(-rates * 1e-3).prod(1)

    own = jax.jit(jax.value_and_grad(lambda p: jaxtos.log_mass(regimes(p), -1, high=1e-3)))(probs)
    for found, expected in zip(
        own, jax.value_and_grad(lambda p: jnp.log(exact(p).sum()))(probs), strict=True
    ):
        np.testing.assert_allclose(found, expected, 1e-4, 1e-5)
    draws = jaxtos.sample_components(KEY, regimes(probs), -1, high=1e-3, shape=50_000)
    assert_shares(draws.factor, np.asarray(exact(probs) / exact(probs).sum()))

    shocks = Dependent(tfd.Poisson(np.array([3, 400], "f")), lambda z: [tfd.Exponential(1 + z)])
    np.testing.assert_allclose(
        jaxtos.log_mass(shocks, 1, 0.25), np.array([3, 400]) * np.expm1(-0.25) - 0.25, 1e-4
    )


def test_discrete_components():
    counts = Dependent(tfd.Gamma(3.0, 0.5), lambda z: tfd.Poisson(z))
    y = np.array([0, 4, 90], "f")
    np.testing.assert_allclose(OrderStatistic(counts, 1).log_prob(y), stats.nbinom(3, 1 / 3).logpmf(y), 1e-4)

    chances, loadings = np.array([0.1, 0.02, 0.3], "f"), np.array([0.7, 0.5, -0.3], "f")
    defaults = gaussian_copula(tfd.Bernoulli(probs=chances), loadings)
    cdfs = [brute.copula_cdf([stats.bernoulli(p) for p in chances], loadings, k, 0) for k in (1, 2)]
    draws = jaxtos.sample_components(KEY, defaults, -2, 1, shape=20_000)
    assert_shares(draws.components.sum(1), np.array([0, 0, cdfs[0] - cdfs[1], 1 - cdfs[0]]) / (1 - cdfs[1]))


@pytest.mark.slow("joint")
@pytest.mark.parametrize("kind", ["where", "system", "joint"])
def test_with_every_kind_of_ranking(kind):
    """The batch has a factor of its own in each element."""
    shape = np.array([2, 5], "f")
    parts = Dependent(
        tfd.Gamma(shape, 1),
        lambda z: {
            "a": tfd.Exponential(z),
            "b": tfd.Weibull(1.0, 1 / (3 * z)),
            "c": tfd.Exponential(2 * z * np.array([1, 2], "f")),
        },
    )

    def survive(rate):
        return (1 + np.asarray(rate)) ** -shape

    if kind == "joint":
        law, expected = JointOrderStatistics(parts, (1, -1), [1.0, 2.0]), survive([6, 8])
        expected -= sum(
            (-1) ** len(x) * survive(np.array([6, 8]) + sum(x, np.zeros(2)))
            for x in _subsets([1, 3, np.array([2, 4])])
        )
        found, draws = law.log_mass(), law.sample_components(KEY, 100)
        assert (draws.value >= np.array([1, 2])).all()
    else:
        k, options = (
            (Rank(1, ["a", Rank(-1, ["b", "c"])]), {})
            if kind == "system"
            else ([1, -1], {"where": [True, False, True]})
        )
        expected = (
            survive(4) + survive([3, 5]) - survive([6, 8])
            if kind == "system"
            else [survive(3)[0], (survive(1) + survive(4) - survive(5))[1]]
        )
        found, draws = (
            jaxtos.log_mass(parts, k, 1.0, **options),
            jaxtos.sample_components(KEY, parts, k, 1.0, shape=100, **options),
        )
        assert (draws.value >= 1).all()
    np.testing.assert_allclose(np.exp(found), expected, 2e-4)
    assert draws.factor.shape == draws.components["c"].shape == (100, 2)


def _subsets(items):
    return [[x for i, x in enumerate(items) if mask >> i & 1] for mask in range(2 ** len(items))]


def test_a_new_closure_compiles_nothing_and_is_not_mistaken_for_the_old():
    def parts(rate, constant):
        return Dependent(tfd.Bernoulli(0.0), lambda z: tfd.Exponential(rate + constant * z))

    first, second, third = (
        parts(jnp.array(rate), constant) for rate, constant in ((1.0, 1.0), (2.0, 1.0), (2.0, 3.0))
    )
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(third)
    found = [np.exp(jaxtos.log_mass(x, 1, 1.0)) for x in (first, second, third)]
    np.testing.assert_allclose(found, np.exp(-np.array([[1, 2], [2, 3], [2, 5]])).mean(1), 1e-5)


def test_what_cannot_be_averaged_is_reported():
    def parts(shift):
        return Dependent(tfd.Normal(0.0, 1.0), lambda z: tfd.Exponential(z + shift))

    with pytest.raises(ValueError, match="valid parameters"):
        jaxtos.log_mass(parts(2.0), 1, 1.0)
    found = jax.vmap(lambda shift: jaxtos.log_mass(parts(shift), 1, 1.0))(jnp.array([2.0, 20.0]))
    np.testing.assert_allclose(found, [np.nan, -19.5], 1e-4)
    rough = Dependent(tfd.Normal(0.0, 1.0), lambda z: tfd.Exponential(2 + jnp.sign(jnp.sin(300 * z))))
    with pytest.raises(ValueError, match="accuracy"):
        OrderStatistic(rough, 1).cdf(1.0)


UNIT = tfd.Normal(0.0, 1.0)
COPULA = gaussian_copula([UNIT, UNIT], 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gaussian_copula([UNIT, UNIT], [0.5, 1.0]), "strictly between"),
        (lambda: gaussian_copula([UNIT, UNIT], [0.5] * 3), "length 2"),
        (lambda: gaussian_copula(COPULA, 0.5), "one factor"),
        (lambda: Dependent(tfd.MultivariateNormalDiag([0.0, 0.0]), lambda z: UNIT), "factor"),
        (lambda: Dependent(tfd.Sample(UNIT, 2), lambda z: UNIT), "factor is a vector"),
        (lambda: Dependent(tfd.Normal(0.0, -1.0), lambda z: UNIT), "factor: Normal has scale"),
        (lambda: Dependent(UNIT, UNIT), "not callable"),
        (lambda: Dependent(UNIT, lambda z: []), "no components"),
        (lambda: Dependent(UNIT, lambda z: None), "no components"),
        (lambda: Dependent(UNIT, lambda z: [z]), "not a distribution"),
        (lambda: jaxtos.log_mass(Dependent(UNIT, tfd.Deterministic), 1, 0.0), "atoms move"),
        (lambda: jaxtos.log_mass([COPULA, UNIT], 1), "stands alone"),
        (lambda: jaxtos.sample(KEY, COPULA, 1, method="regions"), "a Dependent"),
        (lambda: jaxtos.sample(KEY, COPULA, 1, method="rejection"), "a Dependent"),
        (lambda: jaxtos.transform([0.5, 0.5], COPULA, 1), "a Dependent"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
