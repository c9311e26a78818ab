"""The cheap quadrature for the integral of a `Tally`: an even grid in one member's normal score.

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

from jaxtos._batching.components import has_plain_parts
from jaxtos._batching.group import concatenate
from jaxtos._families.derived.copula import level_of_score
from jaxtos._families.family import Family
from jaxtos._families.traits import HasTraits
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, reduce_at_once, reduce_together, together
from jaxtos._law.integrals.panels import PanelSampler, by_panel
from jaxtos._law.integrals.tally import Tally
from jaxtos._numerics.elementary import log, sin_pi
from jaxtos._numerics.floats import clamp, finite_or, is_double, number_or, smallest
from jaxtos._numerics.logspace import rounding_error, safe_log, share, sum_rows
from jaxtos._numerics.normal import log_normal_density
from jaxtos._numerics.quadrature.adaptive import AIM, MOST_ERROR, Record
from jaxtos._numerics.quadrature.chebyshev import NODES, PLACES, WEIGHTS, by_node, invert_panel, measure
from jaxtos._numerics.random import Level
from jaxtos._paths.path_sum import INSIDE, Weights

MOST_PAGES = 8  # each has two rows of nodes, and each row is the first one shifted
_MOST_ROUNDS = 14
_FIRST_REACH = 8.5  # in scores, which is enough for a chance of 1e-4 in float32
# The spectrum is read this many half turns per node short of the grid's frequency. There it is complex, so a
# kink cannot hide in it by chance. It is then at least a tenth of that kink's error.
_DETUNING = 0.2
_LOG_JUMP = -8.0  # a member whose two tails are under this at neighbouring nodes is a spike between them

is_worth_compiling = jax.make_user_context(default_value=True)  # a part of `jax.jit`'s key


class Grid(NamedTuple):
    """The even grid that was found for each batch element, and the log integrals on it."""

    start: Array  # the scores that it spans
    end: Array
    pages: Array  # 0 for an element that failed
    log_step: Array  # between its nodes, times the guide's mass in the window
    log_total: Array  # [entries, *batch]


def has_plain_members(law: HasTraits) -> bool:
    """Whether every component has a density in one piece, which hides no spike and has a quick quantile."""
    is_odd = (
        law.has_atoms or law.may_be_infinite or law.is_black_box or law.is_averaged or law.may_have_gaps()
    )
    return not is_odd and has_plain_parts(law)


def can_take(tally: Tally) -> bool:
    """Whether the cheap quadrature should be tried for this tally. Only static facts count."""
    return is_worth_compiling.value and tally.cell in (None, INSIDE) and has_plain_members(tally.law)


class Axis(NamedTuple):
    """The variable of integration: the normal score of the guide, once that is cut to [low, high].

    The guide is the first member that may supply Y.
    """

    tally: Tally
    low: Array
    high: Array
    is_open: bool

    @staticmethod
    def of(tally: Tally, ends: tuple[Array, Array] | None, like: Array) -> "Axis":
        """Returns the axis over `ends`, or over the whole line in the shape of `like` if that is None."""
        return Axis(tally, *(ends or (like - jnp.inf, like + jnp.inf)), ends is None)

    def of_guide(self, rows: Array) -> Array:
        """Returns the guide's row of an array that has the members on its first axis."""
        law, marks = self.tally.law, jnp.zeros((len(rows), *self.low.shape), rows.dtype)
        if self.tally.chosen is None and law.groups[0].present is None:
            return rows[0]
        first = law.by_presence(self.tally.among_chosen(Weights(marks, marks, marks)).pivot, -jnp.inf).argmax(
            0
        )
        return sum_rows(jnp.where(lax.broadcasted_iota(first.dtype, rows.shape, 0) == first, rows, 0))

    def _ask_guide(self, function: Callable[..., Array], *arguments: object) -> Array:
        """Returns `function(guide, *arguments)`, where the guide may differ between batch elements."""
        law, shape = self.tally.law, jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
        groups = law.groups
        if self.tally.chosen is None and groups[0].present is None:
            first = groups[0].by_family()[0]
            if first.layout == "stacked":
                first = first.replace(members=jax.tree.map(lambda x: x[:1], first.members), size=1)
            groups = (first,)
        return self.of_guide(concatenate([group.apply(function, shape, arguments) for group in groups]))

    def log_mass(self) -> Array:
        """Returns the log probability that the guide lies in the window, of the batch shape."""
        if self.is_open:
            return jnp.zeros_like(self.low)
        return self._ask_guide(lambda member, *ends: member.log_between(*ends), self.low, self.high)

    def quantile(self, scores: Array) -> Array:
        """Returns the values of Y at these scores, whose shape ends with the batch."""

        def invert(member: Family, low: Array, high: Array, level: Level) -> Array:
            return member.quantile(level) if self.is_open else member.draw(low, high, level)

        return materialize(self._ask_guide(invert, self.low, self.high, level_of_score(scores)))

    def log_weights(self, scores: Array, log_step: Array, own: Weights) -> Array:
        """Returns the log quadrature weights, for an integral over Y, of the nodes at these scores.

        `own` holds the members' weights at those nodes, and `log_step` is as in `Grid`.
        """
        return finite_or(log_step + log_normal_density(scores) - self.of_guide(own.pivot), -jnp.inf)

    def at(self, scores: Array, log_step: Array) -> tuple[Array, Weights]:
        """Returns the values of Y at these scores, and the members' weights there.

        Each member's density is multiplied by the node's quadrature weight.
        """
        own = concatenate(self.tally.law.weights_at(y := self.quantile(scores)))
        log_weights = materialize(self.log_weights(scores, log_step, own))
        return y, own.replace(pivot=finite_or(own.pivot + log_weights, -jnp.inf))


class _Round(NamedTuple):
    """The state of the loop that places and refines the grid. `done` counts its rounds."""

    done: Array
    start: Array
    end: Array
    pages: Array  # that have been summed over this span
    verdict: Array  # 1 once it has passed, and -1 once it has failed
    outermost: Array  # the first and the last value of Y
    log_unit: Array
    sums: tuple[Array, ...]  # the total; the spectrum of all the nodes; and that of the last halving's alone


@formula
def _place(start: Array, end: Array, row: Array, position: Array) -> tuple[Array, Array, Array]:
    """Returns a node's score, and the cosine and sine of its phase in the spectrum that is tested.

    `position` is the node's index in its `row`. A row is shifted by its number with the bits reversed.
    """
    position += sum(
        ((row >> i) & 1).astype(position.dtype) / 2 ** (i + 1) for i in range(MOST_PAGES.bit_length())
    )
    turns = position * (_DETUNING / 2)
    turns = 2 * (turns - jnp.round(turns))
    sine = 2 * sin_pi(turns / 2) * sin_pi(0.5 - jnp.abs(turns) / 2)
    return start + (end - start) * position / NODES, sin_pi(0.5 - jnp.abs(turns)), sine


def scores_of(start: Array, end: Array, page: Array) -> tuple[Array, Array, Array]:
    """Returns the scores of one page of the grid over [start, end], and their phases' cosines and sines.

    Each is [2, nodes, *batch]. Each halving of the step doubles the pages.
    """
    rows = 2 * page + np.arange(2, dtype=np.int32).reshape(2, 1, *(1,) * page.ndim)
    return _place(start, end, rows, along_new_axis(np.arange(NODES), start))


@formula
def _add_page(
    sums: tuple[Array, ...],
    rows: list[list[Array]],
    old_unit: Array,
    log_unit: Array,
    pages: Array,
    rounding: Array,
) -> tuple[tuple[Array, ...], Array]:
    """Returns `_Round.sums` with one more page added, and by how much the spectrum is over its limit."""
    kept, is_halving = jnp.where(pages == 0, 0, share(old_unit, log_unit)), pages & (pages - 1) == 0
    whole = [kept * x + first + second for x, (first, second) in zip(sums, rows, strict=False)]
    last = [
        jnp.where(is_halving, 0, kept * x) + jnp.where(pages == 0, 0, first) + second
        for x, (first, second) in zip(sums[3:], rows[1:], strict=True)
    ]
    roughness = sum(jnp.abs(x - 2 * y) for x, y in zip(whole[1:], last, strict=True))
    excess = roughness - (MOST_ERROR[is_double(kept)] / 20 + 4 * rounding) * jnp.maximum(whole[0], 1)
    return (*whole, *last), number_or(excess, jnp.inf)


@formula
def _go_on(
    span: tuple[Array, Array],
    pages: Array,
    seen: list[Array],
    is_sound: Array,
    has_spike: Array,
    *,
    reach: float,
) -> tuple[Array, Array, Array, Array]:
    """Returns the next span's start and end, the pages summed over it, and the `_Round.verdict`.

    `seen` has the first heavy node's score negated, the last one's score, and the log sizes at both ends.

    Only the first page over a span may move it, and that forgets all else. Later pages add to its sums.
    """
    (old_start, old_end), (minus_first, last, at_start, at_end), is_first = span, seen, pages == 0
    width, pages = old_end - old_start, pages + 1
    step, is_cut = width / (2 * NODES), (is_first & (at_start > 1), is_first & (at_end > 1))
    start = jnp.where(is_cut[0], old_start - width / 2, -minus_first - step)
    end = jnp.where(is_cut[1], old_end + width / 2, last + 2 * step)
    passes = is_sound & ~has_spike & ~is_cut[0] & ~is_cut[1] & (pages & (pages - 1) == 0)
    restarts = is_cut[0] | is_cut[1] | (is_first & ~passes & (end - start < 0.7 * width))
    fails = (restarts & ~((start < end) & (jnp.maximum(-start, end) < reach))) | (pages == MOST_PAGES)
    fails |= has_spike & ~restarts  # a later page need not straddle it
    start, end = (jnp.where(restarts & ~fails, x, y) for x, y in ((start, old_start), (end, old_end)))
    return start, end, jnp.where(restarts, 0, pages), jnp.where(passes, 1, -fails.astype(np.int32))


def _one_round(axis: Axis, log_mass: Array, log_floor: Array, old: _Round) -> _Round:
    """Returns the state after one more page. An element that has its verdict stays as it is."""
    tally, like, is_first = axis.tally, old.start, old.pages == 0
    scores, cosine, sine = scores_of(old.start, old.end, old.pages)
    points, own = axis.at(scores, log_mass + log((old.end - old.start) / (2 * NODES)))
    logs = materialize(tally.of_densities(own))

    top = reduce_at_once(lax.max, logs, -np.inf, [1, 2])
    log_unit = jnp.maximum(jnp.where(is_first, log_floor, old.log_unit), top)
    values = share(logs, log_unit[:, None, None])
    rows = [
        [*x.swapaxes(0, 1)]
        for x in reduce_together([values, values * cosine, values * sine], [lax.add] * 3, [2])
    ]
    rounding = rounding_error(log_unit if tally.log_unit is None else log_unit + tally.log_unit)
    sums, excess = _add_page(old.sums, rows, old.log_unit, log_unit, old.pages, rounding)

    # A member's part is under both its own density and Y's, and those are what the tails will have to bound.
    sizes = logs
    if tally.cell is not None:
        pivots = tally.in_unit(tally.law.by_presence(tally.among_chosen(own).pivot, -jnp.inf))
        sizes = jnp.minimum(jnp.concatenate([pivots, logs[-1:]]), logs[-1])
    sizes = (sizes - log_unit[:, None, None]).max(0) - math.log(AIM[is_double(like)] / 4)
    heavy = reduce_together(
        [jnp.where(sizes > 0, x, -jnp.inf) for x in (-scores, scores)], [lax.max] * 2, [0, 1]
    )
    is_spike = (own.below[:, :, :-1] < _LOG_JUMP) & (own.above[:, :, 1:] < _LOG_JUMP)
    has_spike = reduce_at_once(lax.bitwise_or, is_spike, False, [0, 1, 2])
    is_sound = (excess.max(0) <= 0) & (top[-1] > -jnp.inf)
    # In a window a level is a plain float, which underflows at this score.
    reach = 1e3 if axis.is_open else math.sqrt(-2 * math.log(smallest(like))) - 1
    seen = [*heavy, sizes[0, 0], sizes[1, -1]]
    span = _go_on((old.start, old.end), old.pages, seen, is_sound, has_spike, reach=reach)
    outermost = jnp.where(is_first, jnp.stack([points[0, 0], points[1, -1]]), old.outermost)
    state = jax.tree.map(
        functools.partial(jnp.where, old.verdict == 0), (*span, outermost, log_unit, sums), old[1:]
    )
    return _Round(loops.count_step(old.done), *together(state))


def _log_outside(axis: Axis, log_mass: Array, scores: Array, y: Array) -> Array:
    """Returns the log of a bound on each entry's part past the outermost nodes, as [entries, *batch].

    Those two nodes have these `scores` and the values y. The bound is the lesser of Y's mass out there and
    the member's.
    """
    tally, law, sides = axis.tally, axis.tally.law, along_new_axis([-1, 1], axis.low)
    if axis.is_open:
        weights = [
            jax.tree.map(lambda x: jnp.where(sides > 0, x[:, 1], x[:, 0]), own.both_tails())
            for own in law.weights_at(y)
        ]
    else:
        weights = law.weights_over(jnp.stack([axis.low, y[1]]), jnp.stack([y[0], axis.high]))
    # The guide's own is known, however its quantile was rounded.
    by_guide = log_mass + jnp.where(sides * scores > 0, level_of_score(scores).log_p, 0)
    if tally.is_single and tally.cell is None:
        return tally.in_unit(jnp.minimum(by_guide, law.combine(weights, False)).max(0))[None]
    own = law.by_presence(tally.among_chosen(concatenate(weights)).pivot, -jnp.inf)
    rows = lax.broadcasted_iota(y.dtype, own.shape, 0)
    own = jnp.where(rows == axis.of_guide(rows), by_guide, own)
    bounds = own.max(0, keepdims=True) + math.log(len(own))
    bounds = bounds if tally.cell is None else jnp.concatenate([own, bounds])
    return tally.in_unit(jnp.minimum(bounds, law.combine(weights, False)).max(1))


def integrate(tally: Tally, low: Array, high: Array, log_floor: Array, *, is_open: bool) -> Grid:
    """Integrates the tally over [low, high], and returns the `Grid`, with 0 pages where it failed.

    The bounds have the batch shape, and `is_open` promises that both are infinite. `log_floor` is
    [entries, *batch], and an integral under it needs no relative accuracy. It cannot be differentiated.
    """
    axis, zeros = Axis(tally, low, high, is_open), jnp.zeros_like(low)
    log_mass, none = axis.log_mass(), jnp.zeros(low.shape, np.int32)
    sums = (jnp.zeros_like(log_floor),) * 5
    first = _Round(
        jnp.int32(0),
        zeros - _FIRST_REACH,
        zeros + _FIRST_REACH,
        none,
        none,
        jnp.stack([zeros] * 2),
        log_floor,
        sums,
    )
    last = loops.while_loop(
        lambda state: (state.done < _MOST_ROUNDS) & loops.anywhere(state.verdict == 0, ask_devices=True),
        functools.partial(_one_round, axis, log_mass, log_floor),
        first,
    )
    log_pages = log(jnp.maximum(last.pages, 1).astype(low.dtype))
    log_total = last.log_unit + safe_log(last.sums[0]) - log_pages
    ends = jnp.stack([last.start, last.end - (last.end - last.start) / (2 * NODES)])
    most = jnp.maximum(log_total, log_floor) + math.log(MOST_ERROR[is_double(low)] / 8)
    passed = (last.verdict == 1) & (_log_outside(axis, log_mass, ends, last.outermost) <= most).all(0)
    pages, log_total = materialize((jnp.where(passed, last.pages, 0), log_total))
    log_step = log_mass + log((last.end - last.start) / (2 * NODES)) - log_pages
    return Grid(last.start, last.end, pages, log_step, log_total)


def sampler(grid: Grid, tally: Tally, low: Array, high: Array, *, is_open: bool) -> PanelSampler:
    """Returns a function that draws Y in proportion to a tally of one entry, where its grid has passed.

    Such a grid resolves the integrand, and so does a Chebyshev panel over every eight of its steps.
    """
    axis, count = Axis(tally, low, high, is_open), 4 * grid.pages
    width = (grid.end - grid.start) / jnp.maximum(count, 1).astype(low.dtype)
    lefts = grid.start + width * along_new_axis(np.arange(4 * MOST_PAGES), low)
    is_used = lax.broadcasted_iota(np.int32, lefts.shape, 0) < count
    none = jnp.full((2, NODES, *low.shape), -jnp.inf, low.dtype)

    def of_pair(_: None, pair: tuple[Array, Array]) -> tuple[None, Array]:
        def logs() -> Array:
            own = axis.at(pair[0][:, None] + width * by_node(PLACES, pair[0]), jnp.zeros_like(low))[1]
            return jnp.where(pair[1][:, None], number_or(tally.of_densities(own)[0], -jnp.inf), -jnp.inf)

        return None, loops.refine_if(pair[1], logs, none)

    pairs = tuple(x.reshape(-1, 2, *low.shape) for x in (lefts, is_used))
    logs = lax.collapse(loops.scan(of_pair, None, pairs)[1], 0, 2)
    top, mean, _, _ = measure(logs[None], by_node(WEIGHTS, lefts), ())
    log_masses = (top + safe_log(mean))[0]

    def place(left: Array, right: Array, logs: Array, u: Array, _: Array) -> tuple[Array, Array, Array]:
        y = clamp(axis.quantile(left + (right - left) * invert_panel(logs, u)), low, high)
        return y, y, y

    return by_panel(place, Record(lefts, lefts + width, log_masses, log_masses, logs, count))
