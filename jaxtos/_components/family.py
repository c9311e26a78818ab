"""What every component can do, whatever its distribution."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.floats import finite_or, following, is_double, preceding, saturate
from jaxtos._numerics.logspace import (
    difference,
    log_add,
    rounding_error,
    safe_log,
    share,
    tails_from_smaller,
)
from jaxtos._numerics.node import Node
from jaxtos._numerics.random import Level
from jaxtos._numerics.roots import find_root


class Cut(Node):
    """The log probabilities of lying under, in and over a closed interval."""

    below: Array
    inside: Array
    above: Array

    def mirrored(self, where: Array | bool = True) -> "Cut":
        if isinstance(where, bool):
            return Cut(self.above, self.inside, self.below) if where else self
        return Cut(
            jnp.where(where, self.above, self.below), self.inside, jnp.where(where, self.below, self.above)
        )

    @property
    def rest(self) -> Array:
        """The log probability of not lying under the interval."""
        return log_add(self.inside, self.above)

    @property
    def up_to(self) -> Array:
        """The log probability of not lying over the interval."""
        return log_add(self.below, self.inside)

    def widen(self, level: Level) -> tuple[Level, Array]:
        """The level in the whole law that answers to `level` within the interval.

        Also the log of its tail's share in the tail at the inner end, which keeps its digits far out.
        """

        def side(outside: Array, part: Array) -> tuple[Array, Array, Array]:
            """The tail out to the far end of the interval, its log, and the share of it up to the level."""
            is_larger = self.inside > outside
            larger = jnp.where(is_larger, self.inside, outside)
            odds = share(jnp.where(is_larger, outside, self.inside), larger)
            log_total, inverse = larger + log1p(odds), 1 / (1 + odds)
            part = jnp.where(is_larger, odds, 1) * inverse + jnp.where(is_larger, 1, odds) * inverse * part
            return jnp.exp(log_total) * part, log_total, part

        under, over = side(self.below, level.below), side(self.above, level.above)
        is_upper = over[0] < under[0]
        p, log_total, part = (jnp.where(is_upper, a, b) for a, b in zip(over, under, strict=True))
        log_part = log(part)
        return Level(p, log_total + log_part, is_upper), log_part


class Point(Node):
    """A law at one point. Only `motion` has a derivative: that of the quantile through the point."""

    log_cdf: Array
    log_sf: Array
    log_density: Array
    motion: Array


def _guess(low: Array, high: Array, level: Level) -> Array:
    """The quantile of a flat density, or of an exponential one if the interval has one end."""
    step = (high - low) * level.p
    flat = jnp.where(level.is_upper, high - step, low + step)
    falls = jnp.isfinite(low)
    step = jnp.where(level.is_upper == falls, -level.log_p, level.p)
    guess = finite_or(flat, jnp.where(falls, low + step, high - step))
    return jnp.maximum(guess, following(low))


class Family(Node):
    """A scalar law. Parameters broadcast from the right against the arguments of every method.

    A subclass gives `support`, `log_between` and `log_density`. The rest follows from those, and is
    overridden where there is a faster way.
    """

    @property
    def parts(self) -> tuple["Family", ...]:
        """The families that this one is made of."""
        return ()

    @property
    def has_atoms(self) -> bool:
        return any(part.has_atoms for part in self.parts)

    @property
    def has_density(self) -> bool:
        return not self.parts or any(part.has_density for part in self.parts)

    @property
    def is_whole(self) -> bool:
        """Whether every value is a whole number."""
        return False

    @property
    def covers_line(self) -> bool:
        """Whether the density is known to be positive everywhere."""
        return False

    @property
    def has_movable_ends(self) -> bool:
        """Whether the support depends on the parameters."""
        return any(part.has_movable_ends for part in self.parts)

    @property
    def may_have_gaps(self) -> bool:
        """Whether the density can vanish between two parts of the support, where the quantile jumps."""
        return any(part.may_have_gaps for part in self.parts)

    @property
    def is_opaque(self) -> bool:
        """Whether it rests on a cdf whose accuracy is not known."""
        return any(part.is_opaque for part in self.parts)

    @property
    def is_searched(self) -> bool:
        """Whether `draw` needs a root finder, which costs about a hundred closed forms."""
        return True

    @property
    def has_closed_motion(self) -> bool:
        """Whether `motion` is overridden with a form that spares differentiating the tails."""
        return False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return jnp.broadcast_shapes(*(getattr(x, "batch_shape", getattr(x, "shape", ())) for x in values))

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self)[0].dtype

    def constant(self, value: Any) -> Array:
        return jnp.asarray(value, self.dtype)

    def stack(self, *values: Any) -> Array:
        """The values on a new first axis, ahead of the batch, so that one evaluation serves them all."""
        shape = jnp.broadcast_shapes(self.batch_shape, *map(jnp.shape, values))
        return jnp.stack([jnp.broadcast_to(self.constant(value), shape) for value in values])

    def under(self, x: Array) -> Array:
        """The closed upper end of the values under x."""
        return preceding(x) if self.has_atoms else x

    def over(self, x: Array) -> Array:
        return following(x) if self.has_atoms else x

    def is_valid(self) -> Array:
        """What the ranges of the parameters cannot tell."""
        return jnp.array(True)

    def support(self) -> tuple[Array, Array]:
        return self.constant(-jnp.inf), self.constant(jnp.inf)

    def interior(self) -> Array:
        """Some point strictly inside the support."""
        start, end = lax.stop_gradient(self.support())
        one_sided = finite_or(start + 1 + jnp.abs(start), finite_or(end - 1 - jnp.abs(end), 0))
        return finite_or(0.5 * start + 0.5 * end, one_sided)

    def clip(self, low: Array, high: Array) -> tuple[Array, Array]:
        """An interval cut to the support. It comes out reversed if it misses the support."""
        start, end = self.support()
        return jnp.where(low < start, start, low), jnp.where(high > end, end, high)

    def atoms(self, low: Array) -> Array:
        """Candidates for the atoms from `low` up, on a new first axis, ahead of the shape of `low`."""
        return jnp.zeros((0, *low.shape), low.dtype)

    def log_between(self, low: Array, high: Array) -> Array:
        """log P(low <= X <= high), to full relative accuracy."""
        raise NotImplementedError

    def log_density(self, x: Array) -> Array:
        """The log density of the continuous part."""
        return jnp.full(jnp.broadcast_shapes(self.batch_shape, x.shape), -jnp.inf, x.dtype)

    def log_noise(self, x: Array) -> Array:
        """The log of the absolute error of the cdf at x, beyond what rounding explains."""
        return Family.log_density(self, x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """log P(X <= x) and log P(X > x)."""
        return tails_from_smaller(
            *self.log_between(self.stack(-jnp.inf, self.over(x)), self.stack(x, jnp.inf))
        )

    def cut(self, low: Array, high: Array) -> Cut:
        starts, ends = self.stack(-jnp.inf, low, self.over(high)), self.stack(self.under(low), high, jnp.inf)
        return Cut(*self.log_between(starts, ends))

    def draw(self, low: Array, high: Array, level: Level, cut: Cut | None = None) -> Array:
        """The quantile of the law cut to [low, high]. `cut` saves work if it is at hand."""
        log_mass = self.log_between(low, high) if cut is None else cut.inside
        return self.search(*self.clip(low, high), level, log_mass)

    def quantile(self, level: Level) -> Array:
        nothing = jnp.full(self.batch_shape, -jnp.inf, self.dtype)
        return self.draw(nothing, -nothing, level, Cut(nothing, jnp.zeros_like(nothing), nothing))

    def search(
        self,
        low: Array,
        high: Array,
        level: Level,
        log_mass: Array,
        bracket: tuple[Array, Array] | None = None,
        **options: Any,
    ) -> Array:
        """`draw` by root finding on the mass between x and the nearer end, within `bracket` if given."""
        upper, target = level.is_upper, level.log_p + log_mass

        def residual(x: Array) -> tuple[Array, None]:
            mass = self.log_between(jnp.where(upper, self.over(x), low), jnp.where(upper, high, x))
            excess = difference(mass, target)
            return jnp.where(upper, -excess, excess), None

        start, end, _ = jnp.broadcast_arrays(*(bracket or (low, high)), target)
        anchor = finite_or(jnp.where(upper, high, low), jnp.where(upper, low, high))
        anchor += jnp.where(anchor == low, -1, 1) * self.is_whole
        end = jnp.where(jnp.isfinite(target), end, start)  # nothing to find: stop at once
        options.setdefault("guess", _guess(low, high, level))
        if not (self.has_atoms or self.may_have_gaps or self.is_opaque):  # the cdf is flat nowhere
            options.setdefault("tolerance", rounding_error(target))
        return saturate(find_root(residual, start, end, anchor=anchor, whole=self.is_whole, **options))

    def examine(self, x: Array) -> Point:
        """At a fixed level, the quantile moves by -dF(x) / f(x). The nearer tail has the digits for that."""
        fixed, x = lax.stop_gradient((self, x))
        log_density = fixed.log_density(x)
        if self.has_closed_motion:
            return Point(*fixed.log_tails(x), log_density, self.motion(x))
        log_cdf, log_sf = self.log_tails(x)
        is_upper = log_sf < log_cdf
        log_tail = jnp.where(is_upper, log_sf, log_cdf)
        reach = finite_or(share(lax.stop_gradient(log_tail), log_density), 0)
        motion = jnp.where(is_upper, reach, -reach) * finite_or(log_tail, 0)
        return Point(*lax.stop_gradient((log_cdf, log_sf)), log_density, motion)

    def motion(self, x: Array) -> Array:
        """Any finite value that has the derivative of the quantile through x."""
        return self.examine(x).motion


class Discrete(Family):
    """A law with atoms and nothing else."""

    @property
    def has_atoms(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return False


def shift_and_stretch(x: Array, loc: Array | float, scale: Array) -> Array:
    """The `motion` of a location-scale family."""
    return loc + scale * lax.stop_gradient(finite_or((x - loc) / scale, 0))


def subtract_tails(log_cdf: Any, log_sf: Any) -> Cut:
    """A cut from the tails at its two ends (the first axis), subtracting on the smaller side."""
    from_above = log_sf[0] < log_cdf[1]
    whole = jnp.where(from_above, log_sf[0], log_cdf[1])
    excess = jnp.where(from_above, log_sf[1], log_cdf[0])
    log_ratio = jnp.where(excess > whole, 0, difference(excess, whole))
    return Cut(log_cdf[0], whole + safe_log(-jnp.expm1(log_ratio)), log_sf[1])


def subtraction_error(cut: Cut) -> Array:
    """The relative error of `cut.inside`, had it come from `subtract_tails`."""
    outside = jnp.minimum(cut.below, cut.above)
    return lax.stop_gradient(rounding_error(outside) * (1 + share(outside, cut.inside)))


def is_sliver(cut: Cut, log_fraction: float = 0.0) -> Array:
    """Whether the interval holds less than a given fraction of either tail beside it."""
    return cut.inside < jnp.minimum(cut.below, cut.above) + log_fraction


def costly_cancellation(x: Array) -> float:
    """The `log_fraction` of `is_sliver` under which a subtraction of tails loses too many digits."""
    return -4.0 if is_double(x) else -1.0
