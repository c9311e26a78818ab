"""`tabulate`: its error bound is truthful, and it meets its tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import oracle
from cases import two_modes
from conformance import KEY, assert_follows, floats_away
from jaxtos._inputs.arguments import Arguments
from jaxtos._numerics.random import Stream
from jaxtos._samplers.methods import METHODS, choose_sampler
from jaxtos._samplers.table import inversion
from jaxtos._samplers.unrolled.sampler import Unrolled
from oracle import PAPER, Part, build

RNG = np.random.default_rng(0)
LEVELS = np.concatenate([RNG.random(300), 10 ** -RNG.uniform(1, 25, 40), 1 - 10 ** -RNG.uniform(1, 7, 20)])


def tabulate(parts, k, window, dtype):
    """With the bounds as arrays, so that finite and infinite ones share a program."""
    return jaxtos.tabulate(build(parts, dtype), k, *(np.asarray(x, dtype) for x in window))


@pytest.mark.slow("float64")
@pytest.mark.parametrize(
    ("parts", "k", "windows"),
    [
        (PAPER, 3, [(3, 8), (-np.inf, np.inf), (-6, 1), (400, np.inf), (5, 5.001)]),
        pytest.param([two_modes(0.25, 20)], 1, [(-np.inf, np.inf)], marks=pytest.mark.slow),
        pytest.param([Part("StudentT", df=0.5, loc=0, scale=1)], 1, [(-1e12, 1e12)], marks=pytest.mark.slow),
    ],
    ids=["paper", "modes", "heavy"],
)
def test_u_error_is_truthful_and_small(parts, k, windows, dtype):
    u = LEVELS.astype(dtype)
    for low, high in np.array(windows, dtype):
        table, cdf = tabulate(parts, k, (low, high), dtype), oracle.cdf_of(parts, k, low, high)
        y = np.asarray(table.quantile(u))
        levels, next_levels = (np.array([cdf(v) for v in floats_away(y, away)]) for away in (0, 1))
        assert np.abs(levels - u).max() <= table.u_error
        assert table.u_error <= (1e-10 if dtype == np.float64 else 1e-5) + 10 * (next_levels - levels).max()


@pytest.mark.slow
def test_atoms_are_exact():
    table = jaxtos.tabulate(tfd.Binomial(4.0, probs=0.625), 1)
    u = LEVELS.astype(np.float32)
    np.testing.assert_array_equal(table.quantile(u[:340]), stats.binom.ppf(u[:340], 4, 0.625).clip(0))
    np.testing.assert_array_equal(table.quantile(np.array([0, 1, 1.5, -1])), [0, 4, np.nan, np.nan])


@pytest.mark.slow
def test_tables_under_vmap_and_jit():
    lows = jnp.array([0.0, 30.0])
    mapped = jax.jit(jax.vmap(lambda low: jaxtos.tabulate(tfd.Normal(0.0, 1.0), 1, low)))(lows)
    for table in (mapped, jaxtos.tabulate(tfd.Normal(0.0, 1.0), 1, lows)):
        y = jax.jit(lambda table: table.sample(KEY, 20_000))(table)
        for column, low in zip(y.T, lows, strict=True):
            assert_follows(column, stats.truncnorm(float(low), np.inf).cdf)
        u = np.array([[0.25], [0.5], [0.75]])
        np.testing.assert_allclose(
            table.quantile(u), stats.truncnorm.ppf(u, np.asarray(lows), np.inf), rtol=1e-5
        )


def test_auto_tabulates_for_many_draws_only():
    request = Arguments.read(build(PAPER, np.float32), 3, 3, 8, None).request()
    assert isinstance(choose_sampler(request, 1, False), Unrolled)
    chosen = [choose_sampler(request, count, False) for count in (2, 10_000, 10**7)]
    assert chosen == [METHODS[name] for name in ("pivot", "regions", "inversion")]


@pytest.mark.slow("float64")
def test_rare_windows_leave_few_draws_to_solve(dtype):
    """Each failed piece costs a search for its draws, so their mass must not grow in the tails."""
    for window in [(400, np.inf), (4000, np.inf), (-np.inf, -200), (5, 5.001)]:
        assert tabulate(PAPER, 3, window, dtype)._table.failed_mass < 2e-3


@pytest.mark.slow
def test_the_most_extreme_random_bits_land_in_a_checked_piece(dtype, monkeypatch):
    table = jaxtos.tabulate(build([Part("Normal", loc=0, scale=1)], dtype), 1)
    assert table._table.failed_mass == 0  # so no draw is solved
    monkeypatch.setattr(Stream, "words", lambda *_: (jnp.arange(2, dtype=np.uint32), jnp.zeros(2, np.uint32)))
    y = jax.jit(lambda: inversion.draw_from(table._table, Stream.of(KEY), table._problem, 2))()
    np.testing.assert_allclose(y, np.array([1, -1]) * stats.norm.ppf(2.0**-64), rtol=1e-3)


@pytest.mark.slow
def test_the_median_of_many_normals_leaves_few_draws_to_solve():
    """It magnifies the rounding of the normal's cdf near its centre a hundredfold."""
    table = jaxtos.tabulate(tfd.Sample(tfd.Normal(0.0, 1.0), 10**4), 5000)
    assert table._table.failed_mass < 1e-4 and table.u_error < 1e-4
