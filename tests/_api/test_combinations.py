"""Every input combines with every function, but for the manual's table of exceptions. Also the reprs."""

import dataclasses
import functools
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY, assert_follows, assert_mean

PAGE = (Path(__file__).parents[2] / "docs/index.md").read_text()
_, _, *ROWS = (
    [field.strip() for field in line.strip("|").split("|")]
    for line in re.search(r"^\| This .*?(\n\n|\Z)", PAGE, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
)
EXCEPTIONS = [(row, column) for row, columns, _ in ROWS for column in columns.split(", ")]
RATES, LOW, DRAWS = np.array([1.0, 2.0, 3.0]), 0.25, 20_000
PARTS = tfd.Exponential(RATES.astype("f"))
SYSTEM = jaxtos.Rank(1, [0, jaxtos.Rank(-1, [1, 2])])
DEPENDENT = jaxtos.Dependent(tfd.Bernoulli(probs=0.25), lambda z: tfd.Exponential(PARTS.rate + 2 * z))


@dataclasses.dataclass
class Column:
    """The arguments that one kind of input changes, and the law that they give, for the oracle."""

    changes: dict
    system: tuple = (2, range(3))
    shifts: tuple = ((1, 0),)  # each probability, with what is then added to the rates
    present: tuple = (1, 1, 1)

    def __post_init__(self):
        self.arguments = {"components": PARTS, "k": 2, "low": LOW} | self.changes
        self.regimes = [(p, [stats.expon(scale=1 / x) for x in RATES + shift]) for p, shift in self.shifts]

    def mass(self, systems, lows):
        return sum(p * brute.mass(laws, systems, lows, [np.inf] * len(lows)) for p, laws in self.regimes)

    @functools.cached_property
    def window_mass(self):
        return self.mass([self.system], [LOW])

    def cdf(self, y):
        return 1 - self.mass([self.system], [max(y, LOW)]) / self.window_mass

    def means(self):
        """Of each component given the window, by summing over which of them lie over `LOW`."""
        total = 0
        for p, shift in self.shifts:
            rates = RATES + shift
            over = np.exp(-rates * LOW)
            x, weights = brute.outcomes(np.stack([1 - over, over], 1))
            means = np.where(x, LOW + 1 / rates, 1 / rates - LOW * over / (1 - over))
            total += p * (weights * brute.life(self.system, x)) @ means
        return total * self.present / self.window_mass


COLUMNS = {
    "Names": Column({"components": {"c": PARTS[2], "a": PARTS[0], "b": PARTS[1]}}),
    "`where`": Column({"where": np.array([False, True, True])}, (2, [1, 2]), present=(0, 1, 1)),
    "an array `k`": Column({"k": np.array([-1])}, (-1, range(3))),
    "a `Rank`": Column({"k": SYSTEM}, (1, [0, (-1, [1, 2])])),
    "a `Dependent`": Column({"components": DEPENDENT}, shifts=((0.75, 0), (0.25, 2))),
}


def assert_close(found, expected):
    assert np.asarray(found).item() == pytest.approx(expected, rel=1e-4)


def check_log_mass(column):
    assert_close(jaxtos.log_mass(**column.arguments), np.log(column.window_mass))


def check_sample(column, method="auto"):
    assert_follows(jaxtos.sample(KEY, **column.arguments, shape=DRAWS, method=method), column.cdf)


def assert_components(draws, column):
    assert_follows(draws.value, column.cdf)
    x = np.column_stack(jax.tree.leaves(jax.tree.map(lambda x: np.reshape(x, (DRAWS, -1)), draws.components)))
    assert (brute.life(column.system, x) == np.ravel(draws.value)).all()
    assert_mean(np.where(column.present, x, 0), column.means())


def check_sample_components(column):
    assert_components(jaxtos.sample_components(KEY, **column.arguments, shape=DRAWS), column)


def check_transform(column):
    u = np.random.default_rng(0).random((DRAWS, 3), np.float32)
    assert_components(jaxtos.transform(u, **column.arguments), column)


def check_expectation(column):
    def means(key):
        found = jaxtos.expectation(lambda x: x, key, **column.arguments, num_draws=500)
        return np.ravel(jax.tree.leaves(found))

    assert_mean([means(key) for key in jax.random.split(KEY, 40)], column.means())


def check_tabulate(column):
    assert_close(column.cdf(jaxtos.tabulate(**column.arguments).quantile(0.3).item()), 0.3)


def check_cdf(column, law):
    assert_close(law(**column.arguments).cdf(0.5), column.cdf(0.5))


def check_joint(column):
    arguments = column.arguments | {"low": [LOW, 2 * LOW]}
    law = jaxtos.JointOrderStatistics(ranks=(1, arguments.pop("k")), **arguments)
    assert_close(
        law.log_mass(),
        np.log(column.mass([(1, np.flatnonzero(column.present)), column.system], [LOW, 2 * LOW])),
    )


def check_nested(column):
    race = [jaxtos.OrderStatistic(**column.arguments), tfd.Exponential(1.0)]
    assert_close(jaxtos.log_mass(race, 1, 0.5), np.log(1 - column.cdf(0.5)) - 0.5)


CHECKS = {
    "`log_mass`": [check_log_mass],
    "`sample`, `sample_components`": [check_sample, check_sample_components],
    "`expectation`": [check_expectation],
    "`tabulate`": [check_tabulate],
    "Both `OrderStatistic`s": [
        functools.partial(check_cdf, law=law)
        for law in (jaxtos.OrderStatistic, jaxtos.numpyro.OrderStatistic)
    ],
    "`JointOrderStatistics`": [check_joint],
    '`"rejection"`': [functools.partial(check_sample, method="rejection")],
    '`"regions"`, `transform`': [functools.partial(check_sample, method="regions"), check_transform],
    "As a component": [check_nested],
}


COMBINATIONS = [pair for pair in itertools.product(CHECKS, COLUMNS) if pair not in EXCEPTIONS]


@pytest.mark.slow("Names", "an array `k`", "a `Dependent`", "`tabulate`", "`expectation`")
@pytest.mark.parametrize(("row", "column"), COMBINATIONS)
def test_each_combination_gives_the_oracles_value(row, column):
    for check in CHECKS[row]:
        check(COLUMNS[column])


def check_system(column):
    jaxtos.log_mass(**column.arguments | {"k": SYSTEM})


@pytest.mark.parametrize(("row", "column"), EXCEPTIONS)
def test_each_exception_raises(row, column):
    for check in (CHECKS | {"A `Rank`": [check_system]})[row]:
        with pytest.raises((TypeError, ValueError), match=r"where|rank|Rank|array k|Dependent|index"):
            check((COLUMNS | {"`index`": Column({"index": 0})})[column])


def test_a_factor_and_components_from_other_libraries():
    rates = jnp.array([1.0, 3.0])
    for factor in (dist.Bernoulli(0.25), stats.bernoulli(0.25)):
        parts = jaxtos.Dependent(factor, lambda z: {"a": dist.Exponential(rates[z]), "b": stats.expon()})
        law = jaxtos.numpyro.OrderStatistic(parts, 1)
        assert law.cdf(1.0) == pytest.approx(1 - 0.75 * np.exp(-2) - 0.25 * np.exp(-4), rel=1e-5)


@pytest.mark.slow
def test_a_table_of_a_system():
    table = jaxtos.tabulate(**COLUMNS["a `Rank`"].arguments)
    assert_follows(table.sample(KEY, DRAWS), COLUMNS["a `Rank`"].cdf)
    assert re.fullmatch(
        r"QuantileTable\(3 components, low=0.25, high=inf, u_error=\S+, dtype=float32\)", repr(table)
    )


def test_reprs():
    law = jaxtos.OrderStatistic(COLUMNS["Names"].arguments["components"], -1, np.array([0.5, 2], "f"))
    assert (
        repr(law)
        == "OrderStatistic(3 components ['a', 'b', 'c'], k=-1, low=[0.5, 2], batch_shape=(2,), dtype=float32)"
    )
    assert repr(SYSTEM) == "Rank(1, [0, Rank(-1, [1, 2])])"
    assert repr(DEPENDENT) == "Dependent(3 components, by a Bernoulli factor)"
    assert "OrderStatistic" in repr(jax.tree.map(lambda _: None, law)) + repr(jax.tree.map(jnp.shape, law))
