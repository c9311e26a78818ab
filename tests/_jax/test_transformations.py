"""Transformations, shapes, dtypes, and what is compiled."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
import oracle
from conformance import KEY, assert_counts, assert_follows

METHODS = ["regions", "pivot", "inversion", "rejection"]


def pair(loc):
    return [tfd.Normal(loc, 1.0), tfd.Exponential(1.0)]


def pair_cdf(loc, low, high):
    return oracle.cdf_of([*oracle.normals(loc), oracle.Part("Exponential", rate=1)], 1, low, high)


@contextlib.contextmanager
def counting(kind):
    events = []

    def listen(event, *_, **details):
        if event.endswith(kind):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_new_values_are_never_traced_again():
    def call(x):
        components = [tfd.Normal(x, 1.0), tfd.Normal(1, 2 + x), tfd.TwoPieceNormal(0.0, 1.0, 3 + x)]
        return jaxtos.sample(jax.random.key(int(x)), components, 2, x / 8, 5, shape=7), jaxtos.log_mass(
            components, 2, x / 8
        )

    with counting("jaxpr_trace_duration") as first:
        call(0.0)
    with counting("jaxpr_trace_duration") as traces, counting("backend_compile_duration") as compiles:
        call(1.0), call(2.5)
    assert first and not traces and not compiles


def test_a_callers_jit_is_traced_once():
    traces = []

    @jax.jit
    def draw(key, components, low):
        traces.append(None)
        return jaxtos.sample(key, components, 1, low)

    assert 1 <= draw(KEY, pair(0.0), 1.0) < 20 <= draw(KEY, pair(1.0), 20.0)
    assert len(traces) == 1


def test_the_program_follows_the_families_not_n():
    def size(n):
        components = [(tfd.Normal, tfd.Logistic)[i % 2](i / n, 1.0) for i in range(n)]
        return str(jax.make_jaxpr(lambda low: jaxtos.sample(KEY, components, 20, low))(0.0)).count("\n")

    assert size(200) < 1.1 * size(50)


@pytest.mark.slow("regions", "inversion", "rejection")
@pytest.mark.parametrize("method", METHODS)
def test_vmap_in_scan_in_jit(method):
    locs, lows = jnp.array([0.0, 2.0]), jnp.array([0.25, 1.0])

    def step(key, _):
        key, *keys = jax.random.split(key, 3)
        draw = jax.vmap(
            lambda key, loc, low: jaxtos.sample(key, pair(loc), 1, low, 3, shape=2000, method=method)
        )
        return key, draw(jnp.stack(keys), locs, lows)

    y = jax.jit(lambda key: jax.lax.scan(step, key, length=5)[1])(KEY)
    for i in range(2):
        assert_follows(y[:, i], pair_cdf(locs[i], lows[i], 3))


@pytest.mark.slow("regions", "inversion", "rejection")
@pytest.mark.parametrize("method", METHODS)
def test_batches_broadcast_and_an_invalid_element_is_nan_alone(method):
    scales, lows = jnp.array([[1.0], [-1.0], [jnp.nan]]), jnp.array([0.5, 4.0, jnp.nan, -2.0])
    highs = jnp.array([3.0, 3.0, 3.0, -1.0])

    @jax.jit
    def run(scales, lows):
        components = [tfd.Normal(0.0, scales), tfd.Exponential(1.0)]
        return jaxtos.sample(
            KEY, components, 2, lows, highs, shape=(2, 4000), method=method
        ), jaxtos.log_mass(components, 2, lows, highs)

    y, log_mass = map(np.asarray, run(scales, lows))
    assert y.shape == (2, 4000, 3, 4)
    assert np.isnan(y.reshape(-1, 12)[:, 1:]).all()
    assert_follows(
        y[..., 0, 0], oracle.cdf_of([*oracle.normals(0), oracle.Part("Exponential", rate=1)], 2, 0.5, 3)
    )
    assert log_mass[0, 3] == -np.inf and np.isnan(log_mass[0, 1:3]).all() and np.isnan(log_mass[1:]).all()


def test_draws_are_independent_across_the_batch_and_the_shape():
    y = np.asarray(jaxtos.sample(KEY, pair(jnp.zeros(2)), 1, 0.5, shape=50_000, method="pivot"))
    for a, b in [(y[:, 0], y[:, 1]), (y[1:, 0], y[:-1, 0])]:
        assert stats.spearmanr(a, b).pvalue > 1e-6


@pytest.mark.slow
def test_every_form_of_components():
    locs = jnp.array([0.0, 1.0, 1.0])
    one, all_three = tfd.Normal(1.0, 1.0), tfd.Normal(locs, 1.0)
    expected = oracle.log_mass(oracle.normals(0, 1, 1), 2, 1, 2)
    forms = [
        all_three,
        tfd.Independent(all_three, 1),
        (tfd.Normal(0, 1), one, one),
        [tfd.Sample(one, 2), tfd.Normal(0.0, 1.0)],
        [tfd.Independent(all_three[:2], 1), one],
    ]
    assert [float(jaxtos.log_mass(form, -2, 1, 2)) for form in forms] == pytest.approx(
        [expected] * 5, rel=1e-5
    )
    for batch, copies in [([all_three], 1), (tfd.Sample(all_three, 2), 2)]:
        expected = [oracle.log_mass(oracle.normals(loc) * copies, 1, 1, 2) for loc in locs.tolist()]
        np.testing.assert_allclose(jaxtos.log_mass(batch, 1, 1, 2), expected, rtol=1e-5)
    draws = jaxtos.sample_components(
        KEY,
        [tfd.Normal(jnp.zeros((4, 1)), 1.0), tfd.Independent(tfd.Normal(jnp.zeros((5, 2)), 1.0), 1)],
        1,
        shape=3,
    )
    assert [x.shape for x in draws] == [(3, 4, 5), (3, 4, 5, 3), (3, 4, 5)]
    assert jaxtos.sample(KEY, one, 1, shape=(0, 2)).shape == (0, 2)


@pytest.mark.usefixtures("x64")
def test_dtypes():
    single, double = tfd.Normal(0.1, 1.0), tfd.Normal(np.float64(0.1), 1.0)
    for components, low, dtype, expected in [
        ([single], 1, None, np.float32),
        ([single], np.int64(1), None, np.float32),
        ([single], np.float64(1), None, np.float64),
        ([single], np.array(1.0), None, np.float64),
        ([single, double], 1.0, None, np.float64),
        ([double], 1.1, np.float32, np.float32),
    ]:
        y = jaxtos.sample(KEY, components, 1, low, dtype=dtype)
        assert y.dtype == expected and y >= expected(low)
    assert jax.jit(lambda low: jaxtos.log_mass(single, 1, low))(1.0).dtype == np.float32
    assert jaxtos.log_mass(single, 1, 30, dtype=np.float64) == pytest.approx(
        stats.norm.logsf(29.9), rel=1e-14
    )


def test_legacy_and_other_keys():
    def draw(key):
        return jaxtos.sample(key, pair(0.0), 1, shape=10_000, method="pivot")

    assert (draw(jax.random.PRNGKey(3)) == draw(jax.random.key(3))).all()
    assert_follows(draw(jax.random.key(3, impl="rbg")), pair_cdf(0, None, None))


@pytest.mark.slow
def test_debug_and_strict_modes():
    """The uniform lies under the window, so Y is the lesser of the other two."""
    components = [tfd.LogNormal(2.0, 1.0), tfd.Uniform(jnp.zeros(2), 0.5), tfd.Weibull(0.5, 1.0)]

    def cdf(y):
        return 1 - stats.norm.sf(np.log(y), 2) / stats.norm.sf(0, 2) * np.exp(1 - np.sqrt(y))

    def weibull_over_one(a):
        return jaxtos.sample(KEY, [tfd.Weibull(a, 1.0), components[1]], 2, 1)

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for method in METHODS:
            assert_follows(jaxtos.sample(KEY, components, 2, 1, shape=2000, method=method), cdf)
        medians = np.asarray(jaxtos.tabulate(components, 2, 1).quantile(0.5))
        assert cdf(medians) == pytest.approx([0.5, 0.5], abs=1e-4)
        assert np.isin(jaxtos.sample_components(KEY, components, 2, 1).index, [0, 2]).tolist() == [True] * 2
        assert jaxtos.log_mass(components, 1, 1).tolist() == [-np.inf] * 2
        y, pull_back = jax.vjp(weibull_over_one, 0.5)
        (slope,) = pull_back(jnp.ones(2))
    assert slope == pytest.approx(-2 * np.dot(y, np.log(y)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.debug_infs(True),
        lambda: jax.disable_jit(True),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.check_tracer_leaks(True),
        lambda: jax.default_matmul_precision("bfloat16"),
    ],
    ids=["infs", "no jit", "rank", "dtype", "leaks", "matmul"],
)
def test_results_do_not_depend_on_a_setting(setting):
    def results():
        parts = [tfd.Normal(0.0, 1.0), tfd.Uniform(jnp.zeros(2), 3.0)]
        law = jaxtos.OrderStatistic(parts, 1, 0.5)
        slope = jax.grad(
            lambda a: jaxtos.log_mass([tfd.TwoPieceNormal(0.0, a, jnp.ones(2))], 1, None, 0.5).sum()
        )
        return law.sample(3, seed=KEY), law.cdf(1.0), law.quantile(0.5), slope(jnp.ones(2))

    expected = results()
    assert all(np.isfinite(x).all() for x in expected)
    with setting():
        jax.tree.map(np.testing.assert_array_equal, results(), expected)


def test_a_symbolic_size_is_refused_by_name():
    (size,) = jax.export.symbolic_shape("size")
    for function in (
        lambda x: jaxtos.sample(KEY, pair(0.0), 1, x),
        lambda x: jaxtos.sample(KEY, pair(0.0), 1, shape=x.shape),
        lambda x: jaxtos.OrderStatistic(pair(0.0), 1).log_prob(x),
        jax.vmap(lambda x: jaxtos.sample(KEY, pair(x), 1)),
        jax.vmap(lambda x: jaxtos.log_mass(pair(x), 1, 0.5)),
    ):
        with pytest.raises(TypeError, match=r"symbolic.*one program for each size"):
            jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct((size,), np.float32))


@pytest.mark.slow("regions", "inversion", "rejection")
@pytest.mark.parametrize("method", METHODS)
def test_lowers_for_accelerators_with_no_callback(method):
    def mean(loc):
        return jaxtos.sample(
            KEY, [tfd.Normal(loc, 1.0), tfd.Gamma(2 + loc, 1.0)], 1, 1.0, shape=5000, method=method
        ).mean()

    module = jax.export.export(jax.jit(jax.value_and_grad(mean)), platforms=["cuda", "tpu"])(
        0.0
    ).mlir_module()
    assert not re.search(r"custom_call @\w*callback", module) and "stablehlo.while" in module


@pytest.mark.slow
@pytest.mark.parametrize("window", [(), (0.01, 0.5)], ids=["no window", "window"])
@pytest.mark.parametrize(("n", "draws"), [(1000, 10**4), (100, 10**7)])
def test_draws_work_in_chunks(n, draws, window):
    """Only a window needs the pivot's tables."""

    def draw(locs):
        return jaxtos.sample(KEY, tfd.Normal(locs, 1.0), n // 2, *window, shape=draws, method="pivot")

    assert jax.jit(draw).lower(jnp.zeros(n)).compile().memory_analysis().temp_size_in_bytes < 2.5e8


@pytest.mark.slow
@pytest.mark.parametrize("window", [(), (0.04, 0.2)], ids=["no window", "window"])
def test_the_median_of_ten_thousand(window):
    """Its standard deviation is 0.013."""
    locs = np.linspace(-1, 1, 10_000, dtype=np.float32)
    y = np.asarray(jaxtos.sample(KEY, tfd.Normal(locs, 1.0), 5000, *window, shape=400, method="pivot"))
    low, high = window or (-np.inf, np.inf)
    points = np.array([0.041, 0.043, 0.048] if window else [-0.015, 0, 0.015])
    start, *over, end = (
        stats.poisson_binom.cdf(4999, stats.norm.cdf(x - locs)) for x in (low, *points, high)
    )
    assert low <= y.min() and y.max() <= high
    assert_counts((y[:, None] > points).sum(0), len(y), (np.array(over) - end) / (start - end))


def test_stacked_parameters_of_unlike_ndims():
    components = [tfd.Uniform(low, jnp.array([2.0, 3.0, 4.0])) for low in (0.0, 1.0)]
    np.testing.assert_allclose(
        np.exp(jaxtos.log_mass(components, 2, None, 2.0)), [1, 1 / 3, 1 / 6], rtol=1e-5
    )
