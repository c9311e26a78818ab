"""Several components of one family, held as one set of arrays and evaluated together.

The members' parameters may lie on a first axis, on a last one, or on none, according to how the user gave
them. `Group.apply` hides that: the caller writes a function for one member, and gets results with the members
on their first axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.family import Family
from jaxtos._jax.arrays import broadcast_tree
from jaxtos._jax.derivatives import frozen_unless
from jaxtos._jax.fusion import together
from jaxtos._jax.node import Node, static

T = TypeVar("T")

# Where the members lie. "stacked": on the first axis of every array. "trailing": on the last batch axis.
# "single": there is one member, and no axis for it.
Layout = Literal["stacked", "trailing", "single"]
Trees = Sequence[object]  # each a pytree of arrays


class Members(Protocol):
    """The counts that a `Group` and a `Stack` both have."""

    @property
    def size(self) -> int:
        """The number of members."""

    @property
    def copies(self) -> int:
        """The number of iid components that each member stands for."""


class Group(Node):
    """`size` different members, each standing for `copies` iid components.

    It is the one way in which a law reaches its components. A `Stack` is a group that is not yet built.
    """

    members: Family
    layout: Layout = static(default="single")
    size: int = static(default=1)
    copies: int = static(default=1)
    present: Array | None = None  # whether each member exists, as (size, *batch); None if all do

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch shape of one member, without the axis of members."""
        if self.layout == "stacked":
            return first_member(self.members).batch_shape
        return self.members.batch_shape[:-1] if self.layout == "trailing" else self.members.batch_shape

    def apply(
        self, function: Callable[..., T], shape: tuple[int, ...], shared: Trees = (), each: Trees = ()
    ) -> T:
        """Returns `function(member, *shared, *each)` for every member, as arrays of shape `(size, *shape)`.

        The arrays in `each` have the members on their first axis, and those in `shared` go to every member.
        For an absent member, a result is 0, or True if it is boolean.
        """
        if self.present is None:
            return self._apply(function, shape, shared, each)
        return self._apply(functools.partial(_if_present, function), shape, shared, (*each, self.present))

    def _apply(self, function: Callable[..., T], shape: tuple[int, ...], shared: Trees, each: Trees) -> T:
        """Returns what `apply` does, taking every member to be present."""
        if self.layout == "stacked":
            mapped = jax.vmap(lambda member, own: broadcast_tree(function(member, *shared, *own), shape))
            return mapped(self.members, each)
        if self.layout == "single":
            result = function(self.members, *shared, *jax.tree.map(lambda x: x[0], each))
            return broadcast_tree(result, (1, *shape))
        shared = jax.tree.map(lambda x: x[..., None], shared)
        result = function(self.members, *shared, *jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), each))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), broadcast_tree(result, (*shape, self.size)))

    def atoms(self, low: Array) -> Array:
        """Returns all the members' candidates for atoms from `low` up, with shape `(count, *low.shape)`."""
        if self.layout == "single":
            return self.members.atoms(low)
        if self.layout == "stacked":
            return jax.vmap(lambda member: member.atoms(low))(self.members).reshape(-1, *low.shape)
        atoms = self.members.atoms(jnp.broadcast_to(low[..., None], (*low.shape, self.size)))
        return jnp.moveaxis(atoms, -1, 0).reshape(-1, *low.shape)

    def by_family(self) -> Sequence["Group"]:
        """Returns the same members in groups that each have a single family, which undoes a union."""
        return [self]

    def expand(self, rows: T) -> T:
        """Returns `rows`, a pytree by member, as one by component: each row is repeated for its copies."""
        return rows if self.copies == 1 else jax.tree.map(lambda x: jnp.repeat(x, self.copies, 0), rows)


def _if_present(function: Callable[..., T], member: Family, *arguments: Any) -> T:
    """Returns `function(member, *arguments[:-1])` where the last argument is true, and else 0 or True.

    Where it is false, the other arguments get no derivative.
    """
    results = function(member, *frozen_unless(present := arguments[-1], arguments[:-1]))
    return jax.tree.map(lambda x: jnp.where(present, x, jnp.result_type(x) == jnp.bool_), results)


def first_member(stacked: T) -> T:
    """Returns a stacked pytree with each array replaced by the shape and dtype of one of its rows."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stacked)


def count_components(groups: Sequence[Members]) -> int:
    """Returns the number of components in these groups or stacks, counting every copy."""
    return sum(group.size * group.copies for group in groups)


def copies_by_member(groups: Sequence[Members]) -> np.ndarray:
    """Returns each member's number of copies, as a NumPy vector in the order of the groups."""
    return np.repeat([group.copies for group in groups], [group.size for group in groups])


def split_members(x: Array, groups: Sequence[Members], axis: int = 0) -> list[Array]:
    """Returns x cut along its axis of members, into one array for each group or stack."""
    return jnp.split(x, np.cumsum([group.size for group in groups])[:-1], axis)


def concatenate(rows: list[T], axis: int = 0) -> T:
    """Returns one pytree that joins these pytrees of one structure, leaf by leaf, along `axis`.

    Work that is fused with a concatenation is not vectorised, so `materialize` any costly rows first.
    """
    if len(rows) == 1:
        return rows[0]
    return together(jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *rows))
