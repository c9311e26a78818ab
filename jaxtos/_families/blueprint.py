"""A distribution taken apart into arrays and static structure, which is how it enters `jit`.

An adapter reads the user's object into a `Blueprint`, a pytree whose leaves are the parameters as they were
given. Those can be checked, sliced and stacked without knowing the law. The `Family` is built from them only
inside the compiled program, so new values of the parameters compile nothing.
"""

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
    """The static part of a distribution: its name, the conditions on its parameters, and how to build it.

    `make` takes a blueprint's arguments as keywords, and returns the built object, most often a `Family`.
    """

    name: str
    make: Callable[..., Any]
    requirements: tuple[Requirement, ...] = ()
    event_ndims: tuple[tuple[str, int], ...] = ()  # the trailing axes of a parameter that are not batch
    deferred: tuple[str, ...] = ()  # arguments that `make` receives unbuilt
    fixed_shape: tuple[int, ...] = ()  # a batch shape that no argument shows
    checks_parts: bool = False  # whether the family's own `is_valid` answers for its parts' requirements

    def event_ndim(self, parameter: str) -> int:
        """Returns how many of the named parameter's last axes are not batch axes, which is 0 for most."""
        return dict(self.event_ndims).get(parameter, 0)

    def __reduce_ex__(self, protocol: Any) -> Any:
        key = next((key for key, kind in _NAMED.items() if kind is self), None)
        return super().__reduce_ex__(protocol) if key is None else (_look_up, (key,))


_NAMED: dict[str, Kind] = {}


def _look_up(key: str) -> Kind:
    return _NAMED[key]


def named(kind: Kind, key: str = "") -> Kind:
    """Registers a constant kind under its name, or under `key`, and returns it.

    The kind is then pickled as that name, whatever functions it holds.
    """
    assert _NAMED.setdefault(key or kind.name, kind) is kind
    return kind


def _each(argument: Any) -> tuple[Any, ...]:
    """Returns the items of a blueprint's argument as a tuple, which is empty for None."""
    return () if argument is None else argument if isinstance(argument, tuple) else (argument,)


def _without(shape: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    """Returns `shape` less its last `ndim` axes."""
    return shape[: max(len(shape) - ndim, 0)]


class Blueprint(Node):
    """A law that is not yet built: the arguments for `kind.make`, by name.

    Each argument is an array, None, a `Blueprint` or a tuple of them.
    """

    arguments: dict[str, Any]
    kind: Kind = static()
    dtype: Any = static(default=None)  # the distribution's own floating dtype, if it has one

    def _items(self) -> Iterator[tuple[str, Any]]:
        """Yields each array or blueprint among the arguments with its name, taking tuples apart."""
        return ((name, item) for name, argument in self.arguments.items() for item in _each(argument))

    def parts(self) -> list[tuple[str, "Blueprint"]]:
        """Returns the blueprints that are arguments of this one, each with the argument's name."""
        return [(name, x) for name, x in self._items() if isinstance(x, Blueprint)]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the arguments' batch axes broadcast to. It raises a ValueError if they do not."""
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
        """Whether the arrays show the whole batch shape, at any depth, so that `map_batch` may be used."""
        return not self.kind.fixed_shape and all(part.can_slice for _, part in self.parts())

    def _map(self, function: Callable[[str, Any], Any]) -> dict[str, Any]:
        """Returns the arguments with each item replaced by `function(name, item)`. None stays None."""

        def of(name: str, argument: Any) -> Any:
            if isinstance(argument, tuple):
                return tuple(function(name, item) for item in argument)
            return None if argument is None else function(name, argument)

        return {name: of(name, argument) for name, argument in self.arguments.items()}

    def build(self) -> Any:
        """Returns what `kind.make` makes of the arguments, after building any parts that are not deferred."""

        def built(name: str, item: Any) -> Any:
            return item.build() if isinstance(item, Blueprint) and name not in self.kind.deferred else item

        return self.kind.make(**self._map(built))

    def map_batch(self, function: BatchMap, ndim: int = 0) -> "Blueprint":
        """Returns a copy in which each array, at any depth, is replaced by `function(array, event_ndim)`.

        `event_ndim` counts the array's last axes that are not batch axes, with `ndim` more for an enclosing
        blueprint's. It raises a TypeError unless the blueprint `can_slice`.
        """
        if self.kind.fixed_shape:
            raise TypeError(f"A {self.kind.name} cannot be sliced. Slice its parameters and build it again.")

        def mapped(name: str, item: Any) -> Any:
            inner = ndim + self.kind.event_ndim(name)
            return item.map_batch(function, inner) if isinstance(item, Blueprint) else function(item, inner)

        return self.replace(arguments=self._map(mapped))

    def _checked_parts(self) -> list[tuple[str, "Blueprint"]]:
        return [] if self.kind.checks_parts else self.parts()

    def _requirements(self) -> Iterator[tuple[Requirement, Any]]:
        """Yields each requirement with its parameter's value, skipping parameters that were not given."""
        present = (
            (requirement, self.arguments.get(requirement.parameter)) for requirement in self.kind.requirements
        )
        return ((requirement, value) for requirement, value in present if value is not None)

    def is_valid(self) -> Array:
        """Returns booleans that broadcast to the batch: whether it and its parts meet their requirements."""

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
        """Returns the first requirement that concrete arguments break, in words and with any remedy.

        It returns None if there is none. A requirement that needs a traced argument is skipped.
        """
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
