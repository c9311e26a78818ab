"""A basket of 10 names, each defaulting at 1% a year. A swap pays on the k-th default within 5 years.

What is its fair spread, how does that move with correlation, and what market lies behind an extreme loss?
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

RATE, RECOVERY = 0.05, 0.4
YEARS = np.linspace(0, 5, 41)  # premiums are quarterly, so at every second one
# The independent check: basis points for k = 1 to 10, by correlation. J. Hull and A. White, "Valuation of a
# CDO and an n-th to Default CDS Without Monte Carlo Simulation", Journal of Derivatives 12(2), 2004.
PUBLISHED = {
    0.0: [603, 98, 12, 1, 0, 0, 0, 0, 0, 0],
    0.3: [440, 139, 53, 21, 8, 3, 1, 0, 0, 0],
    0.6: [293, 137, 79, 49, 31, 19, 12, 7, 3, 1],
}


def basket(correlation: jax.Array) -> jaxtos.Dependent:
    return jaxtos.gaussian_copula(tfd.Sample(tfd.Exponential(jnp.array(0.01)), 10), jnp.sqrt(correlation))


def spread(correlation: jax.Array, k: jax.Array) -> jax.Array:
    triggered = jnp.append(0, jnp.exp(jaxtos.log_mass(basket(correlation), k, high=YEARS[1:])))
    middles = (YEARS[1:] + YEARS[:-1]) / 2
    payouts = jnp.diff(triggered) * np.exp(-RATE * middles)
    premiums = 0.25 * np.exp(-RATE * YEARS[2::2]) @ (1 - triggered[2::2]) + payouts @ (middles % 0.25)
    return 1e4 * (1 - RECOVERY) * payouts.sum() / premiums


def main(draws: int = 50_000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    price, ranks = jax.jit(jax.value_and_grad(spread)), np.arange(1, 11)  # one program serves every k
    table = np.array([[price(correlation, k) for k in ranks] for correlation in PUBLISHED])
    spreads, slopes = table[..., 0], table[1, :, 1] / 100
    for (correlation, published), row in zip(PUBLISHED.items(), spreads, strict=True):
        print(f"Correlation {correlation}: {row.round().astype(int).tolist()}\n      published: {published}")
        assert np.allclose(row, published, rtol=0.005, atol=1)
    print(f"At 0.3, one more point of correlation moves them by {slopes.round(2).tolist()}")

    crash = jaxtos.sample_components(jax.random.key(0), basket(0.3), k=8, high=1.0, shape=draws)
    market = np.asarray(crash.factor)
    print(f"If 8 default within a year, the market factor is {market.mean():.2f} ± {market.std():.2f}.")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for (correlation, published), row in zip(PUBLISHED.items(), spreads, strict=True):
        left.plot(ranks, row, label=f"correlation {correlation}")
        left.plot(ranks, published, "k.")
    left.set(title="Spreads (dots: Hull and White)", xlabel="k", ylabel="basis points")
    left.legend()
    middle.bar(ranks, slopes)
    middle.set(title="One more point of correlation, at 0.3", xlabel="k", ylabel="basis points")
    z = np.linspace(-7, 3, 200)
    right.plot(z, stats.norm.pdf(z), "k", label="any year")
    right.hist(market, 60, density=True, label="8 defaults in a year")
    right.set(title="The market factor", xlabel="standard deviations")
    right.legend()
    figure.savefig("credit.png", dpi=80)
    return spreads, slopes, market


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
