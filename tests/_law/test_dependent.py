"""Components that share a factor."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY, assert_follows, assert_mean, assert_shares, differences
from jaxtos import Dependent, JointOrderStatistics, OrderStatistic, Rank, gaussian_copula

INF = np.inf
RATES = np.array([1.0, 3.0, 2.0])


def frailty(p):
    """Three lives of the rates z * p[1:4] + p[4:7]. The factor has the rate p[0].

    It is a gamma of shape p[7] if there is one. Otherwise it is exponential, which compiles much sooner.
    """
    factor = tfd.Gamma(p[7], p[0]) if len(p) > 7 else tfd.Exponential(p[0])
    return Dependent(factor, lambda z: tfd.Exponential(z * p[1:4] + p[4:7]))


def shape_of_factor(p):
    return p[7] if len(p) > 7 else 1


def log_survival(p, y, xp=np):
    """Of the least life."""
    return -shape_of_factor(p) * xp.log1p(y * p[1:4].sum() / p[0]) - y * p[4:7].sum()


def density_by_part(p, y):
    """Of the least life and of the part that has it, which is on a new last axis."""
    y = np.asarray(y, float)[..., None]
    return np.exp(log_survival(p, y)) * (p[1:4] * shape_of_factor(p) / (p[0] + y * p[1:4].sum()) + p[4:7])


def mean_by_part(p, power, low, high):
    """Of a power of the least life, times whether each part has that life, given the window."""
    totals = integrate.quad_vec(lambda y: y**power * density_by_part(p, y), low, high)[0]
    return totals / (np.exp(log_survival(p, low)) - np.exp(log_survival(p, high)))


LOMAX = np.array([1.5, *RATES, 0, 0, 0])  # the least life has Lomax's law
FRAILTY = np.array([1.5, *RATES, 0.5, 0, 0.125])  # which part fails first depends on the factor
LOW, HIGH = np.array([[0, 0.5, 1, 0, 0.25], [INF, 2, INF, 0.125, 0.375]])


@pytest.mark.slow("float64")
@pytest.mark.parametrize(
    ("p", "dtype"),
    [(LOMAX, "float32"), (np.append(LOMAX, 2), "float64")],
    ids=["exponential", "gamma"],
    indirect=["dtype"],
)
def test_frailty_far_out_and_narrow(p, dtype):
    low, high = np.array([[0, 1e6, 1, 0.5, 0], [1e-7, INF, 1.001, 0.5, INF]], dtype)
    parts, law = frailty(p.astype(dtype)), stats.lomax(shape_of_factor(p), scale=0.25)
    masses = law.sf(low.astype(float)) - law.sf(high.astype(float))
    np.testing.assert_allclose(
        np.exp(jaxtos.log_mass(parts, 1, low, high)), masses, 1e-7 if dtype == np.float64 else 2e-4
    )
    draws = jaxtos.sample_components(KEY, parts, 1, low, high, shape=20_000)
    assert draws._fields == (*jaxtos.Draws._fields, "factor") and draws.factor.dtype == dtype
    for i in (0, 1, 2, 4):
        assert_follows(draws.value[:, i], lambda y, i=i: (law.sf(float(low[i])) - law.sf(y)) / masses[i])
    for i, failures in ((1, 0), (3, 1), (4, 0)):  # the prior is conjugate
        posterior = stats.gamma(shape_of_factor(p) + failures, scale=1 / (1.5 + 6 * float(low[i])))
        assert_follows(draws.factor[:, i], posterior.cdf)
    assert_shares(draws.index, RATES / 6)


class TestTheLawOfAFrailty:
    """In five windows, as above, so that the programs are shared."""

    masses = np.exp(log_survival(FRAILTY, LOW)) - np.exp(log_survival(FRAILTY, HIGH))

    @pytest.fixture
    def law(self):
        return OrderStatistic(frailty(FRAILTY.astype("f")), 1, LOW.astype("f"), HIGH.astype("f"))

    def survival(self, y):
        beyond = np.exp(log_survival(FRAILTY, np.clip(y, LOW, HIGH))) - np.exp(log_survival(FRAILTY, HIGH))
        return beyond / self.masses

    def test_tails(self, law):
        y = np.array([-1, 0, 1e-4, 0.3, 1.5, 60, INF], "f")[:, None]
        np.testing.assert_allclose(law.cdf(y), 1 - self.survival(y), 2e-4)
        np.testing.assert_allclose(law.survival_function(y), self.survival(y), 2e-4)

    def test_densities(self, law):
        y = np.array([-1, 0, 1e-4, 0.3, 1.5, 60, INF], "f")[:, None]
        is_inside = (y >= LOW) & (y <= HIGH)
        terms = density_by_part(FRAILTY, np.abs(y)) * (is_inside / self.masses)[..., None]
        np.testing.assert_allclose(law.prob(y), terms.sum(-1), 2e-4)
        by_index = law.log_prob(y, index=np.arange(3)[:, None, None])
        np.testing.assert_allclose(np.exp(by_index), np.moveaxis(terms, -1, 0), 2e-4)

    def test_quantiles(self, law):
        u = np.array([1e-6, 0.3, 0.99], "f")[:, None]
        levels = 1 - self.survival(np.asarray(law.quantile(u)))
        np.testing.assert_allclose(levels[:, 0], u[:, 0], 1e-3)
        np.testing.assert_allclose(levels[1:], np.broadcast_to(u[1:], (2, 5)), 2e-4)

    def test_the_index_of_draws(self):
        parts = frailty(FRAILTY.astype("f"))
        draws = jaxtos.sample_components(KEY, parts, 1, LOW.astype("f"), HIGH.astype("f"), shape=20_000)
        assert (draws.index == np.argmin(draws.components, -1)).mean() > 0.999  # all but ties by rounding
        for index, low, high in zip(np.asarray(draws.index).T, LOW, HIGH, strict=True):
            assert_shares(index, mean_by_part(FRAILTY, 0, low, high))


@pytest.mark.slow
def test_the_moments_of_a_frailty():
    law = OrderStatistic(frailty(FRAILTY.astype("f")), 1, 0.5, 2.0)
    mean, square = (mean_by_part(FRAILTY, power, 0.5, 2).sum() for power in (1, 2))
    np.testing.assert_allclose([law.mean(), law.variance()], [mean, square - mean**2], 2e-4)


@pytest.mark.slow
def test_the_index_probs_of_a_frailty():
    law = OrderStatistic(frailty(FRAILTY.astype("f")), 1, 0.5, 2.0)
    np.testing.assert_allclose(law.index_probs(), mean_by_part(FRAILTY, 0, 0.5, 2), 2e-4)


@pytest.mark.slow
def test_tables_with_every_kind_of_end_and_a_kink(dtype):
    """The density of the first part jumps at 1.5, so its table needs the law itself there."""
    kinked = tfd.Triangular(*np.array([-1, 1.5, 1.5], dtype))
    laws, loadings = [stats.triang(1, -1, 2.5), stats.logistic()], np.array([0.6, -0.4], dtype)
    parts = gaussian_copula([kinked, tfd.Logistic(dtype.type(0), 1)], loadings)
    low, high = np.array([[-INF, 2, -0.5, 1, 1.25], [INF, INF, 1, 2, 1.2578125]], dtype)
    table = jaxtos.tabulate(parts, -1, low, high)
    u = np.concatenate([[1e-6, 1e-3], np.linspace(0.01, 0.99, 30), [0.999]]).astype(dtype)[:, None]
    cdf = np.vectorize(lambda y: brute.copula_cdf(laws, loadings.astype(float), 2, y))
    start, end = (np.where(np.isinf(x), x > 0, cdf(np.clip(x, -0.9, 9).astype(float))) for x in (low, high))
    errors = np.abs((cdf(np.asarray(table.quantile(u), float)) - start) / (end - start) - u).max(0)
    assert (errors <= table.u_error).all() and (table.u_error < (1e-8 if dtype == np.float64 else 2e-4)).all()
    # Away from the kink, only pieces that are a few floats wide fail, as they do in any table.
    assert (table._table.failed_mass < np.where((low < 1.5) & (high > 1.5), 0.02, 2 * table.u_error)).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("order", "p"),
    [
        pytest.param(jax.grad, FRAILTY, id="first"),
        pytest.param(jax.grad, np.append(FRAILTY, 4), id="first, gamma", marks=pytest.mark.slow),
        pytest.param(jax.hessian, FRAILTY, id="second", marks=pytest.mark.slow),
    ],
)
def test_derivatives_by_the_factor_and_the_closure(order, p):
    found = jax.jit(order(lambda p: jaxtos.log_mass(frailty(p), 1, 50.0)))(p)
    np.testing.assert_allclose(found, jax.jit(order(lambda p: log_survival(p, 50.0, jnp)))(p), atol=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["expectation", "draws"])
def test_unbiased_gradients(kind):
    """The lower bound moves with the factor's rate."""

    def mean(p, key):
        if kind == "draws":
            return jaxtos.sample(key, frailty(p), 1, p[0], shape=100).mean()
        return jaxtos.expectation(jnp.min, key, frailty(p), 1, p[0], num_draws=2000)

    expected = differences(lambda p: mean_by_part(p, 1, p[0], 100).sum(), FRAILTY)
    gradient = jax.jit(jax.grad(mean))
    assert_mean([gradient(FRAILTY, key) for key in jax.random.split(KEY, 50)], expected)


@pytest.mark.slow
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
        draws = jaxtos.sample_components(KEY, names, k, high=y, shape=10_000)
        z = np.linspace(-10, 10, 20_001)
        counts = brute.copula_terms([x.cdf(1e-6) for x in laws], np.ones(12), loadings, z)
        terms = counts[6:].sum(0) * stats.norm.pdf(z)
        assert 0.02 < terms[z < 0].sum() / terms.sum() < 0.98
        assert_follows(draws.factor[:, 1], lambda t: np.interp(t, z + 5e-4, terms.cumsum() / terms.sum()))
        assert_follows(draws.value[:, 1], lambda t: brute.copula_cdf(laws, loadings, 6, t) / expected[1])


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_equicorrelated_normals():
    def log_orthant(b):
        return jaxtos.log_mass(gaussian_copula(tfd.Sample(tfd.Normal(0 * b, 1), 3), b), -1, high=0.0)

    def exact(b):
        orthant = 1 / 8 + 3 * np.arcsin(b * b) / (4 * np.pi)
        return np.log(orthant), 3 * b / (2 * np.pi * np.sqrt(1 - b**4) * orthant)

    own = jax.jit(jax.value_and_grad(log_orthant))
    for b in (0.0, 0.5, -0.999):
        np.testing.assert_allclose(own(b), exact(b), 1e-7, 1e-9)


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


@pytest.mark.slow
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


def sliding(width):
    return Dependent(tfd.Normal(np.zeros(()), 1), lambda z: tfd.Uniform(z, z + width))


@pytest.mark.usefixtures("x64")
def test_mass_that_is_zero_for_nearly_every_factor():
    found = jaxtos.log_mass(sliding(1e-4), 1, 3.3, 3.3001)
    assert found == pytest.approx(np.log(1e-4 * stats.norm.pdf(3.3)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_density_whose_integrand_jumps_at_a_moving_point_has_no_slope():
    value, slope = jax.jit(jax.value_and_grad(lambda w: OrderStatistic(sliding(w), 1).log_prob(0.3)))(1.0)
    assert value == pytest.approx(np.log(stats.norm.cdf(0.3) - stats.norm.cdf(-0.7)), abs=1e-7)
    assert np.isnan(slope)


@pytest.mark.slow
def test_the_place_of_a_step_has_no_slope():
    def log_survival(place):
        life = Dependent(tfd.Normal(0.0, 1.0), lambda z: tfd.Exponential(jnp.where(z > place, 2.0, 1.0)))
        return jaxtos.log_mass(life, 1, 1.0)

    value, slope = jax.jit(jax.value_and_grad(log_survival))(0.3)
    assert value == pytest.approx(np.log(stats.norm.cdf([0.3, -0.3]) @ np.exp([-1, -2])), abs=2e-4)
    assert np.isnan(slope)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_factor_whose_support_moves():
    def parts(top):
        return Dependent(tfd.Uniform(1, top), lambda z: tfd.Uniform(0, z))

    own = jax.jit(jax.value_and_grad(lambda top: jaxtos.log_mass(parts(top), 1, high=0.5)))(3.0)
    np.testing.assert_allclose(own, [np.log(np.log(3) / 4), 1 / (3 * np.log(3)) - 1 / 2], 1e-7)
    interval = OrderStatistic(parts(np.float64(3)), 1).experimental_default_event_space_bijector()
    np.testing.assert_allclose(interval.forward(np.array([-50.0, 50.0])), [0, 3], atol=1e-12)


@pytest.mark.slow
def test_a_categorical_factor():
    rates, probs = np.array([[1, 2], [50, 10], [0.1, 0.1]], "f"), np.array([0.9, 1e-6, 0.1 - 1e-6], "f")

    def regimes(probs):
        return Dependent(tfd.Categorical(probs=probs), lambda z: tfd.Exponential(jnp.asarray(rates)[z]))

    masses = np.expm1(-1e-3 * rates.astype(float)).prod(1)  # in each regime
    total = probs @ masses
    value, slopes = jax.jit(jax.value_and_grad(lambda p: jaxtos.log_mass(regimes(p), -1, high=1e-3)))(probs)
    np.testing.assert_allclose([value, *slopes], [np.log(total), *(masses / total - 1)], 1e-4, 1e-5)
    draws = jaxtos.sample_components(KEY, regimes(probs), -1, high=1e-3, shape=50_000)
    assert_shares(draws.factor, probs * masses / total)


@pytest.mark.slow
def test_a_count_as_the_factor():
    shocks = Dependent(tfd.Poisson(np.array([3, 400], "f")), lambda z: [tfd.Exponential(1 + z)])
    np.testing.assert_allclose(
        jaxtos.log_mass(shocks, 1, 0.25), np.array([3, 400]) * np.expm1(-0.25) - 0.25, 1e-4
    )


@pytest.mark.slow
def test_discrete_components():
    counts = Dependent(tfd.Gamma(3.0, 0.5), lambda z: tfd.Poisson(z))
    y = np.array([0, 4, 90], "f")
    np.testing.assert_allclose(OrderStatistic(counts, 1).log_prob(y), stats.nbinom(3, 1 / 3).logpmf(y), 1e-4)


@pytest.mark.slow
def test_discrete_components_in_a_copula():
    chances, loadings = np.array([0.1, 0.02, 0.3], "f"), np.array([0.7, 0.5, -0.3], "f")
    defaults = gaussian_copula(tfd.Bernoulli(probs=chances), loadings)
    cdfs = [brute.copula_cdf([stats.bernoulli(p) for p in chances], loadings, k, 0) for k in (1, 2)]
    draws = jaxtos.sample_components(KEY, defaults, -2, 1, shape=20_000)
    assert_shares(draws.components.sum(1), np.array([0, 0, cdfs[0] - cdfs[1], 1 - cdfs[0]]) / (1 - cdfs[1]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["where", "system", "joint"])
def test_with_every_kind_of_ranking(kind):
    """The batch has a factor of its own in each element."""
    rate, (a, b, c) = np.array([2, 5], "f"), np.array([[1, 1], [3, 3], [2, 4]])
    parts = Dependent(
        tfd.Exponential(rate),
        lambda z: {
            "a": tfd.Exponential(z),
            "b": tfd.Weibull(1.0, 1 / (3 * z)),
            "c": tfd.Exponential(2 * z * np.array([1, 2], "f")),
        },
    )

    def survive(hazard):
        return 1 / (1 + hazard / rate.astype(float))

    def survival(y):
        """The probability that Y is over y. For both extremes, that the least is, and the largest over 2."""
        if kind == "where":
            return np.array(
                [survive((a + c) * y)[0], (survive(a * y) + survive(c * y) - survive((a + c) * y))[1]]
            )
        if kind == "system":
            return survive((a + b) * y) + survive((a + c) * y) - survive((a + b + c) * y)
        subsets = [x for size in (1, 2, 3) for x in itertools.combinations([a, b, c], size)]
        return -sum((-1) ** len(x) * survive((a + b + c) * y + sum(x) * max(2 - y, 0)) for x in subsets)

    if kind == "joint":
        law = JointOrderStatistics(parts, (1, -1), [1.0, 2.0])
        found, draws = law.log_mass(), law.sample_components(KEY, 5000)
        assert (draws.value >= np.array([1, 2])).all()
    else:
        options = {"k": [1, -1], "where": [True, False, True]}
        options = {"k": Rank(1, ["a", Rank(-1, ["b", "c"])])} if kind == "system" else options
        found = jaxtos.log_mass(parts, low=1.0, **options)
        draws = jaxtos.sample_components(KEY, parts, low=1.0, shape=5000, **options)
        assert (draws.value >= 1).all()
    np.testing.assert_allclose(np.exp(found), survival(1), 2e-4)
    assert draws.factor.shape == draws.components["c"].shape == (5000, 2)
    for i, column in enumerate(np.reshape(draws.value, (5000, 2, -1))[..., 0].T):
        assert_follows(column, lambda y, i=i: 1 - survival(y)[i] / survival(1)[i])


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


def test_an_integrand_with_too_many_jumps_is_reported():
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
        (lambda: jaxtos.transform([0.5, 0.5], COPULA, 1), "a Dependent"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
