"""A quantile table that is set up once and drawn from many times."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_key, check_shape, real_array
from jaxtos._jax.arrays import map_shared
from jaxtos._jax.compiling import jit
from jaxtos._jax.concrete import is_concrete, show
from jaxtos._jax.node import Node, static
from jaxtos._jax.settings import check_x64
from jaxtos._law import queries
from jaxtos._law.problem import ScalarProblem
from jaxtos._law.sensitivity import Tethers, tethers_of
from jaxtos._law.solving import prepare
from jaxtos._numerics.floats import epsilon
from jaxtos._numerics.random import Stream
from jaxtos._rules.independent import independent_of
from jaxtos._samplers.drawing import deliver
from jaxtos._samplers.table import inversion, pieces, tabulation


class QuantileTable(Node):
    """The quantile function of Y in piecewise polynomials: a pytree, made by `tabulate`.

    A draw costs the same whatever n is, and has the same gradients as one from `jaxtos.sample`.
    """

    _problem: ScalarProblem
    _table: tabulation.Table
    _tethers: Tethers
    _batch_ndim: int = static()
    _dtype: np.dtype = static()

    def __repr__(self) -> str:
        problem, error = self._problem, self._table.u_error
        if not hasattr(error, "shape"):  # the leaves of a pytree can be anything
            return object.__repr__(self)
        worst = (
            f"{np.max(np.asarray(error), initial=0):.1e}"
            if isinstance(error, jax.Array) and is_concrete(error)
            else show(error)
        )
        window, batch = (
            f"low={show(problem.low)}, high={show(problem.high)}",
            f"batch_shape={error.shape}, " if error.shape else "",
        )
        fields = f"{independent_of(problem.base).n} components, {window}, "
        fields += f"{batch}u_error={worst}, dtype={self._dtype}"
        return f"QuantileTable({fields})"

    @property
    def u_error(self) -> Array:
        """A bound on `|cdf(quantile(u)) - u|`, measured between the table's nodes. It has the batch shape."""
        return self._table.u_error

    def sample(self, key: Array, shape: Any = ()) -> Array:
        """Draws Y, of shape `shape + batch_shape`.

        Examples:
            >>> table = jaxtos.tabulate(tfd.Normal(0.0, 1.0), k=1, low=3.0)
            >>> table.sample(jax.random.key(0), (2, 3)).shape
            (2, 3)
        """
        check_key(key)
        self._check_x64()
        return _sample(self, key, shape=check_shape(shape))

    def quantile(self, u: Any) -> Array:
        """The smallest y with `cdf(y) >= u`. `u` broadcasts with the batch; outside [0, 1] it gives NaN.

        Examples:
            >>> table = jaxtos.tabulate(tfd.Exponential(1.0), k=1, low=3.0)
            >>> round(float(table.quantile(0.5)), 3)
            3.693
        """
        self._check_x64()
        return _quantile(self, real_array("u", u))

    def _check_x64(self) -> None:
        check_x64(np.float64 in (self._dtype, self._problem.low.dtype), "This table")

    @property
    def _mapped_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` or `scan` has put in front of every array, if this table came out of one."""
        return self._problem.batch_shape[: len(self._problem.batch_shape) - self._batch_ndim]

    def _over_mapped_axes(self, function: Callable[..., Array]) -> Callable[..., Array]:
        return functools.reduce(lambda inner, _: jax.vmap(inner, (0, 1), 1), self._mapped_shape, function)


@jit("shape")
def _sample(table: QuantileTable, key: Array, *, shape: tuple[int, ...]) -> Array:
    def draw(table: QuantileTable, seed: Array) -> Array:
        problem = lax.stop_gradient(table._problem)
        y = inversion.draw_from(table._table, Stream(seed), problem, math.prod(shape))
        return deliver(y, table._problem.law, table._problem.is_well_posed, table._dtype)

    seeds = jax.random.bits(key, (2, *table._mapped_shape), np.uint32)
    draws = table._over_mapped_axes(draw)(table, seeds)
    return table._tethers.guard(draws.reshape(shape + table._problem.batch_shape))


@jit()
def _quantile(table: QuantileTable, u: Array) -> Array:
    def read(table: QuantileTable, u: Array) -> Array:
        problem = table._problem
        y = inversion.quantile(table._table, lax.stop_gradient(problem), queries.level_of(problem, u))
        return queries.deliver_quantile(y, u, problem).astype(table._dtype)

    rows = functools.partial(table._over_mapped_axes(read), table)
    return table._tethers.guard(
        map_shared(rows, u.astype(table._problem.low.dtype), table._problem.batch_shape)
    )


@jit("dtype")
def _tabulate(problem: ScalarProblem, *, dtype: np.dtype) -> tabulation.Table:
    table = tabulation.tabulate(problem, float(np.finfo(dtype).eps) / epsilon(problem.low))
    return table.replace(u_error=jnp.where(problem.is_well_posed, table.u_error, jnp.nan))


def tabulate(
    components: Any,
    k: Any,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    dtype: Any = None,
    where: Any = None,
    index: Any = None,
) -> QuantileTable:
    """Tabulates the quantile function of Y, and checks the table against the exact cdf.

    The arguments are those of `sample`. It works under `jit` and `vmap`. Levels that fall where the
    table failed its check are solved exactly, which takes longer and is just as right.

    Returns:
        A `QuantileTable` of the batch shape.

    Examples:
        >>> table = jaxtos.tabulate(tfd.Normal(jnp.arange(5.0), 1.0), k=3, low=2.0, high=4.0)
        >>> bool(table.u_error < 1e-5)
        True
    """
    arguments = Arguments.read(components, k, low, high, dtype, where, index)
    problem = prepare(request := arguments.request(), block=pieces.COUNT)
    table = _tabulate(problem, dtype=arguments.dtype)
    return QuantileTable(problem, table, tethers_of(request), len(problem.batch_shape), arguments.dtype)
