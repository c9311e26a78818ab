"""A window on an order statistic: as the user asked for it, and with its probabilities worked out."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.stack import Stacks
from jaxtos._families.family import Family, IntervalMasses
from jaxtos._families.truncated import Truncated
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import compact_from_order
from jaxtos._jax.node import Node, static
from jaxtos._law.order import KthSmallest
from jaxtos._numerics.floats import finite_or, is_double
from jaxtos._numerics.logspace import log_sum


class Request(Node):
    """Arrays of one dtype, and static structure."""

    stacks: Stacks
    low: Array
    high: Array
    k: int = static()
    batch: tuple[int, ...] = static()
    is_open: tuple[bool, bool] = static()  # whether `low` and `high` are known to be infinite


class Problem(Node):
    """Where `is_point`, Y is conditioned on a value of probability zero: the masses are densities."""

    order: KthSmallest
    low: Array
    high: Array
    cuts: tuple[IntervalMasses, ...]  # one for each group, of shape (size, *batch)
    is_point: Array
    log_weight: Array
    is_valid: Array  # the parameters and the bounds make sense
    is_precise: Array  # no cdf of an unknown family has run out of digits
    is_open: tuple[bool, bool] = static()

    @property
    def batch(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.batch

    @property
    def is_cheap(self) -> bool:
        return self.order.is_cheap(self.batch)

    @property
    def is_sound(self) -> Array:
        """Where there is a law to draw from."""
        return self.is_valid & self.is_precise & (self.log_weight > -jnp.inf)

    @property
    def log_mass(self) -> Array:
        excess = lax.stop_gradient(jnp.maximum(finite_or(self.log_weight, 0), 0))  # rounding past log 1
        log_mass = jnp.where(self.is_point, -jnp.inf, self.log_weight - excess)
        return jnp.where(self.is_valid & self.is_precise, log_mass, jnp.nan)

    @property
    def law(self) -> Truncated:
        return Truncated(self.order, self.low, self.high, self.log_weight, self.is_open)


def _is_precise(order: KthSmallest, low: Array, high: Array, log_mass: Array) -> Array:
    bounds = order.stack(low, high)
    scale = jnp.maximum(jnp.minimum(*order.log_tails(bounds)), log_mass)
    excess = jnp.where(
        jnp.isfinite(bounds), order.log_noise(finite_or(bounds, 0)) - finite_or(scale, -1e30), -jnp.inf
    )
    return ~(log_sum(excess) > math.log(1e-7 if is_double(low) else 5e-4))


def order_of(request: Request) -> KthSmallest:
    return KthSmallest(request.stacks.build(), request.k)


def _build(request: Request) -> tuple[KthSmallest, Array, Array]:
    low, high = (jnp.broadcast_to(bound, request.batch) for bound in (request.low, request.high))
    return order_of(request), low, high


def disconnect(problem: Problem) -> Problem:
    """Without its law and window, so that every array in it ends with the batch axes."""
    return problem.replace(order=None, low=None, high=None)


def reconnect(problem: Problem, request: Request) -> Problem:
    """Undoes `disconnect`, with a law that has the request's derivatives."""
    order, low, high = _build(request)
    return problem.replace(order=order, low=low, high=high)


def _masses_at_one_end(member: Family, low: Array, high: Array, is_open: tuple[bool, bool]) -> IntervalMasses:
    nothing = member.constant(-jnp.inf)
    if all(is_open):
        return IntervalMasses(nothing, member.constant(0), nothing)
    log_cdf, log_sf = member.log_tails(high if is_open[0] else member.under(low))
    return (
        IntervalMasses(nothing, log_cdf, log_sf) if is_open[0] else IntervalMasses(log_cdf, log_sf, nothing)
    )


def _weigh(
    order: KthSmallest, low: Array, high: Array, is_open: tuple[bool, bool]
) -> tuple[list[IntervalMasses], Any, Array]:
    """Each group's cut, where the window is a point of probability zero, and the log mass or density."""
    is_point: Any = False
    if any(is_open):
        cuts = order.by_group(functools.partial(_masses_at_one_end, is_open=is_open), low, high)
    elif not order.has_density:
        cuts = order.cuts(low, high)
    else:
        measured = order.by_group(lambda member, low, high: member.masses_and_density(low, high), low, high)
        is_point = (low == high) & jnp.isfinite(low)
        if order.has_atoms:
            is_point &= order.combine([masses for masses, _ in measured], False) == -jnp.inf
        # An infinite density outweighs every finite one, and must still be a number.
        cuts = [
            masses.replace(
                inside=jnp.where(is_point, jnp.where(log_density > 1e4, 1e4, log_density), masses.inside)
            )
            for masses, log_density in measured
        ]
    return cuts, is_point, jnp.zeros_like(low) if all(is_open) else order.combine(cuts, is_point)


def _weigh_in_block(
    order: KthSmallest, low: Array, high: Array, length: int
) -> tuple[list[IntervalMasses], Any, Array]:
    """`_weigh`, by the kernels that the rest of the program has for blocks of that length."""
    with compact_from_order(0):
        low, high = materialize([jnp.broadcast_to(x, (length, *x.shape)) for x in (low, high)])
        cuts, is_point, log_weight = _weigh(order, low, high, (False, False))
    return jax.tree.map(lambda x: x[:, 0], cuts), is_point is not False and is_point[0], log_weight[0]


def solve(request: Request, block: int = 0) -> Problem:
    """`block` is the length of any blocks on which the same program goes on to evaluate the law."""
    order, low, high = _build(request)
    if block and not all(request.is_open) and order.is_cheap(request.batch):
        order = materialize(order)  # so that no constant is folded into some of those kernels alone
        cuts, is_point, log_weight = _weigh_in_block(order, low, high, block)
    else:
        with order.tuned_for_launch(sites=2):
            cuts, is_point, log_weight = _weigh(order, low, high, request.is_open)
    is_valid = (
        request.stacks.is_valid(request.batch) & order.is_valid() & (low <= high) & ~jnp.isnan(log_weight)
    )
    is_precise = jnp.ones_like(is_valid)
    if order.is_black_box and not all(request.is_open):
        is_precise = _is_precise(*lax.stop_gradient((order, low, high, log_weight)))
    is_point = jnp.broadcast_to(is_point, request.batch)
    return Problem(order, low, high, tuple(cuts), is_point, log_weight, is_valid, is_precise, request.is_open)
