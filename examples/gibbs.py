"""A Gibbs sampler for a probit model (Albert and Chib, 1993), with `scan` over steps and `vmap` over chains.

Each outcome is the sign of a hidden normal variable whose mean is `slope * dose`. A step draws the hidden
variables given their signs, and then the slope given those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

DOSES = np.linspace(-2, 2, 40, dtype=np.float32)
RESPONDED = 0.8 * DOSES + np.random.default_rng(0).normal(size=40) > 0
LOW, HIGH = np.where(RESPONDED, 0, -np.inf), np.where(RESPONDED, np.inf, 0)
PRECISION = 1 + DOSES @ DOSES  # of the slope given the hidden variables, under a standard normal prior


def step(slope: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    for_hidden, for_slope = jax.random.split(key)
    hidden = jaxtos.sample(for_hidden, [tfd.Normal(slope * DOSES, 1.0)], 1, LOW, HIGH)
    slope = DOSES @ hidden / PRECISION + jax.random.normal(for_slope) / PRECISION**0.5
    return slope, slope


@jax.jit
@jax.vmap
def run_chains(start: jax.Array, keys: jax.Array) -> jax.Array:
    return jax.lax.scan(step, start, keys)[1]


def mean_by_quadrature() -> float:
    slopes = np.linspace(-5, 5, 2001)
    logs = special.log_ndtr(np.outer(slopes, np.where(RESPONDED, DOSES, -DOSES))).sum(1) - slopes**2 / 2
    return np.average(slopes, weights=np.exp(logs))


def main(chains: int = 200, steps: int = 2000) -> jax.Array:
    # A chain that starts at -50 draws from windows 100 deviations out, at the cost of any other step.
    starts = jnp.linspace(-50, 50, chains)
    slopes = run_chains(starts, jax.random.split(jax.random.key(0), (chains, steps)))[:, -100:]
    print(f"The slope is {slopes.mean():.3f} ± {slopes.std():.3f}. By quadrature: {mean_by_quadrature():.3f}")
    return slopes


if __name__ == "__main__":
    main()
