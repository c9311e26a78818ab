"""Compiles a tiny program as one native function, so that a step of a user's `scan` launches few kernels.

XLA does this to its own small loops, by an attribute that it does not document. From JAX 0.11 on it does so
to a whole step by itself. On JAX 0.10 the attribute makes a step of one draw about twice as fast.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxtos._jax.formula import inner_programs
from jaxtos._jax.internals import Jaxpr, live_part, primitive, run, set_xla_metadata

T = TypeVar("T")

JOINS_SMALL_STEPS = jax.__version_info__ >= (0, 11)  # a kernel or a branch in a step then costs no launch
_MOST_VALUES = 256  # in any array: the function runs on one thread, and is not vectorised
# Such a function cannot hold what XLA leaves to a library, such as a sort, a scatter or a callback.
_SUPPORTED = frozenset(
    """
    abs add and bitcast_convert_type broadcast_in_dim concatenate cond convert_element_type custom_jvp_call
    div eq erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite jit le logistic lt max min mul ne
    neg not or reduce_and reduce_max reduce_sum reshape round scan select_n shift_left
    shift_right_arithmetic shift_right_logical slice sqrt square squeeze stack stop_gradient sub transpose
    unstack xor jaxtos_anywhere jaxtos_attach jaxtos_formula jaxtos_log jaxtos_log1p jaxtos_materialize
    """.split()  # noqa: SIM905
)


def _is_tiny(program: Any) -> bool:
    """Returns whether a program has only small arrays, and operations that one native function can hold."""
    return program is not None and all(
        equation.primitive.name in _SUPPORTED
        and all(x.aval.size <= _MOST_VALUES for x in equation.outvars)
        and all(map(_is_tiny, inner_programs(equation)))
        for equation in program.eqns
    )


def _plain(*arrays: Array, jaxpr: Jaxpr) -> list[Array]:
    """Returns the results of `jaxpr`, given its constants and then its arguments."""
    return run(jaxpr, arrays[: len(jaxpr.constvars)], *arrays[len(jaxpr.constvars) :])


def _marked(*arrays: Array, jaxpr: Jaxpr) -> list[Array]:
    """Returns the results of `_plain`, from a call that XLA is told to compile as one function."""
    results = jax.jit(lambda *arrays: _plain(*arrays, jaxpr=jaxpr))(*arrays)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _batch(arrays: list[Array], axes: list[int | None], *, jaxpr: Jaxpr) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`. A batch is not tiny, so it is compiled in the usual way."""
    results = jax.vmap(lambda *arrays: _plain(*arrays, jaxpr=jaxpr), tuple(axes))(*arrays)
    return results, [0] * len(results)


_one_call_p = primitive(
    "one_call",
    is_multiple=True,
    plain=_plain,
    on_cpu=_marked,
    on_many_devices=_plain,
    result_type=lambda *_, jaxpr: [x.aval for x in jaxpr.outvars],
    batch=_batch,
)


def as_one_call(function: Callable[..., T], *arguments: object) -> T:
    """Returns `function(*arguments)`, as one native function if it is tiny. It cannot be differentiated."""
    if JOINS_SMALL_STEPS or jax.sharding.get_abstract_mesh().axis_names:
        return function(*arguments)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    program, _ = live_part(program, [True] * len(program.out_avals))
    evaluate = _one_call_p.bind if _is_tiny(program) else _plain
    results = evaluate(*program.consts, *jax.tree.leaves(arguments), jaxpr=program.jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
