"""Run by test_devices.py in a process of its own: `on_two_devices.py cases [port process]`.

Commas part the cases. Each is a method, or "wider" for long batches, a gradient and explicit axes.
"""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos

IS_DISTRIBUTED = len(sys.argv) > 2
if IS_DISTRIBUTED:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address, initialization_timeout=120
    )
else:
    jax.config.update("jax_num_cpu_devices", 2)

LOCS, SPLIT = np.linspace(0, 1, 8, dtype=np.float32), jax.P("d")
MESH = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))


def draw(locs, shape=(), method="pivot", seed=0):
    components = [tfd.Normal(locs, 1.0), tfd.Logistic(1.0, 1.0), tfd.Uniform(-1.0, 3.0)]
    return jaxtos.sample(jax.random.key(seed), components, 2, 0.5, 4.0, shape=shape, method=method)


def spread(values, mesh=MESH):
    return jax.make_array_from_callback(values.shape, NamedSharding(mesh, SPLIT), lambda index: values[index])


def check(name, split, whole, argument, host_argument, flags_allowed=False):
    program = split.lower(argument).compile()
    exchanged = re.findall(
        r"= (\S+) (?:all-reduce|all-gather|all-to-all|collective-permute)", program.as_text()
    )
    assert set(exchanged) <= ({"pred[]"} if flags_allowed else set()), (name, exchanged)
    result, expected = program(argument), np.asarray(jax.jit(whole)(host_argument))
    assert not result.is_fully_replicated and np.isfinite(expected).all(), name
    for shard in result.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], rtol=2e-5, err_msg=name)
    print("ok", name, flush=True)


def check_method(method):
    def batched(locs):
        return draw(locs, (50,), method)

    def many(loc):
        return draw(loc, (200_000,), method)

    def mapped(locs):
        return jax.vmap(lambda loc: draw(loc, (50,), method, (loc * 7).astype(int)))(locs)

    check(f"batch {method}", jax.jit(batched), batched, spread(LOCS), LOCS, method == "inversion")
    check(f"draws {method}", jax.jit(many, out_shardings=NamedSharding(MESH, SPLIT)), many, LOCS[1], LOCS[1])
    manual = jax.jit(jax.shard_map(mapped, mesh=MESH, in_specs=SPLIT, out_specs=SPLIT))
    check(f"shard_map {method}", manual, mapped, spread(LOCS), LOCS)


def check_wider():
    long = np.linspace(0, 1, 60_000, dtype=np.float32)
    check("long batch", jax.jit(draw), draw, spread(long), long)
    check("long vmap", jax.jit(jax.vmap(draw)), jax.vmap(draw), spread(long), long)
    gradient = jax.grad(lambda locs: draw(locs, (50,)).sum())
    check("gradient", jax.jit(gradient), gradient, spread(LOCS), LOCS)
    explicit = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,))
    check("explicit axes", jax.jit(draw), draw, spread(LOCS, explicit), LOCS)


for case in sys.argv[1].split(","):
    if case == "wider":
        check_wider()
    else:
        check_method(case)
