"""The law of Y for components that are independent given a factor Z.

Every probability or density of Y is the mean over Z of the same quantity for independent components. So an
`Averaged` law wraps the law of any rule: it poses a `Question` to that law at many values of Z, and adds up
the answers. For a continuous Z, a first pass (the survey) finds where the integrand has its mass. A
derivative then reuses the survey's nodes. An answer that missed its accuracy is NaN.

Nodes lie on a first axis, before the shape of the points.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._families.intervals import OpenEnds
from jaxtos._families.traits import Trait
from jaxtos._jax.chunks import map_points
from jaxtos._jax.derivatives import flag_movement, nan_derivative_where, spoil_derivative, with_derivative
from jaxtos._jax.fusion import reduce_at_once
from jaxtos._jax.loops import refine_if
from jaxtos._jax.node import static
from jaxtos._law.deciding.law import Decision
from jaxtos._law.factor import scores
from jaxtos._law.factor.nodes import PAGE_NODES, Factor
from jaxtos._law.integrals.floors import Integrated
from jaxtos._law.orders.event import Ordered
from jaxtos._law.request import Request
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.quadrature.adaptive import AIM
from jaxtos._numerics.random import Stream
from jaxtos._rules.independent import independent_of
from jaxtos._rules.joint.law import density_question
from jaxtos._rules.window_law import Window, WindowLaw

Survey = scores.Survey | None  # a discrete factor needs none, and a stored problem keeps none

# `question(law, *points)` gives a log for the law given the factor, and the components' weights behind it.
# It may give several logs, its entries, on a first axis. The last is then the greatest.
Question = Callable[..., tuple[Array, object]]


@runtime_checkable
class Floored(Protocol):
    """A question that is itself an integral, and is quicker if it is told how small an entry may be left."""

    def with_floor(self, log_floor: Array) -> Question:
        """Returns the same question, which needs no relative accuracy in a log under `log_floor`."""


_APPEARS, _VANISHES = np.int8(1), np.int8(2)  # bits


def _may_hide_mass(weights: object, nodes: Array) -> Array:
    """Returns, for each pair of neighbouring nodes, whether an event impossible at both may occur between.

    That needs one weight to become nonzero between them, and another to become zero.
    """
    changes = jnp.zeros(nodes[1:].shape, np.int8)
    for x in jax.tree.leaves(weights):
        is_zero = jnp.broadcast_to(x == -jnp.inf, jnp.broadcast_shapes(x.shape, (1, *nodes.shape))).reshape(
            -1, *nodes.shape
        )
        before, after = is_zero[:, :-1], is_zero[:, 1:]
        change = jnp.where(before == after, np.int8(0), jnp.where(before, _APPEARS, _VANISHES))
        changes |= reduce_at_once(lax.bitwise_or, change, 0, [0])
    return changes == _APPEARS | _VANISHES


def _in_window(
    law: WindowLaw, low: Array, high: Array, is_point: Array, *, is_open: OpenEnds
) -> tuple[Array, object]:
    """Returns the log weight of the window and the components' weights, as a `Question` does.

    `is_point` says where the average is one of densities and not of masses.
    """
    weights, is_density, log_weight = law.weigh(low, high, is_open)
    weights = weights.members if isinstance(weights, Decision | Ordered) else weights
    # A mass and a density cannot be added: where Y has an atom, a density counts for nothing.
    return jnp.where(is_density == is_point, log_weight, jnp.where(is_point, jnp.nan, -jnp.inf)), weights


class Averaged(Integrated, WindowLaw[Survey]):
    """The law of Y whose masses and densities are means over `factor` of those of the request's rule."""

    factor: Factor
    request: Request
    typical: WindowLaw  # the law at one value of the factor, for its structure
    has_gaps: bool = static()
    member_map: Callable[[Family], Family] | None = static(default=None)  # see `map_members`

    @property
    def parts(self) -> tuple[WindowLaw]:
        return (self.typical,)

    @property
    def traits(self) -> Trait:
        return self.typical.traits | Trait.SEARCHED | Trait.AVERAGED

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.request.batch_shape

    @property
    def point_width(self) -> int:
        return PAGE_NODES * self.typical.point_width

    @property
    def mass_error(self) -> float:
        return max(AIM[is_double(self)] * self.factor.law.has_density, self.typical.mass_error)

    def map_members(self, function: Callable[[Family], Family]) -> Self:
        return self.replace(member_map=function)

    def may_have_gaps(self) -> bool:
        return self.has_gaps or self.typical.may_have_gaps()

    def is_valid(self) -> Array:
        assert self.request.dependence
        prior = jax.tree.map(jnp.asarray, self.request.dependence.factor)
        is_finite = jnp.logical_not(self.factor.law.has_infinite_part())
        return prior.is_valid() & self.factor.law.is_valid() & is_finite

    def has_infinite_part(self) -> Array | bool:
        return self.typical.has_infinite_part()

    def given_random_factor(self, stream: Stream, draws: Array) -> tuple[WindowLaw, list[Array]]:
        z = self.factor.law.quantile(stream.levels(0, draws, self.batch_shape, self.dtype))
        return self.request.given(z).window_law(), [z]

    def given(self, nodes: Array) -> tuple[Request, Array, Array]:
        """Returns the request with the factor fixed at these nodes, and the two results of `Factor.at`.

        The shape of `nodes` ends with the batch, and is the batch shape of that request.
        """
        z, log_ratio = self.factor.at(nodes)
        return self.request.given(jnp.broadcast_to(z, nodes.shape)), z, log_ratio

    def _ask(self, question: Question, nodes: Array, points: Sequence[Array]) -> tuple[Array, object]:
        """Returns the question's logs and weights at these nodes, with NaN where the law is not valid.

        The logs also carry the derivative of the nodes' own log weights.
        """
        request, _, log_ratio = self.given(nodes)
        law = request.window_law()
        if isinstance(law, Integrated):
            law = law.replace(log_floor=self.log_floor, log_nothing=self.log_nothing)
        logs, weights = question(law.map_members(self.member_map) if self.member_map else law, *points)
        # Nothing would look for an atom at infinity that only some values of the factor bring about.
        is_foreseen = jnp.logical_not(law.has_infinite_part()) | self.reaches_infinity()
        return jnp.where(request.has_valid_parameters(law) & is_foreseen, logs + log_ratio, jnp.nan), weights

    def _integrand(self, question: Question, points: Sequence[Array]) -> scores.OfScores:
        """Returns the question at these points as a function of the nodes, for a survey."""

        def integrand(nodes: Array, log_floor: Array) -> tuple[Array, Array]:
            floored = question.with_floor(log_floor) if isinstance(question, Floored) else question
            logs, weights = self._ask(floored, nodes, points)
            is_zero = logs.reshape(-1, *nodes.shape)[-1] == -jnp.inf
            is_empty = is_zero[:-1] & is_zero[1:]
            none = jnp.zeros_like(is_empty)
            return logs, refine_if(is_empty, lambda: is_empty & _may_hide_mass(weights, nodes), none)

        return integrand

    def _survey(self, question: Question, points: Sequence[Array], log_floor: Array) -> Survey:
        """Returns the survey of the question, with no derivative, or None if the factor is discrete."""
        fixed, points = lax.stop_gradient((self, points))
        return fixed.factor.survey(fixed._integrand(question, points), log_floor)

    def _add_up(self, survey: Survey, question: Question, points: Sequence[Array], like: Array) -> Array:
        """Returns the log mean of each entry of the question, in the shape of `like`, [entries, *shape]."""
        quadrature = self.factor.quadrature(survey, like[0])
        return self.factor.add_up(quadrature, lambda nodes: self._ask(question, nodes, points)[0], len(like))[
            0
        ]

    def average(self, question: Question, points: Sequence[Array], log_floor: Array) -> tuple[Survey, Array]:
        """Returns the survey, and the log of the mean over the factor of each entry of `question`.

        The question is asked at `points`. The logs have the shape of `log_floor`, [entries, *shape], under
        which a mean needs no relative accuracy. A survey gives their value itself, so its nodes are visited
        again only for a derivative.
        """
        if (survey := self._survey(question, points, log_floor)) is None:
            return None, self._add_up(None, question, points, log_floor)

        def again(value: Array, inputs: tuple[Averaged, Sequence[Array], scores.Survey]) -> Array:
            """d log total = d total / total. The total is known, so one pass over the nodes gives that."""
            law, points, survey = inputs
            quadrature = law.factor.quadrature(survey, lax.stop_gradient(value[0]))
            ratio = quadrature.sum_in_units_of(value, lambda nodes: law._ask(question, nodes, points)[0])
            # A jump may move, even by a parameter that is only compared, and so has no slope of its own.
            ratio = nan_derivative_where(survey.has_jump | jnp.isnan(value), ratio)
            hidden = law.request.dependence.hidden_parameters() if law.request.dependence else []
            moves = [flag_movement(x).sum() for x in hidden if jnp.issubdtype(x.dtype, jnp.floating)]
            return spoil_derivative(ratio, survey.has_jump, sum(moves[1:], moves[0])) if moves else ratio

        return survey, with_derivative(survey.log_total, again, (self, points, survey), is_exact=True)

    def _like(self, *points: Array) -> Array:
        """Returns zeros of the shape that the points and the batch broadcast to."""
        return jnp.zeros(jnp.broadcast_shapes(self.batch_shape, *(x.shape for x in points)), self.dtype)

    def _answer(self, question: Question, *points: Array) -> Array:
        """Returns the log mean over the factor of a question with one entry, for chunks of the points.

        A mean that missed its accuracy is NaN, or -inf if it is known to be under the floor.
        """

        def answer(*points: Array) -> Array:
            log_floor = self.floor_like(self._like(*points))
            survey, (logs,) = self.average(question, points, log_floor[None])
            return jnp.where(jnp.isnan(logs) & (self.factor.log_bound(survey) < log_floor), -jnp.inf, logs)

        return map_points(answer, points, self.batch_shape, self.point_width)

    def weigh(self, low: Array, high: Array, is_open: OpenEnds) -> tuple[Survey, Array, Array]:
        """Returns the three results of `WindowLaw.weigh`. The weights are the survey of the window.

        A draw takes its value of the factor from that survey.
        """
        law, is_point = lax.stop_gradient(self), jnp.zeros(self.batch_shape, bool)
        if self.has_density and not any(is_open):
            request = law.given(self._like())[0] if self.has_atoms and self.factor.law.has_density else None
            typical = request.independent_law() if request else independent_of(law)
            is_point |= typical.weigh(*lax.stop_gradient((low, high)), is_open)[1]
        question = functools.partial(_in_window, is_open=is_open)
        survey, (log_weight,) = self.average(
            question, (low, high, is_point), self.floor_like(self._like())[None]
        )
        return survey, is_point, _exact_if(all(is_open), log_weight)

    def posterior(
        self, survey: Survey, window: Window, is_open: OpenEnds
    ) -> Callable[[Stream, Array], Array]:
        """Returns a function that draws nodes of the factor, given that Y is in the window.

        It takes a stream and a vector of draw indices, and gives [draws, *batch]. `survey` is the one from
        `weigh`, or None if that was not kept.
        """
        integrand = self._integrand(functools.partial(_in_window, is_open=is_open), window)
        return self.factor.posterior(survey, integrand, self._like())


class AveragedRanks(Averaged):
    """The average over a factor of the joint law of several ranks."""

    def log_density(self, x: Array, holders: Array | None = None) -> Array:
        question, columns = density_question(x, holders)
        return self._answer(question, *columns)


def _exact_if(is_certain: bool, log_mass: Array) -> Array:
    """Returns `log_mass`, or exactly 0 if the window `is_certain`. A NaN, for no law, stays NaN."""
    return jnp.where(jnp.isnan(log_mass), jnp.nan, jnp.zeros_like(log_mass)) if is_certain else log_mass
