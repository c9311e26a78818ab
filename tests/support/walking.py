"""Compares a distribution, as jaxtos reads it, with what its own library says of it.

One small program serves all the distributions that are read into the same families. The calls that users
make compile many times longer, and tests of their own check those.
"""

import jax
import numpy as np
from scipy import stats

from conformance import FALSE_ALARM
from jaxtos._adapters.components import read_component
from jaxtos._families.intervals import subtract_tails
from jaxtos._jax.arrays import cast

ROWS = 3  # of parameters: ordinary ones, and two extremes
POINTS, DRAWS = 12, 500


def law_of(distribution):
    return cast(read_component(distribution).blueprint, float).build()


def logs_of(law, low, high):
    """The log masses under, in and over each interval, and the log density at `low`."""
    if law.has_atoms:
        masses, log_density = law.masses_and_density(low, high)
        return masses.below, masses.inside, masses.above, log_density
    log_cdf, log_sf, log_density = law.evaluate(law.stack(low, high))  # which compiles in half the time
    return log_cdf[0], subtract_tails(log_cdf, log_sf).inside, log_sf[1], log_density[0]


@jax.jit
def _measure(blueprint, ends):
    law = blueprint.build()
    return blueprint.is_valid() & law.is_valid(), *logs_of(law, *ends)


def measure(distribution, low, high):
    """`logs_of` a valid distribution, in NumPy."""
    ends = np.array(np.broadcast_arrays(low, high), float)
    is_valid, *logs = _measure(cast(read_component(distribution).blueprint, float), ends)
    assert is_valid.all()
    return [np.asarray(x) for x in logs]


def assert_has_law(distribution, draws, log_probs, windows, masses, rtol=1e-8):
    """`draws` has the shape (DRAWS, ROWS). `log_probs` is the library's at the first POINTS of them.

    `masses` are the probabilities of the closed `windows`, for the first row or for all.
    """
    draws, log_probs, masses = (np.asarray(x, float) for x in (draws, log_probs, masses))
    assert not np.isnan(draws).any()
    points, rest = draws[:POINTS], draws[POINTS:]
    low, high = (np.concatenate([points, np.broadcast_to(x, (3, ROWS))]) for x in windows)
    below, inside, _, log_density = measure(distribution, low, high)
    np.testing.assert_allclose(np.exp(inside[POINTS:, : masses.shape[-1]]), masses, rtol)

    # A sampler clips or rounds what the floats cannot hold, and a log_prob is arbitrary there.
    atoms, size = inside[:POINTS], np.abs(points)
    is_resolved = (size > 1e-290) & (size < 1e290) & (np.abs(size - 1) > 1e-6)
    is_compared = (atoms > -np.inf) | is_resolved
    found = np.where(atoms > -np.inf, atoms, log_density[:POINTS])
    assert is_compared[:, 0].any()
    np.testing.assert_allclose(found[is_compared], log_probs[is_compared], rtol, rtol)

    # The other draws fall on each side of a point as often as they should.
    under, up_to = (np.exp(x).clip(0, 1) for x in (below[:POINTS], np.logaddexp(below[:POINTS], atoms)))
    alarm = FALSE_ALARM / (2 * points.size)
    assert ((rest[:, None] < points).sum(0) <= stats.binom.isf(alarm, len(rest), up_to))[is_compared].all()
    assert ((rest[:, None] <= points).sum(0) >= stats.binom.ppf(alarm, len(rest), under))[is_compared].all()
