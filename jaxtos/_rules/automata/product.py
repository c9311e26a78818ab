"""The pivot partition of several ranks at once: the product of one automaton for each.

A rank's state is its count, and whether its pivot is placed. The lows rise with the ranks, as do the
highs, so a value's place among them is how many lows it has reached and how many highs it has passed.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxtos._jax.device import cache_by_device
from jaxtos._paths.layout import Automaton, lay_out

MOST_EDGES = 50_000_000  # in the bound below; about a fifth of them are built, in a few seconds
LEAST_EDGES = 1000  # building a layer takes as long as this many edges do


class Symbol(NamedTuple):
    """The value is in the windows of the ranks in range(passed, reached), and the pivot of some of those."""

    reached: int
    passed: int
    pivots: tuple[int, ...]


def _places(r: int, is_open: tuple[bool, bool]) -> list[tuple[int, int]]:
    pairs = itertools.product([r] if is_open[0] else range(r + 1), [0] if is_open[1] else range(r + 1))
    return [(reached, passed) for reached, passed in pairs if passed <= reached]


def _symbols(ranks: tuple[int, ...], is_open: tuple[bool, bool]) -> list[Symbol]:
    return [
        Symbol(reached, passed, pivots)
        for reached, passed in _places(len(ranks), is_open)
        for count in range(reached - passed + 1)
        for pivots in itertools.combinations(range(passed, reached), count)
    ]


def _radices(ranks: tuple[int, ...], n: int) -> list[int]:
    """The states of each rank in one layer, of those that can still accept."""
    return [2 * min(k, n - k + 2) for k in ranks]


def bound_on_states(ranks: tuple[int, ...], n: int) -> int:
    """A bound on the states of one layer."""
    return math.prod(2 * min(k, n - k + 1) for k in ranks)


def bound_on_edges(ranks: tuple[int, ...], n: int, is_open: tuple[bool, bool]) -> int:
    """A bound on the edges of all the layers, which takes no time to find."""
    symbols = sum(2 ** (reached - passed) for reached, passed in _places(len(ranks), is_open))
    return n * max(bound_on_states(ranks, n) * symbols, LEAST_EDGES)


def check_edges(edges: int, subject: str, remedy: str = "") -> None:
    """Raises a ValueError if an automaton would have too many edges. `subject` begins its sentence."""
    if edges > MOST_EDGES:
        count = f"{edges:,}" if edges < 1e15 else f"10^{math.ceil(math.log10(edges))}"
        raise ValueError(
            f"{subject} up to {count} edges between states, and the limit is {MOST_EDGES:,}. "
            f"Use fewer ranks, ranks nearer the ends, or fewer components.{remedy}"
        )


@cache_by_device(16)
def product_of(
    ranks: tuple[int, ...], n: int, is_open: tuple[bool, bool]
) -> tuple[Automaton, tuple[Symbol, ...]]:
    """The automaton for those ranks of n components, and its symbols. `is_open` holds of all the windows."""
    subject = f"For this answer, ranks={ranks} of {n:,} components need"
    check_edges(bound_on_edges(ranks, n, is_open), subject, " For a moment, `expectation` needs far fewer.")
    symbols, each = _symbols(ranks, is_open), np.arange(len(ranks))
    is_pivot = np.array([np.isin(each, x.pivots) for x in symbols])
    under_low, up_to_high = (each >= np.array([x[i] for x in symbols])[:, None] for i in (0, 1))
    goal, units = np.array(ranks) - 1, np.cumprod([1, *_radices(ranks, n)])

    def name(counts: np.ndarray, placed: np.ndarray, layer: int) -> np.ndarray:
        return (2 * (counts - np.maximum(goal - (n - layer), 0)) + placed) @ units[:-1] + layer * units[-1]

    counts, placed = np.zeros((1, len(ranks)), np.int32), np.zeros((1, len(ranks)), bool)
    states, targets = [], []
    for layer in range(n):
        states.append(name(counts, placed, layer))
        old = placed[:, None]
        counts, placed = counts[:, None] + np.where(old, under_low, up_to_high & ~is_pivot), old | is_pivot
        is_live = (~(old & is_pivot) & (counts <= goal) & (goal - counts + ~placed < n - layer)).all(-1)
        targets.append(np.where(is_live, name(counts, placed, layer + 1), -1))
        _, firsts = np.unique(targets[-1][is_live], return_index=True)
        counts, placed = counts[is_live][firsts], placed[is_live][firsts]
    automaton = lay_out(states, targets, int(name(goal, np.ones(len(ranks), bool), n)))
    is_used: Any = (automaton.targets <= automaton.size).any((0, 2))
    used = dataclasses.replace(automaton, targets=automaton.targets[:, is_used])
    return used, tuple(itertools.compress(symbols, is_used))
