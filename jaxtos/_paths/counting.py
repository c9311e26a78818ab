"""What the path sums of one counted rank share. Each counts from whichever end is nearer to the rank.

The graph has a state for each count up to the rank, so counting from the nearer end keeps it small. For a
rank near the maximum, the weights are mirrored: "under" and "over" change places.
"""

import dataclasses
import functools
from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._families.intervals import OpenEnds
from jaxtos._jax.loops import refine_if
from jaxtos._numerics.logspace import LOG_HALF, difference, share
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER, RankPoint, ScalarPathSum, Weights
from jaxtos._paths.summing import Option, in_columns, with_own_derivative


def inside_given(weights: Weights, is_point: Array | bool) -> list[Array]:
    """Returns two chances that a component lies inside the window, each in the shape of the weights.

    The first is given that it is not over the window, and the second that it is not under it. Both are 0
    where `is_point`.
    """
    inside = weights.masses(is_point).inside
    return [jax.nn.sigmoid(difference(inside, x)) for x in (weights.below, weights.above)]


def cell_of(is_inside: Array, is_counted: Array, is_mirrored: Array | bool) -> Array:
    """Returns `UNDER`, `INSIDE` or `OVER` for each element of the masks, as int8.

    A component that is not inside, and is counted, lies on the side from which the count starts. That is
    under the window unless `is_mirrored`.
    """
    return jnp.where(is_inside, INSIDE, jnp.where(is_counted != is_mirrored, UNDER, OVER)).astype(np.int8)


@dataclasses.dataclass(frozen=True)
class CountSum(ScalarPathSum):
    """The event that the `depth`-th component, counted from the nearer end, is in the window."""

    weights: Weights  # as [n, *batch], and seen from that end
    is_point: Array | bool  # where the pivots' weights are densities
    depth: int
    head_start: Array | int  # how many count as under the window before any component is read
    is_mirrored: Array | bool  # where the nearer end is the maximum
    is_open: OpenEnds = (
        False,
        False,
    )  # seen from that end too, and only with no head start. It may save work.

    @staticmethod
    @abstractmethod
    def states(depth: int) -> int:
        """Returns about how many values this kind keeps for each component, which also measures its time."""

    @staticmethod
    @abstractmethod
    def _with_chances(weights: Weights, **options: Any) -> tuple[Array, Weights]:
        """Returns the log total, and the chances of the three cells as seen from the nearer end.

        The chances are plain probabilities, each [n, *batch]. `options` are those of `_options`.
        """

    @abstractmethod
    def _evaluate(self) -> RankPoint:
        """Returns the result of `evaluate`, with its two tails as seen from the nearer end."""

    @classmethod
    def _log_total(cls, weights: Weights, **options: Any) -> Array:
        """Returns the first result of `_with_chances`. A kind may have a cheaper way to find it alone."""
        return cls._with_chances(weights, **options)[0]

    @classmethod
    def _with_slopes(cls, weights: Weights, **options: Any) -> tuple[Array, Weights]:
        """The log total, and its derivatives with respect to the log weights.

        The chances would do, but for a likely event they are nearly the probabilities, and so would cancel.
        There, each end of the window moves the total by the chance that a component decides Y's side of it,
        times the change in that component's nearer tail. That is a density of Y, with the tail as its pivot.
        """
        log_total, chances = cls._with_chances(weights, **options)
        if options["is_point"] is True:
            return log_total, chances
        is_likely = (log_total > LOG_HALF) & jnp.logical_not(options["is_point"])

        def by_ends() -> Weights:
            own = weights.masses(False)
            under, over = jnp.stack([own.below, own.up_to], 1), jnp.stack([own.rest, own.above], 1)
            at_ends = Weights(under, jnp.where(under < over, under, over), over)
            log_moves, parts = cls._with_chances(at_ends, **options | {"is_point": True})
            slopes = parts.pivot * share(log_moves, jnp.where(is_likely, log_total, 0))
            below, up_to = jnp.unstack(jnp.where(under < over, slopes, 0), axis=1)
            rest, above = jnp.unstack(jnp.where(under < over, 0, slopes), axis=1)
            found = Weights(
                up_to * share(own.below, own.up_to) - below,
                up_to * share(own.inside, own.up_to) + rest * share(own.inside, own.rest),
                rest * share(own.above, own.rest) - above,
            )
            return jax.tree.map(functools.partial(jnp.where, is_likely), found, chances)

        return log_total, refine_if(is_likely, by_ends, chances)

    @property
    def _options(self) -> dict[str, Option]:
        """The keywords that `_with_chances`, `_with_slopes` and `_log_total` take beside the weights."""
        return {"is_point": self.is_point, "head_start": self.head_start, "depth": self.depth}

    @property
    def _width(self) -> int:
        """The values of work space that one batch element needs."""
        return len(self.weights.pivot) * self.states(self.depth)

    def log_total(self) -> Array:
        return with_own_derivative(
            self._log_total, self._with_slopes, self.weights, self._width, **self._options
        )

    def cell_chances(self) -> Array:
        _, chances = in_columns(self._with_chances, self.weights, self._width, **self._options)
        return chances.mirrored(self.is_mirrored).stacked()

    def evaluate(self) -> RankPoint:
        near, far, log_density, shares = self._evaluate()
        tails = Weights(near, log_density, far).mirrored(self.is_mirrored)
        return RankPoint(tails.below, tails.above, log_density, shares)
