"""A key for a traced program, by which equal programs share one compilation.

Each trace makes new objects for the bodies of loops and for the derivatives of `custom_jvp` and `custom_vjp`,
so the key follows their contents. A derivative is traced for that, which also fixes what it reads.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxtos._jax.internals import CUSTOM_CALLS, Literal, called_by, is_program, opened, value_of_literal
from jaxtos._jax.replay import trace_derivative


def _of_array(x: Any) -> Hashable:
    """Returns a key for an array's dtype, shape and contents."""
    try:
        return x.dtype, x.shape, np.asarray(x).tobytes()
    except TypeError:  # a traced value or a PRNG key, which is equal to nothing
        return object()


def _of_parameter(x: Any, with_derivatives: bool) -> Hashable:
    """Returns a key for a parameter of an equation. One that has no hash gets a key that equals no other."""
    if is_program(x):
        return _of_program(x, with_derivatives)
    if isinstance(x, tuple | list):
        return tuple(_of_parameter(item, with_derivatives) for item in x)
    if isinstance(x, np.ndarray):
        return _of_array(x)
    try:
        return hash(x), x
    except TypeError:
        return object()


def _of_derivative(equation: Any) -> Hashable:
    """Returns a key for an equation's custom derivative, or the name of the error that tracing it raises.

    A derivative usually calls its own function, so the derivatives within it are not followed.
    """
    try:
        return _of_program(trace_derivative(equation), False)
    except Exception as error:  # whatever its own code raises: it will again, if a derivative is taken
        return type(error).__name__


def _of_equation(equation: Any, with_derivatives: bool) -> Hashable:
    """Returns a key for an equation's parameters, with the programs that it holds."""
    if equation.primitive.name == "jit":  # JAX hands back the same program for the same function
        return _of_shared_program(called_by(equation), with_derivatives)
    if equation.primitive.name in CUSTOM_CALLS:
        return _of_program(called_by(equation), with_derivatives), with_derivatives and _of_derivative(
            equation
        )
    return _of_parameter([*equation.params.items()], with_derivatives)


def _of_program(program: Any, with_derivatives: bool, inputs: Sequence[Literal] = ()) -> Hashable:
    """Returns a key for a program's equations and constants, with its variables numbered as they appear."""
    (jaxpr, constants), numbers = opened(program), {id(x): i for i, x in enumerate(inputs)}

    def name(x: Any) -> Hashable:
        if isinstance(x, Literal) and id(x) not in numbers:
            return _of_array(value_of_literal(x))
        return x.aval, numbers.setdefault(id(x), len(numbers))

    sides = [tuple(map(name, side)) for side in (jaxpr.constvars, jaxpr.invars)]
    steps = [
        (x.primitive, _of_equation(x, with_derivatives), *map(name, [*x.invars, *x.outvars]))
        for x in jaxpr.eqns
    ]
    return *sides, *steps, tuple(map(name, jaxpr.outvars)), *map(_of_array, constants)


_of_shared_program = functools.lru_cache(1024)(_of_program)


def fingerprint(program: Any, inputs: Sequence[Literal]) -> Hashable:
    """Returns a key that two programs share only if they give equal values and derivatives from equal inputs.

    The literals in `inputs` count as such, so their values are no part of it.
    """
    key = _of_program(program, True, inputs)
    return hash(key), key
