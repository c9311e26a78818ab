"""A finite table of outcomes.

The log weights are summed pairwise into a binary tree (Wong and Easton, 1980). Any range of outcomes is a
union of a few nodes, so its mass needs no subtraction, however small it is beside its neighbours.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import Discrete
from jaxtos._families.intervals import IntervalMasses
from jaxtos._families.traits import Trait
from jaxtos._jax import loops
from jaxtos._jax.derivatives import with_derivative
from jaxtos._numerics.choice import count_up_to, take
from jaxtos._numerics.floats import epsilon, finite_or
from jaxtos._numerics.logspace import difference, log_add, log_sum
from jaxtos._numerics.random import Level


def _sum_tree(log_weights: Array) -> Array:
    """Returns the heap of normalised log sums of the weights on the last axis.

    Node i has the children 2 i and 2 i + 1, and the root is node 1. The second half of the axis holds the
    leaves, which are the log weights, padded with -inf to a power of two.
    """
    size = log_weights.shape[-1]
    leaves = max(2, 1 << (size - 1).bit_length())
    padding = [(0, 0)] * (log_weights.ndim - 1) + [(0, leaves - size)]
    levels = [jnp.pad(log_weights, padding, constant_values=-jnp.inf)]
    while levels[-1].shape[-1] > 1:
        levels.append(log_sum(levels[-1].reshape(*levels[-1].shape[:-1], -1, 2), -1))
    return jnp.concatenate([levels[-1], *reversed(levels)], -1) - levels[-1]


class Finite(Discrete):
    """The law with the outcomes `values`, of shape `(*batch, m)`, whose weights `_sum_tree` has summed."""

    values: Array  # rising along the last axis; repeats are allowed
    tree: Array

    traits = Trait.ATOMS

    @classmethod
    def of_sorted(cls, values: Array, log_weights: Array) -> Self:
        """Returns the law of values that already rise along the last axis.

        The log weights broadcast against them, and need not be normalised.
        """
        size = jnp.broadcast_shapes(values.shape[-1:], log_weights.shape[-1:])
        return cls(values, _sum_tree(jnp.broadcast_to(log_weights, log_weights.shape[:-1] + size)))

    @classmethod
    def of(cls, values: Array, log_weights: Array) -> Self:
        """Returns what `of_sorted` does, for values in any order."""
        values, log_weights = jnp.broadcast_arrays(values, log_weights)
        order = jnp.argsort(values, axis=-1)
        return cls.of_sorted(*(jnp.take_along_axis(x, order, -1) for x in (values, log_weights)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.values.shape[:-1], self.tree.shape[:-1])

    @property
    def _leaves(self) -> int:
        return self.tree.shape[-1] // 2

    def support(self) -> tuple[Array, Array]:
        return self.values[..., 0], self.values[..., -1]

    def breakpoints(self) -> list[Array]:
        return [self.values]

    def atoms(self, low: Array) -> Array:
        """Returns every outcome, with shape `(m, *low.shape)`.

        Repeats of a value all have the derivative of their weighted mean.
        """
        values = jnp.moveaxis(jnp.broadcast_to(self.values, (*low.shape, self.values.shape[-1])), -1, 0)
        parts = self.values, lax.stop_gradient(self.tree)
        return with_derivative(values, lambda x, parts: type(self)(*parts).quantile_tangent(x), parts)

    def _span(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Returns the heap indices of the first and last leaf in [low, high], and whether there is none."""
        counts = count_up_to(*lax.stop_gradient((self.values, self.stack(self.under(low), high))))
        if self.may_be_infinite:  # no float is under -inf
            counts = jnp.stack([jnp.where(low == -jnp.inf, 0, counts[0]), counts[1]])
        empty = counts[0] >= counts[1]
        first, last = (self._leaves + jnp.where(empty, 0, x) for x in (counts[0], counts[1] - 1))
        return first, last, empty

    def _climb(self, first: Array, last: Array) -> tuple[Array, tuple[Array, Array]]:
        """Returns the log mass of the leaves from `first` to `last`, and two paths for a draw to descend by.

        A path has the heights on its first axis, from the leaves up. It holds the log mass that those leaves
        have within the node over the first of them, or over the last.
        """

        def step(masses: tuple[Array, Array], height: Array) -> tuple[Any, Any]:
            a, b = first >> height, last >> height
            apart, meet = (a >> 1) != (b >> 1), a == (b ^ 1)
            of_first, of_last = (jnp.where(meet, x, -jnp.inf) for x in masses)
            after = jnp.where(apart & (a & 1 == 0), take(self.tree, a ^ 1), of_last)
            before = jnp.where(apart & (b & 1 == 1), take(self.tree, b ^ 1), of_first)
            return (log_add(masses[0], after), log_add(masses[1], before)), masses

        heights = np.arange(self._leaves.bit_length() - 1, dtype=np.int32)
        (total, _), paths = loops.scan(step, (take(self.tree, first), take(self.tree, last)), heights)
        return total, paths

    def log_between(self, low: Array, high: Array) -> Array:
        first, last, empty = self._span(low, high)
        return jnp.where(empty, -jnp.inf, self._climb(first, last)[0])

    def draw(self, low: Array, high: Array, level: Level, masses: IntervalMasses | None = None) -> Array:
        first, last, _ = self._span(low, high)
        _, paths = self._climb(first, last)

        def descend(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, None]:
            (node, p), (height, over_first, over_last) = state, row
            a, b = first >> height, last >> height

            def mass(child: Array) -> Array:
                within = jnp.where(child == b, over_last, take(self.tree, child))
                within = jnp.where(child == a, over_first, within)
                return jnp.where((child < a) | (child > b), -jnp.inf, within)

            near = 2 * node + level.is_upper.astype(np.int32)
            odds = difference(mass(near), mass(near ^ 1))
            chance = jax.nn.sigmoid(odds)
            stays = (p < chance) | ((p == chance) & ~level.is_upper & (chance > 0))
            p = jnp.where(stays, p, p - chance) / jnp.where(stays, chance, jax.nn.sigmoid(-odds))
            return (jnp.where(stays, near, near ^ 1), jnp.minimum(p, 1 - epsilon(p))), None

        p = jnp.broadcast_to(level.p, jnp.broadcast_shapes(level.p.shape, first.shape))
        rows = (np.arange(len(paths[0]), dtype=np.int32), *paths)
        (leaf, _), _ = loops.scan(descend, (jnp.ones(p.shape, np.int32), p), rows, reverse=True)
        return take(self.values, jnp.clip(leaf, first, last) - self._leaves)

    def quantile_tangent(self, x: Array) -> Array:
        # Tilting each weight by its value's tangent gives the weighted mean of the tangents at x.
        fixed = lax.stop_gradient(self)
        log_weights = fixed.tree[..., self._leaves : self._leaves + self.values.shape[-1]]
        tilted = log_weights + (finite_or(self.values, 0) - finite_or(fixed.values, 0))
        return finite_or(self.of_sorted(fixed.values, tilted).log_between(x, x), 0) + log_sum(tilted, -1)


class Extended(Finite):
    """A table whose outcomes may be infinite, such as the life of a part that fails on demand or never."""

    traits = Trait.ATOMS | Trait.INFINITE
