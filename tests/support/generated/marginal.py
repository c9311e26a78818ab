"""The oracle for one part: a family inside its wrapper."""

from typing import NamedTuple

import numpy as np

from generated.families import FAMILIES

FARTHEST = 1e30  # quantiles are sought within this, which float32 can hold
NEAREST = 1e-25  # and values nearer to zero are too close to its underflow


class Tails(NamedTuple):
    cdf: np.ndarray
    sf: np.ndarray
    density: np.ndarray


def just_under(x):
    return np.nextafter(x, -np.inf)


def between(start, end):
    """The mass from one point to another, by the tail that keeps its digits."""
    return np.maximum(np.where(start.sf < end.cdf, start.sf - end.sf, end.cdf - start.cdf), 0)


def first_where(holds, shape):
    """The least float at which a rising predicate holds, by bisection of the floats' bit patterns."""

    def as_float(ordinal):
        return np.sign(ordinal) * np.abs(ordinal).view(np.float64)

    high = np.full(shape, np.float64(FARTHEST).view(np.int64))
    low = -high
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_past = holds(as_float(middle))
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return as_float(high)


def values_of(inputs, place):
    """The inputs of one part, which are named `place.name`."""
    prefix = f"{place}."
    return {name.removeprefix(prefix): x for name, x in inputs.items() if name.startswith(prefix)}


def unwrapped_tails(part, values, x):
    family = FAMILIES[part.family]
    return Tails(*family.law(x, *(values[name] for name in family.parameters)))


def tails(part, values, y):
    def base(x):
        return unwrapped_tails(part, values, x)

    match part.wrapper:
        case "affine" | "mirrored":
            cdf, sf, density = base((y - values["shift"]) / values["stretch"])
            return Tails(
                *((cdf, sf) if part.wrapper == "affine" else (sf, cdf)), density / abs(values["stretch"])
            )
        case "exp":
            cdf, sf, density = base(np.log(np.maximum(y, 0)))
            return Tails(cdf, sf, np.where(y > 0, density / y, 0))
        case "truncated":
            low, high = just_under(values["start"]), values["end"]
            start, at, end = base(low), base(np.clip(y, low, high)), base(high)
            density = np.where((y > low) & (y < high), at.density, 0)
            return Tails(*(x / between(start, end) for x in (between(start, at), between(at, end), density)))
        case "mixture":
            other = FAMILIES["Logistic"].law(y, values["centre"], values["width"])
            share = values["share"]
            return Tails(*(share * a + (1 - share) * b for a, b in zip(base(y), other, strict=True)))
    return base(y)


def kinks(part, values):
    """The points where the density may not be smooth, other than atoms."""
    family = FAMILIES[part.family]
    points = np.array(family.kinks(*(values[name] for name in family.parameters)), float)
    match part.wrapper:
        case "affine" | "mirrored":
            return points * values["stretch"] + values["shift"]
        case "exp":
            return np.append(np.exp(points), 0)
        case "truncated":
            return np.append(points, [values["start"], values["end"]])
    return points
