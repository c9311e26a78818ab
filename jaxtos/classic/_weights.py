"""Vectors of weights."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._inputs.checks import real_array
from jaxtos._jax.arrays import default_dtype
from jaxtos._jax.concrete import at_index, is_concrete


def read_weights(name: str, weights: Any, size: int | None = None, *, may_vanish: bool = False) -> Any:
    dtype, weights = default_dtype(weights), real_array(name, weights, finite=True)
    if weights.ndim != 1 or len(weights) == 0 or size not in (None, len(weights)):
        wanted = "at least one entry" if size is None else f"{size} entries"
        raise ValueError(f"{name} has the shape {weights.shape}. Pass a vector of {wanted}.")
    if is_concrete(weights):
        known = np.asarray(weights)
        if (known < 0).any():
            raise ValueError(
                f"{name} holds {known[known < 0][0]}{at_index(known < 0)}. Pass none that is negative."
            )
        if not may_vanish and not known.any():
            raise ValueError(f"{name} is zero everywhere. Make at least one entry positive.")
    return weights.astype(dtype)


def are_weights(weights: Array) -> Array:
    return (weights >= 0).all() & jnp.isfinite(weights).all() & (weights > 0).any()
