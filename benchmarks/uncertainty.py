"""Propagates the uncertainty of a fault tree's parameters, beside SCRAM, which must be on the path.

python benchmarks/uncertainty.py MODEL ...

A model is an Open-PSA file, or several joined by commas. Each side reads it, draws the trials, and gives the
mean and the quantiles of the top event's probability.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np

import jaxtos
from problems import KEY
from timing import duration, race

TRIALS = 100_000
SCRAM = ["scram", "--bdd", "--uncertainty", "true", "--ccf", "true", "--limit-order", "1"]
LEVELS = np.linspace(0.05, 1, 20)  # of the quantiles that SCRAM reports
STANDARD_ERRORS = 6  # by which the two means may differ


@jax.jit
def risks(parts: dict[str, jaxtos.Empirical], top: jaxtos.Rank) -> jax.Array:
    return jnp.exp(jaxtos.log_mass(parts, top, high=0.0))


def measure(paths: list[str], report: Path) -> None:
    def read() -> jaxtos.openpsa.FaultTree:
        return jaxtos.openpsa.read(paths, at_mission_time=True, key=KEY, shape=TRIALS)

    def propagate() -> tuple[float, float, np.ndarray]:
        trials = np.asarray(risks(*read()[:2]))
        return trials.mean(), trials.std(), np.quantile(trials, LEVELS)

    command = [*SCRAM, "--num-trials", str(TRIALS), *paths, "-o", report]
    times = race({"own": propagate, "read": read, "scram": lambda: subprocess.run(command, check=True).returncode})
    (mean, spread, _), expected = propagate(), float(ElementTree.parse(report).find(".//measure/mean").get("value"))
    np.testing.assert_allclose(mean, expected, 1e-5, STANDARD_ERRORS * spread * np.sqrt(2 / TRIALS))
    own, reading, scram = (x.best for x in times.values())
    cells = Path(paths[-1]).stem, f"{mean:.4e}", *map(duration, (own, reading, scram)), f"{own / scram:.3f}"
    print(f"| {' | '.join(cells)} | {duration(times['own'].first)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+")
    models = parser.parse_args().models
    jax.config.update("jax_enable_x64", True)
    print("| Model | Mean | jaxtos | Of which reading and drawing | SCRAM | jaxtos / SCRAM | First call |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for model in models:
            measure(model.split(","), Path(folder, "report.xml"))
