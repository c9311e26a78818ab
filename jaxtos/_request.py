"""From the user's components, rank and window to a solved `Problem`, with every error that can be known."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtos._checks import check_dtype, check_rank, real_array, strong_dtype, where
from jaxtos._components.collection import Entries
from jaxtos._components.group import Group
from jaxtos._components.reading import promote
from jaxtos._components.spec import cast, is_concrete
from jaxtos._law.order import Order, count_cells
from jaxtos._law.problem import Problem, Request, order_of, solve
from jaxtos._law.recurrence import MOST_CELLS
from jaxtos._numerics.compiling import compiled, jit
from jaxtos._numerics.node import Node, static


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
        return np.asarray(-np.inf) if self.low is None else self.low, np.asarray(
            np.inf
        ) if self.high is None else self.high

    def _broadcast(self, groups: tuple[Group, ...]) -> tuple[int, ...]:
        shapes, (low, high) = (
            list(dict.fromkeys(group.batch_shape for group in groups)),
            map(np.shape, self._bounds),
        )
        try:
            return np.broadcast_shapes(*shapes, low, high)
        except ValueError:
            raise ValueError(
                f"The batch shapes do not broadcast: components have {shapes}, "
                f"low has {low} and high has {high}. "
                "Reshape them so that they do."
            ) from None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._broadcast(self.entries.groups)

    def map_batch(self, function: Callable[[Any, int], Any]) -> "Arguments":
        """See `Spec.map_batch`."""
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
        return Request(stacks, low, high, self.k, batch)


def _check_order(low: Any, high: Any) -> None:
    if is_concrete(low) and is_concrete(high):
        low, high = np.broadcast_arrays(np.asarray(low), np.asarray(high))
        if (faults := low > high).any():
            raise ValueError(
                f"low={low[faults][0]} is over high={high[faults][0]}{where(faults)}. Swap them."
            )


@jit()
def _solve(request: Request) -> tuple[Problem, Array]:
    problem = solve(request)
    return problem, problem.is_sound


_order_of = compiled(order_of)


def structure_of(request: Request) -> Order:
    """The law with no values in it, for its static facts."""
    return _order_of.eval_shape(request)  # type: ignore[attr-defined]


def _explain(problem: Problem, needs_mass: bool) -> None:
    valid, precise, log_weight, low, high = map(
        np.asarray, (problem.is_valid, problem.is_precise, problem.log_weight, problem.low, problem.high)
    )

    def window(faults: np.ndarray) -> str:
        return f"low={low[faults][0]}, high={high[faults][0]}{where(faults)}"

    if not valid.all():
        raise ValueError(
            f"components do not define a law for {window(~valid)}. "
            "Check that each bijector is monotone over its "
            "base's support, that each cdf rises from 0 to 1, "
            "and that each nested window has positive probability."
        )
    if not precise.all():
        raise ValueError(
            f"The cdf of a component has run out of digits in {low.dtype} at {window(~precise)}. "
            "Use float64 or a "
            "family with exact tails, or give the class accurate `_log_cdf` and "
            "`_log_survival_function` methods."
        )
    if needs_mass:
        raise ValueError(
            f"The window {window(log_weight == -np.inf)} has probability zero. "
            "Widen it, or check the components' supports and k."
        )


def is_known(request: Request) -> bool:
    """Whether the request can be solved now, so that its faults can raise."""
    is_manual = jax.sharding.get_abstract_mesh().manual_axes
    return all(map(is_concrete, jax.tree.leaves(request))) and not is_manual


def check_cells(request: Request) -> None:
    groups, n = request.stacks.groups, request.stacks.count
    cells = count_cells(groups, min(request.k, n - request.k + 1))
    if cells > MOST_CELLS:
        raise ValueError(
            f"k={request.k} of {n:,} components needs {cells:,} cells, over the limit of {MOST_CELLS:,}. "
            "Use fewer components, a rank nearer one end, or a single tfd.Sample."
        )


def prepare(request: Request, *, needs_mass: bool = True) -> Problem:
    """Concrete arguments are solved at once, even inside a caller's `jit`, so that they can raise."""
    check_cells(request)
    with jax.core.eval_context() if is_known(request) else contextlib.nullcontext():
        problem, is_sound = _solve(request)
        if is_concrete(is_sound) and not np.asarray(is_sound).all():
            _explain(problem, needs_mass)
    return problem
