"""The numbers of a model: constants, parameters, arithmetic, and the two built-in lifetimes."""

import functools
import math
import operator
import re
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._model import PARAMETER, Model, evaluate


class Exponential(NamedTuple):
    rate: float

    def cumulative_hazard(self, time: float) -> float:
        return self.rate * time


class Weibull(NamedTuple):
    scale: float
    shape: float
    shift: float

    def cumulative_hazard(self, time: float) -> float:
        return math.pow(max(time - self.shift, 0) / self.scale, self.shape)


class MissionTime:
    """It stays a symbol, since a lifetime serves for every time."""


Value = float | Exponential | Weibull | MissionTime

_NUMBER = {"int": r"[+-]?[0-9]+", "float": r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?"}
_OF_ONE = "acos asin atan ceil cos cosh exp floor log log10 sin sinh sqrt tan tanh".split()  # noqa: SIM905


def _chained(function: Callable[[float, float], float]) -> Callable[..., float]:
    return lambda *numbers: functools.reduce(function, numbers)


def _remainder(a: float, b: float) -> float:
    """Tools differ on that of a fraction, so it has none."""
    return math.fmod(a, b) if a.is_integer() and b.is_integer() else math.nan


# How many arguments each takes, or None for any number from one on, and its function.
_OPERATIONS: dict[str, tuple[int | None, Callable[..., float]]] = {
    **{name: (1, getattr(math, name)) for name in _OF_ONE},
    "pi": (0, lambda: math.pi),
    "neg": (1, operator.neg),
    "abs": (1, abs),
    "mod": (2, _remainder),
    "pow": (2, math.pow),
    "add": (None, _chained(operator.add)),
    "sub": (None, _chained(operator.sub)),
    "mul": (None, _chained(operator.mul)),
    "div": (None, _chained(operator.truediv)),
    "min": (None, _chained(min)),
    "max": (None, _chained(max)),
    "mean": (None, lambda *numbers: statistics.fmean(numbers)),
}
_LIFETIMES: dict[str, type[Exponential | Weibull]] = {"exponential": Exponential, "Weibull": Weibull}


def truth_of(constant: Element) -> bool:
    constant.expect(0, "value")
    if constant["value"] not in ("true", "false"):
        constant.refuse_value("value", "true or false")
    return constant["value"] == "true"


def _literal(element: Element) -> float:
    element.expect(0, "value")
    if not re.fullmatch(_NUMBER[element.tag], text := element["value"]) or math.isinf(float(text)):
        element.refuse_value(
            "value", "a whole number" if element.tag == "int" else "a finite number, as in 2.5e-3"
        )
    return float(text)


def _numbers(element: Element, values: Sequence[Value]) -> list[float]:
    numbers = [x for x in values if isinstance(x, float)]
    if len(numbers) < len(values):
        element.refuse(
            "computes with the mission time, which can only be the last argument of an <exponential> or a "
            "<Weibull> that is a whole probability. Write the time as a number."
        )
    return numbers


def _operate(element: Element, numbers: list[float]) -> float:
    try:
        if math.isfinite(result := float(_OPERATIONS[element.tag][1](*numbers))):
            return result
    except (ArithmeticError, ValueError):
        pass
    element.refuse(f"has no finite value for {numbers!r:.200}. Correct its arguments.")


def _lifetime(element: Element, values: Sequence[Value]) -> Value:
    """Of the mission time it is a lifetime, and of a number the probability of having failed by then."""
    time, life = values[-1], _LIFETIMES[element.tag](*_numbers(element, values[:-1]))
    for name, x in life._asdict().items():
        if x < 0 or (x == 0 and name in ("scale", "shape")):
            element.refuse(f"has the {name} {x}. Make it positive.")
    if isinstance(time, MissionTime):
        return life
    if (hours := _numbers(element, [time])[0]) < 0:
        element.refuse(f"has the time {hours}. Make it positive.")
    try:
        return -math.expm1(-life.cumulative_hazard(hours))
    except OverflowError:
        return 1.0


class Expressions:
    """Each is worked out when it is first needed, so only those under the top gate are checked."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._known: dict[Element, Value] = {}
        self._time_unit: str | None = None  # the first that an argument of a lifetime declared

    def value_in(self, holder: Element) -> Value:
        """Of the one expression in an element."""
        holder.expect_children(1)
        return evaluate(holder.children[0], self._inputs_of, self._combine, self._known)

    def _inputs_of(self, element: Element) -> Sequence[Element]:
        if element.tag == "parameter":
            element.expect(0, "name", "unit")
            definition = self._model.resolve(element, [PARAMETER])
            definition.expect_children(1)
            if len({x.attributes["unit"] for x in (element, definition) if "unit" in x.attributes}) > 1:
                element.refuse_value("unit", f"that of its definition in {definition.place}")
            return [definition]
        if element.tag in _OPERATIONS:
            element.expect(_OPERATIONS[element.tag][0])
        elif element.tag in _LIFETIMES:
            element.expect(len(_LIFETIMES[element.tag]._fields) + 1)
        elif element.tag not in (*_NUMBER, "bool", "system-mission-time") and not self._is_parameter(element):
            element.refuse(
                "is not a supported expression. Use numbers, arithmetic, <exponential> or <Weibull>."
            )
        return element.children

    def _is_parameter(self, element: Element) -> bool:
        return element.tag == PARAMETER and element in self._model.names

    def _check_unit(self, argument: Element) -> None:
        """No unit is converted, so the rates and times of all the lifetimes must have the same one."""
        holder = self._model.resolve(argument, [PARAMETER]) if argument.tag == "parameter" else argument
        unit = (argument.attributes.get("unit") or holder.attributes.get("unit", "")).removesuffix("-1")
        if unit in ("hours", "years"):
            self._time_unit = self._time_unit or unit
        if unit in ("hours", "years", "fit") and unit != self._time_unit:
            argument.refuse(
                f"is in {unit}, and no unit is converted. Give it in {self._time_unit or 'hours'}."
            )

    def _combine(self, element: Element, values: list[Value]) -> Value:
        if element.tag in _NUMBER:
            return _literal(element)
        if element.tag == "bool":
            return float(truth_of(element))
        if element.tag == "system-mission-time":
            element.expect(0, "unit")
            return MissionTime()
        if element.tag in _LIFETIMES:
            for argument in element.children:
                self._check_unit(argument)
            return _lifetime(element, values)
        return _operate(element, _numbers(element, values)) if element.tag in _OPERATIONS else values[0]
