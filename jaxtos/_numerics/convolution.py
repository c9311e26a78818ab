"""Products of polynomials, term by term. An FFT would put noise in the place of their small terms."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.arrays import in_segments
from jaxtos._jax.device import current_device

_TAPS_AT_ONCE = 9  # in one kernel of a CPU


def convolve(first: Array, second: Array) -> Array:
    """Returns the full convolution of [a, ...] and [b, ...] along the first axis, as [a + b - 1, ...].

    The other axes are the same in both.
    """
    taps, terms = sorted((first, second), key=len)
    size, others = len(taps) + len(terms) - 1, [(0, 0)] * (taps.ndim - 1)
    steps = -(-len(taps) // _TAPS_AT_ONCE)
    at_once = -(-len(taps) // steps)
    padded = jnp.pad(terms, [(steps * at_once - 1, len(taps) - 1), *others])

    def products(some: Array, shifted: Array) -> Array:
        return functools.reduce(jnp.add, [x * shifted[i : i + size] for i, x in enumerate(some[::-1])])

    if steps == 1:
        return products(taps, padded)
    if current_device().is_wide:
        places = jnp.arange(size) + (steps * at_once - 1 - jnp.arange(len(taps)))[:, None]
        return (taps[:, None] * padded.at[places].get(mode="promise_in_bounds")).sum(0)

    def add_taps(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        shifted = lax.dynamic_slice_in_dim(padded, step[0], size + at_once - 1, allow_negative_indices=False)
        return total + products(step[1], shifted), None

    segments = in_segments(taps, at_once)
    firsts = at_once * np.arange(steps, dtype=np.int32)[::-1]
    return loops.scan(add_taps, jnp.zeros_like(padded[:size]), (firsts, segments))[0]
