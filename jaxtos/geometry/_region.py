"""A region that is known only by an indicator."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtos.classic import lahiri
from jaxtos.classic._accepting import Accepted


def in_region(
    key: Array,
    contains: Callable[[Array], Array],
    low: Any,
    high: Any,
    *,
    shape: Any = (),
    max_proposals: int | None = None,
) -> Accepted:
    """Draws uniform points of the box from `low` to `high`, and keeps those that `contains` accepts.

    `contains` maps one point of shape `(d,)` to a boolean. The other arguments and the errors are those
    of `jaxtos.classic.lahiri`.

    Returns:
        `Accepted(value, proposals)`, with `value` of shape `shape + (d,)`.

    Examples:
        >>> ring = lambda p: (p @ p > 0.25) & (p @ p < 1)
        >>> jaxtos.geometry.in_region(jax.random.key(0), ring, [-1, -1], [1, 1], shape=4).value.shape
        (4, 2)
    """

    def indicator(point: Array) -> Array:
        inside = jnp.asarray(contains(point))
        if inside.dtype != bool or inside.shape:
            raise TypeError(
                f"contains gives {inside.dtype}{list(inside.shape)} for one point. "
                "Make it return one boolean."
            )
        return inside

    return lahiri(key, indicator, low, high, 1.0, shape=shape, max_proposals=max_proposals)
