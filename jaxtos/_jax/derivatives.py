"""Gives a value a derivative of our own choice, or refuses it one by an error or a NaN. No value changes.

These are primitives, since `scan` drops the derivative of a `jax.custom_jvp` when it is differentiated twice.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._jax.internals import Tracer, Zero, primitive
from jaxtos._jax.settings import usual_settings
from jaxtos._jax.varying import axes_of, vary_along, vary_together

T = TypeVar("T")

_SECOND_ORDER = (
    "jaxtos has no second derivative of a draw, a quantile, an expectation or a finishing order's mass. "
    "Nor has it one of a moment, of "
    "index_probs or of a mass with `index`, with respect to a bound, an atom or the end of a support, nor "
    "one of joint ranks with respect to their bounds. "
    "Take finite differences of the gradient, or use log_mass or OrderStatistic.log_prob of one rank."
)


def _is_moving(tangent: Any) -> bool:
    """Returns whether a tangent may be other than zero: it is no symbolic zero, and no integer's."""
    return not isinstance(tangent, Zero) and tangent.dtype != jax.dtypes.float0


def _refuse(arrays: Sequence[Array], tangents: Sequence[Any], *, message: str) -> tuple[Array, Any]:
    """The JVP rule of `refuse_derivative`, which raises unless the tangent is known to be zero."""
    if _is_moving(tangents[0]):
        raise TypeError(message)
    return _refusal_p.bind(*arrays, message=message), tangents[0]


_refusal_p: Any = primitive(
    "refusal",
    plain=lambda x, **_: x,
    result_type=lambda x, **_: x,
    batch=lambda arrays, axes, **options: (_refusal_p.bind(*arrays, **options), axes[0]),
    jvp=_refuse,
)


def refuse_derivative(values: T, message: str) -> T:
    """Returns the pytree `values` unchanged. Differentiating through it raises `TypeError(message)`."""

    def guard(x: Any) -> Any:
        can_move = isinstance(x, Tracer) and jnp.issubdtype(x.dtype, jnp.inexact)
        return _refusal_p.bind(x, message=message) if can_move else x

    return jax.tree.map(guard, values)


def _attach_jvp(
    arrays: Sequence[Array], tangents: Any, *, surrogate: Any, is_exact: bool, held: int
) -> tuple[Array, Any]:
    """Returns the value, which is `arrays[0]`, and the tangent of `surrogate(*arrays)` as its own.

    The first `held` arrays are kept still. Unless `is_exact`, differentiating that tangent again raises.
    """
    value = _attach_p.bind(*arrays, surrogate=surrogate, is_exact=is_exact, held=held)
    arrays = [value, *arrays[1:]] if is_exact else refuse_derivative([value, *arrays[1:]], _SECOND_ORDER)
    moving = {i: tangent for i, tangent in enumerate(tangents) if i >= held and _is_moving(tangent)}
    if not moving:
        return value, Zero(jax.typeof(value).to_tangent_aval())

    def of_moving(changed: dict[int, Array]) -> Array:
        return surrogate(*(changed.get(i, x) for i, x in enumerate(arrays)))

    with usual_settings():
        return value, jax.jvp(of_moving, ({i: arrays[i] for i in moving},), (moving,))[1]


def _attach_batch(arrays: Sequence[Array], axes: Any, *, surrogate: Any, **options: Any) -> tuple[Array, int]:
    value, *inputs = arrays
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    value = lax.broadcast(value, [size]) if axes[0] is None else jnp.moveaxis(value, axes[0], 0)
    return _attach_p.bind(value, *inputs, surrogate=jax.vmap(surrogate, (0, *axes[1:])), **options), 0


_attach_p = primitive(
    "attach",
    plain=lambda value, *_, **__: value,
    result_type=lambda value, *_, **__: value,
    batch=_attach_batch,
    jvp=_attach_jvp,
)


def with_derivative(
    value: Array, surrogate: Callable[[Array, T], Array], inputs: T, is_exact: bool = False
) -> Array:
    """Returns `value`, with the first derivative of `surrogate(value, inputs)` with respect to `inputs`.

    `inputs` is a pytree of arrays. The surrogate's result must broadcast to the shape of `value`, and only
    its derivative counts. Any derivative that `value` had before is dropped.

    The surrogate is traced only when a derivative is asked for. A second derivative raises, unless the
    surrogate `is_exact`: that first derivative is right for all inputs, given the value for those inputs.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def flat(value: Array, *leaves: Array) -> Array:
        found = surrogate(value, jax.tree.unflatten(structure, leaves))
        return vary_along(axes_of(value), jnp.broadcast_to(found, value.shape))

    arrays = vary_together([lax.stop_gradient(value), *map(jnp.asarray, leaves)])
    return _attach_p.bind(*arrays, surrogate=flat, is_exact=is_exact, held=1)


def differential(like: Array, form: Callable[[Any, T], Array], held: Any, moving: T) -> Array:
    """Returns zeros shaped as `like`, whose derivative is that of `form(held, moving)` with `held` still.

    So `held` gives the coefficients of a differential. Unlike `stop_gradient`, it lets a second derivative
    follow them.
    """
    leaves, structure = jax.tree.flatten((held, moving))

    def flat(zeros: Array, *leaves: Array) -> Array:
        return vary_along(axes_of(zeros), form(*jax.tree.unflatten(structure, leaves)))

    arrays = vary_together([jnp.zeros_like(like), *map(jnp.asarray, leaves)])
    return _attach_p.bind(*arrays, surrogate=flat, is_exact=True, held=1 + len(jax.tree.leaves(held)))


def refuse_curvature(value: Array, inputs: Sequence[Array]) -> Array:
    """Returns `value` unchanged. A second derivative with respect to `inputs` raises a TypeError."""

    def nothing(_: Array, inputs: Sequence[Array]) -> Any:
        return sum(jnp.where(x > jnp.inf, x, 0).sum() for x in inputs)  # zero, but it reads them

    return value + with_derivative(jnp.zeros((), value.dtype), nothing, inputs) if inputs else value


def frozen_unless(moves: Array, tree: T) -> T:
    """Returns the pytree with its derivatives stopped wherever the mask `moves` is False.

    Its floating arrays are broadcast with the mask. A NaN that is passed back to a stopped element goes no
    further.
    """

    def freeze(x: Array) -> Array:
        return jnp.where(moves, x, lax.stop_gradient(x)) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    return jax.tree.map(freeze, tree)


def nan_derivative_where(is_unknown: Array, x: Array) -> Array:
    """Returns x unchanged, with a derivative of NaN where the mask `is_unknown` holds.

    This takes the place of an error where the refusal rests on traced values.
    """
    return with_derivative(x, lambda _, both: both[0] * jnp.where(both[1], jnp.nan, 1), (x, is_unknown), True)


def _spoil(x: Any, is_unknown: Array, *, can_mask: bool) -> Any:
    """Returns NaN where `is_unknown` holds and x is not 0, and 0 everywhere else.

    It counts as linear in x, since it keeps zeros, and so it does the same to a tangent or a cotangent.
    Unless `can_mask`, a cotangent of 0 gives NaN too.
    """
    if isinstance(x, Zero):
        return x
    return _spoil_p.bind(*vary_together(jnp.broadcast_arrays(x, is_unknown)), can_mask=can_mask)


def _spoil_batch(arrays: Sequence[Array], axes: Any, **options: bool) -> tuple[Array, int]:
    pairs = zip(arrays, axes, strict=True)
    x, is_unknown = (jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return _spoil(x, is_unknown, **options), 0


def _spoil_transpose(cotangent: Any, _: Any, is_unknown: Array, *, can_mask: bool) -> list[Any]:
    if not (can_mask or isinstance(cotangent, Zero)):
        cotangent = jnp.ones_like(cotangent)
    return [_spoil(cotangent, is_unknown, can_mask=True), None]


_spoil_p = primitive(
    "spoil",
    plain=lambda x, is_unknown, **_: jnp.where(is_unknown & (x != 0), jnp.nan, jnp.zeros_like(x)),
    result_type=lambda x, *_, **__: x,
    batch=_spoil_batch,
    jvp=lambda xs, tangents, **options: (_spoil(*xs, **options), _spoil(tangents[0], xs[1], **options)),
    transpose=_spoil_transpose,
)


def flag_movement(x: Array) -> Array:
    """Returns a marker shaped as x, whose tangent is NaN wherever that of x is not 0. Its value is of no use.

    A `source` of `spoil_derivative` that is a sum is made of these, since NaNs cannot cancel as tangents
    could.
    """
    return _spoil(x, jnp.array(True), can_mask=True)


def spoil_derivative(value: Array, is_unknown: Array, source: Array, *, can_mask: bool = True) -> Array:
    """Returns `value` unchanged. Where `is_unknown`, its derivative with respect to `source` is NaN.

    Both broadcast to the shape of `value`. A derivative with respect to anything that does not move `source`
    is kept. If the caller `can_mask` an element, a cotangent of 0 stays 0. Otherwise that too gives NaN, as
    it may stand for 0 times infinity.
    """

    def surrogate(_: Array, inputs: tuple[Array, Array, Array]) -> Array:
        value, is_unknown, source = inputs
        spread = jnp.broadcast_to(source, value.shape).astype(value.dtype)
        return value + _spoil(spread, is_unknown, can_mask=can_mask)

    return with_derivative(value, surrogate, (value, is_unknown, source), is_exact=True)
