"""What the kinds of path sum share: the choice of arithmetic, and a derivative that stores no loop.

A total is linear in each component's weights, so its log-derivatives are chances, which each kind finds by
a second pass of its own. Arrays of weights are [rows, *batch].
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.chunks import map_columns
from jaxtos._jax.fusion import reduce_at_once, together
from jaxtos._jax.loops import refine_if
from jaxtos._jax.settings import usual_settings
from jaxtos._numerics.floats import epsilon, finite_or, largest, smallest
from jaxtos._numerics.scaled import PlainFloat, ScaledFloat

T = TypeVar("T")
W = TypeVar("W")  # a pytree of log weights
Number = type[PlainFloat]
Option = Array | int  # an array has the batch shape, or broadcasts to it

_DITHERED_FROM = 256  # equal factors near 1 all round the same way, and this many such errors reach 1e-5
_PLAIN_FROM = 2**15  # steps over the batch; with fewer, a second form takes longer to compile than it saves
_GOLDEN_RATIO = np.uint32(2654435769)  # 2**32 over it: its multiples spread evenly (Knuth, 1998, 6.4)


def dither_for(logs: Array) -> Array | None:
    """Returns a shift of under one rounding for each row of `logs`, as [rows, 1, ...], or None for few rows.

    Added to the logs, they keep equal factors from all rounding the same way.
    """
    if len(logs) < _DITHERED_FROM:
        return None
    spread = (jnp.arange(len(logs), dtype=np.uint32) * _GOLDEN_RATIO).astype(logs.dtype)
    return along_new_axis((spread * 2.0**-32 - 0.5) * epsilon(logs), logs[0])


def at_best_speed(
    run: Callable[[Array, Number], tuple[Array, T]], logs: Array, steps: int, densities: int = 1
) -> tuple[Array, T]:
    """Returns `run(logs, number)`, with `PlainFloat` as the number if that suffices, and else `ScaledFloat`.

    `run` gives a log total of the batch shape, and anything else. `logs` is [rows, *batch], and `steps` is
    the work for one batch element. A small problem always takes scaled floats.

    Every path has one of `logs`, and only those can be over 0: up to `densities` of them. So each of the
    `steps` adds a bounded absolute error by underflow, and a total far above that is right.
    """
    if logs[0].size * steps < _PLAIN_FROM:
        return run(logs, ScaledFloat)
    ceiling = finite_or(jnp.maximum(lax.stop_gradient(logs), 0), 0) * densities
    in_range = (ceiling < math.log(largest(logs)) / 2) & (logs < jnp.inf)
    rough = run(jnp.where(in_range, logs, 0), PlainFloat)
    floor = math.log(smallest(logs) / epsilon(logs) * steps) + 5
    is_zero = reduce_at_once(lax.bitwise_and, logs == -jnp.inf, True, [0])
    doubtful = (~in_range | (rough[0] < floor + ceiling)) & ~is_zero
    return refine_if(doubtful, lambda: run(logs, ScaledFloat), rough)


def _as_rows(logs: object, options: dict[str, Option]) -> dict[str, Array]:
    """Returns the options that are arrays as [1, *batch], so that chunks can cut them with the weights."""
    shape = jax.tree.leaves(logs)[0].shape[1:]
    return {name: jnp.broadcast_to(x, shape)[None] for name, x in options.items() if not isinstance(x, int)}


def _from_rows(rows: dict[str, Array], options: dict[str, Option]) -> dict[str, Any]:
    """Returns all the options, with those in `rows` taken from there, which undoes `_as_rows`."""
    return options | {name: x[0] for name, x in rows.items()}


def in_columns(
    slopes: Callable[..., tuple[Array, W]], logs: W, width: int, **options: Option
) -> tuple[Array, W]:
    """Returns `slopes(logs, **options)`, computed in chunks of the batch.

    That is a log total of the batch shape, and a pytree like `logs`. One batch element needs `width` values
    of work space.
    """

    def of_columns(logs: W, rows: dict[str, Array]) -> tuple[Array, W]:
        log_total, found = slopes(logs, **_from_rows(rows, options))
        return log_total[None], found

    log_total, found = map_columns(of_columns, (logs, _as_rows(logs, options)), width)
    return log_total[0], found


def with_own_derivative(
    value: Callable[..., Array],
    slopes: Callable[..., tuple[Array, W]],
    logs: W,
    width: int,
    **options: Option,
) -> Array:
    """Returns the log total `value(logs, **options)`, with no autodiff through its loop.

    `slopes` takes the same arguments, and gives that total with its derivatives with respect to `logs`. It is
    run `in_columns` of this `width`, and only if a derivative is taken.
    """

    @jax.custom_jvp
    def total(logs: W, rows: dict[str, Array]) -> Array:
        return value(logs, **_from_rows(rows, options))

    @total.defjvp
    def jvp(primals: tuple[W, dict[str, Array]], tangents: tuple[W, object]) -> tuple[Array, Array]:
        with usual_settings():
            log_total, found = in_columns(slopes, primals[0], width, **_from_rows(primals[1], options))
            terms = jax.tree.map(jnp.multiply, found, together(tangents[0]))
            return log_total, jax.tree.reduce(jnp.add, terms).sum(0)

    return total(logs, _as_rows(logs, options))
