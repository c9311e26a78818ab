"""Non-negative floats with an unbounded exponent.

They have the range of logs, but a sum needs no transcendental function, and rounding is relative
to the number, where in log space it is relative to the number's log.
"""

import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import exponent_bias, finite_or, largest, mantissa_bits, power_of_two, to_bits
from jaxtos._numerics.logspace import sum_rows
from jaxtos._numerics.node import Node


class ScaledFloat(Node):
    """mantissa * 2**exponent. Zero has the exponent -inf. Derivatives flow through the mantissa."""

    mantissa: Array
    exponent: Array

    @classmethod
    def from_log(cls, log_value: Array) -> Self:
        fixed = lax.min(lax.stop_gradient(log_value), np.array(largest(log_value) / 4, log_value.dtype))
        exponent = lax.floor(fixed * (1 / math.log(2)) + 0.5)
        safe = finite_or(log_value, 0)
        rest = safe - exponent * math.log(2)
        # Past 1 / epsilon the rest is rounding noise, of any size.
        return cls(lax.exp(lax.select(lax.abs(rest) < 1, rest, safe - lax.stop_gradient(safe))), exponent)

    def log(self) -> Array:
        infinite = self.exponent > largest(self.exponent) / 8
        mantissa = jnp.where(self.exponent == -jnp.inf, 1, self.mantissa)
        return log(mantissa) + jnp.where(infinite, jnp.inf, self.exponent * math.log(2))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.mantissa[index], self.exponent[index])

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def only_if(self, keep: Array) -> Self:
        return type(self)(self.mantissa, jnp.where(keep, self.exponent, -jnp.inf))

    def in_units_of(self, exponent: Array) -> Array:
        return self.mantissa * power_of_two(self.exponent - exponent)

    def aligned(self, *others: Self) -> list[Array]:
        """This number and the others as floats, all in one unit."""
        top = self._top(*others)
        return [term.in_units_of(top) for term in (self, *others)]

    def _top(self, *others: Self) -> Array:
        return functools.reduce(jnp.maximum, [term.exponent for term in others], self.exponent)

    def plus(self, *others: Self) -> Self:
        top = self._top(*others)
        return type(self)(functools.reduce(jnp.add, [x.in_units_of(top) for x in (self, *others)]), top)

    def total(self) -> Self:
        """The sum over the first axis."""
        top = self.exponent.max(0)
        return type(self)(sum_rows(self.in_units_of(top)), top)

    def normalised(self) -> Self:
        """With its mantissa brought back to [1, 2), which a long chain of operations needs."""
        field = (to_bits(self.mantissa) >> mantissa_bits(self.mantissa)).astype(np.int32)
        excess = (field - exponent_bias(self.mantissa)).astype(self.mantissa.dtype)
        return type(self)(self.mantissa * power_of_two(-excess), self.exponent + excess)

    def shifted(self) -> Self:
        """Each entry moved one place up the first axis, with zero entering."""

        def shift(part: Array, zero: float) -> Array:
            # XLA fuses a gather into its consumer, where it would store a concatenation.
            rows = np.arange(len(part), dtype=np.int32)
            moved = part.at[np.maximum(rows - 1, 0)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            return jnp.where(lax.broadcasted_iota(np.int32, part.shape, 0) == 0, zero, moved)

        return type(self)(shift(self.mantissa, 0), shift(self.exponent, -np.inf))
