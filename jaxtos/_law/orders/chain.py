"""A finishing order as a chain of integrals, and that chain across one panel.

The line is mirrored if need be, so that the components which hold no rank, the rest, lie below those that do.
Those are the links 1 to r, in rising order. G_j(z) is the chance that the rest and the first j links lie in
order up to z, and H_j(z) the chance that the later links lie in order above it. G_0 is the product of the
rest's cdfs, H_r is 1, and each other one is a running integral of a link's density times its neighbour.

In a panel, each is the integral of a polynomial through 16 nodes. Where that does not resolve it, an upper
bound from the link's exact mass takes its place. So no spike or far peak can hide: a panel that is too coarse
looks heavier than it is, and is split. Arrays at nodes are [links, nodes, *batch].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxtos._batching.components import Components
from jaxtos._families.family import Family
from jaxtos._families.intervals import Point, subtract_tails
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, reduce_at_once, reduce_together, together
from jaxtos._jax.node import Node, static
from jaxtos._law.integrals.members import tail_error
from jaxtos._law.integrals.spacing import grain_of, point_at
from jaxtos._numerics.floats import clamp, epsilon, finite_or, number_or, saturate
from jaxtos._numerics.logspace import difference, log_add, rounding_error, safe_log, share, sum_rows
from jaxtos._numerics.quadrature.chebyshev import NODES, PLACES, TO_TERMS, WEIGHTS
from jaxtos._paths.path_sum import look_up

# From values at the nodes: their integral up to each node, and then their last two Chebyshev terms.
_INTEGRATOR = np.vstack(
    [chebyshev.chebval(2 * PLACES - 1, chebyshev.chebint(TO_TERMS, lbnd=-1) / 2).T, TO_TERMS[-2:]]
)
_ERROR_PER_TERM = 0.25  # a jump gives terms of a tenth of its height each, and an error of a twentieth
_MOST_ROUGH = 0.05  # a relative error beyond which its estimate cannot be trusted
MOST_BLUR = 0.01  # that of a panel of 200 floats, in which the end nodes' neighbours are two floats away
_LEAST_SHARE = 1e-3  # of its bound; a smaller integral is too steep for the nodes, or has underflowed


class Chain(Node):
    """The bounds are mirrored and tightened, and are [links, *batch] as `holders` and `is_point` are."""

    law: Components
    holders: Array  # the component of each link
    links: Array  # the link of each component, counted from 0, or -1 for the rest: [n, *batch]
    low: Array
    high: Array
    is_point: Array  # such a link only passes its neighbour on: its bound orders the others
    sign: int = static()  # -1 if the line is mirrored

    def mirrored(self, point: Point) -> Point:
        """The tails of a value, as those of its place on the chain's line."""
        return point if self.sign > 0 else Point(point.log_sf, point.log_cdf, point.log_density)

    def evaluate(self, z: Array) -> Point:
        """Each member at z, as [n, *z.shape]. An infinite z stands for the last float."""
        return self.mirrored(
            self.law.by_member(lambda member, y: member.evaluate(y), self.sign * saturate(z))
        )

    def of_links(self, rows: Array) -> Array:
        """From [n, ..., *batch], the links' rows."""
        return look_up(rows, _ahead_of_batch(self.holders, rows.ndim))

    def by_holder(self, rows: Array, of_rest: Array | float) -> Array:
        """From the links' rows, [links, ..., *batch], those of the components. The rest get `of_rest`."""
        links = _ahead_of_batch(self.links, rows.ndim)
        return jnp.where(links < 0, of_rest, look_up(rows, jnp.maximum(links, 0)))

    def of_rest(self, rows: Array) -> Array:
        """The sum of the rows of the rest. An absent component's are 0 already."""
        is_rest = _ahead_of_batch(self.links < 0, rows.ndim)
        return (
            sum_rows(jnp.where(is_rest, rows, 0))
            if len(rows) > len(self.holders)
            else jnp.zeros_like(rows[0])
        )

    def covers(self, left: Array, right: Array) -> Array:
        """For each link, whether the panel is in its window. The ends may have more axes than the batch."""
        low, high, is_point = (
            _ahead_of_batch(x, left.ndim + 1) for x in (self.low, self.high, self.is_point)
        )
        return (low <= left) & (left < right) & (right <= high) & ~is_point


def _ahead_of_batch(rows: Array, ndim: int) -> Array:
    return jnp.expand_dims(rows, range(1, 1 + ndim - rows.ndim))


class Link(NamedTuple):
    """A link's density in a panel. Only `shape` has an axis of nodes."""

    shape: Array  # the density over the panel's places, from 0 to 1, with an integral of 1
    log_mass: Array  # in the panel, or -inf outside the link's window
    doubt: Array  # the share of that mass which the nodes do not explain
    noise: Array  # the relative error that the rounding of the nodes explains
    is_point: Array


class Panel(NamedTuple):
    links: Link
    rest: Array  # G_0 at the nodes, over its value at the right end
    log_rest: Array  # that value
    members: Point  # as [n, nodes, *batch]
    log_steps: Array  # each member's cdf at the left end, over that at the right
    log_speeds: Array
    is_final: Array  # it is too narrow to split
    blur: Array  # how far a node may be off, over the width


@formula
def _weigh(
    log_cdfs: list[Array], log_sfs: list[Array], log_found: Array, log_noise: Array, *, error: float
) -> list[Array]:
    """Returns a link's log mass and its doubt, from its tails at both ends and from the quadrature's mass.

    The quadrature's mass stands, as far as the tails allow it.
    """
    log_exact, log_tail = subtract_tails(log_cdfs, log_sfs).inside, jnp.minimum(log_sfs[0], log_cdfs[1])
    log_slack = log_add(log_tail + jnp.log(error + 8 * rounding_error(log_tail)), log_noise)
    least = log_exact + safe_log(1 - share(log_slack, log_exact))
    log_mass = clamp(log_found, number_or(least, -jnp.inf), log_add(log_exact, log_slack))
    doubt = number_or(jnp.minimum(jnp.abs(jnp.expm1(log_found - log_mass)), 1), 0)
    return [jnp.where(jnp.isnan(log_exact), jnp.nan, log_mass), doubt]


def look(chain: Chain, left: Array, right: Array, inner: tuple[Array, Array] | None = None) -> Panel:
    """Returns the components across a panel. `inner` are values to take in place of its two end nodes."""
    z, log_speeds = point_at(left, right, along_new_axis(PLACES, left))
    members = chain.evaluate(z if inner is None else clamp(z, *inner))
    fixed, bounds = lax.stop_gradient(members), jnp.stack([left, right])
    outer = fixed if inner is None else lax.stop_gradient(chain).evaluate(bounds)  # masses need the true ends
    # What lies past the last float belongs to the outermost panel.
    ends = [
        chain.law.by_presence(jnp.where(left == -jnp.inf, -jnp.inf, outer.log_cdf[:, 0]), 0),
        chain.law.by_presence(jnp.where(right == jnp.inf, 0, outer.log_cdf[:, -1]), 0),
        jnp.where(left == -jnp.inf, 0, outer.log_sf[:, 0]),
        jnp.where(right == jnp.inf, -jnp.inf, outer.log_sf[:, -1]),
    ]
    log_cdf = chain.law.by_presence(jnp.where(jnp.isinf(z), jnp.where(z > 0, 0, z), fixed.log_cdf), 0)
    log_cdf = log_cdf if inner is None else jnp.concatenate([log_cdf, ends[1][:, None]], 1)
    logs = materialize(jnp.where(chain.is_point[0], 0, chain.of_rest(log_cdf)))
    rest, log_rest, log_steps = share(logs[:NODES], logs[-1]), logs[-1], difference(ends[0], ends[1])

    ends = together([chain.of_links(x) for x in ends])
    log_noise = jnp.full_like(left, -jnp.inf)
    if chain.law.is_coarse:
        log_noise = chain.of_links(log_noise_at(chain, left, right))
    logs = materialize(finite_or(chain.of_links(fixed.log_density) + log_speeds, -jnp.inf))
    top = reduce_at_once(lax.max, logs, -np.inf, [1])
    values = materialize(share(logs, top[:, None]))
    weighted = values * along_new_axis(WEIGHTS, left)
    mean, minus_least = reduce_together([weighted, -values], [lax.add, lax.max], [1])
    log_mass, doubt = _weigh(ends[:2], ends[2:], top + safe_log(mean), log_noise, error=tail_error(chain.law))
    # A node is off by up to its float's spacing, and a log speed by its own rounding.
    is_final, grain = grain_of(left, right)
    blur = jnp.minimum(2 * grain, MOST_BLUR) + epsilon(left) * jnp.abs(log_speeds[0])
    links = Link(
        jnp.where(mean[:, None] > 0, values / mean[:, None], 1),
        jnp.where(chain.covers(left, right), log_mass, -jnp.inf),
        doubt,
        jnp.where(mean > 0, blur * (1 + minus_least) / mean, 0),
        jnp.broadcast_to(_ahead_of_batch(chain.is_point, top.ndim), top.shape),
    )
    return Panel(links, rest, log_rest, members, log_steps, log_speeds, is_final, blur)


def log_noise_at(chain: Chain, left: Array, right: Array) -> Array:
    """The log of the greater error of each member's tails at the two ends, as [n, *batch]."""

    def at(member: Family, y: Array) -> Array:
        return jnp.where(jnp.isinf(y), -jnp.inf, member.evaluate_with_noise(saturate(y))[1])

    law = lax.stop_gradient(chain.law)
    return law.by_presence(law.by_member(at, chain.sign * jnp.stack([left, right])).max(1), -jnp.inf)


class Integral(NamedTuple):
    """One running integral across a panel, in the direction in which it grows."""

    shape: Array  # at the nodes, over its last value
    log_last: Array
    gain: Array  # what this panel adds by each node, over the link's mass times its neighbour's last value
    error: Array  # of that gain: 1 where it is only a bound


def roughness_of(values: Array) -> tuple[Array, Array]:
    """The running integral of values at the nodes of the first axis, and an estimate of its error."""
    found = jnp.tensordot(jnp.asarray(_INTEGRATOR, values.dtype), values, 1, precision="highest")
    return found[:-2], _ERROR_PER_TERM * (jnp.abs(found[-2]) + jnp.abs(found[-1]))


@formula
def _join(
    log_first: Array, log_unit: Array, gain: Array, roughness: Array, doubt: Array, noise: Array
) -> list[Array]:
    """The log of the last value; in that unit, the first value and the gain's; and the gain's error."""
    error = jnp.maximum(roughness - noise * gain, 0) + jnp.maximum(doubt - noise, 0)
    is_resolved = (error < _MOST_ROUGH * gain) & (gain > _LEAST_SHARE)
    log_last = log_add(log_first, log_unit + jnp.log(jnp.where(is_resolved, gain, 1)))
    return [log_last, share(log_first, log_last), share(log_unit, log_last), jnp.where(is_resolved, error, 1)]


def climb(links: Link, source: Array, log_source: Array, log_firsts: Array) -> Integral:
    """Each link's running integral in turn, with the links on the first axis.

    `source` is the first link's neighbour at the nodes, over `exp(log_source)`. `log_firsts` has each
    integral's value where the panel starts.
    """
    is_past_first = along_new_axis(PLACES, log_source) > 0

    def step(before: tuple[Array, Array], row: tuple[Link, Array]) -> tuple[tuple[Array, Array], Integral]:
        link, log_first = row
        gain, roughness = roughness_of(link.shape * before[0])
        log_last, first, unit, error = _join(
            log_first, link.log_mass + before[1], gain[-1], roughness, link.doubt, link.noise
        )
        gain = jnp.where(is_past_first, jnp.where(error < 1, jnp.maximum(gain, 0), 1), 0)
        after = jax.tree.map(
            lambda old, new: jnp.where(link.is_point, old, new), before, (first + unit * gain, log_last)
        )
        return after, Integral(after[0], after[1], gain, error)

    return loops.scan(step, (source, log_source), (links, log_firsts))[1]


class Crossing(NamedTuple):
    """Both chains across a panel. G_0 to G_r, and H_0 to H_r, lie on the first axis of their arrays."""

    below: Array  # G at the nodes, over its value at the right end
    log_below: Array  # that value
    above: Array  # H at the nodes, over its value at the left end
    log_above: Array
    errors: Array  # for each link, of either chain, over its mass times its neighbours' greatest values


def cross(panel: Panel, log_below: Array, log_above: Array) -> Crossing:
    """From G_1 to G_r at the left end of the panel, and H_0 to H_(r-1) at the right end."""
    links, ones, zeros = panel.links, jnp.ones_like(panel.rest), jnp.zeros_like(panel.log_rest)
    # The chain of H runs down the links and down the nodes. Both go in one loop, side by side.
    both = Link(
        jnp.stack([links.shape, links.shape[::-1, ::-1]], 2), *(jnp.stack([x, x[::-1]], 1) for x in links[1:])
    )
    sources = jnp.stack([panel.rest, ones], 1), jnp.stack([panel.log_rest, zeros])
    found = climb(both, *sources, jnp.stack([log_below, log_above[::-1]], 1))
    return Crossing(
        jnp.concatenate([panel.rest[None], found.shape[:, :, 0]]),
        jnp.concatenate([panel.log_rest[None], found.log_last[:, 0]]),
        jnp.concatenate([found.shape[::-1, ::-1, 1], ones[None]]),
        jnp.concatenate([found.log_last[::-1, 1], zeros[None]]),
        jnp.maximum(found.error[:, 0], found.error[::-1, 1]),
    )
