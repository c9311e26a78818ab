"""Exact laws in mpmath. Nothing here uses jaxtos."""

import functools
import itertools

import mpmath as mp
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

mp.mp.dps = 60
ZERO, ONE, HALF = mp.mpf(0), mp.mpf(1), mp.mpf(0.5)
NONE_YET, ALL = (ZERO, ONE), (ONE, ZERO)


def _by_hazard(h):
    return (ONE, ZERO) if h > 1e30 else (-mp.expm1(-h), mp.exp(-h))


def _normal(z):
    return (ALL if z > 0 else NONE_YET) if abs(z) > 1e15 else (mp.ncdf(z), mp.ncdf(-z))


def _logistic(z):
    return (ALL if z > 0 else NONE_YET) if abs(z) > 1e30 else (1 / (1 + mp.exp(-z)), 1 / (1 + mp.exp(z)))


def _symmetric(z, tail):
    return (1 - tail, tail) if z > 0 else (tail, 1 - tail)


def _continued_fraction(terms):
    """a1 / (b1 + a2 / (b2 + ...)), by Lentz's method."""
    a, b = next(terms)
    value, c, d = a / b, mp.mpf(10) ** 200, 1 / b
    for a, b in terms:
        c, d = b + a / c, 1 / (b + a * d)
        value *= c * d
        if abs(c * d - 1) < mp.mpf(10) ** -50:
            return value


def _gamma(a, x):
    kernel = mp.exp(a * mp.log(x) - x - mp.loggamma(a))
    if x < a + 1:
        lower = kernel / a * mp.hyp1f1(1, a + 1, x, maxterms=10**7)
        return lower, 1 - lower
    upper = kernel * _continued_fraction(
        (i * (a - i) if i else ONE, x + 2 * i + 1 - a) for i in itertools.count()
    )
    return 1 - upper, upper


def beta_tails(a, b, x, y):
    if x == 0 or y == 0:
        return NONE_YET if x == 0 else ALL
    if x * (b + 1) > y * (a + 1):
        return beta_tails(b, a, y, x)[::-1]

    def terms():
        yield ONE, ONE
        for m in itertools.count():
            yield -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)), ONE
            yield (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2)), ONE

    lower = x**a * y**b / (a * mp.beta(a, b)) * _continued_fraction(terms())
    return lower, 1 - lower


def _student(z, df):
    return _symmetric(z, beta_tails(df / 2, HALF, df / (df + z * z), z * z / (df + z * z))[0] / 2)


def _inverse_gaussian(x, loc, concentration):
    root = mp.sqrt(concentration / x)
    (cdf, sf), other = _normal(root * (x / loc - 1)), _normal(-root * (x / loc + 1))[0]
    return cdf + mp.exp(2 * concentration / loc) * other, sf - mp.exp(2 * concentration / loc) * other


def _reduced(z, shape):
    return z if shape == 0 else mp.log1p(shape * z) / shape if shape * z > -1 else mp.inf * -mp.sign(shape)


def _triangular(x, low, high, peak):
    if x <= low or x >= high:
        return NONE_YET if x <= low else ALL
    if x > peak:
        return _triangular(-x, -high, -low, -peak)[::-1]
    cdf = (x - low) ** 2 / (high - low) / (peak - low)
    return cdf, ((high - peak) + (peak - x) * (peak + x - 2 * low) / (peak - low)) / (high - low)


def _gap(start, end):
    """The mass between two points, from their tails."""
    return start[1] - end[1] if start[1] < end[0] else end[0] - start[0]


def _truncated_normal(x, loc, scale, low, high):
    a, t, b = (_normal((v - loc) / scale) for v in (low, min(max(x, low), high), high))
    return _gap(a, t) / _gap(a, b), _gap(t, b) / _gap(a, b)


def _from(start, function):
    return lambda x, **p: NONE_YET if x <= p.get(start, 0) else function(x, **p)


def _counting(function):
    return lambda x, **p: NONE_YET if x < 0 else function(mp.floor(x), **p)


def _table(x, outcomes, probs):
    under = mp.fsum(p for v, p in zip(outcomes, probs, strict=True) if v <= x)
    over = mp.fsum(p for v, p in zip(outcomes, probs, strict=True) if v > x)
    return under / (under + over), over / (under + over)


def _skellam(x, rate1, rate2):
    """By its mass function, summed outward from x until the terms vanish."""
    k, is_upper = int(mp.floor(x)), x > rate1 - rate2

    def at(j):
        bessel = mp.besseli(abs(j), 2 * mp.sqrt(rate1 * rate2), maxterms=10**6)
        return mp.exp(-rate1 - rate2) * (rate1 / rate2) ** (mp.mpf(j) / 2) * bessel

    if abs(x) > 1e15:
        return ALL if is_upper else NONE_YET
    total = ZERO
    for j in itertools.count(k + 1) if is_upper else itertools.count(k, -1):
        total += (term := at(j))
        if term < total * 1e-45:
            return (1 - total, total) if is_upper else (total, 1 - total)


def _von_mises(x, loc, concentration):
    """By its Fourier series, with enough digits for the far tails."""
    if abs(x) >= mp.pi:
        return ALL if x > 0 else NONE_YET
    with mp.workdps(mp.mp.dps + int(concentration)):
        terms = _von_mises_terms(concentration, mp.mp.dps)
        series = mp.fsum(
            c * (mp.sin(j * (x - loc)) + mp.sin(j * (mp.pi + loc))) for j, c in enumerate(terms, 1)
        )
        cdf = (x + mp.pi + 2 * series) / (2 * mp.pi)
        return cdf, 1 - cdf


@functools.cache
def _von_mises_terms(concentration, digits):
    ratios = (mp.besseli(j, concentration) / mp.besseli(0, concentration) / j for j in itertools.count(1))
    return [*itertools.takewhile(lambda c: c > mp.mpf(10) ** -digits, ratios)]


# Each gives (cdf, survival), both to full relative accuracy.
TAILS = {
    "Normal": lambda x, loc, scale: _normal((x - loc) / scale),
    "LogNormal": _from(None, lambda x, loc, scale: _normal((mp.log(x) - loc) / scale)),
    "HalfNormal": _from(None, lambda x, scale: (mp.erf(x / scale / mp.sqrt(2)), 2 * _normal(x / scale)[1])),
    "TruncatedNormal": _truncated_normal,
    "Logistic": lambda x, loc, scale: _logistic((x - loc) / scale),
    "LogLogistic": _from(None, lambda x, loc, scale: _logistic((mp.log(x) - loc) / scale)),
    "Cauchy": lambda x, loc, scale: (mp.atan2(scale, loc - x) / mp.pi, mp.atan2(scale, x - loc) / mp.pi),
    "HalfCauchy": _from(
        "loc",
        lambda x, loc, scale: (2 * mp.atan2(x - loc, scale) / mp.pi, 2 * mp.atan2(scale, x - loc) / mp.pi),
    ),
    "StudentT": lambda x, df, loc, scale: _student((x - loc) / scale, df),
    "Laplace": lambda x, loc, scale: _symmetric(x - loc, _by_hazard(abs(x - loc) / scale)[1] / 2),
    "Exponential": _from(None, lambda x, rate: _by_hazard(rate * x)),
    "Weibull": _from(None, lambda x, concentration, scale: _by_hazard((x / scale) ** concentration)),
    "Gamma": _from(None, lambda x, concentration, rate: _gamma(concentration, rate * x)),
    "Chi2": _from(None, lambda x, df: _gamma(df / 2, x / 2)),
    "InverseGamma": _from(None, lambda x, concentration, scale: _gamma(concentration, scale / x)[::-1]),
    "InverseGaussian": _from(None, _inverse_gaussian),
    "Beta": _from(
        None,
        lambda x, concentration1, concentration0: beta_tails(
            concentration1, concentration0, x, max(1 - x, 0)
        ),
    ),
    "Uniform": _from(
        "low", lambda x, low, high: ((min(x, high) - low) / (high - low), max(high - x, 0) / (high - low))
    ),
    "Triangular": _triangular,
    "Gumbel": lambda x, loc, scale: _by_hazard(mp.exp(min((loc - x) / scale, 100)))[::-1],
    "GeneralizedExtremeValue": lambda x, loc, scale, concentration: TAILS["Gumbel"](
        _reduced((x - loc) / scale, concentration), 0, 1
    ),
    "GeneralizedPareto": _from(
        "loc", lambda x, loc, scale, concentration: _by_hazard(_reduced((x - loc) / scale, concentration))
    ),
    "Pareto": _from("scale", lambda x, concentration, scale: _by_hazard(concentration * mp.log(x / scale))),
    "Poisson": _counting(lambda k, rate: _gamma(k + 1, rate)[::-1]),
    "Geometric": _counting(lambda k, probs: _by_hazard(-(k + 1) * mp.log1p(-probs))),
    "Binomial": _counting(
        lambda k, total_count, probs: (
            ALL if k >= total_count else beta_tails(total_count - k, k + 1, 1 - probs, probs)
        )
    ),
    "NegativeBinomial": _counting(
        lambda k, total_count, probs: beta_tails(total_count, k + 1, 1 - probs, probs)
    ),
    "Skellam": _skellam,
    "VonMises": _von_mises,
    "Bernoulli": lambda x, probs: _table(x, [0, 1], [1 - probs, probs]),
    "Categorical": lambda x, probs: _table(x, range(len(probs)), probs),
    "FiniteDiscrete": _table,
    "Deterministic": lambda x, loc: _table(x, [loc], [ONE]),
}


class Part:
    """One component, with parameters that are exact in float32."""

    def __init__(self, family, **parameters):
        self.family = family
        self.parameters = {name: np.asarray(value, np.float32) for name, value in parameters.items()}
        self.tails = functools.cache(self._tails)

    def __repr__(self):
        return f"{self.family}({', '.join(map(str, self.parameters.values()))})"

    def tfp(self, dtype):
        return getattr(tfd, self.family)(**{name: x.astype(dtype) for name, x in self.parameters.items()})

    def _tails(self, x):
        exact = {
            name: [*map(mp.mpf, x.tolist())] if x.ndim else mp.mpf(x.item())
            for name, x in self.parameters.items()
        }
        return (ALL if x > 0 else NONE_YET) if mp.isinf(x) else TAILS[self.family](mp.mpf(x), **exact)


class Made:
    """A component given by its two faces."""

    def __init__(self, tfp, tails):
        self.tfp, self.tails = tfp, tails


def just_under(x):
    return x if mp.isinf(x) else mp.mpf(x) - (abs(mp.mpf(x)) * mp.mpf(10) ** -45 or mp.mpf(10) ** -2000)


def mass(parts, k, low, high):
    """P(low <= Y <= high), by counting the components under and over the window."""
    low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    if low > high:
        return ZERO
    n, counts = len(parts), {(0, 0): ONE}
    k = k if k > 0 else n + 1 + k
    for part in parts:
        start, end = part.tails(just_under(low)), part.tails(high)
        following = {}
        for (under, over), p in counts.items():
            for state, q in (
                ((under + 1, over), start[0]),
                ((under, over), _gap(start, end)),
                ((under, over + 1), end[1]),
            ):
                if state[0] < k and state[1] <= n - k:
                    following[state] = following.get(state, ZERO) + p * q
        counts = following
    return mp.fsum(counts.values())


def log_mass(parts, k, low, high):
    return float(mp.log(mass(parts, k, low, high)))


def cdf_of(parts, k, low, high):
    total = mass(parts, k, low, high)
    return lambda y: float(mass(parts, k, low, y if high is None else min(y, high)) / total)


def iid_cdf(part, m, k):
    """Of the k-th smallest of m copies."""
    return lambda y: beta_tails(mp.mpf(k), mp.mpf(m - k + 1), *part.tails(float(y)))[0]


PAPER = [
    Part("Cauchy", loc=5, scale=1),
    Part("Normal", loc=6, scale=2),
    Part("Logistic", loc=3, scale=2),
    Part("Weibull", concentration=1.5, scale=10),
    Part("Uniform", low=-5, high=20),
]


def normals(*locs):
    return [Part("Normal", loc=loc, scale=1) for loc in locs]


def build(parts, dtype):
    return [part.tfp(dtype) for part in parts]
