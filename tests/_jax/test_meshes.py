"""Every query, method and gradient on a mesh of devices, with its arguments split or replicated.

Y is the lesser of two exponential lives, given that it is over `low`. So it is `low` plus an exponential
life at the sum of the rates, and every answer has a closed form. Each device has other values.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows, assert_mean, assert_shares, differences
from jaxtos import JointOrderStatistics, OrderStatistic, Rank

pytestmark = pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")
RATES, LOWS, OTHER = np.float32([0.5, 1, 2, 4]), np.float32([0.25, 1.5, 0.75, 0.5]), 1.5
POINT, DRAWS = 2.0, 3000
WHOLE, SPLIT = jax.P(), jax.P("d")


def mesh_of(*types):
    """Only the first axis has two devices. Another one changes the types all the same."""
    return jax.make_mesh((2, 1)[: len(types)], ("d", "e")[: len(types)], types, devices=jax.devices()[:2])


def arguments(split):
    return (RATES if "rate" in split else RATES[1]), (LOWS if "low" in split else LOWS[1])


def on_mesh(layout, split, function):
    """`function(rate, low)` and its arguments, so laid out. Its results end with the batch axis."""
    manner, *kinds = layout.split()
    mesh = mesh_of(*(AxisType[kind] for kind in kinds))
    specs = tuple(SPLIT if np.ndim(x) else WHOLE for x in arguments(split))
    placed = [
        jax.device_put(x, jax.NamedSharding(mesh, spec))
        for x, spec in zip(arguments(split), specs, strict=True)
    ]
    if manner == "jit":
        return function, placed

    def batch_first(rate, low):
        return jnp.moveaxis(function(rate, low), -1, 0)

    options = {"axis_names": {"d"}, "check_vma": manner != "unchecked"}
    mapped = jax.shard_map(batch_first, mesh=mesh, in_specs=specs, out_specs=SPLIT, **options)
    return lambda rate, low: jnp.moveaxis(mapped(rate, low), 0, -1), placed


def with_gradient(function):
    def both(rate, low):
        values, pull_back = jax.vjp(function, rate, low)
        return values, pull_back(jnp.ones_like(values))

    return jax.jit(both)


def pair(rate):
    return [tfd.Exponential(rate), tfd.Exponential(OTHER)]


def law(rate, low):
    return OrderStatistic(pair(rate), 1, low)


class Life(tfd.Distribution):
    """An exponential life with a branch, a loop and both kinds of custom derivative."""

    def __init__(self, rate):
        @jax.custom_vjp
        def times(rate, x):
            return jax.lax.stop_gradient(rate * x)

        times.defvjp(lambda *xs: (times(*xs), xs), lambda xs, g: jax.vjp(jnp.multiply, *xs)[1](g))
        self.hazard, self.shape = lambda x: times(rate, jax.nn.relu(x)), rate.shape
        super().__init__(jnp.float32, tfd.NOT_REPARAMETERIZED, False, True, parameters={})

    def _batch_shape(self):
        return self.shape

    def _log_survival_function(self, x):
        quarter = jax.lax.fori_loop(0, 2, lambda _, y: y / 2, self.hazard(x))
        return jax.lax.cond(jnp.array(True), lambda y: -4 * y, lambda y: y, quarter)

    def _cdf(self, x):
        return -jnp.expm1(self._log_survival_function(x))


class Hazard(tfd.Distribution):
    """A life whose cumulative hazard is `function(rate, x)`."""

    def __init__(self, function, rate):
        self.function, self.rate = function, rate
        super().__init__(jnp.float32, tfd.NOT_REPARAMETERIZED, False, True)

    def _log_survival_function(self, x):
        return -self.function(self.rate, jnp.maximum(x, 0))

    def _cdf(self, x):
        return -jnp.expm1(self._log_survival_function(x))


@jax.custom_vjp
def product(rate, x):
    return rate * x


product.defvjp(lambda *xs: (product(*xs), xs), lambda xs, g: ((g * xs[1]).sum(), g * xs[0]))
# Each is rate * x, in code that is written for one device. It fails, or sums, if only one of the two varies.
PRODUCTS = {
    "branch": lambda rate, x: jax.lax.cond(rate > 0, lambda: rate, lambda: jnp.float32(1)) * x,
    "loop": lambda rate, x: rate * jax.lax.fori_loop(0, 2, lambda _, y: y + x / 2, jnp.zeros(x.shape)),
    "custom": product,
    "slope": lambda rate, x: jax.grad(lambda a: (a * a * x / 2).sum())(rate),
}


def regimes(rate):
    return jaxtos.Dependent(tfd.Bernoulli(probs=0.25), lambda z: pair(rate * (1 + z)))


def exact(rate, low):
    return stats.expon(low, 1 / (rate + OTHER))


def exact_mass(rate, low):
    return -(rate + OTHER) * low


QUERIES = {  # the call, and its closed form
    "log_mass": (lambda r, low: jaxtos.log_mass(pair(r), 1, low), exact_mass),
    "log_prob": (lambda *x: law(*x).log_prob(POINT), lambda *x: exact(*x).logpdf(POINT)),
    "by index": (
        lambda *x: law(*x).log_prob(POINT, index=0),
        lambda r, low: np.log(r) + exact(r, low).logsf(POINT),
    ),
    "cdf": (lambda *x: law(*x).cdf(POINT), lambda *x: exact(*x).cdf(POINT)),
    "quantile": (lambda *x: law(*x).quantile(0.3), lambda *x: exact(*x).ppf(0.3)),
    "mean": (lambda *x: law(*x).mean(), lambda *x: exact(*x).mean()),
    "variance": (lambda *x: law(*x).variance(), lambda *x: exact(*x).var()),
    "index_probs": (lambda *x: law(*x).index_probs()[..., 0], lambda r, low: r / (r + OTHER) + 0 * low),
    "table": (lambda r, low: jaxtos.tabulate(pair(r), 1, low).quantile(0.3), lambda *x: exact(*x).ppf(0.3)),
    "system": (lambda r, low: jaxtos.log_mass(pair(r), Rank(1, [0, 1]), low), exact_mass),
    "where": (
        lambda r, low: jaxtos.log_mass([*pair(r), tfd.Exponential(r)], 1, low, where=np.arange(3) < 2),
        exact_mass,
    ),
    "nested": (lambda r, low: jaxtos.log_mass([OrderStatistic(pair(r), 1)], 1, low), exact_mass),
    "joint": (lambda r, low: JointOrderStatistics(pair(r), (1, 2), low[..., None]).log_mass(), exact_mass),
    "bijector": (
        lambda r, low: jaxtos.log_mass([tfb.Sinh()(x) for x in pair(r)], 1, jnp.sinh(low)),
        exact_mass,
    ),
    "class": (lambda r, low: jaxtos.log_mass([Life(r), tfd.Exponential(OTHER)], 1, low), exact_mass),
    "factor": (
        lambda r, low: jaxtos.log_mass(regimes(r), 1, low),
        lambda r, low: np.logaddexp(np.log(0.75) + exact_mass(r, low), np.log(0.25) + exact_mass(2 * r, low)),
    ),
}


def assert_gradient(found, closed_form, split):
    """The gradient of the sum over the batch. So that of a replicated argument is a sum over the devices."""
    rate, low = (np.asarray(x, float) for x in arguments(split))

    def total(x):
        return closed_form(x[: rate.size].reshape(rate.shape), x[rate.size :].reshape(low.shape)).sum()

    np.testing.assert_allclose(np.hstack(found), differences(total, np.hstack([rate, low])), 2e-3, 2e-4)


CASES = [
    *((name, "shard_map Auto", "rate" if i % 2 else "low") for i, name in enumerate(QUERIES)),
    *((name, "jit Explicit", "low" if i % 2 else "rate") for i, name in enumerate(QUERIES)),
]
LAYOUTS = ["shard_map Explicit", "unchecked Auto", "shard_map Auto Auto", "jit Auto", "jit Explicit Auto"]


@pytest.mark.slow(*set(QUERIES) - {"log_mass", "class"})
@pytest.mark.parametrize(("name", "layout", "split"), CASES)
def test_each_query_with_its_gradient(name, layout, split):
    call, closed_form = QUERIES[name]
    function, placed = on_mesh(layout, split, call)
    values, gradient = with_gradient(function)(*placed)
    np.testing.assert_allclose(values, closed_form(*arguments(split)), 1e-4)
    assert_gradient(gradient, closed_form, split)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_other_kinds_of_mesh(layout):
    call, closed_form = QUERIES["log_prob"]
    function, placed = on_mesh(layout, "rate low", call)
    values, gradient = with_gradient(function)(*placed)
    np.testing.assert_allclose(values, closed_form(RATES, LOWS), 1e-4)
    assert_gradient(gradient, closed_form, "rate low")


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["shard_map Auto", "jit Auto", "jit Explicit"])
def test_with_no_jit_round_it(layout):
    """The second rate is a Poisson's, which has a boundary at 0."""

    def both(rate, low):
        at_boundary = jaxtos.log_mass([tfd.Poisson(rate - RATES[0])], 1, None, 0)
        return jaxtos.log_mass(pair(rate), 1, low) + at_boundary

    def closed_form(rate, low):
        return exact_mass(rate, low) - rate + RATES[0]

    function, placed = on_mesh(layout, "rate", both)
    with jax.set_mesh(placed[0].sharding.mesh):
        values, gradient = function(*placed), jax.grad(lambda *x: function(*x).sum(), (0, 1))(*placed)
    np.testing.assert_allclose(values, closed_form(*arguments("rate")), 1e-5)
    assert_gradient(gradient, closed_form, "rate")


@pytest.mark.slow("regions", "inversion", "rejection", "jit Explicit")
@pytest.mark.parametrize(("layout", "split"), [("shard_map Auto", "low"), ("jit Explicit", "rate")])
@pytest.mark.parametrize("method", ["pivot", "regions", "inversion", "rejection"])
def test_each_method_with_its_gradient(method, layout, split):
    def draw(rate, low):
        return jaxtos.sample(KEY, pair(rate), 1, low, shape=DRAWS, method=method)

    function, placed = on_mesh(layout, split, draw)
    y, gradient = jax.device_get(with_gradient(function)(*placed))
    rates, lows = np.broadcast_arrays(*arguments(split))
    for column, rate, low in zip(y.T, rates, lows, strict=True):
        assert_follows(column, exact(rate, low).cdf)
    hazards = ((y - lows) * (rates + OTHER)).sum(0, float)  # a draw keeps its level, and so its hazard
    assert_gradient(gradient, lambda rate, low: DRAWS * low + hazards / (rate + OTHER), split)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["shard_map Auto", "jit Explicit"])
def test_draws_of_the_components(layout):
    def draw(rate, low):
        found = jaxtos.sample_components(KEY, pair(rate), 1, low, shape=DRAWS)
        return jnp.stack([found.value, found.index.astype(float), found.components[..., 1]])

    function, placed = on_mesh(layout, "rate", draw)
    for (y, index, other), rate in zip(np.moveaxis(jax.jit(function)(*placed), -1, 0), RATES, strict=True):
        assert_follows(y, exact(rate, LOWS[1]).cdf)
        assert_follows(other, stats.expon(LOWS[1], 1 / OTHER).cdf)
        assert_shares(index, np.array([rate, OTHER]) / (rate + OTHER))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["shard_map Auto", "jit Explicit"])
def test_an_expectation_with_its_gradient(layout):
    def one_key(key):
        def mean(rate, low):
            return jaxtos.expectation(lambda x: x[..., 0], key, pair(rate), 1, low, num_draws=200)

        function, placed = on_mesh(layout, "low", mean)
        values, (by_rate, by_low) = with_gradient(function)(*placed)
        return values, by_rate, by_low

    runs = jax.device_get([*map(jax.jit(one_key), jax.random.split(KEY, 100))])
    values, by_rate, by_low = map(np.array, zip(*runs, strict=True))
    assert_mean(np.c_[values, by_rate], [*(LOWS + 1 / RATES[1]), -len(LOWS) / RATES[1] ** 2])
    np.testing.assert_allclose(by_low, 1, 1e-5)  # every draw moves with the bound


@pytest.mark.slow
@pytest.mark.parametrize("name", ["class", "factor"])
def test_a_law_made_outside_works_on_one_mesh_after_another(name):
    """Its functions were traced with no mesh, and it is passed in or closed over."""
    rate = jnp.float32(RATES[1])
    made = OrderStatistic(regimes(rate) if name == "factor" else [Life(rate), tfd.Exponential(OTHER)], 1)
    closed_form = QUERIES[name][1]
    for layout in ("shard_map Auto", "jit Explicit"):
        function, placed = on_mesh(layout, "low", lambda _, low: made.log_survival_function(low))
        values, (_, slopes) = with_gradient(function)(*placed)
        np.testing.assert_allclose(values, closed_form(RATES[1], LOWS), 1e-4)
        np.testing.assert_allclose(
            slopes, differences(lambda x: closed_form(1.0, x).sum(), LOWS.astype(float)), 1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "held", "split"),
    [
        ("branch", "attribute", "low"),
        *((name, "closure", "low") for name in ("custom", "slope")),
        *((name, "closure", "rate") for name in ("loop", "custom")),
    ],
)
def test_a_users_code_for_one_device(name, held, split):
    def log_mass(rate, low):
        own = rate.ravel()[0]
        closure = Hazard(lambda _, x: PRODUCTS[name](own, x), 0.0)
        part = Hazard(PRODUCTS[name], own) if held == "attribute" else closure
        return jaxtos.log_mass([part], 1, low.ravel()[0])[None]

    def closed_form(rate, low):
        return -(rate * low)[::2]  # each device reads its first element

    function, placed = on_mesh("shard_map Auto", split, log_mass)
    values, gradient = with_gradient(function)(*placed)
    np.testing.assert_allclose(values, closed_form(*arguments(split)), 1e-5)
    assert_gradient(gradient, closed_form, split)


@pytest.mark.slow
def test_a_component_may_sum_over_devices_except_in_a_derivative_of_its_own():
    def by_total(total):
        def log_mass(rate, low):
            return jaxtos.log_mass([Hazard(lambda _, x: total(rate) * x, 0.0)], 1, low)[None]

        function, placed = on_mesh("shard_map Auto", "rate", log_mass)
        return with_gradient(function)(*placed)

    def total(rate):
        return jax.lax.psum(rate.sum(), "d")

    values, gradient = by_total(total)
    np.testing.assert_allclose(values, [-RATES.sum() * LOWS[1]] * 2, 1e-5)
    assert_gradient(gradient, lambda rate, low: -2 * rate.sum() * low, "rate")
    with_derivative = jax.custom_vjp(total)
    with_derivative.defvjp(lambda rate: (total(rate), rate), lambda rate, g: (g + 0 * total(rate) * rate,))
    with pytest.raises(TypeError, match="custom_vjp whose derivative sums over devices"):
        by_total(with_derivative)


def test_as_many_draws_as_rows_are_split_by_row():
    function, placed = on_mesh(
        "jit Explicit", "rate", lambda r, low: jaxtos.sample(KEY, pair(r), 1, low, shape=4)
    )
    assert jax.make_jaxpr(function)(*placed).out_avals[0].sharding.spec == jax.P(None, "d")


def test_a_derivative_under_a_partial_map_of_explicit_axes_is_refused_by_name():
    function, placed = on_mesh("shard_map Explicit Explicit", "rate", QUERIES["log_mass"][0])
    np.testing.assert_allclose(jax.jit(function)(*placed), exact_mass(*arguments("rate")), 1e-5)
    with pytest.raises(TypeError, match="Map over all the mesh's axes"):
        with_gradient(function)(*placed)
