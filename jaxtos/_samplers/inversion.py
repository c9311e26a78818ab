"""Draws from a quantile table at a cost that does not depend on n. Failed cells are finished exactly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._law.problem import Problem
from jaxtos._numerics import control
from jaxtos._numerics.choice import take
from jaxtos._numerics.elementary import polynomial, stored
from jaxtos._numerics.floats import clamp
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.random import Level, Stream
from jaxtos._samplers import cells
from jaxtos._samplers.tabulation import Table, tabulate

_LONGEST_ROW = 1024
_LANES = 256


def _read(table: Table, problem: Problem, level: Level) -> Array:
    """The table's quantile, and infinity in a cell that failed."""
    cell, within = cells.locate(level)
    y = polynomial([take(c, cell) for c in table.coefficients], within)
    failed = y == jnp.inf
    if table.step is not None:
        atom, start = (take(x, cell) for x in table.step)
        y = jnp.where(jnp.where(level.is_upper, level.p < start, level.p > start), atom, y)
    y = jnp.where(failed, jnp.inf, clamp(y, table.edges[..., 0], table.edges[..., -1]))
    return jnp.where(problem.is_point, problem.low, jnp.where(problem.is_sound, y, 0))


def _solve(table: Table, problem: Problem, level: Level, wanted: Array, ask_devices: bool) -> Array:
    cell, within = cells.locate(level)
    last = table.edges.shape[-1] - 1
    # The edges are close to their levels but not on them, so the bracket takes in both neighbours.
    start, left, right, end = (take(table.edges, jnp.clip(cell + i, 0, last)) for i in range(-1, 3))
    guess = left + (right - left) * jnp.where(level.is_upper, within, 1 - within)
    bracket, window = (start, jnp.where(wanted, end, start)), problem.law.support()
    return problem.order.search(
        *window, level, problem.log_weight, bracket, guess=guess, ask_devices=ask_devices
    )


def _most_in_a_row(length: int, failed_mass: Array) -> Array:
    """A count of failed draws that a row exceeds with probability under 1e-26, by Chernoff's bound."""
    expected = length * failed_mass
    counts = along_new_axis(np.arange(1, length + 1), expected)
    return ((counts <= expected) | (counts * (1 + jnp.log(expected / counts)) > -60)).sum(0)


def _finish(
    table: Table, problem: Problem, y: Array, level_at: Callable[[Array], Level], is_random: bool
) -> Array:
    """Splits the draws into rows, and in each round solves the first failed draw of every row.

    For random levels the number of rounds follows from the table, so devices need not confer.
    """
    count, batch = len(y), problem.batch
    length = min(control.divisor_from(min(_LONGEST_ROW, y.size // _LANES), count), count)
    rows = -(-count // length)
    padding = [(0, rows * length - count)] + [(0, 0)] * len(batch)
    grid = jnp.pad(stored(y), padding).reshape(rows, length, *batch)
    columns = jax.lax.broadcasted_iota(np.int32, grid.shape, 1)
    starts = length * jax.lax.broadcasted_iota(np.int32, (rows, *batch), 0)
    rounds = _most_in_a_row(length, table.failed_mass) if is_random else jnp.asarray(length)

    def first_failed(grid: Array) -> Array:
        return jnp.where(grid == jnp.inf, columns, length).min(1)

    def put(row: Array, column: Array, value: Array) -> Array:
        return row.at[column].set(value, mode="drop")

    for _ in batch:
        put = jax.vmap(put, in_axes=(1, 0, 0), out_axes=1)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, grid, column = state
        level = level_at(jnp.minimum(starts + column, count - 1).astype(np.uint32))
        grid = jax.vmap(put)(grid, column, _solve(table, problem, level, column < length, not is_random))
        return done + 1, grid, first_failed(grid)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        is_due = control.anywhere(state[0] < rounds, ask_devices=True)
        return is_due & control.anywhere(state[2] < length, ask_devices=not is_random)

    _, grid, _ = control.while_loop(goes_on, one_round, (jnp.int32(0), grid, first_failed(grid)))
    return jnp.where(grid == jnp.inf, jnp.nan, grid).reshape(rows * length, *batch)[:count]


def draw_from(table: Table, stream: Stream, problem: Problem, count: int) -> Array:
    def level_at(draws: Array) -> Level:
        return stream.levels(0, draws, problem.batch, problem.low.dtype)

    y = _read(table, problem, level_at(jnp.arange(count, dtype=np.uint32)))

    def mend() -> Array:
        return control.refine_if(y == jnp.inf, lambda: _finish(table, problem, y, level_at, True), y)

    # No random level reaches the open cells, so the draws of a flawless table need no inspection.
    return control.refine_if(table.failed_mass > 0, mend, y) if y.size else y


def quantile(table: Table, problem: Problem, level: Level) -> Array:
    """`level` has the shape `(count, *batch)` and lies strictly between 0 and 1."""

    def level_at(draws: Array) -> Level:
        return jax.tree.map(lambda x: jnp.take_along_axis(x, draws, 0), level)

    y = _read(table, problem, level)
    return _finish(table, problem, y, level_at, False) if y.size else y


def draw(stream: Stream, problem: Problem, count: int) -> Array:
    return draw_from(tabulate(problem), stream, problem, count)
