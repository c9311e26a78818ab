"""The layers of docs/architecture.md."""

import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "jaxtos"
LAYERS = [
    "_jax",
    "_numerics",
    "_families",
    "_batching",
    "_paths",
    "_rules",
    "_law",
    "_samplers",
    "_adapters",
    "_inputs",
    "_api",
    "classic",
    "geometry",
    "openpsa",
]
UNSTABLE_JAX = ("jax._src", "jax.core", "jax.custom_batching", "jax.extend", "jax.interpreters")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names)


def test_imports_run_down_the_layers():
    assert {path.name for path in SOURCE.glob("*.py")} == {"__init__.py", "numpyro.py"}
    for path in SOURCE.glob("*/**/*.py"):
        allowed = LAYERS[: LAYERS.index(path.relative_to(SOURCE).parts[0]) + 1]
        for name in imports(path):
            assert not name.startswith("jaxtos.") or name.split(".")[1] in allowed, (path, name)
            assert not name.startswith("tensorflow_prob") or path == SOURCE / "_adapters/tfp/private.py", path
            assert not name.startswith(UNSTABLE_JAX) or path == SOURCE / "_jax/internals.py", path


def test_the_page_names_every_layer_and_real_files():
    page = (ROOT / "docs/architecture.md").read_text()
    assert all(f"{layer}/" in page for layer in LAYERS)
    for text in (page, (ROOT / "CONTRIBUTING.md").read_text()):
        for name in re.findall(r"`([\w/]+/\w+\.py)`", text):
            assert (SOURCE / name).exists() or (ROOT / name).exists(), name


def test_the_tests_mirror_the_source_and_import_no_test():
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == set(LAYERS)
    assert not [
        name for path in ROOT.glob("tests/**/*.py") for name in imports(path) if name.startswith("test_")
    ]


def test_importing_changes_no_setting_and_prints_nothing():
    script = "import jax; before = dict(jax.config.values); import jaxtos\n"
    script += "assert before.items() <= jax.config.values.items()\n"
    script += "import sys; assert not {'numpyro', 'distrax', 'jaxtos.openpsa'} & set(sys.modules)"
    result = subprocess.run(
        [sys.executable, "-W", "default", "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout + result.stderr == ""
