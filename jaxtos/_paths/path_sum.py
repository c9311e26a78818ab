"""The sum over the boxes of an event.

The bounds of a window cut the line into cells. A box gives each component one cell, and its probability is
the product of the cells' probabilities. The event "Y is in the window" is a disjoint union of boxes. Read
component by component, those boxes are the paths through a small graph, so dynamic programming sums them
with no subtraction, and a walk along the graph draws one.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxtos._numerics.choice import take
from jaxtos._numerics.random import Stream

UNDER, INSIDE, OVER = range(3)  # the cells of one window
_MOST_SELECTED = 8  # measured: a chain of more selects is slower than a gather

# From a stream and a vector of draw indices, the cell of each component, as [n, draws, *batch].
BoxSampler = Callable[[Stream, Array], Array]


class PathSum(Protocol):
    """The boxes of one event, together with the log weight of each cell of each component."""

    @abstractmethod
    def log_total(self) -> Array:
        """The log of the sum over all boxes, of the batch shape.

        Its derivative with respect to a log weight is the probability of that cell, given the event.
        """

    @abstractmethod
    def box_sampler(self) -> BoxSampler:
        """Does the work that all draws share, and returns a function that draws boxes by their weight."""


def pick(index: Array, options: Sequence[Array | float] | Array) -> Array:
    """`options[index]`, elementwise, by a chain of selects. Those vectorise, and a gather does not."""
    found = jnp.asarray(options[0])
    for i in range(1, len(options)):
        found = jnp.where(index == i, options[i], found)
    return found


def look_up(table: Array, index: Array) -> Array:
    """`pick` from the first axis of a table of any length."""
    return take(jnp.moveaxis(table, 0, -1), index) if len(table) > _MOST_SELECTED else pick(index, table)
