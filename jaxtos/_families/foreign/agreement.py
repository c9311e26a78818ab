"""The test of whether a class is what it seems: over any step, its cdf must rise by its density's integral.

Two walks go out from the centre, one into each tail. A step that fails is cut short and tried again, so a
walk closes in on whatever makes it fail. A kink or a narrow mode passes once the step resolves it. A jump
still fails between two neighbouring floats, and a density that is not the cdf's leaves a growing drift.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.foreign.functions import OwnLaw, own_tails
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._numerics.floats import clamp, finite_or, next_down, next_up, number_or, saturate, smallest
from jaxtos._numerics.quadrature.rules import gauss_rule

# Each pair is for float32 and float64.
LEAST_JUMP = (2e-4, 1e-7)  # a smaller one is under the stated accuracy of a mass in the bulk
_DEEPEST = (1e-6, 1e-10)  # the tail at which a walk ends
_LEAST_SHARE = 0.01  # of its tail, which a jump further out must have
_MOST_DRIFT = 100  # in `LEAST_JUMP`: the errors of the steps that pass add up to less
_MOST_STEPS = 2**14  # a jump in the density takes about 12 and 30
_NODES = 4  # of the Gauss rule, which then passes a step of two to four e-folds
MOST_SPIKE = 200  # a density like x**(1 / 200 - 1) rises so many times its own width over the first float


class Verdict(NamedTuple):
    agrees: Array
    has_gap: Array  # the density is 0 somewhere between the ends


class _Walks(NamedTuple):
    """The lower walk and the upper, on the first axis."""

    x: Array
    tail: Array  # at x
    target: Array  # of the next step
    drift: Array
    has_gap: Array
    has_failed: Array
    is_stuck: Array  # at a step of the cdf that is small enough to be its noise
    goes_on: Array


@formula
def _advance(
    old: _Walks, log_tail: Array, densities: list[Array], limits: tuple[Array, ...], *, rounding: float
) -> _Walks:
    edge, beyond, noise, first_step, is_first = limits
    least, width = LEAST_JUMP[rounding < 1e-10], jnp.abs(old.target - old.x)
    tail, weights = number_or(jnp.exp(log_tail), 0), np.polynomial.legendre.leggauss(_NODES)[1] / 2
    density = sum(float(weight) * x for weight, x in zip(weights, densities, strict=True))
    excess = old.tail - tail - finite_or(density * width, 0)
    allowed = jnp.minimum(least, _LEAST_SHARE * old.tail) + 16 * (noise + rounding * old.tail)
    allowed += finite_or(4 * rounding * jnp.abs(old.x) * density, 0)  # what the rounding of x explains
    neighbour = jnp.where(edge > old.x, next_up(old.x), next_down(old.x))
    is_last_try = (old.target == neighbour) & old.goes_on
    is_spike = is_last_try & ~(excess > MOST_SPIKE * density * width)
    passes = (jnp.abs(excess) <= allowed) | is_spike | is_first
    counts = passes & old.goes_on & ~is_first
    x, tail = jnp.where(counts, old.target, old.x), jnp.where(counts | is_first, tail, old.tail)
    drift = old.drift + jnp.where(counts & (jnp.abs(excess) <= 2 * least), excess, 0)
    is_stuck = old.is_stuck | (is_last_try & ~passes)
    has_failed = (
        old.has_failed | (is_last_try & ~passes & (excess > least)) | (jnp.abs(drift) > _MOST_DRIFT * least)
    )

    # The rule's error grows as the eighth power of the step.
    growth = clamp(0.85 * (allowed / jnp.abs(excess)) ** 0.125, 0.25, jnp.where(passes, 4, 0.5))
    step = jnp.where(is_first, first_step, width * number_or(growth, 0.25))
    onward = jnp.where(edge > x, clamp(x + step, next_up(x), edge), clamp(x - step, edge, next_down(x)))
    is_empty = counts & ((densities[1] == 0) | (densities[2] == 0))
    is_deep = tail - beyond <= _DEEPEST[rounding < 1e-10] + 64 * (noise + rounding * tail)
    goes_on = old.goes_on & ~has_failed & ~is_stuck & (x != edge) & ~is_deep
    return _Walks(
        x, tail, saturate(onward), drift, old.has_gap | (is_empty & ~is_deep), has_failed, is_stuck, goes_on
    )


def walk(
    law: OwnLaw, centre: Array, step: Array, edges: Array, beyond: Array, noise: Callable[[Array], Array]
) -> Verdict:
    """From `centre`, with that first step, to the two `edges` on the first axis, or into negligible tails.

    `beyond` is the mass past each edge, and `noise` gives the absolute error of the two tails at two points.
    """
    nodes = along_new_axis(gauss_rule(_NODES, centre.dtype)[0], edges)
    is_upper = along_new_axis([0, 1], centre) == 1

    def one_step(state: tuple[Array, _Walks]) -> tuple[Array, _Walks]:
        count, old = state
        log_cdf, log_sf = own_tails(law, old.target)
        logs = law("log_density", old.x + (old.target - old.x) * nodes)
        limits = edges, beyond, noise(old.target), step, count == 0
        densities = [*jnp.unstack(number_or(jnp.exp(logs), 0))]
        return count + 1, _advance(
            old, jnp.where(is_upper, log_sf, log_cdf), densities, limits, rounding=law.epsilon
        )

    def goes_on(state: tuple[Array, _Walks]) -> Array:
        return (state[0] < _MOST_STEPS) & loops.anywhere(state[1].goes_on, ask_devices=True)

    # The first pass only reads the tails at the centre.
    x, no = jnp.broadcast_arrays(centre, jnp.zeros_like(edges, bool))
    first = _Walks(x, jnp.ones_like(x), x, jnp.zeros_like(x), no, no, no, (edges[0] <= x) & (x <= edges[1]))
    last = loops.while_loop(goes_on, one_step, (jnp.int32(0), first))[1]
    is_at_switch = jnp.abs(law("nearest_switch", last.x) - last.x) <= 8 * law.epsilon * jnp.abs(
        last.x
    ) + 2 * smallest(x)
    is_open = last.has_failed | last.goes_on | (last.is_stuck & is_at_switch)
    return Verdict(~is_open[0] & ~is_open[1], last.has_gap[0] | last.has_gap[1])
