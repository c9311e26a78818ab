"""Simplifies a system, and cuts it into modules: gates whose parts appear nowhere else.

A module is one variable to the gates above it, so each has a small diagram of its own.
"""

import collections
from collections.abc import Callable, Container, Iterable, Iterator
from typing import NamedTuple, TypeVar

from jaxtos._rules.diagrams.gates import Gate, Gates

T = TypeVar("T")
Graph = dict[int, Gate]  # each gate after its members. Any other member is a variable. The last is the top.


class Module(NamedTuple):
    graph: Graph  # its variables are parts, and the tops of other modules

    @property
    def top(self) -> int:
        return next(reversed(self.graph))

    @property
    def is_single_gate(self) -> bool:
        """Whether it is a single gate of distinct variables."""
        members = self.graph[self.top].members
        return len(self.graph) == 1 and len(set(members)) == len(members)


def count_uses(graph: Graph) -> collections.Counter[int]:
    """Returns how many times each gate or variable is a member of a gate."""
    return collections.Counter(member for gate in graph.values() for member in gate.members)


def depth_first(top: T, members_of: Callable[[T], Iterable[T]]) -> Iterator[T]:
    """Yields each node from `top` down, once, and after its members.

    `members_of(node)` is read one member at a time, so it may depend on what has been visited.
    """
    seen, stack = {top}, [(top, iter(members_of(top)))]
    while stack:
        for member in stack[-1][1]:
            if member not in seen:
                seen.add(member)
                stack.append((member, iter(members_of(member))))
                break
        else:
            yield stack.pop()[0]


def _kind(gate: Gate) -> str:
    return "or" if gate.k == 1 else "and" if gate.k == len(gate.members) else "vote"


def _of_kind(kind: str, members: Iterable[int]) -> Gate:
    members = tuple(members)
    return Gate(1 if kind == "or" else len(members), members)


def _below(graph: Graph, top: int, variables: Container[int] = ()) -> Graph:
    """Returns the gates from `top` down. Any other gate among `variables` is left out and not entered."""

    def is_gate(x: int) -> bool:
        return x == top or (x in graph and x not in variables)

    return {
        x: graph[x] for x in depth_first(top, lambda x: graph[x].members if is_gate(x) else ()) if is_gate(x)
    }


def _renamed(gate: Gate, names: dict[int, int]) -> Gate:
    """Returns the gate with some members renamed. An AND or an OR then keeps each member just once."""
    members = tuple(names.get(x, x) for x in gate.members)
    return (
        Gate(gate.k, members) if (kind := _kind(gate)) == "vote" else _of_kind(kind, dict.fromkeys(members))
    )


def _without_single_members(graph: Graph) -> Graph:
    """Returns the graph with each gate of one distinct member replaced by that member, but for the top.

    An AND or an OR also keeps each of its members just once.
    """
    same: dict[int, int] = {}
    kept: Graph = {}
    for name, gate in graph.items():
        kept[name] = _renamed(gate, same)
        if len(set(members := kept[name].members)) == 1:
            same[name], kept[name] = members[0], Gate(1, members[:1])
    return _below(kept, name)


def _merged(graph: Graph) -> Graph:
    """Returns the graph with each OR merged into an OR that is its only user, and each AND likewise."""
    uses = count_uses(graph)
    absorbed = {
        x
        for gate in graph.values()
        for x in gate.members
        if x in graph and uses[x] == 1 and _kind(graph[x]) == _kind(gate) != "vote"
    }

    def merge(name: int) -> Gate:
        if (kind := _kind(graph[name])) == "vote":
            return graph[name]
        reached = depth_first(name, lambda x: graph[x].members if x == name or x in absorbed else ())
        return _of_kind(kind, (x for x in reached if x != name and x not in absorbed))

    return {name: merge(name) for name in graph if name not in absorbed}


def _tops_of_modules(graph: Graph) -> set[int]:
    """Returns the gates that are modules.

    What lies under a module is met only while a depth-first search is inside it (Dutuit and Rauzy, 1996).
    """
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    left: dict[int, int] = {}
    stack, time = [(next(reversed(graph)), False)], 0
    while stack:
        (node, is_leaving), time = stack.pop(), time + 1
        if is_leaving:
            left[node] = time
        elif first.setdefault(node, time) == time and node in graph:
            stack += [(node, True), *((x, False) for x in graph[node].members)]
        last[node] = time
    tops = set()
    for name, gate in graph.items():  # `first` and `last` come to cover all that lies under each gate
        earliest, latest = min(first[x] for x in gate.members), max(last[x] for x in gate.members)
        if first[name] < earliest and latest < left[name]:
            tops.add(name)
        first[name], last[name] = min(first[name], earliest), max(last[name], latest)
    return tops


def _grouped(graph: Graph, fresh: int) -> Graph:
    """Returns the graph with a new gate for the variables that only the same ANDs, or the same ORs, use.

    That gate is a module, so they cost the diagram one level. New gates are numbered from `fresh`.
    """
    tops, parents = _tops_of_modules(graph), collections.defaultdict(list)
    for name, gate in graph.items():
        for x in gate.members:
            parents[x].append(name)
    alike = collections.defaultdict(list)
    for x, gates in parents.items():
        if (x in tops or x not in graph) and {_kind(graph[user]) for user in gates} in ({"or"}, {"and"}):
            alike[tuple(gates)].append(x)
    new: Graph = {}
    group_of: dict[int, int] = {}
    for users, members in sorted(alike.items(), key=lambda item: min(item[1])):
        if len(members) > 1 and any(len(graph[user].members) > len(members) for user in users):
            new[fresh] = _of_kind(_kind(graph[users[0]]), members)
            group_of |= dict.fromkeys(members, fresh)
            fresh += 1
    return _below(
        new | {name: _renamed(gate, group_of) for name, gate in graph.items()}, next(reversed(graph))
    )


def find_modules(gates: Gates) -> list[Module]:
    """Returns the modules of the simplified system, each after those inside it. The last is the system."""
    graph = _merged(_without_single_members(dict(enumerate(gates.table, gates.parts))))
    graph = _grouped(graph, gates.parts + len(gates.table))
    tops = _tops_of_modules(graph)
    return [Module(_below(graph, x, tops)) for x in graph if x in tops]
