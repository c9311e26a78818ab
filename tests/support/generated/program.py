"""The call to jaxtos that a structure describes, under its transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxtos
from generated import building
from generated.expected import DRAWS


def _build(s, inputs):
    """The object that can cross a transformation as a pytree: the components, a law or a table."""
    components = building.components(s, inputs)
    if s.takes_components:
        return components
    make = jaxtos.tabulate if s.query == "table" else jaxtos.OrderStatistic
    make = jaxtos.JointOrderStatistics if s.rule == "joint" else make
    return make(components, **building.arguments(s, inputs))


def _ask_components(s, components, inputs, key):
    arguments = building.arguments(s, inputs)
    if s.query == "log_mass":
        return jaxtos.log_mass(components, **arguments)
    if s.query == "draws":
        return jaxtos.sample(key, components, **arguments, shape=DRAWS, method=s.method)
    if s.query == "expectation":
        point = jnp.ravel(inputs["point"])

        def is_under(x):
            return (building.by_component(s, x) <= point[:, None]).astype(s.dtype)

        # `fn` cannot know its batch element, so it tries every point, and each element keeps its own.
        means = jaxtos.expectation(is_under, key, components, **arguments, num_draws=DRAWS)
        return jnp.einsum("iij->ij", means) if s.setting == "batch" else means[0]
    if s.method == "transform":
        u = jax.random.uniform(key, (DRAWS, *jnp.shape(inputs["low"]), len(s.owners)), s.dtype)
        draws = jaxtos.transform(jnp.maximum(u, 1e-10), components, **arguments)  # 0 maps to -inf
    else:
        draws = jaxtos.sample_components(key, components, **arguments, shape=DRAWS, method=s.method)
    return (
        draws.value,
        building.by_component(s, draws.components),
        jnp.asarray(building.placed(s))[draws.index],
    )


def _ask(s, subject, inputs):
    key = jax.random.key(inputs["seed"].ravel()[0])
    if s.takes_components:
        return _ask_components(s, subject, inputs, key)
    match s.query:
        case "log_mass" | "mean" | "variance":
            return getattr(subject, s.query)()
        case "draws":
            return subject.sample(DRAWS, seed=key)
        case "quantile" | "table":
            return subject.quantile(inputs["level"])
        case "index_probs":
            return building.by_component(s, subject.index_probs())
        case "log_survival":
            return subject.log_survival_function(inputs["point"])
        case "log_prob_by_index":
            position = jnp.asarray(np.argsort(building.placed(s)))[inputs["index"]]
            return subject.log_prob(inputs["point"], index=position)
    return getattr(subject, s.query)(inputs["point"])


def _each(function):
    return lambda cases: [function(case) for case in cases]


def _together(function, axis=0):
    def call(cases):
        answers = jax.device_get(function(jax.tree.map(lambda *rows: np.stack(rows), *cases)))
        return [jax.tree.map(lambda x, i=i: x.take(i, axis), answers) for i in range(len(cases))]

    return call


def _transformed(s, build, ask):
    """A function from a list of cases to a list of answers."""

    def whole(inputs):
        return ask(build(inputs), inputs)

    def rebuilt(inputs):
        return ask(jax.tree.map(lambda leaf: leaf, build(inputs)), inputs)

    def scanned(function, *rows):
        return jax.lax.scan(lambda _, row: (None, function(*row)), None, rows)[1]

    def gradient(inputs):
        def of_reals(reals):
            merged = inputs | reals
            return whole(merged) if s.passing == "inside" else compiled_ask(build(merged), merged)

        return jax.grad(of_reals)({name: x for name, x in inputs.items() if x.dtype.kind == "f"})

    compiled_ask, is_inside = jax.jit(ask), s.passing == "inside"
    match s.setting:
        case "eager":
            return _each(whole if is_inside else rebuilt)
        case "batch":
            return _together(whole if is_inside else rebuilt, axis=int(s.query in ("draws", "components")))
        case "jit":
            return _each(jax.jit(whole) if is_inside else lambda x: compiled_ask(build(x), x))
        case "grad":
            return _each(jax.jit(gradient))
        case "vmap" if is_inside:
            return _together(jax.jit(jax.vmap(whole)))
        case "vmap":
            return _together(jax.jit(lambda x: jax.vmap(ask)(jax.vmap(build)(x), x)))
        case "scan" if is_inside:
            return _together(jax.jit(functools.partial(scanned, whole)))
    return _together(jax.jit(lambda x: scanned(ask, jax.vmap(build)(x), x)))


class Program:
    """Answers cases. It keeps its jitted functions, so a second call compiles nothing."""

    def __init__(self, structure, example):
        self.structure = s = structure
        prefixes = tuple(f"{place}." for place, part in enumerate(s.parts) if part.is_constant)
        self._constants = constants = {name: x for name, x in example.items() if name.startswith(prefixes)}
        self._answer = _transformed(s, lambda x: _build(s, x | constants), functools.partial(_ask, s))

    def __call__(self, cases):
        s = self.structure
        # A NumPy scalar that a Dependent's function closes over would be compiled in, for each case anew.
        convert = np.asarray if s.factor == "none" else jnp.asarray
        with jax.enable_x64(s.x64), jaxtos.plain_reference(s.is_plain):
            cases = [{name: convert(x[name]) for name in x if name not in self._constants} for x in cases]
            return jax.device_get(self._answer(cases))
