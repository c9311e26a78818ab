"""Reads a function's program for the places where its formula changes: comparisons and clamps of x.

Values alone cannot tell a tail that is 0 by definition from one that has underflowed, nor how a jump moves
with the parameters. The program can. Each function here takes a `function` that is elementwise in x.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.internals import (
    CALLS,
    CASTS,
    ELEMENTWISE,
    RULED,
    Literal,
    bind_as_traced,
    opened,
    programs_in,
    value_of_literal,
)

Function = Callable[[Array], Array]

_COMPARISONS, _CLAMPS = ("ge", "gt", "le", "lt"), ("clamp", "max", "min")
_LINEAR = CASTS | {"abs", "add", "broadcast_in_dim", "convert_element_type", "floor", "neg", "sub", *_CLAMPS}
_FIXED, _AFFINE, _CURVED = range(3)  # how a value depends on x, piece by piece
_BEYOND_NOISE = 0.01  # a curved value that passes its clamp by less may be a probability's rounding


class _Tracked(NamedTuple):
    value: Any
    degree: int = _FIXED
    is_live: Any = False  # where a small change of x reaches it


class _Switch(NamedTuple):
    gap: Array  # between the two sides of a comparison or a clamp, so that it switches at 0
    is_comparison: bool


def _degree(name: str, operands: Sequence[_Tracked]) -> int:
    degrees = [x.degree for x in operands]
    is_scaling = (name == "mul" and _FIXED in degrees) or (name == "div" and degrees[1] == _FIXED)
    return max(degrees, default=_FIXED) if name in _LINEAR or is_scaling else _CURVED * any(degrees)


def _is_live(name: str, operands: Sequence[_Tracked], result: Array) -> Any:
    if result.dtype == bool:
        return False
    if name == "select_n":
        return lax.select_n(
            operands[0].value, *(jnp.broadcast_to(x.is_live, result.shape) for x in operands[1:])
        )
    each = [x.is_live for x in operands]
    if name in _CLAMPS:
        reaches = [_BEYOND_NOISE * (x.degree == _CURVED) for x in operands]
        each = [
            x.is_live & ~(abs(x.value - result) > reach) for x, reach in zip(operands, reaches, strict=True)
        ]
    is_live: Any = False
    for x in each:
        is_live |= x if name in ELEMENTWISE | CASTS or x is False else jnp.any(x)
    if name == "mul":  # as by a mask
        for x in operands:
            is_live &= x.is_live | (x.value != 0)
    return is_live


class _Follower:
    """Runs a program, and notes its switches. It `can_cut` if one may put a constant in a formula's place."""

    def __init__(self, function: Function, x: Array) -> None:
        self.switches, self.can_cut = list[_Switch](), False
        (self.result,) = self._run(
            jax.make_jaxpr(function)(x), [_Tracked(x, _AFFINE, jnp.ones_like(x, bool))]
        )

    def _run(self, program: Any, inputs: Sequence[_Tracked]) -> list[_Tracked]:
        jaxpr, constants = opened(program)
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Tracked, constants), *inputs], strict=True)
        )

        def read(x: Any) -> _Tracked:
            return _Tracked(value_of_literal(x)) if isinstance(x, Literal) else known[x]

        for equation in jaxpr.eqns:
            known.update(
                zip(equation.outvars, self._step(equation, [*map(read, equation.invars)]), strict=True)
            )
        return [*map(read, jaxpr.outvars)]

    def _step(self, equation: Any, operands: Sequence[_Tracked]) -> list[_Tracked]:
        if (name := equation.primitive.name) in CALLS | RULED:
            return self._run(*programs_in(equation), operands)
        results = bind_as_traced(equation, values := [x.value for x in operands])
        if (degree := _degree(name, operands)) == _FIXED:
            return [*map(_Tracked, results)]
        if name in _COMPARISONS + _CLAMPS and values[0].dtype.kind == "f":
            self.switches += [
                _Switch(a - b, name in _COMPARISONS) for a, b in zip(values, values[1:], strict=False)
            ]
        if operands[0].degree and values[0].dtype == bool:
            is_mask = name == "convert_element_type" and results[0].dtype != bool
            self.can_cut |= is_mask or (name == "select_n" and not all(x.degree for x in operands))
        return [_Tracked(x, degree, _is_live(name, operands, x)) for x in results]


def is_live(function: Function, x: Array) -> tuple[Array, Array]:
    """The function at x, and whether it depends on x there. A branch, a mask or a clamp may have cut x off."""
    result = _Follower(function, x).result
    return result.value, jnp.broadcast_to(result.is_live, x.shape)


def _steps_to_switches(function: Function, x: Array, keep: Callable[[_Follower, _Switch], bool]) -> Array:
    """Newton's step from x to each switch that is kept, on a new first axis. It is exact for an affine one."""

    def gaps(x: Array) -> Array:
        follower = _Follower(function, x)
        found = [
            s.gap for s in follower.switches if keep(follower, s) and (not x.ndim or s.gap.shape == x.shape)
        ]
        return jnp.concatenate([jnp.zeros((0, *x.shape), x.dtype), *(y.reshape(-1, *x.shape) for y in found)])

    values, slopes = jax.jvp(gaps, (x,), (jnp.ones_like(x),))
    is_usable = jnp.isfinite(values) & jnp.isfinite(slopes) & (slopes != 0)
    return jnp.where(is_usable, -values / jnp.where(is_usable, lax.stop_gradient(slopes), 1), np.inf)


def nearest_switch(function: Function, x: Array) -> Array:
    """The switch that is nearest to x, which moves with the function's parameters. It is inf if there is none."""
    steps = _steps_to_switches(function, x := lax.stop_gradient(x), lambda *_: True)
    steps = jnp.concatenate([jnp.full((1, *x.shape), np.inf, x.dtype), steps])
    return x + jnp.take_along_axis(steps, jnp.abs(steps).argmin(0)[None], 0)[0]


def possible_jumps(function: Function, like: Array) -> Array:
    """The points at which the function may leave or reach a constant at a stroke, on a new first axis."""
    return _steps_to_switches(
        function, jnp.zeros_like(like), lambda all, one: all.can_cut and one.is_comparison
    )
