"""The mean and variance of each of several ranks, given that all of them lie in their windows.

A rank's tail is the mass of the same windows with its own one narrowed. So each rank is a scalar law, whose
moments come from `moments`. The ranks lie on a new first batch axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.family import Derived, Family
from jaxtos._families.intervals import Point
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.compiling import jit
from jaxtos._law.moments.scalar import moments
from jaxtos._law.problem import build, solve
from jaxtos._law.request import Request
from jaxtos._rules.joint.law import Ranks
from jaxtos._rules.varying import RankArray


class _GivenTheOthers(Derived):
    """The law of each rank, jointly with the event that the other ranks lie in their windows.

    `base` is the law of each rank with no window, and `request` is that of all the ranks.
    """

    request: Request

    @property
    def traits(self) -> Trait:
        return self.base.traits | Trait.SEARCHED

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.request.event_shape + self.request.batch_shape

    def atoms(self, low: Array) -> Array:
        return self.base.atoms(low)

    def _log_weight(self, low: Array, high: Array) -> Array:
        """Returns the log weight of all the windows, with each rank's own replaced by [low, high] in turn.

        The bounds and the result end with [ranks, *batch]. At a point the weight is a density.
        """
        request, (count,) = self.request, self.request.event_shape
        batch = jnp.broadcast_shapes(self.batch_shape, low.shape, high.shape)
        is_own = np.eye(count, dtype=bool).reshape(count, *(1,) * len(request.batch_shape), count)
        lows, highs = (
            jnp.where(is_own, x[..., None], y) for x, y in ((low, request.low), (high, request.high))
        )
        assert isinstance(request.rule, Ranks)
        rule = request.rule.for_any_windows(request.n)  # its reduction holds only for the user's own windows
        law, lows, highs = build(request.replace(rule=rule, low=lows, high=highs, batch_shape=batch))
        return law.weigh(lows, highs, (False, False))[2]

    def log_density(self, x: Array) -> Array:
        return self._log_weight(x, x) if self.has_density else self._nowhere(x)

    def log_between(self, low: Array, high: Array) -> Array:
        log_weight = self._log_weight(low, high)
        if self.has_atoms:
            return log_weight
        return jnp.where(self.under(low) < self.over(high), log_weight, -jnp.inf)

    def evaluate_with_noise(self, x: Array) -> tuple[Point, Array]:
        """Returns the evaluation of the law with no window, whose noise bounds that of this one."""
        return self.base.evaluate_with_noise(x)


@jit()
def joint_moments(request: Request) -> Array:
    """Returns the moments of each rank given all the windows, as [*batch, ranks, 5].

    The columns are those of `summaries.mean_and_spread`.
    """
    rule, problem = request.rule, solve(request)
    assert isinstance(rule, Ranks)
    low, high = (jnp.moveaxis(x, -1, 0) for x in (problem.low, problem.high))
    found = jnp.stack([low, *[jnp.zeros_like(low)] * 4], -1)
    if not rule.are_points:
        if rule.chosen is not None:
            raise NotImplementedError(
                "A finishing order has no exact mean or variance. Estimate one by expectation, as in "
                "law.expectation(jnp.sort, key, num_draws=10_000)."
            )
        ranks = RankArray(along_new_axis(rule.given, low[0]), (request.n + 1) // 2, rule.where)
        stacks = tuple(stack.one_by_one() for stack in request.stacks)
        free, *_ = build(
            request.replace(rule=ranks, stacks=stacks, low=low, high=high, batch_shape=low.shape)
        )
        assert isinstance(free, Family)
        law = free if all(request.is_open) else _GivenTheOthers(free, request)
        log_mass = jnp.broadcast_to(problem.log_weight, low.shape)
        # A rank whose window is a point gets the whole line, where no search is lost, and is then set aside.
        is_point = lax.stop_gradient(low == high)
        window = Truncated(
            law, jnp.where(is_point, -jnp.inf, low), jnp.where(is_point, jnp.inf, high), log_mass
        )
        *values, is_lost = moments(window)
        found = jnp.where(is_point[..., None], found, jnp.stack([*values, *is_lost], -1))
    return jnp.where(problem.is_well_posed[..., None, None], jnp.moveaxis(found, 0, -2), jnp.nan)
