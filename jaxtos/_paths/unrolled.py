"""One box of a counted rank with no loop: `recurrence` and the walk back, unrolled for a few components.

It is elementwise code, for one kernel. Terms that are known to be zero, and counts that cannot reach the
rank, are left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtos._jax.arrays import Rows
from jaxtos._numerics.scaled import PlainFloat
from jaxtos._paths.recurrence import Factors
from jaxtos._paths.walk import chances_of, step_back

# The size n (1 + depth) measures the length of the code. It cannot rise: a kernel has a longest body
# (see `formula`), and the cells of 12 components fill the 24 bits of the float32 that may store them.
_LARGEST_SIZE = 24

_Product = tuple[PlainFloat | None, PlainFloat]  # a count's weight, or None if that is zero, and a factor


class _Sum(NamedTuple):
    total: PlainFloat
    terms: list[Array | float]  # in one unit


def can_unroll(n: int, depth: int) -> bool:
    return n * (1 + depth) <= _LARGEST_SIZE


def _add_up(products: dict[int, list[_Product]]) -> dict[int, _Sum]:
    """For each count that has a term other than zero."""
    sums = {}
    for count, pairs in products.items():
        if terms := [weight * factor for weight, factor in pairs if weight is not None]:
            first, *others = terms
            aligned = iter(first.aligned(*others) if others else [jnp.ones_like(first.mantissa)])
            total = first.plus(*others) if others else first
            sums[count] = _Sum(total, [0.0 if weight is None else next(aligned) for weight, _ in pairs])
    return sums


def _terms_at(count: Array, sums: dict[int, _Sum], length: int, like: Array) -> list[Array]:
    """For a count that can be reached."""
    found = [jnp.zeros_like(like)] * length
    for i, (own, (_, terms)) in enumerate(sums.items()):
        found = [jnp.where(i == 0 or count == own, *pair) for pair in zip(terms, found, strict=True)]
    return found


def draw_box(
    factors: Sequence[Factors],
    inside_given: Sequence[Sequence[Array]],
    uniforms: Rows,
    *,
    depth: int,
    head_start: Array | int,
    is_mirrored: Array | bool,
) -> tuple[list[Array], PlainFloat]:
    """The cell of each component, and the total. The arguments are as in `BandedSum` and `step_back`."""
    n, one = len(factors), factors[0].inside.ones_like(factors[0].inside.mantissa)
    starts = [head_start] if isinstance(head_start, int) else range(depth)
    pre = {c: one.only_if(jnp.equal(head_start, c)) for c in starts}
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

    state, cells = jnp.int32(2 * (depth - 1)), []
    for own, u, (of_pre, of_post) in reversed([*zip(inside_given, uniforms, steps, strict=True)]):
        chances = chances_of(*_terms_at(state >> 1, of_pre, 2, u), *_terms_at(state >> 1, of_post, 3, u))
        state, cell = step_back(state, u, chances, own, is_mirrored)
        cells.append(cell)
    return cells[::-1], post[depth - 1]
