"""The three figures of Morrison and Pinkney (2019), saved as paper.png.

Where the result differs: the paper's sampler, in R, beat rejection only below a mass of 5 to 10%.
Compiled, an exact draw costs under two proposals, so it wins below a mass of about one half.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from quickstart import COMPONENTS, timed
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

METHODS = ("regions", "pivot", "inversion", "rejection")


def the_map(before: Axes, after: Axes) -> None:
    side = (np.arange(45) + 0.5) / 45
    u = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
    x = np.asarray(jaxtos.transform(u, [tfd.Uniform(0.0, 1.0)] * 2, k=1, low=0.2, high=0.6).components)
    for axes, points, title in [
        (before, u, "1a. A grid on the unit square"),
        (after, x, "1b. Its image: 0.2 ≤ min ≤ 0.6"),
    ]:
        axes.scatter(*points.T, c=(x > 0.6) @ [1, 2], s=4, cmap="Dark2", vmax=7)
        axes.set(title=title, xlim=(0, 1), ylim=(0, 1), xlabel="first coordinate", ylabel="second coordinate")


def cdfs(axes: Axes, label: str, low: float, high: float, draws: int) -> float:
    """Returns the largest distance between the exact draws' cdf and the true one."""
    samples = {method: np.sort(timed(low, high, draws, method)[0]) for method in ("regions", "rejection")}
    true = jaxtos.OrderStatistic(COMPONENTS, 3, low, high).cdf(samples["regions"])
    for method, y in samples.items():
        axes.ecdf(y, label=method, color=f"C{METHODS.index(method)}", lw=4 if method == "regions" else 2)
    axes.plot(samples["regions"], true, "k--", lw=1, label="true cdf")
    axes.set(title=f"{label}. {draws:,} draws on [{low}, {high}]", xlabel="y", ylabel="cdf")
    axes.legend()
    return float(np.abs(true - np.arange(1, draws + 1) / draws).max())


def timings(by_count: Axes, by_mass: Axes, counts: tuple[int, ...], draws: int) -> None:
    highs = np.array([20, 6, 4, 2.5, 1, -1, -3, -5, -7, -9], np.float32)
    masses = np.array([np.exp(jaxtos.log_mass(COMPONENTS, 3, -50.0, high)) for high in highs])
    for method in METHODS:
        print(f"Timing {method} ...", flush=True)
        sizes = counts[-2:] if method == "inversion" else counts  # a table is for many draws
        by_count.loglog(sizes, [timed(0.1, 0.9, size, method)[1] for size in sizes], "o-", label=method)
        reachable = masses > (1e-4 if method == "rejection" else 0)
        each = [1e9 * timed(-50.0, high, draws, method)[1] / draws for high in highs[reachable]]
        by_mass.loglog(masses[reachable], each, "o-", label=method)
        print(
            f"  {each[0]:.0f} ns a draw at mass {masses[0]:.2f}, "
            f"{each[-1]:.0f} ns at mass {masses[reachable][-1]:.1e}"
        )
    by_count.set(title="3a. Time on [0.1, 0.9]", xlabel="draws", ylabel="seconds")
    by_mass.set(
        title=f"3b. Time for each of {draws:,} draws", xlabel="mass of the window", ylabel="nanoseconds"
    )
    by_count.legend()


def main(counts: tuple[int, ...] = (100, 10_000, 300_000), draws: int = 10_000) -> list[float]:
    figure, axes = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
    the_map(*axes[:, 0])
    distances = [cdfs(axes[0, 1], "2a", 3.0, 8.0, draws), cdfs(axes[1, 1], "2b", 0.1, 0.9, draws)]
    print(
        "Largest distance from the true cdf: "
        f"{distances[0]:.4f} on [3, 8] and {distances[1]:.4f} on [0.1, 0.9]"
    )
    timings(*axes[:, 2], counts, draws)
    print("The paper's sampler beat rejection only below a mass of 5 to 10%. Panel 3b shows where these do.")
    figure.savefig("paper.png", dpi=90)
    return distances


if __name__ == "__main__":
    main()
