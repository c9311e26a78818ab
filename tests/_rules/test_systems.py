"""Systems whose gates share parts."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import brute
import jaxtos
from conformance import KEY, assert_follows, assert_mean, assert_shares, differences
from jaxtos import OrderStatistic, Rank
from jaxtos._inputs.rank import wire
from jaxtos._rules.automata.diagram import ABOVE, BELOW, INSIDE, PIVOT, diagram_of
from paths import count_paths, patterns

INF = np.inf
BRIDGE = (-1, [(1, [0, 3]), (1, [1, 4]), (1, [0, 2, 4]), (1, [1, 2, 3])])
SHAPE, SCALE = np.array([0.75, 1.5, 2.5, 1, 3, 2]), np.array([9.0, 7, 12, 20, 8, 5])  # no gate uses the last


def rank(system):
    return Rank(system[0], map(rank, system[1])) if isinstance(system, tuple) else system


@functools.cache
def laws(scale=tuple(SCALE)):
    return [stats.weibull_min(a, scale=s) for a, s in zip(SHAPE, scale, strict=True)]


def weibulls(dtype, scale=SCALE):
    return tfd.Weibull(SHAPE.astype(dtype), scale.astype(dtype))


def random_system(seed):
    return brute.random_system(np.random.default_rng(seed), 6) if seed else BRIDGE


def test_each_outcome_in_an_event_has_one_path_and_no_other_has_any():
    """In the diagrams of 200 systems. A part's life is 0 under the window, 1 in it and 2 over it."""
    for system in map(random_system, range(200)):
        wiring = wire(rank(system), 6, None)
        diagram = diagram_of(wiring.gates)
        used = np.array(wiring.components)[diagram.parts]
        for automaton, symbols, life in [
            (diagram.window, [[BELOW], [INSIDE, PIVOT], [ABOVE]], 1),
            (diagram.failed, [[0], [1]], 0),
            (diagram.working, [[0], [1]], 1),
        ]:
            x = np.zeros((len(symbols) ** len(used), 6))
            x[:, used] = patterns(len(used), len(symbols))
            assert (count_paths(automaton, len(used), symbols) == (brute.life(system, x) == life)).all(), (
                system
            )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_random_systems(seed):
    system, dtype = random_system(seed), np.dtype("fd"[seed % 2])
    low, high = np.array([[1, 0, 5, 30, 4], [5, 1e-3, 5.005, INF, 4]], dtype)
    with jax.enable_x64(dtype == np.float64):
        law = OrderStatistic(weibulls(dtype), rank(system), low, high)
        log_mass = jaxtos.log_mass(weibulls(dtype), rank(system), low, high)
        by_index = np.exp(law.log_prob(dtype.type(4), index=np.arange(6)[:, None]))
        value, x, index = map(
            np.asarray, jaxtos.sample_components(KEY, weibulls(dtype), rank(system), low, high, shape=20_000)
        )
    rtol, low, high = 1e-9 if seed % 2 else 1e-4, low.astype(float), high.astype(float)
    masses = [brute.window_mass(laws(), system, a, b) for a, b in zip(low[:4], high, strict=False)]
    np.testing.assert_allclose(log_mass, [*np.log(masses), -INF], rtol, rtol)
    terms = brute.density_by_part(laws(), system, 4.0)
    np.testing.assert_allclose(by_index[:, [0, 4]], terms[:, None] / [masses[0], terms.sum()], rtol)
    assert (brute.life(system, x) == value).all() and (value[:, 4] == 4).all()
    for i, total in enumerate(masses):
        assert_follows(
            value[:, i],
            lambda y, i=i, total=total: brute.window_mass(laws(), system, low[i], max(y, low[i])) / total,
        )
    assert_shares(index[:, 0], brute.blame(laws(), system, 1, 5))
    assert_shares(index[:, 4], terms / terms.sum())
    j = 5 - seed % 6  # one part's own law, given the window
    assert_follows(x[:, 0, j], lambda y: brute.mass(laws(), [system, j], [1, -INF], [5, y]) / masses[0])


@pytest.mark.slow
@pytest.mark.parametrize("end", ["high", "low"])
def test_draws_in_a_window_with_one_open_end(end):
    low, high = (-INF, 0.5) if end == "high" else (25, INF)
    draws = jaxtos.sample_components(KEY, weibulls("f"), rank(BRIDGE), float(low), float(high), shape=20_000)
    x, total = np.asarray(draws.components), brute.window_mass(laws(), BRIDGE, low, high)
    assert (brute.life(BRIDGE, x) == draws.value).all()
    assert_follows(draws.value, lambda y: brute.window_mass(laws(), BRIDGE, low, max(y, low)) / total)
    for j in 1, 5:
        assert_follows(
            x[:, j], lambda y, j=j: brute.mass(laws(), [BRIDGE, j], [low, -INF], [high, y]) / total
        )


@pytest.mark.slow
def test_the_law_of_a_bridge():
    law = OrderStatistic(weibulls("f"), rank(BRIDGE))
    y = np.array([1e-3, 5, 40], "f")
    np.testing.assert_allclose(
        law.cdf(y), [brute.window_mass(laws(), BRIDGE, -INF, t) for t in y.tolist()], 1e-4
    )
    np.testing.assert_allclose(
        law.survival_function(y), [brute.window_mass(laws(), BRIDGE, t, INF) for t in y.tolist()], 1e-4
    )
    np.testing.assert_allclose(law.index_probs(), brute.blame(laws(), BRIDGE, 0, 200), atol=2e-5)
    assert brute.window_mass(laws(), BRIDGE, -INF, float(law.quantile(0.01))) == pytest.approx(0.01, rel=1e-4)
    assert law.quantile(0.0) == 0 and law.index_probs()[5] == 0
    assert_mean(law.sample(20_000, seed=KEY), float(law.mean()))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pivot", "rejection"])
def test_ties_and_names(method):
    probs = np.random.default_rng(0).dirichlet(np.ones(3), 5).astype("f")
    dice = {name: tfd.Categorical(probs=p) for name, p in zip("abcde", probs, strict=True)}
    system, (x, weights) = Rank(-1, [Rank(1, ["a", "b"]), Rank(2, ["a", "c", 3])]), brute.outcomes(probs)
    plain = (-1, [(1, [0, 1]), (2, [0, 2, 3])])
    weights = weights * (brute.life(plain, x) == 1)
    blame = weights @ brute.tie_blame(plain, x) / weights.sum()
    draws = jaxtos.sample_components(KEY, dice, system, 1, 1.5, shape=30_000, method=method)
    assert_shares(
        np.stack([*draws.components.values()], 1) @ 3 ** np.arange(5)[::-1], weights / weights.sum()
    )
    assert_shares(draws.index, blame)
    np.testing.assert_allclose(
        [*OrderStatistic(dice, system, 1, 1.5).index_probs().values()], blame, atol=1e-5
    )


def exact_log_mass(scale):
    return np.log(brute.window_mass(laws(tuple(scale)), BRIDGE, 1, 5))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_derivatives_of_the_mass(order):
    def log_mass(scale):
        return jaxtos.log_mass(weibulls(float, scale), rank(BRIDGE), 1.0, 5.0)

    if order == 1:
        expected = differences(exact_log_mass, SCALE)
        np.testing.assert_allclose(jax.jit(jax.grad(log_mass))(SCALE), expected, atol=1e-8)
    else:
        expected = differences(lambda x: differences(exact_log_mass, x, 0.01), SCALE, 0.01)
        np.testing.assert_allclose(jax.jit(jax.hessian(log_mass))(SCALE), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["draws", "expectation"])
def test_unbiased_gradients(kind):
    def exact_mean(scale):
        t, weights = np.polynomial.legendre.leggauss(8)
        beyond = [brute.window_mass(laws(tuple(scale)), BRIDGE, 3 + 2 * x, 5) for x in t]
        return 1 + 2 * weights @ beyond / np.exp(exact_log_mass(scale))

    def life(x):
        return functools.reduce(jnp.maximum, [x[np.array(path)].min() for _, path in BRIDGE[1]])

    def mean(scale, key):
        problem = weibulls(float, scale), rank(BRIDGE), 1.0, 5.0
        if kind == "draws":
            return jaxtos.sample(key, *problem, shape=2000).mean()
        return jaxtos.expectation(life, key, *problem, num_draws=2000)

    slopes = jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(SCALE, jax.random.split(KEY, 40))
    assert_mean(slopes, differences(exact_mean, SCALE))


@pytest.mark.slow
def test_a_large_tree_in_float32():
    """Given its 8 shared parts, its 30 voting gates are independent."""
    rng = np.random.default_rng(0)
    shared = [rng.choice(8, 2, replace=False).tolist() for _ in range(30)]
    tree = (4, [(3, [*pair, *range(8 + 3 * i, 11 + 3 * i)]) for i, pair in enumerate(shared)])
    rates = rng.uniform(0.5, 2, 98).astype("f")
    widths = np.diff(diagram_of(wire(rank(tree), 98, None).gates).window.ends)
    assert widths.sum() > 5000 and widths.max() > 300

    @functools.cache
    def cdf(y):
        p = -np.expm1(-rates.astype(float) * y)
        states, weights = brute.outcomes(np.stack([1 - p[:8], p[:8]], 1))
        counts = np.eye(31)[:1].repeat(len(states), 0)
        for i, pair in enumerate(shared):
            own, chances = brute.outcomes(np.stack([1 - p, p], 1)[8 + 3 * i : 11 + 3 * i])
            fails = ((states[:, pair].sum(1)[:, None] + own.sum(1) >= 3) @ chances)[:, None]
            counts = counts * (1 - fails) + np.roll(counts, 1, 1) * fails
        return weights @ counts[:, 4:].sum(1)

    total = cdf(2e-3) - cdf(1e-3)
    assert total < 1e-11
    assert jaxtos.log_mass(tfd.Exponential(rates), rank(tree), 1e-3, 2e-3) == pytest.approx(
        np.log(total), rel=1e-5
    )
    draws = jaxtos.sample_components(KEY, tfd.Exponential(rates), rank(tree), 1e-3, 2e-3, shape=10_000)
    assert (brute.life(tree, np.asarray(draws.components)) == draws.value).all()
    assert_follows(draws.value, lambda y: (cdf(y) - cdf(1e-3)) / total)


def test_deep_and_much_shared_systems():
    def chain(depth):
        return functools.reduce(lambda inner, i: Rank(1, [inner, i]), range(1, depth), 0)

    def doubled(depth):
        return functools.reduce(
            lambda inner, i: Rank(1 + i % 2, [inner, inner]), range(depth), Rank(-1, [0, 1])
        )

    for make in (chain, doubled):
        system = make(3000)
        assert (
            system == make(3000) == pickle.loads(pickle.dumps(system)) == copy.deepcopy(system) != make(2999)
        )
        assert len({system, make(3000)}) == 1 and len(repr(system)) < 500
    parts = tfd.Sample(tfd.Exponential(1.0), 3000)
    assert jaxtos.log_mass(parts, chain(3000), 0.01) == pytest.approx(-30, rel=1e-5)
    assert jaxtos.log_mass(parts, doubled(3000), high=1.0) == pytest.approx(
        2 * np.log(1 - 1 / np.e), rel=1e-5
    )
    with pytest.raises(AttributeError, match="immutable"):
        system.k = 2


def test_a_flat_rank_is_a_plain_one_and_a_system_nests():
    def program(k):
        return str(jax.make_jaxpr(lambda x: jaxtos.log_mass(weibulls("f"), k, x))(1.0))

    assert program(Rank(-2, [3, 1, 2, 0, 5, 4])) == program(-2)
    mixed = [tfd.Exponential(1.0), tfd.Weibull(1.0, 0.5), tfd.Exponential(3.0)]  # stacked in another order
    inner = OrderStatistic(mixed, Rank(1, [1, Rank(-1, [1, 0]), 1]))
    assert jaxtos.log_mass([inner, inner], 1, 1.0) == pytest.approx(-4, rel=1e-5)


def test_the_wiring_follows_parts_that_stacking_rotates():
    parts = [tfd.Exponential(1.0), tfd.Weibull(1.0, 0.5), tfd.Exponential(4.0), tfd.Exponential(8.0)]
    assert jaxtos.log_mass(parts, Rank(1, [1, 2]), 1.0) == pytest.approx(-6, rel=1e-5)


PAIR = {"a": tfd.Exponential(1.0), "b": tfd.Sample(tfd.Exponential(2.0), 2)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Rank(1, []), "no members"),
        (lambda: Rank(3, [0, 1]), "k=3 is out of range"),
        (lambda: Rank(0, [0, 1]), "k=0"),
        (lambda: Rank(1, "ab"), "list"),
        (lambda: Rank(1, [PAIR["a"]]), "position or name"),
        (lambda: Rank(1, [[0, 1]]), "position or name"),
        (lambda: jaxtos.log_mass(PAIR, Rank(1, ["a", "c"])), "'c', which is no component"),
        (lambda: jaxtos.log_mass(PAIR, Rank(1, ["b"])), "stands for 2"),
        (lambda: jaxtos.log_mass(PAIR, Rank(1, [3])), "position 3"),
        (lambda: jaxtos.log_mass([*PAIR.values()], Rank(1, ["a"])), "no names"),
        (lambda: jaxtos.log_mass(PAIR, Rank(1, [0, 1]), where=[True] * 3), "cannot be combined"),
        (lambda: jaxtos.sample(KEY, PAIR, Rank(1, [0, 1]), method="regions"), "a Rank"),
        (lambda: jaxtos.transform([0.5] * 3, PAIR, Rank(1, [0, 1])), "a Rank"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
