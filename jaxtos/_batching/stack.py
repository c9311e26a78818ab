"""Blueprints of one structure, stacked, so that compile time follows the number of families."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import Group, first_member
from jaxtos._batching.union import unite_families
from jaxtos._families.blueprint import Blueprint
from jaxtos._jax.arrays import cast
from jaxtos._jax.concrete import is_on_one_device
from jaxtos._jax.node import Node, static


class Stack(Node):
    """The blueprint of a `Group`, whose other fields these are. Each of the user's entries is one."""

    blueprint: Blueprint
    layout: Literal["single", "stacked", "trailing"] = static(default="single")
    size: int = static(default=1)
    copies: int = static(default=1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        if self.layout == "stacked":
            return first_member(self.blueprint).batch_shape
        return self.blueprint.batch_shape[: -1 if self.layout == "trailing" else None]

    def map_batch(self, function: Callable[[Any, int], Any]) -> "Stack":
        """See `Blueprint.map_batch`. A trailing axis of members is no batch."""
        return self.replace(blueprint=self.blueprint.map_batch(function, int(self.layout == "trailing")))

    def is_valid(self) -> Array:
        blueprint = jax.tree.map(jnp.asarray, self.blueprint)
        if self.layout == "stacked":
            return jax.vmap(Blueprint.is_valid)(blueprint).all(0)
        is_valid = blueprint.is_valid()
        return jnp.atleast_1d(is_valid).all(-1) if self.layout == "trailing" else is_valid

    def build(self) -> Group:
        blueprint, layout = jax.tree.map(jnp.asarray, self.blueprint), self.layout
        if layout == "trailing" and blueprint.is_elementwise:  # a short last axis is not vectorised
            blueprint, layout = jax.tree.map(self._members_first, blueprint), "stacked"
        make = jax.vmap(Blueprint.build) if layout == "stacked" else Blueprint.build
        return Group(make(blueprint), layout, self.size, self.copies)

    def _members_first(self, x: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], self.size)), -1, 0)


def _stack_arrays(values: Sequence[Any], dtype: Any) -> Any:
    if all(map(is_on_one_device, values)):
        return cast(np.stack([np.asarray(x) for x in values]), dtype)
    return jnp.stack(cast(values, dtype))


def stack_alike(entries: Sequence[Stack], dtype: Any) -> tuple[tuple[Stack, ...], list[int]]:
    """One stack for each structure, and the order that the entries are then in. Empty ones are left out."""
    buckets: dict[Any, dict[int, list[Any]]] = {}
    for i, entry in ((i, x) for i, x in enumerate(entries) if x.size * x.copies):
        leaves, structure = jax.tree.flatten(entry)
        apart = i if entry.layout == "trailing" else None
        buckets.setdefault((structure, tuple(map(np.shape, leaves)), apart), {})[i] = leaves

    def merge(structure: Any, rows: dict[int, list[Any]]) -> Stack:
        if len(rows) == 1:
            return cast(entries[min(rows)], dtype)
        columns = [_stack_arrays(column, dtype) for column in zip(*rows.values(), strict=True)]
        return structure.unflatten(columns).replace(layout="stacked", size=len(rows))

    stacks = tuple(merge(key[0], rows) for key, rows in buckets.items())
    return stacks, [i for rows in buckets.values() for i in rows]


def build_groups(stacks: Sequence[Stack]) -> tuple[Group, ...]:
    return unite_families(tuple(stack.build() for stack in stacks))
