"""Classes of a user's own, whose cdf runs out of digits. Their far tails come from their densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpyro import distributions as dist
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows
from jaxtos._numerics.quadrature.tails import integrate_tail


class Own(tfd.Distribution):
    def __init__(self, parameter):
        self.parameter = jnp.asarray(parameter, float)
        super().__init__(self.parameter.dtype, tfd.NOT_REPARAMETERIZED, False, True)


class Logistic(Own):
    """Both of its tails cancel."""

    def _cdf(self, x):
        return (1 + jnp.tanh((x - self.parameter) / 2)) / 2

    def _log_prob(self, x):
        return -jax.nn.softplus(x - self.parameter) - jax.nn.softplus(self.parameter - x)


class Jumping(Own):
    """Its hazard is 1, and from `parameter` on it is 1.5."""

    def _hazard(self, x):
        return jnp.maximum(x, 0) + 0.5 * jnp.maximum(x - self.parameter, 0)

    def _cdf(self, x):
        return 1 - jnp.exp(-self._hazard(x))

    def _log_prob(self, x):
        return jnp.where(x < 0, -jnp.inf, jnp.log(jnp.where(x < self.parameter, 1, 1.5)) - self._hazard(x))


@jax.jit(static_argnums=(0, 2))
def integral(log_density, x, end):
    return integrate_tail(
        log_density, x, jnp.full_like(x, end), jax.jvp(log_density, (x,), (jnp.ones_like(x),))
    )[:2]


TAILS = {
    "normal": (norm.logpdf, [4, 40, 140], np.inf, stats.norm.logsf),
    "Cauchy": (
        lambda x: -2 * jnp.log(-x) - jnp.log1p(x**-2),
        [-1e3, -1e9, -1e15],
        -np.inf,
        lambda x: np.log(np.arctan(-1 / x)),
    ),
    "stretched": (
        lambda x: np.log(0.3) - 0.7 * jnp.log(x) - x**0.3,
        [1e3, 1e6, 1e12],
        np.inf,
        lambda x: -(x**0.3),
    ),
    "spike": (lambda x: np.log(0.5) - 0.5 * jnp.log(x), [1e-8, 1e-12, 1e-15], 0, lambda x: 0.5 * np.log(x)),
    "flat": (jnp.zeros_like, [1 - 2**-10, 1 - 2**-15, 0.5], 1, lambda x: np.log(1 - x)),
}


@pytest.mark.parametrize("name", TAILS)
def test_a_tail_is_the_integral_of_its_density(name, dtype):
    log_density, x, end, exact = TAILS[name]
    x = np.array(x, dtype)
    found, error = integral(log_density, x, end)
    tolerance = 1e-10 if dtype == np.float64 else 2e-5
    np.testing.assert_allclose(found, exact(x.astype(float)), tolerance, tolerance)
    assert (error < (1e-8 if dtype == np.float64 else 1e-4)).all()


def test_the_integral_shows_a_jump_as_an_error():
    x = jnp.linspace(20, 29.9, 200)
    found, error = integral(Jumping(30.0).log_prob, x, np.inf)
    assert (np.abs(found + x) < 20 * error + 1e-4).mean() > 0.97 and error.max() > 1e-2


@pytest.mark.slow
def test_masses_and_their_gradients_in_both_far_tails(dtype):
    low, high = np.array([[-np.inf, -40, -1, 12, 30, 5000], [-3000, -39, 2, np.inf, 30.5, np.inf]], dtype)

    def log_mass(loc):
        return (found := jaxtos.log_mass([Logistic(loc)], 1, low, high)).sum(), found

    slopes, found = jax.jit(jax.grad(log_mass, has_aux=True))(np.zeros(6, dtype))
    a, b = low.astype(float), high.astype(float)
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    exact = special.log_expit(b) + special.log_expit(-a) + np.log(-np.expm1(a - b))
    np.testing.assert_allclose(found, exact, tolerance)
    np.testing.assert_allclose(slopes, special.expit(a) - special.expit(-b), 30 * tolerance)


@pytest.mark.slow
def test_draws_and_moments_past_the_last_digit():
    law = jaxtos.OrderStatistic([Logistic(0.0)], 1, 40.0)
    assert_follows(law.sample(3000, seed=KEY), stats.expon(40).cdf)
    np.testing.assert_allclose([law.mean(), law.variance()], [41, 1], 1e-3)


@pytest.mark.slow
def test_a_density_is_right_or_nan_where_it_needs_a_lost_tail():
    """Just before the jump neither the cdf nor the integral is good. The class's own share needs neither."""
    y, index = np.array([1, 29.5, 29.5, 40], "f"), np.array([1, 1, 0, 1])
    race = jaxtos.OrderStatistic([Jumping(30.0), tfd.Exponential(1.0)], 1)
    found = jax.jit(lambda y: race.log_prob(y, index=index))(y)
    np.testing.assert_allclose(found, [-2, np.nan, -59, -85], 1e-5)


@pytest.mark.slow
def test_an_eager_answer_that_needs_a_lost_tail_names_the_class():
    race = jaxtos.OrderStatistic([Jumping(30.0), tfd.Exponential(1.0)], 1)
    for query in (race.log_prob, race.log_survival_function):
        with pytest.raises(ValueError, match="cdf of Jumping has run out of digits"):
            query(29.5)


class Lomax(Own):
    """With no density, and so no integral."""

    def _cdf(self, x):
        return 1 - (1 + jnp.maximum(x, 0)) ** -self.parameter


@pytest.mark.slow
def test_joint_ranks_that_need_a_lost_tail_name_the_class():
    ranks = jaxtos.JointOrderStatistics(tfd.Sample(Lomax(1.2), 3), (1, 2))
    exact = np.log(6) + stats.lomax(1.2).logpdf([1, 2]).sum() + stats.lomax(1.2).logsf(2)
    np.testing.assert_allclose(
        jax.jit(ranks.log_prob)(np.array([[1, 2], [1, 1e5]], "f")), [exact, np.nan], 1e-5
    )
    with pytest.raises(ValueError, match="cdf of Lomax has run out of digits"):
        ranks.variance()


@pytest.mark.slow
def test_a_density_with_a_factor_is_nan_where_it_needs_a_lost_tail():
    def log_prob(y):
        race = jaxtos.Dependent(tfd.Bernoulli(probs=0.5), lambda z: [Lomax(1.0 + z), tfd.Pareto(2.0, 1.0)])
        return jaxtos.OrderStatistic(race, 1).log_prob(y, index=1)

    exact = np.log((1 / 4 + 1 / 16) / 2 * 2 / 27)
    np.testing.assert_allclose(jax.jit(log_prob)(np.array([3, 1e6], "f")), [exact, np.nan], 1e-5)


@pytest.mark.slow
def test_a_quantile_is_nan_where_the_cdf_has_too_few_digits():
    found = jax.jit(lambda u: jaxtos.OrderStatistic([Lomax(1.0)], 1).quantile(u))(np.array([0.5, 1e-6], "f"))
    np.testing.assert_allclose(found, [1, np.nan], 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_moment_that_rests_on_rounding_which_grows_is_refused():
    class Arrival(Own):
        """The time to cover a distance that is uniform on [1, 2], at an exponential speed."""

        def _cdf(self, x):
            t = jnp.where(x > 0, x, 1) * self.parameter
            return jnp.where(x > 0, t * (jnp.exp(-1 / t) - jnp.exp(-2 / t)), 0)

    with pytest.raises(ValueError, match="cdf of Arrival has run out of digits"):
        jaxtos.OrderStatistic([Arrival(1.0), Arrival(2.0)], 1).mean()


class Cured(Own):
    """It fails with the probability `parameter`, so its cdf levels off."""

    def _cdf(self, x):
        return self.parameter * (1 - jnp.exp(-jnp.maximum(x, 0)))

    def _log_prob(self, x):
        return jnp.where(x < 0, -jnp.inf, jnp.log(self.parameter) - x)


LATE = np.array([(1, 5), (30, 30.01), (14, 20), (30, 40), (30, 300)], "f").T
LATE_MASSES = np.log(0.4) - LATE[0] + np.log(-np.expm1(LATE[0] - LATE[1])) + [0, 0, 0, 0, np.nan]


@pytest.mark.slow
def test_a_late_window_of_a_cure_fraction_is_right_or_nan():
    def log_mass(chance):
        found = jaxtos.log_mass([Cured(chance)], 1, *LATE)
        return found[:4].sum(), found

    slope, found = jax.jit(jax.grad(log_mass, has_aux=True))(0.4)
    np.testing.assert_allclose([*found, slope], [*LATE_MASSES, 4 / 0.4], 1e-5)


LATE_QUESTIONS = {
    "joint": lambda low, high: (
        jaxtos.JointOrderStatistics(tfd.Sample(Cured(0.4), 3), (1, 3)).log_prob(jnp.stack([low, high], -1))
        - (np.log(6 * 0.4**2) - low - high)
    ),
    "factor": lambda low, high: jaxtos.log_mass(
        jaxtos.Dependent(tfd.Bernoulli(probs=0.5), lambda z: [Cured(0.3 + 0.2 * z)]), 1, low, high
    ),
    "delayed entry": lambda low, high: (
        jaxtos.OrderStatistic([Cured(0.4)], 1, low).log_cdf(high) + jnp.log(0.6 + 0.4 * jnp.exp(-low))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LATE_QUESTIONS)
def test_other_answers_that_need_a_late_window(name):
    np.testing.assert_allclose(jax.jit(LATE_QUESTIONS[name])(*LATE), LATE_MASSES, 2e-5)


@pytest.mark.slow
def test_draws_and_quantiles_in_a_late_window():
    law, exact = jaxtos.OrderStatistic([Cured(0.4)], 1, 20.0, 26.0), stats.truncexpon(6, 20)
    assert_follows(jaxtos.sample(KEY, [Cured(0.4)], 1, 20.0, 26.0, shape=20_000, method="pivot"), exact.cdf)
    np.testing.assert_allclose(law.quantile(np.array([0.01, 0.9], "f")), exact.ppf([0.01, 0.9]), 1e-5)


@pytest.mark.slow
def test_a_window_that_is_a_tenth_of_a_coarse_tail():
    low = np.arange(20, 120, dtype="f")
    exact = np.log(stats.lomax.sf(low, 2) - stats.lomax.sf(low + 1, 2))

    class WithDensity(Lomax):
        def _log_prob(self, x):
            return jnp.where(x < 0, -jnp.inf, jnp.log(self.parameter) - (self.parameter + 1) * jnp.log1p(x))

    np.testing.assert_allclose(jaxtos.log_mass([WithDensity(2.0)], 1, low, low + 1), exact, atol=5e-4)


@pytest.mark.slow
def test_a_spike_whose_formula_overflows_beside_its_end():
    class Weibull(Own):
        def _cdf(self, x):
            return 1 - jnp.exp(-((jnp.maximum(x, 0) / self.parameter) ** 0.8))

        def _log_prob(self, x):
            z = x / self.parameter
            return jnp.where(x > 0, jnp.log(0.8 / self.parameter) - 0.2 * jnp.log(z) - z**0.8, -jnp.inf)

    assert jaxtos.log_mass([Weibull(3.0)], 1, high=3e-8) == pytest.approx(0.8 * np.log(1e-8), rel=1e-5)


@pytest.mark.slow
def test_a_density_that_is_not_masked_outside_the_support_is_not_integrated_there():
    class Cut(Own):
        def _cdf(self, x):
            return jnp.expm1(-jnp.clip(x, 0, 2)) / np.expm1(-2).item()

        def _log_prob(self, x):
            return -x - np.log(-np.expm1(-2)).item()

    law, exact = jaxtos.OrderStatistic([Cut(0.0)], 1), stats.truncexpon(2)
    y = np.array([-30, -1, -1e-6, 1e-6, 1.9, 2, 2.1, 3, 30], "f")
    np.testing.assert_allclose([law.cdf(y), law.survival_function(y)], [exact.cdf(y), exact.sf(y)], 1e-4)
    np.testing.assert_allclose([law.mean(), law.variance()], exact.stats(), 1e-4)


@pytest.mark.slow
def test_a_cdf_alone_gives_the_moments_that_its_digits_allow():
    shapes = np.array([6, 3], "f")
    found = jax.jit(lambda a: ((law := jaxtos.OrderStatistic([Lomax(a)], 1)).mean(), law.variance()))(shapes)
    np.testing.assert_allclose(found, [[0.2, 0.5], [0.06, np.nan]], 1e-3)


def test_a_cure_fraction_whose_formula_overflows():
    class Overflowing(Own):
        def _cdf(self, x):
            odds = (jnp.maximum(x, 0) / self.parameter) ** 4
            return 0.7 * odds / (1 + odds)

    found = jax.jit(jax.value_and_grad(lambda scale: jaxtos.log_mass([Overflowing(scale)], 1, np.inf)))(5.0)
    np.testing.assert_allclose(found, [np.log(0.3), 0], atol=1e-5)


@pytest.mark.slow
def test_a_class_that_declares_no_shapes_counts_as_many_components_as_it_stands_for():
    three = Lomax(np.ones(3, "f"))
    for components in [tfd.Sample(Lomax(1.0), 3)], [tfd.Independent(three, 1)], three:
        assert jaxtos.log_mass(components, 1, 1.0) == pytest.approx(3 * np.log(0.5))
    with pytest.raises(TypeError, match="multivariate"):
        jaxtos.log_mass([tfd.Sample(tfd.Sample(Lomax(1.0), 3), 2)], 1, 1.0)


def test_the_advice_works_in_numpyro():
    class Advised(dist.Distribution):
        support = dist.constraints.positive

        def cdf(self, x):
            return -jnp.expm1(-x)

        def _log_survival_function(self, x):
            return -x

    assert jaxtos.log_mass([Advised()], 1, 60.0) == pytest.approx(-60)
