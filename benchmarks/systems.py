"""Systems with shared parts. A system is a position, or (k, members)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import surpyval
from repyability import FaultTree
from scipy import optimize
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from first_calls import report_first_call
from jaxtos._inputs.rank import wire
from jaxtos._rules.automata.diagram import diagram_of
from problems import KEY
from timing import check_close, check_law, race, report

BRIDGE = (4, [(1, [0, 3]), (1, [1, 4]), (1, [0, 2, 4]), (1, [1, 2, 3])])


def tree() -> Any:
    """98 parts, in layers 900 wide. Two of 23 voting gates must fail; each has two of 5 shared parts."""
    rng = np.random.default_rng(0)
    shared = [rng.choice(5, 2, replace=False).tolist() for _ in range(23)]
    return 1, [97, (2, [(3, [*pair, *range(5 + 4 * i, 9 + 4 * i)]) for i, pair in enumerate(shared)])]


def as_rank(system: Any) -> Any:
    return jaxtos.Rank(system[0], map(as_rank, system[1])) if isinstance(system, tuple) else system


def life(system: Any, x: jax.Array) -> jax.Array:
    """By a min/max network, from the nearer end of each gate."""
    if not isinstance(system, tuple):
        return x[system]
    k, lives = system[0], [life(member, x) for member in system[1]]
    depth, kept = min(k, len(lives) - k + 1), []
    keep, drop = (jnp.minimum, jnp.maximum) if depth == k else (jnp.maximum, jnp.minimum)
    for value in lives:
        for i, old in enumerate(kept):
            kept[i], value = keep(old, value), drop(old, value)
        kept = [*kept, value][:depth]
    return kept[-1]


def as_fault_tree(system: Any, shapes: np.ndarray, scales: np.ndarray) -> FaultTree:
    gates: dict[str, Any] = {}

    def name(system: Any) -> Any:
        if isinstance(system, tuple):
            gate = ("vote", system[0], [*map(name, system[1])])
            gates[system := f"gate {len(gates)}"] = gate
        return system

    name(system)
    return FaultTree(
        gates,
        {
            i: surpyval.Weibull.from_params([b, a])
            for i, (a, b) in enumerate(zip(shapes, scales, strict=True))
        },
    )


def _measure(title: str, system: Any, n: int, count: int) -> None:
    shapes, scales, rank = np.linspace(1, 2, n), np.linspace(800, 1200, n), as_rank(system)
    p = jnp.stack([shapes, scales])
    log_mass = jax.jit(lambda p, high: jaxtos.log_mass(tfd.Weibull(*p), rank, high=high))
    slope = jax.jit(jax.value_and_grad(log_mass))
    half, rare = (
        np.exp(
            optimize.brentq(lambda t, mass=mass: log_mass(p, float(np.exp(t))) - np.log(mass), -30, 9)
        ).item()
        for mass in (0.5, 1e-12)
    )

    def draw(p: jax.Array, high: float) -> Any:
        return jaxtos.sample_components(KEY, tfd.Weibull(*p), rank, high=high, shape=count)

    @jax.jit
    def propose(p: jax.Array) -> Any:
        x = p[1][:, None] * jnp.exp(jnp.log(jax.random.exponential(KEY, (n, count))) / p[0][:, None])
        return life(system, x), x

    exact = jax.jit(draw)
    times = race(
        {"0.5": lambda: exact(p, half), "1e-12": lambda: exact(p, rare), "plain": lambda: propose(p)}
    )
    plain = np.asarray(propose(p)[0])
    check_law(
        title,
        exact(p, half).value,
        lambda y: np.searchsorted(np.sort(plain), y) / (plain <= half).sum(),
        2000,
    )
    for mass in ("0.5", "1e-12"):
        report(
            f"{title}: a draw of all the parts at mass {mass}",
            times[mass],
            "one proposal",
            times["plain"].best / count,
            count,
        )

    times = race({"value": lambda: log_mass(p, rare), "both": lambda: slope(p, rare)}, rounds=100)
    report(f"{title}: `log_mass` and its gradient", times["both"], "its value alone", times["value"].best)

    grid, peer = np.linspace(half / 100, 2 * half, 1000), as_fault_tree(system, shapes, scales)
    survival = jax.jit(lambda p, y: jaxtos.OrderStatistic(tfd.Weibull(*p), rank).survival_function(y))
    calls = {"own": functools.partial(survival, p, jnp.asarray(grid)), "peer": lambda: peer.sf(grid)}
    times = race(calls, rounds=100)
    check_close(calls["own"](), calls["peer"]())
    report(
        f"{title}: survival at 1,000 times", times["own"], "RePyability's `FaultTree.sf`", times["peer"].best
    )

    def first_draws() -> Any:
        wire.cache_clear()
        diagram_of.cache_clear()
        return jax.jit(draw)(p, rare)

    report_first_call(f"draws of the {title.lower()}, analysis included", first_draws)


def run() -> None:
    _measure("Bridge", BRIDGE, 5, 100_000)
    _measure("Tree", tree(), 98, 20_000)
