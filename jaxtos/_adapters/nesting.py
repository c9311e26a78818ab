"""Makes a law of jaxtos a component of another.

Its blueprint's arguments are the inner law's own entries, bounds and the arrays of its rule. So it is
checked, sliced and stacked as any blueprint is, and the inner law is built inside the outer one's program.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import Layout
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.boundaries import parameters_with_boundaries
from jaxtos._families.derived.truncated import Truncated
from jaxtos._families.family import Family
from jaxtos._families.requirements import number
from jaxtos._jax.derivatives import refuse_derivative
from jaxtos._law.factor.dependence import Dependence
from jaxtos._law.problem import build
from jaxtos._law.request import Request, arrange
from jaxtos._rules.rule import Rule

_NESTED_BOUNDARIES = (
    "A nested law of a Dependent has no derivative with respect to what its fn closes over, if fn gives a "
    "part a probability, a weight or the rate of a count. Give that part logits or a log rate."
)


@dataclasses.dataclass(frozen=True)
class _Nested:
    """The `make` of a nested law's kind, which builds the law of the inner Y given its window."""

    shapes: tuple[tuple[Layout, int, int], ...]  # each entry's layout, size and copies
    structure: Any  # of the rule and the dependence, less its factor

    def __call__(
        self,
        low: Array | None,
        high: Array | None,
        plain: Sequence[Blueprint],
        trailing: Sequence[Blueprint],
        factor: Blueprint | None,
        **arrays: Array,
    ) -> Family:
        sources = {False: iter(plain), True: iter(trailing)}
        entries = [Stack(next(sources[x[0] == "trailing"]), *x) for x in self.shapes]
        dtype = jax.tree.leaves(entries)[0].dtype
        rule, dependence = self.structure.unflatten([arrays[str(i)] for i in range(len(arrays))])
        dependence = dependence and dependence.replace(factor=factor).cast(dtype)
        stacks, rule, dependence, runs = arrange(entries, dtype, rule, dependence)
        batch = np.broadcast_shapes(*(x.batch_shape for x in (*stacks, rule, dependence) if x is not None))
        far = jnp.asarray(np.inf, dtype)
        base, _, _ = build(Request(stacks, -far, far, rule, dependence, batch, (True, True), runs))
        assert isinstance(base, Family)
        if low is None and high is None and not base.is_partial:
            return base
        return Truncated.of(base, *base.stack(-far if low is None else low, far if high is None else high))


def nested(
    entries: Sequence[Stack],
    rule: Rule,
    dtype: np.dtype,
    dependence: Dependence | None = None,
    low: Array | None = None,
    high: Array | None = None,
) -> Blueprint:
    """Returns the blueprint of the law of Y given low <= Y <= high, for these entries and this rule.

    `dependence` is None for independent components, and a bound of None is infinite.
    """
    factor: Blueprint | None = None
    fixed_shape: tuple[int, ...] = ()
    if dependence and dependence.makes_stacks:  # its parts' batch axes are made inside its program
        fixed_shape = np.broadcast_shapes(*(x.batch_shape for x in entries))
        if parameters_with_boundaries(entries):
            dependence = dependence.replace(
                constants=refuse_derivative(dependence.hidden_parameters(), _NESTED_BOUNDARIES)
            )
    if dependence:
        factor, dependence = dependence.factor, dependence.replace(factor=None)
    arrays, structure = jax.tree.flatten((rule, dependence))
    ndims = jax.tree.leaves([x.map_batch(lambda _, ndim: ndim) for x in (rule, dependence) if x is not None])
    kind = Kind(
        "OrderStatistic",
        _Nested(tuple((x.layout, x.size, x.copies) for x in entries), structure),
        requirements=(number("low"), number("high")),
        event_ndims=(("trailing", 1), *((str(i), ndim) for i, ndim in enumerate(ndims))),
        deferred=("plain", "trailing", "factor"),
        fixed_shape=fixed_shape,
        checks_parts=rule.where is not None or dependence is not None,
    )
    parts = {
        "plain": tuple(x.blueprint for x in entries if x.layout != "trailing"),
        "trailing": tuple(x.blueprint for x in entries if x.layout == "trailing"),
        "factor": factor,
    }
    return Blueprint(
        parts | {"low": low, "high": high} | {str(i): x for i, x in enumerate(arrays)}, kind, dtype
    )
