"""The one adaptive quadrature. It works in log space, finds its own mass, and measures its own error.

It integrates several positive functions at once, its entries, and holds each to its own relative accuracy.
Each round splits the waiting panel of most error, and estimates both halves. A half that is good enough for
every entry is added to the totals and recorded, and any other waits its turn. So the state does not grow with
the entries. What a panel is, and how it is estimated, is up to the `Integrand`.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.fusion import materialize, reduce_at_once
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import epsilon, finite_or, is_double
from jaxtos._numerics.logspace import log_add, rounding_error, safe_log, share

T = TypeVar("T")

# Each pair is for float32 and float64.
AIM = (4e-6, 1e-9)  # one panel's error, over the heaviest panel's mass
MOST_ERROR = (2e-4, 1e-7)  # the whole error over the whole mass, as the manual states
SWING_IN_AIMS = 100  # a swing is held to this many aims, as its errors do not add up
_FEW_BLOCKS = 16
_SLOTS = 40  # for the panels that wait
_CROWDED = 24  # with more waiting, the newest goes first, which soon empties the slots


class Estimate(NamedTuple):
    """Of two panels. The first four are [entries, 2, *batch].

    A parameter that moves a step in the integrand moves the integral, however narrow the step's panel is. So
    a panel also has a swing: a function in the units of the integral, whose changes bound the derivative.
    """

    log_mass: Array
    log_error: Array
    log_swing: Array  # the greatest in the panel
    log_swing_error: Array
    is_final: Array  # [2, *batch]: it is too narrow to split
    logs: Array  # [2, nodes, *batch]: what a draw needs of the last entry
    is_blind: Array | bool = False  # all of its error is a bound for where the integrand is undefined
    log_ceiling: Array | float = 0.0  # the greatest value that was seen, which scales the first bounds


class Integrand(Protocol):
    @abstractmethod
    def split(self, left: Array, right: Array) -> Array:
        """A point of the panel."""

    @abstractmethod
    def estimate(self, left: Array, right: Array, log_ceiling: Array) -> Estimate:
        """The ends are [2, *batch]."""


class Record(NamedTuple):
    """The panels that make up an integral, on the first axis. The unused rows are empty."""

    left: Array
    right: Array
    log_mass: Array  # of the last entry
    log_error: Array  # the greatest relative one of any entry, in the units of the last
    logs: Array

    @staticmethod
    def empty(rows: int, nodes: int, like: Array) -> "Record":
        zeros, none = (jnp.full((rows, *like.shape), x, like.dtype) for x in (0, -np.inf))
        return Record(zeros, zeros, none, none, jnp.full((rows, nodes, *like.shape), -np.inf, like.dtype))


class Integral(NamedTuple):
    """The totals are [entries, *batch]."""

    record: Record
    log_total: Array
    log_error: Array
    log_ceiling: Array

    def is_sure(self, log_floor: Array | float = -math.inf) -> Array:
        """Whether the error is within `MOST_ERROR` of the total, or of the floor if that is greater."""
        most = MOST_ERROR[is_double(self.log_total)] + 8 * rounding_error(self.log_total)
        return self.log_error <= jnp.maximum(self.log_total, log_floor) + log(most)


class _Waiting(NamedTuple):
    """As [slots, *batch]."""

    left: Array
    right: Array
    log_error: Array  # the greatest of the entries that it failed
    log_bound: Array  # on what it adds to any entry
    born: Array  # its round, or -1 for one of the first, whose bound the ceiling scales
    is_blind: Array


class _Round(NamedTuple):
    done: Array
    waiting: _Waiting
    worst: Array  # the slot to split next, or -1 where none is left
    record: Record
    recorded: Array
    log_unit: Array  # for each entry, the heaviest panel whose estimate could be trusted
    total: Array  # these two are in that unit
    error: Array
    log_lost: Array  # a bound on the panels that lost their slot
    log_ceiling: Array


def _greatest(x: Array) -> Array:
    """`max_rows` in one kernel, where a long axis would take several. It cannot be differentiated."""
    return x[0] if len(x) == 1 else reduce_at_once(lax.max, x, -np.inf, [0])


def _log_aim(done: Array, log_unit: Array) -> Array:
    """The most error of a panel. It falls as the panels get many, so that their sum stays small."""
    aim = AIM[is_double(log_unit)] * jnp.maximum(16 / (16 + done.astype(log_unit.dtype)), 1 / 8)
    return log_unit + log(aim + 2 * rounding_error(log_unit))


def _bounds(waiting: _Waiting, log_unit: Array, log_ceiling: Array) -> Array:
    """An integrand that is zero wherever it is defined, which is nearly everywhere, has the integral zero."""
    is_moot = waiting.is_blind & (log_unit[-1] == -jnp.inf)
    is_moot &= waiting.log_bound < math.log(AIM[is_double(log_unit)])
    return jnp.where(is_moot, -jnp.inf, waiting.log_bound + jnp.where(waiting.born < 0, log_ceiling, 0))


def _next_slot(waiting: _Waiting, done: Array, log_unit: Array, log_ceiling: Array) -> Array:
    least = -_greatest(-_log_aim(done, log_unit)) - 2  # one that is left out biases the total
    matters = _bounds(waiting, log_unit, log_ceiling) > least
    count = reduce_at_once(lax.add, matters.astype(np.int32), 0, [0])
    keys = jnp.where(count > _CROWDED, waiting.born.astype(log_unit.dtype), waiting.log_error)
    best = jnp.where(matters, jnp.nan_to_num(keys), -jnp.inf).argmax(0).astype(np.int32)
    return jnp.where(count > 0, best, -1)


def _append(record: Record, recorded: Array, halves: Record, is_kept: Array) -> tuple[Record, Array]:
    """A panel that is not kept goes past the end, and so is dropped."""
    first, second = is_kept.astype(np.int32)
    rows = jnp.where(is_kept, jnp.stack([recorded, recorded + first]), len(record.left))

    def put(old: Array, rows: Array, new: Array) -> Array:
        return old.at[rows].set(new, mode="drop", wrap_negative_indices=False)

    for _ in recorded.shape:
        put = jax.vmap(put, -1, -1)
    return jax.tree.map(lambda old, new: put(old, rows, new), record, halves), recorded + first + second


def _one_round(integrand: Integrand, old: _Round) -> _Round:
    waiting, is_live = old.waiting, old.worst >= 0
    left, right = (
        jnp.take_along_axis(x, jnp.maximum(old.worst, 0)[None], 0, mode="promise_in_bounds")[0]
        for x in waiting[:2]
    )
    middle = integrand.split(left, right)
    left, right = materialize((jnp.stack([left, middle]), jnp.stack([middle, right])))
    found = integrand.estimate(left, right, old.log_ceiling)
    log_ceiling = jnp.maximum(old.log_ceiling, jnp.where(is_live, found.log_ceiling, 0))
    log_mass, log_error, log_swing, log_swing_error = materialize(
        [jnp.where(is_live & (left < right), x, -jnp.inf) for x in found[:4]]
    )

    is_trusted = (log_error < log_mass - 1) | (found.is_final & (log_mass > -jnp.inf))
    log_unit = jnp.maximum(old.log_unit, jnp.where(is_trusted, log_mass, -jnp.inf).max(1))
    worst_error = jnp.maximum(log_error, log_swing_error - math.log(SWING_IN_AIMS))
    fails = (worst_error > _log_aim(old.done, log_unit)[:, None]) & ~found.is_final
    size = jnp.maximum(log_add(log_mass, log_error), log_swing)
    unit = finite_or(log_unit, 0)[:, None]
    failed_error, log_bound, relative_size, relative_error = (
        _greatest(x)
        for x in (jnp.where(fails, worst_error, -jnp.inf), size, size - log_unit[:, None], log_error - unit)
    )
    is_taken = failed_error == -jnp.inf

    def add(sums: Array, logs: Array) -> Array:
        terms = jnp.where(is_taken, share(logs, log_unit[:, None]), 0)
        return sums * share(old.log_unit, log_unit) + terms[:, 0] + terms[:, 1]

    halves = Record(left, right, log_mass[-1], relative_error + unit[-1], found.logs)
    is_kept = is_taken & (log_bound > -jnp.inf) & ~(relative_size < math.log(epsilon(left)))
    record, recorded = _append(old.record, old.recorded, halves, is_kept)

    slots = lax.broadcasted_iota(np.int32, waiting.left.shape, 0)
    bounds = jnp.where(slots == old.worst, jnp.inf, _bounds(waiting, log_unit, log_ceiling))
    spare = jnp.where(is_live, bounds.argmin(0).astype(np.int32), -1)
    log_lost = log_add(old.log_lost, _greatest(jnp.where(slots == spare, bounds, -jnp.inf)))
    born, is_blind = (jnp.broadcast_to(x, left.shape) for x in (old.done, found.is_blind))
    new = _Waiting(left, right, failed_error, jnp.where(is_taken, -jnp.inf, log_bound), born, is_blind)
    waiting = jax.tree.map(
        lambda x, both: jnp.where(slots == old.worst, both[0], jnp.where(slots == spare, both[1], x)),
        waiting,
        new,
    )
    waiting, sums = materialize((waiting, (log_unit, add(old.total, log_mass), add(old.error, log_error))))
    worst = _next_slot(waiting, old.done, log_unit, log_ceiling)
    return _Round(old.done + 1, waiting, worst, record, recorded, *sums, log_lost, log_ceiling)


def integrate(
    integrand: Integrand, edges: Array, log_bounds: Array, log_floor: Array, rounds: int, nodes: int
) -> Integral:
    """One integral for each entry and batch element, over the panels between some rising `edges`.

    Each of those is split, in the order of `log_bounds`, unless that bound shows that it does not matter.
    An entry under its `log_floor`, which is [entries, *batch], is held only to an error under that.
    `nodes` is the length of `Estimate.logs`. It cannot be differentiated.
    """
    like, rows = log_floor[0], rounds + rounds % 2

    def first(values: Array, fill: float) -> Array:
        values = jnp.broadcast_to(values, (len(values), *like.shape))
        return jnp.pad(values, [(0, _SLOTS - len(values))] + [(0, 0)] * like.ndim, constant_values=fill)

    bounds = first(jnp.where(edges[:-1] < edges[1:], log_bounds, -jnp.inf), -np.inf)
    born = jnp.full(bounds.shape, -1, np.int32)
    waiting = _Waiting(first(edges[:-1], 0), first(edges[1:], 0), bounds, bounds, born, born > 0)
    record = Record.empty(rows, nodes, like)
    worst = jnp.where(_greatest(bounds) > -jnp.inf, bounds.argmax(0).astype(np.int32), -1)
    zeros, none = jnp.zeros_like(log_floor), jnp.zeros(like.shape, np.int32)
    start = _Round(
        jnp.int32(0), waiting, worst, record, none, log_floor, zeros, zeros, zeros[0] - jnp.inf, zeros[0]
    )
    end = loops.while_loop(
        lambda state: (state.done < rounds) & loops.anywhere(state.worst >= 0, ask_devices=True),
        functools.partial(_one_round, integrand),
        start,
    )

    bounds = _bounds(end.waiting, end.log_unit, end.log_ceiling)
    top = finite_or(_greatest(bounds), 0)
    log_left = log_add(top + safe_log(reduce_at_once(lax.add, jnp.exp(bounds - top), 0, [0])), end.log_lost)
    log_error = log_add(
        jnp.where(end.error == jnp.inf, jnp.inf, safe_log(end.error) + end.log_unit), log_left
    )
    log_error = jnp.where(end.recorded > rows, jnp.inf, log_error)
    log_total = jnp.where(jnp.isnan(end.total), jnp.nan, safe_log(end.total) + end.log_unit)
    return Integral(end.record, *materialize((log_total, log_error)), end.log_ceiling)


def add_up(term: Callable[[T], Array], blocks: T, is_needed: Array, zero: Array) -> Array:
    """The sum of `term(block)` over a first axis, which can be differentiated.

    Most blocks are needed nowhere. They are passed over in groups, since a step of a loop costs microseconds.
    """
    size = math.isqrt(len(is_needed)) + 1

    def over(part: Callable[[T, Array], Array], blocks: T, is_needed: Array) -> Array:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def if_needed(block: T, is_needed: Array) -> Array:
            return loops.refine_if(is_needed, lambda: part(block, is_needed), zero)

        return loops.scan(lambda total, x: (total + if_needed(*x), None), zero, (blocks, is_needed))[0]

    def in_groups(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, size, *x.shape[1:])

    if len(is_needed) <= _FEW_BLOCKS:
        return over(lambda block, _: term(block), blocks, is_needed)
    of_group = functools.partial(over, lambda block, _: term(block))
    return over(of_group, *jax.tree.map(in_groups, (blocks, is_needed)))


def add_up_panels(term: Callable[[Array, Array], Array], left: Array, right: Array, zero: Array) -> Array:
    """`add_up` over a record's panels, two at a time. `term` must be zero for one that is empty."""
    pairs = left.reshape(-1, 2, *left.shape[1:]), right.reshape(-1, 2, *right.shape[1:])
    return add_up(lambda pair: term(*pair), pairs, pairs[0] < pairs[1], zero)
