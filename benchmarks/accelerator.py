"""Wide jobs, beside rejection and `jax.random.truncated_normal` on the same device.

It is meant for a GPU or a TPU. A CPU runs each job at a hundredth of its size, but counts the steps of all.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from steps import serial_steps
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from problems import KEY, ByHand, paper
from timing import check_law, duration, race

_CHECKED = 200  # rows of a batch


class Job(NamedTuple):
    run: Callable[..., Any]  # of an array of parameters and a method
    shape: tuple[int, ...]  # of that array
    values: int  # of components, which the truncated normals match in number
    check: Callable[[np.ndarray, np.ndarray], None]  # of the parameters and the result
    can_reject: bool = False


def _counts(chances: np.ndarray, most: int) -> np.ndarray:
    """The law of the number of successes up to `most`, for trials on the last axis."""
    counts = np.zeros((most + 1, *chances.shape[:-1]))
    counts[0] = 1
    for p in np.moveaxis(chances, -1, 0):
        counts[1:], counts[0] = counts[1:] * (1 - p) + counts[:-1] * p, counts[0] * (1 - p)
    return counts


def _normal_sf(means: np.ndarray, k: int, y: Any) -> np.ndarray:
    return _counts(special.ndtr(np.asarray(y)[..., None] - means), k - 1).sum(0)


def _check_normals(k: int, low: float, means: np.ndarray, y: np.ndarray) -> None:
    means, y = means[:_CHECKED] if means.ndim > 1 else means, y[:_CHECKED]
    check_law("jaxtos", _normal_sf(means, k, y) / _normal_sf(means, k, low), stats.uniform.cdf)


def _check_lives(means: np.ndarray, x: np.ndarray) -> None:
    """The third failure is at 0.05, and the hazard that a survivor has left is a standard exponential."""
    x, scales = x[:_CHECKED], np.exp(means[:_CHECKED])
    np.testing.assert_allclose(np.sort(x)[:, 2], 0.05, 1e-6)
    left = (x / scales) ** 1.5 - (0.05 / scales) ** 1.5
    check_law("jaxtos", left[x > 0.0501], stats.expon.cdf)


def _check_top_ten(logits: np.ndarray, x: np.ndarray) -> None:
    """Given the tenth largest, each smaller one is a Gumbel that is cut there."""
    tenth = np.sort(x[0])[-10]
    assert tenth >= 5
    check_law("jaxtos", (np.exp(logits - x) - np.exp(logits - tenth))[0, x[0] < tenth], stats.expon.cdf)


def _check_slopes(log_value: Callable[[np.ndarray], Any], means: np.ndarray, slopes: np.ndarray) -> None:
    """Along a shift of all the means, for the first few rows."""
    means, slopes = np.atleast_2d(means)[:20], np.atleast_2d(slopes)[:20]
    expected = (log_value(means + 1e-5) - log_value(means - 1e-5)) / 2e-5
    np.testing.assert_allclose(slopes.sum(-1), expected, 2e-3, 2e-3)


def _log_density_of_runner_up(means: np.ndarray) -> np.ndarray:
    hazards, odds = (f(2 - means) / stats.norm.cdf(2 - means) for f in (stats.norm.pdf, stats.norm.sf))
    return stats.norm.logcdf(2 - means).sum(-1) + np.log((hazards * (odds.sum(-1)[:, None] - odds)).sum(-1))


def jobs(fraction: float = 1.0) -> dict[str, Job]:
    def part(size: int) -> int:
        return max(1, round(size * fraction))

    def median(means: jax.Array, method: str) -> jax.Array:
        return jaxtos.sample(KEY, tfd.Normal(means, 1.0), 500, 0.0, shape=part(10**5), method=method)

    def one_each(means: jax.Array, method: str) -> jax.Array:
        return jaxtos.sample(KEY, tfd.Normal(means, 1.0), 10, 0.0, method=method)

    def log_mass(means: np.ndarray) -> np.ndarray:
        return np.log(_normal_sf(means, 5000, 0.01) - _normal_sf(means, 5000, 0.02))

    return {
        "Ten million draws of the paper's example": Job(
            lambda s, method: jaxtos.sample(KEY, paper(0 * s), 3, 3.0, 8.0, shape=part(10**7), method=method),
            (),
            5 * part(10**7),
            lambda _, y: check_law("jaxtos", y, ByHand(3, 8).cdf),
            can_reject=True,
        ),
        "One draw for each of a million sets of 20": Job(
            one_each, (part(10**6), 20), 20 * part(10**6), functools.partial(_check_normals, 10, 0.0), True
        ),
        "All 100 components, for each of 200,000 rows": Job(
            lambda x, _: (
                jaxtos.sample_components(KEY, tfd.Weibull(1.5, jnp.exp(x)), 3, 0.05, 0.05).components
            ),
            (part(200_000), 100),
            100 * part(200_000),
            _check_lives,
        ),
        "100,000 draws of the median of 1,000": Job(
            median, (1000,), 1000 * part(10**5), functools.partial(_check_normals, 500, 0.0), True
        ),
        "The top ten of 100,000 logits, for 64 rows": Job(
            lambda x, _: jaxtos.sample_components(KEY, tfd.Gumbel(x, 1.0), -10, 5.0).components,
            (part(64), 10**5),
            part(64) * 10**5,
            _check_top_ten,
        ),
        "The gradient of a likelihood, 500,000 rows of 30": Job(
            jax.grad(lambda x, _: jaxtos.OrderStatistic(tfd.Normal(x, 1.0), -2).log_prob(2.0).sum()),
            (part(500_000), 30),
            30 * part(500_000),
            functools.partial(_check_slopes, _log_density_of_runner_up),
        ),
        "The gradient of a mass, the median of 10,000": Job(
            jax.grad(lambda x, _: jaxtos.log_mass(tfd.Normal(x, 1.0), 5000, 0.01, 0.02)),
            (10_000,),
            10_000,
            functools.partial(_check_slopes, log_mass),
        ),
    }


def steps_of(job: Job) -> int:
    return serial_steps(lambda x: job.run(x, "pivot"), jax.ShapeDtypeStruct(job.shape, np.float32))


def run() -> None:
    print(
        "\n| Work | Steps | jaxtos | First call | Rejection | As many truncated normals |\n"
        + "|---" * 6
        + "|"
    )
    for (work, job), whole in zip(
        jobs(0.01 if jax.default_backend() == "cpu" else 1).items(), jobs().values(), strict=True
    ):
        x = 0.3 * jax.random.normal(KEY, job.shape)
        methods = ["pivot", "rejection"] if job.can_reject else ["pivot"]
        contestants = {
            name: functools.partial(jax.jit(job.run, static_argnums=1), x, name) for name in methods
        }
        normals = jax.jit(functools.partial(jax.random.truncated_normal, shape=(job.values,)))
        times = race(contestants | {"normals": functools.partial(normals, KEY, 0.0, 3.0)})
        for function in contestants.values():
            job.check(np.asarray(x, float), np.asarray(function(), float))
        best = {name: duration(time.best) for name, time in times.items()}
        fields = steps_of(whole), best["pivot"], f"{times['pivot'].first:.1f} s", best.get("rejection", "")
        print(f"| {work} | {' | '.join(map(str, fields))} | {best['normals']} |", flush=True)
