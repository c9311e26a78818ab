"""A law that comes out of `vmap` or `scan` is the batch of its slices. A `Dependent` keeps its order."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from jaxtos import Dependent, Empirical, OrderStatistic, Rank, log_mass

# Every axis has the length 3, so that a misaligned one would broadcast with no error.
OWN, SHARED = np.array([1.0, 2, 3], np.float32), np.array([0.1, 0.5, 4], np.float32)
TIMES = np.arange(1, 10, dtype=np.float32).reshape(3, 3) / 50
COIN = tfd.Bernoulli(probs=0.25)


class Staged(tfd.Distribution):
    """Its code is written for one element, and its array of rates is no batch."""

    def __init__(self, speed, rates):
        self.speed, self.rates = speed, rates
        super().__init__(np.float32, tfd.NOT_REPARAMETERIZED, False, True)

    def _event_shape(self):
        return ()

    def _cdf(self, x):
        return -jnp.expm1(-(self.speed * jnp.asarray(self.rates)).sum() * jnp.maximum(x, 0))


def in_a_batch(rate):
    return OrderStatistic([tfd.Exponential(OWN), tfd.Exponential(rate)], 1)


LAWS = {  # the law for one shared rate, and the stacked law's rate
    "batch": (in_a_batch, OWN + SHARED[:, None]),
    "vector": (lambda rate: OrderStatistic(tfd.Weibull(1.0, 1 / (rate * OWN)), 1), 6 * SHARED),
    "bounds": (lambda rate: OrderStatistic([tfd.Exponential(rate)], 1, -OWN), SHARED[:, None] + 0 * OWN),
    "nested": (
        lambda rate: OrderStatistic([in_a_batch(rate), tfd.Exponential(1.0)], 1),
        1 + OWN + SHARED[:, None],
    ),
    "own class": (lambda rate: OrderStatistic([Staged(rate, [1, 2, 3])], 1), 6 * SHARED),
    "own array": (lambda rate: OrderStatistic([Staged(1.0, rate * OWN)], 1), 6 * SHARED),
}


@pytest.mark.slow("own array", "nested")
@pytest.mark.parametrize("name", LAWS)
def test_a_law_out_of_vmap(name):
    law, rates = LAWS[name]
    np.testing.assert_allclose(jax.vmap(law)(SHARED).log_survival_function(0.1), -0.1 * rates, rtol=1e-4)


def test_a_population_out_of_vmap():
    laws = jax.vmap(lambda w: Empirical(np.outer(OWN, [0, 1]), jnp.stack([1, w])))(SHARED)
    np.testing.assert_allclose(laws.mean(), np.outer(SHARED / (1 + SHARED), OWN), rtol=1e-6)


def test_a_dependent_out_of_vmap():
    def parts(rates):
        return Dependent(COIN, lambda z: [tfd.Exponential(OWN + z * rates.sum()), tfd.Exponential(1.0)])

    stacked = jax.vmap(parts)(TIMES)
    expected = np.exp(-1 - OWN) * (0.75 + 0.25 * np.exp(-TIMES.sum(1, keepdims=True)))
    np.testing.assert_allclose(np.exp(log_mass(stacked, 1, 1.0)), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_class_for_one_element_under_a_factor_and_a_mask():
    parts = Dependent(COIN, lambda z: [Staged(1 + z, [1, 2]), Staged(1.0, jnp.asarray(OWN))])
    found = log_mass(parts, 1, 0.1, where=np.array([[True, False], [True, True]]))
    np.testing.assert_allclose(found, np.log(0.75 * np.exp(-0.3) + 0.25 * np.exp(-0.6)) - [0, 0.6], rtol=1e-4)


def test_a_stacked_object_whose_batch_is_in_no_parameter():
    class ThreeAtOnce(Staged):
        def _cdf(self, x):
            return super()._cdf(x * jnp.arange(1, 4))

    laws = jax.vmap(lambda speed: OrderStatistic([ThreeAtOnce(speed, [1])], 1))(SHARED)
    np.testing.assert_allclose(laws.log_survival_function(0.1), -0.1 * np.outer(SHARED, OWN), rtol=1e-4)


@pytest.mark.parametrize("is_in_plate", [False, True])
def test_numpyros_scan(is_in_plate):
    own = 1.0 if is_in_plate else OWN

    def step(_, row):
        life = jaxtos.numpyro.OrderStatistic([dist.Exponential(own), dist.Exponential(row[0])], 1)
        with numpyro.plate("units", 3):
            numpyro.sample("y", life, obs=row[1])
        return None, None

    found = log_density(lambda: scan(step, None, (SHARED, TIMES)), (), {}, {})[0]
    assert found == pytest.approx(stats.expon(0, 1 / (own + SHARED[:, None])).logpdf(TIMES).sum(), 1e-5)


@pytest.mark.usefixtures("x64")
def test_parts_of_mixed_dtypes_keep_their_order():
    """The first and the last are alike in the factor's float32, and unlike in the float64 of the integral."""
    parts = Dependent(COIN, lambda z: [tfd.Normal(z, 1.0), stats.norm(5, 1), tfd.Normal(-1.0, 1.0)])
    for position, expected in ((1, stats.norm.sf(-4)), (2, stats.norm.sf(2))):
        assert np.exp(log_mass(parts, Rank(1, [position]), 1.0)) == pytest.approx(expected, 1e-6)
