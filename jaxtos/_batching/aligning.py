"""Gives arrays all of their batch axes, as the leaves of a public pytree must have.

`vmap` and `scan` put a new axis in front of every leaf of their results. That is a batch axis only if the
leaves agree on how many axes follow it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import BatchMap
from jaxtos._jax.concrete import is_on_one_device


def aligner(batch_ndim: int) -> BatchMap:
    """Returns a function for `map_batch` that pads an array's shape with ones, to so many batch axes."""

    def align(x: Any, event_ndim: int) -> Any:
        missing = batch_ndim + event_ndim - np.ndim(x)
        if missing <= 0:
            return x
        is_number = is_on_one_device(x) and isinstance(x.dtype, np.dtype)  # NumPy has nothing to compile
        return (np.asarray(x) if is_number else x).reshape((1,) * missing + x.shape)

    return align


def align_entries(entries: Sequence[Stack], batch_ndim: int) -> tuple[Stack, ...]:
    """Returns the entries with `batch_ndim` batch axes in every array, but for any that cannot be sliced."""
    return tuple(x.map_batch(aligner(batch_ndim)) if x.blueprint.can_slice else x for x in entries)
