"""Runs a program in the form that is tuned for a CPU and in the plain form, and compares the two."""

import jax
import numpy as np

from jaxtos import plain_reference


def both_forms(function, *arguments):
    """Each program runs twice, which tells a fault in a run from one in tracing or compiling."""
    found = []
    for is_plain in (False, True):
        with plain_reference(is_plain):
            program = jax.jit(function)
            first, again = program(*arguments), program(*arguments)
        for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(again), strict=True):
            np.testing.assert_array_equal(a, b, f"two runs of one program differ, with {is_plain=}")
        found.append(first)
    return found


def assert_alike(tuned, plain, tolerance, most_unlike=0.0):
    for a, b in zip(jax.tree.leaves(tuned), jax.tree.leaves(plain), strict=True):
        assert np.isfinite(b).mean() > 0.5
        assert np.mean(~np.isclose(a, b, tolerance, tolerance)) <= most_unlike
