"""Each family's tails, masses and inverses against mpmath, out to log probability -10,000."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxtos
import oracle
from conformance import floats_away
from jaxtos._inputs.arguments import Arguments
from jaxtos._numerics.random import Level
from oracle import Part

# Parameter sets of one family share a compiled program.
FAMILIES = {
    "Normal": {"loc": [0, 1.35], "scale": [1, 0.01]},
    "LogNormal": {"loc": [0, 7], "scale": [2, 0.6]},
    "HalfNormal": {"scale": [1, 300]},
    "TruncatedNormal": {"loc": [0, 0], "scale": [1, 1], "low": [-1, 30], "high": [200, 31]},
    "Logistic": {"loc": [0, 3], "scale": [1, 0.02]},
    "LogLogistic": {"loc": [0, 2], "scale": [1, 0.005]},
    "Cauchy": {"loc": [0, 5], "scale": [1, 1e-6]},
    "HalfCauchy": {"loc": [0, 2], "scale": [1, 30]},
    "StudentT": {"df": [0.5, 4, 3000], "loc": [0, 1, 0], "scale": [1, 2, 1]},
    "Laplace": {"loc": [0, -3], "scale": [1, 7]},
    "Exponential": {"rate": [1, 1e-4]},
    "Weibull": {"concentration": [0.3, 2.5, 200], "scale": [1, 900, 2]},
    "Gamma": {"concentration": [1e-8, 5e-4, 0.01, 1, 40, 1e5], "rate": [1, 1, 1, 2, 0.1, 1]},
    "Chi2": {"df": [1, 500]},
    "InverseGamma": {"concentration": [0.5, 300], "scale": [2, 1]},
    "InverseGaussian": {"loc": [1, 2, 1], "concentration": [3, 0.01, 500]},
    "Beta": {
        "concentration1": [1e-7, 5e-4, 3, 0.2, 30, 2000, 2],
        "concentration0": [2, 1e-9, 1e-6, 0.5, 4, 3000, 1e6],
    },
    "Uniform": {"low": [0, -5], "high": [1, 20]},
    "Triangular": {"low": [0, 5, -1], "high": [1, 7, 0], "peak": [0, 5.5, 0]},
    "Gumbel": {"loc": [0, 4], "scale": [1, 0.1]},
    "GeneralizedExtremeValue": {"loc": [0, 0, 1], "scale": [1, 1, 2], "concentration": [-0.25, 0, 0.5]},
    "GeneralizedPareto": {"loc": [0, 0, 1], "scale": [1, 1, 2], "concentration": [-0.25, 0, 0.01]},
    "Pareto": {"concentration": [0.5, 400], "scale": [1, 3]},
    "Poisson": {"rate": [1e-3, 3, 1e6]},
    "Geometric": {"probs": [0.2, 1e-5]},
    "Binomial": {"total_count": [12, 1e6], "probs": [0.4, 0.01]},
    "NegativeBinomial": {"total_count": [1e-8, 5, 2000], "probs": [0.95, 0.3, 0.9]},
    "Skellam": {"rate1": [1e-3, 40, 3], "rate2": [1e-6, 25, 0.5]},
    "VonMises": {"loc": [1, -3, 2], "concentration": [1e-3, 150, 3]},
}
DISCRETE = ("Poisson", "Geometric", "Binomial", "NegativeBinomial", "Skellam")
DEPTHS = np.array([0.7, 1, 2, 5, 15, 40, 80, 200, 700, 3000, 10_000])


def members(family):
    columns = FAMILIES[family]
    return [
        Part(family, **dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)
    ]


@jax.jit
def quantiles_from_logs(request, log_p, is_upper):
    (group,) = request.stacks.build()
    return group.members.quantile(Level(jnp.exp(log_p), log_p, is_upper))


@pytest.mark.parametrize("family", FAMILIES)
def test_against_mpmath(family, dtype):
    tolerance, limits = 1e-10 if dtype == np.float64 else 1e-4, np.finfo(dtype)
    log_p, is_upper = -np.tile(DEPTHS, 2).astype(dtype), np.repeat([False, True], len(DEPTHS))
    for part in members(family):
        component = [part.tfp(dtype)]
        x = np.asarray(
            quantiles_from_logs(Arguments.read(component, 1, None, None, None).request(), log_p, is_upper)
        )
        assert np.isfinite(x).all()
        in_range = ((np.abs(x) > 1e3 * limits.tiny) | (family in DISCRETE)) & (np.abs(x) < limits.max / 1e3)

        # The inverse: the level lies between the tails 16 floats either side of x.
        step = 1 if family in DISCRETE else 0
        for point, target, upper in zip(x[in_range], log_p[in_range], is_upper[in_range], strict=True):
            spread = 16 * np.spacing(
                max(
                    abs(point),
                    abs(part.parameters.get("loc", 0)).astype(dtype) if "loc" in part.parameters else 0,
                )
            )
            ends = [
                float(mp.log(part.tails(float(point) + away)[int(upper)]))
                for away in (-float(spread) - step, float(spread))
            ]
            margin = tolerance * abs(target)
            assert min(ends) - margin <= target <= max(ends) + margin, (part, point, target, upper)

        # Masses: each tail, and windows from a few floats wide to wide.
        points = np.unique(x[in_range])
        widths = [
            np.spacing(np.abs(points)) * 3,
            *(np.abs(points) * r for r in (1e-9, 1e-5, 1e-3, 0.03, 0.5)),
        ]
        low = np.concatenate([np.full_like(points, -np.inf), points, *[points] * len(widths)])
        high = np.concatenate(
            [points, np.full_like(points, np.inf), *(points + w.astype(dtype) for w in widths)]
        )
        padding = (0, 16 * len(DEPTHS) - len(low))
        found = np.asarray(jaxtos.log_mass(component, 1, np.pad(low, padding), np.pad(high, padding)))
        for a, b, value in zip(low, high, found, strict=False):
            expected = -np.inf if a == b and not step else oracle.log_mass([part], 1, a, b)
            if value != expected and not abs(value - expected) <= tolerance * max(1, abs(expected)):
                # What moving the whole window by 4 floats does is the inputs' own rounding.
                moved = [oracle.log_mass([part], 1, floats_away(a, s), floats_away(b, s)) for s in (-4, 4)]
                assert min(moved) <= value <= max(moved), (part, a, b, value, expected)
