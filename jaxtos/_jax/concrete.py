"""Tells whether the host can read values now, and words them for an error message.

A fault can raise an error only if its values can be read, which they cannot under a transformation.
"""

from typing import Any

import jax
import numpy as np

from jaxtos._jax.internals import Tracer, is_tracing


def is_concrete(x: Any) -> bool:
    """Returns whether the host can read x now: it is no tracer, and no other process holds a part of it."""
    return not isinstance(x, Tracer) and getattr(x, "is_fully_addressable", True)


def is_on_one_device(x: Any) -> bool:
    """Returns whether x is concrete, and lies on the host or on a single device."""
    return is_concrete(x) and (not isinstance(x, jax.Array) or len(x.sharding.device_set) == 1)


def is_eager(*trees: Any) -> bool:
    """Whether a call on these arguments is under no transformation, and on one device."""
    return not is_tracing() and all(map(is_on_one_device, jax.tree.leaves(trees)))


def is_staging() -> bool:
    """Whether operations go into a program, as under `jit`. A bare `grad` or `vmap` runs them at once."""
    return isinstance(jax.lax.iota(np.int32, 1), Tracer)  # JAX prunes this probe from the program


def at_index(faults: np.ndarray) -> str:
    """Returns " at index (i, j)" for the first True of a mask, or "" if the mask is a scalar."""
    return f" at index {tuple(np.argwhere(faults)[0].tolist())}" if faults.ndim else ""


def show(x: Any) -> str:
    """Returns x as text for a message: its numbers if it is a concrete scalar or a vector of up to six.

    Any other array gives `<array (shape)>`, and an object with no shape gives its `repr`.
    """
    if not hasattr(x, "shape"):
        return repr(x)
    if (
        not (is_concrete(x) and isinstance(x, np.ndarray | np.generic | jax.Array))
        or x.size > 6
        or x.ndim > 1
    ):
        return f"<array {x.shape}>"
    words = ", ".join(f"{number:.6g}" for number in np.ravel(x).tolist())
    return f"[{words}]" if x.ndim else words
