"""The arguments `k`, `where`, `ranks` and `index`, checked."""

import itertools
import operator
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtos._adapters.components import Names
from jaxtos._inputs.checks import check_rank, static_int
from jaxtos._inputs.rank import Rank, wire
from jaxtos._jax.arrays import cast
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import at_index, is_concrete, is_on_one_device
from jaxtos._jax.internals import Tracer
from jaxtos._jax.settings import check_static_shape
from jaxtos._law.deciding.rule import Deciding
from jaxtos._law.solving import check_size
from jaxtos._rules.count import FixedRank
from jaxtos._rules.joint.law import Ranks
from jaxtos._rules.rule import Rule
from jaxtos._rules.varying import RankArray

_MOST_RANKED = 2**24  # components, so that a float32 holds every rank


def _array(name: str, value: Any, kind: Any, remedy: str) -> Any:
    is_traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(value))
    array = value if isinstance(value, jax.Array) else (jnp if is_traced else np).asarray(value)
    check_static_shape(array.shape)
    if not jnp.issubdtype(array.dtype, kind):
        raise TypeError(f"{name}={value!r:.60} has the dtype {array.dtype}. Pass {remedy}.")
    return np.asarray(array) if is_on_one_device(array) else array


def _masks_by_name(name: str, given: Mapping[Any, Any], names: Names | None, *, default: bool) -> Any:
    """The masks of a dict, side by side on a last axis. `default` is for a name that it leaves out."""
    if names is None:
        raise TypeError(f"{name} is a dict, but the components have no names. Pass them in a dict too.")
    if unknown := [key for key in given if key not in names.keys]:
        raise ValueError(f"{name} names {unknown[0]!r}, which is no component. Use {[*names.keys]!r:.200}.")
    masks = [_array(f"{name}[{key!r}]", given.get(key, default), jnp.bool_, "booleans") for key in names.keys]
    columns = [x[..., None] if count is None else x for x, count in zip(masks, names.counts, strict=True)]
    xp: Any = np if all(isinstance(x, np.ndarray) for x in masks) else jnp
    try:
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in columns))
        shapes = [(*batch, 1 if count is None else count) for count in names.counts]
        return xp.concatenate([*map(xp.broadcast_to, columns, shapes)], -1)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} has the shapes {dict(zip(names.keys, map(np.shape, masks), strict=True))}. Give each "
            "the batch shape, and then an axis of components if that name stands for several."
        ) from None


def _by_component(name: str, mask: Any, n: int) -> Any:
    mask = _array(name, mask, jnp.bool_, "booleans, such as `mask != 0`")
    if mask.shape[-1:] != (n,):
        raise ValueError(
            f"{name} has the shape {mask.shape}. Give it a last axis of length {n}, one for each component."
        )
    return mask


def _read_where(where: Any, n: int, names: Names | None) -> Any:
    if where is None or isinstance(where, Rule):  # a law that has been through `jit` passes its rule
        return None if where is None else where.where
    where = _masks_by_name("where", where, names, default=True) if isinstance(where, Mapping) else where
    return _by_component("where", where, n)


def _check_present(k: np.ndarray, where: np.ndarray) -> None:
    k, count = np.broadcast_arrays(k, (where != 0).sum(-1))
    if (faults := np.abs(k) > count).any():
        raise ValueError(
            f"k={k[faults][0]:.0f} needs more components than the {count[faults][0]} that `where` leaves "
            f"present{at_index(faults)}. Drop that element, or pass a lower rank for it in an array k."
        )


def read_rule(k: Any, where: Any, n: int, names: Names | None) -> Rule:
    """The rule that `k` asks for. It may be a rule already, from a law that has been through `jit`."""
    where = _read_where(where, n, names)
    k = wire(k, n, names) if isinstance(k, Rank) else k
    rule = k if isinstance(k, Rule) and not isinstance(k, FixedRank | RankArray) else _read_count(k, where, n)
    if where is not None and rule.where is None:
        raise ValueError(f"`where` cannot be combined with {rule.noun}. Leave the absent parts out of it.")
    return rule


def _read_count(k: Any, where: Any, n: int) -> Rule:
    if isinstance(k, RankArray):
        k = k.k
    elif isinstance(k, Tracer | list | tuple) or np.ndim(k):
        k = _array("k", k, jnp.integer, "integers")
    else:
        check_rank(k, n)
        if where is None:
            return FixedRank(k)
        k = np.asarray(operator.index(k))
    if n > _MOST_RANKED:
        raise ValueError(
            f"An array k or `where` takes up to {_MOST_RANKED:,} components, not {n:,}. Pass a plain k."
        )
    deepest = (n + 1) // 2
    if is_concrete(k):
        known = np.asarray(k).astype(np.int64)
        for rank in np.unique(known).tolist():
            check_rank(rank, n)
        most = int(np.minimum(np.abs(known), n + 1 - np.abs(known)).max(initial=1))
        deepest = min(deepest, 1 << (most - 1).bit_length()) if known.ndim else most  # a power of 2 is shared
    ranks = RankArray(k.astype(np.float32), deepest, cast(where, np.float32))
    try:
        ranks.batch_shape  # noqa: B018
    except ValueError:
        raise ValueError(
            f"k has the shape {k.shape}, and where {np.shape(where)}. Make k broadcast with its leading axes."
        ) from None
    if where is not None and is_concrete(k) and is_concrete(where):
        _check_present(np.asarray(k), np.asarray(where))
    return ranks


def read_ranks(ranks: Any, where: Any, n: int, names: Names | None) -> Rule:
    is_sequence = isinstance(ranks, list | tuple | range) or np.ndim(ranks) == 1
    if not is_sequence or not len(ranks) or any(isinstance(k, Rank) for k in ranks):
        raise TypeError(f"ranks={ranks!r:.60} is not a sequence of integers. Pass one, such as (1, -1).")
    given = tuple(static_int("ranks", k) for k in ranks)
    resolved = tuple(check_rank(k, n) for k in given)
    for earlier, later in itertools.pairwise(resolved):
        if earlier >= later:
            raise ValueError(
                f"ranks={ranks} are {resolved} of {n} components, "
                f"which {'repeat' if earlier == later else 'fall'}. Pass distinct ranks in rising order."
            )
    rule = Ranks(given, resolved, where=cast(_read_where(where, n, names), np.float32))
    if rule.where is not None and any(a < 0 < b for a, b in itertools.pairwise(given)):
        raise ValueError(
            f"ranks={given} has a negative rank before a positive one, so with `where` their order would "
            "depend on how many components are present. Put the ranks that count from the minimum first."
        )
    if rule.where is not None and is_concrete(rule.where):
        counts = (np.asarray(rule.where) != 0).sum(-1)
        if (faults := counts < rule.least_present).any():
            raise ValueError(
                f"ranks={given} need {rule.least_present} components, and `where` leaves {counts[faults][0]} "
                f"present{at_index(faults)}. Drop that element, or pass fewer ranks."
            )
    return rule


def _is_name(index: Any, names: Names) -> bool:
    """A name comes before a position, as in a `Rank`."""
    is_key = isinstance(index, Hashable) and not hasattr(index, "shape") and index in names.keys
    return is_key or isinstance(index, str)


def read_index(index: Any, n: int, names: Names | None) -> Any:
    """Positions as integers, or else booleans with the components on a last axis."""
    if names and _is_name(index, names):
        index = names.position(index, "index")
    if isinstance(index, Mapping):
        index = _masks_by_name("index", index, names, default=False)
    leaves = jax.tree.leaves(index)
    if leaves and all(isinstance(x, bool) or getattr(x, "dtype", None) == np.bool_ for x in leaves):
        return _by_component("index", index, n)
    remedy = "0-based positions as integers, one name, or a boolean mask"
    return _positions(_array("index", index, jnp.integer, remedy), n)


def _positions(index: Any, n: int) -> Any:
    if is_concrete(index) and (faults := (np.asarray(index) < 0) | (np.asarray(index) >= n)).any():
        raise ValueError(
            f"index holds {np.asarray(index)[faults][0]}{at_index(faults)}, and there are {n} components. "
            f"Use 0 to {n - 1}."
        )
    return index


def read_holders(index: Any, count: int, n: int, names: Names | None) -> Any:
    """The positions of the components that hold `count` ranks, as floats on a last axis.

    One that is traced and out of range is NaN. `index` may be a rule, from a law that has been through `jit`.
    """
    if isinstance(index, Ranks):
        return index.chosen
    if names and isinstance(index, list | tuple):
        index = [names.position(x, "index") if _is_name(x, names) else x for x in index]
    remedy = "0-based positions as integers, or a list of names if the components are a dict"
    index = _positions(_array("index", index, jnp.integer, remedy), n)
    if index.shape[-1:] != (count,):
        raise ValueError(
            f"index has the shape {index.shape}. Give it a last axis of length {count}, one for each rank."
        )
    if n > _MOST_RANKED:
        raise ValueError(f"index takes up to {_MOST_RANKED:,} components, not {n:,}. Leave it out.")
    return index.astype(np.float32) if isinstance(index, np.ndarray) else _traced_holders(index, n=n)


_traced_holders = jit("n")(
    lambda x, *, n: jnp.where((x >= 0) & (x.astype(int) < n), x.astype(np.float32), np.nan)
)


def _one_hot(index: Any, n: int, xp: Any = jnp) -> Any:
    rows = index[..., None]
    return xp.where(
        (rows >= 0) & (rows < n), (rows == xp.arange(n, dtype=np.int32)).astype(np.float32), np.nan
    )


_traced_one_hot = jit("n")(lambda index, *, n: _one_hot(index.astype(int), n))


def with_index(rule: Rule, index: Any, n: int, names: Names | None) -> Rule:
    """The rule, given that a component which `index` asks for supplies Y. `index` may be such a rule."""
    if isinstance(rule, Ranks):
        return rule.replace(chosen=read_holders(index, len(rule.ranks), n, names))
    if isinstance(index, Deciding):
        return index.replace(rule=rule)
    check_size(rule.size(n).total_states if rule.is_count else n, n)  # before the components are listed
    index = read_index(index, n, names)
    if is_mask := index.dtype == np.bool_:
        chosen = index.astype(np.float32)
    else:
        chosen = _one_hot(index, n, np) if isinstance(index, np.ndarray) else _traced_one_hot(index, n=n)
    try:
        np.broadcast_shapes(rule.batch_shape, chosen.shape[:-1])
    except ValueError:
        raise ValueError(
            f"index has the shape {index.shape}, and k and where have the batch shape {rule.batch_shape}. "
            "Reshape them so that they broadcast."
        ) from None
    return Deciding(rule, chosen, not is_mask)
