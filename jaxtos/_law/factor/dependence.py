"""How the components depend on a shared factor: their stacks, for an array of its values.

An average needs the components at many values of the factor at once. So those values become batch axes of the
stacks, and the rules see only a larger batch of independent components.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import split_members
from jaxtos._batching.stack import Grouping, Stack, stack_groups
from jaxtos._families.blueprint import BatchMap, Blueprint
from jaxtos._families.boundaries import moved_inside
from jaxtos._families.derived.copula import COUPLED
from jaxtos._jax.arrays import cast
from jaxtos._jax.node import Node, static
from jaxtos._jax.recording import Recording
from jaxtos._jax.settings import check_x64


class HasFactor:
    """Marks the user's description of dependent components, which cannot be one entry among others."""


class Dependence(Node):
    """The law of a factor, and the way from its values to the components' parameters."""

    factor: Blueprint

    is_symmetric = True  # whether it treats all components alike, as in `Rule.is_symmetric`
    can_slice = False  # whether slicing its arrays with `map_batch` slices the whole batch
    makes_stacks = False  # whether `given` makes the parameters, and takes only shapes from its stacks

    @property
    def grouping(self) -> Grouping:
        """Which entries must be stacked together, if that is fixed already, and otherwise ()."""
        return ()

    @abstractmethod
    def given(self, stacks: tuple[Stack, ...], z: Array) -> tuple[Stack, ...]:
        """Returns the stacks of the components, given that the factor is z.

        The shape of z ends with the batch, and is the batch shape of the result.
        """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.factor.batch_shape

    def reordered(self, positions: Callable[[], np.ndarray]) -> "Dependence":
        """Returns the same dependence for the components after stacking. See `Rule.reordered`."""
        return self

    def hidden_parameters(self) -> list[Array]:
        """Returns the arrays from which `given` computes parameters of the components."""
        return []

    def with_boundary_step(self, step: Array) -> "Dependence":
        """Returns a copy whose `given` applies `moved_inside`, by this step, to what it computes."""
        return self

    def cast(self, dtype: np.dtype) -> "Dependence":
        """Returns a copy whose factor, and any loadings, have this dtype."""
        return self.replace(factor=cast(self.factor, dtype))

    def _map_factor(self, function: BatchMap) -> Blueprint:
        return self.factor.map_batch(function) if self.factor and self.factor.can_slice else self.factor

    @abstractmethod
    def map_batch(self, function: BatchMap) -> "Dependence":
        """Returns a copy with `function(array, event_ndim)` in place of each array that has batch axes.

        Unless `can_slice`, `given` may make batch axes that no array has.
        """


class GaussianCopula(Dependence):
    """Components that keep their own laws, and whose normal scores load on one normal factor."""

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

    def cast(self, dtype: np.dtype) -> Dependence:
        return cast(self, dtype)

    def map_batch(self, function: BatchMap) -> Dependence:
        return GaussianCopula(self._map_factor(function), function(self.loadings, 1))


class RecordedDependence(Dependence):
    """The user's function from one value of the factor to the entries, as a recorded program."""

    constants: list[Array]  # any axes before those that were recorded are batch axes
    recording: Recording[tuple[Stack, ...]] = static()
    recorded_grouping: Grouping = static()
    boundary_step: Array | None = None  # see `moved_inside`

    makes_stacks = True

    @property
    def grouping(self) -> Grouping:
        return self.recorded_grouping

    def hidden_parameters(self) -> list[Array]:
        return self.constants

    def with_boundary_step(self, step: Array) -> Dependence:
        return self.replace(boundary_step=step)

    def cast(self, dtype: np.dtype) -> Dependence:
        check_x64(self.recording.has_x64, "This Dependent")
        return super().cast(dtype)

    def _map_constants(self, function: BatchMap) -> list[Array]:
        return [
            function(x, kind.ndim)
            for x, kind in zip(self.constants, self.recording.constant_types, strict=True)
        ]

    def map_batch(self, function: BatchMap) -> Dependence:
        return self.replace(factor=self._map_factor(function), constants=self._map_constants(function))

    def given(self, stacks: tuple[Stack, ...], z: Array) -> tuple[Stack, ...]:
        def of_element(z: Array, index: list[Array]) -> tuple[Stack, ...]:
            constants = self._map_constants(
                lambda x, ndim: _element(index, 0, x, ndim) if x.ndim > ndim else x
            )
            found = stack_groups(self.recording(constants, z), self.grouping, z.dtype)
            found = found if self.boundary_step is None else moved_inside(found, self.boundary_step)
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


def _element(index: list[Array], lead: int, x: Array, ndim: int) -> Array:
    """Returns the batch element of x at `index`, which has an integer for each batch axis.

    The array has `lead` axes before its batch and `ndim` after, and its batch axes broadcast.
    """
    x = jnp.expand_dims(x, range(lead, max(lead, 2 * lead + ndim - x.ndim)))
    batch = x.shape[lead : x.ndim - ndim]
    places = [0 if size == 1 else i for size, i in zip(batch, index[len(index) - len(batch) :], strict=True)]
    return x[*[slice(None)] * lead, *places]
