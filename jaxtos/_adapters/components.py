"""Reads the `components` argument, entry by entry, with the adapter of each one's library.

A library is known by the names of an entry's base classes, so none has to be imported to find that out.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxtos._adapters import distrax, numpyro, scipy
from jaxtos._adapters.tfp import reading
from jaxtos._batching.group import count_components
from jaxtos._batching.stack import Stack
from jaxtos._law.factor.dependence import HasFactor

# By a base class of the entry: the start of its module's name, and a pattern for its own.
_ADAPTERS: dict[tuple[str, str], Callable[[Any], Stack]] = {
    ("tensorflow_probability.substrates.jax.", "Distribution"): reading.read_entry,
    ("numpyro.", "Distribution"): numpyro.read_entry,
    ("distrax.", "Distribution"): distrax.read_entry,
    ("scipy.stats.", "rv_frozen|rv_generic|_ProbabilityDistribution|multi_rv_frozen"): scipy.read_entry,
}
_ORIGINS = {"torch": "PyTorch", "tensorflow_probability": "TFP's TensorFlow or NumPy backend"}


@functools.lru_cache(maxsize=256)
def _adapter_for(cls: type) -> Callable[[Any], Stack] | None:
    """Returns the function that reads entries of this class, or None if it is of no known library."""
    for base, ((module, name), adapter) in itertools.product(cls.__mro__, _ADAPTERS.items()):
        if base.__module__.startswith(module) and re.fullmatch(name, base.__name__):
            return adapter
    return None


def read_component(entry: Any) -> Stack:
    """Returns the `Stack` of one entry. For anything but a distribution, it raises a TypeError."""
    cls: Any = type(entry)
    if cls is Stack:  # as an `OrderStatistic` holds it
        return entry
    if adapter := _adapter_for(cls):
        return adapter(entry)
    if isinstance(entry, HasFactor):
        raise TypeError(
            "a Dependent stands alone, and has one factor. Have its fn return all the components, "
            "or pass an OrderStatistic of it."
        )
    if isinstance(entry, type):
        raise TypeError(f"{entry.__name__} is a class. Call it with its parameters to make a distribution.")
    origin = _ORIGINS.get(cls.__module__.partition(".")[0])
    what = f"{cls.__name__} comes from {origin}" if origin else f"{entry!r:.60} is not a distribution"
    raise TypeError(f"{what}. Use one from NumPyro, Distrax, SciPy or tensorflow_probability.substrates.jax.")


@dataclasses.dataclass(frozen=True)
class Names:
    """The keys of a dict of components, and how many each stands for: None for one scalar."""

    keys: tuple[Any, ...]
    counts: tuple[int | None, ...]

    @functools.cached_property
    def places(self) -> dict[Any, tuple[int, int | None]]:
        """For each key, the position of its first component, and its count."""
        starts = itertools.accumulate((1 if count is None else count for count in self.counts), initial=0)
        return dict(zip(self.keys, zip(starts, self.counts, strict=False), strict=True))

    def position(self, key: Any, what: str) -> int:
        """Returns the position of the one component that has this key, or raises a ValueError.

        `what` names the argument that gave the key, for the message.
        """
        if key not in self.places:
            raise ValueError(
                f"{what} names {key!r}, which is no component. Use one of {[*self.keys]!r:.200}."
            )
        start, count = self.places[key]
        if count is not None:
            raise ValueError(
                f"{what} names {key!r}, which stands for {count} components. "
                f"Use their positions, from {start} on."
            )
        return start

    def label(self, x: Array) -> dict[Any, Array]:
        """Returns x, of shape `(..., n)`, as a dict by key. The key of one scalar loses the last axis."""
        rows = self.places.items()
        return {key: x[..., i] if count is None else x[..., i : i + count] for key, (i, count) in rows}


def _sorted_items(components: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    try:
        return [(key, components[key]) for key in sorted(components)]
    except TypeError:
        raise TypeError(
            f"components has the keys {[*components]}, which cannot be sorted. Use strings."
        ) from None


def read_components(components: Any) -> tuple[tuple[Stack, ...], Names | None]:
    """Returns a stack for each entry of `components`, and their `Names` if it is a dict, or else None.

    A dict is read in the order of its sorted keys. A scalar distribution that is given alone, and has a
    batch, has its components on the last batch axis. An error names the entry at fault.
    """
    is_named, is_list = isinstance(components, Mapping), isinstance(components, list | tuple)
    given = _sorted_items(components) if is_named else [*enumerate(components if is_list else [components])]
    entries = []
    for key, entry in given:
        try:
            entries.append(read_component(entry))
        except (TypeError, ValueError) as error:
            where = f"[{key!r}]" if is_named or is_list else ""
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"components{where}: {error}"
            ) from None
    if not (is_named or is_list or _is_vector(components, entries[0])) and (shape := entries[0].batch_shape):
        entries = [Stack(entries[0].blueprint, "trailing", shape[-1])]
    if not count_components(entries):
        raise ValueError(f"components={components!r} is empty. Pass at least one distribution.")
    if not is_named:
        return tuple(entries), None
    counts = (
        x.size * x.copies if _is_vector(components[key], x) else None
        for (key, _), x in zip(given, entries, strict=True)
    )
    return tuple(entries), Names(tuple(key for key, _ in given), tuple(counts))


def _is_vector(entry: Any, stack: Stack) -> bool:
    """Returns whether the entry stands for a vector of components, even one of length 1."""
    is_plural = stack.layout == "trailing" or stack.copies != 1
    return is_plural or len(getattr(entry, "event_shape", None) or ()) == 1  # an unknown shape is falsy
