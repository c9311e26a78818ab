"""What the distributions of jaxtos share: TFP's interface, answered from a solved problem."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos import _queries
from jaxtos._components.tfp import tfd, tfp_samplers
from jaxtos._interval import Interval
from jaxtos._law.gradient import is_reparameterised
from jaxtos._law.order import Order
from jaxtos._law.problem import Problem
from jaxtos._numerics.staging import is_concrete
from jaxtos._request import Arguments
from jaxtos._sampling import draw
from jaxtos._solving import prepare, structure_of


def batch_slicer(batch: tuple[int, ...], slices: Any) -> Any:
    """A function that broadcasts an array's leading axes to `batch` and slices them."""
    slices = slices if isinstance(slices, tuple) else (slices,)

    def slice_array(x: Any, event_rank: int) -> Any:
        event = ((1,) * event_rank + x.shape)[x.ndim :]
        xp = jnp if any(isinstance(y, jax.Array) for y in (x, *slices)) else np
        return xp.broadcast_to(x, batch + event)[(*slices, *(slice(None),) * event_rank)]

    return slice_array


class Law(tfd.Distribution):
    """A subclass gives `_arguments`, and calls `_start` in place of the constructor."""

    _solved: Problem | None = None  # kept once it is known

    def _start(self, parameters: dict[str, Any], dtype: Any) -> None:
        tfd.Distribution.__init__(
            self,
            dtype=np.dtype(dtype).type,
            reparameterization_type=None,
            validate_args=parameters.get("validate_args", False),
            allow_nan_stats=True,
            parameters=parameters,
            name=parameters.get("name", type(self).__name__),
        )

    def _arguments(self) -> Arguments:
        raise NotImplementedError

    def _problem(self, block: int = 0) -> Problem:
        if self._solved is not None:
            return self._solved
        problem = prepare(self._arguments().request(), block=block)
        if all(map(is_concrete, jax.tree.leaves(problem))):
            self._solved = problem
        return problem

    def _structure(self) -> Order:
        return structure_of(self._arguments().request())

    @classmethod
    def _blank(cls) -> Self:
        return object.__new__(cls)

    @property
    def reparameterization_type(self) -> Any:
        """Full if every component is continuous, with no gap in its support."""
        return tfd.FULLY_REPARAMETERIZED if is_reparameterised(self._structure()) else tfd.NOT_REPARAMETERIZED

    def _batch_shape(self) -> tuple[int, ...]:
        return self._arguments().batch_shape

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> tuple[()]:
        return ()

    def _event_shape_tensor(self) -> np.ndarray:
        return np.zeros(0, np.int32)

    def _sample_n(self, n: int, seed: Array) -> Array:
        return draw(tfp_samplers.sanitize_seed(seed), self._arguments(), (int(n),), "auto")

    def _log_prob(self, y: Array) -> Array:
        return _queries.log_prob(self._problem(), y).astype(self.dtype)

    def _log_cdf(self, y: Array) -> Array:
        return _queries.log_tails(self._problem(), y)[0].astype(self.dtype)

    def _log_survival_function(self, y: Array) -> Array:
        return _queries.log_tails(self._problem(), y)[1].astype(self.dtype)

    def _survival_function(self, y: Array) -> Array:
        return jnp.exp(self._log_survival_function(y))

    def _quantile(self, u: Array) -> Array:
        return _queries.quantile(self._problem(), u).astype(self.dtype)

    def _default_event_space_bijector(self) -> Any:
        return None if self._structure().has_atoms else Interval(*_queries.support(self._problem()))
