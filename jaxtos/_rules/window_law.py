"""The law of Y, as the queries and the samplers see it.

A `WindowLaw` can weigh a window and give a density. If Y is one number it is a `ScalarWindowLaw`, which is a
`Family` too: it then has tails, quantiles and moments, and can be a component of another law. The kinds are
the `IndependentLaw` of each rule, the part of one that an `index` picks out, and the average of any of those
over a factor. `independent_of` finds the first inside the others.
"""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from jax import Array

from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.family import Family
from jaxtos._families.intervals import OpenEnds
from jaxtos._families.traits import HasTraits
from jaxtos._numerics.random import Level, Stream

# What `weigh` keeps for a draw: a pytree whose arrays end with the batch axes. Only the same law reads it.
W = TypeVar("W")
W_co = TypeVar("W_co", covariant=True)


class Window(NamedTuple):
    low: Array  # of the batch shape, and then the event shape
    high: Array
    is_point: Array  # where Y is conditioned on a value of probability zero, so that weights are densities


class WindowLaw(HasTraits, Protocol[W_co]):
    @property
    @abstractmethod
    def point_width(self) -> int:
        """How many values an evaluation keeps for each point, which sets the size of a chunk of points."""

    @abstractmethod
    def weigh(self, low: Array, high: Array, is_open: OpenEnds) -> tuple[W_co, Array | bool, Array]:
        """Returns the weights that a draw from [low, high] needs, `Window.is_point`, and their log total.

        The bounds are [*batch, *event], and `is_open` says which is known to be infinite. The total has the
        batch shape. It is the probability of the window, or the density of Y where the window is a point.
        """

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Returns the log density of Y at x, whose shape broadcasts with [*batch, *event]."""

    def given_random_factor(self, stream: Stream, draws: Array) -> tuple["WindowLaw", list[Array]]:
        """Draws the factor z from its prior, and returns the law given z, and `[z]`.

        With no factor it returns itself and `[]`.

        `draws` holds the indices of the draws. The law's batch shape broadcasts to `(len(draws), *batch)`.
        """
        return self, []

    @abstractmethod
    def map_members(self, function: Callable[[Family], Family]) -> Self:
        """Returns the same law over `function(member)` for each member. The function must be hashable."""

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        """Whether a whole block of evaluations takes less time than Python needs to make a call."""
        return False

    def favour_run_time(self, sites: int) -> AbstractContextManager[object]:
        """Returns a context in which to trace a program that evaluates the law in `sites` places.

        A law with few formulas enters `quick_compile_from_order(2)`. Any other changes nothing.
        """
        return nullcontext()


class ScalarWindowLaw(Family, WindowLaw[W], Generic[W]):
    """The law of a Y that is one number. A `member` is an index along the members of its groups."""

    @abstractmethod
    def log_density_by(self, x: Array, member: Array) -> Array:
        """Returns the log of the part of Y's density at x that `member` supplies. Both have one shape."""

    @abstractmethod
    def log_atom_by(self, x: Array, member: Array) -> Array:
        """Returns the log probability that Y is exactly x and that `member` supplies it."""

    def by_tails(self) -> Self:
        """Returns the same law, for a caller that needs only half-lines' masses to their last digits.

        Any other mass may then be a difference of tails, if that is quicker.
        """
        return self

    def invert(self, low: Array, high: Array, level: Level, log_mass: Array) -> Array:
        """Returns the quantile of Y at `level`, given the window [low, high] of this `log_mass`."""
        return self.search(low, high, level, log_mass)


class InWindow(Truncated):
    """The law of a scalar Y, given that it lies in its window."""

    base: ScalarWindowLaw

    def for_half_lines(self) -> Self:
        """Returns the same law, for a caller whose intervals each reach an end of the window.

        With no window those are half-lines, for which the base may have a quicker form.
        """
        return self.replace(base=self.base.by_tails()) if all(self.is_open) else self
