"""Cure fractions, jumps, far modes and lost tails in users' classes, and classes from a generator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

from conformance import KEY, assert_shares
from generated import written
from jaxtos import JointOrderStatistics, OrderStatistic, log_mass, sample

INF = np.inf


def own(dtype=np.float32, **formulas):
    """An object whose methods are these functions of x."""
    methods = {f"_{name}": lambda _, x, f=f: f(x) for name, f in formulas.items()}
    cls = type(tfd.Distribution)("Mine", (tfd.Distribution,), methods)
    return cls(dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters={})


def cured(cure):
    return own(
        cdf=lambda x: (cure - 1) * jnp.expm1(-jnp.maximum(x, 0)),
        log_prob=lambda x: jnp.where(x < 0, -INF, jnp.log1p(-cure) - x),
    )


def test_a_small_cure_under_an_exact_tail_is_kept():
    def fading(total):
        def log_sf(x):
            return total * jnp.expm1(-jnp.maximum(x, 0))

        return own(
            log_survival_function=log_sf,
            cdf=lambda x: -jnp.expm1(log_sf(x)),
            log_prob=lambda x: jnp.where(x < 0, -INF, jnp.log(total) - x + log_sf(x)),
        )

    low = np.float32([5, 30, INF])
    for total in (12.5, 40.0):
        np.testing.assert_allclose(log_mass([fading(total)], 1, low), total * np.expm1(-low), 1e-6)


@pytest.mark.slow
def test_a_cure_of_zero_has_a_slope_and_weights_that_add_up_have_none():
    def phases(logit):
        weight = jax.nn.sigmoid(logit)
        weights, rates = jnp.stack([weight, 1 - weight]), np.float32([1, 2])
        return own(
            cdf=lambda x: -(weights * jnp.expm1(-rates * jnp.maximum(x, 0))).sum(),
            log_prob=lambda x: jnp.where(x < 0, -INF, jax.nn.logsumexp(-rates * x, b=weights * rates)),
        )

    slopes = jax.jit(jax.grad(lambda p: log_mass([cured(p[0])], 1, 25.0) + log_mass([phases(p[1])], 1, 40.0)))
    np.testing.assert_allclose(slopes(np.float32([0, 0.3])), [np.expm1(25), stats.logistic.sf(0.3)], 1e-3)


@pytest.mark.slow
def test_weights_that_miss_one_by_a_rounding_are_no_cure(x64):
    pairs = [(0.3, 1.0), (0.6, 3.0), (0.1, 0.2)]
    phases = own(
        np.float64,
        cdf=lambda x: sum(-weight * jnp.expm1(-rate * jnp.maximum(x, 0)) for weight, rate in pairs),
        log_prob=lambda x: jnp.where(
            x < 0, -INF, jnp.log(sum(w * rate * jnp.exp(-rate * x) for w, rate in pairs))
        ),
    )
    assert phases.cdf(INF) < 1
    assert OrderStatistic([phases], 1).mean() == pytest.approx(1, 1e-6)


@pytest.mark.slow
def test_joint_ranks_that_tie_at_infinity():
    ranks = JointOrderStatistics(tfd.Sample(cured(0.3), 3), (1, 2))
    exact = [3 * 0.7 * np.exp(-0.5) * 0.3**2, 0.3**3]
    np.testing.assert_allclose(ranks.prob(np.float32([[0.5, INF], [INF, INF]])), exact, 1e-5)


@pytest.mark.slow
def test_a_discrete_class_with_a_cure_and_a_lost_tail():
    def months(cure):
        return own(
            np.int32,
            cdf=lambda x: jnp.where(x < 0, 0, (1 - cure) * (1 - 0.5 ** (x + 1.0))),
            log_prob=lambda x: jnp.where(x < 0, -INF, jnp.log1p(-cure) + (x + 1.0) * np.log(0.5).item()),
        )

    y = np.asarray(sample(KEY, [months(0.3)], 1, shape=5000, method="pivot"))
    assert_shares(np.where(y == INF, 2, y > 0).astype(int), [0.35, 0.35, 0.3])
    law = OrderStatistic([months(0.0)], 1)
    np.testing.assert_allclose(
        law.log_prob(np.float32([-1, 2, 20, 60])), np.log(0.5) * np.array([INF, 3, 21, 61]), 1e-5
    )
    with pytest.raises(ValueError, match="cdf of Mine has run out of digits"):
        law.log_survival_function(60.0)


def censored(dead, limit):
    """Dead on arrival with some probability, and otherwise an exponential life that ends at `limit`."""
    return own(
        cdf=lambda x: jnp.where(x < 0, 0, jnp.where(x >= limit, 1, 1 - (1 - dead) * jnp.exp(-x))),
        log_prob=lambda x: jnp.log1p(-dead) - x,
    )


def test_jumps_at_both_ends_are_atoms():
    low, high = np.float32([[0, 0], [2, 2], [0, 1], [1, 2], [-1, 3], [2.5, 3]]).T
    with np.errstate(divide="ignore"):
        exact = np.log([0.7, 0.3 * np.exp(-2), 1 - 0.3 / np.e, 0.3 / np.e, 1, 0])
    np.testing.assert_allclose(log_mass([censored(0.7, 2.0)], 1, low, high), exact, 1e-5, 1e-6)


@pytest.mark.slow
def test_the_mean_moves_with_a_traced_time_out():
    found = jax.jit(jax.value_and_grad(lambda p: OrderStatistic([censored(*p)], 1).mean()))(
        np.float32([0.2, 2])
    )
    np.testing.assert_allclose(np.hstack(found), [-0.8 * np.expm1(-2), np.expm1(-2), 0.8 * np.exp(-2)], 1e-3)


@pytest.mark.slow
def test_a_far_time_out_is_found_under_a_traced_scale_and_an_exact_tail():
    def timed(scale, **others):
        return own(cdf=lambda x: jnp.where(x >= 30, 1, -jnp.expm1(-jnp.maximum(x, 0) / scale)), **others)

    found = jax.jit(lambda scale: log_mass([timed(scale)], 1, np.float32([3, 30])))(20.0)
    exact = timed(2.0, log_survival_function=lambda x: jnp.where(x >= 30, -INF, -jnp.maximum(x, 0) / 2))
    np.testing.assert_allclose(
        [found, log_mass([exact], 1, np.float32([29, 30]))], [[-0.15, -1.5], [-14.5, -15]], 1e-5
    )


@pytest.mark.slow
def test_a_clamp_that_guards_a_power_is_no_jump():
    guarded = own(cdf=lambda x: -jnp.expm1(-(jnp.maximum(x, 1e-10) ** 0.3)))
    low, high = np.float32([[0, 0.01], [1, 2], [2, INF]]).T
    exact = np.log(stats.weibull_min.sf(low, 0.3) - stats.weibull_min.sf(high, 0.3))
    np.testing.assert_allclose(log_mass([guarded], 1, low, high), exact, 1e-4)
    np.testing.assert_allclose(np.exp(log_mass([guarded], 1, high=np.float32([-1, 0]))), [0, 1e-3], 1e-3)


@pytest.mark.slow
def test_a_rounding_that_is_left_at_zero_is_no_floor():
    def log_prob(x):
        return jnp.where(x < 0, -INF, -x)

    short = own(cdf=lambda x: 1 - (1 - 2.0**-24) * jnp.exp(-jnp.maximum(x, 0)), log_prob=log_prob)
    np.testing.assert_allclose(
        np.exp(log_mass([short], 1, high=np.float32([-1, 1e-9, 1e-5]))), [0, 1e-9, 1e-5], 1e-4
    )


CONTINUOUS = {  # none of these jumps, though each would for some values that do not fit together
    "shifted": lambda x, a, b: jnp.where(x > a, -jnp.expm1(-((x - a) ** b)), 0),
    "negated": lambda x, a, b: jnp.where(x > 0, jnp.exp(-((x / a) ** -b)), 0),
    "ordered": lambda x, a, b: jnp.where(x < a, 0, jnp.where(x > b, 1, (x - a) / (b - a))),
    "normalised": lambda x, a, b: jnp.where(x >= a, 1, -jnp.expm1(-jnp.maximum(x, 0)) / b),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_traced_parameters_do_not_make_a_continuous_class_jump(name):
    def check(a, b):
        law = OrderStatistic([own(cdf=lambda x: CONTINUOUS[name](x, a, b))], 1)
        assert law.reparameterization_type == tfd.FULLY_REPARAMETERIZED

    jax.eval_shape(check, 1.0, 2.0)


DISAGREEING = {
    "jump": (lambda x: 0.9999 * jax.nn.sigmoid(x) + 1e-4 * (x >= 0.3), lambda x: np.log(0.9999).item()),
    "density": (jax.nn.sigmoid, lambda x: np.log(1.1).item()),
}


@pytest.mark.slow("density")
@pytest.mark.parametrize("name", DISAGREEING)
def test_a_cdf_that_disagrees_with_its_density_is_refused(name):
    cdf, log_factor = DISAGREEING[name]
    with pytest.raises(ValueError, match=r"cdf of Mine does not rise by the integral.*mixture"):
        log_mass(
            [own(cdf=cdf, log_prob=lambda x: log_factor(x) + jax.scipy.stats.logistic.logpdf(x))], 1, 1.0
        )


@pytest.mark.slow
def test_a_far_mode_that_the_cdf_cannot_show_is_not_missed():
    def contaminated(weight):
        return own(
            cdf=lambda x: (1 - weight) * norm.cdf(x) + weight * norm.cdf(x - 50),
            log_prob=lambda x: jnp.logaddexp(norm.logpdf(x), jnp.log(weight) + norm.logpdf(x - 50)),
        )

    found = jax.jit(lambda weight: log_mass([contaminated(weight)], 1, 10.0))(np.float32([0, 1e-6, 1e-15]))
    np.testing.assert_allclose(found, [stats.norm.logsf(10), np.nan, np.nan], 1e-5)


@pytest.mark.slow
def test_a_tail_that_underflows_is_no_log_of_zero():
    """It is 0 by definition under 1, and has underflowed just over 1. As a probability, either is right."""
    law = OrderStatistic([own(cdf=lambda x: jnp.where(x > 1, jnp.exp(-1 / (x - 1) ** 2), 0))], 1)
    y = np.float32([0.5, 1.01, 2])
    np.testing.assert_allclose(jax.jit(law.log_cdf)(y), [-INF, np.nan, -1], 1e-5)
    np.testing.assert_allclose(law.cdf(y), [0, 0, 1 / np.e], 1e-5)


@pytest.mark.slow
def test_a_draw_has_no_gradient_across_a_gap():
    def mean(p):
        uniforms = own(cdf=lambda x: p[0] * jnp.clip(x, 0, 1) + (1 - p[0]) * jnp.clip(x - p[1], 0, 1))
        return sample(KEY, [uniforms], 1, shape=100, method="pivot").mean()

    slope = jax.jit(jax.grad(mean))
    assert np.isnan(slope(np.float32([0.3, 2]))[0]) and np.isfinite(slope(np.float32([0.3, 0.5]))).all()


@pytest.mark.slow
@pytest.mark.parametrize("first", [80, 490])
def test_classes_from_the_generator(first):
    """Their laws centre a batch, and have a time-out under a factor. Each holds its values in its own way."""
    seeds = range(first, first + 7)
    assert {written.verdict(seed) for seed in seeds} <= {"right", "skipped"}
    assert sum(", not " in written.verdict(seed, lambda x: x * 1.02 + 0.01) for seed in seeds) > 3
