"""Four firms bid in ascending auctions, though not all in each. The price is the second highest value.

We know who took part, the price, and who dropped out last. What are the firms' values, and how much more
would the winner of one auction have paid?
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

TRUTH = np.array([[0.0, 0.2, 0.4, 0.5], [0.6, 0.5, 0.4, 0.25]])  # the mean and deviation of each log value
PRICE = 2.0


def records(auctions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulated, so that the fit can be checked."""
    rng = np.random.default_rng(0)
    present = rng.random((auctions, 4)) < 0.7
    present = present[present.sum(1) >= 2]
    values = np.where(present, rng.lognormal(*TRUTH, present.shape), 0)
    return present, np.sort(values)[:, -2], np.argsort(values)[:, -2]


def fit(present: np.ndarray, prices: np.ndarray, runners_up: np.ndarray) -> np.ndarray:
    def loss(flat: jax.Array) -> jax.Array:
        price = jaxtos.OrderStatistic(tfd.LogNormal(flat[:4], jnp.exp(flat[4:])), k=-2, where=present)
        return -price.log_prob(prices, index=runners_up).mean()

    flat = optimize.minimize(jax.jit(jax.value_and_grad(loss)), np.repeat([0.0, -1.0], 4), jac=True).x
    return np.stack([flat[:4], np.exp(flat[4:])])


def surplus_by_rejection(fitted: np.ndarray) -> np.ndarray:
    """The independent check: simulate auctions, and keep those that close near the price."""
    second, first = np.sort(np.random.default_rng(1).lognormal(*fitted, (2_000_000, 4))).T[-2:]
    return (first - second)[np.abs(second - PRICE) < 0.01]


def main(auctions: int = 20_000, draws: int = 100_000) -> tuple[np.ndarray, np.ndarray]:
    fitted = fit(*records(auctions))
    for firm in range(4):
        print(f"Firm {firm}: fitted {fitted[:, firm].round(2)}, true {TRUTH[:, firm]}")

    # All four took part. The second highest value is the price, and the highest is free.
    top_two = jaxtos.JointOrderStatistics(tfd.LogNormal(*fitted), (-2, -1), PRICE, [PRICE, np.inf])
    hidden = jax.device_get(top_two.sample_components(jax.random.key(0), draws))
    surplus, winners, expected = hidden.value[:, 1] - PRICE, hidden.index[:, 1], surplus_by_rejection(fitted)
    print(f"The winner would have paid {surplus.mean():.3f} more. Rejection gives {expected.mean():.3f}.")
    assert abs(surplus.mean() - expected.mean()) < 6 * surplus.std() * (1 / draws + 1 / len(expected)) ** 0.5

    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    labels = [f"firm {firm} wins {np.mean(winners == firm):.0%}" for firm in range(4)]
    axes.hist([surplus[winners == firm] for firm in range(4)], 50, range=(0, 3), stacked=True, label=labels)
    axes.set(title=f"Behind a price of {PRICE}", xlabel="the winner's value over the price", ylabel="draws")
    axes.legend()
    figure.savefig("auction.png", dpi=80)
    return fitted, hidden.components


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
