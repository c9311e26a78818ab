"""What jaxtos assumes of names that TFP does not promise to keep."""

import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates import jax as tfp

from jaxtos._adapters.tfp import private

tfd = tfp.distributions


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
