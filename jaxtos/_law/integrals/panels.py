"""What the integrals of Y share: panels between its quantiles, and its atoms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._jax.staging import map_blocks
from jaxtos._numerics.floats import clamp
from jaxtos._numerics.quadrature.refining import PANELS
from jaxtos._numerics.quadrature.rules import gauss_rule
from jaxtos._numerics.random import Level
from jaxtos._rules.window_law import InWindow

NODES = 12  # of the Gauss rule in each panel: see `refining._SMOOTH`
NEGLIGIBLE_DEPTH = 36.0  # a tail of exp(-36) is under float64's rounding
_find_support = jax.jit(lambda law: lax.stop_gradient(law.support()))


def find_quantiles(law: InWindow, level: Level) -> Array:
    """A block of quantiles, with no derivative."""
    low, high = _find_support(law)
    return law.base.invert(low, high, level, law.log_mass)


def edge_depths(deepest: float) -> np.ndarray:
    """-log of the nearer tail, for the inner edges of the panels. It grows geometrically from the median."""
    half = np.geomspace(math.log(2), deepest, PANELS // 2)
    return np.concatenate([half[:0:-1], half])


def quantiles_at(law: InWindow, depths: np.ndarray) -> Array:
    shape = (-1,) + (1,) * law.log_mass.ndim
    log_p, is_upper = -depths.astype(law.low.dtype), np.arange(len(depths)) > len(depths) // 2
    parts: list[Any] = [x.reshape(shape) for x in (np.exp(log_p), log_p, is_upper)]
    return map_blocks(find_quantiles, law, Level(*parts))


def start_of_mass(quantiles: Array, depths: np.ndarray) -> Array:
    return quantiles[np.argmax(depths <= NEGLIGIBLE_DEPTH)]


def list_atoms(law: Family, quantiles: Array, depths: np.ndarray) -> Array:
    """The rising candidates for atoms."""
    return jnp.sort(clamp(law.atoms(start_of_mass(quantiles, depths)), quantiles[0], quantiles[-1]), axis=0)


def atom_masses(law: InWindow, points: Array) -> Array:
    """The mass at each of some rising points, given to the first of its repeats."""
    repeats = jnp.concatenate([jnp.zeros_like(points[:1], bool), points[1:] == points[:-1]])
    return jnp.where(repeats, 0, jnp.exp(law.log_between(points, points)))


def gauss_points(edges: Array) -> tuple[Array, Array]:
    nodes, weights = (along_new_axis(part, edges) for part in gauss_rule(NODES, edges.dtype))
    widths = edges[1:] - edges[:-1]
    return materialize((edges[:-1] + widths * nodes, widths * weights))
