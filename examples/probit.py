"""Each traveller is offered 5 flights and ranks the best 3. Utility is linear, with standard normal noise.

What weights do travellers give to a flight's attributes? We fit them by likelihood and by Gibbs sampling.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

NAMES, TRUTH = ("fare", "duration", "legroom"), np.array([-1.0, -0.5, 0.3])
WARMUP = 30


def survey(travellers: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulated, so that the fits can be checked."""
    rng = np.random.default_rng(seed)
    attributes = rng.normal(size=(travellers, 5, len(TRUTH)))
    attributes -= attributes.mean(1, keepdims=True)  # changes no ranking, and helps the chain to mix
    utilities = attributes @ TRUTH + rng.normal(size=(travellers, 5))
    return attributes, np.argsort(utilities)[:, -3:]  # the third choice, the second and then the first


def ranked(means: jax.Array, orders: jax.Array) -> jaxtos.JointOrderStatistics:
    return jaxtos.JointOrderStatistics(tfd.Normal(means, 1.0), (-3, -2, -1), index=orders)


@jax.jit
def likelihood(weights: jax.Array, attributes: jax.Array, orders: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log likelihood, and each traveller's score: the gradient of that traveller's term."""
    total, slopes = jax.value_and_grad(lambda m: ranked(m, orders).log_mass().sum())(attributes @ weights)
    return total, (slopes[..., None] * attributes).sum(1)


def fit(attributes: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        total, scores = jax.device_get(likelihood(weights, attributes, orders))
        return -float(total) / len(orders), -scores.mean(0, dtype=float)

    weights = optimize.minimize(loss, np.zeros(len(TRUTH)), jac=True, tol=1e-3).x  # as float32 allows
    scores = np.asarray(likelihood(weights, attributes, orders)[1])
    return weights, np.diag(np.linalg.inv(scores.T @ scores)) ** 0.5


@partial(jax.jit, static_argnames="sweeps")
def gibbs(attributes: jax.Array, orders: jax.Array, sweeps: int, seed: int) -> jax.Array:
    """Draws of the weights under a flat prior, from a chain that starts at zero."""
    design = attributes.reshape(-1, len(TRUTH))
    covariance = jnp.linalg.inv(design.T @ design)  # of the weights given the utilities

    def sweep(weights: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        for_utilities, for_weights = jax.random.split(key)
        utilities = ranked(attributes @ weights, orders).sample_components(for_utilities).components
        least_squares = covariance @ (utilities.ravel() @ design)
        weights = jax.random.multivariate_normal(for_weights, least_squares, covariance)
        return weights, weights

    keys = jax.random.split(jax.random.key(seed), WARMUP + sweeps)
    return jax.lax.scan(sweep, jnp.zeros(len(TRUTH)), keys)[1][WARMUP:]


def main(travellers: int = 200, sweeps: int = 300, seed: int = 0) -> tuple[np.ndarray, ...]:
    attributes, orders = survey(travellers, seed)
    fitted, errors = fit(attributes, orders)
    draws = np.asarray(gibbs(attributes, orders, sweeps, seed))
    assert (np.abs(draws.mean(0) - fitted) < errors).all()  # each fit is the other's check

    figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
    for i, axes in enumerate(panels):
        print(f"{NAMES[i]}: {TRUTH[i]}. Likelihood: {fitted[i]:.3f} ± {errors[i]:.3f}.", end=" ")
        print(f"Gibbs: {draws[:, i].mean():.3f} ± {draws[:, i].std():.3f}.")
        grid, normal = fitted[i] + errors[i] * np.linspace(-4, 4, 200), stats.norm(fitted[i], errors[i])
        axes.hist(draws[:, i], 12, density=True, alpha=0.6, label="Gibbs draws")
        axes.plot(
            grid, normal.pdf(grid), "C1", linewidth=2, label="maximum likelihood, with its normal error"
        )
        axes.axvline(TRUTH[i], color="k", linestyle="--", label="truth")
        axes.set(xlabel=f"the weight of {NAMES[i]}")
    panels[0].set(ylabel="density")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig("probit.png", dpi=80)
    return fitted, errors, draws


if __name__ == "__main__":
    main()
