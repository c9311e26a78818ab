"""Timing, law checks and the printed table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats


class Time(NamedTuple):
    first: float  # seconds, compiling included
    best: float


def race(
    contestants: dict[str, Callable[[], Any]], rounds: int = 11, seconds: float = 6.0
) -> dict[str, Time]:
    """Runs the contestants in turn, so that a busy moment hits them all, and keeps each one's best time."""

    def once(function: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    first = {name: once(function) for name, function in contestants.items()}
    best, end = dict.fromkeys(contestants, np.inf), time.perf_counter() + seconds
    for done in range(rounds):
        if done < 2 or time.perf_counter() < end:
            best = {name: min(best[name], once(function)) for name, function in contestants.items()}
    return {name: Time(first[name], best[name]) for name in contestants}


def check_law(name: str, draws: Any, cdf: Callable[[np.ndarray], np.ndarray], most: int = 200_000) -> None:
    if not stats.kstest(np.asarray(draws, float).ravel()[:most], cdf).pvalue > 1e-6:
        raise SystemExit(f"{name} draws the wrong law")


def check_close(own: Any, peer: Any) -> None:
    for a, b in zip(jax.tree.leaves(own), jax.tree.leaves(peer), strict=True):
        tolerance = 1e-8 if jax.config.jax_enable_x64 else 1e-3
        np.testing.assert_allclose(a, b, tolerance, tolerance * np.abs(b).max())


def duration(seconds: float) -> str:
    unit, size = next(
        (u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if seconds >= s or u == "ns"
    )
    return f"{seconds / size:.3g} {unit}"


def heading() -> None:
    print("| Work | jaxtos | Peer | Its time | jaxtos / peer | First call |\n|---|---|---|---|---|---|")


def report(work: str, own: Time, peer_name: str, peer: float, per: int = 1) -> None:
    """`peer` is in seconds for one unit of work, and `own` for `per` of them."""
    fields = (
        work,
        duration(own.best / per),
        peer_name,
        duration(peer),
        f"{own.best / per / peer:.3g}",
        f"{own.first:.1f} s",
    )
    print(f"| {' | '.join(fields)} |", flush=True)
