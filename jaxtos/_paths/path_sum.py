"""The sum over the boxes of an event.

The bounds of a window cut the line into cells. A box gives each component one cell, and its probability is
the product of the cells' probabilities. The event "Y is in the window" is a disjoint union of boxes. Read
component by component, those boxes are the paths through a small graph, so dynamic programming sums them,
and a walk along the graph draws one.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._jax.node import Node
from jaxtos._numerics.choice import take
from jaxtos._numerics.random import Stream

UNDER, INSIDE, OVER = range(3)  # the cells of one window
_MOST_SELECTED = 8  # measured: a chain of more selects is slower than a gather

# From a stream and a vector of draw indices, the cell of each component, as [n, draws, *batch].
BoxSampler = Callable[[Stream, Array], Array]


class Weights(Node):
    """The log weights of a component's three edges: it lies under the window, is the pivot, or lies over it.

    The total is linear in the pivots' weights. So masses give Y's mass, and densities its density.
    """

    below: Array
    pivot: Array
    above: Array

    @staticmethod
    def over(masses: IntervalMasses) -> "Weights":
        """Returns the weights of a window, whose pivot is the log mass inside it."""
        return Weights(masses.below, masses.inside, masses.above)

    @staticmethod
    def at(point: Point) -> "Weights":
        """Returns the weights of a single point, whose pivot is the log density there."""
        return Weights(point.log_cdf, point.log_density, point.log_sf)

    def masses(self, is_point: Array | bool) -> IntervalMasses:
        """Returns the log probabilities of the three cells. Where `is_point`, the middle one is -inf."""
        return IntervalMasses(self.below, jnp.where(is_point, -jnp.inf, self.pivot), self.above)

    def mirrored(self, where: Array | bool) -> "Weights":
        """Returns the weights with `below` and `above` swapped where the mask `where` holds."""
        return Weights.over(IntervalMasses(self.below, self.pivot, self.above).mirrored(where))

    def both_tails(self) -> "Weights":
        """From the weights at a point, returns those of the half-lines under it and over it.

        Each field goes from [n, *batch] to [n, 2, *batch], with the lower half-line first.
        """
        none = jnp.full_like(self.below, -jnp.inf)
        pairs = (none, self.below), (self.below, self.above), (self.above, none)
        return Weights(*(jnp.stack(pair, 1) for pair in pairs))

    def stacked(self) -> Array:
        """Returns `below`, `pivot` and `above`, each [n, *batch], as one array [n, 3, *batch]."""
        return jnp.stack([self.below, self.pivot, self.above], 1)


class RankPoint(NamedTuple):
    """The law of Y at one point. The logs have the batch shape, and `shares` is [n, *batch]."""

    log_cdf: Array
    log_sf: Array
    log_density: Array
    shares: Array  # the chance that each component supplies Y


class PathSum(Protocol):
    """The boxes of one event, together with the log weight of each cell of each component.

    The probabilities of a component's cells add up to 1. Every kind passes one test of this contract.
    """

    @abstractmethod
    def log_total(self) -> Array:
        """Returns the log of the sum over all boxes, in the batch shape.

        While the probabilities still add up to 1, it moves by the sum of each cell's chance times the change
        in its log weight. Any other change has no meaning, and the kinds differ in it.
        """

    @abstractmethod
    def cell_chances(self) -> Array:
        """The probability of each cell of each component given the event, as [n, cells, *batch]."""

    @abstractmethod
    def box_sampler(self) -> BoxSampler:
        """Does the work that all draws share, and returns a function that draws boxes by their weight."""


class ScalarPathSum(PathSum, Protocol):
    """The path sum of a Y that is one number, so that a window has three cells."""

    @abstractmethod
    def evaluate(self) -> RankPoint:
        """Returns Y's log tails and log density at a point, and each component's share of that density.

        The sum must have been built from the weights at that point.
        """


def pick(index: Array, options: Sequence[Array | float] | Array) -> Array:
    """Returns `options[index]` elementwise, where the options and `index` broadcast together.

    It is a chain of selects, since those vectorise and a gather does not.
    """
    found = jnp.asarray(options[0])
    for i in range(1, len(options)):
        found = jnp.where(index == i, options[i], found)
    return found


def look_up(table: Array, index: Array) -> Array:
    """Returns each batch element's entry `index` of a table [entries, *batch], as `pick` does.

    `index` broadcasts with the batch. A long table is read by a gather.
    """
    return take(jnp.moveaxis(table, 0, -1), index) if len(table) > _MOST_SELECTED else pick(index, table)
