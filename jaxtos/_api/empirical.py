"""A finite population or table of outcomes, as a distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._api.distribution import Law, ScalarDistribution
from jaxtos._batching.aligning import aligner
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.catalog import POPULATION, SORTED_POPULATION, extended_if_needed
from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import real_array
from jaxtos._jax.arrays import cast, default_dtype
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete


@jit()
def _moments(blueprint: Blueprint) -> tuple[Array, Array]:
    values, weights = jnp.broadcast_arrays(*(blueprint.arguments[name] for name in ("values", "weights")))
    weights = weights / weights.sum(-1, keepdims=True)
    escape = jnp.where((weights > 0) & jnp.isinf(values), lax.stop_gradient(values), 0).sum(-1)
    values = jnp.where(jnp.isinf(values), 0, values)
    mean = jnp.where(blueprint.is_valid(), (weights * values).sum(-1), jnp.nan)
    return mean + escape, (weights * jnp.square(values - mean[..., None])).sum(-1) + jnp.abs(escape)


@jax.tree_util.register_pytree_node_class
class Empirical(ScalarDistribution):
    """A finite population or table of outcomes: a `tfd.Distribution` and a pytree that can be a component.

    Args:
        values: the outcomes, of shape `batch_shape + (m,)`, in any order and with repeats: a list, an
            array or a pandas Series. A life of `inf` is that of a part which never fails.
        weights: their relative weights, which broadcast against `values`. Equal by default.
        validate_args: accepted for TFP's sake. Concrete arguments are always checked.
        name: the distribution's name.

    Raises:
        ValueError: for a value that is NaN, a negative weight, or weights that are all zero.

    Examples:
        >>> delays = jaxtos.Empirical([3.0, 1.0, 3.0, 8.0], weights=[1, 2, 1, 4])
        >>> round(float(delays.prob(3.0)), 4)
        0.25
    """

    _blueprint: Blueprint | None = None  # kept once it is sorted

    def __init__(
        self, values: Any, weights: Any = None, *, validate_args: bool = False, name: str = "Empirical"
    ) -> None:
        dtype = default_dtype(values, weights)
        values = real_array("values", values)
        weights = None if weights is None else real_array("weights", weights, finite=True)
        if values.shape[-1:] in ((), (0,)):
            raise ValueError(
                f"values has the shape {values.shape}. Pass at least one outcome, on a last axis."
            )
        if weights is not None and weights.shape[-1:] != values.shape[-1:]:
            raise ValueError(
                f"weights has the shape {weights.shape}, values {values.shape}. "
                "Give one weight for each value."
            )
        align = aligner(max(np.ndim(values), np.ndim(weights)))
        values, weights = jax.tree.map(lambda x: align(x, 0), cast((values, weights), dtype))
        self._adopt(values, weights, (dtype, validate_args, name))
        if fault := self._as_blueprint().find_fault():
            raise ValueError(f"{fault}. Correct it.")

    def _adopt(self, values: Any, weights: Any, options: tuple[Any, bool, str]) -> None:
        self._values, self._weights = values, weights
        dtype, validate_args, name = options
        self._start(
            {"values": values, "weights": weights, "validate_args": validate_args, "name": name}, dtype
        )

    _parameter_properties = staticmethod(Law.no_properties)  # TFP asks each class that has a constructor

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, bool, str]]:
        return (self._values, self._weights), (self.dtype, self.validate_args, self.parameters["name"])

    @classmethod
    def tree_unflatten(cls, options: tuple[Any, bool, str], children: tuple[Any, Any]) -> "Empirical":
        law = object.__new__(cls)
        law._adopt(*children, options)
        return law

    def _as_blueprint(self) -> Blueprint:
        if self._blueprint is not None:
            return self._blueprint
        values, weights = self._values, np.ones(1) if self._weights is None else self._weights
        dtype = np.dtype(self.dtype)
        if not (is_concrete(values) and is_concrete(weights)):
            return extended_if_needed(Blueprint({"values": values, "weights": weights}, POPULATION, dtype))
        # NumPy sorts many times faster than XLA, and need do it only once.
        if self._weights is None:
            values = np.sort(np.asarray(values), -1)
        else:
            values, weights = np.broadcast_arrays(np.asarray(values), np.asarray(weights))
            order = np.argsort(values, -1)
            values, weights = np.take_along_axis(values, order, -1), np.take_along_axis(weights, order, -1)
        self._blueprint = extended_if_needed(
            Blueprint({"values": values, "weights": weights}, SORTED_POPULATION, dtype)
        )
        return self._blueprint

    def _arguments(self) -> Arguments:
        return Arguments.read([self], 1, None, None, None)

    def _map_batch(self, function: Any) -> "Empirical":
        return jax.tree.map(lambda x: function(x, 1), self)

    def _mean(self) -> Array:
        return _moments(cast(self._as_blueprint(), self.dtype))[0]

    def _variance(self) -> Array:
        return _moments(cast(self._as_blueprint(), self.dtype))[1]
