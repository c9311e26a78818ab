"""Non-negative floats with an unbounded exponent.

They have the range of logs, but a sum needs no transcendental function, and rounding is relative
to the number, where in log space it is relative to the number's log.
"""

import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.node import Node
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import exponent_bias, finite_or, largest, mantissa_bits, power_of_two, to_bits
from jaxtos._numerics.logspace import max_rows, safe_log, sum_rows

# A gather saves a kernel, as XLA fuses it, but is not vectorised. Measured: from here on that costs more.
_MOST_GATHERED = 16


def _shift(part: Array, zero: float) -> Array:
    """Returns the rows moved one place up the first axis, with `zero` as the first and the last dropped."""
    if len(part) > _MOST_GATHERED:
        return jnp.concatenate([jnp.full_like(part[:1], zero), part[:-1]])
    rows = np.arange(len(part), dtype=np.int32)
    moved = part.at[np.maximum(rows - 1, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where((rows == 0).reshape(-1, *(1,) * (part.ndim - 1)), zero, moved)


class PlainFloat(Node):
    """An ordinary float with the methods of `ScaledFloat`: several times faster, but it can underflow."""

    mantissa: Array

    @classmethod
    def from_log(cls, log_value: Array) -> Self:
        """Returns the number exp(log_value)."""
        return cls(jnp.exp(log_value))

    @classmethod
    def ones_like(cls, like: Array) -> Self:
        return cls(jnp.ones_like(like))

    def log(self) -> Array:
        """Returns the number's log as an ordinary array, which is -inf for zero."""
        return safe_log(self.mantissa)

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda part: part[index], self)

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.mantissa * other.mantissa)

    def over(self, whole: Self) -> Array:
        """Returns this number divided by `whole`, as an ordinary array. 0 / 0 is 0."""
        return self.mantissa * (1 / jnp.where(whole.mantissa > 0, whole.mantissa, 1))

    def only_if(self, keep: Array) -> Self:
        """Returns this number where the mask `keep` holds, and zero elsewhere."""
        return type(self)(jnp.where(keep, self.mantissa, 0))

    def aligned(self, *others: Self) -> list[Array]:
        """Returns this number and the others as ordinary arrays in one unit, which keeps their ratios."""
        return [term.mantissa for term in (self, *others)]

    def plus(self, *others: Self) -> Self:
        """Returns the elementwise sum of this number and the others."""
        return type(self)(functools.reduce(jnp.add, self.aligned(*others)))

    def total(self) -> Self:
        """The sum over the first axis."""
        return type(self)(sum_rows(self.mantissa))

    def normalised(self) -> Self:
        """Returns the same number, with its mantissa brought back into range if it has an exponent."""
        return self

    def shifted(self) -> Self:
        """Returns the numbers moved one place up the first axis, with zero first and the last one dropped."""
        return type(self)(_shift(self.mantissa, 0))


class ScaledFloat(PlainFloat):
    """mantissa * 2**exponent. Zero has the exponent -inf. Derivatives flow through the mantissa."""

    exponent: Array

    @classmethod
    def ones_like(cls, like: Array) -> Self:
        return cls(jnp.ones_like(like), jnp.zeros_like(like))

    @classmethod
    def from_log(cls, log_value: Array) -> Self:
        fixed = lax.min(lax.stop_gradient(log_value), np.array(largest(log_value) / 4, log_value.dtype))
        # With no sum for XLA to fuse with the product, every kernel finds the same exponent.
        exponent = lax.round(fixed * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
        safe = finite_or(log_value, 0)
        rest = safe - exponent * math.log(2)
        # Past 1 / epsilon the rest is rounding noise, of any size.
        return cls(lax.exp(lax.select(lax.abs(rest) < 1, rest, safe - lax.stop_gradient(safe))), exponent)

    def log(self) -> Array:
        infinite = self.exponent > largest(self.exponent) / 8
        mantissa = jnp.where(self.exponent == -jnp.inf, 1, self.mantissa)
        return log(mantissa) + jnp.where(infinite, jnp.inf, self.exponent * math.log(2))

    def over(self, whole: Self) -> Array:
        return self._in_units_of(whole.exponent) * (1 / jnp.where(whole.mantissa > 0, whole.mantissa, 1))

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def only_if(self, keep: Array) -> Self:
        return type(self)(self.mantissa, jnp.where(keep, self.exponent, -jnp.inf))

    def _in_units_of(self, exponent: Array) -> Array:
        """Returns this number over 2**exponent, as an ordinary array."""
        return self.mantissa * power_of_two(self.exponent - exponent)

    def aligned(self, *others: Self) -> list[Array]:
        top = self._top(*others)
        return [term._in_units_of(top) for term in (self, *others)]

    def _top(self, *others: Self) -> Array:
        """Returns the greatest exponent of this number and the others, elementwise."""
        return functools.reduce(jnp.maximum, [term.exponent for term in others], self.exponent)

    def plus(self, *others: Self) -> Self:
        top = self._top(*others)
        return type(self)(functools.reduce(jnp.add, [x._in_units_of(top) for x in (self, *others)]), top)

    def total(self) -> Self:
        top = max_rows(self.exponent)
        return type(self)(sum_rows(self._in_units_of(top)), top)

    def normalised(self) -> Self:
        """Returns the same number with its mantissa in [1, 2), which a long chain of operations needs."""
        field = (to_bits(self.mantissa) >> mantissa_bits(self.mantissa)).astype(np.int32)
        excess = (field - exponent_bias(self.mantissa)).astype(self.mantissa.dtype)
        return type(self)(self.mantissa * power_of_two(-excess), self.exponent + excess)

    def shifted(self) -> Self:
        return type(self)(_shift(self.mantissa, 0), _shift(self.exponent, -np.inf))
