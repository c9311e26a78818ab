"""Several ranks at once."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
from conformance import (
    KEY,
    assert_counts,
    assert_follows,
    assert_mean,
    assert_shares,
    differences,
)
from jaxtos import JointOrderStatistics
from jaxtos._rules.automata.counts import Counts, automaton_of
from jaxtos._rules.automata.product import product_of
from paths import count_paths, patterns

INF = np.inf
LOC = np.array([0.25, 1.5, 0.5, 0.75])
RANKS = [ranks for r in (1, 2, 3, 4) for ranks in itertools.combinations((1, 2, 3, 4), r)]


def parts(p):
    return [tfd.Normal(p[0], 1), tfd.Weibull(p[1], 2), tfd.Normal(p[2], 1), tfd.Logistic(p[3], 1)]


@functools.cache
def laws(p=tuple(LOC)):
    return [stats.norm(p[0]), stats.weibull_min(p[1], scale=2), stats.norm(p[2]), stats.logistic(p[3])]


def exact(ranks, low, high, p=LOC):
    points = np.flatnonzero(np.equal(low, high))
    return brute.mass(laws(tuple(p)), [(k, range(4)) for k in ranks], low, high, points)


def windows(r, grid, count):
    """They overlap, touch, are open, are points, and are out of order."""
    low, high = np.sort(np.random.default_rng(r).choice(grid, (2, 4 * count, r)), 0)
    keep = ~((low == high) & np.isinf(low)).any(1)
    return low[keep][:count], high[keep][:count]


def slow(ranks):
    return pytest.param(ranks, marks=pytest.mark.slow)


@pytest.mark.parametrize("ranks", RANKS, ids=str)
def test_each_outcome_in_the_windows_has_one_path_and_no_other_has_any(ranks):
    """A value's place is how many lows it has reached, and how many highs it has passed."""
    r = len(ranks)
    for is_open in [(False, False), (True, False), (False, True)]:
        automaton, symbols = product_of(ranks, 4, is_open)
        places = [
            (reached, passed)
            for reached in ([r] if is_open[0] else range(r + 1))
            for passed in ([0] if is_open[1] else range(reached + 1))
        ]
        by_place = [[i for i, symbol in enumerate(symbols) if symbol[:2] == place] for place in places]
        reached, passed = np.sort(np.transpose(places)[:, patterns(4, len(places))])[
            ..., np.subtract(ranks, 1)
        ]
        holds = ((reached > np.arange(r)) & (passed <= np.arange(r))).all(1)
        np.testing.assert_array_equal(count_paths(automaton, 4, by_place), holds)


@pytest.mark.parametrize("ranks", RANKS, ids=str)
def test_each_outcome_at_the_points_has_one_path_and_no_other_has_any(ranks):
    """Gap i between the points has the label 2 i, and point i the label 2 i + 1."""
    under, labels = [count for k in ranks for count in (k - 1, k)], range(2 * len(ranks) + 1)
    counts, kept = Counts.of(4, under, under).without_empty()
    automaton, by_label = automaton_of(counts), [[kept.index(x)] if x in kept else [] for x in labels]
    x = np.sort(patterns(4, len(labels)))
    holds = (x[:, np.subtract(ranks, 1)] == labels[1::2]).all(1) & ((x % 2).sum(1) == len(ranks))
    np.testing.assert_array_equal(count_paths(automaton, 4, by_label), holds)


# The sets of ranks that are compiled have neighbours, gaps, both extremes, neither, and one to four ranks.
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("ranks", [(1, 2, 4), slow((3,)), slow((1, 4)), slow((1, 2, 3, 4))], ids=str)
def test_mass_and_density_by_brute_force(ranks):
    low, high = windows(len(ranks), [-INF, -1, 0.5, 0.5 + 1e-4, 2, 9, INF], 80)
    is_wide = (low < high).all(1)
    found = JointOrderStatistics(parts(LOC), ranks, low, high).log_mass()
    expected = [exact(ranks, a, b) if wide else 0 for a, b, wide in zip(low, high, is_wide, strict=True)]
    np.testing.assert_allclose(np.exp(found), expected, 1e-9)
    assert 0 < np.count_nonzero(expected) < len(expected)

    y = np.sort(np.random.default_rng(0).uniform(0, 4, (6, len(ranks))))
    law = JointOrderStatistics(parts(LOC), ranks)
    np.testing.assert_allclose(law.prob(y), [exact(ranks, x, x) for x in y], 1e-9)
    assert len(ranks) == 1 or (law.log_prob(y[:, ::-1]) == -INF).all()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [(2, 3), (1, 2, 4)], ids=str)
def test_ties_by_brute_force(ranks):
    probs = np.random.default_rng(1).dirichlet(np.ones(3), 4).astype("f")
    dice, (x, weights) = tfd.Categorical(probs=probs), brute.outcomes(probs)
    y, (low, high) = np.sort(x)[:, np.subtract(ranks, 1)], windows(len(ranks), [-INF, 0, 0.5, 1, 2, INF], 80)
    expected = ((low[:, None] <= y) & (y <= high[:, None])).all(-1) @ weights
    np.testing.assert_allclose(
        np.exp(JointOrderStatistics(dice, ranks, low, high).log_mass()), expected, 1e-5
    )

    law, weights = (
        JointOrderStatistics(dice, ranks, 0.5),
        weights * (y[:, 0] >= 1) / (weights @ (y[:, 0] >= 1)),
    )
    values, labels = np.unique(y, axis=0, return_inverse=True)
    np.testing.assert_allclose(law.prob(values.astype("f")), np.bincount(labels, weights), 1e-5)
    value, components, index = map(np.asarray, law.sample_components(KEY, 30_000))
    assert_shares(components @ 3 ** np.arange(4)[::-1], weights)
    assert (np.take_along_axis(components, index, 1) == value).all() and np.diff(np.sort(index)).all()
    for k, column in zip(ranks, index.T, strict=True):
        assert_shares(column, weights @ brute.tie_blame((k, range(4)), x))


def test_draws_against_rejection():
    low, high = np.array([-0.5, 0.25, 1], "f"), np.array([1, 1.5, INF], "f")
    x = np.stack([law.rvs(2_000_000, random_state=i) for i, law in enumerate(laws())], 1)
    y = np.sort(x)[:, [0, 1, 3]]
    kept = x[((low <= y) & (y <= high)).all(1)]
    draws = JointOrderStatistics(parts(LOC.astype("f")), (1, 2, -1), low, high).sample_components(KEY, 50_000)
    x = np.asarray(draws.components)
    assert (np.sort(x)[:, [0, 1, 3]] == draws.value).all()
    for view in (*np.eye(4), np.array([1, -1, 1, -1])):
        assert stats.ks_2samp(x @ view, kept @ view).pvalue > 2e-7


@pytest.mark.slow
def test_draws_far_out_narrow_and_at_points(dtype):
    low = np.array([[20, 22], [1, 1.001], [1, 1], [-INF, 2.5], [0.5, 2.5]], dtype)
    high = np.array([[25, INF], [1.002, 1.003], [1, INF], [INF, 2.5], [0.5, 2.5]], dtype)
    law = JointOrderStatistics(parts(LOC.astype(dtype)), (-2, -1), low, high)
    draws = law.sample_components(KEY, 20_000)
    y = np.asarray(draws.value)
    assert y.dtype == dtype and ((low <= y) & (y <= high)).all()
    for (a, b, column), i in itertools.product(
        zip(low.astype(float), high.astype(float), y.swapaxes(0, 1), strict=True), (0, 1)
    ):
        if a[i] < b[i]:
            assert_follows(
                column[:, i],
                lambda t, a=a, b=b, i=i: (
                    exact((3, 4), a, np.where(np.arange(2) == i, max(t, a[i] + 1e-12), b))
                    / exact((3, 4), a, b)
                ),
            )
    pairs = [*itertools.permutations(range(4), 2)]
    terms = [
        laws()[i].pdf(0.5)
        * laws()[j].pdf(2.5)
        * np.prod([x.cdf(0.5) for m, x in enumerate(laws()) if m not in (i, j)])
        for i, j in pairs
    ]
    assert_counts(
        [(np.asarray(draws.index[:, 4]) == pair).all(1).sum() for pair in pairs],
        20_000,
        terms / np.sum(terms),
    )
    given = law.prob(np.array([1, 2.5], dtype))[2]
    assert given == pytest.approx(
        exact((3, 4), [1, 2.5], [1, 2.5]) / exact((3, 4), [1, 1], [1, INF]), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_gradient_of_the_mass():
    def log_mass(p):
        return JointOrderStatistics(parts(p), (1, 3), p[4:6], p[6:]).log_mass()

    slope = jax.jit(jax.grad(log_mass))
    for bounds in (
        [0, 0.5, 1, 2],
        [0, 1, 1, 2],
        [0, 0, 2, 2],
        [-2, -1, -1, 1],
    ):  # they overlap, touch or agree
        p = np.append(LOC, np.add(bounds, 0.25))
        expected = differences(lambda p: np.log(exact((1, 3), p[4:6], p[6:], p)), p, 1e-6)
        np.testing.assert_allclose(slope(p), expected, atol=2e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_second_derivatives_of_the_density():
    def log_prob(p):
        return JointOrderStatistics(parts(p), (1, 3)).log_prob(p[4:])

    p = np.append(LOC, [0.5, 1.5])
    expected = differences(
        lambda p: differences(lambda p: np.log(exact((1, 3), p[4:], p[4:], p)), p, 1e-3), p, 1e-3
    )
    np.testing.assert_allclose(jax.jit(jax.hessian(log_prob))(p), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_gradient_of_an_expectation():
    def mean_sum(rates, key):
        law = JointOrderStatistics(tfd.Exponential(rates), (1, 2), [0, 1.0], [1.0, INF])
        return law.expectation(jnp.sum, key, num_draws=1000)

    def exact_sum(rates):
        under, over = -np.expm1(-rates), np.exp(-rates)
        early, late = 1 / rates - over / under, 1 + 1 / rates
        return np.average(early + late[::-1], weights=under * over[::-1])

    rates, gradient = np.array([0.5, 2.0]), jax.jit(jax.grad(mean_sum))
    assert_mean([gradient(rates, key) for key in jax.random.split(KEY, 60)], differences(exact_sum, rates))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_gradient_of_an_expectation_with_respect_to_the_bounds():
    """Given that both extremes lie in [a, b], the range of three uniforms has the mean (b - a) / 2."""

    def mean_range(p, key):
        low, high = jnp.stack([p[1], -1.0]), jnp.stack([9.0, p[2]])
        law = JointOrderStatistics(tfd.Sample(tfd.Uniform(0, p[0]), 3), (1, -1), low, high)
        return law.expectation(jnp.ptp, key, num_draws=1000)

    slopes = jax.jit(jax.vmap(jax.grad(mean_range), (None, 0)))
    assert_mean(slopes(np.array([2, 0.5, 1.5]), jax.random.split(KEY, 60)), [0, -0.5, 0.5])


@pytest.mark.slow
def test_the_extremes_of_a_thousand():
    loc = np.linspace(-1, 1, 1000, dtype="f")
    law = JointOrderStatistics(tfd.Normal(loc, 1), (1, -1), [-1.0, -INF], [INF, 2.0])
    assert law.log_mass() == pytest.approx(
        np.log(stats.norm.cdf(2 - loc) - stats.norm.cdf(-1 - loc)).sum(), rel=1e-5
    )
    least, inside = np.asarray(law.sample(3000, seed=KEY)[:, 0]), stats.truncnorm(-1 - loc, 2 - loc, loc)
    assert_follows(least, lambda y: 1 - inside.sf(y).prod())


def test_as_a_pytree_under_vmap():
    law = JointOrderStatistics(
        {"a": tfd.Sample(tfd.Exponential(np.array([1, 2], "f")), 2), "b": tfd.Exponential(1.0)}, (1, -1), 1.0
    )
    assert (law.batch_shape, law.event_shape) == ((2,), (2,)) and "ranks=(1, 3)" in repr(law)
    np.testing.assert_allclose(
        jax.vmap(lambda law: law.log_mass())(pickle.loads(pickle.dumps(law))[...]), [-3, -5], 1e-5
    )
    draws = jax.jit(lambda law: law.sample_components(KEY, (3, 0)))(law)
    assert draws.components["a"].shape == draws.value.shape == draws.index.shape == (3, 0, 2, 2)


def test_traced_windows_that_are_empty_or_nan_give_nan_alone():
    y = jax.jit(
        lambda low: JointOrderStatistics(tfd.Normal(np.zeros(3, "f"), 1), (1, 2), low, [2.0, 1.0]).sample(
            seed=KEY
        )
    )(np.array([[0, 0], [1.5, 0], [0, np.nan]], "f"))
    assert (np.isnan(y) == [[False], [True], [True]]).all() and 0 <= y[0, 0] <= y[0, 1] <= 1


FIVE = tfd.Normal(np.zeros(5, "f"), 1)


def test_windows_that_no_rising_values_meet():
    law = JointOrderStatistics(FIVE, (1, 2), [2.0, 0.0], [3.0, 1.0])
    assert law.log_mass() == -INF
    for call in (lambda: law.sample(seed=KEY), lambda: law.log_prob([2.5, 0.5])):
        with pytest.raises(ValueError, match="rising values"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: JointOrderStatistics(FIVE, (2, 2)), "repeat"),
        (lambda: JointOrderStatistics(FIVE, (5, -1)), "repeat"),
        (lambda: JointOrderStatistics(FIVE, (-1, -2)), "fall"),
        (lambda: JointOrderStatistics(FIVE, (1, 6)), "out of range"),
        (lambda: JointOrderStatistics(FIVE, 2), "sequence"),
        (lambda: JointOrderStatistics(FIVE, (1, 2), [0.0, 1.0, 2.0]), "length 2"),
        (lambda: JointOrderStatistics(FIVE, (1, 2), [0.0, 1.0], [1.0, 0.0]), "Swap"),
        (lambda: JointOrderStatistics(FIVE, (1, 2)).log_prob(np.zeros(3, "f")), "length 2"),
        (
            lambda: JointOrderStatistics(
                tfd.Normal(np.zeros(400, "f"), 1), (100, 200, 300), [0, 1, 2.0], [2, 3, 4.0]
            ),
            "states.*limit",
        ),
        (
            lambda: jax.eval_shape(
                jax.grad(lambda x: JointOrderStatistics(FIVE, (1, 2), x).sample(seed=KEY)[0]), 0.0
            ),
            "expectation",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("ranks", [tuple(range(1, 21)), (3, 4, 17, 30)], ids=["first 20", "with gaps"])
def test_any_number_of_ranks_of_copies(ranks):
    law, life = (
        JointOrderStatistics(tfd.Sample(tfd.Exponential(np.float64(2)), 30), ranks),
        stats.expon(scale=0.5),
    )
    y, gaps = life.ppf(np.array(ranks) / 31), np.diff([0, *ranks, 31]) - 1
    counts = stats.multinomial(30 - len(ranks), np.diff([0, *life.cdf(y), 1]))
    expected = counts.logpmf(gaps) + np.log(special.perm(30, len(ranks))) + life.logpdf(y).sum()
    np.testing.assert_allclose(law.log_prob(np.stack([y, y[::-1]])), [expected, -np.inf], 1e-10)
    means = np.cumsum(0.5 / np.arange(30, 0, -1))[np.array(ranks) - 1]
    assert_mean(law.sample(5000, seed=KEY), means)


@pytest.mark.slow
def test_the_moments_of_free_ranks():
    law, waits = (
        JointOrderStatistics(tfd.Sample(tfd.Exponential(1.0), 30), range(1, 21)),
        1 / np.arange(30, 10, -1),
    )
    np.testing.assert_allclose([law.mean(), law.variance()], [waits.cumsum(), (waits**2).cumsum()], 1e-4)


@pytest.mark.slow
def test_the_moments_of_ranks_in_windows():
    """The least and greatest of three uniforms have a density in proportion to their distance."""
    low, high = np.array([[[0.1, 0.3], [0.25, 0.5]], [[0.6, 0.9], [0.25, 1]]], "f")
    law = JointOrderStatistics(tfd.Sample(tfd.Uniform(), 3), (1, 3), low, high)
    for row, (mean, variance) in enumerate(zip(law.mean(), law.variance(), strict=True)):
        grid = np.meshgrid(
            *(a + (b - a) * np.arange(0.5, 1000) / 1000 for a, b in zip(low[row], high[row], strict=True))
        )
        y, weights = np.reshape(grid, (2, -1)), np.maximum(grid[1] - grid[0], 0).ravel()
        np.testing.assert_allclose(mean, np.average(y, 1, weights), 1e-4)
        np.testing.assert_allclose(variance, np.diag(np.cov(y, aweights=weights)), 1e-3, 1e-9)
