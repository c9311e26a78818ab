"""Draws which of very many centred components count, by halving: it takes log2 n levels, and no loop over n.

Each node of a binary tree has the three polynomials of `circle`, here as coefficients. The count of m
components is within a few sqrt(m) of its mean (Hoeffding, 1963), so a node keeps only that band. A draw
starts with the whole count at the root, and each node splits its own between its two halves. One node of each
level holds the pivot. Those before it go by B, and those after it by A.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.device import current_device
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.choice import invert_rows, take
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.random import Stream
from jaxtos._paths.many.centring import NEGLIGIBLE, Centred, most_spread

_AFTER, _BEFORE = range(2)  # the pivot: the kinds A and B
_TAPS_AT_ONCE = 9  # of a convolution, in one kernel


class _Bands(NamedTuple):
    """Polynomials, each kept for a band of counts only."""

    start: Array  # the first count, as [kinds, nodes, *batch]
    terms: Array  # as [width, kinds, nodes, *batch]

    def start_at(self, place: Array) -> Array:
        """A place is a kind times the number of nodes, plus a node."""
        return take(jnp.moveaxis(lax.collapse(self.start, 0, 2), 0, -1), place)

    def term_at(self, place: Array, offset: Array) -> Array:
        width, places = len(self.terms), math.prod(self.start.shape[:2])
        table = jnp.moveaxis(lax.collapse(self.terms, 0, 3), 0, -1)
        found = take(table, jnp.clip(offset, 0, width - 1) * places + place)
        return jnp.where((offset >= 0) & (offset < width), found, 0)

    def cut(self, start: Array, width: int) -> "_Bands":
        offsets = start - self.start + _counts(width, self.start)
        found = jnp.take_along_axis(self.terms, offsets, 0, mode="clip")
        return _Bands(start, materialize(jnp.where((offsets >= 0) & (offsets < len(self.terms)), found, 0)))

    def halves(self, identity: float) -> tuple["_Bands", "_Bands"]:
        """The nodes of even and of odd place. If one is left over, its partner is that constant."""
        start, terms = self
        if start.shape[1] % 2:
            start = jnp.concatenate([start, jnp.zeros_like(start[:, :1])], 1)
            one = jnp.zeros_like(terms[:, :, :1]) + identity * (_counts(len(terms), start) == 0)
            terms = jnp.concatenate([terms, one.astype(terms.dtype)], 2)
        return _Bands(start[:, ::2], terms[:, :, ::2]), _Bands(start[:, 1::2], terms[:, :, 1::2])

    def kind(self, index: int) -> "_Bands":
        return _Bands(self.start[index : index + 1], self.terms[:, index : index + 1])


class _Factors(NamedTuple):
    """Pairs of polynomials, whose products are a level's nodes. The first has the narrower band."""

    first: _Bands
    second: _Bands

    def product(self) -> _Bands:
        return _Bands(self.first.start + self.second.start, _convolve(self.first.terms, self.second.terms))

    def ways(self, place: Array, count: Array) -> Array:
        """On a new first axis, the weight of each offset in the first's band, given the sum `count`."""
        offsets = _counts(len(self.first.terms), place)
        left = count - self.first.start_at(place) - self.second.start_at(place)
        return self.first.term_at(place, offsets) * self.second.term_at(place, left - offsets)


class Level(NamedTuple):
    """How the nodes of one level are made from those of the level under it."""

    plain: _Factors  # the left and the right half, for A and for B
    with_pivot: _Factors  # the half without the pivot and the half with it, for the pivot right and left
    children: int


def _counts(width: int, like: Array) -> Array:
    return jnp.arange(width, dtype=np.int32).reshape(-1, *(1,) * like.ndim)


def _both(first: _Bands, second: _Bands) -> _Bands:
    return _Bands(
        jnp.concatenate([first.start, second.start]), jnp.concatenate([first.terms, second.terms], 1)
    )


def _convolve(taps: Array, terms: Array) -> Array:
    """Along the first axis, term by term. An FFT would put noise in the place of the small terms."""
    size, others = len(taps) + len(terms) - 1, [(0, 0)] * (taps.ndim - 1)
    steps = -(-len(taps) // _TAPS_AT_ONCE)
    at_once = -(-len(taps) // steps)
    padded = materialize(jnp.pad(terms, [(steps * at_once - 1, len(taps) - 1), *others]))
    if len(taps) > current_device().longest_scan:
        places = jnp.arange(size) + (steps * at_once - 1 - jnp.arange(len(taps)))[:, None]
        return (taps[:, None] * padded.at[places].get(mode="promise_in_bounds")).sum(0)

    def add_taps(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        first, some = step
        shifted = lax.dynamic_slice_in_dim(padded, first, size + at_once - 1, allow_negative_indices=False)
        return total + sum(x * shifted[i : i + size] for i, x in enumerate(some[::-1])), None

    blocks = jnp.pad(taps, [(0, steps * at_once - len(taps)), *others]).reshape(
        steps, at_once, *taps.shape[1:]
    )
    firsts = at_once * np.arange(steps, dtype=np.int32)[::-1]
    return loops.scan(add_taps, jnp.zeros_like(padded[:size]), (firsts, blocks))[0]


def build(centred: Centred, depth: int) -> list[Level]:
    """The levels, from the root's down to that of the pairs of components."""
    below, up_to, rest, above, pivot, low = (
        jnp.moveaxis(x, -1, 0) for x in (*centred.edges, centred.pivot, centred.edges.from_low[0])
    )
    n, means = len(pivot), jnp.stack([low, up_to])
    plain = _Bands(
        jnp.zeros(means.shape, np.int32), jnp.stack([jnp.stack([rest, above]), jnp.stack([below, up_to])])
    )
    with_pivot = _Bands(plain.start[:1], pivot[None, None])
    spread, negligible = most_spread(n, depth, pivot), NEGLIGIBLE[is_double(pivot)] + math.log(n)
    by_depth = math.sqrt(2 * negligible * (depth + 2 * spread)) + negligible / 3  # Bernstein's bound
    levels, size = [], 1
    while True:
        (left, right), (in_left, in_right) = plain.halves(1), with_pivot.halves(0)
        pivots = _Factors(_both(left.kind(_BEFORE), right.kind(_AFTER)), _both(in_right, in_left))
        levels.append(level := Level(*materialize((_Factors(left, right), pivots)), means.shape[1]))
        if (size := 2 * size) >= n:
            return levels[::-1]
        means = jnp.pad(means, [(0, 0), (0, means.shape[1] % 2)] + [(0, 0)] * (means.ndim - 2))
        means, plain, with_pivot = (
            means[:, ::2] + means[:, 1::2],
            level.plain.product(),
            level.with_pivot.product(),
        )
        half = math.ceil(min(math.sqrt(negligible * size / 2), by_depth)) + 1
        if 2 * half < size:
            start = jnp.clip(means.astype(np.int32) - half, 0, size - 2 * half)
            plain = plain.cut(start, 2 * half + 1)
            # The pivot may be anywhere in a node, so its band reaches from that of A to that of B.
            with_pivot = with_pivot.cut(start[:1] - 1, min(2 * half + 2 * spread + 2, size + 1))
        with_pivot = _Bands(with_pivot.start[:1], with_pivot.terms.sum(1, keepdims=True))


def descend(levels: list[Level], count: Array, stream: Stream, draws: Array) -> tuple[Array, Array]:
    """Whether each component counts, as [n, draws, *batch], and which is the pivot, as [draws, *batch]."""
    batch, dtype = count.shape, levels[0].plain.first.terms.dtype
    counts = jnp.broadcast_to(count, (1, len(draws), *batch))
    pivot = jnp.zeros_like(counts[0])
    for label, (plain, with_pivot, children) in enumerate(levels):
        size = len(counts)
        nodes, u = _counts(size, pivot), stream.fork(label).uniform(jnp.arange(size + 1), draws, batch, dtype)
        places = nodes + size * (nodes < pivot)
        left = plain.first.start_at(places) + invert_rows(plain.ways(places, counts), u[:-1])

        own = jnp.take_along_axis(counts, pivot[None], 0, mode="promise_in_bounds")[0]
        ways = with_pivot.ways(pivot + size * _counts(2, pivot), own)
        offset, is_left = jnp.divmod(invert_rows(lax.collapse(ways, 0, 2), u[-1]), 2)
        other = with_pivot.first.start_at(pivot + size * is_left) + offset
        left = jnp.where(nodes == pivot, jnp.where(is_left == 1, own - other, other), left)
        counts = lax.collapse(jnp.stack([left, counts - left], 1), 0, 2)[:children]
        pivot = jnp.minimum(2 * pivot + 1 - is_left, children - 1)
    return counts > 0, pivot
