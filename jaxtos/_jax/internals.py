"""Wraps every name of JAX that carries no promise of stability, so that a new JAX can break only this file.

A test checks what is assumed of each. A program here is a jaxpr, open or closed, and an equation is one of
its operations.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, get_opaque_trace_state, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxtos._jax.device import plain_form

__all__ = [
    "Jaxpr",
    "Literal",
    "Primitive",
    "Tracer",
    "Zero",
    "custom_vmap",
    "eval_context",
    "set_xla_metadata",
]

V = TypeVar("V")

Zero = ad.Zero
# The names of some of JAX's primitives.
CASTS = frozenset({"pvary", "reshard", "sharding_constraint"})  # these change a type, and no value
CALLS = frozenset({"jit", "closed_call", "remat2"})  # these only run the one program that they hold
CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call"})  # the same, with a derivative of its own
SUM_OVER_DEVICES = "psum_invariant"

with eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether any transformation is under way."""
    return bool(get_opaque_trace_state() != _UNTRACED)


def varying_axes(kind: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which values of this type differ."""
    return kind.manual_axis_type.varying


def live_part(program: Any, is_wanted: Sequence[bool]) -> tuple[Any, list[bool]]:
    """Returns a closed program cut down to the results that are wanted, and which arguments those depend on.

    `is_wanted` has a bool for each result, and the list has one for each argument. The new program still
    takes all the arguments.
    """
    live, _ = partial_eval.dce_jaxpr(program.jaxpr, is_wanted, instantiate=True)
    _, is_used = partial_eval.dce_jaxpr(program.jaxpr, is_wanted)
    return ClosedJaxpr(live, program.consts), is_used[len(is_used) - len(program.in_avals) :]


def run(jaxpr: Jaxpr, constants: Sequence[jax.Array], *arguments: jax.Array) -> list[jax.Array]:
    """Evaluates a jaxpr with these values for what it closed over, and returns the list of its results."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)


def bind_as_traced(equation: Any, operands: Sequence[Any], **changes: Any) -> list[jax.Array]:
    """Applies one equation to new operands, with any custom derivative that it has, and lists its results.

    `changes` replace some of its parameters.
    """
    parameters = equation.primitive.get_bind_params(equation.params | changes)
    results = equation.primitive.bind(*operands, **parameters)
    return results if equation.primitive.multiple_results else [results]


def is_program(x: object) -> bool:
    return hasattr(x, "eqns")


def programs_in(equation: Any) -> list[Any]:
    """The traced programs among an equation's parameters, such as the body of a loop."""
    return [*filter(is_program, jax.tree.leaves(equation.params))]


def called_by(equation: Any) -> Any:
    """The one program of an equation in `CALLS` or `CUSTOM_CALLS`."""
    (program,) = programs_in(equation)
    return program


def opened(program: Any) -> tuple[Any, Sequence[Any]]:
    """Returns a program's open jaxpr, and the values that it closed over, which are none if it was open."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def is_jaxs_own(program: Any) -> bool:
    """Returns whether a program was traced from a function in JAX's own source."""
    return Path(opened(program)[0].debug_info.func_filename or "").is_relative_to(Path(jax.__file__).parent)


def without_constants(program: Any) -> Jaxpr:
    """Returns a program's jaxpr with its constants as its first arguments, so that it holds no array."""
    jaxpr = program.jaxpr
    names = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars], debug_info=names)


def value_of_literal(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def interpret(
    program: Any,
    arguments: Sequence[V],
    step: Callable[[Any, list[V]], Sequence[V]],
    lift: Callable[[Any], V] = lambda x: x,
    literals: Mapping[int, V] | None = None,
) -> list[V]:
    """Runs a traced program on values of the caller's own kind, and returns its results.

    `step(equation, operands)` gives the results of one equation. `lift` makes such a value of each constant
    and literal of the program, except for the literals that `literals` lists by their `id`.
    """
    jaxpr, constants = opened(program)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(lift, constants), *arguments], strict=True))

    def read(x: Any) -> V:
        if not isinstance(x, Literal):
            return known[x]
        return literals[id(x)] if literals and id(x) in literals else lift(value_of_literal(x))

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, step(equation, [*map(read, equation.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def _lowering(plain: Any, on_one: Any, on_many: Any, is_multiple: bool) -> Callable[..., Any]:
    """Returns a lowering rule that compiles `on_one` or `on_many`, by the number of devices.

    Under `plain_form` it compiles `plain`. Under `shard_map` it is the code of one device, where nothing
    varies.
    """

    def local(kind: Any) -> Any:
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=frozenset()))

    def lower(context: Any, *arrays: Any, **options: Any) -> Any:
        kinds = {name: [*map(local, getattr(context, name))] for name in ("avals_in", "avals_out")}
        function = on_many if getattr(context.module_context.axis_context, "num_devices", 1) > 1 else on_one
        function = plain if plain_form.value else function
        return mlir.lower_fun(function, is_multiple)(context.replace(**kinds), *arrays, **options)

    return lower


def primitive(
    name: str,
    *,
    plain: Callable[..., Any],
    result_type: Callable[..., Any],
    batch: Callable[..., Any],
    is_multiple: bool = False,
    on_cpu: Callable[..., Any] | None = None,
    on_many_devices: Callable[..., Any] | None = None,
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
    drop_unused: Callable[[list[bool], Any], Any] | None = None,
    is_outlined: bool = False,
) -> Primitive:
    """Registers and returns a new JAX primitive, named `jaxtos_<name>`.

    `plain` is its meaning, as a function of JAX arrays. `on_cpu` is another way to compile it for a CPU, and
    `on_many_devices` for a program that XLA splits over devices. It returns a list if it `is_multiple`, and
    is lowered as a function of its own if it `is_outlined`.

    The other callables are JAX's usual rules: `result_type` for abstract evaluation, `batch` for `vmap`,
    `jvp` and `transpose` for derivatives, and `drop_unused` for the removal of dead code.
    """
    new = Primitive(f"jaxtos_{name}")
    new.multiple_results = is_multiple
    new.def_abstract_eval(result_type)
    batching.primitive_batchers[new] = batch

    def evaluate(*arrays: Any, **options: Any) -> Any:
        with jax.disable_jit(False):
            return alone(tuple(options.items()), *arrays)

    alone = jax.jit(lambda options, *arrays: new.bind(*arrays, **dict(options)), static_argnums=0)
    new.def_impl(evaluate if on_cpu else plain)
    for platform, function in ((None, plain), ("cpu", on_cpu or plain)):
        lowering = _lowering(plain, function, on_many_devices or function, is_multiple)
        mlir.register_lowering(new, lowering, platform=platform, inline=not is_outlined)
    if jvp:
        ad.primitive_jvps[new] = jvp
    if transpose:
        ad.primitive_transposes[new] = transpose
    if drop_unused:  # what comes before the equation depends on the version of JAX
        partial_eval.dce_rules[new] = lambda is_used, *others: drop_unused(is_used, others[-1])
    return new
