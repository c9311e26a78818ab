"""jaxtos uses the law of the very object that it was given."""

import copy
import logging
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY
from jaxtos import Empirical, OrderStatistic, log_mass


class Doubled(tfd.Normal):
    def __init__(self, loc, scale):
        super().__init__(loc, 2 * scale)


class Halved(tfb.Scale):
    def __init__(self, scale):
        super().__init__(scale / 2)


class Stretched(tfd.TransformedDistribution):
    def __init__(self, rate):
        super().__init__(tfd.Poisson(rate), tfb.Scale(0.5))


class Tabled(tfd.Distribution):
    """Its one array is no batch."""

    def __init__(self, rates):
        self.rates = jnp.asarray(rates)
        super().__init__(np.float32, tfd.NOT_REPARAMETERIZED, False, True)

    def _event_shape(self):
        return ()

    def _cdf(self, x):
        return -jnp.expm1(-self.rates.sum() * jnp.maximum(x, 0))


@pytest.mark.slow
def test_a_constructor_is_not_run_again(caplog):
    with caplog.at_level(logging.WARNING):
        value, slope = jax.value_and_grad(lambda s: log_mass([Doubled(0.0, s)], 1, 2.0))(1.0)
    assert (value, slope) == pytest.approx((stats.norm.logsf(1), stats.norm.pdf(1) / stats.norm.sf(1)), 1e-5)
    assert len(caplog.records) <= 1
    assert log_mass([Halved(4.0)(tfd.Exponential(1.0))], 1, 3.0) == pytest.approx(-1.5)
    assert log_mass([Stretched(2.0)], 1, 0.5, 0.5) == pytest.approx(stats.poisson.logpmf(1, 2), 1e-5)
    assert log_mass([Tabled([1.0, 2.0])], 1, None, 0.5) == pytest.approx(stats.expon.logcdf(1.5), 1e-5)


@pytest.mark.slow
def test_a_users_batch_can_be_sliced_and_widened(x64):
    law = OrderStatistic([Doubled(np.arange(3, dtype=np.float32), 1.0)], 1, dtype=np.float64)
    np.testing.assert_allclose(law[1:].cdf(0.0), stats.norm.cdf([-0.5, -1]), rtol=1e-12)


def in_a_bijector(s):
    shift = tfb.Inline(
        lambda x: x + s,
        lambda y: y - s,
        inverse_log_det_jacobian_fn=jnp.zeros_like,
        forward_min_event_ndims=0,
    )
    return shift(tfd.Logistic(0.0, 1.0))


def in_a_class(s):
    class Shifted(Tabled):
        def _cdf(self, x):
            return jax.nn.sigmoid(x - s)

    return Shifted(0.0)


@pytest.mark.parametrize("component", [in_a_bijector, in_a_class])
def test_a_closure_keeps_its_gradient(component):
    def results(s):
        return log_mass([component(s)], 1, 1.0) + jaxtos.sample(KEY, [component(s)], 1, shape=9).mean()

    shifts = jnp.array([0.0, 2.0])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(results)))(shifts), 1 + stats.logistic.cdf(1 - shifts), 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "clone", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy, lambda x: x.copy(name="b")]
)
def test_pickle_and_copy(clone):
    table = Empirical([1.0, 2.0], [1.0, 3.0])
    assert clone(table).mean() == 1.75
    nested = OrderStatistic([tfb.Shift(1.0)(tfd.Uniform(0.0, 2.0)), table], -1)
    law = OrderStatistic([nested, Doubled(9.0, 0.01)], 1)
    for given in (law, jax.tree.map(jnp.asarray, law)):
        assert clone(given).cdf(1.5) == pytest.approx(0.25 * 0.25)


def test_tfps_wrappers_slice_our_laws():
    values, shift = np.array([[1.0, 1.0], [40.0, 40.0]], np.float32), tfb.Shift(jnp.arange(4.0)[:, None])
    for law in (Empirical(values), OrderStatistic([tfd.Deterministic(values[:, 0])], 1)):
        assert shift(law)[1].mean().tolist() == [2, 41]


def test_reshaped_and_masked():
    locs = np.arange(6, dtype=np.float32)
    reshaped = tfd.BatchReshape(tfd.Normal(locs, 1.0), [2, 3])
    np.testing.assert_allclose(log_mass([reshaped], 1, 2.0), stats.norm.logsf(2 - locs).reshape(2, 3), 1e-5)
    masked = tfd.Masked(tfd.Normal(0.0, 1.0), np.array([True, False]), lambda _: jnp.array(3.0))
    np.testing.assert_allclose(np.exp(log_mass([masked], 1, 2.0)), [stats.norm.sf(2), 1], 1e-5)
