"""What an integral over Y adds up: the density that the chosen components supply, and its parts.

The integrals that need a derivative, a draw or each member's part differ only in this integrand, so they
share one quadrature. Weights here are [members, *points], and results are logs, as [entries, *points].
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtos._batching.group import concatenate
from jaxtos._jax.node import Node, static
from jaxtos._numerics.logspace import log_sum, safe_log, sum_rows
from jaxtos._paths.path_sum import INSIDE, Weights
from jaxtos._rules.count import KthSmallest
from jaxtos._rules.order import OrderLaw, spread_atoms


def _density_of_one(law: OrderLaw, own: Weights, is_pivot: Array) -> Array:
    """Returns the log density of Y that the one member marked by `is_pivot` supplies. It has no copies."""
    if isinstance(law, KthSmallest) and law.depth == 1:  # the least or the greatest has just one path
        return sum_rows(jnp.where(is_pivot, own.pivot, own.below if law.is_mirrored else own.above))
    return law.density_of(own.replace(pivot=jnp.where(is_pivot, own.pivot, -jnp.inf)))


class Tally(Node):
    """The integrand: the density of Y that the `chosen` members supply, or all of it if that is None.

    That whole is its last entry. With a `cell`, an entry for each member comes first: the part in which that
    member lies under Y, supplies it, or lies over it. Every entry is linear in the pivots' weights.
    """

    law: OrderLaw
    chosen: Array | None = None  # the share of each member's copies that may supply Y, on a last axis
    is_single: bool = static(default=False)  # just one component is chosen in each element
    cell: int | None = static(default=None)
    log_unit: Array | None = (
        None  # taken off every log first, so that a rare window's parts keep their digits
    )

    @property
    def entries(self) -> int:
        return 1 if self.cell is None else 1 + sum(group.size for group in self.law.groups)

    def _chosen_like(self, rows: Array) -> Array:
        """Returns `chosen` with the members first, and with axes added to broadcast against `rows`."""
        assert self.chosen is not None
        return jnp.expand_dims(jnp.moveaxis(self.chosen, -1, 0), range(1, 1 + rows.ndim - self.chosen.ndim))

    def among_chosen(self, own: Weights) -> Weights:
        """Returns the weights with each pivot's multiplied by the share of that member that is chosen."""
        return (
            own
            if self.chosen is None
            else own.replace(pivot=own.pivot + safe_log(self._chosen_like(own.pivot)))
        )

    def of_densities(self, own: Weights) -> Array:
        """Returns the log of each entry's density, from the members' tails and densities at some points."""
        law, own = self.law, Weights(*jnp.broadcast_arrays(*jax.tree.leaves(own)))
        if self.is_single and self.cell is None:
            is_chosen = self._chosen_like(own.pivot) > 0
            return self.in_unit(
                jnp.where(is_chosen.any(0), _density_of_one(law, own, is_chosen), jnp.nan)[None]
            )
        own = self.among_chosen(own)

        def with_parts(own: Weights) -> tuple[Array, Array]:
            if self.cell == INSIDE:
                *_, log_density, shares = law.evaluate_members(own)
                return log_density[None], shares
            paths = law.paths(law.split(own), True, (False, False))
            return paths.log_total()[None], paths.cell_chances()[:, self.cell]

        if self.cell is None:
            return self.in_unit(law.density_of(own)[None])
        log_density, parts = law.by_columns(with_parts, own)
        whole = self.in_unit(log_density)
        return jnp.concatenate([jnp.where(whole == -jnp.inf, whole, whole + safe_log(parts)), whole])

    def in_unit(self, logs: Array) -> Array:
        """Returns the logs less `log_unit`, if there is one."""
        return logs if self.log_unit is None else logs - self.log_unit

    def of_atoms(self, own: Weights, pivots: Array | None = None) -> Array:
        """Returns the log of each entry's mass at an atom, from the members' masses under, at and over it.

        Ties are put in a random order. `pivots`, if given, replaces the pivots' weights once they are spread.
        """
        spread, log_widths = spread_atoms(self.law, own)
        if pivots is not None:
            spread = spread.replace(pivot=pivots[:, None])
        return log_sum(self.of_densities(spread) + log_widths, 1)

    def at_atom(self, y: Array) -> Array:
        """Returns the log of each entry's mass at exactly y."""
        return self.of_atoms(concatenate(self.law.weights_over(y, y)))

    def at_point(self, y: Array) -> Array:
        """Returns the log of each entry's density at y."""
        return self.of_densities(concatenate(self.law.weights_at(y)))
