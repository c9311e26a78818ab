"""The wait for a first answer, and the cost of a likelihood beside one written by hand."""

import gc
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from problems import KEY, paper
from timing import Time, check_close, duration, race, report


def cold(call: Callable[[], Any]) -> float:
    """Processor seconds to trace, compile and run, with nothing cached. The better of two."""

    def once() -> float:
        jax.clear_caches()
        gc.collect()
        start = time.process_time()
        jax.block_until_ready(call())
        return time.process_time() - start

    return min(once(), once())


def _unit() -> float:
    return cold(lambda: jax.jit(lambda s: tfd.Gamma(2 + s, 1).sample(10_000, seed=KEY))(jnp.zeros(())))


def report_first_call(work: str, call: Callable[[], Any]) -> None:
    seconds = cold(call)
    report(f"The first call for {work}", Time(seconds, seconds), "that of TFP's Gamma sampler", _unit())


def _law(shift: Any) -> jaxtos.OrderStatistic:
    return jaxtos.OrderStatistic(paper(shift), 3, 3 + shift, 8.0)


def _draws(shift: Any, count: int, method: str = "auto") -> jax.Array:
    return jaxtos.sample(KEY, paper(shift), 3, 3 + shift, 8.0, shape=count, method=method)


def _lifetimes(shift: Any) -> jax.Array:
    parts = [tfd.Gamma(2 + shift, 1), tfd.LogNormal(shift, 1), tfd.Weibull(1.5, 2 + shift)]
    return jaxtos.sample(KEY, parts, 2, 3 + shift, shape=1000)


def _first_look() -> Any:
    law, y = _law(0.0), np.linspace(3.1, 7.9, 50)
    summary = law.mean(), law.stddev(), law.quantile(0.99), law.index_probs()
    return summary, law.cdf(5.0), law.cdf(y), law.prob(y), law.sample(1000, seed=KEY)


def _nested_blame() -> jax.Array:
    one = jnp.ones(())
    pumps = jaxtos.OrderStatistic(tfd.Weibull(jnp.array([0.8, 1.5, 2.5]), 900), 2)
    supplies = jaxtos.OrderStatistic([tfd.Exponential(1e-3 * one), tfd.Gamma(2 * one, 4e-3)], -1)
    others = [tfd.LogNormal(7.5 * one, 1), tfd.Exponential(1e-4 * one)]
    return jaxtos.OrderStatistic([pumps, supplies, *others], 1, high=500.0).index_probs()


PROGRAMS: dict[str, Callable[[Any], Any]] = {
    "`log_mass`": lambda s: jaxtos.log_mass(paper(s), 3, 3 + s, 8.0),
    "10,000 draws": lambda s: _draws(s, 10_000),
    "A table and a million draws": lambda s: _draws(s, 10**6, "inversion"),
    "1,000 draws of a Gamma, a LogNormal and a Weibull": _lifetimes,
    "`mean`": lambda s: _law(s).mean(),
    "The gradient of `log_prob`": jax.grad(lambda s: _law(s).log_prob(jnp.linspace(3.1, 7.9, 200)).sum()),
    "The gradient of 1,000 draws": jax.grad(lambda s: _draws(s, 1000).mean()),
}
PLAIN_CALLS = {
    "A first look, with no `jit`: eight queries of one law": _first_look,
    "`index_probs` of a nested system of 7 parts, with no `jit`": _nested_blame,
}


def programs() -> None:
    zero = jnp.zeros(())
    calls = {name: lambda f=f: jax.jit(f)(zero) for name, f in PROGRAMS.items()} | PLAIN_CALLS
    print("\n| Work | First call | TFP's Gamma sampler | Ratio |\n|---|---|---|---|")
    for name, call in calls.items():
        unit, own = _unit(), cold(call)
        print(f"| {name} | {own:.1f} s | {unit:.1f} s | {own / unit:.1f} |", flush=True)


def _two_of_three() -> tuple[Callable[..., Any], Callable[..., Any], jax.Array]:
    y, load = jnp.linspace(0.2, 2.2, 200), jnp.sin(jnp.arange(200.0))[:, None]

    def lives(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.exp(p[:3]), jnp.exp(p[3:6] + p[6] * load)

    def by_hand(p: jax.Array) -> jax.Array:
        shape, scale = lives(p)
        h = (y[:, None] / scale) ** shape
        f, up, down = (shape * h * jnp.exp(-h) / y[:, None]).T, jnp.exp(-h).T, -jnp.expm1(-h).T
        return jnp.log(
            sum(f[i] * (up[i - 1] * down[i - 2] + down[i - 1] * up[i - 2]) for i in range(3))
        ).sum()

    return (
        lambda p: jaxtos.OrderStatistic(tfd.Weibull(*lives(p)), 2).log_prob(y).sum(),
        by_hand,
        jnp.arange(1, 8) / 10,
    )


def _race_of_two() -> tuple[Callable[..., Any], Callable[..., Any], jax.Array]:
    y, ease = jnp.linspace(0.3, 1.3, 1000), jnp.sin(jnp.arange(1000.0))[:, None] ** 2

    def racers(p: jax.Array) -> tfd.Distribution:
        return tfd.InverseGaussian(jnp.exp(p[:2] - p[2] * ease), jnp.exp(p[3]))

    def by_hand(p: jax.Array) -> jax.Array:
        law, t = racers(p), y[:, None]
        root, ratio = jnp.sqrt(law.concentration / t), t / law.loc
        first = special.log_ndtr(root * (1 - ratio))
        second = special.log_ndtr(-root * (1 + ratio)) + 2 * law.concentration / law.loc
        log_sf = first + jnp.log1p(-jnp.exp(second - first))
        return log_sf.sum() + special.logsumexp(law.log_prob(t) - log_sf, 1).sum()

    return (
        lambda p: jaxtos.OrderStatistic(racers(p), 1).log_prob(y).sum(),
        by_hand,
        jnp.array([0.1, 0.4, 0.3, 1]),
    )


def _ex_gaussian(
    x: jax.Array, mu: jax.Array, sigma: jax.Array, tau: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The cdf and the log density."""
    z = (x - mu) / sigma
    log_density = (mu - x) / tau + (sigma / tau) ** 2 / 2 + special.log_ndtr(z - sigma / tau) - jnp.log(tau)
    return special.ndtr(z) - tau * jnp.exp(log_density), log_density


class ExGaussian(tfd.Distribution):
    """As a user would write it."""

    def __init__(self, *values: jax.Array) -> None:
        self.values = values
        super().__init__(values[0].dtype, tfd.NOT_REPARAMETERIZED, False, True)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return _ex_gaussian(x, *self.values)[0]

    def _log_prob(self, x: jax.Array) -> jax.Array:
        return _ex_gaussian(x, *self.values)[1]


def _race_of_classes() -> tuple[Callable[..., Any], Callable[..., Any], jax.Array]:
    y = jnp.linspace(0.4, 0.9, 1000)

    def by_hand(p: jax.Array) -> jax.Array:
        cdf, log_density = _ex_gaussian(y[:, None], p[:2], p[2], p[3])
        return jnp.log1p(-cdf).sum() + special.logsumexp(log_density - jnp.log1p(-cdf), 1).sum()

    return (
        lambda p: jaxtos.OrderStatistic([ExGaussian(mu, p[2], p[3]) for mu in p[:2]], 1).log_prob(y).sum(),
        by_hand,
        jnp.array([0.5, 0.45, 0.05, 0.2]),
    )


def likelihoods() -> None:
    print("\n| Value and gradient of | jaxtos | By hand | Ratio | First call | By hand | Ratio |")
    print("|---" * 7 + "|")
    for work, (*both, start) in {
        "2 out of 3 Weibulls, 200 observations": _two_of_three(),
        "A race of two inverse Gaussians, 1,000 observations": _race_of_two(),
        "A race of two ex-Gaussians, as a class of your own": _race_of_classes(),
    }.items():
        own, hand = (lambda g=jax.jit(jax.value_and_grad(f)), p=start: g(p) for f in both)  # noqa: B008
        check_close(own(), hand())
        waits, times = (cold(own), cold(hand)), race({"own": own, "hand": hand}, rounds=2000)
        fields = [
            f"{duration(a)} | {duration(b)} | {a / b:.2f}"
            for a, b in ((times["own"].best, times["hand"].best), waits)
        ]
        print(f"| {work} | {' | '.join(fields)} |", flush=True)
