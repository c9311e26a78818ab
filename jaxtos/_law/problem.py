"""A window on an order statistic, with its probabilities worked out."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.truncated import Truncated
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import compact_from_order
from jaxtos._jax.node import Node, static
from jaxtos._law.factor.averaged import Averaged
from jaxtos._law.independent import keeps_rules, law_of
from jaxtos._law.request import Request
from jaxtos._numerics.floats import finite_or, is_double, largest
from jaxtos._numerics.logspace import log_sum
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.rule import FixedRank

# In float32 and float64: the most error that a black box's cdf may put into the mass, as the manual states.
_MOST_NOISE = (5e-4, 1e-7)


class Problem(Node):
    """Where `is_point`, Y is conditioned on a value of probability zero, and the weights hold densities."""

    order: Any  # an `OrderLaw`, or a `JointRanks`, or either `Averaged` over a factor
    low: Array
    high: Array
    weights: Any  # what `order.weigh` gave: usually a `Weights` for each group, of shape (size, *batch)
    is_point: Array
    log_weight: Array  # their total
    is_valid: Array  # the parameters and the bounds make sense
    is_precise: Array  # no black box has run out of digits
    is_open: tuple[bool, bool] = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.log_weight.shape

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


def build(request: Request) -> tuple[Any, Array, Array]:
    shape = request.batch_shape + request.k.event_shape
    low, high = (jnp.broadcast_to(bound, shape) for bound in (request.low, request.high))
    return Averaged.of(request) if request.dependence else law_of(request.stacks, request.k), low, high


def _marginals(request: Request) -> Iterator[Request]:
    low, high = (
        jnp.broadcast_to(x, request.batch_shape + request.k.event_shape) for x in (request.low, request.high)
    )
    for i, k in enumerate(request.k.ranks):
        yield request.replace(k=FixedRank(k), low=low[..., i], high=high[..., i])


def _is_precise(order: OrderLaw, low: Array, high: Array, log_mass: Array) -> Array:
    bounds = order.stack(low, high)
    scale = finite_or(jnp.maximum(jnp.minimum(*order.log_tails(bounds)), log_mass), -largest(low) / 2)
    excess = jnp.where(jnp.isfinite(bounds), order.log_noise(finite_or(bounds, 0)) - scale, -jnp.inf)
    return ~(log_sum(excess) > math.log(_MOST_NOISE[is_double(low)]))


def _weigh_in_block(order: OrderLaw, low: Array, high: Array, length: int) -> tuple[Any, Any, Array]:
    """`order.weigh`, by the kernels that the rest of the program has for blocks of that length."""
    with compact_from_order(0):
        low, high = materialize([jnp.broadcast_to(x, (length, *x.shape)) for x in (low, high)])
        weights, is_point, log_weight = order.weigh(low, high, (False, False))
    return jax.tree.map(lambda x: x[:, 0], weights), is_point is not False and is_point[0], log_weight[0]


def solve(request: Request, block: int = 0) -> Problem:
    """`block` is the length of any blocks on which the same program goes on to evaluate the law."""
    order, low, high = build(request)
    if block and not all(request.is_open) and order.is_cheap(request.batch_shape):
        order = materialize(order)  # so that no constant is folded into some of those kernels alone
        weights, is_point, log_weight = _weigh_in_block(order, low, high, block)
    else:
        with order.tuned_for_launch(sites=2):
            weights, is_point, log_weight = order.weigh(low, high, request.is_open)
    is_valid = order.is_valid() if request.dependence else keeps_rules(request.stacks, request.k, order)
    is_valid &= (low <= high).all(tuple(range(len(request.batch_shape), low.ndim))) & ~jnp.isnan(log_weight)
    is_precise = jnp.ones_like(is_valid)
    if order.is_black_box and not all(request.is_open):
        if request.k.event_shape:
            is_precise = jnp.stack([solve(x).is_precise for x in _marginals(lax.stop_gradient(request))]).all(
                0
            )
        else:
            is_precise = _is_precise(*lax.stop_gradient((order, low, high, log_weight)))
    is_point = jnp.broadcast_to(is_point, request.batch_shape)
    return Problem(order, low, high, weights, is_point, log_weight, is_valid, is_precise, request.is_open)
