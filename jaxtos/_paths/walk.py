"""A step of the walk back through the pivot recurrence, which draws a box one component at a time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._paths.counting import cell_of


def fraction(part: Array, others: Array) -> Array:
    """part / (part + others), and exactly 1 where the others cannot happen."""
    return jnp.where(others == 0, 1, part / jnp.where(others == 0, 1, part + others))


def chances_of(up_to: Array, above: Array, below: Array, pivot: Array, rest: Array) -> tuple[Array, ...]:
    """From the terms of `recurrence.ways`, the chances of "below", of that or "pivot", and of "up to"."""
    return fraction(below, pivot + rest), fraction(below + pivot, rest), fraction(up_to, above)


def step_back(
    state: Array, u: Array, chances: Sequence[Array], inside_given: Sequence[Array], is_mirrored: Array | bool
) -> tuple[Array, Array]:
    """One step of the walk: the next state, and this component's cell.

    The state is twice the count, plus 1 once the pivot is placed. `chances` are those for that count.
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
