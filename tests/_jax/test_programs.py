"""The wait for a first answer follows the size of the compiled programs, so each has a budget.

These are today's counts, and a program must stay near them on both sides. The times are in the benchmarks.
"""

import re

import jax
import jax.numpy as jnp
import pytest
from jax._src import compiler
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY
from jaxtos import OrderStatistic


def paper(s):
    located = [tfd.Cauchy(5 + s, 1.0), tfd.Normal(6 + s, 2.0), tfd.Logistic(3 + s, 2.0)]
    return [*located, tfd.Weibull(1.5, 10 + s), tfd.Uniform(-5.0, 20 + s)], 3, 3 + s, 8.0


def lifetimes(s):
    return [tfd.Gamma(2 + s, 1.0), tfd.LogNormal(s, 1.0), tfd.Weibull(1.5, 2 + s)], 2, 3 + s


def first_look(s):
    law, y = OrderStatistic(*paper(s)), jnp.linspace(3.1, 7.9, 50)
    summary = law.mean(), law.stddev(), law.quantile(0.99), law.index_probs()
    return summary, law.cdf(5.0), law.cdf(y), law.prob(y), law.sample(1000, seed=KEY)


def nested_blame(s):
    pumps = OrderStatistic(tfd.Weibull(jnp.array([0.8, 1.5, 2.5]), 900 + s), 2)
    supplies = OrderStatistic([tfd.Exponential(1e-3), tfd.Gamma(2.0, 4e-3)], -1)
    parts = [pumps, supplies, tfd.LogNormal(7.5, 1.0), tfd.Exponential(1e-4)]
    return OrderStatistic(parts, 1, high=500.0).index_probs()


def log_likelihood(s):
    return OrderStatistic(*paper(s)).log_prob(jnp.linspace(3.1, 7.9, 200)).sum()


CALLS = {
    "mass": jax.jit(lambda s: jaxtos.log_mass(*paper(s))),
    "draws": jax.jit(lambda s: jaxtos.sample(KEY, *paper(s), shape=10_000)),
    "table": jax.jit(lambda s: jaxtos.sample(KEY, *paper(s), shape=10**6, method="inversion")),
    "lifetimes": jax.jit(lambda s: jaxtos.sample(KEY, *lifetimes(s), shape=1000)),
    "mean": jax.jit(lambda s: OrderStatistic(*paper(s)).mean()),
    "gradient of log_prob": jax.jit(jax.grad(log_likelihood)),
    "gradient of draws": jax.jit(jax.grad(lambda s: jaxtos.sample(KEY, *paper(s), shape=1000).mean())),
    "nested blame": nested_blame,
    "first look": first_look,  # last, so that the next test finds its programs
}
BUDGETS = {  # kernels, and operations
    "mass": (22, 1500),
    "draws": (53, 4500),
    "table": (108, 5000),
    "lifetimes": (92, 5200),
    "mean": (107, 5500),
    "gradient of log_prob": (104, 5600),
    "gradient of draws": (102, 6800),
    "nested blame": (177, 8500),
    "first look": (326, 16_800),
}
LEEWAY = 0.12  # versions of JAX differ from these by up to 0.105


@pytest.fixture
def compiled(monkeypatch):
    """The kernels and the operations of each program that is compiled from now on."""
    found, compile_program = [], compiler.compile_or_get_cached

    def record(backend, module, *args, **options):
        operations = len(re.findall(r"= \"?stablehlo\.", module.operation.get_asm()))
        program = compile_program(backend, module, *args, **options)
        found.append((program.hlo_modules()[0].to_string().count(" fusion("), operations))
        return program

    monkeypatch.setattr(compiler, "compile_or_get_cached", record)
    return found


@pytest.mark.slow(
    "table", "lifetimes", "mean", "gradient of log_prob", "gradient of draws", "nested blame", "first look"
)
@pytest.mark.parametrize("name", CALLS)
def test_budget(name, compiled):
    """If a count falls, lower its budget, once it is sure that no program was missed."""
    jax.clear_caches()
    CALLS[name](0.0)
    assert compiled, "no compilation was recorded"
    assert tuple(map(sum, zip(*compiled, strict=True))) == pytest.approx(BUDGETS[name], rel=LEEWAY)


@pytest.mark.slow
def test_new_shapes_and_new_values_share_the_programs_of_plain_calls(compiled):
    def ask(law, size):
        return (
            law.log_cdf(jnp.full(size, 4.0)),
            law.log_prob(jnp.full(size, 4.0)),
            law.quantile(jnp.full(size, 0.3)),
        )

    ask(OrderStatistic(*paper(0.0)), 3)
    compiled.clear()
    jax.jit(lambda x: jnp.exp(x) + 1)(0.0)
    assert compiled.pop()[0] == 1, "a new program's kernel was not recorded"
    compiled.clear()
    ask(OrderStatistic(*paper(0.5)), 700)
    assert sum(kernels for kernels, _ in compiled) <= 3
