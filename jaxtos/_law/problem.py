"""A window on an order statistic: as the user asked for it, and with its probabilities worked out."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._components.collection import Stacks
from jaxtos._components.composite import Truncated
from jaxtos._components.family import Cut
from jaxtos._law.order import Order
from jaxtos._numerics.control import refine_if
from jaxtos._numerics.floats import finite_or, is_double
from jaxtos._numerics.logspace import log_sum
from jaxtos._numerics.node import Node, static


class Request(Node):
    """Arrays of one dtype, and static structure."""

    stacks: Stacks
    low: Array
    high: Array
    k: int = static()
    batch: tuple[int, ...] = static()


class Problem(Node):
    """Where `is_point`, Y is conditioned on a value of probability zero: the masses are densities."""

    order: Order
    low: Array
    high: Array
    cuts: tuple[Cut, ...]  # one for each group, of shape (size, *batch)
    is_point: Array
    log_weight: Array
    is_valid: Array  # the parameters and the bounds make sense
    is_precise: Array  # no cdf of an unknown family has run out of digits

    @property
    def batch(self) -> tuple[int, ...]:
        return self.low.shape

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
        return Truncated(self.order, self.low, self.high, self.log_weight)


def _is_precise(order: Order, low: Array, high: Array, log_mass: Array) -> Array:
    bounds = order.stack(low, high)
    scale = jnp.maximum(jnp.minimum(*order.log_tails(bounds)), log_mass)
    excess = jnp.where(
        jnp.isfinite(bounds), order.log_noise(finite_or(bounds, 0)) - finite_or(scale, -1e30), -jnp.inf
    )
    return ~(log_sum(excess) > math.log(1e-7 if is_double(low) else 5e-4))


def order_of(request: Request) -> Order:
    return Order(request.stacks.build(), request.k)


def _build(request: Request) -> tuple[Order, Array, Array]:
    low, high = (jnp.broadcast_to(bound, request.batch) for bound in (request.low, request.high))
    return order_of(request), low, high


def reconnect(problem: Problem, request: Request) -> Problem:
    """A problem that was solved under `stop_gradient`, with a law that has the request's derivatives."""
    order, low, high = _build(request)
    return problem.replace(order=order, low=low, high=high)


def solve(request: Request) -> Problem:
    order, low, high = _build(request)
    cuts = order.cuts(low, high)
    is_point = (low == high) & jnp.isfinite(low) & order.has_density
    if order.has_density:
        if order.has_atoms:
            is_point &= order.combine(cuts, False) == -jnp.inf

        def densities() -> list[Array]:
            logs = order.by_group(lambda member, x: member.log_density(x), jnp.where(is_point, low, 0))
            # An infinite density outweighs every finite one, and must still be a number.
            return [
                jnp.where(is_point, jnp.minimum(x, 1e4), cut.inside)
                for x, cut in zip(logs, cuts, strict=True)
            ]

        insides = refine_if(is_point, densities, [cut.inside for cut in cuts])
        cuts = [cut.replace(inside=inside) for cut, inside in zip(cuts, insides, strict=True)]
    log_weight = order.combine(cuts, is_point if order.has_density else False)
    is_valid = (
        request.stacks.is_valid(request.batch) & order.is_valid() & (low <= high) & ~jnp.isnan(log_weight)
    )
    is_precise = jnp.ones_like(is_valid)
    if order.is_opaque:
        is_precise = _is_precise(*lax.stop_gradient((order, low, high, log_weight)))
    return Problem(order, low, high, tuple(cuts), is_point, log_weight, is_valid, is_precise)
