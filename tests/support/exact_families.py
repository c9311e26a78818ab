"""The exact families that TFP has not, by their names in the catalog: tails in mpmath, and parameters."""

import itertools

import mpmath as mp

from oracle import ALL, NONE_YET, TAILS, beta_tails


def _by_log_sf(log_sf):
    return -mp.expm1(log_sf), mp.exp(log_sf)


def _gamma(a, x):
    return TAILS["Gamma"](x, concentration=a, rate=1) if x < 1e30 else ALL


def _power_law(x, exponent, low, high):
    def integral(a, b):
        return (
            mp.log(b / a) if exponent == -1 else (b ** (exponent + 1) - a ** (exponent + 1)) / (exponent + 1)
        )

    x = min(max(x, low), high)
    return integral(low, x) / integral(low, high), integral(x, high) / integral(low, high)


def _asymmetric_laplace(x, asymmetry):
    if x > 0:
        return _asymmetric_laplace(-x, 1 / asymmetry)[::-1]
    cdf = mp.exp(x / asymmetry) / (1 + asymmetry**-2)
    return cdf, 1 - cdf


def _skew_normal(x, slant):
    """By Owen's T function, with as many more digits as the short tail cancels."""
    if (lost := x * x * (1 + slant * slant) / 4) > 1e15:
        return NONE_YET if x < 0 else (1 - 2 * mp.ncdf(-x), 2 * mp.ncdf(-x))
    unit = 1 / (abs(x) * (abs(x) * slant + 1)) if x else 1
    with mp.workdps(40):
        rest = mp.quad(
            lambda s: mp.exp(-x * x * s * unit * (slant + s * unit / 2)) / (1 + (slant + s * unit) ** 2),
            [0, *sorted({min((1 + slant) / unit * 100**i, 1) for i in range(6)}), 8, 100],
        )
    short = rest * unit * mp.exp(-2 * lost) / mp.pi
    tail = short if x <= 0 else 2 * mp.ncdf(-x) - short
    return (tail, 1 - tail) if x <= 0 else (1 - tail, tail)


def _noncentral_chi(x, df, noncentrality, power):
    """The Poisson sum of gamma tails. Each tail follows from the last by a recurrence that only adds."""
    if x <= 0 or x > 1e9:
        return NONE_YET if x <= 0 else ALL
    a, mean, x = df / 2, noncentrality / 2, x ** (1 / power) / 2
    most = int((peak := max(mean, mp.sqrt(mean * x))) + 20 * mp.sqrt(peak) + 60)
    chances = [*itertools.accumulate(range(1, most), lambda p, j: p * mean / j, initial=mp.exp(-mean))]
    first = mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1))
    steps = [*itertools.accumulate(range(1, most - 1), lambda t, j: t * x / (a + j), initial=first)]
    lower = [*itertools.accumulate(reversed(steps), initial=_gamma(a + most - 1, x)[0])][::-1]
    return mp.fdot(chances, lower), mp.fdot(chances, itertools.accumulate(steps, initial=_gamma(a, x)[1]))


def _trapezoid(x, low, high, peak, last_peak):
    def area(x, low, peak, last_peak, high):
        rise, top, fall = (min(max(x, a), b) - a for a, b in itertools.pairwise((low, peak, last_peak, high)))
        return (
            top
            + (rise and rise**2 / (2 * (peak - low)))
            + (fall and fall - fall**2 / (2 * (high - last_peak)))
        )

    under, over = area(x, low, peak, last_peak, high), area(-x, -high, -last_peak, -peak, -low)
    return under / (under + over), over / (under + over)


def _ex_gaussian(x, rate):
    late = mp.exp(rate * (rate / 2 - x)) * mp.ncdf(x - rate)
    return mp.ncdf(x) - late, mp.ncdf(-x) + late


def _positive(tails):
    return lambda x, **parameters: tails(x, **parameters) if x > 0 else NONE_YET


def _generalized_normal(x, loc, scale, power):
    tail = _gamma(1 / power, abs((x - loc) / scale) ** power)[1] / 2
    return (1 - tail, tail) if x > loc else (tail, 1 - tail)


def _two_piece_student(x, df, loc, scale, skewness):
    if x > loc:
        return _two_piece_student(-x, df, -loc, scale, 1 / skewness)[::-1]
    cdf = 2 * TAILS["StudentT"](x, df=df, loc=loc, scale=scale / skewness)[0] / (1 + skewness**2)
    return cdf, 1 - cdf


def _continuous_bernoulli(x, logits):
    x = min(max(x, 0), 1)
    cdf, sf = (mp.expm1(b * t) / mp.expm1(b) if b else t for b, t in ((logits, x), (-logits, 1 - x)))
    return cdf, sf


def _beta_of_odds(odds, concentration1, concentration0):
    return beta_tails(concentration1, concentration0, odds / (1 + odds), 1 / (1 + odds))


NEWER = {
    "ContinuousBernoulli": (_continuous_bernoulli, {"logits": [0, 1e-6, -3, 500]}),
    "SigmoidBeta": (
        lambda x, **shapes: _beta_of_odds(mp.exp(x), **shapes),
        {"concentration1": [2, 0.01], "concentration0": [3, 400]},
    ),
    "TwoPieceStudentT": (
        _two_piece_student,
        {"df": [4, 0.5], "loc": [0, 1], "scale": [1, 2], "skewness": [0.7, 30]},
    ),
    "AsymmetricLaplace": (_asymmetric_laplace, {"asymmetry": [1, 1e-3, 30]}),
    "LogLomax": (
        lambda x, concentration: _by_log_sf(-concentration * mp.log1p(mp.exp(x))),
        {"concentration": [0.01, 1e4]},
    ),
    "NoncentralChi": (
        _noncentral_chi,
        {"df": [0.05, 2, 3, 300], "noncentrality": [1e-3, 30, 1500, 8], "power": [1, 0.5, 1, 1]},
    ),
    "PowerLaw": (
        _power_law,
        {
            "exponent": [-2.35, -1, -1.0001, 400, -1e-3],
            "low": [5, 1e-20, 1, 1, 1],
            "high": [80, 1e20, 2, 1e6, 1.01],
        },
    ),
    "SkewNormal": (_skew_normal, {"slant": [1e-3, 3, 1e4]}),
    "StandardGamma": (
        lambda x, concentration: _gamma(concentration, concentration + mp.sqrt(concentration) * x),
        {"concentration": [1, 256, 2.0**20]},
    ),
    "Trapezoid": (
        _trapezoid,
        {"low": [0, -1], "high": [1, 0], "peak": [0.25, -0.01], "last_peak": [0.5, -0.005]},
    ),
}
OLDER = {
    "BetaPrime": (
        _positive(_beta_of_odds),
        {"concentration1": [0.3, 400], "concentration0": [1e4, 0.5]},
    ),
    "Burr": (
        _positive(lambda x, concentration, power: _by_log_sf(-concentration * mp.log1p(x**power))),
        {"concentration": [2**-5, 200], "power": [32, 0.25]},
    ),
    "ExGaussian": (_ex_gaussian, {"rate": [1e-4, 0.5, 100]}),
    "ExponentiatedWeibull": (
        _positive(
            lambda x, power, concentration: _by_log_sf(
                power
                * (
                    mp.log1p(-mp.exp(-(x**concentration)))
                    if x > 1
                    else mp.log(-mp.expm1(-(x**concentration)))
                )
            )[::-1]
        ),
        {"power": [0.1, 300], "concentration": [5, 0.3]},
    ),
    "GeneralizedGamma": (
        _positive(
            lambda x, concentration, power, log_scale: _gamma(concentration, (x / mp.exp(log_scale)) ** power)
        ),
        {"concentration": [2**-6, 40], "power": [64, 0.5], "log_scale": [0, 1]},
    ),
    "GeneralizedNormal": (_generalized_normal, {"loc": [0, 0], "scale": [1, 2], "power": [64, 0.5]}),
    "Gompertz": (
        _positive(lambda x, concentration, rate: _by_log_sf(-concentration * mp.expm1(rate * x))),
        {"concentration": [1e-4, 1e6], "rate": [0.1, 1e-6]},
    ),
    "Kumaraswamy": (
        lambda x, concentration1, concentration0: _by_log_sf(
            concentration0 * mp.log1p(-(min(max(x, 0), 1) ** concentration1))
        ),
        {"concentration1": [256, 2**-6, 2], "concentration0": [2, 3, 1e4]},
    ),
}
