"""The path sum of one counted rank, whose graph is a band of counts. `recurrence` has its arithmetic.

It could be written as an `Automaton`, but a band needs shifts where an automaton needs gathers. A box is
drawn by running the recurrence forward once, and then walking backward through its stored chances in O(n).
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.random import Stream
from jaxtos._numerics.scaled import ScaledFloat
from jaxtos._paths import counting, half_line, recurrence, unrolled
from jaxtos._paths.counting import CountSum
from jaxtos._paths.path_sum import BoxSampler, RankPoint, Weights, look_up
from jaxtos._paths.recurrence import Counts, in_best_floats
from jaxtos._paths.summing import Number, Option, with_own_derivative
from jaxtos._paths.walk import chances_of, step_back

# Measured on 5 components: with no loop, one draw for each batch element takes 0.6 of the time, and a
# second more to compile. So that is for a large batch.
_LARGE_BATCH = 1024


def _is_one_kernel(weights: Weights, depth: int) -> bool:
    """Returns whether to sum with no loop, as few components do where a kernel's launch does not count."""
    return loops.quick_compile_from_order.value == 0 and unrolled.can_unroll(len(weights.pivot), depth)


def _rows(weights: Weights) -> list[Weights]:
    """Returns weights of shape [n, *batch] as a list with one entry for each component."""
    return [*map(Weights, *map(jnp.unstack, jax.tree.leaves(weights)))]


def _if_any(head_start: Option) -> Array | None:
    """Returns the head start as an array, or None if it is the Python integer 0."""
    return None if isinstance(head_start, int) and head_start == 0 else jnp.asarray(head_start)


def _forward(n: int, counts: Counts, factor: recurrence.Factors) -> tuple[Counts, tuple[Array, ...]]:
    """Returns the counts after one more of the n components, and the chances of the walk back through it."""
    ways = recurrence.ways(counts, counts.shifted(), factor)
    chances = chances_of(*(x for first, *others in ways for x in first.aligned(*others)))
    return materialize((recurrence.advance(counts, factor, n), chances))


@jax.jit(static_argnames="depth")
def _unrolled_box(
    factors: recurrence.Factors,
    inside_given: list[Array],
    uniforms: Array,
    head_start: Array,
    is_mirrored: Array,
    *,
    depth: int,
) -> Array:
    """Returns the cells of one box for each batch element, as int8 in the shape of `uniforms`.

    `uniforms` is [n, 1, *batch]. One kernel serves all the components, and its result has two bits for a
    cell.
    """
    rows = [recurrence.Factors(*(x[i] for x in factors)) for i in range(len(uniforms))]
    cells, _ = unrolled.draw_box(
        rows,
        [*zip(*inside_given, strict=True)],
        uniforms,
        depth=depth,
        head_start=head_start,
        is_mirrored=is_mirrored,
    )
    packed = functools.reduce(lambda packed, cell: 4 * packed + cell, cells[::-1], jnp.int32(0))
    packed = materialize(packed.astype(np.float32)).astype(np.int32)  # only a float can be stored alone
    shifts = along_new_axis(2 * np.arange(len(uniforms), dtype=np.int32), packed)
    return (packed >> shifts & 3).astype(np.int8)


@dataclasses.dataclass(frozen=True)
class BandedSum(CountSum):
    """The sum by a loop over the components, which keeps `depth` counts, and so takes O(n depth) time."""

    @staticmethod
    def states(depth: int) -> int:
        return depth

    @staticmethod
    def _with_chances(weights: Weights, **options: Option) -> tuple[Array, Weights]:
        return in_best_floats(recurrence.cell_chances, weights, **options)

    @classmethod
    def _with_slopes(cls, weights: Weights, **options: Option) -> tuple[Array, Weights]:
        """Returns the log total, with the cells' chances as its derivatives.

        That spares a small program the second form of `CountSum`. A window with an open end has `half_line`.
        """
        return cls._with_chances(weights, **options)

    @classmethod
    def _log_total(cls, weights: Weights, **options: Any) -> Array:
        if _is_one_kernel(weights, depth := options["depth"]):
            return unrolled.log_total(
                _rows(weights), options["is_point"], _if_any(options["head_start"]), depth=depth
            )
        return in_best_floats(recurrence.log_mass, weights, **options)[0]

    def log_total(self) -> Array:
        if not any(self.is_open):
            return super().log_total()

        def value(weights: Weights, **options: Option) -> Array:
            return in_best_floats(half_line.log_mass, weights, **options)[0]

        slopes = functools.partial(in_best_floats, half_line.slopes)
        options = {"depth": self.depth, "is_open_below": self.is_open[0]}
        return with_own_derivative(value, slopes, self.weights, self._width, **options)

    def _evaluate(self) -> RankPoint:
        def by_loops(weights: Weights, head_start: Array | None) -> RankPoint:
            start = 0 if head_start is None else head_start
            return in_best_floats(recurrence.evaluate, weights, head_start=start, depth=self.depth)[1]

        @jax.custom_jvp
        def at_once(weights: Weights, head_start: Array | None) -> RankPoint:
            (log_cdf, log_sf, log_density), shares = unrolled.evaluate(
                _rows(weights), head_start, depth=self.depth
            )
            return RankPoint(log_cdf, log_sf, log_density, jnp.stack(shares))

        at_once.defjvp(functools.partial(jax.jvp, by_loops))  # a formula would take a pass for each weight
        return (at_once if _is_one_kernel(self.weights, self.depth) else by_loops)(
            self.weights, _if_any(self.head_start)
        )

    def _chances(self, weights: Weights, number: Number, depth: int) -> tuple[Array, tuple[Array, ...]]:
        """Returns the log total, and the three tables of `walk.chances_of`, each as [n, depth, *batch]."""
        step = functools.partial(_forward, len(weights.pivot))
        factors = recurrence.factors_of(weights, self.is_point, number)
        counts, chances = recurrence.scan_components(step, factors, depth, self.head_start)
        return counts.post[-1].log(), chances

    def box_sampler(self) -> BoxSampler:
        weights, (n, *batch) = self.weights, self.weights.pivot.shape
        _, chances = in_best_floats(self._chances, weights, depth=self.depth)
        inside_given = materialize(counting.inside_given(weights, self.is_point))

        def draw(stream: Stream, draws: Array) -> Array:
            def uniform(slots: Array) -> Array:
                return stream.uniform(slots, draws, tuple(batch), weights.pivot.dtype)

            if len(draws) == 1 and unrolled.can_unroll(n, self.depth) and math.prod(batch) >= _LARGE_BATCH:
                factors = recurrence.factors_of(weights, self.is_point, ScaledFloat)
                flags = self.head_start, self.is_mirrored
                return _unrolled_box(factors, inside_given, uniform(jnp.arange(n)), *flags, depth=self.depth)

            def step(state: Array, row: tuple[Array, tuple[Array, ...], list[Array]]) -> tuple[Array, Array]:
                slot, tables, inside_given = row
                chances = [look_up(table, state >> 1) for table in tables]
                return step_back(state, uniform(slot), chances, inside_given, self.is_mirrored)

            start = jnp.full((len(draws), *batch), 2 * (self.depth - 1), np.int32)
            return loops.scan(step, start, (jnp.arange(n), chances, inside_given), reverse=True)[1]

        return draw
