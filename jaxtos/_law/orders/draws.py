"""The values behind a finishing order, by going back down its chain.

Given the links above it, link j has the cdf G_j, cut at the next link's value. So a draw finds the panel
where G_j reaches a random share of that, works the chain out there again, and inverts its polynomial. Given
the lowest link, the rest are independent and cut at it. Values are on the chain's line, and are
[links, draws, *batch].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._jax import loops
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.fusion import materialize
from jaxtos._law.integrals.spacing import point_at
from jaxtos._law.orders.chain import Chain, climb, look
from jaxtos._law.orders.mesh import Mesh, row_of
from jaxtos._numerics.floats import clamp, epsilon, finite_or, number_or, smallest
from jaxtos._numerics.quadrature.chebyshev import TO_TERMS, invert_terms
from jaxtos._numerics.quadrature.fixed import chebyshev_sum
from jaxtos._rules.joint.event import Cells
from jaxtos._rules.joint.named import own_cells


def _rows(table: Array, index: Array) -> Array:
    """`table[index]` for each batch element, where the index has more axes ahead of the batch."""
    flat = index.reshape(-1, *table.shape[1:])
    return jnp.take_along_axis(table, flat, 0, mode="promise_in_bounds").reshape(index.shape)


def _terms(values: Array) -> Array:
    return jnp.tensordot(jnp.asarray(TO_TERMS, values.dtype), values, 1, precision="highest")


def draw_links(chain: Chain, mesh: Mesh, exponentials: Array) -> Array:
    """The links' values, from a standard exponential variate for each."""
    count, table = len(chain.low), lax.collapse(mesh.log_below, 0, 2)
    strides = 2 ** np.arange(len(mesh.knots).bit_length(), dtype=np.int32)[::-1]

    def step(above: tuple[Array, ...], own: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (log_limit, last, ceiling), (link, exponential, is_point, point) = above, own
        target = log_limit - exponential

        def probe(row: Array, stride: Array) -> tuple[Array, None]:
            further = jnp.minimum(row + stride, last)
            return jnp.where(_rows(table, further * count + link) < target, further, row), None

        row = loops.scan(probe, jnp.zeros_like(last), strides)[0]
        left, right = materialize((_rows(mesh.knots, row), _rows(mesh.knots, row + 1)))
        panel, log_firsts = (
            look(chain, left, right),
            _rows(table, row * count + along_new_axis(np.arange(count), row)),
        )
        found = climb(panel.links, panel.rest, panel.log_rest, log_firsts)
        gain, log_last, error, log_first = (
            row_of(x, link) for x in (found.gain, found.log_last, found.error, log_firsts)
        )
        fraction = clamp(
            number_or(1 - jnp.expm1(target - log_last) / jnp.expm1(log_first - log_last), 0.5), 0, 1
        )
        place = invert_terms(_terms(gain), fraction)

        # A panel that is not resolved has no more chance than the error allowed, or only a few floats.
        outer = jnp.where(panel.is_final & chain.law.reaches_infinity(), left + right, finite_or(left, right))
        z = jnp.where(jnp.isinf(left + right), outer, point_at(left, right, place)[0])
        z = jnp.where(z == 0, jnp.sign(left + right) * smallest(z), z)  # as any draw that underflows
        before = row_of(jnp.concatenate([panel.rest[None], found.shape]), link)
        log_before = row_of(jnp.concatenate([panel.log_rest[None], found.log_last]), link)
        part = jnp.where(error < 1, clamp(chebyshev_sum(_terms(before), 2 * place - 1), epsilon(z), 1), 1)
        z = jnp.where(is_point, point, jnp.minimum(z, ceiling))
        return (
            jnp.where(is_point, log_limit, log_before + jnp.log(part)),
            jnp.where(is_point, last, row),
            z,
        ), z

    like = exponentials[0]
    start = (jnp.broadcast_to(x, like.shape) for x in (mesh.log_total, mesh.panels - 1, chain.high[-1]))
    rows = np.arange(count, dtype=np.int32), exponentials, chain.is_point, chain.low
    return loops.scan(step, tuple(start), rows, reverse=True)[1]


def cells_under(chain: Chain, z: Array) -> Cells:
    """Returns one cell for each component: its window, cut at the value z of the next link up."""
    low, high, is_point = (
        jnp.expand_dims(x, range(1, 1 + z.ndim - x.ndim)) for x in (chain.low, chain.high, chain.is_point)
    )
    ceilings = jnp.concatenate([z[1:], jnp.full_like(z[:1], jnp.inf)])
    ends = chain.by_holder(low, -jnp.inf), chain.by_holder(jnp.where(ceilings < high, ceilings, high), z[0])
    start, end = ends if chain.sign > 0 else (-ends[1], -ends[0])
    return own_cells(chain.law, start[:, None], end[:, None], chain.by_holder(is_point, False)[:, None])
