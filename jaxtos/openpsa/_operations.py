"""What an operation of the format is, and its numerical and Boolean ones."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Numbers = Any  # a NumPy float64, or an array with one for each trial


class Argument(NamedTuple):
    """An argument of an operation, with the values that it may take, as a test and in words."""

    name: str
    is_valid: Callable[[Numbers], Numbers] = np.isfinite
    wanted: str = "finite"
    shares_unit: bool = True  # with the operation's other arguments


def positive(name: str, shares_unit: bool = True) -> Argument:
    return Argument(name, lambda x: x > 0, "positive", shares_unit)


def not_negative(name: str) -> Argument:
    return Argument(name, lambda x: x >= 0, "0 or more")


def probability(name: str) -> Argument:
    return Argument(name, lambda x: (x >= 0) & (x <= 1), "from 0 to 1", shares_unit=False)


class Operation(NamedTuple):
    """One form of an element that computes a number from those in it.

    Attributes:
        function: gives its value. That is NaN or infinite if the arguments do not go together.
        arguments: what each must be, or None if it takes any numbers, from one on.
        keeps_unit: whether the value has the unit that the arguments share, or is a plain number.
        remedy: what to tell the user if there is no finite value.
        draw: for a random deviate, its draws from a generator, a shape and the arguments.
    """

    function: Callable[..., Numbers]
    arguments: tuple[Argument, ...] | None = None
    keeps_unit: bool = False
    remedy: str = "Correct its arguments."
    draw: Callable[..., Numbers] | None = None


def _chained(function: Callable[[Numbers, Numbers], Numbers]) -> Callable[..., Numbers]:
    return lambda *numbers: functools.reduce(function, numbers)


def _remainder(a: Numbers, b: Numbers) -> Numbers:
    """Tools differ on the remainder of a fraction, so it has none."""
    return np.where((a % 1 == 0) & (b % 1 == 0), np.fmod(a, b), np.nan)


_ONE = (Argument("argument"),)
_PLAIN = "acos", "asin", "atan", "cos", "cosh", "exp", "log", "log10", "sin", "sinh", "sqrt", "tan", "tanh"
_ROUNDING_AND_SIGN = {"abs": np.abs, "neg": np.negative, "ceil": np.ceil, "floor": np.floor}
_CHAINS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_CHAINS |= {"min": np.minimum, "max": np.maximum}
_COMPARISONS = {"eq": np.equal, "df": np.not_equal, "lt": np.less, "gt": np.greater}
_COMPARISONS |= {"leq": np.less_equal, "geq": np.greater_equal}
# The forms of each element. As a condition, any number but 0 is true.
OPERATIONS: dict[str, list[Operation]] = {
    **{tag: [Operation(getattr(np, tag), _ONE)] for tag in _PLAIN},
    **{tag: [Operation(x, _ONE, keeps_unit=True)] for tag, x in _ROUNDING_AND_SIGN.items()},
    **{tag: [Operation(_chained(x), keeps_unit=True)] for tag, x in _CHAINS.items()},
    **{tag: [Operation(x, 2 * _ONE)] for tag, x in _COMPARISONS.items()},
    "pi": [Operation(lambda: np.pi, ())],
    "pow": [Operation(np.power, (*_ONE, Argument("exponent", shares_unit=False)))],
    "mod": [Operation(_remainder, 2 * _ONE, True, "Give it whole numbers, and a divisor other than 0.")],
    "mean": [Operation(lambda *numbers: sum(numbers) / len(numbers), keeps_unit=True)],
    "not": [Operation(np.logical_not, _ONE)],
    "and": [Operation(lambda *numbers: sum(x == 0 for x in numbers) == 0)],
    "or": [Operation(lambda *numbers: sum(x != 0 for x in numbers) > 0)],
}
