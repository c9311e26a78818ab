"""The pivot recurrence: the probability of a window as a sum in which nothing is subtracted.

Raise the threshold from `low` to `high`, one component at a time. `pre[c]` is the probability that
c components so far lie under their thresholds and none was the pivot, `post[c]` that c others do
and one was. Counts past `depth - 1` are never needed. A rank nearer its end than `depth` has a head start.

A head start is a number of components that count as under the window before any is read. Weights and factors
are [n, *batch], and `number` is the arithmetic to use, `PlainFloat` or `ScaledFloat`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, together
from jaxtos._numerics.logspace import sum_rows
from jaxtos._numerics.scaled import PlainFloat
from jaxtos._paths.path_sum import RankPoint, Weights
from jaxtos._paths.summing import Number, at_best_speed, dither_for

_SLOW_TO_COPY = 4096  # counts; measured: copying fewer costs less than scheduling a longer step
_MOST_UNROLLED = 4  # a loop's own steps would take most of a small likelihood's time
# A step at most triples a mantissa and multiplies it by one within 0.7 to 2.9: this many stay in float32.
_MOST_UNNORMALISED = 32


T = TypeVar("T")
Ways = tuple[tuple[PlainFloat, ...], tuple[PlainFloat, ...]]


class Counts(NamedTuple):
    """The state of the recurrence. Each field is [depth, *batch], with the count on its first axis."""

    pre: PlainFloat
    post: PlainFloat

    def shifted(self) -> "Counts":
        """Returns the state with every count raised by one, and the last dropped."""
        return Counts(self.pre.shifted(), self.post.shifted())


class Factors(NamedTuple):
    """The probabilities that a component lies under, not over, in, not under and over the window.

    At a point, `inside` is a density, and adds nothing to `up_to` and `rest`.
    """

    below: PlainFloat
    up_to: PlainFloat
    inside: PlainFloat
    rest: PlainFloat
    above: PlainFloat

    @staticmethod
    def of(weights: Weights, is_point: Array | bool, number: Number) -> "Factors":
        """Returns the factors for these log weights, in their shape, with no dither."""
        below, inside, above = map(number.from_log, (weights.below, weights.pivot, weights.above))
        mass = inside.only_if(jnp.logical_not(is_point))
        return Factors(below, below.plus(mass), inside, mass.plus(above), above)


class Bundle(NamedTuple):
    """What many iid components do to the counts, as polynomials in the count.

    Term c is the probability that c of them lie under `low`, that c lie up to `high`, and that the one of
    rank c + 1 is in the window.
    """

    under_low: PlainFloat
    up_to_high: PlainFloat
    with_pivot: PlainFloat


@formula
def _factors(weights: Weights, is_point: Array | bool, dither: Array | None, *, number: Number) -> Factors:
    if dither is not None:
        masses = weights.masses(is_point)
        logs = masses.below, masses.up_to, weights.pivot, masses.rest, masses.above
        return Factors(*(number.from_log(x + dither) for x in logs))
    return Factors.of(weights, is_point, number)


def factors_of(weights: Weights, is_point: Array | bool, number: Number) -> Factors:
    """Returns the factors for these log weights, in their shape, from one kernel.

    Those of many components are dithered, so that their roundings do not add up: see `dither_for`.
    """
    factors = _factors(weights, is_point, dither_for(weights.pivot), number=number)
    return factors._replace(up_to=factors.below, rest=factors.above) if is_point is True else factors


def no_components(depth: int, like: Array, number: Number, head_start: Array | int = 0) -> Counts:
    """Returns the counts before any component: `pre` is 1 at `head_start`, and all the rest is 0.

    `like` has the batch shape and the dtype.
    """
    one = number.ones_like(jnp.broadcast_to(like, (depth, *like.shape)))
    return Counts(
        one.only_if(along_new_axis(np.arange(depth), like) == head_start), one.only_if(jnp.array(False))
    )


def ways(counts: Counts, fewer: Counts, factor: Factors) -> Ways:
    """Returns the terms that add up to the next `pre`, and those that add up to the next `post`.

    The first are by the component's edges `up_to` and `above`, and the second by `below`, the pivot and
    `rest`. `fewer` is `counts.shifted()`, which holds the entries for a count of one less.
    """
    of_pre = fewer.pre * factor.up_to, counts.pre * factor.above
    return of_pre, (fewer.post * factor.below, counts.pre * factor.inside, counts.post * factor.rest)


def _added(terms: Ways) -> Counts:
    """Returns the next counts, which are the sums of the terms of `ways`."""
    return Counts(*(first.plus(*others) for first, *others in terms))


def advance(counts: Counts, factor: Factors, n: int) -> Counts:
    """Returns the counts after one more component, which has these factors. There are n in all."""
    return Counts(*(kept_in_range(x, n) for x in _added(ways(counts, counts.shifted(), factor))))


def kept_in_range(counts: PlainFloat, n: int) -> PlainFloat:
    """Returns the same numbers, normalised if a chain of n steps could take their mantissas out of range."""
    return counts if n <= _MOST_UNNORMALISED else counts.normalised()


def steps_at_once(n: int, counts: PlainFloat) -> int:
    """Returns the `unroll` for a scan that takes `counts` through n components."""
    is_launch_bound = loops.quick_compile_from_order.value > 0
    # A step cannot work in place. Two at a time write back and forth, where one would be copied.
    is_long = n > _MOST_UNNORMALISED and counts.mantissa.size >= _SLOW_TO_COPY
    return n if n <= _MOST_UNROLLED and is_launch_bound else 1 + is_long


def scan_components(
    step: Callable[[Counts, Factors], tuple[Counts, T]], factors: Factors, depth: int, head_start: Array | int
) -> tuple[Counts, T]:
    """Scans `step` over the components from `no_components`. Returns the last counts and the outputs."""
    like = factors.inside
    start = no_components(depth, like.mantissa[0], type(like), head_start)
    return loops.scan(step, start, factors, unroll=steps_at_once(len(like.mantissa), start.pre))


def sweep(factors: Factors, depth: int, head_start: Array | int = 0) -> tuple[Counts, Counts]:
    """Returns the counts after all the components, and those before each one, as [n, depth, *batch].

    The last entry of the first result's `post` is the window's probability.
    """
    n = len(factors.inside.mantissa)
    return scan_components(
        lambda old, factor: (together(advance(old, factor, n)), old), factors, depth, head_start
    )


def _sweep_back(factors: Factors, depth: int) -> Counts:
    """Returns the counts of the components that come after each one, as [n, depth, *batch].

    The rows are flipped, which lets the kernels of `sweep` serve.
    """
    flipped = together(jax.tree.map(lambda x: x[::-1], factors))
    return jax.tree.map(lambda x: x[::-1], sweep(flipped, depth)[1])


def in_best_floats(run: Callable[..., tuple[Array, T]], weights: Weights, **options: Any) -> tuple[Array, T]:
    """Returns `run(weights, number, **options)`, in plain floats if they suffice, and else in scaled ones.

    `run` gives a log total, by which `at_best_speed` judges that, and anything else. `options` has the
    `depth`.
    """

    def with_pivots(pivot: Array, number: Number) -> tuple[Array, T]:
        return run(weights.replace(pivot=pivot), number, **options)

    return at_best_speed(with_pivots, weights.pivot, len(weights.pivot) * options["depth"])


@formula
def log_of(x: PlainFloat) -> Array:
    """Returns `x.log()`, from one kernel."""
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
    """Returns the chances of a component's three cells, in one term for each count before it.

    Each term joins that count with the count after the component that completes the event. `raised` is
    `before.shifted()`, and `mass` is the total.
    """
    below, inside, above = factors

    def chance(first: PlainFloat, factor: PlainFloat, second: PlainFloat) -> Array:
        return (first * factor * second).over(mass)

    beside_pivot = chance(raised.pre, inside, after.post) + chance(before.post, inside, after.pre)
    return Weights(
        chance(raised.pre, below, after.post) + chance(raised.post, below, after.pre),
        chance(before.pre, inside, after.pre) + jnp.where(is_point, 0, beside_pivot),
        chance(before.pre, above, after.post) + chance(before.post, above, after.pre),
    )


def cell_chances(
    weights: Weights, number: Number, is_point: Array | bool, head_start: Array | int, depth: int
) -> tuple[Array, Weights]:
    """Returns the log mass, and each component's chances of lying under, in and over the window, given that.

    The chances are plain probabilities, each [n, *batch]. The mass is linear in each component's three
    probabilities, so these are its log-derivatives by them. As in the forward-backward algorithm (Rabiner,
    1989), each joins the counts before and after it.
    """
    factors = factors_of(weights, is_point, number)
    below, up_to, inside, rest, above = factors
    total, before = sweep(factors, depth, head_start)
    after = _sweep_back(Factors(up_to, below, inside, above, rest), depth)  # the threshold falls
    before, after = jax.tree.map(lambda x: x.swapaxes(0, 1), (before, after))
    raised, after = before.shifted(), Counts(*(x[::-1] for x in after))
    terms = _label_terms(before, raised, after, (below, inside, above), total.post[-1], is_point)
    return log_of(total.post[-1]), materialize(jax.tree.map(sum_rows, terms))


def log_mass(
    weights: Weights, number: Number, is_point: Array | bool, head_start: Array | int, depth: int
) -> tuple[Array, None]:
    """Returns the window's log probability in the batch shape, and None, as `in_best_floats` needs.

    Where `is_point`, it is Y's log density.
    """
    return log_of(sweep(factors_of(weights, is_point, number), depth, head_start)[0].post[-1]), None


def _ways_around(before: PlainFloat, factors: Factors, depth: int) -> PlainFloat:
    """Returns, as [n, *batch], the chance that just `depth - 1` of a component's others lie under the point.

    `before` is `pre` before each component. The rest of those others come after it.
    """
    n = len(before.mantissa)
    if n <= _MOST_UNNORMALISED:  # the kernels of `sweep` serve again, but all its counts are stored
        pairs = before * _sweep_back(factors, depth).pre[:, ::-1]
        return jax.tree.map(lambda x: x.swapaxes(0, 1), pairs).total()

    def step(after: PlainFloat, row: tuple[PlainFloat, Factors]) -> tuple[PlainFloat, PlainFloat]:
        return advance(Counts(after, after), row[1], n).pre, (row[0][::-1] * after).total()

    none = no_components(depth, before.mantissa[0, 0], type(before)).pre
    return loops.scan(step, none, (before, factors), reverse=True)[1]


def evaluate(
    weights: Weights, number: Number, head_start: Array | int, depth: int
) -> tuple[Array, RankPoint]:
    """Returns the least of Y's log tails and log density at a point, and the `RankPoint` that has all three.

    `weights` are those at the point. The first result lets `in_best_floats` tell whether any has underflowed.
    """
    factors = factors_of(weights, True, number)
    (too_few, _), (before, _) = sweep(factors, depth, head_start)
    terms = together(_ways_around(before, factors, depth) * factors.inside)
    totals = terms.total(), (before[:, -1] * factors.below).total(), too_few.total()
    log_density, log_cdf, log_sf, least, density = _logs_and_least(*totals)
    return least, RankPoint(log_cdf, log_sf, log_density, terms.over(density))


@formula
def _logs_and_least(*numbers: PlainFloat) -> list[Any]:
    """Returns a list of the log of each number, then the least of those logs, and then the first number."""
    logs = [x.log() for x in numbers]
    return [*logs, functools.reduce(jnp.minimum, logs), numbers[0]]


def add_bundles(counts: Counts, bundles: Bundle) -> Counts:
    """Returns the counts after some bundles more, whose fields are [members, counts, *batch].

    Each multiplies the counts as polynomials, and the terms from `depth` on are dropped.
    """

    def add_bundle(counts: Counts, bundle: Bundle) -> tuple[Counts, None]:
        def add_term(state: tuple[Counts, Counts], term: Bundle) -> tuple[tuple[Counts, Counts], None]:
            old, new = state
            pre = new.pre.plus(old.pre * term.up_to_high).normalised()
            post = new.post.plus(old.post * term.under_low, old.pre * term.with_pivot).normalised()
            return materialize((old.shifted(), Counts(pre, post))), None

        zero = counts.post.only_if(jnp.array(False))
        return loops.scan(add_term, (counts, Counts(zero, zero)), bundle)[0][1], None

    return loops.scan(add_bundle, counts, materialize(bundles))[0]
