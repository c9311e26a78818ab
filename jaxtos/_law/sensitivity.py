"""Derivatives that autodiff would give as a silent zero: of an answer that is NaN, and at a probability of 0.

Probabilities are held as logs, and log 0 has no derivative. So a parameter at such a boundary is moved inside
its range by a step far under rounding, and the derivative there is the one-sided one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtos._families.boundaries import is_at_boundary, moved_inside, parameters_with_boundaries
from jaxtos._jax.compiling import compiled, jit
from jaxtos._jax.concrete import is_concrete
from jaxtos._jax.derivatives import flag_movement, spoil_derivative, with_derivative
from jaxtos._jax.loops import refine_if
from jaxtos._jax.meshes import with_automatic_axes
from jaxtos._jax.settings import usual_settings
from jaxtos._law.factor.building import stacks_at_typical_factor
from jaxtos._law.request import Request
from jaxtos._law.solving import prepare
from jaxtos._numerics.floats import epsilon, finite_or, smallest
from jaxtos._numerics.logspace import rounding_error

Answer = Callable[..., Array]  # of a request and any other arrays


def _sum_by_element(request: Request) -> Array:
    """Returns a sum, of the batch shape, that depends on every parameter and bound of each element.

    Only its derivative is used. Its value has no meaning.
    """
    terms = [jnp.zeros(request.batch_shape, request.low.dtype)]

    def add(x: Array, ndim: int, lead: int = 0) -> Array:
        terms.append(jnp.sum(flag_movement(x), [*range(lead), *range(max(x.ndim - ndim, lead), x.ndim)]))
        return x

    for stack in stacks_at_typical_factor(request):
        if stack.blueprint.can_slice:
            stack.map_batch(functools.partial(add, lead=int(stack.layout == "stacked")))
        else:
            jax.tree.map(lambda x: add(x, x.ndim), stack)
    for bound in (request.low, request.high):
        add(bound, len(request.event_shape))
    return functools.reduce(jnp.add, terms)


def _find_boundaries(request: Request) -> list[tuple[Array, Array]]:
    """Returns a pair for each parameter that has boundaries: its array, and a mask of where it is at one."""
    return [
        (x, is_at_boundary(x, boundaries))
        for x, boundaries in parameters_with_boundaries(stacks_at_typical_factor(request))
    ]


def _sum_at_boundaries(request: Request) -> Array:
    """Returns a scalar that depends on just those parameters that are at a boundary."""
    return sum(
        (jnp.where(is_boundary, flag_movement(x), 0).sum() for x, is_boundary in _find_boundaries(request)),
        jnp.zeros(()),
    )


class Tethers(NamedTuple):
    """Zeros of the batch shape that depend on the parameters, as far as autodiff can tell.

    An answer that has no path to a parameter would get the derivative 0. These give it a path, along which
    the derivative can be made NaN.
    """

    own: Array  # moved by every parameter and bound of that element
    boundaries: Array  # moved by those that are at a boundary

    def guard(self, value: Array, event_ndim: int = 0) -> Array:
        """Returns `value`, with a derivative of NaN where it is NaN and by any parameter at a boundary.

        The last `event_ndim` axes of `value` come after the batch.
        """
        own, boundaries = (x[..., *[None] * event_ndim] for x in self)
        return spoil_derivative(nan_where_nan(value, own), jnp.array(True), boundaries)


def _tether(total: Callable[[Request], Array], request: Request) -> Array:
    """Returns zeros of the batch shape that have the derivative of `total(request)`."""
    zeros = jnp.zeros(request.batch_shape, request.low.dtype)
    return with_derivative(zeros, lambda _, request: total(request).astype(zeros.dtype), request, True)


_tethers = compiled(
    lambda request: Tethers(*(_tether(x, request) for x in (_sum_by_element, _sum_at_boundaries)))
)


def tethers_of(request: Request) -> Tethers:
    """Returns the request's `Tethers`, to guard an answer that cannot go through `differentiable`."""
    if all(map(is_concrete, jax.tree.leaves(request))):
        zeros: Any = np.zeros(request.batch_shape, request.low.dtype)
        return Tethers(zeros, zeros)
    return _tethers(request)


def nan_where_nan(value: Array, source: Array) -> Array:
    """Returns `value` unchanged. Where it is NaN, so is its derivative with respect to `source`."""
    return spoil_derivative(value, jnp.isnan(value), source)


@jit("event_ndim")
def _guarded(value: Array, request: Request, *, event_ndim: int) -> Array:
    """Returns `value` unchanged. Where it is NaN, so is its derivative by that element's parameters."""
    return nan_where_nan(value, _tether(_sum_by_element, request)[..., *[None] * event_ndim])


def _movable(request: Request) -> list[Array]:
    """Returns the arrays of the request that can move a parameter which has a boundary."""
    found = [x for x, _ in parameters_with_boundaries(request)]
    if request.dependence and parameters_with_boundaries(request.stacks):
        found += request.dependence.hidden_parameters()
    return found


def _moved_inside(request: Request, step: Array) -> Request:
    """Returns the request with each parameter that is at a boundary moved into its range by `step`."""
    moved = moved_inside(request, step)
    return moved.replace(dependence=moved.dependence and moved.dependence.with_boundary_step(step))


def _is_unchanged(exact: Array, moved: Array) -> Array:
    """Whether all the values agree to half their digits, beyond the rounding of a large log."""
    tolerance = epsilon(exact) ** 0.5 + 8 * rounding_error(exact)
    return ((jnp.abs(moved - exact) <= tolerance) | (moved == exact) | jnp.isnan(exact)).all()


def _choose_step(answer: Answer, request: Request, *others: Array) -> tuple[Array, Array]:
    """Returns the step by which to move parameters off their boundaries, and the answer with no step.

    The step is 0 if it would change the answer or the window's mass. Otherwise its square is the least float,
    so its product with any probability larger than itself is still a number.
    """

    def after(step: Array) -> tuple[Array, Array]:
        moved = _moved_inside(request, step)
        return answer(moved, *others), prepare(moved).log_weight

    steps = np.array([0, smallest(request.low) ** 0.5], request.low.dtype)
    answers, log_masses = lax.map(after, steps)
    return jnp.where(_is_unchanged(*answers) & _is_unchanged(*log_masses), steps[1], steps[0]), answers[0]


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@usual_settings()
def _one_sided(answer: Answer, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Returns the answer and its tangent, as the JVP rule of `differentiable`.

    At a boundary the tangent is taken a step inside the range. It is NaN if no step is small enough.
    """
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: x for i, x in enumerate(jax.tree.leaves(tangents)) if _is_moving(x)}

    def differentiate(function: Answer) -> tuple[Array, Array]:
        def of_moving(changed: dict[int, Array]) -> Array:
            return function(*jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)]))

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    if not any(leaves[i] is x for i in moving for x in _movable(primals[0])):
        return differentiate(answer)
    fixed = lax.stop_gradient(primals)
    is_boundary = functools.reduce(jnp.logical_or, [x.any() for _, x in _find_boundaries(fixed[0])])
    if is_concrete(is_boundary) and not is_boundary and all(map(is_concrete, leaves)):
        return differentiate(answer)
    like = jax.eval_shape(answer, *fixed)
    nothing = jnp.zeros((), fixed[0].low.dtype), jnp.zeros_like(like)
    step, exact = refine_if(is_boundary, lambda: _choose_step(answer, *fixed), nothing)

    def inside(request: Request, *others: Array) -> Array:
        value = answer(_moved_inside(request, step), *others)
        return spoil_derivative(
            value, is_boundary & (step == 0), _tethers(request).boundaries.sum(), can_mask=False
        )

    value, tangent = differentiate(inside)
    # A second derivative through the logs would be rounding noise over the square of the step.
    tangent *= spoil_derivative(jnp.ones((), value.dtype), is_boundary, _tethers(primals[0]).boundaries.sum())
    return value + lax.stop_gradient(jnp.where(is_boundary, finite_or(exact - value, 0), 0)), tangent


def differentiable(answer: Answer, request: Request, *others: Array, event_ndim: int = 0) -> Array:
    """Returns `answer(request, *others)`, with the two derivatives that autodiff would miss put right.

    The derivative is one-sided for a parameter at a boundary, and NaN where the answer is NaN. The answer
    ends with the batch axes and then `event_ndim` more.
    """
    if all(map(is_concrete, jax.tree.leaves(request))):
        return answer(request, *others)
    if all(map(is_concrete, _movable(request))):
        return _guarded(answer(request, *others), request, event_ndim=event_ndim)
    with_jvp = jax.custom_jvp(answer)
    with_jvp.defjvp(functools.partial(_one_sided, answer), symbolic_zeros=True)
    return _guarded(with_automatic_axes(with_jvp, request, *others), request, event_ndim=event_ndim)
