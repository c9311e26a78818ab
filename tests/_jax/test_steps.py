"""An accelerator's programs take few steps in sequence. The benchmarks have the jobs, and the count."""

import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY
from jaxtos import Rank

MOST_STEPS = 500  # a few milliseconds of launches


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("accelerator")


def test_nested_and_unrolled_loops_are_counted(benchmark):
    def nested(x):
        def inner(x, _):
            return jax.lax.fori_loop(0, 7, lambda _, x: jnp.sin(x), x), None

        return jax.lax.scan(inner, x, length=30)[0] + jax.lax.scan(inner, x, length=3, unroll=True)[0]

    assert benchmark.serial_steps(nested, 1.0) == 30 * 7 + 3 * 7


@pytest.mark.slow
def test_the_jobs_of_the_benchmark(benchmark):
    steps = [benchmark.steps_of(job) for job in benchmark.jobs().values()]
    assert 0 < min(steps) <= steps[0] <= 50 and max(steps) <= MOST_STEPS, steps


VOTES = Rank(3, [Rank(8, range(i, i + 20)) for i in range(0, 100, 20)])
CALLS = {
    "where": lambda x: jaxtos.sample(KEY, tfd.Normal(x, 1.0), 5, 1.0, where=x > 0),
    "ranks": lambda x: jaxtos.sample_components(KEY, tfd.Normal(x, 1.0), np.arange(1, 900), 0.0, 1.0),
    "table": lambda x: jaxtos.sample(KEY, tfd.Normal(x, 1.0), 500, 1.0, shape=10**6, method="inversion"),
    "gradient": jax.grad(lambda x: jaxtos.sample(KEY, tfd.Normal(x, 1.0), 500, 1.0, shape=999).sum()),
    "factor": lambda x: jaxtos.log_mass(jaxtos.gaussian_copula(tfd.Normal(x, 1.0), 0.5), 500, 1.0),
    "copies": lambda x: jaxtos.log_mass([tfd.Sample(tfd.Normal(x[i], 1.0), 5000) for i in (0, 1)], 5000, 1.0),
    "system": lambda x: jaxtos.sample(KEY, tfd.Normal(x.reshape(-1, 100), 1.0), VOTES, 1.0, 2.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_no_feature_brings_a_long_loop_back(name, benchmark):
    assert benchmark.serial_steps(CALLS[name], jax.ShapeDtypeStruct((5000,), np.float32)) <= MOST_STEPS
