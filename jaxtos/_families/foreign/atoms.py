"""A class whose cdf jumps at an end of its support, as for a part that is dead on arrival, or a time-out.

The law is split into an atom at each end and a continuous `BlackBox` between them. A mass is the sum of those
three parts, and a draw first chooses among them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import Derived
from jaxtos._families.foreign.black_box import BlackBox
from jaxtos._families.foreign.functions import OwnLaw
from jaxtos._families.foreign.profile import profile_of
from jaxtos._families.intervals import IntervalMasses, Point
from jaxtos._families.traits import Trait
from jaxtos._jax.derivatives import spoil_derivative, with_derivative
from jaxtos._jax.node import static
from jaxtos._numerics.floats import epsilon, next_up, smallest
from jaxtos._numerics.logspace import LOG_HALF, difference, log_add, safe_log, tails_from
from jaxtos._numerics.random import Level


def _switches_at(places: Array, inputs: tuple[OwnLaw, Array, Array]) -> Array:
    """Returns a surrogate for the derivative of the two atoms' `places`, of shape `(2, *batch)`.

    An atom moves with the comparison in the class's code that makes it. If none is found there, the
    derivative is NaN. `inputs` holds the class, whether each atom exists, and a point in the bulk.
    """
    law, is_atom, centre = inputs
    switch = law("nearest_switch", jnp.where(is_atom, places, centre))
    is_found = jnp.abs(switch - places) <= 8 * epsilon(places) * jnp.abs(places) + 2 * smallest(places)
    return spoil_derivative(jnp.where(is_atom & is_found, switch, 0), is_atom & ~is_found, law("cdf", centre))


class WithEndAtoms(Derived):
    """A class's law with a possible atom at each end. Between them, `base` has its tails and no atom."""

    base: BlackBox
    movers: tuple[int, ...] = static()  # the leaves of the class that a factor could move an atom by

    traits = BlackBox.traits | Trait.ATOMS  # type: ignore[assignment]

    @classmethod
    def of(cls, law: OwnLaw, movers: tuple[int, ...]) -> "WithEndAtoms":
        """Returns the law of a class, having probed its cdf for atoms. `movers` is from `find_jumps`."""
        return cls(BlackBox(profile_of(law, cls.traits), law), movers)

    def atom_parameters(self) -> list[Array]:
        return [jax.tree.leaves(self.base.law)[i] for i in self.movers]

    def _brinks(self) -> tuple[Array, Array]:
        """Returns the lower atom and the float under the upper one, and whether each atom exists.

        Both arrays have shape `(2, *batch)`. A missing atom's place is -inf or inf.
        """
        lower, upper, is_cured = (profile := self.base.profile).lower, profile.upper, profile.is_cured
        is_atom = jnp.stack([lower.log_atom > -jnp.inf, (upper.log_atom > -jnp.inf) & ~is_cured])
        places = jnp.where(is_atom, jnp.stack([lower.brink, upper.brink]), self.stack(-jnp.inf, jnp.inf))
        return with_derivative(
            places, _switches_at, (self.base.law, is_atom, self.base.centre), True
        ), is_atom

    def support(self) -> tuple[Array, Array]:
        return lax.stop_gradient(self).moving_support()

    def moving_support(self) -> tuple[Array, Array]:
        ((first, last), is_atom), (start, end) = self._brinks(), self.base.moving_support()
        return jnp.where(is_atom[0], first, start), jnp.where(is_atom[1], next_up(last), end)

    def interior(self) -> Array:
        return self.base.centre

    def atoms(self, low: Array) -> Array:
        (first, last), is_atom = self._brinks()
        return self.stack(jnp.where(is_atom[0], first, low), jnp.where(is_atom[1], next_up(last), low))

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.base.log_tails(x)

    def log_density(self, x: Array) -> Array:
        start, end = self.support()
        return jnp.where((x < start) | (x > end), -jnp.inf, self.base.log_density(x))

    def _split(self, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """Returns the log mass of [low, high] at each of the two atoms, and the ends of its part between."""
        (first, last), is_atom = self._brinks()
        log_cdf, log_sf = self.base._log_tails(jnp.where(is_atom, jnp.stack([first, last]), self.base.centre))
        log_first = jnp.where(is_atom[0] & (low <= first) & (first <= high), log_cdf[0], -jnp.inf)
        log_last = jnp.where(is_atom[1] & (low <= next_up(last)) & (last < high), log_sf[1], -jnp.inf)
        return log_first, log_last, jnp.where(low < first, first, low), jnp.where(high > last, last, high)

    def log_between(self, low: Array, high: Array) -> Array:
        log_first, log_last, *inner = self._split(low, high)
        return log_add(self.base.log_between(*inner), log_add(log_first, log_last))

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        """Returns the quantile at `level` within [low, high].

        An atom takes the levels at its end, and the rest are stretched over the part between.
        """
        log_first, log_last, *inner = self._split(low, high)
        between = self.base.masses(*inner)
        total = log_add(between.inside, log_add(log_first, log_last))
        below, above = (x + total for x in tails_from(level.log_p, level.is_upper))
        is_first, is_last = (below <= log_first) & (log_first > -jnp.inf), above < log_last
        below, above = (
            x + safe_log(-jnp.expm1(difference(atom, x)))
            for x, atom in ((below, log_first), (above, log_last))
        )
        is_inner = ~is_first & ~is_last & (between.inside > -jnp.inf)
        log_p = jnp.where(
            is_inner, jnp.minimum(jnp.minimum(below, above) - between.inside, LOG_HALF), LOG_HALF
        )
        x = self.base.draw(inner[0], inner[1], Level(jnp.exp(log_p), log_p, above < below), between)
        start, end = self.support()
        return jnp.where(is_inner, x, jnp.where(is_first | (log_last == -jnp.inf), start, end))

    def evaluate_with_noise(self, x: Array) -> tuple[Point, Array]:
        point, log_noise = self.base.evaluate_with_noise(x)
        return point._replace(log_density=self.log_density(x)), log_noise

    def log_noise(self, x: Array) -> Array:
        return self.base.log_noise(x)

    def log_mass_error(self, low: Array, high: Array, masses: IntervalMasses) -> Array:
        return self.base.log_mass_error(low, high, masses)
