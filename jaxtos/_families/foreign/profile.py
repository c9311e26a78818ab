"""Probes a class's own cdf once, for every query to use: its bulk, its ends, its limit and its noise.

A class need not declare its support, and its cdf may cancel, be clamped or stop short of 1. So the cdf is
read at fixed points, the probes. Bisection then finds a centre and the two brinks, the last points at which
each tail is not 0. The size of a tail at its brink is its grain, the least step by which it leaves 0, and
serves as its absolute error. Results have the batch shape, and probes lie on a first axis ahead of it.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.foreign.agreement import MOST_NOISE_STEP, MOST_SPIKE, walk
from jaxtos._families.foreign.functions import Functions, OwnLaw, images_of_ends, probe_points
from jaxtos._families.traits import Trait
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import reduce_at_once
from jaxtos._jax.node import Node
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import (
    epsilon,
    finite_or,
    from_ordinal,
    is_double,
    largest,
    log_near_underflow,
    next_down,
    next_up,
    number_or,
    ordinal_midpoint,
    saturate,
    smallest,
    to_ordinal,
)

_CENTRAL_LEVEL = 0.4  # not the median, where many a symmetric cdf has a derivative of NaN
_SLACK = 1e-3  # far over any usable cdf's error, and far under what a wrong formula gives
_ROUNDINGS = 4  # by which a sum of weights may miss 1
_STEEPEST_TAIL = 1e4  # in e-folds over the distance to the centre; a Weibull of shape 100 has about 8,000
_MOST_NOISE = 0.1  # far out; a cdf that is further from 1 there is a formula outside its support
_MOST_ROUNDINGS = 1000  # that such noise may amount to in the bulk
_MOST_FLOOR = 0.01  # more would be an atom that the class forgot to cut off, and no guard against log(0)
_WIDTH = 256  # values of work space for one element: two for each probe
_NEAR_ONE = (1e-4, 1e-6)  # a cdf this near to 1 has few digits left, and may go on as rounding noise


class End(Node):
    """One end of the mass, as the class's own tail shows it."""

    brink: Array  # the last point at which that tail is not 0
    bound: Array  # past this, a tail of 0 is exact, whatever the density's formula gives
    log_grain: Array  # the least step by which the tail leaves 0
    log_atom: Array  # the mass at the brink, or at infinity for a cdf that stops short of 1
    decay: Array  # past the brink, the true tail is taken to fall as this power of the distance, at least


class Profile(Node):
    """What the probing found of a class's cdf. Each array has the batch shape, and no derivative."""

    start: Array  # of the declared support
    end: Array
    centre: Array  # a point in the bulk, where it is safe to differentiate
    summit: Array  # the first probe at which the cdf is `_NEAR_ONE`
    horizon: Array  # past this, a cdf that stops short of 1 has settled. It is inf for any other.
    log_residues: tuple[Array, Array]  # a tail under these is what rounding leaves of 0
    log_floor: Array  # just over what a clamp leaves of the cdf at 0, if that is no rounding
    lower: End
    upper: End
    growing_noise: tuple[Array, Array]  # of a cdf near 1: its size over |x|, and the most that was seen
    rises: Array  # whether the cdf never falls, and keeps its mass within the declared support
    agrees: Array  # whether it rises by the density's integral, but for any atoms allowed at its brinks
    has_gap: Array  # whether the density is 0 somewhere between the brinks

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.centre.shape

    @property
    def is_cured(self) -> Array:
        """Whether the cdf stops short of 1, as in a cure model, which leaves an atom at inf."""
        return self.horizon < jnp.inf

    def side(self, is_upper: Array | bool) -> End:
        """Returns the upper `End` where `is_upper`, and the lower one elsewhere."""
        return jax.tree.map(functools.partial(jnp.where, is_upper), self.upper, self.lower)

    def with_grain_at(self, x: Array) -> "Profile":
        """Returns the profile with its upper grain raised to the noise of the survival function at x."""
        rate, most = self.growing_noise
        log_grain = jnp.maximum(self.upper.log_grain, log(jnp.minimum(rate * jnp.abs(x), most)))
        return self.replace(upper=self.upper.replace(log_grain=log_grain))

    def is_coarse(self, log_tail: Array, is_upper: Array | bool, error: Array | float) -> Array:
        """Returns whether an upper or lower tail of this size has at least that relative error."""
        return log_tail + jnp.log(error) <= jnp.where(is_upper, self.upper.log_grain, self.lower.log_grain)


def _greatest(x: Array) -> Array:
    """Returns the maximum over the probes, on the first axis, as one kernel."""
    return reduce_at_once(lax.max, x, -np.inf, [0])


def _least(x: Array) -> Array:
    return reduce_at_once(lax.min, x, np.inf, [0])


def _any(x: Array) -> Array:
    return reduce_at_once(lax.bitwise_or, x, False, [0])


def _recent_high(x: Array) -> Array:
    """Returns the greatest of each probe's value and the four before it, with zeros before the first.

    A running maximum would take six kernels.
    """
    earlier = (
        lax.pad(x, jnp.zeros((), x.dtype), [(i, -i, 0), *[(0, 0, 0)] * (x.ndim - 1)]) for i in range(5)
    )
    return functools.reduce(jnp.maximum, earlier)


def declared_support(law: Functions) -> tuple[Array, Array]:
    """Returns the ends of the support that the class declares, or -inf and inf, with the batch shape."""
    start = jnp.full(law.batch_shape, -jnp.inf, jax.tree.leaves(law)[0].dtype)
    if not law.has("forward"):
        return start, -start
    first, second = images_of_ends(law, jnp.stack([start, -start]), jnp.zeros_like(start))
    return finite_or(jnp.minimum(first, second), -jnp.inf), finite_or(jnp.maximum(first, second), jnp.inf)


def is_noise(x: Array, log_sf: Array, summit: Array) -> Array:
    """Returns whether a cdf that had all but reached 1 at `summit` has fallen away again at x.

    A formula that cancels may do so. `log_sf` is the class's log survival function at x.
    """
    return (x > summit) & ~(log_sf < math.log(2 * _NEAR_ONE[is_double(x)]))


def _far_points(like: Array) -> Array:
    """Returns a few rising points from 1e12 to inf, on a new first axis ahead of the shape of `like`."""
    powers = [12, 24, *[48, 100, 200] * is_double(like)]
    return along_new_axis([*(10.0**i for i in powers), largest(like), np.inf], like) + jnp.zeros_like(like)


def _is_rounding(p: Array, rounding: float) -> Array:
    """Returns whether p is a few last bits of 1, as a sum of weights leaves and an exact tail does not."""
    bits = p / (rounding / 4)
    return (p <= _ROUNDINGS * rounding) & (bits > 0.5) & (jnp.abs(bits - jnp.round(bits)) < 1e-4)


class _Limit(NamedTuple):
    """What the cdf tends to as x grows. `horizon` is as in `Profile`."""

    horizon: Array
    log_never: Array  # the chance that is left at infinity, if it is more than rounding
    log_residue: Array  # or else what rounding leaves there
    log_grain: Array  # of the survival function, unless it is the class's own and falls to 0


def _limit(law: OwnLaw, points: Array, cdf: Array, highest: Array, end: Array) -> _Limit:
    """Returns what the cdf tends to, from its values at `points`, which run up to inf on the first axis.

    `highest` is its greatest value in the bulk, and `end` is that of the declared support.
    """
    rest, is_number = 1 - cdf, ~jnp.isnan(cdf)
    log_sf = law("log_sf", points) if law.has("log_sf") else jnp.log(rest)
    is_last = points == _greatest(jnp.where(is_number, points, -jnp.inf))
    short = _greatest(jnp.where(is_last, rest, -jnp.inf))
    log_never = _greatest(jnp.where(is_last, log_sf, -jnp.inf)) if law.has("log_sf") else jnp.log(short)
    if law.has("log_sf"):
        is_settled = jnp.abs(log_sf - log_never) <= _ROUNDINGS * epsilon(cdf) * (1 - log_never)
        is_rounded = _is_rounding(jnp.exp(log_never), law.epsilon)
        is_exact = _any(jnp.abs(log_sf - jnp.log(rest)) > 64 * epsilon(cdf))  # and not just 1 - cdf
    else:
        is_settled = jnp.abs(rest - short) <= _ROUNDINGS * epsilon(cdf)
        is_rounded, is_exact = short <= _ROUNDINGS * law.epsilon, jnp.array(False)
    is_short = (end == jnp.inf) & (log_never > -jnp.inf) & ~is_rounded & (1 - short >= highest - _NEAR_ONE[0])
    # A formula may give NaN at inf. Then two points must agree, or the tail may just be a heavy one.
    is_short &= is_number[-1] | _any(is_settled & ~is_last)
    horizon = _least(jnp.where(is_settled, saturate(points), largest(cdf)))
    missed = jnp.where(jnp.abs(short) <= _ROUNDINGS * law.epsilon, jnp.abs(short), 0)
    log_grain = jnp.where(is_exact, -jnp.inf, jnp.log(jnp.maximum(epsilon(cdf) / 2, missed)))
    log_residue = jnp.where(is_rounded, number_or(log_never, -jnp.inf) + 0.1, -jnp.inf)  # a little over it
    horizon, log_never = jnp.where(is_short, horizon, jnp.inf), jnp.where(is_short, log_never, -jnp.inf)
    return _Limit(horizon, log_never, log_residue, log_grain)


def _growing_noise(points: Array, cdf: Array, summit: Array, centre: Array) -> tuple[Array, Array]:
    """Returns the noise of a cdf near 1 over |x|, and its greatest size, from its values at `points`.

    The noise is seen where the computed cdf decreases past its summit. A difference of terms that grow with x
    has such noise. A decrease that rounding cannot explain is that of a formula outside its support.
    """
    is_near = (points >= summit) & (jnp.abs(cdf - 1) < _MOST_NOISE) & jnp.isfinite(points)
    falls = jnp.where(is_near, _recent_high(jnp.where(is_near, cdf, 0)) - cdf, 0)
    rates = jnp.where(falls > 0, falls / jnp.abs(points), 0)
    is_rounding = rates * jnp.abs(centre) < _MOST_ROUNDINGS * epsilon(cdf)
    rate, most = _greatest(jnp.where(is_rounding[:, None], jnp.stack([rates, falls], 1), 0))
    return rate, most


def _crossings(
    law: Functions, bracket: Array, log_levels: Array, summit: Array, is_whole: bool
) -> tuple[Array, Array]:
    """Returns the points at which the class's tails first reach some levels, and the log tails there.

    It bisects. `log_levels` and both results have shape `(levels, *batch)`. The first two levels are of the
    cdf, and any third is of the survival function. `bracket` has one more axis in front: a point at which the
    tail is under the level, and then one at which it is not.
    """

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = state[-1]
        logs = law("log_cdf", middle)
        if len(middle) > 2:
            upper = law("log_sf", middle[2:]) if law.has("log_sf") else jnp.log(-jnp.expm1(logs[2:]))
            logs = jnp.concatenate(
                [logs[:2], jnp.where(is_noise(middle[2:], upper, summit), -jnp.inf, upper)]
            )
        return _halve(state, logs, log_levels, is_whole=is_whole)

    # The first pass reads the inner end, and so starts the bisection.
    _, points, logs, _ = loops.repeat(
        8 * bracket.dtype.itemsize + 1, halve, (*bracket, log_levels, bracket[1])
    )
    return points, logs


@functools.partial(formula, is_compact=True)
def _halve(state: tuple[Array, ...], logs: Array, log_levels: Array, *, is_whole: bool) -> tuple[Array, ...]:
    """Returns the state of `_crossings` after one bisection, given the log tails `logs` at its midpoint.

    The state is the outer end, the inner end, the log tail at the inner end, and the midpoint.
    """
    outer, inner, log_tail, middle = state
    is_past = logs >= log_levels
    outer, inner = jnp.where(is_past | (middle == inner), outer, middle), jnp.where(is_past, middle, inner)
    middle = from_ordinal(ordinal_midpoint(to_ordinal(outer), to_ordinal(inner)))
    return outer, inner, jnp.where(is_past, logs, log_tail), jnp.ceil(middle) if is_whole else middle


@functools.partial(formula, is_compact=True)
def _end_of(
    brink: Array,
    declared: Array,
    logs: tuple[Array, Array, Array],
    centre: Array,
    is_live: Array,
    *,
    rounding: float,
    is_whole: bool,
) -> End:
    """Returns the `End` at a brink, having judged whether it is an atom, a true end or a loss of digits.

    `declared` is that end of the declared support. `logs` holds the log tail and the log density at the
    brink, and the log density at the centre. `is_live` is the class's function of that name just outside the
    brink.

    A tail that has merely run out of digits falls at a moderate rate there. At an end it falls far faster. An
    atom is more than the density explains, where the formula is cut off or no rounding is as large.
    """
    log_tail, log_density, log_central = logs
    is_stepped, tail = log_tail > log_near_underflow(brink) + 1, jnp.exp(log_tail)
    is_abrupt = (tail > MOST_NOISE_STEP) | ((is_live == 0) & ~_is_rounding(tail, rounding))
    is_explained = log_density + log(MOST_SPIKE * _resolution(brink)) >= log_tail
    is_atom = is_stepped & is_abrupt & (is_whole | ~is_explained)
    length = jnp.minimum(distance := jnp.abs(brink - centre), jnp.abs(brink))
    is_end = is_atom | ((log_density - log_tail + log(length) > math.log(_STEEPEST_TAIL)) & (not is_whole))
    is_positive = (brink > 0) & (brink < 1e-3 * centre) & (not is_whole)  # as a power of x leaves 0
    bound = jnp.where(is_end, brink, jnp.where(is_positive, jnp.maximum(declared, 0), declared))
    log_spans = log(distance) + log_central - math.log(_CENTRAL_LEVEL)
    decay = finite_or((math.log(_CENTRAL_LEVEL) - log_tail) / jnp.maximum(log_spans, 1), 1)
    log_grain = jnp.where(is_stepped, log_tail, -jnp.inf)
    return End(brink, bound, log_grain, jnp.where(is_atom, log_tail, -jnp.inf), jnp.maximum(decay, 0))


def _resolution(x: Array) -> Array:
    """Returns about the gap from x to the next value that a formula can tell from it.

    Near 0 that is far over the spacing of the floats, because a quotient underflows.
    """
    gap = jnp.where(jnp.abs(x) > largest(x) / 2, jnp.abs(x), epsilon(x) * jnp.abs(x))
    return jnp.maximum(gap, smallest(x) ** 0.75)


def profile_of(law: OwnLaw, traits: Trait) -> Profile:
    """Probes the class's cdf and returns its `Profile`, which has no derivative.

    `traits` says whether the law is of counts, and whether it may have atoms at its ends.
    """
    return lax.stop_gradient(law).in_chunks(functools.partial(_profile_of, traits=traits), _WIDTH)


def _spills(values: Array, start: Array, end: Array) -> Array:
    """Returns whether the mass goes on past the declared support [start, end].

    `values` has four rows: the cdf at the start, just under it, at the end and just over it.
    """
    under, over = jnp.abs(values[:2]), jnp.abs(values[2:] - 1)
    return (jnp.isfinite(start) & (under[0] > _SLACK) & ~(under[1] <= _SLACK)) | (
        jnp.isfinite(end) & (over[0] > _SLACK) & ~(over[1] <= _SLACK)
    )


class _Probed(NamedTuple):
    """What the cdf shows at fixed points."""

    rises: Array
    summit: Array
    limit: _Limit
    log_floor: Array  # of a cdf that is level up to the start of its support, as under `maximum(x, 1e-10)`
    bracket: Array  # as [outer or inner, the centre or the lower brink or the upper, *batch]
    log_levels: Array
    points: Array
    values: Array


def _over(like: Array) -> float:
    """Returns a factor just over 1 that outweighs the rounding of a small probability's log."""
    return 1 + 64 * epsilon(like)


def _probe(law: OwnLaw, start: Array, end: Array, is_whole: bool) -> _Probed:
    """Reads the cdf at fixed points in and beyond [start, end], and returns what they show.

    That includes the brackets and the levels with which `_crossings` finds the centre and the brinks.
    """
    probes = jnp.floor(probe_points(start, end)) if is_whole else probe_points(start, end)
    points = jnp.concatenate([probes, _far_points(end)])
    ends = jnp.stack([start, next_down(start), end, next_up(end), finite_or(start, 0)])
    at_ends, values = jnp.split(law("cdf", jnp.concatenate([ends, points])), [len(ends)])
    has_floor = (at_ends[1] == at_ends[4]) & (at_ends[1] > 0) & (at_ends[1] < _MOST_FLOOR) & (not is_whole)
    spills = law.has("forward") and not is_whole and _spills(at_ends[:4], start, end)
    # Outside a support that is not declared, a cdf may give anything.
    cdf = values[: len(probes)]
    cdf = jnp.where((start < probes) & (probes < end) & (jnp.abs(cdf - 0.5) < 0.5 + _SLACK), cdf, jnp.nan)
    summit = _least(jnp.where(cdf > 1 - _NEAR_ONE[is_double(cdf)], probes, jnp.inf))
    cdf = jnp.where(probes > summit, jnp.nan, cdf)
    falls = _any(cdf < _recent_high(finite_or(cdf, 0)) - _SLACK)
    limit = _limit(law, points, values, _greatest(finite_or(cdf, 0)), end)

    # A tail that cancels jumps from 0 to its rounding. An exact one passes through any tiny level.
    level, log_tiny = -_CENTRAL_LEVEL * jnp.expm1(limit.log_never), log_near_underflow(end)
    floor = jnp.where(has_floor, at_ends[1] * _over(end), 0)
    over = _least(jnp.where(cdf >= level, probes, saturate(end)))
    under = _greatest(jnp.where(probes < over, probes, saturate(start)))
    empty = _greatest(jnp.where((probes < over) & ~(cdf > floor), probes, saturate(start)))
    rows = [
        (under, over, jnp.log(level)),
        (saturate(empty - 1 if is_whole else next_down(empty)), over, jnp.maximum(log_tiny, jnp.log(floor))),
        (
            jnp.where(limit.horizon < jnp.inf, under, saturate(end)),
            under,
            jnp.maximum(log_tiny, limit.log_residue),
        ),
    ]
    *bracket, log_levels = map(jnp.stack, zip(*rows, strict=True))
    rises = _any(jnp.isfinite(cdf)) & ~(falls | spills)
    return _Probed(rises, summit, limit, jnp.log(floor), jnp.stack(bracket), log_levels, points, values)


def _settle(lower: End, upper: End, probed: _Probed, has_log_sf: bool, has_atoms: bool) -> tuple[End, End]:
    """Returns the lower and the upper end, with the cdf's floor and its limit at infinity taken into them.

    Unless the law `has_atoms`, an atom at an end stays as that end's grain.
    """
    limit, has_floor = probed.limit, probed.log_floor > -jnp.inf
    is_cured, is_atom = limit.horizon < jnp.inf, upper.log_atom > -jnp.inf
    lower = lower.replace(
        log_grain=jnp.where(
            has_floor, jnp.minimum(lower.log_grain, math.log(epsilon(limit.horizon))), lower.log_grain
        ),
        log_atom=jnp.where(has_floor, -jnp.inf, lower.log_atom),
    )
    if has_atoms:
        lower, upper = (
            x.replace(log_grain=jnp.where(x.log_atom > -jnp.inf, -jnp.inf, x.log_grain))
            for x in (lower, upper)
        )
    is_own = (has_log_sf | (is_atom & (not has_atoms))) & ~is_cured
    return lower, upper.replace(
        log_grain=jnp.where(is_own, upper.log_grain, limit.log_grain),
        log_atom=jnp.where(is_cured, limit.log_never, upper.log_atom),
    )


def _profile_of(law: OwnLaw, traits: Trait) -> Profile:
    """Returns what `profile_of` does, for one chunk of the batch."""
    is_whole, has_atoms = Trait.COUNTS in traits, Trait.ATOMS in traits
    start, end = declared_support(law)
    probed = _probe(law, start, end, is_whole)
    summit, limit, is_cured = probed.summit, probed.limit, probed.limit.horizon < jnp.inf
    (centre, first, last), (_, log_first, log_last) = _crossings(
        law, probed.bracket, probed.log_levels, summit, is_whole
    )
    brinks = jnp.stack([first, jnp.where(is_cured, limit.horizon, last)])
    if has_atoms:  # the centre may be at one
        between = 1 - jnp.exp(log_first) - jnp.exp(jnp.where(is_cured, limit.log_never, log_last))
        log_level = jnp.log(jnp.exp(log_first) + _CENTRAL_LEVEL * between)
        (centre,), _ = _crossings(law, brinks[:, None], log_level[None], summit, False)

    outward = along_new_axis([-1, 1], centre) * (1 if is_whole else _resolution(brinks))
    log_densities = law("log_density", jnp.concatenate([centre[None], brinks - outward]))
    log_tails = jnp.stack([log_first, jnp.where(is_cured | (last > largest(end) / 2), -jnp.inf, log_last)])
    logs, is_live = (
        (log_tails, log_densities[1:], log_densities[0]),
        law("is_live", saturate(brinks + outward)),
    )
    ends = _end_of(
        brinks, jnp.stack([start, end]), logs, centre, is_live, rounding=law.epsilon, is_whole=is_whole
    )
    lower, upper = (jax.tree.map(operator.itemgetter(i), ends) for i in (0, 1))
    lower, upper = _settle(lower, upper, probed, law.has("log_sf"), is_whole or has_atoms)
    none, is_rounded = jnp.zeros_like(end), _is_rounding(jnp.exp(probed.log_floor) / _over(end), law.epsilon)
    profile = Profile(
        start=next_down(start) if has_atoms else start,  # so that the cdf at an atom there is its own
        end=end,
        centre=centre,
        summit=summit,
        horizon=limit.horizon,
        log_residues=(jnp.where(is_rounded, probed.log_floor, -jnp.inf), limit.log_residue),
        log_floor=jnp.where(is_rounded, -jnp.inf, probed.log_floor),
        lower=lower,
        upper=upper,
        growing_noise=(none, none)
        if law.has("log_sf")
        else _growing_noise(probed.points, probed.values, summit, centre),
        rises=probed.rises,
        agrees=none == 0,
        has_gap=none != 0,
    )
    # Each step of a law of counts is compared with its mass function when it is read.
    return profile if is_whole else _with_verdict(law, profile, log_densities[0], has_atoms)


def _with_verdict(law: OwnLaw, profile: Profile, log_central_density: Array, has_atoms: bool) -> Profile:
    """Returns the profile with `agrees` and `has_gap` filled in, by testing the cdf against the density."""
    lower, upper, centre = profile.lower, profile.upper, profile.centre

    def noise(x: Array) -> Array:
        return jnp.exp(jnp.stack([lower.log_grain, profile.with_grain_at(x[1]).upper.log_grain]))

    step = finite_or(_CENTRAL_LEVEL / jnp.exp(log_central_density), 1 + jnp.abs(centre))
    brinks, atoms = (
        jnp.stack([lower.brink, upper.brink]),
        jnp.exp(jnp.stack([lower.log_atom, upper.log_atom])),
    )
    agrees, has_gap = walk(law, jnp.where(profile.rises, centre, jnp.nan), step, brinks, atoms, noise)
    largest_atom = jnp.maximum(atoms[0], jnp.where(profile.is_cured, 0, atoms[1]))
    fits = lower.brink <= upper.brink if has_atoms else ~(largest_atom > MOST_NOISE_STEP)
    return profile.replace(agrees=agrees & fits, has_gap=has_gap)
