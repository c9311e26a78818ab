"""The average over a factor of a scalar Y, which has all the answers of a `Family`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._families.family import Family
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.derivatives import nan_derivative_where
from jaxtos._law.factor.averaged import Averaged, Question, Survey
from jaxtos._numerics.floats import finite_or
from jaxtos._numerics.logspace import log_sum, safe_log, share, tails_from_smaller
from jaxtos._numerics.random import Level
from jaxtos._rules.order import OrderLaw
from jaxtos._rules.window_law import ScalarWindowLaw


def _between(law: OrderLaw, low: Array, high: Array) -> tuple[Array, object]:
    return law.combine(weights := law.weights_over(low, high), False), weights


def _density(law: OrderLaw, x: Array) -> tuple[Array, object]:
    return law.combine(weights := law.weights_at(x), True), weights


def _tail(law: OrderLaw, x: Array, is_upper: Array) -> tuple[Array, object]:
    weights = law.weights_at(x)
    halves = [
        jax.tree.map(lambda x: jnp.where(is_upper, x[:, 1], x[:, 0]), own.both_tails()) for own in weights
    ]
    return law.combine(halves, False), halves


class AveragedScalar(Averaged, ScalarWindowLaw[Survey]):
    typical: OrderLaw

    def atoms(self, low: Array) -> Array:
        return self.typical.atoms(low)

    def _span(self, support: Callable[[Family], tuple[Array, Array]]) -> tuple[Array, Array]:
        def ends(nodes: Array) -> tuple[Array, Array]:
            request = self.given(nodes)[0]
            law = request.independent_law()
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

    def search(
        self, low: Array, high: Array, level: Level, log_mass: Array, *rest: Any, **options: Any
    ) -> Array:
        """`Family.search`, which here survives a trial point too far out to be averaged accurately.

        If its mass is known to be under the target, it counts as zero, which puts it past the root.
        """
        law = self.replace(log_floor=finite_or(level.log_p + log_mass, 0).min())
        return Family.search(law, low, high, level, log_mass, *rest, **options)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        is_upper = along_new_axis([0, 1], self._like(x)) == 1
        return tails_from_smaller(*self._answer(_tail, x, is_upper))

    def log_density(self, x: Array) -> Array:
        return self._answer(_density, x)

    def log_density_by(self, x: Array, member: Array) -> Array:
        return self._answer(lambda law, x, i: (law.log_density_by(x, i), law.weights_at(x)), x, member)

    def log_atom_by(self, x: Array, member: Array) -> Array:
        return self._answer(lambda law, x, i: (law.log_atom_by(x, i), []), x, member)

    def log_noise(self, x: Array) -> Array:
        survey = self._survey(lambda law, x: (jnp.add(*law.log_tails(x)), []), [x], self._like(x))
        return self._add_up(survey, lambda law, x: (law.log_noise(x), []), [x], self._like(x))

    def _total_and_shares(
        self, guide: Question, points: Sequence[Array], parts: Callable[..., tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        def by_member(law: OrderLaw, *points: Array) -> tuple[Array, object]:
            log_total, shares = parts(law, *points)
            return log_total + safe_log(shares), []

        survey = self._survey(guide, points, like := self._like(*points))
        logs = self._add_up(survey, by_member, points, like, sum(x.size for x in self.typical.groups))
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

    def shares_at_point(self, weights: Survey, x: Array) -> Array:
        return self.density_and_shares(x)[1]
