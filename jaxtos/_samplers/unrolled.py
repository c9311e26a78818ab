"""The pivot method with no loop, for one draw from each set of parameters, as in a simulation.

With nothing to share between draws, the general method spends its time on storing what passes between its
kernels. Here each family has one kernel, which gives a component's weights and its value inside the window.
One more kernel tilts those weights into plain floats, draws the box and selects Y.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import Group
from jaxtos._families.continuous.section import Draft, HasSection, Shares
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.arrays import Rows
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize
from jaxtos._law.problem import IndependentProblem, build
from jaxtos._law.request import Request
from jaxtos._numerics.floats import clamp
from jaxtos._numerics.logspace import share
from jaxtos._numerics.random import Level, Stream
from jaxtos._numerics.selection import kth_smallest
from jaxtos._paths.path_sum import pick
from jaxtos._paths.tilting import Half, Halves, tilt
from jaxtos._paths.unrolled import can_unroll, draw_box
from jaxtos._rules.count import KthSmallest
from jaxtos._rules.independent import LOG_INFINITE_DENSITY, IndependentLaw
from jaxtos._samplers.sampler import Sampler


class _Candidate(NamedTuple):
    weights: Halves
    value: Array  # given that it lies in the window, or NaN if it cannot


def _halves(shares: Shares, log_mass: Array, log_pivot: Array) -> Halves:
    unit = jnp.exp(shares.log_unit)
    inside = jnp.minimum(share(log_mass, shares.log_unit), 1)  # only the rounding of huge logs gives more

    def half(outside: Array, is_far_side: Array) -> Half:
        return Half(jnp.where(is_far_side, 1 - unit, outside), jnp.where(is_far_side, inside * unit, inside))

    lower, upper = half(shares.under, shares.is_upper), half(shares.over, shares.is_lower)
    return Halves(lower, upper, jnp.where(shares.is_upper, -shares.log_unit, shares.log_unit), log_pivot)


@functools.partial(formula, is_compact=True)
def _cut(
    member: HasSection, low: Array, high: Array, tail: Array, *, is_open: OpenEnds
) -> tuple[Halves, Draft, Array]:
    """From the `signed_tails` of a stream. The last result is whether the member can lie in the window."""
    level = Level.of_signed(tail)
    shares, log_mass, has_mass, log_density, draft = member.section(low, high, level, is_open=is_open)
    is_point = (low == high) & jnp.isfinite(low) & (not any(is_open))  # its weight is then a density
    log_pivot = jnp.where(is_point, clamp(log_density, -jnp.inf, LOG_INFINITE_DENSITY), log_mass)
    draft = draft._replace(value=jnp.where(is_point, low, draft.value))
    return _halves(shares, log_mass, log_pivot), draft, jnp.where(is_point, log_density > -jnp.inf, has_mass)


def _candidate(member: HasSection, low: Array, high: Array, tail: Array, *, is_open: OpenEnds) -> _Candidate:
    weights, draft, can_supply = _cut(member, low, high, tail, is_open=is_open)
    return _Candidate(weights, jnp.where(can_supply, member.finish(draft, low, high), jnp.nan))


# One kernel for each family compiles sooner. A lone component runs a little faster with two shorter ones.
_fused_candidate = formula(_candidate, is_compact=True)


@jax.jit(static_argnames=("k", "depth"))
def _select(candidates: list[_Candidate], uniforms: Rows, *, k: int, depth: int) -> tuple[Array, Array]:
    (weights, values), is_mirrored = zip(*candidates, strict=True), depth < k
    from_nearer_end = [own.mirrored() if is_mirrored else own for own in weights]
    factors, log_unit = tilt(from_nearer_end, depth)
    inside_given = [own.inside_given for own in from_nearer_end]
    cells, total = draw_box(
        factors, inside_given, uniforms, depth=depth, head_start=None, is_mirrored=is_mirrored
    )
    y = kth_smallest([pick(cell, [-jnp.inf, x, jnp.inf]) for cell, x in zip(cells, values, strict=True)], k)
    return jnp.where(total.mantissa > 0, y, jnp.nan), log_unit + total.log()


def _groups(law: IndependentLaw) -> list[Group]:
    return [part for group in law.groups for part in group.by_family()]


def _draw(
    stream: Stream, law: KthSmallest, low: Array, high: Array, is_open: OpenEnds
) -> tuple[Array, Array]:
    """Y, or NaN where the window has no weight, and the log of that weight."""
    slots, first, batch = jnp.arange(law.n), jnp.zeros(1, np.uint32), low.shape
    tails = materialize(stream.fork(1).signed_tails(slots, first, batch, low.dtype)[:, 0])
    candidates: list[_Candidate] = []
    for group in _groups(law):
        own = tails[len(candidates) :][: group.size * group.copies].reshape(group.size, group.copies, *batch)
        function = functools.partial(_candidate if law.n == 1 else _fused_candidate, is_open=is_open)
        found = group.apply(function, own.shape[1:], shared=(low, high), each=(own,))
        candidates += [jax.tree.map(operator.itemgetter(i), found) for i in np.ndindex(own.shape[:2])]
    if law.n == 1:
        return candidates[0].value, candidates[0].weights.log_pivot
    uniforms = jnp.unstack(stream.fork(0).uniform(slots, first, batch, low.dtype)[:, 0])
    return _select(candidates, uniforms, k=law.k, depth=law.depth)


class Unrolled(Sampler):
    most_in_one_call = 0  # it has few kernels

    @staticmethod
    def can_take(law: IndependentLaw, count: int) -> bool:
        is_small = count == 1 and isinstance(law, KthSmallest) and can_unroll(law.n, law.depth)
        return is_small and all(isinstance(group.members, HasSection) for group in _groups(law))

    def draw(self, stream: Stream, problem: IndependentProblem, count: int) -> Array:
        assert isinstance(problem.base, KthSmallest)
        return _draw(stream, problem.base, problem.low, problem.high, problem.is_open)[0][None]

    def solve_and_draw(self, stream: Stream, request: Request, count: int) -> tuple[Array, Array, Array]:
        """The kernels that draw also weigh the window, so there is no `solve`."""
        law, low, high = build(request)
        assert isinstance(law, KthSmallest)
        y, log_weight = _draw(stream, law, low, high, request.is_open)
        return y[None], log_weight, request.has_valid_parameters(law) & (low <= high) & ~jnp.isnan(y)

    def work_space(self, request: Request) -> int:
        """Less than it keeps: a chunk here only bounds the memory, and one component needs none."""
        return 2 if request.n > 1 else 0
