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
_NOT_TIMES = {"", "bool", "int", "float", "demands"}
_HOURS = {"years": 8760.0, "fit": 1e9}  # in each. A FIT is one failure in 1e9 hours.
_YEARS_DIFFER = 0.003  # a year may have 8,760, 8,766 or 8,784 hours


def _multiply(powers: Iterable[tuple[str, float]]) -> Unit:
    unit: Unit = {}
    for name, power in powers:
        unit[name] = unit.get(name, 0) + power
    return {name: power for name, power in unit.items() if power}


def _rename(unit: Unit, old: str, new: str) -> Unit:
    return _multiply((new if name == old else name, power) for name, power in unit.items())


def _convert(unit: Unit, factor: float) -> Unit:
    """The unit once it is multiplied by a plain number, by which the file may be converting it."""
    for name, hours in _HOURS.items():
        if abs(unit.get(name, 0)) == 1 and math.isclose(factor, hours ** unit[name], rel_tol=_YEARS_DIFFER):
            return _rename(unit, name, "hours")
    # The other way, 8,760 may be a time as well as a conversion, so the result is left with no unit.
    if unit.keys() <= {"hours", MISSION} and abs(power := sum(unit.values())) == 1:
        return {} if math.isclose(factor, _HOURS["years"] ** -power, rel_tol=_YEARS_DIFFER) else unit
    return unit


def unit_of_product(tag: str, units: Sequence[Unit], values: Sequence[Numbers]) -> Unit | None:
    """The unit of a product, a quotient or a power, from its arguments. It is None for any other element."""
    if tag in ("pow", "sqrt"):
        exponent = float(np.mean(values[1])) if tag == "pow" and values[1].size else 0.5
        return _multiply((name, power * exponent) for name, power in units[0].items())
    if tag not in ("mul", "div"):
        return None
    signs = [1, *[1 if tag == "mul" else -1] * (len(units) - 1)]
    unit = _multiply(
        (name, x * sign) for own, sign in zip(units, signs, strict=True) for name, x in own.items()
    )
    for own, value, sign in zip(units, values, signs, strict=True):
        if unit and not own and not value.ndim:
            unit = _convert(unit, value**sign)
    return unit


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

    def shared(self, element: Element, units: Sequence[Unit]) -> Unit:
        """The unit of numbers that must have only one between them, such as the terms of a sum."""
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
