"""The average over a factor of a scalar Y, which has all the answers of a `Family`.

Each answer is one `Question` to the law given the factor. A question also returns the components' weights,
from which the survey can tell where mass may lie between two nodes that show none.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._jax.arrays import along_new_axis
from jaxtos._law.deciding.law import Decided
from jaxtos._law.deciding.rule import Deciding
from jaxtos._law.factor.averaged import Averaged, Question, Survey
from jaxtos._law.integrals.floors import IntegratedFamily
from jaxtos._numerics.floats import log_near_underflow
from jaxtos._numerics.logspace import tails_from_smaller
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.window_law import ScalarWindowLaw


def _without_index(law: OrderLaw | Decided) -> OrderLaw:
    return law.base if isinstance(law, Decided) else law


def _between(law: OrderLaw | Decided, low: Array, high: Array) -> tuple[Array, object]:
    """Returns the log mass of [low, high], and each group's weights for that interval."""
    if isinstance(law, Decided):
        return law.log_between(low, high), law.base.weights_over(low, high)
    return law.combine(weights := law.weights_over(low, high), False), weights


def _density(law: OrderLaw | Decided, x: Array) -> tuple[Array, object]:
    """Returns the log density at x, and each group's weights at that point."""
    if isinstance(law, Decided):
        return law.log_density(x), law.base.weights_at(x)
    return law.combine(weights := law.weights_at(x), True), weights


def _tail(law: OrderLaw, x: Array, is_upper: Array) -> tuple[Array, object]:
    """Returns log P(Y > x) where `is_upper` and log P(Y <= x) elsewhere, and the weights behind it."""
    weights = law.weights_at(x)
    halves = [
        jax.tree.map(lambda x: jnp.where(is_upper, x[:, 1], x[:, 0]), own.both_tails()) for own in weights
    ]
    return law.combine(halves, False), halves


class AveragedScalar(Averaged, IntegratedFamily, ScalarWindowLaw[Survey]):
    typical: OrderLaw | Decided

    @property
    def is_partial(self) -> bool:
        return self.typical.is_partial

    def atoms(self, low: Array) -> Array:
        return self.typical.atoms(low)

    def _span(self, support: Callable[[Family], tuple[Array, Array]]) -> tuple[Array, Array]:
        """Returns the hull, over the values of the factor, of the `support` of the law given each."""

        def ends(nodes: Array) -> tuple[Array, Array]:
            request = self.given(nodes)[0]
            law = request.window_law()
            assert isinstance(law, Family)
            is_valid = request.has_valid_parameters(law)
            start, end = (jnp.where(is_valid, x + jnp.zeros_like(nodes), jnp.nan) for x in support(law))
            return start, end

        return self.factor.span(ends, self._like())

    def support(self) -> tuple[Array, Array]:
        return lax.stop_gradient(self)._span(lambda law: law.support())

    def moving_support(self) -> tuple[Array, Array]:
        return self._span(lambda law: law.moving_support())

    def log_between(self, low: Array, high: Array) -> Array:
        return self._answer(_between, low, high)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        if self.is_partial:
            return super().log_tails(x)
        is_upper = along_new_axis([0, 1], self._like(x)) == 1
        return tails_from_smaller(*self._answer(_tail, x, is_upper))

    def log_density(self, x: Array) -> Array:
        return self._answer(_density, x)

    def log_density_by(self, x: Array, member: Array) -> Array:
        return self._answer(
            lambda law, x, i: (law.log_density_by(x, i), _without_index(law).weights_at(x)), x, member
        )

    def log_atom_by(self, x: Array, member: Array) -> Array:
        return self._answer(lambda law, x, i: (law.log_atom_by(x, i), []), x, member)

    def log_noise(self, x: Array) -> Array:
        """Returns the log of the mean over the factor of the error of Y's cdf at x.

        The nodes come from a survey of the product of Y's two tails there, and not of the error itself.
        """

        def log_spread(law: OrderLaw | Decided, x: Array) -> tuple[Array, object]:
            return jnp.add(*_without_index(law).log_tails(x)), []

        survey = self._survey(log_spread, [x], none := self._like(x)[None] - jnp.inf)
        return self._add_up(survey, lambda law, x: (law.log_noise(x), []), [x], none)[0]


def part_supplied_by(law: ScalarWindowLaw, chosen: Array) -> ScalarWindowLaw:
    """Returns the part of a law in which one of some members supplies Y.

    `chosen` is [..., members], and holds the fraction of each member's copies that count. If the law has an
    `index` already, the two fractions are multiplied.
    """
    if isinstance(law, Decided):
        return law.replace(chosen=law.chosen * chosen, is_single=False)
    if isinstance(law, OrderLaw):
        return Decided(law, chosen)
    assert isinstance(law, AveragedScalar)
    typical, rule = part_supplied_by(law.typical, chosen), law.request.rule
    assert isinstance(typical, Decided)
    rule = Deciding(rule.rule if isinstance(rule, Deciding) else rule, typical.chosen)
    batch = jnp.broadcast_shapes(law.batch_shape, chosen.shape[:-1])
    return law.replace(typical=typical, request=law.request.replace(rule=rule, batch_shape=batch))


def mean_answer(
    law: ScalarWindowLaw, question: Question, points: Sequence[Array], shape: tuple[int, ...]
) -> Array:
    """Returns the logs that `question` gives at the points, averaged over the law's factor if it has one.

    `shape` is that of the result, [entries, *batch]. A mean near underflow gets no relative accuracy.
    """
    if not isinstance(law, Averaged):
        return question(law, *points)[0]
    return law.average(question, points, jnp.full(shape, log_near_underflow(law), law.dtype))[1]
