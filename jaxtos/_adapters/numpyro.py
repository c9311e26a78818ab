"""Reads a NumPyro distribution. It goes by the names of classes, so NumPyro is never imported."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters import building
from jaxtos._adapters.building import family, mapped, mixture
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.foreign import Function
from jaxtos._jax.arrays import default_dtype

_NAME = functools.partial(building.class_name, library="numpyro")
# Classes that have the catalog's name and parameters.
_ALIKE = {"Beta", "BetaBinomial", "Cauchy", "Chi2", "Exponential", "Gamma", "Gumbel", "HalfNormal", "Laplace"}
_ALIKE |= {"Logistic", "LogNormal", "Normal", "Poisson", "StudentT", "Uniform", "VonMises", "Weibull"}
_BY_CHANCES = re.compile("(Bernoulli|Binomial|Categorical|Geometric|NegativeBinomial)(Probs|Logits)")


def _log(x: Any) -> Any:
    return (jnp if isinstance(x, jax.Array) else np).log(x)


def _gamma_poisson(d: Any) -> Blueprint:
    dtype = default_dtype(d.concentration, d.rate)
    return family("NegativeBinomial", dtype, total_count=d.concentration, logits=-_log(d.rate))


def _dagum(d: Any) -> Blueprint:
    lomax = family("GeneralizedPareto", loc=0.0, scale=1 / d.concentration, concentration=1 / d.concentration)
    return mapped(lomax, ("power", -1 / d.sharpness), ("scale", d.scale))


def _kumaraswamy(d: Any) -> Blueprint:
    return mapped(
        family("Beta", concentration1=1.0, concentration0=d.concentration0), ("power", 1 / d.concentration1)
    )


_OTHERS: dict[str, Callable[[Any], Blueprint]] = {
    "BetaProportion": lambda d: building.alike("Beta", d),
    "Dagum": _dagum,
    "Delta": lambda d: family("Deterministic", loc=d.v),
    "DiscreteUniform": lambda d: building.rounded(family("Uniform", low=d.low - 1, high=d.high), d.low, None),
    "GammaPoisson": _gamma_poisson,
    "Gompertz": lambda d: mapped(family("Exponential", rate=d.concentration), "log1p", ("scale", 1 / d.rate)),
    "HalfCauchy": lambda d: family("HalfCauchy", loc=0.0, scale=d.scale),
    "InverseGamma": lambda d: family("InverseGamma", concentration=d.concentration, scale=d.rate),
    "Kumaraswamy": _kumaraswamy,
    "Levy": lambda d: mapped(family("InverseGamma", concentration=0.5, scale=d.scale / 2), ("shift", d.loc)),
    "NegativeBinomial2": _gamma_poisson,
    "OrderedLogistic": lambda d: family("Categorical", probs=d.probs),
    "Pareto": lambda d: family("Pareto", concentration=d.alpha, scale=d.scale),
    "ExpandedDistribution": lambda d: building.broadcast(read(d.base_dist), d.batch_shape),
    "FoldedDistribution": lambda d: building.folded(read(d.base_dist)),
    "Independent": lambda d: read(d.base_dist),
    "MaskedDistribution": lambda d: read(d.base_dist),  # a mask changes the log density, and not the draws
    "MixtureGeneral": lambda d: mixture(
        read(d.mixing_distribution), tuple(map(read, d.component_distributions))
    ),
    "MixtureSameFamily": lambda d: mixture(read(d.mixing_distribution), read(d.component_distribution)),
}
_STEPS: dict[str, Callable[[Any], list[Any]]] = {
    "AffineTransform": lambda t: [("scale", t.scale), ("shift", t.loc)],
    "ExpTransform": lambda t: ["exp"],
    "IdentityTransform": lambda t: [],
    "PowerTransform": lambda t: [("power", t.exponent)],
    "SigmoidTransform": lambda t: ["sigmoid"],  # NumPyro's own is clipped
}


def _describe_transform(t: Any) -> dict[Function, Any]:
    return {
        "forward": t,
        "inverse": t.inv,
        "log_inverse_slope": lambda y: -t.log_abs_det_jacobian(t.inv(y), y),
    }


def _describe(d: Any) -> dict[Function, Any]:
    def onto_support(x: Array) -> Array:
        return jnp.clip(x, getattr(d.support, "lower_bound", None), getattr(d.support, "upper_bound", None))

    return {"cdf": d.cdf, "log_density": d.log_prob, "forward": onto_support}


def _through(base: Blueprint, transforms: list[Any]) -> Blueprint:
    for is_elementary, run in itertools.groupby(transforms, lambda t: _NAME(t) in _STEPS):
        if is_elementary:
            base = mapped(base, *(step for t in run for step in _STEPS[_NAME(t)](t)))
            continue
        for t in run:
            if _NAME(t) in ("ComposeTransform", "AbsTransform"):
                base = building.folded(base) if _NAME(t) == "AbsTransform" else _through(base, t.parts)
            else:
                base = building.transformed(base, t, None if t.domain.event_dim else _describe_transform)
    return base


def _with_zeros(d: Any, is_hurdle: bool) -> Blueprint:
    base = read(d.base_dist)
    base = building.truncated(base, 1, None) if is_hurdle and d.base_dist.support.is_discrete else base
    return building.either(d.gate, family("Deterministic", base.dtype, loc=0.0), base)


def read(d: Any) -> Blueprint:
    name = _NAME(d)
    if d.event_shape:
        building.refuse_multivariate(d, "a scalar distribution's .to_event(1)")
    if "_as_blueprint" in vars(type(d)):  # jaxtos's own
        return d._as_blueprint()
    if name in _ALIKE:
        return building.alike(name, d)
    if match := _BY_CHANCES.fullmatch(name):
        keys = [match[2].lower(), *["total_count"] * ("Binomial" in name)]
        return family(match[1], **{key: getattr(d, key) for key in keys})
    if name in _OTHERS:
        return _OTHERS[name](d)
    if name in ("TransformedDistribution", "LogUniform", "RelaxedBernoulliLogits"):
        return _through(read(d.base_dist), d.transforms)
    if re.fullmatch("(Left|Right|TwoSided)Truncated(Distribution|Gamma)", name):
        return building.truncated(read(d.base_dist), vars(d).get("low"), vars(d).get("high"))
    if name.startswith(("ZeroInflated", "Hurdle")):
        return _with_zeros(d, name.startswith("Hurdle"))
    return building.black_box(
        d, _describe, default_dtype(*jax.tree.leaves(d)), is_whole=d.support.is_discrete
    )


def read_entry(entry: Any) -> Stack:
    if _NAME(entry) != "Independent" or len(entry.event_shape) != 1:
        return Stack(read(entry))
    inner, (count,) = entry.base_dist, entry.event_shape
    if (
        _NAME(inner) == "ExpandedDistribution"
        and inner.batch_shape == (count,)
        and not inner.base_dist.batch_shape
    ):
        return Stack(read(inner.base_dist), copies=count)
    return Stack(read(inner), "trailing", count)
