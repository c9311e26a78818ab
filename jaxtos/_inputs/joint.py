"""What is known of the bounds of several ranks at trace time, and the event that follows from it."""

import functools
from typing import Any

import numpy as np

from jaxtos._families.traits import HasTraits
from jaxtos._jax.arrays import cast
from jaxtos._jax.compiling import constant_results
from jaxtos._jax.concrete import is_concrete
from jaxtos._law.orders.event import FinishingOrder
from jaxtos._law.request import Request
from jaxtos._law.solving import structure_of
from jaxtos._rules.automata.product import check_edges
from jaxtos._rules.independent import independent_of
from jaxtos._rules.joint.event import Event
from jaxtos._rules.joint.law import Ranks, Spelling
from jaxtos._rules.joint.named import NamedPoints
from jaxtos._rules.joint.reduction import Bound, Facts, is_known, is_same, landmarks, reduced


def spell(written: tuple[Any, Any], arrays: tuple[Any, Any], count: int) -> Spelling:
    """The `Spelling` of the lows and highs of `count` ranks, from what the user wrote and from its arrays.

    An array does not show which of its entries are constants or the same value. A list of scalars does.
    """
    labels: dict[tuple[int, int], str] = {}

    def label(x: Any, column: int = 0) -> str:
        return labels.setdefault((id(x), column), str(len(labels)))

    def side(given: Any, array: Any) -> tuple[float | str, ...] | None:
        if is_concrete(array):
            return None
        if isinstance(given, list | tuple) and array.ndim == 1:
            return tuple(float(x) if is_concrete(x) else label(x) for x in given) * (count // len(given))
        return tuple(label(given, i % array.shape[-1]) for i in range(count))

    return tuple(map(side, written, arrays))


def check_no_ties(law: HasTraits) -> None:
    if law.has_atoms:
        raise ValueError(
            "JointOrderStatistics takes no index if components have atoms, as discrete ones do, or at an "
            "infinite value, since they can tie there. Use continuous laws, or leave out index."
        )


def _with_holders(rule: Ranks, n: int, lows: list[Bound], highs: list[Bound]) -> Event:
    if rule.are_points:
        event = NamedPoints(*rule.outline(n))
        check_edges(event.edges, f"ranks={rule.ranks} of {n:,} components need")
        return event
    count, counted = len(rule.ranks), rule.given if rule.where is not None else rule.ranks
    is_from_maximum = counted == tuple(
        range(n + 1 - count, n + 1) if rule.where is None else range(-count, 0)
    )
    if not is_from_maximum and counted != tuple(range(1, count + 1)):
        raise ValueError(
            f"With an index, ranks={rule.given} must be consecutive from one end, such as (1, 2, 3) or "
            "(-3, -2, -1), unless every window is a point. For points, pass one array as both low and high, "
            "and build the law inside any jitted function rather than passing it in. Or use "
            "log_prob(y, index=index)."
        )
    pairs = [*zip(lows, highs, strict=True)]
    is_open = [(is_known(np.equal, a, -np.inf), is_known(np.equal, b, np.inf)) for a, b in pairs]
    are_wide = all(any(ends) or is_known(np.less, *pair) for ends, pair in zip(is_open, pairs, strict=True))
    # The chain measures the error of the tails that it takes, but for those of the rest at a point.
    outline = rule.outline(n, [] if are_wide else [0 if is_from_maximum else count - 1])
    sign = 1 if is_from_maximum else -1
    return FinishingOrder(*outline, sign=sign, has_bounds=not np.all(is_open), may_have_points=not are_wide)


def _landmarks(request: Request) -> Any:
    return landmarks(request.independent_law())


def _facts_of(request: Request) -> Facts:
    """Returns what the families fix, such as that an exponential starts at 0. A factor could move that."""
    return Facts() if request.dependence else Facts.of(*constant_results(_landmarks, request))


def with_event(request: Request, bounds: tuple[Any, Any], dtype: np.dtype) -> Request:
    """Returns the request for several ranks, with the cheapest `Event` in its rule.

    `bounds` are the lows and the highs before they were rounded to `dtype`. Raises a ValueError if no event
    can take them.
    """
    rule = request.rule
    assert isinstance(rule, Ranks)
    count = len(rule.ranks)
    spelling, rule = rule.spelling or spell(bounds, bounds, count), rule.replace(spelling=None)
    request = request.replace(rule=rule)
    if all(request.is_open):
        return request

    def columns(side: tuple[float | str, ...] | None, array: Any) -> list[Bound]:
        if side is None:
            return [
                *np.moveaxis(
                    np.broadcast_to(cast(np.asarray(array), dtype), (*np.shape(array)[:-1], count)), -1, 0
                )
            ]
        return [x if isinstance(x, str) else cast(np.asarray(x), dtype) for x in side]

    (lows, highs), law = map(columns, spelling, bounds), independent_of(structure_of(request))
    rule = rule.replace(are_points=all(map(is_same, lows, highs)))
    if rule.chosen is not None:
        check_no_ties(law)
        return request.replace(rule=rule.replace(event=_with_holders(rule, request.n, lows, highs)))
    rule = reduced(rule, law, lows, highs, functools.partial(_facts_of, request))
    return request.replace(rule=rule, is_open=request.is_open if rule.event else (True, True))
