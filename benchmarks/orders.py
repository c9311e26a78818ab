"""Finishing orders: their likelihood, the values behind them, and a subset of a given size."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from numpy.polynomial import chebyshev
from tensorflow_probability.substrates.jax import distributions as tfd
from winning.factor import ordered_probabilities

import jaxtos
from problems import KEY
from timing import race, report

Grid = tuple[np.ndarray, Callable[[jax.Array], jax.Array]]  # nodes on [-1, 1], and the running integral there
_REACH = {False: 5.0, True: 6.5}  # of a fixed grid beyond the outermost means, in float32 and float64


def _contests(n: int, places: int, rows: int = 1000) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(n)
    means = rng.normal(size=(rows, n))
    return jnp.asarray(means), jnp.asarray(np.argsort(means + rng.normal(size=means.shape))[:, -places:])


def _law(means: jax.Array, orders: jax.Array) -> jaxtos.JointOrderStatistics:
    return jaxtos.JointOrderStatistics(tfd.Normal(means, 1.0), range(-orders.shape[-1], 0), index=orders)


def _log_masses(means: jax.Array, orders: jax.Array) -> jax.Array:
    return _law(means, orders).log_mass()


def _gradient(log_masses: Callable[..., jax.Array], *arguments: jax.Array) -> Callable[[], Any]:
    return functools.partial(jax.jit(jax.grad(lambda *x: log_masses(*x).sum())), *arguments)


def _trapezoid(size: int) -> Grid:
    return np.linspace(-1, 1, size), lambda x: (jnp.cumsum(x, -1) - 0.5 * x) * (2 / (size - 1))


def _spectral(size: int) -> Grid:
    nodes = -np.cos(np.linspace(0, np.pi, size))
    terms = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
    matrix = chebyshev.chebval(nodes, chebyshev.chebint(terms, lbnd=-1))
    return nodes, lambda x: x @ jnp.asarray(matrix)


def _by_hand(grid: Grid, means: jax.Array, orders: jax.Array) -> jax.Array:
    """In plain floats, with a cdf for only the runners that are not placed."""
    (nodes, integrate), n = grid, means.shape[-1]
    is_placed = (orders[:, :, None] == jnp.arange(n)).any(1)
    rest = jnp.take_along_axis(means, jnp.argsort(is_placed, -1)[:, : n - orders.shape[1]], 1)
    least, most = jax.lax.stop_gradient((means.min(-1, keepdims=True), means.max(-1, keepdims=True)))
    half = 0.5 * (most - least) + _REACH[jax.config.jax_enable_x64]
    y = 0.5 * (least + most) + half * jnp.asarray(nodes)
    chain = functools.reduce(jnp.multiply, (ndtr(y - x[:, None]) for x in rest.T))
    for mean in jnp.take_along_axis(means, orders, 1).T:
        chain = half / np.sqrt(2 * np.pi) * integrate(jnp.exp(-0.5 * (y - mean[:, None]) ** 2) * chain)
    return jnp.log(chain[:, -1])


def _top_three() -> None:
    """Each peer has the fewest nodes that give the error which jaxtos states, on these orders."""
    arguments, error = _contests(8, 3), 1e-7 if jax.config.jax_enable_x64 else 2e-4
    exact, own = _log_masses(*arguments), _gradient(_log_masses, *arguments)
    grids = {"a Chebyshev grid": _spectral} | (
        {} if jax.config.jax_enable_x64 else {"trapezoids": _trapezoid}
    )
    for name, grid in grids.items():
        sizes = (int(8 * np.ceil(4 * 1.15**i)) for i in range(30))
        size = next(x for x in sizes if np.abs(_by_hand(grid(x), *arguments) - exact).max() < error)
        peer = _gradient(functools.partial(_by_hand, grid(size)), *arguments)
        times = race({"own": own, "peer": peer})
        np.testing.assert_allclose(own(), peer(), atol=50 * error)
        work = "The gradient of the likelihood of 1,000 orders of the top 3 of 8 normals"
        report(work, times["own"], f"By hand, on {name} of {size} nodes", times["peer"].best)


def _full_orders() -> None:
    times = race({str(n): _gradient(_log_masses, *_contests(n, n)) for n in (10, 20)})
    report("The same for full orders of 20", times["20"], "jaxtos, for full orders of 10", times["10"].best)


def _values_behind() -> None:
    arguments = _contests(8, 8)
    draw = jax.jit(lambda *x: _law(*x).sample_components(KEY).components)
    times = race(
        {
            "draw": functools.partial(draw, *arguments),
            "mass": functools.partial(jax.jit(_log_masses), *arguments),
        }
    )
    np.testing.assert_array_equal(np.argsort(draw(*arguments), stable=True), arguments[1])
    report(
        "The values behind each of 1,000 full orders of 8",
        times["draw"],
        "Their `log_mass`",
        times["mass"].best,
    )


def _subset(draws: int) -> None:
    def subset(chances: jax.Array) -> jax.Array:
        law = jaxtos.JointOrderStatistics(tfd.Bernoulli(probs=chances), (700, 701), [0, 1], [0, 1])
        return law.sample_components(KEY, draws).components

    def at_one_rank(chances: jax.Array) -> jax.Array:
        return jaxtos.sample_components(KEY, tfd.Bernoulli(probs=chances), 701, low=1, shape=draws).components

    chances = jnp.asarray(np.random.default_rng(0).uniform(0.05, 0.95, 1000))
    both = {x.__name__: functools.partial(jax.jit(x), chances) for x in (subset, at_one_rank)}
    times = race(both)
    np.testing.assert_array_equal(both["subset"]().sum(-1), 300)
    work = f"Subsets of exactly 300 from 1,000 unlike trials, {draws:,} at a time"
    report(work, times["subset"], "All the components, at one rank", times["at_one_rank"].best)


def _first_three_places() -> None:
    rng = np.random.default_rng(0)
    means, variances = rng.normal(size=8), rng.uniform(0.5, 1.5, 8)
    orders = np.array([x for x in np.ndindex(8, 8, 8) if len({*x}) == 3])

    @jax.jit
    def own(means: jax.Array, variances: jax.Array) -> jax.Array:
        law = jaxtos.JointOrderStatistics(tfd.Normal(means, variances**0.5), (1, 2, 3), index=orders)
        return jnp.exp(law.log_mass())

    both = {
        "own": lambda: own(means, variances),
        "peer": lambda: ordered_probabilities(means, 3, D=variances),
    }
    times = race(both)
    np.testing.assert_allclose(both["own"](), both["peer"]()[tuple(orders.T)], 5e-3)
    report("All 336 orders of the first 3 of 8 normals", times["own"], "`winning`", times["peer"].best)


def run() -> None:
    _top_three()
    _full_orders()
    _values_behind()
    _subset(1)
    _subset(1000)
    _first_three_places()
