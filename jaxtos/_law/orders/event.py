"""The event that given components finish first, or last, in a given order and within their windows."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.components import Components
from jaxtos._families.family import Family
from jaxtos._families.intervals import LOG_INFINITE_DENSITY, Cell
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import with_derivative
from jaxtos._law.integrals.floors import for_any_point
from jaxtos._law.orders.chain import Chain
from jaxtos._law.orders.derivative import Route, relative_change
from jaxtos._law.orders.mesh import Mesh, search
from jaxtos._numerics.quadrature.chebyshev import NODES
from jaxtos._paths.exact import OneBox
from jaxtos._paths.path_sum import PathSum
from jaxtos._rules.joint.event import Event, by_component, find_points, tighten, unless_tied
from jaxtos._rules.joint.named import places_of

_UNRESOLVED = (
    "The probability of this order did not reach its accuracy. Two neighbours in it may tie at infinity, or "
    "have mass that no float tells apart: shift or rescale the problem, or give the laws of their logs. Or "
    "it is an upset with a log probability under about -10,000, or a component's cdf has run out of digits"
)


class Ordered(NamedTuple):
    """The weights of a finishing order."""

    members: Array  # 0 or -inf: whether the supports leave room for each link, and for it over its neighbour
    mesh: Mesh


def _room(chain: Chain) -> Array:
    """See `Ordered.members`. An average over a factor reads where these change, to look for hidden mass."""
    ends = chain.law.by_member(lambda member, _: member.support(), chain.low[0])
    starts, ends = ends if chain.sign > 0 else (-ends[1], -ends[0])
    rest = chain.law.by_presence(jnp.where(chain.links < 0, starts, -jnp.inf), -jnp.inf).max(0, keepdims=True)
    starts, ends = (
        jnp.maximum(chain.of_links(starts), chain.low),
        jnp.minimum(chain.of_links(ends), chain.high),
    )
    fits = jnp.concatenate([starts <= ends, jnp.concatenate([rest, starts[:-1]]) <= ends])
    return jnp.where(fits, 0, -jnp.inf).astype(starts.dtype)


def _is_ruled_out(chain: Chain) -> Array | bool:
    """Returns where a member that is surely infinite would have to lie beyond one that is not."""
    if chain.law.has_infinite_part() is False:
        return False
    like = chain.low[0]
    far = chain.evaluate(along_new_axis([-np.inf, np.inf], like) + jnp.zeros_like(like))
    is_least, is_greatest = far.log_sf[:, 0] == -jnp.inf, far.log_cdf[:, 1] == -jnp.inf
    may_be_infinite = chain.law.by_member(lambda member, _: jnp.asarray(member.has_infinite_part()), like)
    # The least and the greatest place that each member can take: -1 for -inf, 0 if finite, and 1 for inf.
    lows = jnp.where(is_greatest, 1, -may_be_infinite.astype(np.int32))
    highs = jnp.where(is_least, -1, may_be_infinite.astype(np.int32))
    of_rest = chain.law.by_presence(jnp.where(chain.links < 0, lows, -1), -1).max(0, keepdims=True)
    return (jnp.concatenate([of_rest, chain.of_links(lows)[:-1]]) > chain.of_links(highs)).any(0)


def _at_points(chain: Chain) -> Array:
    """Returns the log of the densities of the links that are at points, and of G_0 if the first link is."""
    is_point = chain.by_holder(chain.is_point, False)
    is_under = (chain.links < 0) & chain.is_point[0]
    rows = chain.sign * chain.by_holder(chain.low, chain.low[0]), is_point, is_point | is_under

    def at(member: Family, _: None, __: None, rows: tuple[Array, ...]) -> Array:
        point = chain.mirrored(member.evaluate(jnp.where(rows[2], rows[0], member.interior())))
        return jnp.where(rows[1], jnp.minimum(point.log_density, LOG_INFINITE_DENSITY), point.log_cdf)

    logs = chain.law.by_component(at, None, [None] * len(chain.law.groups), rows)
    return jnp.where(rows[2], logs, 0).sum(0)


@dataclasses.dataclass(frozen=True)
class FinishingOrder(Event):
    """The ranks are consecutive from one end. The components must have no atoms, and no copies."""

    sign: int  # 1 if the ranks are the greatest, and -1 if they are the least
    has_bounds: bool
    may_have_points: bool

    lanes = 2 * NODES
    depth = 1
    edges = 0

    @property
    def work_space(self) -> int:
        return self.lanes * (self.n + 4 * len(self.ranks))

    def failure(self) -> list[str]:
        return [_UNRESOLVED]

    def chain(self, law: Components, low: Array, high: Array, holders: Array) -> tuple[Chain, Array]:
        """The chain for bounds and holders of shape [*batch, ranks], and whether its event is possible."""
        holders = jnp.moveaxis(jnp.nan_to_num(holders), -1, 0).astype(np.int32)
        is_point = find_points(law, low, high) & self.may_have_points
        lows, highs = tighten(low, high) if self.has_bounds else (jnp.moveaxis(x, -1, 0) for x in (low, high))
        if self.sign < 0:
            holders, is_point, lows, highs = holders[::-1], is_point[::-1], -highs[::-1], -lows[::-1]
        links, is_possible = places_of(law, holders)
        chain = Chain(for_any_point(law), holders, links, lows, highs, is_point, self.sign)
        is_possible &= (lows <= highs).all(0) & jnp.logical_not(_is_ruled_out(lax.stop_gradient(chain)))
        lows, highs = (jnp.where(is_possible, x, 0) for x in (lows, highs))  # which leaves nothing to search
        return chain.replace(low=lows, high=highs), is_possible

    def weigh(
        self, law: Components, low: Array, high: Array, holders: Array | None
    ) -> tuple[Ordered, Array, Array]:
        assert holders is not None
        chain, is_possible = self.chain(law, low, high, holders)
        mesh = search(fixed := lax.stop_gradient(chain), has_bounds=self.has_bounds)
        log_weight = with_derivative(mesh.log_total, relative_change, Route(chain, mesh))
        if self.may_have_points:
            log_weight += _at_points(chain)
        log_weight = unless_tied(law, log_weight, jnp.moveaxis(jnp.where(low == high, low, 0), -1, 0))
        is_point = (find_points(law, low, high) & self.may_have_points).any(0)
        return Ordered(_room(fixed), mesh), is_point, jnp.where(is_possible, log_weight, -jnp.inf)

    def paths(self, law: Components, cells: Sequence[Cell], is_point: Array | bool) -> PathSum:
        """Given the links' values, which `cells_under` turns into cells, there is just one box."""
        return OneBox(by_component(law, [x.log_weight for x in cells], 0))
