"""The analysis of a system: modules, orders and decision diagrams, all in NumPy."""

import functools
import itertools

import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY
from jaxtos import Rank
from jaxtos._inputs.rank import wire
from jaxtos._rules.automata import diagram
from jaxtos._rules.diagrams import building
from jaxtos._rules.diagrams.modules import find_modules


def as_rank(system, rng=None):
    """With `rng`, each gate's members are shuffled."""
    if not isinstance(system, tuple):
        return system
    members = [as_rank(x, rng) for x in system[1]]
    return Rank(system[0], [members[i] for i in rng.permutation(len(members))] if rng else members)


def build(rank, n):
    wiring = wire(rank, n + 1, None)  # the spare part keeps a flat gate a system
    parts, nodes = building.build_diagram(wiring.gates)
    return np.array(wiring.components)[parts], nodes


def has_failed(parts, nodes, failed):
    """Walks the diagram, for each row of states."""
    at = np.full(len(failed), 2)
    while (going := np.flatnonzero(at > 1)).size:
        own = at[going] - 2
        at[going] = np.where(failed[going, parts[nodes.levels[own]]], nodes.failed[own], nodes.works[own])
    return at == 1


def layered_system(rng, n):
    """Gates are shared too. Each takes from a short stretch of what exists, so that there are modules."""
    pool = [*range(n)]
    while len(pool) > 1:
        start = rng.integers(len(pool) - 1)
        members = pool[start : start + rng.integers(1, 5)]
        pool[start : start + len(members)] = members[:1] * (rng.random() < 0.3)
        members += [members[0]] * (rng.random() < 0.1)
        gate = int(rng.choice([1, -1, rng.integers(len(members)) + 1])), members
        pool.insert(rng.integers(len(pool) + 1) if rng.random() < 0.3 else start, gate)
    return pool[0]


def test_a_diagram_is_the_reduced_one_of_its_system():
    failed, counts = np.array([*itertools.product([False, True], repeat=10)]), []
    for rng in map(np.random.default_rng, range(300)):
        system = layered_system(rng, 10)
        parts, nodes = build(as_rank(system), 10)
        assert (has_failed(parts, nodes, failed) == (brute.life(system, 1.0 - failed) == 0)).all(), system
        assert len({*zip(*nodes, strict=True)}) == len(nodes.levels) and (nodes.works != nodes.failed).all()
        counts.append(len(find_modules(wire(as_rank(system), 11, None).gates)))
    assert min(counts) == 1 and np.mean(counts) > 2


def lattice(rows, columns):
    """It fails once two neighbours have. A bad order of its parts needs 2**(rows * columns / 2) nodes."""
    grid = np.random.default_rng(0).permutation(rows * columns).reshape(rows, columns)
    pairs = [np.stack([x[:-1], x[1:]], -1).reshape(-1, 2).tolist() for x in (grid, grid.T)]
    return 1, [(-1, pair) for pair in pairs[0] + pairs[1]]


@pytest.mark.parametrize(("rows", "columns"), [(1, 200), (4, 30)])
def test_the_order_in_which_members_are_listed_does_not_matter(rows, columns):
    system, n = lattice(rows, columns), rows * columns
    (parts, nodes), (others, _) = (build(as_rank(system, np.random.default_rng(i)), n) for i in (1, 2))
    assert len(nodes.levels) < 20_000 and (parts == others).all()
    failed = np.random.default_rng(0).random((2000, n)) < 0.06
    assert (has_failed(parts, nodes, failed) == (brute.life(system, 1.0 - failed) == 0)).all()


@pytest.mark.parametrize("shared", [[], [0]], ids=["modules", "one module"])
def test_a_long_chain_has_a_short_diagram(shared):
    def link(inner, i):
        return Rank(1, [inner, i]) if i % 2 else Rank(-1, [inner, i, *shared])

    _, nodes = build(functools.reduce(link, range(2, 3000), 1), 3000)
    assert 2999 <= len(nodes.levels) < 10_000


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize("is_ring", [False, True])
def test_a_line_or_a_ring_of_ten_thousand_in_any_order(is_ring):
    n, rng = 10_000, np.random.default_rng(0)
    names = rng.permutation(n)
    pairs = np.stack([names, np.roll(names, -1)], 1)[: n - 1 + is_ring]
    parts, nodes = build(Rank(1, [Rank(-1, pair) for pair in rng.permutation(pairs).tolist()]), n)
    failed = rng.random((100, n)) < 0.008
    assert len(nodes.levels) <= (4 if is_ring else 2) * n
    np.testing.assert_array_equal(has_failed(parts, nodes, failed), failed[:, pairs].all(-1).any(-1))


def test_a_diagram_past_the_limit_and_the_advice_for_it(monkeypatch):
    monkeypatch.setattr(building, "_BUDGETS", (100, 1000))
    system, parts = lattice(8, 8), tfd.Sample(tfd.Exponential(1.0), 64)
    with pytest.raises(ValueError, match=r"too large.*limit.*sample_components with no window"):
        jaxtos.log_mass(parts, as_rank(system), high=1.0)
    draws = jaxtos.sample_components(KEY, parts, as_rank(system), shape=10)
    assert (brute.life(system, np.asarray(draws.components)) == draws.value).all()


@pytest.mark.parametrize("question", ["tails", pytest.param("moments", marks=pytest.mark.slow)])
def test_what_is_answered_with_no_pairs_of_nodes(monkeypatch, question):
    """The 20th of 40 like parts, beside one that no gate uses. Its gaps are exponential."""
    monkeypatch.setattr(diagram, "MOST_PAIRS", 100)
    system, parts = Rank(20, range(40)), tfd.Sample(tfd.Exponential(1.0), 41)
    with pytest.raises(ValueError, match=r"too large for this question.*only one of low and high"):
        jaxtos.log_mass(parts, system, 1.0, 2.0)
    count, gaps = stats.binom(40, -np.expm1(-0.1)), 1 / np.arange(21, 41)
    if question == "tails":
        assert jaxtos.log_mass(parts, system, high=0.1) == pytest.approx(count.logsf(19), rel=1e-5)
        assert jaxtos.log_mass(parts, system, 9.0) == pytest.approx(
            stats.binom(40, np.exp(-9)).logsf(20), rel=1e-5
        )
    else:
        law = jaxtos.OrderStatistic(parts, system)
        found = law.mean(), law.variance(), law.quantile(count.sf(19)), law.cdf(0.1)
        np.testing.assert_allclose(found, [gaps.sum(), gaps @ gaps, 0.1, count.sf(19)], 1e-4)
        assert (jaxtos.sample(KEY, parts, system, high=0.1, shape=200_000) <= 0.1).all()
