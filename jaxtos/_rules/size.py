"""How large one evaluation of a law is, which sets its chunks, the cost of each method, and the limits."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtos._batching.group import Members, count_components
from jaxtos._jax.device import current_device
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.ranks import kind_of_sum

_MOST_EXPANDED = 64  # up to this many copies, one step for each is cheaper than the closed form
_MOST_LISTED = 2**17  # copies that an accelerator lists, to spare a long loop over their closed form's terms


class Size(NamedTuple):
    rows: int  # of the path sum: one for each component, or for each term of a bundle
    states: int  # that it keeps for each row
    has_bundles: bool = False
    is_serial: bool = True  # whether it takes the rows one at a time

    @property
    def total_states(self) -> int:
        """How many states one evaluation fills."""
        return self.rows * self.states

    @property
    def fills_vectors(self) -> bool:
        """Whether one evaluation fills a CPU's vector lanes by itself.

        Beside a few others it would vectorise badly, so such a law takes one point or batch element at a
        time.
        """
        return not self.is_serial and not current_device().is_wide


def is_bundle(group: Members) -> bool:
    """Whether each member has so many iid copies that they may enter the path sum in closed form."""
    return group.copies > _MOST_EXPANDED


def listed_size(n: int, depth: int, is_count: bool) -> Size:
    """Returns the size of a path sum with a row for each of n components, for a rule of that `depth`."""
    kind = kind_of_sum(n, depth) if is_count else BandedSum
    return Size(n, kind.states(depth), is_serial=kind is BandedSum)


def size_of(groups: Sequence[Members], depth: int, is_count: bool) -> Size:
    """Returns the size of the path sum over these groups, which uses bundles if they make it smaller.

    An accelerator lists the copies all the same, where the bundles would need too long a loop.
    """
    listed = listed_size(count_components(groups), depth, is_count)
    if not any(map(is_bundle, groups)):
        return listed
    if len(groups) == groups[0].size == 1:
        return Size(1, 1, has_bundles=True)
    rows = sum(x.size * (min(x.copies, depth) if is_bundle(x) else x.copies) for x in groups)
    is_too_long = rows > current_device().longest_scan and listed.rows <= _MOST_LISTED
    return (
        listed if is_too_long or listed.total_states < rows * depth else Size(rows, depth, has_bundles=True)
    )
