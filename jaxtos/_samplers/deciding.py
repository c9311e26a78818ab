"""Draws given which components may supply Y: Y from its integral's panels, then the rest given Y.

Given Y, the box is that of a window that is a point, with no weight on the other components' pivots.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import concatenate
from jaxtos._jax.chunks import map_indices
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._law.deciding.law import LANES, Decided, Decision
from jaxtos._law.integrals import supply
from jaxtos._law.integrals.panels import PanelSampler
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.choice import invert_rows
from jaxtos._numerics.logspace import log_sum, share
from jaxtos._numerics.random import DrawStream, Stream
from jaxtos._paths.path_sum import INSIDE, UNDER, Weights
from jaxtos._rules.order import spread_atoms
from jaxtos._rules.window_law import Window
from jaxtos._samplers.boxes import component_levels, draws_first
from jaxtos._samplers.draws import Draws, Outcome
from jaxtos._samplers.pivot import Pivot
from jaxtos._samplers.sampler import ComponentSampler

DecidedProblem = Problem[Decided, Decision]


def _value_sampler(problem: DecidedProblem) -> PanelSampler:
    """Returns a function that draws Y given the window and the index. See `PanelSampler`."""
    law, low, batch = problem.base, problem.low, problem.batch_shape
    decision = problem.weights or law.weigh(low, problem.high, problem.is_open)[0]
    if (supplied := decision.supplied) is None:
        return lambda _, draws: (jnp.broadcast_to(low, (len(draws), *batch)),) * 3
    draw_inside = supply.sampler(supplied, law.tally, low, problem.high, is_open=all(law.is_open))

    def draw(stream: Stream, draws: Array) -> tuple[Array, Array, Array]:
        y, start, end = (jnp.where(problem.is_point, low, x) for x in draw_inside(stream, draws))
        return materialize((y, start, end))

    return draw


def _draw_box(law: Decided, own: Weights, is_point: Array | bool, stream: Stream) -> tuple[Array, Array]:
    """Returns a box, [n, *shape], and the index of the component that supplies Y, for one draw each.

    `own` holds the members' weights around the value that was drawn for Y, as [members, *shape].

    Ties are spread over a tiny interval. A box's chance is a polynomial across it, so the pivot's place there
    can be drawn among the nodes of an exact quadrature. Any other component ties by its share of its cell.
    """
    base, like, one = law.base, own.pivot[0], jnp.zeros(1, np.uint32)
    masses = Weights.over(own.masses(is_point))
    spread, log_widths = spread_atoms(base, masses)
    spread = law.tally.among_chosen(
        spread.replace(pivot=jnp.broadcast_to(own.pivot[:, None], spread.pivot.shape))
    )
    place = jnp.zeros(like.shape, np.int32)
    if len(log_widths) > 1:
        logs = base.density_of(spread) + log_widths
        place = invert_rows(
            share(logs, log_sum(logs)), stream.fork(0).uniform(0, one, like.shape, like.dtype)[0]
        )
    spread = materialize(jax.tree.map(lambda x: jnp.take_along_axis(x, place[None, None], 1)[:, 0], spread))
    box = base.paths(base.split(spread), True, (False, False)).box_sampler()(stream.fork(1), one)[:, 0]
    index = jnp.where(box == INSIDE, lax.broadcasted_iota(np.int32, box.shape, 0), 0).max(0)
    if base.has_atoms or base.may_be_infinite:
        apart = jnp.where(box == UNDER, share(own.below, spread.below), share(own.above, spread.above))
        u = stream.fork(2).uniform(jnp.arange(base.n), one, like.shape, like.dtype)[:, 0]
        box = jnp.where((u >= apart) & (masses.pivot > -jnp.inf), INSIDE, box).astype(box.dtype)
    return box, index


class GivenIndex(ComponentSampler):
    """The pivot method for a call with an `index`."""

    def draw(self, stream: Stream, problem: DecidedProblem, count: int) -> Array:
        draw_values = _value_sampler(problem)
        return map_indices(lambda draws: draw_values(stream.fork(0), draws)[0], count, 32 * problem.low.size)

    def draw_components(self, stream: Stream, problem: DecidedProblem, count: int) -> Outcome:
        law, draw_values = problem.base.base, _value_sampler(problem)

        def chunk(draws: Array) -> Outcome:
            y, start, end = draw_values(stream.fork(0), draws)
            with quick_compile_from_order(0):
                weights, is_point, _ = law.weigh(start, end, (False, False))
                choices = DrawStream(stream.seed, stream.fork(1), draws)
                box, index = _draw_box(problem.base, concatenate([*weights]), is_point, choices)
                levels = component_levels(stream.fork(2), problem, draws)
                values = law.draw_in_box(Window(start, end, jnp.asarray(is_point)), weights, levels, box)
            values = law.by_presence(jnp.where(box == INSIDE, y, values), jnp.nan)
            return jax.tree.map(lambda x: draws_first(x, problem), Outcome(Draws(y, values, index), box))

        return map_indices(chunk, count, (32 + law.point_width) * problem.low.size)

    def work_space(self, request: Request) -> int:
        return LANES * request.rule.work_space(request.n)

    def check(self, request: Request) -> None:
        Pivot().check(request)
