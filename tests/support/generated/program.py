"""The call to jaxtos that a structure describes, under its transformation."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

import jaxtos
from generated import building
from generated.expected import DRAWS

# Of each case in a long batch. A chunk holds 2**18 values, and a row needs at least 4.
_COPIES = 3 * DRAWS


def _build(s, inputs):
    """The object that can cross a transformation as a pytree: the components, a law or a table."""
    components = building.components(s, inputs)
    if s.takes_components:
        return components
    make = jaxtos.tabulate if s.query == "table" else jaxtos.OrderStatistic
    make = jaxtos.JointOrderStatistics if s.rule == "joint" else make
    return make(components, **building.arguments(s, inputs))


def _draw_shape(s):
    """In a long batch, each row has one draw."""
    return () if s.is_long else (DRAWS,)


def _ask_components(s, components, inputs, key):
    arguments = building.arguments(s, inputs)
    if s.query == "log_mass":
        return jaxtos.log_mass(components, **arguments)
    if s.query == "draws":
        return jaxtos.sample(key, components, **arguments, shape=_draw_shape(s), method=s.method)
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
        draws = jaxtos.sample_components(key, components, **arguments, shape=_draw_shape(s), method=s.method)
    return (
        draws.value,
        building.by_component(s, draws.components),
        jnp.asarray(building.placed(s))[draws.index],
    )


def _ask(s, subject, inputs):
    key = jax.random.key(inputs["seed"].max())
    if s.takes_components:
        return _ask_components(s, subject, inputs, key)
    match s.query:
        case "log_mass" | "mean" | "variance":
            return getattr(subject, s.query)()
        case "draws":
            return subject.sample(_draw_shape(s), seed=key)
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


def _mesh():
    devices = jax.devices()[:2]
    return jax.make_mesh((len(devices),), ("d",), (jax.sharding.AxisType.Auto,), devices=devices)


def _in_shard_map(s, function):
    """`function(*replicated, inputs)` on each device, and the last one's answer.

    The seed picks the inputs that are split, of which each device has its own copy.
    """

    def on_one_device(replicated, whole, split):
        with numpyro.validation_enabled(False):  # NumPyro's own check of a count fails under `shard_map`
            answer = function(*replicated, whole | {name: x[0] for name, x in split.items()})
        return jax.tree.map(lambda x: x[None], answer)

    def call(*arguments):
        *replicated, inputs = arguments
        mesh, rng = _mesh(), np.random.default_rng([s.seed, 6])
        share = rng.choice([0.2, 0.5, 1])
        is_split = {name: rng.random() < share for name in sorted(inputs)}
        split = {name: jnp.stack([x] * mesh.size) for name, x in inputs.items() if is_split[name]}
        whole = {name: x for name, x in inputs.items() if not is_split[name]}
        specs = {"in_specs": (jax.P(), jax.P(), jax.P("d")), "out_specs": jax.P("d")}
        answers = jax.shard_map(on_one_device, mesh=mesh, **specs)(replicated, whole, split)
        return jax.tree.map(lambda x: x[-1], answers)

    return call


def _stacked(s, cases):
    rows = jax.tree.map(lambda *rows: np.stack(rows), *cases)
    if s.is_long:
        rows = {name: np.tile(x, (_COPIES,) + (1,) * (x.ndim - 1)) for name, x in rows.items()}
        rows["seed"] = rows["seed"] + np.arange(len(rows["seed"]), dtype=np.uint32)
    if s.devices == "sharded jit":
        return jax.device_put(rows, jax.NamedSharding(_mesh(), jax.P("d")))
    return rows


def _answer_of_case(s, rows, case, count):
    """Of a case's copies in a long batch: some as its draws, or else the least like the first."""
    is_drawn = s.query in ("draws", "components")
    if not s.is_long:
        return rows.take(case, int(is_drawn and s.setting == "batch"))
    copies = rows[case::count]
    if is_drawn:
        return copies[:: _COPIES // DRAWS]
    with np.errstate(invalid="ignore"):  # `argmax` picks any NaN
        return np.take_along_axis(copies, np.abs(copies - copies[0]).argmax(0)[None], 0)[0]


def _over_cases(s, function):
    """A function from a list of cases to a list of answers."""

    def together(cases):
        answers, count = jax.device_get(function(_stacked(s, cases))), len(cases)
        return [jax.tree.map(lambda x, i=i: _answer_of_case(s, x, i, count), answers) for i in range(count)]

    return together if s.is_stacked else lambda cases: [*map(function, cases)]


def _transformed(s, build, ask):
    """A function from the inputs of one case, or the stacked ones of all, to the answer."""

    def in_one_piece(inputs):
        return ask(build(inputs), inputs)

    def rebuilt(inputs):
        return ask(jax.tree.map(lambda leaf: leaf, build(inputs)), inputs)

    def scanned(function, *rows):
        return jax.lax.scan(lambda _, row: (None, function(*row)), None, rows)[1]

    def gradient(inputs):
        def of_reals(reals):
            merged = inputs | reals
            return (whole(merged) if is_inside else compiled_ask(build(merged), merged)).sum()

        return jax.grad(of_reals)({name: x for name, x in inputs.items() if x.dtype.kind == "f"})

    whole, placed_ask = (_in_shard_map(s, f) if s.devices == "shard_map" else f for f in (in_one_piece, ask))
    compiled_ask, is_inside = jax.jit(placed_ask), s.passing == "inside"
    match s.setting:
        case "eager" | "batch":
            return whole if is_inside else rebuilt
        case "jit":
            return jax.jit(whole) if is_inside else lambda x: compiled_ask(build(x), x)
        case "grad":
            return jax.jit(gradient)
        case "vmap" if is_inside:
            return jax.jit(jax.vmap(whole))
        case "vmap":
            return jax.jit(lambda x: jax.vmap(placed_ask)(jax.vmap(build)(x), x))
        case "scan" if is_inside:
            return jax.jit(functools.partial(scanned, whole))
    return jax.jit(lambda x: scanned(placed_ask, jax.vmap(build)(x), x))


class Program:
    """Answers cases. It keeps its jitted functions, so a second call compiles nothing."""

    def __init__(self, structure, example):
        self.structure = s = structure
        prefixes = tuple(f"{place}." for place, part in enumerate(s.parts) if part.is_constant)
        self._constants = constants = {name: x for name, x in example.items() if name.startswith(prefixes)}
        function = _transformed(s, lambda x: _build(s, x | constants), functools.partial(_ask, s))
        self._answer = _over_cases(s, function)

    def __call__(self, cases):
        s = self.structure
        # A NumPy scalar that a Dependent's function closes over would be compiled in, for each case anew.
        convert = np.asarray if s.factor == "none" else jnp.asarray
        # An early release has no `plain_reference`, and can still answer the other problems.
        with jax.enable_x64(s.x64), jaxtos.plain_reference() if s.is_plain else contextlib.nullcontext():
            cases = [{name: convert(x[name]) for name in x if name not in self._constants} for x in cases]
            return jax.device_get(self._answer(cases))
