"""The law of a bounded order statistic, as a NumPyro distribution."""

import copy
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._adapters.tfp.interval import Interval
from jaxtos._api import order_statistic
from jaxtos._api.sample import draw_values
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.family import point_between
from jaxtos._jax.arrays import cast
from jaxtos._law import queries
from jaxtos._law.gradient import is_reparameterised

try:
    from numpyro.distributions import Distribution, constraints, transforms
    from numpyro.distributions.batch_util import promote_batch_shape
except ImportError as error:
    raise ImportError('jaxtos.numpyro needs NumPyro. Run: pip install "jaxtos[numpyro]"') from error

__all__ = ["OrderStatistic"]

# NumPyro's wrappers require each leaf to broadcast with their batch, which an axis of components does not.
# So the leaves end with this many axes of length 1: more than a model has plates.
_PADDING = 6


class _Support(constraints.interval):
    """A closed interval whose ends may be infinite, and traced."""

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_arrays(point_between(self.lower_bound, self.upper_bound), prototype)[0]


class _SupportOfAtoms(_Support):
    """The same around a law with atoms, which no sampler may treat as continuous."""

    is_discrete = True


class _OntoSupport(transforms.Transform):
    sign = 1

    def __init__(self, support: _Support) -> None:
        self.support = support

    @property
    def codomain(self) -> _Support:
        return self.support

    @property
    def _bijector(self) -> Interval:
        return Interval(self.support.lower_bound, self.support.upper_bound)

    def __call__(self, x: Any) -> Array:
        return self._bijector._forward(jnp.asarray(x))

    def _inverse(self, y: Any) -> Array:
        return self._bijector._inverse(jnp.asarray(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self._bijector._forward_log_det_jacobian(jnp.asarray(x))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, jnp.shape(self.support.lower_bound))

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


transforms.biject_to.register(_Support, _OntoSupport)


class OrderStatistic(Distribution):
    """`jaxtos.OrderStatistic`, with the same arguments, as a `numpyro.distributions.Distribution`.

    It can be observed or latent, and it can be a component of another. `sample(key, sample_shape)` has the
    shape `sample_shape + batch_shape`. `log_prob`, `cdf`, `log_cdf` and `icdf` broadcast with the batch.

    Examples:
        >>> from numpyro import distributions as dist
        >>> parts = {"pump": dist.Exponential(3.0), "fan": dist.Exponential(1.0)}
        >>> life = jaxtos.numpyro.OrderStatistic(parts, k=1)
        >>> round(float(life.mean), 4), round(float(life.index_probs()["pump"]), 4)
        (0.25, 0.75)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    pytree_data_fields = ("_padded",)
    _given: Any = None  # the law as it was made, which may have been solved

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
        validate_args: bool | None = None,
        name: str = "OrderStatistic",
    ) -> None:
        self._given = order_statistic.OrderStatistic(
            components, k, low, high, dtype=dtype, where=where, index=index, name=name
        )
        self._padded = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * _PADDING), self._given)
        super().__init__(self.batch_shape, validate_args=validate_args)

    @property
    def _law(self) -> order_statistic.OrderStatistic:
        if self._given is not None:
            return self._given
        return jax.tree.map(lambda x: x.reshape(x.shape[:-_PADDING]), self._padded)

    def __repr__(self) -> str:
        return f"numpyro.{self._law!r}"

    def _as_blueprint(self) -> Blueprint:
        return self._law._as_blueprint()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """From its arrays, so that it stays true under `vmap`."""
        return self._law._batch_shape()

    def expand(self, batch_shape: Any) -> Any:
        """As in NumPyro: the same law, repeated over more batch axes."""
        if tuple(batch_shape) == self.batch_shape:
            return self
        base = object.__new__(_InPlate)
        base.__dict__ = self.__dict__ | {"_batch_shape": self.batch_shape}
        return Distribution.expand(base, batch_shape)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> _Support:
        """From the least value of Y to the greatest."""
        start, end = cast(queries.support(self._law._problem()), self._law.dtype)
        return (_SupportOfAtoms if self._law._structure().has_atoms else _Support)(start, end)

    @property
    def has_rsample(self) -> bool:
        return is_reparameterised(self._law._structure())

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return draw_values(key, self._law._arguments(), sample_shape, "auto")

    def log_prob(self, value: Any, intermediates: Any = None, *, index: Any = None) -> Array:
        return self._law.log_prob(value, index=index)

    def cdf(self, value: Any) -> Array:
        return self._law.cdf(value)

    def log_cdf(self, value: Any) -> Array:
        return self._law.log_cdf(value)

    def icdf(self, q: Any) -> Array:
        return self._law.quantile(q)

    @property
    def mean(self) -> Array:
        return self._law.mean()

    @property
    def variance(self) -> Array:
        return self._law.variance()

    def index_probs(self) -> Any:
        """The probability that each component is Y: see `jaxtos.OrderStatistic.index_probs`."""
        return self._law.index_probs()

    def below_probs(self) -> Any:
        """The probability that each component comes before Y: see `jaxtos.OrderStatistic.below_probs`."""
        return self._law.below_probs()

    def above_probs(self) -> Any:
        """The probability that each component comes after Y: see `jaxtos.OrderStatistic.above_probs`."""
        return self._law.above_probs()


class _InPlate(OrderStatistic):
    """NumPyro finds the axes that `scan` has added to a plate's law from a batch shape that lags behind."""

    batch_shape = Distribution.batch_shape
    _as_blueprint = OrderStatistic._as_blueprint  # the adapter looks for it in the class itself


@promote_batch_shape.register
def _catch_up(law: _InPlate) -> _InPlate:
    promoted = copy.copy(law)
    promoted._batch_shape = law._law._batch_shape()
    return promoted
