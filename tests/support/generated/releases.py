"""Asks an earlier commit of jaxtos, in a process of its own, which cases of a problem it answers rightly."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

SUPPORT = Path(__file__).parents[1]
_MOST_SECONDS = 600  # a release that hangs has answered nothing
_SCRIPT = """
import jaxtos
from generated import Trial
assert jaxtos.__file__.startswith({folder!r}), jaxtos.__file__
print(sorted(Trial({seed}, is_promised={is_promised}).right_cases()))
"""


def unpack(commit, folder):
    """Puts the package, as it was at that commit, in the folder."""
    command = ["git", "-C", str(SUPPORT.parents[1]), "archive", commit, "jaxtos"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def right_cases(folder, trial):
    """`trial.right_cases()`, by the package in that folder."""
    folder = Path(folder).resolve()
    script = _SCRIPT.format(folder=str(folder), seed=trial.structure.seed, is_promised=trial.is_promised)
    settings = {"PYTHONPATH": f"{folder}{os.pathsep}{SUPPORT}", "JAX_NUM_CPU_DEVICES": "2"}
    try:
        printed = subprocess.run(
            [sys.executable, "-c", script],
            cwd=folder,
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            timeout=_MOST_SECONDS,
            check=True,
        ).stdout
    except subprocess.TimeoutExpired:
        return set()
    except subprocess.CalledProcessError as error:
        if error.returncode < 0:  # it crashed on this problem. One that cannot be imported stops the run.
            return set()
        raise
    return set(json.loads(printed.splitlines()[-1]))
