"""Many parameter sets: neither chunks nor a long `vmap` may change a draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows


@pytest.mark.slow
def test_new_parameters_for_every_draw():
    locs = np.linspace(-3, 3, 100_003, dtype=np.float32)  # a prime: the last chunk is padded

    def draw(locs, low):
        return jaxtos.sample(KEY, [tfd.Normal(locs, 1.0), tfd.Exponential(1.0)], 1, low)

    def log_survival(y):
        return special.log_ndtr(locs - y.astype(float)) - y

    y = np.asarray(draw(locs, 0.5))
    assert_follows(
        np.random.default_rng(0).permutation(np.exp(log_survival(y) - log_survival(np.array(0.5)))), float
    )
    lows = np.where(np.arange(len(locs)) == 77, np.inf, 0.5).astype(np.float32)
    np.testing.assert_allclose(jax.jit(draw)(locs, lows), np.where(lows == 0.5, y, np.nan), rtol=1e-5)
    for call in (draw, lambda *args: jax.eval_shape(lambda: draw(*args))):
        with pytest.raises(ValueError, match="probability zero"):
            call(locs, lows)


def every_layout(key, a, b):
    """Single, stacked and trailing groups, with a batch of their own."""
    components = [
        tfd.Normal(a, jnp.array([1.0, 2.0])),
        tfd.Normal(1.0, jnp.array([1.0, 1.0]) + b),
        tfd.Independent(tfd.Logistic(jnp.arange(3.0), 1 + b), 1),
        tfd.Sample(tfd.Uniform(0.0, 4 + a), 2),
    ]
    return jaxtos.sample(key, components, 3, b, shape=3)


@jax.jit
@jax.value_and_grad
def total_and_slope(a, b):
    return every_layout(KEY, a, b).sum()


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 3000])
def test_vmap_gives_the_draws_of_a_loop(size):
    keys, a = jax.random.split(KEY, size), jnp.linspace(0, 1, size)
    y, one = jax.jit(jax.vmap(every_layout))(keys, a, 1 - a), jax.jit(every_layout)
    assert (y >= 1 - a[:, None, None]).all()
    for i in (0, 1, size // 2, size - 1):
        np.testing.assert_allclose(y[i], one(keys[i], a[i], 1 - a[i]), rtol=1e-4)


@pytest.mark.parametrize("shape", [(200, 300), (300, 2), (2, 300)], ids=str)
@pytest.mark.slow
def test_nested_vmap_and_its_gradient(shape):
    a, b = (np.linspace(0.1, 1, size, dtype=np.float32) for size in shape)
    grid = jax.jit(jax.vmap(jax.vmap(total_and_slope, (None, 0)), (0, None)))(a, b)
    for i, j in [(0, 1), (-1, 0), (1, -1)]:
        expected = total_and_slope(a[i], b[j])
        assert np.isfinite(expected).all()
        np.testing.assert_allclose([part[i, j] for part in grid], expected, rtol=1e-4)


@pytest.mark.slow
def test_memory_does_not_follow_the_batch():
    def draw(loc):
        return jaxtos.sample(KEY, tfd.Normal(loc + jnp.arange(5.0), 1.0), 3, 1.0)

    program = jax.jit(jax.vmap(draw)).lower(jnp.zeros(10**6)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100e6


@pytest.mark.slow
def test_a_large_batch_is_worked_through_in_bounded_memory():
    """Not counting the parameters, nor the results."""
    rates = jax.ShapeDtypeStruct((100_000, 125), np.float32)
    for call in (
        lambda parts: jaxtos.sample(KEY, parts, 30, high=5.0),
        lambda parts: jaxtos.sample_components(KEY, parts, 30, high=5.0).value,
        lambda parts: jaxtos.log_mass(parts, 30, high=5.0),
    ):
        program = jax.jit(lambda rates, call=call: call(tfd.Exponential(rates))).lower(rates).compile()
        assert program.memory_analysis().temp_size_in_bytes < 0.5e9


def test_each_chunk_of_a_batch_has_its_own_law():
    rates = np.linspace(0.5, 2, 3000, dtype=np.float32)
    parts, cdf = tfd.Exponential(rates[:, None] * np.ones(125, np.float32)), stats.beta(30, 96).cdf
    mass = cdf(-np.expm1(-0.2 * rates))
    np.testing.assert_allclose(jaxtos.log_mass(parts, 30, high=0.2), np.log(mass), atol=1e-4, rtol=1e-4)
    y = np.asarray(jaxtos.sample(KEY, parts, 30, high=0.2, method="pivot"))
    assert_follows(np.random.default_rng(0).permutation(cdf(-np.expm1(-y * rates)) / mass), float)
