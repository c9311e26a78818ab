"""The methods by name, and the choice among them. Only static facts count."""

import math

from jaxtos._law.request import Request
from jaxtos._law.solving import structure_of
from jaxtos._rules.independent import independent_of
from jaxtos._samplers.boxes import BoxMethod
from jaxtos._samplers.conditional import Conditional
from jaxtos._samplers.deciding import GivenIndex
from jaxtos._samplers.direct import Direct
from jaxtos._samplers.finishing import GivenOrder
from jaxtos._samplers.pivot import Pivot
from jaxtos._samplers.regions import Regions
from jaxtos._samplers.rejection import Rejection
from jaxtos._samplers.sampler import Sampler
from jaxtos._samplers.table.inversion import Inversion
from jaxtos._samplers.unrolled.sampler import Unrolled

METHODS: dict[str, Sampler] = {
    "regions": Regions(),
    "pivot": Pivot(),
    "inversion": Inversion(),
    "rejection": Rejection(),
}
_OTHERS = (Direct(), *(sampler for name, sampler in METHODS.items() if name != "pivot"))
_GIVEN_INDEX, _GIVEN_ORDER = GivenIndex(), GivenOrder()
_EXPECTED_CALLS = 200  # over which compiling is spread: a short simulation or fit


def sampler_named(method: str, request: Request) -> Sampler:
    """Returns the sampler of that name, in the form that suits the request's `index` or factor.

    With a factor, a method that draws boxes is wrapped so that the factor is drawn first.
    """
    sampler = METHODS[method]
    if method == "pivot" and request.rule.lanes > 1:
        sampler = _GIVEN_ORDER if request.event_shape else _GIVEN_INDEX
    return (
        Conditional(sampler)
        if request.dependence and isinstance(sampler, BoxMethod | GivenIndex | GivenOrder)
        else sampler
    )


def quickest_pivot(request: Request, count: int, is_point: bool) -> Sampler:
    """Returns the pivot method for `count` draws of each element, in its unrolled form if that can be.

    `is_point` promises that every window is one finite value.
    """
    is_unrolled = count == 1 and Unrolled.can_take(structure_of(request), is_point)
    return Unrolled(is_point) if is_unrolled else sampler_named("pivot", request)


def choose_sampler(request: Request, count: int, is_point: bool) -> Sampler:
    """Returns the method of least estimated time, compiling included, for `count` draws of each element.

    `is_point` promises that every window is one finite value.
    """
    pivot = quickest_pivot(request, count, is_point)
    # A table is of one number, and costs 800 integrals.
    if isinstance(pivot, Unrolled) or request.lanes > 1 or request.event_shape:
        return pivot
    law = independent_of(structure_of(request))
    if law.n == 1 and (count == 1 or not (law.is_searched or law.has_atoms)):  # a table has nothing to save
        return pivot
    runs = max(math.prod(request.batch_shape), 1) * _EXPECTED_CALLS
    candidates = pivot, *_OTHERS  # the first wins a tie
    return min(candidates, key=lambda x: 1e-9 * runs * x.nanoseconds(request, law, count) + x.compile_seconds)
