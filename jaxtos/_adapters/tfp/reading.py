"""Turns one scalar TFP distribution into a `Blueprint`, or refuses it by name.

A class that has an exact family is read by its parameters, and a wrapper such as a mixture or a transform by
its parts. Any other goes by its own cdf. A user's subclass counts as its parent only if it changes no
formula.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtos._adapters import building
from jaxtos._adapters.rebuilding import take_apart
from jaxtos._adapters.tfp.private import describe, has_law_of, is_marked_discrete, tfb, tfd, value_of
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint, Kind, named
from jaxtos._families.catalog import KINDS, numbered
from jaxtos._families.family import Family
from jaxtos._jax.arrays import as_array, broadcast_batch, cast, float_dtype, promote
from jaxtos._jax.concrete import is_concrete

# TFP's own subclasses of TransformedDistribution whose base keeps its digits in both tails.
_EXACT_TRANSFORMS = (tfd.JohnsonSU, tfd.LogitNormal, tfd.SinhArcsinh)
_COMPOSED = (
    "Chi",
    "ExpGamma",
    "ExpInverseGamma",
    "GeneralizedNormal",
    "Kumaraswamy",
    "Moyal",
    "OrderedLogistic",
    "PERT",
    # TFP's own cdf of each of these has a wrong derivative at some ordinary parameters.
    *("ContinuousBernoulli", "HalfStudentT", "NoncentralChi2", "SigmoidBeta", "TwoPieceStudentT"),
)
# The law of the log of each of these is known, so a log or a power of it has exact tails.
_POSITIVE = ("Chi", "Chi2", "Exponential", "Gamma", "InverseGamma", "Weibull")
# A class is looked up by its exact type, since a subclass may have another law.
_NAMES = {getattr(tfd, name): name for name in (*KINDS, *_COMPOSED)}
_REFUSED = {
    tfd.Bates: "Its cdf cannot run under jit: write that cdf in a tfd.Distribution of your own",
    tfd.BatchConcat: "Concatenate the parameters instead",
    tfd.GaussianProcess: "Pass its marginal as a Normal",
    tfd.StudentTProcess: "Pass its marginal as a StudentT",
}


def _expose_transform(recipe: Blueprint) -> Family:
    """Returns the family of one of `_EXACT_TRANSFORMS`, rebuilt from `recipe` and read by its parts."""
    distribution, dtype = recipe.build(), jax.tree.leaves(recipe)[0].dtype
    return jax.tree.map(jnp.asarray, cast(_read_transformed(distribution), dtype)).build()


_EXPOSED = named(Kind("TransformedDistribution", _expose_transform, deferred=("recipe",)))
_ORDINAL = named(Kind("ordinal", lambda recipe: numbered(recipe.categorical_log_probs())))


def _read_registered(distribution: Any, name: str, parameters: dict[str, Any]) -> Blueprint:
    """Returns the blueprint of the exact family of this name, from the distribution's `parameters`.

    TFP's own `parameters` still hold the user's Python floats, which it has itself rounded to float32.
    """
    given = {key: value_of(parameters.get(key)) for key in building.parameter_names(name)}
    dtype = promote(distribution.dtype, *(getattr(x, "dtype", None) for x in given.values()))
    return building.family(name, np.float32, **given).replace(dtype=dtype)


def _has_attributes_of(distribution: Any, parent: type) -> bool:
    """Returns whether its class is a user's subclass that only sets the parameters of a plain `parent`."""
    is_plain = not issubclass(parent, tfd.TransformedDistribution | tfd.Empirical | tfd.FiniteDiscrete)
    has_all = all(hasattr(parent, x) for x in building.parameter_names(_NAMES[parent]))
    is_patched = any(hasattr(parent, x) for x in vars(distribution) if callable(vars(distribution)[x]))
    return is_plain and has_all and not is_patched and _is(distribution, parent)


def _as_step(bijector: Any) -> str | tuple[str, Any] | None:
    """Returns the step for `building.mapped` if the bijector is a log or a power, and else None."""
    if type(bijector) is tfb.Power:
        return "power", value_of(bijector.parameters["power"])  # its attribute may be rounded to float32
    is_log = type(bijector) is tfb.Log or (
        type(bijector) is tfb.Invert and type(bijector.bijector) is tfb.Exp
    )
    return "log" if is_log else None


def read_bijector(base: Blueprint, bijector: Any) -> Blueprint:
    """Returns the blueprint of `base` mapped by one of TFP's bijectors.

    A chain is cut before each log or power, so that what goes into that is a law of its own.
    """
    links = [*bijector.bijectors] if type(bijector) is tfb.Chain else [bijector]  # the last acts first
    place = max((i for i, link in enumerate(links) if _as_step(link)), default=None)
    if place is None:
        return _read_whole_bijector(base, bijector)
    if earlier := links[place + 1 :]:
        base = _read_whole_bijector(base, tfb.Chain(earlier))
    if base.kind.name in _POSITIVE and (step := _as_step(links[place])):
        base = building.mapped(base, step)
    else:
        base = _read_whole_bijector(base, links[place])
    return read_bijector(base, tfb.Chain(links[:place])) if place else base


def _affine_steps(bijector: Any) -> list[tuple[str, Any]] | None:
    """Returns the steps of one of TFP's own shifts or scalings, or of a chain of those, and else None."""
    if type(bijector) is tfb.Chain:
        links = [_affine_steps(link) for link in reversed(bijector.bijectors)]
        return None if None in links else [step for link in links for step in link or ()]
    name = {tfb.Shift: "shift", tfb.Scale: "scale"}.get(type(bijector))
    constant = name and value_of(bijector.parameters[name])  # None for a scaling that is given by its log
    return None if name is None or constant is None else [(name, constant)]


def _read_whole_bijector(base: Blueprint, bijector: Any) -> Blueprint:
    """Returns the blueprint of `base` under the bijector: by steps if it is affine, or else by its code."""
    if steps := _affine_steps(bijector):
        return building.through_steps(base, steps)
    is_scalar = bijector.forward_min_event_ndims == bijector.inverse_min_event_ndims == 0
    return building.transformed(base, bijector, describe if is_scalar else None)


def _read_transformed(distribution: Any) -> Blueprint:
    blueprint = read_bijector(read(distribution.distribution), distribution.bijector)
    return blueprint.replace(dtype=promote(blueprint.dtype, distribution.dtype))


def _read_masked(distribution: Any) -> Blueprint:
    """Returns the blueprint of a `tfd.Masked`, which is an atom at its safe value where it is masked."""
    base, mask = read(distribution.distribution), as_array(distribution.validity_mask)
    if is_concrete(mask) and np.asarray(mask).all():
        return building.broadcast(base, mask.shape)
    safe = jax.lax.stop_gradient(distribution.safe_sample_fn(distribution.distribution))
    return building.mixture_of_two(mask == 0, building.family("Deterministic", base.dtype, loc=safe), base)


def _read_reshaped(distribution: Any) -> Blueprint:
    base, shape = read(distribution.distribution), tuple(distribution.batch_shape)

    def reshape(x: Any, ndim: int) -> Any:
        x = broadcast_batch(x, base.batch_shape, ndim)
        return x.reshape(shape + x.shape[x.ndim - ndim :])

    return base.map_batch(reshape)


def _read_black_box(distribution: Any) -> Blueprint:
    cls = type(distribution)
    if isinstance(distribution, tfd.Deterministic | tfd.FiniteDiscrete | tfd.Empirical):
        raise TypeError(f"the atoms of the subclass {cls.__name__} are not known. Use jaxtos.Empirical.")
    if isinstance(distribution, tfd.TransformedDistribution) and _may_have_atoms(distribution.distribution):
        raise TypeError(
            f"the atoms of the subclass {cls.__name__} are not known. Apply its bijector directly."
        )
    dtype = promote(
        distribution.dtype, *(getattr(x, "dtype", None) for x in distribution.parameters.values())
    )
    return building.black_box(distribution, describe, dtype, is_whole=_may_have_atoms(distribution))


def _may_have_atoms(distribution: Any) -> bool:
    finite = tfd.QuantizedDistribution | tfd.Deterministic | tfd.FiniteDiscrete | tfd.Empirical
    is_listed = isinstance(distribution, finite) or is_marked_discrete(type(distribution))
    return is_listed or float_dtype(distribution.dtype) is None


def _is(distribution: Any, public: type) -> bool:
    return has_law_of(type(distribution), public)


def _event_ndim(distribution: Any) -> int:
    """Returns the number of the distribution's event axes.

    A user's class need not declare its event shape, and is then scalar. TFP knows none for a `Sample` of it
    either.
    """
    if (ndim := distribution.event_shape.rank) is not None:
        return int(ndim)
    if _is(distribution, tfd.Sample):
        return int(np.size(distribution.sample_shape)) + _event_ndim(distribution.distribution)
    if _is(distribution, tfd.Independent):
        return int(distribution.reinterpreted_batch_ndims) + _event_ndim(distribution.distribution)
    return 0


def read(distribution: Any) -> Blueprint:
    """Returns the blueprint of a scalar distribution, or raises a TypeError that names the remedy."""
    cls = type(distribution)
    if cls in _NAMES and (cls is not tfd.Empirical or distribution.event_shape.rank == 0):
        return _read_registered(distribution, _NAMES[cls], distribution.parameters)
    if (parent := next((x for x in cls.__mro__ if x in _NAMES), None)) and _has_attributes_of(
        distribution, parent
    ):
        names = building.parameter_names(_NAMES[parent])
        return _read_registered(distribution, _NAMES[parent], {x: getattr(distribution, x) for x in names})
    if any("_as_blueprint" in vars(base) and has_law_of(cls, base) for base in cls.__mro__):  # jaxtos's own
        return distribution._as_blueprint()
    for refused, remedy in _REFUSED.items():
        if isinstance(distribution, refused) or _is(distribution, refused):
            raise TypeError(f"{cls.__name__} cannot be a component. {remedy}.")
    event_shape = distribution.event_shape
    if isinstance(event_shape, list | tuple | dict) or _event_ndim(distribution):
        building.refuse_multivariate(distribution, "tfd.Independent(scalar distribution, 1)")
    if _is(distribution, tfd.TransformedDistribution):
        return _read_transformed(distribution)
    if cls in _EXACT_TRANSFORMS:
        if not (recipe := take_apart(distribution)):
            return _read_transformed(distribution)
        return Blueprint({"recipe": recipe}, _EXPOSED, promote(distribution.dtype))
    if _is(distribution, tfd.MixtureSameFamily):
        return building.mixture(
            read(distribution.mixture_distribution), read(distribution.components_distribution)
        )
    if any(_is(distribution, x) for x in (tfd.Mixture, tfd.Inflated, tfd.ZeroInflatedNegativeBinomial)):
        return building.mixture(read(distribution.cat), tuple(map(read, distribution.components)))
    if cls is tfd.StoppingRatioLogistic and (recipe := take_apart(distribution)):
        return Blueprint({"recipe": recipe}, _ORDINAL, promote(distribution.loc.dtype))
    if _is(distribution, tfd.QuantizedDistribution):
        return building.rounded(read(distribution.distribution), distribution.low, distribution.high)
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


def read_entry(entry: Any) -> Stack:
    """Returns the `Stack` of one entry.

    A `tfd.Sample` vector gives iid copies, and a `tfd.Independent` vector a member for each of its elements.
    """
    is_sample, is_independent = _is(entry, tfd.Sample), _is(entry, tfd.Independent)
    if is_sample and (not is_concrete(copies := entry.sample_shape) or np.size(copies) > 1):
        raise TypeError(
            f"tfd.Sample has sample_shape={copies}, and the number of copies must be one static integer. "
            "Call jaxtos once for each number, outside any vmap over it."
        )
    if (is_sample or is_independent) and _event_ndim(entry) == 1:
        blueprint = read(entry.distribution)
        if (count := entry.event_shape[0]) is None:
            count = int(np.prod(copies)) if is_sample else blueprint.batch_shape[-1]
        return Stack(blueprint, copies=count) if is_sample else Stack(blueprint, "trailing", count)
    return Stack(read(entry))
