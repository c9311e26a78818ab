"""What the caller's JAX set-up must not change."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Inside jaxtos, broadcasting is by design, -inf is an ordinary log, and programs are compiled."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def check_static_shape(shape: tuple[Any, ...]) -> tuple[int, ...]:
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"The shape {shape} is symbolic, and jaxtos picks its methods and chunks by size. "
            "Export one program for each size, or put the call in jax.lax.map over that axis."
        )
    return shape
