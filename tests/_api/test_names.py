"""Components in a dict are answered by name, in the order of the sorted keys."""

import jax
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_mean, assert_shares


def parts():
    return {
        "pump": tfd.Exponential(3.0),
        "fans": tfd.Sample(tfd.Exponential(1.0), 2),
        "belt": tfd.Exponential(5.0),
    }


@pytest.mark.slow
def test_shares_keep_their_names_through_jit_and_copy():
    law = jax.jit(lambda given: jaxtos.OrderStatistic(given, 1))(parts()).copy(low=1.0)
    shares = law.index_probs()
    assert [*shares] == ["belt", "fans", "pump"] and shares["fans"].shape == (2,)
    np.testing.assert_allclose(np.hstack([*shares.values()]), [0.5, 0.1, 0.1, 0.3], rtol=1e-4)


@pytest.mark.slow
def test_draws_and_expectations():
    draws = jaxtos.sample_components(KEY, parts(), 1, 2.0, shape=20_000)
    assert_shares(draws.index, [0.5, 0.1, 0.1, 0.3])
    assert (draws.components["pump"] == draws.value).tolist() == (draws.index == 3).tolist()
    mean = jaxtos.expectation(lambda x: x["pump"] + x["fans"].sum(), KEY, parts(), 1, 2.0, num_draws=20_000)
    assert mean == pytest.approx(6 + 1 / 3 + 2, abs=0.07)  # 7 standard errors


def test_transform():
    u = np.random.default_rng(0).random((20_000, 4), np.float32)
    lives = jaxtos.transform(u, parts(), 1, 2.0).components
    assert lives["fans"].shape == (20_000, 2)
    assert_mean(
        np.column_stack([lives["belt"], lives["fans"], lives["pump"]]), 2 + 1 / np.array([5, 1, 1, 3])
    )
