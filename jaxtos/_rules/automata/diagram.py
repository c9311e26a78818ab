"""The pivot partition of a system, on its reduced ordered decision diagram (Bryant, 1986).

The diagram is that of "the system has failed", by which parts have. A state is a pair of its nodes: what
is left of "Y < low" and of "Y <= high" once the pivot is placed, and one node twice before that.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxtos._paths.layout import Automaton, lay_out
from jaxtos._rules.automata.gates import ALWAYS, FIRST_PART, NEVER, Gates

MOST_STATES = 1_000_000
MOST_STEPS = 1_000_000  # in building a diagram: about 3 s and 250 MB
_QUICK_STEPS = 30_000  # each order of the parts is tried with so few first
_FALSE, _TRUE = range(2)
BELOW, INSIDE, PIVOT, ABOVE = range(4)  # the symbols


class Diagram(NamedTuple):
    parts: np.ndarray  # of each layer
    window: Automaton
    failed: Automaton  # the plain diagram, on the symbols "under" and "over"
    working: Automaton


def refuse_system(size: str) -> NoReturn:
    raise ValueError(
        f"The system's decision diagram is too large: it needs {size}. List members that share parts side "
        "by side, or make each block that shares no part with the rest an OrderStatistic of its own."
    )


def _build(gates: Gates, parts: Sequence[int], most_steps: int) -> tuple[np.ndarray, int] | None:
    """Rows of (layer, node if it works, node if it has failed), and the root (Brace et al., 1990)."""
    nodes = [(len(parts), _FALSE, _FALSE), (len(parts), _TRUE, _TRUE)]
    nodes += [(layer, _FALSE, _TRUE) for layer in range(len(parts))]
    numbers = {node: i for i, node in enumerate(nodes)}
    done: dict[tuple[int, int, int], int] = {}

    def if_then_else(*first: int) -> int:
        """With its own stack, as Python's is too short for a deep system."""
        stack: list[Any] = [(first, None)]
        results: list[int] = []
        while stack and len(done) <= most_steps:
            task, layer = stack.pop()
            if layer is not None:
                failed, works = results.pop(), results.pop()
                found = (
                    works
                    if works == failed
                    else numbers.setdefault(node := (layer, works, failed), len(nodes))
                )
                if found == len(nodes):
                    nodes.append(node)
                results.append(done.setdefault(task, found))
                continue
            f, g, h = task
            if f <= _TRUE or g == h or (g == _TRUE and h == _FALSE):
                results.append(g if f == _TRUE or g == h else h if f == _FALSE else f)
            elif task in done:
                results.append(done[task])
            else:
                (i, f0, f1), (j, g0, g1), (k, h0, h1) = nodes[f], nodes[g], nodes[h]
                top = min(i, j, k)
                if_failed = f1 if i == top else f, g1 if j == top else g, h1 if k == top else h
                if_works = f0 if i == top else f, g0 if j == top else g, h0 if k == top else h
                stack += (task, top), (if_failed, None), (if_works, None)
        return _FALSE if stack else results[0]

    registers = {NEVER: _FALSE, ALWAYS: _TRUE} | {FIRST_PART + x: 2 + layer for layer, x in enumerate(parts)}
    for result, *sources in gates.steps.tolist():
        registers[result] = root = if_then_else(*map(registers.__getitem__, sources))
        if len(done) > most_steps:
            return None
    return np.array(nodes, np.int64), root


def _explore(
    start: int, layers: int, layer_of: Callable[[np.ndarray], np.ndarray], step: Callable[..., np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each layer's states and their targets. A state waits for the first layer that it depends on."""
    waiting: list[list[np.ndarray]] = [[np.zeros(0, np.int64)] for _ in range(layers + 1)]
    waiting[layer_of(np.array(start))].append(np.array([start]))
    states, targets, count = [], [], 0
    for layer in range(layers):
        states.append(np.unique(np.concatenate(waiting[layer])))
        if (count := count + len(states[-1])) > MOST_STATES:
            refuse_system(
                f"{count:,} states after {layer + 1} of {layers} parts, over the limit of {MOST_STATES:,}"
            )
        targets.append(step(states[-1], layer))
        found = np.unique(targets[-1])
        found = found[np.argsort(layer_of(found), kind="stable")]
        later, starts = np.unique(layer_of(found), return_index=True)
        for place, names in zip(later, np.split(found, starts[1:]), strict=False):
            waiting[place].append(names)
    return states, targets


@functools.lru_cache(maxsize=16)
def diagram_of(gates: Gates) -> Diagram:
    orders = dict.fromkeys([tuple(range(len(gates.shallow_first))), gates.shallow_first])
    for most_steps, parts in itertools.product([_QUICK_STEPS, MOST_STEPS], orders):
        if built := _build(gates, parts, most_steps):
            break
    else:
        refuse_system(f"more than the limit of {MOST_STEPS:,} steps to build, for {len(parts):,} parts")
    (layers, works, failed), root, size = built[0].T, built[1], len(built[0])

    def branches(f: np.ndarray, layer: int) -> tuple[np.ndarray, np.ndarray]:
        return np.where(layers[f] == layer, works[f], f), np.where(layers[f] == layer, failed[f], f)

    def step(names: np.ndarray, layer: int) -> np.ndarray:
        f, g = np.divmod(names, size)
        (f0, f1), (g0, g1) = branches(f, layer), branches(g, layer)
        before = (f1, f1), (f1, f1), (f0, f1), (f0, f0)
        after = (
            (f1, g1),
            (f0, g0),
            (f, f),
            (f0, g0),
        )  # a pair of equal nodes is rejected, as (false, false) is
        columns = [
            np.where(f == g, a * size + b, np.where(c == d, _FALSE, c * size + d))
            for (a, b), (c, d) in zip(before, after, strict=True)
        ]
        return np.stack(columns, 1)

    pairs = _explore(
        root * size + root, len(parts), lambda x: np.minimum(layers[x // size], layers[x % size]), step
    )
    plain = _explore(root, len(parts), layers.__getitem__, lambda f, _: np.stack([failed[f], works[f]], 1))
    window = lay_out(*pairs, _FALSE * size + _TRUE)
    return Diagram(np.array(parts), window, lay_out(*plain, _TRUE), lay_out(*plain, _FALSE))
