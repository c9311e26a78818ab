"""Non-negative numbers with an unbounded exponent.

They have the range of logs, but a sum needs no transcendental function, and rounding is relative
to the number, where in log space it is relative to the number's log.
"""

import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._numerics.floats import (
    clamp,
    exponent_bias,
    largest,
    mantissa_bits,
    power_of_two,
    smallest,
    to_bits,
)
from jaxtos._numerics.logspace import safe_log, sum_rows
from jaxtos._numerics.node import Node


def _rescaled_log(x: Array) -> Array:
    """`safe_log`, whose second derivative does not overflow for a tiny x."""
    is_tiny = x < smallest(x) ** 0.4
    shift = 0.6 * -math.log(smallest(x))
    return safe_log(x * jnp.where(is_tiny, math.exp(shift), jnp.ones((), x.dtype))) - jnp.where(
        is_tiny, shift, 0
    )


class Plain(Node):
    """An ordinary float with the methods of `Wide`: many times faster, but it can underflow."""

    mantissa: Array

    @classmethod
    def from_log(cls, log_value: Array) -> Self:
        return cls(jnp.exp(log_value))

    def log(self) -> Array:
        return _rescaled_log(self.mantissa)

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda part: part[index], self)

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.mantissa * other.mantissa)

    def _zero(self) -> Self:
        return type(self)(jnp.zeros((), self.mantissa.dtype))

    def only_if(self, keep: Array) -> Self:
        return jax.tree.map(lambda part, zero: jnp.where(keep, part, zero), self, self._zero())

    def shifted(self) -> Self:
        """Each entry moved one place up the first axis, with zero entering."""

        def shift(part: Array, zero: Array) -> Array:
            return jnp.concatenate([jnp.broadcast_to(zero, part[:1].shape), part[:-1]])

        return jax.tree.map(shift, self, self._zero())

    def aligned(self, *others: Self) -> list[Array]:
        """This number and the others as floats, all in one unit."""
        return [term.mantissa for term in (self, *others)]

    def plus(self, *others: Self) -> Self:
        return type(self)(sum((term.mantissa for term in others), self.mantissa))

    def total(self) -> Self:
        """The sum over the first axis."""
        return type(self)(sum_rows(self.mantissa))


class Wide(Plain):
    """mantissa * 2**exponent. Zero has the exponent -inf. Derivatives flow through the mantissa."""

    exponent: Array

    @classmethod
    def from_log(cls, log_value: Array) -> Self:
        zero = log_value == -jnp.inf
        bound = largest(log_value) / 4
        safe = clamp(jnp.where(zero, 0, log_value), -bound, bound)
        exponent = jnp.round(lax.stop_gradient(safe) / math.log(2))
        rest = safe - exponent * math.log(2)
        # Past 1 / epsilon the rest is rounding noise, of any size.
        rest = jnp.where(jnp.abs(rest) > 1, rest - lax.stop_gradient(rest), rest)
        return cls(jnp.where(zero, 0, jnp.exp(rest)), jnp.where(zero, -jnp.inf, exponent))

    def log(self) -> Array:
        infinite = self.exponent > largest(self.exponent) / 8
        return safe_log(self.mantissa) + jnp.where(infinite, jnp.inf, self.exponent * math.log(2))

    def total(self) -> Self:
        top = self.exponent.max(0)
        unit = jnp.maximum(top, -largest(top))
        return type(self)(sum_rows(self.mantissa * power_of_two(self.exponent - unit)), top)

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def _zero(self) -> Self:
        return type(self)(*(jnp.asarray(x, self.mantissa.dtype) for x in (0, -jnp.inf)))

    def _top(self, *others: Self) -> Array:
        top = functools.reduce(jnp.maximum, [term.exponent for term in others], self.exponent)
        return jnp.maximum(top, -largest(top))

    def aligned(self, *others: Self) -> list[Array]:
        top = self._top(*others)
        return [term.mantissa * power_of_two(term.exponent - top) for term in (self, *others)]

    def plus(self, *others: Self) -> Self:
        """The sum, with its mantissa brought back to [1, 2)."""
        total = functools.reduce(jnp.add, self.aligned(*others))
        field = (to_bits(total) >> mantissa_bits(total)).astype(jnp.int32)
        excess = jnp.where(total > 0, field - exponent_bias(total), 0).astype(total.dtype)
        exponent = jnp.where(total == 0, -jnp.inf, self._top(*others) + excess)
        return type(self)(total * power_of_two(-excess), exponent)
