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
    for module in (jaxtos, jaxtos.classic, jaxtos.geometry, jaxtos.numpyro)
    for name in module.__all__
    if not inspect.ismodule(thing := getattr(module, name))
    and not (inspect.isclass(thing) and issubclass(thing, tuple))
}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    runner, names = doctest.DocTestRunner(), {"jax": jax, "jnp": jnp, "jaxtos": jaxtos, "tfd": tfd}
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    names = {"__name__": page.stem}
    for block in BLOCK.findall(page.read_text()):
        exec(block, names)
