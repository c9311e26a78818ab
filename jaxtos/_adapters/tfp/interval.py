"""A bijector from the real line onto an interval whose ends may be infinite, and traced."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._adapters.tfp.private import tfb
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import clamp, next_down, next_up
from jaxtos._numerics.logspace import log_complement, softplus


class Interval(tfb.AutoCompositeTensorBijector):
    """A sigmoid between two finite ends, a softplus from one, and the identity with none."""

    def __init__(self, low: Array, high: Array, validate_args: bool = False, name: str = "interval") -> None:
        parameters = {"low": low, "high": high, "validate_args": validate_args, "name": name}
        self._low, self._high = low, high
        super().__init__(
            forward_min_event_ndims=0, validate_args=validate_args, parameters=parameters, name=name
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any) -> dict[str, Any]:
        shift = tfb.Shift.parameter_properties(dtype)["shift"]
        return {"low": shift, "high": shift}

    @classmethod
    def _is_increasing(cls) -> bool:
        return True

    @property
    def low(self) -> Array:
        return self._low

    @property
    def high(self) -> Array:
        return self._high

    def _ends(self, like: Array) -> tuple[Array, Array, Array, Array]:
        """Returns whether each end is finite, and then the ends, with 0 and 1 for infinite ones."""
        low, high, _ = jnp.broadcast_arrays(self._low.astype(like.dtype), self._high.astype(like.dtype), like)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return has_low, has_high, jnp.where(has_low, low, 0), jnp.where(has_high, high, 1)

    def _forward(self, x: Array) -> Array:
        has_low, has_high, low, high = self._ends(x)
        x = jnp.broadcast_to(x, low.shape)
        step = (high - low) * jax.nn.sigmoid(jnp.where(x < 0, x, -x))
        cases = [jnp.where(x < 0, low + step, high - step), low + softplus(x), high - softplus(-x)]
        y = jnp.select([has_low & has_high, has_low, has_high], cases, x)
        # Rounding must not reach an end. The density may be infinite there, and a chain would never leave.
        start, end = jnp.where(has_low, next_up(low), -jnp.inf), jnp.where(has_high, next_down(high), jnp.inf)
        return jnp.where((start <= end) & jnp.isfinite(x), clamp(y, start, end), y)

    def _inverse(self, y: Array) -> Array:
        has_low, has_high, low, high = self._ends(y)
        y = jnp.broadcast_to(y, low.shape)
        over, under = jnp.where(has_low, y - low, 1), jnp.where(has_high, high - y, 1)
        cases = [log(over) - log(under), over + log_complement(-over), -under - log_complement(-under)]
        return jnp.select([has_low & has_high, has_low, has_high], cases, y)

    def _forward_log_det_jacobian(self, x: Array) -> Array:
        has_low, has_high, low, high = self._ends(x)
        x = jnp.broadcast_to(x, low.shape)
        log_width = jnp.log(jnp.where(has_low & has_high, high - low, 1))
        return log_width - jnp.where(has_low, softplus(-x), 0) - jnp.where(has_high, softplus(x), 0)
