"""One draw from the candidates of a few components, in straight-line code.

With nothing to share between draws, the general method spends its time on storing what passes between its
kernels. Here each family has one kernel, which gives a component's weights and its value inside the window.
One more kernel tilts those weights into plain floats, draws the box and selects Y. If the components are
wanted too, each family has a second kernel for its value outside the window.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.continuous.section import HasSection
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.arrays import Rows
from jaxtos._jax.fusion import materialize, together
from jaxtos._jax.node import Node, static
from jaxtos._law.deciding.law import Decided
from jaxtos._law.problem import Problem, build
from jaxtos._law.request import Request
from jaxtos._numerics.floats import finite_or
from jaxtos._numerics.logspace import is_swamped
from jaxtos._numerics.random import Stream
from jaxtos._numerics.selection import kth_smallest, with_head_start
from jaxtos._paths.path_sum import INSIDE, pick
from jaxtos._paths.tilting import Halves, tilt
from jaxtos._paths.unrolled import can_unroll, draw_box
from jaxtos._rules.count import Counted, KthSmallest
from jaxtos._rules.independent import independent_of
from jaxtos._rules.varying import VaryingRank
from jaxtos._rules.window_law import WindowLaw
from jaxtos._samplers.draws import Draws, Outcome
from jaxtos._samplers.sampler import ComponentSampler
from jaxtos._samplers.unrolled.candidates import Candidate, at_point, family_groups, in_box, in_window


class _Ranking(Node):
    """A rank, counted from its nearer end as `CountSum` holds it.

    Each list has a mask for each component, or is empty if the call has no `where`, or no `index`.
    """

    depth: int = static()
    is_mirrored: Array | bool
    head_start: Array | None
    present: list[Array]
    chosen: list[Array]  # by an `index`

    @staticmethod
    def of(law: WindowLaw) -> "_Ranking":
        counted = independent_of(law)
        assert isinstance(counted, KthSmallest | VaryingRank)
        return _Ranking(
            depth=counted.depth,
            is_mirrored=counted.is_mirrored,
            head_start=counted.head_start if isinstance(counted, VaryingRank) else None,
            present=[row for group in counted.groups if group.present is not None for row in group.present],
            chosen=[*jnp.unstack(law.chosen > 0, axis=-1)] if isinstance(law, Decided) else [],
        )


class _Selection(NamedTuple):
    y: Array  # NaN where the window has no weight
    log_weight: Array
    cells: list[Array]
    inside: list[Array]  # each component's value, were it in the window
    logs: list[Array]  # those that the odds between boxes come from


@jax.jit
def _select(candidates: list[Candidate], uniforms: Rows, rank: _Ranking) -> _Selection:
    """Draws a box by these uniforms, one for each component, and returns it with the Y that it gives."""
    weights, inside = (
        [x.weights.mirrored(rank.is_mirrored) for x in candidates],
        [x.value for x in candidates],
    )
    if rank.chosen:
        pairs = zip(weights, rank.chosen, strict=True)
        weights = [
            x._replace(log_pivot=jnp.where(is_chosen, x.log_pivot, -jnp.inf)) for x, is_chosen in pairs
        ]
    if rank.present:
        weights = [*map(Halves.if_present, weights, rank.present)]
    factors, log_unit = tilt(weights, rank.depth, rank.head_start)
    cells, total = draw_box(
        factors,
        [own.inside_given for own in weights],
        uniforms,
        depth=rank.depth,
        head_start=rank.head_start,
        is_mirrored=rank.is_mirrored,
    )
    sign = jnp.where(rank.is_mirrored, -1, jnp.ones((), log_unit.dtype))
    values = [sign * pick(cell, [-jnp.inf, x, jnp.inf]) for cell, x in zip(cells, inside, strict=True)]
    y = sign * kth_smallest(with_head_start(values, rank.depth, rank.head_start), rank.depth)
    logs = [x for own in weights for x in (own.log_pivot, own.log_odds)]
    return _Selection(jnp.where(total.mantissa > 0, y, jnp.nan), log_unit + total.log(), cells, inside, logs)


@dataclasses.dataclass(frozen=True)
class Unrolled(ComponentSampler):
    is_point: bool  # every window is known to be one finite value, which spares most of the code

    most_in_one_call = 0  # it has few kernels

    @staticmethod
    def can_take(law: WindowLaw, is_point: bool) -> bool:
        """Whether the law is one rank of few enough components, whose families all have sections.

        It may have an `index` only if every window `is_point`, since all that the index does there is to take
        the weight off the other components' pivots.
        """
        counted = law.base if isinstance(law, Decided) and is_point else law
        if not (isinstance(counted, Counted) and can_unroll(counted.n, counted.depth)):
            return False
        return all(isinstance(group.members, HasSection) for group in family_groups(counted))

    def _draw(
        self,
        stream: Stream,
        law: WindowLaw,
        low: Array,
        high: Array,
        is_open: OpenEnds,
        with_components: bool,
    ) -> tuple[Any, Array, Array]:
        """Returns one draw of Y or one `Outcome`, the window's log weight, and where the draw is sound."""
        counted, rank = independent_of(law), _Ranking.of(law)
        slots, first, batch = jnp.arange(counted.n), jnp.zeros(1, np.uint32), low.shape
        signed = materialize(stream.fork(1).signed_tails(slots, first, batch, low.dtype)[:, 0])

        def select(candidates: list[Candidate]) -> _Selection:
            if counted.n == 1 and not (rank.present or rank.chosen):
                ((weights, y),) = candidates
                return _Selection(y, weights.log_pivot, [jnp.full(batch, INSIDE, np.int8)], [y], [])
            uniforms = jnp.unstack(stream.fork(0).uniform(slots, first, batch, low.dtype)[:, 0])
            return _select(candidates, uniforms, rank)

        y, log_weight, cells, values, logs = (
            select(at_point(counted, low))
            if self.is_point
            else in_window(counted, low, high, is_open, signed, select)
        )
        if not with_components:
            return y[None], log_weight, ~jnp.isnan(y)
        # As in `Problem.has_shares`, the deepest member counts, which may be far less deep than the total.
        deepest = functools.reduce(jnp.minimum, [-abs(finite_or(x, 0)) for x in logs], jnp.zeros_like(y))
        y, log_weight, cells, deepest = together((y, log_weight, cells, deepest))
        box, inside = jnp.stack(cells), jnp.stack(values)
        components = counted.by_presence(in_box(counted, low, high, box, signed, inside), jnp.nan)
        tie_break = stream.fork(2).uniform(0, first, batch, low.dtype)[0]
        index = counted.deciding_index(counted.candidates(inside, box), y, tie_break)
        outcome = jax.tree.map(lambda x: x[None], Outcome(Draws(y, components, index), box))
        return outcome, log_weight, ~jnp.isnan(y) & ~is_swamped(jnp.maximum(log_weight, deepest))

    def draw(self, stream: Stream, problem: Problem, count: int) -> Array:
        return self._draw(stream, problem.base, problem.low, problem.high, problem.is_open, False)[0]

    def draw_components(self, stream: Stream, problem: Problem, count: int) -> Outcome:
        return self._draw(stream, problem.base, problem.low, problem.high, problem.is_open, True)[0]

    def solve_and_draw(
        self, stream: Stream, request: Request, count: int, *, with_components: bool
    ) -> tuple[Array | Outcome, Array, Array]:
        """Returns what its base does, with no `solve`: the kernels that draw also weigh the window."""
        law, low, high = build(request)
        drawn, log_weight, is_sound = self._draw(stream, law, low, high, request.is_open, with_components)
        return drawn, log_weight, request.has_valid_parameters(law) & (low <= high) & is_sound

    def work_space(self, request: Request) -> int:
        """Returns less than is needed, so that chunks are long: these kernels gain nothing from the cache."""
        return 2 if request.n > 1 else 0
