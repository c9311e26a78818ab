"""Makes the count that a rank needs a typical one, however far out the window is.

With component j as the pivot, those before it count if they are up to `high`, and those after it if they
are under `low`. Just `count` of them must do so. Multiplying every counting weight by one number, the tilt,
keeps the chances of all boxes. It is chosen so that `count` is within 1/2 of the mean, for the heaviest
pivots. Those then reach it with a chance of about one over the count's spread, so plain floats suffice, and
any error that is small beside 1 is small beside the total. Pivots that leave the mean far off are dropped.

The components are on the last axis here, and a value for all of them has a last axis of length 1.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.fusion import materialize
from jaxtos._jax.node import Node
from jaxtos._numerics.elementary import log1p
from jaxtos._numerics.floats import clamp, epsilon, finite_or, is_double, smallest
from jaxtos._numerics.logspace import difference, log_add, share, softplus
from jaxtos._numerics.running import running_sum
from jaxtos._paths.path_sum import Weights

# In float32 and float64: what is e**-this of the total is left out. That is a few roundings.
NEGLIGIBLE = (15, 33)
_FURTHEST = 30  # a log tilt this far from a component's own log odds leaves it no doubt, among 1e12 others
_MOST_STEPS = 100  # each at least halves what is left to do, or doubles what has been done


class Edges(NamedTuple):
    """The tilted weights of a component that is not the pivot, in the unit that makes `up_to + above` 1."""

    below: Array
    up_to: Array
    rest: Array
    above: Array

    @property
    def from_low(self) -> tuple[Array, Array]:
        """The chances that a component counts and that it does not, when it comes after the pivot."""
        is_lost = self.below + self.rest < smallest(self.rest) ** 0.5  # then no earlier pivot has any weight
        total = jnp.where(is_lost, 1, self.below + self.rest)
        return self.below / total, jnp.where(is_lost, 1, self.rest / total)


class Reach(NamedTuple):
    """Which components are kept as possible pivots, and how far the count then strays."""

    is_early: Array  # all of them come after this component
    is_late: Array  # all come before it
    variance: Array  # of the count, for a pivot that makes its mean right
    spread: Array  # none leaves the mean further than this from where it should be


class Centred(Node):
    """A rank's path sum after the tilt, as `circle` and `tree` take it.

    `count` is how many others must count. `edges` and `pivot` are plain weights, as [*batch, n].
    """

    is_mirrored: Array  # where the others are counted from the far end, so that the tilt is at least 1
    count: Array
    edges: Edges
    reach: Reach
    pivot: Array  # the heaviest is 1
    log_tilt: Array
    log_heaviest: Array  # the unit of `pivot`, times the tilt
    log_unit: Array  # of the total


def furthest(variance: Array | float, like: Array) -> Array | float:
    """Returns how far the mean of a count with this variance must move to make its old value negligible.

    It is Chernoff's bound, for the precision of `like`.
    """
    return (2 * NEGLIGIBLE[is_double(like)] * variance) ** 0.5 + NEGLIGIBLE[is_double(like)] + 2


def _total(x: Array) -> Array:
    """Returns the sum over the components, with a last axis of length 1."""
    return x.sum(-1, keepdims=True, dtype=np.int32 if x.dtype == bool else None)


def _split(log_odds: Array) -> tuple[Array, Array]:
    """Whether a component is likelier to count than not, and the odds of the less likely."""
    return log_odds > 0, jnp.exp(jnp.where(log_odds > 0, -log_odds, log_odds))


def _excess(log_odds: Array, count: Array) -> tuple[Array, Array]:
    """By how much the mean number that count is over `count` + 1/2, and the variance of that number."""
    is_likely, odds = _split(log_odds)
    minor = odds / (1 + odds)
    whole = (_total(is_likely) - count).astype(odds.dtype) - 0.5
    return whole + _total(jnp.where(is_likely, -minor, minor)), _total(minor * (1 - minor))


def solve_tilt(log_odds: Array, count: Array, may_fall: Array) -> Array:
    """Returns the log tilt, within ±`_FURTHEST`, that leaves almost no `_excess` when added to `log_odds`.

    It starts from 0, and a step may lower it only where `may_fall`. The variance grows no faster than the
    tilt, so no step overshoots.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, old, _ = state
        excess, variance = _excess(log_odds + old, count)
        is_off = (jnp.abs(excess) > 0.2 + 0.05 * jnp.sqrt(variance)) & ((excess < 0) | may_fall)
        new = clamp(old - jnp.sign(excess) * jnp.log1p(jnp.abs(excess) / variance), -_FURTHEST, _FURTHEST)
        return steps + 1, jnp.where(is_off, new, old), is_off & (new != old)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _MOST_STEPS) & loops.anywhere(state[2], ask_devices=True)

    zeros = jnp.zeros_like(log_odds[..., :1])
    return loops.while_loop(goes_on, step, (jnp.int32(0), zeros, zeros == 0))[1]


def _find_tilt(log_odds: Array, count: Array) -> tuple[Array, Array]:
    """Returns the log tilt that centres the count, as two parts to be added in turn.

    The first is 0 unless the tilt is huge. It then just cancels one component's log odds.
    """
    near = solve_tilt(log_odds, count, jnp.array(False))
    is_far = near == _FURTHEST

    def from_rank() -> tuple[Array, Array]:
        ranked = -jnp.take_along_axis(jnp.sort(-log_odds), count, -1, mode="clip")
        least = finite_or(log_odds, 0).min(-1, keepdims=True)  # if too few can count, then all those do
        start = jnp.where(is_far, jnp.maximum(-finite_or(ranked, least), 0), 0)
        return start, jnp.where(is_far, solve_tilt(log_odds + start, count, is_far), near)

    return loops.refine_if(is_far, from_rank, (jnp.zeros_like(near), near))


def _log_units(weights: Weights, up_to: Array, tilted_odds: Array, log_tilt: Array) -> Array:
    """Returns the log unit of each tilted component, without the tilt itself for one that is likely to count.

    A million roundings could add up, so a small tilt gives small terms, and a sum that is 1 to within
    rounding counts as 1.
    """
    is_likely, odds = _split(tilted_odds)
    is_large = is_likely & (log_tilt > 1)
    change = jnp.where(is_likely, jnp.expm1(jnp.minimum(log_tilt, 1)), jnp.expm1(-log_tilt))
    log_major = log1p(jnp.where(is_large, odds, change * odds / (1 + odds)))
    log_prior = -softplus(jnp.where(is_large, difference(weights.above, up_to), 0))
    log_sum = log_add(up_to, weights.above)
    log_sum = jnp.where(jnp.abs(log_sum) < 8 * epsilon(log_sum), 0, log_sum)
    return log_sum + jnp.where(is_large, log_prior + log_major, -log_major)


def _narrowed(edges: Edges, excess: Array) -> tuple[Edges, Reach]:
    """Returns the edges and the reach, once every pivot whose mean count is out of reach has been dropped.

    A component that lies to one side of all the remaining pivots gets that side's weights on both pairs of
    its edges. `excess` is that of the mean count with the last component as the pivot.
    """
    fixed = lax.stop_gradient(edges)
    low, not_low = fixed.from_low
    rises = jnp.moveaxis(running_sum(jnp.moveaxis(fixed.up_to - low, -1, 0), reverse=True), 0, -1)
    variance = _total(jnp.where(excess < rises, fixed.up_to * fixed.above, low * not_low))
    limit = furthest(variance, excess)
    is_early, is_late = excess - rises + 1 < -limit, excess - rises > limit
    below, rest = jnp.where(is_early, edges.up_to, edges.below), jnp.where(is_early, edges.above, edges.rest)
    up_to, above = jnp.where(is_late, edges.below, edges.up_to), jnp.where(is_late, edges.rest, edges.above)
    spread = jnp.minimum(limit, rises[..., :1] + jnp.abs(excess)) + 1
    return Edges(below, up_to, rest, above), Reach(is_early, is_late, variance, spread)


def centre(weights: Weights, is_point: Array | bool, count: Array | int) -> Centred:
    """Returns the tilted weights for the event that the rank `count + 1` is in the window.

    `weights` is [n, *batch], and `is_point` and `count` broadcast to the batch.
    """
    n, *batch = weights.pivot.shape
    weights = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), weights)
    is_point, count = (jnp.broadcast_to(x, batch)[..., None] for x in (is_point, jnp.int32(count)))
    fixed = lax.stop_gradient(weights).masses(is_point)
    is_mirrored = _excess(difference(fixed.below, fixed.rest), count)[0] > 0
    weights, count = weights.mirrored(is_mirrored), jnp.where(is_mirrored, n - 1 - count, count)
    masses = weights.masses(is_point)
    up_to = materialize(masses.up_to)
    log_odds = difference(up_to, masses.above)
    start, more = _find_tilt(lax.stop_gradient(log_odds), count)
    log_tilt, log_odds = start + more, (log_odds + start) + more

    is_likely, odds = _split(log_odds)
    high, not_high = jnp.where(is_likely, 1, odds) / (1 + odds), jnp.where(is_likely, odds, 1) / (1 + odds)
    inside = high * share(masses.inside, up_to) * jnp.exp(-log_tilt)
    edges = materialize(Edges(high * share(masses.below, up_to), high, not_high + inside, not_high))
    edges, reach = _narrowed(edges, _excess(lax.stop_gradient(log_odds), count)[0])

    # Rounding must not give a weight to a pivot that leaves too few that can count, or too many that must.
    can, must = up_to > -jnp.inf, (masses.inside == -jnp.inf) & (masses.above == -jnp.inf)
    can_pivot = (_total(can) - can >= count) & (_total(must) - must <= count)
    logs = weights.pivot - finite_or(jnp.where(is_likely, up_to, masses.above), 0)
    logs = jnp.where(is_likely, logs, (logs + start) + more) - log1p(odds)
    logs = materialize(jnp.where(can_pivot & ~reach.is_early & ~reach.is_late, logs, -jnp.inf))
    log_heaviest = lax.stop_gradient(logs).max(-1, keepdims=True)
    spare_tilts = (_total(is_likely) - count - 1).astype(odds.dtype)
    log_unit = _total(_log_units(weights, up_to, log_odds, log_tilt)) + spare_tilts * log_tilt
    pivot = share(logs, log_heaviest)
    return Centred(is_mirrored, count, edges, reach, pivot, log_tilt, log_heaviest, log_unit + log_heaviest)


def most_spread(n: int, depth: int, like: Array) -> int:
    """Returns a static bound on `Reach.spread` for n components at this depth, in the dtype of `like`."""
    return math.ceil(furthest(min(n / 4, depth + 1), like)) + 2
