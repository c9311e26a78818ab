"""The random deviates of the format: the mean of each, and its draws.

They are drawn by NumPy, in float64, so that they can be checked as they are read and nothing is compiled.
"""

import numpy as np
from numpy.random import Generator
from scipy import special

from jaxtos.openpsa._operations import Argument, Numbers, Operation, not_negative, positive

Shape = tuple[int, ...]


def _draw_by_error_factor(
    rng: Generator, shape: Shape, mean: Numbers, factor: Numbers, level: Numbers
) -> Numbers:
    """Draws from the lognormal with this mean whose quantile at `level` is `factor` times its median."""
    sigma = np.log(factor) / special.ndtri(level)
    return mean * np.exp(sigma * (rng.standard_normal(shape) - sigma / 2))


def _histogram_mean(start: Numbers, *bins: Numbers) -> Numbers:
    """Each bin is an upper bound and then a value, whose probability is in proportion to the bin's width."""
    widths = np.diff(np.broadcast_arrays(start, *bins[::2]), axis=0)
    mean = sum(width * x for width, x in zip(widths, bins[1::2], strict=True)) / widths.sum(0)
    return np.where((widths > 0).all(0), mean, np.nan)


def _draw_histogram(rng: Generator, shape: Shape, start: Numbers, *bins: Numbers) -> Numbers:
    point, value = start + (bins[-2] - start) * rng.random(shape), bins[1]
    for lower, x in zip(bins[:-2:2], bins[3::2], strict=True):
        value = np.where(point > lower, x, value)
    return value


_SPREAD = not_negative("standard deviation")
_ERROR_FACTOR = Argument("error factor", lambda x: x >= 1, "1 or more", shares_unit=False)
_LEVEL = Argument(
    "confidence level", lambda x: (x > 0.5) & (x < 1), "over 0.5 and under 1", shares_unit=False
)
DEVIATES: dict[str, list[Operation]] = {
    "uniform-deviate": [
        Operation(
            lambda low, high: np.where(low <= high, (low + high) / 2, np.nan),
            (Argument("lower bound"), Argument("upper bound")),
            keeps_unit=True,
            remedy="Put the lower bound first.",
            draw=lambda rng, shape, low, high: low + (high - low) * rng.random(shape),
        )
    ],
    "normal-deviate": [
        Operation(
            lambda mean, _: mean,
            (Argument("mean"), _SPREAD),
            keeps_unit=True,
            draw=lambda rng, shape, mean, sigma: mean + sigma * rng.standard_normal(shape),
        )
    ],
    "lognormal-deviate": [
        Operation(
            lambda mu, sigma: np.exp(mu + sigma**2 / 2),
            (Argument("mean of the log"), _SPREAD),
            draw=lambda rng, shape, mu, sigma: np.exp(mu + sigma * rng.standard_normal(shape)),
        ),
        Operation(
            lambda mean, *_: mean,
            (positive("mean"), _ERROR_FACTOR, _LEVEL),
            keeps_unit=True,
            draw=_draw_by_error_factor,
        ),
    ],
    "gamma-deviate": [
        Operation(
            np.multiply,
            (positive("shape", shares_unit=False), positive("scale")),
            keeps_unit=True,
            draw=lambda rng, shape, k, scale: rng.gamma(k, scale, shape),
        )
    ],
    "beta-deviate": [
        Operation(
            lambda a, b: a / (a + b),
            2 * (positive("shape"),),
            draw=lambda rng, shape, a, b: rng.beta(a, b, shape),
        )
    ],
    "histogram": [
        Operation(_histogram_mean, keeps_unit=True, remedy="Make its bounds increase.", draw=_draw_histogram)
    ],
}
