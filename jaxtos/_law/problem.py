"""A `Problem` is a request with its law built and its window weighed. Every answer starts from one.

Weighing gives the window's mass, by which every answer is divided, and the weights from which a draw picks
its box. Both are computed once here. A compiled program cannot raise, so faults are kept as flags.
"""

import functools
import math
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._jax.node import Node, static
from jaxtos._law.factor.averaged import Averaged, Survey
from jaxtos._law.factor.building import average_over_factor
from jaxtos._law.noise import is_window_precise
from jaxtos._law.request import Request
from jaxtos._numerics.floats import finite_or
from jaxtos._numerics.logspace import is_swamped
from jaxtos._paths.path_sum import Weights
from jaxtos._rules.independent import IndependentLaw
from jaxtos._rules.window_law import InWindow, ScalarWindowLaw, Window, WindowLaw

L = TypeVar("L", bound=WindowLaw, covariant=True)
W = TypeVar("W", covariant=True)


class Problem(Node, Generic[L, W]):
    """The law of Y, a window, and what weighing that window gave.

    The arrays have the batch shape, except that the bounds end with the event shape. `log_weight` is the log
    probability of the window, or the log density of Y where the window `is_point`.
    """

    base: L  # the law of Y with no window
    low: Array
    high: Array
    weights: W  # these three are what `base.weigh` gave
    is_point: Array
    log_weight: Array
    is_valid: Array  # the parameters and the bounds make sense
    is_precise: Array  # no black box has run out of digits
    is_open: OpenEnds = static()
    log_floor: float = static(
        default=-math.inf
    )  # an answer under this is 0 to its caller, whatever its error

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.log_weight.shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.low.shape[self.log_weight.ndim :]

    @property
    def window(self) -> Window:
        return Window(self.low, self.high, self.is_point)

    @property
    def solved_fields(self) -> tuple[W, Array, Array, Array, Array]:
        """The fields from `weights` to `is_precise`, in order. Each of their arrays ends with the batch."""
        return self.weights, self.is_point, self.log_weight, self.is_valid, self.is_precise

    @property
    def is_cheap(self) -> bool:
        """Whether a block of evaluations of the law, over this batch, takes less time than a Python call."""
        return self.base.is_cheap(self.batch_shape)

    @property
    def is_well_posed(self) -> Array:
        """True for batch elements with valid parameters and a window of positive probability or density."""
        return self.is_valid & self.is_precise & (self.log_weight > -jnp.inf)

    @property
    def has_shares(self) -> Array:
        """True for batch elements in which the odds between the boxes have digits left.

        A draw of the components or of the index needs those odds. They come from the members' own weights,
        whose logs may be far nearer to 0 than the log of their total.
        """
        depth, weights = self.log_weight, jax.tree.leaves(self.weights, lambda x: isinstance(x, Weights))
        if isinstance(self.base, IndependentLaw) and self.base.n == 1:
            return jnp.ones(self.batch_shape, bool)
        if weights and all(isinstance(x, Weights) for x in weights):
            deepest = [
                jnp.stack([finite_or(x, 0) for x in jax.tree.leaves(own)]).min((0, 1)) for own in weights
            ]
            depth = jnp.maximum(depth, functools.reduce(jnp.minimum, deepest))
        return ~is_swamped(depth)

    @property
    def log_mass(self) -> Array:
        """The log probability of the window. It is -inf for a point, and NaN if invalid or imprecise."""
        excess = lax.stop_gradient(jnp.maximum(finite_or(self.log_weight, 0), 0))  # rounding past log 1
        log_mass = jnp.where(self.is_point, -jnp.inf, self.log_weight - excess)
        return jnp.where(self.is_valid & self.is_precise, log_mass, jnp.nan)

    @property
    def law(self: "ScalarProblem") -> InWindow:
        """The law of a scalar Y, given that it lies in the window."""
        return InWindow(self.base, self.low, self.high, self.log_weight, self.is_open)


ScalarProblem = Problem[ScalarWindowLaw[W], W]
IndependentProblem = Problem[IndependentLaw[W], tuple[W, ...]]
AveragedProblem = Problem[Averaged, Survey]


def build(request: Request) -> tuple[WindowLaw, Array, Array]:
    """Returns the law of Y with no window, then `low` and `high` broadcast to [*batch, *event]."""
    shape = request.batch_shape + request.event_shape
    low, high = (jnp.broadcast_to(bound, shape) for bound in (request.low, request.high))
    return average_over_factor(request) if request.dependence else request.window_law(), low, high


def _is_precise(
    request: Request, base: WindowLaw, low: Array, high: Array, weights: object, log_mass: Array
) -> Array:
    """Returns `is_window_precise` for each batch element. For several ranks it must hold of each."""
    if not isinstance(base, ScalarWindowLaw):
        rules = request.rule.marginals(request.n).items()
        each = [solve(request.replace(rule=rule, low=low[..., i], high=high[..., i])) for i, rule in rules]
        return functools.reduce(jnp.logical_and, [x.is_precise for x in each], jnp.ones(log_mass.shape, bool))
    return is_window_precise(base, low, high, request.is_open, weights, log_mass)


def _weigh_in_block(
    base: WindowLaw[W], low: Array, high: Array, length: int
) -> tuple[W, Array | bool, Array]:
    """Returns `base.weigh` of the window, computed on a block of `length` copies of its bounds.

    The rest of the program has kernels for blocks of that length, and this shares them.
    """
    with quick_compile_from_order(0):
        low, high = materialize([jnp.broadcast_to(x, (length, *x.shape)) for x in (low, high)])
        weights, is_point, log_weight = base.weigh(low, high, (False, False))
    is_point = is_point if isinstance(is_point, bool) else is_point[0]
    return jax.tree.map(lambda x: x[:, 0], weights), is_point, log_weight[0]


def solve(request: Request, block: int = 0) -> Problem:
    """Returns the request's `Problem`: its law, its weighed window, and the flags of any faults.

    If the same program goes on to evaluate the law on blocks of points, `block` is their length. A cheap law
    is then weighed on such a block too, so that the kernels are compiled once.
    """
    base, low, high = build(request)
    if block and not all(request.is_open) and base.is_cheap(request.batch_shape):
        base = materialize(base)  # so that no constant is folded into some of those kernels alone
        weights, is_point, log_weight = _weigh_in_block(base, low, high, block)
    else:
        with base.favour_run_time(sites=2):
            weights, is_point, log_weight = base.weigh(low, high, request.is_open)
    is_valid = request.has_valid_parameters(base)
    is_valid &= (low <= high).all(tuple(range(len(request.batch_shape), low.ndim))) & ~jnp.isnan(log_weight)
    is_precise = jnp.ones_like(is_valid)
    if base.is_black_box and not all(request.is_open):
        is_precise = _is_precise(*lax.stop_gradient((request, base, low, high, weights, log_weight)))
    is_point = jnp.broadcast_to(is_point, request.batch_shape)
    return Problem(base, low, high, weights, is_point, log_weight, is_valid, is_precise, request.is_open)
