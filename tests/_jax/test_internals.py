"""What jaxtos assumes of names that JAX does not promise to keep."""

import dataclasses
import inspect
import itertools

import jax
import jax.numpy as jnp

from jaxtos._jax import internals
from jaxtos._jax.node import Node


def test_jax_says_when_it_traces():
    def traces(_):
        with internals.eval_context():
            assert not internals.is_tracing()
        return internals.is_tracing()

    assert not internals.is_tracing() and jax.jit(traces)(0), (
        "jax.extend.core.get_opaque_trace_state has changed"
    )


def test_jax_prunes_and_runs_a_program():
    program = jax.make_jaxpr(lambda a, b: (a + 1, b * 2))(1.0, 2.0)
    live, is_used = internals.live_part(program, [False, True])
    assert is_used == [False, True] and internals.run(live.jaxpr, [], 1.0, 2.0) == [4], (
        "dce_jaxpr has changed"
    )
    assert internals.varying_axes(jax.typeof(1.0)) == frozenset(), "manual_axis_type has changed"


def test_jax_binds_an_equation_again_with_its_own_derivative():
    (equation,) = jax.make_jaxpr(jax.nn.relu)(0.0).eqns
    # The derivative of relu gives 0 at the kink, where that of the maximum inside it gives 1/2.
    assert jax.jvp(lambda x: internals.bind_as_traced(equation, [x]), [0.0], [1.0]) == ([0], [0]), (
        "get_bind_params has changed"
    )


def test_jax_keeps_the_names_of_its_primitives():
    def on_each_device(x):
        return jax.checkpoint(jax.jit(jnp.sin))(jax.lax.psum(jax.lax.pcast(x, "d", to="varying"), "d"))

    mapped = jax.shard_map(
        on_each_device, mesh=jax.make_mesh((1,), ("d",)), in_specs=jax.P(), out_specs=jax.P()
    )
    cast, total, call = jax.make_jaxpr(mapped)(0.0).eqns[-1].params["jaxpr"].eqns
    assert cast.primitive.name in internals.CASTS and total.primitive.name == internals.SUM_OVER_DEVICES
    assert {x.primitive.name for x in (call, *call.params["jaxpr"].eqns)} <= internals.CALLS


def test_jax_follows_what_a_primitive_registers():
    marked = internals.primitive(
        "test",
        plain=lambda x: x + 1,
        on_cpu=lambda x: x + 2,
        result_type=lambda x: x,
        batch=lambda xs, axes: (xs[0] + 3, axes[0]),
        jvp=lambda xs, tangents: (xs[0], 4 * tangents[0]),
    ).bind
    found = jax.jit(marked)(0.0), jax.vmap(marked)(jnp.zeros(1))[0], jax.grad(marked)(0.0)
    assert found == (2 if jax.default_backend() == "cpu" else 1, 3, 4), "jax.interpreters has changed"


def test_no_two_classes_have_equal_tree_structures():
    def descendants(cls):
        return {cls}.union(*map(descendants, cls.__subclasses__()))

    def structure(cls):
        fields = [x for x in dataclasses.fields(cls) if x.default is dataclasses.MISSING]
        return jax.tree.structure(cls(**{x.name: 0 for x in fields}))

    classes = [x for x in descendants(Node) - {Node} if not inspect.isabstract(x)]
    assert len(classes) > 50
    assert not any(a == b for a, b in itertools.combinations(map(structure, classes), 2))


def test_a_cached_program_is_never_that_of_another_class():
    """With equal structures, some of so many classes would get an earlier one's trace."""
    classes = [
        type(f"Numbered{i}", (Node,), {"__annotations__": {"x": float}, "number": i}) for i in range(300)
    ]
    outputs = jax.jit(lambda node: jnp.zeros(node.number))
    assert [outputs.eval_shape(cls(0.0)).size for cls in classes] == [*range(300)]
