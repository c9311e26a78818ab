"""Units of time, followed through expressions so that two are never mixed. None is converted.

A number that declares no unit goes with any. A name that the format lacks is a unit like any other.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._operations import Numbers

Unit = dict[str, float]  # the power of each name, so that "hours-1" is {"hours": -1}

MISSION = ""  # stands for the unit of the mission time, whichever that is
# An hourly rate times 8,760 is a probability or a yearly rate. It is the second if it meets the mission time.
_YEARLY_OR_PLAIN = {" ": -1.0}
_NOT_TIMES = {"", "bool", "int", "float", "demands", "probability", "fraction", "ratio", "factor", "none"}
_YEAR = 8760.0  # hours
# The conversions that a file may make itself: a unit, and how many of another it is. They are tried in
# order, so that years can go to hours by way of days. A FIT is one failure in 1e9 hours.
_CONVERSIONS = [
    ("years", _YEAR, "hours"),
    ("years", 365.0, "days"),
    ("months", 730.0, "hours"),
    ("months", 720.0, "hours"),
    ("weeks", 168.0, "hours"),
    ("days", 24.0, "hours"),
    ("minutes", 1 / 60, "hours"),
    ("seconds", 1 / 3600, "hours"),
    ("fit", 1e9, "hours"),
]
_YEARS_DIFFER = 0.003  # a year may have 8,760, 8,766 or 8,784 hours


def _multiply(powers: Iterable[tuple[str, float]]) -> Unit:
    unit: Unit = {}
    for name, power in powers:
        unit[name] = unit.get(name, 0) + power
    return {name: power for name, power in unit.items() if power}


def _rename(unit: Unit, old: str, new: str) -> Unit:
    return _multiply((new if name == old else name, power) for name, power in unit.items())


def _converts(factor: float, size: float, power: float) -> bool:
    """Whether this factor takes a time or a rate to a unit that is `size` times smaller."""
    return abs(power) == 1 and math.isclose(factor, size**power, rel_tol=_YEARS_DIFFER)


def unit_of_power(unit: Unit, exponent: Numbers) -> Unit:
    """An exponent that differs between trials counts as its mean."""
    if unit == _YEARLY_OR_PLAIN:
        return {}
    mean = float(np.mean(exponent)) if np.size(exponent) else 1.0
    return _multiply((name, power * mean) for name, power in unit.items())


class Units:
    """Refuses units that meet and differ. Every unit that meets the mission time must be the same."""

    def __init__(self) -> None:
        self._mission: tuple[str, Element] | None = None  # its unit, and the element that first showed it

    def declared(self, element: Element, found: Unit) -> Unit:
        """The unit of a parameter or of the mission time, given the one found for what it stands for."""
        text = element.attributes.get("unit", "")
        if (name := text.removesuffix("-1")) in _NOT_TIMES:
            return found
        if element.children and element.children[0].tag in ("mul", "div"):  # it may be a conversion
            found = {x: power for x, power in found.items() if x == MISSION}
        own = {name: 1.0 if name == text != "fit" else -1.0}
        return self.shared(element, [found, own]) if found else own

    def product(self, element: Element, units: Sequence[Unit], values: Sequence[Numbers]) -> Unit:
        """The unit of a product or a quotient, in which a constant may be a conversion."""
        signs = [1, *[1 if element.tag == "mul" else -1] * (len(units) - 1)]
        terms = [*zip(({} if x == _YEARLY_OR_PLAIN else x for x in units), values, signs, strict=True)]
        unit = _multiply((name, power * sign) for own, _, sign in terms for name, power in own.items())
        constants = [(own, value**sign) for own, value, sign in terms if unit and not value.ndim]
        for old, size, new in _CONVERSIONS:
            for own, factor in constants if old in unit else ():
                if own.keys() <= {new} and _converts(factor, size, unit.get(old, 0)):
                    # A constant that declares the new unit, as 8,760 hours may, has brought it in already.
                    unit = _multiply([*unit.items(), (old, -unit[old])]) if own else _rename(unit, old, new)
        return self._in_years(element, unit, [factor for own, factor in constants if not own])

    def _in_years(self, element: Element, unit: Unit, factors: list[float]) -> Unit:
        """Towards years, 8,760 may be a time as well as a conversion, so it leaves no firm unit."""
        if not (unit.keys() <= {"hours", MISSION} or unit.keys() == {"days"}):
            return unit
        size, power = 365.0 if "days" in unit else _YEAR, sum(unit.values())
        if not any(_converts(x, 1 / size, power) for x in (*factors, math.prod(factors))):
            return unit
        if MISSION in unit:
            self.shared(element, [unit, {"hours": 1}])  # it shows that the mission time is in hours
        return _YEARLY_OR_PLAIN if power < 0 else {}

    def shared(self, element: Element, units: Sequence[Unit]) -> Unit:
        """The unit of numbers that must have only one between them, such as the terms of a sum."""
        if _YEARLY_OR_PLAIN in units:
            if not (others := [x for x in units if x and x != _YEARLY_OR_PLAIN]):
                return _YEARLY_OR_PLAIN
            units = [*others, {"years": -1}] if any(MISSION in x for x in others) else others
        names = sorted({name for unit in units for name in unit} - {MISSION})
        if len(names) > 1:
            element.refuse(
                f"mixes {names[0]:.200} with {names[1]:.200}, and no unit is converted. Give both in one "
                "unit, or convert one in a parameter that declares its new unit."
            )
        if names and any(MISSION in unit for unit in units):
            self._mission = self._mission or (names[0], element)
            if (first := self._mission[0]) != names[0]:
                element.refuse(
                    f"is in {names[0]:.200}, and no unit is converted. Give it in {first:.200}, which is the "
                    f"unit of the mission time in {self._mission[1].place}."
                )
            units = [_rename(unit, MISSION, first) for unit in units]
        return {name: power for unit in units for name, power in unit.items()}

    def check(self, element: Element, units: Sequence[Unit]) -> None:
        """Checks numbers that end in a plain one, such as a rate and a time in a probability."""
        if any("fit" in unit for unit in units):
            element.refuse("is in fit, and no unit is converted. Multiply it by 1e-9 to give it in hours.")
        self.shared(element, units)

    def check_probability(self, element: Element, unit: Unit) -> None:
        """Rates alone may be multiplied in any units, as each has a time that declares none, or no time."""
        is_of_rates = MISSION not in unit and all(power < 0 for power in unit.values())
        for some in [{name: power} for name, power in unit.items()] if is_of_rates else [unit]:
            self.check(element, [some])
