"""A beta law with two small shapes, between its spikes at 0 and 1.

Both tails are nearly constant there, so their difference has few digits or none. The mass of an interval is
instead summed from the power series of the density (DLMF 8.17.7), whose terms are all positive.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.family import Family
from jaxtos._families.traits import Trait
from jaxtos._jax import loops
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.floats import mantissa_bits
from jaxtos._numerics.incomplete import log_beta_kernel
from jaxtos._numerics.logspace import LOG_HALF, safe_log
from jaxtos._numerics.random import Level

# With a larger shape, tails cancel at most 20 times more than those of a uniform law do.
LARGEST_SHAPE = 0.05


def _integrate_to_half(a: Array, b: Array, start: Array, end: Array) -> Array:
    """Returns the integral of x**(a - 1) (1 - x)**(b - 1), for 0 < start <= end <= 1/2 and b <= 1.

    Term n is end**(a + n) (1 - r**(a + n)) / (a + n) times a binomial coefficient, with r = start / end.
    """
    ratio, gap = start / end, (end - start) / end
    log_ratio = jnp.where(gap < 0.5, log1p(-jnp.where(gap < 0.5, gap, 0)), log(start) - log(end))

    def add(state: tuple[Array, Array, Array], n: Array) -> tuple[tuple[Array, Array, Array], None]:
        total, factor, complement = state
        factor, complement = factor * end * (1 - b / n), complement * ratio + gap
        return (total + factor * complement / (a + n), factor, complement), None

    first = -jnp.expm1(a * log_ratio)
    orders = np.arange(1, mantissa_bits(end) + 1, dtype=end.dtype)  # each term is under half of the last
    (total, _, _), _ = loops.scan(add, (first / a, jnp.ones_like(first), first), orders)
    return total * jnp.exp(a * log(end))


class Valley(Family):
    """The law Beta(a, b) for two small shapes. It answers only for intervals strictly inside (0, 1)."""

    a: Array
    b: Array

    traits = Trait.DENSITY | Trait.SEARCHED

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), self.constant(1)

    def log_density(self, x: Array) -> Array:
        log_x, log_y = log(x), log1p(-x)
        return log_beta_kernel(self.a, self.b, log_x, log_y) - log_x - log_y

    def log_between(self, low: Array, high: Array) -> Array:
        # The part over 1/2 is mirrored. A bound at exactly 1/2 belongs to the lower part.
        ends = self.stack(low, high)
        under, over = jnp.where(ends <= 0.5, ends, 0.5), jnp.where(ends <= 0.5, 0.5, 1 - ends)
        a, b, _ = self.stack(self.a, self.b, ends[0])
        sides = (a, b), (b, a), (under[0], over[1]), (under[1], over[0])
        total = _integrate_to_half(*map(jnp.stack, sides)).sum(0)
        log_constant = self.log_density(self.constant(0.5)) - (self.a + self.b - 2) * LOG_HALF
        return safe_log(total) + log_constant

    def invert(self, low: Array, high: Array, level: Level) -> Array:
        """Returns the quantile at `level` within [low, high], searched from that of a uniform logit."""
        first, last = (log(x) - log1p(-x) for x in (low, high))
        guess = 1 / (1 + jnp.exp(-first * level.above - last * level.below))
        return self.search(low, high, level, self.log_between(low, high), guess=guess)
