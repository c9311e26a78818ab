"""Joint ranks cost only what their windows need."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
from conformance import KEY, assert_follows, assert_shares, differences
from jaxtos import JointOrderStatistics
from jaxtos._rules.automata.counts import Counts, automaton_of
from paths import count_paths, patterns

INF = np.inf
RATES = np.array([0.4, 1.1, 0.7, 1.5, 0.9])


def test_the_counts_automaton_accepts_each_outcome_within_its_limits_once():
    rng = np.random.default_rng(0)
    for _ in range(40):
        typical, slack = np.sort(rng.integers(1, 5, 3)), rng.choice([0, 0, 1, 5], (2, 3))
        least, most = typical - slack[0], typical + slack[1]
        counts, kept = Counts.of(5, least, most).without_empty()
        under = (patterns(5, 4)[..., None] <= np.arange(3)).sum(1)
        found = count_paths(
            automaton := automaton_of(counts), 5, [[kept.index(i)] if i in kept else [] for i in range(4)]
        )
        np.testing.assert_array_equal(found, ((least <= under) & (under <= most)).all(1))
        states = np.bincount(automaton.layers, (automaton.targets <= automaton.size).any(1).sum(1))
        assert states.max() <= counts.bound_on_states()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("form", "ranks", "low", "high"),
    [
        ("OneWindow", (1, 2, 4), [-INF, 0.5, 0.25], [3, 1.5, INF]),
        ("AtCuts", (2, 3), [-INF, 1], [1, INF]),
        pytest.param("AtCuts", (1, 3, 5), [0.25, 0.5, 1], [0.25, 1, 4], marks=pytest.mark.slow),
        pytest.param("Overlapping", (1, 2, 5), [0.25, 0, 0.5], [1, INF, 2], marks=pytest.mark.slow),
    ],
)
def test_each_form_by_brute_force(form, ranks, low, high):
    """One component is absent, and the last rank counts from the maximum."""
    parts, laws = tfd.Exponential(np.append(np.nan, RATES)), [stats.expon(scale=1 / x) for x in RATES]
    law = JointOrderStatistics(parts, (*ranks[:-1], ranks[-1] - 6), low, high, where=np.arange(6) > 0)
    assert type(law._state.request().rule.event).__name__ == form
    y, low, high = np.asarray(law.sample(4000, seed=KEY)), np.array(low, float), np.array(high, float)

    def mass(high):
        return brute.mass(laws, [(k, range(5)) for k in ranks], low, high, np.flatnonzero(low == high))

    assert np.exp(law.log_mass()) == pytest.approx(0 if (low == high).any() else mass(high), rel=1e-10)
    assert ((low <= y) & (y <= high)).all()
    for i in np.flatnonzero(low < high):
        assert_follows(y[:, i], lambda t, i=i: mass(np.where(np.arange(len(low)) == i, t, high)) / mass(high))


@pytest.mark.slow
def test_exactly_so_many_have_failed_by_a_traced_time():
    rates = np.repeat([0.4, 1.1], 100).astype("f")

    def exact(p):
        quick = np.arange(81)
        chances = -np.expm1(-p[0] * p[1] * np.array([0.4, 1.1]))
        return special.logsumexp(stats.binom.logpmf([80 - quick, quick], 100, chances[:, None]).sum(0))

    def log_mass(p, stack=list):
        t = p[0]
        return JointOrderStatistics(
            tfd.Exponential(p[1] * rates), (80, 81), stack([0.0, t]), stack([t, INF])
        ).log_mass()

    for p in np.array([[0.7, 1], [3, 1.5]]):
        value, slopes = jax.jit(jax.value_and_grad(log_mass))(p.astype("f"))
        np.testing.assert_allclose([value, *slopes], [exact(p), *differences(exact, p)], 2e-5, 1e-3)
    with pytest.raises(ValueError, match=r"low=\[-inf, t\]"):
        jax.jit(lambda p: log_mass(p, jnp.array))(p)


@pytest.mark.slow
def test_a_subset_of_a_given_size_and_its_tied_holders():
    chances = np.array([0.2, 0.5, 0.9, 0.6, 0.3])
    x, weights = brute.outcomes(np.stack([1 - chances, chances], 1))
    weights *= x.sum(1) == 2
    law = JointOrderStatistics(tfd.Bernoulli(probs=chances.astype("f")), (3, 4), [-INF, 1], [0, INF])
    assert law.log_mass() == pytest.approx(np.log(weights.sum()), rel=1e-5)
    draws, weights = law.sample_components(KEY, 30_000), weights / weights.sum()
    assert_shares(draws.components @ 2 ** np.arange(5)[::-1], weights)
    assert_shares(
        draws.index @ np.array([5, 1]), np.einsum("o,oi,oj->ij", weights, (1 - x) / 3, x / 2).ravel()
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_copies_at_given_points_split_into_stretches():
    """After the 20th of 30 exponentials, the other 10 start afresh. Just 3 more fail within a time of 1/2."""
    seen, lives = np.linspace(0.1, 1, 20), tfd.Sample(tfd.Exponential(np.float64(1)), 30)
    law = JointOrderStatistics(lives, (*range(1, 21), 22, 24), [*seen, 0, 1.5], [*seen, 1.5, INF])
    x = np.asarray(law.sample_components(KEY, 10_000).components)
    assert (np.sort(x)[:, :20] == seen).all()
    counts = stats.binom.pmf([2, 3], 10, -np.expm1(-0.5))
    assert_shares((x <= 1.5).sum(1) - 22, counts / counts.sum())
    assert_shares(x.argmin(1), np.full(30, 1 / 30))
    assert_follows(
        x.max(1, where=x <= 1.5, initial=0),
        lambda y: counts @ (np.expm1(1 - y) / np.expm1(-0.5)) ** np.array([2, 3]) / counts.sum(),
    )
    expected = (
        special.factorial(10)
        / special.factorial(6)
        * np.exp(-0.2 - 7 * 0.7)
        * np.expm1(-0.2)
        * (np.exp(-0.7) - np.exp(-0.2))
    )
    assert law.prob([*seen, 1.2, 1.7]) == pytest.approx(expected / counts.sum(), rel=1e-10)


def test_a_large_event_is_reduced_before_anything_is_built():
    normals = tfd.Normal(np.linspace(0, 1, 365, dtype="f"), 1)

    def top_five(t):
        return JointOrderStatistics(normals, range(-5, 0), [-INF] * 4 + [t]).sample(seed=KEY)

    assert jax.eval_shape(top_five, 3.0).shape == (5,)
