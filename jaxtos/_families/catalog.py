"""The families that have exact forms, by name. Their parameters follow the conventions of TFP.

`KINDS` maps each name to a `Kind`, which holds the requirements on the parameters and a function that builds
the family from them. Where a parameter has two forms, such as `probs` and `logits`, the one that was not
given is None. The given one is used as it is, since a conversion would lose digits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.blueprint import Blueprint, Kind, named
from jaxtos._families.continuous import circular, hazard, polygonal, special, symmetric
from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.discrete import counts
from jaxtos._families.discrete.finite import Extended, Finite
from jaxtos._families.family import Family
from jaxtos._families.requirements import (
    Requirement,
    amount,
    failure_rate,
    finite,
    gamma_shape,
    location,
    not_negative,
    number,
    positive,
    spread,
    under_infinity,
    weight_requirements,
)
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import spoil_derivative
from jaxtos._numerics.logspace import safe_log, softplus


def _log_chances(probs: Array | None, logits: Array | None) -> tuple[Array, Array]:
    """Returns log p and log(1 - p), from p or, if that is None, from its log odds."""
    if probs is None:
        assert logits is not None
        return -softplus(-logits), -softplus(logits)
    sure = probs >= 1
    return safe_log(probs), jnp.where(sure, -jnp.inf, jnp.log1p(-jnp.where(sure, 0, probs)))


def log_weights_of(probs: Array | None, logits: Array | None) -> Array:
    """Returns log weights that are normalised over the last axis, from `probs` or else from `logits`."""
    if probs is None:
        assert logits is not None
        return jax.nn.log_softmax(logits)
    return safe_log(probs / probs.sum(-1, keepdims=True))


def numbered(log_weights: Array) -> Family:
    """Returns the law on 0, 1, ..., m - 1 that has these log weights, of shape `(*batch, m)`."""
    return Finite.of_sorted(jnp.arange(log_weights.shape[-1], dtype=log_weights.dtype), log_weights)


def _never_at_zero(rate: Array) -> Array:
    """Returns `rate` unchanged, with a derivative of NaN where it is 0.

    The log cdf is -inf there, which would silently drop the one-sided derivative.
    """
    return spoil_derivative(rate, rate == 0, rate, can_mask=False)


def _gamma(concentration: Array, rate: Array | None, log_rate: Array) -> Family:
    return special.Gamma(concentration, jnp.exp(log_rate) if rate is None else _never_at_zero(rate))


def _poisson(rate: Array | None, log_rate: Array) -> Family:
    return counts.Poisson(*((jnp.exp(log_rate), log_rate) if rate is None else (rate, safe_log(rate))))


def _skellam(rate1: Array | None, rate2: Array | None, log_rate1: Array, log_rate2: Array) -> Family:
    pairs = (rate1, log_rate1), (rate2, log_rate2)
    return counts.Skellam(*(log_rate if rate is None else safe_log(rate) for rate, log_rate in pairs))


def _probit_bernoulli(probs: Array | None, probits: Array) -> Family:
    if probs is None:
        standard = symmetric.Normal(jnp.zeros_like(probits), jnp.ones_like(probits))
        return numbered(jnp.stack(standard.log_tails(-probits), -1))
    return _bernoulli(probs, None)


def _bernoulli(probs: Array | None, logits: Array | None) -> Family:
    return numbered(jnp.stack(_log_chances(probs, logits)[::-1], -1))


def _beta_binomial(
    total_count: Array, concentration1: Array, concentration0: Array, outcomes: Array
) -> Family:
    """Returns the law as a table over `outcomes`, which count from 0 to at least `total_count`."""
    parameters = (x[..., None] for x in (lax.stop_gradient(total_count), concentration1, concentration0))
    return numbered(counts.log_beta_binomial_mass(lax.stop_gradient(outcomes), *parameters))


def _truncated(base: Callable[..., Family]) -> Callable[..., Family]:
    """Returns a function of `(loc, scale, low, high)` that builds `base(loc, scale)` cut to [low, high]."""
    return lambda loc, scale, low, high: Truncated.of(base(loc, scale), low, high)


def _exponentiated(base: Callable[..., symmetric.Symmetric]) -> Callable[..., Family]:
    """Returns a function of `(loc, scale)` that builds the law of exp(X), for X of `base(loc, scale)`."""
    return lambda loc, scale: symmetric.Exponentiated(base(loc, scale))


def _over_minus_infinity(name: str) -> Requirement:
    return Requirement(name, "a number over -infinity", lambda x, _: x > -np.inf)


def _counted(family: Callable[..., Family]) -> Callable[..., Family]:
    """Returns a function of TFP's parameters that builds `family(log p, log(1 - p), total_count)`."""
    return lambda total_count, probs, logits: family(*_log_chances(probs, logits), total_count)


def _rate_requirements(name: str) -> tuple[Requirement, Requirement]:
    """Returns the requirements on the rate of a count, and on its other form `log_<name>`."""
    return amount(name), under_infinity(f"log_{name}")


_LOC_SCALE, _FINITE_LOC_SCALE = (location("loc"), spread("scale")), (finite("loc"), spread("scale"))
_LOG_LOC_SCALE = (_over_minus_infinity("loc")._replace(limits=((np.inf, np.inf),)), spread("scale"))
_LOG_RATE = under_infinity("log_rate")._replace(limits=((-np.inf, np.inf),))
_SHAPE_SCALE = (positive("concentration"), positive("scale"))
OVER_LOW = Requirement("high", "greater than low", lambda x, others: x > others["low"])
PEAK_IN_RANGE = Requirement(
    "peak", "between low and high", lambda x, others: (others["low"] <= x) & (x <= others["high"])
)
_CHANCES = (
    Requirement("probs", "between 0 and 1", lambda x, _: (x >= 0) & (x <= 1), boundaries=(0, 1)),
    number("logits"),
)
_COUNT = Requirement(
    "total_count", "a whole number that is not negative", lambda x, _: (x >= 0) & (x % 1 == 0)
)
WEIGHT_REQUIREMENTS = (
    *weight_requirements("probs"),
    under_infinity("logits"),
    Requirement("logits", "finite somewhere", lambda x, _: (x > -np.inf).any(-1), reduces=True),
)

_FORMS: dict[str, tuple[Callable[..., Family], tuple[Requirement, ...]]] = {
    "Normal": (symmetric.Normal, _LOC_SCALE),
    "Logistic": (symmetric.Logistic, _LOC_SCALE),
    "Laplace": (symmetric.Laplace, _LOC_SCALE),
    "Cauchy": (symmetric.Cauchy, _LOC_SCALE),
    "StudentT": (symmetric.StudentT, (*_LOC_SCALE, positive("df"))),
    "LogNormal": (_exponentiated(symmetric.Normal), _LOG_LOC_SCALE),
    "LogLogistic": (_exponentiated(symmetric.Logistic), _LOG_LOC_SCALE),
    "HalfNormal": (
        lambda scale: symmetric.HalfNormal(symmetric.Normal(jnp.zeros_like(scale), scale)),
        (spread("scale"),),
    ),
    "HalfCauchy": (lambda loc, scale: symmetric.HalfCauchy(symmetric.Cauchy(loc, scale)), _LOC_SCALE),
    "TruncatedNormal": (_truncated(symmetric.Normal), (*_FINITE_LOC_SCALE, number("low"), OVER_LOW)),
    "TruncatedCauchy": (_truncated(symmetric.Cauchy), (*_FINITE_LOC_SCALE, number("low"), OVER_LOW)),
    "Exponential": (lambda rate: hazard.Exponential(_never_at_zero(rate)), (failure_rate("rate"),)),
    "Weibull": (hazard.Weibull, _SHAPE_SCALE),
    "Pareto": (hazard.Pareto, _SHAPE_SCALE),
    "Gumbel": (hazard.Gumbel, _LOC_SCALE),
    "GeneralizedExtremeValue": (hazard.GeneralizedExtremeValue, (*_LOC_SCALE, finite("concentration"))),
    "GeneralizedPareto": (hazard.GeneralizedPareto, (*_LOC_SCALE, finite("concentration"))),
    "Gamma": (_gamma, (gamma_shape("concentration"), failure_rate("rate"), _LOG_RATE)),
    "Chi2": (lambda df: special.Gamma(df / 2, jnp.full_like(df, 0.5)), (gamma_shape("df"),)),
    "InverseGamma": (special.InverseGamma, (gamma_shape("concentration"), positive("scale"))),
    "InverseGaussian": (special.InverseGaussian, (positive("loc"), positive("concentration"))),
    "Beta": (special.Beta, (positive("concentration1"), positive("concentration0"))),
    "Uniform": (polygonal.Uniform, (finite("low"), finite("high"), OVER_LOW)),
    "Triangular": (
        lambda low, high, peak: polygonal.Trapezoid(low, high, peak, peak),
        (finite("low"), finite("high"), OVER_LOW, PEAK_IN_RANGE),
    ),
    "Poisson": (_poisson, _rate_requirements("rate")),
    "Binomial": (_counted(counts.Binomial), (*_CHANCES, _COUNT)),
    "NegativeBinomial": (
        _counted(counts.NegativeBinomial),
        (
            Requirement("probs", "at least 0 and under 1", lambda x, _: (x >= 0) & (x < 1), boundaries=(0,)),
            under_infinity("logits"),
            positive("total_count"),
        ),
    ),
    "Geometric": (
        lambda probs, logits: counts.Geometric(*_log_chances(probs, logits)),
        (
            Requirement("probs", "over 0 and at most 1", lambda x, _: (x > 0) & (x <= 1), boundaries=(1,)),
            _over_minus_infinity("logits"),
        ),
    ),
    "Bernoulli": (_bernoulli, _CHANCES),
    "ProbitBernoulli": (_probit_bernoulli, (_CHANCES[0], number("probits"))),
    "Skellam": (_skellam, (*_rate_requirements("rate1"), *_rate_requirements("rate2"))),
    "VonMises": (circular.VonMises, (finite("loc"), not_negative("concentration"))),
}


def _table_kind(name: str, make: Callable[..., Any], requirements: tuple[Requirement, ...]) -> Kind:
    """Returns a kind whose parameters all list outcomes on their last axis."""
    return Kind(
        name, make, requirements, tuple({requirement.parameter: 1 for requirement in requirements}.items())
    )


def _tables(table: type[Finite], allowed: Callable[[str], Requirement]) -> dict[str, Kind]:
    """Returns the kinds whose outcomes the user lists, by key.

    They build the class `table`, and `allowed(name)` gives the requirement on their outcomes.
    """
    population = (allowed("values"), *weight_requirements("weights"))
    return {
        "Deterministic": Kind(
            "Deterministic",
            lambda loc: table.of_sorted(loc[..., None], jnp.zeros(1, loc.dtype)),
            (allowed("loc"),),
        ),
        "FiniteDiscrete": _table_kind(
            "FiniteDiscrete",
            lambda outcomes, probs, logits: table.of(outcomes, log_weights_of(probs, logits)),
            (allowed("outcomes"), *WEIGHT_REQUIREMENTS),
        ),
        "Empirical": _table_kind(
            "Empirical", lambda samples: table.of(samples, jnp.zeros(1, samples.dtype)), (allowed("samples"),)
        ),
        "unsorted": _table_kind(
            "Empirical", lambda values, weights: table.of(values, safe_log(weights)), population
        ),
        "sorted": _table_kind(
            "Empirical", lambda values, weights: table.of_sorted(values, safe_log(weights)), population
        ),
    }


_FINITE = {key: named(kind, key) for key, kind in _tables(Finite, finite).items()}
_EXTENDED = {_FINITE[key]: named(kind, f"extended {key}") for key, kind in _tables(Extended, number).items()}
POPULATION, SORTED_POPULATION = _FINITE.pop("unsorted"), _FINITE.pop("sorted")


def extended_if_needed(blueprint: Blueprint) -> Blueprint:
    """Returns the blueprint, with a kind that allows infinite outcomes if it is a table that may need it.

    A table whose outcomes are concrete and finite keeps its plain kind, which spares it some code.
    """
    if blueprint.kind not in _EXTENDED:
        return blueprint
    outcomes = blueprint.arguments[blueprint.kind.requirements[0].parameter]
    if is_concrete(outcomes) and not np.isinf(np.asarray(outcomes)).any():
        return blueprint
    return blueprint.replace(kind=_EXTENDED[blueprint.kind])


# A kind's parameters are those that its requirements name.
KINDS = {name: named(Kind(name, *form)) for name, form in _FORMS.items()} | _FINITE
KINDS["Categorical"] = named(
    _table_kind(
        "Categorical", lambda probs, logits: numbered(log_weights_of(probs, logits)), WEIGHT_REQUIREMENTS
    )
)
KINDS["BetaBinomial"] = named(
    Kind(
        "BetaBinomial",
        _beta_binomial,
        (
            _COUNT,
            Requirement(
                "total_count", "within the limit", lambda x, others: x < others["outcomes"].shape[-1]
            ),
            positive("concentration1"),
            positive("concentration0"),
        ),
        (("outcomes", 1),),
    )
)
