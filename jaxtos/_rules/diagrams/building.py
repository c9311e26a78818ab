"""The diagram of "the system has failed": one for each module, in a searched order, and then all as one."""

import contextlib
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from jaxtos._rules.diagrams.gates import ALWAYS, NEVER, Gate, Gates, steps_of_gate
from jaxtos._rules.diagrams.modules import Graph, Module, find_modules
from jaxtos._rules.diagrams.orders import orders_to_try
from jaxtos._rules.diagrams.store import FALSE, STEPS_PER_LEVEL, TRUE, Nodes, OverBudgetError, Store
from jaxtos._rules.diagrams.thin import ThinStore

MOST_NODES = 4_000_000
# Steps of a `Store`, of which a second has 3 to 7 million. Every order gets the first budget, and if none
# is enough, the second: about 1 GB. The total is for all the modules.
_BUDGETS, _TOTAL_BUDGET = (3_000_000, 14_000_000), 110_000_000
_LEVELS_PER_MEMBER = 3  # what a long, thin system visits in a good order. A budget comes on top of that.
_THIN_STEPS_PER_MEMBER = 20  # of 3 µs each, which is less than a `Store` needs for one level
_SMALL = 5000  # nodes; looking for a smaller diagram would take longer than it could save


class OrderedDiagram(NamedTuple):
    """A decision diagram, with the variable that each of its levels tests."""

    variables: Sequence[int]  # of each level
    nodes: Nodes

    def size(self, sizes: Mapping[int, int]) -> int:
        """Returns the number of nodes, once each that tests a module is replaced by that module's diagram.

        `sizes` gives the number of nodes of each module. Any other variable counts as one.
        """
        widths = np.bincount(self.nodes.levels).tolist()
        return sum(width * sizes.get(x, 1) for width, x in zip(widths, self.variables, strict=False))


def refuse_diagram(need: str) -> NoReturn:
    """Raises the ValueError for a diagram that is too large. `need` says what it would need."""
    raise ValueError(
        f"The system's decision diagram is too large: it needs {need}. Ask about its gates one at a time, or "
        "call sample_components with no window, which needs no diagram, and count the failures."
    )


def _of_single_gate(gate: Gate) -> OrderedDiagram:
    """Returns the diagram of one gate of distinct variables.

    It has a node for each number of members that have failed so far, and each number that work.
    """
    k, members = gate
    most_working = len(members) - k
    failed, working = np.divmod(np.arange(gate.step_count), most_working + 1)
    order = np.argsort(failed + working, kind="stable")
    numbers = np.full((k + 1, most_working + 2), FALSE, np.int32)
    numbers[k] = TRUE
    failed, working = failed[order], working[order]
    numbers[failed, working] = 2 + np.arange(len(order))
    return OrderedDiagram(
        sorted(members), Nodes(failed + working, numbers[failed, working + 1], numbers[failed + 1, working])
    )


def _schedule(graph: Graph, order: Sequence[int], *, in_pairs: bool) -> tuple[list[tuple[int, ...]], int]:
    """Returns the gates as ANDs and ORs of two registers, and the register that ends with the top gate.

    Each row is (round, result, is OR, operand, operand).

    The first registers are the first nodes of a `Store`. A row needs only those of earlier rounds. Joining a
    gate's members `in_pairs` takes the fewest rounds. Joining each to all that lie under it takes the fewest
    steps, if they overlap little.
    """
    levels = {x: i for i, x in enumerate(order)}
    registers, rounds = {x: 2 + i for x, i in levels.items()}, [0] * (2 + len(order))
    rows: list[tuple[int, ...]] = []

    def join(is_or: bool, f: int, g: int) -> int:
        if min(f, g) <= TRUE:  # TRUE, which is 1, decides an OR, and FALSE an AND
            return min(f, g) if min(f, g) == is_or else max(f, g)
        rounds.append(1 + max(rounds[f], rounds[g]))
        rows.append((rounds[-1], len(rounds) - 1, is_or, f, g))
        return len(rounds) - 1

    for name, (k, members) in graph.items():
        operands = [registers[x] for x in sorted(members, key=lambda x: (levels[x], registers[x]))]
        if k in (1, len(members)) and not in_pairs:
            registers[name] = functools.reduce(functools.partial(join, k == 1), reversed(operands))
        elif k in (1, len(members)):
            while len(operands) > 1:
                pairs = zip(operands[::2], operands[1::2], strict=False)
                operands = [join(k == 1, f, g) for f, g in pairs] + operands[len(operands) // 2 * 2 :]
            registers[name] = operands[0]
        else:
            counts = {NEVER: FALSE, ALWAYS: TRUE}
            for result, member, fewer, same in steps_of_gate(k, operands, len(counts)):
                registers[name] = counts[result] = join(
                    True, counts[same], join(False, member, counts[fewer])
                )
        levels[name] = min(levels[x] for x in members)
    return sorted(rows), registers[next(reversed(graph))]


def _build(graph: Graph, order: Sequence[int], store: Store) -> OrderedDiagram:
    """Returns the graph's diagram in this order of its variables, or raises `OverBudgetError`."""
    rows, top = _schedule(graph, order, in_pairs=True)
    nodes = np.arange(2 + len(order) + len(rows), dtype=np.int32)
    for _, batch in itertools.groupby(rows, lambda row: row[0]):
        _, results, is_or, f, g = np.transpose([*batch])
        nodes[results] = store.apply(is_or, nodes[f], nodes[g])
    return OrderedDiagram(order, store.extract(nodes[top]))


def _build_if_thin(graph: Graph, order: Sequence[int], most_steps: int) -> OrderedDiagram | None:
    """Returns the graph's diagram in this order, or None if a `ThinStore` needs over `most_steps`."""
    rows, top = _schedule(graph, order, in_pairs=False)
    store, nodes = (
        ThinStore(len(order), most_steps),
        [*range(2 + len(order) + len(rows))],
    )
    with contextlib.suppress(OverBudgetError):
        for _, result, is_or, f, g in rows:
            nodes[result] = store.apply(bool(is_or), nodes[f], nodes[g])
        return OrderedDiagram(order, store.extract(nodes[top]))
    return None


def _search(module: Module, sizes: Mapping[int, int], allowance: int) -> tuple[OrderedDiagram, int]:
    """Returns the module's smallest diagram among the orders tried, and what is left of `allowance`.

    That allowance is in steps, and all the modules share it. Raises a ValueError if no order fits.
    """
    found: list[OrderedDiagram] = []
    members = sum(len(x.members) for x in module.graph.values())
    work_of_length = _LEVELS_PER_MEMBER * STEPS_PER_LEVEL * members
    thin_steps = min(_THIN_STEPS_PER_MEMBER * members, _BUDGETS[0])
    for budget in _BUDGETS:
        most_work = budget + work_of_length
        for order in orders_to_try(module.graph):
            store = Store(len(order), budget, min(most_work, allowance))
            with contextlib.suppress(OverBudgetError):
                thin = _build_if_thin(module.graph, order, thin_steps) if budget == _BUDGETS[0] else None
                found.append(thin or _build(module.graph, order, store))
                most_work = min(most_work, 2 * store.work)  # a much slower order is seldom smaller
            allowance -= store.work
            is_small = found and found[-1].size(sizes) <= max(_SMALL, 3 * len(order), 2 * members)
            if is_small or allowance <= (_TOTAL_BUDGET // 2 if found else 0):  # other modules need the rest
                break
        if found:
            return min(found, key=lambda x: x.size(sizes)), allowance
    refuse_diagram("more steps to build than the limit allows, in every order that was tried")


def _flatten(top: int, diagrams: Mapping[int, OrderedDiagram], sizes: Mapping[int, int]) -> OrderedDiagram:
    """Returns one diagram over the parts, with a copy of a module's in place of each node that tests it.

    Each node is given a run of numbers as long as its copy. The copy's root takes the first of them.
    """
    levels, works, failed = (np.empty(sizes[top], np.int32) for _ in range(3))
    parts: list[int] = []
    stack = [(top, np.array([2]), np.array([FALSE]), np.array([TRUE]))]
    while stack:
        variable, numbers, if_works, if_failed = stack.pop()
        if variable not in diagrams:
            levels[numbers - 2], works[numbers - 2], failed[numbers - 2] = len(parts), if_works, if_failed
            parts.append(variable)
            continue
        variables, nodes = diagrams[variable]
        lengths = np.array([sizes.get(x, 1) for x in variables])[nodes.levels]
        inner = np.concatenate([[if_works, if_failed], (np.cumsum(lengths) - lengths)[:, None] + numbers])
        used, starts = np.unique(nodes.levels, return_index=True)
        for level, start, end in reversed([*zip(used, starts, [*starts[1:], len(lengths)], strict=True)]):
            rows = slice(2 + start, 2 + end), nodes.works[start:end], nodes.failed[start:end]
            own, if_works, if_failed = (inner[x].ravel() for x in rows)
            stack.append((variables[level], own, if_works, if_failed))
    by_level = np.argsort(levels, kind="stable")
    renumbered = np.concatenate([[FALSE, TRUE], 2 + np.argsort(by_level)])
    return OrderedDiagram(
        parts, Nodes(levels[by_level], renumbered[works[by_level]], renumbered[failed[by_level]])
    )


def build_diagram(gates: Gates) -> OrderedDiagram:
    """Returns the reduced diagram of "the system has failed", or raises a ValueError if it is too large.

    Its variables are the parts that can decide whether the system has failed.
    """
    diagrams: dict[int, OrderedDiagram] = {}
    sizes: dict[int, int] = {}
    allowance = _TOTAL_BUDGET
    for module in (modules := find_modules(gates)):
        if module.is_single_gate:
            diagrams[module.top] = _of_single_gate(module.graph[module.top])
        else:
            diagrams[module.top], allowance = _search(module, sizes, allowance)
        sizes[module.top] = diagrams[module.top].size(sizes)
    if sizes[top := modules[-1].top] > MOST_NODES:
        refuse_diagram(f"{sizes[top]:,} nodes, over the limit of {MOST_NODES:,}")
    return _flatten(top, diagrams, sizes)
