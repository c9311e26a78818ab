"""Named laws that are made from other families, which `COMPOSED` lists as `catalog.KINDS` lists those.

Each function here takes a law's parameters, and returns its `Family`. A blueprint keeps the parameters that
the user gave, and converts them only when it is built. By then `where` has cut the derivatives of absent
components, so that a padding of 0 meets no 1 / 0 on the way back.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.blueprint import Kind, named
from jaxtos._families.catalog import KINDS, OVER_LOW, PEAK_IN_RANGE, numbered
from jaxtos._families.continuous import hazard, lifetimes, polygonal, skewed, special, symmetric, tilted
from jaxtos._families.continuous.logarithms import LogGamma, LogLomax, LogNoncentralGamma, Powered
from jaxtos._families.derived.steps import Steps
from jaxtos._families.derived.transformed import transform
from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.family import Family
from jaxtos._families.requirements import (
    Requirement,
    amount,
    finite,
    location,
    not_negative,
    number,
    positive,
    spread,
)
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.logspace import LOG_HALF, safe_log, softplus


def _through(base: Family, **steps: Array | float) -> Family:
    """Returns the law of `base` after the steps of `Steps` that the keywords name, in their order.

    Each value is that step's constant. A step that needs none, such as `exp`, ignores it.
    """
    return transform(base, Steps(tuple(map(base.constant, steps.values())), tuple(steps)))


def _chi(df: Array) -> Family:
    return Powered(LogGamma(df / 2), jnp.full_like(df, 0.5), jnp.full_like(df, 0.5 * math.log(2)))


def _noncentral_chi(df: Array, noncentrality: Array, power: Array) -> Family:
    """Returns the law of a noncentral chi-squared variable raised to `power`."""
    return Powered(LogNoncentralGamma(df / 2, noncentrality / 2), power, power * math.log(2))


def _noncentral_chi2(df: Array, noncentrality: Array) -> Family:
    return _noncentral_chi(df, noncentrality, jnp.ones_like(df))


def _continuous_bernoulli(probs: Array | None, logits: Array) -> Family:
    return tilted.ContinuousBernoulli(logits if probs is None else log(probs) - log1p(-probs))


def _half_student(df: Array, loc: Array, scale: Array) -> Family:
    whole = symmetric.StudentT(loc, scale, df)
    return Truncated(whole, loc, whole.constant(np.inf), whole.constant(LOG_HALF))


def _two_piece_student(df: Array, loc: Array, scale: Array, skewness: Array) -> Family:
    return _through(skewed.TwoPieceStudentT(1 / skewness, df), scale=scale, shift=loc)


def _pert(low: Array, peak: Array, high: Array, temperature: Array) -> Family:
    shapes = (1 + temperature * (x / (high - low)) for x in (peak - low, high - peak))
    return _through(special.Beta(*shapes), scale=high - low, shift=low)


def _exp_gamma(concentration: Array, rate: Array | None, log_rate: Array) -> Family:
    """Returns the law of log(X), for a gamma variable X with this rate or log rate."""
    return _through(LogGamma(concentration), shift=-(log_rate if rate is None else log(rate)))


def _exp_inverse_gamma(concentration: Array, scale: Array | None, log_scale: Array) -> Family:
    """Returns the law of log(X), for an inverse gamma variable X with this scale or log scale."""
    return _through(LogGamma(concentration), scale=-1, shift=log_scale if scale is None else log(scale))


def _moyal(loc: Array, scale: Array) -> Family:
    """Returns the law of loc - scale * log(X), for a chi-squared X with one degree of freedom."""
    return _through(LogGamma(jnp.full_like(scale, 0.5)), scale=-scale, shift=loc - scale * math.log(2))


def _generalized_gamma(concentration: Array, power: Array, log_scale: Array) -> Family:
    """Returns the law of exp(log_scale) * G**(1 / power), for a gamma variable G of rate 1."""
    return Powered(LogGamma(concentration), 1 / power, log_scale)


def _burr(concentration: Array, power: Array) -> Family:
    """Returns Burr's law of type XII if the power is positive, and of type III if it is negative."""
    return Powered(LogLomax(concentration), 1 / power, jnp.zeros_like(power))


def _dagum(concentration: Array, sharpness: Array, scale: Array) -> Family:
    return _through(_burr(concentration, -sharpness), scale=scale)


def _gompertz(concentration: Array, rate: Array) -> Family:
    return _through(hazard.Exponential(concentration), log1p=0, scale=1 / rate)


def _log_uniform(low: Array, high: Array) -> Family:
    return _through(polygonal.Uniform(log(low), log(high)), exp=0)


def _relaxed_bernoulli(temperature: Array, logits: Array) -> Family:
    return _through(symmetric.Logistic(logits / temperature, 1 / temperature), sigmoid=0)


def _gamma_poisson(concentration: Array, rate: Array) -> Family:
    """Returns the negative binomial law of a Poisson count whose mean has this gamma law."""
    return KINDS["NegativeBinomial"].make(total_count=concentration, probs=None, logits=-log(rate))


def _ordered_logistic(cutpoints: Array, loc: Array) -> Family:
    """Returns the law of how many of the cutpoints, on the last axis, a logistic variable at `loc` exceeds.

    With s the sigmoid, each mass is s(b) - s(a) = s(b) s(-a) (1 - exp(a - b)), in which nothing cancels.
    """

    def padded(x: Array, before: int, after: int) -> Array:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])

    z, lower, upper = cutpoints - loc[..., None], cutpoints[..., :-1], cutpoints[..., 1:]
    log_gaps = safe_log(-jnp.expm1(jnp.where(lower < upper, lower - upper, 0)))
    return numbered(padded(log_gaps, 1, 1) - padded(softplus(-z), 0, 1) - padded(softplus(z), 1, 0))


_SHAPE = positive("concentration")
_POWER = Requirement("power", "finite and not zero", lambda x, _: (x != 0) & (abs(x) < np.inf))
_INTEGRABLE = Requirement(
    "exponent",
    "over -1 if low is 0, and under -1 if high is infinite",
    lambda x, others: ((x > -1) | (others["low"] > 0)) & ((x < -1) | (others["high"] < np.inf)),
)
_INNER_CHANCE = Requirement("probs", "strictly between 0 and 1", lambda x, _: (x > 0) & (x < 1))
_RISING = Requirement(
    "cutpoints", "in rising order", lambda x, _: (x[..., :-1] <= x[..., 1:]).all(-1), reduces=True
)

_FORMS: dict[str, tuple[Callable[..., Family], tuple[Requirement, ...]]] = {
    "AsymmetricLaplace": (skewed.AsymmetricLaplace, (positive("asymmetry"),)),
    "ContinuousBernoulli": (_continuous_bernoulli, (_INNER_CHANCE, finite("logits"))),
    "HalfStudentT": (_half_student, (positive("df"), finite("loc"), spread("scale"))),
    "PERT": (_pert, (finite("low"), finite("high"), OVER_LOW, PEAK_IN_RANGE, not_negative("temperature"))),
    "SigmoidBeta": (lifetimes.LogitBeta, (positive("concentration1"), positive("concentration0"))),
    "TwoPieceStudentT": (
        _two_piece_student,
        (positive("df"), finite("loc"), spread("scale"), positive("skewness")),
    ),
    "LogLomax": (LogLomax, (_SHAPE,)),
    "NoncentralChi": (_noncentral_chi, (positive("df"), amount("noncentrality"), _POWER)),
    "NoncentralChi2": (_noncentral_chi2, (positive("df"), amount("noncentrality"))),
    "PowerLaw": (
        lambda exponent, low, high: tilted.PowerLaw(exponent + 1, low, high),
        (finite("exponent"), not_negative("low"), OVER_LOW, _INTEGRABLE),
    ),
    "SkewNormal": (skewed.SkewNormal, (not_negative("slant"),)),
    "StandardGamma": (skewed.StandardGamma, (_SHAPE,)),
    "Trapezoid": (polygonal.Trapezoid, tuple(map(finite, ("low", "high", "peak", "last_peak")))),
    "BetaPrime": (lifetimes.BetaPrime, (positive("concentration1"), positive("concentration0"))),
    "ExGaussian": (lifetimes.ExGaussian, (positive("rate"),)),
    "ExponentiatedWeibull": (hazard.ExponentiatedWeibull, (positive("power"), _SHAPE)),
    "Burr": (_burr, (_SHAPE, _POWER)),
    "Chi": (_chi, (positive("df"),)),
    "Dagum": (_dagum, (_SHAPE, positive("sharpness"), positive("scale"))),
    "ExpGamma": (_exp_gamma, (_SHAPE, positive("rate"), finite("log_rate"))),
    "ExpInverseGamma": (_exp_inverse_gamma, (_SHAPE, positive("scale"), finite("log_scale"))),
    "GammaPoisson": (_gamma_poisson, (_SHAPE, Requirement("rate", "positive", lambda x, _: x > 0))),
    "GeneralizedGamma": (_generalized_gamma, (_SHAPE, _POWER, finite("log_scale"))),
    "GeneralizedNormal": (special.GeneralizedNormal, (location("loc"), spread("scale"), positive("power"))),
    "Gompertz": (_gompertz, (_SHAPE, positive("rate"))),
    "Kumaraswamy": (hazard.Kumaraswamy, (positive("concentration1"), positive("concentration0"))),
    "LogUniform": (_log_uniform, (positive("low"), positive("high"), OVER_LOW)),
    "Moyal": (_moyal, (finite("loc"), spread("scale"))),
    "RelaxedBernoulliLogits": (_relaxed_bernoulli, (positive("temperature"), finite("logits"))),
}
COMPOSED = {name: named(Kind(name, *form)) for name, form in _FORMS.items()}
COMPOSED["OrderedLogistic"] = named(
    Kind(
        "OrderedLogistic",
        _ordered_logistic,
        (number("cutpoints"), _RISING, finite("loc")),
        (("cutpoints", 1),),
    )
)
