"""Three calls that have each given a wrong value once, for no known cause. The soak mixes them in."""

import jax
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import FALSE_ALARM
from generated.expected import DRAWS, Expected
from generated.trial import Mismatch


def _von_mises_cdf(y, loc, concentration):
    """On [-pi, pi], wherever the mode is."""
    law = stats.vonmises(float(concentration), float(loc))
    return law.cdf(np.asarray(y, float)) - law.cdf(-np.pi)


def _cauchy_mean(case, accuracy):
    loc, scale, low, high = (float(case[name]) for name in ("loc", "spread", "low", "high"))
    a, b = (low - loc) / scale, (high - loc) / scale
    mean = loc + scale * (np.log1p(b * b) - np.log1p(a * a)) / (2 * (np.arctan(b) - np.arctan(a)))
    return Expected(*(np.asarray(mean + side * accuracy * (high - low)) for side in (-1, 1)))


def _von_mises_quantile(case, accuracy):
    bounds = (np.asarray(float(case["level"]) + side * accuracy) for side in (-1, 1))
    return Expected(*bounds, lambda y: np.asarray(_von_mises_cdf(y, case["loc"], case["spread"])))


def _von_mises_draws(case, accuracy):
    points = np.linspace(-np.pi - 1e-6, np.pi + 1e-6, 9)
    shares, alarm = _von_mises_cdf(points, case["loc"], case["spread"]), FALSE_ALARM / (2 * len(points))
    least = stats.binom.ppf(alarm, DRAWS, np.clip(shares - accuracy, 0, 1))
    most = stats.binom.isf(alarm, DRAWS, np.clip(shares + accuracy, 0, 1))
    return Expected(least, most, lambda y: (y[:, None] <= points).sum(0))


def _ask_mean(x):
    return jaxtos.OrderStatistic([tfd.Cauchy(x["loc"], x["spread"])], 1, x["low"], x["high"]).mean()


@jax.jit
def _ask_quantile(x):
    return jaxtos.OrderStatistic([tfd.VonMises(x["loc"], x["spread"])], 1).quantile(x["level"])


def _ask_draws(x):
    key = jax.random.key(int(x["level"] * 2**24))
    return jaxtos.sample(key, [tfd.VonMises(x["loc"], x["spread"])], 1, shape=DRAWS)


_CALLS = {
    "mean-of-Cauchy": (_ask_mean, _cauchy_mean),
    "quantile-of-VonMises": (_ask_quantile, _von_mises_quantile),
    "draws-of-VonMises": (_ask_draws, _von_mises_draws),
}
_RANGES = {"loc": (-3, 3), "spread": (0.3, 8), "low": (-20, -1), "high": (1, 50), "level": (0.01, 0.99)}


class Suspect:
    """One of those calls, with seeded values. It is used as a `Trial` is."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 3])
        name, dtype = rng.choice([*_CALLS]), np.dtype(rng.choice(["float32", "float64"]))
        self.structure, self._x64 = f"{seed}-{name}-{dtype}", dtype == np.float64
        self._ask, expect = _CALLS[name]
        self.cases = [{name: dtype.type(rng.uniform(*x)) for name, x in _RANGES.items()} for _ in range(4)]
        self.expected = [expect(case, 1e-9 if self._x64 else 1e-4) for case in self.cases]

    def run(self):
        with jax.enable_x64(self._x64):
            return [jax.device_get([self._ask(case) for case in self.cases])]

    def judge(self, answers):
        return [
            Mismatch(case, expected.describe(answer))
            for case, (expected, answer) in enumerate(zip(self.expected, *answers, strict=True))
            if not expected.admits(answer)
        ]
