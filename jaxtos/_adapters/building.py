"""The kinds of blueprint that are made of other blueprints, for any adapter to use."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtos._batching.group import Group
from jaxtos._batching.stack import Stack, build_groups, stack_alike
from jaxtos._families.black_box import BlackBox, BlackBoxLattice
from jaxtos._families.blueprint import Blueprint, Kind, named
from jaxtos._families.catalog import WEIGHT_RULES, log_weights_of
from jaxtos._families.family import Family
from jaxtos._families.lattice import Rounded
from jaxtos._families.rules import Rule, number
from jaxtos._families.transformed import transform
from jaxtos._families.truncated import Truncated
from jaxtos._law.mixture import Mixture
from jaxtos._law.order import KthSmallest


def _mix_one_family(members: Family, probs: Array | None, logits: Array | None) -> Family:
    log_weights = log_weights_of(probs, logits)
    return Mixture((Group(members, "trailing", log_weights.shape[-1]),), log_weights)


def _mix(members: tuple[Family, ...], probs: Array | None, logits: Array | None) -> Family:
    return Mixture(tuple(map(Group, members)), log_weights_of(probs, logits))


_WEIGHT_RANKS = (("probs", 1), ("logits", 1))
MIXTURE_OF_ONE_FAMILY = named(
    Kind("MixtureSameFamily", _mix_one_family, WEIGHT_RULES, (*_WEIGHT_RANKS, ("members", 1)))
)
MIXTURE = named(Kind("Mixture", _mix, WEIGHT_RULES, _WEIGHT_RANKS))
_BROADCAST = named(Kind("BatchBroadcast", lambda base, zeros: base))
ROUNDED = named(
    Kind(
        "QuantizedDistribution",
        Rounded,
        (
            Rule("low", "a whole number", lambda x, _: (x % 1 == 0) | (x == -np.inf)),
            Rule("high", "a whole number", lambda x, _: (x % 1 == 0) | (x == np.inf)),
            Rule("high", "at least low", lambda x, others: x >= others["low"]),
        ),
    )
)

TRANSFORMED = named(Kind("transformed", transform))
BLACK_BOX, BLACK_BOX_LATTICE = (named(Kind(cls.__name__, cls.of)) for cls in (BlackBox, BlackBoxLattice))


@dataclasses.dataclass(frozen=True)
class _Nested:
    shapes: tuple[tuple[Any, int, int], ...]  # each entry's layout, size and copies
    k: int

    def __call__(self, low: Array | None, high: Array | None, plain: Any, trailing: Any) -> Family:
        plain, trailing = iter(plain), iter(trailing)
        entries = [Stack(next(trailing if x[0] == "trailing" else plain), *x) for x in self.shapes]
        order = KthSmallest(build_groups(stack_alike(entries, jax.tree.leaves(entries)[0].dtype)[0]), self.k)
        if low is None and high is None:
            return order
        bounds = order.stack(-np.inf if low is None else low, np.inf if high is None else high)
        return Truncated.of(order, *bounds)


def broadcast(base: Blueprint, batch: tuple[int, ...]) -> Blueprint:
    return Blueprint({"base": base, "zeros": np.zeros(batch)}, _BROADCAST, base.dtype)


def nested(entries: Sequence[Stack], k: int, low: Any, high: Any, dtype: Any) -> Blueprint:
    """An order statistic as a component."""
    plain = tuple(x.blueprint for x in entries if x.layout != "trailing")
    trailing = tuple(x.blueprint for x in entries if x.layout == "trailing")
    make = _Nested(tuple((x.layout, x.size, x.copies) for x in entries), k)
    rules, deferred = (number("low"), number("high")), ("plain", "trailing")
    kind = Kind("OrderStatistic", make, rules, (("trailing", 1),), deferred)
    return Blueprint({"plain": plain, "trailing": trailing, "low": low, "high": high}, kind, dtype)
