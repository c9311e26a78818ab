"""The law of Y for independent components, by the kind of ranking."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtos._batching.group import count_components
from jaxtos._batching.stack import Stack, build_groups
from jaxtos._families.family import Family
from jaxtos._rules.count import KthSmallest
from jaxtos._rules.joint import JointRanks
from jaxtos._rules.rule import FixedRank, RankArray, Ranking
from jaxtos._rules.system import System, Wiring
from jaxtos._rules.varying import VaryingRank


def law_of(stacks: Sequence[Stack], k: Ranking) -> Any:
    if isinstance(k, RankArray):
        return VaryingRank.of(stacks, k)
    groups = build_groups(stacks)
    if isinstance(k, FixedRank):
        return KthSmallest(groups, k.among(count_components(groups)))
    return System(groups, k) if isinstance(k, Wiring) else JointRanks(groups, k)  # type: ignore[arg-type]


def keeps_rules(stacks: Sequence[Stack], k: Ranking, law: Family) -> Array:
    """Whether the parameters are valid. A `VaryingRank` knows which of them count."""
    own = [] if isinstance(k, RankArray) else [stack.is_valid() for stack in stacks]
    return functools.reduce(jnp.logical_and, [*own, law.is_valid()])
