"""Whether a class's cdf jumps, which decides at the call whether its program has room for atoms.

After a wrong no, the answers that need the atom are refused. A wrong yes costs time, and the gradient of
draws. A traced parameter has no value yet, so several sets of values stand in for those.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.functions import UNIT, Code, Foreign
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.foreign.functions import Function
from jaxtos._jax.arrays import along_new_axis, cast
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.internals import eval_context
from jaxtos._jax.settings import NO_MESH, cache_traces, usual_settings
from jaxtos._jax.switches import possible_jumps
from jaxtos._numerics.floats import epsilon, finite_or, smallest

_MODEST_TRIALS = 8  # with values in (0, 1); two that must be in order are so in some trial
_WILD_TRIALS = 24  # with half of the values from 0.01 to 10,000, as a scale must be to reach a far time-out
_ROUNDINGS = 64  # of a probability, which a step of the cdf must exceed
_WIDER = 16  # across so much wider a gap, a spike of shape over 0.007 rises by `_MOST_GROWTH` more
_MOST_GROWTH = 0.02
_NEARBY, _VISIBLE = 0.05, 1e-3  # a cdf that rises so much within that share of a switch has not saturated
_CONTINUOUS, _NO_CDF = -np.inf, np.inf  # what `_at_switch` may give where it finds no jump


def _at_switch(code: Code, name: Function, operands: Sequence[Array], index: Array) -> Array:
    """Returns the place of the switch with this index if the named function jumps there, for one element.

    Otherwise it returns `_CONTINUOUS`, `_NO_CDF`, or NaN if it cannot tell.
    """

    def function(x: Array) -> Array:
        y = jnp.broadcast_to(code.evaluate(name, operands, x), x.shape)
        return y if name == "cdf" else jnp.exp(y)

    places = possible_jumps(functools.partial(code.evaluate, name, operands), index)
    place = finite_or(jnp.take_along_axis(places, index.astype(np.int32)[None], 0)[0], jnp.nan)
    gap = 4 * epsilon(place) * jnp.abs(place) + smallest(place)
    reaches = jnp.stack([gap, _WIDER * gap, _NEARBY * (1 + jnp.abs(place))])
    before, after = jax.vmap(jax.vmap(function))(jnp.stack([place - reaches, place + reaches]))
    before, after = (before, after) if name == "cdf" else (after, before)
    rise, wider, nearby = after - before
    is_resolved = (rise > _ROUNDINGS * code.epsilon) | ((name != "cdf") & (before[0] == 0) & (rise > 0))
    is_no_cdf = (before[0] < 0) | (after[0] > 1) | (jnp.minimum(rise, nearby - rise) < -_VISIBLE)
    is_jump = is_resolved & (wider < (1 + _MOST_GROWTH) * rise)
    is_continuous = (nearby > _VISIBLE) & (rise < _VISIBLE * nearby)
    return jnp.select([is_no_cdf, is_jump, is_continuous], [_NO_CDF, place, _CONTINUOUS], jnp.nan)


@jax.jit(static_argnums=1)
def _at_switches(law: Foreign, counts: tuple[tuple[Function, int], ...]) -> Array:
    """Returns `_at_switch` for every switch that `counts` lists, with shape `(switches, *batch)`."""
    zeros = jnp.zeros(law.batch_shape, law.blueprint.arguments[UNIT].dtype)
    return jnp.concatenate(
        [
            law.map_elements(
                functools.partial(_at_switch, law.code, name),
                name,
                zeros + along_new_axis(range(count), zeros),
            )
            for name, count in counts
        ]
    )


@cache_traces(256)
def _count_switches(structure: Any, types: tuple[Any, ...]) -> tuple[tuple[Function, int], ...]:
    """Returns each function's name with its number of switches that could be jumps, if it has any.

    The arguments are the structure and the leaves' types of a `Foreign`. The log survival function is read
    besides the cdf, as it shows smaller jumps.
    """
    counts: dict[Function, int] = {}

    def count(law: Foreign, name: Function, operands: Sequence[Array], x: Array) -> Array:
        counts[name] = len(possible_jumps(functools.partial(law.code.evaluate, name, operands), x))
        return x

    def count_all(law: Foreign) -> None:
        names: list[Function] = ["cdf", "log_sf"]
        for name in filter(law.has, names):
            law.map_elements(functools.partial(count, law, name), name, jnp.zeros((), types[0].dtype))

    jax.eval_shape(count_all, structure.unflatten(types))
    return tuple((name, count) for name, count in counts.items() if count)


def _stand_ins(leaves: Sequence[Array], trial: int) -> list[np.ndarray]:
    """Returns NumPy values for the leaves in this trial: a concrete leaf's own, and else made-up ones.

    Each made-up array rises along its last axis, as knots must. JAX may hand over one traced value as
    several, so in the first trial all the scalars are equal.
    """
    random = np.random.default_rng(trial)

    def stand_in(x: Array) -> np.ndarray:
        if trial == 0:
            return np.broadcast_to(np.linspace(0.9, 0.5, (x.shape or (1,))[-1])[::-1], x.shape or 1).reshape(
                x.shape
            )
        size = 10 ** random.uniform(-2, 4) if trial >= _MODEST_TRIALS and random.random() < 0.5 else 1
        return size * np.sort(random.uniform(0.05, 0.95, x.shape or 1)).reshape(x.shape)

    return [np.asarray(x) if is_concrete(x) else stand_in(x) for x in leaves]


@usual_settings()
def find_jumps(blueprint: Blueprint, code: Code, dtype: np.dtype) -> tuple[int, ...] | None:
    """Returns the indices of the traced leaves that move a jump of the cdf, or None if it has no jump.

    It has one if some element jumps at a switch in some trial, and no trial shows that it need not. A
    function that is no cdf for modest values has a constant that must fit the others, as a normaliser must.
    """
    leaves, structure = jax.tree.flatten(Foreign(blueprint, code))
    if not (
        counts := _count_switches(structure, tuple(jax.ShapeDtypeStruct(x.shape, dtype) for x in leaves))
    ):
        return None

    def read(values: list[np.ndarray]) -> np.ndarray:
        with eval_context(), jax.debug_nans(False), jax.sharding.use_abstract_mesh(NO_MESH):
            return np.asarray(_at_switches(cast(jax.tree.unflatten(structure, values), dtype), counts))

    traced = [i for i, x in enumerate(leaves) if not is_concrete(x)]
    trials = range(_MODEST_TRIALS + _WILD_TRIALS if traced else 1)
    first_jump, is_cleared = np.array(-1), np.array(False)
    for trial in trials:
        found = read(_stand_ins(leaves, trial))
        first_jump = np.where((first_jump < 0) & np.isfinite(found), trial, first_jump)
        is_cleared = is_cleared | (found == _CONTINUOUS) | ((found == _NO_CDF) & (trial < _MODEST_TRIALS))
        if is_cleared.all():
            return None
    if not (is_jump := (first_jump >= 0) & ~is_cleared).any():
        return None

    def moves_a_jump(leaf: int, trial: int) -> bool:
        values = _stand_ins(leaves, trial)
        before, after = read(values), read([x * 0.99 if i == leaf else x for i, x in enumerate(values)])
        is_seen = is_jump & np.isfinite(before + after)
        return not np.allclose(before[is_seen], after[is_seen], 1e-5, 1e-6)

    with np.errstate(invalid="ignore"):
        return tuple(
            i for i in traced if any(moves_a_jump(i, int(x)) for x in np.unique(first_jump[is_jump]))
        )
