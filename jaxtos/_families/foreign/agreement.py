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

MOST_NOISE_STEP = 2e-4  # a larger step of a cdf is a jump, though no comparison in its program makes it
# Each pair is for a class that computes in float32 and in float64.
_TOLERANCE = (1e-5, 1e-7)  # of one step, beyond its rounding
_DEEPEST = (1e-6, 1e-10)  # the tail at which a walk ends
_LEAST_SHARE = 0.01  # of its tail, which a jump further out must have
_MOST_DRIFT = (5e-3, 1e-5)  # the errors of the steps that pass add up to less
_MOST_STEPS = 2**14  # a jump in the density takes about 12 and 30
_ROOTS, _SIZES = np.polynomial.legendre.leggauss(4)  # this quadrature passes a step of two to four e-folds
_NODES, _WEIGHTS = (1 + _ROOTS) / 2, _SIZES / 2
MOST_SPIKE = 200  # a density like x**(1 / 200 - 1) rises so many times its own width over the first float


class Verdict(NamedTuple):
    """For each batch element, whether the cdf agrees with the density, and whether the support has a gap."""

    agrees: Array
    has_gap: Array  # the density is 0 somewhere between the ends


class _Walks(NamedTuple):
    """The state of the lower walk and of the upper one, in arrays of shape `(2, *batch)`."""

    x: Array
    tail: Array  # at x
    target: Array  # of the next step
    drift: Array
    noise: Array  # the largest step of the cdf so far that was put down to its rounding
    has_gap: Array
    has_failed: Array
    goes_on: Array


class _Course(NamedTuple):
    """What a step needs to know besides the class's values."""

    brink: Array
    beyond: Array  # the mass past the brink
    noise: Array  # of the tail at the target
    switch: Array  # the nearest to x
    first_step: Array
    is_first: Array  # the first pass only reads the tails at the centre


@formula
def _advance(
    old: _Walks, log_tail: Array, densities: list[Array], course: _Course, *, rounding: float
) -> _Walks:
    """Returns the walks after one try: moved to `old.target` if that step passes, and with a new target.

    `log_tail` is each walk's own tail at the target, and `densities` has the density at each node of the
    step. `rounding` is the epsilon of the class's values.
    """
    brink, is_first, is_double = course.brink, course.is_first, rounding < float(np.finfo(np.float32).eps)
    tail, width = number_or(jnp.exp(log_tail), 0), jnp.abs(old.target - old.x)
    density = sum(float(weight) * x for weight, x in zip(_WEIGHTS, densities, strict=True))
    excess = old.tail - tail - finite_or(density * width, 0)
    noise = jnp.maximum(course.noise, old.noise) + rounding * old.tail
    allowed = jnp.minimum(_TOLERANCE[is_double], _LEAST_SHARE * old.tail) + 16 * noise
    allowed += finite_or(4 * rounding * jnp.abs(old.x) * density, 0)  # what the rounding of x explains

    # Between neighbouring floats, a failure is a spike, the noise of a formula, or a jump.
    is_shortest = old.target == jnp.where(brink > old.x, next_up(old.x), next_down(old.x))
    is_step = is_shortest & (jnp.abs(excess) > allowed + MOST_SPIKE * density * width) & ~is_first
    is_at_switch = jnp.abs(course.switch - old.x) <= 8 * rounding * jnp.abs(old.x) + 2 * smallest(brink)
    is_jump = is_step & (is_at_switch | (jnp.abs(excess) > MOST_NOISE_STEP)) & old.goes_on
    agrees = (jnp.abs(excess) <= allowed) & ~is_first & old.goes_on
    moves = agrees | ((is_shortest | is_first) & old.goes_on)
    x, tail = jnp.where(moves, old.target, old.x), jnp.where(moves, tail, old.tail)
    drift = old.drift + jnp.where(agrees & (jnp.abs(excess) <= 2 * _TOLERANCE[is_double]), excess, 0)
    has_failed = old.has_failed | is_jump | (jnp.abs(drift) > _MOST_DRIFT[is_double])

    # The quadrature's error grows as the eighth power of the step.
    growth = clamp(0.85 * (allowed / jnp.abs(excess)) ** 0.125, 0.25, jnp.where(agrees, 4, 0.5))
    step = jnp.where(is_first, course.first_step, width * number_or(growth, 0.25))
    target = jnp.where(brink > x, clamp(x + step, next_up(x), brink), clamp(x - step, brink, next_down(x)))
    is_deep = (tail - course.beyond <= _DEEPEST[is_double] + 64 * noise) & ~is_first
    has_gap = old.has_gap | (agrees & ~is_deep & ((densities[1] == 0) | (densities[2] == 0)))
    found_noise = jnp.where(is_step, jnp.maximum(jnp.abs(excess), old.noise), old.noise)
    goes_on = old.goes_on & ~has_failed & (x != brink) & ~is_deep
    return _Walks(x, tail, saturate(target), drift, found_noise, has_gap, has_failed, goes_on)


def walk(
    law: OwnLaw, centre: Array, step: Array, brinks: Array, beyond: Array, noise: Callable[[Array], Array]
) -> Verdict:
    """Returns the verdict of two walks from `centre`, each of which starts with a step of length `step`.

    They end at the `brinks`, or where the tails are negligible. `brinks` has shape `(2, *batch)`, and so has
    `beyond`, the mass past each. `noise` takes a point for each walk, in that shape, and gives the absolute
    error of the lower tail at the first and of the upper tail at the second.
    """
    nodes, is_upper = along_new_axis(_NODES, brinks), along_new_axis([0, 1], centre) == 1

    def one_step(state: tuple[Array, _Walks]) -> tuple[Array, _Walks]:
        count, old = state
        log_cdf, log_sf = own_tails(law, old.target)
        densities = number_or(jnp.exp(law("log_density", old.x + (old.target - old.x) * nodes)), 0)
        course = _Course(brinks, beyond, noise(old.target), law("nearest_switch", old.x), step, count == 0)
        log_tail = jnp.where(is_upper, log_sf, log_cdf)
        return count + 1, _advance(old, log_tail, [*jnp.unstack(densities)], course, rounding=law.epsilon)

    def goes_on(state: tuple[Array, _Walks]) -> Array:
        return (state[0] < _MOST_STEPS) & loops.anywhere(state[1].goes_on, ask_devices=True)

    x, zeros, no = jnp.broadcast_arrays(centre, jnp.zeros_like(brinks), jnp.zeros_like(brinks, bool))
    first = _Walks(x, zeros, x, zeros, zeros, no, no, (brinks[0] <= x) & (x <= brinks[1]))
    last = loops.while_loop(goes_on, one_step, (jnp.int32(0), first))[1]
    is_open = last.has_failed | last.goes_on
    return Verdict(~is_open[0] & ~is_open[1], last.has_gap[0] | last.has_gap[1])
