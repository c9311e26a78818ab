"""The law of a bounded order statistic, as a TFP distribution."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtos._adapters.building import nested
from jaxtos._api.distribution import Law
from jaxtos._families.blueprint import Blueprint
from jaxtos._inputs.arguments import Arguments
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.staging import BLOCK
from jaxtos._law import queries
from jaxtos._law.solving import prepare


@jax.tree_util.register_pytree_node_class
class OrderStatistic(Law):
    """The law of Y, the k-th smallest of independent components, given that `low <= Y <= high`.

    It is a scalar `tfd.Distribution` and a pytree, and it can be a component of another. The first
    arguments are those of `jaxtos.sample`. It has `sample`, `log_prob`, `prob`, `cdf`, `log_cdf`,
    `survival_function`, `log_survival_function`, `quantile`, `mean`, `variance`, `stddev`, `copy`,
    batch slicing and a default event-space bijector, with TFP's shapes.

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
        k: int,
        low: Any = -math.inf,
        high: Any = math.inf,
        *,
        dtype: Any = None,
        validate_args: bool = False,
        name: str = "OrderStatistic",
    ) -> None:
        self._state = Arguments.read(components, k, low, high, dtype)
        request = self._state.request()
        if all(map(is_concrete, jax.tree.leaves(request))):
            self._solved = prepare(request)
        given = {"components": components, "k": k, "low": low, "high": high, "dtype": dtype}
        self._start({**given, "validate_args": validate_args, "name": name}, self._state.dtype)

    _parameter_properties = staticmethod(Law.no_properties)  # TFP asks each class that has a constructor

    def tree_flatten(self) -> tuple[tuple[Arguments], tuple[bool, str]]:
        return (self._state,), (self.validate_args, self.parameters["name"])

    @classmethod
    def tree_unflatten(cls, options: tuple[bool, str], children: tuple[Arguments]) -> "OrderStatistic":
        law = object.__new__(cls)
        law._state = state = children[0]
        fields = {name: getattr(state, name, None) for name in ("k", "low", "high", "dtype")}
        parameters = {"components": getattr(state, "components", None), **fields}
        law._start(
            {**parameters, "validate_args": options[0], "name": options[1]}, fields["dtype"] or np.float32
        )
        return law

    def _arguments(self) -> Arguments:
        return self._state

    def _as_blueprint(self) -> Blueprint:
        state = self._state
        return nested(state.entries, state.k, state.low, state.high, state.working_dtype)

    def _map_batch(self, function: Any) -> "OrderStatistic":
        return self.tree_unflatten(self.tree_flatten()[1], (self._state.map_batch(function),))

    def _mean(self) -> Array:
        return self._ask(queries.mean, block=BLOCK)

    def _variance(self) -> Array:
        return self._ask(queries.variance, block=BLOCK)

    def index_probs(self) -> Any:
        """The probability that each component is Y. Tied components share it equally.

        Returns:
            An array of shape `batch_shape + (n,)` that sums to 1 over its last axis, or a dict for
            components in a dict.

        Examples:
            >>> race = jaxtos.OrderStatistic([tfd.Exponential(1.0), tfd.Exponential(3.0)], k=1)
            >>> [round(p, 4) for p in race.index_probs().tolist()]
            [0.25, 0.75]
        """
        positions = self._state.request().positions()
        if self._state.is_one_value and not self._structure().has_atoms:
            return self._state.label(self._ask(queries.index_probs_at_point, positions))
        return self._state.label(self._ask(queries.index_probs, positions, block=BLOCK))
