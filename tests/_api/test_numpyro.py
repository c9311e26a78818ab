"""`jaxtos.numpyro.OrderStatistic` with NumPyro as its client."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import infer
from scipy import optimize, stats

import jaxtos
from conformance import KEY, assert_follows
from jaxtos.numpyro import OrderStatistic


def race(rate, low=None, high=None):
    return OrderStatistic([dist.Exponential(rate), dist.Exponential(1.0)], 1, low, high)


def test_its_methods_and_its_pytree():
    law, peer = (
        jax.jit(jax.vmap(lambda rate: race(rate, 1.0)))(jnp.array([1.0, 3.0])),
        stats.expon(1, [0.5, 0.25]),
    )
    assert (
        law.batch_shape == (2,)
        and law.has_rsample
        and law.expand([3, 2]).sample(KEY, (5,)).shape == (5, 3, 2)
    )
    found = law.log_prob(2.0), law.cdf(2.0), law.icdf(0.3), law.mean, law.variance
    np.testing.assert_allclose(found, [peer.logpdf(2), peer.cdf(2), peer.ppf(0.3), *peer.stats()], rtol=1e-4)
    assert jaxtos.log_mass([race(3.0)], 1, 2.0) == pytest.approx(-8)


@pytest.mark.slow
def test_its_support():
    for low, high, ends in [(1.0, None, [1, np.inf]), (None, 2.0, [0, 2])]:
        support = race(3.0, low, high).support
        assert support(np.array([-0.5, 1.5])).tolist() == [False, True] and not support.is_discrete
        onto = dist.biject_to(support)
        np.testing.assert_allclose(onto(jnp.array([-jnp.inf, jnp.inf])), ends)
        assert onto.inv(onto(0.3)) == pytest.approx(0.3, rel=1e-4)
        assert np.exp(onto.log_abs_det_jacobian(0.3, None)) == pytest.approx(
            float(jax.grad(onto)(0.3)), rel=1e-5
        )
    assert OrderStatistic([dist.Poisson(2.0)], 1).support.is_discrete


def test_censored_masked_and_in_plates():
    def model():
        life = OrderStatistic(dist.Exponential(jnp.array([1.0, 3.0])), 1)
        with numpyro.plate("units", 3):
            right = dist.RightCensoredDistribution(life, jnp.array([False, True, False]))
            numpyro.sample("t", right.mask(jnp.array([True, True, False])), obs=jnp.array([0.5, 1.0, 9.0]))
            numpyro.sample("u", life.mask(jnp.array([True, False, False])), obs=jnp.array([1.0, -1.0, 9.0]))
        numpyro.sample("left", dist.LeftCensoredDistribution(life, True), obs=0.25)
        numpyro.sample(
            "interval", dist.IntervalCensoredDistribution(life, False, False), obs=jnp.array([0.25, 0.5])
        )

    expected = 2 * np.log(4) - 10 + np.log(1 - np.exp(-1)) + np.log(np.exp(-1) - np.exp(-2))
    assert infer.util.log_density(model, (), {}, {})[0] == pytest.approx(expected, rel=1e-5)


def test_a_latent_value_never_rounds_onto_an_infinite_density():
    def model():
        numpyro.sample("life", OrderStatistic([dist.Weibull(1.0, 0.5)], 1))

    energy = jax.jit(lambda x: infer.util.potential_energy(model, (), {}, {"life": x}))
    assert energy(-20.0) == pytest.approx(10 + np.log(2), abs=1e-3)
    assert 5000 < energy(-10_000.0) < np.inf


@pytest.mark.slow
def test_predictive_and_svi():
    def model(times=None):
        rate = numpyro.sample("rate", dist.LogNormal(1.0, 1.0))
        numpyro.sample("unseen", race(rate, 1.0))
        with numpyro.plate("units", 500):
            numpyro.sample("times", race(rate), obs=times)

    times = infer.Predictive(model, {"rate": jnp.full(20, 3.0)})(KEY)["times"]
    assert_follows(times, stats.expon(scale=0.25).cdf)
    guide = infer.autoguide.AutoNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.02), infer.Trace_ELBO())
    fitted = guide.median(svi.run(KEY, 1500, times[0], progress_bar=False).params)
    assert (
        fitted["rate"] == pytest.approx(1 / float(times[0].mean()) - 1, abs=0.7) and 1 < fitted["unseen"] < 2
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_nuts_recovers_the_fit_of_the_armature_bars():
    """The modes are hidden, and a bar's life is latent beside them."""
    path = Path(__file__).parents[2] / "examples/armature_bars.csv"
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    hours, is_censored = table["hours"].astype(float), table["failure_mode"] == "censored"

    def model():
        logs = numpyro.sample("logs", dist.Normal(np.log([0.7, 5, 1000, 300]), 1.0).to_event(1))
        life = OrderStatistic(dist.Weibull(scale=jnp.exp(logs[2:]), concentration=jnp.exp(logs[:2])), 1)
        numpyro.sample("next", life)
        with numpyro.plate("bars", len(hours)):
            numpyro.sample("hours", dist.RightCensoredDistribution(life, is_censored), obs=hours)

    def minus_log_likelihood(logs):
        e, d = (stats.weibull_min(np.exp(logs[i]), scale=np.exp(logs[i + 2])) for i in (0, 1))
        hazard = e.pdf(hours) / e.sf(hours) + d.pdf(hours) / d.sf(hours)
        return -(e.logsf(hours) + d.logsf(hours) + ~is_censored * np.log(hazard)).sum()

    start = {"logs": np.log([0.7, 5, 1000, 300]), "next": 200.0}
    nuts = infer.NUTS(model, init_strategy=infer.init_to_value(values=start))
    mcmc = infer.MCMC(nuts, num_warmup=300, num_samples=700, progress_bar=False)
    mcmc.run(KEY)
    logs, best = (
        mcmc.get_samples()["logs"],
        optimize.minimize(minus_log_likelihood, start["logs"], method="Nelder-Mead").x,
    )
    assert (np.abs(logs.mean(0) - best) < logs.std(0)).all() and (logs.std(0) < 0.7).all()
    assert 100 < mcmc.get_samples()["next"].mean() < 350
