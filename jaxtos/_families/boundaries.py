"""Probabilities, weights and rates at a boundary of their range, where their logs have no derivative."""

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
    return (
        x
        for x in blueprint.kind.requirements
        if x.boundaries and blueprint.arguments.get(x.parameter) is not None
    )


def _rewrite(tree: T, change: Callable[[Blueprint, Requirement], Blueprint]) -> T:
    """Changes each blueprint in the tree, at any depth, for each of its parameters that has a boundary."""

    def visit(x: object) -> object:
        if not isinstance(x, Blueprint):
            return x
        x = x.replace(arguments=_rewrite(x.arguments, change))
        for requirement in [*_with_boundaries(x)]:
            x = change(x, requirement)
        return x

    return jax.tree.map(visit, tree, is_leaf=lambda x: isinstance(x, Blueprint))


def parameters_with_boundaries(tree: object) -> list[tuple[Array, tuple[float, ...]]]:
    """Each array in the tree's blueprints that has boundaries, and those boundaries."""
    found = []

    def note(blueprint: Blueprint, requirement: Requirement) -> Blueprint:
        found.append((blueprint.arguments[requirement.parameter], requirement.boundaries))
        return blueprint

    _rewrite(tree, note)
    return found


def is_at_boundary(x: Array, boundaries: tuple[float, ...]) -> Array:
    return (x == boundaries[0]) | (x == boundaries[-1])


def moved_inside(tree: T, step: Array) -> T:
    """With each parameter that is at a boundary moved in by `step`."""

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
