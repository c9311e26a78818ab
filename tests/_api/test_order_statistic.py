"""`OrderStatistic` as a TFP distribution, alone and inside other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from scipy import integrate, stats
from tensorflow_probability.substrates import jax as tfp

import brute
import jaxtos
import oracle
from conformance import KEY, assert_conforms, assert_follows
from jaxtos import OrderStatistic
from oracle import PAPER, Made, Part, build

tfd = tfp.distributions
LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.9999])


def close(dtype):
    return {"rtol": 1e-9 if dtype == np.float64 else 3e-4}


def assert_is_the_law_of_the_paper(law, low, high, dtype):
    y, total = np.asarray(law.quantile(LEVELS.astype(dtype))), oracle.mass(PAPER, 3, low, high)
    cdf, sf = (
        np.array([float(oracle.mass(PAPER, 3, *w) / total) for w in ws])
        for ws in ([(low, v) for v in y], [(v, high) for v in y])
    )
    np.testing.assert_allclose(cdf, LEVELS, atol=1e-6 * (dtype == np.float32) + 1e-14, **close(dtype))
    np.testing.assert_allclose([law.cdf(y), law.survival_function(y)], [cdf, sf], **close(dtype))
    step = 2.0**-30
    density = [float(oracle.mass(PAPER, 3, float(v) - step, float(v) + step) / total) / (2 * step) for v in y]
    np.testing.assert_allclose(law.prob(y), density, rtol=max(1e-6, close(dtype)["rtol"]))
    outside = np.array([-np.inf, low - 1, high + 1, np.inf, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(law.log_prob(outside), [-np.inf] * 5 + [np.nan])
    np.testing.assert_allclose(law.cdf(outside), [0, 0, 1, 1, 1, np.nan])


@pytest.mark.slow("float32")
@pytest.mark.parametrize(("low", "high"), [(3, 8), (-np.inf, np.inf), (-np.inf, -45)])
def test_the_law_of_the_paper(low, high, dtype):
    """As arrays, finite and infinite bounds share their programs."""
    law = OrderStatistic(build(PAPER, dtype), 3, np.asarray(low, dtype), np.asarray(high, dtype))
    assert_is_the_law_of_the_paper(law, low, high, dtype)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_law_of_the_paper_with_no_window():
    dtype = np.dtype("float64")
    assert_is_the_law_of_the_paper(OrderStatistic(build(PAPER, dtype), 3), -np.inf, np.inf, dtype)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("n", "k"), [(7, 3), (1000, 500)])
def test_iid_components_match_scipy(n, k):
    reference = stats.truncate(stats.order_statistic(stats.Normal(), r=k, n=n), -0.05, 0.1)
    law, y = (
        OrderStatistic(tfd.Sample(tfd.Normal(np.float64(0), 1), n), k, -0.05, 0.1),
        np.array([-0.04, 0.0, 0.09]),
    )
    np.testing.assert_allclose(
        [law.log_prob(y), law.cdf(y)], [reference.logpdf(y), reference.cdf(y)], rtol=1e-8
    )
    np.testing.assert_allclose(law.quantile(reference.cdf(y)), y, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_one_component_matches_truncnorm():
    for loc, scale, low, high, y in [(1.35, 0.01, -20, -1, -15), (0, 1, 1, 3, 2), (0, 1, 30, np.inf, 30.01)]:
        law = OrderStatistic(
            tfd.Normal(np.float64(loc), scale), 1, np.asarray(low, float), np.asarray(high, float)
        )
        reference = stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)
        found = law.log_prob(y), law.log_survival_function(y), law.quantile(0.3), law.mean()
        np.testing.assert_allclose(
            found, [reference.logpdf(y), reference.logsf(y), reference.ppf(0.3), reference.mean()], rtol=1e-7
        )


def far_modes(one):
    weights = tfd.Categorical(probs=np.array([0.25, 0.75], one.dtype))
    return tfd.MixtureSameFamily(weights, tfd.Normal(np.array([-100, 100], one.dtype), 1))


MOMENTS = {  # the components for a 1 of the dtype, k, the mean and the variance
    "light": (lambda one: tfd.Sample(tfd.Exponential(one), 3), 3, 1 + 1 / 2 + 1 / 3, 1 + 1 / 4 + 1 / 9),
    "heavy": (lambda one: tfd.Pareto(2.125 * one, 1), 1, 17 / 9, stats.pareto(2.125).var()),
    "no variance": (lambda one: tfd.Pareto(1.125 * one, 1), 1, 9, np.inf),
    "infinite mean": (lambda one: tfd.Sample(tfd.Cauchy(0 * one, 1), 3), 3, np.inf, np.inf),
    "no mean": (lambda one: tfd.Cauchy(0 * one, 1), 1, np.nan, np.nan),
    "two modes": (far_modes, 1, 50, 7501),
    "counts": (lambda one: tfd.Sample(tfd.Geometric(probs=0.25 * one), 2), 1, 9 / 7, 144 / 49),
}


@pytest.mark.slow("float32", "two modes", "infinite mean", "no mean", "counts")
@pytest.mark.parametrize("case", MOMENTS)
def test_moments(case, dtype):
    components, k, mean, variance = MOMENTS[case]
    law = OrderStatistic(components(dtype.type(1)), k)
    np.testing.assert_allclose(
        [law.mean(), law.variance(), law.stddev() ** 2],
        [mean, variance, variance],
        rtol=1e-7 if dtype == np.float64 else 2e-4,
    )


@pytest.mark.slow
def test_moments_of_a_power_tail_up_to_a_very_far_bound():
    index, high = np.array(
        [(2.125, 1e30), (1.0625, 1e30), (0.875, 1e20), (1.5, 1e20), (5, 1e30), (1.5, 1e17)]
    ).T
    law = OrderStatistic([tfd.Pareto(index.astype("float32"), 1.0)], 1, high=high.astype("float32"))
    first, second = (index * (high ** (m - index) - 1) / (m - index) / (1 - high**-index) for m in (1, 2))
    np.testing.assert_allclose([law.mean(), law.variance()], [first, second - first**2], 1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_index_probs():
    laws = [stats.uniform(0, 2), stats.weibull_min(0.5), stats.uniform(0.5, 3)]

    def term(j, y):
        return laws[j].pdf(y) * laws[j - 1].sf(y) * laws[j - 2].sf(y)

    exact = np.array(
        [
            sum(integrate.quad(lambda y, j=j: term(j, y), a, b)[0] for a, b in [(0, 0.5), (0.5, 1.5)])
            for j in range(3)
        ]
    )
    f = np.float64
    law = OrderStatistic(
        [tfd.Uniform(f(0), 2), tfd.Weibull(f(0.5), 1), tfd.Uniform(f(0.5), 3.5)], 1, None, np.array([1.5])
    )
    np.testing.assert_allclose(law.index_probs(), [exact / exact.sum()], atol=1e-7)
    at_one = np.array([term(j, 1.0) for j in range(3)])
    np.testing.assert_allclose(law.copy(low=1.0, high=np.ones(1)).index_probs(), [at_one / at_one.sum()])


@pytest.mark.slow
def test_log_prob_is_a_mass_for_discrete_components():
    parts, y = (
        [Part("Geometric", probs=0.25), Part("Bernoulli", probs=0.5)],
        np.array([0, 1, 1.5, 2, 3, 4], np.float32),
    )
    law = OrderStatistic(build(parts, np.float32), 2, 1, 3)
    masses = [float(oracle.mass(parts, 2, v, v) / oracle.mass(parts, 2, 1, 3)) * (1 <= v <= 3) for v in y]
    np.testing.assert_allclose(law.prob(y), masses, rtol=1e-5)
    assert law.quantile(law.cdf(y))[jnp.array([1, 3, 4])].tolist() == [1, 2, 3]
    assert law.reparameterization_type is tfd.NOT_REPARAMETERIZED
    assert law.experimental_default_event_space_bijector() is None


@pytest.mark.slow
def test_batches_slices_and_pytrees():
    locs, lows = jnp.arange(6.0).reshape(2, 3), jnp.arange(4.0)[:, None]
    law = OrderStatistic([tfd.Independent(tfd.Normal(locs, 1.0), 1), tfd.Logistic(1.0, 1.0)], 2, lows)
    assert (
        law.batch_shape == (4, 2)
        and law.event_shape == ()
        and law.reparameterization_type is tfd.FULLY_REPARAMETERIZED
    )
    assert law.sample(5, seed=KEY).shape == (5, 4, 2) and "OrderStatistic" in repr(law)
    whole = law.log_prob(3.5)
    laws = [[*map(stats.norm, row), stats.logistic(1)] for row in locs.tolist()]
    expected = [
        [
            brute.density_by_part(x, (2, range(4)), 3.5).sum()
            / brute.window_mass(x, (2, range(4)), low, np.inf)
            for x in laws
        ]
        for low in range(4)
    ]
    np.testing.assert_allclose(np.exp(whole), expected, rtol=1e-4)
    np.testing.assert_allclose(law[1:3, 1].log_prob(3.5), whole[1:3, 1], rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda d: d.copy(name="other"))(law).log_prob(3.5), whole, rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(lambda d: d.log_prob(3.5))(law[...]), whole, rtol=1e-5)
    np.testing.assert_allclose(
        jax.lax.scan(lambda _, d: (None, d.log_prob(3.5)), None, law[...])[1], whole, rtol=1e-5
    )


@pytest.mark.slow
def test_the_bijector_maps_onto_the_support():
    low, high = np.array([-np.inf, 1, -np.inf, 1], np.float32), np.array([np.inf, np.inf, 2, 2], np.float32)
    bijector = OrderStatistic(
        tfd.Sample(tfd.Normal(0.0, 1.0), 2), 1, low, high
    ).experimental_default_event_space_bijector()
    x = jnp.full(4, 0.3)
    np.testing.assert_allclose(bijector.forward(jnp.array([[-jnp.inf], [jnp.inf]])), [low, high])
    np.testing.assert_allclose(bijector.inverse(bijector.forward(x) + 0), x, rtol=1e-4)
    np.testing.assert_allclose(
        np.exp(bijector.forward_log_det_jacobian(x, 0)),
        jax.grad(lambda x: bijector.forward(x).sum())(x),
        rtol=1e-5,
    )
    narrow = OrderStatistic(
        [tfd.Uniform(0.0, 3.0), tfd.Uniform(1.0, 2.0)], 1
    ).experimental_default_event_space_bijector()
    assert narrow.forward(jnp.array([-jnp.inf, jnp.inf])).tolist() == [0, 2]


@pytest.mark.slow
def test_subsystems_in_series(dtype):
    def subsystem(parts):
        def tails(x):
            return oracle.mass(parts, 2, None, x), oracle.mass(parts, 2, x, None)

        return Made(lambda dtype: OrderStatistic(build(parts, dtype), 2), tails)

    subsystems = [
        subsystem([Part("Weibull", concentration=a, scale=scale) for a in (0.8, 1, 2.5)])
        for scale in (900, 2000)
    ]
    for low, high in [(None, 5), (None, 1e-6), (1e5, None)]:
        assert_conforms(subsystems, 1, low, high, dtype, draws=10_000, as_arrays=True)


@pytest.mark.slow
def test_a_window_inside_a_nested_law():
    inner = OrderStatistic(tfd.Normal(0.0, 1.0), 1, 30.0)
    assert_follows(
        jaxtos.sample(KEY, tfd.Sample(inner, 2), -1, shape=10_000, method="pivot"),
        lambda y: stats.truncnorm.cdf(y, 30, np.inf) ** 2,
    )


def race(rate):
    """Exponential with rate `rate + 1`, past 1."""
    return OrderStatistic([tfd.Exponential(rate), tfd.Exponential(1.0)], 1, low=1.0)


OBSERVED = 1 + stats.expon.ppf((np.arange(200) + 0.5) / 200, scale=1 / 3).astype(np.float32)


def assert_posterior(rates, latent):
    """Under a Gamma(2, 1) prior. The margin is 7 standard errors at an effective size of 50."""
    grid = np.linspace(0.01, 6, 2000)
    weights = np.exp(
        stats.gamma.logpdf(grid, 2) + stats.expon.logpdf(OBSERVED[:, None] - 1, scale=1 / (grid + 1)).sum(0)
    )
    assert abs(rates.mean() - np.average(grid, weights=weights)) < 0.21 and 0.1 < rates.std() < 0.4
    assert latent.min() > 1 and abs(latent.mean() - 4 / 3) < 0.33


@pytest.mark.slow  # the manual's code runs this client too
def test_in_tfps_nuts():
    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        rate = yield tfd.Gamma(2.0, 1.0, name="rate")
        yield race(rate).copy(name="latent")
        yield tfd.Sample(race(rate), len(OBSERVED), name="times")

    posterior = model.experimental_pin(times=OBSERVED)
    nuts = tfp.mcmc.NoUTurnSampler(posterior.unnormalized_log_prob, step_size=0.2, max_tree_depth=5)
    bijectors = [tfp.bijectors.Softplus(), race(1.0).experimental_default_event_space_bijector()]
    kernel = tfp.mcmc.TransformedTransitionKernel(nuts, bijectors)
    chain = jax.jit(
        lambda key: tfp.mcmc.sample_chain(
            600, [jnp.array(2.0), jnp.array(1.5)], kernel=kernel, trace_fn=None, seed=key
        )
    )
    assert_posterior(*chain(KEY))
    assert model.sample(seed=KEY).times.shape == OBSERVED.shape


@pytest.mark.slow  # the manual's code runs this client too
def test_in_numpyro():
    def model():
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2.0, 1.0))
        numpyro.sample("latent", race(rate))
        with numpyro.plate("units", len(OBSERVED)):
            numpyro.sample("times", race(rate), obs=OBSERVED)

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=200, num_samples=600, progress_bar=False)
    mcmc.run(KEY)
    assert_posterior(mcmc.get_samples()["rate"], mcmc.get_samples()["latent"])


@pytest.mark.slow
def test_optax_recovers_parameters_from_draws():
    def draws(p, key):
        return jnp.sort(
            jaxtos.sample(key, [tfd.Normal(p[0], jnp.exp(p[1])), tfd.Logistic(3.0, 1.0)], 1, 0.0, shape=1000)
        )

    truth, optimiser = jnp.array([1.5, -0.5]), optax.adam(optax.cosine_decay_schedule(0.1, 200))

    def step(state, key):
        p, memory = state
        target, own = jax.random.split(key)
        gradient = jax.grad(lambda p: jnp.square(draws(p, own) - draws(truth, target)).mean())(p)
        update, memory = optimiser.update(gradient, memory)
        return (p + update, memory), None

    (found, _), _ = jax.lax.scan(
        step, (jnp.zeros(2), optimiser.init(jnp.zeros(2))), jax.random.split(KEY, 200)
    )
    np.testing.assert_allclose(found, truth, atol=0.1)
