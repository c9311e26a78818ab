"""One draw of the components from each set of parameters, in a window whose log mass is swamped."""

import jax
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos


def test_the_deepest_component_decides_and_not_the_total():
    parts = [tfd.Normal(np.zeros(4000, np.float32), np.float32(1))] * 4
    draw = jax.jit(lambda low: jaxtos.sample_components(jax.random.key(0), parts, 1, low).components)
    excess = np.asarray(draw(np.float32(500)), np.float64) - 500
    # The excess is exponential with a mean of 1 / 500, so 5% is over 6 standard errors of 16,000 values.
    np.testing.assert_allclose(excess.mean(), 1 / 500, rtol=0.05)
    assert np.isnan(draw(np.float32(5000))).all()
