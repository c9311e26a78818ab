"""The expressions of a model, as numbers that know their unit and how they depend on the mission time."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtos._jax.concrete import at_index
from jaxtos.openpsa._built_ins import BUILT_INS, LIFETIMES, Lifetime
from jaxtos.openpsa._deviates import DEVIATES, Shape
from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._model import PARAMETER, Model, evaluate
from jaxtos.openpsa._operations import OPERATIONS, Argument, Numbers, Operation, probability
from jaxtos.openpsa._units import MISSION, Unit, Units, unit_of_power

_NUMBER = {"int": r"[+-]?[0-9]+", "float": r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?"}
_MISSION_TIME = "system-mission-time", "mission-time"  # the second is XFTA's
_FORMS = OPERATIONS | BUILT_INS | DEVIATES
_NO_FAULT: Numbers = np.int32(0)
# The share of the trials in which a probability may be cut to 0 or 1, as SCRAM cuts it. A lognormal is the
# usual law of a probability, and its tail passes 1 if there are enough trials.
_MOST_CLIPPED = 0.01
_SHOWN = 11  # arguments, in a message: all those of a periodic test


class Reading(NamedTuple):
    """How the numbers are read: the options of `read`, with the key as a seed."""

    mission_time: float
    at_mission_time: bool
    seed: list[int] | None
    shape: Shape


class Pace(NamedTuple):
    """A constant times the mission time."""

    factor: Numbers


InTime = Pace | Lifetime | Element | None


class Quantity(NamedTuple):
    """The value of an expression.

    Attributes:
        value: at the mission time.
        unit: as far as it is declared.
        in_time: how it depends on the time, or None if it does not. If it is neither a pace nor a
            lifetime, this is the element that made it so.
        fault: for each trial, the number of an error that leaves it with no value, or 0. An error is
            raised only if it reaches a probability, since a conditional may discard it.
    """

    value: Numbers
    unit: Unit
    in_time: InTime = None
    fault: Numbers = _NO_FAULT


def truth_of(constant: Element) -> bool:
    constant.expect(0, "value")
    if constant["value"] not in ("true", "false", "1", "0"):
        constant.refuse_value("value", "true or false")
    return constant["value"] in ("true", "1")


def _literal(element: Element) -> float:
    element.expect(0, "value")
    if not re.fullmatch(_NUMBER[element.tag], text := element["value"]) or math.isinf(float(text)):
        element.refuse_value(
            "value", "a whole number" if element.tag == "int" else "a finite number, as in 2.5e-3"
        )
    return float(text)


def _pairs_in(element: Element, pairs: Sequence[Element], tag: str) -> list[Element]:
    """The expressions in the cases of a switch or the bins of a histogram, in order."""
    for pair in pairs:
        if pair.tag != tag:
            pair.refuse(f"lies where its <{element.tag}> must have a <{tag}>. Correct it.")
        pair.expect(2)
    return [x for pair in pairs for x in pair.children]


def _form_of(element: Element) -> Operation:
    """The form of this operation that takes as many arguments as it has."""
    if element.tag not in _FORMS:
        element.refuse("is not a supported expression. Use numbers, operations, built-ins or deviates.")
    forms = {None if x.arguments is None else len(x.arguments): x for x in _FORMS[element.tag]}
    if len(forms) > 1 and len(element.children) not in forms:
        element.refuse(
            f"has {len(element.children)} elements in it, and must have {' or '.join(map(str, forms))}."
        )
    element.expect(count := len(element.children) if len(forms) > 1 else next(iter(forms)))
    return forms[count]


def _in_time(element: Element, form: Operation, inputs: Sequence[Quantity]) -> InTime:
    """How the result of an operation depends on the time."""
    if not (timed := [(i, x.in_time) for i, x in enumerate(inputs) if x.in_time is not None]):
        return None
    place, first = timed[0]
    if len(timed) == 1 and isinstance(first, Pace):
        values = [first.factor if i == place else x.value for i, x in enumerate(inputs)]
        if element.tag == "mul" or (element.tag == "div" and place == 0):
            return Pace(form.function(*values))
        if element.tag in LIFETIMES and place == len(inputs) - 1 and np.all(first.factor >= 0):
            return LIFETIMES[element.tag](*values) or element
    return first if isinstance(first, Element) else element


class Expressions:
    """Each is worked out once, when it is first needed, so only those under the top gate are checked."""

    def __init__(self, model: Model, reading: Reading) -> None:
        self._model, self._reading, self._units = model, reading, Units()
        self._known: dict[Element, Quantity] = {}
        self._faults: list[tuple[Element, str]] = []  # the element and the cause of each, numbered from 1

    def _quantity_in(self, holder: Element) -> Quantity:
        holder.expect_children(1)
        with np.errstate(all="ignore"):
            found = evaluate(holder.children[0], self._inputs_of, self._combine, self._known)
        self._units.check_probability(holder, found.unit)
        return found

    def certainty_in(self, holder: Element) -> bool | None:
        """Whether the probability in an element is 1 or is 0, at all times and in all trials. Else None."""
        value, _, life, fault = self._quantity_in(holder)
        if fault.any() or (life is not None and (not isinstance(life, Lifetime) or life.ages.any())):
            return None
        return False if (value == 0).all() else True if (value == 1).all() else None

    def probability_in(self, holder: Element, may_be_lifetime: bool = True) -> Numbers | Lifetime:
        """The one expression in an element, which must be a constant probability or a lifetime."""
        value, _, life, fault = self._quantity_in(holder)
        if life is not None and not fault.any() and not (isinstance(life, Lifetime) and may_be_lifetime):
            (life if isinstance(life, Element) else holder).refuse(
                "depends on the mission time, and is not the lifetime of a part that is never repaired. "
                "Pass at_mission_time=True to read every part as its probability at that time."
            )
        allowed = 0 if fault.any() else _MOST_CLIPPED * np.size(value)
        fault = fault if fault.any() else self._check(holder, probability("probability"), value)
        if np.count_nonzero(fault) > allowed:
            element, cause = self._faults[fault.max() - 1]
            element.refuse(cause)
        return np.clip(value, 0, 1) if life is None else life

    def _inputs_of(self, element: Element) -> Sequence[Element]:
        """The expressions that this one is computed from. It checks the element's form too."""
        children = element.children
        if element.tag == "parameter":
            element.expect(0, "name", "unit")
            definition = self._model.resolve(element, [PARAMETER])
            definition.expect_children(1)
            if len({x.attributes["unit"] for x in (element, definition) if "unit" in x.attributes}) > 1:
                element.refuse_value("unit", f"that of its definition in {definition.place}")
            return [definition]
        if element.tag in ("ite", "switch", "histogram"):
            element.expect(3 if element.tag == "ite" else None)
        elif element.tag not in (*_NUMBER, "bool", *_MISSION_TIME) and not self._is_parameter(element):
            _form_of(element)
        if element.tag == "switch":
            return [*_pairs_in(element, children[:-1], "case"), children[-1]]
        if element.tag == "histogram":
            return [children[0], *_pairs_in(element, children[1:] or children, "bin")]
        return children

    def _is_parameter(self, element: Element) -> bool:
        return element.tag == PARAMETER and element in self._model.names

    def _combine(self, element: Element, inputs: list[Quantity]) -> Quantity:
        if element.tag in _NUMBER or element.tag == "bool":
            return Quantity(np.float64(truth_of(element) if element.tag == "bool" else _literal(element)), {})
        if element.tag in _MISSION_TIME:
            element.expect(0, "unit")
            pace = None if self._reading.at_mission_time else Pace(np.float64(1))
            return Quantity(
                np.float64(self._reading.mission_time), self._units.declared(element, {MISSION: 1}), pace
            )
        if element.tag in ("parameter", PARAMETER):
            return inputs[0]._replace(unit=self._units.declared(element, inputs[0].unit))
        if element.tag not in ("ite", "switch"):
            return self._operate(element, _form_of(element), inputs)
        chosen = inputs[-1]
        for condition, then in zip(inputs[-3::-2], inputs[-2::-2], strict=True):
            chosen = self._choose(element, condition, then, chosen)
        return chosen

    def _choose(self, element: Element, condition: Quantity, then: Quantity, otherwise: Quantity) -> Quantity:
        """One case of a conditional. A branch stays a lifetime only if every trial and time takes it."""
        holds = condition.value != 0
        fault = np.maximum(condition.fault, np.where(holds, then.fault, otherwise.fault))
        if not holds.ndim and condition.in_time is None:
            return (then if holds else otherwise)._replace(fault=fault)
        in_time = element if any(x.in_time is not None for x in (condition, then, otherwise)) else None
        unit = self._units.shared(element, [then.unit, otherwise.unit])
        return Quantity(np.where(holds, then.value, otherwise.value), unit, in_time, fault)

    def _operate(self, element: Element, form: Operation, inputs: list[Quantity]) -> Quantity:
        values, fault = [x.value for x in inputs], _NO_FAULT
        for argument, x in itertools.zip_longest(form.arguments or (), inputs):
            own = self._check(element, argument, x.value) if argument else _NO_FAULT
            fault = np.where(fault, fault, np.where(x.fault, x.fault, own))
        # Every operation can take ones, so they stand in for the arguments of a trial that has a fault.
        safe = [np.where(fault, 1.0, x) for x in values] if fault.any() else values
        value = form.function(*safe)
        if form.draw and self._reading.seed is not None:
            # A deviate's draws depend on its place alone, so every top gate sees the same trials.
            rng = np.random.default_rng([*self._reading.seed, element.number])
            value = np.where(np.isfinite(value), form.draw(rng, self._reading.shape, *safe), np.nan)
        if (is_bad := ~np.isfinite(value := np.asarray(value, float))).any():
            shown = [_first(x, is_bad) for x in values[:_SHOWN]]
            cause = f"has no finite value for {shown}{at_index(is_bad)}. {form.remedy}"
            fault = np.where(fault, fault, self._record(element, is_bad, cause))
        return Quantity(value, self._unit_of(element, form, inputs), _in_time(element, form, inputs), fault)

    def _unit_of(self, element: Element, form: Operation, inputs: list[Quantity]) -> Unit:
        """The unit of an operation's result. It refuses arguments whose units do not go together."""
        units = [x.unit for x in inputs]
        shared = []
        for argument, unit in itertools.zip_longest(form.arguments or (), units):
            if argument and not argument.shares_unit:
                self._units.check(element, [unit])
            else:
                shared.append(unit)
        if element.tag in ("mul", "div"):
            return self._units.product(element, units, [x.value for x in inputs])
        if element.tag in ("pow", "sqrt"):
            return unit_of_power(units[0], inputs[1].value if element.tag == "pow" else 0.5)
        if form.keeps_unit:
            return self._units.shared(element, shared)
        self._units.check(element, shared)
        return {}

    def _check(self, element: Element, argument: Argument, value: Numbers) -> Numbers:
        """The fault of each trial in which `value` is not what the argument must be."""
        if not (is_bad := ~argument.is_valid(value)).any():
            return _NO_FAULT
        remedy = " Narrow the deviate that gives it, or bound it with <min> or <max>." * bool(is_bad.ndim)
        found = f"has the {argument.name} {_first(value, is_bad)}{at_index(is_bad)}"
        return self._record(element, is_bad, f"{found}. It must be {argument.wanted}.{remedy}")

    def _record(self, element: Element, is_bad: Numbers, cause: str) -> Numbers:
        """Keeps an error for later, and gives its number for each bad trial."""
        self._faults.append((element, cause))
        return is_bad * np.int32(len(self._faults))


def _first(values: Numbers, is_bad: Numbers) -> float:
    """The value in the first trial that is bad."""
    return float(np.broadcast_to(values, is_bad.shape)[is_bad][0])
