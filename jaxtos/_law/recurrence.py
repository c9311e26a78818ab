"""The pivot recurrence: the probability of a window as a sum in which nothing is subtracted.

Raise the threshold from `low` to `high`, one component at a time. `pre[c]` is the probability that
c components so far lie under their thresholds and none was the pivot, `post[c]` that c others do
and one was. Counts past `depth - 1` are never needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._components.family import Cut
from jaxtos._numerics import control
from jaxtos._numerics.elementary import stored
from jaxtos._numerics.floats import epsilon, finite_or, smallest
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.wide import Plain, Wide

MOST_CELLS = 250_000_000
_DITHERED_FROM = 256
_PLAIN_FROM = 8192  # cells; for fewer, a second path is not worth compiling

T = TypeVar("T")


class Counts(NamedTuple):
    pre: Plain
    post: Plain


class Factors(NamedTuple):
    below: Plain
    up_to: Plain
    inside: Plain
    rest: Plain
    above: Plain


class Block(NamedTuple):
    """What many iid components do to the counts, as polynomials in the count."""

    under_low: Plain
    up_to_high: Plain
    with_pivot: Plain


class Survey(NamedTuple):
    log_cdf: Array
    log_sf: Array
    log_density: Array
    shares: Array  # the chance that each member supplies Y


def ends_of(cut: Cut, is_point: Array | bool) -> tuple[Array, Array]:
    """`cut.up_to` and `cut.rest`. At a point, `inside` is a density and adds nothing to them."""
    return jnp.where(is_point, cut.below, cut.up_to), jnp.where(is_point, cut.above, cut.rest)


def factors_of(cut: Cut, is_point: Array | bool, number: type[Plain]) -> Factors:
    if len(cut.inside) >= _DITHERED_FROM:
        # Equal factors near 1 would all round the same way, and n such errors add up.
        up_to, rest = ends_of(cut, is_point)
        spread = (jnp.arange(len(rest), dtype=np.uint32) * np.uint32(2654435769)).astype(rest.dtype)
        dither = along_new_axis((spread * 2.0**-32 - 0.5) * epsilon(rest), rest[0])
        return Factors(
            *(number.from_log(x + dither) for x in (cut.below, up_to, cut.inside, rest, cut.above))
        )
    below, inside, above = (number.from_log(stored(x)) for x in (cut.below, cut.inside, cut.above))
    if is_point is True:
        return Factors(below, below, inside, above, above)
    mass = inside.only_if(jnp.logical_not(is_point))
    return Factors(below, below.plus(mass), inside, mass.plus(above), above)


def no_components(depth: int, like: Array, number: type[Plain]) -> Counts:
    one = number.from_log(jnp.zeros((depth, *like.shape), like.dtype))
    return Counts(one.only_if(along_new_axis(np.arange(depth), like) == 0), one.only_if(jnp.array(False)))


def ways(counts: Counts, factor: Factors) -> tuple[tuple[Plain, ...], tuple[Plain, ...]]:
    """The terms of the new `pre` (up to high, above) and of the new `post` (below, pivot, rest)."""
    pre, post = counts
    return (
        (pre.shifted() * factor.up_to, pre * factor.above),
        (post.shifted() * factor.below, pre * factor.inside, post * factor.rest),
    )


def advance(counts: Counts, factor: Factors) -> Counts:
    return Counts(*(first.plus(*others) for first, *others in ways(counts, factor)))


def add_components(counts: Counts, factors: Factors) -> Counts:
    is_long = len(factors.below.mantissa) > 16  # then keep only the counts for the backward pass
    step = jax.checkpoint(advance, prevent_cse=False) if is_long else advance
    return control.scan(lambda counts, factor: (step(counts, factor), None), counts, factors)[0]


def log_total(cut: Cut, is_point: Array | bool, depth: int, number: type[Plain]) -> Array:
    """The mass of the window, for components on the first axis of `cut`."""
    counts = no_components(depth, cut.inside[0], number)
    return add_components(counts, factors_of(cut, is_point, number)).post[-1].log()


def survey(cut: Cut, depth: int, number: type[Plain]) -> Survey:
    """Component j supplies Y when `depth - 1` others lie under it: some before j, and the rest after."""
    factors, empty = factors_of(cut, True, number), no_components(depth, cut.inside[0], number).pre

    def add(counts: Plain, factor: Factors) -> Plain:
        return (counts.shifted() * factor.below).plus(counts * factor.above)

    def backward(after: Plain, row: tuple[Plain, Factors]) -> tuple[Plain, Plain]:
        before, factor = row
        return add(after, factor), (before[::-1] * after).total() * factor.inside

    too_few, before = control.scan(lambda counts, factor: (add(counts, factor), counts), empty, factors)
    _, terms = control.scan(backward, empty, (before, factors), reverse=True)
    density, enough = terms.total(), (before[:, -1] * factors.below).total()
    parts, whole = terms.aligned(density)
    shares = parts / jnp.where(whole > 0, whole, 1)
    return Survey(enough.log(), too_few.total().log(), density.log(), shares)


def at_best_speed(
    run: Callable[[Cut, type[Plain]], tuple[Array, T]], cut: Cut, depth: int
) -> tuple[Array, T]:
    """`run(cut, number)`, which gives a log total and anything else, in plain floats if they suffice.

    No factor is over 1, so underflow adds an absolute error only, and a total far above that is right.
    """
    ceiling = finite_or(jnp.maximum(lax.stop_gradient(cut.inside), 0), 0)
    in_range = (ceiling < 20) & (cut.inside < jnp.inf)  # a density is the one exception, and counts once
    rough = run(cut.replace(inside=jnp.where(in_range, cut.inside, 0)), Plain)
    floor = math.log(smallest(ceiling) / epsilon(ceiling) * len(ceiling) * depth) + 5
    is_zero = (cut.inside == -jnp.inf).all(0)
    doubtful = (~in_range | (rough[0] < floor + ceiling)) & ~is_zero
    return control.refine_if(doubtful, jax.checkpoint(lambda: run(cut, Wide)), rough, _PLAIN_FROM // depth)


def add_blocks(counts: Counts, blocks: Block) -> Counts:
    def add_block(counts: Counts, block: Block) -> tuple[Counts, None]:
        def add_term(state: tuple[Counts, Counts], term: Block) -> tuple[tuple[Counts, Counts], None]:
            old, new = state
            pre = new.pre.plus(old.pre * term.up_to_high)
            post = new.post.plus(old.post * term.under_low, old.pre * term.with_pivot)
            return (Counts(old.pre.shifted(), old.post.shifted()), Counts(pre, post)), None

        zero = counts.post.only_if(jnp.array(False))
        return control.scan(add_term, (counts, Counts(zero, zero)), block)[0][1], None

    return control.scan(add_block, counts, blocks)[0]
