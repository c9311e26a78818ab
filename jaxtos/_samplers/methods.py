"""The methods by name, and the choice among them. Only static facts count."""

import math

from jaxtos._law.request import Request
from jaxtos._law.solving import structure_of
from jaxtos._paths.automaton import JointWalk, SystemWalk
from jaxtos._rules.joint import Ranks
from jaxtos._rules.system import Wiring
from jaxtos._samplers.conditional import Conditional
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
_OTHERS = (Direct(), *(sampler for name, sampler in METHODS.items() if name != "pivot"))
_WALKS: dict[type, Sampler] = {Wiring: SystemWalk(), Ranks: JointWalk()}
_EXPECTED_CALLS = 200  # over which compiling is spread: a short simulation or fit


def sampler_named(method: str, request: Request) -> Sampler:
    """The pivot partition has a form for each kind of ranking, which a factor wraps."""
    if method != "pivot":
        return METHODS[method]
    sampler = _WALKS.get(type(request.k), METHODS[method])
    return Conditional(sampler) if request.dependence else sampler


def choose_sampler(request: Request, count: int) -> Sampler:
    """The method of least estimated time, compiling included."""
    pivot = sampler_named("pivot", request)
    if request.dependence or request.k.event_shape:  # a table is of one number, and costs 20,000 averages
        return pivot
    order = structure_of(request)
    if not order.is_searched and not order.has_atoms:  # one closed form: a table has nothing to save
        return pivot
    runs = max(math.prod(request.batch_shape), 1) * _EXPECTED_CALLS
    candidates = pivot, *_OTHERS  # the first wins a tie
    return min(candidates, key=lambda x: 1e-9 * runs * x.nanoseconds(order, count) + x.compile_seconds)
