"""What a program's shape should suit: a CPU, or an accelerator such as a GPU.

A CPU starts a step of a loop for almost nothing, and is quickest while its work stays in cache. An
accelerator pays microseconds for each step, so it needs few steps, each over millions of values. The choice
is made while tracing, and changes no law. It may change which draw a key gives.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])

# Whether each primitive is compiled as its definition, with no tuning. It is a part of `jax.jit`'s key.
plain_form = jax.make_user_context(default_value=False)


class Device(NamedTuple):
    """The sizes of chunks and loops that suit one kind of hardware."""

    is_wide: bool  # whether a kernel of any shape fills it, so that fewer steps are always better
    chunk_values: int  # of work space, for one step of a loop over chunks
    longest_scan: float  # the most components that a loop may take one at a time
    radix: int  # how many factors of a long product are joined at each level of its tree
    step_lanes: int  # a step of a loop costs about as much as this many more states of an automaton


# Measured. A chunk stays in cache.
CPU = Device(False, chunk_values=2**18, longest_scan=math.inf, radix=32, step_lanes=16)
# Not measured. A chunk is 1 GB in float32, and the arrays that XLA adds to it make that up to about 7.
ACCELERATOR = Device(True, chunk_values=2**28, longest_scan=32, radix=4, step_lanes=2**12)


def current_device() -> Device:
    """Returns `CPU` or `ACCELERATOR`, by the platform of JAX's default device.

    Under `plain_form` it is always `ACCELERATOR`, so that a CPU can test an accelerator's programs.
    """
    default = jax.default_device.value
    platform = getattr(default, "platform", default) or jax.default_backend()
    return CPU if platform == "cpu" and not plain_form.value else ACCELERATOR


def cache_by_device(most: int) -> Callable[[F], F]:
    """Returns a decorator like `functools.lru_cache(most)`, with `current_device()` as a part of the key.

    The function takes positional arguments only.
    """

    def decorate(function: F) -> F:
        cached = functools.lru_cache(most)(lambda _, *arguments: function(*arguments))
        call: Any = functools.wraps(function, updated=())(lambda *x: cached(current_device(), *x))
        call.cache_clear = cached.cache_clear
        return call

    return decorate
