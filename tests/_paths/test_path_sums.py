"""Every kind of path sum keeps the contract of `PathSum`, on weights that belong to no distribution."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from conformance import KEY, assert_shares
from jaxtos import Rank
from jaxtos._batching.group import Group
from jaxtos._inputs.rank import wire
from jaxtos._numerics.random import Stream
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.copies import CopiesSum
from jaxtos._paths.extreme import ExtremeSum
from jaxtos._paths.many.tilted_sum import TiltedSum
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER, Weights
from jaxtos._paths.tilting import Half, Halves, tilt
from jaxtos._paths.unrolled import draw_box
from jaxtos._rules.automata.diagram import diagram_of
from jaxtos._rules.automata.diagram_sum import DiagramSum
from jaxtos._rules.automata.product import product_of

N, K = 4, 2
BOXES = np.array([*itertools.product((UNDER, INSIDE, OVER), repeat=N)])
CLOSED, OPEN_BELOW, OPEN_ABOVE = (False, False), (True, False), (False, True)
ONE_EACH = [0, 1, 2, 3]  # the row of weights that each component has


def kth(k):
    return lambda values: np.sort(values)[:, k - 1]


def counted(kind, depth, head_start=0, is_mirrored=False):
    def build(own, is_point, is_open):
        ends = is_open[::-1] if is_mirrored else is_open
        return kind(own.mirrored(is_mirrored), is_point, depth, head_start, is_mirrored, ends)

    return build, kth(N + 1 - depth + head_start if is_mirrored else depth - head_start), ONE_EACH


def copies(counts, are_bundles):
    def build(own, is_point, is_open):
        groups = [Group(None, copies=count) for count in counts]
        rows = [jax.tree.map(lambda x, i=i: x[i : i + 1], own) for i in range(len(counts))]
        return CopiesSum(groups, rows, is_point, is_open, K, False, are_bundles)

    return build, kth(K), np.repeat(range(len(counts)), counts)


def system(own, is_point, is_open):
    """Its paths pass over some parts, and none reads the last."""
    wiring = wire(Rank(1, [0, Rank(-1, [1, 2])]), N, None)
    diagram = diagram_of(wiring.gates)
    return DiagramSum(diagram, np.array(wiring.components)[diagram.parts], own, is_point, is_open)


def joint(own, is_point, is_open):
    product, symbols = product_of((K,), N, CLOSED)
    cells = [symbol.reached + symbol.passed for symbol in symbols]
    return AutomatonSum(product, own.stacked()[:, np.array(cells)], cells)


KINDS = {
    "band": counted(BandedSum, K),
    "band from the top": counted(BandedSum, 3, head_start=1, is_mirrored=True),
    "minimum": counted(ExtremeSum, 1),
    "maximum": counted(ExtremeSum, 1, is_mirrored=True),
    "tilted": counted(TiltedSum, 3, head_start=1, is_mirrored=True),
    "copies": copies([3, 1], [False, False]),
    "bundles": copies([3, 1], [True, False]),
    "one bundle": copies([4], [True]),
    "system": (system, lambda x: np.minimum(x[:, 0], np.maximum(x[:, 1], x[:, 2])), ONE_EACH),
    "joint": (joint, kth(K), ONE_EACH),
}
SLOW_KINDS = set(KINDS) - {"band", "joint", "maximum"}


def probabilities(rows, empty):
    """As [rows, cells], with a cell that is empty if `empty` says so."""
    weights = np.random.default_rng(0).uniform(0.2, 1, (max(rows) + 1, 3)) * ~np.array(empty)
    return weights / weights.sum(1, keepdims=True)


def logs_of(weights):
    return np.log(weights, out=np.full_like(weights, -np.inf), where=weights > 0).astype(np.float32)


def volumes_of(weights, rows):
    return weights[rows][np.arange(N), BOXES].prod(1)


@pytest.mark.slow(*SLOW_KINDS)
@pytest.mark.parametrize(
    ("kind", "is_open"),
    [*((x, CLOSED) for x in KINDS), *itertools.product(["band", "system"], [OPEN_BELOW, OPEN_ABOVE])],
)
def test_the_total_the_chances_the_derivative_and_the_draws(kind, is_open):
    build, select, rows = KINDS[kind]
    weights = probabilities(rows, [is_open[0], False, is_open[1]])

    @jax.jit
    def results(logs):
        def paths(logs):
            return build(Weights(*jax.nn.log_softmax(logs, 1).T), False, is_open)

        boxes = paths(logs).box_sampler()(Stream.of(KEY), np.arange(100_000, dtype=np.uint32))
        return *jax.value_and_grad(lambda x: paths(x).log_total())(logs), paths(logs).cell_chances(), boxes

    log_total, slopes, chances, boxes = results(logs_of(weights))
    volumes = volumes_of(weights, rows) * (select(BOXES) == INSIDE)
    expected = np.tensordot(volumes / volumes.sum(), BOXES[..., None] == np.arange(3), 1)
    assert log_total == pytest.approx(np.log(volumes.sum()), abs=1e-5)
    np.testing.assert_allclose(np.asarray(chances)[rows], expected, atol=1e-5)
    np.testing.assert_allclose(
        (slopes / np.bincount(rows)[:, None] + weights)[np.array(rows)], expected, atol=1e-5
    )
    assert_shares(3 ** np.arange(N)[::-1] @ np.asarray(boxes, int), volumes / volumes.sum())


@pytest.mark.slow(*SLOW_KINDS)
@pytest.mark.parametrize("kind", [x for x in KINDS if x != "joint"])
def test_the_evaluation_at_a_point(kind):
    build, select, rows = KINDS[kind]
    weights = probabilities(rows, [False, True, False])
    tails = [volumes_of(weights, rows)[select(BOXES) == side].sum() for side in (UNDER, OVER)]
    weights[:, INSIDE] = 3.0 ** np.arange(len(weights))
    volumes = volumes_of(weights, rows) * (select(BOXES) == INSIDE) * ((BOXES == INSIDE).sum(1) == 1)

    found = jax.jit(lambda logs: build(Weights(*jnp.unstack(logs, axis=1)), True, CLOSED).evaluate())(
        logs_of(weights)
    )
    np.testing.assert_allclose(found[:3], np.log([*tails, volumes.sum()]), atol=1e-5)
    shares = np.bincount(rows, volumes @ (BOXES == INSIDE)) / volumes.sum()
    np.testing.assert_allclose(found.shares, shares, atol=1e-5)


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
        factors, log_unit = tilt(halves, k, None)
        given = [own.inside_given for own in halves]
        _, total = draw_box(factors, given, shares[0], depth=k, head_start=None, is_mirrored=False)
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
