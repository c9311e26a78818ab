"""`jaxtos.classic`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

from conformance import KEY, assert_follows, assert_shares
from jaxtos import classic
from jaxtos._numerics.choice import thresholds

pytestmark = pytest.mark.slow("float64")
N = 50_000


def test_a_table(dtype):
    weights = stats.binom.pmf(range(5), 4, 5 / 8)
    np.testing.assert_allclose(thresholds(jnp.asarray(weights)), [0.020, 0.152, 0.481, 0.847, 1], atol=5e-4)
    assert_shares(classic.from_table(KEY, np.arange(5), weights, shape=N), weights)


@pytest.mark.slow
def test_a_long_table_keeps_small_weights_in_float32():
    weights = np.tile([1, 0, 3], 10**6).astype(np.float32)
    assert_shares(classic.from_table(KEY, np.arange(len(weights)), weights, shape=N) % 3, [0.25, 0, 0.75])


def test_a_cdf_with_jumps_and_flat_parts(dtype):
    def cdf(x):
        return 0.5 * jnp.clip(x, 0, 1) + 0.25 * (x >= 0.5) + 0.25 * jnp.clip(x - 3, 0, 1)

    x = np.asarray(classic.from_cdf(KEY, cdf, shape=N))
    assert x.dtype == dtype and not ((x > 1) & (x < 3)).any()
    assert_follows(x, cdf, slack=1)


def test_conditionals(dtype):
    points = classic.from_conditionals(
        KEY, [jax.scipy.stats.norm.cdf, lambda y, x: jax.scipy.stats.norm.cdf(y, 2 * x)], shape=N
    )
    assert_follows(points[:, 0], stats.norm.cdf)
    assert_follows(points[:, 1] - 2 * points[:, 0], stats.norm.cdf)


def test_accept_reject_and_its_count(dtype):
    # The bound is met exactly, at x = 1.
    draws = classic.accept_reject(KEY, lambda x: -x * x / 2, tfd.Exponential(dtype.type(1)), 0.5, shape=N)
    assert_follows(draws.value, stats.halfnorm.cdf)
    assert (
        stats.nbinom.ppf(5e-7, N, chance := np.sqrt(np.pi / 2 / np.e))
        <= draws.proposals - N
        <= stats.nbinom.isf(5e-7, N, chance)
    )


def test_lahiri_in_two_dimensions(dtype):
    points = classic.lahiri(KEY, lambda p: p[0] * p[1] ** 2, [0, 0], [1, 2], 4, shape=(2, N // 2)).value
    assert points.shape == (2, N // 2, 2) and points.dtype == dtype
    assert_follows(points[..., 0], lambda x: x**2)
    assert_follows(points[..., 1], lambda y: (y / 2) ** 3)


def test_lahiri_discrete_and_mixed(dtype):
    assert_shares(classic.lahiri_discrete(KEY, [1, 0, 3, 6], shape=N).value, [0.1, 0, 0.3, 0.6])
    mixed = classic.lahiri_mixed(KEY, [0.5, 3], [0.25, 0.25], lambda x: x, 0, 1, 10, shape=N)
    assert_follows(mixed.value, lambda x: 0.5 * min(x, 1) ** 2 + 0.25 * (x >= 0.5) + 0.25 * (x >= 3), slack=1)


def test_rejection_is_never_quietly_wrong():
    def draw(bound, **options):
        return classic.lahiri(KEY, lambda x: x, 0, 1, bound, shape=2000, **options).value

    with pytest.raises(ValueError, match="bound is too low"):
        draw(0.9)
    with pytest.raises(ValueError, match=r"Ran out of tries.*max_proposals"):
        draw(1e6, max_proposals=5000)
    with pytest.raises(ValueError, match="NaN, negative"):
        classic.lahiri(KEY, lambda x: x, -1, 1, 1, shape=100)
    y = jax.jit(jax.vmap(draw))(jnp.array([0.9, 1.0, 1e9]))
    assert np.isnan(y[0]).all() and np.isnan(y[2]).all()
    assert_follows(y[1], lambda x: x**2)


@pytest.mark.parametrize(
    ("weights", "dtype"),
    [(None, "float32"), ([1, 2, 3, 4], "float32"), ([1, 2, 3, 4], "float64")],
    indirect=["dtype"],
)
def test_rows_with_and_without_replacement(weights, dtype):
    population, p = (
        {"id": np.arange(4), "twice": [[0, 0], [2, 2], [4, 4], [6, 6]]},
        np.array(weights or [1] * 4) / sum(weights or [4]),
    )
    for replace in (True, False):
        rows = jax.jit(
            lambda key, replace=replace: classic.from_population(
                key, population, 2, replace=replace, weights=weights, shape=N
            )
        )(KEY)
        assert (rows["twice"] == 2 * rows["id"][..., None]).all()
        chances = [
            p[a] * p[b] if replace else p[a] * p[b] / (1 - p[a]) * (a != b)
            for a, b in itertools.product(range(4), repeat=2)
        ]
        assert_shares(rows["id"] @ np.array([4, 1]), chances)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: classic.from_table(KEY, [1, 2], [1, -1]), "weights holds -1"),
        (lambda: classic.from_table(KEY, [1, 2], [1]), "2 entries"),
        (
            lambda: classic.from_population(KEY, [1, 2], 2, replace=False, weights=[1, 0]),
            "size=2 is more than the 1 rows",
        ),
        (lambda: classic.from_population(KEY, {"a": [1], "b": [1, 2]}, 1), "same length"),
        (lambda: classic.from_cdf(KEY, lambda x: 0.5 * jax.nn.sigmoid(x), shape=100), "does not rise"),
        (lambda: classic.lahiri(KEY, jnp.sum, [0, 0], [1, 0], 1), "zero size"),
        (lambda: classic.lahiri_mixed(KEY, [0, 1], [0.7, 0.7], jnp.sum, 0, 1, 1), "sum to at most 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "draw",
    [
        lambda a: classic.from_cdf(KEY, lambda x: jax.nn.sigmoid(x - a)),
        lambda a: classic.lahiri(KEY, lambda x: x**a, 0, 1, 1).value,
        lambda a: classic.from_table(KEY, [1.0, 2.0], jnp.array([a, 1])),
    ],
)
def test_biased_gradients_raise(draw):
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.grad(draw), 1.0)
