"""The moments of Y, from E (Y - c)**m = the integral of m (y - c)**(m - 1) times the tail beyond y.

The centre c is near the median. Past the last panel the tail is taken as a power, whose index also tells
whether the moment exists, and whose drift is a part of the error.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.derived.truncated import Truncated
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import refuse_curvature, with_derivative
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize
from jaxtos._law.integrals.floors import Integrated, for_any_point, is_too_deep
from jaxtos._law.integrals.members import noise_of
from jaxtos._law.integrals.panels import panels_for
from jaxtos._law.moments import power_tails
from jaxtos._law.moments.centre import look_around
from jaxtos._law.moments.derivative import Route, relative_change
from jaxtos._law.moments.tails import Entries, Tails
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import (
    clamp,
    epsilon,
    finite_or,
    is_double,
    largest,
    log_near_underflow,
    saturate,
)
from jaxtos._numerics.logspace import log_add, rounding_error, safe_log
from jaxtos._numerics.quadrature import adaptive

_MOST_LOST = (5e-3, 1e-6)  # ten times what a mass may lose: these errors are summed with no regard to sign
_MOST_TRUSTED = (1e14, 1e100)  # in float32 and float64: how far out an average or a black box is followed
_FLOATS = 4  # an error of so many floats at the centre is a rounding of the inputs


class Moments(NamedTuple):
    """The moments of a law, each of its batch shape. `is_lost` has a first axis of 2 before that."""

    mean: Array
    variance: Array
    stddev: Array
    is_lost: Array  # for the mean and for the other two: it is NaN because it missed its accuracy


class _About(NamedTuple):
    """A moment about the centre."""

    log_unit: Array  # the moment of the distance, or 0 if that is zero
    value: Array  # in that unit
    diverges: tuple[Array, Array]  # under the centre, and over it
    is_lost: Array
    has_rest: tuple[Array, Array]  # whether a part that matters lies past the probes, on each side


@formula
def _about_centre(
    log_totals: Entries,
    log_errors: Entries,
    probes: list[list[Array]],
    far: tuple[Array, Array, Array],
    centre: Array,
    log_mass: Array,
    *,
    noise: float,
) -> list[_About]:
    """Returns the first and the second moment about the centre, with the parts beyond the probes added.

    `log_totals` and `log_errors` are the integrals of `Tails`, and `probes` has each side's three log tails.
    `far` holds the probes' reach, the log under which a tail counts as zero, and how far out the moments have
    mass.
    """
    found, most = [], adaptive.MOST_ERROR[is_double(centre)] + 8 * rounding_error(log_mass)
    for power, sides, log_error in (
        (1, (log_totals.under, log_totals.over), log_add(log_errors.under, log_errors.over)),
        (2, (log_totals.second, centre - jnp.inf), log_errors.second),
    ):
        rests, errors, diverges = zip(
            *(power_tails.beyond(x, log(far[0]), far[1], power, noise) for x in probes), strict=True
        )
        under, over = map(log_add, sides, rests)
        log_size, log_error = log_add(under, over), jnp.maximum(log_error, jnp.maximum(*errors))
        log_error = jnp.maximum(log_error, far[1] + power * safe_log(far[2]))
        log_rounding = power * safe_log(_FLOATS * epsilon(centre) * jnp.abs(centre))
        is_lost = ~(log_error <= jnp.maximum(log_size + log(most), log_rounding)) | jnp.isnan(log_size)
        if log_totals.noises:
            is_lost |= log_totals.noises[power - 1] > log_size + math.log(2 * _MOST_LOST[is_double(centre)])
        log_unit = finite_or(log_size, 0)
        value = jnp.exp(over - log_unit) + (-1) ** power * jnp.exp(under - log_unit)
        least = log_size + 2 * math.log(epsilon(centre))
        found.append(_About(log_unit, value, diverges, is_lost, (rests[0] > least, rests[1] > least)))
    return found


@formula
def _deliver(first: _About, second: _About, centre: Array) -> list[Array]:
    """Returns the mean, the variance and the standard deviation, from the moments about the centre."""
    spread = jnp.maximum(
        second.value - jnp.square(first.value * jnp.exp(first.log_unit - 0.5 * second.log_unit)), 0
    )
    unit, root = saturate(jnp.exp(0.5 * second.log_unit)), jnp.where(spread == 0, 0, jnp.sqrt(spread))
    (no_least, no_greatest), no_variance = first.diverges, second.diverges[0] | second.diverges[1]
    mean = jnp.where(
        no_least, -jnp.inf, jnp.where(no_greatest, jnp.inf, centre + first.value * jnp.exp(first.log_unit))
    )
    is_undefined = (no_least & no_greatest) | first.is_lost
    spreads = (jnp.where(no_variance, jnp.inf, x) for x in (spread * unit * unit, root * unit))
    return [
        jnp.where(is_undefined, jnp.nan, mean),
        *(jnp.where(is_undefined | second.is_lost, jnp.nan, x) for x in spreads),
    ]


def _finite_moments(law: Truncated) -> Moments:
    """Returns the law's `Moments`, with no regard to an atom at infinity that its traits declare."""
    like = jnp.zeros(law.batch_shape, law.dtype)
    reach, log_floor, is_lost = like + largest(like) / 16, like - jnp.inf, like > 0
    support = materialize(jnp.stack([x + like for x in lax.stop_gradient(law).support()]))
    if law.is_averaged or law.is_black_box:
        ratio = _MOST_TRUSTED[is_double(like)]
        reach = jnp.minimum(reach, ratio * jnp.maximum(finite_or(jnp.abs(support), 0).max(0), 1))
    if isinstance(law.base, Integrated):  # a factor's own values may underflow beyond this
        log_floor = like + log_near_underflow(like)
        log_least = (log_floor + finite_or(lax.stop_gradient(law.log_mass), 0)).min(initial=0)
        law = law.replace(base=law.base.replace(log_floor=log_least))
    else:
        law, is_lost = law.replace(base=for_any_point(law.base)), is_too_deep(law, law.log_mass)
    fixed = lax.stop_gradient(law)
    centre, probes = look_around(fixed, support, reach)

    panels = panels_for(fixed)
    knots = panels.knots(*jnp.where(jnp.isinf(support), along_new_axis([-1, 1], like) * reach, support))
    if panels.is_smooth:  # with the centre in its place among them
        knots = jnp.concatenate([knots[:1], clamp(centre, knots[:-1], knots[1:]), knots[-1:]])
    found = panels.integrate(
        Tails(fixed, centre, panels), knots, Entries.floors(law, like), centre, logs_kept=0
    )
    sides, far = [[*side] for side in probes], (reach, log_floor, like)
    if isinstance(law.base, Integrated):
        record = found.record
        distances = jnp.maximum(jnp.abs(record.left - centre), jnp.abs(record.right - centre))
        far = reach, log_floor, jnp.where(record.left < record.right, distances, 0).max(0)
    first, second = _about_centre(
        Entries.of(found.log_total),
        Entries.of(found.log_error),
        sides,
        far,
        centre,
        fixed.log_mass,
        noise=noise_of(law),
    )

    log_units = jnp.stack([first.log_unit, second.log_unit])
    route = Route(
        law,
        centre,
        found.record.ends(),
        power_tails.probes(support, reach),
        log_units,
        jnp.array([first.has_rest, second.has_rest]),
    )
    values = with_derivative(jnp.stack([first.value, second.value]), relative_change, route, is_exact=True)
    values = refuse_curvature(values, law.breakpoints())  # nor do the panels follow a kink
    first = first._replace(is_lost=first.is_lost | is_lost)
    is_lost = jnp.stack([first.is_lost, first.is_lost | second.is_lost])
    mean, variance, stddev = _deliver(
        first._replace(value=values[0]), second._replace(value=values[1]), centre
    )
    finite = Moments(mean, variance, stddev, is_lost)
    if law.may_be_infinite or (has_infinite_part := law.has_infinite_part()) is False:
        return finite
    return _with_atoms(finite, has_infinite_part & (probes.min(1) == 0))  # a tail is 1 as far as floats go


def _with_atoms(finite: Moments, has_atom: Array) -> Moments:
    """Returns the moments `finite`, made infinite or NaN where the law has an atom at infinity.

    `has_atom` is [2, *batch], and says whether there is one at -inf, and whether at inf.
    """
    under, over = jnp.where(has_atom, jnp.asarray(jnp.inf, finite.mean.dtype), 0)
    (mean, *spreads, is_lost), has_any = finite, has_atom.any(0)
    variance, stddev = (jnp.where(has_any, jnp.abs(over - under), x) for x in spreads)
    return Moments(jnp.where(has_any, over - under, mean), variance, stddev, is_lost & ~has_any)


def moments(law: Truncated) -> Moments:
    """Returns the mean, the variance and the standard deviation of a law of Y in its window.

    A moment that diverges is infinite, as it is with an atom at infinity. It is NaN if the mean diverges at
    both ends, or if it missed its accuracy, which `is_lost` then says. `independent_of(law)` must exist,
    since the components' supports guide the panels.
    """
    if not law.may_be_infinite:
        return _finite_moments(law)
    fixed = lax.stop_gradient(law)
    logs = fixed.base.log_between(fixed.stack(fixed.low, jnp.inf), fixed.stack(-jnp.inf, fixed.high))
    return _with_atoms(_finite_moments(law), logs > -jnp.inf)
