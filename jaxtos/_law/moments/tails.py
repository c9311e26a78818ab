"""The integrand of the moments about a centre: the tail beyond each point, times a power's slope.

A tail is bounded and monotone. So unlike a density it can hide no spike between two nodes, and it serves for
atoms too.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.family import log_mass_between, toward_end
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._law.integrals.members import noise_of
from jaxtos._law.integrals.panels import Nodes, Panels
from jaxtos._numerics.logspace import difference, rounding_error, safe_log, share
from jaxtos._numerics.quadrature import adaptive
from jaxtos._numerics.quadrature.adaptive import Estimate
from jaxtos._numerics.quadrature.chebyshev import NODES, log_hidden_peak


def _log_mass(law: Truncated, start: Array, end: Array) -> Array:
    """Returns the log probability of [start, end] given the window, which must contain that interval.

    The ends are [2, nodes, *batch]. Every call has one shape, so that XLA compiles the law's kernels once.
    """
    start, end = jnp.broadcast_arrays(start, end)
    ends = materialize([lax.collapse(x, 0, 2) for x in (start, end)])
    return difference(log_mass_between(law.base, *ends).reshape(start.shape), law.log_mass)


def log_tail(law: Truncated, y: Array, is_upper: Array) -> Array:
    """Returns log P(Y > y) where `is_upper`, and log P(Y <= y) elsewhere, given the window.

    y is [2, nodes, *batch] and lies in the window.
    """
    y = jnp.where(is_upper, jnp.floor(y) + 1, y) if law.is_whole else y  # the next float may be many further
    return _log_mass(
        law, *toward_end(law.low, law.high, y, is_upper, has_atoms=law.has_atoms and not law.is_whole)
    )


class Terms(NamedTuple):
    """The integrands at some nodes. A moment is the weighted sum of the masses times its own factor."""

    log_masses: Array
    first: Array
    second: Array  # the log of its factor


def terms_at(law: Truncated, centre: Array, nodes: Nodes, left: Array, right: Array) -> Terms:
    """Returns the `Terms` of the moments about `centre` at the nodes, as [panels, nodes, *batch].

    `left` and `right` are the panels' ends. For a law with a density, or a count, the mass is the tail away
    from the centre. For any other it is each atom's own, and the factors are the powers themselves.
    """
    y, is_upper = nodes.points, (left >= centre)[:, None]
    if not (law.has_density or law.is_whole):  # each atom's own mass, and first that of the whole panel
        is_first = lax.broadcasted_iota(np.int32, y.shape, 1) == 0
        at = lax.stop_gradient(y)
        logs = _log_mass(law, at, jnp.where(is_first, at[:, -1:], at))
        return Terms(logs, y - centre, 2 * safe_log(jnp.abs(y - centre)))
    distance = jnp.abs(y - centre + 0.5 * law.is_whole)
    y = jnp.where(y == right[:, None], law.under(y), y) if law.has_density else y
    return Terms(
        log_tail(law, y, is_upper), jnp.where(is_upper, 1, -jnp.ones_like(y)), safe_log(2 * distance)
    )


class Entries(NamedTuple):
    """The integrals of `Tails`, by name."""

    under: Array  # the first moment under the centre
    over: Array
    second: Array
    noises: list[Array]  # for a coarse law, the first two moments of its tail's error

    @staticmethod
    def of(rows: Array) -> "Entries":
        """Returns the rows of an array of shape [entries, *batch] by name, less the last."""
        return Entries(rows[0], rows[1], rows[2], [*rows[3:-1]])

    @staticmethod
    def floors(law: Truncated, like: Array) -> Array:
        """Returns the log floor of each integral of `Tails`, as [entries, *like.shape].

        The moments have none. The last entry, the tail itself, is held to an error beside 1.
        """
        return along_new_axis([-np.inf] * (3 + 2 * law.is_coarse) + [0], like) + like


@dataclasses.dataclass(frozen=True)
class Tails(adaptive.Integrand):
    """The integrand of the moments. Its entries are the `Entries`, then the tail, which has only a swing."""

    law: Truncated
    centre: Array
    panels: Panels

    def split(self, left: Array, right: Array) -> Array:
        return self.panels.split(left, right)

    def estimate(self, left: Array, right: Array, seen: adaptive.Seen) -> Estimate:
        law, nodes = self.law, self.panels.nodes(left, right)
        log_masses, first, second = terms_at(law, self.centre, nodes, left, right)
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
