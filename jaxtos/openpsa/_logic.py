"""The gates of a model as `Rank`s, with every constant folded."""

import re
from collections.abc import Sequence

from jaxtos._inputs.rank import Rank
from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._expressions import truth_of
from jaxtos.openpsa._model import BASIC_EVENT, EVENTS, GATE, HOUSE_EVENT, Model, evaluate
from jaxtos.openpsa._parts import part_name

Formula = bool | str | Rank  # a constant, a part's name, or a gate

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
    return Rank(-1 if 1 < k == len(members) else k, members)


def _negated(formula: Formula, element: Element) -> bool:
    if not isinstance(formula, bool):
        element.refuse(
            "is a negation, so the tree is not coherent and has no failure time. Only a constant, such as a "
            "house event, can be negated. Pass as top a gate with no negation under it."
        )
    return not formula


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
            return _negated(too_many, element) and _at_least(least, members)
        case "xor" | "iff":
            false = sum(_negated(x, element) for x in members)
            return (len(members) - false) % 2 == 1 if element.tag == "xor" else false % 2 == 0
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
        self.formulas: dict[Element, Formula] = {}
        self.parts: dict[str, Element] = {}  # the definition of each that has been met
        for house_event in model.definitions(HOUSE_EVENT):
            _check_house_event(house_event)
        self._uses = {gate: self._gates_used_by(gate) for gate in model.definitions(GATE)}
        checked: dict[Element, None] = {}
        for gate in self._uses:
            evaluate(gate, self._uses.__getitem__, lambda *_: None, checked)  # raises for a cycle

    def unused_gates(self) -> list[Element]:
        used = {x for gates in self._uses.values() for x in gates}
        return [x for x in self._uses if x not in used]

    def formula_of(self, gate: Element) -> Formula:
        return evaluate(gate, self._inputs_of, self._combine, self.formulas)

    def _target(self, reference: Element) -> Element:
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
                if (target := self._target(element)).tag == GATE:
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
            return [self._target(element)]
        return [] if element.tag == BASIC_EVENT else element.children

    def _part(self, definition: Element) -> str:
        if self.parts.setdefault(name := part_name(self._model, definition), definition) is not definition:
            definition.refuse(f"gives a second part the name {name!r:.200}. Rename it.")
        return name

    def _combine(self, element: Element, members: list[Formula]) -> Formula:
        if element.tag in ("atleast", "cardinality"):
            named: dict[Element, Element] = {}
            for reference in (x for x in element.children if x.tag in _KINDS):
                if named.setdefault(self._target(reference), reference) is not reference:
                    reference.refuse(
                        f"is in its <{element.tag}> twice, and would have two votes. Remove one."
                    )
        if element.tag in _CONNECTIVES:
            return _connect(element, members)
        if element.tag == BASIC_EVENT:
            group = self._model.groups.get(element)
            return Rank(1, [self._part(element), self._part(group)]) if group else self._part(element)
        if element.tag == GATE and isinstance(members[0], str):
            return Rank(1, members)
        return members[0] if members else False  # a house event is false unless it says otherwise
