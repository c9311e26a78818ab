"""Identities that need no oracle: a family, a wrapper, and random extreme parameters and windows.

They reach the families and wrappers that the oracle of `tests/test_generated.py` does not.
`--scale 100` draws a hundred times as many parameter sets.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

from jaxtos import OrderStatistic, log_mass

CASES = 24  # for each structure; they share its programs
# Each takes two positive numbers, from 1e-3 to 1e3.
FAMILIES = {
    "Weibull": lambda a, b: tfd.Weibull(a**0.5, b),
    "InverseGaussian": tfd.InverseGaussian,
    "GeneralizedPareto": lambda a, b: tfd.GeneralizedPareto(0, b, jnp.log(a) / 8),
    "Triangular": lambda a, b: tfd.Triangular(-a, b, 0),
    "VonMises": lambda a, b: tfd.VonMises(jnp.log(a), b),
}


class Softened(tfd.Logistic):
    def __init__(self, loc, scale):
        super().__init__(loc, jnp.sqrt(scale))


WRAPPERS = {
    "alone": lambda law, a, b: ([law], 1),
    "bijector": lambda law, a, b: ([tfb.Scale(-a)(law)], 1),
    "subclass": lambda law, a, b: ([law, Softened(0 * a, b * b)], -1),
    "slice": lambda law, a, b: ([OrderStatistic([law, tfd.Exponential(1 / b)], 1)[None][0]], 1),
}
TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda function: jax.jit(jax.vmap(function)),
    "scan": lambda function: jax.jit(lambda *rows: jax.lax.map(lambda row: function(*row), rows)),
}
STRUCTURES = [
    ("Triangular", "subclass", "float32"),
    ("Weibull", "slice", "float32"),
    ("GeneralizedPareto", "bijector", "float64"),
    ("InverseGaussian", "alone", "float32"),
    ("VonMises", "alone", "float64"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "wrapper", "dtype_name"), STRUCTURES)
def test_identities(family, wrapper, dtype_name, request):
    seed, dtype = STRUCTURES.index((family, wrapper, dtype_name)), np.dtype(dtype_name)
    rng, count = np.random.default_rng(seed), CASES * request.config.getoption("--scale")
    eps, transformed = np.finfo(dtype).eps, [*TRANSFORMATIONS.values()][seed % 3]
    tolerance = 1e-9 if dtype == np.float64 else 5e-4

    def problem(a, b):
        return WRAPPERS[wrapper](FAMILIES[family](a, b), a, b)

    def close(found, expected, allowed, what):
        wrong = ~(np.abs(found - expected) <= allowed) & is_usable
        rows = np.stack([a, b, low, middle, high, found, expected, allowed], 1)[wrong]
        assert not len(rows), f"{what}: a, b, window, found, expected, allowed: {rows[:3].tolist()}"

    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        a, b = (10 ** rng.uniform(-3, 3, (2, count))).astype(dtype)
        tail, width = 10 ** rng.uniform(-4, -0.3, count), 10 ** rng.uniform(-2, -0.1, count)
        levels = tail * (1 + width * np.array([[-1], [0], [1]]))
        levels = np.sort(np.where(rng.random(count) < 0.5, levels, 1 - levels), 0).astype(dtype)
        quantile = transformed(lambda a, b, u: OrderStatistic(*problem(a, b)).quantile(u))
        low, middle, high = (np.asarray(quantile(a, b, u)) for u in levels)
        assert np.isfinite([low, middle, high]).all()
        # Known from the quantiles alone: the dtype must resolve the window, with room for its products.
        size = np.maximum(np.abs(low), np.abs(high))
        is_usable = (
            (np.minimum(high - middle, middle - low) > 300 * eps * size) & (size > 1e-15) & (size < 1e15)
        )
        assert is_usable.mean() > 0.3
        blur = 16 * eps * size / np.maximum(np.minimum(high - middle, middle - low), 1e-37)  # of one rounding

        @transformed
        def moved(a, b, low, high):
            law = tfb.Chain([tfb.Shift(low), tfb.Scale(dtype.type(-4))])(OrderStatistic(*problem(a, b)))
            return log_mass([law], 1, low - 4 * high, -3 * low)

        def mass(*arguments):
            return np.asarray(compiled_mass(*arguments), float)

        compiled_mass = transformed(lambda a, b, low, high: log_mass(*problem(a, b), low, high))
        far = np.full_like(low, np.inf)
        whole, first, second = (mass(a, b, *ends) for ends in ((low, high), (low, middle), (middle, high)))
        close(np.logaddexp(first, second), whole, tolerance * -whole + blur, "masses add up")
        floor = 32 * eps  # a log mass near 0 has an absolute error
        slack = (tolerance + blur) * np.minimum(levels[1], 1 - levels[1]) * 10 + floor
        close(np.exp(mass(a, b, -far, middle)), levels[1], slack, "quantile inverts cdf")
        nudge = 8 * eps * size  # the shift rounds both ends at the scale of the larger
        spread = mass(a, b, low - nudge, high + nudge) - mass(a, b, low + nudge, high - nudge)
        close(
            np.asarray(moved(a, b, low, high)),
            whole,
            tolerance * -whole + blur + spread,
            "shifting and scaling",
        )

        # The density, and the derivative by a parameter, each integrate to a change in the mass.
        def slopes(a, b, y):
            by_a, by_y = jax.grad(lambda a, y: log_mass(*problem(a, b), None, y).sum(), (0, 1))(a, y)
            law = OrderStatistic(*problem(a, b))
            return by_a, by_y * law.cdf(y), law.prob(y)

        by_a, by_y, density = (np.asarray(x, float) for x in transformed(slopes)(a, b, middle))
        close(by_y, density, (30 * tolerance + blur) * density, "the cdf's slope is the density")
        step = (a * eps ** (1 / 3)).astype(dtype)
        before, at, after = (mass(a + h, b, -far, middle) for h in (-step, 0 * step, step))
        by_halves = 2 * (mass(a + step / 2, b, -far, middle) - mass(a - step / 2, b, -far, middle))
        truncation = np.abs(before + after - 2 * at) + 2 * np.abs(after - before - by_halves)
        noise = truncation + (tolerance / 10 + blur * width) * np.abs(at) + floor
        is_usable &= np.minimum(before, after) > -np.inf  # else the step moved the support past the point
        assert is_usable.mean() > 0.3
        close(by_a * 2 * step, after - before, noise + 0.01 * np.abs(after - before), "finite differences")
