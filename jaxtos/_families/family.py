"""What every scalar law can do: give its tails, its density, the masses of intervals and draws within them.

A family must supply only the three methods of `ScalarLaw`. The central one is the log mass of a closed
interval, because a difference of cdfs loses all its digits in a far tail or a narrow window. `Family` derives
the rest from it, with a root search for draws, and subclasses override what they have a closed form for.

Every method is elementwise. The parameters have the law's `batch_shape`, and broadcast from the right against
the arguments. A result has the shape of that broadcast unless its docstring says otherwise. Probabilities and
densities are logs, and intervals are closed.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.intervals import IntervalMasses, Point, log_rounding_of_tails
from jaxtos._families.traits import HasTraits
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import together
from jaxtos._jax.node import Node
from jaxtos._numerics.floats import clamp, finite_or, largest, next_down, next_up
from jaxtos._numerics.logspace import (
    difference,
    log_width,
    rounding_error,
    safe_log,
    share,
    tails_from_smaller,
)
from jaxtos._numerics.quadrature.fixed import log_simpson
from jaxtos._numerics.random import Level
from jaxtos._numerics.roots import Residual, find_root


def _guess(low: Array, high: Array, level: Level) -> Array:
    """Returns a first guess at the quantile at `level` within [low, high].

    It is that of a flat density, or of an exponential one if the interval has only one finite end.
    """
    step = (high - low) * level.p
    flat = jnp.where(level.is_upper, high - step, low + step)
    falls = jnp.isfinite(low)
    step = jnp.where(level.is_upper == falls, -level.log_p, level.p)
    guess = finite_or(flat, jnp.where(falls, low + step, high - step))
    return jnp.maximum(guess, next_up(low))


def point_between(start: Array, end: Array) -> Array:
    """Returns a finite point between two ends that may be infinite, with no derivative.

    It is the midpoint if both are finite, and 0 if neither is.
    """
    start, end = lax.stop_gradient((start, end))
    one_sided = finite_or(start + 1 + jnp.abs(start), finite_or(end - 1 - jnp.abs(end), 0))
    return finite_or(0.5 * start + 0.5 * end, one_sided)


class ScalarLaw(HasTraits, Protocol):
    """All that a family must give, besides its `traits` or its `parts`.

    Parameters broadcast from the right against every argument.
    """

    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """Returns the two ends of a closed interval that holds all the mass. They broadcast to the batch."""

    @abstractmethod
    def log_between(self, low: Array, high: Array) -> Array:
        """Returns log P(low <= X <= high), to full relative accuracy. It is -inf if low > high."""

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Returns the log density of the law's continuous part at x, which is -inf if it has none."""


class Family(Node, ScalarLaw):
    """A scalar law with array parameters, and all that follows from its `ScalarLaw` methods.

    A subclass overrides whatever it has a faster way to compute.
    """

    @property
    def is_partial(self) -> bool:
        """Whether its masses are those of Y together with some event, so that they add up to less than 1."""
        return False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return jnp.broadcast_shapes(*(getattr(x, "batch_shape", getattr(x, "shape", ())) for x in values))

    def stack(self, *values: ArrayLike) -> Array:
        """Returns the values as one array of the law's dtype, so that one evaluation serves them all.

        Its shape is `(len(values), *shape)`, where `shape` is the broadcast of the values and the batch.
        """
        shape = jnp.broadcast_shapes(self.batch_shape, *map(jnp.shape, values))
        return jnp.stack([jnp.broadcast_to(self.constant(value), shape) for value in values])

    def _at_infinity(self, applies: Array, value: ArrayLike, usual: Array) -> Array:
        """Returns `value` where `applies` is true and the law `reaches_infinity`, and `usual` elsewhere."""
        reaches = self.reaches_infinity()
        return usual if reaches is False else jnp.where(applies & reaches, value, usual)

    def under(self, x: Array) -> Array:
        """Returns the y for which X <= y is the event X < x.

        That is the float under x if the law has atoms, and else x. If the law `reaches_infinity`, an x of inf
        gives the largest float.
        """
        return self._at_infinity(x == jnp.inf, largest(x), next_down(x) if self.has_atoms else x)

    def over(self, x: Array) -> Array:
        """Returns the y for which X >= y is the event X > x. It is the mirror image of `under`."""
        return self._at_infinity(x == -jnp.inf, -largest(x), next_up(x) if self.has_atoms else x)

    def before(self, start: ArrayLike, x: Array) -> tuple[Array, Array]:
        """Returns the two ends of [start, x) as a closed interval.

        No float lies under -inf, so there the interval is reversed if the law `reaches_infinity`.
        """
        return self._at_infinity(x == -jnp.inf, jnp.inf, self.constant(start)), self.under(x)

    def after(self, x: Array, end: ArrayLike) -> tuple[Array, Array]:
        """Returns the two ends of (x, end] as a closed interval. It is the mirror image of `before`."""
        return self.over(x), self._at_infinity(x == jnp.inf, -jnp.inf, self.constant(end))

    def extended(self, x: Array) -> Array:
        """Returns x, with the last float of either sign made infinite if the law `reaches_infinity`.

        A search stops at the last float, which then stands for the atom beyond it.
        """
        return self._at_infinity(jnp.abs(x) == largest(x), x * 2, x)

    def moving_support(self) -> tuple[Array, Array]:
        """Returns the ends of the `support` with their derivatives, which that method may leave out."""
        return self.support()

    def interior(self) -> Array:
        """Returns some point strictly inside the support, at which a formula is safe to evaluate."""
        return point_between(*self.support())

    def clip(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Returns the ends of [low, high] cut to the support. They are reversed if it misses the support."""
        start, end = self.support()
        return jnp.where(low < start, start, low), jnp.where(high > end, end, high)

    def atoms(self, low: Array) -> Array:
        """Returns candidates for the law's atoms from `low` up, with shape `(count, *low.shape)`.

        The count is static, and 0 for a law with no atoms. A candidate may be repeated, lie under `low` or
        have no mass.
        """
        return jnp.zeros((0, *low.shape), low.dtype)

    def _nowhere(self, x: Array) -> Array:
        """Returns -inf, in the shape of x broadcast with the batch."""
        return jnp.full(jnp.broadcast_shapes(self.batch_shape, x.shape), -jnp.inf, x.dtype)

    def log_noise(self, x: Array) -> Array:
        """Returns the log of the cdf's absolute error at x beyond rounding, which is -inf for exact tails."""
        return self._nowhere(x)

    def log_mass_error(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        """Returns the log of the absolute error that `masses.inside` has from subtracting coarse tails.

        `masses` are those of [low, high]. The error is large where the cdf has levelled off, unless the
        interval is narrow enough for Simpson's rule. Its log is -inf for a law that is not coarse.
        """
        if not self.is_coarse:
            return self._nowhere(low)
        logs = self.log_density(self.stack(low, 0.5 * low + 0.5 * high, high))
        by_tails = log_rounding_of_tails(masses)
        by_density = jnp.minimum(safe_log(log_simpson(*logs)[1]), 0) + logs.max(0) + log_width(low, high)
        return jnp.where(low < high, jnp.fmin(by_tails, by_density), -jnp.inf)

    def log_mass_noise(
        self, low: Array, high: Array, masses: IntervalMasses, ends: Point, log_noise: Array
    ) -> Array:
        """Returns the log of the absolute error that `masses.inside` has from the noise of the tails.

        `masses` are those of [low, high]. `ends` and `log_noise` are what `evaluate_with_noise` gives at its
        two ends, on a first axis of length 2, which the result lacks. A narrow interval's mass comes from the
        density, so it has only the tails' relative error.
        """
        log_mass, log_tail = masses.inside, jnp.minimum(ends.log_cdf, ends.log_sf)
        log_noise += jnp.where((-jnp.inf < log_mass) & (log_mass < log_tail), log_mass - log_tail, 0)
        is_open = (low < high) | ((low == high) & self.is_whole)
        return jnp.where(is_open, log_noise.max(0), -jnp.inf)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """Returns log P(X <= x) and log P(X > x)."""
        start, end = self.after(x, jnp.inf)
        halves = together((self.stack(-jnp.inf, start), self.stack(x, end)))
        log_cdf, log_sf = self.log_between(*halves)
        return (log_cdf, log_sf) if self.is_partial else formula(tails_from_smaller)(log_cdf, log_sf)

    def evaluate(self, x: Array) -> Point:
        """Returns the log cdf, the log survival function and the log density at x."""
        return Point(*self.log_tails(x), self.log_density(x))

    def evaluate_with_noise(self, x: Array) -> tuple[Point, Array]:
        """Returns `evaluate(x)`, and as much of `log_noise(x)` as is known at little further cost."""
        return self.evaluate(x), lax.stop_gradient(self).log_noise(lax.stop_gradient(x))

    def masses_and_density(self, low: Array, high: Array) -> tuple[IntervalMasses, Array]:
        """Returns `masses(low, high)`, and the log density at `low`.

        The density stands for the interval's mass if that is a point.
        """
        return self.masses(low, high), self.log_density(low)

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        """Returns log P(X < low), log P(low <= X <= high) and log P(X > high)."""
        starts, ends = zip(self.before(-jnp.inf, low), (low, high), self.after(high, jnp.inf), strict=True)
        return IntervalMasses(*self.log_between(self.stack(*starts), self.stack(*ends)))

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        """Returns the quantile at `level` of the law given low <= X <= high, a draw if the level is uniform.

        Passing the interval's `masses`, if they are at hand, saves computing them.
        """
        log_mass = self.log_between(low, high) if masses is None else masses.inside
        return self.search(*self.clip(low, high), level, log_mass)

    def draw_among(
        self, pick: Callable[[Array], Array], low: Array, high: Array, level: Level, masses: IntervalMasses
    ) -> Array:
        """Returns what `draw` does, where each level is for one of several intervals.

        `low`, `high` and `masses` list the intervals on their first axis. `pick` takes an array with that
        axis, and returns the entry that belongs to each level. So an interval is set up once for all its
        draws.
        """
        return pick(self.draw(low, high, level, masses))

    def quantile(self, level: Level) -> Array:
        """Returns the quantile of the whole law at `level`."""
        nothing = jnp.full(self.batch_shape, -jnp.inf, self.dtype)
        return self.draw(nothing, -nothing, level, IntervalMasses(nothing, jnp.zeros_like(nothing), nothing))

    def search(
        self,
        low: Array,
        high: Array,
        level: Level,
        log_mass: Array,
        bracket: tuple[Array, Array] | None = None,
        **options: Any,
    ) -> Array:
        """Returns the quantile at `level` within [low, high], by a root search.

        `log_mass` is the interval's. The search is on the mass between x and the end that the level is
        measured from, and stays within `bracket` if that is given. `options` go to `find_root`.
        """
        is_flat_nowhere = not (self.has_atoms or self.may_have_gaps() or self.is_black_box)
        bracket, whole = bracket or (low, high), self.is_whole
        end, target, anchor, other, guess, tolerance = _set_up_search(
            low, high, level, log_mass, bracket, whole=whole
        )
        tolerance = tolerance + self.mass_error if self.mass_error else tolerance
        options = {"guess": guess, "tolerance": tolerance if is_flat_nowhere else None} | options

        def residual(x: Array) -> Residual:
            mass = log_mass_between(self, *toward_end(low, high, x, level.is_upper, has_atoms=self.has_atoms))
            return Residual(_excess(mass, target, level.is_upper))

        x = find_root(residual, bracket[0], end, anchor=anchor, other_anchor=other, whole=whole, **options)
        return _extended_within(self, x, low, high)

    def evaluate_with_tangent(self, x: Array) -> tuple[Point, Array]:
        """Returns `evaluate(x)` with no derivative, and `quantile_tangent(x)`.

        At a fixed level, the quantile moves by -dF(x) / f(x). The nearer tail has the digits for that.
        """
        fixed, x = lax.stop_gradient((self, x))
        if (tangent := self._closed_tangent(x)) is not None:
            return fixed.evaluate(x), tangent
        moving = self.evaluate(x)
        point = lax.stop_gradient(moving)
        is_upper = point.log_sf < point.log_cdf
        reach = finite_or(share(jnp.minimum(point.log_cdf, point.log_sf), point.log_density), 0)
        log_tail = finite_or(jnp.where(is_upper, moving.log_sf, moving.log_cdf), 0)
        return point, jnp.where(is_upper, reach, -reach) * log_tail

    def _closed_tangent(self, x: Array) -> Array | None:
        """Returns a `quantile_tangent` that spares differentiating the tails, or None if there is none."""
        return None

    def quantile_tangent(self, x: Array) -> Array:
        """Returns a finite array whose derivative by the parameters is that of the quantile through x.

        The level is held fixed, so this is also the derivative of a draw at x. The array's value means
        nothing.
        """
        return self.evaluate_with_tangent(x)[1]


@jax.jit
def log_mass_between(law: Family, low: Array, high: Array) -> Array:
    """Returns `law.log_between(low, high)`, from a program that the stages of an eager call share."""
    return law.log_between(low, high)


@jax.jit
def _extended_within(law: Family, x: Array, low: Array, high: Array) -> Array:
    """Returns `law.extended(x)`, kept within [low, high]."""
    return x if law.reaches_infinity() is False else clamp(law.extended(x), low, high)


@formula
def _set_up_search(
    low: Array, high: Array, level: Level, log_mass: Array, bracket: tuple[Array, Array], *, whole: bool
) -> tuple[Array, ...]:
    """Returns a search's upper end, the log mass that it is after, two anchors, a guess and a tolerance.

    The arguments are those of `Family.search`, and `find_root` says what an anchor is.
    """
    upper, target = level.is_upper, level.log_p + log_mass
    anchor = finite_or(jnp.where(upper, high, low), jnp.where(upper, low, high))
    if whole:
        anchor += jnp.where(anchor == low, -1, 1)
    end = jnp.where(jnp.isfinite(target), bracket[1], bracket[0])  # nothing to find: stop at once
    return end, target, anchor, jnp.where(upper, low, high), _guess(low, high, level), rounding_error(target)


@formula
def toward_end(low: Array, high: Array, x: Array, is_upper: Array, *, has_atoms: bool) -> tuple[Array, Array]:
    """Returns the ends of the part of [low, high] up to x, or of the part over x where `is_upper`.

    If the law `has_atoms`, the part over x starts at the next float.
    """
    return jnp.where(is_upper, next_up(x) if has_atoms else x, low), jnp.where(is_upper, high, x)


@jax.jit
def _excess(log_mass: Array, target: Array, is_upper: Array) -> Array:
    """Returns `log_mass - target`, negated for an upper tail so that it rises with the point of a search."""
    excess = difference(log_mass, target)
    return jnp.where(is_upper, -excess, excess)


class Discrete(Family):
    """A law with atoms and nothing else."""

    def log_density(self, x: Array) -> Array:
        return self._nowhere(x)


class Derived(Family):
    """A law made from one other, `base`, whose traits, support and validity it has by default."""

    base: Family

    @property
    def parts(self) -> tuple[Family, ...]:
        return (self.base,)

    def support(self) -> tuple[Array, Array]:
        return self.base.support()

    def is_valid(self) -> Array:
        return self.base.is_valid()

    def has_infinite_part(self) -> Array | bool:
        return self.base.has_infinite_part()


def shift_and_stretch(x: Array, loc: Array | float, scale: Array) -> Array:
    """Returns the `quantile_tangent` at x of a location-scale family: loc + scale * z, with z held fixed."""
    return loc + scale * lax.stop_gradient(finite_or((x - loc) / scale, 0))
