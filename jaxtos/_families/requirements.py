"""Conditions on the parameters of a law, each with the words for its error message.

A condition is written with operators alone. So NumPy can check concrete values at the call and raise an
error, and JAX can check traced ones inside the program, where a fault gives NaN. Each public function here
takes the name of a parameter and returns the `Requirement` on it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Requirement(NamedTuple):
    """A condition on one parameter, which an error message states as "must be `wording`".

    `holds(value, all arguments by name)` returns a boolean for each element, in NumPy or in JAX.
    """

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
    """Returns the requirement that least <= x < inf, or that least < x < inf if it `is_strict`."""
    return Requirement(name, wording, functools.partial(_is_between, least=least, is_strict=is_strict))


def finite(name: str) -> Requirement:
    return _range(name, "finite", -np.inf, True)


def positive(name: str) -> Requirement:
    return _range(name, "positive and finite", 0, True)


def spread(name: str) -> Requirement:
    """Requires a positive and finite scale, and names the remedy for 0, where the law is a constant."""
    return positive(name)._replace(
        at_zero="a law with no spread is a constant: write tfd.Deterministic, or NumPyro's Delta"
    )


def _is_gamma_shape(x: Any, _: Any) -> Any:
    return (x > 0) & (x < (1e150 if x.dtype == np.float64 else 1e18))


def gamma_shape(name: str) -> Requirement:
    """Requires a positive shape of a gamma law, under 1e18 in float32 and 1e150 in float64.

    The tails are followed up to the root of the largest float, which the bulk must lie well under.
    """
    return Requirement(name, "positive, and under 1e18 (1e150 in float64)", _is_gamma_shape)


def not_negative(name: str) -> Requirement:
    return _range(name, "finite and not negative", 0, False)


def amount(name: str) -> Requirement:
    """Requires a weight, or the rate of a count, to be finite and not negative. It has a boundary at 0."""
    return not_negative(name)._replace(boundaries=(0,))


def under_infinity(name: str) -> Requirement:
    """Requires a number that is not inf, as a log weight is. It may be -inf."""
    return _range(name, "a number under infinity", -np.inf, False)


def number(name: str) -> Requirement:
    """Requires anything but NaN."""
    return Requirement(name, "a number", _is_number)


def location(name: str) -> Requirement:
    """Requires anything but NaN. A location of inf or -inf puts the whole law at that infinity."""
    return number(name)._replace(limits=((-np.inf, -np.inf), (np.inf, np.inf)))


def failure_rate(name: str) -> Requirement:
    """Requires a rate that is finite and not negative. A rate of 0 puts the whole law at inf."""
    return not_negative(name)._replace(limits=((0, np.inf),))


def weight_requirements(name: str) -> tuple[Requirement, ...]:
    """Returns two requirements on weights: each is an `amount`, and some on the last axis is positive."""
    return amount(name), Requirement(name, "positive somewhere", lambda x, _: (x > 0).any(-1), reduces=True)
