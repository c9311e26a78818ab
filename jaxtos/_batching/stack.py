"""The `components` argument: read entry by entry, then stacked by family."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.tfp.reading import promote, read_entry
from jaxtos._batching.assorted import assort
from jaxtos._batching.group import Group, count_components
from jaxtos._families.blueprint import Blueprint, cast
from jaxtos._jax.node import Node, static
from jaxtos._jax.staging import is_concrete


class Entries(Node):
    """The user's entries, in their order, each a `Group` of `Blueprint`s."""

    groups: tuple[Group, ...]

    @staticmethod
    def read(components: Any) -> "Entries":
        if isinstance(components, Entries):
            return components
        is_list = isinstance(components, list | tuple)
        groups = []
        for i, entry in enumerate(components if is_list else [components]):
            try:
                groups.append(read_entry(entry, stands_alone=not is_list))
            except TypeError as error:
                raise TypeError(f"components{f'[{i}]' if is_list else ''}: {error}") from None
        entries = Entries(tuple(group for group in groups if group.size * group.copies))
        if not entries.groups:
            raise ValueError(f"components={components!r} is empty. Pass at least one distribution.")
        return entries

    @property
    def count(self) -> int:
        return count_components(self.groups)

    @property
    def dtype(self) -> Any:
        return promote(*{group.members.dtype for group in self.groups})

    def stack(self, dtype: Any) -> "Stacks":
        """Entries of the same structure become one group, so that compile time follows the families."""
        buckets: dict[Any, list[tuple[int, list[Any]]]] = {}
        for i, group in enumerate(self.groups):
            leaves, structure = jax.tree.flatten(group)
            apart = i if group.layout == "trailing" else None
            buckets.setdefault((structure, tuple(map(np.shape, leaves)), apart), []).append((i, leaves))

        groups = []
        for (structure, _, _), rows in buckets.items():
            if len(rows) == 1:
                groups.append(cast(self.groups[rows[0][0]], dtype))
            else:
                columns = [
                    _stack(column, dtype) for column in zip(*(leaves for _, leaves in rows), strict=True)
                ]
                groups.append(structure.unflatten(columns).replace(layout="stacked", size=len(rows)))
        order = [i for rows in buckets.values() for i, _ in rows]
        starts = np.cumsum([0] + [group.size * group.copies for group in self.groups])
        in_place = order == sorted(order)
        runs = () if in_place else tuple((int(starts[i]), int(starts[i + 1])) for i in order)
        return Stacks(tuple(groups), runs)

    def check(self, stacks: "Stacks") -> None:
        """Raises for a concrete parameter that is out of range in the working dtype."""
        if all(map(_is_plainly_valid, stacks.groups)):
            return
        dtype = jax.tree.leaves(stacks)[0].dtype
        for i, group in enumerate(self.groups):
            fault = jax.tree.map(
                lambda x: cast(np.asarray(x), dtype) if is_concrete(x) else x, group
            ).members.find_fault()
            if fault:
                raise ValueError(f"components[{i}]: {fault} in {dtype}. Correct that parameter.")


def _is_plainly_valid(group: Group) -> bool:
    """The quick check of a whole stack, which needs every array known and their axes to line up."""
    leaves = jax.tree.leaves(group)
    lines_up = group.layout != "stacked" or len({x.ndim for x in leaves}) == 1
    return lines_up and all(map(is_concrete, leaves)) and not group.members.find_fault()


def _stack(values: Sequence[Any], dtype: Any) -> Any:
    if all(
        is_concrete(x) and (not isinstance(x, jax.Array) or len(x.sharding.device_set) == 1) for x in values
    ):
        return cast(np.stack([np.asarray(x) for x in values]), dtype)
    return jnp.stack(cast(values, dtype))


def _members_first(x: Array, size: int) -> Array:
    return jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], size)), -1, 0)


class Stacks(Node):
    """Groups of `Blueprint`s. `runs` gives the user's positions of their components, if those have moved."""

    groups: tuple[Group, ...]
    runs: tuple[tuple[int, int], ...] = static()

    @property
    def count(self) -> int:
        return count_components(self.groups)

    def positions(self) -> np.ndarray:
        """The user's index of each component."""
        return np.concatenate([np.arange(*run, dtype=np.int32) for run in self.runs or ((0, self.count),)])

    def build(self) -> tuple[Group, ...]:
        def build(group: Group) -> Group:
            group = jax.tree.map(jnp.asarray, group)
            if (
                group.layout == "trailing" and group.members.is_elementwise
            ):  # a short last axis is not vectorised
                group = jax.tree.map(lambda x: _members_first(x, group.size), group).replace(layout="stacked")
            make = jax.vmap(Blueprint.build) if group.layout == "stacked" else Blueprint.build
            return group.replace(members=make(group.members))

        return assort(tuple(map(build, self.groups)))

    def is_valid(self, batch: tuple[int, ...]) -> Array:
        checks = [group.apply(Blueprint.is_valid, group.batch_shape).all(0) for group in self.groups]
        return jnp.broadcast_to(functools.reduce(jnp.logical_and, checks), batch)
