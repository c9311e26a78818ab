"""What laws on the whole numbers share: their tails, the masses of intervals, and draws.

A mass is a difference of tails. Where that cancels, a three-point quadrature sums the mass function instead.
A draw is a search over whole numbers from a normal approximation, and many draws from one law first look
their levels up in a table.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families import intervals
from jaxtos._families.family import Derived, Discrete, Family
from jaxtos._families.intervals import IntervalMasses, subtract_tails, subtraction_error
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._numerics.choice import count_up_to
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, finite_or, largest
from jaxtos._numerics.logspace import log_sum, safe_log, tails_within
from jaxtos._numerics.normal import normal_score
from jaxtos._numerics.random import Level

LISTED_ATOMS = 2048  # 16 standard deviations of a Poisson count of mean 16,000
_LOOKUP_SIZE = 256  # the same for a mean of 250


def whole_numbers_from(low: Array) -> Array:
    """Returns the first whole numbers at or over `low`, with shape `(LISTED_ATOMS, *low.shape)`."""
    return jnp.ceil(low) + along_new_axis(jnp.arange(LISTED_ATOMS), low)


class Lattice(Discrete):
    """A law on the whole numbers. A subclass gives its support and the three methods that follow."""

    traits = Trait.COUNTS | Trait.SEARCHED

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        """Returns log P(X <= k) and log P(X > k), for a whole k in the support and under its end."""
        raise NotImplementedError

    def _log_mass_at(self, k: Array) -> Array:
        """Returns log P(X = k), by a formula that is smooth between the whole numbers."""
        raise NotImplementedError

    def _mean_and_variance(self) -> tuple[Array, Array]:
        """Returns the mean and the variance. They may be rough, as they only say where to search."""
        raise NotImplementedError

    def interior(self) -> Array:
        return self.constant(0)

    def atoms(self, low: Array) -> Array:
        return whole_numbers_from(self.clip(low, low)[0])

    def quantile_tangent(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return formula(Lattice._tails_anywhere)(self, lax.stop_gradient(x))

    def _tails_anywhere(self, x: Array) -> tuple[Array, Array]:
        """Returns log P(X <= x) and log P(X > x) for any real x, inside the support or not."""
        start, end = self.support()
        before, after = (x < start) | (x == -jnp.inf), x >= end
        k = jnp.floor(jnp.minimum(x, largest(x) ** 0.75))  # past all use, and short of overflowing products
        log_cdf, log_sf = self._log_tails(jnp.where(before | after, self.interior(), k))
        return tails_within(log_cdf, log_sf, before, after)

    def _log_short_sum(self, first: Array, count: Array) -> tuple[Array, Array]:
        """Returns the log mass of `count` whole numbers from `first` on, and its relative error.

        It uses the three-point Gauss rule of the Gram polynomials, which is exact for up to three terms.
        """
        offset = jnp.sqrt(jnp.maximum(3 * count * count - 7, 0) / 20)
        outer = (count * count - 1) / (24 * jnp.maximum(offset, 0.5) ** 2)
        logs = self._log_mass_at(first + (count - 1) / 2 + offset * along_new_axis([-1, 0, 1], count))
        total = log(count) + log_sum(logs + safe_log(jnp.stack([outer, 1 - 2 * outer, outer])))
        # The sixth derivative, as large as slope and curvature suggest, over the quadrature's constant.
        error = (logs[2] - logs[0]) ** 6 / 1e5 + jnp.abs(logs[0] + logs[2] - 2 * logs[1]) ** 3 / 10
        return total, jnp.where(count <= 3, 0, lax.stop_gradient(error))

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        first, last = self.stack(*lax.stop_gradient(self.clip(jnp.ceil(low), jnp.floor(high))))
        masses = subtract_tails(*self.log_tails(self.stack(jnp.ceil(low) - 1, high)))
        empty = (first > last) | (first == jnp.inf) | (last == -jnp.inf)
        count = last - first + 1
        short = ~empty & intervals.is_sliver(masses, intervals.costly_cancellation(low)) & (count < 1e9)
        start = jnp.where(short, first, self.interior())
        total, error = self._log_short_sum(start, jnp.where(short, count, 1))
        inside = jnp.where(short & (error < subtraction_error(masses)), total, masses.inside)
        return masses.replace(inside=jnp.where(empty, -jnp.inf, inside))

    def log_between(self, low: Array, high: Array) -> Array:
        return self.masses(low, high).inside

    def _look_up(self, first: Array, last: Array, level: Level, log_mass: Array) -> tuple[Array, Array]:
        """Returns the two ends of a bracket for the quantile at `level` within [first, last].

        `log_mass` is that interval's. The level is looked up in a table of the atoms nearest the mean, and if
        it falls within the table the bracket is a single atom.
        """
        centre = jnp.floor(self._mean_and_variance()[0])
        wanted = jnp.minimum(centre - _LOOKUP_SIZE // 2, last - _LOOKUP_SIZE + 1)
        start, _ = self.stack(jnp.maximum(wanted, first), last)
        grid = start + along_new_axis(jnp.arange(_LOOKUP_SIZE), start)
        starts, ends = self.stack(first, grid + 1), self.stack(jnp.minimum(grid, last), last)
        masses = self.log_between(starts, ends) - log_mass
        rising = jnp.moveaxis(jnp.concatenate([masses[0], -masses[1]]), 0, -1)
        # Entries equal to the level must not count: the quantile is the first atom that reaches it.
        target = jnp.nextafter(jnp.where(level.is_upper, -level.log_p, level.log_p), -jnp.inf)
        count = count_up_to(rising, target, level.is_upper.astype(jnp.int32) * _LOOKUP_SIZE, _LOOKUP_SIZE)
        found = jnp.minimum(start + count.astype(start.dtype), last)
        return jnp.where(count == 0, first, found), jnp.where(count == _LOOKUP_SIZE, last, found)

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        masses = self.masses(low, high) if masses is None else masses
        first, last = self.clip(jnp.ceil(low), jnp.floor(high))
        log_mass, bracket = masses.inside, (first, last)
        draws = math.prod(jnp.broadcast_shapes(level.p.shape, log_mass.shape))
        if draws >= log_mass.size * _LOOKUP_SIZE // 2:
            bracket = self._look_up(first, last, level, log_mass)
        mean, variance = self._mean_and_variance()
        score = normal_score(intervals.widen(level, formula(IntervalMasses.sides)(masses))[0])
        guess = clamp(finite_or(mean + jnp.sqrt(variance) * score, mean), bracket[0], bracket[1] - 1)
        return self.search(first, last, level, log_mass, bracket, guess=guess)


class Rounded(Derived, Lattice):
    """The law of a variable of `base` that is rounded up to a whole number, then clamped to [low, high]."""

    low: Array
    high: Array

    masses, log_tails = Family.masses, Family.log_tails

    @property
    def traits(self) -> Trait:  # type: ignore[override]
        return Lattice.traits | (self.base.traits & (Trait.BLACK_BOX | Trait.COARSE | Trait.INFINITE))

    def breakpoints(self) -> list[Array]:
        """Returns no parameter, since rounding fixes the atoms at whole numbers."""
        return []

    def has_infinite_part(self) -> bool:
        return False  # or else it is not valid

    def is_valid(self) -> Array:
        return self.base.is_valid() & jnp.logical_not(self.base.has_infinite_part())

    def support(self) -> tuple[Array, Array]:
        start, end = (clamp(jnp.ceil(x), self.low, self.high) for x in self.base.support())
        return lax.stop_gradient((start, end))

    def log_between(self, low: Array, high: Array) -> Array:
        first, last = lax.stop_gradient(self.clip(jnp.ceil(low), jnp.floor(high)))
        start = jnp.where(first <= self.low, -jnp.inf, self.base.over(first - 1))
        log_mass = self.base.log_between(start, jnp.where(last >= self.high, jnp.inf, last))
        return jnp.where(first > last, -jnp.inf, log_mass)

    def log_noise(self, x: Array) -> Array:
        return self.base.log_noise(jnp.floor(x))

    def _mean_and_variance(self) -> tuple[Array, Array]:
        """Returns those of a normal law that has the base's quantiles at 0 and 1 standard deviation."""
        middle, upper = self.base.quantile(Level.of(self.stack(0.5, 0.84)))
        return middle, jnp.square(upper - middle)
