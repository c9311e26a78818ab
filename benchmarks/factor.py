"""The 10th default among 125 unlike names, under a Gaussian copula."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from scipy import optimize
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from first_calls import report_first_call
from problems import KEY, MILLION, paper
from timing import check_close, check_law, race, report

N, K, DRAWS = 125, 10, 100_000


def names(p: jax.Array) -> jaxtos.Dependent:
    return jaxtos.gaussian_copula(tfd.Exponential(p[0]), p[1])


def by_hand(p: jax.Array, high: float) -> jax.Array:
    """The trapezoid rule, with about the fewest nodes that reach the same accuracy at both masses."""
    z = jnp.linspace(-12, 6, 160 if p.dtype == np.float64 else 96)
    scores = (special.ndtri(-jnp.expm1(-p[0] * high))[:, None] - p[1][:, None] * z) / jnp.sqrt(1 - p[1] ** 2)[
        :, None
    ]

    def add_name(state: tuple[jax.Array, jax.Array], chance: jax.Array) -> tuple[Any, None]:
        counts, enough = state
        raised = jnp.concatenate([jnp.zeros_like(counts[:1]), counts[:-1]])
        return (counts * (1 - chance) + raised * chance, enough + counts[-1] * chance), None

    start = jnp.zeros((K, len(z))).at[0].set(1), jnp.zeros_like(z)
    (_, enough), _ = jax.lax.scan(add_name, start, special.ndtr(scores))
    return jnp.log((enough * jnp.exp(-z * z / 2)).sum() * (z[1] - z[0]) / (2 * np.pi) ** 0.5)


@jax.jit
def propose(p: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor, the names, and their 10th smallest by a min/max network. One name at a time is quickest."""
    keys = jax.random.split(KEY, N + 1)
    z = jax.random.normal(keys[0], (DRAWS,))

    def add_name(kept: list[jax.Array], name: tuple[jax.Array, ...]) -> tuple[list[jax.Array], jax.Array]:
        key, rate, loading = name
        score = loading * z + jnp.sqrt(1 - loading**2) * jax.random.normal(key, (DRAWS,))
        x = value = -jnp.log(jax.lax.erfc(score * 0.5**0.5) / 2) / rate
        merged = []
        for old in kept:
            merged.append(jnp.minimum(old, value))
            value = jnp.maximum(old, value)
        return merged, x

    kept, x = jax.lax.scan(add_name, [jnp.full(DRAWS, jnp.inf)] * K, (keys[1:], *p))
    return kept[-1], x


def queries(p: jax.Array, high: float, unit: Callable[[], Any]) -> None:
    """The answers that need many integrals, in calls of `log_mass` and its gradient."""

    def law(p: jax.Array) -> jaxtos.OrderStatistic:
        return jaxtos.OrderStatistic(names(p), K, high=high)

    works = {
        "a table's set-up": lambda p: jaxtos.tabulate(names(p), K, high=high),
        "`mean`": lambda p: law(p).mean(),
        "`index_probs`": lambda p: law(p).index_probs(),
        "one `quantile`": lambda p: law(p).quantile(0.3),
    }
    for work, function in works.items():
        own = race({"own": functools.partial(jax.jit(function), p)}, rounds=2)["own"]
        report(f"Basket: {work}", own, "`log_mass` and its gradient", race({"unit": unit}, 30)["unit"].best)


def run() -> None:
    p = jnp.stack([jnp.geomspace(0.002, 0.05, N), jnp.linspace(0.3, 0.7, N)])
    own = jax.jit(jax.value_and_grad(lambda p, high: jaxtos.log_mass(names(p), K, high=high)))
    hand = jax.jit(jax.value_and_grad(by_hand))
    highs = {
        mass: np.exp(
            optimize.brentq(lambda t, mass=mass: hand(p, float(np.exp(t)))[0] - np.log(float(mass)), -17, 4)
        ).item()
        for mass in ("0.5", "1e-12")
    }
    for mass, high in highs.items():
        calls = {"own": functools.partial(own, p, high), "hand": functools.partial(hand, p, high)}
        times = race(calls, rounds=100)
        check_close(calls["own"](), calls["hand"]())
        report(
            f"Basket: `log_mass` and its gradient at mass {mass}",
            times["own"],
            "a fixed rule by hand",
            times["hand"].best,
        )

    def draw(p: jax.Array, high: float, count: int = DRAWS) -> Any:
        return jaxtos.sample_components(KEY, names(p), K, high=high, shape=count)

    exact = jax.jit(draw)
    times = race(
        {mass: functools.partial(exact, p, high) for mass, high in highs.items()}
        | {"plain": lambda: propose(p)}
    )
    plain = np.sort(propose(p)[0])

    def cdf(y: np.ndarray) -> np.ndarray:
        return np.searchsorted(plain, y) / (plain <= highs["0.5"]).sum()

    check_law("basket", exact(p, highs["0.5"]).value, cdf, 2000)
    for mass in highs:
        report(
            f"Basket: a draw of all the names at mass {mass}",
            times[mass],
            "one proposal",
            times["plain"].best / DRAWS,
            DRAWS,
        )

    table, usual = jaxtos.tabulate(names(p), K, high=highs["0.5"]), jaxtos.tabulate(paper(), 3, 3, 8)
    times = race({"own": lambda: table.sample(KEY, MILLION), "paper": lambda: usual.sample(KEY, MILLION)})
    check_law("its table", table.sample(KEY, MILLION), cdf, 2000)
    work = "Basket: a draw from a prepared table"
    report(work, times["own"], "one from the paper's table", times["paper"].best / MILLION, MILLION)
    queries(p, highs["0.5"], functools.partial(own, p, highs["0.5"]))
    report_first_call(
        "1,000 draws of the basket", lambda: jax.jit(draw, static_argnums=2)(p, highs["1e-12"], 1000)
    )
