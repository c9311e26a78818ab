"""The gates of a model as `Rank`s, with every constant folded.

A flag is a negated basic event of probability exactly 0 or 1. It is a constant too, wherever it appears.
"""

import re
from collections.abc import Mapping, Sequence

from jaxtos._inputs.rank import Rank, nodes_under
from jaxtos._rules.diagrams.modules import depth_first
from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._expressions import truth_of
from jaxtos.openpsa._model import BASIC_EVENT, EVENTS, GATE, HOUSE_EVENT, Model, evaluate
from jaxtos.openpsa._parts import Parts

# A constant, a part's name, a gate, or else a negation in it that no constant has removed.
Formula = bool | str | Rank | Element

# For each reference, the definitions that it may name.
_KINDS = {"gate": (GATE,), "basic-event": (BASIC_EVENT,), "house-event": (HOUSE_EVENT,), "event": EVENTS}
# How many members each takes, or None for any number from one on, and its attributes.
_CONNECTIVES: dict[str, tuple[int | None, tuple[str, ...]]] = {
    **dict.fromkeys(["and", "or", "nand", "nor", "xor", "iff"], (None, ())),
    "not": (1, ()),
    "imply": (2, ()),
    "atleast": (None, ("min",)),
    "cardinality": (None, ("min", "max")),
    "constant": (0, ("value",)),
}


def _at_least(k: int, members: Sequence[Formula]) -> Formula:
    k -= sum(x is True for x in members)
    members = [x for x in members if not isinstance(x, bool)]
    if not 0 < k <= len(members):
        return k <= 0
    negation = next((x for x in members if isinstance(x, Element)), None)
    return negation or Rank(-1 if 1 < k == len(members) else k, members)


def _negated(formula: Formula, element: Element) -> bool | Element:
    return not formula if isinstance(formula, bool) else element


def _parity(element: Element, members: Sequence[Formula]) -> Formula:
    """An xor holds if an odd number of its members are true, and an iff if an even number are false."""
    is_xor, unknown = element.tag == "xor", [x for x in members if not isinstance(x, bool)]
    is_odd = sum(x is is_xor for x in members) % 2 == 1
    if not unknown:
        return is_odd == is_xor
    return element if is_odd or len(unknown) > 1 else unknown[0]


def _count(element: Element, attribute: str, least: int, most: float) -> int:
    if not re.fullmatch(r"\+?[0-9]{1,9}", element[attribute]) or not least <= int(element[attribute]) <= most:
        element.refuse_value(attribute, f"a whole number from {least} to {most}")
    return int(element[attribute])


def _connect(element: Element, members: list[Formula]) -> Formula:
    match element.tag:
        case "or":
            return _at_least(1, members)
        case "and":
            return _at_least(len(members), members)
        case "atleast":
            return _at_least(_count(element, "min", 1, len(members)), members)
        case "not" | "nor":
            return _negated(_at_least(1, members), element)
        case "nand":
            return _negated(_at_least(len(members), members), element)
        case "imply":
            return _at_least(1, [_negated(members[0], element), members[1]])
        case "cardinality":
            least = _count(element, "min", 0, len(members))
            too_many = _at_least(_count(element, "max", least, float("inf")) + 1, members)
            enough = _at_least(least, members)
            return enough if too_many is False else _at_least(2, [_negated(too_many, element), enough])
        case "xor" | "iff":
            return _parity(element, members)
        case _:
            return truth_of(element)


def _check_house_event(definition: Element) -> None:
    if [x.tag for x in definition.children] not in ([], ["constant"]):
        definition.refuse("has something other than one <constant> as its value. Correct it.")
    for constant in definition.children:
        truth_of(constant)


class Logic:
    """Every gate's names and cycles are checked. A negation counts only under a gate that is asked for."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._targets: dict[Element, Element] = {}  # the definition that each reference names
        self.formulas: dict[Element, Formula] = {}
        for house_event in model.definitions(HOUSE_EVENT):
            _check_house_event(house_event)
        self._uses = {gate: self._gates_used_by(gate) for gate in model.definitions(GATE)}
        checked: dict[Element, None] = {}
        for gate in self._uses:
            evaluate(gate, self._uses.__getitem__, lambda *_: None, checked)  # raises for a cycle

    def unused_gates(self) -> list[Element]:
        used = {x for gates in self._uses.values() for x in gates}
        return [x for x in self._uses if x not in used]

    def rank_of(self, gate: Element, parts: Parts) -> Rank:
        """The gate in terms of parts. Only the events that no constant cuts off have their numbers read."""
        self._fold(gate, {})
        flags = self._flags_under(gate, parts)
        top = self._fold(gate, flags) if flags else self.formulas[gate]
        if isinstance(top, Element):
            top.refuse(
                "is a negation, so the tree is not coherent and has no failure time. Only a constant can be "
                "negated, such as a house event or an event of probability exactly 0 or 1. Pass as top a "
                "gate with no negation under it, or use a tool such as SCRAM."
            )
        if not isinstance(top, Rank):
            gate.refuse(
                f"is always {str(top).lower()}, so it has no failure time. Check its house events, and its "
                "negated events of probability 0 or 1."
            )
        named = set(nodes_under(top))
        causes = {
            x: parts.causes(x) for x in self.formulas if x.tag == BASIC_EVENT and self.formulas[x] in named
        }
        if members := {x: Rank(1, names) for x, names in causes.items() if len(names) > 1}:
            top = self._fold(gate, flags | members)
        assert isinstance(top, Rank)
        return top

    def _fold(self, gate: Element, events: Mapping[Element, Formula]) -> Formula:
        """Works out `formulas` anew. Each of `events` stands for its formula, and any other for a part."""
        self.formulas = {**events}
        return evaluate(gate, self._inputs_of, self._combine, self.formulas)

    def _flags_under(self, gate: Element, parts: Parts) -> dict[Element, Formula]:
        """The value of each flag that the gate still depends on, after a folding that knew of none."""
        negations = [x for x, own in self.formulas.items() if own is x]
        operands = [y for x in negations for y in (x.children[:1] if x.tag == "imply" else x.children)]
        if not (negated := set(self._events_under(operands))):
            return {}
        found = {x: parts.certainty(x) for x in self._events_under([gate]) if x in negated}
        return {x: value for x, value in found.items() if value is not None}

    def _events_under(self, roots: Sequence[Element]) -> list[Element]:
        """The basic events under these elements, less those that the last folding cut off."""

        def inputs_of(element: Element | None) -> list[Element | None]:
            inputs = self._inputs_of(element) if element else roots
            return [x for x in inputs if not isinstance(self.formulas[x], bool)]

        return [x for x in depth_first(None, inputs_of) if x and x.tag == BASIC_EVENT]

    def _resolve(self, reference: Element) -> Element:
        if (kind := reference.attributes.get("type", reference.tag)) not in _KINDS:
            reference.refuse_value("type", "gate, basic-event or house-event")
        return self._model.resolve(reference, _KINDS[kind])

    def _gates_used_by(self, gate: Element) -> list[Element]:
        """It checks the form of the gate's formula too."""
        gate.expect_children(1)
        used, elements = [], [*gate.children]
        for element in elements:  # the list grows
            if element.tag in _KINDS:
                element.expect(0, *(("name", "type") if element.tag == "event" else ("name",)))
                if (target := self._targets.setdefault(element, self._resolve(element))).tag == GATE:
                    used.append(target)
            elif element.tag in _CONNECTIVES:
                count, attributes = _CONNECTIVES[element.tag]
                element.expect(count, *attributes)
                elements += element.children
            else:
                element.refuse("is not a formula. Use <and>, <or>, <atleast> or an event.")
        return used

    def _inputs_of(self, element: Element) -> Sequence[Element]:
        if element.tag in _KINDS:
            return [self._targets[element]]
        return [] if element.tag == BASIC_EVENT else element.children

    def _combine(self, element: Element, members: list[Formula]) -> Formula:
        if element.tag in ("atleast", "cardinality"):
            named: dict[Element, Element] = {}
            for reference in (x for x in element.children if x.tag in _KINDS):
                if named.setdefault(self._targets[reference], reference) is not reference:
                    reference.refuse(
                        f"is in its <{element.tag}> twice, and would have two votes. Remove one."
                    )
        if element.tag in _CONNECTIVES:
            return _connect(element, members)
        if element.tag == BASIC_EVENT:
            return self._model.names[element]
        if element.tag == GATE and isinstance(members[0], str):
            return Rank(1, members)
        return members[0] if members else False  # a house event is false unless it says otherwise
