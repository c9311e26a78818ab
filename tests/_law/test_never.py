"""Parts that never fail: atoms at infinity."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY, assert_follows, assert_mean, assert_shares, differences
from jaxtos import Empirical, JointOrderStatistics, OrderStatistic, Rank

INF = np.inf
VALUES = np.array([-INF, 1, 2, INF], "f")
PROBS = np.random.default_rng(0).dirichlet(np.ones(4), 3).astype("f")
LABELS, WEIGHTS = brute.outcomes(PROBS.astype(float))
WINDOWS = np.array([(-INF, INF), (INF, INF), (-INF, -INF), (2, INF), (-INF, 1), (1, 2)], "f")
RULES = {"median": (2, (2, range(3))), "system": (Rank(1, [0, Rank(-1, [1, 2])]), (1, [0, (-1, [1, 2])]))}


def given_windows(system):
    """The life of each outcome, and its weight in each window."""
    y = brute.life(system, VALUES[LABELS])
    return y, WEIGHTS * ((WINDOWS[:, :1] <= y) & (y <= WINDOWS[:, 1:]))


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_tables_of_outcomes_by_brute_force(rule):
    k, system = RULES[rule]
    (y, weights), parts = given_windows(system), Empirical(VALUES, PROBS)
    masses = weights.sum(1)
    np.testing.assert_allclose(np.exp(jaxtos.log_mass(parts, k, *WINDOWS.T)), masses, 1e-5)
    law, chances = OrderStatistic(parts, k, *WINDOWS.T), (y == VALUES[:, None]) @ weights.T / masses
    np.testing.assert_allclose(law.prob(VALUES[:, None]), chances, 1e-5)
    np.testing.assert_allclose(law.cdf(VALUES[:, None]), chances.cumsum(0), 1e-5)
    np.testing.assert_allclose(
        law.index_probs(), weights @ brute.tie_blame(system, LABELS) / masses[:, None], 1e-4
    )
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(
            law.mean(), np.where(chances > 0, VALUES[:, None] * chances, 0).sum(0), 1e-5
        )


@pytest.mark.slow("regions", "rejection", "inversion")
@pytest.mark.parametrize("method", ["pivot", "regions", "rejection", "inversion"])
def test_draws_by_each_method(method):
    (y, weights), parts = given_windows((2, range(3))), Empirical(VALUES, PROBS)
    count = 1000 if method == "rejection" else 5000  # the rarest window takes it long
    draws = jaxtos.sample(KEY, parts, 2, *WINDOWS.T, shape=count, method=method)
    for column, own in zip(np.asarray(draws).T, weights, strict=True):
        assert np.isin(column, VALUES).all()
        assert_shares(np.searchsorted(VALUES, column), (y == VALUES[:, None]) @ own / own.sum())


@pytest.mark.slow
def test_open_ends_joint_ranks_and_bijectors():
    x, parts = np.sort(VALUES[LABELS]), Empirical(VALUES, PROBS)
    for end, holds in ({"low": VALUES}, x[:, 1:2] >= VALUES), ({"high": VALUES}, x[:, 1:2] <= VALUES):
        np.testing.assert_allclose(np.exp(jaxtos.log_mass(parts, 2, **end)), WEIGHTS @ holds, 1e-5)
    low, high = np.array([[[-INF, INF], [1, 2], [-INF, -INF]], [[-INF, INF], [INF, INF], [1, INF]]], "f")
    holds = ((low[:, None] <= x[:, ::2]) & (x[:, ::2] <= high[:, None])).all(-1)
    np.testing.assert_allclose(
        np.exp(JointOrderStatistics(parts, (1, 3), low, high).log_mass()), holds @ WEIGHTS, 1e-5
    )
    flipped = tfd.TransformedDistribution(tfd.FiniteDiscrete(VALUES, probs=PROBS), tfb.Scale(-0.5))
    found = jaxtos.log_mass(flipped, 2, *(-0.5 * WINDOWS.T[::-1]))
    np.testing.assert_allclose(np.exp(found), given_windows((2, range(3)))[1].sum(1), 1e-5)


class Cured(tfd.Distribution):
    """Fails with some probability, at an exponential time, and otherwise never."""

    def __init__(self, chance, rate):
        self.chance, self.rate = chance, rate
        super().__init__(jnp.float32, tfd.NOT_REPARAMETERIZED, False, True)

    def _cdf(self, x):
        return -self.chance * jnp.expm1(-self.rate * jnp.maximum(x, 0))

    def _log_prob(self, x):
        return jnp.where(x < 0, -INF, jnp.log(self.chance * self.rate) - self.rate * x)


def inflated(chance, rate):
    with warnings.catch_warnings(action="ignore"):  # TFP expects a discrete law
        return tfd.Inflated(tfd.Exponential(rate), inflated_loc_probs=1 - chance, inflated_loc=INF)


def race(cured, p):
    return [cured(p[0], 1.0), cured(p[1], 30.0)]


def first_wins(p):
    return p[0] * (1 - p[1]) + p[0] * p[1] / 31 + (1 - p[0]) * (1 - p[1]) / 2


CHANCES = np.array([0.3, 0.6], "f")
cures = pytest.mark.parametrize("cured", [inflated, Cured])


@cures
@pytest.mark.slow
def test_a_race_of_cure_fractions(cured):
    def failed(t):
        return 1 - (0.7 + 0.3 * np.exp(-t)) * (0.4 + 0.6 * np.exp(-30 * t))

    law = OrderStatistic(race(cured, CHANCES), 1)
    np.testing.assert_allclose(law.prob(np.array([INF, -INF], "f")), [0.28, 0], 1e-5)
    np.testing.assert_allclose(law.quantile(np.array([failed(0.5), 0.73], "f")), [0.5, INF], 1e-4)
    assert law.mean() == law.variance() == INF
    draws = jaxtos.sample_components(KEY, race(cured, CHANCES), 1, shape=20_000)
    assert_shares(draws.index, [first_wins(CHANCES), 1 - first_wins(CHANCES)])
    table = jaxtos.tabulate(race(cured, CHANCES), 1)
    assert table.u_error < 1e-4
    for y in map(np.asarray, (draws.value, table.sample(KEY, 20_000))):
        assert_shares(y == INF, [0.72, 0.28])
        assert_follows(y[y < INF], lambda t: failed(t) / 0.72)


@cures
@pytest.mark.slow
def test_derivatives_with_respect_to_a_cure_fraction(cured):
    def answers(p):
        parts = race(cured, p)
        return jnp.stack(
            [jaxtos.log_mass(parts, 1, jnp.asarray(INF, "f")), OrderStatistic(parts, 1).index_probs()[0]]
        )

    def exact(p):
        return [np.log1p(-p).sum(), first_wins(p)]

    p = CHANCES.astype(float)
    found, slopes = jax.jit(lambda p: jax.jvp(answers, (p,), (jnp.array([1.0, 2.0]),)))(CHANCES)
    np.testing.assert_allclose(found, exact(p), 1e-4)
    np.testing.assert_allclose(slopes, [1, 2] @ differences(lambda p: np.array(exact(p)), p), 1e-3)


@pytest.mark.slow
def test_the_gradient_of_an_expectation_over_parts_that_fail_on_demand():
    def failures(p, key):
        parts = Empirical(np.array([0, INF], "f"), jnp.stack([p, 1 - p], -1))
        return jaxtos.expectation(lambda x: (x == 0).sum(), key, parts, 1, high=1.0, num_draws=500)

    expected = differences(lambda p: p.sum() / (1 - (1 - p).prod()), CHANCES.astype(float))
    assert_mean(
        jax.jit(jax.vmap(jax.grad(failures), (None, 0)))(CHANCES, jax.random.split(KEY, 200)), expected
    )


@pytest.mark.slow
def test_with_a_factor():
    parts = jaxtos.gaussian_copula(Empirical(np.array([0, INF], "f"), np.full((2, 2), 0.5, "f")), 0.5**0.5)
    assert jaxtos.log_mass(parts, 1, INF) == pytest.approx(np.log(1 / 3), rel=1e-4)
    assert_shares(jaxtos.sample(KEY, parts, 1, shape=5000) == INF, [2 / 3, 1 / 3])


def test_a_rate_of_zero_never_fails():
    parts = tfd.Exponential(np.array([[0, 0.1], [0, 0]], "f"))
    np.testing.assert_allclose(jaxtos.log_mass(parts, 1, np.float32(30)), [-3, 0], atol=1e-6)


def test_the_moments_of_a_population():
    law = Empirical([1.0, 3.0, INF], [[1, 1, 0], [1, 1, 1]])
    np.testing.assert_array_equal([law.mean(), law.variance()], [[2, INF], [1, INF]])
