"""Which component decided: a probit likelihood, its latent utilities, and every runner's chance in a race."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd
from winning.factor import race_probabilities

import jaxtos
from problems import KEY
from timing import race, report


def _compare(
    work: str, own: Callable[..., Any], name: str, peer: Callable[..., Any], *arguments: Any
) -> list[Any]:
    both = {"own": functools.partial(jax.jit(own), *arguments), "peer": functools.partial(peer, *arguments)}
    times = race(both)
    report(work, times["own"], name, times["peer"].best)
    return [np.asarray(x()) for x in both.values()]


def _probit(means: jax.Array, chosen: jax.Array) -> None:
    z, weights = map(jnp.asarray, np.polynomial.hermite_e.hermegauss(40))

    def by_hand(means: jax.Array, chosen: jax.Array) -> jax.Array:
        gaps = jnp.take_along_axis(means, chosen[:, None], 1) - means
        under = jnp.where(jnp.arange(5)[:, None] == chosen[:, None, None], 0, log_ndtr(gaps[..., None] + z))
        return jax.nn.logsumexp(under.sum(1), -1, weights / weights.sum()).sum()

    def own(means: jax.Array, chosen: jax.Array) -> jax.Array:
        return jaxtos.log_mass(tfd.Normal(means, 1.0), -1, index=chosen).sum()

    work = "The gradient of a probit likelihood, 2,000 rows of 5"
    found = _compare(work, jax.grad(own), "40 fixed nodes by hand", jax.jit(jax.grad(by_hand)), means, chosen)
    np.testing.assert_allclose(*found, atol=1e-3)


def _utilities(means: jax.Array, chosen: jax.Array) -> None:
    @jax.jit
    def rejection(means: jax.Array, chosen: jax.Array) -> jax.Array:
        def propose(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            tries, kept = state
            new = means + jax.random.normal(jax.random.fold_in(KEY, tries), means.shape)
            return tries + 1, jnp.where(((kept.argmax(-1) == chosen) & (tries > 0))[:, None], kept, new)

        def is_left(state: tuple[jax.Array, ...]) -> jax.Array:
            return (state[0] == 0) | (state[1].argmax(-1) != chosen).any()

        return jax.lax.while_loop(is_left, propose, (0, means))[1]

    def own(means: jax.Array, chosen: jax.Array) -> jax.Array:
        return jaxtos.sample_components(KEY, tfd.Normal(means, 1.0), -1, index=chosen).components

    found = _compare("Their utilities, given the choices", own, "A rejection loop", rejection, means, chosen)
    if stats.ks_2samp(*(np.ravel(x - means) for x in found)).pvalue < 1e-6:
        raise SystemExit("the two laws differ")


def _runners(n: int) -> None:
    def own(means: jax.Array, variances: jax.Array) -> jax.Array:
        return jaxtos.OrderStatistic(tfd.Normal(means, variances**0.5), 1).index_probs()

    rng = np.random.default_rng(n)
    arguments = rng.normal(size=n), rng.uniform(0.5, 1.5, n)
    found = _compare(
        f"`index_probs` of {n:,} normals",
        own,
        "`winning`",
        lambda m, v: race_probabilities(m, D=v),
        *arguments,
    )
    np.testing.assert_allclose(*found, rtol=1e-3, atol=1e-9)


def _runners_with_factor(n: int) -> None:
    def own(means: jax.Array, variances: jax.Array, loadings: jax.Array) -> jax.Array:
        runners = jaxtos.Dependent(
            tfd.Normal(jnp.zeros(()), 1), lambda z: tfd.Normal(means + loadings * z, variances**0.5)
        )
        return jaxtos.OrderStatistic(runners, 1).index_probs()

    def peer(means: np.ndarray, variances: np.ndarray, loadings: np.ndarray) -> Any:
        return race_probabilities(means, V=loadings[:, None], D=variances)

    rng = np.random.default_rng(n)
    arguments = rng.normal(size=n), rng.uniform(0.5, 1.5, n), rng.normal(0, 0.5, n)
    found = _compare(f"The same of {n:,}, with one factor", own, "`winning`", peer, *arguments)
    np.testing.assert_allclose(*found, atol=1e-4)


def run() -> None:
    rng = np.random.default_rng(0)
    means = rng.normal(size=(2000, 5))
    choices = jnp.asarray(means), jnp.asarray((means + rng.normal(size=means.shape)).argmax(-1))
    _probit(*choices)
    _utilities(*choices)
    _runners(10_000)
    _runners(100)
    _runners_with_factor(100)
