"""One draw for each set of parameters, as in a simulation, takes other kernels than many draws of one law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
import oracle
from cases import FAMILIES, members
from conformance import KEY, assert_follows, assert_shares
from jaxtos._adapters.components import read_component
from jaxtos._families.continuous.section import section
from jaxtos._jax.arrays import cast
from jaxtos._jax.one_call import as_one_call
from jaxtos._numerics.random import Level
from oracle import Part

SMOOTH = [
    *("Normal", "LogNormal", "HalfNormal", "Logistic", "LogLogistic", "Cauchy", "HalfCauchy", "Exponential"),
    *("Weibull", "Gumbel", "GeneralizedExtremeValue", "GeneralizedPareto", "Pareto"),
]
IS_MARKED = jax.__version_info__ < (0, 11)


@pytest.mark.slow("float64")
def test_a_batch_of_ordinary_rare_narrow_and_invalid_rows(dtype):
    windows = np.array(
        [(0, 1.5), (-np.inf, -3), (60, np.inf), (-150, -149), (2, 2.0001), (1, 2), (2, 1)], dtype
    )
    scales = np.array([1, 1, 1, 1, 1, -1, 1], dtype)

    @jax.jit
    def draw(scales, low, high):
        return jaxtos.sample(
            KEY, [tfd.Normal(dtype.type(0), scales * jnp.ones((30_000, 1), dtype))], 1, low, high
        )

    y = np.asarray(draw(scales, *windows.T))
    for column, (low, high) in zip(y.T[:5], windows, strict=False):
        assert_follows(column, oracle.cdf_of([Part("Normal", loc=0, scale=1)], 1, low, high))
    assert np.isnan(y[:, 5:]).all()


@jax.jit
def at_once_and_shared(blueprint, log_p, is_upper, u):
    """Draws at the levels u, in windows between neighbouring quantiles."""
    law = blueprint.build()
    ends = law.quantile(Level(jnp.exp(log_p), log_p, is_upper))
    low, high = ends.min(0), ends.max(0)
    masses = law.masses(low, high)
    shared = law.draw(low, high, Level.of(jnp.stack([u, u])), masses)[0]
    shares, log_mass, at_once = section(law, low, high, Level.of(u), is_open=(False, False))
    log_unit, is_lower, is_upper, under, _, over = shares
    rest, floor = jnp.log1p(-jnp.exp(log_unit)), log_unit - 80  # a smaller share counts for nothing
    below, above = (
        jnp.where(a, rest, log_unit + jnp.log(x)) for a, x in ((is_upper, under), (is_lower, over))
    )
    own, theirs = (below, log_mass, above), jax.tree.leaves(masses)
    return (at_once, shared, low, high), *([jnp.maximum(x, floor) for x in logs] for logs in (own, theirs))


@pytest.mark.slow(*(name for name in SMOOTH if name != "Weibull"))
@pytest.mark.parametrize("name", SMOOTH)
def test_one_kernel_draws_what_the_shared_set_up_draws(name):
    depths = np.geomspace(0.7, 3000, 20)
    spans = np.array([1e-5, 1e-3, 0.1, 0.3, 0.4, 3, 100])  # a window is narrow up to about 0.3
    log_p = -np.stack(np.broadcast_arrays(depths[:, None], depths[:, None] + spans)).reshape(2, -1, 1) * [
        1,
        1,
    ]
    u = np.random.default_rng(0).uniform(size=log_p.shape[1:])
    for part in members(name):
        blueprint = cast(read_component(part.tfp(np.dtype("float32"))).blueprint, np.float32)
        found, own_masses, masses = at_once_and_shared(
            blueprint, log_p.astype("float32"), np.array([False, True]), u.astype("float32")
        )
        at_once, shared, low, high = np.array(found, float)
        is_known = (low < high) & (np.maximum(-low, high) < 1e37)
        allowed = 1e-3 * np.minimum(high - low, np.abs(shared) + 1) + 2e-6 * np.abs(shared) + 1e-36
        assert is_known.mean() > 0.15
        assert (np.abs(at_once - shared) <= allowed)[is_known].all(), part
        for own, shared in zip(own_masses, masses, strict=True):
            np.testing.assert_allclose(own[is_known], shared[is_known], rtol=2e-5, atol=2e-4)


def mixed_parts(n):
    parts = [Part("Normal", loc=0, scale=1), Part("Exponential", rate=2), Part("Uniform", low=-1, high=2.5)]
    return parts + [Part("Normal", loc=1 - i / 2, scale=2) for i in range(n - 3)]


@pytest.mark.slow("float64", "at the line", "over the line")
@pytest.mark.parametrize(
    ("side", "n", "k"), [("under", 4, 3), ("at the line", 6, 3), ("over the line", 7, 3)]
)
def test_several_components_in_ordinary_rare_narrow_and_invalid_rows(side, n, k, dtype):
    windows = np.array(
        [(0, 1.5), (-np.inf, -0.5), (40, np.inf), (2, 2.0001), (1, 1), (2, 1), (np.nan, 0)], dtype
    )
    low, high = np.tile(windows, (20_000, 1, 1)).T
    components = oracle.build(mixed_parts(n), dtype)
    draw = jax.jit(lambda low: jaxtos.sample(KEY, components, k, low, high))
    assert ("@_select" in draw.lower(low).as_text()) == (side != "over the line")
    y = np.asarray(draw(low))
    for row, (start, end) in zip(y[:4], windows, strict=False):
        assert_follows(row, oracle.cdf_of(mixed_parts(n), k, start, end))
    assert (y[4] == 1).all() and np.isnan(y[5:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 4])
def test_components_far_out_on_both_sides_of_the_window(k):
    locs = [-30, -12, -12.1, 20, 20.05]
    low, high = np.tile(np.array([(0, 1), (5, 5.001), (-40, 45)], np.float32), (20_000, 1, 1)).T
    parts = [Part("Normal", loc=float(np.float32(x)), scale=1) for x in locs]
    y = jax.jit(lambda low: jaxtos.sample(KEY, oracle.build(parts, low.dtype), k, low, high))(low)
    for row, start, end in zip(np.asarray(y), low[:, 0], high[:, 0], strict=True):
        assert_follows(row, oracle.cdf_of(parts, k, start, end))


@pytest.mark.slow
def test_the_unrolled_method_has_the_draws_and_gradients_of_the_pivot_and_of_its_plain_form():
    low = np.tile(np.array([-1, 0.5, 1, 3, 2.999, 4], np.float32), 50)

    def draws_and_slopes(method):
        def draw(low, rate):
            parts = [tfd.Sample(tfd.Exponential(rate), 2), tfd.Cauchy(0.0, rate), tfd.Uniform(0.0, 2.0)]
            return jaxtos.sample(KEY, parts, -2, low, 3.0, method=method)

        return np.array(jax.jit(lambda low: jax.jvp(lambda rate: draw(low, rate), (1.5,), (1.0,)))(low))

    unrolled = draws_and_slopes("auto")
    assert (np.isnan(unrolled) == (low > 3)).all()
    np.testing.assert_allclose(unrolled, draws_and_slopes("pivot"), rtol=1e-3, atol=1e-4)
    with jaxtos.plain_reference():
        np.testing.assert_allclose(unrolled, draws_and_slopes("auto"), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_a_point_where_one_support_ends_and_an_infinite_density_starts():
    parts = [tfd.Uniform(-1.0, 0.0), tfd.Weibull(0.5, 1.0)]
    assert jax.jit(lambda x: jaxtos.sample(KEY, parts, 1, x, x))(0.0) == 0


def test_a_window_that_misses_the_support_has_no_draw():
    low, high = np.array([(-2, -1), (-1, -1), (-1, 0), (0, 0), (0, 1e-30), (np.inf, np.inf)], np.float32).T
    y = jax.jit(lambda low: jaxtos.sample(KEY, [tfd.Exponential(1.0)], 1, low, high))(low)
    assert np.isnan(y).tolist() == [True, True, True, False, False, True]


@pytest.mark.slow("under the line")
@pytest.mark.parametrize(("side", "rows"), [("under the line", 1020), ("over the line", 1026)])
def test_boxes_with_no_loop_in_ordinary_rare_narrow_and_invalid_rows(side, rows):
    parts = [Part("Normal", loc=loc, scale=scale) for loc, scale in [(0, 1), (1, 2), (-1, 0.5), (0.5, 1)]]
    windows = np.array([(0, 1.5), (-np.inf, -1), (30, np.inf), (2, 2.0001), (1, 1), (2, 1)], np.float32)
    low, high = np.tile(windows, (rows // 6, 1)).T
    components = oracle.build(parts, np.dtype("float32"))
    draw = jax.jit(lambda key, low: jaxtos.sample_components(key, components, 3, low, high, method="pivot"))
    assert ("_unrolled_box" in draw.lower(KEY, low).as_text()) == (side == "over the line")
    runs = [draw(key, low) for key in jax.random.split(KEY, 100)]
    y, index = (np.reshape([getattr(x, name) for x in runs], (-1, 6)).T for name in ("value", "index"))
    for column, (start, end) in zip(y[:4], windows, strict=False):
        assert_follows(column, oracle.cdf_of(parts, 3, start, end))
    laws = [stats.norm(x.parameters["loc"], x.parameters["scale"]) for x in parts]
    terms = brute.density_by_part(laws, (3, range(4)), 1.0)
    assert_shares(index[4], terms / terms.sum())
    assert (y[4] == 1).all() and np.isnan(y[5]).all()


@pytest.mark.slow
def test_boxes_with_no_loop_for_an_array_of_ranks():
    rates, k = np.array([1, 2, 4], np.float32), np.tile([1, 2, 3], (10_000, 1))
    y = jaxtos.sample(KEY, tfd.Exponential(rates), k, 0.2, 0.9, method="pivot")
    for rank in (1, 2, 3):
        assert_follows(
            y[:, rank - 1], oracle.cdf_of([Part("Exponential", rate=x) for x in rates], rank, 0.2, 0.9)
        )


def mixed_components(rate):
    mirrored = tfb.Shift(2.0)(tfb.Scale(-0.5)(tfd.Weibull(1.5, rate)))
    return [tfd.Sample(tfd.Exponential(rate), 2), tfd.Normal(0.5, rate), tfd.Uniform(0.0, 2.0), mirrored]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["windows", "where"])
def test_all_the_components_are_those_of_the_general_route(case):
    """The two routes read the same random bits, so they differ only where rounding tips a choice."""
    rng = np.random.default_rng(0)
    windows = np.array([(0, 1.5), (-np.inf, 0.1), (1.9, np.inf), (1, 1.0001), (1, 1), (2, 1)], np.float32)
    low, high = np.tile(windows, (150, 1)).T
    k, options = 2, {}
    if case == "where":
        k, options = rng.choice([1, 2, -1, -2, 3], len(low)), {"where": rng.random((len(low), 5)) < 0.8}

    def draw(method, rate, low, options):
        return jaxtos.sample_components(KEY, mixed_components(rate), k, low, high, method=method, **options)

    draw = jax.jit(draw, static_argnums=0)
    assert "@_select" in draw.lower("auto", 1.5, low, options).as_text()
    own, general = (np.column_stack(draw(method, 1.5, low, options)) for method in ("auto", "pivot"))
    assert np.isfinite(general[:, 0]).mean() > 0.6
    assert np.isclose(own, general, 1e-3, 1e-4, equal_nan=True).all(1).mean() > 0.995


@pytest.mark.slow("float64")
def test_the_lives_behind_a_failure_with_a_masked_cause(dtype):
    """The cause goes by the rates, and each other part has a standard exponential hazard left."""
    scales, suspects = np.array([1, 1.5, 2, 3], dtype), np.array([True, False, True, True])
    times = np.tile(np.array([0.01, 1, 150, -1], dtype), (20_000, 1))

    @jax.jit
    def draw(times):
        return jaxtos.sample_components(
            KEY, tfd.Weibull(dtype.type(1.5), scales), 1, times, times, index=suspects
        )

    y, lives, index = map(np.asarray, draw(times))
    rates = suspects * scales.astype(float) ** -1.5
    assert (y[:, :3] == times[:, :3]).all() and np.isnan(lives[:, 3]).all() and (index[:, 3] == -1).all()
    assert (np.take_along_axis(lives, index[..., None], -1)[:, :3, 0] == y[:, :3]).all()
    for column, time in enumerate(times[0, :3].tolist()):
        assert_shares(index[:, column], rates / rates.sum())
        for part in (0, 1):
            later = lives[index[:, column] != part, column, part]
            assert_follows(
                later, lambda x, s=float(scales[part]), t=time: -np.expm1((t / s) ** 1.5 - (x / s) ** 1.5)
            )


@pytest.mark.slow
def test_the_branches_round_the_code_for_slivers():
    """A step of a scan branches for each family, and a large batch of normals for all its rows at once."""
    parts = mixed_parts(3)

    @jax.jit
    def steps(low, high):
        def step(_, key):
            return None, jaxtos.sample(key, oracle.build(parts, low.dtype), 2, low, high)

        return jax.lax.scan(step, None, jax.random.split(KEY, 20_000))[1]

    rows = jax.jit(lambda *ends: jaxtos.sample(KEY, [tfd.Normal(jnp.zeros(20_000), 1.0)], 1, *ends))
    for low, high in np.array([(0, 1.5), (-0.21, 0.21), (2, 2.0001), (40, 41)], np.float32):
        assert_follows(rows(low, high), oracle.cdf_of(parts[:1], 1, low, high))
        assert_follows(steps(low, high), oracle.cdf_of(parts, 2, low, high))
    assert (steps(np.float32(1), np.float32(1)) == 1).all()


def chain(parts, k, low, high, steps, shape=()):
    def step(shift, key):
        return shift, jaxtos.sample(key, parts, k, low + shift, high, shape=shape, method="pivot")

    return jax.jit(lambda key, shift: jax.lax.scan(step, shift, jax.random.split(key, steps))[1])


@pytest.mark.slow("over the line")
@pytest.mark.parametrize(("side", "shape"), [("under the line", 4), ("over the line", 5)])
def test_steps_of_a_scan_on_both_sides_of_one_call(side, shape):
    parts = [Part("Normal", loc=0, scale=1), Part("Exponential", rate=1)]
    run = chain(oracle.build(parts, np.dtype("float32")), 1, 0.0, 100.0, 10_000, shape)
    assert ("xla_cpu_small_call" in run.lower(KEY, 0.0).as_text()) == (IS_MARKED and side == "under the line")
    for low in (0.5, 40.0, 99.9999):
        assert_follows(run(KEY, low), oracle.cdf_of(parts, 1, np.float32(low), 100.0))
    assert np.isnan(run(KEY, 101.0)).all()


@pytest.mark.slow
def test_every_closed_form_in_one_call_agrees_with_the_plain_form():
    names = [*SMOOTH, "TruncatedNormal", "Laplace", "Uniform", "Triangular"]
    parts = [getattr(tfd, x)(**{key: np.float32(v[0]) for key, v in FAMILIES[x].items()}) for x in names]
    run = chain(parts, 7, 0.0, 0.9, 200)
    assert ("xla_cpu_small_call" in run.lower(KEY, 0.2).as_text()) == IS_MARKED
    tuned = run(KEY, 0.2)
    with jaxtos.plain_reference():
        assert "xla_cpu_small_call" not in run.lower(KEY, 0.2).as_text()
        np.testing.assert_allclose(tuned, run(KEY, 0.2), rtol=1e-4, equal_nan=False)


@pytest.mark.parametrize(
    ("function", "is_tiny"), [(jnp.exp, True), (jnp.sort, False), (lambda x: jnp.tile(x, 100).max(), False)]
)
def test_only_a_tiny_program_is_one_call(function, is_tiny):
    x, alone = np.array([[3, 1, 2], [0, 2, 1]], np.float32), jax.jit(lambda x: as_one_call(function, x))
    batched = jax.jit(jax.vmap(alone))
    assert ("xla_cpu_small_call" in alone.lower(x[0]).as_text()) == (IS_MARKED and is_tiny)
    assert "xla_cpu_small_call" not in batched.lower(x).as_text()
    np.testing.assert_allclose([alone(x[0]), batched(x)[1]], [function(x[0]), function(x[1])], rtol=1e-6)
