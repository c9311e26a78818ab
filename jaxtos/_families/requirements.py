"""Requirements on parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Requirement(NamedTuple):
    """A requirement on one parameter. `holds(value, all arguments)` works in NumPy and in JAX."""

    parameter: str
    wording: str
    holds: Callable[[Any, dict[str, Any]], Any]
    reduces: bool = False  # whether `holds` has already summed over the parameter's event axis
    boundaries: tuple[float, ...] = ()  # the values that it allows, at which the log of a probability is -inf
    limits: tuple[tuple[float, float], ...] = ()  # each value that makes the law infinite, and that infinity
    at_zero: str = ""  # what to write in place of a value of 0


def _is_between(x: Any, _: Any, *, least: float, is_strict: bool) -> Any:
    return ((x > least) if is_strict else (x >= least)) & (x < np.inf)


def _is_number(x: Any, _: Any) -> Any:
    return x == x


@functools.cache  # equal requirements are then one object, and make equal compilation keys
def _range(name: str, wording: str, least: float, is_strict: bool) -> Requirement:
    return Requirement(name, wording, functools.partial(_is_between, least=least, is_strict=is_strict))


def finite(name: str) -> Requirement:
    return _range(name, "finite", -np.inf, True)


def positive(name: str) -> Requirement:
    return _range(name, "positive and finite", 0, True)


def spread(name: str) -> Requirement:
    """For the scale of a law that shrinks to a constant as that goes to 0."""
    return positive(name)._replace(
        at_zero="a law with no spread is a constant: write tfd.Deterministic, or NumPyro's Delta"
    )


def _is_gamma_shape(x: Any, _: Any) -> Any:
    return (x > 0) & (x < (1e150 if x.dtype == np.float64 else 1e18))


def gamma_shape(name: str) -> Requirement:
    """Its tails are followed up to the root of the largest float, which the bulk must lie well under."""
    return Requirement(name, "positive, and under 1e18 (1e150 in float64)", _is_gamma_shape)


def not_negative(name: str) -> Requirement:
    return _range(name, "finite and not negative", 0, False)


def amount(name: str) -> Requirement:
    """For a weight, or the rate of a count."""
    return not_negative(name)._replace(boundaries=(0,))


def under_infinity(name: str) -> Requirement:
    return _range(name, "a number under infinity", -np.inf, False)


def number(name: str) -> Requirement:
    return Requirement(name, "a number", _is_number)


def location(name: str) -> Requirement:
    return number(name)._replace(limits=((-np.inf, -np.inf), (np.inf, np.inf)))


def failure_rate(name: str) -> Requirement:
    return not_negative(name)._replace(limits=((0, np.inf),))


def weight_requirements(name: str) -> tuple[Requirement, ...]:
    return amount(name), Requirement(name, "positive somewhere", lambda x, _: (x > 0).any(-1), reduces=True)
