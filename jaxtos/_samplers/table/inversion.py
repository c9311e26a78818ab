"""Draws from a quantile table at a cost that does not depend on n. Failed pieces are finished exactly.

The table is in the manner of Derflinger, Hoermann and Leydold (2010), with pieces found by index.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.fusion import materialize, reduce_at_once
from jaxtos._law.problem import ScalarProblem
from jaxtos._law.request import Request
from jaxtos._numerics.choice import take
from jaxtos._numerics.elementary import polynomial
from jaxtos._numerics.floats import clamp, saturate
from jaxtos._numerics.random import Level, Stream
from jaxtos._rules.independent import IndependentLaw
from jaxtos._samplers.sampler import Sampler, nanoseconds_for_cdf
from jaxtos._samplers.table import pieces, tabulation
from jaxtos._samplers.table.tabulation import Table

_WORD = 32  # failed draws are marked by the bits of a word
_FEW_ROWS = 80  # measured: kinks fail a few hundred draws in a million, and more lanes would mostly idle


def _read(table: Table, problem: ScalarProblem, level: Level) -> Array:
    """Returns the table's quantile at each level, and inf for a level in a piece that failed."""
    piece, within = pieces.locate(level)
    y = polynomial([take(c, piece) for c in table.coefficients], within)
    failed = y == jnp.inf
    if table.step is not None:
        atom, start = (take(x, piece) for x in table.step)
        y = jnp.where(jnp.where(level.is_upper, level.p < start, level.p > start), atom, y)
    y = jnp.where(
        failed, jnp.inf, clamp(y, *saturate(jnp.stack([table.knots[..., 0], table.knots[..., -1]])))
    )
    return jnp.where(problem.is_point, problem.low, jnp.where(problem.is_well_posed, y, 0))


def _solve(table: Table, problem: ScalarProblem, level: Level, wanted: Array, ask_devices: bool) -> Array:
    """Returns the exact quantile at each level that is `wanted`, by a search between the nearby knots."""
    piece, within = pieces.locate(level)
    # The knots are close to their levels but not on them, so the bracket takes in both neighbours.
    start, left, right, end = (take(table.knots, jnp.clip(piece + i, 0, pieces.COUNT)) for i in range(-1, 3))
    guess = left + (right - left) * jnp.where(level.is_upper, within, 1 - within)
    low, high = (jnp.broadcast_to(table.knots[..., i], guess.shape) for i in (0, -1))
    end = jnp.where(wanted, end, start)
    bracket, guess, level, low, high = materialize(((start, end), guess, level, low, high))
    options = {"guess": guess, "ask_devices": ask_devices}
    return saturate(problem.base.search(low, high, level, problem.log_weight, bracket, **options))


def _most_in_a_row(length: int, failed_mass: Array) -> Array:
    """Returns a count of failed draws that a row of this length exceeds with probability under 1e-26.

    That follows from Bernstein's inequality.
    """
    expected = length * failed_mass
    return expected + 11 * jnp.sqrt(expected) + 40


class _Round(NamedTuple):
    done: Array
    grid: Array
    column: Array  # the last one solved in each row
    goes_on: Array


def _finish(
    table: Table,
    problem: ScalarProblem,
    y: Array,
    level_at: Callable[[Array], Level],
    rows: int,
    is_random: bool,
) -> Array:
    """Returns y, of shape [count, *batch], with an exact quantile in place of each inf from `_read`.

    `level_at(indices)` gives those draws' levels. The draws are split into `rows`, and each round solves the
    next failed draw of every row.

    For random levels the number of rounds follows from the table, so devices need not confer.
    """
    count, batch = len(y), problem.batch_shape
    rows = min(count, rows)
    length = -(-count // rows)
    words = -(-length // _WORD)

    grid = jnp.pad(y, [(0, rows * length - count)] + [(0, 0)] * len(batch)).reshape(rows, length, *batch)
    starts = length * lax.broadcasted_iota(np.int32, (rows, *batch), 0)
    failed = jnp.pad(grid == jnp.inf, [(0, 0), (0, words * _WORD - length)] + [(0, 0)] * len(batch))
    failed = failed.reshape(rows, words, _WORD, *batch)
    bits = failed.astype(np.uint32) << lax.broadcasted_iota(np.uint32, failed.shape, 2)
    marks = bits.sum(2, dtype=np.uint32)
    rounds = _most_in_a_row(length, table.failed_mass) if is_random else jnp.asarray(length)

    def next_failed(column: Array) -> Array:
        ends = _WORD * lax.broadcasted_iota(np.int32, marks.shape, 1) + (_WORD - 1)
        passed = column[:, None] + _WORD - ends  # how many bits of each word
        unseen = ~np.uint32(0) << jnp.maximum(passed, 0).astype(np.uint32)
        left = jnp.where(passed < _WORD, marks & unseen, 0)
        columns = jnp.where(left > 0, ends - lax.clz(left & -left).astype(np.int32), length)
        return reduce_at_once(lax.min, columns, length, [1])

    def put(row: Array, column: Array, value: Array) -> Array:
        return row.at[column].set(value, mode="drop", wrap_negative_indices=False)

    for _ in batch:
        put = jax.vmap(put, in_axes=(1, 0, 0), out_axes=1)

    def one_round(state: _Round) -> _Round:
        column = next_failed(state.column)
        level = level_at(jnp.minimum(starts + column, count - 1).astype(np.uint32))
        solved = _solve(table, problem, level, column < length, not is_random)
        is_due = loops.anywhere(state.done < rounds, ask_devices=True)
        goes_on = is_due & loops.anywhere(column < length, ask_devices=not is_random)
        return _Round(state.done + 1, jax.vmap(put)(state.grid, column, solved), column, goes_on)

    start = _Round(jnp.int32(0), grid, jnp.full((rows, *batch), -1, np.int32), jnp.array(True))
    return loops.while_loop(lambda state: state.goes_on, one_round, start).grid.reshape(-1, *batch)[:count]


def draw_from(
    table: Table, stream: Stream, problem: ScalarProblem, count: int, rows: int | None = None
) -> Array:
    """Returns `count` draws of Y from the problem's table, as [count, *batch], with no gradient.

    Draws in failed pieces are solved `rows` at a time, which by default suits the law.
    """
    rows = rows or (pieces.COUNT if problem.base.has_atoms else _FEW_ROWS)

    def level_at(draws: Array) -> Level:
        return stream.levels(0, draws, problem.batch_shape, problem.low.dtype)

    draws = jnp.arange(count, dtype=np.uint32)
    levels = stream.levels(0, draws, problem.batch_shape, problem.low.dtype, is_stored=table.step is not None)
    y = _read(table, problem, levels)
    if not y.size:
        return y
    # No random level reaches the open pieces, so the draws of a flawless table need no inspection.
    y = loops.refine_if(table.failed_mass > 0, lambda: _finish(table, problem, y, level_at, rows, True), y)
    return problem.base.extended(y)


def quantile(table: Table, problem: ScalarProblem, level: Level) -> Array:
    """Returns the quantiles of Y at `level`, from the table or, in a failed piece, by an exact search.

    The levels have the shape [count, *batch] and lie strictly between 0 and 1.
    """

    def level_at(draws: Array) -> Level:
        return jax.tree.map(lambda x: jnp.take_along_axis(x, draws, 0), level)

    y = _read(table, problem, level)
    return problem.base.extended(_finish(table, problem, y, level_at, pieces.COUNT, False)) if y.size else y


class Inversion(Sampler):
    """The method that builds a quantile table, and reads each draw from it."""

    block, compile_seconds = pieces.COUNT, 1.0

    def draw(self, stream: Stream, problem: ScalarProblem, count: int) -> Array:
        # With as many rows as pieces, the law has the kernels that built the table.
        return draw_from(tabulation.tabulate(problem), stream, problem, count, pieces.COUNT)

    def work_space(self, request: Request) -> int:
        return pieces.COUNT * sum(stack.size for stack in request.stacks)

    def nanoseconds(self, request: Request, law: IndependentLaw, count: int) -> float:
        # A piece with several atoms in it is solved draw by draw.
        solved = 0 if not law.has_atoms else 0.01 if law.is_whole else 20
        return (15_000 + count * solved) * nanoseconds_for_cdf(law) + 6 * count
