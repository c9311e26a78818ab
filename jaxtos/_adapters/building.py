"""Makes blueprints, by name or from other blueprints. Every adapter is written with these functions.

They only gather arrays and choose a `Kind` and a dtype. The law itself is built later, inside the compiled
program. Parameters may be numbers, NumPy arrays or traced arrays, and broadcast against each other.
"""

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.functions import Code, Describer, as_functions, dtype_of
from jaxtos._adapters.jumps import find_jumps
from jaxtos._adapters.rebuilding import code_of, take_apart
from jaxtos._adapters.recorded import Recorded, record_functions
from jaxtos._batching.group import Group
from jaxtos._batching.mixture import Mixture
from jaxtos._families.blueprint import Blueprint, Kind, named
from jaxtos._families.catalog import KINDS, WEIGHT_REQUIREMENTS, extended_if_needed, log_weights_of
from jaxtos._families.composed import COMPOSED
from jaxtos._families.derived.folded import fold
from jaxtos._families.derived.nonzero import Nonzero, over_zero
from jaxtos._families.derived.steps import Steps
from jaxtos._families.derived.transformed import transform, transform_evenly
from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.discrete.lattice import Rounded
from jaxtos._families.family import Family
from jaxtos._families.foreign.atoms import WithEndAtoms
from jaxtos._families.foreign.black_box import BlackBox
from jaxtos._families.foreign.functions import Function
from jaxtos._families.foreign.lattice import BlackBoxLattice
from jaxtos._families.requirements import Requirement, number
from jaxtos._jax.arrays import as_array, default_dtype, promote, strong_dtype
from jaxtos._jax.concrete import is_concrete


def _mix_one_family(members: Family, probs: Array | None, logits: Array | None) -> Family:
    """Returns the mixture over the last batch axis of `members`."""
    log_weights = log_weights_of(probs, logits)
    return Mixture((Group(members, "trailing", log_weights.shape[-1]),), log_weights)


def _mix(members: tuple[Family, ...], probs: Array | None, logits: Array | None) -> Family:
    return Mixture(tuple(map(Group, members)), log_weights_of(probs, logits))


_BY_NAME = KINDS | COMPOSED
_WEIGHT_NDIMS = (("probs", 1), ("logits", 1))
_MIXTURE = named(Kind("Mixture", _mix, WEIGHT_REQUIREMENTS, _WEIGHT_NDIMS))
_SAME_FAMILY = named(
    Kind("MixtureSameFamily", _mix_one_family, WEIGHT_REQUIREMENTS, (*_WEIGHT_NDIMS, ("members", 1)))
)
_ORDERED = Requirement("high", "at least low", lambda x, others: x >= others["low"])
_WHOLE = (
    Requirement(name, "a whole number", lambda x, _: (x % 1 == 0) | (abs(x) == np.inf))
    for name in ("low", "high")
)
_ROUNDED = named(Kind("a rounded law", Rounded, (*_WHOLE, _ORDERED)))
_TRUNCATED = named(Kind("a truncated law", Truncated.of, (number("low"), _ORDERED)))
_BROADCAST = named(Kind("broadcast", lambda base, zeros: base))
_FOLDED, _TRANSFORMED = named(Kind("folded", fold)), named(Kind("transformed", transform))
_EVEN, _NONZERO = named(Kind("transformed", transform_evenly), "affine"), named(Kind("nonzero", Nonzero.of))
_OVER_ZERO = named(Kind("over zero", over_zero))
_BLACK_BOX, _BLACK_BOX_LATTICE = (named(Kind(cls.__name__, cls.of)) for cls in (BlackBox, BlackBoxLattice))
_MOST_TRIALS, _MOST_TRACED_TRIALS = 2**24 - 1, 2**12 - 1  # of a BetaBinomial: a table, whose length is static
_BIJECTION = {"forward", "inverse", "log_inverse_slope"}


@functools.cache
def parameter_names(name: str) -> tuple[str, ...]:
    """Returns the names of the parameters of the law that has this name in `KINDS` or `COMPOSED`."""
    return tuple(dict.fromkeys(requirement.parameter for requirement in _BY_NAME[name].requirements))


def family(name: str, dtype: Any = None, **given: Any) -> Blueprint:
    """Returns the blueprint of the law that has this name in `KINDS` or `COMPOSED`.

    A parameter that is not given is None. The dtype is `dtype`, or else that of the arrays, or else JAX's
    default.
    """
    arguments = dict.fromkeys(parameter_names(name)) | {
        key: as_array(x) for key, x in given.items() if x is not None
    }
    if name == "BetaBinomial":
        arguments["outcomes"] = _outcomes_up_to(arguments["total_count"])
    return extended_if_needed(Blueprint(arguments, _BY_NAME[name], dtype or default_dtype(*given.values())))


def alike(name: str, distribution: Any) -> Blueprint:
    """Returns the blueprint of the named law, from the distribution's attributes of the parameters' names."""
    keys = [key for key in parameter_names(name) if not key.startswith("log_")]
    return family(name, **{key: getattr(distribution, key) for key in keys})


def _outcomes_up_to(trials: Any) -> np.ndarray:
    """Returns 0, 1, 2, ... as far as the most trials, padded to a power of two in length.

    A traced number of trials gets room for `_MOST_TRACED_TRIALS`.
    """
    most = np.nan_to_num(np.asarray(trials)).max(initial=1) if is_concrete(trials) else _MOST_TRACED_TRIALS
    if most > _MOST_TRIALS:
        raise TypeError(
            f"BetaBinomial has total_count={most}, over the limit of {_MOST_TRIALS:,}. Use a Beta."
        )
    return np.arange(2.0 ** int(most).bit_length())


def _bounded(kind: Kind, base: Blueprint, low: Any, high: Any) -> Blueprint:
    """Returns the blueprint of `base` truncated or rounded into [low, high]. A bound of None is infinite."""
    ends = {"low": -np.inf if low is None else low, "high": np.inf if high is None else high}
    dtype = promote(base.dtype, strong_dtype(low), strong_dtype(high))
    return Blueprint({"base": base, **{name: as_array(x) for name, x in ends.items()}}, kind, dtype)


truncated, rounded = (functools.partial(_bounded, kind) for kind in (_TRUNCATED, _ROUNDED))


def folded(base: Blueprint) -> Blueprint:
    """Returns the blueprint of |X|, for X of the law `base`."""
    return Blueprint({"base": base}, _FOLDED, base.dtype)


def nonzero(base: Blueprint, *, may_be_negative: bool) -> Blueprint:
    """Returns the blueprint of `base` given X != 0, which is cheaper if X cannot be negative."""
    return Blueprint({"base": base}, _NONZERO if may_be_negative else _OVER_ZERO, base.dtype)


def mixture(chooser: Blueprint, members: Blueprint | tuple[Blueprint, ...]) -> Blueprint:
    """Returns the blueprint of a mixture whose weights are those of `chooser`, a Categorical.

    `members` is a tuple of laws, or one law with the members on its last batch axis.
    """
    if chooser.kind is not KINDS["Categorical"]:
        raise TypeError(
            f"the mixture is weighted by a {chooser.kind.name}. Weight it by a plain Categorical."
        )
    kind, each = (_MIXTURE, members) if isinstance(members, tuple) else (_SAME_FAMILY, (members,))
    dtype = promote(*(x.dtype for x in each), chooser.dtype)
    return Blueprint({"members": members, **chooser.arguments}, kind, dtype)


def mixture_of_two(chance: Any, first: Blueprint, second: Blueprint) -> Blueprint:
    """Returns the blueprint of the mixture that is `first` with probability `chance`, and else `second`."""
    chance = as_array(chance) * 1.0
    probs = (jnp if isinstance(chance, jax.Array) else np).stack([chance, 1 - chance], -1)
    return mixture(family("Categorical", second.dtype, probs=probs), (first, second))


def mixture_by_logits(logits: Any, first: Blueprint, second: Blueprint) -> Blueprint:
    """Returns what `mixture_of_two` does, from the log odds of `first`. They may be infinite."""
    logits = as_array(logits) * 1.0
    xp: Any = jnp if isinstance(logits, jax.Array) else np
    both = xp.stack([xp.where(logits > 0, 0, logits), xp.where(logits > 0, -logits, 0)], -1)
    return mixture(family("Categorical", second.dtype, logits=both), (first, second))


@functools.cache
def _steps_kind(names: tuple[str, ...]) -> Kind:
    return Kind("steps", functools.partial(Steps, names=names))


def mapped(base: Blueprint, *steps: str | tuple[str, Any]) -> Blueprint:
    """Returns the blueprint of `base` after steps of `Steps`: each a name, or a name and its constant.

    A concrete scalar shift by 0 or scaling by 1 is left out.
    """
    pairs = [(step, 0.0) if isinstance(step, str) else step for step in steps]
    idle = {"shift": 0, "scale": 1}
    known = [np.asarray(c).item() if np.ndim(c) == 0 and is_concrete(c) else np.nan for _, c in pairs]
    pairs = [pair for pair, c in zip(pairs, known, strict=True) if c != idle.get(pair[0])]
    return through_steps(base, pairs) if pairs else base


def through_steps(base: Blueprint, pairs: Sequence[tuple[str, Any]]) -> Blueprint:
    """Returns the blueprint of `base` after these steps, each a name and its constant.

    Unlike `mapped`, it keeps every step, so that the structure does not depend on the values.
    """
    dtype = promote(base.dtype, *(strong_dtype(c) for _, c in pairs)) or default_dtype()
    constants = {"constants": tuple(as_array(c) for _, c in pairs)}
    bijection = Blueprint(constants, _steps_kind(tuple(name for name, _ in pairs)))
    return Blueprint({"base": base, "bijection": bijection}, _TRANSFORMED, dtype)


def _capture(thing: Any, describe: Describer, dtype: Any) -> tuple[Blueprint, Code | None]:
    """Returns the blueprint of another library's object's arrays, and its code, or None if it has none.

    One of TFP's own is rebuilt if it can be. Any other is recorded, in its own dtype or else in `dtype`.
    """
    if (arrays := take_apart(thing)) and (code := code_of(arrays)):
        return arrays, code
    return record_functions(thing, describe, dtype_of(thing) or dtype or default_dtype())


def transformed(base: Blueprint, bijector: Any, describe: Describer | None) -> Blueprint:
    """Returns the blueprint of `base` mapped by another library's bijector.

    `describe` is None for a bijector that is not scalar. That raises a TypeError, as does one that lacks an
    inverse or a log Jacobian.
    """
    arrays, code = _capture(bijector, describe, base.dtype) if describe else (base, None)
    if not code or code.own != _BIJECTION:
        raise TypeError(
            f"the bijector {type(bijector).__name__} is not a monotone map of one number. Use a scalar "
            "bijector that has one inverse, and a log Jacobian."
        )
    kind = _EVEN if getattr(bijector, "is_constant_jacobian", False) else _TRANSFORMED
    return Blueprint(
        {"base": base, "bijection": as_functions(arrays, code)}, kind, promote(base.dtype, arrays.dtype)
    )


@functools.cache
def _with_end_atoms(movers: tuple[int, ...]) -> Kind:
    return Kind("WithEndAtoms", functools.partial(WithEndAtoms.of, movers=movers))


def black_box(distribution: Any, describe: Describer, dtype: Any, *, is_whole: bool) -> Blueprint:
    """Returns the blueprint of another library's distribution that goes by its own cdf.

    `is_whole` says that its values are whole numbers. It raises a TypeError if there is no cdf.
    """
    arrays, code = _capture(distribution, describe, dtype)
    if not code or "cdf" not in code.own:
        name = type(distribution).__name__
        raise TypeError(f"{name} has no cdf. Use a distribution that has one, or add one in a subclass.")
    kind = _BLACK_BOX_LATTICE if is_whole else _BLACK_BOX
    if not is_whole and isinstance(code, Recorded):
        movers = find_jumps(arrays, code, code.program.dtype)
        kind = kind if movers is None else _with_end_atoms(movers)
    return Blueprint({"law": as_functions(arrays, code)}, kind, dtype)


def own_tails(distribution: Any) -> dict[Function, Any]:
    """Returns, by name, the methods for log tails that a class of any library has under TFP's names.

    The error messages advise users to write those.
    """
    methods: dict[Function, str] = {"log_cdf": "_log_cdf", "log_sf": "_log_survival_function"}
    return {name: getattr(distribution, x) for name, x in methods.items() if hasattr(type(distribution), x)}


def refuse_multivariate(distribution: Any, independent: str) -> NoReturn:
    """Raises the TypeError for a multivariate component. `independent` is the library's remedy, in words."""
    raise TypeError(
        f"{type(distribution).__name__} is multivariate, with event shape {distribution.event_shape}. "
        f"Components must be scalar and independent: pass a list of them, or {independent}."
    )


def class_name(thing: Any, library: str) -> str:
    """Returns the name of the object's class if that library defines it, and else an empty string.

    So a user's subclass, which may have another law, matches no name.
    """
    return type(thing).__name__ if type(thing).__module__.partition(".")[0] == library else ""


def broadcast(base: Blueprint, batch: tuple[int, ...]) -> Blueprint:
    """Returns the blueprint of the same law, with its batch shape broadcast against `batch`."""
    return Blueprint({"base": base, "zeros": np.zeros(batch)}, _BROADCAST, base.dtype)
