"""The chance that each component comes before the one that supplies Y, is that one, or comes after it.

Each chance is an integral over Y's window. They are the entries of one `Tally`, so all of them share their
nodes.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.group import concatenate, split_members
from jaxtos._law.deciding.law import Decided
from jaxtos._law.factor.scalar import mean_answer
from jaxtos._law.integrals import supply
from jaxtos._law.integrals.tally import Tally
from jaxtos._law.problem import ScalarProblem
from jaxtos._numerics.floats import finite_or, log_near_underflow
from jaxtos._numerics.logspace import log_sum, share
from jaxtos._paths.path_sum import INSIDE
from jaxtos._rules.independent import independent_of
from jaxtos._rules.order import OrderLaw


class KnownWindow(NamedTuple):
    """What is known of every element's window at trace time. Each fact spares some code."""

    is_open: bool  # at both ends
    is_one_value: bool
    may_be_point: bool


@dataclasses.dataclass(frozen=True)
class _Parts:
    """A `Question` that gives the log of each entry of a `Tally` over a window, less `log_unit`.

    An entry is an integral, or a density or an atom's mass where the window is a point.
    """

    cell: int
    window: KnownWindow
    log_floor: Array | float = -math.inf

    def with_floor(self, log_floor: Array) -> "_Parts":
        return dataclasses.replace(self, log_floor=log_floor)

    def __call__(
        self, law: OrderLaw | Decided, low: Array, high: Array, is_point: Array, log_unit: Array
    ) -> tuple[Array, object]:
        tally = (law.tally if isinstance(law, Decided) else Tally(law)).replace(
            cell=self.cell, log_unit=log_unit
        )
        shape, window = jnp.broadcast_shapes(law.batch_shape, low.shape), self.window
        base, low, high = tally.law, jnp.broadcast_to(low, shape), jnp.broadcast_to(high, shape)
        own = concatenate([*(weights := base.weigh(low, high, (False, False))[0])])
        if not window.is_one_value:
            floor = jnp.maximum(jnp.full_like(low, log_near_underflow(low)), self.log_floor)
            logs = supply.integrate(tally, low, high, floor, is_open=window.is_open).log_total
        elif base.has_atoms or base.may_be_infinite:
            logs = base.unless_unforeseen(low, tally.of_atoms(own))
        else:
            return base.unless_unforeseen(low, tally.of_densities(own)), weights
        if base.has_density and window.may_be_point:
            logs = jnp.where(is_point, tally.of_densities(own), logs)
        return logs, weights


def place_probabilities(problem: ScalarProblem, cell: int, window: KnownWindow) -> Array:
    """Returns the probability, given the window, that each component has the place that `cell` names.

    `UNDER` is before the one that supplies Y, `INSIDE` is that one, and `OVER` is after it. The result is
    [n, *batch] in the order of the groups, with 0 for an absent component. An element's are all NaN where any
    one missed its accuracy.

    Unless the cell is `INSIDE`, the members must have no copies.
    """
    base, groups = problem.base, independent_of(problem.base).groups
    if cell == INSIDE and len(groups) == groups[0].size == 1:  # every copy has an equal share
        return jnp.full((groups[0].copies, *problem.batch_shape), 1 / groups[0].copies, problem.low.dtype)
    points = problem.low, problem.high, problem.is_point, finite_or(lax.stop_gradient(problem.log_weight), 0)
    entries = 1 + sum(group.size for group in groups)
    logs = mean_answer(base, _Parts(cell, window), points, (entries, *problem.batch_shape))
    log_whole = log_sum(logs[:-1]) if cell == INSIDE else logs[-1]
    is_found = ~jnp.isnan(logs).any(0) & (log_whole > -jnp.inf)
    rows = split_members(jnp.where(is_found, share(logs[:-1], log_whole), jnp.nan), groups)
    found = jnp.concatenate([group.expand(x / group.copies) for group, x in zip(groups, rows, strict=True)])
    return independent_of(base).by_presence(found, 0 * found[0])
