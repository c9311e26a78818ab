"""Whole problems from the seeded generator. `python tests/soak.py` runs as many more as there is time for."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxtos
from generated import AXES, Trial, draw_structure
from jaxtos._law import batches
from soak import Soak

# Chosen for the time that they take to compile. The last few add queries and factors that are rare.
QUICK = (1, 2, 5, 6, 8, 11)
WIDE = (0, 3, 4, 7, 10, *range(12, 22), *range(24, 27), 31, 35, 50, 115, 219, 304, 316, 537, 553)
WIDE += (74, 428, 517)  # draws in chunks, and a mesh with chunks or with a class
WIDE += (610, 647, 720, 747, 750, 759)  # with an `index`, and shares of unlike sizes


def _param(seed, *marks):
    return pytest.param(seed, id=str(draw_structure(seed)), marks=marks)


@functools.cache
def answered(seed):
    trial = Trial(seed)
    answers = trial.run()
    del trial.programs  # they would keep their compiled code alive
    return trial, answers


@pytest.mark.parametrize("seed", [*map(_param, QUICK), *(_param(seed, pytest.mark.slow) for seed in WIDE)])
def test_against_the_oracle(seed):
    trial, answers = answered(seed)
    mismatches = trial.judge(answers)
    assert not mismatches, "\n".join([repr(trial.structure), *(x.message for x in mismatches)])


def spoil(structure, answer):
    """An error of 1e-5 in float64 or 2% in float32, and for draws a bias of a tenth."""
    if structure.query in ("draws", "components"):
        y = jax.tree.leaves(answer)[0]
        order = np.argsort(y.reshape(len(y), -1)[:, 0])
        kept = np.resize(order[: len(y) // 10 : -1], len(y))  # the highest stand in for the lowest
        return jax.tree.map(lambda x: x[kept], answer)
    error = 0.1 if structure.query == "expectation" else 1e-5 if structure.dtype == "float64" else 0.02
    return jax.tree.map(lambda x: x * x.dtype.type(1 + error), answer)


@pytest.mark.parametrize("seed", [*map(_param, QUICK), *(_param(seed, pytest.mark.slow) for seed in (0, 7))])
def test_a_slightly_wrong_answer_is_caught(seed):
    """In most cases: an answer of 0 stays right, and so do draws that are all on one atom."""
    trial, answers = answered(seed)
    spoilt = [[spoil(trial.structure, answer) for answer in way] for way in answers]
    assert len(trial.judge(spoilt)) >= len(trial.cases) / 2


def test_every_value_of_every_axis_is_drawn():
    structures = [draw_structure(seed) for seed in range(900)]
    parts = [part for structure in structures for part in structure.parts]
    for axis, values in AXES.items():
        owners = parts if hasattr(parts[0], axis) and axis != "dtype" else structures
        assert {getattr(owner, axis) for owner in owners} == set(values), axis
    assert any(len({part.dtype for part in structure.parts}) > 1 for structure in structures)


@pytest.mark.slow
def test_the_soak_reports_what_a_release_answers_and_main_does_not(monkeypatch, tmp_path):
    """The release is the package as it stands on disk. Main is this process, with a spoilt function."""
    soak, exact = Soak(0, tmp_path, {"v1": Path(jaxtos.__file__).parents[1]}), jaxtos.log_mass
    assert soak.regressions(Trial(2)) == []
    monkeypatch.setattr(jaxtos, "log_mass", lambda *args, **options: exact(*args, **options) - 1)
    assert soak.regressions(Trial(2)) == [f"REGRESSION: v1 answers the cases {[*range(8)]} rightly"]


@pytest.mark.slow
def test_the_soak_runs_from_the_command_line(tmp_path):
    command = [
        sys.executable,
        str(Path(__file__).with_name("soak.py")),
        "--only",
        "6",
        "--out",
        str(tmp_path),
    ]
    printed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout
    assert "1 structures, 8 cases" in printed and "0 mismatches, 0 exceptions" in printed


def test_a_long_batch_is_worked_through_in_chunks(monkeypatch):
    counts, count_chunks = [], batches.count_chunks
    monkeypatch.setattr(batches, "count_chunks", lambda *x: counts.append(count_chunks(*x)) or counts[-1])
    jax.clear_caches()
    Trial(2).run()
    assert max(counts) > 1
