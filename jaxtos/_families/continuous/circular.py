"""The von Mises law on [-pi, pi], whose cdf has no closed form.

An interval is cut at the mode and the antimode into arcs on which the density is monotone. Each is integrated
from its top by Gauss-Legendre quadrature, so no mass is a difference.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._numerics.floats import clamp, epsilon, is_double
from jaxtos._numerics.logspace import log_sum, safe_log
from jaxtos._numerics.quadrature.fixed import gauss_legendre


class VonMises(Family):
    """The law whose density is proportional to exp(concentration * cos(x - loc)) on [-pi, pi]."""

    loc: Array
    concentration: Array

    traits = Trait.DENSITY | Trait.SEARCHED

    def support(self) -> tuple[Array, Array]:
        return self.constant(-math.pi), self.constant(math.pi)

    def _log_height(self, angle: Array) -> Array:
        """Returns the log of the density at this angle from the mode, relative to that at the mode."""
        return -2 * self.concentration * jnp.square(jnp.sin(angle / 2))

    def _log_arc(self, top: Array, width: Array, direction: Array) -> Array:
        """Returns the log integral of the density over a falling arc, for a height of 1 at the mode.

        The arc starts at the angle `top` from the mode, and runs for `width` in the `direction` 1 or -1.
        """
        depth, size = (38.0, 32) if is_double(top) else (18.0, 16)  # exp(-depth) is under the rounding
        half = jnp.abs(jnp.sin(top / 2))
        last = jnp.sqrt(jnp.minimum(half * half + depth / (2 * self.concentration), 1))
        reach = lax.stop_gradient(jnp.where(last < 1, 2 * (jnp.arcsin(last) - jnp.arcsin(half)), 4))
        length = clamp(width, 0, reach + 8 * epsilon(top))
        nodes, weights = (along_new_axis(x, length) for x in gauss_legendre(size, length.dtype))
        s = 0.5 * direction * length * nodes
        mean = (weights * jnp.exp(-2 * self.concentration * jnp.sin(top + s) * jnp.sin(s))).sum(0)
        return self._log_height(top) + safe_log(length * mean)

    def _log_total(self) -> Array:
        """Returns the log integral of the density over the circle, for a height of 1 at the mode."""
        zero = jnp.zeros(self.batch_shape, self.dtype)
        return math.log(2) + self._log_arc(zero, zero + math.pi, zero + 1)

    def log_between(self, low: Array, high: Array) -> Array:
        low, high = self.stack(*(clamp(x, *self.support()) for x in (low, high)))
        turns = jnp.floor((low - self.loc) / math.pi) + along_new_axis([0, 1, 2], low)
        cuts = clamp(lax.stop_gradient(self.loc + math.pi * turns[1:]), low, jnp.inf)
        cuts = jnp.where(cuts < high, cuts, high)
        starts, ends = jnp.concatenate([low[None], cuts]), jnp.concatenate([cuts, high[None]])
        falls = turns % 2 == 0
        top = jnp.where(falls, starts, ends) - self.loc
        arcs = self._log_arc(top, ends - starts, jnp.where(falls, 1, -1))
        return log_sum(arcs) - self._log_total()

    def log_density(self, x: Array) -> Array:
        inner = clamp(x, *self.support())
        return jnp.where(inner == x, self._log_height(inner - self.loc) - self._log_total(), -jnp.inf)
