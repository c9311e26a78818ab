"""Many independent components, held as groups of one family each so that each family is traced once.

A group has `size` members, and a member stands for `copies` iid components. Arrays that are "by member" or
"by component" have those on their first axis, in the order of the groups.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._batching.group import Group, concatenate, count_components
from jaxtos._families.discrete.lattice import whole_numbers_from
from jaxtos._families.family import Family
from jaxtos._families.traits import HasTraits, Trait
from jaxtos._jax.compiling import constant_results
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._jax.node import Node
from jaxtos._numerics.floats import number_or

T = TypeVar("T")


class Components(Node, HasTraits):
    """Independent components, with the ways to apply a function to all of them."""

    groups: tuple[Group, ...]

    @property
    def parts(self) -> tuple[Family, ...]:
        return tuple(group.members for group in self.groups)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(group.batch_shape for group in self.groups))

    @property
    def n(self) -> int:
        """The number of components, counting every copy."""
        return count_components(self.groups)

    def by_group(self, function: Callable[..., T], *points: Array) -> list[T]:
        """Returns `function(member, *points)` for every member, as a list with one pytree for each group.

        Its arrays have shape `(group.size, *shape)`, where `shape` is the broadcast of the points and the
        batch.
        """
        shape = jnp.broadcast_shapes(self.batch_shape, *(x.shape for x in points))
        return [group.apply(function, shape, points) for group in self.groups]

    def by_member(self, function: Callable[..., T], *points: Array) -> T:
        """Returns what `by_group` does, joined into one pytree of arrays of shape `(members, *shape)`."""
        return concatenate(self.by_group(function, *points))

    def by_component(
        self, function: Callable[..., Array], shared: object, own: Sequence[object], rows: object
    ) -> Array:
        """Returns `function(member, shared, own, rows)` for every component, with shape `(n, *shape)`.

        `rows` is one pytree by component, whose arrays have that shape too. `own` has a pytree for each
        group, by member. `shared` goes to every member as it is.
        """
        shape = jax.tree.leaves(rows)[0].shape[1:]

        def of_group(group: Group, own: object, start: int) -> Array:
            count = group.size * group.copies
            mine = jax.tree.map(
                lambda x: x[start : start + count].reshape(group.size, group.copies, *shape), rows
            )
            return group.apply(function, (group.copies, *shape), (shared,), (own, mine)).reshape(
                count, *shape
            )

        starts = [count_components(self.groups[:i]) for i in range(len(self.groups))]
        return concatenate([materialize_if_large(x) for x in map(of_group, self.groups, own, starts)])

    def by_presence(self, rows: Array, fill: Array | float) -> Array:
        """Returns `rows`, of shape `(n, ...)`, with `fill` wherever `where` has made the component absent."""
        masks = [group.present for group in self.groups if group.present is not None]
        if not masks:
            return rows
        present = jnp.concatenate(masks)
        return jnp.where(jnp.expand_dims(present, range(1, 1 + rows.ndim - present.ndim)), rows, fill)

    def atom_parameters(self) -> list[Array]:
        return [x for part in self.parts if Trait.ATOMS in part.traits for x in part.atom_parameters()]

    def has_infinite_part(self) -> Array | bool:
        found: Array | bool = False
        for group in self.groups:
            if any(part.members.has_infinite_part() is not False for part in group.by_family()):
                is_finite = group.apply(lambda x: jnp.logical_not(x.has_infinite_part()), group.batch_shape)
                found |= ~is_finite.all(0)
        return found

    def is_valid(self) -> Array:
        checks = self.by_group(lambda member: member.is_valid())
        return functools.reduce(jnp.logical_and, (x.all(0) for x in checks))


class OfGroups(Components, Family):
    """A scalar law whose value is that of one of its members, as that of a mixture or of Y is."""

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
        return number_or(atoms, low)  # an absent member's atoms may be NaN


def has_plain_parts(law: HasTraits) -> bool:
    """Returns whether no part of the law, at any depth, is a mixture or a nested law."""
    return all(not isinstance(part, OfGroups) and has_plain_parts(part) for part in law.parts)


def moving_supports(law: Components) -> list[tuple[Array, Array]]:
    """Returns a pair for each group: the starts and the ends of its members' supports, with derivatives."""
    return law.by_group(lambda member: member.moving_support())


def may_leave_gaps(law: Components) -> bool:
    """Returns whether the members' supports may leave a gap between them, as far as tracing can tell.

    They leave none if all that are not the whole line share an end, which no parameter moves.
    """
    ends = [
        [None if x is None or x.min() != x.max() else x.max() for x in support]
        for group, support in zip(law.groups, constant_results(moving_supports, law), strict=True)
        for _ in range(min(group.size, 2))
    ]
    bounded = [pair for pair in ends if pair != [-jnp.inf, jnp.inf]]
    is_shared = any(None not in side and len(set(side)) == 1 for side in zip(*bounded, strict=True))
    return len(bounded) > 1 and not is_shared
