"""The cheapest form of the event that several ranks lie in their windows, from what is known at trace time.

A bound is dropped if it is infinite, lies outside all the supports, or follows from another rank's. A rank
with no bound left then costs nothing: the components are drawn given the others, and sorted. The bounds
that are left become counts at cuts if their order is known, and otherwise a product of automata.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.components import Components, moving_supports
from jaxtos._families.traits import Trait
from jaxtos._rules.automata.product import MOST_EDGES, check_edges
from jaxtos._rules.joint.cuts import AtCuts, Cut, OneWindow
from jaxtos._rules.joint.event import Event
from jaxtos._rules.joint.law import Ranks
from jaxtos._rules.joint.overlapping import Overlapping

Bound = np.ndarray | str  # its values over the batch, or the label of a traced value

_FEW_EDGES = 100_000  # these are listed in less time than it takes to look at the supports
_HOW_TO_TELL = (
    " Only a rank with a bound of its own counts, and ranks that share a threshold share a count, if that is "
    "known at trace time. So pass traced bounds in lists, with a plain -inf or inf for each open end and the "
    "same object for a shared threshold, as in low=[-inf, t], high=[t, inf], and vmap over any batch of "
    "them. Build the law inside a jitted function, rather than passing it in."
)


def is_known(
    test: Callable[[np.ndarray, np.ndarray], np.ndarray], a: Bound | float, b: Bound | float
) -> bool:
    """Whether both are concrete, and the test holds of them over the whole batch."""
    return (
        not isinstance(a, str) and not isinstance(b, str) and bool(np.all(test(np.asarray(a), np.asarray(b))))
    )


def is_same(a: Bound, b: Bound) -> bool:
    """Whether two bounds are known to be equal."""
    return a == b if isinstance(a, str) and isinstance(b, str) else is_known(np.equal, a, b)


def _are_implied(bounds: Sequence[Bound], sign: int) -> list[bool]:
    """For each low, or with a sign of -1 for each high from the last, whether an earlier one is as tight."""
    labels, tightest, found = set(), np.array(-np.inf), []
    for bound in bounds:
        found.append(
            bound in labels if isinstance(bound, str) else is_known(np.less_equal, sign * bound, tightest)
        )
        if isinstance(bound, str):
            labels.add(bound)
        else:
            tightest = np.maximum(tightest, sign * bound)
    return found


def landmarks(law: Components) -> tuple[list[tuple[Array, Array]], list[Array]]:
    """Returns each group's supports, and the atoms of those that list any which are not whole numbers."""
    like = jnp.zeros(law.batch_shape, law.dtype)
    return moving_supports(law), [x.atoms(like) for x in law.groups if Trait.ATOMS in x.members.traits]


class Facts(NamedTuple):
    """What holds of the components, whatever their parameters are."""

    start: float = -np.inf  # no component is under this
    end: float = np.inf
    atoms: np.ndarray | None = None  # every atom that is not a count's, if they are known

    @staticmethod
    def of(supports: Sequence[Sequence[np.ndarray | None]], atoms: Sequence[np.ndarray | None]) -> "Facts":
        """From `landmarks`, with None for each array that the parameters can change."""
        return Facts(
            min(-np.inf if x is None else x.min(initial=np.inf) for x, _ in supports),
            max(np.inf if x is None else x.max(initial=-np.inf) for _, x in supports),
            None if any(x is None for x in atoms) else np.concatenate([[], *map(np.ravel, atoms)]),  # type: ignore[arg-type]
        )


@dataclasses.dataclass(frozen=True)
class _Windows:
    rule: Ranks
    law: Components  # with no values
    lows: Sequence[Bound]
    highs: Sequence[Bound]
    facts: Facts

    def _has_no_atom(self, at: Bound) -> bool:
        if isinstance(at, str):
            return not self.law.has_atoms
        is_atom = (np.isinf(at) & self.law.may_be_infinite) | (
            (at == np.round(at)) & (Trait.COUNTS in self.law.traits)
        )
        if Trait.ATOMS in self.law.traits:
            is_atom |= self.facts.atoms is None or np.isin(at, self.facts.atoms)
        return not is_atom.any()

    def _is_wide(self, place: int) -> bool:
        """Whether a window is known to be no point with a density, as an inner rank's at a support's end."""
        low, high, rule = self.lows[place], self.highs[place], self.rule
        k = rule.given[place]
        has_under, has_over = (
            (k > 1, k < -1)
            if rule.where is not None
            else (rule.ranks[place] > 1, rule.ranks[place] < self.law.n)
        )
        return (
            not self.law.has_density
            or is_known(np.less, low, high)
            or is_known(np.less_equal, low, self.facts.start if has_under else -np.inf)
            or is_known(np.greater_equal, high, self.facts.end if has_over else np.inf)
        )

    def _cuts(self, binding: Sequence[tuple[int, bool]], points: Sequence[int]) -> tuple[Cut, ...] | None:
        """A cut for each binding bound, or None if some high may lie over the next low."""
        n, ranks, from_minimum, _ = self.rule.outline(self.law.n)
        cuts: list[Cut] = []
        for place, is_high in binding:
            count = ranks[place] - 1 + is_high
            cut = Cut(
                place,
                is_high,
                count if is_high or place in points else 0,
                n if is_high and place not in points else count,
            )
            if cuts and cuts[-1].is_high and not is_high and {cuts[-1].place, place}.isdisjoint(points):
                high, low = self.highs[cuts[-1].place], self.lows[place]
                is_apart = is_known(np.less, high, low)
                if not (
                    is_apart
                    or ((is_same(high, low) or is_known(np.less_equal, high, low)) and self._has_no_atom(low))
                ):
                    return None
                # Absent components lie between the ranks from the two ends, even in a cell of no width.
                spans_both_ends = cuts[-1].place < (from_minimum or 0) <= place
                if is_same(high, low) and not spans_both_ends:
                    cut = cuts.pop()._replace(most=count)
            cuts.append(cut)
        return tuple(cuts)

    def reduced(self, *, is_bold: bool) -> Ranks:
        """The rule with its cheapest event. If it `is_bold`, it takes a traced window for no point."""
        rule, facts, places = self.rule, self.facts, range(len(self.lows))
        lows, highs = self.lows, self.highs
        points = [
            i
            for i in places
            if is_same(lows[i], highs[i]) and self.law.has_density and self._has_no_atom(lows[i])
        ]
        wide = [i for i in places if i not in points and self._is_wide(i)]
        unsure = [i for i in places if i not in points + wide]
        is_traced = [isinstance(lows[i], str) or isinstance(highs[i], str) for i in places]
        assumed = tuple(i for i in unsure if is_bold and is_traced[i] and not self.law.has_atoms)
        is_idle = {
            False: [
                x or is_known(np.less_equal, low, facts.start)
                for x, low in zip(_are_implied(lows, 1), lows, strict=True)
            ],
            True: [
                x or is_known(np.greater_equal, high, facts.end)
                for x, high in zip(_are_implied(highs[::-1], -1)[::-1], highs, strict=True)
            ],
        }
        may_drop = {*wide, *assumed}
        binding = [
            (i, side) for i in places for side in (False, True) if not (i in may_drop and is_idle[side][i])
        ]
        outline = rule.outline(self.law.n, bounded := [*dict.fromkeys(i for i, _ in binding)])
        if len(bounded) <= 1:
            return rule.replace(event=OneWindow(*outline) if bounded else None, assumed_wide=assumed)
        is_open = (
            all(is_known(np.equal, x, -np.inf) for x in lows),
            all(is_known(np.equal, x, np.inf) for x in highs),
        )
        events: list[Event] = [Overlapping(*outline, is_open, rule.are_points)]
        if len(assumed) == len(unsure) and (cuts := self._cuts(binding, points)):
            events.insert(0, AtCuts(*outline, cuts, tuple(points), rule.is_iid))
        return rule.replace(event=min(events, key=lambda x: x.edges), assumed_wide=assumed)


def _edges(rule: Ranks) -> int:
    return rule.event.edges if rule.event else 0


def reduced(
    rule: Ranks,
    law: Components,
    lows: Sequence[Bound],
    highs: Sequence[Bound],
    find_facts: Callable[[], Facts],
) -> Ranks:
    """The rule, with the cheapest event for those bounds, or with none if they rule nothing out.

    `law` has the structure of the components. `find_facts` may compile, so a small event does without it.
    Raises a ValueError if every form is too large.
    """
    windows = _Windows(rule, law, lows, highs, Facts())
    if _edges(found := windows.reduced(is_bold=False)) > _FEW_EDGES:
        windows = dataclasses.replace(windows, facts=find_facts())
        found = windows.reduced(is_bold=False)
    found = found if _edges(found) <= MOST_EDGES else windows.reduced(is_bold=True)
    check_edges(
        _edges(found), f"ranks={rule.ranks} of {law.n:,} components, in these windows, need", _HOW_TO_TELL
    )
    return found
