"""A step of the walk back through the pivot recurrence, which draws a box one component at a time.

The walk starts after the last component, at the count that the rank needs. At each component it picks one of
the terms that the recurrence added up there, in proportion to its weight. The loop of `banded` and the kernel
of `unrolled` share this step.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._paths.counting import cell_of


def fraction(part: Array, others: Array) -> Array:
    """part / (part + others), and exactly 1 where the others cannot happen."""
    return jnp.where(others == 0, 1, part / jnp.where(others == 0, 1, part + others))


def chances_of(up_to: Array, above: Array, below: Array, pivot: Array, rest: Array) -> tuple[Array, ...]:
    """Returns the three chances that `step_back` needs, from the five terms of `recurrence.ways`.

    The first two are for a step back from `post`: that the edge is `below`, and that it is `below` or the
    pivot. The third is for a step back from `pre`: that the edge is `up_to`. The terms of each sum must be in
    one unit.
    """
    return fraction(below, pivot + rest), fraction(below + pivot, rest), fraction(up_to, above)


def step_back(
    state: Array, u: Array, chances: Sequence[Array], inside_given: Sequence[Array], is_mirrored: Array | bool
) -> tuple[Array, Array]:
    """Walks back through one component by the uniform u, and returns the next state and that one's cell.

    The state is twice the count, plus 1 once the pivot is placed. `chances` are those of `chances_of` for
    that count, and `inside_given` is as in `counting.inside_given`. It is elementwise.
    """
    (below, below_or_pivot, up_to), (inside_if_up_to, inside_if_rest) = chances, inside_given
    placed = state & 1 == 1
    first, second = jnp.where(placed, up_to, below), jnp.where(placed, up_to, below_or_pivot)
    down, pivots = u < first, (first <= u) & (u < second)
    # "Up to high" and "low and up" are split further, by what is left of the same uniform.
    rest_is_inside = (u - second < inside_if_rest * (1 - second)) | (inside_if_rest == 1)
    is_inside = jnp.where(placed, u < first * inside_if_up_to, ~down & (pivots | rest_is_inside))
    cell = cell_of(is_inside, down, is_mirrored)
    return jnp.maximum(state - 2 * down.astype(np.int32) + pivots, 0), cell
