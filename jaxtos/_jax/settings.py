"""Keeps JAX's global settings from changing an answer.

A cached trace is keyed by the settings that it depends on. Those that a caller may have made strict, such as
the ban on rank promotion, are set back inside jaxtos.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxtos._jax.device import cache_by_device, plain_form

F = TypeVar("F", bound=Callable[..., Any])

NO_MESH = jax.sharding.AbstractMesh((), ())


def cache_traces(most: int) -> Callable[[F], F]:
    """Returns a decorator like `functools.lru_cache(most)`, for a function that traces.

    Such a function depends on `jax_enable_x64`, `plain_form` and the device, so those are a part of the key.
    It runs on no mesh of devices, so that what it traces can serve on any.
    """

    def decorate(function: F) -> F:
        @cache_by_device(most)
        def cached(_: object, *arguments: Any) -> Any:
            with jax.sharding.use_abstract_mesh(NO_MESH):
                return function(*arguments)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return cached((jax.enable_x64.value, plain_form.value), *arguments)

        return call  # type: ignore[return-value]

    return decorate


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """A context, or a decorator, that allows rank and dtype promotion and infinities, and enables `jit`.

    Inside jaxtos, broadcasting is by design, -inf is an ordinary log, and programs are compiled.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def check_x64(is_needed: bool, what: str) -> None:
    """Raises a ValueError if float64 `is_needed` and is now off. `what` names the object that needs it."""
    if is_needed and not jax.enable_x64.value:
        raise ValueError(
            f"{what} was built with jax_enable_x64 on, and it is now off. Turn it on, or build it again."
        )


def check_static_shape(shape: tuple[Any, ...]) -> tuple[int, ...]:
    """Returns `shape`, or raises a TypeError if it has a symbolic dimension of `jax.export`."""
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"The shape {shape} is symbolic, and jaxtos picks its methods and chunks by size. "
            "Export one program for each size, or put the call in jax.lax.map over that axis."
        )
    return shape
