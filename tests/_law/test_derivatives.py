"""Every derivative is right or raises: where supports move, of higher orders, and inside `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_derivatives_match_differences, differences
from jaxtos import OrderStatistic

pytestmark = pytest.mark.usefixtures("x64")
ONE = np.float64(1)


def mixed(weight, *members):
    return [tfd.Mixture(tfd.Categorical(probs=jnp.stack([weight, 1 - weight])), [*members])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "members",
    [
        lambda: (tfd.PERT(0 * ONE, 0.5, 1), tfd.PERT(10 * ONE, 10.5, 11)),
        lambda: (tfd.Beta(ONE, 2), tfb.Exp()(tfb.Exp()(tfd.Beta(ONE, 2)))),
    ],
)
def test_draws_across_a_gap_have_no_gradient(members):
    with pytest.raises(TypeError, match="gaps"):
        jax.eval_shape(jax.grad(lambda w: jaxtos.sample(KEY, mixed(w, *members()), 1)), 0.4)


@pytest.mark.slow
def test_supports_with_a_common_end_leave_no_gap():
    def median(p):
        return OrderStatistic(mixed(p[0], tfd.Pareto(2, p[1]), tfd.Exponential(ONE)), 1).quantile(0.5)

    def exact(p):
        return optimize.brentq(lambda y: p[0] * (p[1] / y) ** 2 + (1 - p[0]) * np.exp(-y) - 0.5, p[1], 9)

    p = np.array([0.4, 0.75])
    np.testing.assert_allclose(jax.jit(jax.grad(median))(p), differences(exact, p), rtol=1e-6)


def scanned(function):
    return lambda *args: jax.lax.scan(lambda _, key: (None, function(key, *args)), None, KEY[None])[1][0]


def test_derivatives_of_draws_inside_scan():
    def product(key, weight, loc):
        return weight * jaxtos.sample(key, [tfd.Normal(loc, 1)], 1, -20.0)

    assert jax.grad(jax.grad(scanned(product)), 1)(ONE, ONE) == pytest.approx(1)
    with pytest.raises(TypeError, match="second derivative"):
        jax.eval_shape(jax.grad(jax.grad(scanned(product), 1), 1), ONE, ONE)
    with pytest.raises(TypeError, match="biased"):
        joint = scanned(lambda key, w, loc: w * jaxtos.sample_components(key, [tfd.Normal(loc, 1)], 1).value)
        jax.eval_shape(jax.grad(jax.grad(joint), 1), ONE, ONE)


@pytest.mark.slow
def test_second_derivatives_of_a_moment():
    curvature = jax.jit(jax.hessian(lambda rate: OrderStatistic([tfd.Exponential(rate)], 1, 1.0).mean()))
    assert curvature(2.0) == pytest.approx(0.25)
    for law in (
        lambda a: OrderStatistic([tfd.Uniform(0, a)], 1),
        lambda a: OrderStatistic([tfd.Normal(ONE, 1)], 1, a),
    ):
        with pytest.raises(TypeError, match="second derivative"):
            jax.eval_shape(jax.hessian(lambda a, law=law: law(a).mean()), 2.0)


@pytest.mark.slow
def test_equal_atoms_share_the_derivative_of_a_moment():
    found = jax.grad(lambda x: OrderStatistic(jaxtos.Empirical(x, np.array([1.0, 3, 4])), 1).mean())
    np.testing.assert_allclose(found(np.array([2.0, 2.0, 1.0])), [1 / 8, 3 / 8, 1 / 2])


@pytest.mark.slow
def test_the_ends_of_a_support_move():
    def ends(p):
        parts = [tfb.Shift(p[0])(tfd.Exponential(ONE)), tfd.PERT(4 * ONE, 5, p[1])]
        law = OrderStatistic(parts, 1)
        onto_support = law.experimental_default_event_space_bijector()
        return jnp.append(law.quantile(np.array([0.0, 1.0])), onto_support(0.0 * ONE))

    np.testing.assert_allclose(jax.jit(jax.jacrev(ends))(np.array([3.0, 7.0])), [[1, 0], [0, 1], [0.5, 0.5]])


def test_a_quantile_has_its_slope_at_both_ends():
    slopes = jax.grad(lambda u: OrderStatistic([tfd.Exponential(ONE)], 1, None, 1.0).quantile(u).sum())
    np.testing.assert_allclose(slopes(np.array([0.0, 1.0])), [1 - 1 / np.e, np.e - 1])


@pytest.mark.slow
def test_index_probs_where_a_density_jumps_at_a_point_that_moves():
    def shares(p):
        parts = [tfd.Uniform(p[0], p[1]), tfd.Sample(tfd.Exponential(p[2]), 2), tfd.Pareto(2, p[3])]
        return OrderStatistic(parts, 2, p[4], p[5]).index_probs()

    p = np.array([0.3, 1.4, 1.2, 0.7, 0.1, 2.0])
    assert_derivatives_match_differences(shares, p, 1e-3, atol=1e-4)


@pytest.mark.slow
def test_a_part_that_cannot_yet_have_failed():
    def log_share(p):
        parts, y = [tfb.Shift(p[0])(tfd.LogNormal(p[1], 1)), tfd.Exponential(p[2])], np.array([1.0, 3.0])
        return jnp.log(OrderStatistic(parts, 1, y, y).index_probs()[:, 1]).sum()

    def exact(p):
        law = stats.lognorm(1, p[0], np.exp(p[1]))
        return np.log(p[2] / (p[2] + law.pdf(3) / law.sf(3)))

    p = np.array([2.0, 0.0, 1.0])
    np.testing.assert_allclose(jax.jit(jax.grad(log_share))(p), differences(exact, p), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("component", "slope"),
    [
        (lambda m: tfd.TwoPieceNormal(m, 1, 1), stats.norm.pdf(1) / stats.norm.sf(1)),
        (lambda m: tfd.QuantizedDistribution(tfd.Normal(m, 1)), 2 * stats.norm.pdf(0)),
    ],
)
def test_a_law_far_from_zero(component, slope):
    found = jax.jit(jax.vmap(jax.grad(lambda m, low: jaxtos.log_mass([component(m)], 1, low))))
    centres = np.array([100.0, -3e6, 0.0])
    np.testing.assert_allclose(found(centres, centres + 1), slope, rtol=1e-6)
