"""Cuts a recorded program for a whole batch into a program for one element, and that element's parameters.

The recording is of a function of one number x, whose results have the shape of the batch. Going back from a
result, each equation says which axes of its operands that batch runs along. The walk stops at what does not
depend on x and is not elementwise, such as a centred covariate or a softmax over the batch. That is computed
once, on the whole batch, and becomes a parameter. So any part of the batch can be evaluated on its own.

Where the walk cannot follow an equation that depends on x, an element computes all of it and takes its own
entry. That is right for any program, but its cost is the square of the batch.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.arrays import float_dtype
from jaxtos._jax.compiling import compiled
from jaxtos._jax.internals import (
    CALLS,
    CASTS,
    CUSTOM_CALLS,
    called_by,
    interpret,
    is_jaxs_own,
    opened,
    value_of_literal,
)
from jaxtos._jax.recording import Recording
from jaxtos._jax.replay import Replay, is_elementwise, trace_derivative

Axes = tuple[int | None, ...]  # for each axis of the batch, the axis of a value that runs along it, if any

_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")
_SHAPES = ("shape", "new_sizes", "limit_indices", "slice_sizes")  # parameters that list a result's axes


@dataclasses.dataclass(frozen=True, eq=False)
class _Value:
    """A variable of the program, once its calls are inlined."""

    shape: tuple[int, ...]
    dtype: np.dtype
    moves: bool = False  # with x
    varies: bool = False  # with the constants or the floats of the recording
    known: np.ndarray | None = None  # if it is a part of the program


class _Step(NamedTuple):
    """One equation of the inlined program, with the values that it reads and those that it makes."""

    equation: Any
    operands: list[_Value]
    results: list[_Value]


class _Part(NamedTuple):
    """The slice of a value that one element of the batch needs, which is found by indexing its `axes`."""

    value: _Value
    axes: Axes

    @property
    def dropped(self) -> list[int]:
        """The axes of the value that run along the batch, and that the slice therefore lacks."""
        return [axis for axis in self.axes if axis is not None]

    @property
    def ndim(self) -> int:
        return len(self.value.shape) - len(self.dropped)


class _Move(NamedTuple):
    """The way to compute one part, by running a step on parts of its operands.

    If it `is_whole`, the step is run on the whole operands, and the element then indexes the result.
    """

    part: _Part
    step: _Step
    operands: list[_Part]
    is_whole: bool


def _known(x: Any) -> _Value:
    return _Value(x.shape, x.dtype, known=x)


def _position(batch: tuple[int, ...], axis: int) -> _Part:
    """Returns the part whose value, for each element, is that element's index along one axis of the batch."""
    axes = tuple(0 if i == axis else None for i in range(len(batch)))
    return _Part(_known(np.arange(batch[axis], dtype=np.int32)), axes)


def _broadcast_part(value: _Value, batch_ndim: int) -> _Part:
    """Returns an element's part of a value whose shape broadcasts to the batch."""
    ndim = len(value.shape)
    return _Part(value, tuple(i if i >= 0 else None for i in range(ndim - batch_ndim, ndim)))


def _has_needless_derivative(equation: Any) -> bool:
    """Returns whether the equation is a function of JAX's own, with a custom derivative, and not elementwise.

    A custom derivative that reduces over an axis cannot be cut. JAX's own only restate the usual derivative,
    so they can be dropped.
    """
    is_jaxs = equation.primitive.name in CUSTOM_CALLS and is_jaxs_own(called_by(equation))
    return is_jaxs and not _is_elementwise(equation, False)


def _inline(
    program: Any, inputs: Sequence[_Value], steps: list[_Step], floats: dict[int, _Value]
) -> list[_Value]:
    """Appends the program's equations to `steps`, with calls inlined and casts dropped. Returns its results.

    `floats` has the values that stand for some of its literals, by their `id`.
    """

    def add(equation: Any, operands: list[_Value]) -> list[_Value]:
        if equation.primitive.name in CALLS or _has_needless_derivative(equation):
            return _inline(called_by(equation), operands, steps, {})
        if equation.primitive.name in CASTS:
            return operands
        moves, varies = any(x.moves for x in operands), any(x.varies for x in operands)
        results = [_Value(x.aval.shape, x.aval.dtype, moves, varies) for x in equation.outvars]
        steps.append(_Step(equation, operands, results))
        return results

    return interpret(program, inputs, add, _known, floats)


def _is_elementwise(equation: Any, with_derivatives: bool = True) -> bool:
    """Returns whether each entry of an equation's results needs only that entry of each operand.

    It looks inside calls, and `with_derivatives` also inside their custom derivatives.
    """

    def holds_in(program: Any, with_derivatives: bool) -> bool:
        jaxpr, constants = opened(program)
        return not any(map(np.ndim, constants)) and all(
            _is_elementwise(x, with_derivatives) for x in jaxpr.eqns
        )

    name, ndim = equation.primitive.name, max((x.aval.ndim for x in equation.outvars), default=0)
    shapes = [x.aval.shape for x in equation.invars]
    if any(len(shape) not in (0, ndim) for shape in shapes):
        return False
    if name not in CALLS | CUSTOM_CALLS:
        return name == "broadcast_in_dim" or is_elementwise(equation)
    if name in CUSTOM_CALLS and {x.aval.shape for x in equation.outvars} != {np.broadcast_shapes(*shapes)}:
        return False
    follows_derivative = with_derivatives and name in CUSTOM_CALLS and ndim
    return holds_in(called_by(equation), with_derivatives) and (
        not follows_derivative or holds_in(trace_derivative(equation), False)
    )


class _OnElements(Replay):
    """Runs an equation that `_is_elementwise` on operands of any shapes that broadcast."""

    def step(self, equation: Any, operands: Sequence[Array], **changes: Any) -> list[Array]:
        if equation.primitive.name == "broadcast_in_dim":
            return [operands[0]]
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        spread = [x if x.shape == shape else jnp.broadcast_to(x, shape) for x in operands]
        return [x if x.shape == shape else jnp.broadcast_to(x, shape) for x in super().step(equation, spread)]


def _follow_axis(step: _Step, axis: int) -> list[int | None] | None:
    """Returns, for one axis of a step's result, the axis of each operand that runs along it.

    An entry is None for an operand that has no such axis. The whole answer is None if it is not known.
    """
    name, options, (first, *others) = step.equation.primitive.name, step.equation.params, step.operands
    shape = step.results[0].shape

    def kept(value: _Value, dropped: Sequence[int]) -> list[int]:
        return [i for i in range(len(value.shape)) if i not in dropped]

    if name == "broadcast_in_dim":
        return [{j: i for i, j in enumerate(options["broadcast_dimensions"])}.get(axis)]
    if name == "transpose":
        return [options["permutation"][axis]]
    if name in _RESHAPES and (name == "squeeze" or options["dimensions"] is None):
        places = {(math.prod(first.shape[:i]), size): i for i, size in enumerate(first.shape)}
        found = places.get((math.prod(shape[:axis]), shape[axis]))
        return [None] if shape[axis] == 1 else None if found is None else [found]
    if name.startswith(("reduce_", "argm")) and "axes" in options:
        return [kept(first, options["axes"])[axis]]
    if name.startswith("cum") or name == "concatenate":
        return None if axis == options.get("axis", options.get("dimension")) else [axis] * len(step.operands)
    if name == "stack" and axis != options["axis"]:
        return [axis - (axis > options["axis"])] * len(step.operands)
    if name in ("slice", "dynamic_slice") and first.shape[axis] == shape[axis]:
        return [axis, *[None] * len(others)]
    if name == "dot_general":
        summed, shared = options["dimension_numbers"]
        left, right = (kept(x, [*a, *b]) for x, a, b in zip(step.operands, summed, shared, strict=True))
        return [*[*zip(*shared, strict=True), *((i, None) for i in left), *((None, i) for i in right)][axis]]
    return None


def _follow(step: _Step, axes: Axes) -> list[_Part] | None:
    """Returns the parts of a step's operands that give the part `axes` of its result, or None if unknown."""
    if all(axis is None for axis in axes):
        return [_Part(x, axes) for x in step.operands]
    if step.equation.primitive.name not in _RESHAPES and _is_elementwise(step.equation):
        return [_Part(x, axes if x.shape else (None,) * len(axes)) for x in step.operands]
    columns = [[None] * len(step.operands) if axis is None else _follow_axis(step, axis) for axis in axes]
    if None in columns or len(step.results) > 1:
        return None
    return [*map(_Part, step.operands, zip(*columns, strict=True))]  # type: ignore[misc]


def _is_parameter(step: _Step, part: _Part) -> bool:
    """Returns whether a part of a step's result should be computed beforehand, on the whole batch.

    Such a part does not depend on x, and its step is not elementwise. Parameters are passed as floats, so
    arithmetic on integers is done beforehand too.
    """
    if part.value.moves or not (part.value.varies or part.dropped):
        return False
    is_plain = step.equation.primitive.name in _RESHAPES[:1] or _is_elementwise(step.equation)
    dtypes = (x.dtype for x in step.operands if x.varies)
    return not is_plain or any(x != np.bool_ and not jnp.issubdtype(x, jnp.inexact) for x in dtypes)


def _apply(replay: Replay, move: _Move, operands: list[Array]) -> list[Array]:
    """Runs a move's step on one element's parts of its operands, and returns its part of each result."""
    equation, dropped = move.step.equation, move.part.dropped
    if not dropped or move.is_whole:
        return replay.step(equation, operands)
    if equation.primitive.name in _RESHAPES and not move.part.ndim and not move.operands[0].ndim:
        return operands
    if equation.primitive.name not in _RESHAPES and _is_elementwise(equation, False):
        return _OnElements(replay.widens).step(equation, operands)
    operands = [jnp.expand_dims(x, part.dropped) for x, part in zip(operands, move.operands, strict=True)]
    shapes = {name: equation.params[name] for name in _SHAPES if name in equation.params}
    shapes = {name: tuple(1 if i in dropped else n for i, n in enumerate(x)) for name, x in shapes.items()}
    return [x.squeeze(dropped) for x in replay.step(equation, operands, **shapes)]


def _as_parameter(x: Any, part: _Part) -> Any:
    """Returns x, the whole of a part's value, with its batch axes first and shaped to broadcast to the batch.

    A complex value gets a last axis for its real and imaginary parts.
    """
    xp: Any = jnp if isinstance(x, jax.Array) else np
    if part.dropped != [*range(len(part.dropped))]:
        x = xp.moveaxis(x, part.dropped, range(len(part.dropped)))
    first = next((i for i, axis in enumerate(part.axes) if axis is not None), len(part.axes))
    gaps = [i for i, axis in enumerate(part.axes[first:]) if axis is None]
    x = xp.expand_dims(x, gaps) if gaps else x
    return xp.stack([x.real, x.imag], -1) if x.dtype.kind == "c" else x


class ElementProgram:
    """The results of a recording, each as a function of one element's parameters and its own x.

    `ndims` has the number of axes that each parameter has for one element. `needs` has, for each result, the
    indices of the recording's floats that it reads and those of its parameters.

    It `is_quadratic` if some element must compute an equation for the whole batch. `dtype` is that of the
    recorded x, and `epsilon` is that of the coarsest float among x and the constants.
    """

    def __init__(self, recording: Recording[Any], batch: tuple[int, ...]) -> None:
        self._constants = [_Value(x.shape, x.dtype, varies=True) for x in recording.constant_types]
        self._floats = [_Value((), value_of_literal(x).dtype, varies=True) for x in recording.literals]
        like: Any = recording.jaxpr.invars[-1].aval
        self._x = _Part(_Value(like.shape, like.dtype, moves=True), (None,) * len(batch))
        self._steps: list[_Step] = []
        floats = dict(zip(map(id, recording.literals), self._floats, strict=True))
        results = _inline(recording.jaxpr, [*self._constants, self._x.value], self._steps, floats)
        self._positions = [_position(batch, axis) for axis in range(len(batch))]
        self._results = [_broadcast_part(x, len(batch)) for x in results]
        self._moves, inputs = zip(*map(self._plan, self._results), strict=True)
        self._parameters = [*dict.fromkeys(x for each in inputs for x in each if x.value not in self._floats)]
        self.ndims = [x.ndim + (x.value.dtype.kind == "c") for x in self._parameters]
        self.needs = [
            (
                [i for i, x in enumerate(self._floats) if _Part(x, self._x.axes) in each],
                [i for i, x in enumerate(self._parameters) if x in each],
            )
            for each in inputs
        ]
        self.is_quadratic = any(move.is_whole for moves in self._moves for move in moves)
        dtypes = {x.dtype for x in (self._x.value, *self._constants) if float_dtype(x.dtype)}
        self.dtype, self.epsilon = like.dtype, max(float(jnp.finfo(x).eps) for x in dtypes)
        self._compute_parameters = compiled(self._compute)

    def _plan(self, result: _Part) -> tuple[list[_Move], dict[_Part, None]]:
        """Returns the moves that give a result, in order, and a dict of the parts that they start from."""
        wanted, moves = {result.value: {result: None}}, []
        for step in reversed(self._steps):
            for part in [part for x in step.results for part in wanted.get(x, ())]:
                if _is_parameter(step, part):
                    continue
                del wanted[part.value][part]
                is_whole = (operands := _follow(step, part.axes)) is None
                operands = [_Part(x, self._x.axes) for x in step.operands] if operands is None else operands
                moves.append(_Move(part, step, operands, is_whole))
                for x in operands + self._positions * is_whole:
                    wanted.setdefault(x.value, {})[x] = None
        parts = (x for each in wanted.values() for x in each if x != self._x)
        return moves[::-1], dict.fromkeys(x for x in parts if x.value.known is None or x.dropped)

    def _compute(self, constants: Sequence[Any], floats: Any) -> list[Any]:
        """Returns `parameters`, by running on the whole batch just the steps that they need."""
        known = dict(zip(self._constants, constants, strict=True))
        known |= {x: floats[i].astype(x.dtype) for i, x in enumerate(self._floats)}
        needed, steps = {x.value for x in self._parameters}, []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.results):
                needed.update(step.operands)
                steps.append(step)
        for equation, operands, results in reversed(steps):
            found = Replay().step(equation, [known.get(x, x.known) for x in operands])
            known.update(zip(results, found, strict=True))
        return [_as_parameter(known.get(x.value, x.value.known), x) for x in self._parameters]

    def parameters(self, constants: Sequence[Any], floats: np.ndarray) -> list[Any]:
        """Returns the parameters of all elements, from the constants and floats of a recording of this form.

        Parameter i starts with axes that broadcast to the batch, and ends with `ndims[i]` axes of its own.
        """
        is_at_hand = all(x.value in self._constants or x.value.known is not None for x in self._parameters)
        return (self._compute if is_at_hand else self._compute_parameters)(constants, floats)

    @functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
    def evaluate(self, result: int, inputs: Sequence[Array], x: Array) -> Array:
        """Returns one element's value at x of the result with this index.

        `inputs` has the floats and then that element's parameters, as `needs[result]` lists them.

        A program that was recorded in float32 is widened for an x in float64.
        """
        replay, (floats, parameters) = Replay(x.dtype != self.dtype), self.needs[result]
        parts = [
            *(_Part(self._floats[i], self._x.axes) for i in floats),
            *(self._parameters[i] for i in parameters),
        ]
        known = {self._x: x}
        for part, y in zip(parts, inputs, strict=True):
            y = lax.complex(y[..., 0], y[..., 1]) if part.value.dtype.kind == "c" else y
            known[part] = y.astype(replay.retype(part.value.dtype))

        def read(part: _Part) -> Array:
            return known[part] if part in known else replay.cast(part.value.known)

        for move in self._moves[result]:
            if move.part in known:
                continue
            found = dict(
                zip(move.step.results, _apply(replay, move, [*map(read, move.operands)]), strict=True)
            )
            if move.is_whole:
                index = dict(zip(move.part.axes, map(read, self._positions), strict=True))
                whole = jnp.asarray(found[move.part.value])
                known[move.part] = whole[*(index.get(i, slice(None)) for i in range(whole.ndim))]
            else:
                known |= {_Part(value, move.part.axes): y for value, y in found.items()}
        return read(self._results[result])
