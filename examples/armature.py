"""58 generator armature bars ran under high voltage. Each failed early (E), wore out (D) or was taken off.

What is each mode's law, and how much longer would the bars that were taken off have lasted?

Source: N. Doganaksoy, G. J. Hahn and W. Q. Meeker, "Reliability Analysis by Failure Mode", Quality
Progress 35(6), 47-52, 2002. The figures are those of the data set `voltage` in the R package weibulltools.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxtos

TABLE = np.genfromtxt(Path(__file__).with_name("armature_bars.csv"), delimiter=",", names=True, dtype=None)
HOURS, MODES = TABLE["hours"].astype(float), TABLE["failure_mode"]
CENSORED, NAMES = MODES == "censored", ["D", "E"]


def model() -> None:
    with numpyro.plate("modes", 2):
        shape = numpyro.sample("shape", dist.LogNormal(0.5, 2))
        scale = numpyro.sample("scale", dist.LogNormal(6, 3))
    modes = dist.Weibull(scale, shape)  # a bar fails with the first of its two modes
    life, causes = jaxtos.numpyro.OrderStatistic(modes, k=1), np.searchsorted(NAMES, MODES[~CENSORED])
    numpyro.factor("failed", life.log_prob(HOURS[~CENSORED], index=causes))
    numpyro.factor("taken off", jaxtos.log_mass(modes, k=1, low=HOURS[CENSORED]))


def fit_by_scipy(mode: str) -> dict[str, float]:
    """The independent check: maximum likelihood for one mode, which the other censors."""
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(HOURS, mode != MODES), floc=0)
    return {"shape": shape, "scale": scale}


def main(draws: int = 1000) -> tuple[dict[str, np.ndarray], np.ndarray]:
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    posterior = jax.device_get(mcmc.get_samples())
    for i, mode in enumerate(NAMES):
        for name, expected in fit_by_scipy(mode).items():
            low, median, high = np.quantile(posterior[name][:, i], [0.05, 0.5, 0.95])
            print(f"Mode {mode}, {name}: {median:.4g} ({low:.4g} to {high:.4g}). SciPy fits {expected:.4g}.")
            assert low < expected < high

    # One life for each posterior draw and each bar, given that it outlasted its time on the test.
    modes = dist.Weibull(posterior["scale"][:, None], posterior["shape"][:, None])
    fates = jaxtos.sample_components(jax.random.key(1), modes, k=1, low=HOURS[CENSORED])
    remaining, by_wear = np.asarray(fates.value) - HOURS[CENSORED], np.mean(np.asarray(fates.index) == 0)
    print(f"Those taken off had {remaining.mean():.0f} hours left, and {by_wear:.0%} would have worn out.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    grid = np.linspace(1, 500, 100)
    curves = np.exp(jaxtos.log_mass(modes, k=1, low=grid))
    left.fill_between(grid, *np.quantile(curves, [0.05, 0.95], 0), alpha=0.4, label="90% of the posterior")
    stats.ecdf(stats.CensoredData.right_censored(HOURS, CENSORED)).sf.plot(left, c="k", label="Kaplan-Meier")
    left.set(title="Survival of a bar", xlabel="hours", ylabel="share alive", xlim=(0, 500))
    left.legend()
    low, median, high = np.quantile(remaining, [0.05, 0.5, 0.95], 0)
    right.errorbar(HOURS[CENSORED], median, [median - low, high - median], fmt="o")
    right.set(title="Bars taken off: median and 90% range", xlabel="hours on test", ylabel="hours left")
    figure.savefig("armature.png", dpi=80)
    return posterior, remaining


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
