"""`Rank`: a system of gates, and its translation into a table of them."""

import contextlib
import functools
import itertools
import operator
import weakref
from collections.abc import Hashable, Iterable
from typing import Any, NoReturn

import jax

from jaxtos._adapters.components import Names
from jaxtos._inputs.checks import check_rank, static_int
from jaxtos._rules.count import FixedRank
from jaxtos._rules.diagrams.gates import Gate, Gates
from jaxtos._rules.diagrams.modules import depth_first
from jaxtos._rules.system import Wiring

_MOST_STEPS = 1_000_000  # that each draw takes to find the system's life
_SHOWN_DEPTH, _SHOWN_MEMBERS = 4, 8  # in a repr, which must stay short for a system of any size
_made: "weakref.WeakValueDictionary[Any, Rank]" = weakref.WeakValueDictionary()


def _check_member(member: Any) -> Any:
    if isinstance(member, Rank | str):
        return member
    with contextlib.suppress(TypeError):
        if not isinstance(member, bool):
            return operator.index(member)
    if isinstance(member, Hashable) and not (hasattr(member, "cdf") or isinstance(member, bool | float)):
        return member
    raise TypeError(
        f"Rank has the member {member!r:.60}. Pass a component's position or name, or another Rank."
    )


@jax.tree_util.register_static
class Rank:
    """A system: the k-th smallest of its members' values. Pass it as `k`.

    For lifetimes, `Rank(1, ...)` is a series or an OR gate, `Rank(-1, ...)` is parallel or an AND gate, and
    `Rank(k, ...)` fails with its k-th member. It is immutable and hashable.

    Args:
        k: 1 is the least of the members, and -1 the greatest.
        members: components, each by its 0-based position or its name, and other `Rank`s. One that appears
            in many places is the same variable in all of them.

    Examples:
        >>> parts = {"supply": tfd.Exponential(1e-3), "a": tfd.Exponential(1e-4), "b": tfd.Exponential(1e-4)}
        >>> channels = [jaxtos.Rank(1, ["supply", name]) for name in "ab"]
        >>> (system := jaxtos.Rank(-1, channels))
        Rank(-1, [Rank(1, ['supply', 'a']), Rank(1, ['supply', 'b'])])
        >>> round(float(jnp.exp(jaxtos.log_mass(parts, system, high=10.0))), 5)
        0.00995
    """

    __slots__ = ("__weakref__", "k", "members")
    k: int
    members: tuple[Any, ...]

    def __new__(cls, k: int, members: Iterable[Any]) -> "Rank":
        """Equal systems are one object, so hashing and comparing never visit the members."""
        if isinstance(members, str | Rank) or not isinstance(members, Iterable):
            raise TypeError(f"Rank has members={members!r:.60}. Pass a list of them.")
        if not (members := tuple(map(_check_member, members))):
            raise ValueError("Rank has no members. Give it at least one.")
        check_rank(k := static_int("k", k), len(members), "members of a Rank")
        rank = object.__new__(cls)
        object.__setattr__(rank, "k", k)
        object.__setattr__(rank, "members", members)
        return _made.setdefault((k, *((id(x),) if isinstance(x, Rank) else (x, None) for x in members)), rank)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("A Rank is immutable. Make a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        places = {gate: i for i, gate in enumerate(_search(self)[0])}
        rows = [(x.k, [[places[y]] if isinstance(y, Rank) else y for y in x.members]) for x in places]
        return _from_rows, (rows,)

    def _show(self, depth: int) -> str:
        shown = self.members[: _SHOWN_MEMBERS if depth else 0]
        words = [x._show(depth - 1) if isinstance(x, Rank) else repr(x) for x in shown]
        return f"Rank({self.k}, [{', '.join(words + ['...'] * (len(shown) < len(self.members)))}])"

    def __repr__(self) -> str:
        texts = (self._show(depth) for depth in range(_SHOWN_DEPTH, 1, -1))
        return next((text for text in texts if len(text) < 500), self._show(1))


def _from_rows(rows: list[tuple[int, list[Any]]]) -> Rank:
    gates: list[Rank] = []
    for k, members in rows:
        gates.append(Rank(k, [gates[x[0]] if isinstance(x, list) else x for x in members]))
    return gates[-1]


def nodes_under(top: Rank) -> list[Any]:
    """The gates and the parts, each once, and each gate after its members."""
    return [*depth_first(top, lambda x: x.members if isinstance(x, Rank) else ())]


def _search(top: Rank) -> tuple[list[Rank], list[Any]]:
    """Each gate after its members, and the parts."""
    nodes = nodes_under(top)
    return [x for x in nodes if isinstance(x, Rank)], [x for x in nodes if not isinstance(x, Rank)]


def _position(member: Any, n: int, names: Names | None) -> int:
    if names and (member in names.places or not isinstance(member, int)):
        return names.position(member, "Rank")
    if not isinstance(member, int):
        raise ValueError(f"Rank names {member!r}, but the components have no names. Pass them in a dict.")
    if not 0 <= member < n:
        raise ValueError(f"Rank has the position {member}, and there are {n} components. Use 0 to {n - 1}.")
    return member


def _number_gates(ranks: list[Rank], numbers: dict[Any, int], parts: int) -> Gates:
    """By height, and then by their sorted members, so that a gate's number does not depend on any listing."""
    heights: dict[Any, int] = {}
    for rank in ranks:
        heights[rank] = 1 + max(heights.get(x, 0) for x in rank.members)
    table: list[Gate] = []
    for _, peers in itertools.groupby(sorted(ranks, key=heights.__getitem__), heights.__getitem__):
        rows = [
            (Gate(FixedRank(x.k).static_rank(len(x.members)), tuple(numbers[y] for y in x.members)), x)
            for x in peers
        ]
        for gate, rank in sorted(rows, key=lambda row: (sorted(row[0].members), row[0].k)):
            numbers[rank] = parts + len(table)
            table.append(gate)
    return Gates(parts, tuple(table))


@functools.lru_cache(maxsize=64)
def wire(top: Rank, n: int, names: Names | None) -> FixedRank | Wiring:
    ranks, parts = _search(top)
    positions = {x: _position(x, n, names) for x in parts}
    numbers = {position: i for i, position in enumerate(sorted(set(positions.values())))}
    if len(ranks) == 1 and len(top.members) == len(numbers) == n:
        return FixedRank(top.k)
    gates = _number_gates(ranks, {x: numbers[i] for x, i in positions.items()}, len(numbers))
    if (count := sum(gate.step_count for gate in gates.table)) > _MOST_STEPS:
        raise ValueError(
            f"The system is too large: its gates need {count:,} steps, over the limit of {_MOST_STEPS:,}. "
            "Make each wide voting gate that shares no part an OrderStatistic of its own."
        )
    return Wiring(gates, tuple(numbers))
