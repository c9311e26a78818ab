"""Derivatives at a probability of 0 or 1, and of answers that are NaN. The oracles are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_mean
from jaxtos import Dependent, Empirical, OrderStatistic, Rank, log_mass

CHANCES = np.array([[0, 0.02, 0.05], [1, 0.02, 0.05], [0.3, 0, 1], [0.1, 0.2, 0.3]])


def importances(p):
    """In two out of three: the chance that just one of the other two has failed."""
    a, b = np.roll(p, 1, -1), np.roll(p, 2, -1)
    return a * (1 - b) + b * (1 - a)


def two_of_three(chances):
    return log_mass(tfd.Bernoulli(probs=chances), -2, 1)


def weak_or_strong(weak):
    kinds = tfd.Categorical(probs=jnp.stack([weak, 1 - weak], -1))
    return tfd.MixtureSameFamily(kinds, tfd.Exponential(jnp.array([1.0, 0.5])))


@pytest.mark.slow
def test_importance_of_a_part_that_is_sure_to_work_or_to_fail(dtype):
    chances = CHANCES.astype(dtype)
    slopes = jax.jit(jax.grad(lambda p: jnp.exp(two_of_three(p)).sum()))
    tolerance = 200 * np.finfo(dtype).eps * (1 + 10 * (dtype == np.float64))  # the log of the step is rounded
    np.testing.assert_allclose(slopes(chances), importances(CHANCES), atol=tolerance)
    # With two parts sure to work the log mass is -inf, and its derivative by those two is infinite.
    assert np.isnan(slopes(chances * np.array([0, 0, 1], dtype))[:, :2]).all()


def test_the_value_at_a_boundary_is_exact_under_differentiation():
    def pmf(rate):
        return OrderStatistic([tfd.Poisson(rate)], 1).prob(jnp.arange(3.0))

    value, slope = jax.jit(lambda rate: jax.jvp(pmf, [rate], [1.0]))(0.0)
    assert value.tolist() == [1, 0, 0]
    np.testing.assert_allclose(slope, [-1, 1, 0], atol=1e-4)


@pytest.mark.parametrize("low", [39.0, 200.0])
def test_a_step_that_would_change_the_answer_is_not_taken(low):
    """Far out, the least weight on a heavier tail outweighs the rest. Other derivatives must not suffer."""

    def survived(weights, rate):
        parts = tfd.Exponential(jnp.stack([rate, 0.01]))
        return log_mass([tfd.MixtureSameFamily(tfd.Categorical(probs=weights), parts)], 1, low)

    value, (by_weights, by_rate) = jax.value_and_grad(survived, (0, 1))(jnp.array([1.0, 0.0]), 1.0)
    assert (value, by_rate) == pytest.approx((-low, -low), 1e-5) and np.isnan(by_weights[1])


COUNTS = {  # a law with its parameter at a boundary, that boundary, and the derivative there of P(X = 0)
    "Binomial": (lambda p: tfd.Binomial(5.0, probs=p), 0.0, -5),
    "NegativeBinomial": (lambda p: tfd.NegativeBinomial(3.0, probs=p), 0.0, -3),
    "Geometric": (lambda p: tfd.Geometric(probs=p), 1.0, 1),
    "ProbitBernoulli": (lambda p: tfd.ProbitBernoulli(probs=p), 0.0, -1),
    "Skellam": (lambda rate: tfd.Skellam(rate, 2.0), 0.0, np.exp(-2)),  # P(1) - P(0) for the second count
}


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", COUNTS)
def test_counts_at_a_boundary(name):
    law, boundary, expected = COUNTS[name]
    assert jax.grad(lambda x: OrderStatistic([law(x)], 1).prob(0.0))(boundary) == pytest.approx(
        expected, abs=1e-8
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_table_a_system_and_a_factor_at_a_boundary():
    assert jax.grad(lambda w: Empirical([0.0, 1.0], jnp.stack([w, 4.0])).cdf(0.0))(0.0) == pytest.approx(0.25)

    def top_event(p):  # a, or both b and c
        return jnp.exp(log_mass(tfd.Bernoulli(probs=p), Rank(-1, [0, Rank(1, [1, 2])]), 1))

    np.testing.assert_allclose(jax.grad(top_event)(jnp.array([0.1, 0.0, 0.3])), [1, 0.27, 0], atol=1e-10)

    def any_fails(stress, p):
        parts = Dependent(tfd.Bernoulli(probs=stress), lambda z: tfd.Bernoulli(probs=p * (1 + z)))
        return jnp.exp(log_mass(parts, -1, 1))

    by_stress, by_part = jax.grad(any_fails, (0, 1))(0.0, jnp.array([0.0, 0.2]))
    np.testing.assert_allclose([by_stress, *by_part], [0.2, 0.8, 1], atol=1e-10)


@pytest.mark.slow
def test_draws_and_moments_at_a_weight_of_zero():
    """The mean is 2 - weak."""

    def draws(weak):
        return jaxtos.sample(KEY, [weak_or_strong(weak)], 1, shape=20_000)

    assert_mean(jax.jvp(draws, [0.0], [1.0])[1], -1)
    assert jax.grad(lambda w: OrderStatistic([weak_or_strong(w)], 1).mean())(0.0) == pytest.approx(-1, 1e-3)


@pytest.mark.slow
def test_what_has_no_derivative_at_a_boundary_gives_nan_for_that_parameter_alone():
    def total(p):
        return jaxtos.expectation(jnp.sum, KEY, tfd.Bernoulli(probs=p), 1, num_draws=1000)

    assert np.isnan(jax.grad(total)(jnp.array([0.0, 0.5]))).tolist() == [True, False]
    assert np.isnan(jax.grad(lambda w: jaxtos.tabulate([weak_or_strong(w)], 1).quantile(0.5))(0.0))
    curvature = jax.hessian(two_of_three)(jnp.array([0.0, 0.2, 0.5]))
    assert np.isnan(curvature[0, 0]) and curvature[1, 1] == pytest.approx(-1 / 0.2**2, 1e-4)


def race(scales):
    return [tfd.Exponential(1 / scales), tfd.Exponential(0.5)], 1


def over_itself(y):
    return y / jax.lax.stop_gradient(jnp.nan_to_num(y, nan=1))


ANSWERS = {  # and the derivative at a scale of 2, where the first of the two has the rate 1
    "log_mass": (lambda s: log_mass(*race(s), 1.0), 0.25),
    "cdf": (lambda s: OrderStatistic(*race(s)).cdf(1.0), -0.25 / np.e),
    "prob": (lambda s: OrderStatistic(*race(s)).prob(2.0, index=1), 0.25 / np.e**2),
    "draws": (lambda s: over_itself(jaxtos.sample(KEY, *race(s))), 0.25),
    "quantile": (lambda s: OrderStatistic(*race(s)).quantile(0.5), 0.25 * np.log(2)),
    "stddev": (lambda s: OrderStatistic(*race(s)).stddev(), 0.25),
    "index_probs": (lambda s: OrderStatistic(*race(s)).index_probs()[..., 1], 0.125),
    "table": (lambda s: jaxtos.tabulate(*race(s)).quantile(0.5), 0.25 * np.log(2)),
    "factor": (lambda s: log_mass(Dependent(tfd.Bernoulli(probs=0.5), lambda _: race(s)[0]), 1, 1.0), 0.25),
}


@pytest.mark.slow("prob", "quantile", "stddev", "index_probs", "table", "factor")
@pytest.mark.parametrize("name", ANSWERS)
def test_an_invalid_row_has_a_gradient_of_nan_unless_it_is_masked(name):
    answer, expected = ANSWERS[name]
    gradient = jax.jit(jax.grad(lambda s, is_kept: jnp.where(is_kept, answer(s), 0).sum()))
    slopes = gradient(jnp.array([2.0, -1.0, -1.0]), jnp.array([True, True, False]))
    np.testing.assert_allclose(slopes[:2], [expected, np.nan], rtol=1e-3)
    assert slopes[2] == 0 or (name in ("cdf", "stddev", "index_probs") and np.isnan(slopes[2]))


def test_grad_with_no_jit_beside_a_row_of_no_mass():
    def failed(scale):
        return jnp.exp(log_mass(*race(scale), high=jnp.array([0.0, 1.0]))).sum()

    assert jax.grad(failed)(2.0) == pytest.approx(-0.25 * stats.expon.sf(1), 1e-5)


@pytest.mark.slow
def test_tangents_that_add_up_to_zero_still_give_nan():
    def around_one(width):
        return log_mass([tfd.Exponential(1.0)], 1, 1 - width, 1 + width)

    def both_fail(p):
        return log_mass(tfd.Bernoulli(probs=jnp.stack([p, 1 - p])), 1, 1)

    for function, x in ((around_one, -0.5), (both_fail, 0.0)):
        assert np.isnan(jax.jit(jax.jacfwd(function))(x))
