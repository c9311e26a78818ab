"""Elementary functions, and a fusion barrier, shaped to how XLA compiles for a CPU.

XLA calls the C library for a float64 log, one element at a time, which keeps the whole fused loop
from being vectorised. It also copies every cheap operation into each of its consumers. Both are
worth working around for large arrays only, so the choice is made at lowering, after any `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxtos._numerics.floats import from_bits, is_double, smallest, to_bits

_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_LARGE = 3072


def polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """The sum of coefficients[i] * x**i."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _elementwise(
    name: str,
    plain: Callable[[Array], Array],
    tuned: Callable[[Array], Array],
    jvp: Callable[..., Array],
    from_size: int = _LARGE,
) -> Callable[[Array], Array]:
    """A function that is `tuned` for large arrays on a CPU, and `plain` elsewhere."""
    primitive = Primitive(name)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x.update(weak_type=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, jvp)

    def lower_for_cpu(context: Any, x: Any) -> Any:
        chosen = tuned if context.avals_in[0].size >= from_size else plain
        return mlir.lower_fun(chosen, multiple_results=False)(context, x)

    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu")
    return lambda x: primitive.bind(jnp.asarray(x))


def _barrier(x: Array) -> Array:
    # Older XLA drops the barrier before fusing, but it does store a quotient that is used twice.
    quotient = x / jnp.where(jnp.isnan(x), x, 1)
    return lax.optimization_barrier(jnp.where(quotient > 0, quotient, jnp.minimum(quotient, 0)))


def _log_double(x: Array, excess: Array | float) -> Array:
    """log(x + excess), for an excess below the last place of x: log m = 2 atanh((m - 1) / (m + 1))."""
    bits = to_bits(x)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    m = from_bits(bits - (exponent << 52))
    s = (m - 1 + jnp.where(exponent == 0, excess, 0)) / (m + 1)
    series = s * polynomial([2 / (2 * i + 1) for i in range(10)], s * s)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + series
    special = jnp.where(x > 1, jnp.inf, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x >= smallest(x)) & (x < jnp.inf), value, special)


def _log(x: Array) -> Array:
    return _barrier(_log_double(x, 0.0)) if is_double(x) else lax.log(x)


def _log1p(x: Array) -> Array:
    # The `abs` stops XLA from simplifying (1 + x) - 1 to x.
    return _barrier(_log_double(1 + x, x - (jnp.abs(1 + x) - 1))) if is_double(x) else lax.log1p(x)


log = _elementwise("jaxtos_log", lax.log, _log, lambda tangent, x: tangent / x)
log1p = _elementwise("jaxtos_log1p", lax.log1p, _log1p, lambda tangent, x: tangent / (1 + x))

# The identity on floats. Its argument is computed once and stored, not fused into its consumers.
stored = _elementwise("jaxtos_stored", lambda x: x, _barrier, lambda tangent, _: tangent)
# The same for a table that many draws will look up, however small it is.
stored_table = _elementwise("jaxtos_stored_table", lambda x: x, _barrier, lambda tangent, _: tangent, 0)


def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2."""
    odd_powers = range(1, 22 if is_double(x) else 14, 2)
    return x * polynomial([(-1) ** (i // 2) * math.pi**i / math.factorial(i) for i in odd_powers], x * x)


def exp_excess(x: Array) -> Array:
    """exp(x) - 1 - x, to full relative accuracy."""
    near = jnp.abs(x) < 0.5
    small = jnp.where(near, x, 0)
    series = polynomial([1 / math.factorial(i) for i in range(2, 16 if is_double(x) else 9)], small)
    return jnp.where(near, small * small * series, jnp.exp(x) - 1 - x)
