"""A write waits for k of 5 unlike replicas, and writes queue behind each other.

Which quorums keep the chance of a write over 100 ms under one in 100,000? After one such write, how long
does the backlog last?
"""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxtos

MEDIANS, SPREADS = (
    np.array([2.0, 3.0, 10.0, 15.0, 20.0]),
    np.array([0.5, 0.5, 0.9, 0.7, 0.6]),
)  # ms, and of logs
REPLICAS = stats.lognorm(SPREADS, scale=MEDIANS)
QUORUMS = np.arange(1, 6)
SLOW, INTERVAL, WRITES = 100.0, 40.0, 20  # ms, ms between writes, and the length of a run


def chances_by_enumeration() -> np.ndarray:
    """The independent check: all 32 sets of replicas that have answered in time."""
    answered = np.array([*itertools.product([False, True], repeat=5)])
    weights = np.where(answered, REPLICAS.cdf(SLOW), REPLICAS.sf(SLOW)).prod(1)
    return (answered.sum(1) < QUORUMS[:, None]) @ weights


def responses_after_a_slow_write(key: jax.Array, runs: int) -> jax.Array:
    """The mean response time of each write, for each quorum. The first is slow, however rare that is."""

    def write(backlog: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        key, low = inputs
        response = backlog + jaxtos.sample(key, REPLICAS, k=QUORUMS, low=low, shape=runs)
        return jnp.maximum(response - INTERVAL, 0), response.mean(0)

    lows = jnp.zeros(WRITES).at[0].set(SLOW)
    return jax.lax.scan(write, jnp.zeros((runs, len(QUORUMS))), (jax.random.split(key, WRITES), lows))[1]


def main(runs: int = 20_000) -> tuple[np.ndarray, np.ndarray]:
    chances, expected = np.exp(jaxtos.log_mass(REPLICAS, k=QUORUMS, low=SLOW)), chances_by_enumeration()
    assert np.allclose(chances, expected, rtol=1e-3, atol=0)
    responses = np.asarray(jax.jit(responses_after_a_slow_write, static_argnums=1)(jax.random.key(0), runs))
    for k, chance, check, row in zip(QUORUMS, chances, expected, responses.T, strict=True):
        print(
            f"k = {k}: slow with probability {chance:.3g} (enumeration: {check:.3g}). "
            f"A slow write takes {row[0]:.0f} ms, and the next {row[1]:.0f} ms."
        )
    print(f"The largest quorum that meets the target is {QUORUMS[chances < 1e-5].max()}.")

    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    axes.plot(responses, "o-", ms=3, label=[f"k = {k}: P(slow) = {x:.0e}" for k, x in enumerate(chances, 1)])
    axes.set(title="The backlog after one slow write", xlabel="write", ylabel="mean response, ms")
    axes.set_xticks(range(0, WRITES, 5))
    axes.legend()
    figure.savefig("quorum.png", dpi=80)
    return chances, responses


if __name__ == "__main__":
    main()
