"""The sums that have no loop over the components, on hostile weights and through the public calls."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_counts, assert_follows, assert_mean
from jaxtos._numerics.random import Stream
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.extreme import ExtremeSum
from jaxtos._paths.many import circle
from jaxtos._paths.many.centring import furthest
from jaxtos._paths.many.tilted_sum import TiltedSum
from jaxtos._paths.path_sum import INSIDE, UNDER, Weights
from jaxtos._paths.ranks import kind_of_sum

N = 300  # three levels of the tree, whose top one keeps only a band


def hostile(count, deepest):
    """Log weights as [cells, N, problems], which are points, and each rank.

    Some are alike and some thousands of e-folds apart, some are sorted, and some have many zeros.
    """
    rng = np.random.default_rng(0)

    def sometimes(chance, *shape):
        return rng.uniform(size=(*shape, count)) < chance

    logs = rng.normal(size=(3, N, count)) * 10 ** rng.uniform(-2, 3.5, count) * sometimes(0.6)
    logs += rng.normal(size=(3, 1, count)) * 10 ** rng.uniform(-1, 2.5, count) * sometimes(0.6, 3, 1)
    logs[1] = np.where(sometimes(0.3), np.sort(logs[1], 0), logs[1])
    logs[sometimes(1.3 * rng.uniform(size=(3, 1, count)) ** 2, 3, N) & sometimes(0.3, 3, 1)] = -np.inf
    is_point, densities = sometimes(0.3), logs[1].copy()
    logs[1, :, is_point] = -np.inf
    logs[2][logs.max(0) == -np.inf] = 0
    logs -= special.logsumexp(logs, 0)
    logs[1] = np.where(is_point, densities, logs[1])
    return logs, is_point, rng.integers(1, deepest + 1, count)


def by_recurrence(logs, is_point, k):
    """The log total, from the counts before and after the pivot."""
    before = np.where(np.arange(k.max())[:, None] == 0 * k, 0, -np.inf)
    after = np.full_like(before, -np.inf)

    def step(counts, counted, not_counted):
        return np.logaddexp(np.vstack([0 * k - np.inf, counts[:-1]]) + counted, counts + not_counted)

    for below, pivot, above in logs.swapaxes(0, 1):
        inside = np.where(is_point, -np.inf, pivot)
        after = np.logaddexp(step(after, below, np.logaddexp(inside, above)), before + pivot)
        before = step(before, np.logaddexp(below, inside), above)
    return after[k - 1, np.arange(len(k))]


@functools.cache
def solved(deepest):
    """The problems, their log totals, and the chances of the cells of two components."""
    logs, is_point, k = hostile(150, deepest)

    def given(row, cell):
        forced = logs.copy()
        forced[np.arange(3) != cell, row] = -np.inf
        return by_recurrence(forced, is_point, k)

    totals = by_recurrence(logs, is_point, k)
    joint = np.array([[given(row, cell) for cell in range(3)] for row in (0, -1)])
    return logs, is_point, k, totals, np.exp(joint - np.where(totals > -np.inf, totals, 0))


@pytest.mark.slow("deep")
@pytest.mark.parametrize(
    ("name", "precision", "is_plain"),
    [("extreme", np.float32, False), ("deep", np.float32, True), ("deep", np.float64, False)],
)
def test_hostile_weights(name, precision, is_plain):
    (kind, depth), count = {"extreme": (ExtremeSum, 1), "deep": (TiltedSum, N)}[name], 300
    logs, is_point, k, totals, chances = solved(depth)

    def results(logs):
        paths = kind(Weights(*logs), is_point, depth, (depth - k).astype(np.int32), False)
        boxes = paths.box_sampler()(Stream.of(KEY), np.arange(count, dtype=np.uint32))
        return paths.log_total(), paths.cell_chances(), boxes

    with jax.enable_x64(precision == np.float64), jaxtos.plain_reference(is_plain):
        found, all_chances, boxes = map(np.asarray, jax.jit(results)(logs.astype(precision)))
    can, tolerance = totals > -np.inf, 1e-11 if precision == np.float64 else 2e-5
    assert (totals[can] < -1000).any() and (totals > -1).any() and not can.all()
    np.testing.assert_allclose(found, totals, tolerance, tolerance)
    errors = np.abs(all_chances[[0, -1]] - chances)[..., can]
    assert (errors <= tolerance * (1 + np.abs(totals[can]))).all()

    boxes, k = boxes[..., can].astype(int), k[can]
    assert (((boxes == UNDER).sum(0) < k) & ((boxes <= INSIDE).sum(0) >= k)).all()
    assert (np.take_along_axis(logs[:, :, None, can], boxes[None], 0) > -np.inf).all()
    # `all_chances` has just been checked, and shares no arithmetic with the tree.
    counts, slack = (boxes[:, None] == np.arange(3)[:, None, None]).sum(2), 1e-3
    assert_counts(counts, count, all_chances[..., can] - slack, all_chances[..., can] + slack)
    # A bias at any level of the tree would favour early components, or late ones.
    places, cells = np.linspace(-1, 1, N), np.arange(3)[:, None, None, None] == boxes
    assert_mean(np.einsum("i,cidp->dc", places, cells), places @ all_chances[..., can].sum(-1, dtype=float))


def test_there_is_room_for_every_root_that_is_needed(dtype):
    variance = jnp.asarray(np.geomspace(1e-3, 1e7, 2000), dtype)[:, None]
    spread = (furthest(variance, variance) + 1) * np.linspace(0, 1, 30, dtype=dtype)
    needed = jax.jit(circle.count_roots)(variance, spread)[1].max()
    assert 0.8 * circle.most_roots(variance) < needed <= circle.most_roots(variance)


def lives(n):
    """Rates of two kinds, so that the number that have failed is a sum of two binomials."""
    return np.random.default_rng(0).permutation(np.repeat([0.5, 1.0], [n // 2, n - n // 2]))


def log_counts(n, t, counts):
    """The log probability that each of `counts` of `lives(n)` have ended by t."""
    slow = np.arange(n // 2 + 1)
    first = stats.binom.logpmf(slow, n // 2, -np.expm1(-0.5 * t))
    second = stats.binom.logpmf(np.arange(n + 1), n - n // 2, -np.expm1(-t))
    others = np.asarray(counts)[:, None] - slow
    return special.logsumexp(np.where(others >= 0, first + second[others], -np.inf), 1)


def log_cdf(n, k, t):
    """For a t that is not far over the median, so that few counts over k matter."""
    return special.logsumexp(log_counts(n, t, range(k, min(n, k + 300) + 1)))


THRESHOLDS = {  # the last size of the band, and the rank
    "median": (False, 2896, 1448, TiltedSum),
    "minimum": (False, 4096, 1, ExtremeSum),
    "wide third": (True, 32, 3, TiltedSum),
    "wide minimum": (True, 32, 1, ExtremeSum),
}


@pytest.mark.slow("median", "minimum", "wide third")
@pytest.mark.parametrize("more", [0, 1])
@pytest.mark.parametrize("name", THRESHOLDS)
def test_both_devices_on_each_side_of_their_thresholds(name, more):
    is_plain, n, k, kind = THRESHOLDS[name]
    n, low, high = n + more, 0.9 * (time := -np.log1p(-k / n) / 0.75), time

    def results(scale, rates):
        def log_mass(scale):
            return jaxtos.log_mass(tfd.Exponential(scale * rates), k, low, high)

        draws = jaxtos.sample(KEY, tfd.Exponential(rates), k, low, high, shape=4000, method="pivot")
        return *jax.value_and_grad(log_mass)(scale), draws

    with jaxtos.plain_reference(is_plain):
        assert kind_of_sum(n, k) is (kind if more else BandedSum)
        found, slope, draws = jax.jit(results)(1.0, lives(n).astype(np.float32))

    def mass(scale=1.0, end=high):
        return np.exp(log_cdf(n, k, scale * end)) - np.exp(log_cdf(n, k, scale * low))

    assert found == pytest.approx(np.log(mass()), abs=1e-4)
    assert slope == pytest.approx(np.log(mass(1 + 1e-6) / mass(1 - 1e-6)) / 2e-6, rel=1e-3, abs=1e-3)
    assert_follows(draws, lambda y: mass(end=y) / mass())


@pytest.mark.slow
def test_the_median_of_a_million_in_any_tail(dtype):
    """Alike components are the worst for rounding, as all round the same way. Their median has a Beta law."""
    n, k, tolerance = 10**6, 500_000, 1e-10 if dtype == np.float64 else 1e-4
    low, high = (np.log(2) + 1e-3 * np.array([[-35, -3, -1, 0, 8, -9], [-30, -2, 1, 0.01, 30, 9]])).astype(
        dtype
    )
    found = jax.jit(lambda rates: jaxtos.log_mass(tfd.Exponential(rates), k, low, high))(np.ones(n, dtype))
    a, b, beta = -np.expm1(-low.astype(float)), -np.expm1(-high.astype(float)), stats.beta(k, n - k + 1)
    expected = np.log(np.where(a > 0.5, beta.sf(a) - beta.sf(b), beta.cdf(b) - beta.cdf(a)))
    np.testing.assert_allclose(found, expected, tolerance, tolerance)


@pytest.mark.slow
def test_the_components_behind_a_far_median_and_its_density():
    """Given how many have failed, the number of quick parts among them has Fisher's hypergeometric law."""
    n, k, time = 20_000, 10_000, 0.8

    @jax.jit
    def results(rates):
        parts = tfd.Exponential(rates)
        x = jaxtos.sample_components(KEY, parts, k, time, time, shape=200).components
        return x, jaxtos.OrderStatistic(parts, k).log_prob(time)

    x, log_density = map(np.asarray, results((rates := lives(n)).astype(np.float32)))
    assert ((x < np.float32(time)).sum(1) == k - 1).all() and ((x == np.float32(time)).sum(1) == 1).all()
    law = stats.nchypergeom_fisher(n, n // 2, k, np.expm1(time) / np.expm1(0.5 * time))
    quick = (x <= np.float32(time))[:, rates == 1].sum(1)
    # The pivot is weighted by its hazard, which moves the count by under 1.
    assert_mean(np.stack([quick - law.mean(), (quick - law.mean()) ** 2], 1) / [1, law.var()], [0, 1])
    slope = (log_cdf(n, k, time + 1e-6) - log_cdf(n, k, time - 1e-6)) / 2e-6
    assert log_density == pytest.approx(log_cdf(n, k, time) + np.log(slope), 1e-4) and log_density < -50


@pytest.mark.slow
def test_absent_components_and_an_array_of_ranks_on_an_accelerator(x64):
    """Each batch element keeps some of `lives(40)`, and counts from either end. Second derivatives too."""
    rates, ks = np.concatenate([lives(40), [7.0] * 5]), np.array([1, 7, -7, 20, -1])
    where, times = np.arange(45) < 40, np.array([0.01, 0.2, 2.0, 0.1, 1.0])

    def log_mass(scale):
        return jaxtos.log_mass(tfd.Exponential(scale * rates), ks, high=times, where=where)

    def with_slope(scale):
        return jax.jvp(log_mass, (scale,), (1.0,))

    with jaxtos.plain_reference():
        (found, slope), (_, curvature) = jax.jit(lambda x: jax.jvp(with_slope, (x,), (1.0,)))(1.0)
    under, exact, over = (
        np.array([log_cdf(40, k % 41, scale * t) for k, t in zip(ks, times, strict=True)])
        for scale in (1 - 1e-4, 1, 1 + 1e-4)
    )
    np.testing.assert_allclose(found, exact, 1e-10)
    np.testing.assert_allclose(
        [slope, curvature], [(over - under) / 2e-4, (over - 2 * exact + under) / 1e-8], 1e-4
    )


@pytest.mark.slow("tilted")
@pytest.mark.parametrize(("name", "k"), [("extreme", 1), ("tilted", 12)])
def test_the_gradient_of_a_likely_window_keeps_its_relative_accuracy(name, k):
    """By each end, it is the density of Y there. Y is a Beta variable through the normal quantile."""
    n, bounds = 40, np.array([[-12, -6, -3.5, -np.inf, -3.5], [np.inf, 4, 1.5, 2, -0.7]], np.float32)

    def log_mass(bounds):
        return jaxtos.log_mass(tfd.Normal(np.zeros(n, np.float32), 1.0), k, *bounds).sum()

    bounds = bounds if k == 1 else np.where(bounds < -1, bounds / 3, bounds)
    with jaxtos.plain_reference():
        found = jax.jit(jax.grad(log_mass))(bounds)
    beta, levels = stats.beta(k, n - k + 1), special.ndtr(bounds.astype(float))
    expected = [[-1], [1]] * beta.pdf(levels) * stats.norm.pdf(bounds) / np.diff(beta.cdf(levels), axis=0)
    assert 0 < abs(expected[0, 0]) < 1e-20
    np.testing.assert_allclose(found, expected, 2e-4, 1e-36)


@pytest.mark.parametrize("k", [1, 12])
def test_an_empty_batch(k):
    def results(means):
        parts = tfd.Normal(means, 1.0)
        slopes = jax.grad(lambda low: jaxtos.log_mass(parts, k, low, 0.5).sum())(0.1)
        return slopes, jaxtos.OrderStatistic(parts, k).log_prob(0.0), jaxtos.sample(KEY, parts, k, 0.1)

    with jaxtos.plain_reference():
        assert [x.shape for x in jax.eval_shape(results, jnp.zeros((0, 36)))] == [(), (0,), (0,)]
