"""A recorded program that is cut down gives one element of the whole. Equal programs share a key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxtos._jax import switches
from jaxtos._jax.elements import ElementProgram
from jaxtos._jax.recording import record

# Every axis has the length 3, so that a mistaken one would still broadcast.
V, M, T = (np.random.default_rng(0).uniform(0.5, 2, (3,) * n).astype("f") for n in (1, 2, 3))
SCALAR = jax.ShapeDtypeStruct((), np.float32)
FOLLOWED = {
    "custom derivatives": lambda x: special.log_ndtr(x - V) + jax.nn.relu(x - V) + jnp.logaddexp(x * V, 1.0),
    "outer": lambda x: x * V[:, None] + jnp.tanh(x + V),
    "coupled": lambda x: x * jax.nn.softmax(jnp.asarray(V)) + (x - jnp.asarray(M).mean(0)) ** 2,
    "reduced": lambda x: jnp.exp(x * M).sum(0) + special.logsumexp(x * T, (1, 2)) + (x * V).max(),
    "products": lambda x: jnp.sin(x * V) @ M + M @ jnp.cos(x * V) + jnp.einsum("ij,ij->i", x * M, M),
    "moved": lambda x: (x * T).transpose(2, 0, 1).reshape(3, 9)[:, 4] + jnp.stack([x * V, V], -1).prod(-1),
    "table": lambda x: jnp.interp(x, np.sort(V), V) * jnp.asarray(M)[:, jnp.searchsorted(np.sort(V), x) - 1],
    "running": lambda x: jnp.cumsum(jnp.concatenate([x * M, M], 1), 1)[:, -2],
    "integers": lambda x: x ** jnp.array([1, 2, 3]) + (jnp.array([2**30 + 1] * 3) - 2**30) * x,
    "complex": lambda x: jnp.exp(x * (1j * V + 0.1)).real,
    "random": lambda x, key=jax.random.key(0): x * jax.random.uniform(key, (3,)),  # noqa: B008
}
MIXED = {
    "along the batch": lambda x: jnp.cumsum(x * V)[::-1],
    "loop": lambda x: lax.fori_loop(0, 3, lambda _, y: jnp.sqrt(y + x), jnp.asarray(V)),
}


@pytest.mark.parametrize("name", FOLLOWED | MIXED)
def test_an_element_and_its_slope_are_those_of_the_whole(name):
    function = (FOLLOWED | MIXED)[name]
    recording, constants, result = record(function, SCALAR)
    program, floats = ElementProgram(recording, result.shape), np.float32(recording.floats)
    parameters, (own, _) = program.parameters(constants, floats), program.needs[0]
    assert program.is_quadratic == (name in MIXED)

    @jax.jit
    def both(x):
        def element(index):
            whole = (
                jnp.broadcast_to(y, result.shape + y.shape[y.ndim - n :])
                for y, n in zip(parameters, program.ndims, strict=True)
            )
            inputs = [*floats[own], *(y[*index].astype(x.dtype) for y in whole)]
            return jax.jvp(lambda x: program.evaluate(0, inputs, x), (x,), (1.0,))

        return jax.vmap(element)(np.indices(result.shape).reshape(result.ndim, -1).T), jax.jvp(
            function, (x,), (1.0,)
        )

    found, expected = both(np.float32(1.2))
    np.testing.assert_allclose(found, np.reshape(expected, (2, -1)), 1e-5)


def test_a_float32_program_is_widened_with_its_loops(x64):
    def function(x):
        return lax.fori_loop(0, 2, lambda _, y: jax.nn.softplus(y), x)

    program, x = ElementProgram(record(function, SCALAR)[0], ()), jnp.float64(0.1)
    found = jax.value_and_grad(lambda x: program.evaluate(0, [], x))(x)
    np.testing.assert_allclose(found, [np.log(2 + np.exp(0.1)), 1 / (1 + 2 * np.exp(-0.1))], 1e-14)


def with_slope(slope, scale=1.0):
    scaled = jax.custom_jvp(lambda x: x)
    scaled.defjvp(lambda xs, tangents: (xs[0], slope * tangents[0]))
    return record(lambda x: scale * lax.cond(x > 0, scaled, jnp.sin, x), SCALAR)[0]


def test_a_key_follows_the_contents_of_branches_and_derivatives():
    assert with_slope(2.0) == with_slope(2.0) != with_slope(2.0, 5.0)
    assert with_slope(2.0).form == with_slope(2.0, 5.0).form != with_slope(3.0).form


CUT_OFF = {  # each is 0 at -200, by definition or by underflow
    "branch": (lambda x: jnp.where(x < 0, 0, x), True),
    "mask": (lambda x: (x > 0) * jnp.exp(-x * x), True),
    "clamp": (lambda x: jnp.clip(x[..., None] - V, 0, 1).sum(-1) + jax.nn.relu(x), True),
    "underflow": (special.ndtr, False),
    "clipped rounding": (lambda x: jnp.clip(jax.nn.sigmoid(x) - 1e-7, 0, 1), False),
}


@pytest.mark.parametrize("name", CUT_OFF)
def test_a_zero_by_definition_is_told_from_an_underflow(name):
    function, is_cut_off = CUT_OFF[name]
    values, is_live = jax.jit(jax.vmap(lambda x: switches.is_live(function, x)))(np.float32([-200, 1.5]))
    assert values[0] == 0 and is_live.tolist() == [not is_cut_off, True]
