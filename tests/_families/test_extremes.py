"""The ends of a support, rare windows, and wide counts."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import oracle
from conformance import KEY, assert_follows, differences
from jaxtos import OrderStatistic
from jaxtos._families.continuous.special import Beta
from jaxtos._jax import staging
from jaxtos._numerics.random import Level
from walking import measure

ENDS = np.array([0.0, 1.0], np.float32)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("components", "window", "expected"),
    [
        (lambda: [tfd.Poisson(3.0)], (1.5, 6.5), [2, 6]),
        (lambda: [tfd.Poisson(3.0), tfd.Geometric(probs=0.5)], (None, None), [0, np.inf]),
        (lambda: [jaxtos.Empirical([0.0, 1, 5, 9], [0, 1, 1, 0])], (None, None), [1, 5]),
        (lambda: [tfd.QuantizedDistribution(tfd.Normal(2.0, 1.0), 0.0, 5.0)], (None, None), [0, 5]),
        (lambda: [tfd.Gamma(2.0, 1.0), tfd.Deterministic(3.0)], (None, None), [0, 3]),
    ],
)
def test_the_extreme_quantiles_are_the_first_and_last_values(components, window, expected):
    assert OrderStatistic(components(), 1, *window).quantile(ENDS).tolist() == expected


@pytest.mark.slow
def test_a_table_starts_at_an_atom():
    assert jaxtos.tabulate(tfd.Geometric(probs=0.5), 1, 1.5, 6.5).quantile(ENDS).tolist() == [2, 6]


@pytest.mark.slow
def test_a_circular_law_lies_on_tfps_interval():
    y = jaxtos.sample(KEY, [tfd.VonMises(2.0, 1.0)], 1, shape=5000)
    assert_follows(y, lambda y: np.diff(stats.vonmises(1, 2).cdf([-np.pi, y]))[0])
    assert jaxtos.log_mass([tfd.VonMises(0.0, 0.0)], 1, np.pi / 2) == pytest.approx(np.log(0.25))


@pytest.mark.slow
def test_a_rare_window_keeps_the_digits_of_its_density():
    assert OrderStatistic([tfd.Normal(0.0, 1.0)], 1, 140.0).log_prob(140.0) == pytest.approx(
        np.log(140 + 1 / 140)
    )
    law = OrderStatistic([tfd.Normal(54_000.0, 3.0)], 1, high=0.0)  # minus an exponential of rate 6,000
    found = law.log_prob(-1e-4), law.log_cdf(-1e-4), law.stddev()
    assert found == pytest.approx((np.log(6000) - 0.6, -0.6, 1 / 6000), rel=1e-5)
    assert {x.dtype for x in found} == {np.dtype("float32")}
    assert np.isnan(jax.jit(lambda law: law.log_prob(-1e-4))(law))
    with pytest.raises(ValueError, match="rounding swamps"):
        OrderStatistic([tfd.Normal(1e9, 3.0)], 1, high=0.0).log_prob(-1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_moments_of_a_count():
    count, probs = np.array([1, 1e-8, 3e4, 2]), np.array([0.999, 0.9, 0.75, 1e-9])
    law = OrderStatistic([tfd.NegativeBinomial(count, probs=probs)], 1)
    np.testing.assert_allclose([law.mean(), law.variance()], stats.nbinom.stats(count, 1 - probs), rtol=1e-7)


@pytest.mark.slow
def test_the_shares_of_wide_counts(x64):
    a, b, k = stats.poisson(1e6), stats.poisson(1.001e6), np.arange(980_000, 1_020_000)
    law = OrderStatistic(tfd.Poisson(np.array([1e6, 1.001e6])), 1)
    assert law.index_probs()[0] == pytest.approx(a.pmf(k) @ (b.sf(k) + b.pmf(k) / 2), abs=1e-5)


@pytest.mark.slow
def test_draws_between_the_spikes_of_a_beta(dtype):
    a, b = np.array([[1e-7, 1e-12, 0.04, 2], [1e-7, 1e-9, 0.01, 3]], dtype)
    low, high = np.array([[0.1, 1e-20, 0.3, 0.3], [0.4, 0.999, 0.9, 0.9]], dtype)
    y = jaxtos.sample(KEY, [tfd.Beta(a, b)], 1, low, high, shape=2000, method="pivot")
    for i, draws in enumerate(np.asarray(y).T):
        part = oracle.Part("Beta", concentration1=a[i], concentration0=b[i])
        assert_follows(draws, oracle.cdf_of([part], 1, low[i], high[i]))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_quantiles_beyond_the_floats_take_few_steps(monkeypatch):
    """Bisection would take over 60, and a batch waits for its slowest element."""
    steps, loop = [], staging.loop

    def counted(step, state):
        steps.append((end := loop(step, state)).steps)
        return end

    def search(a, b, level):
        law = Beta(a, b)
        return (
            law.quantile(level),
            law.search(*law.stack(0, 1, level.p)[:2], level, 0 * a, tolerance=1e-10),
            steps,
        )

    monkeypatch.setattr(staging, "loop", counted)
    shapes, u = np.array([1e-10, 1e-6, 0.01, 100]), np.linspace(0.01, 0.99, 9)[:, None, None]
    *found, counts = jax.jit(search)(shapes[:, None], shapes, Level.of(u))
    expected = stats.beta.ppf(u, shapes[2:, None], shapes[2:])
    for x in found:
        np.testing.assert_allclose(x[:, 2:, 2:], expected, 1e-6, 1e-300)
    assert len(counts) == 2 and max(counts) < 40, counts


def test_draws_of_a_root_of_values_that_underflow():
    law = stats.halfgennorm(50)
    assert_follows(jaxtos.sample(KEY, [law], 1, shape=5000, method="pivot"), law.cdf)


@pytest.mark.usefixtures("x64")
def test_the_density_of_a_power_at_zero():
    law = stats.gengamma(np.array([0.02, 0.01, 0.04, 2]), np.array([50, 50, 50, -1]), scale=2)
    expected = [stats.halfgennorm(50, scale=2).logpdf(0), np.inf, -np.inf, -np.inf]
    np.testing.assert_allclose(measure(law, np.zeros(4), 1)[3], expected)


SLOPES = {  # a law of two parameters, the same in SciPy, those parameters, and windows
    "valley": (tfd.Beta, stats.beta, [0.01, 0.02], [[0.1, 0.5, 0.6], [0.5, 0.9, 1]]),
    "cusp": (
        lambda loc, power: tfd.GeneralizedNormal(loc, 1, power),
        lambda loc, power: stats.gennorm(power, loc),
        [0, 3],
        [[0, -0.1, 1], [np.inf, 0.2, 2]],
    ),
    "root": (
        lambda a, power: tfb.Power(power)(tfd.Gamma(a, 1)),
        lambda a, power: stats.gengamma(a, 1 / power),
        [0.02, 0.03],
        [[0, 0.1, 0.5], [0.1, 0.2, np.inf]],
    ),
}


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", SLOPES)
def test_gradients_of_masses_that_have_forms_of_their_own(name):
    make, peer, parameters, windows = (*SLOPES[name][:2], *(np.array(x, float) for x in SLOPES[name][2:]))
    found = jax.jit(jax.grad(lambda p: jaxtos.log_mass([make(*p)], 1, *windows).sum()))(parameters)
    expected = differences(lambda p: np.log(np.diff(peer(*p).cdf(windows), axis=0)).sum(), parameters, 1e-6)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_counts_that_are_tables(dtype):
    k, tolerance = np.array([0, 3, 150, 199], dtype), 1e-10 if dtype == np.float64 else 1e-4
    for a, b in [(0.01, 3), (500, 2000)]:
        log_masses = stats.betabinom.logpmf(np.arange(201), 200, a, b)
        expected = [special.logsumexp(log_masses[int(i) + 1 :]) for i in k]
        parts = [tfd.BetaBinomial(dtype.type(200), a, b)]
        for function in (jaxtos.log_mass, jax.jit(jaxtos.log_mass, static_argnums=1)):
            np.testing.assert_allclose(function(parts, 1, k + 1), expected, tolerance, tolerance)
    probits = np.array([-30, 0.5], dtype)
    np.testing.assert_allclose(
        jaxtos.log_mass([tfd.ProbitBernoulli(probits)], 1, 1), special.log_ndtr(probits), 1e-6
    )


@pytest.mark.slow
def test_the_log_of_a_gamma_with_a_tiny_shape():
    """A scale in between hides the gamma from the adapter, so what underflows must be noticed."""
    tiny = tfd.Gamma(0.01, 1.0)
    assert jaxtos.OrderStatistic([tfb.Log()(tiny)], 1).mean() == pytest.approx(special.digamma(0.01), 1e-3)
    with pytest.raises(ValueError, match="underflow"):
        jaxtos.log_mass(
            [tfd.TransformedDistribution(tiny, tfb.Chain([tfb.Log(), tfb.Scale(2.0)]))], 1, high=-300.0
        )
