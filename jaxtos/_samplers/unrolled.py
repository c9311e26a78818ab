"""The pivot method with no loop, for one draw from each set of parameters, as in a simulation.

With nothing to share between draws, the general method spends its time on storing what passes between its
kernels. Here each family has one kernel, which gives a component's weights and its value inside the window.
One more kernel tilts those weights into plain floats, draws the box and selects Y. If the components are
wanted too, each family has a second kernel for its value outside the window.

A list here has an entry for each component, of the batch shape.
"""

import dataclasses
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
from jaxtos._jax.arrays import Rows
from jaxtos._jax.device import current_device
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, together
from jaxtos._jax.loops import either, refine_if
from jaxtos._jax.node import Node, static
from jaxtos._jax.one_call import JOINS_SMALL_STEPS
from jaxtos._law.deciding.law import Decided
from jaxtos._law.problem import Problem, build
from jaxtos._law.request import Request
from jaxtos._numerics.logspace import is_swamped
from jaxtos._numerics.random import Level, Stream
from jaxtos._numerics.selection import kth_smallest, with_head_start
from jaxtos._paths.path_sum import INSIDE, OVER, pick
from jaxtos._paths.tilting import Halves, tilt
from jaxtos._paths.unrolled import can_unroll, draw_box
from jaxtos._rules.count import Counted, KthSmallest
from jaxtos._rules.independent import IndependentLaw
from jaxtos._rules.varying import VaryingRank
from jaxtos._rules.window_law import WindowLaw
from jaxtos._samplers.draws import Draws, Outcome
from jaxtos._samplers.sampler import ComponentSampler

T = TypeVar("T")

_MOST_BRANCHED = 8  # batch elements. Fewer are not vectorised, and a branch then saves more than it costs.
_MANY_WINDOWS = 16_384  # from here on, the quarter of the time that a branch saves repays compiling it
_kernel = functools.partial(formula, is_compact=True)


class _Candidate(NamedTuple):
    weights: Halves
    value: Array  # given that it lies in the window, or NaN if it cannot


class _Ranking(Node):
    """What a `Counted` law says of the rank and of each component."""

    head_start: Array | None
    mirrors: Array | None  # where the maximum is the nearer end, unless that is the same everywhere
    present: list[Array] | None
    chosen: list[Array] | None  # those that may supply Y
    depth: int = static()
    is_mirrored: bool = static()


def _candidate(cut: Section) -> _Candidate:
    return _Candidate(Halves.of(cut.shares, cut.log_weight), cut.value)


@_kernel
def _at_point(member: HasSection, x: Array) -> _Candidate:
    return _candidate(section_at(member, x))


@_kernel
def _in_window(member: HasSection, low: Array, high: Array, tail: Array, *, is_open: OpenEnds) -> _Candidate:
    """From the `signed_tails` of a stream."""
    return _candidate(section(member, low, high, Level.of_signed(tail), is_open=is_open))


def _alone(member: HasSection, low: Array, high: Array, tail: Array) -> _Candidate:
    """`_in_window` for a lone component, with no code for slivers if every window is too wide for one."""

    def careful() -> _Candidate:
        return _in_window(member, low, high, tail, is_open=(False, False))

    if (widest := member.widest_sliver()) is None:
        return careful()
    return either(~(high - low > widest), careful, lambda: _candidate(_roughly(member, low, high, tail)[0]))


@_kernel
def _roughly(member: HasSection, low: Array, high: Array, tail: Array) -> tuple[Section, Array]:
    return rough_section(member, low, high, Level.of_signed(tail), is_open=(False, False))


def _mend(member: HasSection, low: Array, high: Array, tail: Array, rough: tuple[Section, Array]) -> Section:
    return refine_if(
        rough[1], lambda: _kernel(mended)(member, rough[0], low, high, Level.of_signed(tail)), rough[0]
    )


@_kernel
def _in_cell(member: HasSection, low: Array, high: Array, cell: Array, tail: Array, inside: Array) -> Array:
    outside = draw_beyond(member, jnp.where(cell == OVER, high, low), cell == OVER, Level.of_signed(tail))
    return jnp.where(cell == INSIDE, inside, outside)


@jax.jit
def _select(candidates: list[_Candidate], uniforms: Rows, rank: _Ranking) -> tuple[Array, Array, list[Array]]:
    """Y, or NaN where the window has no weight; the log of that weight; and the box."""
    is_mirrored = rank.is_mirrored if rank.mirrors is None else rank.mirrors
    weights = [own.weights.mirrored(is_mirrored) for own in candidates]
    if rank.chosen:
        weights = [
            x._replace(log_pivot=jnp.where(is_chosen, x.log_pivot, -jnp.inf))
            for x, is_chosen in zip(weights, rank.chosen, strict=True)
        ]
    if rank.present:
        weights = [*map(Halves.if_present, weights, rank.present)]
    factors, log_unit = tilt(weights, rank.depth, rank.head_start)
    cells, total = draw_box(
        factors,
        [own.inside_given for own in weights],
        uniforms,
        depth=rank.depth,
        head_start=rank.head_start,
        is_mirrored=is_mirrored,
    )
    sign = jnp.where(is_mirrored, -1, jnp.ones((), log_unit.dtype))
    values = [
        sign * pick(cell, [-jnp.inf, own.value, jnp.inf]) for cell, own in zip(cells, candidates, strict=True)
    ]
    y = sign * kth_smallest(with_head_start(values, rank.depth, rank.head_start), rank.depth)
    return jnp.where(total.mantissa > 0, y, jnp.nan), log_unit + total.log(), cells


def _groups(law: IndependentLaw) -> list[Group]:
    return [part.replace(present=None) for group in law.groups for part in group.by_family()]


def _by_family(
    law: IndependentLaw, function: Callable[..., T], shared: tuple[Array, ...], *rows: Any
) -> list[T]:
    """`function(member, *shared, *own rows)` for each component. Each of `rows` is an array or a list."""
    found: list[T] = []
    for group in _groups(law):
        start, shape = len(found), (group.size, group.copies, *shared[0].shape)
        own = [x[start : start + group.size * group.copies] for x in rows]
        own = [jax.tree.map(lambda *each: jnp.stack(each), *x) if isinstance(x, list) else x for x in own]
        results = group.apply(
            function, shape[1:], shared, jax.tree.map(operator.methodcaller("reshape", shape), own)
        )
        found += [jax.tree.map(operator.itemgetter(i), results) for i in np.ndindex(shape[:2])]
    return found


def _by_branches(
    law: IndependentLaw, ends: tuple[Array, Array], tails: Array, then: Callable[[list[_Candidate]], T]
) -> T:
    """`then` of the candidates. Only a family that meets a sliver runs the code for one."""
    rough = _by_family(law, _roughly, ends, tails)
    return either(
        functools.reduce(jnp.logical_or, [is_sliver for _, is_sliver in rough]),
        lambda: then([*map(_candidate, _by_family(law, _mend, ends, tails, rough))]),
        lambda: then([_candidate(cut) for cut, _ in rough]),
    )


def _ranking(law: WindowLaw) -> _Ranking:
    counted = law.independent
    assert isinstance(counted, KthSmallest | VaryingRank)
    present = [row for group in counted.groups if group.present is not None for row in group.present]
    chosen = [*jnp.unstack(law.chosen > 0, axis=-1)] if isinstance(law, Decided) else None
    if isinstance(counted, KthSmallest):
        return _Ranking(None, None, None, chosen, counted.depth, counted.is_mirrored)
    return _Ranking(counted.head_start, counted.is_mirrored, present, chosen, counted.depth, False)


@dataclasses.dataclass(frozen=True)
class Unrolled(ComponentSampler):
    is_point: bool  # every window is known to be one finite value, which spares most of the code

    most_in_one_call = 0  # it has few kernels

    @staticmethod
    def can_take(law: WindowLaw, is_point: bool) -> bool:
        """An `index` only takes weight off some pivots if the window is a point."""
        counted = law.base if isinstance(law, Decided) and is_point else law
        if not (isinstance(counted, Counted) and can_unroll(counted.n, counted.depth)):
            return False
        return all(isinstance(group.members, HasSection) for group in _groups(counted))

    def _draw(
        self,
        stream: Stream,
        law: WindowLaw,
        low: Array,
        high: Array,
        is_open: OpenEnds,
        *,
        with_components: bool,
    ) -> tuple[Array | Outcome, Array, Array]:
        """The draw, the log weight of the window, and whether it has any."""
        counted, rank = law.independent, _ranking(law)
        slots, first, batch = jnp.arange(counted.n), jnp.zeros(1, np.uint32), low.shape
        tails = materialize(stream.fork(1).signed_tails(slots, first, batch, low.dtype)[:, 0])

        def choose(candidates: list[_Candidate]) -> tuple[Array, Array, list[Array], list[Array]]:
            inside = [own.value for own in candidates]
            if counted.n == 1 and not (rank.present or rank.chosen):
                return inside[0], candidates[0].weights.log_pivot, [jnp.full(batch, INSIDE, np.int8)], inside
            uniforms = jnp.unstack(stream.fork(0).uniform(slots, first, batch, low.dtype)[:, 0])
            y, log_weight, cells = _select(candidates, uniforms, rank)
            return y, log_weight, cells, inside

        may_branch = not any(is_open) and not current_device().is_wide
        if self.is_point:
            chosen = choose(_by_family(counted, _at_point, (high := low,)))
        elif may_branch and counted.n == 1 and math.prod(batch) >= _MANY_WINDOWS:
            chosen = choose(_by_family(counted, _alone, (low, high), tails))
        elif may_branch and counted.n > 1 and math.prod(batch) < _MOST_BRANCHED and JOINS_SMALL_STEPS:
            chosen = _by_branches(counted, (low, high), tails, choose)
        else:
            chosen = choose(
                _by_family(counted, functools.partial(_in_window, is_open=is_open), (low, high), tails)
            )
        if not with_components:
            return chosen[0][None], chosen[1], ~jnp.isnan(chosen[0])
        y, log_weight, cells = together(chosen[:3])
        box, inside = jnp.stack(cells), jnp.stack(chosen[3])
        values = jnp.stack(_by_family(counted, _in_cell, (low, high), box, tails, inside))
        tie_break = stream.fork(2).uniform(0, first, batch, low.dtype)[0]
        index = counted.deciding_index(counted.candidates(inside, box), y, tie_break)
        outcome = Outcome(Draws(y, counted.by_presence(values, jnp.nan), index), box)
        has_shares = ~is_swamped(log_weight) | (counted.n == 1)
        return jax.tree.map(lambda x: x[None], outcome), log_weight, ~jnp.isnan(y) & has_shares

    def draw(self, stream: Stream, problem: Problem, count: int) -> Any:
        return self._draw(
            stream, problem.base, problem.low, problem.high, problem.is_open, with_components=False
        )[0]

    def draw_components(self, stream: Stream, problem: Problem, count: int) -> Any:
        return self._draw(
            stream, problem.base, problem.low, problem.high, problem.is_open, with_components=True
        )[0]

    def solve_and_draw(
        self, stream: Stream, request: Request, count: int, *, with_components: bool
    ) -> tuple[Array | Outcome, Array, Array]:
        """The kernels that draw also weigh the window, so there is no `solve`."""
        law, low, high = build(request)
        drawn, log_weight, is_sound = self._draw(
            stream, law, low, high, request.is_open, with_components=with_components
        )
        return drawn, log_weight, request.has_valid_parameters(law) & (low <= high) & is_sound

    def work_space(self, request: Request) -> int:
        """Less than it keeps: a chunk here only bounds the memory, and one component needs none."""
        return 2 if request.n > 1 else 0
