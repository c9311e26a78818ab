"""Basic events, and the common causes of groups of them, as distributions of a failure time."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtos._adapters.tfp.private import tfb, tfd
from jaxtos._api.empirical import Empirical
from jaxtos._jax.arrays import default_dtype
from jaxtos.openpsa._built_ins import Lifetime
from jaxtos.openpsa._elements import Element
from jaxtos.openpsa._expressions import Expressions, Reading
from jaxtos.openpsa._groups import shares_of
from jaxtos.openpsa._model import Model, only_child
from jaxtos.openpsa._operations import Numbers

MOST_CAUSES = 100_000  # that groups share, in all: 400 groups of 8, and far more parts than can be solved


class Parts:
    """The parts of a model, by name. A basic event is one, and a member of a group has one for each cause."""

    def __init__(self, model: Model, reading: Reading) -> None:
        self._model, self._expressions = model, Expressions(model, reading)
        self._shape, self._dtype = reading.shape, default_dtype()
        self._sources: dict[str, tuple[Element, Numbers]] = {}  # what holds its probability, and its share
        self._causes: dict[Element, list[str]] = {}  # the names of each event's parts
        self._common_causes = 0
        self._table = jax.tree.structure(Empirical([0.0, np.inf], [0.5, 0.5]))
        self._on_demand: dict[float, Empirical] = {}  # a model has far fewer numbers than parts

    def certainty(self, event: Element) -> bool | None:
        """True for a basic event that is certain, false for one that is impossible, and else None."""
        if group := self._model.groups.get(event):  # its causes are independent, and may all fail to occur
            is_impossible = self._expressions.certainty_in(only_child(group, "distribution")) is False
            return False if is_impossible else None
        return self._expressions.certainty_in(event) if event.children else None

    def causes(self, event: Element) -> list[str]:
        """The names of the parts that make a basic event occur. The first is the event's own."""
        if event not in self._causes:
            if group := self._model.groups.get(event):
                self._add_group(group)
            else:
                self._add(self._model.names[event], [event], event, 1.0)
        return self._causes[event]

    def _add(self, name: str, events: Sequence[Element], holder: Element, share: Numbers) -> None:
        if name in self._sources:
            holder.refuse(f"gives a second part the name {name!r:.200}. Rename it.")
        self._sources[name] = holder, share
        for event in events:
            self._causes.setdefault(event, []).append(name)

    def _add_group(self, group: Element) -> None:
        """Names all the causes of a group. The format allows no space in a name, so these are no event's."""
        members, holder = self._model.members[group], only_child(group, "distribution")
        (_, own), *common = shares_of(group, self._expressions)
        for member in members:
            self._add(self._model.names[member], [member], holder, own)
        for size, share in common:
            for some in itertools.combinations(members, size):
                self._common_causes += 1
                if self._common_causes > MOST_CAUSES:
                    group.refuse(
                        f"takes the tree over the limit of {MOST_CAUSES:,} common causes. Leave out the "
                        "factors of the highest levels, or use beta factors."
                    )
                listed = " of " + ", ".join(x["name"] for x in some) if size < len(members) else ""
                self._add(f"{self._model.names[group]} (common cause{listed})", some, holder, share)

    def distribution(self, name: str) -> Any:
        """The failure time of a part that `causes` has named. Its cdf is its share of that in the file."""
        holder, share = self._sources[name]
        if not holder.children:
            holder.refuse("has no probability. Give it one.")
        life = self._expressions.probability_in(holder)
        if isinstance(life, Lifetime) and life.ages.any():
            return self._share_of(life, share, holder)
        chance = share * (life.on_demand if isinstance(life, Lifetime) else life)
        if np.ndim(chance):
            return self._new_on_demand(chance, holder)
        if (chance := float(chance)) not in self._on_demand:
            self._on_demand[chance] = self._new_on_demand(chance, holder)
        return self._on_demand[chance]

    def _in_dtype(self, x: Numbers, source: Element) -> np.ndarray:
        """A parameter of a part, in the parts' dtype and batch shape."""
        x, limits = np.asarray(x, float), np.finfo(self._dtype)
        if x.ndim and (x >= limits.tiny).any():  # a gamma or a beta of small shape has draws near 0
            x = np.where(x > 0, np.maximum(x, limits.tiny), x)
        if (is_lost := (x != 0) & ~((x >= limits.tiny) & (x <= limits.max))).any():
            remedy = "Turn on jax_enable_x64" if limits.bits < 64 else "Bound it with <min> or <max>"
            source.refuse(f"needs the number {x[is_lost][0]}, which {self._dtype} cannot hold. {remedy}.")
        return np.full(self._shape, x, self._dtype)

    def _new_on_demand(self, chance: Numbers, source: Element) -> Empirical:
        weights = np.stack([self._in_dtype(x, source) for x in (chance, 1 - chance)], -1)
        times = np.array([0, np.inf], self._dtype, ndmin=weights.ndim)
        # The constructor would check and sort each trial's table, which takes longer than all the rest.
        return jax.tree.unflatten(self._table, [times, weights])

    def _share_of(self, life: Lifetime, share: Numbers, source: Element) -> Any:
        """The part that has failed by any time with that share of the probability of `life`."""
        numbers = [self._in_dtype(x, source) for x in life.parameters]
        law = (
            tfd.Exponential(*numbers) if life.family == "exponential" else tfd.Weibull(numbers[1], numbers[0])
        )
        if life.family == "Weibull" and numbers[2].any():
            law = tfd.TransformedDistribution(law, tfb.Shift(numbers[2]))
        later = share * (1 - life.on_demand)
        atoms = {0.0: share * life.on_demand, np.inf: 1 - share + np.where(life.ages, 0, later)}
        if not (atoms := {time: weight for time, weight in atoms.items() if np.any(weight)}):
            return law
        weights = np.stack([self._in_dtype(x, source) for x in (later * life.ages, *atoms.values())], -1)
        laws = [tfd.Deterministic(np.full(self._shape, time, self._dtype)) for time in atoms]
        return tfd.Mixture(tfd.Categorical(probs=weights), [law, *laws])
