"""The integral of a `Tally` over an interval, each entry to its own relative accuracy, or else NaN.

A member supplies the density f W, where W is the chance that the others put Y at that point.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._jax.derivatives import with_derivative
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import refine_if
from jaxtos._law.integrals import grid, members
from jaxtos._law.integrals.floors import for_any_point, is_too_deep
from jaxtos._law.integrals.flow import Route, guard_derivatives, relative_change
from jaxtos._law.integrals.grid import Grid
from jaxtos._law.integrals.panels import Panels, PanelSampler, panels_for
from jaxtos._law.integrals.tally import Tally
from jaxtos._numerics.floats import saturate
from jaxtos._numerics.logspace import log_add, log_sum, rounding_error, safe_log, share
from jaxtos._numerics.quadrature import adaptive
from jaxtos._numerics.quadrature.adaptive import Estimate, Record
from jaxtos._numerics.quadrature.chebyshev import NODES, log_hidden_peak
from jaxtos._numerics.random import Stream
from jaxtos._paths.path_sum import Weights


class Supplied(NamedTuple):
    """The log integral of each entry of a tally, with the grid and the panels on which it was found."""

    log_total: Array  # [entries, *batch]
    grid: Grid | None  # these two between them hold the mass of each element
    record: Record
    log_infinite: Array | None  # the last entry at -inf and at inf, which the record leaves out


@dataclasses.dataclass(frozen=True)
class _Supply(adaptive.Integrand):
    """A tally as the integrand of the adaptive search, with each density checked against its tails."""

    tally: Tally
    panels: Panels

    def split(self, left: Array, right: Array) -> Array:
        return self.panels.split(left, right)

    def _entries(self, own: Weights, pivots: list[Array]) -> list[Array]:
        """Returns the tally's log entries for each of some sets of pivots' weights, from one pass."""
        stacked = materialize(jnp.stack(jnp.broadcast_arrays(*pivots), 1))
        own = jax.tree.map(lambda x: x[:, None], own)
        if self.tally.law.has_density:
            return [*jnp.unstack(materialize(self.tally.of_densities(own.replace(pivot=stacked))), axis=1)]
        return [*jnp.unstack(materialize(self.tally.of_atoms(own, stacked)), axis=1)]

    def estimate(self, left: Array, right: Array, seen: adaptive.Seen) -> Estimate:
        """Returns each entry's mass and error in two panels.

        The swing is the tally with the product of each member's tails as its pivot: see `flow`.
        """
        tally, law, nodes = self.tally, self.tally.law, self.panels.nodes(left, right)
        own, is_final = members.weights_at_nodes(law, nodes, right), nodes.is_final
        own, nodes, log_drift = members.past_the_floats(law, own, nodes)
        checked = members.check(law, own, nodes)
        checked = checked._replace(log_doubt=jnp.maximum(checked.log_doubt, checked.log_mass + log_drift))
        pivots = [members.scaled_pivots(own, nodes, checked), checked.log_doubt[:, :, None]]
        logs, doubts, *swings = self._entries(own, pivots + [own.below + own.above] * law.has_density)

        log_unit = 0.0 if tally.log_unit is None else tally.log_unit
        top, log_mass, log_error = nodes.measure(logs, members.noise_of(law), log_unit)
        # Mass in doubt is somewhere in its panel. If no float can say where, it matters only as W varies.
        most = doubts.max(2)
        variation = 1 - share(doubts.min(2), most) - 16 * rounding_error(most + log_unit)
        log_doubt = most + jnp.where(nodes.is_final, safe_log(variation), 0)
        log_error = jnp.maximum(log_doubt, jnp.where(nodes.is_unsure, log_mass, log_error))
        if self.panels.is_smooth:
            roof = tally.in_unit(tally.among_chosen(Weights(*[checked.log_mass] * 3)).pivot.max(0))
            is_whole = lax.broadcasted_iota(int, top.shape, 0) == len(top) - 1
            may_hide = (is_whole & members.is_gross(checked).any(0))[:, :, None]
            hidden = log_hidden_peak(logs, roof[:, None], may_hide).max(2)
            is_exact = is_final if law.has_density else is_final | (right - left <= NODES)
            log_error = jnp.maximum(log_error, jnp.where(is_exact, -jnp.inf, hidden))

        log_swing = log_swing_error = jnp.full_like(top, -jnp.inf)
        kept = self.panels.keep(nodes, logs[-1])
        if law.has_density:
            slack = members.noise_of(law) + self.panels.swing_slack
            log_swing, _, log_swing_error = nodes.measure(swings[0], slack, log_unit)
            log_swing_error += self.panels.log_swing_weight
        if law.has_density and law.has_atoms:
            atom = jnp.where(jnp.isfinite(left), tally.at_atom(left), -jnp.inf)
            log_mass, kept = log_add(log_mass, atom), jnp.concatenate([kept, atom[-1][:, None]], 1)
        return Estimate(log_mass, log_error, log_swing, log_swing_error, is_final, kept)


def _search(tally: Tally, low: Array, high: Array, log_floor: Array) -> tuple[Array, Record]:
    """Returns each entry's log integral by the adaptive search, NaN where it failed, and the panels."""
    panels = panels_for(tally.law)
    found = panels.integrate(_Supply(tally, panels), panels.knots(*tally.law.clip(low, high)), log_floor)
    log_whole = found.log_total[-1] + (0 if tally.log_unit is None else tally.log_unit)
    is_sure = found.is_sure(log_floor) & ~(
        is_too_deep(tally.law, log_whole) & (found.log_total[-1] > log_floor[-1])
    )
    return jnp.where(is_sure, found.log_total, jnp.nan), found.record


def _finite_part(tally: Tally, low: Array, high: Array, log_floor: Array, *, is_open: bool) -> Supplied:
    """Returns the integral over the finite values of Y, with no derivative.

    It takes the cheap quadrature where that can serve, and the full search for the elements that are left.
    """
    if not grid.can_take(tally):
        log_total, record = _search(tally, low, high, log_floor)
        return Supplied(log_total, None, record, None)
    cheap = grid.integrate(tally, low, high, log_floor, is_open=is_open)
    is_left, rows = (cheap.pages == 0) & ~(low >= high), panels_for(tally.law).rounds
    rough = jnp.where(cheap.pages == 0, -jnp.inf, cheap.log_total)

    def search() -> tuple[Array, Record]:
        log_total, record = _search(tally, low, jnp.where(is_left, high, low), log_floor)
        return jnp.where(is_left, log_total, rough), record

    log_total, record = refine_if(is_left, search, (rough, Record.empty(rows, NODES, low)))
    return Supplied(log_total, cheap, record, None)


def integrate(tally: Tally, low: Array, high: Array, log_floor: Array, *, is_open: bool = False) -> Supplied:
    """Returns the tally's integral over [low, high], whose `log_total` is [entries, *batch].

    That includes any atoms, and can be differentiated. The ends have the full batch shape, and `is_open`
    promises that both are infinite. An entry under `log_floor` needs no relative accuracy.
    """
    law, ends = tally.law, (low, high)
    if law.may_be_infinite:
        ends = (
            jnp.where(low == -jnp.inf, saturate(low), low),
            jnp.where(high == jnp.inf, saturate(high), high),
        )
    tally, is_open = tally.replace(law=for_any_point(law)), is_open and not law.may_be_infinite
    log_floor = jnp.broadcast_to(log_floor, (tally.entries, *low.shape))
    found = _finite_part(*lax.stop_gradient((tally, *ends, log_floor)), is_open=is_open)
    route = Route(tally, None if is_open else ends, found.grid, found.record.ends())
    log_total = guard_derivatives(
        with_derivative(found.log_total, relative_change, route, is_exact=True), law, ends
    )
    if not law.may_be_infinite:
        if not is_open:  # an atom at the end of a longer interval fails the last panel's check
            log_total = law.unless_unforeseen(jnp.where(low == high, low, 0), log_total)
        return found._replace(log_total=log_total)
    infinities = jnp.stack([jnp.full_like(low, -jnp.inf), jnp.full_like(low, jnp.inf)])
    atoms = jnp.where((low <= infinities) & (infinities <= high), tally.at_atom(infinities), -jnp.inf)
    return found._replace(log_total=log_add(log_total, log_sum(atoms, 1)), log_infinite=atoms[-1])


def sampler(found: Supplied, tally: Tally, low: Array, high: Array, *, is_open: bool) -> PanelSampler:
    """Returns a function that draws Y in proportion to a tally of one entry.

    `found` is what `integrate` gave for the same arguments.
    """
    panels = panels_for(tally.law)
    if (cheap := found.grid) is not None:
        on_grid = grid.sampler(cheap, tally, low, high, is_open=is_open)

        def from_either(stream: Stream, draws: Array) -> tuple[Array, Array, Array]:
            def with_search() -> tuple[Array, Array, Array]:
                searched = panels.sampler(found.record)(stream, draws)
                return jax.tree.map(functools.partial(jnp.where, cheap.pages == 0), searched, rough)

            return refine_if(cheap.pages == 0, with_search, rough := on_grid(stream, draws))

        return from_either
    in_panels = panels.sampler(found.record)
    if found.log_infinite is None:
        return in_panels
    under, over = share(found.log_infinite, found.log_total[0])

    def with_infinities(stream: Stream, draws: Array) -> tuple[Array, Array, Array]:
        u = stream.fork(1).uniform(0, draws, low.shape, low.dtype)
        is_infinite = (u < under + over) | (found.record.log_mass.max(0) == -jnp.inf)
        infinity = jnp.where((u < under) | (over == 0), -jnp.inf, jnp.inf)
        return jax.tree.map(
            functools.partial(jnp.where, is_infinite, infinity), in_panels(stream.fork(0), draws)
        )

    return with_infinities
