"""A bijection made of elementary steps, for laws that are a simple function of a known one.

The steps have names, unlike the code of another library's bijector. So `transformed.py` can see that a map is
affine, or that it takes a power or a log of a law whose log is known.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxtos._families.foreign.functions import Function
from jaxtos._jax.node import Node, static
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.logspace import LOG_HALF, log_add


class _Step(NamedTuple):
    """A map, its inverse and the log of that inverse's absolute slope.

    Each takes a value and the step's one constant.
    """

    forward: Callable[[Array, Array], Array]
    inverse: Callable[[Array, Array], Array]
    log_inverse_slope: Callable[[Array, Array], Array]


_STEPS = {
    "shift": _Step(jnp.add, jnp.subtract, lambda y, _: jnp.zeros_like(y)),
    "scale": _Step(jnp.multiply, jnp.divide, lambda _, c: -log(jnp.abs(c))),
    "power": _Step(jnp.power, lambda y, c: y ** (1 / c), lambda y, c: xlogy(1 / c - 1, y) - log(jnp.abs(c))),
    "odd_power": _Step(
        lambda x, c: jnp.sign(x) * jnp.abs(x) ** c,
        lambda y, c: jnp.sign(y) * jnp.abs(y) ** (1 / c),
        lambda y, c: xlogy(1 / c - 1, jnp.abs(y)) - log(c),
    ),
    "exp": _Step(lambda x, _: jnp.exp(x), lambda y, _: log(y), lambda y, _: -log(y)),
    "log": _Step(lambda x, _: log(x), lambda y, _: jnp.exp(y), lambda y, _: y),
    "log1p": _Step(lambda x, _: log1p(x), lambda y, _: jnp.expm1(y), lambda y, _: y),
    "sigmoid": _Step(
        lambda x, _: lax.logistic(x), lambda y, _: log(y) - log1p(-y), lambda y, _: -log(y) - log1p(-y)
    ),
    "sinh": _Step(lambda x, _: jnp.sinh(x), lambda y, _: jnp.arcsinh(y), lambda y, _: -log(jnp.hypot(1, y))),
    "arcsinh": _Step(
        lambda x, _: jnp.arcsinh(x), lambda y, _: jnp.sinh(y), lambda y, _: log_add(y, -y) + LOG_HALF
    ),
}


class Steps(Node):
    """The `Functions` of a bijection that applies the named steps in turn, each with its constant."""

    constants: tuple[Array, ...]
    names: tuple[str, ...] = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(x.shape for x in self.constants))

    def part(self, start: int, stop: int | None) -> "Steps":
        """Returns the bijection of the steps from `start` up to, but not including, `stop`."""
        return Steps(self.constants[start:stop], self.names[start:stop])

    def has(self, name: Function) -> bool:
        return name in _Step._fields

    def __call__(self, name: Function, x: Array) -> Array:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        steps, log_slope = [*zip(self.names, self.constants, strict=True)], jnp.zeros_like(x)
        if name == "forward":
            return functools.reduce(lambda x, step: _STEPS[step[0]].forward(x, step[1]), steps, x)
        for step, constant in reversed(steps):
            log_slope += _STEPS[step].log_inverse_slope(x, constant)
            x = _STEPS[step].inverse(x, constant)
        return x if name == "inverse" else log_slope
