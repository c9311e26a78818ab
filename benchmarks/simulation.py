"""One draw for each set of parameters, beside the few lines that a user would write instead."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import masked_causes
from first_calls import cold
from problems import KEY, paper
from timing import check_close, duration, race

ROWS, STEPS = 100_000, 10_000
Draw = Callable[[jax.Array, jax.Array], jax.Array]  # from a key and a parameter


def _normal(key: jax.Array, mean: jax.Array, high: float = np.inf) -> jax.Array:
    return jaxtos.sample(key, [tfd.Normal(mean, 1)], 1, 0.0, high)


def _normal_by_jax(key: jax.Array, mean: jax.Array, high: float = np.inf) -> jax.Array:
    return mean + jax.random.truncated_normal(key, -mean, high - mean)


def _median(key: jax.Array, shift: jax.Array) -> jax.Array:
    return jaxtos.sample(key, paper(shift), 3, 3 + shift, 8 + shift)


def _median_by_rejection(key: jax.Array, shift: jax.Array) -> jax.Array:
    """Each round proposes from one array of uniforms, and finds the median by a min/max network."""

    def is_outside(y: jax.Array) -> jax.Array:
        return (y < 3 + shift) | (y > 8 + shift)

    def retry(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (key, own), y = jax.random.split(state[0]), state[1]
        levels = jax.random.uniform(own, (5, *shift.shape), minval=1e-7)
        x = [part.quantile(u) for part, u in zip(paper(shift), levels, strict=True)]
        for i, j in (0, 1), (2, 3), (0, 2), (1, 3), (1, 2), (1, 4), (2, 4):
            x[i], x[j] = jnp.minimum(x[i], x[j]), jnp.maximum(x[i], x[j])
        return key, jnp.where(is_outside(y), x[2], y)

    return jax.lax.while_loop(lambda state: is_outside(state[1]).any(), retry, (key, shift - jnp.inf))[1]


def _chain(draw: Draw, memory: float) -> Draw:
    def run(key: jax.Array, start: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda y, key: (draw(key, memory * y),) * 2, start, jax.random.split(key, STEPS))[
            1
        ]

    return run


def _check_same_law(own: jax.Array, peer: jax.Array) -> None:
    if not stats.ks_2samp(own[::5], peer[1::5]).pvalue > 1e-6:  # thinned, for the chains
        raise SystemExit("the two laws differ")


def _compare(
    work: str,
    peer_name: str,
    functions: tuple[Callable[..., Any], Callable[..., Any]],
    arguments: tuple[Any, ...],
    per: int,
    check: Callable[[Any, Any], None] | None = _check_same_law,
) -> None:
    own, peer = (functools.partial(jax.jit(function), *arguments) for function in functions)
    waits = cold(own), cold(peer)
    if check:
        check(own(), peer())
    times = [x.best / per for x in race({"own": own, "peer": peer}, rounds=100, seconds=3).values()]
    fields = work, duration(times[0]), peer_name, duration(times[1]), f"{times[0] / times[1]:.2g}"
    print(
        f"| {' | '.join(fields)} | {waits[0]:.1f} s, {waits[0] / waits[1]:.1f} times the peer's |", flush=True
    )


def _delay() -> None:
    rows = jnp.linspace(0, 0.05, 5000)
    times, locs = 0.5 + rows, jnp.stack([1 + rows, 2 - rows], -1)

    def shifted_law(delay: jax.Array) -> jax.Array:
        racers = tfd.TransformedDistribution(tfd.LogNormal(locs, 1), tfb.Shift(delay + 0 * locs))
        return jaxtos.OrderStatistic(racers, 1).log_prob(times).sum()

    def shifted_data(delay: jax.Array) -> jax.Array:
        return jaxtos.OrderStatistic(tfd.LogNormal(locs, 1), 1).log_prob(times - delay).sum()

    work, gradients = (
        "The gradient of a likelihood with a `Shift`",
        (jax.grad(shifted_law), jax.grad(shifted_data)),
    )
    _compare(work, "shifting the data", gradients, (jnp.array(0.2),), 1, check_close)


def _scenarios() -> None:
    times, suspects = masked_causes.simulate()
    scales = 1 + 2 * jax.random.uniform(KEY, suspects.shape)
    arguments = KEY, *map(jnp.asarray, (masked_causes.SCALES, times, suspects))
    imputers = masked_causes.impute, masked_causes.impute_by_hand
    work = "All four lives behind each of 20,000 failures"
    _compare(
        work,
        "the formula by hand",
        imputers,
        arguments,
        len(times),
        lambda a, b: _check_same_law(a[:, 0], b[:, 0]),
    )
    work, steps = "A step of a stochastic EM for their masked causes", masked_causes.STEPS
    _compare(
        work, "the same by hand", masked_causes.FITS, (KEY, times, suspects), steps, masked_causes.check_fits
    )

    def second(key: jax.Array, scales: jax.Array, where: jax.Array | None) -> jax.Array:
        return jaxtos.sample(key, tfd.Weibull(1.5, scales), 2, times, times + 1, where=where)

    pair = second, lambda key, scales, _: second(key, scales, None)
    arguments = KEY, scales, suspects.at[:, :2].set(True)
    _compare("The second of four, with `where`", "the same with none", pair, arguments, len(times), None)


def run() -> None:
    shifts, start, by_jax = jnp.linspace(0, 1, ROWS), jnp.array(0.5), "`jax.random.truncated_normal`"
    normals, medians = (_normal, _normal_by_jax), (_median, _median_by_rejection)
    bounded = tuple(functools.partial(draw, high=1.5) for draw in normals)
    _compare("100,000 truncated normals, one bound", by_jax, normals, (KEY, 4 * shifts - 2), ROWS)
    _compare("The same with two bounds", by_jax, bounded, (KEY, 4 * shifts - 2), ROWS)
    chains = tuple(_chain(draw, 0.3) for draw in normals)
    _compare("A step of `scan` that draws one", by_jax, chains, (KEY, start), STEPS)
    _compare("100,000 of the paper's example, at mass 0.84", "a rejection loop", medians, (KEY, shifts), ROWS)
    chains = tuple(_chain(draw, 0.05) for draw in medians)
    _compare("A step of `scan` that draws one", "a rejection loop", chains, (KEY, start), STEPS)
    gammas = (
        lambda key, shape: jaxtos.sample(key, [tfd.Gamma(shape, 1)], 1, low=2.0),
        lambda key, shape: tfd.Gamma(shape, 1).sample(seed=key),
    )
    _compare("100,000 truncated Gammas", "TFP's, not truncated", gammas, (KEY, 1 + 5 * shifts), ROWS, None)
    _delay()
    _scenarios()
