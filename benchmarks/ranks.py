"""Absent components, ranks as arrays, and several ranks at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from first_calls import report_first_call
from problems import KEY
from timing import check_close, race, report


def _slopes(**functions: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], dict[str, Any]]:
    return lambda p: {
        name: functools.partial(jax.jit(jax.value_and_grad(f)), p) for name, f in functions.items()
    }


def _bids(p: jax.Array) -> tfd.Distribution:
    return tfd.LogNormal(p[0], p[1])


def _bidders(n: int) -> jax.Array:
    return jnp.stack([jnp.linspace(0, 0.5, n), jnp.linspace(0.6, 0.4, n)])


def _likelihoods() -> None:
    rng = np.random.default_rng(0)
    y, where = jnp.linspace(0.5, 3, 1000), jnp.asarray((rng.random((1000, 8)) < 0.7) | (np.arange(8) < 2))
    k = jnp.asarray(rng.integers(1, 9, 1000))
    calls = _slopes(
        second=lambda p: jaxtos.OrderStatistic(_bids(p), -2).log_prob(y).sum(),
        middle=lambda p: jaxtos.OrderStatistic(_bids(p), 4).log_prob(y).sum(),
        where=lambda p: jaxtos.OrderStatistic(_bids(p), -2, where=where).log_prob(y).sum(),
        array=lambda p: jaxtos.OrderStatistic(_bids(p), k).log_prob(y).sum(),
    )
    times = race(calls(_bidders(8)), rounds=300)
    work = "Value and gradient of 1,000 second prices of 8, with `where`"
    report(work, times["where"], "the same with none", times["second"].best)
    report(
        "The same with an array `k` from 1 to 8", times["array"], "the same with k = 4", times["middle"].best
    )


def _top_two() -> None:
    y = jnp.linspace(0.5, 3, 1000)[:, None] * jnp.array([1, 1.3])

    def by_hand(p: jax.Array) -> jax.Array:
        """Over the pairs of bidders, with every other bid under the second."""
        z = (jnp.log(y.T)[:, None] - p[0][:, None]) / p[1][:, None]
        log_cdf, log_pdf = (
            special.log_ndtr(z[0]),
            -z * z / 2 - jnp.log(p[1][:, None] * y.T[:, None] * (2 * np.pi) ** 0.5),
        )
        second, first = jnp.exp(log_pdf - log_cdf)
        return log_cdf.sum() + jnp.log((second * (first.sum(0) - first)).sum(0)).sum()

    calls = _slopes(
        own=lambda p: jaxtos.JointOrderStatistics(_bids(p), (-2, -1)).log_prob(y).sum(), hand=by_hand
    )(_bidders(8))
    times = race(calls, rounds=300)
    check_close(calls["own"](), calls["hand"]())
    report(
        "Value and gradient of 1,000 top two bids of 8", times["own"], "the same by hand", times["hand"].best
    )


def _joint_draws() -> None:
    count, bids = 100_000, _bids(_bidders(20))

    def joint(low: jax.Array) -> jax.Array:
        law = jaxtos.JointOrderStatistics(
            bids, (-2, -1), low * jnp.array([1, 1.1]), low * jnp.array([1.2, 2])
        )
        return law.sample(count, seed=KEY)

    both, one = (
        jax.jit(joint),
        jax.jit(lambda low: jaxtos.sample(KEY, bids, -2, low, 1.2 * low, shape=count, method="pivot")),
    )
    times = race({"usual": lambda: both(2.5), "rare": lambda: both(100.0), "one": lambda: one(2.5)})
    for name, work in (
        ("usual", "A joint draw of the top two of 20"),
        ("rare", "The same at a mass under 1e-25"),
    ):
        report(work, times[name], "a pivot draw of one rank", times["one"].best / count, count)

    def extremes(n: int) -> Callable[[], jax.Array]:
        draw = jax.jit(
            lambda p: jaxtos.JointOrderStatistics(_bids(p), (1, -1), [0.5, 2], [0.6, 3]).sample(
                10_000, seed=KEY
            )
        )
        return functools.partial(draw, _bidders(n))

    times = race({"small": extremes(100), "large": extremes(1000)})
    report(
        "A draw of ranks (1, -1) at n = 1,000",
        times["large"],
        "the same at n = 100",
        times["small"].best / 10_000,
        10_000,
    )
    report_first_call("joint draws", lambda: jax.jit(joint)(2.5))


def run() -> None:
    _likelihoods()
    _top_two()
    _joint_draws()
