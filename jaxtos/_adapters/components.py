"""The `components` argument, read entry by entry by the adapter of each one's library."""

from typing import Any

from jaxtos._adapters.tfp import reading
from jaxtos._batching.group import count_components
from jaxtos._batching.stack import Stack

# Each gives a `Stack` for an entry and whether it stands alone, or None if the entry is not its library's.
_ADAPTERS = (reading.read_entry,)
_ORIGINS = {"scipy": "SciPy", "numpyro": "NumPyro", "distrax": "Distrax", "torch": "PyTorch"}
_ORIGINS["tensorflow_probability"] = "TFP's TensorFlow or NumPy backend"


def _read_entry(entry: Any, stands_alone: bool) -> Stack:
    if isinstance(entry, Stack):  # as an `OrderStatistic` holds it
        return entry
    for adapter in _ADAPTERS:
        if (stack := adapter(entry, stands_alone)) is not None:
            return stack
    if isinstance(entry, type):
        raise TypeError(f"{entry.__name__} is a class. Call it with its parameters to make a distribution.")
    origin = _ORIGINS.get(type(entry).__module__.partition(".")[0])
    what = f"{type(entry).__name__} comes from {origin}" if origin else f"{entry!r:.60} is not a distribution"
    raise TypeError(
        f"{what}. Use a scalar distribution from tensorflow_probability.substrates.jax.distributions."
    )


def read_components(components: Any) -> tuple[Stack, ...]:
    is_list, entries = isinstance(components, list | tuple), []
    for i, entry in enumerate(components if is_list else [components]):
        try:
            entries.append(_read_entry(entry, not is_list))
        except TypeError as error:
            raise TypeError(f"components{f'[{i}]' if is_list else ''}: {error}") from None
    if not count_components(entries):
        raise ValueError(f"components={components!r} is empty. Pass at least one distribution.")
    return tuple(entry for entry in entries if entry.size * entry.copies)
