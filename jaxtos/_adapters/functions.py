"""Turns another library's distribution or bijector into `Functions`, whichever way its code was captured.

The object is held as a blueprint of its arrays and a hashable `Code`, so it can enter `jit`, and new
parameters compile nothing. `Foreign` maps that code over the batch, derives the functions that the object
lacks from its cdf, and guards their derivatives.
"""

import contextlib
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
from jaxtos._families.foreign.functions import Function, own_tails
from jaxtos._jax import chunks, switches
from jaxtos._jax.arrays import along_new_axis, float_dtype, map_shared
from jaxtos._jax.formula import can_be_formula, formula
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._jax.node import Node, static
from jaxtos._jax.varying import local_vjp
from jaxtos._numerics.floats import epsilon, finite_or
from jaxtos._numerics.logspace import safe_log

T = TypeVar("T")

_MOST_OPERANDS = 40  # of a `formula`, whose derivative has a pass for each that moves
_FAR_OUTSIDE = 0.501  # a cdf that is further than this from 1/2 is a formula outside its support
_LEAST_SLOPE = 0.01  # of a cdf's limit, which neither its rounding nor what is left of its tail reaches
UNIT = "(unit)"  # an argument that every object has, to show it the working dtype and any batch
# An adapter's view of a distribution or bijector: those functions that it has of its own.
Describer = Callable[[Any], dict[Function, Callable[[Array], Array]]]


class Code(Hashable, Protocol):
    """An object's functions, apart from its arrays, which are the arguments of a `Blueprint`."""

    @property
    def own(self) -> frozenset[Function]:
        """The names of the functions that the object implements itself."""

    @property
    def epsilon(self) -> float:
        """The rounding of the constants in it, or 0 if they have the working dtype's."""

    @property
    def is_users(self) -> bool:
        """Whether its branches mark the ends of its support. TFP declares those, and cuts underflows."""

    def operands(self, blueprint: Blueprint, name: Function) -> list[tuple[Array, int]]:
        """Returns the arrays that the named function reads, each with its number of axes after the batch."""

    def evaluate(self, name: Function, operands: Sequence[Array], x: Array) -> Array:
        """Returns one of the object's own functions at x, given one element of each of its operands.

        If the blueprint has a `fixed_shape`, that whole batch counts as one element.
        """


def dtype_of(thing: object) -> Any:
    """Returns the floating dtype that the object insists on, as only TFP's objects do, or else None."""
    return float_dtype(thing.dtype) if isinstance(thing, tfd.Distribution | tfb.Bijector) else None


def call_function(thing: object, function: Callable[[Array], Array], x: Array) -> Array:
    """Returns `function(x)` for one of the object's functions, called in the way that its library needs."""
    # The product is a new array: a bijector answers from a cache for one that it has seen.
    x = x.astype(dtype_of(thing) or x.dtype) * 1
    try:
        return function(x)
    except TypeError:  # the code reads the values of its arrays, or computes shapes with JAX
        with jax.ensure_compile_time_eval():
            return function(x)


def call_each(thing: object, describe: Describer, x: Array) -> dict[Function, Array]:
    """Returns the value at x of each function that the object implements, by name."""
    found = {}
    for name, function in describe(thing).items():
        with contextlib.suppress(NotImplementedError):
            found[name] = call_function(thing, function, x)
    return found


def _evaluate(operands: Sequence[Array], x: Array, *, code: Code, name: Function) -> Array:
    """Returns the named function at x, for one element. One that the object lacks follows from its cdf."""

    def own(name: Function, x: Array) -> Array:
        return jnp.broadcast_to(code.evaluate(name, operands, x), x.shape).astype(x.dtype)

    cdf = functools.partial(own, "cdf")
    if name in code.own:
        return own(name, x)
    if name == "log_density":
        y, pull_back = local_vjp(cdf, x)
        return safe_log(pull_back(jnp.ones_like(y))[0])
    if name == "is_live":
        y, is_live = switches.is_live(cdf, x) if code.is_users else (cdf(x), jnp.array(True))
        return (is_live & (jnp.abs(y - 0.5) < _FAR_OUTSIDE)).astype(x.dtype)
    if name == "nearest_switch":
        return switches.nearest_switch(cdf, x)
    return jnp.log(cdf(x)) if name == "log_cdf" else jnp.log1p(-cdf(x))


def _tails_of_cdf(operands: Sequence[Array], x: Array, *, code: Code) -> tuple[Array, Array]:
    """Returns log cdf and log(1 - cdf) at x for one element, as part of a `formula`.

    Where either is not finite, neither has a derivative.
    """
    cdf = _evaluate(operands, x, code=code, name="cdf")
    cdf = jnp.where((cdf > 0) & (cdf < 1), cdf, lax.stop_gradient(cdf))
    return jnp.log(cdf), jnp.log1p(-cdf)


def _axes(prefix: str, count: int) -> str:
    """Returns `count` named core axes for a signature of `jnp.vectorize`, such as "(a_0,a_1)"."""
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
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        if self._is_formula(name, x):
            return self._as_formula(_evaluate, name, x, name=name)
        return self.map_elements(functools.partial(_evaluate, code=self.code, name=name), name, x)

    def _is_formula(self, name: Function, x: Array) -> bool:
        """Returns whether the named function can run as a `formula`.

        A law's cdf and density are called in many places, and a `formula` has fewer kernels in each.
        """
        operands, ndims = self._operands(name)
        is_small = len(operands) <= _MOST_OPERANDS and not any(ndims) and not self.blueprint.kind.fixed_shape
        is_law = self.has("cdf") and name != "forward"
        return is_small and is_law and can_be_formula(_evaluate, operands, x, code=self.code, name=name)

    def _as_formula(self, function: Callable[..., T], source: Function, x: Array, **options: Any) -> T:
        """Returns `function(operands, x, ...)` as a `formula`, with the operands of the function `source`."""
        with quick_compile_from_order(3):  # measured: else a likelihood runs a quarter longer
            return formula(function)(self._operands(source)[0], x, code=self.code, **options)

    def _with_safe_derivative(self, function: Callable[["Foreign", Array], T], x: Array, safe: Array) -> T:
        """Returns `function(self, x)`, with no derivative where a result is not finite.

        A derivative may be NaN there, and no mask stops that in reverse mode. So it is taken at `safe`
        instead.
        """
        fixed = function(*lax.stop_gradient((self, x)))
        is_out = ~jnp.isfinite(sum(jax.tree.leaves(fixed)))
        return jax.tree.map(
            functools.partial(jnp.where, is_out), fixed, function(self, jnp.where(is_out, safe, x))
        )

    def log_tails(self, x: Array, safe: Array) -> tuple[Array, Array]:
        if self.has("log_cdf") or self.has("log_sf") or not self._is_formula("cdf", x):
            return self._with_safe_derivative(own_tails, x, safe)
        return self._as_formula(_tails_of_cdf, "cdf", jnp.broadcast_arrays(x, safe)[0])

    def log_density(self, x: Array, safe: Array) -> Array:
        if self._is_formula("log_density", x):
            return self("log_density", x)
        return self._with_safe_derivative(lambda law, x: law("log_density", x), x, safe)

    def limit_change(self, far: Array) -> Array:
        if not self.blueprint.can_slice:
            return jnp.zeros_like(far)
        leaves, structure = jax.tree.flatten(self)
        fixed, ndims = lax.stop_gradient(leaves), self._ndims()
        # Each scalar has a row in which it is moved inward, if it is at a boundary. The first row moves none.
        rows = {i: row for row, i in enumerate((i for i, ndim in enumerate(ndims) if not ndim), 1)}
        index, step = along_new_axis(range(len(rows) + 1), far), self.epsilon**0.5
        is_near = [[jnp.abs(x - boundary) < 4 * self.epsilon for boundary in (0, 1)] for x in fixed]
        signs = {i: is_near[i][0].astype(far.dtype) - is_near[i][1] for i in rows}
        moved = [x + step * signs[i] * (index == rows[i]) if i in rows else x for i, x in enumerate(fixed)]
        limits = jax.tree.unflatten(structure, moved)("cdf", far)
        slopes = finite_or((limits - limits[0]) / step, 0)
        slopes = jnp.where(jnp.abs(slopes) > _LEAST_SLOPE, slopes, 0)
        return sum(
            (slopes[row] * signs[i] * (leaves[i] - fixed[i]) for i, row in rows.items()), jnp.zeros_like(far)
        )

    def _ndims(self) -> list[int]:
        """Returns, for each leaf, how many of its last axes are not batch axes."""
        return jax.tree.leaves(self.blueprint.map_batch(lambda _, ndim: ndim))

    def _operands(self, name: Function) -> tuple[list[Array], list[int]]:
        """Returns the arrays that the named function reads, and how many axes each has after the batch."""
        pairs = self.code.operands(self.blueprint, name if self.has(name) else "cdf")
        return [x for x, _ in pairs], [ndim for _, ndim in pairs]

    def map_elements(
        self, function: Callable[[Sequence[Array], Array], Array], name: Function, x: Array
    ) -> Array:
        """Returns `function(operands, x)` for each element of x broadcast with the batch.

        The operands are those that the named function reads.
        """
        operands, ndims = self._operands(name)
        if not self.blueprint.kind.fixed_shape:
            signature = ",".join(_axes(f"a{i}", ndim) for i, ndim in enumerate([0, *ndims])) + "->()"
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
        ndims = self._ndims()
        places = {i: x.ndim + axis - ndim for i, (x, ndim) in enumerate(zip(leaves, ndims, strict=True))}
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
    """Returns the blueprint of a `Foreign`, from the blueprint of the object's arrays and its code."""
    kind = Kind("functions", _Make(code), deferred=("blueprint",))
    return Blueprint({"blueprint": blueprint}, kind, blueprint.dtype)
