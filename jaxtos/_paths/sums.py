"""The sum over an automaton's accepted paths, in which nothing is subtracted, and the chances that it gives.

`logs` holds the log weight of each symbol, as [layers, symbols, *batch].
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.chunks import map_columns
from jaxtos._jax.fusion import barrier, materialize, together
from jaxtos._numerics.logspace import sum_rows
from jaxtos._numerics.running import running_sum
from jaxtos._numerics.scaled import PlainFloat
from jaxtos._paths.layout import Automaton
from jaxtos._paths.summing import Number, at_best_speed, dither_for, in_columns, with_own_derivative

T = TypeVar("T")

_UNWRAPPED: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}


def _rows(values: PlainFloat, index: Any) -> PlainFloat:
    """Returns `values[index]`, for indices that are known to be in range."""
    return jax.tree.map(
        lambda x: x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), values
    )


def _sweep(automaton: Automaton, logs: Array, number: Number) -> tuple[Array, Array]:
    """The log total, and the chance of each edge given its state, as [slabs, symbols, lanes, *batch].

    A state's value is the weight of its paths to acceptance, so the layers are summed from the last.
    """
    dither = dither_for(logs)
    factors = together(number.from_log(logs if dither is None else logs + dither))
    firsts, targets, rows = automaton.storage
    one = number.ones_like(jnp.broadcast_to(logs[0, 0], (rows, *logs.shape[2:])))
    start = one.only_if(lax.broadcasted_iota(np.int32, one.mantissa.shape, 0) == 0)

    def step(values: PlainFloat, slab: tuple[Array, ...]) -> tuple[PlainFloat, Array]:
        first, layer, targets = slab
        own = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, layer, **_UNWRAPPED), factors)
        terms = _rows(values, targets) * jax.tree.map(lambda x: x.swapaxes(0, 1), own)
        sums = together(terms.total().normalised())
        put = functools.partial(lax.dynamic_update_index_in_dim, index=first, **_UNWRAPPED)
        return jax.tree.map(put, values, sums), terms.over(materialize(sums))

    slabs = barrier((firsts, automaton.layers, targets))  # or XLA would fold them, slowly
    values, chances = loops.scan(step, start, slabs, reverse=True)
    return values[firsts[0]].log(), chances


def edge_chances(automaton: Automaton, logs: Array) -> tuple[Array, Array]:
    """Returns the log total, and the chance of each edge given its state, as [slabs, symbols, lanes, *batch].

    It runs `_sweep` in plain floats if they suffice. An edge is a gather, which counts as two steps in that
    choice.
    """

    def run(rows: Array, number: Number) -> tuple[Array, Array]:
        return _sweep(automaton, rows.reshape(logs.shape), number)

    return at_best_speed(run, lax.collapse(logs, 0, 2), 2 * automaton.targets.size, densities=logs.shape[1])


def _by_symbol(automaton: Automaton, rows: Array) -> Array:
    """Returns [layers * symbols, *batch] reshaped to [layers, symbols, *batch]."""
    return rows.reshape(-1, automaton.targets.shape[1], *rows.shape[1:])


def _follow(
    automaton: Automaton, chances: Array, note: Callable[[T, Array, Any], tuple[T, Any]], start: T, rows: Any
) -> tuple[T, Any]:
    """Spreads a probability of 1 forward from the first state, and scans `note` over the slabs on the way.

    `chances` is that of `edge_chances`. `note(state, flows, row)` gets the chance that an accepted path takes
    each edge of one slab, as [symbols, lanes, *batch], and that slab's row of `rows`. The result is its last
    state, from `start`, and its stacked outputs.
    """

    def spread(state: tuple[Array, T], slab: tuple[Any, ...]) -> tuple[tuple[Array, T], Any]:
        (visits, noted), (first, targets, chances, row) = state, slab
        flows = materialize(lax.dynamic_slice_in_dim(visits, first, targets.shape[1], **_UNWRAPPED) * chances)
        visits = visits.at[targets].add(flows, mode="promise_in_bounds", wrap_negative_indices=False)
        noted, output = note(noted, flows, row)
        return (visits, noted), output

    visits = jnp.zeros((automaton.size + 2, *chances.shape[3:]), chances.dtype).at[0].set(1)
    firsts = np.arange(0, automaton.size, automaton.targets.shape[2], dtype=np.int32)
    (_, noted), outputs = loops.scan(
        spread, (visits, start), (firsts, barrier(automaton.targets), chances, rows)
    )
    return noted, outputs


def _with_chances(automaton: Automaton, rows: Array) -> tuple[Array, Array]:
    """Returns the results of `symbol_chances`, for weights and chances as [layers * symbols, *batch]."""
    log_total, chances = edge_chances(automaton, logs := _by_symbol(automaton, rows))
    by_slab = _follow(automaton, chances, lambda _, x, __: (None, sum_rows(x.swapaxes(0, 1))), None, None)[1]
    if not np.array_equal(automaton.layers, np.arange(len(logs))):
        by_slab = jax.ops.segment_sum(by_slab, automaton.layers, len(logs), indices_are_sorted=True)
    return log_total, lax.collapse(by_slab, 0, 2)


def unread_chances(automaton: Automaton, logs: Array) -> Array:
    """Returns the chance that an accepted path passes over each layer, as [layers, *batch].

    It is summed directly, since 1 less the chance of reading the layer would have lost its digits.
    """
    count, lanes = len(logs), automaton.targets.shape[2]
    landings = np.append(automaton.layers, [count] * 2)[automaton.targets // lanes]

    def note(unread: Array, flows: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        landed = jnp.zeros((count + 1, *unread.shape[1:]), unread.dtype).at[row[1]].add(flows)
        return unread + jnp.where(layers > row[0], running_sum(landed[1:], reverse=True), 0), None

    def of_columns(rows: Array) -> Array:
        chances = edge_chances(automaton, _by_symbol(automaton, rows))[1]
        start = jnp.zeros((count, *rows.shape[1:]), rows.dtype) + (layers < automaton.layers[0])
        return _follow(automaton, chances, note, start, (automaton.layers, barrier(landings)))[0]

    layers = np.arange(count)[:, None]
    found = map_columns(of_columns, (logs.reshape(count * logs.shape[1], -1),), automaton.targets.size)
    return found.reshape(count, *logs.shape[2:])


def symbol_chances(automaton: Automaton, logs: Array) -> tuple[Array, Array]:
    """Returns the log total, and the chance that an accepted path reads each symbol in each layer.

    The chances have the shape of `logs`, and are the derivatives of the log total with respect to them.
    """
    slopes = functools.partial(_with_chances, automaton)
    log_total, chances = in_columns(slopes, lax.collapse(logs, 0, 2), automaton.targets.size)
    return log_total, chances.reshape(logs.shape)


def log_sum_of_paths(automaton: Automaton, logs: Array) -> Array:
    """Returns the log of the total weight of the accepted paths, in the batch shape.

    A path weighs the product of the symbols that it reads. The derivative comes from `symbol_chances`, so
    autodiff stores no loop.
    """

    def in_one_chunk(rows: Array) -> Array:
        return edge_chances(automaton, _by_symbol(automaton, rows))[0][None]

    def value(rows: Array) -> Array:
        return map_columns(in_one_chunk, (rows,), automaton.storage[2])[0]

    slopes = functools.partial(_with_chances, automaton)
    return with_own_derivative(value, slopes, lax.collapse(logs, 0, 2), automaton.targets.size)
