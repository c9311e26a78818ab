"""Bad input names the argument, its value and the remedy."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd
from tensorflow_probability.substrates.numpy import distributions as numpy_tfd

import jaxtos
from conformance import KEY

NORMAL = tfd.Normal(0.0, 1.0)
GOOD = {"key": KEY, "components": [NORMAL, tfd.Uniform(0.0, 1.0)], "k": 1}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"k": 0}, ValueError, "k=0.*k=1 for the minimum"),
        ({"k": 3}, ValueError, "k=3.*1 to 2"),
        ({"k": -3}, ValueError, "k=-3"),
        ({"k": 1.0}, TypeError, "k=1.0.*integer"),
        ({"k": True}, TypeError, "k=True.*integer"),
        ({"components": []}, ValueError, "components=.*at least one"),
        ({"low": 2, "high": 1}, ValueError, "low=2.0 is over high=1.0"),
        ({"low": [0, np.nan]}, ValueError, r"low holds nan at index \(1,\)"),
        ({"high": "3"}, TypeError, "high='3'"),
        ({"components": [NORMAL, tfd.Normal(np.nan, 1.0)]}, ValueError, r"components\[1\].*loc=nan"),
        (
            {"components": [NORMAL, tfd.Normal(0.0, -2.0)]},
            ValueError,
            r"components\[1\].*scale=-2.0.*positive",
        ),
        ({"components": [tfd.Normal(1.0, 0.0)]}, ValueError, "scale=0.0.*write tfd.Deterministic"),
        ({"components": [stats.norm(1, 0)]}, ValueError, "scale=0.0.*write tfd.Deterministic"),
        ({"components": [tfd.Kumaraswamy(-1.0, 1.0)]}, ValueError, "concentration1=-1.0"),
        ({"components": [tfd.Uniform(1.0, 0.0)]}, ValueError, "high=0.0.*greater than low"),
        ({"components": [tfd.Binomial(2.5, probs=0.5)]}, ValueError, "total_count=2.5"),
        ({"low": 2.0}, ValueError, "low=2.0, high=inf has probability zero"),
        ({"low": 2.0, "high": 2.0}, ValueError, "probability zero"),
        ({"low": np.zeros(2), "high": np.ones(3)}, ValueError, r"do not broadcast.*low has \(2,\)"),
        ({"method": "fast"}, ValueError, "method='fast'.*'pivot'"),
        ({"key": 0}, TypeError, "key=0.*jax.random.key"),
        ({"key": jax.random.split(KEY)}, TypeError, "vmap"),
        ({"shape": (-1,)}, ValueError, "shape=-1"),
        ({"shape": 1e3}, TypeError, "shape=1000.0"),
        ({"dtype": np.int32}, TypeError, "float32 or float64"),
        ({"dtype": np.float64}, ValueError, "jax_enable_x64"),
        (
            {"components": [tfd.MultivariateNormalDiag(jnp.zeros(2))]},
            TypeError,
            "MultivariateNormalDiag is multivariate",
        ),
        ({"components": tfd.Dirichlet(jnp.ones(2))}, TypeError, "Dirichlet is multivariate"),
        ({"components": [stats.alpha(1.0)]}, TypeError, "SciPy's alpha.*jax.numpy"),
        ({"components": [stats.gamma]}, TypeError, "gamma has no parameters yet"),
        ({"components": [stats.expon(scale=-1)]}, ValueError, r"components\[0\].*scale=-1"),
        ({"components": [stats.multivariate_normal([0, 0])]}, TypeError, "multivariate_normal"),
        ({"components": [numpyro.distributions.Dirichlet(jnp.ones(2))]}, TypeError, "multivariate.*to_event"),
        ({"components": {"a": NORMAL, "b": 1.5}}, TypeError, r"components\['b'\]"),
        ({"components": {"a": tfd.Normal(0.0, -2.0)}}, ValueError, r"components\['a'\].*scale=-2"),
        ({"components": {"a": NORMAL, 1: NORMAL}}, TypeError, "cannot be sorted"),
        ({"components": [numpy_tfd.Normal(0.0, 1.0)]}, TypeError, "TensorFlow or NumPy backend"),
        ({"components": [tfd.Normal]}, TypeError, "Normal is a class"),
        ({"components": [1.5]}, TypeError, "1.5 is not a distribution"),
        (
            {"components": [NORMAL] * 20, "k": 10, "method": "regions"},
            ValueError,
            '3,035,133,039 regions.*"pivot"',
        ),
        ({"components": tfd.Sample(NORMAL, 10**9), "method": "regions"}, ValueError, '"pivot"'),
        (
            {"components": tfd.Sample(NORMAL, 10**7), "k": 50_000, "method": "pivot"},
            ValueError,
            "480,000,000 states",
        ),
        ({"components": tfd.Normal(np.zeros(10**7, np.float32), 1), "k": 50_000}, ValueError, "250,000,000"),
        ({"high": -10.0, "method": "rejection"}, ValueError, "mass 7.62e-24"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        jaxtos.sample(**GOOD | change)


@pytest.mark.parametrize(
    ("components", "k", "window"),
    [
        ([tfd.Gamma(2.0, 1.0), tfd.Beta(3.0, 1.0), tfd.Cauchy(0.0, 1.0), NORMAL], 1, (2, 3)),
        ([tfd.Sample(tfd.Exponential(1.0), 10**9), NORMAL], 2, (None, [1, -1])),
        ([tfd.Poisson(2.0), tfd.Geometric(0.5)], 1, (0.25, 0.75)),
    ],
)
def test_a_window_off_the_supports_is_refused_with_no_mass_compiled(components, k, window, monkeypatch):
    monkeypatch.delattr(jaxtos._law.solving, "_solve")
    with pytest.raises(ValueError, match="probability zero"):
        jaxtos.sample(KEY, components, k, *window)


def test_a_window_between_two_atoms():
    with pytest.raises(ValueError, match="probability zero"):
        jaxtos.sample(KEY, jaxtos.Empirical([0.5, 2.5]), 1, 1, 2)


def test_a_traced_size():
    with pytest.raises(TypeError, match=r"shape=.*static"):
        jax.jit(lambda size: jaxtos.sample(KEY, tfd.Normal(0.0, 1.0), 1, shape=size))(1)


def test_a_number_of_copies_that_is_an_array():
    counts = jnp.array([2, 3])
    for call in (
        lambda: jaxtos.sample(KEY, tfd.Sample(NORMAL, counts), 1),
        lambda: jax.vmap(lambda n: jaxtos.sample(KEY, tfd.Sample(NORMAL, n), 1))(counts),
        lambda: jax.vmap(lambda n: jaxtos.sample_sorted(KEY, NORMAL, n))(counts),
    ):
        with pytest.raises(TypeError, match=r"static.*vmap"):
            call()


def test_concrete_values_raise_inside_jit():
    with pytest.raises(ValueError, match="probability zero"):
        jax.jit(lambda key: jaxtos.sample(**GOOD | {"key": key, "low": 2.0}))(KEY)
    with pytest.raises(ValueError, match=r"scale=-1\.0"):
        jax.jit(lambda loc: jaxtos.log_mass(tfd.Normal(loc, -1.0), 1))(0.0)


def test_rejection_gives_nan_where_a_traced_window_is_too_rare():
    y = jax.vmap(lambda high: jaxtos.sample(**GOOD, high=high, shape=10, method="rejection"))(
        jnp.array([-10.0, -1.0])
    )
    assert np.isnan(y[0]).all() and (y[1] <= -1).all()


def test_other_entry_points():
    with pytest.raises(ValueError, match=r'11,816,853.*"pivot"'):
        jaxtos.region_table(15, 8)
    with pytest.raises(ValueError, match='"pivot"'):
        jaxtos.transform(np.zeros(15), [NORMAL] * 15, 8)
    with pytest.raises(ValueError, match="last axis of length 2"):
        jaxtos.transform([0.5], GOOD["components"], 1)
    with pytest.raises(ValueError, match=r"u holds 1\.5"):
        jaxtos.transform([0.5, 1.5], GOOD["components"], 1)
    with pytest.raises(ValueError, match="Y alone"):
        jaxtos.sample_components(**GOOD, method="inversion")


def test_a_broken_tfp_names_the_two_commands():
    script = "import sys; sys.modules['tensorflow_probability'] = None; import jaxtos"
    message = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    ).stderr
    assert (
        "pip uninstall -y tensorflow-probability tfp-nightly" in message
        and "pip install tfp-nightly" in message
    )


@pytest.mark.parametrize("factor", [tfd.Normal([0.0, 0.0], 1), tfd.MultivariateNormalDiag([0.0, 0.0])])
def test_a_vector_as_a_factor_points_to_nesting(factor):
    with pytest.raises(TypeError, match=r"A factor is one scalar.*nest them"):
        jaxtos.Dependent(factor, lambda z: tfd.Normal(z[0] + jnp.arange(3) * z[1], 1))
