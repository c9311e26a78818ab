"""The pieces of a quantile table. The bits of min(u, 1 - u) are their index, so no search is needed.

Pieces shrink toward both ends. They are numbered in rising order of u, with one open piece at each end.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._jax.fusion import materialize
from jaxtos._numerics.floats import from_bits, mantissa_bits, to_bits
from jaxtos._numerics.random import Level

# Going out from the median: how many octaves of the tail, with how many index bits in each. A piece's
# error is its mass times a power of its width, so each tier about equals it. The last reaches 2**-66.
_TIERS = ((2, 6), (2, 5), (4, 4), (8, 3), (10, 2), (39, 0))
PER_SIDE = sum(octaves << bits for octaves, bits in _TIERS)
COUNT = 2 * PER_SIDE + 2  # 800: a multiple of every vector length, and a divisor of round numbers of draws


def knot_tails() -> np.ndarray:
    """Returns min(u, 1 - u) at each of the `COUNT + 1` knots, in rising order of u.

    The two open pieces reach only a little way toward 0 and 1.
    """
    bits = [bits for octaves, bits in _TIERS for _ in range(octaves)]
    side = [2.0 ** -(i + 1) * (1 - np.arange(1, 2**b + 1) / 2 ** (b + 1)) for i, b in enumerate(bits)]
    side.append(side[-1] / 2)
    return np.concatenate([np.concatenate(side)[::-1], [0.5], *side])


def locate(level: Level) -> tuple[Array, Array]:
    """Returns the index of each level's piece, and its place there, from 0 on the median's side to 1."""
    p, digits = level.p, mantissa_bits(level.p)
    distance = to_bits(jnp.asarray(0.5, p.dtype)) - to_bits(p)
    coarse = (distance >> (digits - 6)).astype(np.int32)  # in 64ths of an octave
    tier, start, pieces = jnp.zeros_like(coarse), 0, 0  # its offset, with its number of bits in the low three
    for octaves, bits in _TIERS:
        tier = jnp.where(coarse >= start << 6, ((pieces - (start << bits)) << 3) + bits, tier)
        start, pieces = start + octaves, pieces + (octaves << bits)
    index, scaled = (coarse >> (6 - (tier & 7))) + (tier >> 3), distance << (tier & 7).astype(distance.dtype)
    # Fused with the look-ups that follow, that would not be vectorised. So it is stored, in the sign and
    # the bits of one float. The offset of 2 keeps that float normal.
    index = (jnp.clip(index, 0, PER_SIDE) + 2).astype(scaled.dtype)
    packed = from_bits((index << (digits - 1)) | ((scaled & (2**digits - 1)) >> 1))
    packed = materialize(jnp.where(level.is_upper, packed, -packed))
    word = to_bits(jnp.abs(packed))
    index = (word >> (digits - 1)).astype(np.int32) - 2
    within = from_bits(((word << 1) & (2**digits - 1)) | to_bits(jnp.ones((), p.dtype))) - 1
    return jnp.where(packed > 0, PER_SIDE + 1 + index, PER_SIDE - index), within
