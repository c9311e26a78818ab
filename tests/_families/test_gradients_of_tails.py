"""Each family's derivatives over its range, against finite differences in mpmath."""

import bisect
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

from cases import DISCRETE, FAMILIES, members
from exact_families import NEWER, OLDER
from forms import assert_alike, both_forms
from jaxtos._adapters import building
from jaxtos._numerics.random import Level
from oracle import TAILS
from walking import law_of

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
def test_each_familys_log_mass_gradient(family, x64):
    """One program gives the masses, the densities and their gradients. The plain form must give the same."""
    part = members(family)[-1]
    fixed = {"total_count"} if family == "Binomial" else set()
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


# Parameters near a limit of the family, where a derivative is small beside the terms that it is made of.
NEAR_LIMITS = {
    "InverseGaussian": [(1e6, 1.44), (1e12, 1), (1e-3, 1e3)],
    "StudentT": [(400, 0, 1), (1e6, 0, 1), (1e10, 0, 1)],
    "GeneralizedExtremeValue": [(0, 1, 1e-6), (0, 1, 1e-2)],
    "Weibull": [(0.01, 1e10)],
    "Pareto": [(1e-3, 1e-10)],
    "Exponential": [(1e-15,), (1e15,)],
}
SWEPT = {name: (TAILS[name], columns) for name, columns in FAMILIES.items()} | NEWER | OLDER
LOG_TAILS, IS_UPPER = -np.tile([1.0, 12, 300], 2), np.repeat([False, True], 3)


@pytest.mark.parametrize("family", SWEPT)
@pytest.mark.slow(*set(SWEPT) - {"InverseGaussian", "PowerLaw"})
def test_tails_and_their_derivatives_over_the_whole_range(family, dtype):
    """At quantiles of both tails. Each derivative must keep its own digits, however small it is."""
    tails, columns = SWEPT[family]
    rows = np.array([*zip(*columns.values(), strict=True), *NEAR_LIMITS.get(family, [])], dtype)
    names = [name for name in columns if (family, name) != ("Binomial", "total_count")]

    @jax.jit
    def measure(table, level):
        def law(table):
            return building.family(family, **dict(zip(columns, table, strict=True))).build()

        def log_tails(table):
            logs = jnp.where(level.is_upper, *law(table).log_tails(x)[::-1])
            return logs.sum(), logs

        x = law(table).quantile(level)
        return x, law(table).log_density(x), *jax.grad(log_tails, has_aux=True)(table)

    log_p, is_upper = (np.tile(x, (len(rows), 1)) for x in (LOG_TAILS.astype(dtype), IS_UPPER))
    table = np.repeat(rows.T[..., None], len(LOG_TAILS), -1)
    points, log_densities, slopes, logs = map(
        np.asarray, measure(table, Level(np.exp(log_p), log_p, is_upper))
    )
    (of_values, of_slopes), limits = (1e-10, 1e-7) if dtype == np.float64 else (1e-4, 2e-3), np.finfo(dtype)
    checked = 0
    for (row, column), x in np.ndenumerate(points):
        if family not in DISCRETE and not limits.tiny**0.9 < abs(x) < limits.max**0.9:
            continue
        given = {"x": mp.mpf(float(x))} | dict(zip(columns, map(mp.mpf, rows[row].tolist()), strict=True))

        def exact(name="x", move=0, given=given, side=int(IS_UPPER[column])):
            at = given | {name: given[name] + move}
            return mp.log(tails(at.pop("x"), **at)[side])

        start, place, rounding = exact(), (rows[row], x), 0
        value = float(start)

        def slope(name, given=given, exact=exact, start=start):
            is_like_x = name in ("loc", "low", "high", "peak") and not family.startswith("Log")
            unit = abs(given[name]) or (is_like_x and min(1, abs(given["x"]))) or 1
            return float((exact(name, step := unit * mp.mpf(10) ** -25) - start) / step)

        if family not in DISCRETE:
            rounding = 16 * float(np.spacing(abs(x))) * abs(hazard := slope("x"))
            if not rounding < min(1e3 * of_values, 0.01) * abs(
                value
            ):  # too near an end of the support to tell
                continue
            assert value == pytest.approx(
                LOG_TAILS[column], rel=10 * of_values, abs=10 * of_values + rounding
            )
            log_density = value + np.log(abs(hazard))
            assert log_densities[row, column] == pytest.approx(log_density, of_values, 10 * of_values), place
        elif not -np.inf < value < 0:
            continue
        assert logs[row, column] == pytest.approx(value, rel=of_values, abs=of_values + rounding), place
        for name in names:
            found = slopes[[*columns].index(name), row, column]
            assert found == pytest.approx(slope(name), rel=of_slopes, abs=1e-30), (name, *place)
        checked += 1
    assert checked >= len(rows)
