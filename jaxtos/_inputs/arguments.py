"""The user's components, rank and window, checked and made into a `Request`."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtos._adapters.components import Names, read_components
from jaxtos._adapters.infinite import mark_infinities
from jaxtos._batching.aligning import align_entries, aligner
from jaxtos._batching.group import count_components
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.intervals import OpenEnds
from jaxtos._inputs.checks import check_dtype, real_array
from jaxtos._inputs.dependent import Dependent
from jaxtos._inputs.joint import spell, with_event
from jaxtos._inputs.ranking import read_ranks, read_rule, with_index
from jaxtos._jax.arrays import broadcast_batch, cast, promote, strong_dtype
from jaxtos._jax.concrete import at_index, is_concrete, show
from jaxtos._jax.node import Node, static
from jaxtos._jax.settings import check_x64
from jaxtos._law.factor.dependence import Dependence
from jaxtos._law.request import Request, arrange
from jaxtos._law.solving import check_size
from jaxtos._rules.joint.law import Ranks
from jaxtos._rules.rule import Rule

_SHOWN = 6  # names or families, in a repr


class Arguments(Node):
    """The checked arguments, still one entry at a time. An open end is None."""

    entries: tuple[Stack, ...]
    low: Any
    high: Any
    rule: Rule
    dependence: Dependence | None
    dtype: np.dtype = static()  # of the results
    names: Names | None = static()

    @staticmethod
    def read(
        components: Any,
        k: Any,
        low: Any,
        high: Any,
        dtype: Any,
        where: Any = None,
        index: Any = None,
        *,
        has_several_ranks: bool = False,
    ) -> "Arguments":
        if isinstance(components, Dependent):
            entries, dependence, names = components._entries, components._dependence, components._names
        else:
            (entries, names), dependence = read_components(components), None
        if not (dependence and dependence.makes_stacks):
            mark = functools.partial(mark_infinities, may_be_padded=where is not None)
            entries = tuple(x.replace(blueprint=mark(x.blueprint)) for x in entries)
        if dtype is None:
            dtype = promote(_dtype_of(entries), strong_dtype(low), strong_dtype(high)) or np.float32
        written = low, high
        low, high = (
            None if bound is None or (isinstance(bound, float) and bound == end) else real_array(name, bound)
            for name, bound, end in (("low", low, -np.inf), ("high", high, np.inf))
        )
        n = count_components(entries)
        rule = (read_ranks if has_several_ranks else read_rule)(k, where, n, names)
        if index is not None:
            rule = with_index(rule, index, n, names)
        elif entries[0].copies == n and (not dependence or dependence.is_symmetric):
            rule = rule.for_iid()
        if isinstance(rule, Ranks):
            low, high = (
                None if x is None else _by_rank(name, x, rule.event_shape[0])
                for name, x in (("low", low), ("high", high))
            )
            rule = rule.replace(spelling=spell(written, (low, high), len(rule.ranks)))
        return Arguments(entries, low, high, rule, dependence, check_dtype(dtype), names)

    @property
    def n(self) -> int:
        return count_components(self.entries)

    @property
    def components(self) -> Any:
        """The entries, in a form that `read` takes."""
        if self.dependence:
            return Dependent.tree_unflatten(self.names, (self.entries, self.dependence))
        return dict(zip(self.names.keys, self.entries, strict=True)) if self.names else self.entries

    def describe(self) -> str:
        """One line, for a repr."""
        kinds = [*dict.fromkeys(entry.blueprint.kind.name for entry in self.entries)]
        words = [*map(repr, self.names.keys)] if self.names else kinds
        listed = ", ".join(words[:_SHOWN] + ["..."] * (len(words) > _SHOWN))
        fields = [
            f"{self.n} {'dependent ' if self.dependence else ''}component{'s' * (self.n != 1)} [{listed}]",
            str(self.rule),
        ]
        fields += [
            f"{name}={show(x)}" for name, x in (("low", self.low), ("high", self.high)) if x is not None
        ]
        with contextlib.suppress(AttributeError, ValueError):  # the leaves of a pytree can be anything
            fields += [f"batch_shape={self.batch_shape}"] * bool(self.batch_shape)
        return ", ".join([*fields, f"dtype={self.dtype}"])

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

    @property
    def is_finite_point(self) -> bool:
        """Whether the bounds are known to be equal, and not known to be infinite anywhere."""
        return self.is_one_value and not (is_concrete(self.low) and np.isinf(np.asarray(self.low)).any())

    def _broadcast(self, stacks: tuple[Stack, ...]) -> tuple[int, ...]:
        shapes = list(dict.fromkeys(stack.batch_shape for stack in stacks))
        shapes += [self.dependence.batch_shape] if self.dependence else []
        low, high = (np.shape(x)[: -1 if self.rule.event_shape else None] for x in self._bounds)
        try:
            return np.broadcast_shapes(*shapes, low, high, self.rule.batch_shape)
        except ValueError:
            names = "k and where" if self.rule.chosen is None else "k, where and index"
            ranks = f", {names} have {self.rule.batch_shape}" if self.rule.batch_shape else ""
            raise ValueError(
                f"The batch shapes do not broadcast: components have {shapes}{ranks}, "
                f"low has {low} and high has {high}. Reshape them so that they do."
            ) from None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._broadcast(self.entries)

    def map_batch(self, function: Callable[[Any, int], Any]) -> "Arguments":
        """See `Blueprint.map_batch`."""
        if self.dependence and not self.dependence.can_slice:
            raise TypeError("A law of a Dependent cannot be sliced. Slice its parameters and build it again.")
        return self._map_others(function, tuple(x.map_batch(function) for x in self.entries))

    def aligned(self, batch_ndim: int) -> "Arguments":
        """See `aligner`."""
        return self._map_others(aligner(batch_ndim), align_entries(self.entries, batch_ndim))

    def _map_others(self, function: Callable[[Any, int], Any], entries: tuple[Stack, ...]) -> "Arguments":
        low, high = (
            None if x is None else function(x, len(self.rule.event_shape)) for x in (self.low, self.high)
        )
        rule, dependence = (
            self.rule.map_batch(function),
            self.dependence and self.dependence.map_batch(function),
        )
        return self.replace(entries=entries, low=low, high=high, rule=rule, dependence=dependence)

    @property
    def working_dtype(self) -> np.dtype:
        """Results narrower than the components are rounded at the end. The window is rounded first."""
        return promote(self.dtype, _dtype_of(self.entries))

    @property
    def is_open(self) -> OpenEnds:
        return self.low is None, self.high is None

    def request(self) -> Request:
        check_x64(self.dtype == np.float64, "This law")
        dtype, is_open = self.working_dtype, self.is_open
        rule = cast(self.rule, dtype).for_window(self.n, is_open, lambda: self.is_one_value)
        if not rule.is_symmetric:
            check_size(rule.size(self.n).total_states, self.n)  # before any copies are listed
        if rule.chosen is not None:  # even the whole line has a mass under 1
            is_open = (False, False)
        dependence = self.dependence and self.dependence.cast(dtype)
        stacks, rule, dependence, runs = arrange(self.entries, dtype, rule, dependence)
        batch = self._broadcast(stacks)
        if not (dependence and dependence.makes_stacks) and not all(map(_is_plainly_valid, stacks)):
            self._check_parameters(batch)
        _check_order(*self._bounds)
        low, high = cast(cast(self._bounds, self.dtype), dtype)
        request = Request(stacks, low, high, rule, dependence, batch, is_open, runs)
        return with_event(request, self._bounds, self.dtype) if isinstance(rule, Ranks) else request

    def _check_parameters(self, batch: tuple[int, ...]) -> None:
        dtype, where, start = self.working_dtype, self.rule.where, 0
        for key, entry in zip(
            self.names.keys if self.names else itertools.count(), self.entries, strict=False
        ):
            blueprint = jax.tree.map(
                lambda x: cast(np.asarray(x), dtype) if is_concrete(x) else x, entry.blueprint
            )
            start += (count := entry.size * entry.copies)
            if where is not None:
                if not (is_concrete(where) and blueprint.can_slice):
                    continue
                present = np.broadcast_to(np.asarray(where) != 0, (*batch, self.n))[
                    ..., start - count : start
                ]
                blueprint = _only(present if entry.layout == "trailing" else present.any(-1), blueprint)
            if fault := blueprint.find_fault():
                raise ValueError(f"components[{key!r}]: {fault} in {dtype}. Correct that parameter.")


def _only(present: Any, blueprint: Blueprint) -> Blueprint:
    def keep(x: Any, ndim: int) -> Any:
        return broadcast_batch(x, present.shape, ndim)[present] if is_concrete(x) else x

    return blueprint.map_batch(keep)


def _by_rank(name: str, bound: Any, count: int) -> Any:
    if bound.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} has the shape {bound.shape}. Give it a last axis of length {count}, one for each rank."
        )
    return broadcast_batch(bound, bound.shape[:-1], 1)


def _dtype_of(entries: tuple[Stack, ...]) -> Any:
    return promote(*{entry.blueprint.dtype for entry in entries})


def _is_plainly_valid(stack: Stack) -> bool:
    """The quick check of a whole stack, which needs every array known and their axes to line up."""
    leaves = jax.tree.leaves(stack)
    lines_up = stack.layout != "stacked" or len({x.ndim for x in leaves}) == 1
    return lines_up and all(map(is_concrete, leaves)) and not stack.blueprint.find_fault()


def _check_order(low: Any, high: Any) -> None:
    if is_concrete(low) and is_concrete(high):
        low, high = np.broadcast_arrays(np.asarray(low), np.asarray(high))
        if (faults := low > high).any():
            raise ValueError(
                f"low={low[faults][0]} is over high={high[faults][0]}{at_index(faults)}. Swap them."
            )
