"""What the families need of another library's object: elementwise functions, by name."""

from typing import Literal, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._numerics.floats import clamp, finite_or, largest, next_down, next_up, saturate

# A bijection has the first three. A law has some of the rest, and its `forward` maps onto its support.
Function = Literal["forward", "inverse", "log_inverse_slope", "cdf", "log_cdf", "log_sf", "log_density"]

# Where laws usually live: much further out, some cdfs fail. None is a round number.
_POWERS = 1.1 * 2.0 ** np.arange(-20, 30)
_PROBES = np.concatenate([-_POWERS[::-1], [0], _POWERS])


class Functions(Protocol):
    """A pytree, whose leaves are the object's parameters."""

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    def has(self, name: Function) -> bool:
        """Whether the object has its own form of a function, and not one derived from another."""

    def __call__(self, name: Function, x: Array) -> Array:
        """The result has the dtype of x, and its shape broadcast with the batch."""


def probe_points(start: Array, end: Array) -> Array:
    """Rising points from `start` to `end`, on a new first axis. They crowd toward a finite end."""
    offsets = jnp.asarray(_PROBES, start.dtype).reshape(-1, *(1,) * start.ndim)
    one_sided = finite_or(start + offsets, finite_or(end + offsets, offsets))
    share = lax.logistic(jnp.linspace(-15, 15, len(_PROBES), dtype=start.dtype)).reshape(offsets.shape)
    return clamp(finite_or(start + (end - start) * share, one_sided), start, end)


def images_of_ends(functions: Functions, ends: Array, interior: Array) -> Array:
    """The limits of `forward` at two ends, on the first axis, from between them, with derivatives."""
    fixed, at = lax.stop_gradient((functions, ends))
    beside = jnp.stack([next_up(saturate(at[0])), next_down(saturate(at[1]))])
    exact, near = fixed("forward", jnp.stack([at, beside]))
    is_pole = jnp.isinf(exact) & (jnp.sign(exact) == -jnp.sign(near))  # as for 1 / x from below
    images = jnp.where(is_pole, -exact, jnp.where(jnp.isnan(exact), near, exact))
    far = largest(at) ** 0.25  # the map has settled there, and no square in its derivative overflows
    source = jnp.where(jnp.isinf(at), jnp.sign(at) * far, ends)
    moving = functions("forward", jnp.where(jnp.isfinite(images), source, interior))
    return images + jnp.where(jnp.isfinite(images), finite_or(moving - lax.stop_gradient(moving), 0), 0)
