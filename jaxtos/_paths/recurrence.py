"""The pivot recurrence: the probability of a window as a sum in which nothing is subtracted.

Raise the threshold from `low` to `high`, one component at a time. `pre[c]` is the probability that
c components so far lie under their thresholds and none was the pivot, `post[c]` that c others do
and one was. Counts past `depth - 1` are never needed. A rank nearer its end than `depth` has a head start.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.chunks import map_columns
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, reduce_at_once, together
from jaxtos._jax.node import Node
from jaxtos._jax.settings import usual_settings
from jaxtos._numerics.floats import epsilon, finite_or, smallest
from jaxtos._numerics.logspace import sum_rows
from jaxtos._numerics.scaled import PlainFloat, ScaledFloat

MOST_CELLS = 250_000_000  # the pivot method keeps three floats for each: 3 GB in float32
_DITHERED_FROM = 256  # equal factors near 1 all round the same way, and this many such errors reach 1e-5
_SLOW_TO_COPY = 4096  # counts; measured: copying fewer costs less than scheduling a longer step
_MOST_UNROLLED = 4  # a loop's own steps would take most of a small likelihood's time
_PLAIN_FROM = 2**15  # cells; with fewer, a second form takes longer to compile than it can save
_MOST_LOG_DENSITY = 20  # n times this much stays far inside float32
_GOLDEN_RATIO = np.uint32(2654435769)  # 2**32 over it: its multiples spread evenly (Knuth, 1998, 6.4)
# A step at most triples a mantissa and multiplies it by one within 0.7 to 2.9: this many stay in float32.
_MOST_UNNORMALISED = 32


T = TypeVar("T")
Number = type[PlainFloat]
Ways = tuple[tuple[PlainFloat, ...], tuple[PlainFloat, ...]]


class Weights(Node):
    """The log weights of a component's three edges: it lies under the window, is the pivot, or lies over it.

    The total is linear in the pivots' weights. So masses give Y's mass, and densities its density.
    """

    below: Array
    pivot: Array
    above: Array

    @staticmethod
    def over(masses: IntervalMasses) -> "Weights":
        return Weights(masses.below, masses.inside, masses.above)

    @staticmethod
    def at(point: Point) -> "Weights":
        return Weights(point.log_cdf, point.log_density, point.log_sf)

    def masses(self, is_point: Array | bool) -> IntervalMasses:
        return IntervalMasses(self.below, jnp.where(is_point, -jnp.inf, self.pivot), self.above)

    def mirrored(self, where: Array | bool) -> "Weights":
        return Weights.over(IntervalMasses(self.below, self.pivot, self.above).mirrored(where))


class Counts(NamedTuple):
    pre: PlainFloat
    post: PlainFloat

    def shifted(self) -> "Counts":
        return Counts(self.pre.shifted(), self.post.shifted())


class Factors(NamedTuple):
    below: PlainFloat
    up_to: PlainFloat
    inside: PlainFloat
    rest: PlainFloat
    above: PlainFloat

    @staticmethod
    def of(below: PlainFloat, inside: PlainFloat, above: PlainFloat, is_point: Array | bool) -> "Factors":
        mass = inside.only_if(jnp.logical_not(is_point))
        return Factors(below, below.plus(mass), inside, mass.plus(above), above)


class Block(NamedTuple):
    """What many iid components do to the counts, as polynomials in the count."""

    under_low: PlainFloat
    up_to_high: PlainFloat
    with_pivot: PlainFloat


class RankPoint(NamedTuple):
    log_cdf: Array
    log_sf: Array
    log_density: Array
    shares: Array  # the chance that each member supplies Y


@formula
def _factors(weights: Weights, is_point: Array | bool, dither: Array | None, *, number: Number) -> Factors:
    if dither is not None:
        masses = weights.masses(is_point)
        logs = masses.below, masses.up_to, weights.pivot, masses.rest, masses.above
        return Factors(*(number.from_log(x + dither) for x in logs))
    below, inside, above = map(number.from_log, (weights.below, weights.pivot, weights.above))
    return Factors.of(below, inside, above, is_point)


def dither_for(logs: Array) -> Array | None:
    """Shifts of under one rounding for the rows of `logs`, if they are many."""
    if len(logs) < _DITHERED_FROM:
        return None
    spread = (jnp.arange(len(logs), dtype=np.uint32) * _GOLDEN_RATIO).astype(logs.dtype)
    return along_new_axis((spread * 2.0**-32 - 0.5) * epsilon(logs), logs[0])


def factors_of(weights: Weights, is_point: Array | bool, number: Number) -> Factors:
    factors = _factors(weights, is_point, dither_for(weights.pivot), number=number)
    return factors._replace(up_to=factors.below, rest=factors.above) if is_point is True else factors


def no_components(depth: int, like: Array, number: Number, head_start: Array | int = 0) -> Counts:
    one = number.ones_like(jnp.broadcast_to(like, (depth, *like.shape)))
    return Counts(
        one.only_if(along_new_axis(np.arange(depth), like) == head_start), one.only_if(jnp.array(False))
    )


def ways(counts: Counts, fewer: Counts, factor: Factors) -> Ways:
    """The terms of the new `pre` (up to high, above) and of the new `post` (below, pivot, rest).

    `fewer` holds the entries for a count of one less.
    """
    of_pre = fewer.pre * factor.up_to, counts.pre * factor.above
    return of_pre, (fewer.post * factor.below, counts.pre * factor.inside, counts.post * factor.rest)


def _added(terms: Ways) -> Counts:
    return Counts(*(first.plus(*others) for first, *others in terms))


def advance(counts: Counts, factor: Factors, n: int) -> Counts:
    """One step of `n`."""
    return Counts(*(kept_in_range(x, n) for x in _added(ways(counts, counts.shifted(), factor))))


def kept_in_range(counts: PlainFloat, n: int) -> PlainFloat:
    return counts if n <= _MOST_UNNORMALISED else counts.normalised()


def steps_at_once(n: int, counts: PlainFloat) -> int:
    """The `unroll` of a scan that takes `counts` through n components."""
    is_launch_bound = loops.quick_compile_from_order.value > 0
    # A step cannot work in place. Two at a time write back and forth, where one would be copied.
    is_long = n > _MOST_UNNORMALISED and counts.mantissa.size >= _SLOW_TO_COPY
    return n if n <= _MOST_UNROLLED and is_launch_bound else 1 + is_long


def scan_components(
    step: Callable[[Counts, Factors], tuple[Counts, T]], factors: Factors, depth: int, head_start: Array | int
) -> tuple[Counts, T]:
    like = factors.inside
    start = no_components(depth, like.mantissa[0], type(like), head_start)
    return loops.scan(step, start, factors, unroll=steps_at_once(len(like.mantissa), start.pre))


def sweep(factors: Factors, depth: int, head_start: Array | int = 0) -> tuple[Counts, Counts]:
    """The counts after all the components, and those before each one."""
    n = len(factors.inside.mantissa)
    return scan_components(
        lambda old, factor: (together(advance(old, factor, n)), old), factors, depth, head_start
    )


def _sweep_back(factors: Factors, depth: int) -> Counts:
    """The counts of the components after each one. Flipping the rows lets `sweep`'s kernels serve."""
    flipped = together(jax.tree.map(lambda x: x[::-1], factors))
    return jax.tree.map(lambda x: x[::-1], sweep(flipped, depth)[1])


def at_best_speed(
    run: Callable[[Weights, Number], tuple[Array, T]], weights: Weights, depth: int
) -> tuple[Array, T]:
    """`run(weights, number)`, which gives a log total and anything else, in plain floats if they suffice.

    No factor is over 1, so underflow adds an absolute error only, and a total far above that is right.
    A small job compiles the scaled form alone.
    """
    if weights.pivot.size * depth < _PLAIN_FROM:
        return run(weights, ScaledFloat)
    ceiling = finite_or(jnp.maximum(lax.stop_gradient(weights.pivot), 0), 0)
    in_range = (ceiling < _MOST_LOG_DENSITY) & (weights.pivot < jnp.inf)  # a density may be over 1, once
    rough = run(weights.replace(pivot=jnp.where(in_range, weights.pivot, 0)), PlainFloat)
    floor = math.log(smallest(ceiling) / epsilon(ceiling) * len(ceiling) * depth) + 5
    is_zero = reduce_at_once(lax.bitwise_and, weights.pivot == -jnp.inf, True, [0])
    doubtful = (~in_range | (rough[0] < floor + ceiling)) & ~is_zero
    return loops.refine_if(doubtful, lambda: run(weights, ScaledFloat), rough)


@formula
def log_of(x: PlainFloat) -> Array:
    return x.log()


@formula
def _label_terms(
    before: Counts,
    raised: Counts,
    after: Counts,
    factors: tuple[PlainFloat, ...],
    mass: PlainFloat,
    is_point: Array | bool,
) -> Weights:
    """For one count before a component, and the count after it that completes the event."""
    below, inside, above = factors

    def chance(first: PlainFloat, factor: PlainFloat, second: PlainFloat) -> Array:
        return (first * factor * second).over(mass)

    beside_pivot = chance(raised.pre, inside, after.post) + chance(before.post, inside, after.pre)
    return Weights(
        chance(raised.pre, below, after.post) + chance(raised.post, below, after.pre),
        chance(before.pre, inside, after.pre) + jnp.where(is_point, 0, beside_pivot),
        chance(before.pre, above, after.post) + chance(before.post, above, after.pre),
    )


def _label_chances(
    weights: Weights, number: Number, is_point: Array | bool, head_start: Array | int, depth: int
) -> tuple[Array, Weights]:
    """The log mass, and each component's chances of lying under, in and over the window, given the event.

    The mass is linear in each component's three probabilities, so these are its log-derivatives by them.
    As in the forward-backward algorithm (Rabiner, 1989), each joins the counts before and after it.
    """
    factors = factors_of(weights, is_point, number)
    below, up_to, inside, rest, above = factors
    total, before = sweep(factors, depth, head_start)
    after = _sweep_back(Factors(up_to, below, inside, above, rest), depth)  # the threshold falls
    before, after = jax.tree.map(lambda x: x.swapaxes(0, 1), (before, after))
    raised, after = before.shifted(), Counts(*(x[::-1] for x in after))
    terms = _label_terms(before, raised, after, (below, inside, above), total.post[-1], is_point)
    return log_of(total.post[-1]), materialize(jax.tree.map(sum_rows, terms))


def with_own_derivative(
    value: Callable[..., Array],
    slopes: Callable[..., tuple[Array, Weights]],
    weights: Weights,
    depth: int,
    **given: Array | int,
) -> Array:
    """The log total `value(weights, number, depth=depth, **given)`, with no autodiff through its loop.

    `slopes` takes the same, and gives that total with its derivatives with respect to the log weights.
    """
    # An option that is an array goes with the arguments, so that `vmap` and chunks can split it.
    shape = weights.pivot.shape[1:]
    flags = {name: jnp.broadcast_to(x, shape)[None] for name, x in given.items() if not isinstance(x, int)}

    def resolve(flags: dict[str, Array]) -> dict[str, Any]:
        return given | {name: x[0] for name, x in flags.items()} | {"depth": depth}

    @jax.custom_jvp
    def total(weights: Weights, flags: dict[str, Array]) -> Array:
        return at_best_speed(lambda *own: (value(*own, **resolve(flags)), None), weights, depth)[0]

    def of_columns(weights: Weights, flags: dict[str, Array]) -> tuple[Array, Weights]:
        log_mass, found = at_best_speed(functools.partial(slopes, **resolve(flags)), weights, depth)
        return log_mass[None], found

    @total.defjvp
    def rule(
        primals: tuple[Weights, dict[str, Array]], tangents: tuple[Weights, object]
    ) -> tuple[Array, Array]:
        with usual_settings():
            log_mass, found = map_columns(of_columns, primals, len(primals[0].pivot) * depth)
            terms = jax.tree.map(jnp.multiply, found, together(tangents[0]))
            return log_mass[0], (terms.below + terms.pivot + terms.above).sum(0)

    return total(weights, flags)


def _log_mass(
    weights: Weights, number: Number, is_point: Array | bool, head_start: Array | int, depth: int
) -> Array:
    return log_of(sweep(factors_of(weights, is_point, number), depth, head_start)[0].post[-1])


def log_total(weights: Weights, is_point: Array | bool, depth: int, head_start: Array | int = 0) -> Array:
    """The mass of the window, for components on the first axis of `weights`."""
    options = {"is_point": is_point, "head_start": head_start}
    return with_own_derivative(_log_mass, _label_chances, weights, depth, **options)


def _ways_around(before: PlainFloat, factors: Factors, depth: int) -> PlainFloat:
    """The chance that `depth - 1` others lie under each component: some before it, and the rest after."""
    n = len(before.mantissa)
    if n <= _MOST_UNNORMALISED:  # the kernels of `sweep` serve again, but all its counts are stored
        pairs = before * _sweep_back(factors, depth).pre[:, ::-1]
        return jax.tree.map(lambda x: x.swapaxes(0, 1), pairs).total()

    def step(after: PlainFloat, row: tuple[PlainFloat, Factors]) -> tuple[PlainFloat, PlainFloat]:
        return advance(Counts(after, after), row[1], n).pre, (row[0][::-1] * after).total()

    none = no_components(depth, before.mantissa[0, 0], type(before)).pre
    return loops.scan(step, none, (before, factors), reverse=True)[1]


def evaluate(weights: Weights, depth: int, head_start: Array | int = 0) -> RankPoint:
    def run(weights: Weights, number: Number) -> tuple[Array, RankPoint]:
        factors = factors_of(weights, True, number)
        (too_few, _), (before, _) = sweep(factors, depth, head_start)
        terms = together(_ways_around(before, factors, depth) * factors.inside)
        totals = terms.total(), (before[:, -1] * factors.below).total(), too_few.total()
        log_density, log_cdf, log_sf, least, density = _logs_and_least(*totals)
        return least, RankPoint(log_cdf, log_sf, log_density, terms.over(density))

    return at_best_speed(run, weights, depth)[1]


@formula
def _logs_and_least(*numbers: PlainFloat) -> list[Any]:
    logs = [x.log() for x in numbers]
    return [*logs, functools.reduce(jnp.minimum, logs), numbers[0]]


def add_blocks(counts: Counts, blocks: Block) -> Counts:
    def add_block(counts: Counts, block: Block) -> tuple[Counts, None]:
        def add_term(state: tuple[Counts, Counts], term: Block) -> tuple[tuple[Counts, Counts], None]:
            old, new = state
            pre = new.pre.plus(old.pre * term.up_to_high).normalised()
            post = new.post.plus(old.post * term.under_low, old.pre * term.with_pivot).normalised()
            return materialize((old.shifted(), Counts(pre, post))), None

        zero = counts.post.only_if(jnp.array(False))
        return loops.scan(add_term, (counts, Counts(zero, zero)), block)[0][1], None

    return loops.scan(add_block, counts, materialize(blocks))[0]
