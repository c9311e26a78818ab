"""Each family's derivatives, against finite differences in mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from cases import DISCRETE, FAMILIES, members
from oracle import TAILS

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("family", FAMILIES)
def test_each_familys_log_mass_gradient(family):
    part = members(family)[-1]
    fixed = {"total_count"} if family == "Binomial" else {"peak", "high"} if family == "Triangular" else set()
    names = [name for name in part.parameters if name not in fixed]
    start = {name: np.float64(value) for name, value in part.parameters.items()}

    # Points in the bulk and far out on each side, found on a grid by the oracle.
    grid = np.concatenate(
        [-np.logspace(6, -6, 150), np.logspace(-6, 6, 150), 1 + np.logspace(-3, 0, 20), [3.005, 30.01]]
    )
    depth = np.array([float(mp.log(min(part.tails(x)))) for x in grid])
    points = grid[[np.argmin(np.abs(depth - target)) for target in (-1, -8, -300)]]

    def log_mass(parameters, low, high):
        return jaxtos.log_mass([getattr(tfd, family)(**start | parameters)], 1, low, high)

    gradient = jax.jit(jax.grad(log_mass))
    for x in points:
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
