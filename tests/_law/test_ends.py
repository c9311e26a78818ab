"""The ends of the ranges: components that are infinite, and windows too rare for their dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows, assert_shares
from jaxtos import OrderStatistic, log_mass, sample, sample_components

INF = np.inf
LOGITS = np.array([1.0, -0.5, 0.3, 2.0], "f")
# The largest is finite in the first two rows, and infinite in the others.
MASKED = np.array([[1, -INF, 0.3, 2], [-INF, -INF, -INF, 0.5], [-INF] * 4, [INF, 0, INF, -INF]], "f")
CHANCES = np.array([*special.softmax(MASKED[:2], -1), [0.25] * 4, [0.5, 0, 0.5, 0]])
TOPS = special.logsumexp(MASKED, -1)


def gumbels(logits):
    return tfd.Gumbel(logits, 1.0)


def test_traced_infinite_locations_in_masses_and_draws():
    low, high = np.array([[0, -INF, INF, -INF], [INF, 0, INF, -INF]], "f")[..., None]

    @jax.jit
    def answers(logits):
        one = jax.vmap(lambda key: sample(key, gumbels(logits), -1))(jax.random.split(KEY, 5000))
        return log_mass(gumbels(logits), -1, low, high), one

    masses, y = answers(MASKED)
    under = np.exp(-np.exp(TOPS))
    np.testing.assert_allclose(np.exp(masses), [1 - under, under, TOPS == INF, TOPS == -INF], 1e-5)
    assert_follows(y[:, 0], lambda y: np.exp(-np.exp(TOPS[0] - y)))
    assert (y[:, 2:] == TOPS[2:]).all()


@pytest.mark.slow
def test_concrete_infinite_locations_tie_at_random():
    law = OrderStatistic(gumbels(MASKED), -1)
    np.testing.assert_allclose(law.index_probs(), CHANCES, 2e-4)
    np.testing.assert_allclose(law.prob(np.array([[-INF], [INF]], "f")), [TOPS == -INF, TOPS == INF])
    draws = sample_components(KEY, gumbels(MASKED), -1, shape=5000)
    assert (np.asarray(draws.components) == MASKED)[:, np.isinf(MASKED)].all()
    for index, chances in zip(draws.index.T, CHANCES, strict=True):
        assert_shares(index, chances)
    assert np.exp(log_mass(tfb.Exp()(gumbels(MASKED)), -1, 0.0, 0.0)).tolist() == [0, 0, 1, 0]


@pytest.mark.slow
def test_a_traced_mask_in_the_integrals():
    def chosen(logits):
        logs = log_mass(gumbels(logits), -1, index=3)
        return logs[:2].sum(), (logs, OrderStatistic(gumbels(logits), -1).mean())

    slopes, (logs, mean) = jax.jit(jax.grad(chosen, has_aux=True))(MASKED)
    np.testing.assert_allclose(np.exp(logs[:2]), CHANCES[:2, 3], 2e-4)
    assert np.isnan(logs[2])  # a tie at infinity, which no code foresaw
    np.testing.assert_allclose(slopes[:2], np.eye(4)[3] - CHANCES[:2], atol=2e-4)
    np.testing.assert_allclose(mean, TOPS + np.euler_gamma, 2e-4)


def test_a_traced_rate_of_zero_never_fails_and_has_no_derivative():
    survival = jax.jit(jax.value_and_grad(lambda rates: log_mass(tfd.Exponential(rates), 1, 3.0)))
    value, slopes = survival(np.array([0, 0.25, 0.5], "f"))
    np.testing.assert_allclose([value, *slopes], [-2.25, np.nan, -3, -3], 1e-6)


@pytest.mark.slow
def test_what_cannot_follow_a_part_to_infinity_is_nan():
    def answers(logits):
        spared = jaxtos.Dependent(tfd.Bernoulli(probs=0.5, dtype="f"), lambda z: [tfd.Exponential(1 - z)])
        return log_mass(tfb.Exp()(gumbels(logits)), -1, 0.0, 0.0), log_mass(spared, 1, logits[0] * INF)

    assert np.isnan(jax.jit(answers)(MASKED[0])).all()


def test_the_slope_of_a_deep_draw_is_right_or_nan():
    """It is hazard(low) / hazard(y), which is within 1e-3 of 1."""
    slope = jax.jit(jax.grad(lambda low: sample(KEY, [tfd.Normal(0.0, 1.0)], 1, low, shape=100).mean()))
    found = np.array([slope(low) for low in np.geomspace(100, 1e6, 60, dtype="f")])
    assert np.isfinite(found[0]) and np.isnan(found[-1])
    np.testing.assert_allclose(found[np.isfinite(found)], 1, 0.03)


@pytest.mark.slow
def test_the_index_of_a_deep_window():
    def index(logits, key=KEY):
        return sample_components(key, gumbels(logits), -1, 0.0, 0.0, shape=20_000).index

    assert_shares(index(LOGITS + 15), special.softmax(LOGITS))
    assert_shares(jax.jit(index)(LOGITS + 7), special.softmax(LOGITS))
    assert (jax.jit(index)(LOGITS + 15) == -1).all()
    with pytest.raises(ValueError, match=r"swamps .* in float32.* Use float64"):
        jax.jit(lambda key: index(LOGITS + 15, key))(KEY)
    with pytest.raises(ValueError, match=r"swamps .* in float32"):
        index(LOGITS + 40)


@pytest.mark.slow
def test_many_shallow_components_are_not_too_deep():
    logits = np.full(999, 7, "f")  # the log mass is -1e6
    draws = jax.jit(lambda x: sample_components(KEY, gumbels(x), -1, 0.0, 0.0, shape=1000))(logits)
    assert_shares(draws.index < 333, [2 / 3, 1 / 3])


@pytest.mark.slow
def test_a_log_mass_that_overflows_is_not_called_zero():
    with pytest.raises(ValueError, match="even the log of its probability overflows in float32"):
        sample(KEY, [tfd.Gumbel(0.0, 1.0)], 1, high=-100.0)
    far = jax.jit(jax.value_and_grad(lambda shape: log_mass([tfd.Gamma(shape, 1.0)], 1, 1e25)))
    np.testing.assert_allclose(far(2.0), [-1e25, np.log(1e25) - special.digamma(2)], 1e-5)


@pytest.mark.slow
def test_deep_gradients_by_a_parameter_and_the_ends_of_an_infinite_law():
    def summaries(rate, low):
        law = OrderStatistic([tfd.Exponential(rate)], 1, low)
        return jnp.stack([law.quantile(0.5), law.mean()])

    slopes = jax.jit(jax.jacfwd(summaries))(1.0, np.array([100, 4e4, 1e8], "f"))
    np.testing.assert_allclose(slopes, [[-np.log(2), np.nan, np.nan], [-1, -1, np.nan]], 0.01)
    assert (OrderStatistic(tfd.Exponential([1.0, 0.0]), 2).quantile([0.0, 0.5, 1.0]) == INF).all()
