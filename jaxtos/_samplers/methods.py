"""The methods by name, and the choice among them. Only static facts count."""

import math

from jaxtos._law.order import KthSmallest
from jaxtos._samplers.direct import Direct
from jaxtos._samplers.pivot import Pivot
from jaxtos._samplers.regions import Regions
from jaxtos._samplers.rejection import Rejection
from jaxtos._samplers.sampler import Sampler
from jaxtos._samplers.table.inversion import Inversion

METHODS: dict[str, Sampler] = {
    "regions": Regions(),
    "pivot": Pivot(),
    "inversion": Inversion(),
    "rejection": Rejection(),
}
_CANDIDATES = (METHODS["pivot"], Direct(), *METHODS.values())  # the first wins a tie
_EXPECTED_CALLS = 200  # over which compiling is spread: a short simulation or fit


def choose_sampler(order: KthSmallest, batch: tuple[int, ...], count: int) -> Sampler:
    """The method of least estimated time, compiling included."""
    if not order.is_searched and not order.has_atoms:  # one closed form: a table has nothing to save
        return METHODS["pivot"]
    size = max(math.prod(batch), 1)
    runs = size * _EXPECTED_CALLS
    return min(_CANDIDATES, key=lambda x: 1e-9 * runs * x.nanoseconds(order, count) + x.compile_seconds)
