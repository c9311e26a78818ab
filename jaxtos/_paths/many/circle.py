"""The total and the chances of a centred count, from its generating function at a few complex points.

A run of components has three polynomials in the count: A for "under `low`", B for "up to `high`", and C for
the paths that have their pivot in it. Runs join as (A1 A2, B1 B2, B1 C2 + C1 A2). The total is one
coefficient of C, which is the mean of C(z) z**-count over the P-th roots of unity, if no count that is a
multiple of P away has any weight. So P need only be some multiple of the count's spread. With a large spread,
C is negligible at all but the first few roots, however large n is. Each of those costs one product over the
components, in any order, and no polynomial is ever formed.

Arrays are [roots, *batch, components].
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.device import current_device
from jaxtos._jax.fusion import materialize, together
from jaxtos._jax.node import Node
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.logspace import safe_log, sum_rows
from jaxtos._paths.many.centring import NEGLIGIBLE, Centred

T = TypeVar("T")
_Sums = tuple[Array, tuple[Array, Array, Array]]  # a total, and three parts of it for each component

_MOST_UNROLLED = 4
_ROOTS_AT_ONCE = 12  # these serve a large variance: once in float32 or at a point, and else twice
_MOST_ROOTS = 4.7  # times `NEGLIGIBLE`, for a variance about as large as the spread; a test checks it


class _Complex(Node):
    """Complex numbers as two real arrays, since XLA does not vectorise its own on a CPU."""

    real: Array
    imag: Array

    def __add__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "_Complex") -> "_Complex":
        real = self.real * other.real - self.imag * other.imag
        return _Complex(real, self.real * other.imag + self.imag * other.real)

    def __truediv__(self, other: "_Complex") -> "_Complex":
        return (self * _Complex(other.real, -other.imag)).scaled(1 / (other.real**2 + other.imag**2))

    def scaled(self, factor: Array) -> "_Complex":
        return _Complex(self.real * factor, self.imag * factor)

    def plus(self, real: Array | float) -> "_Complex":
        return _Complex(self.real + real, self.imag)


class _Run(NamedTuple):
    """The values of a run's polynomials B and C at some roots z.

    Both are divided by z for each component that is likely to count, which keeps their phases small.
    """

    excess: _Complex  # B - 1, which unlike B keeps its digits in a short run
    with_pivot: _Complex  # C


class _Roots(NamedTuple):
    """Some roots of unity z, on the first axis, with what the sum needs at each."""

    step: _Complex  # z - 1
    weight: _Complex  # of C(z) in the total
    gap: _Complex  # B - A is this times C


def count_roots(variance: Array, spread: Array) -> tuple[Array, Array]:
    """Returns the number P of roots of unity, and how many of them matter, from 1 on round the upper half.

    The arguments are those of a `Reach`, and the results are int32 in their shape. P is odd, so that no
    factor of B is 0.
    """
    negligible = NEGLIGIBLE[is_double(variance)]
    to_alias = jnp.sqrt(2 * negligible * (variance + spread)) + negligible / 3 + 2  # by Bernstein's bound
    period = (spread + to_alias).astype(np.int32) | 1
    # A count of variance v has a generating function of at most exp(-v (1 - cos angle)).
    angle = 2 * jnp.arcsin(jnp.sqrt(negligible / jnp.maximum(2 * (variance - spread), negligible)))
    return period, jnp.minimum((angle / (2 * np.pi) * period).astype(np.int32), period // 2) + 1


def most_roots(like: Array) -> int:
    """Returns a static bound on how many roots matter, in the precision of `like`."""
    return math.ceil(_MOST_ROOTS * NEGLIGIBLE[is_double(like)])


def _is_likely(centred: Centred) -> Array:
    """Returns where a component that comes before the pivot is likelier to count than not."""
    return centred.edges.up_to > centred.edges.above


def _roots(centred: Centred, is_point: Array, indices: Array, period: Array, needed: Array) -> _Roots:
    """Returns the roots with these indices among `period` roots of unity. From `needed` on, they weigh 0."""
    dtype, indices = centred.pivot.dtype, indices.reshape(-1, *(1,) * period.ndim)
    spare = (_is_likely(centred).sum(-1, keepdims=True, dtype=np.int32) - centred.count) % period
    per_root = 1 / period.astype(dtype)
    angle, phase = (2 * np.pi * per_root * (x % period).astype(dtype) for x in (indices, indices * spare))
    step = _Complex(-2 * jnp.sin(angle / 2) ** 2, jnp.sin(angle))
    multiplicity = jnp.where(indices == 0, 1, 2) * (indices < needed)  # a root stands for its conjugate too
    weight = _Complex(jnp.cos(phase), jnp.sin(phase)).scaled(per_root * multiplicity.astype(dtype))
    unit = jnp.exp(jnp.where(is_point, -jnp.inf, centred.log_heaviest))  # a density adds nothing to B
    return materialize(_Roots(step, weight, step.plus(-jnp.expm1(-centred.log_tilt)).scaled(unit)))


def _join(first: _Run, second: _Run, roots: _Roots) -> _Run:
    """Returns the run that is `first` followed by `second`."""
    below = second.excess - roots.gap * second.with_pivot  # A - 1
    changes = first.with_pivot * below + first.excess * second.with_pivot
    excess = first.excess + (second.excess + first.excess * second.excess)
    return _Run(excess, first.with_pivot + (second.with_pivot + changes))


def _leaves(own: tuple[Array, Array, Array], roots: _Roots) -> _Run:
    """Returns each component as a run of its own.

    `own` has whether it is likely to count, the chance of its less likely edge, and its weight as the pivot.
    """
    is_likely, minor, pivot = own
    real, imag = roots.step.real, jnp.where(is_likely, -roots.step.imag, roots.step.imag)  # z - 1, or 1/z - 1
    turn = _Complex(jnp.where(is_likely, real, 0) + 1, jnp.where(is_likely, imag, 0))
    return _Run(_Complex(real, imag).scaled(minor), turn.scaled(pivot))


def _level(nodes: T, read: Callable[[T, _Roots], _Run], roots: _Roots) -> _Run:
    """Returns the next level of the product's tree, each of whose runs joins several nodes.

    `read` makes runs of the nodes. Zeros pad them, as they change no run.
    """
    length = jax.tree.leaves(nodes)[0].shape[-1]
    radix = min(current_device().radix, length)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -length % radix)])
        return jnp.moveaxis(padded.reshape(*x.shape[:-1], radix, -(-length // radix)), -2, 0)

    def step(run: _Run, row: T) -> tuple[_Run, None]:
        return together(_join(run, read(row, roots), roots)), None

    zeros = jnp.zeros((*roots.step.real.shape[:-1], -(-length // radix)), roots.step.real.dtype)
    start = _Run(_Complex(zeros, zeros), _Complex(zeros, zeros))
    return loops.scan(step, start, jax.tree.map(split, nodes), unroll=radix <= _MOST_UNROLLED)[0]


def _product(centred: Centred, roots: _Roots) -> _Run:
    """Returns the run of all the components at these roots, with a last axis of length 1."""
    minor = jnp.where(is_likely := _is_likely(centred), centred.edges.above, centred.edges.up_to)
    run = _level((is_likely, minor, centred.pivot), _leaves, roots)
    while run.excess.real.shape[-1] > 1:
        run = _level(run, lambda run, _: run, roots)
    return run


def _terms(centred: Centred, roots: _Roots) -> _Sums:
    """Returns what these roots add to the total, and to three parts of it for each component.

    Those are the paths with that component as the pivot, and the others if it is read from `low`: as under
    it, and as not. Dividing by its own factor leaves the product of the rest.
    """
    excess, with_pivot = _product(centred, roots)
    total, up_to = materialize((roots.weight * with_pivot, roots.weight * excess.plus(1)))
    low, not_low = centred.edges.from_low
    own = (up_to / roots.step.scaled(centred.edges.up_to).plus(1)).scaled(centred.pivot)
    others = (total - own) / roots.step.scaled(low).plus(1)
    parts = own.real, (others * roots.step.plus(1)).real * low, others.real * not_low
    return sum_rows(total.real), together(jax.tree.map(sum_rows, parts))


def total_and_chances(centred: Centred, is_point: Array | bool) -> _Sums:
    """Returns the log total, as [*batch, 1], and three chances for each component, each as [*batch, n].

    Given the event, they are the chances that the component is the pivot, that it is not and counts, and that
    it is not and does not count. Whether it counts is judged by the edges of `Edges.from_low`.
    """
    n, like = centred.pivot.shape[-1], centred.pivot
    period, needed = count_roots(centred.reach.variance, centred.reach.spread)
    period = jnp.minimum(period, n | 1)
    needed = jnp.minimum(jnp.where(period == n | 1, n, needed), period // 2 + 1)
    blocks = -(-min(most_roots(like), n // 2 + 1) // _ROOTS_AT_ONCE)
    is_point = jnp.expand_dims(is_point, -1)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_block(sums: _Sums, indices: Array) -> tuple[_Sums, None]:
        def added() -> _Sums:
            terms = _terms(centred, _roots(centred, is_point, indices, period, needed))
            return jax.tree.map(jnp.add, sums, terms)

        return loops.refine_if(indices[0] < needed, added, sums), None

    zeros = jnp.zeros_like(like)
    indices = np.arange(blocks * _ROOTS_AT_ONCE, dtype=np.int32).reshape(blocks, -1)
    total, parts = loops.scan(add_block, (zeros[..., :1], (zeros, zeros, zeros)), indices)[0]
    scale = 1 / jnp.where(total > 0, total, 1)
    return safe_log(total) + centred.log_unit, jax.tree.map(lambda x: lax.max(x, 0 * x) * scale, parts)
