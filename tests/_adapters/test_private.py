"""What jaxtos assumes of names that TFP does not promise to keep."""

import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates import jax as tfp

from jaxtos._adapters.tfp import private

tfd, tfb = tfp.distributions, tfp.bijectors


@pytest.mark.parametrize("thing", [tfd.Normal([0.0, 1.0], 2.0)[1:], tfb.Scale([2.0, 3.0])[1:]], ids=type)
def test_tfp_keeps_an_objects_state_in_its_attributes(thing):
    _ = thing.batch_shape if isinstance(thing, tfd.Distribution) else thing.experimental_batch_shape()
    state = private.attributes_of(thing)
    assert not any("cache" in name or "provenance" in name for name in state), "TFP has a new cache"
    assert private.with_attributes(type(thing), state).scale == thing.scale


def test_tfp_names_its_formulas_as_it_did():
    class Renamed(tfd.Mixture):
        def __init__(self):
            pass

    class Changed(tfd.Mixture):
        def _log_cdf(self, x):
            return x

    assert private.implements(tfd.Normal, "cdf") and not private.implements(tfd.Horseshoe, "cdf")
    assert private.has_law_of(Renamed, tfd.Mixture) and not private.has_law_of(Changed, tfd.Mixture)
    assert private.is_marked_discrete(tfd.Poisson) and not private.is_marked_discrete(tfd.Normal)
    assert private.value_of(tfp.util.DeferredTensor(np.float32(0), jnp.exp)) == 1
