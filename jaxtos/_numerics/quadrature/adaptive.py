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
from jaxtos._jax.arrays import in_segments
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import barrier, materialize, reduce_together, together
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import epsilon, finite_or, is_double, saturate
from jaxtos._numerics.logspace import difference, log_add, rounding_error, safe_log, share

T = TypeVar("T")

# Each pair is for float32 and float64.
AIM = (4e-6, 1e-9)  # one panel's error, over the heaviest panel's mass
MOST_ERROR = (2e-4, 1e-7)  # the whole error over the whole mass, as the manual states
_SLOTS = 40  # for the panels that wait
_CROWDED = 24  # with more waiting, the newest goes first, which soon empties the slots


class Estimate(NamedTuple):
    """What an integrand finds on the two halves of a panel. The first four fields are [entries, 2, *batch].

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


class Seen(NamedTuple):
    """What the search has found so far."""

    log_ceiling: Array
    log_least: Array  # every entry's integral is about this, or more


class Integrand(Protocol):
    """The functions to integrate, with the way to split a panel and to estimate them on it."""

    @abstractmethod
    def split(self, left: Array, right: Array) -> Array:
        """Returns the point at which to split the panel with these ends. All three have the batch shape."""

    @abstractmethod
    def estimate(self, left: Array, right: Array, seen: Seen) -> Estimate:
        """Returns the masses and errors of two panels, whose ends are [2, *batch]."""


class Record(NamedTuple):
    """The panels that make up an integral, on the first axis. The unused rows are empty."""

    left: Array
    right: Array
    log_mass: Array  # of the last entry
    log_error: Array  # the greatest relative one of any entry, in the units of the last
    logs: Array
    used: Array  # how many rows

    @staticmethod
    def empty(rows: int, nodes: int, like: Array) -> "Record":
        """Returns a record of `rows` unused panels. `like` has the batch shape and the dtype."""
        zeros, none = (jnp.full((rows, *like.shape), x, like.dtype) for x in (0, -np.inf))
        logs = jnp.full((rows, nodes, *like.shape), -np.inf, like.dtype)
        return Record(zeros, zeros, none, none, logs, jnp.zeros(like.shape, np.int32))

    def ends(self) -> "Record":
        """Returns the record with only the panels' ends and `used`, which are all that a derivative needs."""
        return self._replace(log_mass=self.log_mass[:0], log_error=self.log_error[:0], logs=self.logs[:0])

    def pair(self, row: Array) -> tuple[Array, Array]:
        """Returns the left and right ends of the panels `2 * row` and `2 * row + 1`, each as [2, *batch].

        Both panels have no width if the scalar `row` is out of range.
        """
        left, right = (
            lax.dynamic_slice_in_dim(x, 2 * row, 2, allow_negative_indices=False) for x in self[:2]
        )
        return left, jnp.where((row >= 0) & (2 * row < len(self.left)), right, left)

    def has_pairs(self) -> Array:
        """Returns a vector that says, for each `row` of `pair`, whether any batch element uses it."""
        return 2 * jnp.arange(len(self.left) // 2, dtype=np.int32) < self.used.max(initial=0)


class Integral(NamedTuple):
    """The result of `integrate`: its panels, and the logs of each total and of its absolute error.

    Those two are [entries, *batch]. `log_ceiling` is the greatest that any `Estimate` reported, and at least
    0.
    """

    record: Record
    log_total: Array
    log_error: Array
    log_ceiling: Array

    def is_sure(self, log_floor: Array | float = -math.inf) -> Array:
        """Returns where the error is within `MOST_ERROR` of the total, or of the floor if that is greater.

        The mask is [entries, *batch].
        """
        most = MOST_ERROR[is_double(self.log_total)] + 8 * rounding_error(self.log_total)
        return self.log_error <= jnp.maximum(self.log_total, log_floor) + log(most)


class _Waiting(NamedTuple):
    """The panels that are still to be split. Each field is [slots, *batch]."""

    left: Array
    right: Array
    log_error: Array  # the greatest of the entries that it failed
    log_bound: Array  # on what it adds to any entry
    born: Array  # twice its round, and 1 for the worse half. The first have -1: the ceiling scales those.
    is_blind: Array


class _Next(NamedTuple):
    """The panel to split next."""

    key: Array
    slot: Array
    left: Array
    right: Array
    waiting: Array  # how many panels still matter, with this one


class _Round(NamedTuple):
    """The state of the search after `done` rounds."""

    done: Array
    waiting: _Waiting
    next: _Next
    record: Record
    log_unit: Array  # for each entry, the heaviest panel whose estimate could be trusted
    total: Array  # these two are in that unit
    error: Array
    log_lost: Array  # the greatest bound of a panel that lost its slot
    log_ceiling: Array


class _Verdict(NamedTuple):
    """The judgement of one panel, for one entry. That for all the entries is the greatest of each field."""

    log_failed: Array  # its error, if that is too large
    log_bound: Array
    log_share: Array  # that bound, in the entry's unit
    log_relative_error: Array


@formula
def _judge(
    halves: list[list[Array]], is_final: list[Array], log_unit: Array, done: Array
) -> tuple[Array, Array, list[_Verdict]]:
    """Returns the new log unit, the log of the most error that a panel may have, and a verdict on each half.

    Each of the two `halves` has the first four fields of an `Estimate`.

    The aim falls as the panels get many, so that the sum of their errors stays small.
    """
    for (log_mass, log_error, _, _), final in zip(halves, is_final, strict=True):
        is_trusted = (log_error < log_mass - 1) | (final & (log_mass > -jnp.inf))
        log_unit = jnp.maximum(log_unit, jnp.where(is_trusted, log_mass, -jnp.inf))
    aim = AIM[is_double(log_unit)] * jnp.maximum(16 / (16 + done.astype(log_unit.dtype)), 1 / 8)
    log_aim, verdicts = log_unit + log(aim + 2 * rounding_error(log_unit)), []
    for (log_mass, log_error, log_swing, log_swing_error), final in zip(halves, is_final, strict=True):
        worst = jnp.maximum(log_error, log_swing_error)
        bound = jnp.maximum(jnp.maximum(log_mass, log_error) + math.log(2), log_swing)
        failed = jnp.where((worst > log_aim) & ~final, worst, -jnp.inf)
        verdicts.append(
            _Verdict(failed, bound, difference(bound, log_unit), log_error - finite_or(log_unit, 0))
        )
    return log_unit, log_aim, verdicts


def _over_entries(tree: T) -> T:
    """Returns the pytree with each array reduced to its maximum along the first axis, in one kernel."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves[0]) == 1:
        return jax.tree.unflatten(structure, [x[0] for x in leaves])
    return jax.tree.unflatten(structure, reduce_together(leaves, [lax.max] * len(leaves), [0]))


def _bounds(waiting: _Waiting, total: Array, log_ceiling: Array) -> Array:
    """Returns the log of the most that each waiting panel can add, as [slots, *batch].

    That is nothing where the integrand is undefined, if it is zero nearly everywhere else.
    """
    is_moot = waiting.is_blind & (total[-1] == 0) & (waiting.log_bound < math.log(AIM[is_double(total)]))
    return jnp.where(is_moot, -jnp.inf, waiting.log_bound + jnp.where(waiting.born < 0, log_ceiling, 0))


def _best(keys: Array, waiting: _Waiting) -> _Next:
    """Returns the waiting panel of greatest key, the first if tied, with how many keys are over -inf.

    `keys` is [slots, *batch]. It takes one kernel.
    """

    def better(a: _Next, b: _Next) -> _Next:
        is_first = (a.key > b.key) | ((a.key == b.key) & (a.slot < b.slot))
        return jax.tree.map(functools.partial(lax.select, is_first), a, b)._replace(
            waiting=a.waiting + b.waiting
        )

    rows = _Next(
        keys,
        lax.broadcasted_iota(np.int32, keys.shape, 0),
        waiting.left,
        waiting.right,
        (keys > -jnp.inf).astype(np.int32),
    )
    none = jax.tree.map(lambda x, row: np.array(x, row.dtype), _Next._make([-np.inf, _SLOTS, 0, 0, 0]), rows)
    return barrier(lax.reduce(rows, none, better, [0]))


def _append(record: Record, halves: list[Array], is_kept: Array) -> Record:
    """Returns the record with those of two halves added for which `is_kept`, which is [2, *batch].

    `halves` has their fields in the record's order. A panel that is not kept goes past the end, and so is
    dropped.
    """
    (first, second), recorded = is_kept.astype(np.int32), record.used
    rows = jnp.where(is_kept, jnp.stack([recorded, recorded + first]), len(record.left))

    def put(old: Array, rows: Array, new: Array) -> Array:
        return old.at[rows].set(new, mode="drop", wrap_negative_indices=False)

    for _ in recorded.shape:
        put = jax.vmap(put, -1, -1)
    return Record._make(
        [*(put(old, rows, new) for old, new in zip(record, halves, strict=False)), recorded + first + second]
    )


@formula
def _add_taken(
    sums: list[Array], halves: list[list[Array]], is_taken: list[Array], old_unit: Array, log_unit: Array
) -> list[Array]:
    """Returns `sums`, the total and the error, in the new unit and with each half that `is_taken` added."""
    return [
        x * share(old_unit, log_unit)
        + sum(
            jnp.where(taken, share(half[i], log_unit), 0)
            for half, taken in zip(halves, is_taken, strict=True)
        )
        for i, x in enumerate(sums)
    ]


def _seat(waiting: _Waiting, halves: _Waiting, split: _Next, bounds: Array) -> tuple[_Waiting, Array]:
    """Returns the waiting panels with two halves among them, and the log bound of the panel that they evict.

    The halves take the slot of their parent, `split`, and the slot of least bound.
    """
    slots, is_live = lax.broadcasted_iota(np.int32, bounds.shape, 0), split.waiting > 0
    spare = _best(jnp.where(slots == split.slot, -jnp.inf, -bounds), waiting)

    def put(old: Array, both: Array) -> Array:
        new = jnp.where(is_live & (slots == spare.slot), both[1], old)
        return jnp.where(is_live & (slots == split.slot), both[0], new)

    return materialize(jax.tree.map(put, waiting, halves)), jnp.where(is_live, -spare.key, -jnp.inf)


def _one_round(integrand: Integrand, old: _Round) -> _Round:
    """Returns the state once the next panel is split, and each half is added to the totals or waits."""
    waiting, is_live, (_, _, left, right, _) = old.waiting, old.next.waiting > 0, old.next
    middle = integrand.split(left, right)
    left, right = materialize((jnp.stack([left, middle]), jnp.stack([middle, right])))
    found = integrand.estimate(left, right, Seen(old.log_ceiling, old.log_unit.min(0)))
    log_ceiling = jnp.maximum(old.log_ceiling, jnp.where(is_live, found.log_ceiling, 0))
    logs = together([jnp.where(is_live & (left < right), x, -jnp.inf) for x in found[:4]])
    halves = [[x[:, i] for x in logs] for i in (0, 1)]
    log_unit, log_aim, verdicts = _judge(halves, [*found.is_final], old.log_unit, old.done)
    minus_log_aim, verdicts = _over_entries((-log_aim, verdicts))
    verdict = _Verdict(*map(jnp.stack, zip(*verdicts, strict=True)))
    is_taken = verdict.log_failed == -jnp.inf
    total, error = _add_taken([old.total, old.error], halves, [*is_taken], old.log_unit, log_unit)

    new = [left, right, logs[0][-1], verdict.log_relative_error + finite_or(log_unit[-1], 0), found.logs]
    is_kept = is_taken & (verdict.log_share > math.log(epsilon(left)))
    record = _append(old.record, new, is_kept)

    born = 2 * old.done + (verdict.log_failed > verdict.log_failed[::-1]).astype(np.int32)
    log_bound, is_blind = (
        jnp.where(is_taken, -jnp.inf, verdict.log_bound),
        jnp.broadcast_to(found.is_blind, left.shape),
    )
    failed = _Waiting(left, right, verdict.log_failed, log_bound, born, is_blind)
    waiting, log_evicted = _seat(waiting, failed, old.next, _bounds(waiting, total, log_ceiling))
    log_lost = jnp.maximum(old.log_lost, log_evicted)
    # A panel that is left out biases the total, so it is held to less than the aim.
    matters = _bounds(waiting, total, log_ceiling) > -minus_log_aim - 2
    keys = jnp.where(
        old.next.waiting > _CROWDED, waiting.born.astype(left.dtype), saturate(waiting.log_error)
    )
    following = _best(jnp.where(matters, keys, -jnp.inf), waiting)
    return _Round(
        loops.count_step(old.done), waiting, following, record, log_unit, total, error, log_lost, log_ceiling
    )


@formula
def _finish(end: tuple[Array, ...], log_left_out: Array, is_whole: Array) -> tuple[Array, Array]:
    """Returns the log total and the log error, from the last unit, total and error of the search.

    The error includes the panels that were left out. It is inf unless the record `is_whole`.
    """
    log_unit, total, error = end
    log_error = log_add(jnp.where(error == jnp.inf, jnp.inf, safe_log(error) + log_unit), log_left_out)
    return safe_log(total) + log_unit, jnp.where(is_whole, log_error, jnp.inf)


def integrate(
    integrand: Integrand, knots: Array, log_bounds: Array, log_floor: Array, rounds: int, nodes: int
) -> Integral:
    """Returns one integral for each entry and batch element, over the panels between some rising `knots`.

    `knots` is [panels + 1, *batch], and `log_bounds` is [panels, *batch]. Each of those panels is split, in
    the order of its bound, unless the bound times the ceiling shows that it does not matter. An entry under
    its `log_floor`, which is [entries, *batch], is held only to an error under that.

    At most `rounds` panels are split, and `Integral.is_sure` says whether that was enough. `nodes` is the
    length of `Estimate.logs`. It cannot be differentiated.
    """
    like, rows = log_floor[0], rounds + rounds % 2

    def first(values: Array) -> Array:
        values = jnp.broadcast_to(values, (len(values), *like.shape))
        return jnp.pad(values, [(0, _SLOTS - len(values))] + [(0, 0)] * like.ndim)

    left, right, born = first(knots[:-1]), first(knots[1:]), jnp.full((_SLOTS, *like.shape), -1, np.int32)
    bounds = jnp.where(left < right, first(log_bounds), -jnp.inf)
    waiting = materialize(_Waiting(left, right, bounds, bounds, born, born > 0))
    zeros = jnp.zeros_like(log_floor)
    following, record = (
        _best(waiting.log_bound, waiting),
        Record.empty(rows, nodes, like),
    )
    start = _Round(
        jnp.int32(0), waiting, following, record, log_floor, zeros, zeros, zeros[0] - jnp.inf, zeros[0]
    )
    end = loops.while_loop(
        lambda state: (state.done < rounds) & loops.anywhere(state.next.waiting > 0, ask_devices=True),
        functools.partial(_one_round, integrand),
        start,
    )
    greatest = _best(_bounds(end.waiting, end.total, end.log_ceiling), end.waiting).key
    log_left_out = jnp.maximum(greatest, end.log_lost) + math.log(_SLOTS)
    found = _finish((end.log_unit, end.total, end.error), log_left_out, end.record.used <= rows)
    return Integral(end.record, *found, end.log_ceiling)


def add_up(term: Callable[[Array], Array], is_needed: Array, zero: Array) -> Array:
    """Returns the sum of `term(i)` over the indices at which the vector `is_needed` holds.

    `term` must be zero at any other index, even a little past the last, and `zero` is zeros of its shape. The
    sum can be differentiated.

    Few terms are needed. The others are passed over in groups, since a step of a loop costs microseconds.
    """
    size = math.isqrt(len(is_needed)) + 1

    def over(part: Callable[[Array, Array], Array], rows: Array, is_needed: Array) -> Array:
        def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return total + loops.refine_if(
                row[1], lambda: jax.checkpoint(part, prevent_cse=False)(*row), zero
            ), None

        return loops.scan(jax.checkpoint(step, prevent_cse=False), zero, (rows, is_needed))[0]

    is_needed = in_segments(is_needed, size)
    rows = np.arange(is_needed.size, dtype=np.int32).reshape(is_needed.shape)
    return over(functools.partial(over, lambda row, _: term(row)), jnp.asarray(rows), is_needed)
