"""Random numbers addressed by index, so that chunks and devices cannot change a result.

A `Stream` hashes the indices of a number with its seed, and has no state to advance. A slot tells apart the
numbers that one draw needs, such as one for each component.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxtos._jax.fusion import materialize, materialize_if_large
from jaxtos._jax.node import Node
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import epsilon

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_MOST_ELEMENTS = 2**32  # of a batch
_MANY_WORDS = 2**16  # a kernel of their own saves 2 ns for each, which from here on repays compiling it


class Level(Node):
    """A probability level u, held as its nearer tail so that both ends keep their digits.

    u is `p`, or `1 - p` where `is_upper`. `log_p` stays exact where `p` has underflowed.
    """

    p: Array
    log_p: Array
    is_upper: Array

    @staticmethod
    def of_tail(p: Array, is_upper: Array) -> "Level":
        """Returns the level whose nearer tail is p. That is the upper tail where `is_upper`."""
        return Level(p, log(p), is_upper)

    @staticmethod
    def of_signed(tail: Array) -> "Level":
        """Returns the level whose nearer tail is `abs(tail)`: the upper one where `tail` is positive."""
        return Level(jnp.abs(tail), materialize_if_large(log(jnp.abs(tail))), tail > 0)

    @staticmethod
    def of(u: Array) -> "Level":
        """Returns the level of a plain probability u."""
        return Level.of_tail(jnp.minimum(u, 1 - u), u > 0.5)

    @property
    def below(self) -> Array:
        """The probability u under the level."""
        return jnp.where(self.is_upper, 1 - self.p, self.p)

    @property
    def above(self) -> Array:
        """The probability 1 - u over the level."""
        return jnp.where(self.is_upper, self.p, 1 - self.p)

    @property
    def exponential(self) -> Array:
        """The standard exponential's quantile, -log(1 - u)."""
        # One log serves both sides. The `abs` stops XLA from simplifying the rounding error to zero.
        rounded = jnp.abs(self.above)
        return jnp.where(self.is_upper, 0, (rounded - 1) + self.p) - log(rounded)

    def eased(self) -> "Level":
        """Returns a level that is a few roundings lower.

        A level that is an atom's cdf, but for rounding, then has that atom as its quantile.
        """
        change = jnp.where(self.is_upper, 1, -1) * (16 * epsilon(self.p) * self.p)  # a cdf's own error
        return Level.of_tail(self.p + change + jnp.where(self.is_upper, epsilon(self.p), 0), self.is_upper)

    def mirrored(self, where: Array | bool = True) -> "Level":
        """Returns the level 1 - u where the mask `where` holds, and u elsewhere."""
        return self.replace(is_upper=self.is_upper ^ where)


@jax.jit
def threefry(seed: Array | tuple[Array, Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Returns two uint32 arrays of random bits, from a seed of two words and the counter `(first, second)`.

    It is Threefry-2x32 with 20 rounds (Salmon et al., 2011), JAX's own generator. JAX runs it as a loop on a
    CPU. Unrolled, it fuses with its consumer and is 3 times faster.
    """
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    a, b = first + keys[0], second + keys[1]
    for injection in range(5):
        for rotation in _ROTATIONS[injection % 2]:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + keys[(injection + 1) % 3], b + keys[(injection + 2) % 3] + np.uint32(injection + 1)
    return a, b


def _fraction(word: Array, dtype: DTypeLike) -> Array:
    """Returns the top 31 bits of a word as a float in [0, 1]."""
    return (word >> 1).astype(np.int32).astype(dtype) * 2.0**-31


def _long_fraction(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """Returns the top 31 bits of each of two words as one float in (0, 1]."""
    return _fraction(high, dtype) + (2.0**-31 * _fraction(low, dtype) + 2.0**-63)


def _multiply(word: Array, factor: int) -> tuple[Array, Array]:
    """Returns the high and the low word of the 64-bit product of two 32-bit numbers."""
    (a, b), (c, d) = (word >> 16, word & 0xFFFF), map(np.uint32, divmod(factor, 2**16))
    first = a * d + ((b * d) >> 16)
    second = b * c + (first & 0xFFFF)
    return a * c + (first >> 16) + (second >> 16), word * np.uint32(factor)


class Stream(Node):
    """A source of 64 independent bits for each (slot, draw, batch element).

    Each of the three has a 32-bit word to itself, so no product of their ranges can wrap. The draw and the
    element are Threefry's counter, and the slot is added to the half of its key that `fork` gives no label.
    """

    seed: Array

    @staticmethod
    def of(key: Array) -> "Stream":
        """Returns the stream of a JAX key, whose seed is a hash of the key's words.

        `jax.random.bits` would compile a loop of ten kernels for it.
        """
        words = jax.random.key_data(key)
        return Stream(jnp.stack(threefry(words[-2:], words[0], words[1])))

    def fork(self, label: int | Array) -> "Stream":
        """Returns a stream that is independent of this one, and of its forks with other labels.

        Threefry needs its keys to differ, and no more than that.
        """
        first, second = self.seed * np.uint32(0x9E3779B9)
        return self.replace(seed=jnp.stack([first + 1, second + jnp.asarray(label).astype(np.uint32)]))

    def over(self, batch: tuple[int, ...]) -> "BatchStream":
        """Returns this stream with the flat index of each element of `batch`.

        It raises a ValueError if the batch has more elements than a word can number.
        """
        if (size := math.prod(batch)) > _MOST_ELEMENTS:
            raise ValueError(
                f"The batch shape {batch} has over {_MOST_ELEMENTS:,} elements, so some would share their "
                "random bits. Split it over several keys."
            )
        return BatchStream(self.seed, jnp.arange(size, dtype=np.uint32).reshape(batch))

    def words(self, slots: ArrayLike, draws: Array, batch: tuple[int, ...]) -> tuple[Array, Array]:
        """Returns the random bits, as two uint32 arrays of shape `(*slots.shape, len(draws), *batch)`.

        `draws` is a vector of indices, or has one for each batch element.
        """
        slots, elements = jnp.asarray(slots).astype(np.uint32), self.over(batch).elements
        slots = slots.reshape(slots.shape + (1,) * (1 + len(batch)))
        draws = draws.reshape(draws.shape + (1,) * (1 + len(batch) - draws.ndim))
        shape = jnp.broadcast_shapes(slots.shape, draws.shape, elements.shape, (1, *batch))
        # XLA would find out one operation at a time that a single value needs no axes, and complain.
        slots, draws, elements = (x.squeeze() if x.size == 1 else x for x in (slots, draws, elements))
        high, low = threefry((self.seed[0] + slots, self.seed[1]), draws, elements)
        return jnp.broadcast_to(high, shape), jnp.broadcast_to(low, shape)

    def levels(
        self,
        slots: ArrayLike,
        draws: Array,
        batch: tuple[int, ...],
        dtype: DTypeLike,
        *,
        is_stored: bool = True,
    ) -> Level:
        """Returns uniform levels, of shape `(*slots.shape, len(draws), *batch)`.

        They reach within 2**-64 of both ends, in float32 too, and are never an end. `is_stored` may be False
        if one kernel alone reads them.
        """
        tails = self.signed_tails(slots, draws, batch, dtype)
        return Level.of_signed(materialize(tails, from_count=1 if is_stored else 2))

    def signed_tails(self, slots: ArrayLike, draws: Array, batch: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Returns each of `levels` as one float: its nearer tail, negated if that is the lower one."""
        high, low = self.words(slots, draws, batch)
        if np.dtype(dtype) == np.float64:  # beside such floats, Threefry would fill half of each vector
            high, low = materialize((high, low), _MANY_WORDS)
        p = 0.5 * _long_fraction(high, low, dtype)
        return jnp.where((high & 1) == 1, p, -p)

    @property
    def key(self) -> Array:
        """A JAX key with this stream's seed, for samplers that want one."""
        return jax.random.wrap_key_data(self.seed, impl="threefry2x32")

    def exponentials(self, count: int, batch: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Returns standard exponentials, as [count, *batch]."""
        return self.levels(0, jnp.arange(count, dtype=np.uint32), batch, dtype).exponential

    def integers(self, draws: Array, bound: int) -> Array:
        """Returns an int32 that is uniform on `range(bound)` for each index in the vector `draws`.

        It is 64 bits times the bound, over 2**64 (Lemire, 2019), computed in 32-bit words.
        """
        high, low = self.words(0, draws, ())
        top, middle = _multiply(high, bound)
        carry = middle + _multiply(low, bound)[0] < middle
        return (top + carry).astype(np.int32)

    def uniform(self, slots: ArrayLike, draws: Array, batch: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Returns uniforms strictly between 0 and 1, of shape `(*slots.shape, len(draws), *batch)`.

        They are for discrete choices. A quantile takes `levels`, which keep their digits near 1 too.
        """
        under_one = 1 - float(jnp.finfo(dtype).epsneg)
        return materialize(jnp.minimum(_long_fraction(*self.words(slots, draws, batch), dtype), under_one))

    def pairs(self, draws: Array, batch: tuple[int, ...], dtype: DTypeLike) -> tuple[Array, Array]:
        """Returns two independent arrays of uniforms, each [draws, *batch], as `choice.choose` needs."""
        return self.uniform(0, draws, batch, dtype), self.uniform(1, draws, batch, dtype)


class BatchStream(Stream):
    """A stream that knows each element's index, so that it can be cut up and stacked with its batch."""

    elements: Array

    def over(self, batch: tuple[int, ...]) -> "BatchStream":
        return self


class DrawStream(Stream):
    """A stream for one draw over the batch `(len(draws), *batch)`, with the bits of `draws` from `source`.

    It serves where each draw has parameters of its own, so that the draws have become an axis of the batch.
    """

    source: Stream
    draws: Array

    def fork(self, label: int | Array) -> "Stream":
        return self.replace(source=self.source.fork(label))

    def words(self, slots: ArrayLike, draws: Array, batch: tuple[int, ...]) -> tuple[Array, Array]:
        high, low = (
            jnp.expand_dims(x, jnp.ndim(slots)) for x in self.source.words(slots, self.draws, batch[1:])
        )
        return high, low
