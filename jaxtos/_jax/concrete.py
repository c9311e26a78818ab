"""Whether the host can read values now, which it must to raise an error about them."""

from typing import Any

import jax
import numpy as np

from jaxtos._jax.internals import Tracer, is_tracing


def is_concrete(x: Any) -> bool:
    """Whether the host can read x now."""
    return not isinstance(x, Tracer) and getattr(x, "is_fully_addressable", True)


def is_on_one_device(x: Any) -> bool:
    return is_concrete(x) and (not isinstance(x, jax.Array) or len(x.sharding.device_set) == 1)


def is_eager(*trees: Any) -> bool:
    """Whether a call on these arguments is under no transformation, and on one device."""
    return not is_tracing() and all(map(is_on_one_device, jax.tree.leaves(trees)))


def is_staging() -> bool:
    """Whether operations go into a program, as under `jit`. A bare `grad` or `vmap` runs them at once."""
    return isinstance(jax.lax.iota(np.int32, 1), Tracer)  # JAX prunes this probe from the program


def at_index(faults: np.ndarray) -> str:
    """Where the first fault lies, for a message."""
    return f" at index {tuple(np.argwhere(faults)[0].tolist())}" if faults.ndim else ""


def show(x: Any) -> str:
    """A few numbers, or else the shape that they have."""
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
