"""Finds and moves the probabilities, weights and rates that lie at a boundary of their range, such as 0.

Laws are computed in logs, and the log of such a parameter has no derivative there. `_law/sensitivity.py`
takes the derivative a small step inside instead. A `tree` is any pytree that holds blueprints.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._families.blueprint import Blueprint
from jaxtos._families.catalog import KINDS
from jaxtos._families.requirements import Requirement
from jaxtos._numerics.logspace import safe_log

T = TypeVar("T")


def _with_boundaries(blueprint: Blueprint) -> Iterator[Requirement]:
    """Yields the requirements that list boundaries, for those parameters that the blueprint was given."""
    return (
        x
        for x in blueprint.kind.requirements
        if x.boundaries and blueprint.arguments.get(x.parameter) is not None
    )


def _rewrite(tree: T, change: Callable[[Blueprint, Requirement], Blueprint]) -> T:
    """Returns the tree with `change` applied to each blueprint, at any depth.

    `change` is called once for each of the blueprint's parameters that has a boundary.
    """

    def visit(x: object) -> object:
        if not isinstance(x, Blueprint):
            return x
        x = x.replace(arguments=_rewrite(x.arguments, change))
        for requirement in [*_with_boundaries(x)]:
            x = change(x, requirement)
        return x

    return jax.tree.map(visit, tree, is_leaf=lambda x: isinstance(x, Blueprint))


def parameters_with_boundaries(tree: object) -> list[tuple[Array, tuple[float, ...]]]:
    """Returns a pair for each parameter in the tree that has boundaries: its array, and those boundaries."""
    found = []

    def note(blueprint: Blueprint, requirement: Requirement) -> Blueprint:
        found.append((blueprint.arguments[requirement.parameter], requirement.boundaries))
        return blueprint

    _rewrite(tree, note)
    return found


def is_at_boundary(x: Array, boundaries: tuple[float, ...]) -> Array:
    """Returns, for each element of x, whether it equals one of the one or two boundaries."""
    return (x == boundaries[0]) | (x == boundaries[-1])


def moved_inside(tree: T, step: Array) -> T:
    """Returns the tree with each parameter that is at a boundary moved into its range by `step`.

    A probability that may be 1 is replaced by its log odds, so the tree's structure may change.
    """

    def move(blueprint: Blueprint, requirement: Requirement) -> Blueprint:
        x = blueprint.arguments[requirement.parameter]
        inside = x + jnp.where((x == 0) & (0 in requirement.boundaries), step, 0)
        if 1 not in requirement.boundaries:
            return blueprint.replace(arguments=blueprint.arguments | {requirement.parameter: inside})
        # 1 - step rounds to 1, so such a probability is given by its log odds.
        logits = safe_log(inside) - safe_log(1 - x + jnp.where(x == 1, step, 0))
        chances = {
            "probs": None,
            "logits": jnp.where(requirement.holds(x, blueprint.arguments), logits, jnp.nan),
        }
        if "logits" not in blueprint.arguments:  # a ProbitBernoulli
            return blueprint.replace(arguments=chances, kind=KINDS["Bernoulli"])
        return blueprint.replace(arguments=blueprint.arguments | chances)

    return _rewrite(tree, move)
