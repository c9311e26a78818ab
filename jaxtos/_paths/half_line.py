"""The probability of a window with one open end, which needs half of the pivot recurrence.

Each component lies under the finite bound or over it. Y is under it if at least `depth` components are,
so one vector of counts is enough. Its last entry gathers every count from `depth` up.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import together
from jaxtos._numerics.scaled import PlainFloat
from jaxtos._paths import recurrence
from jaxtos._paths.path_sum import Weights
from jaxtos._paths.summing import Number

Sides = tuple[PlainFloat, PlainFloat]  # the chances of lying under the bound, and over it


def _sides(weights: Weights, number: Number, is_open_below: bool) -> Sides:
    """Returns each component's chances of lying under the finite bound and over it."""
    factors = recurrence.factors_of(weights, False, number)
    return (factors.inside, factors.above) if is_open_below else (factors.below, factors.inside)


def _sweep(sides: Sides, depth: int) -> tuple[PlainFloat, PlainFloat]:
    """Returns the law of the number under the bound, after all the components and before each one.

    Those are [depth + 1, *batch] and [n, depth + 1, *batch].
    """
    n, like, number = len(sides[0].mantissa), sides[0].mantissa[0], type(sides[0])
    is_last, one = along_new_axis(np.arange(depth + 1), like) == depth, number.ones_like(like)

    def step(old: PlainFloat, own: Sides) -> tuple[PlainFloat, PlainFloat]:
        stays = jax.tree.map(functools.partial(jnp.where, is_last), one, own[1])
        return together(recurrence.kept_in_range((old.shifted() * own[0]).plus(old * stays), n)), old

    start = recurrence.no_components(depth + 1, like, number).pre
    return loops.scan(step, start, sides, unroll=recurrence.steps_at_once(n, start))


def _mass(counts: PlainFloat, is_open_below: bool) -> PlainFloat:
    """Returns the window's probability, from the law of the count after all the components."""
    return counts[-1] if is_open_below else counts[:-1].total()


def log_mass(weights: Weights, number: Number, depth: int, is_open_below: bool) -> tuple[Array, None]:
    """Returns the log probability of the half-line in the batch shape, and None, as `in_best_floats` needs.

    `weights` is [n, *batch], and `number` is the arithmetic to use. The half-line runs down from its bound if
    it `is_open_below`, and else up.
    """
    return recurrence.log_of(
        _mass(_sweep(_sides(weights, number, is_open_below), depth)[0], is_open_below)
    ), None


def slopes(weights: Weights, number: Number, depth: int, is_open_below: bool) -> tuple[Array, Weights]:
    """Returns the log mass, and its derivatives with respect to the log weights, each as [n, *batch].

    The arguments are as in `log_mass`. The derivatives hold for changes that keep the sum of each component's
    two probabilities at 1.

    A component decides the event if just `depth - 1` others lie under the bound. The mass moves by that
    chance times the change in its nearer tail, which is the one with the digits.
    """
    sides = _sides(weights, number, is_open_below)
    both_ways = together(jax.tree.map(lambda x: jnp.stack([x, x[::-1]], 1), sides))
    counts, passed = _sweep(both_ways, depth)
    pairs = passed[:, :-1, 0] * passed[::-1, -2::-1, 1]
    decides = jax.tree.map(lambda x: x.swapaxes(0, 1), pairs).total()
    inside, outside = sides if is_open_below else sides[::-1]
    is_nearer = weights.pivot < (weights.above if is_open_below else weights.below)
    nearer = jax.tree.map(functools.partial(jnp.where, is_nearer), inside, outside)
    slope = (decides * nearer).over(mass := _mass(counts[:, 0], is_open_below))
    found = Weights(jnp.zeros_like(slope), jnp.where(is_nearer, slope, 0), jnp.where(is_nearer, 0, -slope))
    return recurrence.log_of(mass), found.mirrored(not is_open_below)
