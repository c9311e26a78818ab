"""Absent components, ranks as arrays, and the deciding index."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY, assert_follows, assert_mean, assert_shares, differences
from jaxtos import OrderStatistic

LOC = np.array([0.25, 1.5, 0.5, 0.75])
# Every pattern of presence, with every rank that it has.
CASES = [
    (row, k)
    for row in itertools.product([False, True], repeat=4)
    for k in range(-sum(row), sum(row) + 1)
    if k
]
WHERE, K = map(np.array, zip(*CASES, strict=True))
SOME = [5, 17, 30, 44, 57, 63]


def parts(p):
    """Stacking puts them in another order."""
    return [
        tfd.Normal(p[..., 0], 1),
        tfd.Weibull(p[..., 1], 2),
        tfd.Normal(p[..., 2], 1),
        tfd.Uniform(-p[..., 3], 3),
    ]


@functools.cache
def laws(p=tuple(LOC)):
    return [
        stats.norm(p[0]),
        stats.weibull_min(p[1], scale=2),
        stats.norm(p[2]),
        stats.uniform(-p[3], 3 + p[3]),
    ]


def system(i):
    return int(K[i]), np.flatnonzero(WHERE[i]).tolist()


def padded(dtype, rows=slice(None)):
    return np.where(WHERE[rows], LOC, np.nan).astype(dtype)


@pytest.mark.slow("float32")
def test_every_pattern_and_rank(dtype):
    @jax.jit
    def answers(p, k, where):
        law = OrderStatistic(parts(p), k, 0.5, 2.0, where=where)
        index = np.arange(4)[:, None]
        return (
            jaxtos.log_mass(parts(p), k, 0.5, 2.0, where=where),
            law.cdf(1.0),
            law.prob(1.0),
            law.log_prob(1.0, index=index),
        )

    log_mass, cdf, density, by_index = answers(padded(dtype), K, WHERE)
    masses, halves = ([brute.window_mass(laws(), system(i), 0.5, y) for i in range(len(K))] for y in (2, 1))
    terms = np.array([brute.density_by_part(laws(), system(i), 1.0) for i in range(len(K))]).T / masses
    rtol = 1e-10 if dtype == np.float64 else 2e-5
    np.testing.assert_allclose(np.exp(log_mass), masses, rtol)
    np.testing.assert_allclose(cdf, np.divide(halves, masses), rtol)
    np.testing.assert_allclose(density, terms.sum(0), rtol)
    np.testing.assert_allclose(np.exp(by_index), terms, rtol)


@pytest.mark.slow("rejection", "inversion")
@pytest.mark.parametrize("method", ["pivot", "rejection", "inversion"])
def test_draws(method):
    y = jaxtos.sample(
        KEY, parts(padded("f", SOME)), K[SOME], 0.5, 2.0, where=WHERE[SOME], shape=20_000, method=method
    )
    for i, column in zip(SOME, np.asarray(y).T, strict=True):
        total = brute.window_mass(laws(), system(i), 0.5, 2)
        assert_follows(
            column, lambda y, i=i, total=total: brute.window_mass(laws(), system(i), 0.5, y) / total
        )


@pytest.mark.slow
def test_components_and_shares():
    arguments = parts(padded("f", SOME)), K[SOME], 0.5, 2.0
    value, x, index = map(
        np.asarray, jaxtos.sample_components(KEY, *arguments, where=WHERE[SOME], shape=20_000)
    )
    shares = OrderStatistic(*arguments, where=WHERE[SOME]).index_probs()
    assert (np.isnan(x) == ~WHERE[SOME]).all() and (np.asarray(shares)[~WHERE[SOME]] == 0).all()
    for j, i in enumerate(SOME):
        assert (brute.life(system(i), x[:, j]) == value[:, j]).all()
        assert_shares(index[:, j], blame := brute.blame(laws(), system(i), 0.5, 2))
        np.testing.assert_allclose(shares[j], blame, atol=2e-5)


def test_quantiles_and_moments():
    law = OrderStatistic(parts(padded("f", SOME)), K[SOME], 0.5, 2.0, where=WHERE[SOME])
    quantiles, means = law.quantile(0.3), law.mean()
    t, weights = np.polynomial.legendre.leggauss(12)
    for j, i in enumerate(SOME):
        points = [2, float(quantiles[j]), *(1.25 + 0.75 * t)]
        total, under, *masses = (brute.window_mass(laws(), system(i), 0.5, y) for y in points)
        expected = [0.3, 2 - 0.75 * weights @ masses / total]
        np.testing.assert_allclose([under / total, means[j]], expected, 1e-4)


@pytest.mark.usefixtures("x64")
def test_padding_gets_no_gradient_and_spoils_none():
    def log_mass(p, low):
        return jaxtos.log_mass(parts(p), K[SOME], low, 2.0, where=WHERE[SOME]).sum()

    def exact(p, i):
        return np.log(brute.window_mass(laws(tuple(p)), system(i), p[4], 2))

    expected = np.array([differences(lambda p, i=i: exact(p, i), np.append(LOC, 0.5)) for i in SOME])
    slopes = jax.jit(jax.grad(log_mass, (0, 1)))
    for pad in (np.nan, -np.inf, -3.0, 0.0):
        by_parameter, by_bound = slopes(np.where(WHERE[SOME], LOC, pad), 0.5)
        np.testing.assert_allclose(by_parameter, expected[:, :4], atol=1e-6)
        assert by_bound == pytest.approx(expected[:, 4].sum(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("kind", "expected"), [("draws", [-1 / 16, 0, -1 / 16]), ("expectation", [-1, 0, -1 / 9])]
)
def test_unbiased_gradients(kind, expected):
    """The least of the present exponentials, over 1, is 1 plus an exponential of their total rate."""
    where, rates = np.array([True, False, True]), np.array([1.0, np.nan, 3.0])

    def mean(rates, key):
        if kind == "draws":
            return jaxtos.sample(key, tfd.Exponential(rates), 1, 1.0, where=where, shape=2000).mean()
        return jaxtos.expectation(jnp.sum, key, tfd.Exponential(rates), 1, 1.0, where=where, num_draws=2000)

    assert_mean(jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(rates, jax.random.split(KEY, 40)), expected)


@pytest.mark.slow
def test_the_gradient_of_a_share_by_the_end_of_a_support():
    def share(top):
        three = [tfd.Uniform(0.0, top), tfd.Exponential(1.0), tfd.Exponential(np.nan)]
        return OrderStatistic(three, 1, where=[True, True, False]).index_probs()[0]

    assert jax.jit(jax.grad(share))(2.0) == pytest.approx((3 * np.exp(-2) - 1) / 4, rel=1e-4)


def test_a_traced_component_beside_padding():
    def log_mass(rate):
        return jaxtos.log_mass([tfd.Exponential(rate), tfd.Exponential(-1.0)], 1, 2.0, where=[True, False])

    assert jax.grad(log_mass)(3.0) == pytest.approx(-2)


@pytest.mark.slow
def test_copies_ties_and_names():
    probs = np.array([[0.2, 0.5, 0.3]] * 3 + [[0.6, 0.1, 0.3]], "f")
    dice = {"many": tfd.Sample(tfd.Categorical(probs=probs[0]), 3), "one": tfd.Categorical(probs=probs[3])}
    x, weights = brute.outcomes(probs)
    law = OrderStatistic(dice, K[SOME], 1, where=WHERE[SOME])
    by_index = np.exp(law.log_prob(1.0, index=np.arange(4)[:, None]))
    draws = jaxtos.sample_components(KEY, dice, K[SOME], 1, where=WHERE[SOME], shape=20_000)
    for j, i in enumerate(SOME):
        y = brute.life(system(i), x)
        terms = (weights * (y >= 1))[:, None] * brute.tie_blame(system(i), x)
        np.testing.assert_allclose(by_index[:, j], terms[y == 1].sum(0) / terms.sum(), 1e-5)
        assert_shares(draws.index[:, j], terms.sum(0) / terms.sum())
    plain = OrderStatistic(dice, 2)  # its copies stay one member
    terms = (weights * (np.sort(x)[:, 1] == 1)) @ brute.tie_blame((2, range(4)), x)
    np.testing.assert_allclose(
        np.exp([plain.log_prob(1.0, index=i) for i in (0, 2, "one")]), terms[[0, 2, 3]], 1e-5
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("order", [jax.grad, pytest.param(jax.hessian, marks=pytest.mark.slow)])
def test_the_index_has_two_derivatives_where_a_part_cannot_yet_have_failed(order):
    y, cause = np.array([0.5, 0.8, 1.7, 2.5]), np.array([0, 0, 1, 0])

    def own(p):
        return (
            OrderStatistic([tfd.Exponential(p[0]), tfd.Pareto(p[1], p[2])], 1).log_prob(y, index=cause).sum()
        )

    def by_hand(p):
        hazards = jnp.where(cause == 0, p[0], p[1] / y)
        return (jnp.log(hazards) - p[0] * y - jnp.where(y > p[2], p[1] * jnp.log(y / p[2]), 0)).sum()

    found, expected = (jax.jit(order(f))(np.array([0.7, 2.0, 1.0])) for f in (own, by_hand))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_the_index_of_one_in_a_billion_copies():
    race = OrderStatistic([tfd.Sample(tfd.Exponential(1e-9), 10**9), tfd.Exponential(2.0)], 1)
    np.testing.assert_allclose(race.log_prob(0.5, index=[7, 10**9]), np.log([1e-9, 2]) - 1.5, 1e-5)


def test_it_nests_slices_and_pickles():
    inner = OrderStatistic(
        tfd.Exponential(np.array([[1, np.nan, 2], [1, 4, 2]], "f")),
        -1,
        where=[[True, False, True], [True] * 3],
    )
    under = np.array([(1 - np.exp(-1)) * (1 - np.exp(-2))]) * [1, 1 - np.exp(-4)]
    np.testing.assert_allclose(
        np.exp(jaxtos.log_mass([inner, tfd.Exponential(1.0)], 1, 1.0)), (1 - under) / np.e, 1e-5
    )
    again = pickle.loads(pickle.dumps(inner))
    np.testing.assert_allclose(again[1].cdf(1.0), under[1], 1e-5)
    np.testing.assert_allclose(again.copy(k=1).cdf(1.0), -np.expm1([-3, -7]), 1e-5)


def test_many_components_and_a_long_vmap():
    def log_cdf(k):
        return jaxtos.log_mass(tfd.Sample(tfd.Uniform(), 300), k, high=0.25)

    k = np.arange(1, 301)
    np.testing.assert_allclose(jax.vmap(log_cdf)(k), stats.binom(300, 0.25).logsf(k - 1), 1e-4, 1e-4)
    y = jax.vmap(lambda key, k: jaxtos.sample(key, tfd.Sample(tfd.Uniform(), 5), k))(
        jax.random.split(KEY, 6000), 1 + np.arange(6000) % 5
    )
    assert_follows(stats.beta.cdf(y, 1 + np.arange(6000) % 5, 5 - np.arange(6000) % 5), lambda u: u)


def test_a_traced_fault_is_nan_in_its_own_element():
    where = np.array([[1, 1, 1], [1, 0, 0], [1, 1, 1], [1, 1, 1], [0, 0, 0]], bool)
    found = jax.jit(lambda k, where: jaxtos.log_mass(tfd.Normal(np.zeros(3, "f"), 1), k, 0.0, where=where))(
        np.array([2, 2, 0, -4, 1]), where
    )
    np.testing.assert_allclose(found, [np.log(0.5), *[np.nan] * 4], 1e-5)
    race = OrderStatistic(tfd.Exponential(np.ones(2, "f")), 1)
    np.testing.assert_allclose(
        jax.jit(lambda i: race.log_prob(1.0, index=i))(np.array([-1, 1, 2])), [np.nan, -2, np.nan], 1e-5
    )


THREE = tfd.Normal(np.zeros(3, "f"), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxtos.log_mass(THREE, 1, where=[True, False]), "last axis of length 3"),
        (lambda: jaxtos.log_mass(THREE, 1, where=[1, 0, 1]), "booleans"),
        (lambda: jaxtos.log_mass(THREE, -3, where=[True, False, True]), "than the 2 that `where`"),
        (lambda: jaxtos.log_mass(THREE, [1, 0]), "k=0"),
        (lambda: jaxtos.log_mass(THREE, [1, 4]), "k=4 is out of range"),
        (lambda: jaxtos.log_mass(THREE, np.array([1.0, 2.0])), "integers"),
        (lambda: jaxtos.log_mass(THREE, [1, 2], where=np.ones((3, 3), bool)), "broadcast"),
        (lambda: jaxtos.log_mass(THREE, [1, 2], np.zeros(3)), "k and where have"),
        (lambda: jaxtos.log_mass(tfd.Normal(0.0, [1.0, -1.0]), 1, where=[False, True]), "scale=-1"),
        (lambda: jaxtos.log_mass(tfd.Sample(tfd.Normal(0.0, 1.0), 10**7), [1, 5000]), "over the limit"),
        (lambda: jaxtos.sample(KEY, THREE, [1, 2], method="regions"), "array k"),
        (lambda: jaxtos.transform([0.5] * 3, THREE, [1, 2]), "array k"),
        (lambda: OrderStatistic(THREE, 1).log_prob(0.0, index=3), "0 to 2"),
        (lambda: OrderStatistic(THREE, 1).log_prob(0.0, index=0.5), "integers"),
        (lambda: OrderStatistic(THREE, 1).log_prob(np.zeros(2), index=[0, 1, 2]), "broadcast"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
