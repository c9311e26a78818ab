"""Another library's distribution or bijector as `Functions`, whichever way its code was captured."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._adapters.tfp.private import tfb, tfd
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.foreign.functions import Function
from jaxtos._jax import chunks, switches
from jaxtos._jax.arrays import float_dtype, map_shared
from jaxtos._jax.formula import can_be_formula, formula
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._jax.node import Node, static
from jaxtos._jax.varying import local_vjp
from jaxtos._numerics.floats import epsilon
from jaxtos._numerics.logspace import safe_log

T = TypeVar("T")

_MOST_OPERANDS = 40  # of a `formula`, whose derivative has a pass for each that moves
_FAR_OUTSIDE = 0.501  # a cdf that is further than this from 1/2 is a formula outside its support
_LEAST_SLOPE = 1e-3  # of a cdf's limit, which neither its rounding nor what is left of its tail reaches
UNIT = "(unit)"  # an argument that every object has, to show it the working dtype and any batch
# An adapter's view of a distribution or bijector: those functions that it has of its own.
Describer = Callable[[Any], dict[Function, Callable[[Array], Array]]]


class Code(Hashable, Protocol):
    """An object's functions, apart from its arrays, which are the arguments of a `Blueprint`."""

    @property
    def own(self) -> frozenset[Function]: ...

    @property
    def epsilon(self) -> float:
        """The rounding of the constants in it, or 0 if they have the working dtype's."""

    def operands(self, blueprint: Blueprint, name: Function) -> list[tuple[Array, int]]:
        """The arrays that a function reads, each with the number of its last axes that are no batch axes."""

    def evaluate(self, name: Function, operands: Sequence[Array], x: Array) -> Array:
        """A function of its own for one element, or for the blueprint's `fixed_shape` if it has one."""


def dtype_of(thing: object) -> Any:
    """Its floating dtype if it insists on one, as only TFP's objects do."""
    return float_dtype(thing.dtype) if isinstance(thing, tfd.Distribution | tfb.Bijector) else None


def call_function(thing: object, function: Callable[[Array], Array], x: Array) -> Array:
    """One of the object's functions, in the way that its library needs."""
    # The product is a new array: a bijector answers from a cache for one that it has seen.
    x = x.astype(dtype_of(thing) or x.dtype) * 1
    try:
        return function(x)
    except TypeError:  # the code reads the values of its arrays, or computes shapes with JAX
        with jax.ensure_compile_time_eval():
            return function(x)


def _cure(code: Code, operands: Sequence[Array], far: Array) -> Array:
    """Weights that add up to 1 move the cdf's limit too, but their slopes cancel only up to rounding.

    So just a parameter at 0 or 1 counts, as a cure fraction of 0 does.
    """
    limit, pull_back = local_vjp(
        lambda operands: code.evaluate("cdf", operands, far), lax.stop_gradient(operands)
    )
    change = jnp.zeros_like(far)
    for x, slope in zip(operands, pull_back(jnp.ones_like(limit))[0], strict=True):
        is_at_edge = jnp.minimum(jnp.abs(x), jnp.abs(1 - x)) < 4 * code.epsilon
        change -= (
            jnp.where(is_at_edge & (jnp.abs(slope) > _LEAST_SLOPE), slope, 0) * (x - lax.stop_gradient(x))
        ).sum()
    return change


def _evaluate(operands: Sequence[Array], x: Array, *, code: Code, name: Function) -> Array:
    """Any function, for one element. Those that the object lacks follow from its cdf."""

    def own(name: Function, x: Array) -> Array:
        return jnp.broadcast_to(code.evaluate(name, operands, x), x.shape).astype(x.dtype)

    cdf = functools.partial(own, "cdf")
    if name in code.own:
        return own(name, x)
    if name == "log_density":
        y, pull_back = local_vjp(cdf, x)
        return safe_log(pull_back(jnp.ones_like(y))[0])
    if name == "is_live":
        y, is_live = switches.is_live(cdf, x)
        return (is_live & (jnp.abs(y - 0.5) < _FAR_OUTSIDE)).astype(x.dtype)
    if name == "nearest_switch":
        return switches.nearest_switch(cdf, x)
    if name == "cure":
        return _cure(code, operands, x)
    return jnp.log(cdf(x)) if name == "log_cdf" else jnp.log1p(-cdf(x))


def _axes(prefix: str, count: int) -> str:
    return f"({','.join(f'{prefix}_{i}' for i in range(count))})"


class Foreign(Node):
    """The `Functions` of an object. Its code sees one element at a time, so it needs no way with batches."""

    blueprint: Blueprint
    code: Code = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.blueprint.batch_shape

    @property
    def name(self) -> str:
        return self.blueprint.kind.name

    @property
    def epsilon(self) -> float:
        return max(self.code.epsilon, epsilon(self.blueprint.arguments[UNIT]))

    def has(self, name: Function) -> bool:
        return name in self.code.own

    def __call__(self, name: Function, x: Array) -> Array:
        options = {"code": self.code, "name": name}
        operands, ranks = self._operands(name)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        # A law's cdf and density are called in many places, and a `formula` has fewer kernels in each.
        is_small = len(operands) <= _MOST_OPERANDS and not any(ranks) and not self.blueprint.kind.fixed_shape
        if (
            is_small
            and self.has("cdf")
            and name != "forward"
            and can_be_formula(_evaluate, operands, x, **options)
        ):
            with quick_compile_from_order(3):  # measured: else a likelihood runs a quarter longer
                return formula(_evaluate)(operands, x, **options)
        return self.map_elements(functools.partial(_evaluate, **options), name, x)

    def _operands(self, name: Function) -> tuple[list[Array], list[int]]:
        pairs = self.code.operands(self.blueprint, name if self.has(name) else "cdf")
        return [x for x, _ in pairs], [rank for _, rank in pairs]

    def map_elements(
        self, function: Callable[[Sequence[Array], Array], Array], name: Function, x: Array
    ) -> Array:
        """`function(operands, x)` for each element, with the operands of that name."""
        operands, ranks = self._operands(name)
        if not self.blueprint.kind.fixed_shape:
            signature = ",".join(_axes(f"a{i}", rank) for i, rank in enumerate([0, *ranks])) + "->()"
            return jnp.vectorize(lambda x, *operands: function(operands, x), signature=signature)(
                x, *operands
            )
        if self.blueprint.arguments[UNIT].ndim:
            raise TypeError(
                f"A {self.name} that came out of vmap or scan cannot be used, as its code mixes the elements "
                "of a large batch. Ask the question inside the vmap or the scan."
            )
        return map_shared(jax.vmap(functools.partial(function, operands)), x, self.batch_shape)

    def in_chunks(self, function: Callable[["Foreign"], T], width: int) -> T:
        batch = self.batch_shape
        length, size = max(batch, default=1), math.prod(batch)
        if (
            not (size and self.blueprint.can_slice)
            or (steps := chunks.count_steps(length, width * size // length)) == 1
        ):
            return function(self)
        axis = batch.index(length) - len(batch)
        leaves, structure = jax.tree.flatten(self)
        ranks = jax.tree.leaves(self.blueprint.map_batch(lambda _, rank: rank))
        places = {i: x.ndim + axis - rank for i, (x, rank) in enumerate(zip(leaves, ranks, strict=True))}
        axes = {i: place for i, place in places.items() if place >= 0 and leaves[i].shape[place] == length}
        return chunks.map_chunks(
            lambda x: function(jax.tree.unflatten(structure, x)), leaves, axes, axis, steps
        )


@dataclasses.dataclass(frozen=True)
class _Make:
    code: Code

    def __call__(self, blueprint: Blueprint) -> Foreign:
        return Foreign(blueprint, self.code)


def as_functions(blueprint: Blueprint, code: Code) -> Blueprint:
    """The blueprint of a `Foreign`, from that of the object's arrays."""
    kind = Kind("functions", _Make(code), deferred=("blueprint",))
    return Blueprint({"blueprint": blueprint}, kind, blueprint.dtype)
