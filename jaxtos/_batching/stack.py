"""Stacks the blueprints that have one structure, so that compile time follows the number of families.

`group_alike` finds the entries that are alike, and `stack_groups` stacks their arrays, in NumPy where it can.
Inside the compiled program, `build_groups` turns each stack into a `Group`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import Group, Layout, first_member, split_members
from jaxtos._batching.union import unite_families
from jaxtos._families.blueprint import BatchMap, Blueprint
from jaxtos._jax.arrays import cast
from jaxtos._jax.compiling import compiled
from jaxtos._jax.concrete import is_on_one_device
from jaxtos._jax.derivatives import frozen_unless
from jaxtos._jax.node import Node, static

Grouping = tuple[tuple[int, ...], ...]  # for each stack, the positions of its entries


class Stack(Node):
    """A `Group` that is not yet built. `layout`, `size` and `copies` mean what they do there.

    Each of the user's entries is read as one, and `stack_groups` then merges those that are alike.
    """

    blueprint: Blueprint
    layout: Layout = static(default="single")
    size: int = static(default=1)
    copies: int = static(default=1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch shape of one member, without the axis of members."""
        if self.layout == "stacked":
            return first_member(self.blueprint).batch_shape
        return self.blueprint.batch_shape[: -1 if self.layout == "trailing" else None]

    def map_batch(self, function: BatchMap) -> "Stack":
        """Returns the stack after `Blueprint.map_batch`. A trailing axis of members is no batch axis."""
        return self.replace(blueprint=self.blueprint.map_batch(function, int(self.layout == "trailing")))

    def is_valid(self, present: Array | None = None) -> Array:
        """Returns booleans that broadcast to the batch: whether every member's parameters are valid.

        `present` has the members on its last axis, and exempts those for which it is false.
        """
        blueprint = jax.tree.map(jnp.asarray, self.blueprint)
        if self.layout == "stacked":
            by_member = jnp.moveaxis(jax.vmap(Blueprint.is_valid)(blueprint), 0, -1)
        else:
            by_member = blueprint.is_valid()[..., *[None] * (self.layout == "single")]
        return jnp.atleast_1d(by_member if present is None else by_member | ~present).all(-1)

    def members_first(self) -> "Stack":
        """Returns the stack with a trailing axis of members moved to the front, if its blueprint allows.

        A short last axis is not vectorised.
        """
        if self.layout != "trailing" or not self.blueprint.is_elementwise:
            return self

        def move(x: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], self.size)), -1, 0)

        return self.replace(blueprint=jax.tree.map(move, self.blueprint), layout="stacked")

    def one_by_one(self) -> "Stack":
        """Returns a stack of the same components, in which each copy is a member of its own."""
        if self.copies == 1:
            return self
        rows = jax.tree.map(lambda x: x if self.layout == "stacked" else x[None], self.blueprint)
        return Stack(
            jax.tree.map(lambda x: x.repeat(self.copies, 0), rows), "stacked", self.size * self.copies
        )

    def laid_out(self, x: Array) -> Array:
        """Returns x with its last axis where this stack has its members, or dropped for a single member.

        That axis has one value for each member, or one for all.
        """
        if self.layout == "stacked":
            return jnp.broadcast_to(jnp.moveaxis(x, -1, 0), (self.size, *x.shape[:-1]))
        return x if self.layout == "trailing" else x[..., 0]

    def frozen_unless(self, present: Array) -> "Stack":
        """Returns the same stack, in which the parameters of an absent member get a derivative of zero.

        `present` has the members on its last axis. A stack that cannot be sliced is returned as it is.
        """
        present, lead = self.laid_out(present), int(self.layout == "stacked")

        def freeze(x: Array, ndim: int) -> Array:
            moves = present[..., *[None] * (ndim - (self.layout == "trailing"))]
            most = max(x.ndim, moves.ndim)
            moves, x = (jnp.expand_dims(y, range(lead, lead + most - y.ndim)) for y in (moves, x))
            return frozen_unless(moves, x)

        return self.map_batch(freeze) if self.blueprint.can_slice else self

    def build(self) -> Group:
        """Returns the `Group` of the members' built families."""
        stack = jax.tree.map(jnp.asarray, self).members_first()
        make = jax.vmap(Blueprint.build) if stack.layout == "stacked" else Blueprint.build
        return Group(make(stack.blueprint), stack.layout, self.size, self.copies)


_stack_on_any_mesh = compiled(jnp.stack)


def _stack_arrays(values: Sequence[Any], dtype: np.dtype) -> Any:
    """Returns the arrays stacked on a new first axis in `dtype`, by NumPy if all are on one device."""
    if all(map(is_on_one_device, values)):
        return cast(np.stack([np.asarray(x) for x in values]), dtype)
    return _stack_on_any_mesh(cast(values, dtype))


def group_alike(entries: Sequence[Stack]) -> Grouping:
    """Returns the entries' positions, in one tuple for each set of entries that can be stacked.

    Those have the same structure and shapes. An entry with a trailing layout stays alone, and one with no
    components is left out.
    """
    groups: dict[Any, list[int]] = {}
    for i, entry in ((i, x) for i, x in enumerate(entries) if x.size * x.copies):
        leaves, structure = jax.tree.flatten(entry)
        apart = i if entry.layout == "trailing" else None
        groups.setdefault((structure, tuple(map(np.shape, leaves)), apart), []).append(i)
    return tuple(map(tuple, groups.values()))


def stack_groups(entries: Sequence[Stack], grouping: Grouping, dtype: np.dtype) -> tuple[Stack, ...]:
    """Returns one stack in `dtype` for each tuple of positions in `grouping`, which is from `group_alike`."""

    def merge(alike: list[Stack]) -> Stack:
        if len(alike) == 1:
            return cast(alike[0], dtype)
        columns = [_stack_arrays(column, dtype) for column in zip(*map(jax.tree.leaves, alike), strict=True)]
        return jax.tree.unflatten(jax.tree.structure(alike[0]), columns).replace(
            layout="stacked", size=len(alike)
        )

    return tuple(merge([entries[i] for i in group]) for group in grouping)


def build_groups(stacks: Sequence[Stack]) -> tuple[Group, ...]:
    """Returns the stacks built into groups, in order. Neighbouring smooth families may become one group."""
    return unite_families(tuple(stack.build() for stack in stacks))


def build_present_groups(stacks: Sequence[Stack], where: Array) -> tuple[tuple[Group, ...], Array, Array]:
    """Returns the groups, and for each batch element how many members are present and whether all are valid.

    `where` has the members on its last axis, and is not zero for those that are present. Only their
    parameters need be valid. The stacks must have no copies.
    """
    where = jnp.asarray(where) != 0
    pairs = [*zip(stacks, split_members(where, stacks, -1), strict=True)]
    groups = build_groups([stack.frozen_unless(present) for stack, present in pairs])
    rows = split_members(jnp.moveaxis(where, -1, 0), groups)
    groups = tuple(group.replace(present=row) for group, row in zip(groups, rows, strict=True))
    is_valid = functools.reduce(jnp.logical_and, [stack.is_valid(present) for stack, present in pairs])
    return groups, where.sum(-1, dtype=np.int32), is_valid
