"""The statistical checks. Each has a false-alarm rate of at most 1e-6, whatever the seed."""

import functools

import jax
import numpy as np
from scipy import stats

import jaxtos
import oracle

FALSE_ALARM = 1e-6
KEY = jax.random.key(0)
_LEVELS = [0.002, 0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98, 0.998]
_PILOT = 1000


def assert_counts(counts, total, least, most=None):
    """Each count is binomial, with a probability from `least` to `most`."""
    counts, most = np.asarray(counts), least if most is None else most
    assert total > 0 and counts.size > 0, "nothing was counted"
    alarm = FALSE_ALARM / (2 * counts.size)
    lowest, highest = (
        stats.binom.ppf(alarm, total, np.clip(least, 0, 1)),
        stats.binom.isf(alarm, total, np.clip(most, 0, 1)),
    )
    assert ((lowest <= counts) & (counts <= highest)).all(), f"shares {counts / total}, expected {least}"


def assert_shares(labels, probabilities):
    labels = np.asarray(labels).ravel().astype(int)
    assert_counts(np.bincount(labels, minlength=len(probabilities)), len(labels), np.asarray(probabilities))


def differences(function, x, step=1e-4):
    """Central differences by each element of x, on the first axis."""
    moves = step * np.eye(len(x))
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in moves])


def assert_derivatives_match_differences(function, x, step=1e-4, **tolerances):
    """Forward derivatives, against differences of the values that the same program gives."""
    along = jax.jit(lambda x, direction: jax.jvp(function, (x,), (direction,)))
    expected = differences(lambda x: np.asarray(along(x, 0 * x)[0]), x, step)
    assert np.isfinite(expected).all() and expected.any()
    np.testing.assert_allclose([along(x, row)[1] for row in np.eye(len(x))], expected, **tolerances)


def floats_away(x, count):
    """Subnormals are stepped over: XLA has none."""
    tiny, way = np.finfo(x.dtype).tiny, x.dtype.type(np.sign(count))
    for _ in range(abs(count)):
        moved = np.nextafter(x, way * x.dtype.type(np.inf))
        x = np.where(np.abs(moved) < tiny, way * tiny * (x == 0), moved)[()]
    return x


def assert_follows(draws, cdf, slack=4):
    """The first draws choose where to count the others. Rounding may move a draw by `slack` floats."""
    draws = np.asarray(draws).ravel()
    assert np.isfinite(draws).all()
    pilot, rest = np.split(draws, [min(_PILOT, len(draws) // 10)])
    points = np.unique(np.quantile(pilot, _LEVELS, method="nearest"))
    # Both sides of each point, so that an atom's mass is checked too.
    for side, counts in ((-1, [(rest < y).sum() for y in points]), (0, [(rest <= y).sum() for y in points])):
        if side == 0 or (np.isin(rest, points).mean() > 1e-3):
            least, most = (
                [float(cdf(float(floats_away(y, away + side)))) for y in points] for away in (-slack, slack)
            )
            assert_counts(counts, len(rest), np.array(least), np.array(most))


def assert_mean(values, expected):
    """For light tails: 6 standard errors of the mean over the first axis."""
    values = np.asarray(values, float)
    margin = stats.t.isf(FALSE_ALARM / (20 * values[0].size), len(values) - 1) * stats.sem(values)
    assert (np.abs(values.mean(0) - expected) <= margin + 1e-9).all(), (
        f"{values.mean(0)} ± {margin}, expected {expected}"
    )


def assert_conforms(
    parts, k, low, high, dtype, methods=("pivot",), draws=50_000, components=None, slack=4, as_arrays=False
):
    """The mass, and the draws of each method, against the oracle.

    A bound of None is compiled as an open end, in programs of its own. With `as_arrays`, it is passed as
    an infinite array, which is an argument like any other, so that all windows share their programs.
    """
    window = [None if x is None else dtype.type(x) for x in (low, high)]
    low, high = (dtype.type(end if x is None else x) for x, end in ((low, -np.inf), (high, np.inf)))
    window = (np.asarray(low), np.asarray(high)) if as_arrays else window
    components = oracle.build(parts, dtype) if components is None else components
    expected = oracle.log_mass(parts, k, low, high)
    tolerance = 1e-10 if dtype == np.float64 else 1e-4
    assert np.isfinite(expected)
    assert abs(jaxtos.log_mass(components, k, *window) - expected) <= tolerance * max(1, abs(expected))
    cdf = functools.cache(oracle.cdf_of(parts, k, low, high))
    for method in methods:
        y = np.asarray(jaxtos.sample(KEY, components, k, *window, shape=draws, method=method))
        assert y.dtype == dtype and y.shape == (draws,)
        assert low <= y.min() and y.max() <= high
        assert_follows(y, cdf, slack)
