"""Each component's weights in the window, and its value there, from one kernel for each family.

A list here has an entry for each component, of the batch shape. Random levels come in the compact form of
`Stream.signed_tails`, and are called `signed`.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import Group
from jaxtos._families.continuous.section import (
    HasSection,
    Section,
    draw_beyond,
    mended,
    rough_section,
    section,
    section_at,
)
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.device import current_device
from jaxtos._jax.formula import formula
from jaxtos._jax.loops import either, refine_if
from jaxtos._jax.one_call import JOINS_SMALL_STEPS
from jaxtos._numerics.random import Level
from jaxtos._paths.path_sum import INSIDE, OVER
from jaxtos._paths.tilting import Halves
from jaxtos._rules.independent import IndependentLaw

T = TypeVar("T")

_FEWEST_VECTORISED = 8  # batch elements. With fewer, a branch for each family saves more than it costs.
_MANY_WINDOWS = 16_384  # from here on, the quarter of the time that a branch saves repays compiling it
_kernel = functools.partial(formula, is_compact=True)


class Candidate(NamedTuple):
    """One component's weights for the window, and the value that it takes if its box puts it inside."""

    weights: Halves
    value: Array  # given that it lies in the window, or NaN if it cannot

    @staticmethod
    def of(cut: Section) -> "Candidate":
        return Candidate(Halves.of(cut.shares, cut.log_weight), cut.value)


def family_groups(law: IndependentLaw) -> list[Group]:
    """Returns the law's members in groups of one family each, with none marked as absent.

    Absent ones are evaluated too, and set aside when the box is drawn.
    """
    return [part.replace(present=None) for group in law.groups for part in group.by_family()]


def _by_family(
    law: IndependentLaw, function: Callable[..., T], shared: tuple[Array, ...], *rows: Any
) -> list[T]:
    """Returns a list of `function(member, *shared, *own rows)`, with an entry for each component.

    Each of `rows` is an array with the components first, or a list of them.
    """
    found: list[T] = []
    for group in family_groups(law):
        start, shape = len(found), (group.size, group.copies, *shared[0].shape)
        own = [x[start : start + group.size * group.copies] for x in rows]
        own = [jax.tree.map(lambda *each: jnp.stack(each), *x) if isinstance(x, list) else x for x in own]
        own = jax.tree.map(operator.methodcaller("reshape", shape), own)
        results = group.apply(function, shape[1:], shared, own)
        found += [jax.tree.map(operator.itemgetter(i), results) for i in np.ndindex(shape[:2])]
    return found


@_kernel
def _at_point(member: HasSection, x: Array) -> Candidate:
    return Candidate.of(section_at(member, x))


def at_point(law: IndependentLaw, x: Array) -> list[Candidate]:
    """Returns each component's `Candidate` for a window that is known to be the finite point x."""
    return _by_family(law, _at_point, (x,))


@_kernel
def _in_window(member: HasSection, low: Array, high: Array, signed: Array, *, is_open: OpenEnds) -> Candidate:
    return Candidate.of(section(member, low, high, Level.of_signed(signed), is_open=is_open))


@_kernel
def _roughly(member: HasSection, low: Array, high: Array, signed: Array) -> tuple[Section, Array]:
    """Returns a member's section with no care for slivers, and a mask of where the window is one."""
    return rough_section(member, low, high, Level.of_signed(signed), is_open=(False, False))


def _mend(
    member: HasSection, low: Array, high: Array, signed: Array, rough: tuple[Section, Array]
) -> Section:
    """Returns the section from `_roughly`, put right wherever the window is a sliver."""
    cut, is_sliver = rough
    return refine_if(is_sliver, lambda: _kernel(mended)(member, cut, low, high, Level.of_signed(signed)), cut)


def _by_width(member: HasSection, low: Array, high: Array, signed: Array) -> Candidate:
    """Returns what `_in_window` does, but runs no code for slivers if every window is too wide for one."""

    def careful() -> Candidate:
        return _in_window(member, low, high, signed, is_open=(False, False))

    if (widest := member.widest_sliver()) is None:
        return careful()
    return either(
        ~(high - low > widest), careful, lambda: Candidate.of(_roughly(member, low, high, signed)[0])
    )


def in_window(
    law: IndependentLaw,
    low: Array,
    high: Array,
    is_open: OpenEnds,
    signed: Array,
    then: Callable[[list[Candidate]], T],
) -> T:
    """Returns `then(candidates)`, where the list has each component's `Candidate` for [low, high].

    `signed` is [n, *batch]. Where it pays, a branch skips the code for slivers.

    That is so for a large batch of one component, and for a tiny batch if XLA compiles a step of `scan` as
    one function. In that case `then` is inside the branch, so that the usual step takes just one.
    """
    ends, size, may_branch = (low, high), math.prod(low.shape), not (any(is_open) or current_device().is_wide)
    if may_branch and law.n == 1 and size >= _MANY_WINDOWS:
        return then(_by_family(law, _by_width, ends, signed))
    if not (may_branch and law.n > 1 and size < _FEWEST_VECTORISED and JOINS_SMALL_STEPS):
        return then(_by_family(law, functools.partial(_in_window, is_open=is_open), ends, signed))
    rough = _by_family(law, _roughly, ends, signed)
    return either(
        functools.reduce(jnp.logical_or, [is_sliver for _, is_sliver in rough]),
        lambda: then([*map(Candidate.of, _by_family(law, _mend, ends, signed, rough))]),
        lambda: then([Candidate.of(cut) for cut, _ in rough]),
    )


@_kernel
def _in_cell(member: HasSection, low: Array, high: Array, cell: Array, signed: Array, inside: Array) -> Array:
    outside = draw_beyond(member, jnp.where(cell == OVER, high, low), cell == OVER, Level.of_signed(signed))
    return jnp.where(cell == INSIDE, inside, outside)


def in_box(law: IndependentLaw, low: Array, high: Array, box: Array, signed: Array, inside: Array) -> Array:
    """Returns each component's value in the cell that `box` gives it, as [n, *batch].

    `inside` has the values in the window already. Any other is drawn at its level in `signed`.
    """
    return jnp.stack(_by_family(law, _in_cell, (low, high), box, signed, inside))
