"""What mixtures and order statistics share: a value that is one of their members'."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxtos._batching.group import Group, concatenate, count_components
from jaxtos._families.family import Family
from jaxtos._families.lattice import whole_numbers_from
from jaxtos._numerics.floats import number_or

T = TypeVar("T")


class OfGroups(Family):
    """A law whose value is that of one of its members."""

    groups: tuple[Group, ...]

    @property
    def parts(self) -> tuple[Family, ...]:
        return tuple(group.members for group in self.groups)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(group.batch_shape for group in self.groups))

    @property
    def n(self) -> int:
        return count_components(self.groups)

    def by_group(self, function: Callable[..., T], *points: Array) -> list[T]:
        """`function(member, *points)`, with each group's members on a new first axis."""
        shape = jnp.broadcast_shapes(self.batch_shape, *(x.shape for x in points))
        return [group.apply(function, shape, points) for group in self.groups]

    def by_member(self, function: Callable[..., T], *points: Array) -> T:
        return concatenate(self.by_group(function, *points))

    def by_presence(self, rows: Array, fill: Any) -> Array:
        """A row for each component, with `fill` where it is absent."""
        if self.groups[0].present is None:
            return rows
        present = jnp.concatenate([group.present for group in self.groups])  # type: ignore[misc]
        return jnp.where(jnp.expand_dims(present, range(1, 1 + rows.ndim - present.ndim)), rows, fill)

    def is_valid(self) -> Array:
        checks = self.by_group(lambda member: member.is_valid())
        return functools.reduce(jnp.logical_and, (x.all(0) for x in checks))

    def _join_supports(self, supports: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        starts, ends = concatenate(supports)
        return starts.min(0), ends.max(0)

    def support(self) -> tuple[Array, Array]:
        return self._join_supports(self.by_group(lambda member: member.support()))

    def moving_support(self) -> tuple[Array, Array]:
        return self._join_supports(moving_supports(self))

    def atoms(self, low: Array) -> Array:
        if self.is_whole:
            return whole_numbers_from(low)
        listed = [group.atoms(low) for group in self.groups if group.members.has_atoms]
        atoms = jnp.concatenate([Family.atoms(self, low), *listed])
        return number_or(atoms, low)  # those of an absent member


def moving_supports(law: OfGroups) -> list[tuple[Array, Array]]:
    return law.by_group(lambda member: member.moving_support())
