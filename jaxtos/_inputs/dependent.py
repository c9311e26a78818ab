"""`Dependent` and `gaussian_copula`."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtos._adapters import building
from jaxtos._adapters.components import Names, read_component, read_components
from jaxtos._batching.aligning import align_entries, aligner
from jaxtos._batching.group import count_components
from jaxtos._batching.stack import Stack, group_alike
from jaxtos._families.blueprint import Blueprint
from jaxtos._inputs.checks import real_array
from jaxtos._jax.arrays import default_dtype, promote, strong_dtype
from jaxtos._jax.concrete import at_index, is_concrete
from jaxtos._jax.recording import Recording, record
from jaxtos._law.factor.dependence import Dependence, GaussianCopula, HasFactor, RecordedDependence

_ONE_SCALAR = (
    "A factor is one scalar. For several, nest them: have fn return an OrderStatistic of a Dependent on the "
    "next factor."
)


def _read_factor(factor: Any) -> Blueprint:
    try:
        entry = read_component(factor)
    except TypeError as error:
        raise TypeError(f"factor: {error} {_ONE_SCALAR}") from None
    if entry.layout != "single" or entry.copies != 1 or len(getattr(factor, "event_shape", ())):
        raise TypeError(f"factor is a vector of {entry.size * entry.copies}. {_ONE_SCALAR}")
    if fault := entry.blueprint.find_fault():
        raise ValueError(f"factor: {fault}. Correct that parameter.")
    return entry.blueprint


def _draws_integers(factor: Any) -> bool:
    """In the ways of TFP and Distrax, of NumPyro, and of SciPy."""
    is_integer = np.dtype(getattr(factor, "dtype", float)).kind in "biu"
    return (
        is_integer or getattr(factor, "is_discrete", False) or hasattr(getattr(factor, "dist", None), "pmf")
    )


class _Recorded(NamedTuple):
    recording: Recording[tuple[Stack, ...]]
    constants: list[Array]
    entries: tuple[Stack, ...]  # with ones in place of their parameters
    names: Names | None


def _record(fn: Callable[[Array], object], dtype: np.dtype) -> _Recorded:
    names = []

    def entries_at(z: Array) -> tuple[Stack, ...]:
        if (given := fn(z)) is None or (
            isinstance(given, Collection) and not hasattr(given, "cdf") and not len(given)
        ):
            raise ValueError(
                f"fn returned {given!r}, which holds no components. Have it return distributions."
            )
        entries, found = read_components(given)
        names.append(found)
        return entries

    recording, constants, entries = record(entries_at, jax.ShapeDtypeStruct((), dtype))
    for entry in entries:
        if not entry.blueprint.can_slice:
            raise TypeError(
                "fn returned a distribution whose batch shape does not come from its parameters, or which "
                "hides the factor in a closure. Give the factor to it as a parameter."
            )
    return _Recorded(
        recording, constants, jax.tree.map(lambda x: np.ones(x.shape, x.dtype), entries), names[0]
    )


def _with_dtypes(entries: tuple[Stack, ...], dtypes: list[Any]) -> tuple[Stack, ...]:
    pairs = zip(entries, dtypes, strict=True)
    return tuple(x.replace(blueprint=x.blueprint.replace(dtype=dtype)) for x, dtype in pairs)


@jax.tree_util.register_pytree_node_class
class Dependent(HasFactor):
    """Components that are independent given one shared factor Z. Pass it as `components`.

    `sample_components` then gives a fourth field, `factor`. It is a pytree. Gradients reach the factor's
    parameters and whatever `fn` closes over.

    Args:
        factor: the law of Z: any scalar distribution that could be a component. Its batch shape broadcasts
            with the others.
        fn: gives the components, in any form that `sample` takes, for one value of Z. It is traced at once.
            Z is a float, or an integer if the factor draws integers and `fn` needs one, as an index does.

    Examples:
        >>> parts = jaxtos.Dependent(tfd.Gamma(2.0, 2.0), lambda z: tfd.Exponential(z * jnp.array([1, 3])))
        >>> round(float(jnp.exp(jaxtos.log_mass(parts, k=1, low=2.0))), 4)
        0.04
    """

    def __init__(self, factor: Any, fn: Callable[[Array], Any]) -> None:
        blueprint = _read_factor(factor)
        if not callable(fn):
            raise TypeError(
                f"fn={fn!r:.60} is not callable. Pass the factor first, then a function of its value."
            )
        # The widest float keeps the integrand smooth, while the factor's own says what dtype was meant.
        own, errors = blueprint.dtype or np.dtype(np.float32), []
        recordings: dict[np.dtype, _Recorded] = {}
        for dtype in dict.fromkeys([own, default_dtype(), *[np.dtype(np.int32)] * _draws_integers(factor)]):
            try:
                if dtype.kind == "f" or not recordings:
                    recordings[dtype] = _record(fn, dtype)
            except (TypeError, ValueError, IndexError) as error:
                errors.append(error)
        if not recordings and blueprint.batch_shape and not str(errors[-1]).startswith(("components", "fn ")):
            raise TypeError(
                f"fn failed for a single number, with {errors[-1]!r}. The factor's shape "
                f"{blueprint.batch_shape} is a batch of separate problems. {_ONE_SCALAR}"
            ) from errors[-1]
        if not recordings:
            raise errors[-1]
        dtypes = [
            promote(x.blueprint.dtype, blueprint.dtype) for x in next(iter(recordings.values())).entries
        ]
        _, (recording, constants, entries, names) = recordings.popitem()
        dependence = RecordedDependence(blueprint, constants, recording, group_alike(entries))
        self._adopt(_with_dtypes(entries, dtypes), dependence, names)

    def _adopt(self, entries: tuple[Stack, ...], dependence: Dependence, names: Names | None) -> "Dependent":
        ndim = max(len(dependence.batch_shape), *(len(x.batch_shape) for x in entries))
        self._entries, self._dependence, self._names = entries, dependence, names
        self._children = align_entries(entries, ndim), dependence.map_batch(aligner(ndim))
        return self

    def tree_flatten(self) -> tuple[tuple[Any, Any], Names | None]:
        return self._children, self._names

    @classmethod
    def tree_unflatten(cls, names: Names | None, children: tuple[Any, Any]) -> "Dependent":
        dependent = object.__new__(cls)
        dependent._names, dependent._children = names, children
        dependent._entries, dependent._dependence = children
        return dependent

    def __repr__(self) -> str:
        kind = (
            "a Gaussian copula"
            if isinstance(self._dependence, GaussianCopula)
            else f"a {self._dependence.factor.kind.name} factor"
        )
        return f"Dependent({count_components(self._entries)} components, by {kind})"


def gaussian_copula(components: Any, loadings: Any) -> Dependent:
    """Components that keep their own laws, and whose normal scores are `b * Z + sqrt(1 - b**2) * noise`.

    Z is standard normal, so two scores have the correlation `b[i] * b[j]`. Far tails stay exact.

    Args:
        components: as for `sample`.
        loadings: b, strictly between -1 and 1, which broadcasts to `batch_shape + (n,)`.

    Examples:
        >>> pair = jaxtos.gaussian_copula(tfd.Sample(tfd.Normal(0.0, 1.0), 2), 0.5**0.5)
        >>> round(float(jnp.exp(jaxtos.log_mass(pair, k=-1, high=0.0))), 4)
        0.3333
    """
    (entries, names), dtype = read_components(components), strong_dtype(loadings)
    loadings, n = real_array("loadings", loadings), count_components(entries)
    if loadings.shape[-1:] not in ((), (1,), (n,)):
        raise ValueError(f"loadings has the shape {loadings.shape}. Give it a last axis of length {n}, or 1.")
    if is_concrete(loadings) and (faults := np.abs(np.asarray(loadings)) >= 1).any():
        raise ValueError(
            f"loadings holds {np.asarray(loadings)[faults][0]}{at_index(faults)}. "
            "Pass values strictly between -1 and 1. With a loading of 1 a component is a function of the "
            "factor: write parts that fail together as one component, and name it more than once in a Rank."
        )
    copula = GaussianCopula(
        building.family("Normal", np.float32, loc=0.0, scale=1.0), loadings.reshape(loadings.shape or (1,))
    )
    entries = _with_dtypes(entries, [promote(x.blueprint.dtype, dtype) for x in entries])
    return object.__new__(Dependent)._adopt(entries, copula, names)
