"""Each family's derivatives, against finite differences in mpmath."""

import bisect

import jax
import mpmath as mp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from cases import DISCRETE, FAMILIES, members
from oracle import TAILS

pytestmark = pytest.mark.usefixtures("x64")
GRID = np.unique(
    [*-np.logspace(6, -6, 150), *np.logspace(-6, 6, 150), *(1 + np.logspace(-3, 0, 20)), 3.005, 30.01]
)
USUAL = ("Normal", "Weibull", "Gamma", "Uniform", "Poisson")


def point_at_depth(part, depth):
    """The point of the grid whose smaller tail has a log nearest to `depth`, by bisection in each tail."""
    lower = bisect.bisect(GRID, mp.exp(depth), key=lambda x: part.tails(x)[0])
    upper = bisect.bisect(GRID, -mp.exp(depth), key=lambda x: -part.tails(x)[1])
    near = GRID.take([lower - 1, lower, upper - 1, upper], mode="clip")
    return min(near, key=lambda x: abs(mp.log(min(part.tails(x))) - depth))


@pytest.mark.slow(*(family for family in FAMILIES if family not in USUAL))
@pytest.mark.parametrize("family", FAMILIES)
def test_each_familys_log_mass_gradient(family):
    part = members(family)[-1]
    fixed = {"total_count"} if family == "Binomial" else {"peak", "high"} if family == "Triangular" else set()
    names = [name for name in part.parameters if name not in fixed]
    start = {name: np.float64(value) for name, value in part.parameters.items()}

    def log_mass(parameters, low, high):
        return jaxtos.log_mass([getattr(tfd, family)(**start | parameters)], 1, low, high)

    gradient = jax.jit(jax.grad(log_mass))
    for x in (point_at_depth(part, depth) for depth in (-1, -8, -300)):
        for side, window in enumerate([(-np.inf, x), (x + 1e-9 * (family in DISCRETE), np.inf)]):
            found = gradient({name: start[name] for name in names}, *map(np.float64, window))
            for name in names:
                exact = {key: mp.mpf(float(value)) for key, value in start.items()}
                step = mp.mpf(10) ** -20
                after, before = (
                    mp.log(TAILS[family](mp.mpf(x), **exact | {name: exact[name] + h})[side])
                    for h in (step, -step)
                )
                assert found[name] == pytest.approx(
                    float((after - before) / (2 * step)), rel=1e-7, abs=1e-9
                ), (name, window)
