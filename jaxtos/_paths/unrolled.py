"""The path sum of a counted rank with no loop: `recurrence` and the walk back, for a few components.

It is elementwise code, for one kernel. Terms that are known to be zero, and counts that cannot reach the
rank, are left out. A list has an entry for each component. `recurrence` defines `pre` and `post`, and
`CountSum` the options. A `head_start` of None is 0.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtos._jax.arrays import Rows
from jaxtos._jax.formula import formula
from jaxtos._numerics.scaled import PlainFloat, ScaledFloat
from jaxtos._paths.path_sum import Weights
from jaxtos._paths.recurrence import Factors
from jaxtos._paths.walk import chances_of, step_back

# The size n (1 + depth) measures the length of the code. It cannot rise: a kernel has a longest body
# (see `formula`), and the cells of 12 components fill the 24 bits of the float32 that may store them.
_LARGEST_SIZE = 24

_Product = tuple[PlainFloat | None, PlainFloat]  # a count's weight, or None if that is zero, and a factor


class _Sum(NamedTuple):
    """One count's weight after a step, and the terms that were added up to give it."""

    total: PlainFloat
    terms: list[Array | float]  # in one unit


def can_unroll(n: int, depth: int) -> bool:
    """Returns whether n components, with a rank `depth` from the nearer end, fit in one kernel."""
    return n * (1 + depth) <= _LARGEST_SIZE


def _add_up(products: dict[int, list[_Product]]) -> dict[int, _Sum]:
    """Returns the sum of each count's products, leaving out a count whose terms are all known to be 0."""
    sums = {}
    for count, pairs in products.items():
        if terms := [weight * factor for weight, factor in pairs if weight is not None]:
            first, *others = terms
            aligned = iter(first.aligned(*others) if others else [jnp.ones_like(first.mantissa)])
            total = first.plus(*others) if others else first
            sums[count] = _Sum(total, [0.0 if weight is None else next(aligned) for weight, _ in pairs])
    return sums


def _terms_at(count: Array, sums: dict[int, _Sum], length: int, like: Array) -> list[Array]:
    """Returns the `length` terms of the sum for the traced `count`, or zeros if there are no sums.

    The count is one that can be reached, so the first sum's terms will do wherever no other's apply.
    """
    found = [jnp.zeros_like(like)] * length
    for i, (own, (_, terms)) in enumerate(sums.items()):
        found = [jnp.where(i == 0 or count == own, *pair) for pair in zip(terms, found, strict=True)]
    return found


def _start(like: PlainFloat, depth: int, head_start: Array | None) -> dict[int, PlainFloat]:
    """Returns `pre` before any component, by count: 1 at the head start, and 0 or no entry elsewhere."""
    one = like.ones_like(like.mantissa)
    return {0: one} if head_start is None else {c: one.only_if(head_start == c) for c in range(depth)}


def _sweep(
    factors: Sequence[Factors], depth: int, head_start: Array | None
) -> list[tuple[dict[int, _Sum], dict[int, _Sum]]]:
    """Returns a list with the sums for `pre` and for `post` after each component, each by count."""
    n, pre = len(factors), _start(factors[0].inside, depth, head_start)
    post: dict[int, PlainFloat] = {}
    steps = []
    for i, (below, up_to, inside, rest, above) in enumerate(factors):
        least = depth - n + i  # one more before the pivot, which must still be placed
        before, after = range(max(least + 1, 0), depth), range(max(least, 0), depth)
        of_pre = _add_up({c: [(pre.get(c - 1), up_to), (pre.get(c), above)] for c in before})
        of_post = _add_up(
            {c: [(post.get(c - 1), below), (pre.get(c), inside), (post.get(c), rest)] for c in after}
        )
        steps.append((of_pre, of_post))
        pre, post = ({c: x.total for c, x in sums.items()} for sums in steps[-1])
    return steps


@formula
def log_total(rows: list[Weights], is_point: Array | bool, head_start: Array | None, *, depth: int) -> Array:
    """Returns the window's log probability, or Y's log density where `is_point`.

    `rows` has each component's weights, as seen from the nearer end.
    """
    _, of_post = _sweep([Factors.of(own, is_point, ScaledFloat) for own in rows], depth, head_start)[-1]
    return of_post[depth - 1].total.log()


@formula
def evaluate(rows: list[Weights], head_start: Array | None, *, depth: int) -> tuple[list[Array], list[Array]]:
    """Returns Y's log cdf, log survival function and log density at a point, and each component's share.

    `rows` has each component's weights at that point. The tails are as seen from the nearer end.
    """

    def add(counts: dict[int, PlainFloat], own: Factors) -> dict[int, PlainFloat]:
        ways = {c: [(counts.get(c - 1), own.below), (counts.get(c), own.above)] for c in range(depth)}
        return {c: x.total for c, x in _add_up(ways).items()}

    def total(terms: Iterable[PlainFloat]) -> PlainFloat:
        first, *others = terms
        return first.plus(*others)

    factors, last = [Factors.of(own, True, ScaledFloat) for own in rows], depth - 1
    like = factors[0].inside
    *before, too_few = itertools.accumulate(factors, add, initial=_start(like, depth, head_start))
    after = [*itertools.accumulate(factors[:0:-1], add, initial=_start(like, depth, None))][::-1]
    terms = [
        total(x * rest[last - c] for c, x in first.items() if last - c in rest) * own.inside
        for first, own, rest in zip(before, factors, after, strict=True)
    ]
    enough = total(
        first[last] * own.below for first, own in zip(before, factors, strict=True) if last in first
    )
    density = total(terms)
    return [x.log() for x in (enough, total(too_few.values()), density)], [x.over(density) for x in terms]


def draw_box(
    factors: Sequence[Factors],
    inside_given: Sequence[Sequence[Array]],
    uniforms: Rows,
    *,
    depth: int,
    head_start: Array | None,
    is_mirrored: Array | bool,
) -> tuple[list[Array], PlainFloat]:
    """Draws one box for each element. Returns each component's cell as int8, and the total of all boxes.

    `factors`, `inside_given` and `uniforms` have an entry for each component, and the last two are as
    `step_back` takes them. The total is in the unit of the factors, and is no log.
    """
    steps = _sweep(factors, depth, head_start)
    total = steps[-1][1][depth - 1].total  # of `post`, after the last component
    state, cells = jnp.int32(2 * (depth - 1)), []
    for own, u, (of_pre, of_post) in reversed([*zip(inside_given, uniforms, steps, strict=True)]):
        chances = chances_of(*_terms_at(state >> 1, of_pre, 2, u), *_terms_at(state >> 1, of_post, 3, u))
        state, cell = step_back(state, u, chances, own, is_mirrored)
        cells.append(cell)
    return cells[::-1], total
