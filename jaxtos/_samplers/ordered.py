"""Rising uniform levels: the order statistics of n uniforms, on the first axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.fusion import materialize_if_large
from jaxtos._numerics.elementary import log, small_expm1
from jaxtos._numerics.logspace import LOG_HALF
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.random import Level, Stream
from jaxtos._numerics.running import running_sum


def _from_both_ends(below: Array, above: Array) -> Level:
    return Level.of_tail(jnp.minimum(below, above), above < below)


def independent(stream: Stream, n: int, batch: tuple[int, ...], dtype: Any) -> Level:
    """In no order: the values are sorted afterwards."""
    return stream.levels(0, jnp.arange(n, dtype=np.uint32), batch, dtype)


def sequential(stream: Stream, n: int, batch: tuple[int, ...], dtype: Any) -> Level:
    """log(1 - u_i) is the running sum of log(V_j) / (n - j + 1)."""
    gaps = stream.exponentials(n, batch, dtype)
    hazard = running_sum(gaps / along_new_axis(jnp.arange(n, 0, -1), gaps[0]))
    is_upper = hazard > -LOG_HALF
    below = -small_expm1(-hazard)
    log_p = materialize_if_large(jnp.where(is_upper, -hazard, log(below)))
    return Level(jnp.where(is_upper, jnp.exp(-hazard), below), log_p, is_upper)


def spacings(stream: Stream, n: int, batch: tuple[int, ...], dtype: Any) -> Level:
    """Running sums of n + 1 exponentials over their total. Each end is summed from its own side."""
    gaps = stream.exponentials(n + 1, batch, dtype)
    below, above = running_sum(gaps)[:-1], running_sum(gaps, reverse=True)[1:]
    total = below[-1] + above[-1]
    return _from_both_ends(below / total, above / total)
