"""Rejection with an envelope, and Lahiri's forms of it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.tfp.private import tfd
from jaxtos._inputs.checks import check_key, check_shape, real_array
from jaxtos._jax.arrays import default_dtype
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._numerics.choice import choose
from jaxtos._numerics.floats import epsilon, finite_or
from jaxtos._numerics.logspace import difference
from jaxtos._numerics.random import Stream
from jaxtos.classic._accepting import (
    NO_GRADIENT,
    Accepted,
    Proposer,
    blank,
    budget_for,
    conclude,
    harvest,
    in_box,
    read_box,
    run_fresh,
)
from jaxtos.classic._weights import are_weights, read_weights


def _read_scalar(name: str, value: Any, *, positive: bool) -> Any:
    value = real_array(name, value, finite=True)
    if value.shape or (positive and is_concrete(value) and np.asarray(value) <= 0):
        raise ValueError(f"{name}={value} is not valid. Pass one {'positive ' * positive}number.")
    return value


def _at_each(name: str, function: Callable[[Array], Array], points: Array) -> Array:
    values = jax.vmap(lambda point: jnp.asarray(function(point)))(points)
    if values.ndim != 1:
        raise ValueError(f"{name} gives the shape {values.shape[1:]} for one point. Make it return a scalar.")
    return values


def _accept(
    key: Array, propose: Proposer, shape: tuple[int, ...], max_proposals: int | None, bound_name: str
) -> Accepted:
    count = math.prod(shape)
    budget = budget_for(count, max_proposals)
    result = run_fresh(lambda key: harvest(Stream.of(key), propose, count, budget), key)
    return conclude(result, shape, bound_name)


def accept_reject(
    key: Array,
    log_density: Callable[[Array], Array],
    proposal: Any,
    log_bound: Any,
    *,
    shape: Any = (),
    max_proposals: int | None = None,
) -> Accepted:
    """Draws from an unnormalised density, by keeping x from `proposal` with probability f(x) / (M g(x)).

    Args:
        key: a JAX PRNG key.
        log_density: log f, for one point.
        proposal: a TFP distribution with no batch shape and any event shape, whose density is g.
        log_bound: log M, at least `log_density(x) - proposal.log_prob(x)` for every x.
        shape: the shape of the draws.
        max_proposals: when to give up. By default 1,000 for each draw, and at least 10,000,000.

    Returns:
        `Accepted(value, proposals)`, with `value` of shape `shape + event_shape`.

    Raises:
        ValueError: if a proposal shows the bound to be too low, or the tries run out. Where the outcome
            is traced, every draw is NaN instead (-1 for integers).

    Examples:
        >>> draws = jaxtos.classic.accept_reject(
        ...     jax.random.key(0), lambda x: -(x**4), tfd.Normal(0.0, 1.0), log_bound=1.0, shape=100
        ... )
        >>> draws.value.shape, bool(draws.proposals >= 100)
        ((100,), True)
    """
    check_key(key)
    shape, log_bound = check_shape(shape), _read_scalar("log_bound", log_bound, positive=False)
    if not isinstance(proposal, tfd.Distribution):
        raise TypeError(
            f"proposal={proposal!r:.60} is not a distribution. Pass one from TFP's JAX substrate."
        )
    if tuple(proposal.batch_shape):
        raise ValueError(
            f"proposal has the batch shape {proposal.batch_shape}. Use jax.vmap, or tfd.Independent."
        )

    def propose(stream: Stream, indices: Array) -> tuple[Array, Array]:
        x = proposal.sample(len(indices), seed=stream.fork(indices[0]).key)
        log_f, log_g = _at_each("log_density", log_density, x), proposal.log_prob(x)
        log_chance = difference(log_f, log_g + jnp.asarray(log_bound, log_g.dtype))
        # A bound that is met exactly may be passed by the rounding of these logs, which grows with them.
        rounding = 8 * epsilon(log_g) * finite_or(jnp.abs(log_f) + jnp.abs(log_g), 0)
        return x, jnp.where(log_chance <= rounding, jnp.minimum(log_chance, 0), log_chance)

    return _accept(key, propose, shape, max_proposals, "log_bound")


def _under_a_lid(density: Callable[[Array], Array], low: Any, high: Any, bound: Any) -> Proposer:
    dtype = default_dtype(low, high)
    (low, high), bound = read_box(low, high, dtype), _read_scalar("bound", bound, positive=True)

    def propose(stream: Stream, indices: Array) -> tuple[Array, Array]:
        x = in_box(stream, indices, jnp.asarray(low), jnp.asarray(high))
        return x, jnp.log(_at_each("density", density, x).astype(dtype) / jnp.asarray(bound, dtype))

    return propose


def lahiri(
    key: Array,
    density: Callable[[Array], Array],
    low: Any,
    high: Any,
    bound: Any,
    *,
    shape: Any = (),
    max_proposals: int | None = None,
) -> Accepted:
    """Draws from a bounded density on a box: a uniform point is kept with probability `density / bound`.

    `density` takes one point, and need not be normalised. `low` and `high` are the box's corners, of
    shape `()` or `(d,)`. The other arguments and the errors are those of `accept_reject`.

    Returns:
        `Accepted(value, proposals)`, with `value` of shape `shape + low.shape`.

    Examples:
        >>> jaxtos.classic.lahiri(jax.random.key(0), jnp.prod, [0, 0], [1, 1], 1.0, shape=5).value.shape
        (5, 2)
    """
    check_key(key)
    return _accept(key, _under_a_lid(density, low, high, bound), check_shape(shape), max_proposals, "bound")


@jit("count", "budget")
def _pick_units(key: Array, sizes: Array, *, count: int, budget: int) -> tuple[Accepted, Array, Array]:
    log_chances = jnp.log(sizes / sizes.max())

    def propose(stream: Stream, indices: Array) -> tuple[Array, Array]:
        units = stream.integers(indices, len(sizes))
        return units, jnp.where(are_weights(sizes), log_chances[units], jnp.nan)

    return harvest(Stream.of(key), propose, count, budget)


def lahiri_discrete(key: Array, sizes: Any, *, shape: Any = (), max_proposals: int | None = None) -> Accepted:
    """Draws units in proportion to their sizes: a uniform unit is kept with probability `size / largest`.

    `sizes` has the shape `(m,)`. The other arguments and the errors are those of `accept_reject`.

    Returns:
        `Accepted(value, proposals)`, with `value` the units' int32 indices, of shape `shape`.

    Examples:
        >>> jaxtos.classic.lahiri_discrete(jax.random.key(0), [0, 0, 7], shape=3).value.tolist()
        [2, 2, 2]
    """
    check_key(key)
    shape, sizes = check_shape(shape), read_weights("sizes", sizes)
    count = math.prod(shape)
    return conclude(_pick_units(key, sizes, count=count, budget=budget_for(count, max_proposals)), shape)


def lahiri_mixed(
    key: Array,
    atoms: Any,
    masses: Any,
    density: Callable[[Array], Array],
    low: Any,
    high: Any,
    bound: Any,
    *,
    shape: Any = (),
    max_proposals: int | None = None,
) -> Accepted:
    """Draws from a law with atoms and a continuous part. The part is chosen once, before any rejection.

    `atoms` has the shape `(m,) + low.shape`, and `masses` are their m probabilities. The rest of the
    probability follows `density`, as in `lahiri`, whose other arguments these are.

    Returns:
        `Accepted(value, proposals)`. An atom counts as one proposal.

    Examples:
        >>> rain = jaxtos.classic.lahiri_mixed(
        ...     jax.random.key(0), [0.0], [0.6], lambda x: 10 - x, 0.0, 10.0, 10.0, shape=10_000
        ... )
        >>> round(float((rain.value == 0).mean()), 1)
        0.6
    """
    check_key(key)
    shape, propose = check_shape(shape), _under_a_lid(density, low, high, bound)
    atoms, point = real_array("atoms", atoms, finite=True), np.broadcast_shapes(np.shape(low), np.shape(high))
    if atoms.ndim == 0 or atoms.shape[1:] != point:
        raise ValueError(f"atoms has the shape {atoms.shape}. Pass a list of points of the shape {point}.")
    masses = read_weights("masses", masses, len(atoms), may_vanish=True)
    most = 1 + 4 * epsilon(masses)
    if is_concrete(masses) and np.asarray(masses).sum() > most:
        raise ValueError(
            f"masses sum to {np.asarray(masses).sum()}. Pass probabilities that sum to at most 1."
        )
    count = math.prod(shape)

    def draw(key: Array, atoms: Array, masses: Array) -> tuple[Accepted, Array, Array]:
        stream, masses = Stream.of(key), refuse_derivative(masses, NO_GRADIENT)
        weights = jnp.append(masses, jnp.maximum(1 - masses.sum(), 0))
        part = choose(weights)(*stream.fork(0).pairs(jnp.arange(count, dtype=np.uint32), (), masses.dtype))
        is_atom = part < len(atoms)
        wanted = (~is_atom).sum(dtype=np.int32)
        budget = budget_for(count, max_proposals)
        (spread, proposals), missing, worst = harvest(stream.fork(1), propose, count, budget, wanted)
        others = spread[jnp.cumsum(~is_atom) - 1]
        values = jnp.where(is_atom.reshape(-1, *(1,) * len(point)), atoms[part], others)
        is_sound = are_weights(weights) & (masses.sum() <= most) & (missing <= 0) & (worst == 0)
        return Accepted(blank(values, is_sound), proposals + count - wanted), missing, worst

    return conclude(run_fresh(draw, key, atoms.astype(default_dtype(low, high)), masses), shape)
