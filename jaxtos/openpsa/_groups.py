"""Common-cause groups. Each set of members that can fail together has a share of the group's probability."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxtos._jax.concrete import at_index
from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._expressions import Expressions
from jaxtos.openpsa._model import only_child
from jaxtos.openpsa._operations import Numbers

# Of a group that is not a beta factor's. With n members it has up to 2^n - 1 causes, each of them a part.
MOST_MEMBERS = 12
_FIRST_LEVEL = {"beta-factor": 2, "MGL": 2, "alpha-factor": 1, "phi-factor": 1}
_PHI_TOLERANCE = 1e-4  # on their sum, as in SCRAM


def _in_order(factors: Sequence[Element], first: int, members: int) -> list[Element]:
    """The factors by level. One that has no level follows the one before it. The last may be left out."""
    by_level: dict[int, Element] = {}
    level, last = first - 1, min(members, first + len(factors) - 1)
    for factor in factors:
        text = factor.attributes.get("level", str(level + 1))
        level = int(text) if re.fullmatch(r"\+?[0-9]{1,9}", text) else 0
        if not first <= level <= last or by_level.setdefault(level, factor) is not factor:
            factor.refuse(
                f"has the level {text:.200}. Give one factor for each level from {first} on, with no gap, "
                f"and none over the number of members, {members}."
            )
    return [by_level[x] for x in sorted(by_level)]


def _factors_of(group: Element, members: int) -> list[Element]:
    group.expect_children(3)
    is_listed = any(x.tag == "factors" for x in group.children)
    factors = only_child(group, "factors").children if is_listed else [only_child(group, "factor")]
    if {x.tag for x in factors} != {"factor"}:
        group.refuse("must have one or more <factor> elements in its <factors>, and no other. Correct it.")
    if group["model"] != "beta-factor":
        return _in_order(factors, _FIRST_LEVEL[group["model"]], members)
    if len(factors) > 1:
        group.refuse(f"has {len(factors)} factors, and must have one. Remove the others, or use MGL.")
    if factors[0].attributes.get("level", "2") not in ("2", str(members)):
        factors[0].refuse_value("level", "the number of members")
    return factors


def shares_of(group: Element, expressions: Expressions) -> list[tuple[int, Numbers]]:
    """Each size that a cause can have, from 1 up, with the share Q_k / Q of one cause of that size."""
    if (model := group["model"]) not in _FIRST_LEVEL:
        group.refuse_value("model", "one of " + ", ".join(_FIRST_LEVEL))
    if (n := len(only_child(group, "members").children)) > MOST_MEMBERS and model != "beta-factor":
        group.refuse(f"has {n:,} members, over the limit of {MOST_MEMBERS}. Split it, or use a beta factor.")
    factors: list[Numbers] = [expressions.probability_in(x, False) for x in _factors_of(group, n)]
    if model == "beta-factor":
        return [(1, 1 - factors[0]), (n, factors[0])]
    if model == "phi-factor":
        if (is_bad := np.abs(np.asarray(sum(factors)) - 1) > _PHI_TOLERANCE).any():
            group.refuse(f"has factors that do not add up to 1{at_index(is_bad)}. Correct them.")
        return [*enumerate(factors, 1)]
    # The fraction of a member's probability that is due to all the causes of each size.
    if model == "MGL":
        fractions = [math.prod(factors[:k]) * (1 - rho) for k, rho in enumerate([*factors, 0])]
    else:
        total = sum(k * alpha for k, alpha in enumerate(factors, 1))
        if not np.all(total):
            group.refuse("has factors that are all 0. Correct them.")
        fractions = [k * alpha / total for k, alpha in enumerate(factors, 1)]
    return [(k, x / math.comb(n - 1, k - 1)) for k, x in enumerate(fractions, 1)]
