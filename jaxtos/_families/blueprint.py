"""A distribution taken apart into arrays and static structure, which is how it enters `jit`."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.requirements import Requirement
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.node import Node, static

# Takes an array, which may be NumPy's, and the number of its last axes that are not batch axes.
BatchMap = Callable[[Any, int], Any]


@dataclasses.dataclass(frozen=True)
class Kind:
    """The static part of a distribution."""

    name: str
    make: Callable[..., Any]
    requirements: tuple[Requirement, ...] = ()
    event_ndims: tuple[tuple[str, int], ...] = ()  # the trailing axes of a parameter that are not batch
    deferred: tuple[str, ...] = ()  # arguments that `make` receives unbuilt
    fixed_shape: tuple[int, ...] = ()  # a batch shape that no argument shows
    checks_parts: bool = False  # whether the family's own `is_valid` answers for its parts' requirements

    def event_ndim(self, parameter: str) -> int:
        return dict(self.event_ndims).get(parameter, 0)

    def __reduce_ex__(self, protocol: Any) -> Any:
        key = next((key for key, kind in _NAMED.items() if kind is self), None)
        return super().__reduce_ex__(protocol) if key is None else (_look_up, (key,))


_NAMED: dict[str, Kind] = {}


def _look_up(key: str) -> Kind:
    return _NAMED[key]


def named(kind: Kind, key: str = "") -> Kind:
    """Lets a constant kind be pickled by its name, or by `key`, whatever functions it holds."""
    assert _NAMED.setdefault(key or kind.name, kind) is kind
    return kind


def _each(argument: Any) -> tuple[Any, ...]:
    return () if argument is None else argument if isinstance(argument, tuple) else (argument,)


def _without(shape: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    return shape[: max(len(shape) - ndim, 0)]


class Blueprint(Node):
    """Each argument is an array, None, a `Blueprint` or a tuple of them."""

    arguments: dict[str, Any]
    kind: Kind = static()
    dtype: Any = static(default=None)  # the distribution's own floating dtype, if it has one

    def _items(self) -> Iterator[tuple[str, Any]]:
        return ((name, item) for name, argument in self.arguments.items() for item in _each(argument))

    def parts(self) -> list[tuple[str, "Blueprint"]]:
        return [(name, x) for name, x in self._items() if isinstance(x, Blueprint)]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        whole = [(name, x.batch_shape if isinstance(x, Blueprint) else x.shape) for name, x in self._items()]
        shapes = [(name, _without(shape, self.kind.event_ndim(name))) for name, shape in whole]
        try:
            return np.broadcast_shapes(self.kind.fixed_shape, *(shape for _, shape in shapes))
        except ValueError:
            raise ValueError(
                f"The parameters of {self.kind.name} have the batch shapes {shapes}, which do not broadcast. "
                "Give them shapes that do."
            ) from None

    @property
    def is_elementwise(self) -> bool:
        """Whether every argument is known to hold one number for each batch element."""
        is_opaque = self.kind.event_ndims or self.kind.fixed_shape or self.kind.deferred
        return not is_opaque and all(part.is_elementwise for _, part in self.parts())

    @property
    def can_slice(self) -> bool:
        return not self.kind.fixed_shape and all(part.can_slice for _, part in self.parts())

    def _map(self, function: Callable[[str, Any], Any]) -> dict[str, Any]:
        def of(name: str, argument: Any) -> Any:
            if isinstance(argument, tuple):
                return tuple(function(name, item) for item in argument)
            return None if argument is None else function(name, argument)

        return {name: of(name, argument) for name, argument in self.arguments.items()}

    def build(self) -> Any:
        def built(name: str, item: Any) -> Any:
            return item.build() if isinstance(item, Blueprint) and name not in self.kind.deferred else item

        return self.kind.make(**self._map(built))

    def map_batch(self, function: BatchMap, ndim: int = 0) -> "Blueprint":
        """Replaces each array by `function(array, the number of its axes that are not batch)`."""
        if self.kind.fixed_shape:
            raise TypeError(f"A {self.kind.name} cannot be sliced. Slice its parameters and build it again.")

        def mapped(name: str, item: Any) -> Any:
            inner = ndim + self.kind.event_ndim(name)
            return item.map_batch(function, inner) if isinstance(item, Blueprint) else function(item, inner)

        return self.replace(arguments=self._map(mapped))

    def _checked_parts(self) -> list[tuple[str, "Blueprint"]]:
        return [] if self.kind.checks_parts else self.parts()

    def _requirements(self) -> Iterator[tuple[Requirement, Any]]:
        present = (
            (requirement, self.arguments.get(requirement.parameter)) for requirement in self.kind.requirements
        )
        return ((requirement, value) for requirement, value in present if value is not None)

    def is_valid(self) -> Array:
        """Whether each batch element keeps the requirements."""

        def over_events(holds: Array, ndim: int) -> Array:
            return holds.all(tuple(range(len(_without(holds.shape, ndim)), holds.ndim)))

        ndim = self.kind.event_ndim
        outcomes = [
            (requirement, requirement.holds(x, self.arguments)) for requirement, x in self._requirements()
        ]
        checks = [
            over_events(holds, ndim(requirement.parameter) - requirement.reduces)
            for requirement, holds in outcomes
        ]
        inner = [over_events(part.is_valid(), ndim(name)) for name, part in self._checked_parts()]
        return functools.reduce(jnp.logical_and, checks + inner, jnp.array(True))

    def find_fault(self) -> str | None:
        """The first requirement that concrete arguments break, in words, with any remedy that it knows."""
        arrays = {name: x for name, x in self.arguments.items() if hasattr(x, "shape") and is_concrete(x)}
        known = {name: np.asarray(x) for name, x in arrays.items()}
        for requirement, _ in self._requirements():
            try:
                with np.errstate(all="ignore"):
                    holds = np.asarray(requirement.holds(known[requirement.parameter], known))
            except KeyError:  # it needs a traced argument
                continue
            if not holds.all():
                value = known[requirement.parameter]
                shown = (value if requirement.reduces else np.broadcast_to(value, holds.shape))[~holds][0]
                fault = f"{self.kind.name} has {requirement.parameter}={shown}"
                fault += f", which must be {requirement.wording}"
                return f"{fault} ({requirement.at_zero})" if requirement.at_zero and shown == 0 else fault
        faults = (part.find_fault() for _, part in self._checked_parts())
        return next(filter(None, faults), None)
