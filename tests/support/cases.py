"""Components that several tests use."""

import mpmath as mp
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

from oracle import TAILS, Made, Part, normals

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
        "concentration1": [1e-7, 0.04, 1e-7, 5e-4, 3, 0.2, 30, 2000, 2],
        "concentration0": [1e-7, 0.01, 2, 1e-9, 1e-6, 0.5, 4, 3000, 1e6],
    },
    "Uniform": {"low": [0, -5], "high": [1, 20]},
    "Triangular": {"low": [0, 5, -1], "high": [1, 7, 0], "peak": [0, 5.5, 0]},
    "Gumbel": {"loc": [0, 4], "scale": [1, 0.1]},
    "GeneralizedExtremeValue": {"loc": [0, 0, 1], "scale": [1, 1, 2], "concentration": [-0.25, 0, 0.5]},
    "GeneralizedPareto": {
        "loc": [0, 0, 0, 1],
        "scale": [1, 1, 1e4, 2],
        "concentration": [-0.25, 0, 1e-9, 0.01],
    },
    "Pareto": {"concentration": [0.5, 400], "scale": [1, 3]},
    "Poisson": {"rate": [1e-3, 3, 1e6]},
    "Geometric": {"probs": [0.2, 1e-5]},
    "Binomial": {"total_count": [12, 1e6], "probs": [0.4, 0.01]},
    "NegativeBinomial": {"total_count": [1e-8, 7.5e-7, 5, 2000], "probs": [0.95, 0.999997, 0.3, 0.9]},
    "Skellam": {"rate1": [1e-3, 40, 3], "rate2": [1e-6, 25, 0.5]},
    "VonMises": {"loc": [1, -3, 2], "concentration": [1e-3, 150, 3]},
}
DISCRETE = ("Poisson", "Geometric", "Binomial", "NegativeBinomial", "Skellam")


def members(family):
    columns = FAMILIES[family]
    return [
        Part(family, **dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)
    ]


def _gamma(a, x):
    return TAILS["Gamma"](x, concentration=mp.mpf(a), rate=1) if x < 1e30 else (mp.mpf(1), mp.mpf(0))


def _by_log_sf(log_sf):
    return -mp.expm1(log_sf), mp.exp(log_sf)


def _generalized_normal(x, power):
    tail = _gamma(1 / mp.mpf(power), abs(x) ** power)[1] / 2
    return (1 - tail, tail) if x > 0 else (tail, 1 - tail)


# Laws with a power or an exponential inside, which leaves the floats at ordinary probabilities. Each has a
# constructor, its tails inside the support, that support, and parameters that are exact in float32.
COMPOSED = {
    "gengamma": (
        stats.gengamma,
        lambda x, a, c: _gamma(a, x**c)[:: int(np.sign(c))],
        (0, np.inf),
        [(2**-6, 64), (2**-10, -512), (40, 0.5)],
    ),
    "burr12": (
        stats.burr12,
        lambda x, c, d: _by_log_sf(-d * mp.log1p(x**c)),
        (0, np.inf),
        [(32, 2**-5), (1024, 2**-10), (0.25, 200)],
    ),
    "burr": (stats.burr, lambda x, c, d: _by_log_sf(-d * mp.log1p(x**-c))[::-1], (0, np.inf), [(512, 2**-9)]),
    "loggamma": (
        stats.loggamma,
        lambda x, c: _gamma(c, mp.exp(min(x, 100))),
        (-np.inf, np.inf),
        [(2**-10,), (50,)],
    ),
    "gennorm": (stats.gennorm, _generalized_normal, (-np.inf, np.inf), [(64,), (0.5,), (3,)]),
    "Kumaraswamy": (
        tfd.Kumaraswamy,
        lambda x, a, b: _by_log_sf(b * mp.log1p(-(x**a))),
        (0, 1),
        [(256, 2), (2**-6, 3), (2, 2**-7)],
    ),
}


def composed_members(family):
    make, tails, (start, end), rows = COMPOSED[family]

    def member(row):
        def anywhere(x):
            return tails(mp.mpf(x), *row) if start < x < end else (mp.mpf(x >= end), mp.mpf(x <= start))

        return Made(lambda dtype: make(*map(dtype.type, row)), anywhere)

    return [*map(member, rows)]


def two_modes(weight, distance):
    parts = normals(-distance, distance)

    def tails(x):
        return [
            weight * a + (1 - weight) * b for a, b in zip(*(part.tails(x) for part in parts), strict=True)
        ]

    def tfp(dtype):
        chooser = tfd.Categorical(probs=np.array([weight, 1 - weight], dtype))
        return tfd.MixtureSameFamily(chooser, tfd.Normal(np.array([-distance, distance], dtype), 1))

    return Made(tfp, tails)
