"""The families: their laws in SciPy's special functions, and their spellings in each library."""

from collections.abc import Callable
from dataclasses import dataclass

import distrax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd


@dataclass(frozen=True)
class Family:
    """A parameter's name says how it is drawn. A library that lacks the family has None."""

    parameters: tuple[str, ...]
    law: Callable  # (x, *parameters) to (cdf, survival, density), each to full relative accuracy
    tfp: Callable
    numpyro: Callable
    distrax: Callable | None
    scipy: Callable
    kinks: Callable = lambda *_: (0.0,)  # where the density is not smooth
    moved: str | None = "scale"  # the parameter that a factor may move: the support must stay put
    is_discrete: bool = False
    is_heavy: bool = False  # the oracle cannot integrate its moments over an open window
    weight: float = 1.0  # less for those that are slow to compile


def _normal(z):
    return special.ndtr(z), special.ndtr(-z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _logistic(z):
    return special.expit(z), special.expit(-z), special.expit(z) * special.expit(-z)


def _laplace(z):
    tail = np.exp(-np.abs(z)) / 2
    return np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail), tail


def _gumbel(z):
    hazard = np.exp(np.minimum(-z, 700))
    return np.exp(-hazard), -np.expm1(-hazard), hazard * np.exp(-hazard)


def _cauchy(z):
    return np.arctan2(1, -z) / np.pi, np.arctan2(1, z) / np.pi, 1 / (np.pi * (1 + z * z))


def _student(z, df):
    density = np.exp(-(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(df / 2, 0.5)) / np.sqrt(df)
    return special.stdtr(df, z), special.stdtr(df, -z), density


def _by_hazard(hazard, slope):
    return -np.expm1(-hazard), np.exp(-hazard), np.where(hazard < 800, slope * np.exp(-hazard), 0)


def _gamma(z, a):
    density = np.exp(special.xlogy(a - 1, z) - z - special.gammaln(a))
    return special.gammainc(a, z), special.gammaincc(a, z), density


def _inverse_gamma(z, a):
    density = np.exp(-(a + 1) * np.log(z) - 1 / z - special.gammaln(a))
    return special.gammaincc(a, 1 / z), special.gammainc(a, 1 / z), density


def _beta(z, a, b):
    density = np.exp(special.xlogy(a - 1, z) + special.xlog1py(b - 1, -z) - special.betaln(a, b))
    return special.betainc(a, b, z), special.betaincc(a, b, z), density


def _log_normal(z, sigma):
    cdf, sf, density = _normal(np.log(z) / sigma)
    return cdf, sf, density / (z * sigma)


def _half_normal(z):
    return special.erf(z / np.sqrt(2)), special.erfc(z / np.sqrt(2)), 2 * _normal(z)[2]


def _standardised(standard, x, loc, scale, *shapes, start=-np.inf, end=np.inf):
    z = (x - loc) / scale
    is_inside = (z > start) & (z < end)
    cdf, sf, density = standard(z, *shapes)
    return (
        np.where(is_inside, cdf, z >= end),
        np.where(is_inside, sf, z <= start),
        np.where(is_inside, density / scale, 0),
    )


def _counting(tails, last=lambda *_: 1e15):
    """From the cdf and the survival function at the whole numbers under the last value."""

    def law(x, *parameters):
        is_inside = (x >= 0) & (x < last(*parameters))
        cdf, sf = tails(np.where(is_inside, np.floor(x), 0), *parameters)
        return np.where(is_inside, cdf, x >= 0), np.where(is_inside, sf, x < 0), np.zeros_like(cdf)

    return law


def _located(standard, name, scipy_name, **options):
    return Family(
        ("loc", "scale"),
        lambda x, loc, scale: _standardised(standard, x, loc, scale),
        getattr(tfd, name),
        getattr(dist, name),
        getattr(distrax, name, None),
        getattr(stats, scipy_name),
        kinks=lambda loc, scale: (loc,),
        **options,
    )


def _positive(standard, start=0.0):
    """The law of a family whose last parameter is its scale."""
    return lambda x, *p: _standardised(standard, x, 0.0, p[-1], *p[:-1], start=start)


FAMILIES = {
    "Normal": _located(_normal, "Normal", "norm", weight=2),
    "Logistic": _located(_logistic, "Logistic", "logistic"),
    "Laplace": _located(_laplace, "Laplace", "laplace"),
    "Gumbel": _located(_gumbel, "Gumbel", "gumbel_r"),
    "Cauchy": _located(_cauchy, "Cauchy", "cauchy", is_heavy=True),
    "StudentT": Family(
        ("shape", "loc", "scale"),
        lambda x, df, loc, scale: _standardised(_student, x, loc, scale, df),
        tfd.StudentT,
        dist.StudentT,
        None,
        stats.t,
        is_heavy=True,
        weight=0.25,
    ),
    "Uniform": Family(
        ("loc", "scale"),
        lambda x, loc, scale: _standardised(lambda z: (z, 1 - z, 1), x, loc, scale, start=0, end=1),
        lambda loc, scale: tfd.Uniform(loc, loc + scale),
        lambda loc, scale: dist.Uniform(loc, loc + scale),
        lambda loc, scale: distrax.Uniform(loc, loc + scale),
        stats.uniform,
        kinks=lambda loc, scale: (loc, loc + scale),
        moved=None,
    ),
    "Exponential": Family(
        ("scale",),
        _positive(lambda z: _by_hazard(z, 1)),
        lambda scale: tfd.Exponential(1 / scale),
        lambda scale: dist.Exponential(1 / scale),
        None,
        lambda scale: stats.expon(scale=scale),
    ),
    "HalfNormal": Family(
        ("scale",),
        _positive(_half_normal),
        tfd.HalfNormal,
        dist.HalfNormal,
        None,
        lambda scale: stats.halfnorm(scale=scale),
    ),
    "Weibull": Family(
        ("shape", "scale"),
        _positive(lambda z, c: _by_hazard(z**c, c * z ** (c - 1))),
        tfd.Weibull,
        lambda c, scale: dist.Weibull(scale, c),
        None,
        lambda c, scale: stats.weibull_min(c, scale=scale),
        is_heavy=True,
    ),
    "LogNormal": Family(
        ("shape", "scale"),
        _positive(_log_normal),
        lambda sigma, scale: tfd.LogNormal(jnp.log(scale), sigma),
        lambda sigma, scale: dist.LogNormal(jnp.log(scale), sigma),
        None,
        lambda sigma, scale: stats.lognorm(sigma, scale=scale),
        is_heavy=True,
    ),
    "Pareto": Family(
        ("shape", "scale"),
        _positive(lambda z, a: _by_hazard(a * np.log(z), a / z), start=1.0),
        tfd.Pareto,
        lambda a, scale: dist.Pareto(scale, a),
        None,
        lambda a, scale: stats.pareto(a, scale=scale),
        kinks=lambda a, scale: (scale,),
        moved="shape",
        is_heavy=True,
    ),
    "Gamma": Family(
        ("shape", "scale"),
        _positive(_gamma),
        lambda a, scale: tfd.Gamma(a, 1 / scale),
        lambda a, scale: dist.Gamma(a, 1 / scale),
        lambda a, scale: distrax.Gamma(a, 1 / scale),
        lambda a, scale: stats.gamma(a, scale=scale),
        weight=0.4,
    ),
    "InverseGamma": Family(
        ("shape", "scale"),
        _positive(_inverse_gamma),
        tfd.InverseGamma,
        dist.InverseGamma,
        None,
        lambda a, scale: stats.invgamma(a, scale=scale),
        is_heavy=True,
        weight=0.2,
    ),
    "Beta": Family(
        ("shape", "other_shape"),
        lambda x, a, b: _standardised(_beta, x, 0.0, 1.0, a, b, start=0, end=1),
        tfd.Beta,
        dist.Beta,
        distrax.Beta,
        stats.beta,
        kinks=lambda a, b: (0.0, 1.0),
        moved="shape",
        weight=0.25,
    ),
    "Bernoulli": Family(
        ("chance",),
        _counting(lambda k, p: (1 - p + 0 * k, p + 0 * k), last=lambda p: 1),
        lambda p: tfd.Bernoulli(probs=p),
        dist.Bernoulli,
        lambda p: distrax.Bernoulli(probs=p),
        stats.bernoulli,
        moved="chance",
        is_discrete=True,
        weight=0.5,
    ),
    "Geometric": Family(
        ("chance",),
        _counting(lambda k, p: _by_hazard(-(k + 1) * np.log1p(-p), 0)[:2]),
        lambda p: tfd.Geometric(probs=p),
        dist.Geometric,
        None,
        lambda p: stats.geom(p, loc=-1),
        moved="chance",
        is_discrete=True,
        weight=0.7,
    ),
    "Poisson": Family(
        ("scale",),
        _counting(lambda k, rate: (special.gammaincc(k + 1, rate), special.gammainc(k + 1, rate))),
        tfd.Poisson,
        dist.Poisson,
        None,
        stats.poisson,
        is_discrete=True,
        weight=0.4,
    ),
    "Binomial": Family(
        ("count", "chance"),
        _counting(lambda k, n, p: _beta(p, k + 1, n - k)[1::-1], last=lambda n, p: n),
        lambda n, p: tfd.Binomial(n.astype(p.dtype), probs=p),
        dist.Binomial,
        None,
        stats.binom,
        moved="chance",
        is_discrete=True,
        weight=0.2,
    ),
}
