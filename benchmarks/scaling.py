"""How time, compile time and memory grow, and how well "auto" chooses."""

import functools
import itertools
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from problems import KEY, paper
from timing import Time, duration, race, report


def normals(n: int, batch: int = 1) -> tfd.Distribution:
    return tfd.Independent(tfd.Normal(jnp.linspace(-1, 1, n * batch).reshape(n, batch).T.squeeze(), 1), 1)


def gradient() -> None:
    def mean(components: list[tfd.Distribution]) -> jax.Array:
        return jaxtos.sample(KEY, components, 3, 3, 8, shape=100_000, method="pivot").mean()

    functions, components = {"both": jax.jit(jax.value_and_grad(mean)), "value": jax.jit(mean)}, paper()
    times = race({name: functools.partial(function, components) for name, function in functions.items()})
    report(
        "Value and gradient of the mean of 100,000 draws",
        times["both"],
        "the pivot draws alone",
        times["value"].best,
    )


def growth() -> None:
    times = race(
        {
            str(n): functools.partial(
                jaxtos.sample, KEY, normals(n), n // 2, 0.0, shape=10_000, method="pivot"
            )
            for n in (100, 1000)
        }
    )
    report(
        "A pivot draw at n = 1,000, k = 500",
        times["1000"],
        "the same at n = 100",
        times["100"].best / 10_000,
        10_000,
    )


def peak_bytes() -> float:
    status = Path("/proc/self/status")  # Linux alone
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else np.nan


def _in_a_new_process(set_up: str, call: str) -> tuple[float, float]:
    """The seconds that the call takes, and the process's peak resident bytes."""
    script = f"""
import jax, time
jax.config.update("jax_enable_x64", {jax.config.jax_enable_x64})
from scaling import *
{set_up}
jax.block_until_ready(jnp.ones(1) + 1)
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start, peak_bytes())
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent, text=True)
    seconds, peak = map(float, output.split())
    return seconds, peak


def long_list() -> None:
    def first(set_up: str, call: str) -> Time:
        seconds = min(_in_a_new_process(set_up, call)[0] for _ in range(2))
        return Time(seconds, seconds)

    small, large = (
        first(
            f"c = [tfd.Normal(x, 1) for x in np.linspace(0, 1, {n})]",
            f"jaxtos.sample(KEY, c, {n // 2}, 0.5, shape=100)",
        )
        for n in (10, 1000)
    )
    report("The first call for a list of 1,000 normals", large, "the same for 10", small.best)


def memory() -> None:
    print("\n| Work | First call | Peak memory of the process |\n|---|---|---|")
    pivot = "jaxtos.sample(KEY, normals({}), {}, 0.0, shape={}, method='pivot')".format
    sets = "jaxtos.sample(KEY, normals(125, {}), 30, 0.0)".format
    slope = "jax.jit(jax.grad(lambda c: jaxtos.sample(KEY, c, 500, 0.0, shape=1000).mean()))(normals(1000))"
    for work, call in {
        "Nothing but the imports": "0",
        "10,000 pivot draws at n = 1,000, k = 500": pivot(1000, 500, 10**4),
        "10,000,000 pivot draws at n = 100, k = 50": pivot(100, 50, 10**7),
        "The gradient of 1,000 draws at n = 1,000, k = 500": slope,
        "A draw for each of 100,000 parameter sets at n = 125, k = 30": sets(100_000),
        "The same for 200,000": sets(200_000),
    }.items():
        seconds, peak = _in_a_new_process("pass", call)
        print(f"| {work} | {seconds:.1f} s | {peak / 1e9:.2f} GB |", flush=True)


def auto() -> None:
    """Methods that would take several times the best are left out, to save time."""
    print('\n| n | k | Draws | Batch | Best method | Its time | `"auto"` / best |')
    print("|---" * 7 + "|")
    sizes = [(1, 1), (10**4, 1), (10**5, 1), (3 * 10**5, 1), (10**7, 1), (1, 10**4), (10**4, 30)]
    for (n, k), (draws, batch) in itertools.product([(3, 1), (8, 4), (100, 50)], sizes):
        methods = (
            ["auto"]
            + ["pivot"] * (n * draws <= 10**8)
            + ["regions"] * (n <= 8 and draws < 10**7)
            + ["inversion"] * (draws > 1)
        )
        call = functools.partial(jaxtos.sample, KEY, normals(n, batch), k, 0.0, shape=draws)
        times = race({method: functools.partial(call, method=method) for method in methods}, seconds=1.5)
        best = min(methods[1:], key=lambda method: times[method].best)
        print(
            f"| {n} | {k} | {draws:,} | {batch:,} | {best} | {duration(times[best].best)} | "
            f"{times['auto'].best / times[best].best:.2f} |",
            flush=True,
        )
        jax.clear_caches()


def plots() -> None:
    """Saves docs/cost.png."""
    import matplotlib.pyplot as plt  # here, so that it adds nothing to the memory figures

    figure, (by_mass, by_n) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")

    def each(method: str, count: int, *arguments: Any) -> float:
        call = functools.partial(jaxtos.sample, KEY, *arguments, shape=count, method=method)
        return 1e9 * race({method: call}, rounds=3, seconds=1)[method].best / count

    lows = [0.0, 7.0, 10.0, 14.0, 18.0, 22.0, 30.0, 40.0, 50.0]
    masses = np.exp([jaxtos.log_mass(paper(), 3, low) for low in lows])
    sizes = [3, 10, 30, 100, 300]
    starts = [float(jaxtos.OrderStatistic(normals(n), 2).quantile(0.99)) for n in sizes]
    for method, count in {"rejection": 100_000, "pivot": 100_000, "inversion": 10**6}.items():
        # Rejection gets fewer draws where it is slow, but enough to hide the cost of the call.
        is_slow = method == "rejection"
        reached = masses > 1e-5 * is_slow
        times = [
            each(method, min(count, int(1e7 * mass)) if is_slow else count, paper(), 3, low)
            for low, mass in zip(np.array(lows)[reached].tolist(), masses[reached], strict=True)
        ]
        by_mass.loglog(masses[reached], times, "o-", label=f'"{method}"')
        times = [
            each(method, 100_000 // n if is_slow else count, normals(n), 2, low)
            for n, low in zip(sizes, starts, strict=True)
        ]
        by_n.loglog(sizes, times, "o-")
    by_mass.set(
        title="The median of five unlike laws", xlabel="mass of the window", ylabel="ns for each draw"
    )
    by_mass.invert_xaxis()
    by_mass.legend()
    by_n.set(title="The second least of n normals, at mass 0.01", xlabel="n", ylabel="ns for each draw")
    figure.savefig(Path(__file__).parents[1] / "docs/cost.png", dpi=80)
