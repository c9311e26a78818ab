"""Which component decided, against closed forms and brute force. Cases share a program as rows of a batch."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
import jaxtos.numpyro
from conformance import KEY, assert_counts, assert_follows, assert_mean, assert_shares, differences
from jaxtos import Dependent, OrderStatistic, Rank, log_mass, sample, sample_components

INF = np.inf
ACCURACY = {"float32": 2e-4, "float64": 1e-7}
LIVES = [stats.weibull_min(0.8, scale=3), stats.lognorm(0.5, scale=2), stats.uniform(0.5, 4)]
SYSTEM = (1, [(-1, [0, 1]), (-1, [0, 2])])  # it fails once part 0 has, and one of the others


def as_rank(system):
    return Rank(system[0], [*map(as_rank, system[1])]) if isinstance(system, tuple) else system


def decided(laws, system, low, high):
    kinks = [x for law in laws for x in law.support() if low < x < high]
    terms = integrate.quad_vec(
        lambda y: brute.density_by_part(laws, system, y), low, high, points=kinks, epsrel=1e-10
    )
    return terms[0]


def assert_logs_close(found, expected, dtype):
    """To the stated accuracy, apart from the rounding of the log."""
    np.testing.assert_allclose(found, expected, rtol=16 * np.finfo(dtype).eps, atol=ACCURACY[dtype.name])


# Each row is the first normal's mean and scale, and the second's. The first must be the greater.
DUELS = np.array(
    [
        *([0, 1, 0.5, 1], [0, 1, 15, 1], [0, 1, 60, 1], [0, 1, -30, 1]),  # even, long shots, and a favourite
        *([0.9, 1e-9, 0.2, 0.5], [0.9, 1e-6, 0.2, 0.5], [1, 1e-3, 0.2, 0.5]),  # nearly constant
        *([0.2, 0.5, 0.9, 1e-9], [0.2, 0.5, 1, 1e-6], [0.2, 0.5, 4, 1e-2]),  # beside one that is
        *([-3.7, 1e-3, 0, 1], [0, 1, -3.7, 1e-3], [-5.2, 1e-5, 0, 1]),  # one that is both
        *([1e-20, 3e-20, 5e-20, 1e-20], [4e12, 1e11, 4.2e12, 3e11], [1000, 1, 1001, 0.05]),
    ]
)


def duel(rows):
    """The log chance, and its derivatives by the two means, each in units of the gap's spread."""
    z = (rows[:, 0] - rows[:, 2]) / np.hypot(rows[:, 1], rows[:, 3])
    hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z))
    return stats.norm.logcdf(z), np.stack([hazard, -hazard], 1)


@pytest.mark.slow("index_probs")
@pytest.mark.parametrize("query", ["log_mass", "index_probs"])
def test_long_shots_and_narrow_components(query, dtype):
    def log_chance(row):
        parts = tfd.Normal(row[::2], row[1::2])
        return (
            log_mass(parts, -1, index=0)
            if query == "log_mass"
            else jnp.log(OrderStatistic(parts, -1).index_probs()[0])
        )

    rows = DUELS[duel(DUELS)[0] > (-70 if query == "index_probs" else -INF)].astype(dtype)
    found, gradient = jax.jit(jax.vmap(jax.value_and_grad(log_chance)))(rows)
    expected, slopes = duel(rows := rows.astype(float))
    assert_logs_close(found, expected, dtype)
    spreads, tolerance = np.hypot(rows[:, 1], rows[:, 3])[:, None], 20 * ACCURACY[dtype.name]
    np.testing.assert_allclose(gradient[:, ::2] * spreads, slopes, rtol=tolerance, atol=tolerance)


def test_masks_and_windows_of_a_system(x64):
    masks = np.array([[True, False, False], [False, True, True], [True, True, True], [False, False, True]])
    windows = np.array([[0.2, 3.0], [1.0, 1.0 + 1e-6], [-INF, INF], [4.6, 9.0]])
    found = log_mass(LIVES, as_rank(SYSTEM), *windows.T[..., None], index=masks)
    expected = [masks @ decided(LIVES, SYSTEM, max(low, 0), min(high, 3000)) for low, high in windows]
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-7)
    assert found[3, 3] == -INF  # the uniform part has surely failed by then


@pytest.mark.slow
@pytest.mark.parametrize("index", [1, (True, True, False)], ids=["position", "mask"])
def test_gradient_by_bounds_and_by_the_ends_of_a_support(index, x64):
    def laws(x):
        return [stats.expon(scale=1 / x[0]), stats.uniform(x[1], x[2] - x[1]), stats.norm(x[3], 1)]

    def found(x):
        parts = [tfd.Exponential(x[0]), tfd.Uniform(x[1], x[2]), tfd.Normal(x[3], jnp.ones(()))]
        return log_mass(parts, 2, x[4], x[5], index=np.array(index))

    def expected(x):
        return np.log(decided(laws(x), (2, [0, 1, 2]), *x[4:])[np.array(index)].sum())

    gradient = jax.jit(jax.grad(found))
    for window in (0.1, 4.0), (1.2, 2.0), (1.5, 1.5005):
        x = np.array([0.7, 0.5, 3.0, 1.0, *window])
        np.testing.assert_allclose(
            gradient(x), differences(expected, x, 1e-7 if window[0] == 1.5 else 1e-4), rtol=1e-5, atol=1e-6
        )


@pytest.mark.slow
def test_second_derivative(x64):
    def chance(gap):
        return jnp.exp(log_mass(tfd.Normal(jnp.stack([gap, 0 * gap]), 1.0), -1, index=0))

    z = 0.8 / 2**0.5
    assert jax.jit(jax.jacfwd(jax.jacfwd(chance)))(0.8) == pytest.approx(-z * stats.norm.pdf(z) / 2, rel=1e-7)


def test_small_entries_and_places_of_a_race(x64):
    """With Gumbels, each next place goes by the softmax of those that are left."""
    logits = np.array([1.0, -0.5, -40.0, 25.0])
    orders = np.array([*itertools.permutations(range(4))])
    chances = np.exp([sum(logits[x[j]] - special.logsumexp(logits[x[j:]]) for j in range(4)) for x in orders])
    places, second = np.argsort(orders), OrderStatistic(tfd.Gumbel(logits, 1), -2)
    for found, holds in (
        (second.above_probs, places < 1),
        (second.index_probs, places == 1),
        (second.below_probs, places > 1),
    ):
        np.testing.assert_allclose(found(), chances @ holds, rtol=1e-7)


@pytest.mark.slow
def test_parts_that_had_failed_keep_their_relative_accuracy():
    """Part 0 is all but sure to be last, and no part is over the one that brings down a parallel pair."""
    rates = np.array([1e-12, 1.0, 2.0])
    orders = np.array([*itertools.permutations(range(3))])
    chances = np.array([np.prod(rates[x] / np.cumsum(rates[x][::-1])[::-1]) for x in orders])
    places = np.argsort(orders)
    law = OrderStatistic(tfd.Exponential(rates.astype(np.float32)), as_rank(SYSTEM))
    for found, side in (law.below_probs(), np.less), (law.above_probs(), np.greater):
        np.testing.assert_allclose(
            found, chances @ side(places, brute.life(SYSTEM, places)[:, None]), rtol=2e-4
        )


@pytest.mark.slow
def test_counts_that_are_wide_or_far_apart(x64):
    rates = np.array([[3.0, 4.5], [5.0, 300.0], [1e6, 1e6 + 700]])
    found = log_mass(tfd.Poisson(rates), -1, index=0)

    def wins(a, b):
        k = np.arange(max(0, int(a - 12 * a**0.5)), int(b + 12 * b**0.5) + 20)
        with mpmath.workdps(30):
            first, second = (
                np.array([float(i * mpmath.log(x) - x - mpmath.loggamma(i + 1)) for i in k.tolist()])
                for x in (a, b)
            )
        return special.logsumexp(
            first + np.logaddexp(np.r_[-INF, np.logaddexp.accumulate(second)[:-1]], second - np.log(2))
        )

    np.testing.assert_allclose(found, [wins(*row) for row in rates], atol=1e-7)


DICE = np.array([[0.5, 0.3, 0.2], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])


@pytest.mark.slow("listed")
@pytest.mark.parametrize("kind", ["whole", "listed"])
def test_draws_with_ties(kind):
    """Every outcome of three dice, given that the first holds the middle rank, with ties in random order."""
    step, probs = (
        (1.0, stats.binom.pmf([0, 1, 2], 2, [[0.3], [0.6], [0.5]])) if kind == "whole" else (0.25, DICE)
    )
    dice = (
        tfd.Binomial(2.0, probs=np.float32([0.3, 0.6, 0.5]))
        if kind == "whole"
        else tfd.FiniteDiscrete(np.float32([0, 0.25, 0.5]), probs=DICE.astype(np.float32))
    )
    x, chances = brute.outcomes(probs)
    chances = chances * brute.tie_blame((2, [0, 1, 2]), x)[:, 0] * (x[:, 0] >= 1)
    assert np.exp(log_mass(dice, 2, low=step, index=0)) == pytest.approx(chances.sum(), rel=2e-4)
    draws = sample_components(KEY, dice, 2, low=step, index=0, shape=40_000)
    assert (draws.index == 0).all() and (draws.value == draws.components[:, 0]).all()
    assert_shares(draws.components / step @ np.array([9, 3, 1]), chances / chances.sum())
    with pytest.raises(AssertionError):  # ties that always go to the first
        wrong = brute.outcomes(probs)[1] * (brute.life((2, [0, 1, 2]), x) == x[:, 0]) * (x[:, 0] >= 1)
        assert_shares(draws.components / step @ np.array([9, 3, 1]), wrong / wrong.sum())


def test_draws_given_the_winner():
    """Given that the first normal won, the gap is a truncated normal. The third row needs the search."""
    rows = DUELS[[0, 2, 7, 9]].astype(np.float32)
    draws = sample_components(KEY, tfd.Normal(rows[:, ::2], rows[:, 1::2]), -1, index=0, shape=20_000)
    assert (draws.index == 0).all() and (draws.value == draws.components.max(-1)).all()
    for x, (a, s, b, t) in zip(
        np.asarray(draws.components, float).swapaxes(0, 1), rows.astype(float), strict=True
    ):
        spread = np.hypot(s, t)
        gap = stats.truncnorm((b - a) / spread, INF, a - b, spread)
        assert_follows(x[:, 0] - x[:, 1], gap.cdf, slack=0)
        with pytest.raises(AssertionError):
            assert_follows(1.1 * (x[:, 0] - x[:, 1]), gap.cdf, slack=0)
        if t == s:
            assert_follows(x.sum(1), stats.norm(a + b, spread).cdf, slack=0)


@pytest.mark.slow
def test_a_time_out_and_a_cure_beside_a_density():
    """One part has the rate 1. One is cured with chance 1/2, or has the rate 2. A time-out may come."""
    cured = tfd.Mixture(tfd.Categorical(probs=[0.5, 0.5]), [tfd.Exponential(2.0), tfd.Deterministic(INF)])
    time_out = tfd.FiniteDiscrete([1.5, INF], probs=[0.25, 0.75])
    parts, late = [tfd.Exponential(1.0), cured, time_out], 0.5 + 0.5 * np.exp(-3)
    probs, timed_out = (
        np.asarray(OrderStatistic(parts, -1).index_probs(), float),
        0.25 * -np.expm1(-1.5) * (1 - late),
    )
    assert probs[2] == pytest.approx(timed_out + 0.75 * (0.5 + 0.5 / 2), rel=2e-4)  # two may tie at infinity
    assert probs[0] == pytest.approx(0.125 * (np.exp(-1.5) - np.exp(-4.5) / 3), rel=2e-4)
    draws = sample_components(KEY, parts, -1, index=[False, True, True], shape=40_000)
    assert_shares(draws.index, [0, *probs[1:] / probs[1:].sum()])
    counts = [
        (draws.value == 1.5).sum(),
        (draws.value == INF).sum(),
        (draws.components[:, 1:] == INF).all(1).sum(),
    ]
    assert_counts(counts, 40_000, np.array([timed_out, 0.875, 0.375]) / (1 - probs[0]))


@pytest.mark.slow
def test_a_factor_and_absent_components():
    """Under a Gamma frailty the cause goes by the rates, and the time is Lomax whatever the cause."""
    rates, present = np.float32([1.0, 2.0, 5.0]), np.array([True, False, True])
    frail = Dependent(tfd.Gamma(2.0, 1.0), lambda z: tfd.Exponential(z * rates))
    found = log_mass(frail, 1, low=0.5, where=present, index=np.arange(3))
    np.testing.assert_allclose(np.exp(found), np.array([1, 0, 5]) / 6 / 16, rtol=2e-4)
    draws = sample_components(KEY, frail, 1, low=0.5, where=present, index=0, shape=10_000)
    assert_follows(draws.value, lambda y: 1 - 16 / (1 + 6 * y) ** 2)
    assert_follows(5 * draws.factor * (draws.components[:, 2] - draws.value), stats.expon.cdf)


def race(rate, **options):
    return OrderStatistic({"a": tfd.Exponential(rate), "b": tfd.Exponential(3.0)}, -1, **options)


@pytest.mark.slow
def test_the_law_given_an_index():
    """If b is last, it is an exponential of the two rates' sum and then one of its own."""
    law, y = race(1.0, index="b"), np.float32([0.01, 0.4, 9.0])
    sf, density = 4 * np.exp(-3.0 * y) - 3 * np.exp(-4.0 * y), 12 * (np.exp(-3.0 * y) - np.exp(-4.0 * y))
    np.testing.assert_allclose(law.survival_function(y), sf, rtol=2e-4)
    np.testing.assert_allclose([law.prob(y), np.exp(law.log_prob(y, index="b"))], [density] * 2, rtol=2e-4)
    assert law.quantile(1 - sf[1]) == pytest.approx(0.4, rel=2e-4)
    np.testing.assert_allclose([law.mean(), law.variance()], [1 / 4 + 1 / 3, 1 / 16 + 1 / 9], rtol=2e-4)
    assert (law.log_prob(y, index="a") == -INF).all()
    assert jax.jit(lambda law: law.copy(low=0.5))(law).index_probs() == {"a": 0, "b": 1}


@pytest.mark.slow
def test_as_a_component_and_for_numpyro():
    law = jaxtos.numpyro.OrderStatistic(tfd.Exponential(np.float32([1, 3])), -1, index=1)
    assert log_mass([law, tfd.Exponential(1.0)], 1, 0.5) == pytest.approx(
        np.log(4 * np.exp(-2) - 3 * np.exp(-2.5)), abs=2e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rejection", "inversion"])
def test_other_methods(method):
    draws = sample(KEY, tfd.Exponential(np.float32([1, 3])), -1, index=1, shape=20_000, method=method)
    assert_follows(draws, lambda y: 1 - 4 * np.exp(-3 * y) + 3 * np.exp(-4 * y))


@pytest.mark.slow
@pytest.mark.parametrize("of", ["sample", "expectation"])
def test_gradients_of_draws_are_unbiased(of):
    """Given that b is last, the mean of either has the derivative of 1 / (rate + 3)."""

    def mean(rate, key):
        parts = tfd.Exponential(jnp.stack([rate, 3.0]))
        if of == "sample":
            return sample(key, parts, -1, index=1, shape=200).mean()
        return jaxtos.expectation(jnp.mean, key, parts, -1, index=1, num_draws=2000)

    gradient = jax.jit(jax.grad(mean))
    slopes = np.array([gradient(1.0, key) for key in jax.random.split(KEY, 50)])
    assert_mean(slopes, -1 / 16)
    with pytest.raises(AssertionError):
        assert_mean(slopes, -1.25 / 16)


def test_a_masked_cause_at_a_known_time():
    rates, suspects = np.float32([1.0, 2.0, 5.0]), np.array([True, True, False])
    law = OrderStatistic(tfd.Exponential(rates), 1)
    assert law.log_prob(0.7, index=suspects) == pytest.approx(np.log(3) - 8 * 0.7, rel=1e-5)
    draws = sample_components(KEY, tfd.Exponential(rates), 1, 0.7, 0.7, index=suspects, shape=20_000)
    assert_shares(draws.index, [1 / 3, 2 / 3, 0])
    assert_follows(draws.components[:, 2], stats.expon(0.7, 0.2).cdf)


def test_a_traced_index_that_is_out_of_range_or_impossible():
    parts = tfd.Uniform(np.float32([0, 2]), np.float32([1, 3]))
    found, why = jax.jit(lambda i: (log_mass(parts, 1, index=i), jaxtos.diagnose(parts, 1, index=i)))(
        np.arange(-1, 3)
    )
    np.testing.assert_allclose(found, [np.nan, 0, -INF, np.nan], atol=2e-4)
    assert why.invalid_parameters.tolist() == [True, False, False, True]
    assert why.zero_probability.tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("index", "error", "words"),
    [
        (2, ValueError, "Use 0 to 1"),
        ("c", ValueError, "no component"),
        ({"c": True}, ValueError, "no component"),
        ([True, False, True], ValueError, "last axis of length 2"),
        (0.5, TypeError, "positions as integers"),
    ],
)
def test_a_bad_index_is_refused(index, error, words):
    with pytest.raises(error, match=words):
        race(1.0, index=index)


def test_regions_refuse_an_index():
    with pytest.raises(ValueError, match="cannot take `index`"):
        sample(KEY, tfd.Exponential(np.float32([1, 3])), 1, index=0, method="regions")


KINDS = {
    "smooth": lambda x: [tfd.LogNormal(x, 1), tfd.Exponential(x)],
    "counts": lambda x: [tfd.Poisson(x), tfd.Bernoulli(x)],
    "listed": lambda x: [tfd.FiniteDiscrete(np.float32([0.5, 2]), jnp.stack([x, 0 * x])), tfd.Bernoulli(x)],
    "mixed": lambda x: [tfd.Normal(x, 1), tfd.Deterministic(np.float32(INF)), tfd.Bernoulli(x)],
}


@pytest.mark.slow("counts", "listed", "mixed")
@pytest.mark.parametrize("kind", KINDS)
def test_float32_stays_so_under_x64(kind, x64):
    def answers(x):
        law = OrderStatistic(KINDS[kind](x), 1, high=3 * x)
        return [law.mean(), law.below_probs()[0], log_mass(KINDS[kind](x), 1, high=3 * x, index=0)]

    def draws(x):
        return sample_components(KEY, KINDS[kind](x), 1, index=0).components

    found = jax.eval_shape(lambda x: (jax.jvp(answers, (x,), (x,)), draws(x)), np.float32(1))
    assert {x.dtype for x in jax.tree.leaves(found)} == {np.dtype("float32")}
