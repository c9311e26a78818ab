"""The law of Y for components that are independent given a factor: each answer is an average over it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.components import moving_supports
from jaxtos._families.family import Family, Trait
from jaxtos._jax.chunks import map_points
from jaxtos._jax.compiling import depends_on
from jaxtos._jax.derivatives import nan_derivative_where, with_derivative
from jaxtos._jax.node import static
from jaxtos._law.factor.nodes import BLOCK_NODES, ContinuousFactor, DiscreteFactor, Factor
from jaxtos._law.independent import keeps_rules, law_of
from jaxtos._law.request import Request
from jaxtos._numerics import peaks
from jaxtos._numerics.floats import finite_or, is_double
from jaxtos._numerics.logspace import log_sum, safe_log, share, tails_from_smaller
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.random import Level, Stream
from jaxtos._rules.order import OrderLaw, both_tails

_MOVING_ATOMS = (
    "components: fn gives a component whose atoms move with the factor, which jaxtos cannot average. "
    "For a shock that several parts share, make it a component of its own and name it in a Rank."
)

# `question(law, *points)` gives a log for the law given the factor, and the components' weights behind it.
Question = Callable[..., tuple[Array, Any]]


def _may_hide_mass(weights: Any, nodes: Array) -> Array:
    """For an event to be possible only between two nodes, one weight must appear there and one vanish."""
    appears = vanishes = jnp.zeros(nodes[1:].shape, bool)
    for x in jax.tree.leaves(weights):
        is_zero = jnp.broadcast_to(x == -jnp.inf, jnp.broadcast_shapes(x.shape, (1, *nodes.shape))).reshape(
            -1, *nodes.shape
        )
        appears |= (is_zero[:, :-1] & ~is_zero[:, 1:]).any(0)
        vanishes |= (~is_zero[:, :-1] & is_zero[:, 1:]).any(0)
    return appears & vanishes


def _between(law: OrderLaw, low: Array, high: Array) -> tuple[Array, Any]:
    return law.combine(weights := law.weights_over(low, high), False), weights


def _density(law: OrderLaw, x: Array) -> tuple[Array, Any]:
    return law.combine(weights := law.weights_at(x), True), weights


def _tail(law: OrderLaw, x: Array, is_upper: Array) -> tuple[Array, Any]:
    weights = law.weights_at(x)
    halves = [
        jax.tree.map(lambda x: jnp.where(is_upper, x[:, 1], x[:, 0]), both_tails(own)) for own in weights
    ]
    return law.combine(halves, False), halves


def _in_window(
    law: Any, low: Array, high: Array, is_point: Array, *, is_open: tuple[bool, bool]
) -> tuple[Array, Any]:
    weights, is_density, log_weight = law.weigh(low, high, is_open)
    # A mass and a density cannot be added: where Y has an atom, a density counts for nothing.
    return jnp.where(is_density == is_point, log_weight, jnp.where(is_point, jnp.nan, -jnp.inf)), weights


class Averaged(Family):
    """It answers as an `OrderLaw` or a `JointRanks` does. An answer that missed its accuracy is NaN."""

    factor: Factor
    request: Request
    typical: Any  # the law at one value of the factor, for its structure
    has_gaps: bool = static()
    log_floor: Array | None = None  # in a search: a mass that is known only to be under this counts as zero

    @staticmethod
    def of(request: Request) -> "Averaged":
        assert request.dependence
        prior = jax.tree.map(jnp.asarray, request.dependence.factor).build()
        z = jnp.broadcast_to(prior.interior(), request.batch_shape)

        def given(z: Array) -> Any:
            return law_of(request.given(z).stacks, request.k)

        def atoms(z: Array) -> list[Array]:
            return [x for part in given(z).parts if Trait.ATOMS in part.traits for x in part.breakpoints()]

        typical = given(z)
        if Trait.ATOMS in typical.traits and depends_on(atoms, z):
            raise TypeError(_MOVING_ATOMS)
        can_jump = prior.has_atoms or prior.may_have_gaps()
        has_gaps = can_jump and depends_on(lambda z: moving_supports(given(z)), z)
        factor = (ContinuousFactor if prior.has_density else DiscreteFactor)(prior)
        return Averaged(factor, request, typical, has_gaps)

    parts = property(lambda self: (self.typical,))
    traits = property(lambda self: self.typical.traits | Trait.SEARCHED)  # type: ignore[assignment]
    batch_shape = property(lambda self: self.request.batch_shape)
    groups = property(lambda self: self.typical.groups)
    n = property(lambda self: self.typical.n)
    depth = property(lambda self: self.typical.depth)
    point_width = property(lambda self: BLOCK_NODES * self.typical.point_width)

    @property
    def mass_error(self) -> float:
        return peaks.AIM[is_double(self)] if isinstance(self.factor, ContinuousFactor) else 0.0

    def is_cheap(self, batch: tuple[int, ...]) -> bool:
        return False

    def tuned_for_launch(self, sites: int) -> AbstractContextManager[Any]:
        return contextlib.nullcontext()

    def may_have_gaps(self) -> bool:
        return self.has_gaps or super().may_have_gaps()

    def is_valid(self) -> Array:
        assert self.request.dependence
        return (
            jax.tree.map(jnp.asarray, self.request.dependence.factor).is_valid() & self.factor.law.is_valid()
        )

    def atoms(self, low: Array) -> Array:
        return self.typical.atoms(low)

    def given(self, nodes: Array) -> tuple[Request, Array, Array]:
        """The request at those nodes, the factor's values, and zeros with the derivative of its weights."""
        z, score = self.factor.at(nodes)
        return self.request.given(jnp.broadcast_to(z, nodes.shape)), z, score

    def _ask(self, question: Question, nodes: Array, points: Sequence[Array]) -> tuple[Array, Any]:
        request, _, score = self.given(nodes)
        law = law_of(request.stacks, request.k)
        logs, weights = question(law, *points)
        return jnp.where(keeps_rules(request.stacks, request.k, law), logs + score, jnp.nan), weights

    def _survey(self, question: Question, points: Sequence[Array], like: Array) -> peaks.Integral | None:
        fixed, points = lax.stop_gradient((self, points))

        def integrand(nodes: Array) -> tuple[Array, Array]:
            logs, weights = fixed._ask(question, nodes, points)
            return logs, _may_hide_mass(weights, nodes)

        return fixed.factor.survey(integrand, like)

    def _add_up(self, survey: Any, question: Question, points: Any, like: Array, leading: int = 0) -> Any:
        rule = self.factor.rule(survey, like)
        return *self.factor.add_up(rule, lambda nodes: self._ask(question, nodes, points)[0], leading), rule

    def _average(self, question: Question, points: Sequence[Array], like: Array) -> tuple[Any, Array]:
        """A survey has the value already, so its nodes are visited again for a derivative alone."""
        if (survey := self._survey(question, points, like)) is None:
            return None, self._add_up(None, question, points, like)[0]

        def again(value: Array, inputs: tuple[Averaged, Any, peaks.Integral]) -> Array:
            law, points, survey = inputs
            log_total = law._add_up(survey, question, points, lax.stop_gradient(value))[0]
            return nan_derivative_where(survey.has_jump | jnp.isnan(value), log_total)  # a jump may move

        return survey, with_derivative(survey.log_total, again, (self, points, survey), is_exact=True)

    def _like(self, *points: Array) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(self.batch_shape, *(x.shape for x in points)), self.dtype)

    def _answer(self, question: Question, *points: Array) -> Array:
        def answer(*points: Array) -> Array:
            survey, logs = self._average(question, points, self._like(*points))
            if self.log_floor is None:
                return logs
            return jnp.where(
                jnp.isnan(logs) & (self.factor.log_bound(survey) < self.log_floor), -jnp.inf, logs
            )

        return map_points(answer, points, self.batch_shape, self.point_width)

    def weigh(self, low: Array, high: Array, is_open: tuple[bool, bool]) -> tuple[Any, Any, Array]:
        """The survey of the window stands for the weights."""
        law, is_point = lax.stop_gradient(self), jnp.zeros(self.batch_shape, bool)
        if self.has_density and not any(is_open):
            request = law.given(self._like())[0] if self.has_atoms and self.factor.law.has_density else None
            typical = law_of(request.stacks, request.k) if request else law.typical
            is_point |= typical.weigh(*lax.stop_gradient((low, high)), is_open)[1]
        question = functools.partial(_in_window, is_open=is_open)
        survey, log_weight = self._average(question, (low, high, is_point), self._like())
        return survey, is_point, _exact_if(all(is_open), log_weight)

    def posterior(
        self, survey: Any, *window: Array, is_open: tuple[bool, bool]
    ) -> Callable[[Stream, Array], Array]:
        """Draws nodes, given the window: its `low`, `high` and `is_point`."""
        _, log_terms, rule = self._add_up(
            survey, functools.partial(_in_window, is_open=is_open), window, self._like()
        )
        return self.factor.posterior(rule, log_terms)

    def _span(self, support: Callable[[Family], tuple[Array, Array]]) -> tuple[Array, Array]:
        def ends(nodes: Array) -> Any:
            request = self.given(nodes)[0]
            law = law_of(request.stacks, request.k)
            return [
                jnp.where(keeps_rules(request.stacks, request.k, law), x + jnp.zeros_like(nodes), jnp.nan)
                for x in support(law)
            ]

        return self.factor.span(ends, self._like())

    def support(self) -> tuple[Array, Array]:
        return lax.stop_gradient(self)._span(lambda law: law.support())

    def moving_support(self) -> tuple[Array, Array]:
        return self._span(lambda law: law.moving_support())

    def log_between(self, low: Array, high: Array) -> Array:
        return self._answer(_between, low, high)

    def search(
        self, low: Array, high: Array, level: Level, log_mass: Array, *rest: Any, **options: Any
    ) -> Array:
        """A trial point may lie too far out to be averaged. It is enough to know that it is past the root."""
        law = self.replace(log_floor=finite_or(level.log_p + log_mass, 0).min())
        return Family.search(law, low, high, level, log_mass, *rest, **options)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        is_upper = along_new_axis([0, 1], self._like(x)) == 1
        return tails_from_smaller(*self._answer(_tail, x, is_upper))

    def log_density(self, x: Array) -> Array:
        if not self.request.k.event_shape:
            return self._answer(_density, x)
        return self._answer(
            lambda law, *ranks: law.weigh_point(jnp.stack(ranks, -1)), *jnp.unstack(x, axis=-1)
        )

    def log_density_by(self, x: Array, member: Array) -> Array:
        return self._answer(lambda law, x, i: (law.log_density_by(x, i), law.weights_at(x)), x, member)

    def log_atom_by(self, x: Array, member: Array) -> Array:
        return self._answer(lambda law, x, i: (law.log_atom_by(x, i), []), x, member)

    def log_noise(self, x: Array) -> Array:
        survey = self._survey(lambda law, x: (jnp.add(*law.log_tails(x)), []), [x], self._like(x))
        return self._add_up(survey, lambda law, x: (law.log_noise(x), []), [x], self._like(x))[0]

    def _total_and_shares(
        self, guide: Question, points: Sequence[Array], parts: Callable[..., Any]
    ) -> tuple[Array, Array]:
        def by_member(law: OrderLaw, *points: Array) -> tuple[Array, Any]:
            log_total, shares = parts(law, *points)
            return log_total + safe_log(shares), []

        survey, members = (
            self._survey(guide, points, like := self._like(*points)),
            sum(x.size for x in self.groups),
        )
        logs = self._add_up(survey, by_member, points, like, members)[0]
        if survey is not None:
            logs = nan_derivative_where(
                survey.has_jump, jnp.where(jnp.isnan(survey.log_total), jnp.nan, logs)
            )
        return log_sum(logs), share(logs, log_sum(logs))

    def density_and_shares(self, x: Array) -> tuple[Array, Array]:
        return self._total_and_shares(_density, [x], lambda law, x: law.density_and_shares(x))

    def tie_shares(self, x: Array) -> Array:
        def parts(law: OrderLaw, x: Array, _: Array) -> tuple[Array, Array]:
            return law.log_between(x, x), law.tie_shares(x)

        return self._total_and_shares(_between, [x, x], parts)[1]

    def shares_at_point(self, weights: Any, x: Array) -> Array:
        return self.density_and_shares(x)[1]


def _exact_if(is_certain: bool, log_mass: Array) -> Array:
    """The whole line has the mass 1, unless there is no law."""
    return jnp.where(jnp.isnan(log_mass), jnp.nan, jnp.zeros_like(log_mass)) if is_certain else log_mass
