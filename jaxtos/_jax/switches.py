"""Reads a function's program for the places where its formula changes: comparisons and clamps of x.

Values alone cannot tell a tail that is 0 by definition from one that has underflowed, nor how a jump moves
with the parameters. The program can. Each function here takes a `function` that is elementwise in x.

A switch is a value of x at which a comparison or a clamp changes sides. Only those of values that are affine
in x are found, since one Newton step lands on them.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.compiling import pruned
from jaxtos._jax.internals import CALLS, CASTS, CUSTOM_CALLS, bind_as_traced, called_by, interpret
from jaxtos._jax.replay import is_elementwise

Function = Callable[[Array], Array]

_FIXED, _AFFINE, _KINKED, _CURVED = range(4)  # how a value depends on x; for a truth, how its sides do
_COMPARISONS, _CLAMPS = ("ge", "gt", "le", "lt"), ("clamp", "max", "min")
_LINEAR = CASTS | {
    "add",
    "and",
    "broadcast_in_dim",
    "convert_element_type",
    "neg",
    "not",
    "or",
    "sub",
    *_COMPARISONS,
}
_BEYOND_NOISE = 0.01  # a curved value that passes its clamp by less may be a probability's rounding


class _Tracked(NamedTuple):
    """A value of the program, with how it depends on x."""

    value: Any
    degree: int = _FIXED
    is_live: Any = False  # where a small change of x reaches it; a Python bool if that is known


def _degree(name: str, degrees: list[int]) -> int:
    """Returns how the result of the primitive `name` depends on x, given how its operands do."""
    is_scaling = (name == "mul" and _FIXED in degrees) or (name == "div" and degrees[1] == _FIXED)
    if name in _LINEAR or is_scaling or not any(degrees):
        return max(degrees, default=_FIXED)
    return max(_KINKED, *degrees) if name in ("abs", "floor", *_CLAMPS) else _CURVED


def _any_of(each: Sequence[Any]) -> Any:
    """Returns the elementwise "or" of masks and Python bools, as a Python bool if that is known now."""
    arrays = [x for x in each if not isinstance(x, bool)]
    return any(x is True for x in each) or (functools.reduce(operator.or_, arrays) if arrays else False)


def _is_live(equation: Any, operands: Sequence[_Tracked], result: Array) -> Any:
    """Returns where a small change of x reaches an equation's result, as a mask or a Python bool."""
    name, each = equation.primitive.name, [x.is_live for x in operands]
    if result.dtype == bool:
        return False
    if name == "select_n" and any(x is not each[1] for x in each[2:]):
        return lax.select_n(operands[0].value, *(jnp.broadcast_to(x, result.shape) for x in each[1:]))
    if name in _CLAMPS:
        misses = (
            (x, abs(x.value - result) > _BEYOND_NOISE * (x.degree == _CURVED)) for x in operands if x.degree
        )
        each = [x.is_live & ~is_missed for x, is_missed in misses]
    is_live = _any_of(each)
    if name == "mul":  # by a mask
        for x in (x for x in operands if x.degree and x.is_live is False):
            is_live &= x.value != 0
    return is_live if isinstance(is_live, bool) or is_elementwise(equation) else jnp.any(is_live)


class _Follower:
    """Runs a program, and notes each switch of an affine value, as a gap that is 0 there.

    `cuts` are the gaps of the comparisons alone, if any of those may put a constant in a formula's place.
    """

    def __init__(self, function: Function, x: Array) -> None:
        self.gaps, self._comparisons, self._can_cut = list[Array](), list[Array](), False
        (self.result,) = interpret(
            jax.make_jaxpr(function)(x), [_Tracked(x, _AFFINE, True)], self._step, _Tracked
        )
        self.cuts = self._comparisons if self._can_cut else []

    def _step(self, equation: Any, operands: Sequence[_Tracked]) -> list[_Tracked]:
        """Runs one equation, notes any switch that it makes, and returns its tracked results."""
        if (name := equation.primitive.name) in CALLS | CUSTOM_CALLS:
            return interpret(called_by(equation), operands, self._step, _Tracked)
        results = bind_as_traced(equation, values := [x.value for x in operands])
        if not (degree := _degree(name, degrees := [x.degree for x in operands])):
            return [*map(_Tracked, results)]
        if name in _COMPARISONS + _CLAMPS and max(degrees) == _AFFINE and values[0].dtype.kind == "f":
            self.gaps += (gaps := [*map(operator.sub, values, values[1:])])
            self._comparisons += gaps * (name in _COMPARISONS)
        if degrees[0] == _AFFINE and values[0].dtype == bool and results[0].dtype != bool:
            self._can_cut |= name != "select_n" or _FIXED in degrees
        return [_Tracked(x, degree, _is_live(equation, operands, x)) for x in results]


def is_live(function: Function, x: Array) -> tuple[Array, Array]:
    """Returns `function(x)`, and a mask shaped as x of where a small change of x reaches that value.

    A branch, a mask or a clamp may cut x off. An underflow does not count as that.
    """
    result = _Follower(function, x).result
    return result.value, jnp.broadcast_to(result.is_live, x.shape)


def _steps_to(gaps_of: Callable[[_Follower], list[Array]], function: Function, x: Array) -> list[Array]:
    """Returns, for each gap that `gaps_of` picks, the signed distance from x to its zero, or inf if none.

    For a scalar x, a gap may be an array. Otherwise only the gaps that are shaped as x count.
    """

    def gaps(x: Array) -> list[Array]:
        return [gap for gap in gaps_of(_Follower(function, x)) if not x.ndim or gap.shape == x.shape]

    def step(gap: Array, slope: Array) -> Array:
        is_usable = jnp.isfinite(gap) & jnp.isfinite(slope) & (slope != 0)
        return jnp.where(is_usable, -gap / jnp.where(is_usable, lax.stop_gradient(slope), 1), np.inf)

    return [*map(step, *jax.jvp(pruned(gaps), (x,), (jnp.ones_like(x),)))]


def nearest_switch(function: Function, x: Array) -> Array:
    """Returns the switch that is nearest to each element of x, or inf if there is none.

    It has a derivative with respect to the function's parameters, and none with respect to x.
    """
    least = jnp.full_like(x := lax.stop_gradient(x), np.inf)
    for step in _steps_to(operator.attrgetter("gaps"), function, x):
        step = step.ravel()[jnp.abs(step).argmin()] if step.shape != x.shape else step
        least = jnp.where(jnp.abs(step) < jnp.abs(least), step, least)
    return x + least


def possible_jumps(function: Function, like: Array) -> Array:
    """Returns the points at which the function may leave or reach a constant at a stroke.

    They are [points, *like.shape], and there may be none. A comparison that never changes sides gives inf.
    """
    steps = _steps_to(operator.attrgetter("cuts"), function, jnp.zeros_like(like))
    return jnp.concatenate(
        [jnp.zeros((0, *like.shape), like.dtype), *(x.reshape(-1, *like.shape) for x in steps)]
    )
