"""Boxes from an automaton: each draw walks it forward, and takes an edge by its chance given the event."""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._jax import loops
from jaxtos._jax.chunks import map_indices
from jaxtos._jax.fusion import barrier, materialize
from jaxtos._jax.loops import refine_if
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.choice import take
from jaxtos._numerics.random import Stream
from jaxtos._paths.layout import Automaton
from jaxtos._paths.sums import edge_chances
from jaxtos._rules.automata.diagram import ABOVE, BELOW, PIVOT
from jaxtos._rules.joint import JointRanks, places_of
from jaxtos._rules.system import System
from jaxtos._samplers import boxes
from jaxtos._samplers.pivot import Pivot
from jaxtos._samplers.sampler import JointSampler


def _cumulative(chances: Array) -> Array:
    """From [rows, symbols, *batch], the flat table of rising thresholds, with its batch first.

    They are exactly flat across a chance of zero, and reach exactly 1.
    """
    *sums, total = itertools.accumulate(jnp.unstack(chances, axis=1))
    ends = jnp.stack(
        [jnp.where(x == total, 1, x / jnp.where(total > 0, total, 1)) for x in (*sums, total)], 1
    )
    return materialize(jnp.moveaxis(lax.collapse(ends, 0, 2), 0, -1))


def walker(automaton: Automaton, logs: Array, free: Array | None = None) -> boxes.BoxSampler:
    """Draws each layer's symbol. `free` has their chances in a layer that the walk passes over."""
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


class SystemWalk(Pivot):
    def box_sampler(self, problem: Problem) -> boxes.BoxSampler:  # type: ignore[override]
        system: System = problem.order
        automaton, rows = system.diagram.window, system.rows
        # The parts that no gate uses come last, in layers that every walk passes over.
        rows = np.concatenate([rows, np.setdiff1d(np.arange(system.n, dtype=np.int32), rows)])
        automaton = dataclasses.replace(
            automaton, ends=np.pad(automaton.ends, (0, system.n - len(automaton.ends)))
        )
        logs = system.symbols(concatenate([*problem.weights]), problem.is_point)[rows]
        walk = walker(automaton, logs, jnp.exp(logs).at[:, PIVOT].set(0))

        def labels(stream: Stream, draws: Array) -> Array:
            symbols = walk(stream, draws)
            return jnp.where(symbols == BELOW, -1, symbols == ABOVE).astype(np.int8)[np.argsort(rows)]

        return labels

    def work_space(self, request: Request) -> int:
        return 4 * super().work_space(request)


class JointWalk(JointSampler):
    """The ranks lie on the second axis of Y and of its index."""

    def _values(self, stream: Stream, problem: Problem) -> Callable[[Array], tuple[Array, Array]]:
        order: JointRanks = problem.order
        if not all(problem.is_open):
            automaton, symbols = order.product(problem.is_open)
            walk = walker(automaton, order.symbol_weights(problem.weights, symbols))
            places = np.array([places_of(symbols).index(x[:2]) for x in symbols], np.int32)

        def values(draws: Array) -> tuple[Array, Array]:
            levels = boxes.component_levels(stream.fork(1), problem, draws)
            if all(problem.is_open):
                return boxes.by_component(problem, boxes.draw_freely, levels), jnp.zeros(
                    levels.p.shape, np.int32
                )
            cells = materialize(take(jnp.asarray(places, levels.p.dtype), walk(stream.fork(0), draws)))
            return boxes.by_component(problem, boxes.draw_in_cells, (levels, cells)), cells

        return values

    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        values, width = self._values(stream, problem), problem.order.n * problem.log_weight.size
        return map_indices(lambda draws: problem.order.select(values(draws)[0]).swapaxes(0, 1), count, width)

    def draw_jointly(self, stream: Stream, problem: Problem, count: int) -> tuple[boxes.Draws, Array]:
        order, values = problem.order, self._values(stream, problem)

        def chunk(draws: Array) -> tuple[boxes.Draws, Array]:
            x, cells = values(draws)
            is_tied = x[:, None] == (y := order.select(x))

            def in_random_order() -> Array:
                keys = boxes.random_keys(
                    stream.fork(2).uniform(0, draws, problem.batch_shape, x.dtype), order.n
                )
                rising = lax.sort([x, keys, lax.broadcasted_iota(np.int32, x.shape, 0)], 0, num_keys=2)[2]
                return rising[np.array(order.ranking.ranks) - 1]

            index = refine_if(is_tied.sum(0, dtype=np.int32) > 1, in_random_order, boxes.only_index(is_tied))
            return jax.tree.map(lambda x: x.swapaxes(0, 1), (boxes.Draws(y, x, index), cells))

        return map_indices(chunk, count, 3 * order.n * problem.log_weight.size)

    def work_space(self, request: Request) -> int:
        return request.n * request.depth * 3 ** len(request.k.ranks)
