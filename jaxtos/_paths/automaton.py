"""The path sum of any event that a layered automaton accepts, such as a system's or that of joint ranks.

`sums` has its arithmetic. A draw walks the automaton forward, and takes each edge by its probability given
the event.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.fusion import barrier, materialize
from jaxtos._numerics.choice import take
from jaxtos._numerics.random import Stream
from jaxtos._paths.layout import Automaton
from jaxtos._paths.path_sum import OVER, BoxSampler, PathSum, look_up
from jaxtos._paths.sums import edge_chances, log_sum_of_paths, symbol_chances, unread_chances


def _cumulative(chances: Array) -> Array:
    """Returns the cumulative shares of each row of [rows, symbols, *batch], as [*batch, rows * symbols].

    They are exactly flat across a chance of zero, and reach exactly 1.
    """
    *sums, total = itertools.accumulate(jnp.unstack(chances, axis=1))
    ends = jnp.stack(
        [jnp.where(x == total, 1, x / jnp.where(total > 0, total, 1)) for x in (*sums, total)], 1
    )
    return materialize(jnp.moveaxis(lax.collapse(ends, 0, 2), 0, -1))


def _walker(automaton: Automaton, logs: Array, free: Array | None = None) -> BoxSampler:
    """Returns a function that draws an accepted path, and gives its symbols as [layers, draws, *batch].

    `logs` is [layers, symbols, *batch]. So is `free`, which has the symbols' chances in a layer that the walk
    passes over.
    """
    (layers, count), batch = logs.shape[:2], logs.shape[2:]
    chances = lax.collapse(edge_chances(automaton, logs)[1].swapaxes(1, 2), 0, 2)
    ends = _cumulative(chances if free is None else jnp.concatenate([chances, free]))
    edges = barrier(jnp.asarray(automaton.edges.ravel()))

    def symbols(stream: Stream, draws: Array) -> Array:
        def forward(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            layer, end = row
            u, is_read = stream.uniform(layer, draws, batch, logs.dtype), state < end
            first = count * jnp.where(is_read, state, 0 if free is None else automaton.size + layer)
            symbol = jnp.zeros_like(first)
            for stride in 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)[::-1]:
                symbol += jnp.where(
                    take(ends, first + jnp.minimum(symbol + stride, count) - 1) <= u, stride, 0
                )
            symbol = materialize(jnp.minimum(symbol, count - 1).astype(u.dtype)).astype(np.int32)
            return jnp.where(is_read, take(edges, jnp.where(is_read, first + symbol, 0)), state), symbol

        start = jnp.zeros((len(draws), *batch), np.int32)
        return loops.scan(forward, start, (np.arange(layers, dtype=np.int32), automaton.ends))[1]

    return symbols


@dataclasses.dataclass(frozen=True)
class AutomatonSum(PathSum):
    """The sum over the paths that an automaton accepts, each of which is a box.

    The automaton reads one symbol for each component. A symbol is a cell, marked if it holds a pivot.
    """

    automaton: Automaton
    logs: Array  # the log weight of each symbol, as [n, symbols, *batch]
    cells: Sequence[int]  # the cell of each symbol
    rows: np.ndarray | None = None  # the component that each layer reads, unless that is each one in turn
    free_symbols: Sequence[bool] = ()  # for each symbol, whether a component that is not read may have it

    @property
    def _by_layer(self) -> Array:
        """The log weights in the order in which the automaton reads them, as [layers, symbols, *batch]."""
        return self.logs if self.rows is None else self.logs[self.rows]

    def _free_chances(self, logs: Array) -> Array:
        """Returns each symbol's chance for a component that a path does not read, shaped as `logs`."""
        return jnp.where(np.reshape(self.free_symbols, (-1, *(1,) * (logs.ndim - 2))), jnp.exp(logs), 0)

    def log_total(self) -> Array:
        return log_sum_of_paths(self.automaton, self._by_layer)

    def with_symbol_chances(self) -> tuple[Array, Array]:
        """Returns the log total, and the chance that an accepted path reads each symbol of each component.

        The chances are [n, symbols, *batch]. A path that passes over a component adds nothing to that one's.
        """
        log_total, read = symbol_chances(self.automaton, self._by_layer)
        if self.rows is not None:
            read = jnp.zeros_like(self.logs).at[self.rows].set(read, unique_indices=True)
        return log_total, read

    def cell_chances(self) -> Array:
        chances = self.with_symbol_chances()[1]
        if self.free_symbols:
            unread = unread_chances(self.automaton, self._by_layer)
            if self.rows is not None:
                unread = jnp.ones_like(self.logs[:, 0]).at[self.rows].set(unread, unique_indices=True)
            chances += unread[:, None] * self._free_chances(self.logs)
        by_cell = jnp.zeros((len(chances), max(OVER, *self.cells) + 1, *chances.shape[2:]), chances.dtype)
        return by_cell.at[:, np.array(self.cells)].add(chances)

    def box_sampler(self) -> BoxSampler:
        automaton, logs, layer_of = self.automaton, self.logs, None
        if self.rows is not None:  # the components that no layer reads come last, and are passed over
            rows = np.concatenate([self.rows, np.setdiff1d(np.arange(len(logs), dtype=np.int32), self.rows)])
            ends = np.pad(automaton.ends, (0, len(logs) - len(automaton.ends)))
            automaton, logs, layer_of = (
                dataclasses.replace(automaton, ends=ends),
                logs[rows],
                np.argsort(rows),
            )
        walk = _walker(automaton, logs, self._free_chances(logs) if self.free_symbols else None)

        def draw(stream: Stream, draws: Array) -> Array:
            cells = look_up(jnp.asarray(self.cells, logs.dtype), walk(stream, draws))
            return materialize(cells) if layer_of is None else cells.astype(np.int8)[layer_of]

        return draw
