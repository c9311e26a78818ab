"""Very many components on a CPU, against a package for counts and a formula for Gumbels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from fast_poibin import PoiBin
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from problems import KEY, MILLION
from timing import check_close, duration, race, report


def _count() -> None:
    chances = np.random.default_rng(0).uniform(0.05, 0.95, 100_000)
    tail = jax.jit(lambda p: jnp.exp(jaxtos.log_mass(tfd.Bernoulli(probs=p), -50_000, low=1)))
    both = {"own": functools.partial(tail, chances), "peer": lambda: PoiBin(chances).pmf[50_000:].sum()}
    times = race(both)
    check_close(both["own"](), both["peer"]())
    report("A tail of the count of 100,000 unlike events", times["own"], "`fast-poibin`", times["peer"].best)


def _gumbels() -> None:
    @jax.jit
    def own(logits: jax.Array, top: jax.Array) -> jax.Array:
        return jaxtos.sample_components(KEY, tfd.Gumbel(logits, 1.0), -1, top, top).components

    @jax.jit
    def by_hand(logits: jax.Array, top: jax.Array) -> jax.Array:
        """Each keeps the excess of its exp(-x) over the largest's (Kool, van Hoof and Welling, 2019)."""
        free = logits + jax.random.gumbel(KEY, logits.shape)
        log_excess = jnp.log(-jnp.expm1(free - free.max(-1, keepdims=True))) - free
        return -jnp.logaddexp(-top[:, None], log_excess)

    logits, top = jax.random.normal(jax.random.key(1), (8, 50_000)), jnp.full(8, 10.0)
    times = race({"own": lambda: own(logits, top), "hand": lambda: by_hand(logits, top)}, rounds=50)
    if stats.ks_2samp(*(np.ravel(f(logits, top) - logits) for f in (own, by_hand))).pvalue < 1e-6:
        raise SystemExit("the two laws differ")
    report("50,000 Gumbels given their maximum, 8 rows", times["own"], "The formula", times["hand"].best)


def _median() -> None:
    def log_mass(rates: jax.Array) -> jax.Array:
        return jaxtos.log_mass(tfd.Exponential(rates), len(rates) // 2, 0.8, 0.9)

    def draw(rates: jax.Array) -> jax.Array:
        return jaxtos.sample_components(KEY, tfd.Exponential(rates), len(rates) // 2, 0.8, 0.9).components

    print("\n| The median of | `log_mass` | Its gradient | A draw of all components |\n" + "|---" * 4 + "|")
    for n in (10_000, 100_000, MILLION):
        rates = jax.random.uniform(KEY, (n,), minval=0.4, maxval=1.1)
        functions = log_mass, jax.grad(log_mass), draw
        times = race({str(i): functools.partial(jax.jit(f), rates) for i, f in enumerate(functions)})
        print(f"| {n:,} | {' | '.join(f'{duration(x.best)} ({x.first:.1f} s)' for x in times.values())} |")


def run() -> None:
    _count()
    _gumbels()
    _median()
