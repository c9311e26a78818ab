"""How the components depend on a shared factor: their stacks, for an array of its values."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import split_members
from jaxtos._batching.stack import Grouping, Stack, stack_groups
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.derived.copula import COUPLED
from jaxtos._families.edges import moved_inside
from jaxtos._jax.arrays import cast
from jaxtos._jax.internals import constant_types, run
from jaxtos._jax.node import Node, static
from jaxtos._jax.settings import check_x64


class HasFactor:
    """Marks the user's description of dependent components, which cannot be one entry among others."""


class Dependence(Node):
    factor: Blueprint

    is_symmetric = True  # see `Rule`
    can_slice = False

    @property
    def grouping(self) -> Grouping:
        """How the entries must be stacked, if that is fixed already."""
        return ()

    @abstractmethod
    def given(self, stacks: tuple[Stack, ...], z: Array) -> tuple[Stack, ...]:
        """The shape of z ends with the batch, and is the batch shape of the result."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.factor.batch_shape

    def reordered(self, positions: Callable[[], np.ndarray]) -> "Dependence":
        return self

    def cast(self, dtype: Any) -> "Dependence":
        return self.replace(factor=cast(self.factor, dtype))

    def _map_factor(self, function: Callable[[Any, int], Any]) -> Blueprint:
        return self.factor.map_batch(function) if self.factor and self.factor.can_slice else self.factor

    @abstractmethod
    def map_batch(self, function: Callable[[Any, int], Any]) -> "Dependence":
        """See `Blueprint.map_batch`. Unless it `can_slice`, some of its batch is in none of its arrays."""


class GaussianCopula(Dependence):
    loadings: Array  # with the components, or one for them all, on the last axis

    can_slice = True
    is_symmetric = property(lambda self: self.loadings.shape[-1] == 1)  # type: ignore[assignment]

    def given(self, stacks: tuple[Stack, ...], z: Array) -> tuple[Stack, ...]:
        def couple(stack: Stack, loading: Array) -> Stack:
            own = {"loading": stack.laid_out(loading), "factor": stack.laid_out(z[..., None])}
            return stack.replace(blueprint=Blueprint({"base": stack.blueprint, **own}, COUPLED))

        loadings = (
            [self.loadings] * len(stacks) if self.is_symmetric else split_members(self.loadings, stacks, -1)
        )
        return tuple(map(couple, map(Stack.members_first, stacks), loadings))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loadings.shape[:-1]

    def reordered(self, positions: Callable[[], np.ndarray]) -> Dependence:
        return self if self.is_symmetric else self.replace(loadings=self.loadings[..., positions()])

    def cast(self, dtype: Any) -> Dependence:
        return cast(self, dtype)

    def map_batch(self, function: Callable[[Any, int], Any]) -> Dependence:
        return GaussianCopula(self._map_factor(function), function(self.loadings, 1))


@dataclasses.dataclass(frozen=True)
class Recording:
    """A user's function from one value of the factor to the entries, as a traced program."""

    program: Any = dataclasses.field(compare=False)
    key: Any  # equal for equal programs, so that a new closure compiles nothing
    structure: Any
    grouping: Grouping
    dtype: np.dtype  # of its argument
    has_x64: bool  # whether that setting was on


class RecordedDependence(Dependence):
    """The request's own stacks then hold shapes alone, and no values."""

    constants: list[Any]  # any axes before those that were recorded are batch axes
    recording: Recording = static()
    edge_step: Array | None = None  # see `moved_inside`

    @property
    def grouping(self) -> Grouping:
        return self.recording.grouping

    def cast(self, dtype: Any) -> Dependence:
        check_x64(self.recording.has_x64, "This Dependent")
        return super().cast(dtype)

    def _map_constants(self, function: Callable[[Any, int], Any]) -> list[Any]:
        return [
            function(x, kind.ndim)
            for x, kind in zip(self.constants, constant_types(self.recording.program), strict=True)
        ]

    def map_batch(self, function: Callable[[Any, int], Any]) -> Dependence:
        return self.replace(factor=self._map_factor(function), constants=self._map_constants(function))

    def given(self, stacks: tuple[Stack, ...], z: Array) -> tuple[Stack, ...]:
        types = constant_types(self.recording.program)

        def of_element(z: Array, index: list[Array]) -> tuple[Stack, ...]:
            constants = self._map_constants(
                lambda x, rank: _element(index, 0, x, rank) if x.ndim > rank else x
            )
            constants = [
                x if x.dtype == kind.dtype else x.astype(kind.dtype)
                for x, kind in zip(constants, types, strict=True)
            ]
            leaves = run(self.recording.program, constants, z.astype(self.recording.dtype))
            found = stack_groups(self.recording.structure.unflatten(leaves), self.grouping, z.dtype)
            found = found if self.edge_step is None else moved_inside(found, self.edge_step)
            found = tuple(
                x.one_by_one() if x.size < like.size else x for x, like in zip(found, stacks, strict=True)
            )
            return tuple(
                x.map_batch(functools.partial(_element, index, x.layout == "stacked")) for x in found
            )

        def unravel(stack: Stack) -> Stack:
            lead = int(stack.layout == "stacked")

            def restore(x: Array) -> Array:
                x = jnp.moveaxis(x, 0, lead)
                return x.reshape(*x.shape[:lead], *z.shape, *x.shape[lead + 1 :])

            return jax.tree.map(restore, stack)

        index = [lax.broadcasted_iota(np.int32, z.shape, axis).ravel() for axis in range(z.ndim)]
        return tuple(map(unravel, jax.vmap(of_element)(z.ravel(), index)))


def _element(index: list[Array], lead: int, x: Array, rank: int) -> Array:
    """One batch element of an array, which has `lead` axes before its batch and `rank` after."""
    x = jnp.expand_dims(x, range(lead, max(lead, 2 * lead + rank - x.ndim)))
    batch = x.shape[lead : x.ndim - rank]
    places = [0 if size == 1 else i for size, i in zip(batch, index[len(index) - len(batch) :], strict=True)]
    return x[*[slice(None)] * lead, *places]
