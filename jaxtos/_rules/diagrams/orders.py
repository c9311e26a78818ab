"""Orders of a module's variables to try. A diagram's size turns on the order, and no heuristic is best.

All but the last two rest on the system's structure, and not on how its members were listed.
"""

import collections
from collections.abc import Callable, Iterator

import numpy as np

from jaxtos._rules.diagrams.modules import Graph, count_uses, depth_first

_SWEEPS = 50  # of FORCE: not tuned, but enough for the Aralia trees that are solved
_MOST_CHOICES = 2_000_000  # that a greedy search may weigh: about a second
_WIDEST_SEARCHED = 2000  # members of a gate, which alone take that many choices


def _variables_under(graph: Graph) -> dict[int, int]:
    """Returns, for each gate and variable, the set of variables under it as the bits of an integer."""
    variables = sorted(count_uses(graph).keys() - graph.keys())
    under = {x: 1 << i for i, x in enumerate(variables)}
    for name, gate in graph.items():
        under[name] = 0
        for member in gate.members:
            under[name] |= under[member]
    return under


def _greedy(graph: Graph, under: dict[int, int], cost: Callable[[int, int], tuple[float, int]]) -> list[int]:
    """Returns the nodes in the order of a depth-first search that always enters the cheapest member.

    Its cost is `cost(member, count)`, where the count is of its variables that have not yet been met.
    """
    unmet, choices = -1, 0

    def cost_now(member: int) -> tuple[float, int, int]:
        return *cost(member, (under[member] & unmet).bit_count()), member

    def members_of(node: int) -> Iterator[int]:
        nonlocal unmet, choices
        if node not in graph:
            unmet &= ~under[node]
            return
        left = sorted(graph[node].members, key=cost_now, reverse=True)
        while left:
            yield left.pop()
            if (choices := choices + len(left)) < _MOST_CHOICES:
                left.sort(key=cost_now, reverse=True)

    return [*depth_first(next(reversed(graph)), members_of)]


def _force(graph: Graph, nodes: list[int]) -> list[int]:
    """Returns the nodes reordered by FORCE (Aloul, Markov and Sakallah, 2003).

    In each sweep, each node moves to the mean of the centres of its gates.
    """
    numbers = {x: i for i, x in enumerate(nodes)}
    links = sorted((numbers[name], numbers[x]) for name, gate in graph.items() for x in (name, *gate.members))
    (gates, members), places = np.transpose(links), np.arange(len(nodes))
    for _ in range(_SWEEPS):
        centres = np.bincount(gates, places[members])[gates] / np.bincount(gates)[gates]
        places = np.argsort(np.argsort(np.bincount(members, centres) / np.bincount(members), kind="stable"))
    return [nodes[i] for i in np.argsort(places)]


def _end_to_end(graph: Graph) -> list[int]:
    """Returns the nodes breadth first, from a far end of each connected piece (Cuthill and McKee, 1969)."""
    neighbours = collections.defaultdict(list)
    for name, gate in graph.items():
        for member in gate.members:
            neighbours[name].append(member)
            neighbours[member].append(name)

    def reached_from(start: int) -> list[int]:
        nodes, seen = [start], {start}
        for node in nodes:
            new = sorted({*neighbours[node]} - seen, key=lambda x: (len(neighbours[x]), x))
            nodes += new
            seen.update(new)
        return nodes

    order: dict[int, None] = {}
    for node in sorted(neighbours):
        if node not in order:
            order |= dict.fromkeys(reached_from(reached_from(node)[-1]))
    return [*order]


def _orders_of_nodes(graph: Graph) -> Iterator[list[int]]:
    """Yields each heuristic's order, as a list in which gates and variables are mixed."""
    narrow = {name: gate for name, gate in graph.items() if len(gate.members) <= _WIDEST_SEARCHED}
    if len(narrow) < len(graph):  # as in a line or a ring of parts
        yield [*dict.fromkeys([*_end_to_end(narrow), *count_uses(graph)])]
    uses, under = count_uses(graph), _variables_under(graph)
    sizes = {x: bits.bit_count() for x, bits in under.items()}

    def sorted_search(key: Callable[[int], tuple[int, ...]]) -> list[int]:
        return [
            *depth_first(
                next(reversed(graph)), lambda x: sorted(graph[x].members, key=key) if x in graph else ()
            )
        ]

    yield _greedy(graph, under, lambda x, unmet: (unmet, -uses[x]))
    yield _force(graph, _greedy(graph, under, lambda x, unmet: (unmet / sizes[x], -sizes[x])))
    yield _force(graph, sorted_search(lambda x: (-uses[x], x)))
    yield sorted_search(lambda x: (-sizes[x], x))
    yield sorted_search(lambda _: ())
    yield sorted_search(lambda x: (x in graph,))


def orders_to_try(graph: Graph) -> Iterator[tuple[int, ...]]:
    """Yields distinct orders of the graph's variables, the likeliest to give a small diagram first.

    Each is worked out only when it is asked for.
    """
    tried = set()
    for nodes in _orders_of_nodes(graph):
        if (order := tuple(x for x in nodes if x not in graph)) not in tried:
            tried.add(order)
            yield order
