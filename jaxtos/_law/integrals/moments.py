"""The moments of Y, from E (Y - c)**m = the integral of m (y - c)**(m - 1) times the tail beyond y.

The centre c is near the median. Past the last panel the tail is taken as a power, whose index also tells
whether the moment exists, and whose drift is a part of the error.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import log_mass_between, toward_end
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import refuse_curvature, with_derivative
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, together
from jaxtos._law.integrals import power_tails
from jaxtos._law.integrals.floors import Integrated, for_any_point, is_too_deep
from jaxtos._law.integrals.flow import MOST_LOG_SCALE
from jaxtos._law.integrals.members import noise_of
from jaxtos._law.integrals.panels import Nodes, Panels, panels_for
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import (
    clamp,
    epsilon,
    finite_or,
    from_ordinal,
    is_double,
    largest,
    log_near_underflow,
    saturate,
    to_ordinal,
)
from jaxtos._numerics.logspace import LOG_HALF, difference, log_add, log_sum, rounding_error, safe_log, share
from jaxtos._numerics.quadrature import adaptive
from jaxtos._numerics.quadrature.adaptive import Estimate
from jaxtos._numerics.quadrature.chebyshev import NODES, log_hidden_peak
from jaxtos._rules.window_law import InWindow

_MOST_LOST = (5e-3, 1e-6)  # ten times what a mass may lose: these errors are summed with no regard to sign
_MOST_TRUSTED = (1e14, 1e100)  # in float32 and float64: how far out an average or a black box is followed
_FLOATS = 4  # an error of so many floats at the centre is a rounding of the inputs
_OFF_MEDIAN = 0.3  # the centre's level is this near to 1/2, so it is within 2 standard deviations of the mean


class Moments(NamedTuple):
    mean: Array
    variance: Array
    stddev: Array
    is_lost: Array  # for the mean and for the other two: it is NaN because it missed its accuracy


def _log_mass(law: InWindow, start: Array, end: Array) -> Array:
    """Over the window's. Every call has one shape, so that XLA compiles the law's kernels once."""
    start, end = jnp.broadcast_arrays(start, end)
    ends = materialize([lax.collapse(x, 0, 2) for x in (start, end)])
    return difference(log_mass_between(law.base, *ends).reshape(start.shape), law.log_mass)


def _log_tail(law: InWindow, y: Array, is_upper: Array) -> Array:
    y = jnp.where(is_upper, jnp.floor(y) + 1, y) if law.is_whole else y  # the next float may be many further
    return _log_mass(
        law, *toward_end(law.low, law.high, y, is_upper, has_atoms=law.has_atoms and not law.is_whole)
    )


class _Look(NamedTuple):
    under: Array  # these two are the ordinals of floats around the median
    over: Array
    log_probes: Array  # the lower and the upper tail at three rising distances
    rounds: Array


def _look_around(law: InWindow, support: Array, reach: Array) -> tuple[Array, Array]:
    """The centre, and the probes of the tails out to `reach`, which the first round evaluates.

    Each later round tries 32 floats, evenly spaced in their order. An atom that holds the median is found.
    """
    places = np.arange(1, 2 * NODES + 1).reshape(2, NODES, *(1,) * reach.ndim)
    is_upper, probes = places > NODES, power_tails.probes(support, reach)

    def narrow(old: _Look) -> _Look:
        under, over, is_first = old.under, old.over, old.rounds == 0
        tried = jnp.minimum(
            under + jnp.maximum((over >> 5) - (under >> 5) - 1, 1) * places.astype(under.dtype), over
        )
        logs = _log_tail(law, jnp.where(is_first, probes, from_ordinal(tried)), is_first & is_upper)
        is_near = jnp.abs(jnp.exp(logs) - 0.5) < _OFF_MEDIAN
        rows = (
            jnp.where(is_near, tried, over),
            jnp.where(logs < LOG_HALF, ~tried, ~under),
            jnp.where(logs < LOG_HALF, over, tried),
        )
        near, start, end = lax.reduce(
            rows,
            (np.array(np.iinfo(under.dtype).max, under.dtype),) * 3,
            lambda a, b: (*map(lax.min, a, b),),
            [0, 1],
        )
        is_done = (near < over) | (under + 1 >= over)
        new = jnp.where(is_done, near - 1, ~start), jnp.where(is_done, near, end)
        under, over = together([jnp.where(is_first, *pair) for pair in zip((under, over), new, strict=True)])
        return _Look(
            under, over, jnp.where(is_first, logs[:, :3], old.log_probes), loops.count_step(old.rounds)
        )

    def goes_on(state: _Look) -> Array:
        return (state.rounds == 0) | loops.anywhere(state.under + 1 < state.over, ask_devices=True)

    low, high = to_ordinal(saturate(support))
    found = loops.while_loop(
        goes_on, narrow, _Look(low - 1, high, jnp.zeros_like(probes[:, :3]), jnp.int32(0))
    )
    centre = from_ordinal(found.over)
    return jnp.floor(centre) if law.is_whole else centre, jnp.where(
        jnp.isinf(support)[:, None], found.log_probes, -jnp.inf
    )


class _Terms(NamedTuple):
    """At some nodes. A moment about the centre is the weighted sum of the mass times that power's factor."""

    log_masses: Array
    first: Array
    second: Array  # the log of its factor


def _terms(law: InWindow, centre: Array, nodes: Nodes, left: Array, right: Array) -> _Terms:
    y, is_upper = nodes.points, (left >= centre)[:, None]
    if not (law.has_density or law.is_whole):  # each atom's own mass, and first that of the whole panel
        is_first = lax.broadcasted_iota(np.int32, y.shape, 1) == 0
        at = lax.stop_gradient(y)
        logs = _log_mass(law, at, jnp.where(is_first, at[:, -1:], at))
        return _Terms(logs, y - centre, 2 * safe_log(jnp.abs(y - centre)))
    distance = jnp.abs(y - centre + 0.5 * law.is_whole)
    y = jnp.where(y == right[:, None], law.under(y), y) if law.has_density else y
    return _Terms(
        _log_tail(law, y, is_upper), jnp.where(is_upper, 1, -jnp.ones_like(y)), safe_log(2 * distance)
    )


@dataclasses.dataclass(frozen=True)
class _Tails(adaptive.Integrand):
    """The entries are the first moment under the centre and over it, the second, and the tail itself.

    That last has only a swing. For a coarse law, the first two moments of the tail's error come before it.
    """

    law: InWindow
    centre: Array
    panels: Panels

    def split(self, left: Array, right: Array) -> Array:
        return self.panels.split(left, right)

    def estimate(self, left: Array, right: Array, seen: adaptive.Seen) -> Estimate:
        law, nodes = self.law, self.panels.nodes(left, right)
        log_masses, first, second = _terms(law, self.centre, nodes, left, right)
        factors = jnp.stack([safe_log(-first), safe_log(first), second]) + nodes.log_speeds
        rows = [log_masses + factors, log_masses[None]]
        if law.is_coarse:
            log_noises = difference(law.base.evaluate_with_noise(nodes.points)[1], law.log_mass)
            rows[1:1] = [log_noises + jnp.stack([jnp.maximum(factors[0], factors[1]), factors[2]])]
        logs = materialize(jnp.concatenate(rows))
        if not self.panels.is_smooth:
            logs = jnp.where(nodes.weights > 0, logs, -jnp.inf)
        noise = noise_of(law) + 16 * rounding_error(log_masses.max(1))
        if law.is_coarse:
            noise += 2 * share(log_noises.max(1), log_masses.max(1))
        is_tail = lax.broadcasted_iota(np.int32, logs[:, :, 0].shape, 0) == len(logs) - 1
        noise += jnp.where(is_tail, self.panels.swing_slack, 0)
        top, log_mass, log_error = nodes.measure(logs, noise, law.log_mass)

        if self.panels.is_smooth:
            roofs = (log_masses.max(1) + factors.max(2))[:, :, None]  # a tail is monotone
            is_exact = nodes.is_final | (law.is_whole & (right - left <= NODES))
            hidden = jnp.where(is_exact, -jnp.inf, log_hidden_peak(logs[:3], roofs, False).max(2))
            hidden = jnp.where(nodes.is_unsure, roofs[:, :, 0], hidden)
        else:
            unlisted = (
                1
                - share(log_mass[-1], log_masses[:, 0])
                - 64 * rounding_error(log_masses[:, 0] + law.log_mass)
            )
            hidden = log_masses[:, 0] + safe_log(unlisted) + factors.max(2)
        none = jnp.full_like(top, -jnp.inf)
        return Estimate(
            jnp.where(is_tail, none, log_mass),
            jnp.concatenate([jnp.maximum(log_error[:3], hidden), none[3:]]),
            jnp.where(is_tail, top, none),
            jnp.where(is_tail & law.has_density, log_error + self.panels.log_swing_weight, none),
            nodes.is_final,
            jnp.zeros((2, 0, *left.shape[1:]), left.dtype),
        )


class _About(NamedTuple):
    """A moment about the centre."""

    log_unit: Array  # the moment of the distance, or 0 if that is zero
    value: Array  # in that unit
    diverges: tuple[Array, Array]  # under the centre, and over it
    is_lost: Array
    has_rest: tuple[Array, Array]  # whether a part that matters lies past the probes, on each side


@formula
def _about_centre(
    log_totals: list[Array],
    log_errors: list[Array],
    probes: list[list[Array]],
    far: tuple[Array, Array, Array],
    centre: Array,
    log_mass: Array,
    *,
    noise: float,
) -> list[_About]:
    """From the entries of `_Tails`, and each side's probes.

    `far` has their reach, the floor under which a tail counts as zero, and how far out the moments have mass.
    """
    found, most = [], adaptive.MOST_ERROR[is_double(centre)] + 8 * rounding_error(log_mass)
    for power, sides, log_error in (
        (1, log_totals[:2], log_add(*log_errors[:2])),
        (2, [log_totals[2], centre - jnp.inf], log_errors[2]),
    ):
        rests, errors, diverges = zip(
            *(power_tails.beyond(x, log(far[0]), far[1], power, noise) for x in probes), strict=True
        )
        under, over = map(log_add, sides, rests)
        log_size, log_error = log_add(under, over), jnp.maximum(log_error, jnp.maximum(*errors))
        log_error = jnp.maximum(log_error, far[1] + power * safe_log(far[2]))
        log_rounding = power * safe_log(_FLOATS * epsilon(centre) * jnp.abs(centre))
        is_lost = ~(log_error <= jnp.maximum(log_size + log(most), log_rounding)) | jnp.isnan(log_size)
        if log_noises := log_totals[3:-1]:
            is_lost |= log_noises[power - 1] > log_size + math.log(2 * _MOST_LOST[is_double(centre)])
        log_unit = finite_or(log_size, 0)
        value = jnp.exp(over - log_unit) + (-1) ** power * jnp.exp(under - log_unit)
        least = log_size + 2 * math.log(epsilon(centre))
        found.append(_About(log_unit, value, diverges, is_lost, (rests[0] > least, rests[1] > least)))
    return found


@formula
def _deliver(first: _About, second: _About, centre: Array) -> list[Array]:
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


def _log_scale(law: InWindow, centre: Array, nodes: Nodes, left: Array, right: Array) -> Array:
    """A parameter moves a tail as its density does, so a spike of that is scaled as in `members`."""

    def log_tail(y: Array) -> Array:
        return _terms(law, centre, nodes._replace(points=y), left, right).log_masses

    def rescaled() -> Array:
        logs, slopes = jax.jvp(log_tail, (nodes.points,), (jnp.ones_like(nodes.points),))
        near, far = jnp.maximum(logs[:, 0], logs[:, -1]), jnp.minimum(logs[:, 0], logs[:, -1])
        log_density = finite_or(logs + safe_log(jnp.abs(slopes)), -jnp.inf)
        log_scale = near + safe_log(1 - share(far, near)) - log_sum(log_density + nodes.log_weights, 1)
        has_digits = is_grainy & (near - far > 1e3 * rounding_error(near + law.log_mass) + 10 * noise_of(law))
        is_used = has_digits & (nodes.is_final | (jnp.abs(log_scale) < 0.2))
        return jnp.where(is_used, jnp.where(log_scale > MOST_LOG_SCALE, jnp.nan, log_scale), 0)

    is_grainy = nodes.is_grainy
    return loops.refine_if(is_grainy, rescaled, jnp.zeros_like(left))


class _Route(NamedTuple):
    """What the derivative of the moments about the centre needs. The last two have a first axis of powers."""

    law: InWindow
    centre: Array
    record: adaptive.Record
    probes: Array
    log_units: Array
    has_rest: Array


def _rests(route: _Route) -> Array:
    """The two moments' parts beyond the probes, in their units."""
    is_upper = along_new_axis([0, 1], route.probes[0]) == 1
    logs = _log_tail(route.law, route.probes, is_upper).swapaxes(0, 1)[:3]
    log_reach, found = log(jnp.abs(route.probes[:, -1])), []
    for power, has_rest, log_unit in zip((1, 2), route.has_rest, route.log_units, strict=True):
        harmless = along_new_axis([0, 0, -3], logs[0])
        log_rest = power_tails.log_rest(
            jnp.where(has_rest, logs, harmless), jnp.where(has_rest, log_reach, 1), power
        )[0]
        under, over = jnp.exp(jnp.where(has_rest, log_rest - log_unit, -jnp.inf))
        found.append(over + (-1) ** power * under)
    return jnp.stack(found)


def _change(_: Array, route: _Route) -> Array:
    """It has the derivative of the two moments about the centre, each in its unit."""
    law, centre, record, _, log_units, has_rest = route

    def of_panels(row: Array) -> Array:
        left, right = record.pair(row)
        nodes = panels_for(law, law.base.independent).nodes_again(left, right)
        log_masses, first, second = _terms(law, centre, nodes, left, right)
        log_weights = jnp.where((left < right)[:, None], nodes.log_weights, -jnp.inf)
        if law.has_density:
            log_weights += _log_scale(lax.stop_gradient(law), centre, nodes, left, right)[:, None]
        logs = log_masses + log_weights
        return jnp.stack([first * jnp.exp(logs - log_units[0]), jnp.exp(logs + second - log_units[1])]).sum(
            (1, 2)
        )

    change = adaptive.add_up(of_panels, record.has_pairs(), jnp.zeros_like(log_units))
    change += loops.refine_if(has_rest, lambda: _rests(route), jnp.zeros_like(log_units))
    if law.has_atoms and law.has_density:  # the panels stand still, so an atom that moves brings its own
        start = jnp.where(record.left < record.right, record.left, jnp.inf).min(0)
        atoms = jnp.sort(law.atoms(jnp.minimum(start, centre)), 0)
        at = lax.stop_gradient(atoms)
        is_new = jnp.concatenate([jnp.ones_like(at[:1], bool), at[1:] != at[:-1]]) & jnp.isfinite(at)
        pull = jnp.where(is_new, jnp.exp(lax.stop_gradient(law).log_between(at, at)) * _moved(atoms), 0)
        change += jnp.stack([pull, 2 * finite_or(at - centre, 0) * pull]).sum(1) * jnp.exp(-log_units)
    return change


def _moved(x: Array) -> Array:
    return finite_or(x, 0) - lax.stop_gradient(finite_or(x, 0))


def _finite_moments(law: InWindow) -> Moments:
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
    centre, probes = _look_around(fixed, support, reach)

    panels = panels_for(fixed, fixed.base.independent)
    edges = panels.edges(*jnp.where(jnp.isinf(support), along_new_axis([-1, 1], like) * reach, support))
    if panels.is_smooth:  # with the centre in its place among them
        edges = jnp.concatenate([edges[:1], clamp(centre, edges[:-1], edges[1:]), edges[-1:]])
    floors = along_new_axis([-np.inf] * (3 + 2 * law.is_coarse) + [0], like) + like
    found = panels.integrate(_Tails(fixed, centre, panels), edges, floors, centre, logs_kept=0)
    sides, far = [[*side] for side in probes], (reach, log_floor, like)
    if isinstance(law.base, Integrated):
        record = found.record
        distances = jnp.maximum(jnp.abs(record.left - centre), jnp.abs(record.right - centre))
        far = reach, log_floor, jnp.where(record.left < record.right, distances, 0).max(0)
    first, second = _about_centre(
        [*found.log_total], [*found.log_error], sides, far, centre, fixed.log_mass, noise=noise_of(law)
    )

    log_units = jnp.stack([first.log_unit, second.log_unit])
    route = _Route(
        law,
        centre,
        found.record.ends(),
        power_tails.probes(support, reach),
        log_units,
        jnp.array([first.has_rest, second.has_rest]),
    )
    values = with_derivative(jnp.stack([first.value, second.value]), _change, route, is_exact=True)
    values = refuse_curvature(values, law.breakpoints())  # nor do the panels follow a kink
    first = first._replace(is_lost=first.is_lost | is_lost)
    is_lost = jnp.stack([first.is_lost, first.is_lost | second.is_lost])
    mean, variance, stddev = _deliver(
        first._replace(value=values[0]), second._replace(value=values[1]), centre
    )
    return Moments(mean, variance, stddev, is_lost)


def moments(law: InWindow) -> Moments:
    """An atom at infinity makes them infinite, and one at each end NaN."""
    if not law.may_be_infinite:
        return _finite_moments(law)
    fixed = lax.stop_gradient(law)
    logs = fixed.base.log_between(fixed.stack(fixed.low, jnp.inf), fixed.stack(-jnp.inf, fixed.high))
    under, over = jnp.where(logs > -jnp.inf, law.constant(jnp.inf), 0)
    (mean, *spreads, is_lost), has_atom = _finite_moments(law), under + over > 0
    variance, stddev = (jnp.where(has_atom, jnp.abs(over - under), x) for x in spreads)
    return Moments(jnp.where(has_atom, over - under, mean), variance, stddev, is_lost & ~has_atom)
