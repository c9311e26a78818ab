"""A call as it enters a compiled program: arrays of one dtype, and static structure.

The user's entries have been stacked by family, which may have reordered the components. The rule and any
dependence count them in the new order, and `positions` leads back to the user's.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.group import copies_by_member, count_components
from jaxtos._batching.stack import Stack, group_alike, stack_groups
from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.node import Node, static
from jaxtos._law.deciding.law import Decided
from jaxtos._law.deciding.rule import Deciding
from jaxtos._law.factor.dependence import Dependence
from jaxtos._law.factor.nodes import PAGE_NODES
from jaxtos._rules.independent import IndependentLaw
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.rule import Rule
from jaxtos._rules.size import Size, size_of
from jaxtos._rules.window_law import WindowLaw

Runs = tuple[tuple[int, int], ...]  # each entry's (start, stop) in the user's order; empty if none has moved


class Request(Node):
    """The components, the window, the rule and any factor of one call, as a pytree.

    The bounds broadcast to `batch_shape + event_shape`. `is_open` says which of the two is known at trace
    time to be infinite.
    """

    stacks: tuple[Stack, ...]
    low: Array
    high: Array
    rule: Rule
    dependence: Dependence | None
    batch_shape: tuple[int, ...] = static()
    is_open: OpenEnds = static()
    runs: Runs = static()

    @property
    def n(self) -> int:
        return count_components(self.stacks)

    @property
    def depth(self) -> int:
        """The states of the rule's graph for each component. See `Rule.depth`."""
        return self.rule.depth(self.n)

    @property
    def size(self) -> Size:
        """The rows and states of the path sum for these stacks."""
        return size_of(self.stacks, self.depth, self.rule.is_count)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.rule.event_shape

    @property
    def static_rank(self) -> int | None:
        """k counted from 1 at the minimum, if Y is the k-th smallest of n independent components, or None."""
        return None if self.dependence else self.rule.static_rank(self.n)

    def independent_law(self) -> IndependentLaw:
        """Returns the rule's law of Y, with no regard to any `index`.

        The request must have no factor. `given` makes such a request from any other.
        """
        return self.rule.law(self.stacks)

    def with_index(self, law: IndependentLaw) -> WindowLaw:
        """Returns the rule's law as a `Decided` if the call has an `index`, and otherwise as it is."""
        if not isinstance(rule := self.rule, Deciding):
            return law
        assert isinstance(law, OrderLaw)
        return Decided(law, jnp.asarray(rule.chosen), rule.is_single, rule.is_open, rule.is_one_value)

    def window_law(self) -> WindowLaw:
        """Returns the law of Y together with any `index`. The request must have no factor."""
        return self.with_index(self.independent_law())

    @property
    def lanes(self) -> int:
        """The number of points at which the integrals behind one mass evaluate the components at a time.

        It is 1 just when there is no such integral.
        """
        return (PAGE_NODES if self.dependence else 1) * self.rule.lanes

    def has_valid_parameters(self, law: WindowLaw) -> Array:
        """Returns, for each batch element, whether the parameters and any `index` are valid.

        `law` is the one built from this request. With a factor or a `where`, only it knows which parameters
        count.
        """
        stacks = () if self.dependence or self.rule.where is not None else self.stacks
        checks = [*(stack.is_valid() for stack in stacks), law.is_valid()]
        checks += [] if self.rule.chosen is None else [~jnp.isnan(self.rule.chosen).any(-1)]
        return functools.reduce(jnp.logical_and, checks)

    def positions(self) -> np.ndarray:
        """Returns the user's index of each component, as [n] in the order of the stacks."""
        return _positions(self.runs or ((0, self.n),))

    def first_positions(self) -> np.ndarray:
        """Returns the user's index of each member's first copy, as [members].

        It never lists the copies, which may be billions.
        """
        copies = copies_by_member(self.stacks)
        starts, ends = np.array(self.runs or ((0, self.n),)).T
        places, passed = np.cumsum(copies) - copies, np.cumsum(ends - starts)
        run = np.searchsorted(passed, places, "right")
        return ends[run] - (passed[run] - places)

    def given(self, z: Array) -> "Request":
        """Returns the request for the independent components that the factor's values z give.

        The shape of z ends with the batch, and becomes the new batch shape.
        """
        assert self.dependence
        return self.replace(
            stacks=self.dependence.given(self.stacks, z), dependence=None, batch_shape=z.shape
        )


def _positions(runs: Runs) -> np.ndarray:
    return np.concatenate([np.arange(*run, dtype=np.int32) for run in runs])


def arrange(
    entries: Sequence[Stack], dtype: np.dtype, rule: Rule, dependence: Dependence | None
) -> tuple[tuple[Stack, ...], Rule, Dependence | None, Runs]:
    """Stacks the user's entries by family, and renumbers the rule and the dependence to match.

    Returns the stacks in `dtype`, the rule, the dependence, and the `Runs` that lead back to the user's
    order. Iid copies stay together only if the rule and the dependence treat all components alike.
    """
    grouping = (dependence and dependence.grouping) or group_alike(entries)
    stacks, order = stack_groups(entries, grouping, dtype), [i for group in grouping for i in group]
    if not rule.is_symmetric or (dependence and not dependence.is_symmetric):
        stacks = tuple(stack.one_by_one() for stack in stacks)
    if order == sorted(order):
        return stacks, rule, dependence, ()
    starts = np.cumsum([0] + [entry.size * entry.copies for entry in entries]).tolist()
    runs = tuple((starts[i], starts[i + 1]) for i in order)
    positions = functools.partial(_positions, runs)
    return stacks, rule.reordered(positions), dependence and dependence.reordered(positions), runs
