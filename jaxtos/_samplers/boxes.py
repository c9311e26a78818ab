"""Methods that draw a box of the event, and then a point in that box.

Given a box, the components are independent and each is cut to its own cell (see `_rules/independent.py`). So
the methods differ only in how they draw the box, and the rest is here.
"""

from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.chunks import map_indices
from jaxtos._jax.device import current_device
from jaxtos._law.problem import IndependentProblem, Problem
from jaxtos._numerics.random import Level, Stream
from jaxtos._paths.path_sum import INSIDE, BoxSampler
from jaxtos._rules.independent import independent_of
from jaxtos._samplers.draws import Draws, Outcome
from jaxtos._samplers.sampler import ComponentSampler

# Measured at n = 1,000: a walk launches kernels for each component, so it gains from chunks 4 times longer.
_LONG_WALK, _STRETCH = 256, 4


def component_levels(stream: Stream, problem: Problem, draws: Array) -> Level:
    """Returns a uniform level for each component and each draw index, as [n, draws, *batch]."""
    slots = jnp.arange(independent_of(problem.base).n)
    return stream.levels(slots, draws, problem.batch_shape, problem.low.dtype)


def draws_first(x: Array, problem: Problem) -> Array:
    """Moves the axis of draws, which lies just before the batch, to the front."""
    return jnp.moveaxis(x, -1 - len(problem.batch_shape), 0)


def fill(problem: IndependentProblem, box: Array, levels: Level, tie_break: Array) -> Draws:
    """Returns the `Draws` at these levels within a box. Both are [n, draws, *batch].

    Any axis of components or of ranks comes first in the result. The uniform `tie_break` puts ties in a
    random order.
    """
    law = problem.base
    values = law.draw_in_box(problem.window, problem.weights, levels, box)
    y = law.select(candidates := law.candidates(values, box))
    return Draws(y, law.by_presence(values, jnp.nan), law.deciding_index(candidates, y, tie_break))


class BoxMethod(ComponentSampler):
    """A method for independent components. A subclass says how a box is drawn."""

    @abstractmethod
    def box_sampler(self, problem: Problem) -> BoxSampler:
        """Returns a function that draws boxes by their probability, for a window with a finite end."""

    def _boxes(self, problem: IndependentProblem) -> BoxSampler:
        """Returns `box_sampler(problem)`, or with no window a sampler that puts every component inside."""
        if not all(problem.is_open):
            return self.box_sampler(problem)
        return lambda _, draws: jnp.full((problem.base.n, len(draws), *problem.batch_shape), INSIDE, np.int8)

    def draw(self, stream: Stream, problem: IndependentProblem, count: int) -> Array:
        law, draw_boxes = problem.base, self._boxes(problem)
        choices, positions = stream.fork(0), stream.fork(1)

        def chunk(draws: Array) -> Array:
            levels = component_levels(positions, problem, draws)
            if all(problem.is_open):
                values = law.draw_freely(levels)
            else:
                values = law.draw_candidates(
                    problem.window, problem.weights, levels, lambda: draw_boxes(choices, draws)
                )
            return draws_first(law.select(values), problem)

        is_one_pass = law.n == 1 and not law.is_searched and not law.has_atoms
        width = 0 if is_one_pass else law.n * problem.log_weight.size
        is_long_walk = law.n > _LONG_WALK and law.size.is_serial and not current_device().is_wide
        return map_indices(chunk, count, width // _STRETCH if is_long_walk else width)

    def draw_components(self, stream: Stream, problem: IndependentProblem, count: int) -> Outcome:
        (choices, positions, ties), draw_boxes = map(stream.fork, range(3)), self._boxes(problem)

        def chunk(draws: Array) -> Outcome:
            box = draw_boxes(choices, draws)
            tie_break = ties.uniform(0, draws, problem.batch_shape, problem.low.dtype)
            found = fill(problem, box, component_levels(positions, problem, draws), tie_break)
            return jax.tree.map(lambda x: draws_first(x, problem), Outcome(found, box))

        return map_indices(chunk, count, 3 * problem.base.n * problem.log_weight.size)
