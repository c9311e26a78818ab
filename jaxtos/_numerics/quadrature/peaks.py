"""An integral against the standard normal density that finds its own mass, and measures its own error.

The integrand is known by its log, which slopes toward a peak from far away. Each round halves the panel of
most error. That error is the largest of: the last Chebyshev terms; what a peak between two nodes could
hold, were the log concave there; and the normal's own mass, wherever nothing is known.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize, reduce_at_once
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, epsilon, finite_or, is_double, largest, mantissa_bits, number_or
from jaxtos._numerics.logspace import log_add, rounding_error, safe_log, share
from jaxtos._numerics.normal import log_normal_density
from jaxtos._numerics.quadrature.rules import ChebyshevRule, chebyshev_sum, halve

NODES = 16  # in a panel
PLACES, TO_TERMS = ChebyshevRule.of(NODES)
_TO_INTEGRAL = np.polynomial.chebyshev.chebint(TO_TERMS, lbnd=-1) / 2  # the terms of the integral from 0
WEIGHTS = _TO_INTEGRAL.sum(0)
# An ordinary integral needs the middle panels alone: they leave out 3e-12. The last edge leaves exp(-8e6).
_EDGES = np.array([-4096, -64, -14, -7, 0, 7, 14, 64, 4096.0])
_FIRST = len(_EDGES) - 1
# Each pair is for float32 and float64.
AIM = (4e-6, 1e-9)  # one panel's error, over the heaviest panel's mass
MOST_ERROR = (2e-4, 1e-7)  # the whole error over the whole mass, as the manual states
_ROUNDS = (96, 256)  # a kink takes about 5 and 12, and a jump 15 and 30
# A panel has a jump if its error per unit of width, over the heaviest panel's mass per unit, exceeds this.
# At a kink that ratio is less: the square root of `AIM`, over 20.
_LEAST_JUMP = (2e-3, 1e-4)
_HIDDEN = 2.0  # a peak that may rise this many e-folds over its nodes is not resolved

# Takes nodes on the first axis. Returns the integrand's log at each, or NaN where it is not defined, and for
# each pair of neighbours whether mass may lie between them even though the integrand is zero at both.
Integrand = Callable[[Array], tuple[Array, Array]]


class Panels(NamedTuple):
    """The panels, on the first axis. One that has been halved keeps its row, with neither mass nor error."""

    left: Array
    right: Array
    log_mass: Array
    log_error: Array
    log_undefined: Array  # a bound for the part where the integrand is NaN


class Integral(NamedTuple):
    panels: Panels
    logs: Array  # of the integrand times the normal density, as [panels, NODES, ...]
    log_total: Array  # NaN where the error is too large
    log_bound: Array  # the total is no more than this, even there
    has_jump: Array


class _Round(NamedTuple):
    done: Array
    panels: Panels
    logs: Array
    log_ceiling: Array  # the greatest finite log of the integrand so far, and at least 0
    worst: Array  # the row of the panel to halve next
    goes_on: Array


def nodes_of(left: Array, right: Array) -> Array:
    """The nodes of each panel, as [panels, NODES, ...]."""
    return left[:, None] + (right - left)[:, None] * along_new_axis(PLACES, left[0])


def _combine(weights: np.ndarray, values: Array) -> Array:
    return (along_new_axis(weights, values[0, 0]) * values).sum(1)


def _greatest(x: Array) -> Array:
    """`max_rows` in one kernel, where a long axis would take several. It cannot be differentiated."""
    return reduce_at_once(lax.max, x, -np.inf, [0])


def _log_total(logs: Array) -> Array:
    """The same for `log_sum`, in two."""
    top = finite_or(_greatest(logs), 0)
    return top + safe_log(reduce_at_once(lax.add, jnp.exp(logs - top), 0, [0]))


def _assess(left: Array, right: Array, logs: Array, may_hide: Array, log_ceiling: Array) -> Panels:
    """`logs` includes the normal density."""
    t, is_undefined, g = nodes_of(left, right), jnp.isnan(logs), number_or(logs, -jnp.inf)
    top, log_width = g.max(1), log(right - left)
    values = share(g, top[:, None])
    last_terms = jnp.abs(_combine(TO_TERMS[-1], values)) + jnp.abs(_combine(TO_TERMS[-2], values))

    # A concave log lies under the secant on either side of a gap, carried across it.
    gaps, rises = jnp.diff(t, axis=1), jnp.diff(g, axis=1)
    none, stretch = (
        jnp.full_like(g[:, :1], jnp.inf),
        along_new_axis(np.diff(PLACES)[1:] / np.diff(PLACES)[:-1], left[0]),
    )
    from_left = jnp.concatenate([none, g[:, 1:-1] + rises[:, :-1] * stretch], 1)
    from_right = jnp.concatenate([g[:, 1:-1] - rises[:, 1:] / stretch, none], 1)
    seen = jnp.maximum(g[:, :-1], g[:, 1:])
    peak = jnp.minimum(finite_or(from_left, jnp.inf), finite_or(from_right, jnp.inf))
    is_hidden = jnp.where(seen == -jnp.inf, may_hide, peak > seen + _HIDDEN + 16 * rounding_error(seen))
    is_hidden &= gaps > epsilon(t) * jnp.maximum(jnp.abs(t[:, 1:]), 1)  # no float lies between
    roof = log_ceiling + log_normal_density(jnp.minimum(jnp.abs(t[:, :-1]), jnp.abs(t[:, 1:])))
    is_lost, log_gaps = is_undefined[:, :-1] | is_undefined[:, 1:], safe_log(gaps)
    log_hidden = jnp.where(is_hidden & ~is_lost, jnp.minimum(peak, roof) + log_gaps, -jnp.inf).max(1)
    return Panels(
        left,
        right,
        top + log_width + safe_log(_combine(WEIGHTS, values)),
        jnp.maximum(top + log_width + safe_log(last_terms), log_hidden),
        jnp.where(is_lost, roof + log_gaps, -jnp.inf).max(1),
    )


def _errors(panels: Panels, log_ceiling: Array) -> tuple[Array, Array]:
    """Each panel's log error, and the log mass of the heaviest."""
    heaviest = _greatest(panels.log_mass)
    is_first = lax.broadcasted_iota(np.int32, panels.left.shape, 0) < _FIRST
    # An integrand that is zero wherever it is defined, which is nearly everywhere, has the integral zero.
    is_moot = (heaviest == -jnp.inf) & (panels.log_undefined < math.log(AIM[is_double(heaviest)]))
    undefined = jnp.where(is_moot, -jnp.inf, panels.log_undefined)
    return jnp.maximum(panels.log_error + jnp.where(is_first, log_ceiling, 0), undefined), heaviest


def integrate(integrand: Integrand, like: Array) -> Integral:
    """One integral for each element of `like`. It cannot be differentiated."""
    rounds = _ROUNDS[is_double(like)]
    aim, most_error, least_jump = (x[is_double(like)] for x in (AIM, MOST_ERROR, _LEAST_JUMP))
    huge = largest(like) / 16  # stands for an infinite density

    def first(values: np.ndarray, fill: float) -> Array:
        column = along_new_axis(np.pad(values, (0, 2 * rounds), constant_values=fill), like)
        return jnp.broadcast_to(column, (len(column), *like.shape))

    def one_round(old: _Round) -> _Round:
        left, right = (
            jnp.take_along_axis(x, old.worst[None], 0, mode="promise_in_bounds") for x in old.panels[:2]
        )
        left, right = halve(left, right)
        logs, may_hide = integrand(t := lax.collapse(nodes_of(left, right), 0, 2))
        may_hide = jnp.concatenate([may_hide, may_hide[:1]]).reshape(2, NODES, *like.shape)[:, :-1]
        log_ceiling = jnp.maximum(old.log_ceiling, finite_or(logs, 0).max(0))
        logs = (jnp.minimum(logs, huge) + log_normal_density(t)).reshape(2, NODES, *like.shape)
        halves = _assess(left, right, logs, may_hide, log_ceiling)
        is_halved = lax.broadcasted_iota(np.int32, old.panels.left.shape, 0) == old.worst
        kept = Panels(*old.panels[:2], *(jnp.where(is_halved, -jnp.inf, x) for x in old.panels[2:]))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=_FIRST + 2 * old.done, axis=0)
        panels = jax.tree.map(put, kept, materialize(halves))
        errors, heaviest = _errors(panels, log_ceiling)
        is_rough = _greatest(errors) > heaviest + log(aim + 2 * rounding_error(heaviest))
        goes_on = (old.done < rounds - 1) & loops.anywhere(is_rough, ask_devices=True)
        worst = errors.argmax(0).astype(np.int32)
        return _Round(old.done + 1, panels, put(old.logs, logs), log_ceiling, worst, goes_on)

    nothing = first(np.full(_FIRST, -np.inf), -np.inf)
    unseen = special.log_ndtr(-np.minimum(np.abs(_EDGES[:-1]), np.abs(_EDGES[1:])))
    panels = Panels(first(_EDGES[:-1], 0), first(_EDGES[1:], 1), nothing, first(unseen, -np.inf), nothing)
    start = _Round(
        jnp.int32(0),
        panels,
        jnp.full((len(nothing), NODES, *like.shape), -jnp.inf, like.dtype),
        jnp.zeros_like(like),
        jnp.full(like.shape, _FIRST // 2, np.int32),
        jnp.array(True),
    )
    _, panels, logs, log_ceiling, *_ = loops.while_loop(lambda state: state.goes_on, one_round, start)

    errors, heaviest = _errors(panels, log_ceiling)
    log_total, log_error = _log_total(panels.log_mass), _log_total(errors)
    noise = 8 * rounding_error(heaviest)
    is_sure = log_error <= log_total + log(most_error + noise)
    log_outside = log_ceiling - 0.49 * _EDGES[-1] ** 2
    is_sure &= (log_total == -jnp.inf) | (log_total > log_outside)
    log_bound = log_add(log_add(log_total, log_error), log_outside)
    widths = panels.right - panels.left
    widest = jnp.where(panels.log_mass == heaviest, widths, 0).max(0)
    has_jump = (share(panels.log_error, heaviest) * widest > (least_jump + noise) * widths)[_FIRST:].any(0)
    log_total = jnp.where(is_sure, jnp.where(log_total > huge / 2, jnp.inf, log_total), jnp.nan)
    return Integral(panels, logs, materialize(log_total), log_bound, has_jump)


def heaviest_first(integral: Integral) -> tuple[Array, Array, Array]:
    """The left and right ends of the panels by falling mass, and a mask of those whose mass matters.

    A panel that was halved, or whose mass is lost in the total's rounding, gets the ends of the heaviest.
    """
    left, right, log_mass, *_ = integral.panels
    minus_logs, left, right = (
        x[: _FIRST + (len(left) - _FIRST) // 2] for x in lax.sort([-log_mass, left, right], 0)
    )
    is_needed = -minus_logs > integral.log_total + math.log(epsilon(left))
    return jnp.where(is_needed, left, left[0]), jnp.where(is_needed, right, right[0]), is_needed


def invert_panel(logs: Array, u: Array) -> Array:
    """The place in a panel, from 0 to 1, before which the integrand has the share u of its mass there.

    `logs` is the integrand's log at the panel's nodes. The result lies between the outermost nodes at which
    the integrand is not zero.
    """
    values = share(logs, logs.max(0))
    terms = materialize(jnp.tensordot(jnp.asarray(_TO_INTEGRAL, u.dtype), values, 1, precision="highest"))
    target = u * terms.sum(0)

    def bisect(start: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(chebyshev_sum(terms, 2 * (start + step) - 1) < target, start + step, start), None

    steps = 0.5 ** np.arange(1, mantissa_bits(u) + 1, dtype=u.dtype)
    places = along_new_axis(PLACES, u)
    first, last = jnp.where(logs > -jnp.inf, places, 1).min(0), jnp.where(logs > -jnp.inf, places, 0).max(0)
    return clamp(loops.scan(bisect, jnp.zeros_like(u), steps)[0], first, last)
