"""A window on an order statistic, with its probabilities worked out."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.request import Request
from jaxtos._batching.stack import build_groups
from jaxtos._families.family import Family
from jaxtos._families.truncated import Truncated
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import compact_from_order
from jaxtos._jax.node import Node, static
from jaxtos._law.order import KthSmallest
from jaxtos._law.recurrence import Weights
from jaxtos._numerics.floats import clamp, finite_or, is_double, largest
from jaxtos._numerics.logspace import log_sum

# In float32 and float64: the most error that a black box's cdf may put into the mass, as the manual states.
_MOST_NOISE = (5e-4, 1e-7)
_LOG_INFINITE_DENSITY = 1e4  # it outweighs every finite one, and must still be a number


class Problem(Node):
    """Where `is_point`, Y is conditioned on a value of probability zero, and the weights hold densities."""

    order: KthSmallest
    low: Array
    high: Array
    weights: tuple[Weights, ...]  # one for each group, of shape (size, *batch)
    is_point: Array
    log_weight: Array  # their total
    is_valid: Array  # the parameters and the bounds make sense
    is_precise: Array  # no black box has run out of digits
    is_open: tuple[bool, bool] = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def findings(self) -> tuple[Any, ...]:
        """The fields that `solve` works out. Each array ends with the batch axes."""
        return self.weights, self.is_point, self.log_weight, self.is_valid, self.is_precise

    @property
    def is_cheap(self) -> bool:
        return self.order.is_cheap(self.batch_shape)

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


def build(request: Request) -> tuple[KthSmallest, Array, Array]:
    low, high = (jnp.broadcast_to(bound, request.batch_shape) for bound in (request.low, request.high))
    return KthSmallest(build_groups(request.stacks), request.k), low, high


def _is_precise(order: KthSmallest, low: Array, high: Array, log_mass: Array) -> Array:
    bounds = order.stack(low, high)
    scale = finite_or(jnp.maximum(jnp.minimum(*order.log_tails(bounds)), log_mass), -largest(low) / 2)
    excess = jnp.where(jnp.isfinite(bounds), order.log_noise(finite_or(bounds, 0)) - scale, -jnp.inf)
    return ~(log_sum(excess) > math.log(_MOST_NOISE[is_double(low)]))


def _weigh_one_end(member: Family, low: Array, high: Array, is_open: tuple[bool, bool]) -> Weights:
    nothing = member.constant(-jnp.inf)
    if all(is_open):
        return Weights(nothing, member.constant(0), nothing)
    log_cdf, log_sf = member.log_tails(high if is_open[0] else member.under(low))
    return Weights(nothing, log_cdf, log_sf) if is_open[0] else Weights(log_cdf, log_sf, nothing)


def _weigh(order: KthSmallest, low: Array, high: Array, is_open: tuple[bool, bool]) -> tuple[Any, Any, Array]:
    """Each group's weights, where the window is a point of probability zero, and the log total."""
    is_point: Any = False
    if any(is_open):
        weights = order.by_group(functools.partial(_weigh_one_end, is_open=is_open), low, high)
    elif not order.has_density:
        weights = order.weights_over(low, high)
    else:
        found = order.by_group(lambda member, *ends: member.masses_and_density(*ends), low, high)
        weights, is_point = [Weights.over(masses) for masses, _ in found], (low == high) & jnp.isfinite(low)
        if order.has_atoms:
            is_point &= order.combine(weights, False) == -jnp.inf
        weights = [
            own.replace(
                pivot=jnp.where(is_point, clamp(log_density, -jnp.inf, _LOG_INFINITE_DENSITY), own.pivot)
            )
            for own, (_, log_density) in zip(weights, found, strict=True)
        ]
    return tuple(weights), is_point, jnp.zeros_like(low) if all(is_open) else order.combine(weights, is_point)


def _weigh_in_block(order: KthSmallest, low: Array, high: Array, length: int) -> tuple[Any, Any, Array]:
    """`_weigh`, by the kernels that the rest of the program has for blocks of that length."""
    with compact_from_order(0):
        low, high = materialize([jnp.broadcast_to(x, (length, *x.shape)) for x in (low, high)])
        weights, is_point, log_weight = _weigh(order, low, high, (False, False))
    return jax.tree.map(lambda x: x[:, 0], weights), is_point is not False and is_point[0], log_weight[0]


def solve(request: Request, block: int = 0) -> Problem:
    """`block` is the length of any blocks on which the same program goes on to evaluate the law."""
    order, low, high = build(request)
    if block and not all(request.is_open) and order.is_cheap(request.batch_shape):
        order = materialize(order)  # so that no constant is folded into some of those kernels alone
        weights, is_point, log_weight = _weigh_in_block(order, low, high, block)
    else:
        with order.tuned_for_launch(sites=2):
            weights, is_point, log_weight = _weigh(order, low, high, request.is_open)
    checks = [*(stack.is_valid() for stack in request.stacks), order.is_valid(), low <= high]
    is_valid = functools.reduce(jnp.logical_and, checks) & ~jnp.isnan(log_weight)
    is_precise = jnp.ones_like(is_valid)
    if order.is_black_box and not all(request.is_open):
        is_precise = _is_precise(*lax.stop_gradient((order, low, high, log_weight)))
    is_point = jnp.broadcast_to(is_point, request.batch_shape)
    return Problem(order, low, high, weights, is_point, log_weight, is_valid, is_precise, request.is_open)
