"""What a method must give, and the costs by which the methods are compared."""

import math
from abc import abstractmethod
from typing import Protocol, runtime_checkable

from jax import Array

from jaxtos._families.family import Family
from jaxtos._law.problem import Problem, solve
from jaxtos._law.request import Request
from jaxtos._numerics.random import Stream
from jaxtos._numerics.selection import DEEPEST_NETWORK
from jaxtos._rules.independent import IndependentLaw
from jaxtos._rules.size import is_bundle
from jaxtos._samplers.draws import Outcome


class Sampler(Protocol):
    """A method of drawing Y. It must be hashable, since it is a static part of a compiled program."""

    block: int = 0  # if it evaluates the law on blocks of points, their length: see `solve`
    most_in_one_call: int = 4  # so few draws take less time than the launch of their kernels
    compile_seconds: float = 0.0  # measured, beyond the quickest method's

    @abstractmethod
    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        """Returns `count` draws of Y for each batch element, as [count, *event, *batch], with no gradient."""

    def draw_solved(
        self, stream: Stream, problem: Problem, count: int, *, with_components: bool
    ) -> tuple[Array | Outcome, Array]:
        """Returns what `draw` or `draw_components` gives, and the batch elements in which that is sound.

        Y alone needs no odds between the boxes: where those are lost, it is within rounding of a bound.
        """
        if not with_components:
            return self.draw(stream, problem, count), problem.is_well_posed
        assert isinstance(self, ComponentSampler)
        return self.draw_components(stream, problem, count), problem.is_well_posed & problem.has_shares

    def solve_and_draw(
        self, stream: Stream, request: Request, count: int, *, with_components: bool
    ) -> tuple[Array | Outcome, Array, Array]:
        """Solves the request, and returns the draws, the window's `log_weight`, and where they are sound."""
        problem = solve(request, self.block)
        drawn, is_sound = self.draw_solved(stream, problem, count, with_components=with_components)
        return drawn, problem.log_weight, is_sound

    @abstractmethod
    def work_space(self, request: Request) -> int:
        """Returns roughly how many values it keeps for each batch element, or 0 to keep the batch whole."""

    def nanoseconds(self, request: Request, law: IndependentLaw, count: int) -> float:
        """Returns the estimated time for `count` draws of one batch element, fitted to the "auto" benchmark.

        Infinity keeps "auto" from choosing the method.

        `law` has the shapes of the request's law, and no values.
        """
        return math.inf

    def check(self, request: Request) -> None:
        """Raises ValueError for a problem that it cannot take, or a size that is over its limits."""
        return

    def check_solved(self, problem: Problem, count: int) -> None:
        """Raises ValueError for values that are over its limits. It is called only if they are concrete."""
        return


@runtime_checkable
class ComponentSampler(Sampler, Protocol):
    """A method that can also give the components behind each draw of Y."""

    @abstractmethod
    def draw_components(self, stream: Stream, problem: Problem, count: int) -> Outcome:
        """Returns `count` draws of Y for each batch element, with all of the components behind them."""


def nanoseconds_for_components(base: IndependentLaw, count: int) -> float:
    """Returns the estimated time to draw one value of each component, and to select Y among those.

    `count` is how many such draws share their set-up.
    """

    def inverse(member: Family) -> int:
        is_looked_up = member.has_atoms and (not member.is_searched or (member.is_whole and count >= 128))
        return 60 if is_looked_up else 5000 if member.is_searched else 20

    selection = 30 if base.depth > DEEPEST_NETWORK else 0
    return sum(group.size * group.copies * (inverse(group.members) + selection) for group in base.groups)


def nanoseconds_for_cdf(base: IndependentLaw) -> float:
    """Returns the estimated time for one value of the cdf of Y, or infinity if the law is too large."""
    if (size := base.interval_size) is None:
        return math.inf
    total = (2.4 if size.is_serial else 0.5) * size.total_states
    for group in base.groups:
        total += group.size * (800 if group.members.is_searched else 90)
        if size.has_bundles and is_bundle(
            group
        ):  # incomplete beta functions: one if the group is alone, else one for each count
            total += 1500 * group.size * (1 if group.copies == base.n else min(base.depth, group.copies))
    return total
