"""`formula` and `materialize` change no value and no derivative, however they are lowered."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtos._jax.formula import formula, scalar_formula
from jaxtos._jax.fusion import materialize, reduce_at_once

pytestmark = pytest.mark.usefixtures("x64")
A, X = np.array([[0.5], [2.0]]), np.linspace(0.1, 3, 7)


def plain(a, x, flag):
    return jnp.where(flag, a * jnp.exp(-x), jnp.log(a + x) / x), x > a, jnp.sqrt(a * x)


def total(function):
    return lambda a, x: sum((y * y).sum() for y in function(a, x, x > 1)[::2])


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), found, expected)


@pytest.mark.parametrize("is_compact", [False, True])
def test_values_and_derivatives_are_those_of_plain_jax(is_compact):
    marked = formula(plain, is_compact=is_compact)
    assert_same(marked(A, X, True), plain(A, X, True))
    for derive in (jax.grad, jax.hessian):
        assert_same(*(jax.jit(derive(total(f), (0, 1)))(A, X) for f in (marked, plain)))
    assert_same(*(jax.jit(jax.vmap(lambda x, f=f: f(A, x, False)))(X) for f in (marked, plain)))


def test_reverse_mode_inside():
    def one(a, x):
        return jnp.log(a + x) / x

    assert_same(*(jax.hessian(lambda a, f=f: f(a, X).sum())(A) for f in (scalar_formula(one), one)))


def test_a_discarded_branch_may_be_nan():
    root = formula(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0))
    assert jax.grad(lambda x: root(x).sum())(np.array([-1.0, 4.0])).tolist() == [0, 0.25]


def test_materialize_keeps_every_value():
    x = np.array([-np.inf, -1.5, 0, 1e-300, np.inf, np.nan])
    for tree in (x, (x, x[::-1], x > 0, np.arange(6, dtype=np.int32))):
        jax.tree.map(np.testing.assert_array_equal, jax.jit(materialize)(tree), tree)
    assert jax.jit(lambda x: reduce_at_once(jax.lax.min, x, np.inf, [0]))(X) == X.min()


def test_a_formula_whose_results_are_never_used():
    def step(x):
        formula(plain, is_compact=True)(x, x, True)  # JAX leaves dead code in a while loop
        return x + 1

    assert jax.lax.while_loop(lambda x: x < 3, step, 1.0) == 3


def test_this_jaxlib_adds_up_long_batches_rightly():
    """jaxlib 0.10.2 gets the rows after the 16,384th wrong, which is why it is excluded."""
    rows, matrix = np.arange(3 * 16_385.0).reshape(-1, 3), np.triu(np.ones((3, 3)))
    found = jax.jit(jax.vmap(lambda row: jnp.square(jnp.asarray(matrix) @ row).sum()))(rows)
    assert_same(found, np.square(rows @ matrix.T).sum(1))


def test_a_formula_too_long_for_one_kernel_is_not_lowered_as_one():
    def mix(x, *, steps):
        a, b = x, x + 1
        for _ in range(steps):
            a, b = 0.5 * (a + b), 0.5 * (a - b) + x
        return a, b

    x = jnp.ones(4)
    for steps, is_one in (10, True), (500, False):
        text = jax.jit(functools.partial(formula(mix, is_compact=True), steps=steps)).lower(x).as_text()
        assert ("stablehlo.pad" not in text) == is_one
