"""Draws which of very many centred components count, by a tree of depth log n.

Each node has the three polynomials of `circle`, here as coefficients. The count of m components is within
a few sqrt(m) of its mean (Hoeffding, 1963), so a node keeps only that band. A draw starts with the count
at the root, and each node shares its own among its children, from the last to the first. One node of each
level holds the pivot. Those before it go by B, and those after it by A.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.choice import invert_rows, take
from jaxtos._numerics.convolution import convolve
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.random import Stream
from jaxtos._paths.many.centring import NEGLIGIBLE, Centred, most_spread

_AFTER, _BEFORE = range(2)  # the pivot: the kinds A and B
# Of a node. They are joined in a loop, which compiles far sooner than four levels of pairs, and runs as fast.
_MOST_CHILDREN = 16


def _counts(width: int, like: Array) -> Array:
    """Returns `arange(width)` as int32, shaped to broadcast as a new first axis of `like`."""
    return jnp.arange(width, dtype=np.int32).reshape(-1, *(1,) * like.ndim)


class _Bands(NamedTuple):
    """Polynomials in the count, each kept for a band of counts only."""

    start: Array  # the first count, as [kinds, nodes, *batch]
    terms: Array  # as [width, kinds, nodes, *batch]

    def kind(self, index: int) -> "_Bands":
        """Returns the polynomials of one kind alone, with that axis kept."""
        return _Bands(self.start[index : index + 1], self.terms[:, index : index + 1])

    def times(self, other: "_Bands", start: Array | None, width: int) -> Array:
        """Returns `width` terms of the product with `other`, from the count `start` on.

        With no `start`, every band starts at 0.
        """
        terms = convolve(self.terms, other.terms)
        if start is None:
            return terms[:width]
        offsets = start - self.start - other.start + _counts(width, start)
        found = jnp.take_along_axis(terms, offsets, 0, mode="clip")
        return jnp.where((offsets >= 0) & (offsets < len(terms)), found, 0)

    def start_at(self, place: Array) -> Array:
        """Returns the first count of the band at each place, which is kind * nodes + node."""
        return take(jnp.moveaxis(lax.collapse(self.start, 0, 2), 0, -1), place)

    def term_at(self, place: Array, offset: Array) -> Array:
        """Returns the term that lies `offset` into the band at each place, or 0 outside that band."""
        width, places = len(self.terms), math.prod(self.start.shape[:2])
        table = jnp.moveaxis(lax.collapse(self.terms, 0, 3), 0, -1)
        found = take(table, jnp.clip(offset, 0, width - 1) * places + place)
        return jnp.where((offset >= 0) & (offset < width), found, 0)

    def ways(self, others: "_Bands", place: Array, count: Array) -> Array:
        """Returns the weight of each offset in the band at `place`, if `others` make up the rest of `count`.

        The offsets are on a new first axis.
        """
        offsets, left = _counts(len(self.terms), place), count - self.start_at(place) - others.start_at(place)
        return self.term_at(place, offsets) * others.term_at(place, left - offsets)


class _Runs(NamedTuple):
    """Runs of consecutive components."""

    plain: _Bands  # A and B
    with_pivot: _Bands  # C
    means: Array  # of the counts of A and B


class Level(NamedTuple):
    """One level of the tree. Its two runs have a first axis more, along the children of a node."""

    children: _Runs
    earlier: _Runs  # each child's earlier siblings, joined
    size: int  # the number of children, before padding


def _empty(widths: tuple[int, int], like: Array) -> _Runs:
    """Returns runs of no components, with means shaped as `like`, and bands of these two widths."""
    start, one = jnp.zeros(like.shape, np.int32), jnp.zeros_like(like) + (_counts(widths[0], like) == 0)
    none = jnp.zeros((widths[1], *like[:1].shape), like.dtype)
    return _Runs(_Bands(start, one), _Bands(start[:1], none), jnp.zeros_like(like))


def _as_siblings(runs: _Runs, radix: int) -> _Runs:
    """Returns the runs with each `radix` consecutive nodes along a new first axis. Empty runs pad them."""
    ndim, (_, nodes, *batch) = runs.means.ndim, runs.means.shape
    widths = len(runs.plain.terms), len(runs.with_pivot.terms)

    def split(x: Array, padding: Array) -> Array:
        x = jnp.concatenate([x, padding], axis := x.ndim - ndim + 1)
        return jnp.moveaxis(x.reshape(*x.shape[:axis], -(-nodes // radix), radix, *batch), axis + 1, 0)

    return jax.tree.map(split, runs, _empty(widths, jnp.zeros((2, -nodes % radix, *batch), runs.means.dtype)))


def _join(half: int | None, old: _Runs, child: _Runs) -> tuple[_Runs, _Runs]:
    """Returns the runs `old` followed by `child`, and `old` itself, as a step of a scan over siblings.

    A band reaches `half` under its mean. If that is None, all counts are kept.
    """
    means, width, wide = old.means + child.means, len(old.plain.terms), len(old.with_pivot.terms)
    start = None if half is None else jnp.maximum(means.astype(np.int32) - half, 0)
    least = None if start is None else start[:1]
    plain = child.plain.times(old.plain, start, width)
    with_pivot = child.plain.kind(_AFTER).times(old.with_pivot, least, wide)
    with_pivot += child.with_pivot.times(old.plain.kind(_BEFORE), least, wide)
    start = old.plain.start if start is None else start
    return _Runs(_Bands(start, plain), _Bands(start[:1], with_pivot), means), old


def build(centred: Centred, depth: int) -> list[Level]:
    """Returns the levels of the tree that `descend` draws from, from the root's children to the components.

    `depth` is the rank from the nearer end, which bounds the widths of the bands.
    """
    below, up_to, rest, above, pivot, low = (
        jnp.moveaxis(x, -1, 0) for x in (*centred.edges, centred.pivot, centred.edges.from_low[0])
    )
    n, start = len(pivot), jnp.zeros((2, *pivot.shape), np.int32)
    plain = _Bands(start, jnp.stack([jnp.stack([rest, above]), jnp.stack([below, up_to])]))
    runs = _Runs(plain, _Bands(start[:1], pivot[None, None]), jnp.stack([low, up_to]))
    spread, negligible = most_spread(n, depth, pivot), NEGLIGIBLE[is_double(pivot)] + math.log(n)
    by_depth = math.sqrt(2 * negligible * (depth + 2 * spread)) + negligible / 3  # Bernstein's bound
    levels, size, half = [], 1, None
    for left in range(math.ceil(math.log(n, _MOST_CHILDREN) - 1e-9), 0, -1):
        count = runs.means.shape[1]
        radix = math.ceil(count ** (1 / left))
        size *= radix
        reach = math.ceil(min(math.sqrt(negligible * size / 2), by_depth)) + 2
        half = reach if half or 2 * reach < size else None
        # The pivot may be anywhere in a node, so its band reaches from that of A to that of B.
        widths = (min(2 * half + 1, size + 1), min(2 * (half + spread), size)) if half else (size + 1, size)
        children = materialize(_as_siblings(runs, radix))
        runs, earlier = loops.scan(
            functools.partial(_join, half), _empty(widths, children.means[0]), children
        )
        levels.append(Level(children, earlier, count))
    return levels[::-1]


def _share_out(level: Level, counts: Array, holder: Array, uniforms: Array) -> tuple[Array, Array]:
    """Returns the count of each child of a level's nodes, and the index of the child that holds the pivot.

    `counts` is that of the nodes, as [nodes, draws, *batch], and `holder` is the node with the pivot, as
    [draws, *batch]. `uniforms` is [children of a node, nodes, draws, *batch].
    """
    size, radix = len(counts), len(uniforms)
    nodes = _counts(size, holder)

    def step(
        state: tuple[Array, Array], row: tuple[_Runs, _Runs, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (counts, placed), (child, earlier, u) = state, row  # `placed` counts the steps since the pivot's
        places = nodes + size * (nodes < holder + (placed > 0))
        taken = child.plain.start_at(places) + invert_rows(child.plain.ways(earlier.plain, places, counts), u)

        own, u = (jnp.take_along_axis(x, holder[None], 0, mode="clip")[0] for x in (counts, u))
        later = child.plain.kind(_AFTER).ways(earlier.with_pivot, holder, own)
        here = child.with_pivot.ways(earlier.plain.kind(_BEFORE), holder, own)
        choice = invert_rows(jnp.concatenate([later, here]), u)
        is_here = choice >= len(later)
        by_holder = child.with_pivot.start_at(holder) + choice - len(later) * is_here  # C starts where A does
        taken = jnp.where((nodes == holder) & (placed == 0), by_holder, taken)
        return (counts - taken, placed + ((placed > 0) | is_here)), taken

    rows = level.children, level.earlier, uniforms
    (_, placed), taken = loops.scan(step, (counts, jnp.zeros_like(holder)), rows, reverse=True)
    holder = jnp.clip(radix * holder + placed - 1, 0, level.size - 1)
    return lax.collapse(taken.swapaxes(0, 1), 0, 2)[: level.size], holder


def descend(levels: list[Level], count: Array, stream: Stream, draws: Array) -> tuple[Array, Array]:
    """Draws which components count, as a mask [n, draws, *batch], and the pivot's index, as [draws, *batch].

    `count` has the batch shape, and says how many must count. `draws` is a vector of indices into the stream.
    """
    counts = jnp.broadcast_to(count, (1, len(draws), *count.shape))
    holder = jnp.zeros_like(counts[0])
    for label, level in enumerate(levels):
        means = level.children.means
        slots = jnp.arange(len(means) * len(counts)).reshape(len(means), -1)
        uniforms = stream.fork(label).uniform(slots, draws, count.shape, means.dtype)
        counts, holder = _share_out(level, counts, holder, uniforms)
    return counts > 0, holder
