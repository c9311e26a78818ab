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
from jaxtos._adapters.tfp import reading
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.foreign.functions import Function
from jaxtos._jax.arrays import default_dtype
from jaxtos._jax.concrete import is_concrete

_NAME = functools.partial(building.class_name, library="numpyro")
# Classes that have the catalog's name and parameters.
_ALIKE = {"Beta", "BetaBinomial", "Cauchy", "Chi2", "Exponential", "Gamma", "Gumbel", "HalfNormal", "Laplace"}
_ALIKE |= {"Logistic", "LogNormal", "Normal", "Poisson", "StudentT", "Uniform", "VonMises", "Weibull"}
_ALIKE |= {"Dagum", "GammaPoisson", "Gompertz", "Kumaraswamy", "LogUniform", "RelaxedBernoulliLogits"}
_BY_CHANCES = re.compile("(Bernoulli|Binomial|Categorical|Geometric|NegativeBinomial)(Probs|Logits)")

_OTHERS: dict[str, Callable[[Any], Blueprint]] = {
    "BetaProportion": lambda d: building.alike("Beta", d),
    "Delta": lambda d: family("Deterministic", loc=d.v),
    "DiscreteUniform": lambda d: building.rounded(family("Uniform", low=d.low - 1, high=d.high), d.low, None),
    "HalfCauchy": lambda d: family("HalfCauchy", loc=0.0, scale=d.scale),
    "InverseGamma": lambda d: family("InverseGamma", concentration=d.concentration, scale=d.rate),
    "Levy": lambda d: mapped(family("InverseGamma", concentration=0.5, scale=d.scale / 2), ("shift", d.loc)),
    "NegativeBinomial2": lambda d: building.alike("GammaPoisson", d),
    "OrderedLogistic": lambda d: family("OrderedLogistic", cutpoints=d.cutpoints, loc=d.predictor),
    "Pareto": lambda d: family("Pareto", concentration=d.alpha, scale=d.scale),
    "ExpandedDistribution": lambda d: building.broadcast(read(d.base_dist), d.batch_shape),
    "DoublyTruncatedPowerLaw": lambda d: family("PowerLaw", exponent=d.alpha, low=d.low, high=d.high),
    "LowerTruncatedPowerLaw": lambda d: family("Pareto", concentration=-1 - d.alpha, scale=d.low),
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
    """Returns the distribution's own functions, by name. Its `forward` clips to the declared support."""

    def onto_support(x: Array) -> Array:
        return jnp.clip(x, getattr(d.support, "lower_bound", None), getattr(d.support, "upper_bound", None))

    forms: dict[Function, Any] = {"cdf": d.cdf, "log_density": d.log_prob, "forward": onto_support}
    return forms | building.own_tails(d)


def _through(base: Blueprint, transforms: list[Any]) -> Blueprint:
    """Returns the blueprint of `base` after NumPyro's transforms, with elementary ones taken as steps."""
    for is_elementary, run in itertools.groupby(transforms, lambda t: _NAME(t) in _STEPS):
        if is_elementary:
            base = mapped(base, *(step for t in run for step in _STEPS[_NAME(t)](t)))
            continue
        for t in run:
            base = _through_one(base, t)
    return base


def _through_one(base: Blueprint, t: Any) -> Blueprint:
    """Returns the blueprint of `base` after one transform that is not in `_STEPS`."""
    match _NAME(t):
        case "AbsTransform":
            return building.folded(base)
        case "ComposeTransform":
            return _through(base, t.parts)
        case "BijectorTransform":
            return reading.read_bijector(base, t.bijector)
        case "_InverseTransform" if _NAME(t.inv) == "ExpTransform":
            return mapped(base, "log")
    return building.transformed(base, t, None if t.domain.event_dim else _describe_transform)


def _without_zero(d: Any) -> Blueprint:
    """Returns the blueprint of d given X != 0.

    A hurdle draws from a discrete base until the value is not 0. A negative one will do.
    """
    least = getattr(d.support, "lower_bound", -np.inf)
    is_nonnegative = is_concrete(least) and np.all(np.asarray(least) >= 0)
    return building.nonzero(read(d), may_be_negative=not is_nonnegative)


def _with_zeros(d: Any, name: str) -> Blueprint:
    """Returns the blueprint of a zero-inflated or hurdle law: a mixture of an atom at 0 and its base."""
    is_cut = name.startswith("Hurdle") and d.base_dist.support.is_discrete
    base = _without_zero(d.base_dist) if is_cut else read(d.base_dist)
    zero = family("Deterministic", base.dtype, loc=0.0)
    if name.endswith("Logits"):  # its `gate` is rounded
        return building.mixture_by_logits(d.gate_logits, zero, base)
    return building.mixture_of_two(d.gate, zero, base)


def _wraps_tfp(d: Any) -> bool:
    """Returns whether d is from `numpyro.contrib.tfp`, whose classes have TFP's names and conventions."""
    return bool(_NAME(d)) and "tfp_dist" in vars(d)


def read(d: Any) -> Blueprint:
    """Returns the blueprint of a scalar distribution. A class that is not known goes by its own cdf."""
    if _wraps_tfp(d):
        return reading.read(d.tfp_dist)
    name = _NAME(d)
    if len(d.event_shape):  # it may be a shape of TFP, which is true even when it is empty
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
    if name == "TransformedDistribution":
        return _through(read(d.base_dist), d.transforms)
    if re.fullmatch("(Left|Right|TwoSided)Truncated(Distribution|Gamma)", name):
        return building.truncated(read(d.base_dist), vars(d).get("low"), vars(d).get("high"))
    if name.startswith(("ZeroInflated", "Hurdle")):
        return _with_zeros(d, name)
    return building.black_box(d, _describe, default_dtype(*jax.tree.leaves(d)), is_whole=d.is_discrete)


def read_entry(entry: Any) -> Stack:
    """Returns the `Stack` of one entry. An `Independent` vector gives a member for each of its elements.

    If it only expands one scalar law, it gives iid copies of that instead.
    """
    if _wraps_tfp(entry):
        return reading.read_entry(entry.tfp_dist)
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
