"""The first look at a law: a point near its median, and its tails far out.

Moments about a point near the median cancel little when they are turned into a variance. The far tails tell
whether the moments exist.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.derived.truncated import Truncated
from jaxtos._jax import loops
from jaxtos._jax.fusion import together
from jaxtos._law.moments import power_tails
from jaxtos._law.moments.tails import log_tail
from jaxtos._numerics.floats import (
    from_ordinal,
    saturate,
    to_ordinal,
)
from jaxtos._numerics.logspace import LOG_HALF
from jaxtos._numerics.quadrature.chebyshev import NODES

_OFF_MEDIAN = 0.3  # the centre's level is this near to 1/2, so it is within 2 standard deviations of the mean


class _Look(NamedTuple):
    under: Array  # these two are the ordinals of floats around the median
    over: Array
    log_probes: Array  # the lower and the upper tail at three rising distances
    rounds: Array


def look_around(law: Truncated, support: Array, reach: Array) -> tuple[Array, Array]:
    """Returns a point near the law's median, of the batch shape, and its log tails far out.

    `support` is [2, *batch]. The tails are [2, 3, *batch]: the lower and the upper one at the three
    `power_tails.probes` out to `reach`, and -inf on a side where the support ends.

    The first round evaluates those. Each later round tries 32 floats, evenly spaced in their order, so an
    atom that holds the median is found.
    """
    places = np.arange(1, 2 * NODES + 1).reshape(2, NODES, *(1,) * reach.ndim)
    is_upper, probes = places > NODES, power_tails.probes(support, reach)

    def narrow(old: _Look) -> _Look:
        under, over, is_first = old.under, old.over, old.rounds == 0
        tried = jnp.minimum(
            under + jnp.maximum((over >> 5) - (under >> 5) - 1, 1) * places.astype(under.dtype), over
        )
        logs = log_tail(law, jnp.where(is_first, probes, from_ordinal(tried)), is_first & is_upper)
        is_near = jnp.abs(jnp.exp(logs) - 0.5) < _OFF_MEDIAN
        rows = (
            jnp.where(is_near, tried, over),
            jnp.where(logs < LOG_HALF, ~tried, ~under),
            jnp.where(logs < LOG_HALF, over, tried),
        )
        near, start, end = lax.reduce(
            rows,
            (np.array(np.iinfo(under.dtype).max, under.dtype),) * 3,
            lambda a, b: (*map(lax.min, a, b),),
            [0, 1],
        )
        is_done = (near < over) | (under + 1 >= over)
        new = jnp.where(is_done, near - 1, ~start), jnp.where(is_done, near, end)
        under, over = together([jnp.where(is_first, *pair) for pair in zip((under, over), new, strict=True)])
        return _Look(
            under, over, jnp.where(is_first, logs[:, :3], old.log_probes), loops.count_step(old.rounds)
        )

    def goes_on(state: _Look) -> Array:
        return (state.rounds == 0) | loops.anywhere(state.under + 1 < state.over, ask_devices=True)

    low, high = to_ordinal(saturate(support))
    found = loops.while_loop(
        goes_on, narrow, _Look(low - 1, high, jnp.zeros_like(probes[:, :3]), jnp.int32(0))
    )
    centre = from_ordinal(found.over)
    return jnp.floor(centre) if law.is_whole else centre, jnp.where(
        jnp.isinf(support)[:, None], found.log_probes, -jnp.inf
    )
