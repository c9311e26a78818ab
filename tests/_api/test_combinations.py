"""The manual's table of which inputs combine with which functions, and the reprs."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows

PAGE = (Path(__file__).parents[2] / "docs/index.md").read_text()
HEADER, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in re.search(r"^\| Input .*?\n\n", PAGE, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
)
PARTS = tfd.Exponential(np.array([1, 2, 3], "f"))
SYSTEM = jaxtos.Rank(1, [0, jaxtos.Rank(-1, [1, 2])])
DEPENDENT = jaxtos.Dependent(tfd.Bernoulli(0.0), lambda z: tfd.Exponential(PARTS.rate + z))
INPUTS = {
    "Names": {"components": {name: tfd.Exponential(1.0) for name in "abc"}},
    "`where`": {"where": np.array([True, False, True])},
    "An array `k`": {"k": np.array([1])},
    "`Rank`": {"k": SYSTEM},
    "`Dependent`": {"components": DEPENDENT},
}


def joint(components, k, low, **options):
    return jaxtos.JointOrderStatistics(components, (1, 2) if isinstance(k, int) else (1, k), low, **options)


def total(x):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x))


CALLS = {
    "`log_mass`": jaxtos.log_mass,
    "`sample`, `sample_components`": lambda **x: (
        jaxtos.sample(KEY, **x) + jaxtos.sample_components(KEY, **x).value
    ),
    "`expectation`": lambda **x: jaxtos.expectation(total, KEY, **x, num_draws=2),
    "`tabulate`": lambda **x: jaxtos.tabulate(**x).u_error,
    "Both `OrderStatistic`s": lambda **x: (
        jaxtos.OrderStatistic(**x).cdf(2.0) + jaxtos.numpyro.OrderStatistic(**x).cdf(2.0)
    ),
    "`JointOrderStatistics`": lambda **x: joint(**x).log_mass(),
    '`"rejection"`': lambda **x: jaxtos.sample(KEY, **x, method="rejection"),
    '`"regions"`, `transform`': lambda **x: (
        jaxtos.sample(KEY, **x, method="regions") + jaxtos.transform([0.5] * 3, **x).value
    ),
    "As a component": lambda low, **x: jaxtos.log_mass(
        [jaxtos.OrderStatistic(**x), tfd.Exponential(1.0)], 1, low
    ),
}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_the_table(row):
    """The values are tested with each input, so tracing is enough here."""
    for name, cell in zip(HEADER[1:], row[1:], strict=True):

        def call(low, name=name):
            return CALLS[row[0]](**{"components": PARTS, "k": 1, "low": low} | INPUTS[name])

        if cell == "yes":
            assert jax.eval_shape(call, 0.25).size == 1
        else:
            with pytest.raises((TypeError, ValueError), match=r"where|rank|Rank|array k|Dependent"):
                jax.eval_shape(call, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_the_table_by_running(row):
    for name in (name for name, cell in zip(HEADER[1:], row[1:], strict=True) if cell == "yes"):
        assert np.isfinite(CALLS[row[0]](**{"components": PARTS, "k": 1, "low": 0.25} | INPUTS[name])).all()


def test_a_factor_and_components_from_other_libraries():
    rates = jnp.array([1.0, 3.0])
    for factor in (dist.Bernoulli(0.25), stats.bernoulli(0.25)):
        parts = jaxtos.Dependent(factor, lambda z: {"a": dist.Exponential(rates[z]), "b": stats.expon()})
        law = jaxtos.numpyro.OrderStatistic(parts, 1)
        assert law.cdf(1.0) == pytest.approx(1 - 0.75 * np.exp(-2) - 0.25 * np.exp(-4), rel=1e-5)


def test_a_table_of_a_system():
    table = jaxtos.tabulate(PARTS, SYSTEM)
    assert_follows(table.sample(KEY, 20_000), lambda y: 1 - np.exp(-3 * y) - np.exp(-4 * y) + np.exp(-6 * y))
    assert re.fullmatch(
        r"QuantileTable\(3 components, low=-inf, high=inf, u_error=\S+, dtype=float32\)", repr(table)
    )


def test_reprs():
    law = jaxtos.OrderStatistic(INPUTS["Names"]["components"], -1, np.array([0.5, 2], "f"))
    assert (
        repr(law)
        == "OrderStatistic(3 components ['a', 'b', 'c'], k=-1, low=[0.5, 2], batch_shape=(2,), dtype=float32)"
    )
    assert repr(SYSTEM) == "Rank(1, [0, Rank(-1, [1, 2])])"
    assert repr(DEPENDENT) == "Dependent(3 components, by a Bernoulli factor)"
    assert "OrderStatistic" in repr(jax.tree.map(lambda _: None, law)) + repr(jax.tree.map(jnp.shape, law))
