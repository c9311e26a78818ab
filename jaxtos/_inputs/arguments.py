"""The user's components, rank and window, checked and made into a `Request`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtos._adapters.components import Names, read_components
from jaxtos._batching.group import count_components
from jaxtos._batching.request import Request
from jaxtos._batching.stack import Stack, stack_alike
from jaxtos._inputs.checks import check_dtype, check_rank, real_array
from jaxtos._jax.arrays import cast, promote, strong_dtype
from jaxtos._jax.concrete import at_index, is_concrete
from jaxtos._jax.node import Node, static


class Arguments(Node):
    """The checked arguments, still one entry at a time. An open end is None."""

    entries: tuple[Stack, ...]
    low: Any
    high: Any
    k: int = static()
    dtype: np.dtype = static()  # of the results
    names: Names | None = static()

    @staticmethod
    def read(components: Any, k: Any, low: Any, high: Any, dtype: Any) -> "Arguments":
        entries, names = read_components(components)
        if dtype is None:
            dtype = promote(_dtype_of(entries), strong_dtype(low), strong_dtype(high)) or np.float32
        low, high = (
            None if bound is None or (isinstance(bound, float) and bound == end) else real_array(name, bound)
            for name, bound, end in (("low", low, -np.inf), ("high", high, np.inf))
        )
        k = check_rank(k, count_components(entries))
        return Arguments(entries, low, high, k, check_dtype(dtype), names)

    @property
    def components(self) -> Any:
        """The entries, in a form that `read` takes."""
        return dict(zip(self.names.keys, self.entries, strict=True)) if self.names else self.entries

    def label(self, x: Array) -> Any:
        """From the components on the last axis: a dict, if they came in one."""
        return self.names.label(x) if self.names else x

    @property
    def _bounds(self) -> tuple[Any, Any]:
        low = np.asarray(-np.inf) if self.low is None else self.low
        return low, np.asarray(np.inf) if self.high is None else self.high

    @property
    def is_one_value(self) -> bool:
        """Whether the two bounds are known to be equal."""
        low, high = self._bounds
        return low is high or (is_concrete(low) and is_concrete(high) and bool(np.all(np.equal(low, high))))

    def _broadcast(self, stacks: tuple[Stack, ...]) -> tuple[int, ...]:
        shapes = list(dict.fromkeys(stack.batch_shape for stack in stacks))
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
        return self._broadcast(self.entries)

    def map_batch(self, function: Callable[[Any, int], Any]) -> "Arguments":
        """See `Blueprint.map_batch`."""
        low, high = (None if bound is None else function(bound, 0) for bound in (self.low, self.high))
        return self.replace(entries=tuple(x.map_batch(function) for x in self.entries), low=low, high=high)

    @property
    def working_dtype(self) -> np.dtype:
        """Results narrower than the components are rounded at the end. The window is rounded first."""
        return promote(self.dtype, _dtype_of(self.entries))

    def request(self) -> Request:
        dtype, is_open = self.working_dtype, (self.low is None, self.high is None)
        stacks, order = stack_alike(self.entries, dtype)
        batch = self._broadcast(stacks)
        if not all(map(_is_plainly_valid, stacks)):
            _check_parameters(self.components, dtype)
        _check_order(*self._bounds)
        low, high = cast(cast(self._bounds, self.dtype), dtype)
        starts = np.cumsum([0] + [entry.size * entry.copies for entry in self.entries]).tolist()
        runs = () if order == sorted(order) else tuple((starts[i], starts[i + 1]) for i in order)
        return Request(stacks, low, high, self.k, batch, is_open, runs)


def _dtype_of(entries: tuple[Stack, ...]) -> Any:
    return promote(*{entry.blueprint.dtype for entry in entries})


def _is_plainly_valid(stack: Stack) -> bool:
    """The quick check of a whole stack, which needs every array known and their axes to line up."""
    leaves = jax.tree.leaves(stack)
    lines_up = stack.layout != "stacked" or len({x.ndim for x in leaves}) == 1
    return lines_up and all(map(is_concrete, leaves)) and not stack.blueprint.find_fault()


def _check_parameters(entries: Any, dtype: Any) -> None:
    for key, entry in entries.items() if isinstance(entries, dict) else enumerate(entries):
        rounded = jax.tree.map(lambda x: cast(np.asarray(x), dtype) if is_concrete(x) else x, entry.blueprint)
        if fault := rounded.find_fault():
            raise ValueError(f"components[{key!r}]: {fault} in {dtype}. Correct that parameter.")


def _check_order(low: Any, high: Any) -> None:
    if is_concrete(low) and is_concrete(high):
        low, high = np.broadcast_arrays(np.asarray(low), np.asarray(high))
        if (faults := low > high).any():
            raise ValueError(
                f"low={low[faults][0]} is over high={high[faults][0]}{at_index(faults)}. Swap them."
            )
