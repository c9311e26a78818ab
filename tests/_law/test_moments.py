"""Each integral over Y is right or refused, and so is its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

from jaxtos import JointOrderStatistics, OrderStatistic
from jaxtos._law.moments.marginals import _GivenTheOthers


@pytest.mark.slow
def test_gradient_beside_a_nearly_constant_component(dtype):
    """The greatest moves with that component whenever it is the greatest."""

    def expected_best(known, scale):
        locs, scales = jnp.stack([0.2, known, 0.4]), jnp.stack([0.5, scale, 1.0])
        return OrderStatistic(tfd.Normal(locs, scales), -1).mean()

    known, scales = (
        x.ravel().astype(dtype)
        for x in np.meshgrid([-1.0, -0.3, 0.9, 1.0, 2.7], [1e-20, 1e-9, 1e-7, 1e-6, 1e-5])
    )
    found = jax.jit(jax.vmap(jax.grad(expected_best)))(known, scales)
    expected = stats.norm.cdf(known[:, None].astype(float), [0.2, 0.4], [0.5, 1.0]).prod(1)
    np.testing.assert_allclose(found, expected, rtol=2e-3 if dtype == np.float32 else 1e-6)


def test_a_heavy_tail_is_right_or_nan():
    """The last spread is a float32, but most of it comes from values that are not."""
    sigmas = np.float32([0.5, 2, 4, 5, 7])
    found = jax.jit(lambda x: OrderStatistic([tfd.LogNormal(0.0, x)], 1).stddev())(sigmas)
    np.testing.assert_allclose(found, [*stats.lognorm(sigmas[:-1].astype(float)).std(), np.nan], rtol=2e-4)


@pytest.mark.slow
def test_mass_that_no_float_tells_apart():
    """Beside 0 a Gamma's cdf is a power, and a Weibull's of so small a shape is not yet one."""
    shapes = np.float32([[0.01, 0.03], [0.1, 0.2]])
    found = jax.jit(lambda x: OrderStatistic(tfd.Gamma(x, 1.0), 1).index_probs())(shapes)
    np.testing.assert_allclose(found[:, 0], special.betainc(*shapes.T.astype(float), 0.5), rtol=2e-4)
    found = OrderStatistic(tfd.Beta(1.0, np.float32([[0.05, 0.02], [0.2, 0.2]])), 1).index_probs()
    np.testing.assert_allclose(found[:, 0], [5 / 7, 1 / 2], rtol=2e-4)
    with pytest.raises(ValueError, match="no float tells apart"):
        OrderStatistic(tfd.Weibull(np.float32([1e-3, 2e-3]), 1.0), 1).index_probs()


@pytest.mark.slow
def test_the_gradient_of_a_moment_that_lies_past_the_floats():
    index = np.float32([1.01, 1.05, 3])
    mean = jax.vmap(jax.grad(lambda *x: OrderStatistic([tfd.Pareto(*x)], 1).mean(), (0, 1)))
    expected = -1 / (index - 1) ** 2, index / (index - 1)
    np.testing.assert_allclose(jax.jit(mean)(index, np.ones(3, "f")), expected, rtol=1e-3)


def test_a_large_batch_has_bounded_memory():
    means = jax.jit(lambda rates: OrderStatistic(tfd.Exponential(rates), 1).mean())
    program = means.lower(jax.ShapeDtypeStruct((100_000, 3), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e8
    rates = np.random.default_rng(0).lognormal(0, 3, (100_000, 3)).astype(np.float32)
    np.testing.assert_allclose(program(rates), 1 / rates.sum(1), rtol=2e-5)


@pytest.mark.slow
def test_the_search_climbs_a_steep_tail_far_from_zero(x64):
    """On its way it leaves so many panels waiting that it takes the newest first."""
    gaps, spread = np.linspace(-3, 3, 13), np.hypot(1, 0.01)
    means = jax.grad(lambda x: OrderStatistic(tfd.Normal(x, np.array([1, 0.01])), -1).mean().sum())
    found = jax.jit(means)(1000 + np.stack([0 * gaps, gaps], 1))
    np.testing.assert_allclose(found[:, 1], stats.norm.cdf(gaps / spread), rtol=1e-7)


def test_the_density_of_a_rank_within_the_windows_of_the_others(x64):
    """Of two uniforms, the least is at y and the greatest over 0.6 with the density 2 (1 - max(y, 0.6))."""
    parts = [tfd.Uniform(0.0, 1.0)] * 2
    request = JointOrderStatistics(parts, (1, 2), low=[0.0, 0.6], dtype=np.float64)._arguments().request()
    law = _GivenTheOthers(OrderStatistic(parts, np.array([1, 2]), dtype=np.float64)._problem().base, request)
    found = jax.jit(lambda law, y: jnp.exp(law.log_density(y)))(law, np.array([[0.3, 0.7], [0.9, 0.8]]))
    np.testing.assert_allclose(found, [[0.8, 1.4], [0.2, 1.6]], rtol=1e-6)
