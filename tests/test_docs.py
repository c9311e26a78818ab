"""Runs the docstrings' examples and the manual's code."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in (jaxtos, jaxtos.classic, jaxtos.geometry, jaxtos.numpyro, jaxtos.openpsa)
    for name in module.__all__
    if not inspect.ismodule(thing := getattr(module, name))
    and not (inspect.isclass(thing) and issubclass(thing, tuple))
}
# A snippet that includes an example is run by test_examples.py.
SNIPPET = re.compile(r"^```python\n(?!--8<--)(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))] if SNIPPET.search(page.read_text())
]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    runner, names = doctest.DocTestRunner(), {"jax": jax, "jnp": jnp, "jaxtos": jaxtos, "tfd": tfd}
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": page.stem}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(snippet, names)


def test_the_examples_are_found():
    assert {"README.md", "index.md", "recipes.md"} <= {page.name for page in PAGES}
    assert "jaxtos.sample" in PUBLIC


def test_each_tutorial_includes_an_example_that_is_tested():
    tests = (ROOT / "tests/test_examples.py").read_text()
    pages = [*ROOT.glob("docs/tutorials/*.md")]
    assert len(pages) == 6
    for page in pages:
        assert f'--8<-- "examples/{page.stem}.py"' in page.read_text() and f'load("{page.stem}")' in tests
        assert not SNIPPET.search(page.read_text())
