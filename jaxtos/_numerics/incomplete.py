"""The incomplete gamma and beta functions, as logs of both tails.

In log x (gamma) or logit x (beta) the density is log-concave. A tail is the density at x times the
integral of exp(-drop(s)) over the distance s from x, which one Gauss rule gives at a fixed cost for
parameters of any size. It can be differentiated by every argument, any number of times.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._jax import loops
from jaxtos._jax.device import current_device
from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import exp_excess, log, log1p, polynomial
from jaxtos._numerics.floats import is_double
from jaxtos._numerics.logspace import LOG_HALF, log_complement, tails_from
from jaxtos._numerics.normal import LOG_SQRT_2PI
from jaxtos._numerics.quadrature.fixed import gauss_legendre

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)  # DLMF 5.11.1

# A tiny shape parameter puts the mean deep in the upper tail. Change sides here: the integrand then has a
# flat stretch of 4 e-folds at most, which the quadrature can follow.
_SMALLEST_SPLIT = 0.02


LAST_DROP = (18.0, 38.0)  # in float32 and float64: past a drop of this much, the rest is under the rounding
_LONGEST_REACH = 32  # the log of the most scales that the quadrature spans
_RAISED = 10  # from here on, Stirling's series reaches the last place
# For these shapes, a continued fraction of so many terms, in float32 and float64, matches the quadrature in
# a fifth of its time. That repays compiling both from this many values on.
_FRACTION_SHAPES, _FRACTION_TERMS, _MANY_TAILS = (0.75, 50.0), (32, 120), 16_384


# These functions run loops, beside which a formula's launch does not count.
_compact = functools.partial(formula, is_compact=True)


def _stirling_error(a: Array) -> Array:
    """Returns log Gamma(a) less Stirling's formula. A small a is raised by Gamma(a + 1) = a Gamma(a)."""
    steps = _RAISED if is_double(a) else 3
    is_small = a < steps
    small = jnp.where(is_small, a, 1)
    raised = jnp.where(is_small, a + steps, a)
    product = math.prod([(small + i) / (small + steps) for i in range(1, steps)], start=jnp.ones_like(a))
    correction = (small + 0.5) * log((small + steps) / small) - log(product) - steps
    return polynomial(_STIRLING, jnp.square(1 / raised)) / raised + jnp.where(is_small, correction, 0)


def _log_rising(b: Array, a: Array) -> Array:
    """log Gamma(b + a) - log Gamma(b), to full relative accuracy for a tiny a."""
    steps = _RAISED if is_double(a) else 3
    z, excess = b + steps, jnp.zeros_like(b)
    for i in range(steps):  # the product of the (1 + a / (b + i)), less 1
        excess += a / (b + i) * (1 + excess)
    w = jnp.square(1 / (z + a / 2))  # Stirling's series changes by its slope at the middle
    series = -a * w * polynomial([(2 * i + 1) * c for i, c in enumerate(_STIRLING)], w)
    return (z - 0.5) * log1p(a / z) + a * (log(z + a) - 1) + series - log1p(excess)


def _log_tail_of_tiny_shape(a: Array, log_x: Array, ratios: list[Array], log_rising: ArrayLike) -> Array:
    """The log of a lower tail that is near 1, from terms that are all of the order of a (DLMF 8.7.1, 8.17.7).

    `ratios` are those of successive terms in the power series of the density's smooth factor.
    """
    total = jnp.zeros_like(a)
    for n in range(len(ratios), 0, -1):
        total = ratios[n - 1] * (1 / (a + n) + total)
    return a * log_x + log_rising - _log_rising(jnp.ones_like(a), a) + log1p(a * total)


def _is_tiny(a: Array) -> Array:
    """Returns where a shape is so small that 1 less the lower tail lacks the accuracy in the manual."""
    return a < (1e-3 if is_double(a) else _SMALLEST_SPLIT)


def _prefer(
    is_better: Array, log_tail: Array, is_upper: ArrayLike, tails: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Returns the log cdf and log survival function `tails`, or those that follow from `log_tail`.

    That is the log of the upper tail where `is_upper`. It is used where it `is_better` and over 1/2.
    """
    is_better &= log_tail > LOG_HALF
    own = log_tail, log_complement(log_tail)
    own = jnp.where(is_upper, own[1], own[0]), jnp.where(is_upper, own[0], own[1])
    return jnp.where(is_better, own[0], tails[0]), jnp.where(is_better, own[1], tails[1])


def _deviance(a: Array, excess: Array, log_ratio: Array) -> Array:
    """Returns a log(a / m) + m - a with no cancellation (Loader, 2000).

    `excess` is m - a, and `log_ratio` is log(m / a).
    """
    near = jnp.abs(excess) < 0.5 * a
    return jnp.where(near, a * exp_excess(log1p(jnp.where(near, excess, 0) / a)), excess - a * log_ratio)


@_compact
def log_gamma_kernel(a: Array, x: Array, log_x: Array, excess: Array | None = None) -> Array:
    """Returns log(x**a exp(-x) / Gamma(a)), the log density of log X for a unit gamma X of shape a.

    `log_x` stays exact where x has underflowed.

    `excess` is x - a, if that is known to more digits than the difference has.
    """
    log_a, excess = log(a), x - a if excess is None else excess
    return 0.5 * log_a - LOG_SQRT_2PI - _stirling_error(a) - _deviance(a, excess, log_x - log_a)


def _log_share(a: Array, b: Array) -> Array:
    """log(a / (a + b)), also where b / a overflows."""
    return jnp.where(b / a < jnp.inf, -log1p(b / a), log(a) - log(b))


@_compact
def log_beta_kernel(a: Array, b: Array, log_x: Array, log_y: Array) -> Array:
    """Returns log(x**a y**b / B(a, b)), from the logs of x and of y = 1 - x.

    That is the log density of logit X, for an X that is Beta(a, b).
    """
    slope = a * jnp.exp(log_y) - b * jnp.exp(log_x)
    log_share_a, log_share_b = _log_share(a, b), _log_share(b, a)
    errors = [*map(_stirling_error, (a + b, a, b))]
    constant = 0.5 * (log(a) + log_share_b) - LOG_SQRT_2PI + (errors[0] - errors[1] - errors[2])
    return constant - _deviance(a, -slope, log_x - log_share_a) - _deviance(b, slope, log_y - log_share_b)


class _Drop(NamedTuple):
    """The fall of the log density over a distance s from x. It is convex, and starts from 0."""

    is_upper: Array  # whether s runs upward
    scale: Array  # over which it falls by about 1
    terms: tuple[Array, ...]

    @staticmethod
    def of(is_upper: Array, slope: Array, curvature: Array, *terms: Array) -> "_Drop":
        """Returns the drop with this slope and curvature at s = 0. It holds the slope before `terms`."""
        scale = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(curvature) + 1))
        return _Drop(is_upper, scale, (slope, *terms))


@_compact
def _stretch(reach: Array, scale: Array) -> tuple[Array, Array]:
    """Returns the unit of the substitution s = unit * expm1(v), and the v at which s is `reach`.

    It is even near x, where the drop bends, and geometric over a long slow tail.
    """
    return 4 * scale, log1p(jnp.minimum(reach / scale, math.exp(_LONGEST_REACH)) / 4)


@_compact
def _join(
    log_kernel: Array, total: Array, unit: Array, length: Array, is_upper: Array
) -> tuple[Array, Array]:
    """Returns the log cdf and log survival function, from the kernel and the quadrature's weighted sum."""
    return tails_from(log_kernel + log(total * length) + log(unit), is_upper)


def _log_tails(
    log_kernel: Array, at: Callable[[_Drop, Array], Array], drop: _Drop, reach: Array, is_steep: bool = False
) -> tuple[Array, Array]:
    """Returns the log cdf and the log survival function, by integrating the tail on the drop's side.

    That tail is the kernel times the integral of exp(-at(drop, s)) over s from 0 to `reach`.

    A steep drop, whose slope far out is at least 1, leaves no long slow tail and needs fewer nodes.
    """
    scale = drop.scale
    size = (32 if is_steep else 56) if is_double(scale) else 24  # the least that meet the stated accuracy
    unit, length = _stretch(reach, scale)

    @jax.checkpoint
    def term(node: Array, weight: Array) -> Array:
        speed = jnp.exp(length * node)  # the drop needs s to a rounding of the unit only, so no `expm1`
        return weight * speed * jnp.exp(-at(drop, unit * (speed - 1)))

    quadrature = gauss_legendre(size, scale.dtype)
    total, _ = loops.scan(lambda total, x: (total + term(*x), None), jnp.zeros_like(scale), quadrature)
    return _join(log_kernel, total, unit, length, drop.is_upper)


@_compact
def _gamma_drop(a: Array, x: Array, excess: Array | None) -> _Drop:
    """Returns the drop of a gamma density in log x, from x away from its mode. `excess` is x - a, or None."""
    excess = x - a if excess is None else excess
    is_upper = (excess > 0) & (x > _SMALLEST_SPLIT)
    return _Drop.of(is_upper, jnp.where(is_upper, excess, -excess), x, x)


def _gamma_drop_at(drop: _Drop, s: Array) -> Array:
    """Returns how far the gamma's log density has fallen at the distance s."""
    slope, x = drop.terms
    return slope * s + x * exp_excess(jnp.where(drop.is_upper, s, -s))


@_compact
def _gamma_reach(a: Array, drop: _Drop) -> Array:
    """Returns an s just past that at which the drop is `LAST_DROP`.

    It takes an upper bound, and then a Newton step, after which it is still a bound.

    Upward, exp(s) - 1 - s >= s**2 / 2, and downward, exp(-s) - 1 + s >= s**2 / (2 + s). Either gives a bound
    that solves `square * s**2 + linear * s = depth`. Upward, x (exp(s) - 1 - s) <= depth tightens it. A
    Newton step of half the bound or more can only come from overflow, and is not taken.
    """
    (slope, x), depth = drop.terms, LAST_DROP[is_double(a)]
    square, linear = (
        jnp.where(drop.is_upper, x / 2, a / 2),
        jnp.where(drop.is_upper, slope, slope - depth / 2),
    )
    root = jnp.hypot(linear, 2 * math.sqrt(depth) * jnp.sqrt(square))
    s = jnp.where(linear > 0, 2 * depth / (linear + root), (root - linear) / (2 * square))
    s = jnp.minimum(s, jnp.where(drop.is_upper, log1p(depth / x + s), math.exp(_LONGEST_REACH)))
    rate = slope + x * jnp.abs(jnp.expm1(jnp.where(drop.is_upper, s, -s)))
    step = (_gamma_drop_at(drop, s) - depth) / rate
    return jnp.where((step > 0) & (step < s / 2), s - step, s)


@_compact
def _mend_tiny_gamma(a: Array, x: Array, log_x: Array, tails: tuple[Array, Array]) -> tuple[Array, Array]:
    """Returns the log cdf and log survival function `tails`, mended by a series for a tiny a and small x."""
    ratios = [-x / n for n in range(1, 8 if is_double(x) else 4)]  # for x up to the split
    log_cdf = _log_tail_of_tiny_shape(a, log_x, ratios, 0)
    return _prefer(_is_tiny(a) & (x <= _SMALLEST_SPLIT), log_cdf, False, tails)


def _gamma_by_fraction(a: Array, x: Array, log_kernel: Array) -> tuple[Array, Array]:
    """Returns log P(a, x) and log Q(a, x), by a continued fraction for the kernel over the nearer tail.

    The fraction is Legendre's for the upper tail, and Perron's for the lower.
    """
    is_upper = x > a
    gap = jnp.where(is_upper, x - a, a - x)

    def step(rest: Array, n: Array) -> tuple[Array, None]:
        over, under = n * jnp.where(is_upper, a - n, x), gap + jnp.where(is_upper, 2 * n + 1, n)
        return over / (under + rest), None

    terms = np.arange(_FRACTION_TERMS[is_double(x)], 0, -1, dtype=x.dtype)
    rest, _ = loops.scan(step, jnp.zeros_like(gap), terms, unroll=4)
    return _from_ratio(log_kernel, gap + is_upper + rest, is_upper)


@_compact
def _from_ratio(log_kernel: Array, ratio: Array, is_upper: Array) -> tuple[Array, Array]:
    """Returns the log cdf and the log survival function, where one tail is the kernel over `ratio`."""
    return tails_from(log_kernel - log(ratio), is_upper)


def log_gamma_tails(
    a: Array, x: Array, log_x: Array, *, excess: Array | None = None, is_rank: bool = False
) -> tuple[Array, Array]:
    """Returns log P(a, x) and log Q(a, x), the log cdf and log survival function of a unit gamma law.

    x must be finite and positive, and the arrays broadcast together. `log_x` and `excess` are as in
    `log_gamma_kernel`. `is_rank` promises that a >= 1, which spares the series for a tiny shape.
    """
    log_kernel = log_gamma_kernel(a, x, log_x, excess)

    def by_quadrature() -> tuple[Array, Array]:
        drop = _gamma_drop(a, x, excess)
        tails = _log_tails(log_kernel, _gamma_drop_at, drop, _gamma_reach(*lax.stop_gradient((a, drop))))
        return tails if is_rank else _mend_tiny_gamma(a, x, log_x, tails)

    if log_kernel.size < _MANY_TAILS or current_device().is_wide:
        return by_quadrature()
    least, most = _FRACTION_SHAPES
    return loops.either((a < least) | (a > most), by_quadrature, lambda: _gamma_by_fraction(a, x, log_kernel))


@_compact
def _beta_drop(a: Array, b: Array, log_x: Array, log_y: Array) -> _Drop:
    """Returns the drop of a beta density in logit x, from x away from its mode."""
    is_upper = log_x - log_y > log(jnp.maximum(a, _SMALLEST_SPLIT) / jnp.maximum(b, _SMALLEST_SPLIT))
    log_x, log_y = jnp.where(is_upper, log_y, log_x), jnp.where(is_upper, log_x, log_y)
    x, y, near, far = jnp.exp(log_x), jnp.exp(log_y), jnp.where(is_upper, b, a), jnp.where(is_upper, a, b)
    return _Drop.of(is_upper, near * y - far * x, (a + b) * x * y, x, y, log_y, near, a + b)


def _beta_drop_at(drop: _Drop, s: Array) -> Array:
    """Returns how far the beta's log density has fallen at the distance s.

    Near x, that needs log(y exp(x s) + x exp(-y s)), which is made of positive terms. Far off, its asymptote
    serves.
    """
    slope, x, y, log_y, near, total = drop.terms
    close = s < 40  # past this, exp(-s) is under the rounding
    t = jnp.where(close, s, 0)
    bend = log1p(y * exp_excess(x * t) + x * exp_excess(-y * t))
    return jnp.where(close, slope * s + total * bend, near * s + total * log_y)


def _beta_reach(drop: _Drop) -> Array:
    """Returns an s just past that at which the drop is `LAST_DROP`, by bisection of its log to 1/16."""

    def halve(start: Array, step: Array) -> tuple[Array, None]:
        is_short = _beta_drop_at(drop, drop.scale * jnp.exp(start + step)) < LAST_DROP[is_double(start)]
        return jnp.where(is_short, start + step, start), None

    steps = (_LONGEST_REACH * 0.5 ** np.arange(1, 10)).astype(drop.scale.dtype)
    return drop.scale * jnp.exp(loops.scan(halve, jnp.zeros_like(drop.scale), steps)[0] + steps[-1])


@_compact
def _mend_tiny_beta(
    a: Array, b: Array, log_x: Array, log_y: Array, is_upper: Array, tails: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Returns the log cdf and log survival function `tails`, mended by a series where a shape is tiny.

    That shape is b where `is_upper`, and else a.
    """
    a, b, log_x = jnp.where(is_upper, b, a), jnp.where(is_upper, a, b), jnp.where(is_upper, log_y, log_x)
    x = jnp.exp(log_x)
    ratios = [x * (1 - b / n) for n in range(1, 25 if is_double(x) else 11)]  # for x up to 1/2
    return _prefer(_is_tiny(a), _log_tail_of_tiny_shape(a, log_x, ratios, _log_rising(b, a)), is_upper, tails)


def log_beta_tails(
    a: Array, b: Array, log_x: Array, log_y: Array, *, are_ranks: bool = False
) -> tuple[Array, Array]:
    """Returns log I_x(a, b) and log I_y(b, a), the log cdf and log survival function of Beta(a, b) at x.

    It takes the logs of x and of y = 1 - x, for 0 < x < 1, and the arrays broadcast together. `are_ranks`
    promises that a, b >= 1, which needs fewer nodes and no series for a tiny shape.
    """
    drop = _beta_drop(a, b, log_x, log_y)
    reach = _beta_reach(lax.stop_gradient(drop))
    tails = _log_tails(log_beta_kernel(a, b, log_x, log_y), _beta_drop_at, drop, reach, are_ranks)
    return tails if are_ranks else _mend_tiny_beta(a, b, log_x, log_y, drop.is_upper, tails)
