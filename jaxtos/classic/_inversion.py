"""Inversion of a table, of a cdf, and of a chain of conditional cdfs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.checks import check_dtype, check_key, check_shape, real_array
from jaxtos._jax.arrays import cast, default_dtype
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._numerics.floats import epsilon, largest
from jaxtos._numerics.random import Stream
from jaxtos._numerics.roots import Residual, find_root
from jaxtos.classic._accepting import NO_GRADIENT, run_fresh
from jaxtos.classic._natural import draw_rows


def from_table(key: Array, outcomes: Any, weights: Any, *, shape: Any = ()) -> Any:
    """Draws outcome i when a uniform falls between the running shares of the weights up to i - 1 and i.

    Args:
        key: a JAX PRNG key.
        outcomes: an array with the outcomes on its first axis, or a pytree of such arrays.
        weights: their relative weights, of shape `(m,)`.
        shape: the shape of the draws.

    Returns:
        Outcomes of shape `shape + their own shape`, in their own dtype.

    Examples:
        >>> jaxtos.classic.from_table(jax.random.key(0), [10, 20, 30], [0, 1, 0], shape=2).tolist()
        [20, 20]
    """
    return draw_rows("outcomes", key, outcomes, weights, check_shape(shape), True)


def _invert(cdf: Callable[..., Array], u: Array, low: Array, high: Array, given: list[Array]) -> Array:
    """NaN where the cdf is NaN on the way, or never reaches u."""

    def at(x: Array) -> Array:
        return jax.vmap(lambda *values: jnp.asarray(cdf(*values), u.dtype))(x, *given)

    start, end, _ = jnp.broadcast_arrays(jnp.maximum(low, -largest(u)), high, u)
    x = find_root(lambda x: Residual(lax.stop_gradient(at(x)) - u), start, end)
    reached, _, _ = refuse_derivative((at(x), low, high), NO_GRADIENT)
    return jnp.where((reached >= u - 8 * epsilon(u)) & (low <= high) & (x > -largest(u)), x, jnp.nan)


def from_conditionals(
    key: Array,
    cdfs: Sequence[Callable[..., Array]],
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    dtype: Any = None,
) -> Array:
    """Draws from a joint law: x0 from its marginal, then x1 given x0, and so on.

    Args:
        key: a JAX PRNG key.
        cdfs: d scalar functions. `cdfs[i](x, x0, ..., x(i-1))` is the cdf of coordinate i at x.
        low: where the support starts: a number, or one for each coordinate.
        high: where it ends. The functions are called between the two only.
        shape: the shape of the draws.
        dtype: float32 or float64. By default that of the bounds, or JAX's default.

    Returns:
        An array of shape `shape + (d,)`.

    Examples:
        >>> cdfs = [lambda x: x**2, lambda y, x: jnp.minimum(y / x, 1)]  # uniform on a triangle
        >>> points = jaxtos.classic.from_conditionals(jax.random.key(0), cdfs, 0.0, 1.0, shape=100)
        >>> points.shape, bool((points[:, 1] <= points[:, 0]).all())
        ((100, 2), True)
    """
    check_key(key)
    shape, dtype = check_shape(shape), default_dtype(low, high) if dtype is None else check_dtype(dtype)
    if not isinstance(cdfs, list | tuple) or not cdfs or not all(map(callable, cdfs)):
        raise TypeError(f"cdfs={cdfs!r:.80} is not a list of functions. Pass one cdf for each coordinate.")
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    ends = [real_array("low", low), real_array("high", high)]
    if any(end.shape not in ((), (len(cdfs),)) for end in ends):
        raise ValueError(f"low={low} and high={high} must each be a number or have length {len(cdfs)}.")

    def draw(key: Array, low: Array, high: Array) -> Array:
        stream, draws = Stream.of(key), jnp.arange(math.prod(shape), dtype=np.uint32)
        columns: list[Array] = []
        for i, (cdf, start, end) in enumerate(
            zip(cdfs, *(jnp.broadcast_to(x, len(cdfs)) for x in (low, high)), strict=True)
        ):
            columns.append(_invert(cdf, stream.uniform(i, draws, (), dtype), start, end, columns))
        return jnp.stack(columns, -1).reshape(*shape, len(cdfs))

    points = run_fresh(draw, key, *cast(ends, dtype))
    if is_concrete(points) and np.isnan(points).any():
        raise ValueError(
            f"The cdf is NaN somewhere between low={low} and high={high}, "
            "or does not rise from 0 to 1 there. "
            "Pass the ends of its support as low and high."
        )
    return points


def from_cdf(
    key: Array,
    cdf: Callable[[Array], Array],
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    dtype: Any = None,
) -> Array:
    """Draws the smallest x with `cdf(x) >= u`, so that jumps and flat parts are right.

    `cdf` is a scalar function. The other arguments are those of `from_conditionals`.

    Returns:
        An array of shape `shape`.

    Examples:
        >>> coin = lambda x: 0.5 * (x >= 0.25) + 0.5 * (x >= 2)
        >>> set(jaxtos.classic.from_cdf(jax.random.key(0), coin, shape=100).tolist())
        {0.25, 2.0}
    """
    if not callable(cdf):
        raise TypeError(f"cdf={cdf!r:.60} is not callable. Pass a function, such as a distribution's `cdf`.")
    return from_conditionals(key, [cdf], low, high, shape=shape, dtype=dtype)[..., 0]
