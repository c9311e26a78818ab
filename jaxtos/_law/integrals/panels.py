"""What the integrals of Y share: panels between its quantiles, and its atoms."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import Family, log_mass_between
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._jax.staging import map_blocks
from jaxtos._numerics.floats import clamp, saturate
from jaxtos._numerics.logspace import difference, rounding_error
from jaxtos._numerics.quadrature.refining import PANELS, adapt_panels
from jaxtos._numerics.quadrature.rules import gauss_rule
from jaxtos._numerics.random import Level
from jaxtos._rules.window_law import InWindow

T = TypeVar("T")

_SPARSE = 7  # edges on each side of the median; with that they fill two short blocks
_DEPTH_BEFORE_END = 11.0  # chosen on the benchmark; the panel from here to the end is halved if need be
_ROUGH = 0.05  # in the log of the tail: an edge may lie anywhere near its level
_NOISE_IN_TERMS = (
    10  # a panel's last terms overstate its Gauss rule's error by more than this, even at a kink
)
NODES = 12  # of the Gauss rule in each panel: see `refining._SMOOTH`
NEGLIGIBLE_DEPTH = 36.0  # a tail of exp(-36) is under float64's rounding
_find_support = jax.jit(lambda law: lax.stop_gradient(law.support()))


def find_quantiles(law: InWindow, level: Level) -> Array:
    """A block of quantiles, with no derivative."""
    low, high = _find_support(law)
    return law.base.invert(low, high, level, law.log_mass)


def edge_depths(deepest: float, per_side: int = PANELS // 2) -> np.ndarray:
    """-log of the nearer tail, for the inner edges of the panels. It grows geometrically from the median."""
    half = np.geomspace(math.log(2), deepest, per_side)
    return np.concatenate([half[:0:-1], half])


def evaluate(function: Callable[..., T], law: Family, *points: object) -> T:
    """`function(law, *points)`. For an average over a factor, repeated points cost nothing."""
    return map_blocks(function, law, *points, is_costly=law.is_averaged)


def evaluate_by_panel(function: Callable[..., T], law: Family, points: Array) -> T:
    """`evaluate` at `gauss_points`, in an order in which those of the empty panels lie together."""
    if not law.is_averaged:
        return evaluate(function, law, points)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), evaluate(function, law, points.swapaxes(0, 1)))


def _levels(law: InWindow, depths: np.ndarray) -> Level:
    log_p, is_upper = -depths.astype(law.low.dtype), np.arange(len(depths)) > len(depths) // 2
    parts: list[Any] = [x.reshape(-1, *(1,) * law.log_mass.ndim) for x in (np.exp(log_p), log_p, is_upper)]
    return Level(*parts)


def is_sparse(law: InWindow) -> bool:
    """Whether the law is continuous, and so costly that it should be evaluated at few points."""
    return law.is_averaged and not law.has_atoms


def sparse_quantiles(law: InWindow, deepest: float, before_end: float = math.inf) -> Array:
    """A few rising points near the quantiles from that depth under the median to that depth over it.

    On a side where the support ends, they go no deeper than `before_end`, and repeat from there on.
    """

    def search(law: InWindow, level: Level) -> Array:
        low, high = _find_support(law)
        tight = law.mass_error + rounding_error(law.log_mass)  # the two tails must meet at the median
        tolerance = jnp.where(level.p > 0.499, tight, _ROUGH)
        return law.base.search(low, high, level, law.log_mass, tolerance=tolerance)

    level, (low, high) = _levels(law, edge_depths(deepest, _SPARSE + 1)), _find_support(law)
    has_end = jnp.isfinite(jnp.where(level.is_upper, high, low))
    log_p = jnp.where(has_end, np.maximum(level.log_p, -before_end), level.log_p)
    return jnp.sort(evaluate(search, law, Level(jnp.exp(log_p), log_p, level.is_upper)), 0)


def quantiles_at(law: InWindow, depths: np.ndarray) -> Array:
    """At the `edge_depths`. An average over a factor finds a few roughly, and repeats them for the rest."""
    if not is_sparse(law):
        quantiles = evaluate(find_quantiles, law, _levels(law, depths))
        return saturate(quantiles) if law.may_be_infinite else quantiles
    nearest = np.round(np.linspace(0, 2 * _SPARSE, len(depths))).astype(int)
    return sparse_quantiles(law, depths.max(), _DEPTH_BEFORE_END)[nearest]


def refined(law: InWindow, integrand: Callable[[Array], Array], edges: Array) -> Array:
    """`adapt_panels`, to no more than the law's own accuracy."""
    return adapt_panels(integrand, edges, _NOISE_IN_TERMS * law.mass_error)


def finite_part(law: InWindow) -> tuple[InWindow, Array]:
    """The law given that Y is finite, and the log probabilities of -inf and of inf, on a first axis."""
    starts, ends = (
        law.stack(law.low, jnp.inf, saturate(law.low)),
        law.stack(-jnp.inf, law.high, saturate(law.high)),
    )
    logs = evaluate(log_mass_between, law.base, starts, ends)
    return _without_infinities(law, jnp.asarray(logs))


@jax.jit
def _without_infinities(law: InWindow, logs: Array) -> tuple[InWindow, Array]:
    has_atom = logs[:2] > -jnp.inf
    low, high = (jnp.where(has, saturate(x), x) for has, x in zip(has_atom, (law.low, law.high), strict=True))
    log_mass = jnp.where(has_atom.any(0), logs[2], law.log_mass)
    return law.replace(low=low, high=high, log_mass=log_mass), difference(logs[:2], law.log_mass)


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
