"""What can be learnt of a class's own cdf once, by probing it: its bulk, its limit and its noise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.foreign.functions import Functions, images_of_ends, probe_points
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import reduce_at_once
from jaxtos._jax.node import Node
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import (
    epsilon,
    finite_or,
    from_ordinal,
    is_double,
    largest,
    ordinal_midpoint,
    saturate,
    smallest,
    to_ordinal,
)

_CENTRAL_LEVEL = 0.4  # not the median, where many a symmetric cdf has a derivative of NaN
_SLACK = 1e-3  # far over any usable cdf's error, and far under what a wrong formula gives
# In float32 and float64: a cdf that ends nearer to 1 is taken to be rounded, as weights in float32 are.
LEAST_NEVER = (1e-5, 1e-6)
_STEEPEST_TAIL = 1e4  # in e-folds over the distance to the centre; a Weibull of shape 100 has about 8,000
_MOST_NOISE = 0.1  # far out; a cdf that is further from 1 there is a formula outside its support
_MOST_ROUNDINGS = 1000  # that such noise may amount to in the bulk
NEAR_ONE = (1e-4, 1e-6)  # a cdf this near to 1 has few digits left, and may go on as rounding noise


class Profile(Node):
    start: Array
    end: Array
    centre: Array  # a point in the bulk, where it is safe to differentiate
    summit: Array  # the first probe at which the cdf is `NEAR_ONE`
    horizon: Array  # past this, a cdf that stops short of 1 has settled. It is inf for any other.
    log_grains: tuple[Array, Array]  # the least steps by which the cdf, and the survival function, leave 0
    growing_noise: tuple[Array, Array]  # of a cdf near 1: its size over |x|, and the most that was seen
    span: tuple[Array, Array]  # outside this a tail of 0 is exact, whatever the density's formula gives
    rises: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.centre.shape

    def with_grain_at(self, x: Array) -> "Profile":
        """With the grain that the survival function has at x."""
        (lower, upper), (rate, most) = self.log_grains, self.growing_noise
        return self.replace(log_grains=(lower, jnp.maximum(upper, log(jnp.minimum(rate * jnp.abs(x), most)))))

    def is_coarse(self, log_tail: Array, is_upper: Array | bool, error: Array | float) -> Array:
        """Whether the class's own tail of this size has more than that relative error."""
        return log_tail + jnp.log(error) <= jnp.where(is_upper, *self.log_grains[::-1])


def _greatest(x: Array) -> Array:
    """Over the probes, as one kernel."""
    return reduce_at_once(lax.max, x, -np.inf, [0])


def _least(x: Array) -> Array:
    return reduce_at_once(lax.min, x, np.inf, [0])


def _any(x: Array) -> Array:
    return reduce_at_once(lax.bitwise_or, x, False, [0])


def declared_support(law: Functions) -> tuple[Array, Array]:
    start = jnp.full(law.batch_shape, -jnp.inf, jax.tree.leaves(law)[0].dtype)
    if not law.has("forward"):
        return start, -start
    first, second = images_of_ends(law, jnp.stack([start, -start]), jnp.zeros_like(start))
    return finite_or(jnp.minimum(first, second), -jnp.inf), finite_or(jnp.maximum(first, second), jnp.inf)


def _far_points(like: Array) -> Array:
    powers = [12, 24, *[48, 100, 200] * is_double(like)]
    return along_new_axis([*(10.0**i for i in powers), largest(like), np.inf], like) + jnp.zeros_like(like)


def _horizon(far: Array, cdf: Array, can_stop: Array, highest: Array) -> tuple[Array, Array]:
    """From the cdf at points up to inf: where it has settled short of 1, and its limit. Or else inf and 1."""
    is_number = ~jnp.isnan(cdf)
    limit = _greatest(jnp.where(far == jnp.where(is_number, far, 0).max(0), cdf, 0))
    is_settled = jnp.abs(cdf - limit) <= 4 * epsilon(cdf) * limit
    is_short = can_stop & (limit < 1 - LEAST_NEVER[is_double(cdf)]) & (limit >= highest - NEAR_ONE[0])
    # A formula may give NaN at inf. Then two points must agree, or the tail may just be a heavy one.
    is_short &= is_number[-1] | (is_settled.sum(0) > 1)
    horizon = _least(jnp.where(is_settled, saturate(far), largest(cdf)))
    return jnp.where(is_short, horizon, jnp.inf), jnp.where(is_short, limit, 1)


def _growing_noise(points: Array, cdf: Array, summit: Array, centre: Array) -> tuple[Array, Array]:
    """From where the computed cdf decreases past its summit.

    A difference of terms that grow with x has such noise.
    A decrease that rounding cannot explain is that of a formula outside its support.
    """
    is_near = (points >= summit) & (jnp.abs(cdf - 1) < _MOST_NOISE) & jnp.isfinite(points)
    falls = jnp.where(is_near, lax.cummax(jnp.where(is_near, cdf, 0), 0) - cdf, 0)
    rates = jnp.where(falls > 0, falls / jnp.abs(points), 0)
    is_rounding = rates * jnp.abs(centre) < _MOST_ROUNDINGS * epsilon(cdf)
    return _greatest(jnp.where(is_rounding, rates, 0)), _greatest(jnp.where(is_rounding, falls, 0))


def _crossings(law: Functions, bracket: Array, log_levels: Array, is_whole: bool) -> tuple[Array, Array]:
    """By bisection, the first points past some levels of the cdf, and its logs there.

    The bracket's first row lies under each level. The third level is one of the survival function.
    """

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        outer, inner, log_tail = state
        middle = from_ordinal(ordinal_midpoint(to_ordinal(outer), to_ordinal(inner)))
        middle = jnp.ceil(middle) if is_whole else middle
        logs = law("log_cdf", middle)
        upper = law("log_sf", middle[2:]) if law.has("log_sf") else jnp.log(-jnp.expm1(logs[2:]))
        logs = jnp.concatenate([logs[:2], upper])
        is_past = logs >= log_levels
        return (
            jnp.where(is_past, outer, middle),
            jnp.where(is_past, middle, inner),
            jnp.where(is_past, logs, log_tail),
        )

    _, points, logs = loops.repeat(8 * bracket.dtype.itemsize, halve, (*bracket, log_levels))
    return points, logs


def _span(law: Functions, points: Array, log_tails: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """The ends of the support, declared or not, from the centre and the points where the tails leave 0.

    A tail that has merely run out of digits falls at a moderate rate there. At an end it falls far faster.
    """
    centre, edges = points[0], points[1:]
    length = jnp.minimum(jnp.abs(edges - centre), jnp.abs(edges))
    is_end = law("log_density", edges) - log_tails[1:] + jnp.log(length) > math.log(_STEEPEST_TAIL)
    is_positive = (edges[0] > 0) & (edges[0] < 1e-3 * centre)  # as a power of x leaves 0
    first = jnp.where(is_end[0], edges[0], jnp.where(is_positive, jnp.maximum(start, 0), start))
    return first, jnp.where(is_end[1], edges[1], end)


def profile_of(law: Functions, is_whole: bool) -> Profile:
    """It has no derivative."""
    law = lax.stop_gradient(law)
    start, end = declared_support(law)
    probes = jnp.floor(probe_points(start, end)) if is_whole else probe_points(start, end)
    points = jnp.concatenate([probes, _far_points(end)])
    values = law("cdf", jnp.concatenate([start[None], end[None], points]))
    (at_start, at_end), cdf = values[:2], values[2 : 2 + len(probes)]
    spills = (jnp.isfinite(start) & (jnp.abs(at_start) > _SLACK)) | (
        jnp.isfinite(end) & (jnp.abs(at_end - 1) > _SLACK)
    )
    # Outside a support that is not declared, a cdf may give anything.
    cdf = jnp.where((start < probes) & (probes < end) & (jnp.abs(cdf - 0.5) < 0.5 + _SLACK), cdf, jnp.nan)
    summit = _least(jnp.where(cdf > 1 - NEAR_ONE[is_double(cdf)], probes, jnp.inf))
    cdf = jnp.where(probes > summit, jnp.nan, cdf)
    falls = cdf < lax.cummax(finite_or(cdf, 0), 0) - _SLACK
    horizon, limit = _horizon(
        points, values[2:], (end == jnp.inf) & (not is_whole), _greatest(finite_or(cdf, 0))
    )

    # A tail that cancels jumps from 0 to its rounding. An exact one passes through any tiny level.
    level, log_tiny = _CENTRAL_LEVEL * limit, jnp.full_like(limit, 0.9 * math.log(smallest(limit)))
    over = _least(jnp.where(cdf >= level, probes, saturate(end)))
    under = _greatest(jnp.where(probes < over, probes, saturate(start)))
    rows = [
        (under, over, jnp.log(level)),
        (_greatest(jnp.where((probes < over) & ~(cdf > 0), probes, saturate(start))), over, log_tiny),
        (saturate(end), under, log_tiny),
    ]
    *bracket, log_levels = map(jnp.stack, zip(*rows, strict=True))
    crossings, logs = _crossings(law, jnp.stack(bracket), log_levels, is_whole)
    grains = jnp.where(logs > log_levels + 1, logs, -jnp.inf)
    upper = grains[2] if law.has("log_sf") else jnp.full_like(limit, math.log(epsilon(limit) / 2))
    rises = _any(jnp.isfinite(cdf)) & ~_any(falls) & (is_whole | ~spills)
    span = _span(law, crossings, logs, start, end) if law.has("log_density") else (start, end)
    growing_noise = (
        (jnp.zeros_like(limit),) * 2
        if law.has("log_sf")
        else _growing_noise(points, values[2:], summit, crossings[0])
    )
    return Profile(start, end, crossings[0], summit, horizon, (grains[1], upper), growing_noise, span, rises)
