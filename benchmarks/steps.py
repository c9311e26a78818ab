"""How many steps of loops a program takes in sequence. An accelerator pays microseconds to launch each."""

from collections.abc import Callable
from typing import Any

import jax

import jaxtos

_UNKNOWN = 8  # steps of a loop that ends when its answer is found


def _steps(program: Any) -> int:
    total = 0
    for equation in program.eqns:
        inner = [_steps(x) for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]
        name, options = equation.primitive.name, equation.params
        if name == "scan" and 0 < options["unroll"] < options["length"]:
            total += options["length"] // options["unroll"] * max(1, options["unroll"] * sum(inner))
        elif name == "scan":  # it is written out
            total += options["length"] * sum(inner)
        elif name == "while":
            total += _UNKNOWN * max(1, sum(inner))
        else:  # the longer side of a branch is for rare cases
            total += min(inner) if name == "cond" else sum(inner)
    return total


def serial_steps(function: Callable[..., Any], *arguments: Any) -> int:
    """Of the program that an accelerator gets. It needs no such device, and compiles nothing."""
    with jaxtos.plain_reference():
        return _steps(jax.make_jaxpr(function)(*arguments))
