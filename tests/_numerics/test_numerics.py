"""The numerical routines, against NumPy, SciPy and JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special

from jaxtos._families.continuous.special import Gamma
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._numerics import elementary, normal
from jaxtos._numerics.incomplete import log_beta_tails, log_gamma_tails
from jaxtos._numerics.random import BatchStream, Level, Stream, threefry
from jaxtos._numerics.roots import Residual, find_root
from jaxtos._numerics.running import running_max, running_sum
from jaxtos._numerics.selection import kth_smallest

RNG = np.random.default_rng(0)


def test_the_generator_is_jaxs_threefry():
    seed, counters = jnp.array([123, 2**32 - 5], np.uint32), RNG.integers(2**32, size=200, dtype=np.uint32)
    np.testing.assert_array_equal(
        jnp.concatenate(threefry(seed, *counters.reshape(2, -1))), threefry_2x32(seed, counters)
    )


def test_integers_are_the_top_of_an_exact_product():
    stream, draws, bound = Stream.of(jax.random.key(0)), jnp.arange(1000, dtype=np.uint32), 2**31 - 7
    high, low = (word.tolist() for word in stream.words(0, draws, ()))
    assert stream.integers(draws, bound).tolist() == [
        ((a << 32) + b) * bound >> 64 for a, b in zip(high, low, strict=True)
    ]


@pytest.mark.usefixtures("x64")
def test_the_vectorised_logs():
    x = np.concatenate(
        [np.logspace(-300, 300, 3000), RNG.uniform(-0.99, 1, 3000), [0, -1, -2, np.inf, np.nan]]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=6e-16)
        np.testing.assert_allclose(jax.jit(elementary.log1p)(x), np.log1p(x), rtol=6e-16)
    np.testing.assert_array_equal(jax.jit(materialize_if_large)(x), x)


def test_the_normal_tail_and_its_inverse(dtype):
    t = np.logspace(-3, 6, 2000).astype(dtype)
    log_p, eps = special.log_ndtr(-t.astype(float)), np.finfo(dtype).eps
    np.testing.assert_allclose(normal.log_upper_tail(t), log_p, rtol=8 * eps)
    np.testing.assert_allclose(normal.invert_upper_tail(log_p.astype(dtype)), t, rtol=6 * eps, atol=2 * eps)


def test_a_last_halley_step_lands_within_the_tolerance(dtype):
    """The log survival function of a Gamma of shape 2, from guesses on both sides of an unchecked step."""
    roots = np.geomspace(1.7, 300, 40)[:, None] + np.zeros(41)
    guess, targets = roots * (1 + np.linspace(-1, 1, 41) ** 5 / 2), (roots - np.log1p(roots)).astype(dtype)
    tolerance = 4 * np.finfo(dtype).eps * (1 + targets)

    def residual(x):
        return Residual(x - jnp.log1p(x) - targets, x / (1 + x), 1 / (x * (1 + x)))

    x = find_root(
        residual, 0 * targets, np.inf + targets, guess=guess.astype(dtype), anchor=0, tolerance=tolerance
    )
    x = np.asarray(x, np.longdouble)
    assert (np.abs(x - np.log1p(x) - targets) <= 1.5 * tolerance).all()


def test_roots_of_steps_are_exact(dtype):
    roots = np.array([-1e30, -3.3, 0, 1e-30, 7, 1e38], dtype)
    everything = jnp.full(6, jnp.inf, dtype)
    found = find_root(lambda x: Residual(jnp.where(x >= roots, 1, -1).astype(dtype)), -everything, everything)
    np.testing.assert_array_equal(found, roots)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 3), (9, 8), (30, 4), (60, 25)])
def test_selection(n, k, dtype):
    values = RNG.choice([-np.inf, np.inf, 0, *RNG.normal(size=20)], (n, 100)).astype(dtype)
    np.testing.assert_array_equal(
        jax.jit(kth_smallest, static_argnums=1)(values, k), np.sort(values, 0)[k - 1]
    )


def test_running_totals():
    x = RNG.random((5000, 2)).astype(np.float32)
    np.testing.assert_allclose(jax.jit(running_sum)(x), np.cumsum(x, 0, float), rtol=1e-6)
    np.testing.assert_array_equal(jax.jit(running_max)(x), np.maximum.accumulate(x))


def test_the_short_quadrature_for_ranks_has_every_digit(x64):
    ranks = np.array([1.0, 2, 3, 10, 500, 1e5])
    a, b, level = (x.ravel() for x in np.meshgrid(ranks, ranks, [1e-12, 1e-3, 0.2, 0.45, 0.6, 0.999]))
    x = special.betaincinv(a, b, level)
    log_cdf, log_sf = log_beta_tails(*map(jnp.asarray, (a, b, np.log(x), np.log1p(-x))), are_ranks=True)
    np.testing.assert_allclose(log_cdf, np.log(special.betainc(a, b, x)), atol=1e-11, rtol=0)
    np.testing.assert_allclose(log_sf, np.log(special.betaincc(a, b, x)), atol=1e-11, rtol=0)


def test_a_gammas_first_guess_is_close_enough_for_one_step():
    shapes = np.geomspace(1, 1e4, 30, dtype=np.float32)[:, None, None]
    log_p, is_upper = -np.geomspace(0.7, 40, 50, dtype=np.float32)[:, None], np.array([False, True])
    level = Level(np.exp(log_p), log_p, is_upper)
    x = np.asarray(jax.jit(Gamma._guess)(Gamma(shapes, np.float32(1)), level), float)
    tails = np.where(is_upper, special.gammaincc(shapes, x), special.gammainc(shapes, x))
    tolerance = 4 * np.finfo(np.float32).eps * (1 - log_p)  # of the search, whose step cubes the error
    assert (np.abs(np.log(tails) - log_p) ** 3 < tolerance).all()


def test_no_two_values_of_a_stream_share_their_bits():
    """At the places where a product of the slot and the batch's size would wrap, and in forked streams."""
    corners = np.array([0, 1, 2**12, 2**16, 2**20, 2**31, 2**32 - 1], np.uint32)
    stream = BatchStream(Stream.of(jax.random.key(0)).seed, corners)
    words = [x.words(corners, corners, corners.shape) for x in (stream, stream.fork(0), stream.fork(1))]
    assert len(np.unique(np.moveaxis(words, 1, -1).reshape(-1, 2), axis=0)) == 3 * len(corners) ** 3
    with pytest.raises(ValueError, match="share their random bits"):
        Stream(stream.seed).over((2**16, 2**16 + 1))


@pytest.mark.slow
def test_a_large_array_of_gamma_tails_and_their_slopes_by_the_shape(dtype):
    """It has a form of its own for ordinary shapes. The slope is against differences of SciPy's values."""
    a = np.geomspace(0.75, 50, 128).astype(dtype)[:, None]
    x = (a * np.exp(np.sinh(np.linspace(-4, 4, 129)) / 12)).astype(dtype)

    def exact(a):
        return np.log([special.gammainc(a, x.astype(float)), special.gammaincc(a, x.astype(float))])

    @jax.jit
    def with_slopes(a):
        return jax.jvp(lambda a: jnp.stack(log_gamma_tails(a, x, np.log(x))), (a,), (jnp.ones_like(a),))

    (logs, slopes), a = with_slopes(a), a.astype(float)
    is_nearer, tolerance = exact(a) < -0.5, 1e-12 if dtype == np.float64 else 1e-5
    np.testing.assert_allclose(logs[is_nearer], exact(a)[is_nearer], tolerance, tolerance)
    expected = (exact(a + 1e-5) - exact(a - 1e-5)) / 2e-5
    np.testing.assert_allclose(slopes[is_nearer], expected[is_nearer], 1e-7 + 10 * tolerance)
