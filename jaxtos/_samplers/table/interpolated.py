"""A quick stand-in for a law whose every probability is an integral, from which to build its table.

The log of the nearer tail is interpolated on panels between quantiles. The variable is the log of the
distance to a finite end, or else an asinh, so that a tail that is a power is a straight line. A panel that
misses the law's own accuracy, as one with a kink does, is left to the law itself.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import Derived, log_mass_between, toward_end
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.loops import refine_if
from jaxtos._jax.node import Node
from jaxtos._jax.staging import map_blocks
from jaxtos._numerics.floats import clamp, next_down, next_up
from jaxtos._numerics.logspace import difference, log_complement, rounding_error
from jaxtos._numerics.quadrature.fixed import ChebyshevQuadrature, chebyshev_sum
from jaxtos._numerics.random import Level
from jaxtos._rules.window_law import InWindow

_QUADRATURE = ChebyshevQuadrature.of(16)
_DEEPEST = 50.0  # a table's last piece ends at a tail of exp(-46.4)
_SPLITS = 3  # panels between neighbouring quantiles; measured: smooth laws then pass in float64
_MOST_RELATIVE_ERROR = 1e-4  # in a tail so small that the absolute error is no limit
_SPARSE = 7  # quantiles on each side of the median; with that they fill two short blocks
_ROUGH = 0.05  # in the log of the tail: a quantile may lie anywhere near its level


def is_sparse(law: InWindow) -> bool:
    """Whether the law is continuous, and so costly that it should be evaluated at few points."""
    return law.is_averaged and not law.has_atoms


def _sparse_quantiles(law: InWindow) -> Array:
    """Returns a few rough quantiles in rising order on a first axis, with the median in the middle.

    The logs of their nearer tails grow geometrically from the median outward.
    """

    def search(law: InWindow, level: Level) -> Array:
        tight = law.mass_error + rounding_error(law.log_mass)  # the two tails must meet at the median
        tolerance = jnp.where(level.p > 0.499, tight, _ROUGH)
        return law.base.search(*law.support(), level, law.log_mass, tolerance=tolerance)

    depths = np.geomspace(math.log(2), _DEEPEST, _SPARSE + 1)
    log_p = along_new_axis(-np.concatenate([depths[:0:-1], depths]), law.log_mass)
    is_upper = along_new_axis(np.arange(len(log_p)), law.log_mass) > _SPARSE
    return jnp.sort(map_blocks(search, law, Level(jnp.exp(log_p), log_p, is_upper), is_costly=True), 0)


class _Axis(Node):
    """The variable of interpolation, which is 0 at the median."""

    low: Array
    high: Array
    median: Array
    spread: Array

    def of(self, y: Array) -> Array:
        """Returns the variable of interpolation at the values y."""

        def from_end(end: Array) -> Array:
            change = (y - self.median) / (self.median - end)
            ratio = jnp.where(change > -0.5, jnp.log1p(change), jnp.log((y - end) / (self.median - end)))
            return jnp.where(jnp.isfinite(end), ratio, 0)

        is_free = jnp.isinf(self.low) & jnp.isinf(self.high)
        return jnp.where(
            is_free, jnp.arcsinh((y - self.median) / self.spread), from_end(self.low) - from_end(self.high)
        )

    def inverse(self, s: Array) -> Array:
        """Returns the values of Y at which the variable of interpolation is s."""
        under, over = self.median - self.low, self.high - self.median
        # With both ends finite, (y - low) / (high - y) = exp(s) under / over.
        scale = 1 / jnp.where(s < 0, 1 + jnp.exp(s) * under / over, 1 + jnp.exp(-s) * over / under)
        rise = jnp.where(
            jnp.isfinite(under), under * jnp.expm1(s) / (1 + jnp.exp(s) * under / over), -over * jnp.expm1(-s)
        )
        near_low = self.low + under * jnp.exp(s) * (1 + under / over) * scale
        near_high = self.high - over * jnp.exp(-s) * (1 + over / under) * scale
        y = jnp.where(rise < -under / 2, near_low, jnp.where(rise > over / 2, near_high, self.median + rise))
        return jnp.where(
            jnp.isinf(self.low) & jnp.isinf(self.high), self.median + self.spread * jnp.sinh(s), y
        )


class Interpolated(Derived):
    """A stand-in for `base`, which knows only the masses of intervals that share an end with the window."""

    log_mass: Array
    axis: _Axis
    knots: Array  # on the axis, as [panels + 1, *batch]
    terms: Array  # each panel's Chebyshev series, as [terms, panels, *batch]
    is_resolved: Array

    @staticmethod
    def of(law: InWindow) -> "Interpolated":
        """Returns the stand-in for `law.base`, fitted within the law's window."""
        (low, high), quantiles = law.support(), _sparse_quantiles(law)
        quantiles, middle = clamp(quantiles, next_up(low), next_down(high)), len(quantiles) // 2
        axis = _Axis(low, high, quantiles[middle], quantiles[middle + 1] - quantiles[middle - 1])
        s = axis.of(quantiles)
        steps = s[:-1, None] + jnp.diff(s, axis=0)[:, None] * along_new_axis(
            np.arange(_SPLITS) / _SPLITS, low
        )
        knots = jnp.concatenate([lax.collapse(steps, 0, 2), s[-1:]])
        wanted = knots[:-1] + jnp.diff(knots, axis=0) * along_new_axis(_QUADRATURE.places, knots)
        y, is_upper = axis.inverse(wanted), knots[:-1] >= 0
        ends = [x.swapaxes(0, 1) for x in toward_end(low, high, y, is_upper, has_atoms=False)]
        logs = difference(
            map_blocks(log_mass_between, law.base, *ends, is_costly=True).swapaxes(0, 1), law.log_mass
        )
        # A node is rounded to a float, which matters near an end. There the tail is nearly a line.
        slope = (logs[-1] - logs[0]) / (axis.of(y[-1]) - axis.of(y[0]))
        logs += slope * (wanted - axis.of(y))
        terms = jnp.tensordot(
            jnp.asarray(_QUADRATURE.to_terms, y.dtype), logs - logs[0], 1, precision="highest"
        )
        # Half of a mass's own relative error, or in a small tail whatever is a 32nd of that error in u.
        allowed = jnp.minimum(law.mass_error / 32 * jnp.exp(-logs.max(0)), _MOST_RELATIVE_ERROR)
        allowed = jnp.maximum(allowed, 0.5 * law.mass_error) + rounding_error(logs.min(0) + law.log_mass)
        is_resolved = jnp.abs(terms[-2:]).sum(0) <= allowed
        return Interpolated(law.base, law.log_mass, axis, knots, terms.at[0].add(logs[0]), is_resolved)

    def support(self) -> tuple[Array, Array]:
        return self.axis.low, self.axis.high

    def log_density(self, x: Array) -> Array:
        return self.base.log_density(x)

    def log_between(self, low: Array, high: Array) -> Array:
        is_upper = low > self.axis.low
        s = self.axis.of(jnp.where(is_upper, low, high))
        panel = (self.knots[1:-1, None] <= s).sum(0)
        left, right, is_resolved, *terms = (
            jnp.take_along_axis(x, panel, 0)
            for x in (self.knots[:-1], self.knots[1:], self.is_resolved, *self.terms)
        )
        is_beyond = (s < self.knots[0]) | (s > self.knots[-1])
        log_tail = jnp.where(is_beyond, -jnp.inf, chebyshev_sum(terms, 2 * (s - left) / (right - left) - 1))
        found = self.log_mass + jnp.where(is_upper == (left >= 0), log_tail, log_complement(log_tail))
        needs_law = ~(is_resolved | is_beyond) & jnp.isfinite(self.log_mass)

        def exact() -> Array:
            spare = self.axis.low, self.axis.median  # one interval for all the rest, so that it repeats
            ends = (jnp.where(needs_law, x, other) for x, other in zip((low, high), spare, strict=True))
            return jnp.where(needs_law, map_blocks(log_mass_between, self.base, *ends, is_costly=True), found)

        return refine_if(needs_law, exact, found)
