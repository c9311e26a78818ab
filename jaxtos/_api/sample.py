"""The functions of the public API that draw Y, and its mass."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import (
    check_choice,
    check_key,
    check_rank,
    check_shape,
    real_array,
    static_int,
    where,
)
from jaxtos._jax.compiling import jit
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._jax.staging import is_concrete
from jaxtos._law.gradient import biased, with_implicit_gradient
from jaxtos._law.problem import Problem, Request
from jaxtos._law.solving import check_cells, prepare, structure_of
from jaxtos._samplers import methods, regions
from jaxtos._samplers.boxes import Draws
from jaxtos._samplers.drawing import Sampling


def deliver(y: Array, problem: Problem, dtype: Any) -> Array:
    """Draws as the user gets them: with their gradient, and NaN where there is no law."""
    return jnp.where(problem.is_sound, with_implicit_gradient(y, problem.law), jnp.nan).astype(dtype)


@jit("sampling", "shape", "dtype")
def _sample(
    key: Array, source: Problem | Request, *, sampling: Sampling, shape: tuple[int, ...], dtype: Any
) -> tuple[Array, Array]:
    if math.prod(shape + source.batch) == 0:
        return jnp.zeros(shape + source.batch, dtype), jnp.array(True)
    y, problem = sampling.run(key, source)
    return deliver(y, problem, dtype).reshape(shape + source.batch), problem.is_sound


def draw(key: Array, arguments: Arguments, shape: Any, method: str) -> Array:
    check_key(key)
    check_choice("method", method, methods.METHODS)
    shape, request = check_shape(shape), arguments.request()
    if method == "auto":
        check_cells(request)
        method = methods.choose(structure_of(request), request.batch, math.prod(shape))
    sampling = Sampling(method, methods.SAMPLERS[method], math.prod(shape))
    return sampling.call(_sample, key, request, shape=shape, dtype=arguments.dtype)


def sample(
    key: Array,
    components: Any,
    k: int,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    method: str = "auto",
    dtype: Any = None,
) -> Array:
    """Draws Y, the k-th smallest of independent components, given that `low <= Y <= high`.

    Draws of continuous components have unbiased first derivatives by every parameter and by both bounds.

    Args:
        key: a JAX PRNG key, typed or legacy.
        components: a list of scalar TFP distributions. `tfd.Independent(d, 1)` is one component for each
            element of `d`'s last batch axis, and `tfd.Sample(d, m)` is m iid copies. Either may stand
            alone, and any other distribution that stands alone is read like `Independent`.
        k: the static rank: 1 is the minimum, -1 the maximum.
        low: the closed lower end of the window, or None.
        high: the closed upper end, or None. `low == high` conditions on that value.
        shape: the shape of the draws for each batch element.
        method: `"auto"`, `"pivot"`, `"regions"`, `"inversion"` or `"rejection"`. All draw the same law.
        dtype: float32 or float64. By default, the promotion of the components' and of array bounds'.

    Returns:
        Y, of shape `shape + batch_shape`, where the batch shapes of the components and of the bounds are
        broadcast together. A batch element whose traced inputs are invalid is NaN.

    Raises:
        TypeError: for an argument of the wrong kind.
        ValueError: for a concrete value that is invalid, or a window of probability zero.

    Examples:
        >>> parts = [tfd.Normal(0.0, 1.0), tfd.Normal(1.0, 1.0), tfd.Logistic(2.0, 1.0)]
        >>> y = jaxtos.sample(jax.random.key(0), parts, k=2, low=40.0, high=41.0, shape=(1000,))
        >>> y.shape, bool(y.min() >= 40), bool(y.max() <= 41)
        ((1000,), True, True)
    """
    return draw(key, Arguments.read(components, k, low, high, dtype), shape, method)


def _deliver_all(draws: Draws, problem: Problem, positions: Array, dtype: Any) -> Draws:
    """Puts the components back in the user's order."""
    sound = problem.is_sound & ~jnp.isnan(draws.value)
    places = jnp.zeros_like(positions).at[positions].set(jnp.arange(len(positions), dtype=positions.dtype))
    return Draws(
        jnp.where(sound, draws.value, jnp.nan).astype(dtype),
        jnp.where(sound[..., None], draws.components[..., places], jnp.nan).astype(dtype),
        jnp.where(sound, positions[draws.index], -1),
    )


@jit("sampling", "shape", "dtype")
def _sample_components(
    key: Array,
    source: Problem | Request,
    positions: Array,
    *,
    sampling: Sampling,
    shape: tuple[int, ...],
    dtype: Any,
) -> tuple[Draws, Array]:
    source, full = (
        lax.stop_gradient(refuse_derivative(source, biased("sample_components"))),
        shape + source.batch,
    )
    if math.prod(full) == 0:
        none = jnp.zeros(full, dtype), jnp.zeros((*full, len(positions)), dtype), jnp.zeros(full, np.int32)
        return Draws(*none), jnp.array(True)
    (draws, _), problem = sampling.run(key, source)
    draws = _deliver_all(
        draws._replace(components=jnp.moveaxis(draws.components, 1, -1)), problem, positions, dtype
    )
    return Draws(*(x.reshape(shape + x.shape[1:]) for x in draws)), problem.is_sound


def sample_components(
    key: Array,
    components: Any,
    k: int,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    method: str = "auto",
    dtype: Any = None,
) -> Draws:
    """Draws all n components jointly, given that their k-th smallest lies in the window.

    The arguments are those of `sample`. A table gives Y alone, so `"inversion"` is refused.
    Differentiating raises: use `expectation`.

    Returns:
        `Draws(value, components, index)`, of shape `shape + batch_shape`, plus `(n,)` for `components`.

    Examples:
        >>> bids = [tfd.LogNormal(0.0, 1.0), tfd.LogNormal(0.5, 0.5), tfd.Uniform(0.0, 4.0)]
        >>> draws = jaxtos.sample_components(jax.random.key(0), bids, k=-2, low=2.0, high=2.0, shape=(5,))
        >>> draws.components.shape, draws.value.tolist()
        ((5, 3), [2.0, 2.0, 2.0, 2.0, 2.0])
    """
    check_key(key)
    if isinstance(method, str) and method == "inversion":
        raise ValueError('method="inversion" draws Y alone, not the components. Use method="pivot".')
    check_choice("method", method, [name for name in methods.METHODS if name != "inversion"])
    arguments, method = (
        Arguments.read(components, k, low, high, dtype),
        "pivot" if method == "auto" else method,
    )
    shape, request = check_shape(shape), arguments.request()
    sampling = Sampling(method, methods.JOINT_SAMPLERS[method], math.prod(shape))
    return sampling.call(
        _sample_components, key, request, request.stacks.positions(), shape=shape, dtype=arguments.dtype
    )


@jit("positions", "dtype")
def _transform(u: Array, problem: Problem, *, positions: tuple[int, ...], dtype: Any) -> Draws:
    u, problem = lax.stop_gradient(refuse_derivative((u, problem), biased("transform")))
    shape = jnp.broadcast_shapes(u.shape[:-1], problem.batch)
    u = jnp.moveaxis(jnp.broadcast_to(u.astype(problem.low.dtype), (*shape, u.shape[-1])), -1, 0)
    draws = regions.transform(u, problem, np.array(positions))
    value = jnp.where(((u >= 0) & (u <= 1)).all(0), draws.value, jnp.nan)
    draws = Draws(value, jnp.moveaxis(draws.components, 0, -1), draws.index)
    return _deliver_all(draws, problem, jnp.array(positions, np.int32), dtype)


def transform(
    u: Any, components: Any, k: int, low: Any = -math.inf, high: Any = math.inf, *, dtype: Any = None
) -> Draws:
    """The map of Morrison and Pinkney (2019) from the unit cube onto the event, with no key.

    Uniform points give exact draws, so it serves quasi-Monte Carlo and antithetic points. The last
    coordinate picks a row of `region_table` and is then reused, so prefer float64 when there are many rows.
    Differentiating raises: use `expectation`. The other arguments are those of `sample`.

    Args:
        u: points of the closed unit cube, of shape `[..., n]`. The leading axes broadcast with the batch.

    Returns:
        `Draws`, whose `components` have the broadcast shape of `u`.

    Examples:
        >>> pair = [tfd.Uniform(0.0, 1.0), tfd.Uniform(0.0, 1.0)]
        >>> jaxtos.transform([0.5, 0.25], pair, k=1, low=0.5).components.tolist()
        [0.75, 0.625]
    """
    arguments, u = Arguments.read(components, k, low, high, dtype), real_array("u", u)
    request, n = arguments.request(), arguments.entries.count
    methods.check_limits("regions", request)
    methods.check_volumes(request)
    if u.shape[-1:] != (n,):
        raise ValueError(
            f"u has the shape {u.shape}. Give it a last axis of length {n}, one for each component."
        )
    try:
        shape = np.broadcast_shapes(u.shape[:-1], request.batch)
    except ValueError:
        raise ValueError(
            f"u has the shape {u.shape}. Its leading axes must broadcast with {request.batch}."
        ) from None
    if is_concrete(u) and (faults := (np.asarray(u) < 0) | (np.asarray(u) > 1)).any():
        raise ValueError(f"u holds {np.asarray(u)[faults][0]}{where(faults)}. Pass points of the unit cube.")
    problem = prepare(request.replace(batch=shape[len(shape) - len(request.batch) :]))
    return _transform(u, problem, positions=tuple(request.stacks.positions().tolist()), dtype=arguments.dtype)


def region_table(n: int, k: int) -> np.ndarray:
    """The paper's regions: every way to place n components so that the k-th smallest is in the window.

    Returns:
        A cached, read-only `int8` array of shape `[regions, n]`, in lexicographic order:
        -1 is under the window, 0 in it and 1 over it.

    Examples:
        >>> jaxtos.region_table(2, 1).tolist()
        [[0, 0], [0, 1], [1, 0]]
    """
    n = static_int("n", n, 1)
    k = check_rank(k, n)
    methods.check_rows(n, k)
    return regions.table(n, k)


@jit("dtype")
def _log_mass(problem: Problem, *, dtype: Any) -> Array:
    return problem.log_mass.astype(dtype)


def log_mass(
    components: Any, k: int, low: Any = -math.inf, high: Any = math.inf, *, dtype: Any = None
) -> Array:
    """log P(low <= Y <= high), which can be differentiated twice. The arguments are those of `sample`.

    Returns:
        An array of the batch shape: -inf for a window of probability zero, NaN for invalid traced inputs.

    Examples:
        >>> lives = [tfd.Exponential(1.0), tfd.Exponential(3.0)]
        >>> round(float(jaxtos.log_mass(lives, k=1, low=2000.0)))
        -8000
    """
    arguments = Arguments.read(components, k, low, high, dtype)
    return _log_mass(prepare(arguments.request(), needs_mass=False), dtype=arguments.dtype)
