"""Propagates the uncertainty of a fault tree's parameters, beside SCRAM, which must be on the path.

python benchmarks/uncertainty.py MODEL ...

A model is an Open-PSA file, or several joined by commas. If it has no random deviate, each constant
probability p becomes a lifetime whose rate is lognormal, with a mean of p over the mission time.
Reading includes drawing the trials. The ratios are to the time of a whole run of SCRAM.
"""

import argparse
import functools
import re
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

TRIALS, HOURS = 100_000, 8760.0
SCRAM = ["scram", "--bdd", "--uncertainty", "true", "--limit-order", "1", "--num-trials", str(TRIALS)]
STANDARD_ERRORS = 6  # by which the two means may differ
UNCERTAIN_LIFE = """<exponential>
  <lognormal-deviate><float value="{}"/><float value="3"/><float value="0.95"/></lognormal-deviate>
  <system-mission-time/>
</exponential>"""


def with_deviates(sources: list[Path], folder: Path) -> list[Path]:
    texts = [x.read_text() for x in sources]
    if any("-deviate>" in x or "<histogram>" in x for x in texts):
        return sources
    constant = re.compile(r'<float value="([^"]*)"/>')
    for source, text in zip(sources, texts, strict=True):
        (folder / source.name).write_text(
            constant.sub(lambda x: UNCERTAIN_LIFE.format(float(x[1]) / HOURS), text)
        )
    return [folder / x.name for x in sources]


def measure(paths: list[Path], report: Path) -> None:
    read = functools.partial(jaxtos.openpsa.read, paths, key=KEY, shape=TRIALS)
    parts, top, _, _ = read()
    risks = jax.jit(lambda parts: jnp.exp(jaxtos.log_mass(parts, top, high=HOURS)))
    own, reading, scram = race(
        {
            "own": functools.partial(risks, parts := jax.device_put(parts)),
            "reading": lambda: read().components,
            "scram": lambda: (
                subprocess.run([*SCRAM, "--ccf", "true", *paths, "-o", report], check=True).returncode
            ),
        }
    ).values()
    trials, expected = (
        np.asarray(risks(parts)),
        float(ElementTree.parse(report).find(".//measure/mean").get("value")),
    )
    np.testing.assert_allclose(
        trials.mean(), expected, 1e-5, STANDARD_ERRORS * trials.std() * np.sqrt(2 / TRIALS)
    )
    cells = [
        paths[-1].stem,
        str(len(parts)),
        f"{trials.mean():.3e}",
        *map(duration, (own.first, own.best, reading.best, scram.best)),
        *(f"{x / scram.best:.3f}" for x in (own.best, own.best + reading.best)),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+")
    models = parser.parse_args().models
    jax.config.update("jax_enable_x64", True)
    print("| Model | Parts | Mean | First call | Compiled | Reading | SCRAM | Ratio | With reading |")
    print("|---" * 9 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for model in models:
            measure(with_deviates([*map(Path, model.split(","))], Path(folder)), Path(folder, "report.xml"))
