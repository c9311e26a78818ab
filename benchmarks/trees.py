"""Fault trees from a folder of Open-PSA files, one model in each, beside SCRAM, which must be on the path.

python benchmarks/trees.py FOLDER
"""

import argparse
import functools
import resource
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import jax
import numpy as np

import jaxtos
from problems import KEY
from timing import duration, race

SCRAM = ["scram", "--bdd", "--probability", "true", "--importance", "true", "--limit-order", "1"]
DRAWS = 2000


class Row(NamedTuple):
    """In seconds."""

    first: float  # reading, analysis and the first `log_mass`
    scram: float
    first_gradient: float
    gradient: float
    first_draws: float


def run_scram(path: Path) -> tuple[float, float]:
    """The top event's probability, and the best time of three runs."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*SCRAM, path, "-o", report := Path(folder, "report.xml")]
        best = race({"scram": lambda: subprocess.run(command, check=True).returncode}, rounds=3)["scram"].best
        return float(ElementTree.parse(report).find(".//sum-of-products").get("probability")), best


def measure(path: Path) -> Row:
    jax.clear_caches()
    start = time.perf_counter()
    parts, top, _, end = jaxtos.openpsa.read(path)
    probability, first = np.exp(jaxtos.log_mass(parts, top, high=end)), time.perf_counter() - start
    expected, scram = run_scram(path)
    np.testing.assert_allclose(probability, expected, 1e-5)

    slopes = jax.jit(jax.value_and_grad(lambda parts: jaxtos.log_mass(parts, top, high=end)))
    gradient = race({"own": functools.partial(slopes, jax.device_put(parts))}, rounds=20, seconds=1)["own"]
    start = time.perf_counter()
    if not (np.asarray(jaxtos.sample_components(KEY, parts, top, high=end, shape=DRAWS).value) <= end).all():
        raise SystemExit(f"a draw of {path} does not fail")
    row = Row(first, scram, *gradient, time.perf_counter() - start)
    fields = [
        path.stem,
        str(len(parts)),
        f"{probability:.5e}",
        *map(duration, row),
        f"{row.gradient / scram:.3f}",
    ]
    print(f"| {' | '.join(fields)} |", flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths, rows = sorted(parser.parse_args().folder.glob("*.xml")), []
    jax.config.update("jax_enable_x64", True)
    print("| Tree | Parts | P | First answer | SCRAM | First gradient | Gradient | First draws | Ratio |")
    print("|---" * 9 + "|")
    for path in paths:
        start = time.perf_counter()
        try:
            rows.append(measure(path))
        except ValueError as error:
            print(
                f"| {path.stem} | refused in {duration(time.perf_counter() - start)}: {error} |", flush=True
            )
    table = np.array([(*row, row.gradient / row.scram) for row in rows])
    for title, (*times, ratio) in {"Median": np.median(table, 0), "Worst": table.max(0)}.items():
        print(f"| {title} of {len(rows)} | | | {' | '.join(map(duration, times))} | {ratio:.3f} |")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"\nPeak memory, with all the trees in one process: {peak:.2f} GB")
