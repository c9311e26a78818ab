"""What a method must give, and the costs by which the methods are compared."""

import math
from abc import abstractmethod
from typing import Any, Protocol, runtime_checkable

from jax import Array

from jaxtos._families.family import Family
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.random import Stream
from jaxtos._numerics.selection import DEEPEST_NETWORK
from jaxtos._rules.order import OrderLaw, count_cells, is_block
from jaxtos._rules.rule import FixedRank
from jaxtos._rules.system import Wiring


class Sampler(Protocol):
    block: int = 0  # the length of any blocks on which it evaluates the law
    compile_seconds: float = 0.0  # measured, beyond the quickest method's

    @abstractmethod
    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        """Y, of shape `(count, *batch)`."""

    @abstractmethod
    def work_space(self, request: Request) -> int:
        """Roughly how many values it keeps for each batch element, or 0 if the batch must stay whole."""

    def nanoseconds(self, order: OrderLaw, count: int) -> float:
        """The time for one batch element, fitted to the "auto" benchmark. Infinity keeps "auto" from it."""
        return math.inf

    def check(self, request: Request) -> None:
        """Raises for a problem that it cannot take, or a size that is over its limits."""
        return

    def check_solved(self, problem: Problem, count: int) -> None:
        """Raises for values that are over its limits, where those are known."""
        return


@runtime_checkable
class JointSampler(Sampler, Protocol):
    @abstractmethod
    def draw_jointly(self, stream: Stream, problem: Problem, count: int) -> tuple[Any, Any]:
        """`Draws`, with the components on the second axis, and the cells of any boxes."""


def refuse_unless_fixed(request: Request, what: str) -> None:
    """For the paper's regions, which are those of one static rank of independent components."""
    if request.dependence or not isinstance(request.k, FixedRank):
        given = (
            "a Dependent"
            if request.dependence
            else "a Rank"
            if isinstance(request.k, Wiring)
            else "`where` or an array k"
        )
        raise ValueError(f'{what} cannot take {given}. Use sample or sample_components, with method="auto".')


def nanoseconds_for_components(order: OrderLaw, count: int) -> float:
    """One value of each, and the k-th smallest of those."""

    def inverse(member: Family) -> int:
        is_looked_up = member.has_atoms and (not member.is_searched or (member.is_whole and count >= 128))
        return 60 if is_looked_up else 5000 if member.is_searched else 20

    selection = 30 if order.depth > DEEPEST_NETWORK else 0
    return sum(group.size * group.copies * (inverse(group.members) + selection) for group in order.groups)


def nanoseconds_for_cdf(order: OrderLaw) -> float:
    total = 2.4 * count_cells(order.groups, order.depth)
    for group in order.groups:
        total += group.size * (800 if group.members.is_searched else 90)
        if is_block(group):  # incomplete beta functions: one if the group is alone, else one for each count
            total += 1500 * group.size * (1 if group.copies == order.n else min(order.depth, group.copies))
    return total
