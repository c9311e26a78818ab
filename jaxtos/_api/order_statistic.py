"""The law of a bounded order statistic, as a TFP distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.nesting import nested
from jaxtos._api.distribution import Law, LawOfArguments, ScalarDistribution
from jaxtos._families.blueprint import Blueprint
from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.ranking import read_index
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.staging import BLOCK
from jaxtos._law import queries
from jaxtos._rules.rule import Rule


@jax.tree_util.register_pytree_node_class
class OrderStatistic(LawOfArguments, ScalarDistribution):
    """The law of Y, the k-th smallest of independent components, given that `low <= Y <= high`.

    It is a scalar `tfd.Distribution` and a pytree, and it can be a component of another. The first
    arguments are those of `jaxtos.sample`. It has `sample`, `log_prob`, `prob`, `cdf`, `log_cdf`,
    `survival_function`, `log_survival_function`, `quantile`, `mean`, `variance`, `stddev`, `copy`,
    batch slicing and a default event-space bijector, with TFP's shapes.

    A distribution is a law and not a variable: one that is passed twice, or to two nested
    `OrderStatistic`s, gives two independent copies. To share a part between blocks, use `jaxtos.Rank`.

    `log_prob` is a log density, except at an atom of Y, where it is a log mass. A moment that does not
    exist is infinite, or NaN if both tails diverge.

    Args:
        validate_args: accepted for TFP's sake. Concrete arguments are always checked.
        name: the distribution's name.

    Examples:
        >>> block = jaxtos.OrderStatistic(tfd.Sample(tfd.Exponential(1.0), 3), k=2)
        >>> round(float(block.mean()), 4)
        0.8333
        >>> series = jaxtos.OrderStatistic([block, block], k=1)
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
        validate_args: bool = False,
        name: str = "OrderStatistic",
    ) -> None:
        given = {"components": components, "k": k, "low": low, "high": high, "dtype": dtype, "where": where}
        self._adopt(Arguments.read(**given), {**given, "validate_args": validate_args, "name": name})

    _parameter_properties = staticmethod(Law.no_properties)  # TFP asks each class that has a constructor

    @staticmethod
    def _rule_parameters(rule: Rule | None) -> dict[str, Any]:
        return {"k": rule, "where": None if rule is None or rule.where is None else rule}

    def _as_blueprint(self) -> Blueprint:
        state = self._state
        return nested(state.entries, state.rule, state.working_dtype, state.dependence, state.low, state.high)

    def log_prob(self, value: Any, name: str = "log_prob", *, index: Any = None, **options: Any) -> Array:
        """The log density of Y, or its log mass at an atom, of the shape of `value` broadcast with the batch.

        Args:
            index: if given, the result is that of Y and `Draws.index` together: the likelihood of a failure
                time with its cause. It is a name, or 0-based positions that broadcast with `value`.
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
        try:
            np.broadcast_shapes(index.shape, y.shape, self._batch_shape())
        except ValueError:
            raise ValueError(
                f"index has the shape {index.shape}, the value {y.shape} and the batch "
                f"{self._batch_shape()}. Reshape them so that they broadcast."
            ) from None
        return self._ask(queries.log_prob_by, y, index, self._state.request().first_positions(), **options)

    def _mean(self) -> Array:
        return self._ask(queries.mean, block=BLOCK)

    def _variance(self) -> Array:
        return self._ask(queries.variance, block=BLOCK)

    def _stddev(self) -> Array:
        return self._ask(queries.variance, then=jnp.sqrt, block=BLOCK)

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
        positions = self._state.request().positions()
        is_infinite = (
            self._state.low is not None and is_concrete(self._state.low) and np.isinf(self._state.low).any()
        )
        if self._state.is_one_value and not is_infinite and not self._structure().has_atoms:
            return self._state.label(self._ask(queries.index_probs_at_point, positions, event_rank=1))
        return self._state.label(self._ask(queries.index_probs, positions, block=BLOCK, event_rank=1))
