"""Answers about a law whose components have coarse tails, each NaN where their error would spoil it.

Every mass and density of Y is a sum of products of the components' probabilities. So the same answer from
components that have their measured error added is an upper bound, and the answer is sound if the two agree.
The rules know nothing of this, and a law with exact components skips it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._families.family import Derived, Family
from jaxtos._families.intervals import IntervalMasses, OpenEnds, Point
from jaxtos._jax.loops import refine_if
from jaxtos._numerics.floats import finite_or, is_double, largest, number_or
from jaxtos._numerics.logspace import difference, log_add, log_sum, rounding_error, safe_log
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.order import OrderLaw, log_atom_of
from jaxtos._rules.window_law import ScalarWindowLaw, WindowLaw

L = TypeVar("L", bound=WindowLaw)

# In float32 and float64: the most relative error that a black box's cdf may cause, as the manual states.
MOST_NOISE = (5e-4, 1e-7)
# An average over a factor is accepted with up to about this many times the error that it aims at.
_ERROR_IN_AIMS = 100


class _WithError(Derived):
    """A component with the measured error added to each of its probabilities."""

    def atoms(self, low: Array) -> Array:
        return self.base.atoms(low)

    def log_density(self, x: Array) -> Array:
        return self.base.log_density(x)

    def evaluate(self, x: Array) -> Point:
        point, log_noise = self.base.evaluate_with_noise(x)
        return Point(log_add(point.log_cdf, log_noise), log_add(point.log_sf, log_noise), point.log_density)

    def masses(self, low: Array, high: Array) -> IntervalMasses:
        base, masses = self.base, self.base.masses(low, high)
        ends, log_noise = base.evaluate_with_noise(
            self.stack(base.under(low) if base.has_atoms else low, high)
        )
        log_error = log_add(
            base.log_mass_noise(low, high, masses, ends, log_noise), base.log_mass_error(low, high, masses)
        )
        return jax.tree.map(log_add, masses, IntervalMasses(log_noise[0], log_error, log_noise[1]))

    def log_between(self, low: Array, high: Array) -> Array:
        return self.masses(low, high).inside


def _with_error(member: Family) -> Family:
    return _WithError(member) if member.is_coarse else member


def upper_bound(law: L) -> L:
    """Returns the same law with each coarse component's measured error added to its probabilities.

    Its masses and densities are upper bounds on those of `law`.
    """
    return law.map_members(_with_error)


def unless_lost(log_value: Array, log_bound: Array, law: WindowLaw, log_floor: ArrayLike) -> Array:
    """Returns `log_value`, or NaN where its upper bound `log_bound` is over it by more than `MOST_NOISE`.

    Rounding and the error of the law's quadrature are allowed on top of that. A bound under `log_floor`
    passes, since the caller takes so small a value for zero. The three arrays broadcast together.
    """
    slack = MOST_NOISE[is_double(log_value)] + 8 * rounding_error(log_value) + _ERROR_IN_AIMS * law.mass_error
    return jnp.where(
        log_bound <= jnp.maximum(lax.stop_gradient(log_value) + slack, log_floor), log_value, jnp.nan
    )


def checked(law: L, log_floor: ArrayLike, ask: Callable[..., Array], *points: Array) -> Array:
    """Returns the log mass or density `ask(law, *points)`, with NaN where a coarse tail's error spoils it.

    `log_floor` is as for `unless_lost`.
    """
    if not law.is_coarse:
        return ask(law, *points)
    log_bound = ask(*lax.stop_gradient((upper_bound(law), *points)))
    return unless_lost(ask(law, *points), log_bound, law, log_floor)


def _density(law: ScalarWindowLaw, x: Array, *member: Array) -> Array:
    return law.log_density_by(x, *member) if member else law.log_density(x)


def checked_density(
    law: ScalarWindowLaw, log_floor: ArrayLike, x: Array, *member: Array, may_be_infinite: bool
) -> Array:
    """Returns the log density of Y at x, with NaN where a coarse tail's error spoils it.

    With a `member`, which is an array of indices in the shape of x, it is the part that this member supplies.
    If x `may_be_infinite`, the result at an infinite x is the log mass of the atom there. `log_floor` is as
    for `unless_lost`.
    """
    if law.is_coarse and isinstance(law, OrderLaw):
        return law.in_chunks(functools.partial(_from_one_look, law, log_floor, may_be_infinite), x, *member)
    value = checked(law, log_floor, _density, x, *member)

    def with_atoms() -> Array:
        return jnp.where(
            jnp.isinf(x), law.log_atom_by(x, *member) if member else law.log_between(x, x), value
        )

    return refine_if(jnp.isinf(x), with_atoms, value) if may_be_infinite else value


def _weights_and_noise(member: Family, x: Array) -> tuple[Weights, Array]:
    """Returns a member's log tails and log density at x, and the log of the error of those tails.

    An infinite x is moved to the last float, so that any atom at infinity is the tail beyond it.
    """
    point, log_noise = member.evaluate_with_noise(x if member.has_atoms else member.over(member.under(x)))
    return Weights.at(point), log_noise


def _from_one_look(
    law: OrderLaw, log_floor: ArrayLike, may_be_infinite: bool, x: Array, *member: Array
) -> Array:
    """Returns what `checked_density` does, from a single evaluation of the members at x.

    That evaluation is what a likelihood waits for, so the bound and any atom at infinity reuse it.
    """
    own, noise = law.by_member(_weights_and_noise, x)
    fixed, noise, exact = lax.stop_gradient((own, noise, value := law.density_of(own, *member)))

    def bound() -> Array:
        below, above = log_add(fixed.below, noise), log_add(fixed.above, noise)
        return law.density_of(fixed.replace(below=below, above=above), *member)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def with_atoms(own: Weights, value: Array) -> Array:
        def look() -> Array:
            none = jnp.full_like(own.pivot, -jnp.inf)
            ends = Weights(own.below, own.above, none), Weights(none, own.below, own.above)
            atoms = jax.tree.map(functools.partial(jnp.where, x > 0), *ends)
            return jnp.where(jnp.isinf(x), log_atom_of(law, atoms, *member), value)

        return refine_if(jnp.isinf(x), look, value)

    value = unless_lost(value, refine_if(noise > -jnp.inf, bound, exact), law, log_floor)
    return with_atoms(own, value) if may_be_infinite else value


def _log_window_error(
    law: ScalarWindowLaw, low: Array, high: Array, weights: tuple[Weights, ...], log_mass: Array
) -> Array:
    """The log of the absolute error that a window's mass has from subtracting coarse tails."""
    if not isinstance(law, OrderLaw):
        log_bound = upper_bound(law).log_between(low, high)
        excess = -jnp.expm1(difference(log_mass, log_bound)) - _ERROR_IN_AIMS * law.mass_error
        return jnp.where(log_bound == -jnp.inf, log_bound, log_bound + safe_log(number_or(excess, 1)))

    def error(member: Family, low: Array, high: Array, own: Weights) -> Array:
        return member.log_mass_error(low, high, own.masses(False))

    pairs = zip(law.groups, weights, strict=True)
    errors = [own.replace(pivot=group.apply(error, low.shape, (low, high), (own,))) for group, own in pairs]
    return law.combine(errors, True)


def is_window_precise(
    law: ScalarWindowLaw, low: Array, high: Array, is_open: OpenEnds, weights: Any, log_mass: Array
) -> Array:
    """Returns, for each batch element, whether a black box's errors are small beside the window's mass.

    It tests the error of Y's cdf at each finite bound, and for a coarse law the error of their difference.
    `weights` and `log_mass` are what `law.weigh` gave for [low, high].
    """
    bounds = law.stack(low, high)
    scale = finite_or(jnp.maximum(jnp.minimum(*law.log_tails(bounds)), log_mass), -largest(low) / 2)
    excess = jnp.where(jnp.isfinite(bounds), law.log_noise(finite_or(bounds, 0)) - scale, -jnp.inf)
    error = log_sum(excess)
    if law.is_coarse and not any(is_open):  # as where a cdf has levelled off short of 1
        error = jnp.maximum(error, difference(_log_window_error(law, low, high, weights, log_mass), log_mass))
    return ~(error > math.log(MOST_NOISE[is_double(low)]))
