"""How large one evaluation of a law is, which sets its chunks, the cost of each method, and the limits."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtos._batching.group import Members, count_components
from jaxtos._jax.device import current_device

MOST_CELLS = 250_000_000  # the pivot method keeps three floats for each: 3 GB in float32
_MOST_EXPANDED = 64  # up to this many copies, one step for each is cheaper than the closed form
_MOST_LISTED = 2**17  # copies that an accelerator lists, to spare a long loop over their closed form's terms


class Size(NamedTuple):
    rows: int  # of the path sum: one for each component, or for each term of a block
    states: int  # that it keeps for each row
    has_blocks: bool

    @property
    def cells(self) -> int:
        """How many states one evaluation fills. These are not a window's cells."""
        return self.rows * self.states


def is_block(group: Members) -> bool:
    """Whether each member has so many iid copies that they may enter the path sum in closed form."""
    return group.copies > _MOST_EXPANDED


def size_of(groups: Sequence[Members], depth: int, states: int) -> Size:
    """For a rule of that `depth`, which keeps so many `states` if its copies are listed one by one."""
    listed = Size(count_components(groups), states, False)
    if not any(map(is_block, groups)):
        return listed
    if len(groups) == groups[0].size == 1:
        return Size(1, 1, True)
    rows = sum(x.size * (min(x.copies, depth) if is_block(x) else x.copies) for x in groups)
    is_too_long = rows > current_device().longest_scan and listed.rows <= _MOST_LISTED
    return listed if is_too_long or listed.cells < rows * depth else Size(rows, depth, True)
