"""Continuous laws given by their tails: the guards on the support, and narrow intervals."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._components.family import (
    Cut,
    Family,
    costly_cancellation,
    is_sliver,
    subtract_tails,
    subtraction_error,
)
from jaxtos._numerics.control import refine_if
from jaxtos._numerics.floats import clamp, finite_or, is_double, saturate
from jaxtos._numerics.logspace import difference, log_width, rounding_error
from jaxtos._numerics.quadrature import along_new_axis, log_short_integral
from jaxtos._numerics.random import Level
from jaxtos._numerics.roots import find_root

_FAR, _STRIDE = -500.0, 16.0


class Continuous(Family):
    """A subclass gives `_log_tails` and `_log_density`, and `_invert` if it has a closed form.

    They see points strictly inside the support only.
    """

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _log_density_at_ends(self) -> tuple[Any, Any]:
        return -jnp.inf, -jnp.inf

    def _guess(self, level: Level) -> Array:
        return self.interior()

    def _invert(self, level: Level) -> Array:
        """The quantile, by Newton's method on the log of the nearer tail."""
        upper = level.is_upper

        def residual(x: Array) -> tuple[Array, Array]:
            log_cdf, log_sf = self.log_tails(x)
            log_tail = jnp.where(upper, log_sf, log_cdf)
            excess = difference(log_tail, level.log_p)
            return jnp.where(upper, -excess, excess), jnp.exp(self.log_density(x) - log_tail)

        start, end, _ = self.stack(*self.support(), level.log_p)
        return find_root(
            residual,
            start,
            jnp.where(jnp.isfinite(level.log_p), end, start),
            guess=self._guess(level),
            anchor=finite_or(jnp.where(upper, end, start), jnp.where(upper, start, end)),
            tolerance=None if self.is_opaque else 4 * rounding_error(level.log_p),
        )

    @property
    def is_searched(self) -> bool:
        return type(self)._invert is Continuous._invert

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        start, end = self.support()
        before, after = x <= start, x >= end
        log_cdf, log_sf = self._log_tails(jnp.where(before | after, self.interior(), x))
        return (
            jnp.where(before, -jnp.inf, jnp.where(after, 0, log_cdf)),
            jnp.where(before, 0, jnp.where(after, -jnp.inf, log_sf)),
        )

    def log_density(self, x: Array) -> Array:
        start, end = self.support()
        at_start, at_end = self._log_density_at_ends()
        outside = (x <= start) | (x >= end)
        edge = jnp.where(x == start, at_start, jnp.where(x == end, at_end, self.constant(-jnp.inf)))
        return jnp.where(outside, edge, self._log_density(jnp.where(outside, self.interior(), x)))

    def log_between(self, low: Array, high: Array) -> Array:
        return self.cut(low, high).inside

    def quantile(self, level: Level) -> Array:
        return saturate(self._invert(level))

    def _wide_cut(self, low: Array, high: Array) -> Cut:
        return subtract_tails(*self.log_tails(self.stack(low, high)))

    def _wide_draw(self, low: Array, high: Array, level: Level, cut: Cut) -> Array:
        wide, log_part = cut.widen(level)
        x = self._invert(wide)
        if is_double(x):
            return x
        is_upper, log_tail = cut.rest < cut.up_to, jnp.minimum(cut.rest, cut.up_to)
        anchor = jnp.where(is_upper, low, high)
        is_far = (log_tail < _FAR) & jnp.isfinite(log_tail) & jnp.isfinite(anchor)

        def differences() -> Array:
            log_p = jnp.where(is_far, log_tail, -1) - along_new_axis([0, _STRIDE, 2 * _STRIDE], log_tail)
            near, middle, last = self._invert(Level(jnp.exp(log_p), log_p, is_upper))
            first, second = middle - near, (last - middle) - (middle - near)
            is_straight = is_far & (jnp.square(second / first) < 4 * rounding_error(log_tail))
            return jnp.where(is_straight, jnp.stack([first, second]), 0)

        # Far out, float32 holds log p to 3 digits after the point. But there the distance from the
        # bound is a gentle parabola in `log_part`, which has all its digits.
        first, second = refine_if(is_far, differences, jnp.zeros((2, *is_far.shape), x.dtype))
        strides = -log_part / _STRIDE
        return jnp.where(first != 0, anchor + strides * (first + 0.5 * (strides - 1) * second), x)

    def _wide_error(self, low: Array, high: Array, cut: Cut) -> Array:
        """The relative error of the two methods above, which grows as the interval narrows."""
        return subtraction_error(cut)

    def _narrow_part(self, low: Array, high: Array, cut: Cut) -> tuple[Array, Array, Array]:
        """Where the interval is narrow, and a start and a width that are safe everywhere."""
        narrow = is_sliver(cut, costly_cancellation(low)) & (low < high) & jnp.isfinite(high - low)
        start = jnp.where(narrow, low, self.interior())
        return narrow, start, jnp.where(narrow, high, start) - start

    def cut(self, low: Array, high: Array) -> Cut:
        low, high = self.clip(low, high)
        cut = self._wide_cut(low, high)
        cut = cut.replace(inside=jnp.where(low >= high, -jnp.inf, cut.inside))
        narrow, start, width = self._narrow_part(low, high, cut)

        def integrate() -> Array:
            log_mean, error = log_short_integral(lambda t: self.log_density(start + width * t), width)
            better = narrow & (error < self._wide_error(low, high, cut))
            return jnp.where(better, log_mean + log_width(start, jnp.where(narrow, high, start)), cut.inside)

        return cut.replace(inside=refine_if(narrow, integrate, cut.inside))

    def draw(self, low: Array, high: Array, level: Level, cut: Cut | None = None) -> Array:
        cut = self.cut(low, high) if cut is None else cut
        low, high = self.clip(low, high)
        narrow, start, width = self._narrow_part(low, high, cut)

        def end_slopes() -> Array:
            """dt/du at both ends, for t the fraction of the width. Zero where the wide form is better."""
            logs = self.log_density(start + width * along_new_axis([0, 0.5, 1], width))
            first, last = logs[0] - logs[1], logs[2] - logs[1]
            error = jnp.abs(last - first) ** 3 / 64 + jnp.abs(first + last) / 16
            better = narrow & (error < jnp.minimum(self._wide_error(low, high, cut), 0.01))
            ends = jnp.exp(jnp.stack([first, last]))
            return jnp.where(better, (4 + ends[0] + ends[1]) / (6 * ends), 0)

        # In a narrow interval the tails take few distinct values, and the quantile is close to a cubic.
        slopes = refine_if(narrow, end_slopes, jnp.zeros((2, *narrow.shape), low.dtype))
        u, v = level.below, level.above
        bend = u * v * ((slopes[0] - 1) * v - (slopes[1] - 1) * u)
        local = jnp.where(level.is_upper, high - width * (v - bend), low + width * (u + bend))
        x = jnp.where(slopes[0] > 0, local, self._wide_draw(low, high, level, cut))
        return saturate(clamp(x, low, high))  # only rounding can leave the interval


class Positive(Continuous):
    """A law on the positive numbers."""

    def support(self) -> tuple[Array, Array]:
        return self.constant(0), self.constant(jnp.inf)


def log_density_of_power(power: Array, log_factor: Array) -> Array:
    """The limit at 0 of log(factor * x**(power - 1))."""
    return jnp.where(power == 1, log_factor, jnp.where(power < 1, jnp.inf, -jnp.inf))


def standardise(x: Array, loc: Array | float, scale: Array) -> Array:
    """(x - loc) / scale. Where that overflows it stops at the largest float, with derivative zero."""
    rough = lax.stop_gradient((x - loc) / scale)
    overflows = jnp.isinf(lax.stop_gradient(rough / scale))
    return jnp.where(overflows, saturate(rough), jnp.where(overflows, 0, x - loc) / scale)
