"""The sum over an automaton's accepted paths, in which nothing is subtracted, and the chances that it gives.

`logs` holds the log weight of each symbol, as [layers, symbols, *batch].
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.chunks import map_columns
from jaxtos._jax.fusion import barrier, materialize, together
from jaxtos._jax.loops import refine_if
from jaxtos._jax.settings import usual_settings
from jaxtos._numerics.floats import epsilon, largest, smallest
from jaxtos._numerics.logspace import sum_rows
from jaxtos._numerics.scaled import PlainFloat, ScaledFloat
from jaxtos._paths.layout import Automaton
from jaxtos._paths.recurrence import Number, dither_for

_PLAIN_FROM = (
    2**14
)  # edges over the batch; with fewer, a second form takes longer to compile than it can save
_UNWRAPPED: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}


def _rows(values: PlainFloat, index: Any) -> PlainFloat:
    return jax.tree.map(
        lambda x: x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), values
    )


def _sweep(automaton: Automaton, logs: Array, number: Number) -> tuple[Array, Array]:
    """The log total, and the chance of each edge given its state, as [blocks, symbols, lanes, *batch].

    A state's value is the weight of its paths to acceptance, so the layers are summed from the last.
    """
    dither = dither_for(logs)
    factors = together(number.from_log(logs if dither is None else logs + dither))
    firsts, targets, rows = automaton.storage
    one = number.ones_like(jnp.broadcast_to(logs[0, 0], (rows, *logs.shape[2:])))
    start = one.only_if(lax.broadcasted_iota(np.int32, one.mantissa.shape, 0) == 0)

    def step(values: PlainFloat, block: tuple[Array, ...]) -> tuple[PlainFloat, Array]:
        first, layer, targets = block
        own = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, layer, **_UNWRAPPED), factors)
        terms = _rows(values, targets) * jax.tree.map(lambda x: x.swapaxes(0, 1), own)
        sums = together(terms.total().normalised())
        put = functools.partial(lax.dynamic_update_index_in_dim, index=first, **_UNWRAPPED)
        return jax.tree.map(put, values, sums), terms.over(materialize(sums))

    blocks = barrier((firsts, automaton.layers, targets))  # or XLA would fold them, slowly
    values, chances = loops.scan(step, start, blocks, reverse=True)
    return values[firsts[0]].log(), chances


def edge_chances(automaton: Automaton, logs: Array) -> tuple[Array, Array]:
    """`_sweep`, in plain floats if they suffice. Underflow is an absolute error, which densities magnify."""
    if automaton.targets.size * logs[0, 0].size < _PLAIN_FROM:
        return _sweep(automaton, logs, ScaledFloat)
    ceiling = jnp.maximum(lax.stop_gradient(logs).max((0, 1)), 0) * logs.shape[1]
    in_range = ceiling < math.log(largest(logs)) / 2
    rough = _sweep(automaton, jnp.where(in_range, logs, 0), PlainFloat)
    floor = math.log(smallest(logs) / epsilon(logs) * automaton.targets.size)
    doubtful = ~in_range | (rough[0] < floor + ceiling)
    return refine_if(doubtful, lambda: _sweep(automaton, logs, ScaledFloat), rough)


def symbol_chances(automaton: Automaton, logs: Array) -> tuple[Array, Array]:
    """The log total, and the chance that an accepted path reads each symbol, which is its log-derivative."""

    def spread(visits: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        first, targets, chances = block
        flows = materialize(lax.dynamic_slice_in_dim(visits, first, targets.shape[1], **_UNWRAPPED) * chances)
        visits = visits.at[targets].add(flows, mode="promise_in_bounds", wrap_negative_indices=False)
        return visits, sum_rows(flows.swapaxes(0, 1))

    def in_one_chunk(columns: Array) -> tuple[Array, Array]:
        log_total, chances = edge_chances(automaton, columns.reshape(*logs.shape[:2], *columns.shape[1:]))
        start = jnp.zeros((automaton.size + 2, *log_total.shape), logs.dtype).at[0].set(1)
        firsts = np.arange(0, automaton.size, automaton.targets.shape[2], dtype=np.int32)
        by_block = loops.scan(spread, start, (firsts, barrier(automaton.targets), chances))[1]
        if not np.array_equal(automaton.layers, np.arange(len(logs))):
            by_block = jax.ops.segment_sum(by_block, automaton.layers, len(logs), indices_are_sorted=True)
        return log_total[None], lax.collapse(by_block, 0, 2)

    log_total, chances = map_columns(in_one_chunk, (lax.collapse(logs, 0, 2),), automaton.targets.size)
    return log_total[0], chances.reshape(logs.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_sum_of_paths(automaton: Automaton, logs: Array) -> Array:
    def in_one_chunk(columns: Array) -> Array:
        return edge_chances(automaton, columns.reshape(*logs.shape[:2], *columns.shape[1:]))[0][None]

    return map_columns(in_one_chunk, (lax.collapse(logs, 0, 2),), automaton.storage[2])[0]


@log_sum_of_paths.defjvp
def _slope(automaton: Automaton, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    with usual_settings():
        log_total, chances = symbol_chances(automaton, *primals)
        return log_total, (chances * tangents[0]).sum((0, 1))
