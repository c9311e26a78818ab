"""The compiled questions that a distribution answers about a solved problem.

Each takes the `Problem`, and points that broadcast with its batch. A probability in the window is one of the
law with no window, divided by the window's mass. Where the problem is not well posed the answer is NaN.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._batching.components import has_plain_parts
from jaxtos._batching.group import copies_by_member
from jaxtos._families.family import log_mass_between
from jaxtos._jax.compiling import compiled, jit, staged
from jaxtos._jax.concrete import is_concrete, is_eager
from jaxtos._jax.derivatives import refuse_derivative, with_derivative
from jaxtos._jax.loops import refine_if
from jaxtos._jax.staging import BLOCK, map_blocks
from jaxtos._law.factor.scalar import part_supplied_by
from jaxtos._law.gradient import biased, is_reparameterised
from jaxtos._law.noise import MOST_NOISE, checked, checked_density, unless_lost, upper_bound
from jaxtos._law.problem import Problem, ScalarProblem
from jaxtos._numerics.floats import epsilon, is_double, next_up, saturate
from jaxtos._numerics.logspace import difference, is_swamped, log_add, tails_from_smaller
from jaxtos._numerics.random import Level
from jaxtos._rules.independent import independent_of
from jaxtos._rules.window_law import InWindow

T = TypeVar("T")

_NO_MASS = -1e30  # a log that is under every real one, and still a number in float32
_MOST_BLOCKS = 8  # each costs a dispatch, so beyond this a program for the whole shape runs much sooner


def _answer(
    problem: ScalarProblem, value: Array, at_point: ArrayLike, is_known: Array | bool = True
) -> Array:
    """Returns `value`, or `at_point` where the window is a point, and NaN where there is no answer.

    There is none where the problem is not well posed, or where `is_known` is false.
    """
    return jnp.where(problem.is_well_posed & is_known, jnp.where(problem.is_point, at_point, value), jnp.nan)


def if_resolved(problem: Problem, log_value: Array) -> Array:
    """Returns `log_value`, the log of a ratio to the window's mass, or NaN where rounding swamps it.

    The rounding is that of the window's log mass, so with no window nothing is lost.
    """
    is_lost = is_swamped(problem.log_weight, log_value)
    return log_value if all(problem.is_open) else jnp.where(is_lost, jnp.nan, log_value)


def _log_indicator(holds: Array, like: Array) -> Array:
    """Returns 0 where `holds` and -inf elsewhere, in the dtype of `like`."""
    return jnp.where(holds, jnp.zeros((), like.dtype), -jnp.inf)


def _by_size(on_block: Callable[..., T], on_all: Callable[..., T], problem: ScalarProblem, x: Array) -> T:
    """Returns a query's answer at x, from `on_block` for a small eager call and otherwise from `on_all`.

    Both take the problem and points. `on_block` gets blocks of one fixed length, so calls of different shapes
    share its program. With few points and a cheap law, that matters more than speed.
    """
    is_small = is_eager(problem, x) and 0 < x.size <= _MOST_BLOCKS * BLOCK and problem.is_cheap
    return jax.device_put(map_blocks(on_block, problem, x)) if is_small else on_all(problem, x)


def _may_be_infinite(problem: ScalarProblem, y: Array) -> bool:
    """Whether an atom at infinity must be looked for by itself. Most data are known to be finite."""
    is_possible = bool(np.isinf(np.asarray(y)).any()) if is_concrete(y) else problem.base.may_be_infinite
    return is_possible and not problem.base.has_atoms


def _floor(problem: Problem) -> Array:
    """Returns `Problem.log_floor` as a floor on an answer that is not yet divided by the window's mass."""
    return problem.log_floor + lax.stop_gradient(problem.log_weight)


def _checked(problem: Problem, ask: Callable[..., Array], *points: Array) -> Array:
    """Returns `ask(problem.base, *points)`, a log mass or density, with NaN where noise spoils it."""
    return checked(problem.base, _floor(problem), ask, *points)


def _log_density(problem: ScalarProblem, y: Array, *member: Array, may_be_infinite: bool) -> Array:
    """Returns the log density of Y at y, before it is cut to the window or divided by its mass.

    With a `member`, it is the part that this member supplies. See `checked_density`.
    """
    value = checked_density(problem.base, _floor(problem), y, *member, may_be_infinite=may_be_infinite)
    is_settled = (may_be_infinite or problem.base.has_atoms) and not member and not problem.base.is_partial
    return value if is_settled else problem.base.unless_unforeseen(y, value)


@jit("may_be_infinite")
def _log_prob(problem: ScalarProblem, y: Array, *, may_be_infinite: bool) -> Array:
    law, y = problem.law, y.astype(problem.low.dtype)
    with problem.base.favour_run_time(sites=1 if all(problem.is_open) else 2):
        if law.has_density:
            value = law.within(y, _log_density(problem, y, may_be_infinite=may_be_infinite))
        elif law.is_coarse:
            value = law.within(y, _checked(problem, lambda base, y: base.log_between(y, y), y))
        else:
            value = law.log_between(y, y)
        if law.has_density and law.has_atoms:
            atom = law.log_between(y, y)
            value = jnp.where(atom > -jnp.inf, atom, value)
    return _answer(problem, if_resolved(problem, value), _log_indicator(y == problem.low, y), ~jnp.isnan(y))


def log_prob(problem: ScalarProblem, y: Array) -> Array:
    """Returns the log density of Y at y given the window, or the log probability where y is an atom.

    If the window is a point, that is 0 at the point and -inf elsewhere.
    """
    answer = functools.partial(_log_prob, may_be_infinite=_may_be_infinite(problem, y))
    return _by_size(answer, answer, problem, y)


def log_prob_by(problem: ScalarProblem, y: Array, index: Array, firsts: Array) -> Array:
    """Returns the log density or mass, given the window, of Y being y and supplied by component `index`.

    `index` holds positions in the user's order and broadcasts with y. One that is out of range gives NaN.
    `firsts`, of shape [members], is the user's position of each member's first copy.
    """
    return _log_prob_by(problem, y, index, firsts, may_be_infinite=_may_be_infinite(problem, y))


@jit("may_be_infinite")
def _log_prob_by(
    problem: ScalarProblem, y: Array, index: Array, firsts: Array, *, may_be_infinite: bool
) -> Array:
    base, low = problem.base, problem.low
    copies = copies_by_member(independent_of(base).groups)
    offsets = index[..., None] - firsts
    is_own = (offsets >= 0) & (offsets < jnp.asarray(copies, firsts.dtype))
    y, member = jnp.broadcast_arrays(y.astype(low.dtype), is_own.argmax(-1).astype(np.int32))
    with base.favour_run_time(sites=1 if all(problem.is_open) else 2):
        if base.has_density:
            value = _log_density(problem, y, member, may_be_infinite=may_be_infinite)
        else:
            value = _checked(problem, lambda base, *at: base.log_atom_by(*at), y, member)
        if base.has_density and base.has_atoms:
            value = jnp.where(is_atom(problem, y), base.log_atom_by(y, member), value)
    value = jnp.where((y < low) | (y > problem.high), -jnp.inf, difference(value, problem.log_weight))
    value = if_resolved(problem, value - jnp.asarray(np.log(copies), low.dtype)[member])
    return jnp.where(problem.is_well_posed & is_own.any(-1) & ~jnp.isnan(y), value, jnp.nan)


@jit()
def log_prob_among(problem: ScalarProblem, y: Array, mask: Array, positions: Array) -> Array:
    """Returns the log density or mass, given the window, of Y being y and supplied by a marked component.

    `mask` is [..., n] in the user's order, and `positions` is `Request.positions()`.
    """
    y, copies = y.astype(problem.low.dtype), copies_by_member(independent_of(problem.base).groups)
    members = np.repeat(np.arange(len(copies)), copies)
    marked = jax.ops.segment_sum(
        jnp.moveaxis(mask[..., positions], -1, 0).astype(y.dtype), members, len(copies)
    )
    part = problem.replace(
        base=part_supplied_by(problem.base, jnp.moveaxis(marked, 0, -1) / copies.astype(y.dtype))
    )
    value = _log_density(part, y, may_be_infinite=False)
    if part.base.has_atoms or part.base.may_be_infinite:
        atom = _checked(part, lambda base, y: base.log_between(y, y), y)
        value = jnp.where(is_atom(problem, y), atom, value)
    value = jnp.where((y < problem.low) | (y > problem.high), -jnp.inf, difference(value, problem.log_weight))
    return jnp.where(problem.is_well_posed & ~jnp.isnan(y), if_resolved(problem, value), jnp.nan)


@jit()
def joint_log_prob(problem: Problem, y: Array, *holders: Array) -> Array:
    """Returns the joint log density of several ranks at y, of shape [..., ranks], given their windows.

    The result lacks the last axis. A rank whose window is a point has been conditioned on, so its density
    cancels. With `holders`, of y's shape, it is the part in which those components hold the ranks.
    """
    y, holders = y.astype(problem.low.dtype), tuple(x.astype(problem.low.dtype) for x in holders)
    with problem.base.favour_run_time(sites=1 if all(problem.is_open) else 2):
        value = _checked(problem, lambda base, *at: base.log_density(*at), y, *holders)
    value = difference(value, problem.log_weight)
    is_inside = ((y >= problem.low) & (y <= problem.high)).all(-1)
    value = if_resolved(problem, jnp.where(is_inside, value, -jnp.inf))
    return jnp.where(problem.is_well_posed & ~jnp.isnan(sum(holders, y)).any(-1), value, jnp.nan)


@jit()
def is_atom(problem: ScalarProblem, y: Array) -> Array:
    """Returns, for each y, whether Y has positive probability of being exactly y when there is no window."""
    y = lax.stop_gradient(jnp.asarray(y, problem.low.dtype))
    return lax.stop_gradient(problem).base.log_between(y, y) > -jnp.inf


def _deliver_tails(problem: ScalarProblem, y: Array, log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
    """Returns the two log tails at y, with a step where the window is a point and NaN where unknown."""
    nearer = (jnp.fmin if problem.base.is_coarse else jnp.minimum)(log_cdf, log_sf)  # one may be lost
    is_known = ~jnp.isnan(if_resolved(problem, nearer)) & ~jnp.isnan(y)
    pairs = (log_cdf, y >= problem.low), (log_sf, y < problem.low)
    log_cdf, log_sf = (_answer(problem, x, _log_indicator(holds, y), is_known) for x, holds in pairs)
    return log_cdf, log_sf


def _checked_tails(problem: ScalarProblem, y: Array) -> tuple[Array, Array]:
    """Returns the log cdf and log survival function at y in the window, each NaN where noise spoils it."""
    if all(problem.is_open):
        (*tails, _), log_noise = problem.base.evaluate_with_noise(y)
        bounds = [log_add(x, log_noise) for x in lax.stop_gradient(tails)]
    else:
        tails, (fixed, y) = [*problem.law.log_tails(y)], lax.stop_gradient((problem, y))
        starts, ends = (jnp.stack(x) for x in zip(*_halves(fixed, y), strict=True))
        bounds = [*difference(upper_bound(fixed.base).log_between(starts, ends), fixed.log_weight)]
    log_cdf, log_sf = (
        unless_lost(x, bound, problem.base, problem.log_floor) for x, bound in zip(tails, bounds, strict=True)
    )
    return log_cdf, log_sf


@jit()
def _log_tails(problem: ScalarProblem, y: Array) -> tuple[Array, Array]:
    y = y.astype(problem.low.dtype)
    with problem.base.favour_run_time(sites=1 if all(problem.is_open) else 2):
        at = y if problem.base.has_atoms else problem.base.over(y)  # any atom at -inf counts
        tails = _checked_tails(problem, y) if problem.base.is_coarse else problem.law.log_tails(at)
        return _deliver_tails(problem, y, *tails)


@jax.jit
def _halves(problem: ScalarProblem, y: Array) -> list[tuple[Array, Array]]:
    """Returns the closed ends of the window's part up to y, and those of its part over y."""
    low, high, y = jnp.broadcast_arrays(problem.low, problem.high, y.astype(problem.low.dtype))
    start, end = problem.base.after(y, high)
    return [(low, jnp.minimum(y, high)), (jnp.maximum(start, low), end)]


@jax.jit
def _join_halves(problem: ScalarProblem, y: Array, log_masses: list[Array]) -> tuple[Array, Array]:
    """Returns the log cdf and log survival function at y, from the log masses of the two `_halves`."""
    tails = tails_from_smaller(*(difference(x, problem.log_weight) for x in log_masses))
    return _deliver_tails(problem, y.astype(problem.low.dtype), *tails)


@staged
def _log_tails_of_block(problem: ScalarProblem, y: Array) -> tuple[Array, Array]:
    """Returns what `_log_tails` does, by the block program that quantiles and moments use too.

    Measured on eight eager queries of a new law, the wait is 7% shorter than with `_log_tails` alone.
    """
    return _join_halves(problem, y, [log_mass_between(problem.base, *ends) for ends in _halves(problem, y)])


def log_tails(problem: ScalarProblem, y: Array) -> tuple[Array, Array]:
    """Returns log P(Y <= y) and log P(Y > y), both given the window."""
    return _by_size(_log_tails if problem.base.is_coarse else _log_tails_of_block, _log_tails, problem, y)


def level_of(problem: ScalarProblem, u: Array) -> Level:
    """Returns the probabilities u as a `Level` to solve for, with 1/2 in place of any that needs no solving.

    Those are the ones not strictly between 0 and 1. But a law with atoms or gaps may start far inside its
    window, so for it 0 and 1 become levels of almost no mass.
    """
    u = lax.stop_gradient(u)
    level = Level.of(jnp.where((u > 0) & (u < 1), u, 0.5))
    if is_reparameterised(problem.base):
        return level
    end = Level(jnp.zeros_like(u), jnp.full_like(u, _NO_MASS), u == 1)
    level = level.eased() if problem.base.has_atoms else level
    return jax.tree.map(lambda a, b: jnp.where((u == 0) | (u == 1), a, b), end, level)


def deliver_quantile(y: Array, u: Array, problem: ScalarProblem) -> Array:
    """Returns the finished quantiles at the probabilities u, from the roots y found for `level_of(u)`.

    They gain their derivatives by the law and by u. At 0 and 1 they are the ends of the support, and outside
    [0, 1] they are NaN.
    """
    law = problem.law
    if not is_reparameterised(law):
        law, u = refuse_derivative((law, u), biased("a quantile that can jump"))

    def tangent(y: Array, inputs: tuple[InWindow, Array]) -> Array:
        law, u = inputs
        is_end = (u == 0) | (u == 1)
        inner = law.quantile_tangent(jnp.where(is_end, law.interior(), y))

        def at_ends() -> Array:
            first, last = law.moving_support()
            return jnp.where(is_end, jnp.where(u == 0, first, last), inner)

        return refine_if(is_end, at_ends, inner) + u * saturate(
            jnp.exp(-lax.stop_gradient(law).log_density(y))
        )

    first, last = lax.stop_gradient(law).support()
    extreme = jnp.where(u == 0, first, last)
    if not is_reparameterised(law):  # then y was solved for
        is_apart = jnp.abs(y - extreme) > next_up(jnp.abs(extreme)) - jnp.abs(extreme)
        extreme = jnp.where(jnp.isfinite(extreme) & is_apart, y, extreme)
    elif has_plain_parts(independent_of(problem.base)):  # Y is then infinite for certain if its median is
        extreme = jnp.where(jnp.isinf(y) & law.has_infinite_part(), y, extreme)
    y = with_derivative(jnp.where((u == 0) | (u == 1), extreme, y), tangent, (law, u))
    return _answer(problem, y, problem.low, (u >= 0) & (u <= 1))


_find_support = jax.jit(lambda law: lax.stop_gradient(law.support()))


@staged
def _quantile(problem: ScalarProblem, u: Array) -> Array:
    law = lax.stop_gradient(problem).law.for_half_lines()
    low, high = _find_support(law)
    y = law.base.invert(low, high, _level_of(problem, u), law.log_mass)
    found = _deliver_quantile(y, u, problem)
    return _checked_quantile(found, u, problem) if problem.base.is_coarse else found


@jax.jit
def _checked_quantile(y: Array, u: Array, problem: ScalarProblem) -> Array:
    """Returns the quantiles y, with NaN where the error of a coarse tail makes them unreliable.

    That is where the error is large beside both the nearer tail of u and the rounding of u.
    """
    at, u, fixed = lax.stop_gradient((y, u.astype(y.dtype), problem))
    allowed = MOST_NOISE[is_double(y)] * jnp.minimum(u, 1 - u) + 2 * epsilon(y) * u
    is_lost = fixed.base.evaluate_with_noise(at)[1] > jnp.log(allowed) + fixed.log_weight
    if not problem.is_open[0]:  # the cdf may have levelled off at `low`
        is_lost |= jnp.isnan(_checked_tails(fixed, at)[0]) & (u < 0.5)
    return jnp.where(is_lost & (u > 0) & (u < 1) & ~problem.is_point, jnp.nan, y)


_level_of = jax.jit(lambda problem, u: level_of(problem, u.astype(problem.low.dtype)))
_deliver_quantile = jax.jit(lambda y, u, problem: deliver_quantile(y, u.astype(y.dtype), problem))
_whole_quantile = compiled(_quantile)


def quantile(problem: ScalarProblem, u: Array) -> Array:
    """Returns the quantiles of Y given the window at the probabilities u, and NaN for any outside [0, 1]."""
    return _by_size(_quantile, _whole_quantile, problem, u)


@jit()
def support(problem: ScalarProblem) -> tuple[Array, Array]:
    """Returns the lower and upper end of Y's support within the window, with their derivatives."""
    return problem.law.moving_support()


POINTWISE = (
    log_prob,
    log_prob_by,
    log_prob_among,
    log_tails,
    quantile,
)  # one answer for each value of the first argument
# These take on the rounding error of the window's log mass.
FROM_LOG_MASS = (log_prob, log_prob_by, log_prob_among, joint_log_prob, log_tails)
