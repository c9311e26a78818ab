"""The average over a shared factor: a sum if it is discrete, and otherwise an integral over its normal score.

A node is a value of the variable of summation: an atom, or a normal score.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.continuous.symmetric import Normal
from jaxtos._families.derived.copula import level_of_score
from jaxtos._families.discrete.lattice import LISTED_ATOMS
from jaxtos._families.family import Family
from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import with_derivative
from jaxtos._jax.fusion import materialize
from jaxtos._jax.loops import refine_if
from jaxtos._jax.node import Node
from jaxtos._law.factor import scores
from jaxtos._law.factor.scores import OfScores, Survey
from jaxtos._law.gradient import with_reparameterised_gradient
from jaxtos._numerics.choice import choose, take
from jaxtos._numerics.floats import epsilon, finite_or, is_double, number_or
from jaxtos._numerics.logspace import log_add, log_sum, safe_log, share
from jaxtos._numerics.quadrature import adaptive
from jaxtos._numerics.quadrature.chebyshev import NODES, invert_panel
from jaxtos._numerics.random import Level, Stream

PAGE_NODES = 2 * NODES
# Scores at which to look for the ends of a support. The outer pairs are past where a bounded factor ends.
_PROBES = np.array([-4000, -1000, -40, -12, -6, -3, -1.5, -0.7, 0, 0.6, 1.4, 3, 6, 12, 40, 1000, 4000])


class Quadrature(NamedTuple):
    """The nodes of a sum over the factor and their log weights, as [pages, nodes, *shape].

    A discrete factor has its heaviest atoms first. Nothing here has a derivative.
    """

    nodes: Array
    log_weights: Array
    log_bounds: Array  # each page's weight, if that bounds its part in the sum

    def sum_in_units_of(self, log_unit: Array, log_term: Callable[[Array], Array]) -> Array:
        """Returns the weighted sum of each entry of `exp(log_term(nodes))`, divided by `exp(log_unit)`.

        The result has the shape of `log_unit`, [entries, *shape]. A NaN term counts as zero.
        """

        def of_page(row: Array) -> Array:
            nodes, log_weights = (lax.dynamic_index_in_dim(x, row, keepdims=False) for x in self[:2])
            logs = number_or(log_term(nodes), -jnp.inf).reshape(-1, *nodes.shape)
            return share(
                jnp.where(log_weights > -jnp.inf, logs + log_weights, -jnp.inf), log_unit[:, None]
            ).sum(1)

        is_needed = (self.log_bounds > -jnp.inf).any(range(1, self.log_bounds.ndim))
        return adaptive.add_up(of_page, is_needed, jnp.zeros_like(log_unit))


class Factor(Node):
    """The law of the factor, with the way to sum or integrate over it."""

    law: Family

    @abstractmethod
    def at(self, nodes: Array) -> tuple[Array, Array]:
        """Returns the factor's values at the nodes, and zeros with the derivative of their log weights."""

    @abstractmethod
    def survey(self, integrand: OfScores, log_floor: Array) -> Survey | None:
        """Returns the `scores.survey` of the integrand, or None if the nodes are known with no search."""

    @abstractmethod
    def quadrature(self, survey: Any, like: Array) -> Quadrature:
        """Returns the nodes and weights of a sum for each element of `like`, from what `survey` gave."""

    @abstractmethod
    def posterior(
        self, survey: Survey | None, integrand: OfScores, like: Array
    ) -> Callable[[Stream, Array], Array]:
        """Returns a function that draws nodes in proportion to their weight times the integrand.

        It takes a stream and a vector of draw indices, and gives [draws, *like.shape]. The integrand's
        `survey` saves work if it is at hand.
        """

    @abstractmethod
    def span(self, ends: Callable[[Array], tuple[Array, Array]], like: Array) -> tuple[Array, Array]:
        """Returns the least start and the greatest end of the intervals `ends(nodes)` over the factor.

        Both have the shape of `like`. An end that is NaN is ignored.
        """

    @abstractmethod
    def log_bound(self, survey: Any) -> Array:
        """Returns an upper bound on the log of an average of probabilities that missed its accuracy."""

    def log_left_out(self) -> Array:
        """The log probability of the factor's values that `quadrature` omits and no survey's error covers."""
        return self.law.constant(-jnp.inf)

    def add_up(
        self, quadrature: Quadrature, log_term: Callable[[Array], Array], entries: int = 1
    ) -> tuple[Array, Array]:
        """Returns the log of the weighted sum of each entry of `exp(log_term(nodes))`, and each term's log.

        The sums are [entries, *shape], and the terms [pages, entries, nodes, *shape]. A page that cannot
        matter is skipped. A sum is NaN if the nodes that the quadrature omits could matter.
        """
        shape, nothing = quadrature.nodes.shape[1:], self.law.constant(-jnp.inf)
        none = jnp.full((entries, *shape), nothing)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def terms(nodes: Array, log_weights: Array) -> tuple[Array, Array]:
            logs = log_term(nodes).reshape(none.shape)
            return jnp.where(log_weights == nothing, nothing, logs + log_weights), finite_or(logs, 0).max(
                (0, 1)
            )

        def add_page(state: tuple[Array, Array], page: Quadrature) -> tuple[tuple[Array, Array], Array]:
            log_total, log_ceiling = state  # a density is taken not to rise far over what it has reached
            negligible = log_total.min(0) + 2 * math.log(epsilon(none)) - log_ceiling
            is_needed = lax.stop_gradient(page.log_bounds > negligible)
            logs, highest = refine_if(
                is_needed, lambda: terms(*page[:2]), (none, jnp.zeros_like(log_ceiling))
            )
            return (
                log_add(log_total, log_sum(logs, 1)),
                jnp.maximum(log_ceiling, lax.stop_gradient(highest)),
            ), logs

        (log_total, log_ceiling), logs = loops.scan(
            add_page, (none[:, 0], jnp.zeros_like(none[0, 0])), quadrature
        )
        reference = finite_or(log_total - log_ceiling, 0)
        is_whole = self.log_left_out() <= reference + math.log(adaptive.MOST_ERROR[is_double(none)] / 10)
        return jnp.where(is_whole, log_total, jnp.nan), logs


class DiscreteFactor(Factor):
    """A factor with no density. Its nodes are its atoms, and their weights are their masses."""

    def at(self, nodes: Array) -> tuple[Array, Array]:
        log_mass = finite_or(self.law.log_between(nodes, nodes), 0)
        z = (
            with_derivative(nodes, lambda z, law: law.quantile_tangent(z), self.law)
            if self.law.breakpoints()
            else nodes
        )
        return z, log_mass - lax.stop_gradient(log_mass)

    def survey(self, integrand: OfScores, log_floor: Array) -> None:
        return None

    def _atoms(self) -> tuple[Array, Array]:
        """Returns the atoms in rising order on a first axis, and their log masses.

        A count lists only those around its median. An atom that is listed again has no mass.
        """
        law = lax.stop_gradient(self.law)
        start = jnp.broadcast_to(law.support()[0], law.batch_shape)
        if law.is_searched:
            start = jnp.maximum(start, law.quantile(Level.of(law.constant(0.5))) - LISTED_ATOMS // 2)
        atoms = jnp.sort(law.atoms(start), axis=0)
        repeats = jnp.concatenate([jnp.zeros_like(atoms[:1], bool), atoms[1:] == atoms[:-1]])
        return atoms, jnp.where(repeats, -jnp.inf, law.log_between(atoms, atoms))

    def quadrature(self, survey: None, like: Array) -> Quadrature:
        atoms, log_masses = self._atoms()
        minus_logs, atoms = lax.sort([-log_masses, atoms], 0)
        padding = [(0, -len(atoms) % (size := min(len(atoms), PAGE_NODES)))] + [(0, 0)] * (atoms.ndim - 1)
        log_masses = jnp.pad(-minus_logs, padding, constant_values=-jnp.inf)
        atoms = jnp.where(log_masses == -jnp.inf, atoms[0], jnp.pad(atoms, padding))

        def in_pages(x: Array) -> Array:
            x = x.reshape(-1, size, *(1,) * (like.ndim + 1 - x.ndim), *x.shape[1:])
            return jnp.broadcast_to(x, (len(x), size, *like.shape))

        return Quadrature(in_pages(atoms), in_pages(log_masses), in_pages(log_masses)[:, 0])

    def log_bound(self, survey: None) -> Array:
        return self.log_left_out() - math.log(adaptive.MOST_ERROR[is_double(self.law)] / 20)

    def log_left_out(self) -> Array:
        law = lax.stop_gradient(self.law)
        if not law.is_searched:
            return super().log_left_out()
        atoms, log_masses = self._atoms()
        outside = law.masses(atoms[0], atoms[-1])
        missing = -jnp.expm1(log_sum(log_masses))  # between them, if the lists of several laws are joined
        return log_add(log_add(outside.below, outside.above), safe_log(missing - 64 * epsilon(missing)))

    def posterior(
        self, survey: Survey | None, integrand: OfScores, like: Array
    ) -> Callable[[Stream, Array], Array]:
        _, log_terms = self.add_up(
            quadrature := self.quadrature(None, like), lambda nodes: integrand(nodes, like - jnp.inf)[0]
        )
        nodes, logs = (
            jnp.moveaxis(lax.collapse(x, 0, 2), 0, -1) for x in (quadrature.nodes, log_terms[:, 0])
        )
        pick = choose(share(logs, logs.max(-1, keepdims=True)))
        return lambda stream, draws: take(nodes, pick(*stream.pairs(draws, nodes.shape[:-1], nodes.dtype)))

    def span(self, ends: Callable[[Array], tuple[Array, Array]], like: Array) -> tuple[Array, Array]:
        starts, stops = ends(lax.collapse(self.quadrature(None, like).nodes, 0, 2))
        return number_or(starts, jnp.inf).min(0), number_or(stops, -jnp.inf).max(0)


def _log_weight(_: Array, inputs: tuple[Family, Array]) -> Array:
    """The log density or mass at z, as the surrogate of `with_derivative`."""
    law, z = inputs
    log_density = law.log_density(z)
    if law.has_atoms:
        log_density = jnp.where((log_mass := law.log_between(z, z)) > -jnp.inf, log_mass, log_density)
    return finite_or(log_density, 0)


class ContinuousFactor(Factor):
    """A factor with a density. Its nodes are normal scores, which its quantile function maps to values.

    It may have atoms too, over which that function is flat.
    """

    def at(self, nodes: Array) -> tuple[Array, Array]:
        """Returns the factor's quantiles at these normal scores, and zeros of the same shape.

        If the law has `breakpoints`, the quantiles carry the derivative by its parameters. Otherwise the
        zeros carry that of the log density.
        """
        law, fixed = self.law, lax.stop_gradient(self.law)
        if isinstance(fixed, Normal):  # as in a Gaussian copula; it is its own score
            z = materialize(fixed.loc + fixed.scale * nodes)
        else:
            z = fixed.quantile(level_of_score(nodes))
        if law.breakpoints():
            return with_reparameterised_gradient(z, law, "an average over a factor"), jnp.zeros_like(z)
        return z, with_derivative(jnp.zeros_like(z), _log_weight, (law, z), is_exact=True)

    def survey(self, integrand: OfScores, log_floor: Array) -> Survey:
        return scores.survey(integrand, log_floor)

    def log_bound(self, survey: Survey) -> Array:
        return survey.log_bound

    def quadrature(self, survey: Survey, like: Array) -> Quadrature:
        left, right, *_ = survey.record
        both = scores.nodes_of(left, right), scores.log_weights_of(left, right)
        nodes, log_weights = (x.reshape(-1, PAGE_NODES, *like.shape) for x in both)
        return Quadrature(
            nodes, log_weights, jnp.where(left < right, self.law.constant(jnp.inf), -jnp.inf)[::2]
        )

    def add_up(
        self, quadrature: Quadrature, log_term: Callable[[Array], Array], entries: int = 1
    ) -> tuple[Array, Array]:
        """Returns what `Factor.add_up` does, with a NaN term as zero, since the survey's error covers it."""
        return super().add_up(quadrature, lambda nodes: number_or(log_term(nodes), -jnp.inf), entries)

    def posterior(
        self, survey: Survey | None, integrand: OfScores, like: Array
    ) -> Callable[[Stream, Array], Array]:
        survey = self.survey(integrand, jnp.full_like(like, -jnp.inf)[None]) if survey is None else survey
        left, right, log_masses, _, logs = (jnp.moveaxis(x, 0, -1) for x in survey.record[:-1])
        pick = choose(share(log_masses, log_masses.max(-1, keepdims=True)))

        def draw(stream: Stream, draws: Array) -> Array:
            panel = pick(*stream.pairs(draws, like.shape, like.dtype))
            own = number_or(jax.vmap(take, (0, None))(logs, panel), -jnp.inf)
            place = invert_panel(own, stream.uniform(2, draws, like.shape, like.dtype))
            return take(left, panel) + (take(right, panel) - take(left, panel)) * place

        return draw

    def span(self, ends: Callable[[Array], tuple[Array, Array]], like: Array) -> tuple[Array, Array]:
        """Returns the least start and the greatest end of `ends(nodes)`, as seen at the scores `_PROBES`.

        An end that moves with the factor is infinite, unless over those it is monotone and settles.
        """

        def least(x: Array) -> Array:
            steps, found = jnp.diff(lax.stop_gradient(x), axis=0), number_or(x, jnp.inf).min(0)
            is_monotone = ~(steps > 0).any(0) | ~(steps < 0).any(0)
            return jnp.where(is_monotone & ((x == found).sum(0) > 1), found, -jnp.inf)

        starts, stops = ends(along_new_axis(_PROBES, like) + jnp.zeros_like(like))
        return least(starts), -least(-stops)
