"""Basic events, and the common causes of groups of them, as distributions of a failure time."""

import functools
from typing import Any

import numpy as np

from jaxtos._adapters.tfp.private import tfb, tfd
from jaxtos._api.empirical import Empirical
from jaxtos._jax.arrays import default_dtype
from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._expressions import Exponential, Expressions, MissionTime, Weibull
from jaxtos.openpsa._model import GROUP, Model, only_child

Failure = float | Exponential | Weibull  # a probability of failing on demand, or a lifetime


def part_name(model: Model, definition: Element) -> str:
    """The format allows no space in a name, so that of a common cause is never an event's."""
    return model.names[definition] + " (common cause)" * (definition.tag == GROUP)


class Parts:
    def __init__(self, model: Model) -> None:
        self._model, self._expressions, self._dtype = model, Expressions(model), default_dtype()
        self._on_demand = functools.cache(self._new_on_demand)  # a model has far fewer numbers than parts
        self._beta_factor = functools.cache(self._read_beta_factor)

    def distribution(self, definition: Element) -> Any:
        """Of a basic event, or of a group's common cause. For a member of a group, of its own cause alone."""
        if definition.tag == GROUP:
            return self._share_of(*self._beta_factor(definition), definition)
        if group := self._model.groups.get(definition):
            failure, beta = self._beta_factor(group)
            return self._share_of(failure, 1 - beta, group)
        if not definition.children:
            definition.refuse("has no probability. Give it one.")
        return self._share_of(self._failure_in(definition), 1.0, definition)

    def _failure_in(self, holder: Element) -> Failure:
        value = self._expressions.value_in(holder)
        if isinstance(value, MissionTime):
            holder.refuse("has the mission time as a probability. Put it in an <exponential> or a <Weibull>.")
        if isinstance(value, float) and not 0 <= value <= 1:
            holder.refuse(f"has the probability {value}. It must be from 0 to 1.")
        return value

    def _read_beta_factor(self, group: Element) -> tuple[Failure, float]:
        if group["model"] != "beta-factor":
            group.refuse_value(
                "model", "beta-factor, the one that is supported. Write the other causes as gates"
            )
        group.expect_children(3)
        members, is_listed = only_child(group, "members"), any(x.tag == "factors" for x in group.children)
        holder = only_child(group, "factors") if is_listed else group
        factor = only_child(holder, "factor")
        holder.expect_children(1 if is_listed else 3)
        if factor.attributes.get("level", "2") not in ("2", str(len(members.children))):
            factor.refuse_value("level", "the number of members")
        if not isinstance(beta := self._failure_in(factor), float):
            factor.refuse("depends on the mission time. Make it a number.")
        return self._failure_in(only_child(group, "distribution")), beta

    def _in_dtype(self, x: float, source: Element) -> np.ndarray:
        limits = np.finfo(self._dtype)
        if x and not float(limits.tiny) <= x <= float(limits.max):
            source.refuse(f"needs the number {x}, which {self._dtype} cannot hold. Turn on jax_enable_x64.")
        return np.asarray(x, self._dtype)

    def _new_on_demand(self, chance: float) -> Empirical:
        return Empirical(np.array([0, np.inf], self._dtype), np.array([chance, 1 - chance], self._dtype))

    def _share_of(self, failure: Failure, share: float, source: Element) -> Any:
        """The part that has failed by any time with that share of the probability of `failure`."""
        if isinstance(failure, float):
            self._in_dtype(share * failure, source)
            return self._on_demand(share * failure)
        if failure == Exponential(0):  # a rate of 0 is valid only while it is concrete
            return self._on_demand(0.0)
        numbers = [self._in_dtype(x, source) for x in failure]
        life = (
            tfd.Exponential(*numbers)
            if isinstance(failure, Exponential)
            else tfd.Weibull(numbers[1], numbers[0])
        )
        if isinstance(failure, Weibull) and failure.shift:
            life = tfd.TransformedDistribution(life, tfb.Shift(numbers[2]))
        if share == 1:
            return life
        chooser = tfd.Categorical(probs=np.stack([self._in_dtype(x, source) for x in (share, 1 - share)]))
        return tfd.Mixture(chooser, [life, tfd.Deterministic(np.asarray(np.inf, self._dtype))])
