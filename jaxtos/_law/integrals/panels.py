"""The panels of an integral over Y. Their ends are values of Y, so they need no knowledge of its scale.

A panel holds its left end and not its right. There is a kind for each kind of law: a `Line` for one with a
density, a `Lattice` for a count, and `Listed` for any other that has only atoms. Ends are [panels, *batch],
and nodes are [panels, nodes, *batch].
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._families.traits import Trait
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._law.integrals.spacing import grain_of, middle_of, nearest_inside, point_at, sizes_of
from jaxtos._numerics.choice import choose, choose_row, invert_rows, take
from jaxtos._numerics.elementary import log
from jaxtos._numerics.floats import (
    clamp,
    epsilon,
    is_double,
    next_down,
    next_up,
    saturate,
    smallest,
)
from jaxtos._numerics.logspace import log_sum, rounding_error, safe_log, share
from jaxtos._numerics.quadrature import adaptive
from jaxtos._numerics.quadrature.adaptive import Record
from jaxtos._numerics.quadrature.chebyshev import (
    NODES,
    PLACES,
    TO_TERMS,
    WEIGHTS,
    LatticeQuadrature,
    by_node,
    invert_panel,
    invert_terms,
    measure,
)
from jaxtos._numerics.random import Stream
from jaxtos._rules.independent import independent_of

_FIRST_KNOTS = np.array([-np.inf, -8, 0, 8, np.inf])  # any would do; these suit values of about 1
_ROUNDS = (256, 1024)  # in float32 and float64, and more for each atom and each end of a support
_SWING_IN_AIMS = 100
_UNSEEN = 1e6  # the log of a bound on a first panel, which is over any integral
_GAUSS = np.polynomial.legendre.leggauss(NODES - 2)

# From a stream and draw indices: each value, and the ends of the interval that it stands for. Those are the
# value itself, unless its panel was too narrow for the floats to resolve.
PanelSampler = Callable[[Stream, Array], tuple[Array, Array, Array]]


@formula
def _in_logs(
    measured: tuple[Array, ...], grain: Array, is_final: Array, noise: Array, log_unit: Array
) -> tuple[Array, Array]:
    """Returns the log of a panel's integral and of its error, from what `chebyshev.measure` gave.

    The rounding of the nodes makes a smooth integrand rough in proportion to its range, so that much is not
    counted as error.
    """
    top, mean, roughness, variation = measured
    roughness -= noise + 16 * rounding_error(top + log_unit) + jnp.minimum(16 * grain, 0.01) * variation
    return top + safe_log(mean), jnp.where(is_final, -jnp.inf, top + safe_log(roughness))


class Nodes(NamedTuple):
    """The quadrature of some panels. An integral is the weighted sum of its integrand times the speed.

    The speed is the derivative of Y by the place in the panel, which runs from 0 to 1.
    """

    points: Array  # the first and the last are the ends, or the atoms nearest to them
    log_speeds: Array
    weights: Array
    last_terms: tuple[Array, ...]  # the weights that give each of the last Chebyshev terms
    is_final: Array  # the panel cannot be split
    grain: Array  # the spacing of the floats, over the panel's width
    is_unsure: Array | bool = False  # the weights are not those of this panel
    places: Array | float = 0.0  # of a line's nodes, from 0 to 1

    @property
    def log_weights(self) -> Array:
        """The log of each node's whole weight, with the speed in it."""
        return self.log_speeds + safe_log(self.weights)

    @property
    def is_grainy(self) -> Array:
        """Whether the rounding of the nodes could show in a derivative: by 1e-4 in float32, or 4e-10."""
        return self.grain > epsilon(self.grain) ** 0.6

    def measure(self, logs: Array, noise: Array | float, log_unit: Array | float = 0.0) -> tuple[Array, ...]:
        """Returns the logs of an integrand's greatest value, of its integral, and of that integral's error.

        `logs` is the integrand times the speed, as [entries, panels, nodes, *batch], and the results lack the
        axis of nodes. Neither a relative `noise` nor rounding counts as error. `log_unit` is what has been
        taken off the logs, which sets their rounding.
        """
        measured = measure(logs, self.weights, self.last_terms)
        return measured[0], *_in_logs(
            measured,
            self.grain,
            self.is_final,
            jnp.asarray(noise, logs.dtype),
            jnp.asarray(log_unit, logs.dtype),
        )


def by_panel(place: Callable[..., tuple[Array, Array, Array]], record: Record) -> PanelSampler:
    """Returns a sampler that chooses a panel of the record by its mass, and then a value within it.

    `place(left, right, logs, u, v)` gives that value, from the panel's ends, its logs and two uniforms.
    """
    pick, like = choose_row(share(record.log_mass, record.log_mass.max(0))), record.left[0]
    left, right, logs = (jnp.moveaxis(x, 0, -1) for x in (record.left, record.right, record.logs))

    def draw(stream: Stream, draws: Array) -> tuple[Array, Array, Array]:
        first, second, *others = stream.uniform(jnp.arange(4), draws, like.shape, like.dtype)
        panel = pick(first, second)
        return place(take(left, panel), take(right, panel), jax.vmap(take, (0, None))(logs, panel), *others)

    return draw


@dataclasses.dataclass(frozen=True)
class Panels(ABC):
    """The way to lay out, split and draw from the panels of an integral over a law of Y."""

    law: Family

    is_smooth = True  # whether its quadrature interpolates between the nodes

    @abstractmethod
    def nodes(self, left: Array, right: Array) -> Nodes:
        """Returns the quadrature of the panels with these ends."""

    @abstractmethod
    def sampler(self, record: Record) -> PanelSampler:
        """Returns a function that draws Y in proportion to the last entry of the recorded integrand."""

    @property
    def swing_slack(self) -> float:
        """The relative roughness that a swing may have. Such errors do not add up."""
        return _SWING_IN_AIMS * adaptive.AIM[is_double(self.law)]

    @property
    def log_swing_weight(self) -> float:
        """The log of the factor by which a swing's error is multiplied before it is judged.

        A step counts even far under the aim, since a derivative may be all its own. Atoms would be too many
        for that, and the values of an integral too dear.
        """
        return math.log(_SWING_IN_AIMS) * (-1 if self.law.has_atoms or self.law.is_averaged else 1)

    def keep(self, nodes: Nodes, logs: Array) -> Array:
        """Returns what `sampler` needs in the record, from the logs of the integrand times the speed."""
        return logs

    def nodes_again(self, left: Array, right: Array) -> Nodes:
        """Returns a quadrature of the same panels for a derivative, which needs no estimate of the error."""
        return self.nodes(left, right)

    def split(self, left: Array, right: Array) -> Array:
        """Returns the point at which to cut each panel in two."""
        return middle_of(left, right)

    def knots(self, low: Array, high: Array) -> Array:
        """Returns the rising ends of the first panels, as [panels + 1, *batch], which cover [low, high]."""
        end = jnp.maximum(next_up(high) if self.law.has_atoms else high, low)
        return clamp(along_new_axis(_FIRST_KNOTS, low), low, end)

    def count_listed(self) -> int:
        """Returns how many candidates for atoms the law lists at a time."""
        return len(self.law.atoms(jnp.zeros(self.law.batch_shape, self.law.dtype)))

    @property
    def rounds(self) -> int:
        """The most rounds that the adaptive search may take."""
        return _ROUNDS[is_double(self.law)] + 2 * sum(group.size for group in independent_of(self.law).groups)

    @property
    def logs_kept(self) -> int:
        """How many values `keep` gives for each panel."""
        return NODES

    def integrate(
        self,
        integrand: adaptive.Integrand,
        knots: Array,
        log_floor: Array,
        centre: Array | float = 0.0,
        logs_kept: int | None = None,
    ) -> adaptive.Integral:
        """Returns the adaptive integral of `integrand` from the first of the `knots` to the last.

        The first panels are all visited, from `centre` outward. `log_floor` is [entries, *batch], and an
        integral under it needs no relative accuracy. `logs_kept` replaces the property of that name.
        """
        distances = jnp.minimum(jnp.abs(knots[:-1] - centre), jnp.abs(knots[1:] - centre))
        log_bounds = _UNSEEN - jnp.minimum(distances, _UNSEEN / 2)
        return adaptive.integrate(
            integrand,
            knots,
            log_bounds,
            log_floor,
            self.rounds,
            self.logs_kept if logs_kept is None else logs_kept,
        )


class Line(Panels):
    """The panels of a law with a density, which are split at atoms and at the ends of components' supports.

    Its nodes leave out any atom at the left end, whose log mass comes last in the logs of a draw.
    """

    def _at(self, left: Array, right: Array, places: np.ndarray, *rows: np.ndarray) -> Nodes:
        weights, *last_terms = (by_node(x, left) for x in rows)
        points, log_speeds = point_at(left[:, None], right[:, None], by_node(places, left))
        return Nodes(points, log_speeds, weights, tuple(last_terms), *grain_of(left, right))._replace(
            places=by_node(places, left)
        )

    def nodes(self, left: Array, right: Array) -> Nodes:
        return self._at(left, right, PLACES, WEIGHTS, *TO_TERMS[-2:])

    def nodes_again(self, left: Array, right: Array) -> Nodes:
        """Returns Gauss's nodes, since a derivative may have no limit at an end. The ends have no weight."""
        return self._at(left, right, np.r_[0, (1 + _GAUSS[0]) / 2, 1], np.pad(_GAUSS[1] / 2, 1))

    def split(self, left: Array, right: Array) -> Array:
        middle = middle_of(left, right)
        ends = independent_of(self.law).by_member(lambda member, _: member.support(), middle)
        atoms = [self.law.atoms(middle)] if self.law.has_atoms else []
        return nearest_inside(jnp.concatenate([*ends, *atoms]), left, right, middle)

    @property
    def rounds(self) -> int:
        if not self.law.has_atoms:
            return super().rounds
        return super().rounds + self.count_listed() * (4 if Trait.COUNTS in self.law.traits else 2)

    @property
    def logs_kept(self) -> int:
        return NODES + self.law.has_atoms

    def sampler(self, record: Record) -> PanelSampler:
        return by_panel(self._draw, record)

    def _draw(self, left: Array, right: Array, logs: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        y, is_final = (
            saturate(point_at(left, right, invert_panel(logs[:NODES], u))[0]),
            grain_of(left, right)[0],
        )
        y = jnp.where((y == 0) & (left == 0), smallest(y), y)  # as any draw that underflows
        if not self.law.has_atoms:
            return y, jnp.where(is_final, left, y), jnp.where(is_final, right, y)
        start, end, parts = next_up(left), next_down(right), logs + log(along_new_axis(np.r_[WEIGHTS, 1], y))
        is_atom = v < share(parts[-1], log_sum(parts))
        y = jnp.where(is_atom, left, clamp(y, start, end))
        is_final &= ~is_atom & (start < end)
        return y, jnp.where(is_final, start, y), jnp.where(is_final, end, y)


class Lattice(Panels):
    """The panels of a count. One has an accurate quadrature if it has up to 16 numbers, or a power of 2."""

    @staticmethod
    def _rows(left: Array, right: Array) -> tuple[Array, Array]:
        """Returns how many whole numbers a panel has, and the row of the table for at least as many."""
        count = saturate(saturate(right) - saturate(left))
        rows = jnp.frexp(jnp.maximum(count, NODES) - 1)[1] - 4
        return count, jnp.minimum(rows, len(LatticeQuadrature.table().offsets) - 1)

    def nodes(self, left: Array, right: Array) -> Nodes:
        table, (count, rows) = LatticeQuadrature.table(), self._rows(left, right)
        offsets, weights, *last_terms = (
            jnp.moveaxis(jnp.asarray(x, left.dtype)[rows], -1, 1)
            for x in (table.offsets, table.weights, *table.last_terms.swapaxes(0, 1))
        )
        (is_final, grain), size = grain_of(left, right), offsets[:, -1] + 1
        full = jnp.maximum(count, NODES)
        points = saturate(left)[:, None] + jnp.round(offsets * (full / size)[:, None])
        weights = jnp.where(by_node(np.arange(NODES), left) < count[:, None], weights, 0)
        is_last, last = by_node(np.arange(NODES), left) == NODES - 1, saturate(right - 1)[:, None]
        points = jnp.where(is_last, last, jnp.minimum(points, last))
        is_coarse = sizes_of(left, right)[1] * epsilon(left) > 1  # not every whole number is a float
        is_final, grain = jnp.where(is_coarse, is_final, count <= 1), jnp.where(is_coarse, grain, 0)
        is_unsure = (full != size) & (count * epsilon(count) < 1) & ~is_final
        return Nodes(points, log(full)[:, None], weights, tuple(last_terms), is_final, grain, is_unsure)

    def split(self, left: Array, right: Array) -> Array:
        """Returns a point at which to cut each panel, so that the part nearer to 0 has 2**j numbers."""
        start, sign = jnp.where(right > 0, left, right), jnp.where(right > 0, 1, -1)
        distance = jnp.maximum(jnp.abs(middle_of(left, right) - start), 1)
        step = jnp.ldexp(jnp.ones_like(left), jnp.frexp(distance * 0.7)[1])
        return clamp(start + sign * step, left, right)

    def knots(self, low: Array, high: Array) -> Array:
        start, end = jnp.ceil(low), jnp.maximum(jnp.floor(high) + 1, next_up(high))
        return clamp(along_new_axis(4 * _FIRST_KNOTS, low), start, jnp.maximum(start, end))

    @property
    def rounds(self) -> int:
        return 2 * _ROUNDS[is_double(self.law)]

    def sampler(self, record: Record) -> PanelSampler:
        return by_panel(self._draw, record)

    def _draw(self, left: Array, right: Array, logs: Array, u: Array, _: Array) -> tuple[Array, Array, Array]:
        (count, rows), values = self._rows(left, right), share(logs, logs.max(0))
        to_integral = jnp.asarray(LatticeQuadrature.table().to_integral, left.dtype)[rows]
        terms = (jnp.moveaxis(to_integral, (-2, -1), (0, 1)) * values).sum(1)
        is_there = along_new_axis(np.arange(NODES), left) < count
        exact = invert_rows(jnp.where(is_there, values, 0), u).astype(left.dtype)
        y = left + jnp.where(count <= NODES, exact, jnp.floor(count * invert_terms(terms, u)))
        return y, y, y


class Listed(Panels):
    """The panels of any other law with only atoms. Their nodes are the atoms listed from the left end.

    A long count has more atoms than one list holds.
    """

    is_smooth = False

    def nodes(self, left: Array, right: Array) -> Nodes:
        atoms = jnp.sort(self.law.atoms(left), 0).swapaxes(0, 1)
        left, last = saturate(left), saturate(next_down(right))[:, None]
        is_new = jnp.concatenate([jnp.ones_like(atoms[:, :1], bool), atoms[:, 1:] != atoms[:, :-1]], 1)
        is_inside = is_new & (left[:, None] <= atoms) & (atoms <= last)
        points = jnp.concatenate([left[:, None], jnp.where(is_inside, atoms, left[:, None]), last], 1)
        weights = jnp.pad(is_inside.astype(left.dtype), [(0, 0), (1, 1)] + [(0, 0)] * (left.ndim - 1))
        return Nodes(
            points, jnp.zeros_like(last), weights, (), grain_of(left, right)[0], jnp.zeros_like(left)
        )

    def knots(self, low: Array, high: Array) -> Array:
        return jnp.stack([low, jnp.maximum(next_up(high), low)])

    @property
    def rounds(self) -> int:
        return 64

    @property
    def logs_kept(self) -> int:
        return 2 * (self.count_listed() + 2)

    def keep(self, nodes: Nodes, logs: Array) -> Array:
        return jnp.concatenate([logs + nodes.log_weights, nodes.points], 1)

    def sampler(self, record: Record) -> PanelSampler:
        logs, atoms = (jnp.moveaxis(lax.collapse(x, 0, 2), 0, -1) for x in jnp.split(record.logs, 2, 1))
        pick = choose(share(logs, logs.max(-1, keepdims=True)))

        def draw(stream: Stream, draws: Array) -> tuple[Array, Array, Array]:
            y = take(atoms, pick(*stream.pairs(draws, atoms.shape[:-1], atoms.dtype)))
            return y, y, y

        return draw


def panels_for(law: Family) -> Panels:
    """Returns the kind of `Panels` that suits a law of Y."""
    return (Line if law.has_density else Lattice if law.is_whole else Listed)(law)
