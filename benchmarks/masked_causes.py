"""A stochastic EM for masked causes of failure, with jaxtos and with its one formula written by hand.

A unit fails with the first of four parts, whose lives are Weibull with a known shape. Each failure comes with
a set of suspects that holds the true cause. Each step draws all four lives behind every failure, and fits
the scales to those complete data.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

SHAPE, SCALES = 1.5, np.array([1.0, 1.5, 2.0, 3.0])
UNITS, STEPS = 20_000, 100
Impute = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array]  # key, scales, times, suspects


def simulate() -> tuple[jax.Array, jax.Array]:
    """The times of failure, and the suspects of each."""
    rng = np.random.default_rng(0)
    lives = SCALES * rng.weibull(SHAPE, (UNITS, len(SCALES)))
    times = lives.min(1)
    return jnp.asarray(times), jnp.asarray((lives == times[:, None]) | (rng.random(lives.shape) < 0.3))


def impute(key: jax.Array, scales: jax.Array, times: jax.Array, suspects: jax.Array) -> jax.Array:
    return jaxtos.sample_components(
        key, tfd.Weibull(SHAPE, scales), 1, times, times, index=suspects
    ).components


def impute_by_hand(key: jax.Array, scales: jax.Array, times: jax.Array, suspects: jax.Array) -> jax.Array:
    """A suspect is the cause in proportion to its hazard. Each other part outlives that by a fresh hazard."""
    for_cause, for_rest = jax.random.split(key)
    hazards = (times[:, None] / scales) ** SHAPE
    cause = jax.random.categorical(for_cause, jnp.where(suspects, -SHAPE * jnp.log(scales), -jnp.inf))
    later = scales * (hazards + jax.random.exponential(for_rest, hazards.shape)) ** (1 / SHAPE)
    return jnp.where(jnp.arange(len(scales)) == cause[:, None], times[:, None], later)


def _fit(draw: Impute, key: jax.Array, times: jax.Array, suspects: jax.Array) -> jax.Array:
    """The mean of the scales over the second half of the chain."""

    def step(scales: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        scales = (draw(key, scales, times, suspects) ** SHAPE).mean(0) ** (1 / SHAPE)
        return scales, scales

    chain = jax.lax.scan(step, jnp.full(len(SCALES), 2, times.dtype), jax.random.split(key, STEPS))[1]
    return chain[STEPS // 2 :].mean(0)


FITS = functools.partial(_fit, impute), functools.partial(_fit, impute_by_hand)


def check_fits(own: jax.Array, peer: jax.Array) -> None:
    np.testing.assert_allclose(own, peer, 0.03)
    np.testing.assert_allclose(own, SCALES, 0.1)
