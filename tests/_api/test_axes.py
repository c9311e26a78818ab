"""Rules, masks, factors and methods are independent of each other, so each works with all of the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY, assert_follows, assert_shares
from jaxtos import Dependent, JointOrderStatistics, OrderStatistic, log_mass

RATES = np.array([1.0, 2.0, 0.5, 3.0])
PRESENT = np.array([[1, 1, 1, 1], [0, 1, 1, 1], [1, 0, 0, 1]], bool)
# The absent ones are padded with an invalid rate.
BIDS = tfd.Exponential(np.where(PRESENT, RATES, -1).astype("f"))


def joint_mass(present, ranks, lows, highs, points=()):
    laws = [stats.expon(scale=1 / rate) for rate in RATES[present]]
    return brute.mass(laws, [(k, range(len(laws))) for k in ranks], lows, highs, points)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["top two", "extremes", "lowest two"])
def test_joint_ranks_among_the_present(name):
    ranks = {"top two": (-2, -1), "extremes": (1, -1), "lowest two": (1, 2)}[name]
    lows, highs, y = [0.2, 0.5], [np.inf, np.inf], [0.4, 0.9]
    law = JointOrderStatistics(BIDS, ranks, lows, where=PRESENT)
    masses = np.array([joint_mass(row, ranks, lows, highs) for row in PRESENT])
    densities = [joint_mass(row, ranks, y, y, (0, 1)) for row in PRESENT]
    np.testing.assert_allclose(np.exp(law.log_mass()), masses, rtol=1e-4)
    np.testing.assert_allclose(law.prob(np.float32(y)), densities / masses, rtol=1e-4)
    assert (law.prob(np.float32([0.9, 0.6])) == 0).all()

    value, x, index = law.sample_components(KEY, 20_000)
    assert (np.isnan(x) == ~PRESENT).all() and (np.take_along_axis(x, index, -1) == value).all()
    for i, row in enumerate(PRESENT):

        def cdf(y, i=i, row=row):
            return joint_mass(row, ranks, lows, [max(y, lows[0]), np.inf]) / masses[i]

        assert (brute.life((ranks[1], range(row.sum())), x[:, i, row]) == value[:, i, 1]).all()
        assert_follows(value[:, i, 0], cdf)


@pytest.mark.slow
def test_joint_ranks_with_a_traced_mask():
    @jax.jit
    def mass_and_slope(rates, present):
        def top_two(rates):
            return JointOrderStatistics(tfd.Exponential(rates), (-2, -1), 0.5, where=present).log_mass()

        return jax.value_and_grad(top_two)(rates)

    value, slopes = mass_and_slope(BIDS.rate[2], PRESENT[2])
    np.testing.assert_allclose([value, *slopes], [-2, -0.5, 0, 0, -0.5], atol=1e-5)
    assert np.isnan(mass_and_slope(BIDS.rate[0], np.array([True, False, False, False]))[0])


def test_joint_ranks_that_a_mask_leaves_no_room_for():
    with pytest.raises(ValueError, match=r"need 3 components.*leaves 2 present at index \(2,\)"):
        JointOrderStatistics(BIDS, (1, -2), where=PRESENT)
    with pytest.raises(ValueError, match="negative rank before a positive one"):
        JointOrderStatistics(BIDS, (-4, 2), where=PRESENT)


def test_where_by_name():
    parts = {"pump": tfd.Exponential(4.0), "fans": tfd.Exponential(jnp.ones(2)), "belt": tfd.Exponential(8.0)}
    parts["fans"] = tfd.Independent(parts["fans"], 1)
    where = {"pump": np.array([True, False, False]), "fans": np.array([[1, 1], [1, 0], [0, 0]], bool)}
    np.testing.assert_allclose(log_mass(parts, 1, 1.0, where=where), [-14, -9, -8], rtol=1e-5)
    traced = jax.jit(lambda where: log_mass(parts, 1, 1.0, where=where))
    np.testing.assert_allclose(traced(where), [-14, -9, -8], rtol=1e-5)
    with pytest.raises(ValueError, match="where names 'pumps'"):
        log_mass(parts, 1, where={"pumps": True})
    with pytest.raises(ValueError, match="where has the shapes"):
        log_mass(parts, 1, where={"fans": np.ones(3, bool)})


def in_weather(stormy):
    """Two parts, whose rates a storm raises from 1 to 4."""
    return Dependent(tfd.Bernoulli(probs=stormy), lambda z: tfd.Sample(tfd.Exponential(1 + 3 * z), 2))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pivot", "rejection"])
def test_the_factor_is_drawn_given_the_window(method):
    weights = np.array([0.95, 0.05]) * stats.expon.cdf(0.5 * np.array([1, 4])) ** 2
    draws = jaxtos.sample_components(KEY, in_weather(0.05), -1, high=0.5, shape=100_000, method=method)
    assert_shares(draws.factor, weights / weights.sum())
    assert_shares(draws.index, [0.5, 0.5])
    assert_follows(draws.value[draws.factor == 1], lambda y: (np.expm1(-4 * y) / np.expm1(-2)) ** 2)


def subsystem_survival(y, stormy):
    return (1 - stormy) * np.exp(-2 * y) + stormy * np.exp(-8 * y)


@pytest.mark.slow
def test_nested_laws_have_a_factor_each():
    def survival(stormy):
        subsystem = OrderStatistic(in_weather(stormy), 1)
        return jnp.exp(log_mass([subsystem, subsystem], 1, 0.5))

    value, slope = jax.jit(jax.value_and_grad(survival))(0.25)
    assert value == pytest.approx(subsystem_survival(0.5, 0.25) ** 2, 1e-5)
    assert slope == pytest.approx(2 * subsystem_survival(0.5, 0.25) * (np.exp(-4) - np.exp(-1)), 1e-4)


@pytest.mark.slow
def test_draws_of_a_nested_law_in_a_batch():
    subsystem = OrderStatistic(in_weather(np.float32([0.25, 0.9])), 1, high=2.0)
    draws = jaxtos.sample(KEY, [subsystem, tfd.Exponential(1.0)], 1, shape=5000, method="pivot")
    for stormy, y in zip((0.25, 0.9), draws.T, strict=True):
        beyond = subsystem_survival(2, stormy)
        assert_follows(
            y, lambda y, p=stormy, b=beyond: 1 - np.exp(-y) * (subsystem_survival(y, p) - b) / (1 - b)
        )


@pytest.mark.slow
def test_a_nested_copula():
    laws = [stats.expon(scale=1 / rate) for rate in RATES]
    basket = OrderStatistic(jaxtos.gaussian_copula(tfd.Exponential(RATES.astype("f")), 0.6), 2)
    either = OrderStatistic([basket, tfd.Exponential(1.0)], 1)
    expected = 1 - (1 - brute.copula_cdf(laws, 0.6, 2, 0.3)) * np.exp(-0.3)
    assert either.cdf(0.3) == pytest.approx(expected, 5e-4)


@pytest.mark.slow
def test_diagnose_names_the_cause_of_each_nan():
    class Coarse(tfd.Distribution):
        def __init__(self):
            super().__init__(np.float32, tfd.NOT_REPARAMETERIZED, False, True)

        def _cdf(self, x):
            return 1 - jnp.exp(-jnp.maximum(x, 0))

    @jax.jit
    def results(rate, low, high):
        arguments = [Coarse(), tfd.Uniform(0.0, 100 / rate)], 1, low, high
        return jaxtos.diagnose(*arguments), log_mass(*arguments)

    rows = np.float32([[1, 1, 2], [-1, 1, 2], [1, 2, 1], [1, 30, 31], [100, 2, 3]])
    diagnosis, log_masses = results(*rows.T)
    np.testing.assert_array_equal(np.transpose(diagnosis), np.eye(5, 4, -1))
    assert np.isfinite(log_masses).tolist() == [True, False, False, False, False]


def test_an_index_may_be_any_name():
    """A key comes before a position, as it does in a `Rank`. An array always holds positions."""
    slow, fast = tfd.Exponential(1.0), tfd.Exponential(2.0)
    links = OrderStatistic({(0, 1): slow, (1, 0): fast}, 1)
    numbered = OrderStatistic({1: slow, 2: fast}, 1)
    found = links.log_prob(1.0, index=(1, 0)), *(numbered.log_prob(1.0, index=i) for i in (1, np.array(1)))
    np.testing.assert_allclose(found, np.log([2, 1, 2]) - 3, rtol=1e-5)


def test_each_loading_follows_its_component_when_they_are_stacked_by_family():
    parts, loadings = [tfd.Exponential(1.0), tfd.Uniform(0.0, 2.0), tfd.Exponential(0.2)], [0.8, -0.7, 0.1]
    laws = [stats.expon(), stats.uniform(0, 2), stats.expon(scale=5)]
    found = log_mass(jaxtos.gaussian_copula(parts, loadings), 2, high=0.5)
    assert np.exp(found) == pytest.approx(brute.copula_cdf(laws, loadings, 2, 0.5), 5e-4)


def test_a_copula_keeps_the_density_at_the_ends_of_a_support():
    law = OrderStatistic(jaxtos.gaussian_copula([tfd.Uniform(0.0, 4.0)], np.array([[0.5], [-0.9]], "f")), 1)
    np.testing.assert_allclose(law.prob(np.float32([[0], [4], [5]])), [[0.25] * 2] * 2 + [[0, 0]], rtol=1e-3)
