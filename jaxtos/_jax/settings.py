"""The settings that a traced program depends on, and those that the caller's set-up must not change."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxtos._jax.device import cache_by_device, plain_form

F = TypeVar("F", bound=Callable[..., Any])

NO_MESH = jax.sharding.AbstractMesh((), ())


def cache_traces(most: int) -> Callable[[F], F]:
    """`functools.lru_cache` for a function that traces, and so depends on settings as well as arguments.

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
    """Inside jaxtos, broadcasting is by design, -inf is an ordinary log, and programs are compiled."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def check_x64(is_needed: bool, what: str) -> None:
    if is_needed and not jax.enable_x64.value:
        raise ValueError(
            f"{what} was built with jax_enable_x64 on, and it is now off. Turn it on, or build it again."
        )


def check_static_shape(shape: tuple[Any, ...]) -> tuple[int, ...]:
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"The shape {shape} is symbolic, and jaxtos picks its methods and chunks by size. "
            "Export one program for each size, or put the call in jax.lax.map over that axis."
        )
    return shape
