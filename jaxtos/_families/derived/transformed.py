"""The law of g(X) for a monotone bijection g, with tails as exact as those of X.

An interval is mapped back to the base, which gives its mass and its draws, and a draw is mapped forward. What
the map's rounding can spoil is dealt with apart. A narrow interval goes by the density, an atom is found by
the forward map alone, and mass that the floats hide at an end of the base is measured. `transform` chooses
the class that has only the code that its map and base need.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.continuous.base import Continuous, Smooth, integrate_if_narrow
from jaxtos._families.continuous.hazard import Gumbel
from jaxtos._families.continuous.logarithms import LogExponential, LogGamma, as_powered
from jaxtos._families.continuous.section import NearerTail
from jaxtos._families.continuous.symmetric import Laplace, Logistic, Normal
from jaxtos._families.derived.steps import Steps
from jaxtos._families.family import Derived, Family, point_between
from jaxtos._families.foreign.functions import Functions, images_of_ends, probe_points
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.varying import local_vjp
from jaxtos._numerics.floats import (
    clamp,
    epsilon,
    finite_or,
    is_double,
    largest,
    next_down,
    next_up,
    saturate,
    smallest,
)
from jaxtos._numerics.random import Level
from jaxtos._numerics.roots import Residual, find_root

# In float32 and float64: the most probability that may be misplaced. It is what a black box is allowed.
_MOST_HIDDEN = (5e-4, 1e-7)
_DEEPEST = -10_000.0  # the log probability down to which the manual states an accuracy
_INWARD = [1.0, 2.0**4, 2.0**16, 2.0**48]  # multiples of the smallest float
# These have no mass beyond the floats, so no map can magnify any.
_LIGHT_TAILED = (Normal, Logistic, Laplace, Gumbel, LogGamma, LogExponential)


def _keeps_direction(bijection: Functions, ends: Array, falls: Array) -> Array:
    """Returns, for each batch element, whether the map is monotone and its inverse undoes it.

    It is probed between the base's two `ends`, which are on the first axis. `falls` is the direction that no
    slope may go against.
    """
    z = jnp.concatenate([saturate(ends[:1]), probe_points(*ends), saturate(ends[1:])])
    y, pull_back = local_vjp(lambda z: bijection("forward", z), z)
    (slopes,) = pull_back(jnp.where(falls, -1, jnp.ones_like(y)))
    before, back, after = z[:-2], bijection("inverse", y[1:-1]), z[2:]
    # Where the map has flattened, rounding decides what the inverse gives.
    gap = jnp.minimum(after - z[1:-1], z[1:-1] - before)
    is_resolved = slopes[1:-1] * gap > 16 * epsilon(y) * jnp.abs(y[1:-1])
    votes = jnp.where(is_resolved & jnp.isfinite(back), jnp.where((before < back) & (back < after), 1, -1), 0)
    # Near zero, where no sound formula saturates, it must do so to half the digits.
    allowed = epsilon(y) ** 0.5 * (1 + jnp.abs(z) + jnp.abs(y / slopes))[1:-1]
    misses = is_resolved & (jnp.abs(z[1:-1]) < 4) & (jnp.abs(back - z[1:-1]) > allowed)
    return ~(slopes < 0).any(0) & ~misses.any(0) & (votes.sum(0) >= 0)


class _Mapped(Derived):
    """The law of `bijection` applied to `base`, on [start, end]. The map decreases where it `falls`."""

    bijection: Functions
    start: Array
    end: Array
    falls: Array

    @property
    def traits(self) -> Trait:
        return (self.base.traits & ~Trait.COUNTS | Trait.ATOMS) if self.base.has_atoms else self.base.traits

    def _ordered(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Returns the two arguments, swapped where the map falls."""
        return jnp.where(self.falls, second, first), jnp.where(self.falls, first, second)

    def _base_ends(self) -> Array:
        """Returns the ends of the base's support, with shape `(2, *batch)` and no derivative."""
        return lax.stop_gradient(self.stack(*self.base.support()))

    def support(self) -> tuple[Array, Array]:
        return self.start, self.end

    def moving_support(self) -> tuple[Array, Array]:
        start, end = self.base.moving_support()
        first, second = images_of_ends(self.bijection, self.stack(start, end), point_between(start, end))
        return jnp.minimum(first, second), jnp.maximum(first, second)

    def breakpoints(self) -> list[Array]:
        return self.base.breakpoints() + jax.tree.leaves(self.bijection)

    def _suits_base(self) -> Array:
        """Returns whether the map is monotone on the base's support, and the base has no infinite part.

        The image of an infinite part may be an atom that no trait foresaw.
        """
        is_monotone = _keeps_direction(lax.stop_gradient(self.bijection), self._base_ends(), self.falls)
        return is_monotone & jnp.logical_not(self.has_infinite_part())

    def is_valid(self) -> Array:
        first, last = self._base_ends()
        is_spread = (self.start < self.end) | ((self.start == self.end) & (first == last))
        return self.base.is_valid() & is_spread & self._suits_base()

    def _stretch(self, x: Array, log_density: Array) -> Array:
        """Returns the log density at x, from the base's `log_density` at the preimage of x."""
        start, end = self.support()
        inner = jnp.where((x <= start) | (x >= end), self.interior(), x)
        stretched = log_density + self.bijection("log_inverse_slope", inner)
        return jnp.where(log_density == -jnp.inf, -jnp.inf, stretched)

    def _preimage(self, x: Array) -> Array:
        """Returns the inverse of the map at x. At or past an end of the support it is inf or -inf."""
        start, end = self.support()
        before, after = x <= start, x >= end
        # The last floats correspond, so that only an atom lies past them. A slope may overflow there.
        is_last = self.may_be_infinite and jnp.abs(x) == largest(x)
        z = self.bijection("inverse", jnp.where(before | after | is_last, self.interior(), x))
        if self.may_be_infinite:
            z = jnp.where(is_last, lax.stop_gradient(jnp.where(self.falls, -x, x)), saturate(z))
        return jnp.where(before | after, jnp.where(before ^ self.falls, -jnp.inf, jnp.inf), z)

    def log_noise(self, x: Array) -> Array:
        return self.base.log_noise(self._preimage(x))


class Transformed(_Mapped, Continuous):  # type: ignore[override]
    """A mapped law whose base has no atoms."""

    draw_among = Family.draw_among  # the base's set-up is for each interval, and not for each draw

    def _interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Returns the ends of the base's interval that maps onto [low, high], the lower one first."""
        return self._ordered(*self._preimage(self.stack(low, high)))

    def _log_density_at_ends(self) -> tuple[ArrayLike, ArrayLike]:
        fixed = lax.stop_gradient(self)
        log_densities = jnp.stack(self._ordered(*fixed.base.log_density(self._base_ends())))
        logs = log_densities + fixed.bijection("log_inverse_slope", fixed.stack(fixed.start, fixed.end))
        at_start, at_end = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        return at_start, at_end

    def evaluate(self, x: Array) -> Point:
        log_cdf, log_sf, log_density = self.base.evaluate(self._preimage(x := self.over(x)))
        return self._within_support(x, Point(*self._ordered(log_cdf, log_sf), self._stretch(x, log_density)))

    def _invert(self, level: Level) -> Array:
        return self.bijection("forward", self.base.quantile(level.mirrored(self.falls)))

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        wide = self.base.masses(*self._interval(low, high)).mirrored(self.falls)
        low, high = self.under(low), self.over(high)
        logs = self.log_density(self._nodes(low, high))
        inside = integrate_if_narrow(low, high, wide, self._wide_error(low, high, wide), logs)
        return wide.replace(inside=inside), logs[0]

    def _wide_draw(self, low: Array, high: Array, level: Level, wide: Level) -> Array:
        z = self.base.draw(*self._interval(low, high), level.mirrored(self.falls))
        return self.bijection("forward", z)

    def _wide_error(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        start, end = lax.stop_gradient(self._interval(low, high))
        magnified = 1 + finite_or(jnp.abs(start) / (end - start), 0)
        return jnp.where(start < end, epsilon(start) * magnified, jnp.inf)


class Affine(Transformed):
    """A law mapped by shifts and scalings, which are known to be monotone and so need no probing."""

    def _suits_base(self) -> Array:
        return jnp.array(True)

    def evaluate(self, x: Array) -> Point:
        return self.evaluate_with_noise(x)[0]

    def evaluate_with_noise(self, x: Array) -> tuple[Point, Array]:
        """Returns the law at x and the log of its noise there, both from the base.

        The slope is finite at the ends too, so the base's own values there carry over.
        """
        fixed, x = lax.stop_gradient(self), self.over(x) if self.may_be_infinite else x
        first, last = self._ordered(*fixed.base.support())
        z = jnp.where(x == self.start, first, jnp.where(x == self.end, last, self._preimage(x)))
        (log_cdf, log_sf, log_density), log_noise = self.base.evaluate_with_noise(z)
        return Point(*self._ordered(log_cdf, log_sf), self._stretch(x, log_density)), log_noise


class SmoothAffine(Affine, Smooth):  # type: ignore[override]
    """An affine image of a `Smooth` law, which has closed forms as its base does."""

    base: Smooth

    def _nearer_tail(self, x: Array) -> NearerTail:
        tail = self.base.tail_at(self.bijection("inverse", x))
        return tail._replace(is_upper=tail.is_upper ^ self.falls)

    def _reach(self, x: Array, is_upper: Array) -> Array:
        reach = self.base._reach(self.bijection("inverse", x), is_upper ^ self.falls)
        return reach * jnp.exp(-self.bijection("log_inverse_slope", x))


class Magnified(Transformed):
    """A law under a map that may spread out what the floats cannot resolve at the ends of the base.

    A log does so with the values under the smallest float. Their mass is measured: if it is large the law is
    not valid, and otherwise it is the error of the cdf at the points that those values map to.
    """

    @property
    def traits(self) -> Trait:  # type: ignore[override]
        return self.base.traits | Trait.BLACK_BOX

    def _hidden(self) -> tuple[Array, Array, Array]:
        """Returns three arrays of shape `(2, *batch)`, for the start and the end of the base.

        They are the image of the float nearest that end, the log mass beyond that float, and whether the map
        spreads that mass over values of ordinary size.
        """
        fixed, ends = lax.stop_gradient(self), self._base_ends()
        nearest = jnp.stack([next_up(saturate(ends[0])), next_down(saturate(ends[1]))])
        # A scaled base runs out of floats sooner, and has no tail at the nearest one. Step in until it has.
        ladder = nearest * jnp.where(ends == 0, along_new_axis(_INWARD, nearest), 1)
        log_cdf, log_sf = fixed.base.log_tails(ladder)
        tails = jnp.stack([log_cdf[:, 0], log_sf[:, 1]], 1)
        rung = jnp.argmax(tails > -jnp.inf, 0)[None]
        nearest, log_mass = (jnp.take_along_axis(x, rung, 0)[0] for x in (ladder, tails))
        second = finite_or(nearest + (nearest - ends), nearest / 2)
        brink, inner = fixed.bijection("forward", jnp.stack([nearest, second]))
        limits = fixed.stack(*fixed._ordered(fixed.start, fixed.end))
        gap = jnp.abs(brink - limits)
        is_resolved = gap > smallest(brink) ** 0.5 + 16 * epsilon(brink) * jnp.abs(brink)
        is_spread = (
            is_resolved & (gap > 2 * jnp.abs(inner - brink)) & (jnp.abs(brink) < largest(brink) ** 0.5)
        )
        return brink, log_mass, is_spread

    def is_valid(self) -> Array:
        _, log_mass, is_spread = self._hidden()
        is_lost = is_spread & (log_mass > math.log(_MOST_HIDDEN[is_double(log_mass)]))
        return super().is_valid() & ~is_lost.any(0)

    def log_noise(self, x: Array) -> Array:
        brinks, log_masses, _ = self._hidden()
        (first, last), (under, over) = self._ordered(*brinks), self._ordered(*log_masses)
        hidden = jnp.where(x < first, under, jnp.where(x > last, over, -jnp.inf))
        counts = (self.start < x) & (x < self.end) & (hidden > _DEEPEST)
        return jnp.maximum(super().log_noise(x), jnp.where(counts, hidden, -jnp.inf))


class TransformedAtoms(_Mapped):
    """A mapped law whose base has atoms.

    A rounded inverse could step over an atom, so bounds are found by a search on the forward map.
    """

    def _interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Returns the ends of the closed interval of the base's values whose images lie in [low, high]."""
        fixed, sign = lax.stop_gradient(self), jnp.where(self.falls, self.constant(-1), 1)
        near, far = self._ordered(low, high)
        targets = lax.stop_gradient(self.stack(sign * near, next_up(sign * far)))
        start, end = (jnp.broadcast_to(x, targets.shape) for x in self._base_ends())

        def residual(z: Array) -> Residual:
            return Residual(jnp.where(sign * fixed.bijection("forward", z) >= targets, self.constant(1), -1))

        z = find_root(residual, start, end)
        z = jnp.where((residual(z).value < 0) | (targets == jnp.inf), jnp.inf, z)
        if self.has_density:
            moving = finite_or(self._preimage(self.stack(near, far)), 0)
            z += moving - lax.stop_gradient(moving)
        if not self.may_be_infinite:
            return z[0], next_down(z[1])
        # The search sees finite values alone. An infinite end of the base counts if its image does.
        is_in = [(low <= x) & (x <= high) for x in self._ordered(self.start, self.end)]
        first = jnp.where(is_in[0], -jnp.inf, jnp.where(is_in[1], z[0], saturate(z[0])))
        last = jnp.where(is_in[0], next_down(z[1]), saturate(next_down(z[1])))
        last = jnp.where(is_in[1], jnp.inf, jnp.minimum(last, largest(last)))
        return first, last

    def log_between(self, low: Array, high: Array) -> Array:
        return self.base.log_between(*self._interval(low, high))

    def log_density(self, x: Array) -> Array:
        """Returns the log density of the continuous part alone, which is -inf if there is none."""
        if not self.has_density:
            return self._nowhere(x)
        return self._stretch(x, self.base.log_density(self._preimage(x)))

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        z = self.base.draw(*self._interval(low, high), level.mirrored(self.falls))
        return clamp(self.bijection("forward", z), low, high)

    def atoms(self, low: Array) -> Array:
        first = self._interval(low, jnp.full_like(low, jnp.inf))[0]
        return self.bijection("forward", self.base.atoms(jnp.broadcast_to(first, low.shape)))

    def quantile_tangent(self, x: Array) -> Array:
        fixed = lax.stop_gradient(self)
        z = fixed.base.draw(*fixed._interval(x, x), Level.of(self.constant(0.5)))
        surrogate = self.base.quantile_tangent(z)
        return self.bijection("forward", z + (surrogate - lax.stop_gradient(surrogate)))


def _push(cls: type[Transformed], base: Family, bijection: Functions) -> Family:
    """Returns the law of the bijection applied to `base`, with the support and the direction worked out.

    Its class is `cls`, or `TransformedAtoms` if the base has atoms.
    """
    fixed, (start, end) = lax.stop_gradient((bijection, base.support()))
    shape = jnp.broadcast_shapes(base.batch_shape, bijection.batch_shape)
    ends = jnp.stack([jnp.broadcast_to(x, shape) for x in (start, end)])
    first, second = images_of_ends(fixed, ends, point_between(start, end))
    start, end = jnp.minimum(first, second), jnp.maximum(first, second)
    return (TransformedAtoms if base.has_atoms else cls)(base, bijection, start, end, second < first)


def transform_evenly(base: Family, bijection: Functions) -> Family:
    """Returns what `transform` does, for a bijection known to magnify neither end of the base.

    One of constant slope is such.
    """
    return _push(Transformed, base, bijection)


def _through_steps(base: Family, steps: Steps) -> Family:
    """Returns the law of `base` after these steps.

    A power or a log is taken in the law of its argument's log, where that is known.
    """
    place = next((i for i, name in enumerate(steps.names) if name in ("power", "log")), None)
    if place is None:
        is_affine = set(steps.names) <= {"shift", "scale"}
        affine_kind = SmoothAffine if isinstance(base, Smooth) else Affine
        return _push(affine_kind if is_affine else Transformed, base, steps) if steps.names else base
    base, rest = _through_steps(base, steps.part(0, place)), steps.part(place + 1, None)
    if (law := as_powered(base)) is None:
        return _through_steps(_push(Magnified, base, steps.part(place, place + 1)), rest)
    if steps.names[place] == "power":
        return _through_steps(law.raised(steps.constants[place]), rest)
    affine = Steps((law.power, law.log_scale, *rest.constants), ("scale", "shift", *rest.names))
    return _through_steps(law.logarithm, affine)


def transform(base: Family, bijection: Functions) -> Family:
    """Returns the law of g(X), for X of the law `base` and the monotone map g that `bijection` gives."""
    if isinstance(bijection, Steps):
        return _through_steps(base, bijection)
    return _push(Transformed if isinstance(base, _LIGHT_TAILED) else Magnified, base, bijection)
