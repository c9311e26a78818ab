"""The cheap rule for the integral of a `Tally`: an even grid in one member's normal score.

On that scale a smooth integrand dies away at both ends, so the trapezoid rule converges geometrically
(Trefethen and Weideman, 2014). The grid first closes in on the mass, and then halves its step. Its error is
the integrand's spectrum at twice the grid's frequency, so it is accepted once the spectrum is negligible near
that frequency, and the tails bound what lies outside. An element that fails is left to the full search.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import OfGroups
from jaxtos._batching.group import concatenate
from jaxtos._families.derived.copula import level_of_score
from jaxtos._families.family import Family
from jaxtos._families.traits import HasTraits
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, reduce_at_once
from jaxtos._law.integrals.panels import PanelSampler, by_panel
from jaxtos._law.integrals.tally import Tally
from jaxtos._numerics.elementary import log, sin_pi
from jaxtos._numerics.floats import clamp, finite_or, is_double, number_or, smallest
from jaxtos._numerics.logspace import rounding_error, safe_log, share
from jaxtos._numerics.normal import log_normal_density
from jaxtos._numerics.quadrature.adaptive import AIM, MOST_ERROR, Record
from jaxtos._numerics.quadrature.chebyshev import NODES, PLACES, WEIGHTS, by_node, invert_panel, measure
from jaxtos._numerics.random import Level
from jaxtos._paths.path_sum import INSIDE, Weights

_MOST_BLOCKS = 8  # each has two rows of nodes, and each row is the first one shifted
_SHIFTS = np.array([int(f"{i:04b}"[::-1], 2) / 16 for i in range(2 * _MOST_BLOCKS)])  # van der Corput's
_MOST_ROUNDS = 14
_FIRST_REACH = 7.0  # in scores, which leaves out 3e-12
# The spectrum is read this many half turns per cell short of the grid's frequency. There it is complex, so a
# kink cannot hide in it by chance. It is then at least a tenth of that kink's error.
_DETUNING = 0.2
_LOG_JUMP = -8.0  # a member whose two tails are under this at neighbouring nodes is a spike between them


class Grid(NamedTuple):
    start: Array  # the scores that it spans
    end: Array
    blocks: Array  # 0 for an element that failed
    points: Array  # [blocks, 2, nodes, *batch]
    log_weights: Array
    log_total: Array  # [entries, *batch]


def _is_plain(law: HasTraits) -> bool:
    return not isinstance(law, OfGroups) and all(map(_is_plain, law.parts))


def has_plain_members(law: HasTraits) -> bool:
    """Whether each has a density in one piece, which can hide no spike and has a quick quantile."""
    is_odd = (
        law.has_atoms or law.may_be_infinite or law.is_black_box or law.is_averaged or law.may_have_gaps()
    )
    return not is_odd and all(map(_is_plain, law.parts))


def can_take(tally: Tally) -> bool:
    return tally.cell in (None, INSIDE) and has_plain_members(tally.law)


class _Axis(NamedTuple):
    """The scores of the first member that may supply Y, within the window."""

    tally: Tally
    low: Array
    high: Array
    is_open: bool

    def _of_guide(self, rows: Array) -> Array:
        law, marks = self.tally.law, jnp.zeros((len(rows), *self.low.shape), rows.dtype)
        if self.tally.chosen is None and law.groups[0].present is None:
            return rows[0]
        first = law.by_presence(self.tally.among_chosen(Weights(marks, marks, marks)).pivot, -jnp.inf).argmax(
            0
        )
        return jnp.where(lax.broadcasted_iota(first.dtype, rows.shape, 0) == first, rows, 0).sum(0)

    def _ask_guide(self, function: Callable[..., Array], *arguments: object) -> Array:
        law, shape = self.tally.law, jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
        groups = law.groups
        if self.tally.chosen is None and groups[0].present is None:
            first = groups[0].by_family()[0]
            if first.layout == "stacked":
                first = first.replace(members=jax.tree.map(lambda x: x[:1], first.members), size=1)
            groups = (first,)
        return self._of_guide(concatenate([group.apply(function, shape, arguments) for group in groups]))

    def log_mass(self) -> Array:
        if self.is_open:
            return jnp.zeros_like(self.low)
        return self._ask_guide(lambda member, *ends: member.log_between(*ends), self.low, self.high)

    def quantile(self, scores: Array) -> Array:
        def invert(member: Family, low: Array, high: Array, level: Level) -> Array:
            return member.quantile(level) if self.is_open else member.draw(low, high, level)

        return materialize(self._ask_guide(invert, self.low, self.high, level_of_score(scores)))

    def at(self, scores: Array, log_unit: Array) -> tuple[Array, Array, Weights]:
        """The points, their log weights, and the members' weights with those in the pivots."""
        own = concatenate(self.tally.law.weights_at(y := self.quantile(scores)))
        log_weights = materialize(
            finite_or(log_unit + log_normal_density(scores) - self._of_guide(own.pivot), -jnp.inf)
        )
        return y, log_weights, own.replace(pivot=finite_or(own.pivot + log_weights, -jnp.inf))


class _Round(NamedTuple):
    done: Array
    start: Array
    end: Array
    blocks: Array  # that have been summed over this span
    verdict: Array  # 1 once it has passed, and -1 once it has failed
    points: Array
    log_weights: Array
    log_unit: Array
    sums: tuple[Array, ...]  # the total; the spectrum of all the nodes; and that of the last halving's alone


@formula
def _place(start: Array, end: Array, cell: Array) -> tuple[Array, Array, Array]:
    """A node's score, and the cosine and sine of its phase."""
    turns = cell * (_DETUNING / 2)
    turns = 2 * (turns - jnp.round(turns))
    sine = 2 * sin_pi(turns / 2) * sin_pi(0.5 - jnp.abs(turns) / 2)
    return start + (end - start) * cell / NODES, sin_pi(0.5 - jnp.abs(turns)), sine


def _one_round(axis: _Axis, log_mass: Array, log_floor: Array, old: _Round) -> _Round:
    tally, like, is_first = axis.tally, old.start, old.blocks == 0
    rows = jnp.minimum(2 * old.blocks, len(_SHIFTS) - 2) + along_new_axis([0, 1], like).astype(np.int32)
    cells = jnp.asarray(_SHIFTS, like.dtype)[rows][:, None] + along_new_axis(np.arange(NODES), like)
    scores, cosine, sine = _place(old.start, old.end, cells)
    step = (old.end - old.start) / (2 * NODES)
    points, log_weights, own = axis.at(scores, log_mass + log(step))
    logs = materialize(tally.of_densities(own))

    top = reduce_at_once(lax.max, logs, -np.inf, [1, 2])
    log_unit = materialize(jnp.maximum(jnp.where(is_first, log_floor, old.log_unit), top))
    values = share(logs, log_unit[:, None, None])
    zeros = [np.zeros((), like.dtype)] * 3
    total, *spectrum = lax.reduce(
        [values, values * cosine, values * sine], zeros, lambda a, b: [*map(lax.add, a, b)], [2]
    )
    kept = jnp.where(is_first, 0, share(old.log_unit, log_unit))
    is_halving = old.blocks & (old.blocks - 1) == 0
    whole = [kept * x + y[:, 0] + y[:, 1] for x, y in zip(old.sums, (total, *spectrum), strict=False)]
    last = [
        jnp.where(is_halving, 0, kept * x) + jnp.where(is_first, 0, y[:, 0]) + y[:, 1]
        for x, y in zip(old.sums[3:], spectrum, strict=True)
    ]
    roughness = sum(jnp.abs(x - 2 * y) for x, y in zip(whole[1:], last, strict=True))
    rounding = rounding_error(log_unit if tally.log_unit is None else log_unit + tally.log_unit)
    is_smooth = roughness <= (MOST_ERROR[is_double(like)] / 20 + 4 * rounding) * jnp.maximum(whole[0], 1)
    is_smooth = reduce_at_once(lax.bitwise_and, is_smooth, True, [0])

    # A member's part is under both its own density and Y's, and those are what the tails will have to bound.
    sizes = logs
    if tally.cell is not None:
        pivots = tally.in_unit(tally.law.by_presence(tally.among_chosen(own).pivot, -jnp.inf))
        sizes = jnp.minimum(jnp.concatenate([pivots, logs[-1:]]), logs[-1])
    is_heavy = sizes > log_unit[:, None, None] + math.log(AIM[is_double(like)] / 4)
    is_heavy = reduce_at_once(lax.bitwise_or, is_heavy, False, [0])
    first, minus_last = (
        reduce_at_once(lax.min, jnp.where(is_heavy, x, jnp.inf), np.inf, [0, 1]) for x in (scores, -scores)
    )
    is_spike = (own.below[:, :, :-1] < _LOG_JUMP) & (own.above[:, :, 1:] < _LOG_JUMP)
    has_spike = reduce_at_once(lax.bitwise_or, is_spike, False, [0, 1, 2])

    width, is_cut = old.end - old.start, (first < old.start + step / 2, -minus_last > old.end - 1.5 * step)
    start = jnp.where(is_cut[0], old.start - width / 2, first - step)
    end = jnp.where(is_cut[1], old.end + width / 2, 2 * step - minus_last)
    is_cut, blocks = is_first & (is_cut[0] | is_cut[1]), old.blocks + 1
    passes = is_smooth & ~is_cut & ~has_spike & (blocks & (blocks - 1) == 0)
    restarts = is_cut | (is_first & ~passes & (end - start < 0.8 * width))
    # In a window a level is a plain float, which underflows at this score.
    reach = 1e3 if axis.is_open else math.sqrt(-2 * math.log(smallest(like))) - 1
    fails = (
        (is_first & ~(start < end))
        | (restarts & (jnp.maximum(-start, end) > reach))
        | (blocks == _MOST_BLOCKS)
    )
    is_here = along_new_axis(np.arange(_MOST_BLOCKS), points).astype(np.int32) == old.blocks
    new = _Round(
        old.done,
        jnp.where(restarts & ~fails, start, old.start),
        jnp.where(restarts & ~fails, end, old.end),
        jnp.where(restarts, 0, blocks),
        jnp.where(passes & (top[-1] > -jnp.inf), 1, jnp.where(fails, -1, 0)).astype(np.int32),
        jnp.where(is_here, points, old.points),
        jnp.where(is_here, log_weights, old.log_weights),
        log_unit,
        (*whole, *last),
    )
    state = jax.tree.map(functools.partial(jnp.where, old.verdict == 0), new[1:], old[1:])
    return _Round(old.done + 1, *materialize(state))


def _log_outside(axis: _Axis, log_mass: Array, ends: Array) -> Array:
    """For each entry, a bound on its part outside the grid: the lesser of Y's mass there and the member's."""
    tally, y = axis.tally, axis.quantile(ends)
    weights = tally.law.weights_over(jnp.stack([axis.low, y[1]]), jnp.stack([y[0], axis.high]))
    own, whole = concatenate(weights), tally.law.combine(weights, False)
    by_member = tally.law.by_presence(tally.among_chosen(own).pivot, -jnp.inf)
    # The guide's own is known, however its quantile was rounded.
    rows = lax.broadcasted_iota(np.int32, by_member.shape, 0)
    by_member = jnp.where(
        rows == axis._of_guide(rows.astype(y.dtype)), log_mass + level_of_score(ends).log_p, by_member
    )
    is_inward = level_of_score(ends).is_upper != (along_new_axis([0, 1], axis.low) == 1)
    by_member = jnp.where(is_inward, jnp.maximum(by_member, log_mass), by_member)
    bounds = by_member.max(0, keepdims=True) + math.log(len(by_member))
    bounds = bounds if tally.cell is None else jnp.concatenate([by_member, bounds])
    return tally.in_unit(jnp.minimum(bounds, whole).max(1))


def integrate(tally: Tally, low: Array, high: Array, log_floor: Array, *, is_open: bool) -> Grid:
    """`log_floor` is [entries, *batch]. It cannot be differentiated."""
    axis, zeros = _Axis(tally, low, high, is_open), jnp.zeros_like(low)
    log_mass, none = axis.log_mass(), jnp.zeros(low.shape, np.int32)
    nodes = jnp.zeros((_MOST_BLOCKS, 2, NODES, *low.shape), low.dtype)
    sums = (jnp.zeros_like(log_floor),) * 5
    first = _Round(
        jnp.int32(0), zeros - _FIRST_REACH, zeros + _FIRST_REACH, none, none, nodes, nodes, log_floor, sums
    )
    last = loops.while_loop(
        lambda state: (state.done < _MOST_ROUNDS) & loops.anywhere(state.verdict == 0, ask_devices=True),
        functools.partial(_one_round, axis, log_mass, log_floor),
        first,
    )
    log_blocks = log(jnp.maximum(last.blocks, 1).astype(low.dtype))
    log_total = last.log_unit + safe_log(last.sums[0]) - log_blocks
    ends = jnp.stack([last.start, last.end - (last.end - last.start) / (2 * NODES)])
    most = jnp.maximum(log_total, log_floor) + math.log(MOST_ERROR[is_double(low)] / 8)
    passed = (last.verdict == 1) & (_log_outside(axis, log_mass, ends) <= most).all(0)
    blocks, log_total = materialize((jnp.where(passed, last.blocks, 0), log_total))
    return Grid(last.start, last.end, blocks, last.points, last.log_weights - log_blocks, log_total)


def sampler(grid: Grid, tally: Tally, low: Array, high: Array, *, is_open: bool) -> PanelSampler:
    """A grid that has passed resolves the integrand, and so does a panel over every eight of its steps."""
    axis, count = _Axis(tally, low, high, is_open), 4 * grid.blocks
    width = (grid.end - grid.start) / jnp.maximum(count, 1).astype(low.dtype)
    lefts = grid.start + width * along_new_axis(np.arange(4 * _MOST_BLOCKS), low)
    is_used = lax.broadcasted_iota(np.int32, lefts.shape, 0) < count
    none = jnp.full((2, NODES, *low.shape), -jnp.inf, low.dtype)

    def of_pair(_: None, pair: tuple[Array, Array]) -> tuple[None, Array]:
        def logs() -> Array:
            own = axis.at(pair[0][:, None] + width * by_node(PLACES, pair[0]), jnp.zeros_like(low))[2]
            return jnp.where(pair[1][:, None], number_or(tally.of_densities(own)[0], -jnp.inf), -jnp.inf)

        return None, loops.refine_if(pair[1], logs, none)

    pairs = tuple(x.reshape(-1, 2, *low.shape) for x in (lefts, is_used))
    logs = lax.collapse(loops.scan(of_pair, None, pairs)[1], 0, 2)
    top, mean, _, _ = measure(logs[None], by_node(WEIGHTS, lefts), ())
    log_masses = (top + safe_log(mean))[0]

    def place(left: Array, right: Array, logs: Array, u: Array, _: Array) -> tuple[Array, Array, Array]:
        y = clamp(axis.quantile(left + (right - left) * invert_panel(logs, u)), low, high)
        return y, y, y

    return by_panel(place, Record(lefts, lefts + width, log_masses, log_masses, logs))
