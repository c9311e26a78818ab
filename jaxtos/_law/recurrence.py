"""The pivot recurrence: the probability of a window as a sum in which nothing is subtracted.

Raise the threshold from `low` to `high`, one component at a time. `pre[c]` is the probability that
c components so far lie under their thresholds and none was the pivot, `post[c]` that c others do
and one was. Counts past `depth - 1` are never needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._components.family import Cut
from jaxtos._numerics import control
from jaxtos._numerics.floats import epsilon
from jaxtos._numerics.formula import formula
from jaxtos._numerics.fusion import materialize
from jaxtos._numerics.logspace import sum_rows
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.scaled import ScaledFloat

MOST_CELLS = 250_000_000
_DITHERED_FROM = 256
_GOLDEN_RATIO = np.uint32(2654435769)  # 2**32 over it: its multiples spread evenly
# A step at most triples a mantissa and multiplies it by one within 0.7 to 2.9: this many stay in float32.
_MOST_UNNORMALISED = 32


class Counts(NamedTuple):
    pre: ScaledFloat
    post: ScaledFloat


class Factors(NamedTuple):
    below: ScaledFloat
    up_to: ScaledFloat
    inside: ScaledFloat
    rest: ScaledFloat
    above: ScaledFloat


class Block(NamedTuple):
    """What many iid components do to the counts, as polynomials in the count."""

    under_low: ScaledFloat
    up_to_high: ScaledFloat
    with_pivot: ScaledFloat


class Survey(NamedTuple):
    log_cdf: Array
    log_sf: Array
    log_density: Array
    shares: Array  # the chance that each member supplies Y


def ends_of(cut: Cut, is_point: Array | bool) -> tuple[Array, Array]:
    """`cut.up_to` and `cut.rest`. At a point, `inside` is a density and adds nothing to them."""
    return jnp.where(is_point, cut.below, cut.up_to), jnp.where(is_point, cut.above, cut.rest)


@formula
def _factors(cut: Cut, is_point: Array, dither: Array | None) -> Factors:
    if dither is not None:
        up_to, rest = ends_of(cut, is_point)
        return Factors(
            *(ScaledFloat.from_log(x + dither) for x in (cut.below, up_to, cut.inside, rest, cut.above))
        )
    below, inside, above = map(ScaledFloat.from_log, (cut.below, cut.inside, cut.above))
    mass = inside.only_if(~is_point)
    return Factors(below, below.plus(mass), inside, mass.plus(above), above)


def factors_of(cut: Cut, is_point: Array | bool) -> Factors:
    dither, like = None, cut.inside
    if (
        len(like) >= _DITHERED_FROM
    ):  # equal factors near 1 would all round the same way, and n such errors add up
        spread = (jnp.arange(len(like), dtype=np.uint32) * _GOLDEN_RATIO).astype(like.dtype)
        dither = along_new_axis((spread * 2.0**-32 - 0.5) * epsilon(like), like[0])
    factors = _factors(cut, is_point, dither)
    return factors._replace(up_to=factors.below, rest=factors.above) if is_point is True else factors


def no_components(depth: int, like: Array) -> Counts:
    one = ScaledFloat(*(jnp.full((depth, *like.shape), x, like.dtype) for x in (1, 0)))
    return Counts(one.only_if(along_new_axis(np.arange(depth), like) == 0), one.only_if(jnp.array(False)))


def ways(counts: Counts, factor: Factors) -> tuple[tuple[ScaledFloat, ...], tuple[ScaledFloat, ...]]:
    """The terms of the new `pre` (up to high, above) and of the new `post` (below, pivot, rest)."""
    pre, post = counts
    return (
        (pre.shifted() * factor.up_to, pre * factor.above),
        (post.shifted() * factor.below, pre * factor.inside, post * factor.rest),
    )


def advance(counts: Counts, factor: Factors, n: int) -> Counts:
    """One step of `n`."""
    sums = [first.plus(*others) for first, *others in ways(counts, factor)]
    return Counts(*(sums if n <= _MOST_UNNORMALISED else map(ScaledFloat.normalised, sums)))


def sweep(factors: Factors, depth: int) -> tuple[Counts, Counts]:
    """The counts after all the components, and those before each one."""
    n, start = len(factors.inside.mantissa), no_components(depth, factors.inside.mantissa[0])
    return control.scan(lambda old, factor: (materialize(advance(old, factor, n)), old), start, factors)


def _sweep_back(factors: Factors, depth: int) -> Counts:
    """The counts of the components after each one. Flipping the rows lets `sweep`'s kernels serve."""
    flipped = materialize(jax.tree.map(lambda x: x[::-1], factors))
    return jax.tree.map(lambda x: x[::-1], sweep(flipped, depth)[1])


@formula
def _label_terms(
    before: Counts,
    raised: Counts,
    after: Counts,
    factors: tuple[ScaledFloat, ...],
    mass: ScaledFloat,
    is_point: Array,
) -> Cut:
    """For one count before a component, and the count after it that completes the event."""
    below, inside, above = factors
    scale = 1 / jnp.where(mass.exponent == -jnp.inf, jnp.inf, mass.mantissa)

    def chance(first: ScaledFloat, factor: ScaledFloat, second: ScaledFloat) -> Array:
        return (first * factor * second).in_units_of(mass.exponent) * scale

    beside_pivot = chance(raised.pre, inside, after.post) + chance(before.post, inside, after.pre)
    return Cut(
        chance(raised.pre, below, after.post) + chance(raised.post, below, after.pre),
        chance(before.pre, inside, after.pre) + jnp.where(is_point, 0, beside_pivot),
        chance(before.pre, above, after.post) + chance(before.post, above, after.pre),
    )


def _label_chances(cut: Cut, is_point: Array | bool, depth: int) -> tuple[Array, Cut]:
    """The log mass, and each component's chances of lying under, in and over the window, given the event.

    The mass is linear in each component's three probabilities, so these are its log-derivatives by them.
    As in the forward-backward algorithm, each joins the counts before a component with those after it.
    """
    factors = factors_of(cut, is_point)
    below, up_to, inside, rest, above = factors
    total, before = sweep(factors, depth)
    after = _sweep_back(Factors(up_to, below, inside, above, rest), depth)  # the threshold falls
    mass = total.post[-1]
    (pre, post), (later_pre, later_post) = jax.tree.map(lambda x: x.swapaxes(0, 1), (before, after))

    terms = _label_terms(
        Counts(pre, post),
        Counts(pre.shifted(), post.shifted()),
        Counts(later_pre[::-1], later_post[::-1]),
        (below, inside, above),
        mass,
        is_point,
    )
    return formula(ScaledFloat.log)(mass), jax.tree.map(sum_rows, terms)


def log_total(cut: Cut, is_point: Array | bool, depth: int) -> Array:
    """The mass of the window, for components on the first axis of `cut`."""
    # A flag that is an array goes with the arguments, so that `vmap` and chunks can split it.
    flags = [] if isinstance(is_point, bool) else [jnp.broadcast_to(is_point, cut.inside.shape[1:])[None]]

    def resolve(flags: list[Array]) -> Array | bool:
        return flags[0][0] if flags else is_point

    @jax.custom_jvp
    def total(cut: Cut, flags: list[Array]) -> Array:
        return formula(ScaledFloat.log)(sweep(factors_of(cut, resolve(flags)), depth)[0].post[-1])

    def chances(cut: Cut, flags: list[Array]) -> tuple[Array, Cut]:
        log_mass, found = _label_chances(cut, resolve(flags), depth)
        return log_mass[None], found

    @total.defjvp
    def rule(primals: tuple[Cut, list[Array]], tangents: tuple[Cut, Any]) -> tuple[Array, Array]:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            log_mass, found = control.map_columns(chances, primals, len(primals[0].inside) * depth)
            return log_mass[0], sum(jax.tree.leaves(jax.tree.map(jnp.multiply, found, tangents[0]))).sum(0)

    return total(cut, flags)


def survey(cut: Cut, depth: int) -> Survey:
    """Component j supplies Y when `depth - 1` others lie under it: some before j, and the rest after."""
    factors = factors_of(cut, True)
    (too_few, _), (before, _) = sweep(factors, depth)
    after = _sweep_back(factors, depth).pre
    pairs = jax.tree.map(lambda x: x.swapaxes(0, 1), before * after[:, ::-1])
    terms = materialize(pairs.total() * factors.inside)
    density, enough, too_few = materialize(
        (terms.total(), (before[:, -1] * factors.below).total(), too_few.total())
    )
    shares = terms.in_units_of(density.exponent) / jnp.where(density.mantissa > 0, density.mantissa, 1)
    return materialize(Survey(enough.log(), too_few.log(), density.log(), shares))


def add_blocks(counts: Counts, blocks: Block) -> Counts:
    def add_block(counts: Counts, block: Block) -> tuple[Counts, None]:
        def add_term(state: tuple[Counts, Counts], term: Block) -> tuple[tuple[Counts, Counts], None]:
            old, new = state
            pre = new.pre.plus(old.pre * term.up_to_high).normalised()
            post = new.post.plus(old.post * term.under_low, old.pre * term.with_pivot).normalised()
            return materialize((Counts(old.pre.shifted(), old.post.shifted()), Counts(pre, post))), None

        zero = counts.post.only_if(jnp.array(False))
        return control.scan(add_term, (counts, Counts(zero, zero)), block)[0][1], None

    return control.scan(add_block, counts, materialize(blocks))[0]
