"""The joint law of several ranks, as a TFP distribution."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtos._adapters.tfp.private import tfd
from jaxtos._api.distribution import Law, LawOfArguments
from jaxtos._api.expectation import check_function_and_key, mean_of
from jaxtos._api.log_mass import log_mass_of
from jaxtos._api.sample_components import draw_components
from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.joint import check_no_ties
from jaxtos._inputs.ranking import read_holders
from jaxtos._jax.concrete import is_concrete
from jaxtos._law import queries
from jaxtos._law.moments.marginals import joint_moments
from jaxtos._law.solving import structure_of
from jaxtos._rules.joint.law import Ranks, renumbered
from jaxtos._rules.rule import Rule


def _asked_at(state: Arguments, y: Any) -> Arguments:
    """With a rule that allows for ties at infinity, if a value is known to be there."""
    assert isinstance(state.rule, Ranks)
    is_needed = is_concrete(y) and np.isinf(y).any() and structure_of(state.request()).may_be_infinite
    return state.replace(rule=state.rule.replace(meets_infinity=True)) if is_needed else state


@jax.tree_util.register_pytree_node_class
class JointOrderStatistics(LawOfArguments):
    """The law of r ranks at once, given that each lies in its own window.

    It is a `tfd.Distribution` of event shape `[r]`, and a pytree. `sample` is exact. `log_prob` is a joint
    log density, with a mass for each rank that is at an atom. A draw has no gradient: use `expectation`.
    For the mass and the draws, only the ranks that have a bound of their own cost anything. To show which
    those are when a bound is traced, pass a list, as in `low=[-inf, t]`. `mean`, `variance` and `stddev` have
    a last axis of length r. In a window they pay for every rank, so a large problem needs `expectation`, as a
    finishing order does.

    Args:
        components: as for `jaxtos.sample`.
        ranks: static integers, which are distinct and rise once negative ones are resolved.
        low: the closed lower ends, which broadcast to `batch_shape + (r,)`.
        high: the upper ends. Windows may overlap, and `low == high` conditions on that rank's value.
        where: as for `jaxtos.sample`. Ranks then count among the components that are present, from the
            minimum if they are positive and from the maximum if they are negative. Positive ones come first.
        index: a further condition: the component that holds each rank, as integers of shape `[..., r]`,
            traced or not, or as a list of names. They rise as the ranks do, so with `(-2, -1)` the greatest
            comes last. Unless every window is a point, the ranks must be `1 … r` or `-r … -1`: the event is
            then a finishing order, whose mass has no second derivative. The components must have no atoms.

    Examples:
        >>> bids = tfd.LogNormal(jnp.array([0.0, 0.3, 0.6, 0.9]), 0.5)
        >>> top = jaxtos.JointOrderStatistics(bids, (-2, -1), low=[20.0, 30.0], high=[20.0, jnp.inf])
        >>> y = top.sample(100, seed=jax.random.key(0))
        >>> y.shape, bool((y[:, 0] == 20).all()), bool((y[:, 1] >= 30).all())
        ((100, 2), True, True)
        >>> runners = {"a": tfd.Exponential(1.0), "b": tfd.Exponential(2.0), "c": tfd.Exponential(3.0)}
        >>> exacta = jaxtos.JointOrderStatistics(runners, (1, 2), index=["c", "a"])
        >>> round(float(jnp.exp(exacta.log_mass())), 3)
        0.167
    """

    def __init__(
        self,
        components: Any,
        ranks: Sequence[int],
        low: Any = -math.inf,
        high: Any = math.inf,
        *,
        dtype: Any = None,
        where: Any = None,
        index: Any = None,
        validate_args: bool = False,
        name: str = "JointOrderStatistics",
    ) -> None:
        given = {"components": components, "ranks": ranks, "low": low, "high": high, "dtype": dtype}
        state = Arguments.read(components, ranks, low, high, dtype, where, index, has_several_ranks=True)
        state = _asked_at(state, state.low) if state.is_one_value else state
        self._adopt(
            state,
            {**given, "where": where, "index": index, "validate_args": validate_args, "name": name},
            needs_mass=False,
        )

    _parameter_properties = staticmethod(Law.no_properties)  # TFP asks each class that has a constructor
    reparameterization_type = tfd.NOT_REPARAMETERIZED

    @staticmethod
    def _rule_parameters(rule: Rule | None) -> dict[str, Any]:
        return {
            "ranks": getattr(rule, "given", None),
            "where": None if rule is None or rule.where is None else rule,
            "index": None if rule is None or rule.chosen is None else rule,
        }

    def _event_shape(self) -> tuple[int, ...]:
        return self._state.rule.event_shape

    def log_prob(self, value: Any, name: str = "log_prob", *, index: Any = None, **options: Any) -> Array:
        """The joint log density at `value`, of shape `[..., r]`, given the windows.

        With an `index`, as the constructor takes it, it is that of those values together with those
        components holding the ranks. Any ranks will do.

        Examples:
            >>> podium = jaxtos.JointOrderStatistics(tfd.Exponential(jnp.array([1.0, 2.0, 3.0])), (1, 2))
            >>> round(float(podium.log_prob(jnp.array([0.1, 0.5]), index=[2, 0])), 4)
            -0.7014
        """
        return super().log_prob(value, name, **options, **({} if index is None else {"index": index}))

    def _log_prob(self, y: Array, index: Any = None, **options: Any) -> Array:
        if y.shape[-1:] != self._event_shape():
            raise ValueError(
                f"value has the shape {y.shape}. Give it a last axis of length {self._event_shape()[0]}, "
                "one for each rank."
            )
        state = _asked_at(self._state, y)
        law = self if state is self._state else self.tree_unflatten(self.tree_flatten()[1], (state,))
        if index is None:
            return law._ask(queries.joint_log_prob, y, **options)
        check_no_ties(structure_of(request := state.request()))
        holders = read_holders(index, y.shape[-1], state.n, state.names)
        try:
            np.broadcast_shapes(holders.shape[:-1], y.shape[:-1], request.batch_shape)
        except ValueError:
            raise ValueError(
                f"index has the shape {holders.shape}, the value {y.shape} and the batch "
                f"{request.batch_shape}. Reshape them so that they broadcast."
            ) from None
        holders = renumbered(holders, request.positions) if request.runs else holders
        return law._ask(queries.joint_log_prob, y, holders, **options)

    def _mean(self) -> Array:
        return self._moment(lambda request, _: joint_moments(request), 0)

    def _variance(self) -> Array:
        return self._moment(lambda request, _: joint_moments(request), 1)

    def log_mass(self) -> Array:
        """The log probability that every rank lies in its window, of the batch shape.

        Examples:
            >>> extremes = jaxtos.JointOrderStatistics(tfd.Sample(tfd.Uniform(), 3), (1, -1), 0.25, 0.75)
            >>> round(float(jnp.exp(extremes.log_mass())), 4)
            0.125
        """
        return log_mass_of(self._state)

    def sample_components(self, key: Array, shape: Any = ()) -> Any:
        """As `jaxtos.sample_components`. `value` and `index` have a last axis of length r.

        Examples:
            >>> extremes = jaxtos.JointOrderStatistics(tfd.Sample(tfd.Uniform(), 3), (1, -1), 0.25, 0.75)
            >>> [x.shape for x in extremes.sample_components(jax.random.key(0), 5)]
            [(5, 2), (5, 3), (5, 2)]
        """
        return draw_components(key, self._state, shape, "auto")

    def expectation(self, fn: Callable[[Any], Any], key: Array, *, num_draws: int) -> Any:
        """As `jaxtos.expectation`: the mean of `fn(x)`, for x of shape `(n,)`, with an unbiased gradient.

        Examples:
            >>> extremes = jaxtos.JointOrderStatistics(tfd.Sample(tfd.Uniform(), 3), (1, -1), 0.25, 0.75)
            >>> round(float(extremes.expectation(jnp.ptp, jax.random.key(0), num_draws=20_000)), 2)
            0.25
        """
        check_function_and_key(fn, key)
        return mean_of(fn, key, self._state, num_draws)
