"""Each family's derivatives on a few points, against finite differences in mpmath."""

import bisect
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

from cases import DISCRETE, FAMILIES, members
from forms import assert_alike, both_forms
from oracle import TAILS
from walking import law_of

pytestmark = pytest.mark.usefixtures("x64")
GRID = np.unique(
    [*-np.logspace(6, -6, 150), *np.logspace(-6, 6, 150), *(1 + np.logspace(-3, 0, 20)), 3.005, 30.01]
)
USUAL = ("Normal", "Weibull", "Uniform", "Geometric")


def point_at_depth(part, depth):
    """The point of the grid whose smaller tail has a log nearest to `depth`, by bisection in each tail."""
    lower = bisect.bisect(GRID, mp.exp(depth), key=lambda x: part.tails(x)[0])
    upper = bisect.bisect(GRID, -mp.exp(depth), key=lambda x: -part.tails(x)[1])
    near = GRID.take([lower - 1, lower, upper - 1, upper], mode="clip")
    return min(near, key=lambda x: abs(mp.log(min(part.tails(x))) - depth))


@pytest.mark.slow(*(family for family in FAMILIES if family not in USUAL))
@pytest.mark.parametrize("family", FAMILIES)
def test_each_familys_log_mass_gradient(family):
    """One program gives the masses, the densities and their gradients. The plain form must give the same."""
    part = members(family)[-1]
    fixed = {"total_count"} if family == "Binomial" else {"peak", "high"} if family == "Triangular" else set()
    start = {name: np.float64(value) for name, value in part.parameters.items()}
    points = np.array([point_at_depth(part, depth) for depth in (-1, -8, -300)])
    far, is_whole = np.full(3, np.inf), family in DISCRETE

    def logs(parameters, low, high):
        masses, log_density = law_of(getattr(tfd, family)(**start | parameters)).masses_and_density(low, high)
        found = masses.inside if is_whole else jnp.concatenate([masses.inside, log_density[3:]])
        return found, found

    moving = {name: x for name, x in start.items() if name not in fixed}
    windows = np.r_[-far, points + 1e-9 * is_whole], np.r_[points, far]
    tuned, plain = both_forms(jax.jacrev(logs, has_aux=True), moving, *windows)
    assert_alike(tuned, plain, 1e-7)

    def exact(x, side, **moves):
        moved = {name: mp.mpf(float(value)) + moves.get(name, 0) for name, value in start.items()}
        return mp.log(TAILS[family](mp.mpf(x), **moved)[side])

    (slopes, values), step = tuned, mp.mpf(10) ** -20
    for row, (side, x) in enumerate(itertools.product((0, 1), points)):
        assert values[row] == pytest.approx(float(exact(x, side)), rel=1e-10, abs=1e-10)
        for name in moving:
            slope = (exact(x, side, **{name: step}) - exact(x, side, **{name: -step})) / (2 * step)
            assert slopes[name][row] == pytest.approx(float(slope), rel=1e-7, abs=1e-9), (name, side, x)
