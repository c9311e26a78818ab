"""Marks the components whose concrete location or rate makes them infinite.

The code for an atom of Y at infinity is costly to compile, so it is brought in only where the values at the
call show that it is needed.
"""

import jax
import numpy as np

from jaxtos._adapters.building import family, mixture_of_two
from jaxtos._families.blueprint import Blueprint, Kind, named
from jaxtos._families.derived.infinite import MaybeInfinite
from jaxtos._jax.concrete import is_concrete

_MAYBE_INFINITE = named(Kind("sometimes infinite", MaybeInfinite))


def _is_blueprint(x: object) -> bool:
    return isinstance(x, Blueprint)


def mark_infinities(blueprint: Blueprint, *, may_be_padded: bool, is_part: bool = False) -> Blueprint:
    """Returns the blueprint, rewritten at any depth where a concrete parameter makes a law infinite.

    A component is wrapped in `MaybeInfinite`. A law that `is_part` of another becomes a mixture with an atom
    at that infinity. If the components `may_be_padded`, a rate of 0 is left to the families, as it is the
    usual padding.
    """
    if blueprint.kind.checks_parts or blueprint.kind is _MAYBE_INFINITE:
        return blueprint
    for requirement in blueprint.kind.requirements:
        value = blueprint.arguments.get(requirement.parameter) if requirement.limits else None
        if value is None or not is_concrete(value):
            continue
        value = np.asarray(value)
        limits = [(at, place) for at, place in requirement.limits if not (may_be_padded and at == 0)]
        places = sum(np.where(value == at, place, 0) for at, place in limits)
        if not np.any(places):
            continue
        if not is_part:
            return Blueprint({"base": blueprint}, _MAYBE_INFINITE, blueprint.dtype)
        # A bijector may take infinity to a number, so there it must be an atom like any other.
        usual = blueprint.arguments | {requirement.parameter: np.where(places == 0, value, 1.0)}
        atom = family("Deterministic", blueprint.dtype, loc=places)
        return mixture_of_two(places != 0, atom, blueprint.replace(arguments=usual))
    if not blueprint.parts():
        return blueprint
    arguments = jax.tree.map(
        lambda x: mark_infinities(x, is_part=True, may_be_padded=may_be_padded) if _is_blueprint(x) else x,
        blueprint.arguments,
        is_leaf=_is_blueprint,
    )
    return blueprint.replace(arguments=arguments)
