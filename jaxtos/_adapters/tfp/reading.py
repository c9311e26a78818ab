"""Turns one scalar TFP distribution into a `Blueprint`, or refuses it by name."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtos._adapters import building
from jaxtos._adapters.rebuilding import take_apart, take_apart_whole
from jaxtos._adapters.tfp.private import has_law_of, implements, is_marked_discrete, tfd, value_of
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint, Kind, named
from jaxtos._families.catalog import BETA_BINOMIAL, KINDS, numbered
from jaxtos._families.family import Family
from jaxtos._jax.arrays import as_array, broadcast_batch, cast, float_dtype, promote
from jaxtos._jax.concrete import is_concrete

# TFP's own subclasses of TransformedDistribution whose base keeps its digits in both tails.
_EXACT_TRANSFORMS = (tfd.Chi, tfd.ExpInverseGamma, tfd.JohnsonSU, tfd.LogitNormal, tfd.SinhArcsinh)
# By exact type: a subclass may have another law.
_KINDS = {getattr(tfd, name): kind for name, kind in KINDS.items()}
# A BetaBinomial is a table of its outcomes, whose length must be static.
_MOST_TRIALS, _MOST_TRACED_TRIALS = 2**24 - 1, 2**12 - 1
_REFUSED = {
    tfd.Bates: "Its cdf cannot run under jit: write that cdf in a tfd.Distribution of your own",
    tfd.BatchConcat: "Concatenate the parameters instead",
    tfd.GaussianProcess: "Pass its marginal as a Normal",
    tfd.StudentTProcess: "Pass its marginal as a StudentT",
}


def _expose_transform(recipe: Blueprint) -> Family:
    distribution, dtype = recipe.build(), jax.tree.leaves(recipe)[0].dtype
    return jax.tree.map(jnp.asarray, cast(_read_transformed(distribution), dtype)).build()


_EXPOSED = named(Kind("TransformedDistribution", _expose_transform, deferred=("recipe",)))
_ORDINAL = named(Kind("ordinal", lambda recipe: numbered(recipe.categorical_log_probs())))


@functools.cache
def _parameter_names(kind: Kind) -> tuple[str, ...]:
    return tuple(dict.fromkeys(rule.parameter for rule in kind.rules))


def _read_registered(distribution: Any, kind: Kind) -> Blueprint:
    # `parameters` still holds the user's Python floats, which TFP itself has rounded to float32.
    parameters = distribution.parameters
    given = {name: value_of(parameters.get(name)) for name in _parameter_names(kind)}
    dtype = promote(distribution.dtype, *(getattr(x, "dtype", None) for x in given.values()))
    return Blueprint({name: None if x is None else as_array(x) for name, x in given.items()}, kind, dtype)


def _read_beta_binomial(distribution: Any) -> Blueprint:
    blueprint = _read_registered(distribution, BETA_BINOMIAL)
    trials = blueprint.arguments["total_count"]
    most = np.nan_to_num(np.asarray(trials)).max(initial=1) if is_concrete(trials) else _MOST_TRACED_TRIALS
    if most > _MOST_TRIALS:
        raise ValueError(
            f"BetaBinomial has total_count={most}, over the limit of {_MOST_TRIALS:,}. Use a Beta."
        )
    outcomes = np.arange(2.0 ** int(most).bit_length())
    return blueprint.replace(arguments=blueprint.arguments | {"outcomes": outcomes})


def _read_transformed(distribution: Any) -> Blueprint:
    bijector = distribution.bijector
    is_scalar = bijector.forward_min_event_ndims == bijector.inverse_min_event_ndims == 0
    bijection, own = take_apart(bijector) if is_scalar else (None, frozenset())
    if own != {"forward", "inverse", "log_inverse_slope"}:
        raise TypeError(
            f"the bijector {bijector.name!r} is not a monotone map of one number. Use a scalar bijector "
            "that has one inverse, and a log Jacobian."
        )
    base = read(distribution.distribution)
    dtype = promote(base.dtype, distribution.dtype)
    return Blueprint({"base": base, "bijection": bijection}, building.TRANSFORMED, dtype)


def _read_rounded(distribution: Any) -> Blueprint:
    base, bounds = read(distribution.distribution), {"low": distribution.low, "high": distribution.high}
    ends = {"low": -np.inf, "high": np.inf} | {name: x for name, x in bounds.items() if x is not None}
    arguments = {name: as_array(x) for name, x in ends.items()}
    return Blueprint({"base": base, **arguments}, building.ROUNDED, base.dtype)


def _read_masked(distribution: Any) -> Blueprint:
    """Where it is masked, it always draws its one safe value."""
    base, mask = read(distribution.distribution), as_array(distribution.validity_mask)
    if is_concrete(mask) and np.asarray(mask).all():
        return building.broadcast(base, mask.shape)
    safe = jax.lax.stop_gradient(distribution.safe_sample_fn(distribution.distribution))
    members = base, Blueprint({"loc": as_array(safe)}, KINDS["Deterministic"], base.dtype)
    probs = (np if is_concrete(mask) else jnp).stack([mask != 0, mask == 0], -1)
    return Blueprint({"members": members, "probs": probs, "logits": None}, building.MIXTURE, base.dtype)


def _read_reshaped(distribution: Any) -> Blueprint:
    base, shape = read(distribution.distribution), tuple(distribution.batch_shape)

    def reshape(x: Any, rank: int) -> Any:
        x = broadcast_batch(x, base.batch_shape, rank)
        return x.reshape(shape + x.shape[x.ndim - rank :])

    return base.map_batch(reshape)


def _read_mixture(chooser: Any, members: Any, kind: Kind) -> Blueprint:
    if type(chooser) is not tfd.Categorical:
        raise TypeError(
            f"the mixture is weighted by a {type(chooser).__name__}. Weight it by a tfd.Categorical."
        )
    weights = read(chooser)
    dtypes = [member.dtype for member in (members if isinstance(members, tuple) else (members,))]
    return Blueprint({"members": members, **weights.arguments}, kind, promote(weights.dtype, *dtypes))


def _read_black_box(distribution: Any) -> Blueprint:
    cls = type(distribution)
    if isinstance(distribution, tfd.Deterministic | tfd.FiniteDiscrete | tfd.Empirical):
        raise TypeError(f"the atoms of the subclass {cls.__name__} are not known. Use jaxtos.Empirical.")
    if isinstance(distribution, tfd.TransformedDistribution) and _may_have_atoms(distribution.distribution):
        raise TypeError(
            f"the atoms of the subclass {cls.__name__} are not known. Apply its bijector directly."
        )
    law, own = take_apart(distribution) if implements(cls, "cdf") else (None, frozenset())
    if law is None or "cdf" not in own:
        raise TypeError(
            f"{cls.__name__} has no cdf. Use a distribution that has one, or subclass it and add `_cdf`."
        )
    dtype = promote(law.dtype, *(getattr(x, "dtype", None) for x in distribution.parameters.values()))
    kind = building.BLACK_BOX_LATTICE if _may_have_atoms(distribution) else building.BLACK_BOX
    return Blueprint({"law": law}, kind, dtype)


def _may_have_atoms(distribution: Any) -> bool:
    finite = tfd.QuantizedDistribution | tfd.Deterministic | tfd.FiniteDiscrete | tfd.Empirical
    is_listed = isinstance(distribution, finite) or is_marked_discrete(type(distribution))
    return is_listed or float_dtype(distribution.dtype) is None


def _is(distribution: Any, public: type) -> bool:
    return has_law_of(type(distribution), public)


def read(distribution: Any) -> Blueprint:
    cls = type(distribution)
    if cls in _KINDS and (cls is not tfd.Empirical or distribution.event_shape.rank == 0):
        return _read_registered(distribution, _KINDS[cls])
    if cls is tfd.BetaBinomial:
        return _read_beta_binomial(distribution)
    if hasattr(cls, "_as_blueprint") and has_law_of(
        cls, next(c for c in cls.__mro__ if "_as_blueprint" in vars(c))
    ):  # the distributions of jaxtos itself
        return distribution._as_blueprint()
    for refused, remedy in _REFUSED.items():
        if isinstance(distribution, refused) or _is(distribution, refused):
            raise TypeError(f"{cls.__name__} cannot be a component. {remedy}.")
    event_shape = distribution.event_shape
    if isinstance(event_shape, list | tuple | dict) or event_shape.rank:
        raise TypeError(
            f"{cls.__name__} is multivariate, with event shape {event_shape}. Components must be scalar and "
            "independent: pass a list of them, or tfd.Independent(scalar distribution, 1)."
        )
    if _is(distribution, tfd.TransformedDistribution):
        return _read_transformed(distribution)
    if cls in _EXACT_TRANSFORMS:
        return Blueprint({"recipe": take_apart_whole(distribution)}, _EXPOSED, promote(distribution.dtype))
    if _is(distribution, tfd.MixtureSameFamily):
        members = read(distribution.components_distribution)
        return _read_mixture(distribution.mixture_distribution, members, building.MIXTURE_OF_ONE_FAMILY)
    if any(
        _is(distribution, public) for public in (tfd.Mixture, tfd.Inflated, tfd.ZeroInflatedNegativeBinomial)
    ):
        return _read_mixture(distribution.cat, tuple(map(read, distribution.components)), building.MIXTURE)
    if cls in (tfd.OrderedLogistic, tfd.StoppingRatioLogistic):
        recipe = take_apart_whole(distribution)
        return Blueprint({"recipe": recipe}, _ORDINAL, promote(distribution.loc.dtype))
    if _is(distribution, tfd.QuantizedDistribution):
        return _read_rounded(distribution)
    if _is(distribution, tfd.Masked):
        return _read_masked(distribution)
    if _is(distribution, tfd.BatchReshape):
        return _read_reshaped(distribution)
    if _is(distribution, tfd.BatchBroadcast):
        base = read(distribution.distribution)
        return building.broadcast(base, tuple(distribution.batch_shape))
    if _is(distribution, tfd.Independent) or _is(distribution, tfd.Sample):  # with nothing reinterpreted
        return read(distribution.distribution)
    return _read_black_box(distribution)


def read_entry(entry: Any, stands_alone: bool) -> Stack | None:
    if not isinstance(entry, tfd.Distribution):
        return None
    is_sample, is_independent = _is(entry, tfd.Sample), _is(entry, tfd.Independent)
    if is_sample and (not is_concrete(copies := entry.sample_shape) or np.size(copies) > 1):
        raise TypeError(
            f"tfd.Sample has sample_shape={copies}, and the number of copies must be one static integer. "
            "Call jaxtos once for each number, outside any vmap over it."
        )
    if (is_sample or is_independent) and entry.event_shape.rank == 1:
        blueprint, count = read(entry.distribution), int(entry.event_shape[0])
        return Stack(blueprint, copies=count) if is_sample else Stack(blueprint, "trailing", count)
    blueprint = read(entry)
    shape = blueprint.batch_shape if stands_alone else ()
    return Stack(blueprint, "trailing", shape[-1]) if shape else Stack(blueprint)
