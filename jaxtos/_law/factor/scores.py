"""The integral over a continuous factor's normal score, as the adaptive quadrature sees it.

The integrand's log slopes toward a peak from far away. A panel's error is the largest of: its last Chebyshev
terms; what a peak between two nodes could hold; and the normal's own mass, wherever nothing is known.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import epsilon, finite_or, is_double, largest, number_or
from jaxtos._numerics.logspace import log_add, rounding_error, safe_log, share
from jaxtos._numerics.normal import log_normal_density
from jaxtos._numerics.quadrature import adaptive
from jaxtos._numerics.quadrature.adaptive import Estimate, Record
from jaxtos._numerics.quadrature.chebyshev import (
    NODES,
    PLACES,
    TO_TERMS,
    WEIGHTS,
    by_node,
    log_hidden_peak,
    measure,
)

# An ordinary integral needs the middle panels alone: they leave out 3e-12. The last knot leaves exp(-8e6).
_KNOTS = np.array([-4096, -64, -14, -7, 0, 7, 14, 64, 4096.0])
_LOG_SPAN = 6.0  # of more scores than ever have mass
# Each pair is for float32 and float64.
_ROUNDS = (104, 264)  # a kink takes about 5 and 12, and a jump 15 and 30
# A panel has a jump if its error per unit of width, over the heaviest panel's mass per unit, exceeds this.
# At a kink that ratio is less: the square root of the aim, over 20.
_LEAST_JUMP = (2e-3, 1e-4)

# Takes nodes on the first axis, and for each a log under which the integrand needs no relative accuracy.
# Returns the integrand's log at each, or NaN where it is not defined, with any entries on an axis before.
# Also, for each pair of neighbours, whether mass may lie between them though the integrand is zero at both.
OfScores = Callable[[Array, Array], tuple[Array, Array]]


class Survey(NamedTuple):
    """An integral over the factor, with the panels on which it was found.

    `has_jump` marks the batch elements whose integrand seems to jump within some panel.
    """

    record: Record  # its logs are of the integrand times the normal density
    log_total: Array  # [entries, *batch], and NaN where the error is too large
    log_bound: Array  # the total is no more than this, even there
    has_jump: Array


def nodes_of(left: Array, right: Array) -> Array:
    """Returns the nodes of the panels with these ends, [panels, ...], as [panels, NODES, ...]."""
    return left[:, None] + (right - left)[:, None] * by_node(PLACES, left)


def _huge(like: Array) -> float:
    """Returns the finite log that stands for an infinite density, in the dtype of `like`."""
    return largest(like) / 16


@dataclasses.dataclass(frozen=True)
class _Scores(adaptive.Integrand):
    """The integrand `function` times the normal density, on panels that are split in half."""

    function: OfScores

    def split(self, left: Array, right: Array) -> Array:
        return 0.5 * left + 0.5 * right

    def estimate(self, left: Array, right: Array, seen: adaptive.Seen) -> Estimate:
        scores = lax.collapse(t := nodes_of(left, right), 0, 2)
        logs, may_hide = self.function(scores, seen.log_least - log_normal_density(scores) - _LOG_SPAN)
        may_hide = jnp.concatenate([may_hide, may_hide[:1]]).reshape(t.shape)[:, :-1]
        logs = logs.reshape(-1, *t.shape)
        log_ceiling = jnp.maximum(seen.log_ceiling, finite_or(logs, 0).max((0, 1, 2)))
        is_undefined = jnp.isnan(logs)
        logs = materialize(number_or(jnp.minimum(logs, _huge(t)) + log_normal_density(t), -jnp.inf))
        top, mean, roughness, _ = measure(
            logs, by_node(WEIGHTS, left), tuple(by_node(x, left) for x in TO_TERMS[-2:])
        )
        gaps, is_lost = jnp.diff(t, axis=1), is_undefined[:, :, :-1] | is_undefined[:, :, 1:]
        roof = log_ceiling + log_normal_density(jnp.minimum(jnp.abs(t[:, :-1]), jnp.abs(t[:, 1:])))
        has_room = gaps > epsilon(t) * jnp.maximum(jnp.abs(t[:, 1:]), 1)  # some float lies between
        hidden = jnp.where(has_room & ~is_lost, log_hidden_peak(logs, roof, may_hide), -jnp.inf)
        hidden, undefined = (
            (x + safe_log(gaps)).max(2) for x in (hidden, jnp.where(is_lost, roof, -jnp.inf))
        )
        log_unit, none = top + safe_log(right - left), jnp.full_like(top, -jnp.inf)
        log_error = jnp.maximum(log_unit + safe_log(roughness), hidden)
        return Estimate(
            log_unit + safe_log(mean),
            jnp.maximum(log_error, undefined),
            none,
            none,
            jnp.zeros(left.shape, bool),
            logs[-1],
            log_error[-1] == -jnp.inf,
            log_ceiling,
        )


def survey(function: OfScores, log_floor: Array) -> Survey:
    """Integrates `function` against the standard normal density, and returns the `Survey` of that.

    There is one integral for each element of `log_floor`, which is [entries, *batch]. An integral under its
    floor needs no relative accuracy.
    """
    like, is_wide = log_floor[0], is_double(log_floor)
    unseen = special.log_ndtr(-np.minimum(np.abs(_KNOTS[:-1]), np.abs(_KNOTS[1:])))
    knots, unseen = along_new_axis(_KNOTS, like), along_new_axis(unseen, like)
    found = adaptive.integrate(_Scores(function), knots, unseen, log_floor, _ROUNDS[is_wide], NODES)
    record, log_total, log_outside = found.record, found.log_total, found.log_ceiling - 0.49 * _KNOTS[-1] ** 2
    is_sure = found.is_sure(log_floor)
    is_sure &= (log_total == -jnp.inf) | (jnp.maximum(log_total, log_floor) > log_outside)

    heaviest, widths = record.log_mass.max(0), record.right - record.left
    widest = jnp.where(record.log_mass == heaviest, widths, 0).max(0)
    least_jump = _LEAST_JUMP[is_wide] + 8 * rounding_error(heaviest)
    has_jump = (share(record.log_error, heaviest) * widest > least_jump * widths).any(0)
    log_bound = log_add(log_add(log_total, found.log_error), log_outside)
    log_total = jnp.where(is_sure, jnp.where(log_total > _huge(like) / 2, jnp.inf, log_total), jnp.nan)
    return Survey(record, materialize(log_total), log_bound[-1], has_jump)


def log_weights_of(left: Array, right: Array) -> Array:
    """Returns the log quadrature weights of `nodes_of(left, right)`, with the normal density in them."""
    log_unscaled = log(by_node(WEIGHTS, left)) + log_normal_density(nodes_of(left, right))
    return safe_log(right - left)[:, None] + log_unscaled
