"""What a draw of all the components holds."""

from typing import Any, NamedTuple

from jax import Array


class Draws(NamedTuple):
    """Draws of Y with the components behind them.

    Attributes:
        value: Y, of shape `shape + batch_shape`.
        components: every X_i, of shape `shape + batch_shape + (n,)`, or a dict for components in a dict.
        index: the 0-based i with X_i = Y, as int32. Among ties each is equally likely.
            It is -1 where `value` is NaN.
    """

    value: Array
    components: Any
    index: Array  # type: ignore[assignment]


class DependentDraws(NamedTuple):
    """`Draws`, and the `factor` behind each, of shape `shape + batch_shape`."""

    value: Array
    components: Any
    index: Array  # type: ignore[assignment]
    factor: Array


class Outcome(NamedTuple):
    """A sampler's draws of all the components, in the order of the groups, with what lay behind them.

    Each array is [draws, *batch], with any components or ranks on a second axis.
    """

    draws: Draws
    box: Array | None = None  # the cell of each component, if the method draws boxes
    factor: Array | None = None
    nodes: Array | None = None  # those behind `factor`: see `_law/factor/nodes.py`

    def for_user(self) -> Draws | DependentDraws:
        """Returns the named tuple that the user gets, which has a `factor` only if there is one."""
        return self.draws if self.factor is None else DependentDraws(*self.draws, self.factor)
