"""A law given that it lies in an interval.

A mass is the base's mass of the overlap, divided by that of the interval, and a draw is the base's draw in
the overlap. So no raw cdfs are subtracted, and an interval far out in a tail keeps its digits. Most of the
code is for the derivative of a draw, which the bounds move too.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import Derived, Family
from jaxtos._families.intervals import IntervalMasses, Point, costly_cancellation, subtract_tails
from jaxtos._jax.formula import formula
from jaxtos._jax.loops import refine_if
from jaxtos._jax.node import static
from jaxtos._numerics.floats import clamp, finite_or, smallest
from jaxtos._numerics.logspace import (
    difference,
    is_swamped,
    log_add,
    log_sum,
    rounding_error,
    share,
    tails_from,
)
from jaxtos._numerics.random import Level

# A derivative that is tiny beside the draw may err by this many times its own size, and no more. That
# is at a log mass of -29,000 in float32.
_MOST_MAGNIFIED = 100.0


@formula
def _by_subtraction(start: Point, point: Point, end: Point, log_mass: Array) -> tuple[Array, Array, Array]:
    """Returns the log cdf and log survival function of a point within an interval, and whether they cancel.

    `start`, `point` and `end` are the base at those three places, and `log_mass` is the interval's. The third
    result is true where the subtraction loses too many digits.
    """

    def mass(start: Point, end: Point) -> IntervalMasses:
        return subtract_tails((start.log_cdf, end.log_cdf), (start.log_sf, end.log_sf))

    log_cdf, log_sf = (difference(x.inside, log_mass) for x in (mass(start, point), mass(point, end)))
    return log_cdf, log_sf, log_mass < jnp.minimum(start.log_cdf, end.log_sf) + costly_cancellation(log_mass)


@formula
def _pulls(at_start: Array, at_point: Array, at_end: Array, log_cdf: Array, log_sf: Array) -> list[Array]:
    """Returns the derivatives of a quantile by the lower bound and by the upper one.

    The first three arguments are the base's log densities at the lower bound, the quantile and the upper
    bound. The log tails are those of the truncated law at the quantile.
    """
    pairs = (at_start, log_sf), (at_end, log_cdf)
    return [finite_or(share(finite_or(x, -jnp.inf) + log_tail, at_point), 0) for x, log_tail in pairs]


class Truncated(Derived):
    """The law `base` given low <= X <= high, an event whose log probability is `log_mass`."""

    low: Array
    high: Array
    log_mass: Array
    is_open: tuple[bool, bool] = static(default=(False, False))  # which bounds are known to be infinite

    @staticmethod
    def of(base: Family, low: Array, high: Array) -> "Truncated":
        """Returns the law `base` given low <= X <= high. The bounds broadcast against its batch."""
        return Truncated(base, low, high, base.log_between(low, high))

    def is_valid(self) -> Array:
        return self.base.is_valid() & (self.log_mass > -jnp.inf)

    def support(self) -> tuple[Array, Array]:
        return self.base.clip(self.low, self.high)

    def moving_support(self) -> tuple[Array, Array]:
        start, end = self.base.moving_support()
        return jnp.where(self.low < start, start, self.low), jnp.where(self.high > end, end, self.high)

    def breakpoints(self) -> list[Array]:
        return [*self.base.breakpoints(), self.low, self.high]

    def atoms(self, low: Array) -> Array:
        return self.base.atoms(jnp.maximum(low, self.low))

    def _normalise(self, x: Array, log_value: Array) -> Array:
        """Returns `log_value - log_mass` where x is in [low, high], and -inf elsewhere."""
        outside = (x < self.low) | (x > self.high)
        return difference(jnp.where(outside, -jnp.inf, log_value), self.log_mass)

    def log_between(self, low: Array, high: Array) -> Array:
        low, high = jnp.where(low < self.low, self.low, low), jnp.where(high > self.high, self.high, high)
        return difference(self.base.log_between(low, high), self.log_mass)

    def log_density(self, x: Array) -> Array:
        return self.within(x, self.base.log_density(x))

    def within(self, x: Array, log_density: Array) -> Array:
        """Returns this law's log density at x from the base's, or its log mass at x from the base's."""
        return log_density if all(self.is_open) else self._normalise(x, log_density)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.base.log_tails(x) if all(self.is_open) else super().log_tails(x)

    def log_noise(self, x: Array) -> Array:
        return difference(log_sum(self.base.log_noise(self.stack(self.low, x, self.high))), self.log_mass)

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        return self.base.draw(*self.clip(low, high), level)

    def quantile(self, level: Level) -> Array:
        if self.base.is_partial:
            return self.search(*self.support(), level, jnp.zeros_like(self.log_mass))
        masses = self.base.masses(self.low, self.high)
        log_cdf, log_sf = tails_from(level.log_p, level.is_upper)
        under = log_add(masses.below, masses.inside + log_cdf)
        over = log_add(masses.above, masses.inside + log_sf)
        log_p = jnp.minimum(under, over)
        wide = clamp(self.base.quantile(Level(jnp.exp(log_p), log_p, over < under)), self.low, self.high)
        return jnp.where(level.p > 0, super().quantile(level), wide)

    def _by_own_masses(self, x: Array) -> tuple[Point, Array]:
        """Returns what `evaluate_with_tangent` does, for a partial base, whose total mass moves too.

        The quantile moves so that the odds of the two sides of x stay still.
        """
        under, over = self.base.log_between(self.stack(self.low, x), self.stack(x, self.high))
        fixed, *sides = lax.stop_gradient((self, under, over))
        log_cdf, log_sf = (difference(side, fixed.log_mass) for side in sides)
        point = Point(log_cdf, log_sf, fixed.log_density(x))
        reach = finite_or(share(point.log_cdf + point.log_sf, point.log_density), 0)
        tangent = reach * (finite_or(over, 0) - finite_or(under, 0))
        return point, self._guarded(tangent)

    def _guarded(self, tangent: Array) -> Array:
        """Returns `tangent`, made NaN where rounding swamps the mass that it is a ratio to.

        If the interval is a point, the result moves as its ends do instead.
        """
        is_point = self.high - self.low < smallest(tangent)
        tangent *= jnp.where(is_swamped(self.log_mass) & ~is_point, jnp.nan, 1)
        return jnp.where(is_point, 0.5 * (finite_or(self.low, 0) + finite_or(self.high, 0)), tangent)

    def evaluate_with_tangent(self, x: Array) -> tuple[Point, Array]:
        """Returns `evaluate(x)` with no derivative, and `quantile_tangent(x)`.

        With F the base's cdf, F(x) = (1 - u) F(low) + u F(high) at a fixed level u, so each bound pulls on x.
        """
        if all(self.is_open):
            return self.base.evaluate_with_tangent(x)
        fixed, x = lax.stop_gradient((self, x))
        if self.base.is_partial:
            return self._by_own_masses(x)
        # The bounds go after the points, so that the base is evaluated once.
        shape = jnp.broadcast_shapes(self.batch_shape, x.shape)
        batch = shape[len(shape) - len(self.batch_shape) :]
        bounds = jnp.stack([jnp.broadcast_to(bound, batch) for bound in (self.low, self.high)])
        points = jnp.concatenate([jnp.broadcast_to(x, shape).reshape(-1, *batch), lax.stop_gradient(bounds)])
        found = self.base.evaluate_with_tangent(points)
        (point, tangent), (start, start_tangent), (end, end_tangent) = (
            jax.tree.map(pick, found)
            for pick in (lambda x: x[:-2].reshape(shape), lambda x: x[-2], lambda x: x[-1])
        )

        *tails, cancels = _by_subtraction(start, point, end, fixed.log_mass)
        if self.has_atoms or not any(self.is_open):
            tails = refine_if(cancels | self.has_atoms, lambda: [*fixed.log_tails(x)], tails)
        pulls = _pulls(start.log_density, point.log_density, end.log_density, *tails)
        # By a parameter, the terms cancel to 1 / |log mass| of their size, which magnifies the rounding.
        is_lost = rounding_error(fixed.log_mass) * -fixed.log_mass > _MOST_MAGNIFIED
        tangent *= jnp.where(is_lost & (fixed.low < fixed.high), jnp.nan, 1)
        for i, own in enumerate((start_tangent, end_tangent)):
            if not self.is_open[i]:
                tangent += pulls[i] * jnp.where(jnp.isfinite(bounds[i]), bounds[i] - own, 0)
        return Point(tails[0], tails[1], fixed._normalise(x, point.log_density)), self._guarded(tangent)

    def quantile_tangent(self, x: Array) -> Array:
        return super().quantile_tangent(x) if self.has_density else self.base.quantile_tangent(x)
