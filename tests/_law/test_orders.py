"""Finishing orders: `index` for several ranks."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

from conformance import KEY, assert_follows, assert_mean, differences
from generated.orders import Order, chance
from jaxtos import Dependent, JointOrderStatistics

INF = np.inf
RATES = np.array([1.0, 3.0, 0.2, 8.0])


def plackett_luce(weights, order):
    """The log probability that Gumbels finish in this order, the greatest first, and its gradient."""
    is_left, total, slopes = np.ones(len(weights), bool), 0, np.zeros(len(weights))
    for i in order:
        logs = special.log_softmax(np.where(is_left, weights.astype(float), -INF))
        total, is_left[i] = total + logs[i], False
        slopes += (np.arange(len(weights)) == i) - np.exp(logs)
    return total, slopes


@pytest.mark.parametrize(
    ("n", "r", "x64"), [(6, 3, False), pytest.param(20, 20, True, marks=pytest.mark.slow)]
)
def test_upsets_keep_their_digits_and_a_bad_row_is_nan_alone(n, r, x64):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(12, n)) * np.geomspace(0.3, 300, 12)[:, None]
    weights, orders = weights.astype("d" if x64 else "f"), np.argsort(rng.random((12, n)))[:, :r]
    weights[3, np.setdiff1d(range(n), orders[3])[:2]] = -INF  # classes that are ruled out
    orders[0, 0], orders[1, 0] = n, orders[1, 1]
    weights[2, orders[2, 0]] = -INF

    def log_mass(weights, orders):
        return JointOrderStatistics(tfd.Gumbel(weights, 1), range(-r, 0), index=orders[::-1]).log_mass()

    with jax.enable_x64(x64):
        found, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(log_mass)))(weights, orders))
    assert np.isnan(found[0]) and (found[1:3] == -INF).all() and (slopes[1:3] == 0).all()
    for i in range(3, 12):
        expected, gradient = plackett_luce(weights[i], orders[i])
        error = (1e-7 if x64 else 2e-4) + 4 * np.finfo(weights.dtype).eps * abs(expected)
        np.testing.assert_allclose(found[i], expected, 0, error)
        np.testing.assert_allclose(slopes[i], gradient, 0, 20 * error)
    assert found[3:].min() < -300


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "x64"), [((1,), False), ((1, 2), True)])
def test_a_spike_has_its_slope_or_nan_and_spoils_no_other(ranks, x64):
    """A tenth of the second component is a spike, which the first must beat. The last rows are far from 0."""
    shares, dtype = np.array([0.9, 0.1]), "d" if x64 else "f"
    widths = np.r_[np.geomspace(1e-2, 1e-18, 33), 1, 1]
    means = (np.r_[np.zeros(33), 1e4, 1e5][:, None] + [0, 0.3, 0.7]).astype(dtype)
    scales = np.stack([np.ones_like(widths), widths], 1).astype(dtype)

    def log_mass(means, scales):
        other = tfd.MixtureSameFamily(
            tfd.Categorical(probs=shares.astype(dtype)), tfd.Normal(means[1:], scales)
        )
        return JointOrderStatistics(
            [tfd.Normal(means[0], 1), other], ranks, index=[0, 1][: len(ranks)]
        ).log_mass()

    with jax.enable_x64(x64):
        found, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(log_mass)))(means, scales))
    gap = stats.norm(0, np.hypot(1, scales.astype(float))), (means[:, 1:] - means[:, :1]).astype(float)
    total = gap[0].cdf(gap[1]) @ shares
    expected = shares * gap[0].pdf(gap[1]) / total[:, None]
    error, is_known = 1e-6 if x64 else 2e-3, ~np.isnan(slopes[:, 1:]).any(1)
    rounding = np.spacing(means[:, 0]) * expected.sum(1)  # the effect of one float in a parameter
    assert (np.abs(found - np.log(total)) < error / 10 + rounding).all()
    np.testing.assert_allclose(slopes[:, 0], -expected.sum(1), 0, error)
    np.testing.assert_allclose(slopes[is_known, 1:], expected[is_known], 0, error)
    assert is_known[widths > (1e-11 if x64 else 1e-5)].all()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_slopes_of_laws_that_span_hundreds_of_powers_of_ten():
    """With rates of 1 and 2, one Gamma is under another as often as a Beta of their shapes is under 1/3."""

    def log_mass(shapes):
        return JointOrderStatistics(tfd.Gamma(shapes, np.array([1.0, 2])), (1,), index=[0]).log_mass()

    shapes = np.array([0.05, 0.04])
    expected = differences(lambda x: np.log(special.betainc(*x, 1 / 3)), shapes, step=1e-6)
    np.testing.assert_allclose(jax.jit(jax.grad(log_mass))(shapes), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_slopes_beside_a_pole_of_a_component_that_holds_no_rank():
    """A normal comes before a shifted Weibull, which is a power of a standard exponential."""

    def log_mass(p):
        weibull = tfd.TransformedDistribution(tfd.Weibull(p[1], 1), tfb.Shift(p[2]))
        return JointOrderStatistics([tfd.Normal(p[0], 1), weibull], (1,), index=[0]).log_mass()

    def exact(p):
        def given(u):
            return np.exp(-u) * special.ndtr(p[2] + u ** (1 / p[1]) - p[0])

        return np.log(integrate.quad(given, 0, 60, points=[0.1, 1, 2, 5], epsabs=1e-13, epsrel=1e-12)[0])

    points = np.array([[0.3, shape, 0] for shape in (0.2, 0.54, 0.9, 1.3)])
    expected = [differences(exact, p, step=1e-5) for p in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(log_mass)))(points), expected, 0, 1e-7)


@pytest.mark.slow
def test_thousands_of_pairs_of_very_unlike_widths_all_have_their_slopes():
    rng = np.random.default_rng(0)
    scales = np.geomspace(1e-3, 100, 50, dtype="f")[rng.integers(50, size=(4000, 2))]
    means, spread = (scales * rng.normal(size=scales.shape)).astype("f"), np.hypot(*scales.astype(float).T)

    def log_mass(means, scales):
        return JointOrderStatistics(tfd.Normal(means, scales), (1,), index=[0]).log_mass()

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_mass)))(means, scales)
    z = np.diff(means.astype(float))[:, 0] / spread
    np.testing.assert_allclose(found, stats.norm.logcdf(z), 0, 2e-4)
    hazard = stats.norm.pdf(z) / stats.norm.cdf(z)
    np.testing.assert_allclose(slopes * spread[:, None], hazard[:, None] * [-1, 1], 0, 4e-3)


@pytest.mark.slow
def test_an_upset_too_large_for_the_mesh_is_never_given_as_its_bound():
    gaps = np.geomspace(10, 1e15, 29).astype("f")
    runners = tfd.Normal(gaps[:, None] * np.array([1, 0], "f"), 1)
    found = jax.jit(lambda x: JointOrderStatistics(x, (1, 2), index=[0, 1]).log_mass())(runners)
    is_known = ~np.isnan(found)
    np.testing.assert_allclose(found[is_known], stats.norm.logcdf(-gaps / np.sqrt(2))[is_known], 1e-5)
    assert is_known[:3].all()


@pytest.mark.slow
def test_the_gaps_behind_an_order_of_exponentials_are_independent():
    """Each has the total rate of those that are left, and the others start afresh at the last place."""
    runners = dict(zip("abcd", map(tfd.Exponential, RATES.astype("f")), strict=True))
    law = pickle.loads(pickle.dumps(JointOrderStatistics(runners, (1, 2, 3), index=["c", "a", "d"]))).copy()
    y, x, index = law.sample_components(KEY, 40_000)
    assert (index == np.array([2, 0, 3])).all() and (y == np.stack([x[name] for name in "cad"], 1)).all()
    gaps = np.diff(np.stack([x[name] for name in "cadb"], 1), prepend=0) * [12.2, 12, 11, 3]
    for gap in gaps.T:
        assert_follows(gap, stats.expon.cdf)
    assert_follows(gaps.sum(1), stats.gamma(4).cdf)
    with pytest.raises(AssertionError):
        assert_follows(gaps[:, 1] * 1.08, stats.expon.cdf)
    expected = np.log(12.2 * 12 * 11) - (np.diff([0, 0.1, 0.2, 0.3]) * [12.2, 12, 11]).sum()
    found = law.log_prob(np.array([0.1, 0.2, 0.3], "f"), index=np.array([[2, 0, 3], [2, 0, 1]]))
    np.testing.assert_allclose(found, [expected, -INF], 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 116, 139])
def test_a_generated_order(seed):
    """In 116 a row with more panels finishes before another. In 139 a pole lies outside the order."""
    order = Order(seed)
    assert not order.judge(answers := order.run()), order.structure
    assert order.judge([[(value + 1e-3, *others) for value, *others in answers[0]]])
    assert order.judge([[(*others, without_the_lowest(draws)) for *others, draws in answers[0]]])


def without_the_lowest(draws):
    """After the first 20, which choose where to count, a quarter of the draws are dropped."""
    kept = np.argsort(draws.value[:, 0] + draws.value[:, -1])[len(draws.value) // 4 :]
    return jax.tree.map(lambda x: x[np.r_[:20, kept]], draws)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_gradient_of_an_expectation():
    """By the independent gaps again, with no memory past a lower bound that moves."""

    def mean_total(p, key):
        law = JointOrderStatistics(tfd.Exponential(p[:4]), (1, 2), [p[4], -INF], index=[2, 0])
        return law.expectation(jnp.sum, key, num_draws=500)

    def exact(p):
        return 4 * (p[4] + 1 / p[:4].sum()) + 3 / p[[0, 1, 3]].sum() + 1 / p[1] + 1 / p[3]

    p, gradient = np.append(RATES, 0.5), jax.jit(jax.grad(mean_total))
    assert_mean(
        [gradient(p, key) for key in jax.random.split(KEY, 60)],
        differences(exact, p),
    )


@pytest.mark.slow
def test_with_a_factor():
    """Given the factor, the order of Gumbels has a closed form."""
    weights, loadings = np.array([[0.5, 0, -1, 1], [1, -1, 0, 0.5]], "f")
    runners = Dependent(tfd.Normal(0.0, 1), lambda z: tfd.Gumbel(weights + loadings * z, 1))
    expected = integrate.quad(
        lambda z: np.exp(plackett_luce(weights + loadings * z, [2, 1])[0]) * stats.norm.pdf(z), -9, 9
    )[0]
    found = JointOrderStatistics(runners, (-2, -1), index=[1, 2]).log_mass()
    assert found == pytest.approx(np.log(expected), abs=2e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_given_components_at_any_ranks():
    """The others fill the gaps in every possible way."""
    rates, y = np.array([1, 3, 0.2, np.nan, 2, 0.5]), np.array([0.4, 1.5])
    laws, present = [stats.expon(scale=1 / x) for x in rates], ~np.isnan(rates)
    cells = {i: np.diff([0, *laws[i].cdf(y), 1]) for i in (0, 2, 5)}
    boxes = np.array([*itertools.permutations(cells)])
    terms = np.prod([[cells[i][j] for j, i in enumerate(box)] for box in boxes], 1)
    free = JointOrderStatistics(tfd.Exponential(rates), (2, -2), where=present)
    found = free.prob(y, index=np.array([[4, 1], [4, 4], [3, 1]]))
    np.testing.assert_allclose(found, [laws[4].pdf(y[0]) * laws[1].pdf(y[1]) * terms.sum(), 0, 0], 1e-10)

    x = np.asarray(free.copy(low=y, high=y, index=[4, 1]).sample_components(KEY, 20_000).components)
    assert (x[:, [4, 1]] == y).all()
    assert_mean(x[:, [0, 2, 5]] < y[0], [terms[boxes[:, 0] == i].sum() / terms.sum() for i in cells])
    copies = JointOrderStatistics(tfd.Sample(tfd.Exponential(np.float64(1)), 5), (2, 4))
    np.testing.assert_allclose(
        copies.prob(y, index=np.array([[4, 1], [1, 1]])), [copies.prob(y) / 20, 0], 1e-12
    )


def test_the_oracle_agrees_with_a_closed_form():
    laws = [stats.expon(scale=1 / x) for x in RATES]
    assert chance(laws, [2, 0], [-INF] * 2, [INF] * 2, False) == pytest.approx(0.2 / 12.2 / 12, rel=1e-8)


FOUR = tfd.Normal(np.zeros(4, "f"), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: JointOrderStatistics(FOUR, (2, 3), index=[0, 1]), "consecutive from one end"),
        (lambda: JointOrderStatistics(FOUR, (1, -1), index=[0, 1]), "consecutive from one end"),
        (lambda: JointOrderStatistics(FOUR, (1, 2), index=[0, 4]), "0 to 3"),
        (lambda: JointOrderStatistics(FOUR, (1, 2), index=[0, 1, 2]), "length 2"),
        (lambda: JointOrderStatistics(FOUR, (1, 2), index=[True, False]), "integers"),
        (lambda: JointOrderStatistics(FOUR, (1, 2), index=["a", "b"]), "components are a dict"),
        (lambda: JointOrderStatistics(FOUR, (1, 2), index=[0, 1]).mean(), "by expectation"),
        (lambda: JointOrderStatistics({"a": FOUR[0]}, (1,), index=["b"]), "no component"),
        (lambda: JointOrderStatistics(tfd.Poisson(np.ones(4, "f")), (1, 2), index=[0, 1]), "atoms"),
        (
            lambda: JointOrderStatistics(tfd.Poisson(np.ones(4, "f")), (1, 2)).log_prob(
                [0.0, 1], index=[0, 1]
            ),
            "atoms",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        call()
