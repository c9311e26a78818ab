"""The user's components, rank and window, checked and made into a `Request`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtos._adapters.tfp.reading import promote
from jaxtos._batching.group import Group
from jaxtos._batching.stack import Entries
from jaxtos._families.blueprint import cast
from jaxtos._inputs.checks import check_dtype, check_rank, real_array, strong_dtype, where
from jaxtos._jax.node import Node, static
from jaxtos._jax.staging import is_concrete
from jaxtos._law.problem import Request


class Arguments(Node):
    """The checked arguments, still one entry at a time. An open end is None."""

    entries: Entries
    low: Any
    high: Any
    k: int = static()
    dtype: np.dtype = static()  # of the results

    @staticmethod
    def read(components: Any, k: Any, low: Any, high: Any, dtype: Any) -> "Arguments":
        entries = Entries.read(components)
        if dtype is None:
            dtype = promote(entries.dtype, strong_dtype(low), strong_dtype(high)) or np.float32
        low, high = (
            None if bound is None or (isinstance(bound, float) and bound == end) else real_array(name, bound)
            for name, bound, end in (("low", low, -np.inf), ("high", high, np.inf))
        )
        return Arguments(entries, low, high, check_rank(k, entries.count), check_dtype(dtype))

    @property
    def _bounds(self) -> tuple[Any, Any]:
        low = np.asarray(-np.inf) if self.low is None else self.low
        return low, np.asarray(np.inf) if self.high is None else self.high

    @property
    def is_one_value(self) -> bool:
        """Whether the two bounds are known to be equal."""
        low, high = self._bounds
        return low is high or (is_concrete(low) and is_concrete(high) and bool(np.all(np.equal(low, high))))

    def _broadcast(self, groups: tuple[Group, ...]) -> tuple[int, ...]:
        shapes = list(dict.fromkeys(group.batch_shape for group in groups))
        low, high = map(np.shape, self._bounds)
        try:
            return np.broadcast_shapes(*shapes, low, high)
        except ValueError:
            raise ValueError(
                f"The batch shapes do not broadcast: components have {shapes}, "
                f"low has {low} and high has {high}. Reshape them so that they do."
            ) from None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._broadcast(self.entries.groups)

    def map_batch(self, function: Callable[[Any, int], Any]) -> "Arguments":
        """See `Blueprint.map_batch`."""
        groups = (
            g.replace(members=g.members.map_batch(function, int(g.layout == "trailing")))
            for g in self.entries.groups
        )
        low, high = (None if bound is None else function(bound, 0) for bound in (self.low, self.high))
        return self.replace(entries=Entries(tuple(groups)), low=low, high=high)

    def request(self) -> Request:
        # Results narrower than the components are rounded at the end; the window is rounded first.
        working = promote(self.dtype, self.entries.dtype)
        stacks = self.entries.stack(working)
        batch = self._broadcast(stacks.groups)
        self.entries.check(stacks)
        _check_order(*self._bounds)
        low, high = cast(cast(self._bounds, self.dtype), working)
        return Request(stacks, low, high, self.k, batch, (self.low is None, self.high is None))


def _check_order(low: Any, high: Any) -> None:
    if is_concrete(low) and is_concrete(high):
        low, high = np.broadcast_arrays(np.asarray(low), np.asarray(high))
        if (faults := low > high).any():
            raise ValueError(
                f"low={low[faults][0]} is over high={high[faults][0]}{where(faults)}. Swap them."
            )
