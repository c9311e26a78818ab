"""Corrects the draws of a continuous law where its log tails are too coarse to invert.

In a narrow interval the tails take few distinct values, so the quantile is taken from a cubic in the level.
Far out in float32 the log tail has few digits after the point, so the distance from the interval's inner
bound is taken from a parabola in the fall of that log. Both are fitted to the density, once for each
interval, and used only where they are the more accurate. Everything is elementwise.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.intervals import IntervalMasses, Side, costly_cancellation, is_sliver
from jaxtos._jax.arrays import Rows
from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import polynomial
from jaxtos._numerics.floats import clamp, is_double, saturate
from jaxtos._numerics.logspace import rounding_error
from jaxtos._numerics.random import Level

_FAR = -500.0  # beyond this log tail, float32 holds it to fewer than 5 digits after the point
_STRIDE = 16.0  # in e-folds of the tail: about as far as a draw goes


class Frame(NamedTuple):
    """What all the draws from one interval share: its ends, its tails, and which corrections it may need."""

    low: Array
    high: Array
    sides: tuple[Side, ...]  # both, or none where they are not needed
    log_tail: Array  # the log total of the smaller of the two sides
    is_upper: Array  # whether that is the upper one
    is_narrow: Array  # whether its draws may need the cubic
    is_far: Array  # whether they may need the parabola


class Corrections(NamedTuple):
    """The two coefficients of the cubic and of the parabola, which are zero where it does not apply."""

    cubic: tuple[Array, Array]
    parabola: tuple[Array, Array] | None  # float64 needs none

    @staticmethod
    def none(like: Array) -> "Corrections":
        """Returns corrections that change no draw, with the shape and dtype of `like`."""
        zeros = jnp.zeros_like(like), jnp.zeros_like(like)
        return Corrections(zeros, None if is_double(like) else zeros)

    @property
    def passes(self) -> np.ndarray:
        """The `is_first` of each call of `fit`: there is one pass, and a second if a parabola is needed."""
        return np.array([True] if self.parabola is None else [True, False])


def is_narrow(low: Array, high: Array, masses: IntervalMasses) -> Array:
    """Returns whether [low, high] has a finite, positive width, and so little mass that its tails cancel."""
    return is_sliver(masses, costly_cancellation(low)) & (low < high) & jnp.isfinite(high - low)


@functools.partial(formula, is_compact=True)
def frame_of(low: Array, high: Array, masses: IntervalMasses) -> Frame:
    """Returns the `Frame` of the interval [low, high], which has these masses."""
    sides, is_upper = masses.sides(), masses.above < masses.below
    log_tail, narrow = jnp.minimum(sides[0].log_total, sides[1].log_total), is_narrow(low, high, masses)
    is_finite = jnp.isfinite(log_tail + jnp.where(is_upper, low, high))
    is_far = (log_tail < _FAR) & is_finite & (not is_double(low))
    return Frame(low, high, sides, log_tail, is_upper, narrow, is_far)


def fit_cubic(log_densities: Rows, is_narrow: Array, wide_error: Array) -> tuple[Array, Array]:
    """Returns the slopes dt/du of the quantile at an interval's start and end, or zeros for no cubic.

    Here u is the level and t the fraction of the width. `log_densities` has rows for the start, the middle
    and the end. In a narrow interval the quantile is close to Hermite's cubic with those slopes. It is used
    where the interval `is_narrow` and its error is under `wide_error`, that of a draw through the tails.
    """
    first, last = log_densities[0] - log_densities[1], log_densities[2] - log_densities[1]
    # The cubic's error in u: bounds for a log density that is a line, and a parabola.
    error = jnp.abs(last - first) ** 3 / 64 + jnp.abs(first + last) / 16
    better = is_narrow & (error < jnp.minimum(wide_error, 0.01))
    # Each slope is the mean density over that end's. These series in the half rise are within the error.
    rise, bend = 0.5 * (last - first), (first + last) / 3
    start, end = (
        polynomial([1, 1, 1 / 2, 1 / 6, 1 / 24], x - bend) * (1 + rise * rise / 6) for x in (rise, -rise)
    )
    return jnp.where(better, start, 0), jnp.where(better, end, 0)


def _far_strides(log_densities: Rows, low: Array, high: Array, frame: Frame) -> tuple[Array, Array]:
    """Returns the interval's inner bound and a point two strides further out, with an exact midpoint.

    A stride is `_STRIDE` e-folds of the tail, at the hazard of that bound. Where the interval is not far out,
    both points are the bound.
    """
    is_upper, start = frame.is_upper, jnp.where(frame.is_upper, low, high)
    step = _STRIDE * jnp.exp(frame.log_tail - jnp.where(is_upper, log_densities[0], log_densities[2]))
    middle = jnp.where(frame.is_far, start + jnp.where(is_upper, step, -step), start)
    return start, middle + (middle - start)


def _fit_parabola(log_densities: Rows, start: Array, end: Array, frame: Frame) -> tuple[Array, Array]:
    """Returns the linear and quadratic coefficients of a far draw's distance from the inner bound.

    The distance is a parabola in the fall of the log tail, which has all its digits. Both coefficients are
    zero where it does not apply. `start` and `end` are from `_far_strides`, and `log_densities` has rows for
    them and their middle. If the log density falls by a t + b t**2 in t strides, the log tail falls by 2 b t
    / a more.
    """
    near, middle, far = log_densities
    b = middle - 0.5 * (near + far)
    a = near - middle - b
    run, stride = 1 / (a + 2 * (b / a)), (end - start) / 2  # strides for each e-fold
    is_straight = frame.is_far & (a > 1) & (jnp.square(b / a) < rounding_error(frame.log_tail))
    return (jnp.where(is_straight, stride * run, 0), jnp.where(is_straight, -stride * b * run**3, 0))


@formula
def fit(
    log_densities: Rows,
    ends: tuple[Array, Array],
    found: Corrections,
    is_first: Array,
    wide_error: Array,
    frame: Frame,
) -> tuple[tuple[Array, Array], Corrections]:
    """Makes one pass of fitting, and returns the ends for the next pass and the corrections so far.

    `log_densities` has rows for the first of `ends`, their middle and the second. The first pass has the
    interval's own ends, and fits the cubic. The second has those of `_far_strides`, and fits the parabola.
    """
    cubic = fit_cubic(log_densities, frame.is_narrow, wide_error)
    if found.parabola is None:
        return ends, Corrections(cubic, None)
    cubic = jax.tree.map(lambda new, old: jnp.where(is_first, new, old), cubic, found.cubic)
    parabola = _fit_parabola(log_densities, ends[0], ends[1], frame)
    return _far_strides(log_densities, ends[0], ends[1], frame), Corrections(cubic, parabola)


def from_inner_bound(
    x: Array, start: Array, reach: Array, slope: Array, folds: Array, log_tail: Array
) -> Array:
    """Returns the draw x, or far out in a tail a better one, by a parabola as in `_fit_parabola`.

    `start` is the interval's inner bound and `log_tail` the tail there. `reach` is that tail over the
    density, and `slope` its derivative. `folds` is the fall of the log tail from `start` to the draw, with
    the sign of the step.
    """
    is_straight = (log_tail < _FAR) & (slope * slope < rounding_error(log_tail)) & (reach > 0)
    return jnp.where(is_straight, start + folds * reach * (1 + 0.5 * folds * slope), x)


def by_cubic(x: Array, level: Level, low: Array, high: Array, cubic: tuple[Array, Array]) -> Array:
    """Returns the draw at `level` in [low, high] by the cubic of `fit_cubic`, or x where it fitted none."""
    (first, last), u, v = cubic, level.below, level.above
    bend = u * v * ((first - 1) * v - (last - 1) * u)
    local = jnp.where(level.is_upper, high - (high - low) * (v - bend), low + (high - low) * (u + bend))
    return jnp.where(first > 0, local, x)


@jax.jit
def correct(x: Array, level: Level, log_part: Array, frame: Frame, corrections: Corrections) -> Array:
    """Returns the draw x, or a better one where a correction applies, as a finite point of the interval.

    `level` is the draw's level within the interval, and `log_part` is the second result of `widen`.
    """
    low, high = frame.low, frame.high
    if corrections.parabola is not None:
        slope, bend = corrections.parabola
        start = jnp.where(frame.is_upper, low, high)
        x = jnp.where(slope != 0, start + log_part * (bend * log_part - slope), x)
    x = by_cubic(x, level, low, high, corrections.cubic)
    return saturate(clamp(x, low, high))  # only rounding can leave the interval
