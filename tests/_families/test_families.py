"""Each family's tails, masses and inverses against mpmath, out to log probability -10,000."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import oracle
from cases import COMPOSED, DISCRETE, FAMILIES, composed_members, members
from conformance import floats_away
from jaxtos._adapters.components import read_component
from jaxtos._jax.arrays import cast
from jaxtos._numerics.random import Level

DEPTHS = np.array([0.7, 1, 2, 5, 15, 40, 80, 200, 700, 3000, 10_000])


@jax.jit
def quantiles_from_logs(blueprint, log_p, is_upper):
    return blueprint.build().quantile(Level(jnp.exp(log_p), log_p, is_upper))


@jax.jit
def log_masses(blueprint, low, high):
    return blueprint.build().log_between(low, high)


@pytest.mark.parametrize("family", [*FAMILIES, *COMPOSED])
@pytest.mark.slow("float64", "Skellam", "VonMises", "Binomial", "NegativeBinomial", "Chi2", "InverseGamma")
@pytest.mark.slow(*set(COMPOSED) - {"burr12"}, "Beta", "StudentT")
def test_against_mpmath(family, dtype):
    tolerance, limits = 1e-10 if dtype == np.float64 else 1e-4, np.finfo(dtype)
    log_p, is_upper = -np.tile(DEPTHS, 2).astype(dtype), np.repeat([False, True], len(DEPTHS))
    for part in (members if family in FAMILIES else composed_members)(family):
        blueprint = cast(read_component(part.tfp(dtype)).blueprint, dtype)
        x = np.asarray(quantiles_from_logs(blueprint, log_p, is_upper))
        loc = float(getattr(part, "parameters", {}).get("loc", 0))
        assert np.isfinite(x).all()
        least, most, step = 1e3 * float(limits.tiny), float(limits.max) / 1e3, int(family in DISCRETE)

        # The inverse: the level lies between the tails 16 floats either side of x. No x is excused: near
        # the ends of the dtype's range, the interval just widens to take in what lies beyond.
        for point, target, upper in zip(x.tolist(), log_p, is_upper, strict=True):
            size = dtype.type(min(max(abs(point), abs(loc)), most))
            spread = max(16 * float(np.spacing(size)), least * (abs(point) < least))
            start = min(point - spread - step, most) if point > -most else -np.inf
            end = max(point + spread, -most) if point < most else np.inf
            ends = [float(mp.log(part.tails(y)[int(upper)])) for y in (start, end)]
            margin = tolerance * abs(target)
            assert min(ends) - margin <= target <= max(ends) + margin, (part, point, target, upper)

        # Masses: each tail, and windows from a few floats wide to wide.
        points = np.unique(x[((np.abs(x) > least) | bool(step)) & (np.abs(x) < most)])
        widths = [
            np.spacing(np.abs(points)) * 3,
            *(np.abs(points) * r for r in (1e-9, 1e-5, 1e-3, 0.03, 0.5)),
        ]
        low = np.concatenate([np.full_like(points, -np.inf), points, *[points] * len(widths)])
        high = np.concatenate(
            [points, np.full_like(points, np.inf), *(points + w.astype(dtype) for w in widths)]
        )
        padding = (0, 16 * len(DEPTHS) - len(low))
        found = np.asarray(log_masses(blueprint, np.pad(low, padding), np.pad(high, padding)))
        far = np.resize(np.array([-1, 1, -1e-9, 1e-9], dtype) * limits.max, len(found))
        assert not np.isnan(log_masses(blueprint, np.minimum(far, 0), np.maximum(far, 0))).any()
        for a, b, value in zip(low, high, found, strict=False):
            expected = -np.inf if a == b and not step else oracle.log_mass([part], 1, a, b)
            assert not np.isnan(value), (part, a, b)
            if value != expected and not abs(value - expected) <= tolerance * max(1, abs(expected)):
                # What moving the whole window by 4 floats does is the inputs' own rounding.
                moved = [oracle.log_mass([part], 1, floats_away(a, s), floats_away(b, s)) for s in (-4, 4)]
                assert min(moved) <= value <= max(moved), (part, a, b, value, expected)
