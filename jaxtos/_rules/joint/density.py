"""The joint density of several ranks of components that have no atoms.

One component lies at each value, and a fixed number in each gap. Values are [ranks, *points].
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._batching.components import Components
from jaxtos._batching.group import split_members
from jaxtos._jax.arrays import along_new_axis
from jaxtos._paths.sums import log_sum_of_paths
from jaxtos._rules.automata.counts import Counts, automaton_of
from jaxtos._rules.joint.event import by_component
from jaxtos._rules.joint.named import gaps_of


def density_of_copies(law: Components, ranks: Sequence[int], y: Array) -> tuple[Array, Array]:
    """For the iid copies of one member: the log density, which is a multinomial term, and its factors."""
    sizes, far = np.array(gaps_of(ranks, law.n)), jnp.full_like(y[:1], jnp.inf)
    ends, used = jnp.concatenate([-far, y, far]), np.flatnonzero(sizes)
    logs = law.by_member(lambda member, x: member.log_density(x), y)[0]
    if len(used):
        gaps = law.by_member(lambda member, *ends: member.log_between(*ends), ends[used], ends[used + 1])[0]
        logs = jnp.concatenate([logs, along_new_axis(sizes[used], gaps[0]) * gaps])
    log_count = math.lgamma(law.n + 1) - sum(math.lgamma(size + 1) for size in sizes)
    return jnp.where((logs == -jnp.inf).any(0), -jnp.inf, log_count + logs.sum(0)), logs


def density_by_paths(law: Components, ranks: Sequence[int], absent_gap: int, y: Array) -> tuple[Array, Array]:
    """For any components: the log density, and the log weights behind it as [cells, n, *points].

    The cell 2 i is the gap before the value i, and the cell 2 i + 1 is that value.
    """
    under = [count for k in ranks for count in (k - 1, k)]
    counts, kept = Counts.of(law.n, under, under).without_empty()
    automaton, point = automaton_of(counts), law.by_member(lambda member, x: member.evaluate(x), y)
    gaps = {0: point.log_cdf[:, 0], len(y): point.log_sf[:, -1]}
    if inner := [i // 2 for i in kept if i % 2 == 0 and i // 2 not in gaps]:
        ends = (jnp.stack([y[i + shift] for i in inner]) for shift in (-1, 0))
        between = law.by_member(lambda member, *ends: member.log_between(*ends), *ends)
        gaps |= dict(zip(inner, jnp.unstack(between, axis=1), strict=True))
    logs = jnp.stack([point.log_density[:, i // 2] if i % 2 else gaps[i // 2] for i in kept], 1)
    absent = kept.index(2 * absent_gap) if 2 * absent_gap in kept else None
    rows = by_component(law, split_members(logs, law.groups), absent)
    return log_sum_of_paths(automaton, rows), logs.swapaxes(0, 1)
