"""Reads a Distrax distribution. It goes by the names of classes, so Distrax is never imported."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxtos._adapters import building
from jaxtos._adapters.building import family, mapped, mixture
from jaxtos._adapters.tfp import reading
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint
from jaxtos._families.foreign.functions import Function
from jaxtos._jax.arrays import default_dtype, float_dtype

_NAME = functools.partial(building.class_name, library="distrax")
_ALIKE = ("Deterministic", "Gamma", "Gumbel", "Laplace", "Logistic", "Normal", "Uniform", "VonMises")


def _by_chances(name: str, d: Any) -> Blueprint:
    """Returns the blueprint by whichever of `probs` and `logits` was given, as the other is rounded."""
    return family(name, logits=d.logits) if vars(d).get("_probs") is None else family(name, probs=d.probs)


_OTHERS: dict[str, Callable[[Any], Blueprint]] = {
    "Bernoulli": functools.partial(_by_chances, "Bernoulli"),
    "Beta": lambda d: family("Beta", concentration1=d.alpha, concentration0=d.beta),
    **dict.fromkeys(
        ["Categorical", "EpsilonGreedy", "Greedy", "Softmax"], functools.partial(_by_chances, "Categorical")
    ),
    "LogStddevNormal": functools.partial(building.alike, "Normal"),
    "Independent": lambda d: read(d.distribution),
    "MixtureOfTwo": lambda d: building.mixture_of_two(
        d.prob_a, read(vars(d)["_component_a"]), read(vars(d)["_component_b"])
    ),
    "MixtureSameFamily": lambda d: mixture(read(d.mixture_distribution), read(d.components_distribution)),
    "Quantized": lambda d: building.rounded(read(d.distribution), d.low, d.high),
    "Transformed": lambda d: _through(read(d.distribution), d.bijector),
    "DistributionFromTFP": lambda d: reading.read(
        inspect.getclosurevars(type(d).__getattr__).nonlocals["tfp_distribution"]
    ),
}


def _describe_bijector(b: Any) -> dict[Function, Any]:
    return {"forward": b.forward, "inverse": b.inverse, "log_inverse_slope": b.inverse_log_det_jacobian}


def _describe(d: Any) -> dict[Function, Any]:
    """Returns the distribution's own functions, by name.

    Distrax's own `log_survival_function` is 1 - cdf, so it counts only where a class replaces it.
    """
    forms: dict[Function, Any] = {"cdf": d.cdf, "log_cdf": d.log_cdf, "log_density": d.log_prob}
    is_replaced = sum("log_survival_function" in vars(cls) for cls in type(d).__mro__) > 1
    forms |= {"log_sf": d.log_survival_function} if is_replaced else {}
    return forms | building.own_tails(d)


def _through(base: Blueprint, b: Any) -> Blueprint:
    """Returns the blueprint of `base` mapped by the Distrax bijector b."""
    if _NAME(b) == "Chain":
        return functools.reduce(_through, reversed(b.bijectors), base)
    if _NAME(b) == "ScalarAffine":
        return mapped(base, ("scale", b.scale), ("shift", b.shift))
    if _NAME(b) == "BijectorFromTFP":
        return reading.read_bijector(base, b._tfp_bijector)
    return building.transformed(
        base, b, None if b.event_ndims_in or b.event_ndims_out else _describe_bijector
    )


def read(d: Any) -> Blueprint:
    """Returns the blueprint of a scalar distribution. A class that is not known goes by its own cdf."""
    if d.event_shape != ():
        building.refuse_multivariate(d, "distrax.Independent(scalar distribution, 1)")
    if _NAME(d) in _ALIKE:
        return building.alike(_NAME(d), d)
    if _NAME(d) in _OTHERS:
        return _OTHERS[_NAME(d)](d)
    dtype = default_dtype(*jax.tree.leaves(d))
    return building.black_box(d, _describe, dtype, is_whole=float_dtype(d.dtype) is None)


def read_entry(entry: Any) -> Stack:
    """Returns the `Stack` of one entry. An `Independent` vector gives a member for each of its elements."""
    if _NAME(entry) == "Independent" and len(entry.event_shape) == 1:
        return Stack(read(entry.distribution), "trailing", entry.event_shape[0])
    return Stack(read(entry))
