"""Gradients against finite differences of exact quantities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_derivatives_match_differences, assert_mean, differences
from oracle import PAPER, build

pytestmark = pytest.mark.usefixtures("x64")
KEYS = jax.random.split(KEY, 60)


def log_survival_of_median(laws, y):
    a, b, c = (law.sf(y) for law in laws)
    return np.log(a * b + a * c + b * c - 2 * a * b * c)


def mean_of_median(laws, low, high):
    start, end = np.exp([log_survival_of_median(laws, low), log_survival_of_median(laws, high)])
    return (
        low
        + integrate.fixed_quad(
            lambda y: (np.exp(log_survival_of_median(laws, y)) - end) / (start - end), low, high, n=200
        )[0]
    )


# Parameters, then both bounds: as TFP components, as SciPy laws, and at two points.
def three_normals(p):
    return tfd.Normal(p[:3], p[3]), 2, p[4], p[5]


def normals_mean(p):
    return mean_of_median([stats.norm(loc, p[3]) for loc in p[:3]], p[4], min(p[5], p[4] + 3))


def shapes(p):
    return [tfd.Gamma(p[0], 2), tfd.Beta(p[1], p[2]), tfd.StudentT(p[3], 1, 1)], 2, p[4], p[5]


def shapes_mean(p):
    return mean_of_median(
        [stats.gamma(p[0], scale=0.5), stats.beta(p[1], p[2]), stats.t(p[3], 1)], p[4], p[5]
    )


NEAR, FAR, SHAPES = (
    np.array([0, 1, 2, 1, 1.5, 2.5]),
    np.array([0, 1, 2, 1, 12, np.inf]),
    np.array([3, 2, 3, 5, 0.25, 0.875]),
)


def mean_of_draws(problem, method):
    return lambda p, key: jaxtos.sample(key, *problem(p), shape=1000, method=method).mean()


@pytest.mark.slow("regions", "inversion", "rejection")
@pytest.mark.parametrize("method", ["regions", "pivot", "inversion", "rejection"])
def test_draws_have_unbiased_gradients(method):
    gradient = jax.jit(jax.grad(mean_of_draws(three_normals, method)))
    for p in [NEAR] if method == "rejection" else [NEAR, FAR]:
        assert_mean([gradient(p, key) for key in KEYS], differences(normals_mean, p))


@pytest.mark.slow
def test_the_check_fails_for_autodiff_through_the_map():
    def through_the_map(p, key):
        a, b = jax.scipy.stats.norm.cdf(p[4:, None], p[:3], p[3])
        labels = jaxtos.region_table(3, 2)
        start, width = (
            jnp.choose(labels + 1, [0 * a, a, b], mode="clip"),
            jnp.choose(labels + 1, [a, b - a, 1 - b], mode="clip"),
        )
        first, second = jax.random.split(key)
        region = jax.random.categorical(first, jnp.log(width).sum(1), shape=(1000,))
        x = jax.scipy.stats.norm.ppf(
            start[region] + width[region] * jax.random.uniform(second, (1000, 3)), p[:3], p[3]
        )
        return jnp.sort(x)[:, 1].mean()

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(through_the_map), (None, 0)))(NEAR, KEYS)
    assert_mean(values, normals_mean(NEAR))
    with pytest.raises(AssertionError):
        assert_mean(gradients, differences(normals_mean, NEAR))


@pytest.mark.slow
def test_shape_parameters():
    gradient = jax.jit(
        jax.grad(lambda p, key: jaxtos.sample(key, *shapes(p), shape=100, method="pivot").mean())
    )
    assert_mean([gradient(SHAPES, key) for key in KEYS], differences(shapes_mean, SHAPES))


@pytest.mark.slow
def test_forward_mode_under_vmap_and_scan_equals_reverse():
    def total(p):
        draws = jax.vmap(lambda key, p: jaxtos.sample(key, *three_normals(p)), (0, None))
        return jax.lax.scan(
            lambda total, keys: (total + draws(keys, p).sum(), None), 0.0, KEYS.reshape(3, -1)
        )[0]

    np.testing.assert_allclose(jax.jit(jax.jacfwd(total))(NEAR), jax.jit(jax.grad(total))(NEAR), rtol=1e-10)


@pytest.mark.slow
def test_gradient_of_the_mean():
    function = jax.jit(jax.value_and_grad(lambda p: jaxtos.OrderStatistic(*three_normals(p)).mean()))
    for p in (NEAR, FAR):
        value, gradient = function(p)
        assert value == pytest.approx(normals_mean(p), abs=1e-10)
        np.testing.assert_allclose(gradient, differences(normals_mean, p), atol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_a_tables_draws():
    table = jax.jit(jax.grad(lambda p, key: jaxtos.tabulate(*three_normals(p)).sample(key, 60_000).mean()))(
        NEAR, KEY
    )
    np.testing.assert_allclose(
        table, differences(normals_mean, NEAR), atol=0.02
    )  # each term is under 1: 10 errors


@pytest.mark.slow
def test_the_gradient_of_a_quantile():
    def exact(q):
        laws = [stats.norm(loc, q[3]) for loc in q[:3]]
        start, end = (np.exp(log_survival_of_median(laws, y)) for y in q[4:6])
        goal = np.log(start + q[6] * (end - start))
        return optimize.brentq(lambda y: log_survival_of_median(laws, y) - goal, *q[4:6], xtol=1e-14)

    gradient = jax.jit(jax.grad(lambda q: jaxtos.OrderStatistic(*three_normals(q)).quantile(q[6])))
    q = np.append(NEAR, 0.3)
    np.testing.assert_allclose(gradient(q), differences(exact, q), atol=1e-7)


@pytest.mark.slow
def test_a_shift_of_everything_shifts_each_draw(dtype):
    def draws(shift, low, high):
        components = [tfd.Cauchy(5 + shift, 1), tfd.Normal(6 + shift, 2), tfd.Uniform(shift - 5, shift + 20)]
        return jaxtos.sample(KEY, components, 2, low + shift, high + shift, shape=500)

    tangents = jax.jit(jax.jacfwd(draws))
    for low, high in [
        (3, 8),
        (-np.inf, np.inf),
        (60, np.inf),
        (-np.inf, -40),
        (5, 5.0001),
        (4, 4),
        (-1e30, 1e30),
    ]:
        np.testing.assert_allclose(tangents(dtype.type(0), dtype.type(low), dtype.type(high)), 1, rtol=1e-3)


@pytest.mark.slow
def test_gradients_where_supports_miss_the_window(dtype):
    """Scaling every length scales each draw, so the lengths times their derivatives sum to the draws."""

    def total(components, low, high):
        return jaxtos.sample(KEY, components, 2, low, high, shape=100).sum()

    function, components = jax.jit(jax.value_and_grad(total, (0, 1, 2))), build(PAPER, dtype)
    for window in np.array([(-4, -1), (21, 30), (0, 1), (400, np.inf), (-np.inf, 1e30)], dtype):
        value, (by_part, *by_bound) = function(components, *window)
        assert np.isfinite(jax.tree.leaves((by_part, by_bound))).all()
        terms = [
            length * getattr(slopes, name)
            for part, slopes in zip(PAPER, by_part, strict=True)
            for name, length in part.parameters.items()
            if name != "concentration"
        ]
        if dtype == np.float64:
            terms.append(np.dot(np.where(np.isinf(window), 0, window), by_bound))
            np.testing.assert_allclose(sum(terms), value, rtol=1e-8)


@pytest.mark.slow
def test_log_mass_twice():
    def exact(p):
        laws = [stats.norm(loc, p[3]) for loc in p[:3]]
        start, end = (log_survival_of_median(laws, y) for y in (p[4], min(p[5], 20)))
        return start + np.log1p(-np.exp(end - start))

    hessian = jax.jit(jax.hessian(lambda p: jaxtos.log_mass(*three_normals(p))))
    for p in (NEAR, FAR):
        np.testing.assert_allclose(
            hessian(p), differences(lambda p: differences(exact, p), p), rtol=1e-5, atol=1e-5
        )


@pytest.mark.slow
def test_log_mass_twice_by_shape_parameters():
    """Through the incomplete gamma and beta functions. `test_log_mass_twice` moves the bounds."""

    def exact(p):
        laws = [stats.gamma(p[0], scale=0.5), stats.beta(p[1], p[2]), stats.norm(1)]
        start, end = np.exp(log_survival_of_median(laws, SHAPES[4:]))
        return np.log(start - end)

    def log_mass(p):
        return jaxtos.log_mass([tfd.Gamma(p[0], 2), tfd.Beta(p[1], p[2]), tfd.Normal(1, 1)], 2, *SHAPES[4:])

    expected = differences(lambda p: differences(exact, p), SHAPES[:3])
    np.testing.assert_allclose(jax.jit(jax.hessian(log_mass))(SHAPES[:3]), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_expectation_with_a_discrete_component():
    def exact(p):
        """E[w X0 X1] and E[X1**2], given min(X0, X1) in [2, p[3]], for a Poisson and a normal."""
        totals = np.zeros(3)
        for count in range(2, 60):
            end = 30 if count <= p[3] else p[3]
            terms = integrate.fixed_quad(
                lambda x, c=count: stats.norm.pdf(x, p[1]) * np.array([x**0, p[2] * c * x, x * x]),
                2,
                end,
                n=200,
            )[0]
            totals += stats.poisson.pmf(count, p[0]) * terms
        return totals[1:] / totals[0]

    def estimate(p, key):
        means = jaxtos.expectation(
            lambda x: {"a": p[2] * x[0] * x[1], "b": x[1] ** 2},
            key,
            [tfd.Poisson(p[0]), tfd.Normal(p[1], 1)],
            1,
            2,
            p[3],
            num_draws=1000,
        )
        return jnp.stack([means["a"], means["b"]])

    p = np.array([3, 2.5, 0.5, 3.5])
    function = jax.jit(lambda p, key: (estimate(p, key), jax.jacrev(estimate)(p, key)))
    values, jacobians = zip(*(function(p, key) for key in KEYS), strict=True)
    assert_mean(values, exact(p))
    assert_mean(jacobians, differences(exact, p).T)


@pytest.mark.slow
def test_expectation_of_y_and_of_a_tables_values():
    def median(p, key):
        return jaxtos.expectation(lambda x: jnp.sort(x)[1], key, *three_normals(p), num_draws=2000)

    assert_mean(jax.jit(jax.vmap(jax.grad(median), (None, 0)))(NEAR, KEYS), differences(normals_mean, NEAR))

    def table_mean(p, key):
        return jaxtos.expectation(jnp.sum, key, jaxtos.Empirical(p[:3], p[3:]), 1, num_draws=500)

    p = np.array([2.0, 1.0, 2.0, 1.0, 2.0, 3.0])
    assert_mean(
        jax.jit(jax.vmap(jax.grad(table_mean), (None, 0)))(p, KEYS),
        differences(lambda p: np.average(p[:3], weights=p[3:]), p),
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda x: jaxtos.sample_components(KEY, tfd.Normal(x, 1), 1).value,
        lambda x: jaxtos.transform(jnp.array([0.5]), tfd.Normal(x, 1), 1).value,
        lambda x: jaxtos.sample(KEY, [tfd.Normal(x, 1), tfd.Bernoulli(probs=0.5)], 1),
        lambda x: jaxtos.sample(
            KEY,
            [
                tfd.MixtureSameFamily(
                    tfd.Categorical(jnp.array([x, 0])), tfd.Uniform(np.array([0.0, 5]), np.array([1.0, 6]))
                )
            ],
            1,
        ),
    ],
)
def test_biased_gradients_raise_unless_stopped(draw):
    with pytest.raises(TypeError, match=r"expectation.*jax\.lax\.stop_gradient"):
        jax.eval_shape(jax.grad(jax.jit(draw)), 1.0)
    assert jax.grad(lambda x: x * draw(jax.lax.stop_gradient(x)))(1.0) == pytest.approx(draw(jnp.array(1.0)))


def test_second_derivatives_of_draws_raise():
    for outer in (jax.grad, jax.jacfwd):
        with pytest.raises(TypeError, match="second derivative"):
            jax.eval_shape(outer(jax.grad(lambda x: jaxtos.sample(KEY, tfd.Normal(x, 1), 1, 0.0))), 1.0)


@pytest.mark.slow
def test_a_large_gradient_works_in_chunks():
    gradient = jax.jit(
        jax.grad(lambda locs: jaxtos.sample(KEY, tfd.Normal(locs, 1), 500, 0.0, shape=1000).mean())
    )
    assert gradient.lower(jnp.zeros(1000)).compile().memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.slow
def test_second_derivatives_of_many_tiny_masses():
    lows = np.linspace(1, 300, 5000)  # enough for the recurrence to run in plain floats

    def total(rate):
        return jaxtos.log_mass(tfd.Sample(tfd.Exponential(rate**2), 2), 1, lows).sum()

    assert jax.jit(jax.hessian(total))(1.0) == pytest.approx(-4 * lows.sum())


def outliers(p):
    weights = tfd.Categorical(jnp.stack([p[0], 0 * p[0]]))
    return [tfd.Mixture(weights, [tfd.Normal(p[0], 1), tfd.Uniform(-p[1], p[1])])], 1


def closed_forms(p):
    shifted = [family(p[0], p[1]) for family in (tfd.Normal, tfd.Logistic, tfd.Cauchy, tfd.Laplace)]
    others = [tfd.Weibull(p[1], 2 + p[0]), tfd.Exponential(p[1]), tfd.Uniform(-p[0], 2 * p[1])]
    return [*shifted, tfd.Sample(others[0], 2), *others[1:]], 5


@pytest.mark.slow
@pytest.mark.parametrize("problem", [closed_forms, outliers])
def test_a_quantile_moves_as_its_finite_differences_do(problem):
    def quantiles(p):
        return jaxtos.OrderStatistic(*problem(p), high=9.0).quantile(np.array([0.02, 0.3, 0.9]))

    assert_derivatives_match_differences(quantiles, np.array([0.5, 1.5]), atol=1e-6)
