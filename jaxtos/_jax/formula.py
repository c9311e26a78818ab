"""Makes an elementwise function one primitive: one kernel, which also gives its partial derivatives.

Left alone, XLA's CPU compiler makes a kernel of every quotient, `exp` or `log` that two results share,
and autodiff multiplies them. A formula is instead traced once, on scalars, whatever shapes it meets.
On a CPU it is lowered in one of two ways. As the body of a reduction it compiles soonest, which suits
large arrays and high derivatives. As operations on arrays it launches soonest, which suits a likelihood.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.fusion import is_always_stored, materialize, together
from jaxtos._jax.internals import Zero, interpret, live_part, primitive, programs_in
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._jax.settings import cache_traces, check_static_shape, usual_settings
from jaxtos._jax.varying import vary_together

F = TypeVar("F", bound=Callable[..., Any])

_LARGE = 8192  # elements; from here on a kernel runs for several times what a reduction adds
_SLOW_TO_FOLD = 1024  # elements; at 20 µs each, folding then takes as long as compiling a kernel
# XLA cuts a kernel of over 2,000 operations into functions that call one another with nothing remembered,
# which can take exponential time to run. Constants and the reduction itself count too.
_MOST_OPERATIONS = 1700
_LOG_LENGTH = 40  # the operations that a float64 log is lowered to
_SPECIAL, _SPECIAL_LENGTH = {"digamma", "erf_inv", "erfc", "lgamma"}, 170  # and that these are, at most
_ORDINARY = frozenset(
    """
    abs add add_any and atan atan2 bitcast_convert_type clamp convert_element_type cos custom_jvp_call div eq
    erf exp exp2 expm1 floor ge gt integer_pow is_finite jit le log log1p logistic lt max min mul ne neg not
    or polynomial pow rsqrt select_n sign sin sqrt square stop_gradient sub tanh
    """.split()  # noqa: SIM905
)
_EMPTY, _RAW, _DONE = map(np.int8, range(3))  # the states of an element in `_as_reduction`


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    """A formula's function, flattened to take arrays and return a list of them, with its dtypes."""

    call: Callable[..., list[Array]]
    inputs: tuple[np.dtype, ...]
    outputs: tuple[np.dtype, ...]
    program: Any  # its jaxpr on scalars, or None if it needs loops or arrays
    is_reversed: bool


@cache_traces(1024)
def _live_program(traced: _Traced, wanted: tuple[int, ...]) -> Any:
    """The program of the wanted results, whose indices rise, or None if the formula has no program."""
    return traced.program and live_part(traced.program, [i in wanted for i in range(len(traced.outputs))])[0]


def inner_programs(equation: Any) -> list[Any]:
    """Returns the jaxprs nested in an equation, such as the body of a loop or that of a formula.

    For a formula that needs loops or arrays, the list holds None.
    """
    if equation.primitive is _formula_p:
        return [_live_program(equation.params["traced"], equation.params["wanted"])]
    return programs_in(equation)


def _is_scalar(program: Any) -> bool:
    """Returns whether a program works on scalars alone, with no loop, branch or forced end of a kernel."""
    program = getattr(program, "jaxpr", program)
    return program is not None and all(
        equation.primitive.name not in ("scan", "while", "cond")
        and not is_always_stored(equation)
        and all(x.aval.shape == () for x in equation.outvars)
        and all(map(_is_scalar, inner_programs(equation)))
        for equation in program.eqns
    )


def _trace(function: Callable[..., list[Array]], dtypes: tuple[np.dtype, ...], is_reversed: bool) -> _Traced:
    """Traces `function` on scalars of these dtypes, and returns it with its program if that `_is_scalar`."""

    @jax.jit
    def formula(*arrays: Array) -> list[Array]:
        with usual_settings():
            return [lax.convert_element_type(x, jnp.result_type(x)) for x in function(*arrays)]

    program = formula.trace(*(jax.ShapeDtypeStruct((), dtype) for dtype in dtypes)).jaxpr
    outputs = tuple(x.dtype for x in program.out_avals)
    return _Traced(formula, dtypes, outputs, program if _is_scalar(program) else None, is_reversed)


@cache_traces(1024)
def _with_partials(traced: _Traced, moving: tuple[int, ...]) -> _Traced:
    """Returns the formula that gives the results of `traced`, and then their partial derivatives.

    For each argument whose index is in `moving`, in turn, there is one partial for each floating result.
    """

    def restricted(arrays: Sequence[Array], chosen: Sequence[int]) -> Callable[..., list[Array]]:
        def call(*values: Array) -> list[Array]:
            changed = dict(zip(chosen, values, strict=True))
            return traced.call(*(changed.get(i, x) for i, x in enumerate(arrays)))

        return call

    def forward(*arrays: Array) -> list[Array]:
        partials = []
        for i in moving:
            values, slopes = jax.jvp(restricted(arrays, [i]), [arrays[i]], [jnp.ones_like(arrays[i])])
            partials += [  # an overflow would turn a weight of zero into NaN
                jnp.where(jnp.isfinite(value), _saturate(slope), 0)
                for value, slope in zip(values, slopes, strict=True)
                if _is_float(value.dtype)
            ]
        return values + partials

    def reverse(*arrays: Array) -> list[Array]:
        arrays = tuple(jnp.broadcast_arrays(*arrays))
        (value,), pull_back = jax.vjp(restricted(arrays, moving), *(arrays[i] for i in moving))
        return [value, *pull_back([jnp.ones_like(value)])]

    return _trace(reverse if traced.is_reversed else forward, traced.inputs, False)


def _saturate(x: Array) -> Array:
    """Returns x with each infinity replaced by the largest finite float of its sign."""
    return jnp.where(jnp.isinf(x), jnp.sign(x) * jnp.finfo(x.dtype).max, x)


def _is_float(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def _bind(traced: _Traced, arrays: Sequence[Array], wanted: Sequence[int], compact_from: int) -> list[Array]:
    """Applies the primitive to `arrays`, and returns the results whose indices are `wanted`.

    Its derivatives from the order `compact_from` on are lowered to compile quickly, and not to launch
    quickly.
    """
    arrays = vary_together(arrays)
    return _formula_p.bind(*arrays, traced=traced, wanted=tuple(wanted), compact_from=compact_from)


def _is_idle(equation: Any) -> bool:
    """Returns whether an equation can be skipped, inside one kernel whose derivatives are already taken."""
    name, (first, *_) = equation.primitive.name, equation.invars
    is_same_type = name == "convert_element_type" and first.aval.dtype == equation.outvars[0].aval.dtype
    return is_same_type or name in ("jaxtos_materialize", "stop_gradient")


def _interpret(program: Any, arrays: Sequence[Any], done: dict[Any, Any]) -> list[Any]:
    """Runs on `arrays` a program that was traced on scalars, and returns its results.

    That is quicker than tracing its function again. An operation that is already `done` is not repeated,
    which matters because each partial derivative retraces the values.
    """

    def once(operation: Callable[..., Array], *operands: Any, **options: Any) -> Array:
        names = [(x.dtype, x.tobytes()) if isinstance(x, np.ndarray) else id(x) for x in operands]
        key = operation, *names, *options.items()
        if key not in done:  # the operands are kept too, so that their ids stay theirs
            done[key] = operation(*operands, **options), operands
        return done[key][0]

    def step(equation: Any, operands: list[Any]) -> list[Any]:
        if inner := inner_programs(equation):
            return _interpret(inner[0], operands, done)
        if _is_idle(equation):
            return operands
        if equation.primitive.name == "select_n" and isinstance(operands[0], np.ndarray):
            return [operands[1 + int(operands[0])]]
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        operands = [x if x.shape == shape else once(jnp.broadcast_to, x, shape=shape) for x in operands]
        return [once(equation.primitive.bind, *operands, **equation.params)]

    return interpret(program, arrays, step)


def _live_part(traced: _Traced, wanted: tuple[int, ...]) -> Callable[..., list[Array]]:
    """Returns a function from arrays to the wanted results, whose indices must rise."""
    if traced.program is None:
        return lambda *arrays: [x for i, x in enumerate(traced.call(*arrays)) if i in wanted]
    return lambda *arrays: _interpret(_live_program(traced, wanted), arrays, {})


@cache_traces(1024)
def _on_scalars(traced: _Traced, wanted: tuple[int, ...]) -> Any:
    """Returns `_live_part` as one jitted function with no calls in it, so all kernels share its lowering."""
    return jax.jit(_live_part(traced, wanted))


def _length(equation: Any) -> int:
    """Returns about how many of XLA's operations an equation is lowered to."""
    name, is_double = equation.primitive.name, equation.outvars[0].aval.dtype == np.float64
    if is_double and name.startswith("jaxtos_log"):
        return _LOG_LENGTH
    if name == "polynomial":
        return 2 * len(equation.invars)
    return _SPECIAL_LENGTH if name in _SPECIAL else 1


def _fits_one_body(traced: _Traced, wanted: tuple[int, ...]) -> bool:
    """Returns whether the wanted results have a scalar program short enough to be the body of a reduction."""
    if traced.program is None:
        return False
    program = _on_scalars(traced, wanted).trace(*(jax.ShapeDtypeStruct((), x) for x in traced.inputs)).jaxpr
    return sum(map(_length, program.eqns)) <= _MOST_OPERATIONS


def _on_arrays(*arrays: Array, traced: _Traced, wanted: tuple[int, ...], **_: int) -> list[Array]:
    """Returns the wanted results by ordinary operations on arrays. This is the primitive's plain form."""
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    return [jnp.broadcast_to(x, shape) for x in _live_part(traced, wanted)(*arrays)]


def _for_cpu(*arrays: Array, traced: _Traced, wanted: tuple[int, ...], compact_from: int) -> list[Array]:
    """Returns the wanted results on a CPU: by a reduction if they are large or compact, and else on arrays.

    A reduction compiles sooner, but adds 0.1 µs for each operation to every run of the whole program.
    """
    size = math.prod(jnp.broadcast_shapes(*(x.shape for x in arrays)))
    if size >= (_LARGE if compact_from > 0 else 1) and _fits_one_body(traced, wanted):
        return _as_reduction(arrays, traced, wanted)
    return materialize(_on_arrays(*arrays, traced=traced, wanted=wanted))


def _as_reduction(arrays: Sequence[Array], traced: _Traced, wanted: tuple[int, ...]) -> list[Array]:
    """Returns the wanted results, computed as the body of a reduction, which XLA compiles whole.

    It reduces two copies of each element by "the later one, evaluated". That is associative, so the
    result is right in whatever order a compiler combines them. LLVM sees that the first copy is dead.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    # A reduction gives one array for each that it takes, of its dtype. Results reuse the arguments' slots.
    operands: list[Any] = list(arrays)
    slots = {}
    for i in wanted:
        free = (j for j, x in enumerate(operands) if x.dtype == traced.outputs[i] and j not in slots)
        slots[slot := next(free, len(operands))] = i
        operands += [np.zeros((), traced.outputs[i])] * (slot == len(operands))

    def combine(earlier: list[Array], later: list[Array]) -> list[Array]:
        is_empty = later[-1] == _EMPTY
        *values, state = (lax.select(is_empty, a, b) for a, b in zip(earlier, later, strict=True))
        results = dict(zip(wanted, _on_scalars(traced, wanted)(*values[: len(arrays)]), strict=True))
        is_raw = state == _RAW
        values = [lax.select(is_raw, results[slots[j]], x) if j in slots else x for j, x in enumerate(values)]
        return [*values, lax.select(is_raw, _DONE, state)]

    if math.prod(shape) >= _SLOW_TO_FOLD:  # were all its arguments constants, XLA would interpret it
        least = min(range(len(arrays)), key=lambda i: arrays[i].size)
        operands[least] = lax.optimization_barrier(operands[least])
    operands.append(_RAW)
    pairs = [lax.broadcast_in_dim(x, (*shape, 2), range(len(shape) - x.ndim, len(shape))) for x in operands]
    reduced = lax.reduce(pairs, [np.zeros((), x.dtype) for x in operands], combine, [len(shape)])
    # With a result unused, StableHLO tries to prune the body, by a search that can take exponential time.
    reduced = lax.optimization_barrier(reduced)
    return [reduced[slot] for slot in slots]


def _abstract_eval(*types: Any, traced: _Traced, wanted: tuple[int, ...], **_: int) -> list[Any]:
    shape = check_static_shape(jnp.broadcast_shapes(*(x.shape for x in types)))
    whole = types[0].sharding.update(spec=jax.P(*[None] * len(shape)))
    kind = types[0].update(shape=shape, weak_type=False, sharding=whole)
    return [kind.update(dtype=traced.outputs[i]) for i in wanted]


def _jvp(
    arrays: Any, tangents: Any, *, traced: _Traced, wanted: tuple[int, ...], compact_from: int
) -> tuple[Any, Any]:
    """Returns the wanted results and their tangents. One formula gives the results and all their partials."""
    moving = tuple(i for i, x in enumerate(tangents) if not isinstance(x, Zero) and _is_float(x.dtype))
    floats = [i for i, dtype in enumerate(traced.outputs) if _is_float(dtype)]
    pairs = enumerate(itertools.product(moving, floats), len(traced.outputs))
    places = {(i, j): place for place, (j, i) in pairs if i in wanted}
    derived = _with_partials(traced, moving) if places else traced
    found = _bind(derived, arrays, [*wanted, *places.values()], compact_from - 1)
    values, partials = found[: len(wanted)], dict(zip(places, found[len(wanted) :], strict=True))

    # In reverse mode, this makes one kernel of the cotangents.
    spread = together([jnp.broadcast_to(tangents[j], values[0].shape) for j in moving])

    def chain(i: int, value: Array) -> Any:
        terms = [partials[i, j] * tangent for j, tangent in zip(moving, spread, strict=True) if i in floats]
        return functools.reduce(jnp.add, terms) if terms else Zero(jax.typeof(value).to_tangent_aval())

    return values, [*map(chain, wanted, values)]


def _batch(arrays: Any, axes: Any, **options: Any) -> tuple[Any, Any]:
    ndim = max(jnp.ndim(x) - (axis is not None) for x, axis in zip(arrays, axes, strict=True))
    arrays = [
        x if axis is None else lax.expand_dims(jnp.moveaxis(x, axis, 0), range(1, 2 + ndim - x.ndim))
        for x, axis in zip(arrays, axes, strict=True)
    ]
    return _bind(arrays=arrays, **options), [0] * len(options["wanted"])


def _drop_unused(is_used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """Returns which operands are still needed, and the equation cut down to its used results, or None."""
    sides = equation.params["wanted"], equation.outvars
    wanted, outputs = ([*itertools.compress(side, is_used)] for side in sides)
    pruned = equation.replace(outvars=outputs, params={**equation.params, "wanted": tuple(wanted)})
    return [bool(outputs)] * len(equation.invars), pruned if outputs else None


_formula_p = primitive(
    "formula",
    is_multiple=True,
    plain=_on_arrays,
    on_cpu=_for_cpu,
    result_type=_abstract_eval,
    batch=_batch,
    jvp=_jvp,
    drop_unused=_drop_unused,
    is_outlined=True,  # keeps its results in use: StableHLO crashes on a dead reduction that holds a call
)


@cache_traces(1024)
def _flatten(
    function: Any, structure: Any, dtypes: Any, options: Any, is_reversed: bool
) -> tuple[_Traced, Any]:
    """Traces a function of pytrees, and returns it as a `_Traced` with the tree structure of its results."""
    found = []

    def flat(*leaves: Array) -> list[Array]:
        results, result_structure = jax.tree.flatten(function(*structure.unflatten(leaves), **dict(options)))
        found.append(result_structure)
        return results

    return _trace(flat, dtypes, is_reversed), found[0]


def formula(function: F, *, is_reversed: bool = False, is_compact: bool = False) -> F:
    """Returns `function` as one primitive. It must be elementwise in every array of its arguments.

    Positional arguments and results are pytrees of arrays, and keyword arguments are static. `is_reversed` is
    for `scalar_formula`.

    Every result has the broadcast shape of all the arguments. Partial derivatives are taken in forward
    mode, to any order, so a branch that `where` discards may be NaN. Those of an infinity are zero.
    `is_compact` puts compile time before launch time: see `loops.quick_compile_from_order`.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [*map(jnp.asarray, leaves)]
        dtypes, order = tuple(x.dtype for x in arrays), 0 if is_compact else quick_compile_from_order.value
        traced, results = _flatten(function, structure, dtypes, tuple(options.items()), is_reversed)
        return results.unflatten(_bind(traced, arrays, range(len(traced.outputs)), order))

    return call  # type: ignore[return-value]


def _is_ordinary(program: Any) -> bool:
    """Returns whether a program, at any depth, has only the elementwise operations that are listed above."""
    return all(
        (x.primitive.name in _ORDINARY or x.primitive.name in _SPECIAL)
        and all(map(_is_ordinary, inner_programs(x)))
        for x in program.eqns
    )


def can_be_formula(function: Callable[..., Any], *arguments: Any, **options: Any) -> bool:
    """Returns whether a function that is not ours has, on scalars, only operations that suit a `formula`.

    It is traced with the dtypes of `arguments`, and with `options` as static keywords.
    """
    leaves, structure = jax.tree.flatten(arguments)
    dtypes = tuple(jnp.result_type(x) for x in leaves)
    program = _flatten(function, structure, dtypes, tuple(options.items()), False)[0].program
    return program is not None and _is_ordinary(program)


def scalar_formula(function: F) -> F:
    """Returns a `formula` whose partials are taken in reverse mode, for many arguments and one result.

    No branch of a `where` may then be NaN, not even one that is discarded.
    """
    return formula(function, is_reversed=True)
