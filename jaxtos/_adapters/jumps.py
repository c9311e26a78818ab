"""Whether a class's cdf jumps, which decides at the call whether its program has room for atoms.

A wrong no is caught when the law is probed, and a wrong yes costs only time and the gradient of draws.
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
from jaxtos._jax.arrays import along_new_axis, cast
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.internals import eval_context
from jaxtos._jax.settings import cache_traces, usual_settings
from jaxtos._jax.switches import possible_jumps
from jaxtos._numerics.floats import epsilon, finite_or, smallest

_TRIALS = 8  # two values that must be in order for the law to be continuous are so in some trial
_LEAST_JUMP = 64  # roundings of a probability
_WIDER = 16  # across so much wider a gap, a spike of shape over 0.007 rises by `_MOST_GROWTH` more
_MOST_GROWTH = 0.02
_NO_MESH = jax.sharding.AbstractMesh((), ())


def _jumps(code: Code, operands: Sequence[Array], x: Array) -> Array:
    """For one element: the sum of the switches at which the cdf steps up within [0, 1], or NaN if none."""
    cdf = functools.partial(code.evaluate, "cdf", operands)
    points = finite_or(possible_jumps(cdf, x), jnp.nan)
    reach = along_new_axis([-_WIDER, -1, 1, _WIDER], points) * (
        4 * epsilon(x) * jnp.abs(points) + smallest(x)
    )
    values = jax.vmap(jax.vmap(lambda x: jnp.broadcast_to(cdf(x), x.shape)))(points + reach)
    rise, wider = values[2] - values[1], values[3] - values[0]
    is_step = (rise > _LEAST_JUMP * code.epsilon) & (wider < (1 + _MOST_GROWTH) * rise)
    is_step &= (values[1] >= 0) & (values[2] <= 1)
    return jnp.where(is_step.any(0), jnp.where(is_step, points, 0).sum(0), jnp.nan)


@jax.jit
def _jumps_by_element(law: Foreign) -> Array:
    x = jnp.zeros(law.batch_shape, law.blueprint.arguments[UNIT].dtype)
    return law.map_elements(functools.partial(_jumps, law.code), "cdf", x)


@cache_traces(256)
def _can_jump(structure: Any, types: tuple[jax.ShapeDtypeStruct, ...]) -> bool:
    """Whether the code has any switch that could be a jump."""

    def note(law: Foreign, operands: Sequence[Array], x: Array) -> Array:
        counts.append(len(possible_jumps(functools.partial(law.code.evaluate, "cdf", operands), x)))
        return x

    counts: list[int] = []
    x = np.zeros((), types[0].dtype)
    jax.eval_shape(
        lambda law: law.map_elements(functools.partial(note, law), "cdf", x), structure.unflatten(types)
    )
    return any(counts)


@usual_settings()
def find_jumps(blueprint: Blueprint, code: Code, dtype: np.dtype) -> tuple[int, ...] | None:
    """None if no element's cdf jumps, and otherwise the indices of the traced leaves that move a jump.

    Several sets of values between 0 and 1 stand in for traced parameters, and it must jump for each set.
    """
    leaves, structure = jax.tree.flatten(Foreign(blueprint, code))
    if not _can_jump(structure, tuple(jax.ShapeDtypeStruct(x.shape, dtype) for x in leaves)):
        return None
    random, traced = np.random.default_rng(0), [i for i, x in enumerate(leaves) if not is_concrete(x)]

    def stand_in(x: Array) -> np.ndarray:
        return (
            np.asarray(x)
            if is_concrete(x)
            else np.sort(random.uniform(0.05, 0.95, x.shape or 1)).reshape(x.shape)
        )

    def places(values: list[np.ndarray], moved: int = -1) -> np.ndarray:
        law = structure.unflatten([x * 0.99 if i == moved else x for i, x in enumerate(values)])
        with eval_context(), jax.debug_nans(False), jax.sharding.use_abstract_mesh(_NO_MESH):
            return np.asarray(_jumps_by_element(cast(law, dtype)))

    for _ in range(_TRIALS if traced else 1):
        if np.isnan(found := places(values := [*map(stand_in, leaves)])).all():
            return None
    return tuple(i for i in traced if not np.allclose(places(values, i), found, 1e-5, 1e-6, equal_nan=True))
