"""A system as a table of gates, and as a list of like steps on registers, which gives its life.

A gate keeps, for each c, the time by which c of its members so far have failed. One more member makes
that min(the same, max(the member, the time for c - 1)).
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.device import current_device
from jaxtos._jax.fusion import materialize
from jaxtos._numerics.selection import kth_smallest

NEVER, ALWAYS, FIRST_PART = range(3)  # the registers that hold inf and -inf, and where the parts' begin
_MOST_SORTED_GATES = 256  # an accelerator gives each gate code of its own, as a vote takes many steps


class Gate(NamedTuple):
    k: int  # it fails once this many of its members have
    members: tuple[int, ...]

    @property
    def step_count(self) -> int:
        """How many steps `steps_of_gate` gives for this gate."""
        return self.k * (len(self.members) - self.k + 1)


@dataclasses.dataclass(frozen=True)
class Gates:
    """A system, as its number of parts and the table of its gates.

    The parts are numbered from 0, and then the gates, each after its members. The last is the system.
    """

    parts: int
    table: tuple[Gate, ...]

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.parts, self.table))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """The steps of all the gates, as [steps, 4]. See `steps_of_gate` for a row."""
        free = FIRST_PART + self.parts
        registers = [*range(FIRST_PART, free)]
        rows: list[tuple[int, ...]] = []
        for k, members in self.table:
            rows += steps_of_gate(k, [registers[x] for x in members], free)
            registers.append((free := free + k) - 1)
        return np.array(rows, np.int32)

    def life(self, parts: Array) -> Array:
        """Returns the time at which the system fails, from its parts' lives, which lie on the first axis."""
        if current_device().is_wide and len(self.table) <= _MOST_SORTED_GATES:
            lives = [*jnp.unstack(parts)]
            for k, members in self.table:
                lives.append(kth_smallest([lives[x] for x in members], k))
            return lives[-1]
        steps, shape = self.steps, parts.shape[1:]
        start = jnp.full((steps.max() + 1, *shape), jnp.inf, parts.dtype).at[ALWAYS].set(-jnp.inf)

        def step(registers: Array, row: Array) -> tuple[Array, None]:
            options = {"axis": 0, "allow_negative_indices": False}
            member, fewer, same = (lax.dynamic_index_in_dim(registers, i, **options) for i in row[1:])
            life = materialize(jnp.minimum(same, jnp.maximum(member, fewer)))
            return lax.dynamic_update_index_in_dim(registers, life, row[0], **options), None

        registers, _ = loops.scan(step, start.at[FIRST_PART : FIRST_PART + len(parts)].set(parts), steps)
        return registers[steps[-1, 0]]


def steps_of_gate(k: int, members: Sequence[int], first: int) -> Iterator[tuple[int, int, int, int]]:
    """Yields the steps that find the k-th smallest of the registers `members`.

    A step is four registers, (result, member, fewer, same), and sets result to min(same, max(member, fewer)).
    The steps use k new registers from `first` on, and the last of those gets the answer.

    The members are taken from the last, so that in a diagram each lies above what has been built so far.
    """
    for seen, member in enumerate(reversed(members), 1):
        for count in range(min(seen, k), max(0, k - 1 - (len(members) - seen)), -1):
            register = first + count - 1
            yield register, member, register - 1 if count > 1 else ALWAYS, register if count < seen else NEVER
