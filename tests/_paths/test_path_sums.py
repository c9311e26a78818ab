"""Both kinds of path sum keep the contract of `PathSum`, on weights that belong to no distribution."""

import itertools

import jax
import numpy as np
import pytest

from conformance import KEY, assert_shares
from jaxtos._numerics.random import Stream
from jaxtos._paths.automaton import AutomatonSum
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.path_sum import INSIDE, OVER, UNDER
from jaxtos._paths.recurrence import Weights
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
