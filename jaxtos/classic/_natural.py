"""Natural sampling: rows of a finite population."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.checks import check_key, check_shape, static_int
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._numerics.choice import choose
from jaxtos._numerics.logspace import safe_log
from jaxtos._numerics.random import Stream
from jaxtos.classic._accepting import NO_GRADIENT, blank
from jaxtos.classic._weights import are_weights, read_weights


def _without_replacement(key: Array, rows: int, size: int, weights: Array | None) -> Array:
    """A race: each row finishes after an exponential time over its weight, and the first ones are taken."""
    if weights is None:
        return jax.random.permutation(key, rows)[:size]
    times = Stream.of(key).exponentials(rows, (), weights.dtype)
    return lax.top_k(safe_log(weights) - jnp.log(times), size)[1]


@jit("shape", "replace")
def _draw_rows(
    key: Array, columns: Any, weights: Array | None, *, shape: tuple[int, ...], replace: bool
) -> Any:
    rows, count = len(jax.tree.leaves(columns)[0]), math.prod(shape)
    weights = lax.stop_gradient(refuse_derivative(weights, NO_GRADIENT))
    is_sound = jnp.array(True) if weights is None else are_weights(weights)
    if not replace:
        keys = jax.random.split(key, math.prod(shape[:-1]))
        chosen = jax.vmap(lambda key: _without_replacement(key, rows, shape[-1], weights))(keys)
        is_sound &= weights is None or (weights > 0).sum() >= shape[-1]
    elif weights is None:
        chosen = Stream.of(key).integers(jnp.arange(count, dtype=np.uint32), rows)
    else:
        chosen = choose(weights)(*Stream.of(key).pairs(jnp.arange(count, dtype=np.uint32), (), weights.dtype))
    return blank(jax.tree.map(lambda column: column[chosen.reshape(shape)], columns), is_sound)


def _read_column(name: str, column: Any) -> Any:
    array = column if isinstance(column, jax.Array) else np.asarray(column)
    if isinstance(array, np.ndarray):
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} has a column of dtype {array.dtype}. Pass numbers, or draw row numbers and index it."
            )
        if (
            array.dtype.kind in "iu"
            and (array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) != array).any()
        ):
            raise ValueError(
                f"{name} has integers that need 64 bits. Set jax_enable_x64, or draw row numbers."
            )
    return array


def _is_column(x: Any) -> bool:
    return isinstance(x, list) and all(isinstance(item, int | float | list | np.generic) for item in x)


def draw_rows(
    name: str, key: Array, population: Any, weights: Any, shape: tuple[int, ...], replace: bool
) -> Any:
    check_key(key)
    columns = jax.tree.map(lambda column: _read_column(name, column), population, is_leaf=_is_column)
    lengths = {column.shape[0] if column.ndim else 0 for column in jax.tree.leaves(columns)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"{name} has columns of lengths {sorted(lengths)}. Give them all the same length, at least 1."
        )
    (rows,) = lengths
    weights = None if weights is None else read_weights("weights", weights, rows)
    available = np.count_nonzero(weights) if weights is not None and is_concrete(weights) else rows
    if not replace and shape[-1] > available:
        raise ValueError(
            f"size={shape[-1]} is more than the {available} rows that can be drawn. Lower it, "
            "or pass replace=True."
        )
    return _draw_rows(key, columns, weights, shape=check_shape(shape), replace=replace)


def from_population(
    key: Array, population: Any, size: int, *, replace: bool = True, weights: Any = None, shape: Any = ()
) -> Any:
    """Draws `size` rows of a finite population.

    Args:
        key: a JAX PRNG key.
        population: an array with the rows on its first axis, or a pytree of such columns.
        size: the static number of rows in one sample.
        replace: whether a row can recur within a sample. If not, each row in turn is drawn from those
            that remain, in proportion to its weight.
        weights: one relative weight for each row. Equal by default.
        shape: the shape of the independent samples.

    Returns:
        The population's structure, each column of shape `shape + (size,) + its row shape`. For invalid
        traced weights, floats are NaN and integers are -1.

    Examples:
        >>> people = {"age": jnp.array([31, 45, 27]), "height": jnp.array([1.6, 1.8, 1.7])}
        >>> rows = jaxtos.classic.from_population(jax.random.key(0), people, 3, replace=False)
        >>> sorted(rows["age"].tolist())
        [27, 31, 45]
    """
    shape = (*check_shape(shape), static_int("size", size, 0))
    return draw_rows("population", key, population, weights, shape, bool(replace))
