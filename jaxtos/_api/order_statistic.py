"""The law of a bounded order statistic, as a TFP distribution."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtos._adapters.nesting import nested
from jaxtos._api.distribution import Law, LawOfArguments, ScalarDistribution
from jaxtos._families.blueprint import Blueprint
from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.ranking import read_index
from jaxtos._jax.concrete import is_concrete
from jaxtos._law import queries, summaries
from jaxtos._law.deciding.places import KnownWindow
from jaxtos._law.deciding.rule import Deciding
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER
from jaxtos._rules.rule import Rule


@jax.tree_util.register_pytree_node_class
class OrderStatistic(LawOfArguments, ScalarDistribution):
    """The law of Y, the k-th smallest of independent components, given that `low <= Y <= high`.

    It is a scalar `tfd.Distribution` and a pytree, and it can be a component of another. The first
    arguments are those of `jaxtos.sample`. It has `sample`, `log_prob`, `prob`, `cdf`, `log_cdf`,
    `survival_function`, `log_survival_function`, `quantile`, `mean`, `variance`, `stddev`, `copy`,
    batch slicing and a default event-space bijector, with TFP's shapes.

    A distribution is a law and not a variable: one that is passed twice, or to two nested
    `OrderStatistic`s, gives two independent copies. To share a part between subsystems, use `jaxtos.Rank`.

    `log_prob` is a log density, except at an atom of Y, where it is a log mass. A moment that does not
    exist is infinite, or NaN if both tails diverge.

    Args:
        validate_args: accepted for TFP's sake. Concrete arguments are always checked.
        name: the distribution's name.

    Examples:
        >>> subsystem = jaxtos.OrderStatistic(tfd.Sample(tfd.Exponential(1.0), 3), k=2)
        >>> round(float(subsystem.mean()), 4)
        0.8333
        >>> series = jaxtos.OrderStatistic([subsystem, subsystem], k=1)
        >>> series.sample(4, seed=jax.random.key(0)).shape
        (4,)
    """

    def __init__(
        self,
        components: Any,
        k: Any,
        low: Any = -math.inf,
        high: Any = math.inf,
        *,
        dtype: Any = None,
        where: Any = None,
        index: Any = None,
        validate_args: bool = False,
        name: str = "OrderStatistic",
    ) -> None:
        given = {"components": components, "k": k, "low": low, "high": high, "dtype": dtype, "where": where}
        state = Arguments.read(**given, index=index)
        self._adopt(state, {**given, "index": index, "validate_args": validate_args, "name": name})

    _parameter_properties = staticmethod(Law.no_properties)  # TFP asks each class that has a constructor

    @staticmethod
    def _rule_parameters(rule: Rule | None) -> dict[str, Any]:
        index, rule = (rule, rule.rule) if isinstance(rule, Deciding) else (None, rule)
        return {"k": rule, "where": None if rule is None or rule.where is None else rule, "index": index}

    def _as_blueprint(self) -> Blueprint:
        state = self._state
        return nested(state.entries, state.rule, state.working_dtype, state.dependence, state.low, state.high)

    def log_prob(self, value: Any, name: str = "log_prob", *, index: Any = None, **options: Any) -> Array:
        """The log density of Y, or its log mass at an atom, of the shape of `value` broadcast with the batch.

        Args:
            index: if given, the result is that of Y and `Draws.index` together: the likelihood of a failure
                time with its cause. It takes the forms that `sample` does, and broadcasts with `value`.
                An integer that is a key of the components is a name, and an array always holds positions.

        Examples:
            >>> race = jaxtos.OrderStatistic({"a": tfd.Exponential(1.0), "b": tfd.Exponential(3.0)}, k=1)
            >>> round(float(race.log_prob(0.5, index="a")), 4)
            -2.0
        """
        return super().log_prob(value, name, **options, **({} if index is None else {"index": index}))

    def _log_prob(self, y: Array, index: Any = None, **options: Any) -> Array:
        if index is None:
            return super()._log_prob(y, **options)
        index = read_index(index, self._state.n, self._state.names)
        request, is_mask = self._state.request(), index.dtype == np.bool_
        try:
            np.broadcast_shapes(index.shape[: -1 if is_mask else None], y.shape, self._batch_shape())
        except ValueError:
            raise ValueError(
                f"index has the shape {index.shape}, the value {y.shape} and the batch "
                f"{self._batch_shape()}. Reshape them so that they broadcast."
            ) from None
        if is_mask:
            return self._ask(queries.log_prob_among, y, index, request.positions(), **options)
        return self._ask(queries.log_prob_by, y, index, request.first_positions(), **options)

    def _mean(self) -> Array:
        return self._moment(summaries.mean_and_spread, 0)

    def _variance(self) -> Array:
        return self._moment(summaries.mean_and_spread, 1)

    def _stddev(self) -> Array:
        return self._moment(summaries.mean_and_spread, 2)

    def _places(self, cell: int) -> Any:
        state, request = self._state, self._state.request()
        ends = request.low, request.high
        is_apart = any(state.is_open) or (all(map(is_concrete, ends)) and bool(np.less(*ends).all()))
        window = KnownWindow(all(state.is_open), state.is_one_value, not is_apart)
        answer = functools.partial(summaries.places, cell=cell, window=window)
        return state.label(self._integrate(answer, np.isnan, 1))

    def index_probs(self) -> Any:
        """The probability that each component is Y. Ties are put in a random order.

        Returns:
            An array of shape `batch_shape + (n,)` that sums to 1 over its last axis, or a dict for
            components in a dict.

        Examples:
            >>> race = jaxtos.OrderStatistic([tfd.Exponential(1.0), tfd.Exponential(3.0)], k=1)
            >>> [round(p, 4) for p in race.index_probs().tolist()]
            [0.25, 0.75]
        """
        return self._places(INSIDE)

    def below_probs(self) -> Any:
        """The probability that each component comes before the one that supplies Y, in the sorted order.

        For a system, that is the chance that a part had already failed. It has the shape of `index_probs`.

        Examples:
            >>> last = jaxtos.OrderStatistic([tfd.Exponential(1.0), tfd.Exponential(3.0)], k=-1)
            >>> [round(p, 4) for p in last.below_probs().tolist()]
            [0.25, 0.75]
        """
        return self._places(UNDER)

    def above_probs(self) -> Any:
        """The same for coming after it. With `below_probs` and `index_probs`, it adds up to 1.

        Examples:
            >>> second = jaxtos.OrderStatistic(tfd.Gumbel(jnp.log(jnp.array([1.0, 1.0, 2.0])), 1.0), k=-2)
            >>> [round(p, 4) for p in (second.above_probs() + second.index_probs()).tolist()]  # in the top 2
            [0.5833, 0.5833, 0.8333]
        """
        return self._places(OVER)
