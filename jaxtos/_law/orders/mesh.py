"""The search for a mesh on which a finishing order's chain has its relative accuracy.

Each round sweeps up the panels for G, and back down for H. An error in a link's integral across a panel
enters the total with the weight of G before it and H after it, so the sweep down knows what every panel's
error is worth (the dual-weighted residual of Becker and Rannacher, 2001). The panels whose errors matter are
then split. A round costs n + r evaluations at each node, and only the ends of the panels are stored.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.derived.copula import level_of_score
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize, reduce_at_once, together
from jaxtos._law.integrals.spacing import middle_of, nearest_inside
from jaxtos._law.noise import MOST_NOISE
from jaxtos._law.orders.chain import (
    MOST_BLUR,
    Chain,
    Crossing,
    Panel,
    cross,
    log_noise_at,
    look,
    roughness_of,
)
from jaxtos._numerics.floats import clamp, epsilon, finite_or, is_double
from jaxtos._numerics.logspace import difference, log_add, max_rows, safe_log, share, sum_rows
from jaxtos._numerics.quadrature.adaptive import MOST_ERROR

# Each pair is for float32 and float64.
_PANELS = (384, 2048)  # a panel holds a change of about 5 in the log of an integrand
_FIRST_REACH = (5.2, 7.0)  # in normal scores, where the tails are under a thousandth of the error allowed
# Measured on normals: with many fewer first panels, one order in a large batch costs them all a second round.
_LINKS, _FIRST_PANELS = (1, 10, 20, 40), ((5, 10, 11, 20), (12, 20, 26, 44))
_BLIND_REACH = 8.0  # where quantiles are costly, the first panels span this far from 0, as `middle_of` does
_MOST_TOLERANCE = 0.05  # an unresolved panel has an error of 1, and its bound must never pass for the total
_MOST_ROUNDS = 200  # a singular end takes up to 64, and a far peak as many again


class Findings(NamedTuple):
    """Sums and maxima over the panels, each in units of the total."""

    error: Array
    noise: Array  # the error from coarse tails of the rest
    log_condition: Array  # for each link, how much an error in its cdf is magnified


class Mesh(NamedTuple):
    """The knots and the tables have a row for each end of a panel. Those past `panels` are not in use."""

    knots: Array
    panels: Array
    log_below: Array  # G_1 to G_r at each knot
    log_above: Array  # H_0 to H_(r-1)
    errors: Array  # of each panel that can be split
    log_total: Array
    findings: Findings


def row_of(table: Array, row: Array) -> Array:
    """Returns `table[row]`, for a traced row that is not negative."""
    return lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)


def _with_row(table: Array, row: Array, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, values, row, 0, allow_negative_indices=False)


def _first_knots(chain: Chain, has_bounds: bool) -> Array:
    """Even steps from 0, across the bulk of the members if their quantiles are cheap, and all the bounds."""
    law, like, (low, high) = chain.law, chain.low[0], (chain.low[0], chain.high[-1])
    steps = round(np.interp(len(chain.low), _LINKS, _FIRST_PANELS[is_double(like)]))
    if law.is_searched or law.is_black_box:
        steps, start, end = 3, jnp.full_like(like, -_BLIND_REACH), jnp.full_like(like, _BLIND_REACH)
    else:
        scores = chain.sign * _FIRST_REACH[is_double(like)] * along_new_axis([-1, 1], like)
        ends = law.by_member(lambda member, x: member.quantile(level_of_score(x)), scores)
        ends = law.by_presence(finite_or(chain.sign * ends, jnp.nan), jnp.nan)
        starts = jnp.where(chain.links < 0, ends[:, 0], jnp.nanmin(chain.of_links(ends[:, 0]), 0))
        start = finite_or(jnp.nanmax(starts, 0), -_BLIND_REACH)
        end = finite_or(jnp.nanmax(ends[:, 1], 0), _BLIND_REACH)
    start, end = clamp(start, low, high), clamp(end, low, high)
    step = (end - start) / steps
    grid = step * (jnp.round(start / step) + along_new_axis(np.arange(steps + 1), like))
    inner = clamp(finite_or(grid, low), low, high)
    if has_bounds:
        return jnp.sort(jnp.concatenate([chain.low, inner, chain.high]), 0)
    return jnp.concatenate([low[None], inner, high[None]])


def _assess(chain: Chain, panel: Panel, found: Crossing, log_total: Array) -> Findings:
    """What one panel adds to the findings."""
    log_masses = jnp.concatenate([jnp.zeros_like(log_total)[None], panel.links.log_mass])
    log_before = jnp.concatenate([found.log_below[:1], found.log_below[:-1]])
    bounds = materialize(share(log_masses + log_before + found.log_above, log_total))
    # A step in G_0 is held to the same error as a link's mass, since a derivative may be all its own.
    of_rest = jnp.maximum(roughness_of(panel.rest)[1] - panel.blur * (1 - panel.rest[0]), 0)
    errors = jnp.concatenate([of_rest[None], found.errors])
    # Where the floats are too few to split, the place of a mass matters only as far as its neighbours vary.
    varies = (
        1 - found.above[:, -1] + jnp.concatenate([jnp.zeros_like(log_total)[None], 1 - found.below[:-1, 0]])
    )
    is_grainy = panel.is_final | (panel.blur >= MOST_BLUR)
    errors = jnp.where(is_grainy, jnp.minimum(errors, jnp.maximum(varies, 0)), errors)
    error = sum_rows(jnp.where(errors > 0, bounds * errors, 0))

    members = jax.tree.map(lambda x: x[:, 0], panel.members), jax.tree.map(lambda x: x[:, -1], panel.members)
    log_tails = chain.of_links(jnp.minimum(*(jnp.minimum(x.log_cdf, x.log_sf) for x in members)))
    between = reduce_at_once(lax.max, found.below[:-1] * found.above[1:], 0, [1])
    log_condition = difference(
        log_tails + found.log_below[:-1] + found.log_above[1:] + safe_log(between), log_total
    )
    return Findings(error, jnp.zeros_like(error), log_condition)


def _rest_noise(
    chain: Chain, ends: tuple[Array, Array], panel: Panel, found: Crossing, log_total: Array
) -> Array:
    """The share of the total that the errors of the rest's cdfs may add in a panel."""
    log_cdfs = log_add(panel.members.log_cdf[:, -1], log_noise_at(chain, *ends))
    log_most = chain.of_rest(log_cdfs)
    log_excess = log_most + safe_log(1 - share(chain.of_rest(panel.members.log_cdf[:, -1]), log_most))
    return share(log_excess + panel.links.log_mass[0] + found.log_above[1], log_total)


def _sweep(chain: Chain, mesh: Mesh) -> Mesh:
    """Up the panels and down again. One loop does both, so that the members are compiled once."""

    def step(state: tuple[Array, Array, Mesh]) -> tuple[Array, Array, Mesh]:
        row, is_rising, mesh = state
        left, right = materialize((row_of(mesh.knots, row), row_of(mesh.knots, row + 1)))
        panel = look(chain, left, right)
        found = cross(panel, *materialize((row_of(mesh.log_below, row), row_of(mesh.log_above, row + 1))))
        log_total = jnp.where(is_rising, found.log_below[-1], mesh.log_total)
        own = _assess(chain, panel, found, log_total)
        if chain.law.is_coarse:
            own = own._replace(noise=_rest_noise(chain, (left, right), panel, found, log_total))
        error, noise = (
            jnp.where(is_rising, 0, total + jnp.where(left < right, part, 0))
            for total, part in ((mesh.findings.error, own.error), (mesh.findings.noise, own.noise))
        )
        log_condition = jnp.maximum(
            mesh.findings.log_condition, jnp.where(chain.covers(left, right), own.log_condition, -jnp.inf)
        )
        mesh = mesh._replace(
            log_below=_with_row(mesh.log_below, row + 1, found.log_below[1:]),
            log_above=_with_row(mesh.log_above, row, found.log_above[:-1]),
            errors=_with_row(mesh.errors, row, jnp.where(panel.is_final | (left >= right), 0, own.error)),
            log_total=log_total,
            findings=Findings(error, noise, jnp.where(is_rising, -jnp.inf, log_condition)),
        )
        goes_on = is_rising & loops.anywhere(row + 1 < mesh.panels, ask_devices=True)
        return jnp.where(goes_on, loops.count_step(row), jnp.where(is_rising, row, row - 1)), goes_on, mesh

    return loops.while_loop(lambda state: state[0] >= 0, step, (jnp.int32(0), jnp.array(True), mesh))[2]


def tolerance_of(mesh: Mesh) -> Array:
    """Half the relative error that the manual states, and what the rounding of the links' logs adds."""
    log_size = jnp.abs(finite_or(mesh.log_total, 0)) + 4 * mesh.log_below.shape[1]
    rounding = 8 * epsilon(log_size) * log_size
    return jnp.minimum(MOST_ERROR[is_double(log_size)] / 2 + rounding, _MOST_TOLERANCE)


def _threshold(mesh: Mesh) -> Array:
    """The error over which a panel is split. It is inf for an element that has finished, or has no room."""
    is_open = (mesh.findings.error > tolerance_of(mesh)) & (mesh.panels < len(mesh.errors))
    return jnp.where(is_open, tolerance_of(mesh) / (2 * mesh.panels.astype(mesh.knots.dtype)), jnp.inf)


def _split(chain: Chain, supports: Array, mesh: Mesh) -> Mesh:
    """Halves the panels whose errors matter, at an end of a support if one lies inside."""
    threshold, room = _threshold(mesh), len(mesh.errors)

    def put(knots: Array, rows: Array, values: Array) -> Array:
        return knots.at[rows].set(values, mode="drop", wrap_negative_indices=False)

    for _ in threshold.shape:
        put = jax.vmap(put, -1, -1)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, added, knots = state
        left, right = row_of(mesh.knots, row), row_of(mesh.knots, row + 1)
        is_split = (row_of(mesh.errors, row) > threshold) & (mesh.panels + added < room)
        middle = jnp.where(is_split, nearest_inside(supports, left, right, middle_of(left, right)), right)
        # A panel that stays whole writes one knot, since the loop may stop short of this element's last.
        rows = row + 1 + jnp.stack([added, added + is_split])
        return row + 1, added + is_split, put(knots, *together((rows, jnp.stack([middle, right]))))

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return loops.anywhere((state[0] < mesh.panels) & (threshold < jnp.inf), ask_devices=True)

    _, added, knots = loops.while_loop(goes_on, step, (jnp.int32(0), jnp.zeros_like(mesh.panels), mesh.knots))
    return mesh._replace(knots=knots, panels=mesh.panels + added)


def search(chain: Chain, *, has_bounds: bool) -> Mesh:
    """A mesh for the chain, with the log of its total, or NaN where that missed its accuracy.

    Unless it `has_bounds`, every window is the whole line. It cannot be differentiated.
    """
    like, links, first = chain.low[0], len(chain.low), _first_knots(chain, has_bounds)
    room, zeros = _PANELS[is_double(like)] + 2 * links, jnp.zeros_like(like)  # each bound may take a panel
    knots = jnp.concatenate([first, jnp.broadcast_to(first[-1], (room + 1 - len(first), *like.shape))])
    table, count = (
        jnp.full((room + 1, links, *like.shape), -jnp.inf, like.dtype),
        jnp.full(like.shape, len(first) - 1, np.int32),
    )
    start = Mesh(
        knots, count, table, table, jnp.zeros_like(knots[1:]), zeros, Findings(zeros, zeros, table[0])
    )
    supports = chain.sign * jnp.concatenate(chain.law.by_member(lambda member, _: member.support(), like))

    def one_round(state: tuple[Array, Array, Mesh]) -> tuple[Array, Array, Mesh]:
        done, _, mesh = state
        mesh = _sweep(chain, _split(chain, supports, mesh))
        return done + 1, loops.anywhere(max_rows(mesh.errors) > _threshold(mesh), ask_devices=True), mesh

    mesh = loops.while_loop(
        lambda x: x[1] & (x[0] < _MOST_ROUNDS), one_round, (jnp.int32(0), jnp.array(True), start)
    )[2]
    is_sure = (mesh.findings.error <= tolerance_of(mesh)) & (
        mesh.findings.noise <= MOST_NOISE[is_double(like)]
    )
    return mesh._replace(log_total=jnp.where(is_sure, mesh.log_total, jnp.nan))
