"""The paper's example, for jaxtos and for its peers."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from tensorflow_probability.substrates.jax import distributions as tfd

KEY = jax.random.key(0)
MILLION = 1_000_000


def paper(shift: Any = 0.0) -> list[tfd.Distribution]:
    """Every component depends on `shift`, and has JAX's default dtype."""
    s = jnp.asarray(shift, jnp.result_type(float))
    return [
        tfd.Cauchy(5 + s, 1),
        tfd.Normal(6 + s, 2),
        tfd.Logistic(3 + s, 2),
        tfd.Weibull(1.5, 10 + s),
        tfd.Uniform(s - 5, 20),
    ]


class ByHand:
    """The law of the median in a window, as a SciPy user would write it."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high
        with np.errstate(invalid="ignore"):  # the densities at an infinite bound, which are not used
            self.start, self.end = self.untruncated_cdf(low), self.untruncated_cdf(high)

    @staticmethod
    def _parts(y: Any) -> tuple[list[Any], list[Any]]:
        z, logistic = np.maximum(y, 0) / 10, special.expit((y - 3) / 2)
        cdfs = [
            np.arctan2(1, 5 - y) / np.pi,
            special.ndtr((y - 6) / 2),
            logistic,
            -np.expm1(-(z**1.5)),
            np.clip((y + 5) / 25, 0, 1),
        ]
        pdfs = [
            1 / (np.pi * (1 + (y - 5) ** 2)),
            np.exp(-((y - 6) ** 2) / 8) / np.sqrt(8 * np.pi),
            logistic * (1 - logistic) / 2,
        ]
        return cdfs, [*pdfs, 0.15 * z**0.5 * np.exp(-(z**1.5)), ((y > -5) & (y < 20)) / 25]

    @staticmethod
    def _counts(cdfs: list[Any]) -> list[Any]:
        counts = [1.0]
        for p in cdfs:
            counts = [a * (1 - p) + b * p for a, b in zip([*counts, 0], [0, *counts], strict=True)]
        return counts

    def untruncated_cdf(self, y: Any) -> Any:
        return sum(self._counts(self._parts(y)[0])[3:])

    def cdf(self, y: Any) -> Any:
        return (self.untruncated_cdf(y) - self.start) / (self.end - self.start)

    def pdf(self, y: Any) -> Any:
        cdfs, pdfs = self._parts(y)
        return sum(pdfs[j] * self._counts(cdfs[:j] + cdfs[j + 1 :])[2] for j in range(5)) / (
            self.end - self.start
        )


def far_cdf(y: np.ndarray) -> np.ndarray:
    """Of the median over 400. Only the Cauchy, the Logistic and the Weibull reach that far."""
    return -np.expm1((400 - y) / 2 + 40**1.5 - (y / 10) ** 1.5 + np.log(395 / (y - 5)))


@jax.jit
def proposals_by_tfp(key: jax.Array, components: list[tfd.Distribution]) -> jax.Array:
    """A million bare proposals: each component's own sampler, and a min/max network."""
    x = [d.sample(MILLION, seed=k) for d, k in zip(components, jax.random.split(key, 5), strict=True)]
    for i, j in itertools.combinations(range(5), 2):
        x[i], x[j] = jnp.minimum(x[i], x[j]), jnp.maximum(x[i], x[j])
    return x[2]
