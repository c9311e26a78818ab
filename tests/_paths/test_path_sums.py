"""Both kinds of path sum keep the contract of `PathSum`, on weights that belong to no distribution."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

from conformance import KEY, assert_shares
from jaxtos._numerics.random import Stream
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER, Weights
from jaxtos._paths.tilting import Half, Halves, tilt
from jaxtos._paths.unrolled import draw_box
from jaxtos._rules.automata.product import product_of

N, K = 4, 2
WEIGHTS = np.random.default_rng(0).uniform(0.05, 0.33, (N, 3)).astype(np.float32)
BOXES = np.array([*itertools.product((UNDER, INSIDE, OVER), repeat=N)])
VOLUMES = WEIGHTS[np.arange(N), BOXES].prod(1) * (np.sort(BOXES)[:, K - 1] == INSIDE)


def banded(logs):
    return BandedSum(Weights(*logs.T), False, K, 0, False)


def automaton(logs):
    product, symbols = product_of((K,), N, (False, False), False)
    cells = [symbol.reached + symbol.passed for symbol in symbols]
    return AutomatonSum(product, logs[:, np.array(cells)], cells)


@pytest.mark.parametrize("kind", [banded, automaton])
def test_the_total_its_derivative_and_the_draws(kind):
    @jax.jit
    def results(logs):
        boxes = kind(logs).box_sampler()(Stream.of(KEY), np.arange(100_000, dtype=np.uint32))
        return *jax.value_and_grad(lambda logs: kind(logs).log_total())(logs), boxes

    log_total, shares, boxes = results(np.log(WEIGHTS))
    chances = VOLUMES / VOLUMES.sum(dtype=float)
    assert log_total == pytest.approx(np.log(VOLUMES.sum()), 1e-5)
    np.testing.assert_allclose(shares, np.tensordot(chances, BOXES[..., None] == np.arange(3), 1), atol=1e-5)
    assert_shares(3 ** np.arange(N)[::-1] @ np.asarray(boxes, int), chances)


def log_volumes(logs, k):
    """Of each box, for log weights as [N, 3, problems]."""
    return np.where((np.sort(BOXES)[:, k - 1] == INSIDE)[:, None], logs[np.arange(N), BOXES].sum(1), -np.inf)


def wild_logs(count, largest):
    """Log probabilities of three cells, from even to hundreds of e-folds apart, with some zeros."""
    rng = np.random.default_rng(1)
    logs = -rng.uniform(size=(N, 3, count)) * largest ** rng.uniform(size=(N, 3, count))
    return np.where(rng.uniform(size=logs.shape) < 0.1, -np.inf, logs)


@pytest.mark.parametrize("is_point", [False, True])
@pytest.mark.parametrize("k", [1, 2])
def test_a_tilt_keeps_the_total_of_weights_of_any_size(k, is_point):
    logs = wild_logs(20_000, 2000)
    logs[:, 1] -= np.inf if is_point else 0
    logs = logs[..., (logs.max(1) > -np.inf).all(0)]
    logs -= special.logsumexp(logs, 1, keepdims=True)
    below, inside, above = logs.transpose(1, 0, 2)
    up_to, rest = np.logaddexp(below, inside), np.logaddexp(inside, above)
    lower, upper = np.where(up_to < np.log(0.5), up_to, 0), np.where(rest < np.log(0.5), rest, 0)
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp([below - lower, inside - lower, above - upper, inside - upper]))

    if is_point:  # one component has a density, of any size
        logs[:, 1] = inside = wild_logs(logs.shape[-1], 1000)[:, 0] + 100

    @jax.jit
    def log_total(shares, log_odds, inside):
        rows = zip(*shares, log_odds, inside, strict=True)
        halves = [Halves(Half(a, b), Half(c, d), *others) for a, b, c, d, *others in rows]
        factors, log_unit = tilt(halves, k)
        given = [own.inside_given for own in halves]
        _, total = draw_box(factors, given, shares[0], depth=k, head_start=0, is_mirrored=False)
        return log_unit + total.log()

    expected = special.logsumexp(log_volumes(logs, k)[((BOXES == INSIDE).sum(1) == 1) | (not is_point)], 0)
    assert (expected < -200).sum() > 100 and (expected == -np.inf).any()
    found = log_total(*(x.astype(np.float32) for x in (shares, lower - upper, inside)))
    np.testing.assert_allclose(found, expected, 1e-5, 1e-4)  # the rounding of a log of 1,000


@pytest.mark.slow("many")
@pytest.mark.parametrize(
    ("size", "count", "is_lower"), [("few", 50, True), ("few", 50, False), ("many", 5000, True)]
)
def test_a_half_line_and_its_derivative(size, count, is_lower):
    """Many problems try plain floats first. The derivative is that with respect to each one's log odds."""
    rng = np.random.default_rng(2)
    odds = rng.normal(size=(N, count)) * 100 ** rng.uniform(size=count)

    def cells(odds, log_expit):
        sides = [log_expit(odds), log_expit(-odds)]
        return [0 * odds - np.inf, *sides] if is_lower else [*sides, 0 * odds - np.inf]

    def log_totals(odds):
        weights = Weights(*cells(odds, jax.nn.log_sigmoid))
        logs = BandedSum(weights, False, K, 0, False, (is_lower, not is_lower)).log_total()
        return logs.sum(), logs

    slopes, found = jax.jit(jax.grad(log_totals, has_aux=True))(odds.astype(np.float32))
    logs = log_volumes(np.stack(cells(odds, special.log_expit), 1), K)
    is_under = (INSIDE if is_lower else UNDER) == BOXES
    np.testing.assert_allclose(found, special.logsumexp(logs, 0), 1e-5, 1e-5)
    np.testing.assert_allclose(
        slopes, is_under.T @ special.softmax(logs, 0) - special.expit(odds), 1e-3, 1e-9
    )
