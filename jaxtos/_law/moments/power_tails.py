"""A moment's part past the last panel, where the tail is taken to be a power of the distance.

The power's index is measured between probes far out. That gives the rest of the integral in closed form, and
shows a moment that diverges, which no quadrature could.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.arrays import Rows, along_new_axis
from jaxtos._numerics.elementary import log
from jaxtos._numerics.logspace import rounding_error, safe_log
from jaxtos._numerics.quadrature.chebyshev import NODES, by_node

_PROBE_STEP = 0.2  # of the log of the reach, between the distances at which the index is measured
_LOG_NO_TAIL = -1e4  # no power of a float is so small. A family may hold its tail level out there.


def probes(support: Array, reach: Array) -> Array:
    """Returns the points at which to measure the lower and the upper tail, as [2, NODES, *batch].

    `support` is [2, *batch]. On a side with no end, the first three lie at rising distances from 0 up to
    `reach`, and the rest repeat the third. On any other side they are all the support's end.
    """
    steps = by_node(_PROBE_STEP * np.maximum(2 - np.arange(NODES), 0), support)
    distances = along_new_axis([-1, 1], steps) * reach * jnp.exp(-steps * log(reach))
    return jnp.where(jnp.isinf(support)[:, None], distances, support[:, None])


def log_rest(logs: Rows, log_reach: Array, power: int) -> tuple[Array, Array]:
    """Returns the log of a moment's part beyond the probes, and the tail's index less `power`.

    `logs` holds one log tail at the three probes, the last of which is at the distance `exp(log_reach)`.
    `power` is the order of the moment, which is finite only if the second result is positive.
    """
    gap = (logs[1] - logs[2]) / (_PROBE_STEP * log_reach) - power
    return logs[2] + power * log_reach + log(power / gap), gap


def beyond(
    logs: list[Array], log_reach: Array, log_floor: Array, power: int, noise: float
) -> tuple[Array, Array, Array]:
    """Returns the log of a moment's part beyond the probes, the log of its error, and whether it diverges.

    `logs`, `log_reach` and `power` are as for `log_rest`. A tail under `log_floor` counts as zero, and
    `noise` is its relative error. A tail that seems to diverge, but falls ever faster or has not begun to
    fall, may not diverge, so its error is infinite.
    """
    (near, middle, far), (log_part, gap), step = (
        logs,
        log_rest(logs, log_reach, power),
        _PROBE_STEP * log_reach,
    )
    has_tail, drift = far > jnp.maximum(log_floor, _LOG_NO_TAIL), (2 * middle - near - far) / step
    rounding = (8 * rounding_error(far) + noise) / step  # of the index: a few floats of a parameter
    diverges = has_tail & (gap <= rounding)
    log_part = jnp.where(has_tail & ~diverges, log_part, -jnp.inf)
    log_error = log_part + safe_log((jnp.abs(drift) - rounding) / gap * (1 + 1 / (gap * step)))
    log_error = jnp.where(log_part == -jnp.inf, log_part, log_error)
    is_doubtful = (drift > 10 * rounding - 0.01 * gap) | (gap + power < 1e-3)
    return log_part, jnp.where(jnp.isnan(far) | (diverges & is_doubtful), jnp.inf, log_error), diverges
