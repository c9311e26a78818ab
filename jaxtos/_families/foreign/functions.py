"""What the families need of another library's distribution or bijector: elementwise functions, by name.

The protocols here keep the families free of any library, and `_adapters/functions.py` implements them. The
module also has the probes that distributions and bijectors share.
"""

from collections.abc import Callable
from typing import Literal, Protocol, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._numerics.floats import clamp, finite_or, largest, next_down, next_up, saturate

# A bijection has the first three. A law has some of the rest, and its `forward` maps onto its support.
_Own = Literal["forward", "inverse", "log_inverse_slope", "cdf", "log_cdf", "log_sf", "log_density"]
# Two are read off the program of a law's cdf. `is_live` is 1 where that is a probability which depends on x,
# and else 0. `nearest_switch` is the nearest point at which its formula changes.
Function = _Own | Literal["is_live", "nearest_switch"]
T = TypeVar("T")

# Where laws usually live: much further out, some cdfs fail. None is a round number.
_POWERS = 1.1 * 2.0 ** np.arange(-20, 30)
_PROBES = np.concatenate([-_POWERS[::-1], [0], _POWERS])


class Functions(Protocol):
    """The functions of a distribution or a bijector, as a pytree whose leaves are its parameters."""

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    def has(self, name: Function) -> bool:
        """Returns whether the object has its own form of a function, and not one derived from another."""

    def __call__(self, name: Function, x: Array) -> Array:
        """Returns the named function at x, in the dtype of x and in its shape broadcast with the batch."""


class OwnLaw(Functions, Protocol):
    """The functions of a distribution."""

    @property
    def name(self) -> str:
        """The name of the distribution's class, for error messages."""

    @property
    def epsilon(self) -> float:
        """The rounding of its values. A class that was recorded in float32 keeps that in a wider dtype."""

    def log_tails(self, x: Array, safe: Array) -> tuple[Array, Array]:
        """Returns `own_tails` at x, with no derivative where they are not finite.

        `safe` is a point at which both tails and their derivatives are finite.
        """

    def log_density(self, x: Array, safe: Array) -> Array:
        """Returns the log density at x, with its derivative guarded by the point `safe` as in `log_tails`."""

    def limit_change(self, far: Array) -> Array:
        """Returns zeros that have the derivative of the cdf's upper limit, which it has reached at `far`.

        Only a parameter at 0 or 1 counts, as a cure fraction of 0 does. Weights that add up to 1 move the
        limit too, but their slopes cancel only up to a rounding that would swamp a far tail's.
        """

    def in_chunks(self, function: Callable[[Self], T], width: int) -> T:
        """Returns `function(self)`, computed a chunk of the batch at a time if the batch is large.

        The results must have the batch shape. `width` is how many values the function needs for each element.
        """


def own_tails(law: Functions, x: Array) -> tuple[Array, Array]:
    """Returns the log cdf and the log survival function at x, just as the class gives them."""
    if law.has("log_cdf") or law.has("log_sf"):
        return law("log_cdf", x), law("log_sf", x)
    return jnp.log(cdf := law("cdf", x)), jnp.log1p(-cdf)


def probe_points(start: Array, end: Array) -> Array:
    """Returns 101 rising points from `start` to `end`, on a new first axis.

    The ends have one shape, and may be infinite. The points crowd toward a finite end.
    """
    offsets = jnp.asarray(_PROBES, start.dtype).reshape(-1, *(1,) * start.ndim)
    one_sided = finite_or(start + offsets, finite_or(end + offsets, offsets))
    share = lax.logistic(jnp.linspace(-15, 15, len(_PROBES), dtype=start.dtype)).reshape(offsets.shape)
    return clamp(finite_or(start + (end - start) * share, one_sided), start, end)


def images_of_ends(functions: Functions, ends: Array, interior: Array) -> Array:
    """Returns the limits of `forward` at two ends, taken from between them, with their derivatives.

    `ends` and the result have shape `(2, *batch)`. `interior` is a point between the ends, which stands in
    for an end with an infinite image when the derivative is taken.
    """
    fixed, at = lax.stop_gradient((functions, ends))
    beside = jnp.stack([next_up(saturate(at[0])), next_down(saturate(at[1]))])
    exact, near = fixed("forward", jnp.stack([at, beside]))
    is_pole = jnp.isinf(exact) & (jnp.sign(exact) == -jnp.sign(near))  # as for 1 / x from below
    images = jnp.where(is_pole, -exact, jnp.where(jnp.isnan(exact), near, exact))
    far = largest(at) ** 0.25  # the map has settled there, and no square in its derivative overflows
    source = jnp.where(jnp.isinf(at), jnp.sign(at) * far, ends)
    moving = functions("forward", jnp.where(jnp.isfinite(images), source, interior))
    return images + jnp.where(jnp.isfinite(images), finite_or(moving - lax.stop_gradient(moving), 0), 0)
