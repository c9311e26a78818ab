"""The law of Y, as the queries and the samplers see it.

A `WindowLaw` can weigh a window and give a density. If Y is one number it is a `ScalarWindowLaw`, which is
a `Family` too: it then has tails, quantiles and moments, and can be a component of another law. The kinds
are the `IndependentLaw` of each rule, and the average of any of those over a factor.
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
        """The weights that a draw from this window needs, `Window.is_point`, and the log of their total.

        The total is the probability of the window, or the density of Y where the window is a point.
        """

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """At x, whose shape broadcasts with the batch shape and then the event shape."""

    def given_random_factor(self, stream: Stream, draws: Array) -> tuple["WindowLaw", list[Array]]:
        """The law given z, a draw of the factor from its prior, and `[z]`. With no factor, itself and `[]`.

        `draws` holds the indices of the draws. The law's batch shape broadcasts to `(len(draws), *batch)`.
        """
        return self, []

    @abstractmethod
    def map_members(self, function: Callable[[Family], Family]) -> Self:
        """The same rule over `function(component)` for each component. The function must be hashable."""

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        """Whether a whole block of evaluations takes less time than Python needs to make a call."""
        return False

    def favour_run_time(self, sites: int) -> AbstractContextManager[object]:
        """A context in which to trace a program that evaluates the law in `sites` places.

        A law with few formulas enters `quick_compile_from_order(2)`. Any other changes nothing.
        """
        return nullcontext()


class ScalarWindowLaw(Family, WindowLaw[W], Generic[W]):
    """The law of a Y that is one number. A `member` is an index along the members of its groups."""

    @abstractmethod
    def log_density_by(self, x: Array, member: Array) -> Array:
        """The log of the part of the density at x that one member supplies. The two have one shape."""

    @abstractmethod
    def log_atom_by(self, x: Array, member: Array) -> Array:
        """The same for the mass of an atom."""

    def by_tails(self) -> Self:
        """The same law, for a caller that needs only the masses of half-lines to their last digits.

        Any other mass may then be a difference of tails, if that is quicker.
        """
        return self

    def invert(self, low: Array, high: Array, level: Level, log_mass: Array) -> Array:
        """The quantile of Y at `level`, given the window [low, high], whose log mass is known."""
        return self.search(low, high, level, log_mass)


class InWindow(Truncated):
    """The law of a scalar Y, given that it lies in its window."""

    base: ScalarWindowLaw

    def for_half_lines(self) -> Self:
        """For a caller whose intervals each reach an end of the window."""
        return self.replace(base=self.base.by_tails()) if all(self.is_open) else self
