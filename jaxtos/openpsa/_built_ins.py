"""The format's built-in probabilities of being down at a time, and the lifetimes among them."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jaxtos.openpsa._operations import Argument, Numbers, Operation, not_negative, positive, probability

# A time this near to a test's, in relative terms, is that test's. It covers a period such as 1/12 of a year.
_SAME_TIME = 1e-14
_MOST_TESTS = 1e9  # so that the tolerance above stays under 1e-5 of a period


class Lifetime(NamedTuple):
    """A part that fails on demand, or else at a time from a family of distributions.

    Attributes:
        family: the name of that family.
        parameters: the rate of an exponential, or the scale, shape and shift of a Weibull.
        ages: false where the part never fails after time 0. The parameters are then mere placeholders.
        on_demand: the probability of failing at time 0.
    """

    family: Literal["exponential", "Weibull"]
    parameters: tuple[Numbers, ...]
    ages: Numbers
    on_demand: Numbers = 0.0


def _exponential_life(rate: Numbers, pace: Numbers, on_demand: Numbers = 0.0) -> Lifetime:
    ages = (rate > 0) & (pace > 0)
    return Lifetime("exponential", (np.where(ages, rate * pace, 1.0),), ages, on_demand)


def _weibull_life(scale: Numbers, shape: Numbers, shift: Numbers, pace: Numbers) -> Lifetime:
    divisor = np.where(pace > 0, pace, 1.0)
    return Lifetime("Weibull", (scale / divisor, shape, shift / divisor), pace > 0)


# From a built-in's arguments, when the last is a multiple of the mission time and that multiple takes its
# place. A part that is repaired has no lifetime.
LIFETIMES: dict[str, Callable[..., Lifetime | None]] = {
    "exponential": _exponential_life,
    "Weibull": _weibull_life,
    "GLM": lambda demand, rate, repair, pace: None if repair.any() else _exponential_life(rate, pace, demand),
}


def _exponential(rate: Numbers, time: Numbers) -> Numbers:
    return -np.expm1(-rate * time)


def _weibull(scale: Numbers, shape: Numbers, shift: Numbers, time: Numbers) -> Numbers:
    return -np.expm1(-((np.maximum(time - shift, 0) / scale) ** shape))


def _glm(demand: Numbers, rate: Numbers, repair: Numbers, time: Numbers) -> Numbers:
    """Moves from the probability of failing on demand towards the steady state, rate / (rate + repair)."""
    total = rate + repair
    down = demand * np.exp(-total * time) + rate / np.where(total > 0, total, 1) * _exponential(total, time)
    return np.minimum(down, 1)  # it is over 1 only by rounding


def _transitions(
    lost: Numbers, found: Numbers, rate: Numbers, repair: Numbers, bad_restart: Numbers, time: Numbers
) -> np.ndarray:
    """The Markov matrix of a tested part over one phase. Its states are working, failed and in repair.

    Args:
        lost: the probability that a part which starts the phase working fails in it.
        found: the probability that a failed part is sent to repair at the end of the phase.
        rate, repair, bad_restart: the part's rates, and its probability of failing as a repair ends.
        time: the length of the phase.
    """
    # The probability that a repair ends in the phase, and that no failure follows. It holds for equal rates.
    mended = np.exp(-np.minimum(rate, repair) * time) * special.exprel(-abs(rate - repair) * time)
    mended = mended * time * repair * (1 - bad_restart)
    failed_again = np.maximum(_exponential(repair, time) - mended, 0)  # it is negative only by rounding
    entries = np.broadcast_arrays(
        *(1 - lost, lost * (1 - found), lost * found),
        *(0.0, 1 - found, found),
        *(mended, failed_again, np.exp(-repair * time)),
    )
    return np.stack(entries, -1).reshape(*entries[0].shape, 3, 3)


def _tests_before(period: Numbers, first: Numbers, time: Numbers) -> Numbers:
    """The number of periods since the first test, with its fraction. It is NaN if there are too many."""
    periods = np.maximum(time - first, 0) / period
    is_whole = abs(periods - np.round(periods)) * period <= _SAME_TIME * time
    return np.where(periods > _MOST_TESTS, np.nan, np.where(is_whole, np.round(periods), periods))


def _tested_and_renewed(rate: Numbers, period: Numbers, first: Numbers, time: Numbers) -> Numbers:
    """Each test makes the part new at once. At the time of a test, this is the value just before it."""
    periods = _tests_before(period, first, time)
    return _exponential(rate, np.where(periods == 0, time, (periods - (np.ceil(periods) - 1)) * period))


def _tested(
    rate: Numbers,
    rate_in_test: Numbers,
    repair: Numbers,
    period: Numbers,
    first: Numbers,
    demand: Numbers,
    duration: Numbers,
    is_available: Numbers,
    coverage: Numbers,
    bad_restart: Numbers,
    time: Numbers,
) -> Numbers:
    """The probability that a tested part is down, by the multi-phase Markov graph of the format.

    As in SCRAM, a test includes both its ends, except that the first has not begun at its own time.
    """

    def test(length: Numbers) -> np.ndarray:
        lost = demand + (1 - demand) * _exponential(rate_in_test, length)
        return _transitions(lost, coverage, rate, repair, bad_restart, length)

    def service(length: Numbers) -> np.ndarray:
        return _transitions(_exponential(rate, length), 0.0, rate, repair, bad_restart, length)

    periods = _tests_before(period, first, time)
    state, cycle = service(first)[..., :1, :], test(duration) @ service(period - duration)
    count, since = np.nan_to_num(periods).astype(int), periods % 1 * period
    while count.any():  # the power of the cycle, by squaring
        state = np.where(count[..., None, None] % 2, state @ cycle, state)
        count, cycle = count // 2, cycle @ cycle
    is_in_test = since <= duration + _SAME_TIME * time
    last = test(np.minimum(since, duration)) @ service(np.maximum(since - duration, 0))
    working, down = state[..., 0, :] * last[..., 0], (state @ last)[..., 0, 1:].sum(-1)
    # A part that is under test may be out of service. One that was in repair is not tested.
    down, total = down + working[..., 0] * (is_in_test & (is_available == 0)), down + working.sum(-1)
    return np.where(duration > period, np.nan, np.where(periods == 0, _exponential(rate, time), down / total))


def _tested_at_once(
    rate: Numbers, repair: Numbers, period: Numbers, first: Numbers, time: Numbers
) -> Numbers:
    """A test takes no time, does no harm and finds every failure. The repair takes time."""
    return _tested(rate, 0.0, repair, period, first, 0.0, 0.0, 1.0, 1.0, 0.0, time)


_RATE, _REPAIR, _TIME = map(not_negative, ("rate", "repair rate", "time"))
_SCHEDULE = positive("time between tests"), not_negative("time of the first test")
_TEST = (
    probability("probability of failing at a test"),
    not_negative("duration of a test"),
    Argument("availability in a test", lambda x: (x == 0) | (x == 1), "0 or 1", shares_unit=False),
    probability("coverage"),
    probability("probability of a bad restart"),
)
_TEST_REMEDY = f"Have at most {_MOST_TESTS:,.0f} tests, none of them longer than the time between two."
BUILT_INS: dict[str, list[Operation]] = {
    "exponential": [Operation(_exponential, (_RATE, _TIME))],
    "Weibull": [
        Operation(
            _weibull, (positive("scale"), positive("shape", shares_unit=False), not_negative("shift"), _TIME)
        )
    ],
    "GLM": [Operation(_glm, (probability("probability on demand"), _RATE, _REPAIR, _TIME))],
    "periodic-test": [
        Operation(_tested_and_renewed, (_RATE, *_SCHEDULE, _TIME), remedy=_TEST_REMEDY),
        Operation(_tested_at_once, (_RATE, _REPAIR, *_SCHEDULE, _TIME), remedy=_TEST_REMEDY),
        Operation(_tested, (_RATE, _RATE, _REPAIR, *_SCHEDULE, *_TEST, _TIME), remedy=_TEST_REMEDY),
    ],
}
