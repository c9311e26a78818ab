"""`plain_reference`."""

from contextlib import AbstractContextManager
from typing import Any

from jaxtos._jax.device import plain_form
from jaxtos._jax.internals import is_tracing


def plain_reference(is_on: bool = True) -> AbstractContextManager[Any]:
    """A context in which jaxtos compiles its plain form, for use if you suspect the compiler.

    The plain form has no code that is tuned for a CPU, no optimisation barrier, and JAX's own `log` and
    `log1p`. It is the program that a GPU gets, so a large call may take a few GB. It gives the same answers
    up to rounding, and compiles more slowly. Its draws have the same law, and with at most 32 components
    they are the same draws. Put the context around any call to `jax.jit` or another transformation, and
    build laws inside it.

    Examples:
        >>> with jaxtos.plain_reference():
        ...     round(float(jaxtos.log_mass([tfd.Exponential(1.0), tfd.Exponential(3.0)], k=1, low=2.0)), 4)
        -8.0
    """
    if is_tracing():
        raise ValueError(
            "plain_reference was entered under a transformation, whose program is compiled later. "
            "Put it around the outermost call."
        )
    return plain_form(bool(is_on))
