"""Selects the k-th smallest along the first axis. A CPU finds it sooner with no sort.

Few values, or a rank near an end, take a network of minima and maxima. Otherwise a CPU bisects the floats,
counting the values under each midpoint, and an accelerator sorts.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._jax import loops
from jaxtos._jax.device import current_device
from jaxtos._numerics.floats import from_ordinal, is_double, ordinal_midpoint, to_ordinal

MOST_UNROLLED = 12  # values; the network for more would take longer to compile than a loop
DEEPEST_NETWORK = 16  # ranks; its 2 k operations on each value then match a bisection of the 32 bits


def _insert(kept: list[Array], value: Array, k: int) -> list[Array]:
    """Returns the k smallest of a rising list and one more value, as a rising list, elementwise."""
    merged = []
    for old in kept:
        merged.append(jnp.minimum(old, value))
        value = jnp.maximum(old, value)
    return [*merged, value][:k]


def with_head_start(rows: list[Array], depth: int, head_start: Array | None) -> list[Array]:
    """Returns `rows` with `depth - 1` infinite rows before them, of which `head_start` are -inf.

    The rank `depth` among them all is then the rank `depth - head_start` among `rows`, so a static rank can
    serve one that differs over the batch. With no head start, it returns `rows`.
    """
    if head_start is None:
        return rows
    far = jnp.full((), jnp.inf, rows[0].dtype)
    return [jnp.where(i < head_start, -far, far) for i in range(depth - 1)] + rows


def kth_smallest(values: Array | list[Array], k: int) -> Array:
    """Returns the k-th smallest of n values, given as [n, ...] or as a list, in the shape of one of them.

    k counts from 1. The result is NaN wherever a value is.
    """
    n = len(values)
    if k > n - k + 1:
        return -kth_smallest(jax.tree.map(jnp.negative, values), n - k + 1)
    if n <= MOST_UNROLLED:
        kept: list[Array] = []
        for value in values:
            kept = _insert(kept, value, k)
        return kept[-1]
    values = jnp.asarray(values)
    if k == 1:
        return values.min(0)
    if current_device().is_wide:
        return jnp.where(jnp.isnan(values).any(0), jnp.nan, jnp.sort(values, 0, stable=False)[k - 1])
    if k <= DEEPEST_NETWORK:
        empty = [jnp.full_like(values[0], jnp.inf)] * k
        return loops.scan(lambda kept, value: (_insert(kept, value, k), None), empty, values)[0][-1]

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ordinal_midpoint(*bracket)
        enough = (values <= from_ordinal(middle)).sum(0, dtype=jnp.int32) >= k
        return jnp.where(enough, bracket[0], middle + 1), jnp.where(enough, middle, bracket[1])

    top = to_ordinal(jnp.full_like(values[0], jnp.inf))
    _, found = loops.repeat(64 if is_double(values) else 32, halve, (-top, top))
    return jnp.where(jnp.isnan(values).any(0), jnp.nan, from_ordinal(found))
