"""Builds the quantile table of a problem, and measures its error against the exact cdf.

The knots are quantiles found by search. Between two of them, a polynomial in the level is fitted to half of
some points of the cdf, and checked at the other half. A piece that fails is left to an exact search.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._families.family import toward_end
from jaxtos._jax.arrays import along_new_axis
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize, reduce_at_once, reduce_together
from jaxtos._jax.loops import map_rows
from jaxtos._jax.node import Node
from jaxtos._law.problem import ScalarProblem
from jaxtos._numerics.elementary import polynomial
from jaxtos._numerics.floats import epsilon, finite_or, is_double, largest, next_up, saturate
from jaxtos._numerics.logspace import rounding_error, share
from jaxtos._numerics.random import Level
from jaxtos._rules.independent import independent_of
from jaxtos._samplers.table import pieces
from jaxtos._samplers.table.interpolated import Interpolated, is_sparse

# The largest error between the checked points is taken to be at most this many times theirs.
_SAFETY = 2.0
# A piece that is further than this from a line may hide a kink between its nodes.
_MOST_BEND = 0.2


class Table(Node):
    """A polynomial for Y's quantile in each piece, with the lowest coefficient first.

    The pieces lie on the last axis, and one that failed its check has an infinite constant term.
    `failed_mass` is the probability of those, and `u_error` the estimated greatest error in the level of a
    quantile. Both have the batch shape.
    """

    coefficients: tuple[Array, ...]
    step: tuple[Array, Array] | None  # for a piece of two atoms: the upper one, and the tail where it starts
    knots: Array  # of the open pieces too
    failed_mass: Array
    u_error: Array


@formula
def _interpolate(t: list[Array], y: list[Array]) -> list[Array]:
    """Returns the coefficients, lowest first, of the polynomial through (t, y), from Newton's form."""
    newton = [y[0]]
    for order in range(1, len(t)):
        y = [(y[i + 1] - y[i]) / (t[i + order] - t[i]) for i in range(len(y) - 1)]
        newton.append(y[0])
    coefficients = newton[-1:]
    for node, constant in zip(t[-2::-1], newton[-2::-1], strict=True):
        raised = [constant, *coefficients]
        coefficients = [a - node * b for a, b in zip(raised, coefficients, strict=False)] + raised[-1:]
    return coefficients


def _fit(t: Array, y: Array) -> tuple[list[Array], Array]:
    """Returns the coefficients of a fit of y as a function of t, and its estimated greatest error.

    The points lie on the first axis, and y runs from 0 to 1 or from 1 to 0. The fit is the polynomial through
    every second point, or a straight line if that is closer.
    """
    curve = _interpolate([*t[::2]], [*y[::2]])
    rises = t[-1] > t[0]
    line = [jnp.where(rises, y[0], y[-1]), jnp.where(rises, y[-1] - y[0], y[0] - y[-1])]
    # An interpolation error is proportional to the product of the distances to the nodes. So it can be
    # larger on an even grid over the piece than at the checked points, by the ratio of those products.
    grid = along_new_axis(np.linspace(0.02, 0.98, len(t)), t[0])  # short of the ends, which are nodes
    is_checked = along_new_axis(np.arange(len(t)) % 2, t[0])
    checked, elsewhere = (jnp.abs(math.prod(points - node for node in t[::2])) for points in (t, grid))
    misfits = [finite_or(jnp.abs(polynomial(c, t) - y), jnp.inf) for c in (curve, line)]
    sizes = jnp.maximum(checked, elsewhere), jnp.where(is_checked == 1, -checked, -jnp.inf)
    off_curve, off_line, most, minus_least = reduce_together([*misfits, *sizes], [lax.max] * 4, [0])
    off_curve = finite_or(jnp.where(off_line < _MOST_BEND, off_curve * most / -minus_least, jnp.inf), jnp.inf)
    line += [jnp.zeros_like(y[0])] * (len(curve) - 2)
    chosen = [jnp.where(off_curve < off_line, a, b) for a, b in zip(curve, line, strict=True)]
    return chosen, jnp.minimum(off_curve, off_line)


def tabulate(problem: ScalarProblem, coarseness: float = 1.0) -> Table:
    """Returns the quantile table of Y in its window, with no derivative.

    `coarseness` is the spacing of the floats that results are rounded to, over that of the problem's.

    The law is evaluated for one point of every piece at a time, so that its kernels are compiled once.
    """
    problem = lax.stop_gradient(problem)
    base, log_mass = problem.base, jnp.where(problem.is_well_posed, problem.log_weight, jnp.nan)
    degree, tolerance = (5, 1e-10) if is_double(log_mass) else (3, 1e-5)  # the manual's tolerances
    # The relative error of the cdf itself, which no table can beat.
    noise = (
        2 * rounding_error(log_mass)
        + epsilon(log_mass) * (2 + math.sqrt(min(independent_of(base).depth, independent_of(base).n)))
        + base.mass_error
    )
    low, high = problem.law.support()
    law = Interpolated.of(problem.law.replace(log_mass=log_mass)) if is_sparse(problem.law) else base

    def by_piece(values: np.ndarray) -> Array:
        return jnp.asarray(values.reshape(-1, *(1,) * low.ndim), bool if values.dtype == bool else low.dtype)

    tails, index = pieces.knot_tails(), np.arange(pieces.COUNT)
    inner, outer = np.maximum(tails[:-1], tails[1:]), np.minimum(tails[:-1], tails[1:])
    is_upper, is_closed = by_piece(index > pieces.PER_SIDE), by_piece((index > 0) & (index < index[-1]))
    inner, mass = by_piece(inner), by_piece(inner - outer)
    level = Level(by_piece(tails[1:]), by_piece(np.log(tails[1:])), by_piece(index >= pieces.PER_SIDE))
    wanted = by_piece(np.minimum(tolerance / 32 / tails[1:], 1e-3))  # little of the tolerance, or of a piece
    close_enough = None if base.has_atoms else jnp.maximum(wanted, noise)
    right = law.search(low, high, level, log_mass, tolerance=close_enough)
    right = saturate(right) if base.may_be_infinite else right  # the last float stands for infinity
    knots = jnp.concatenate([low[None], right[:-1], high[None]])
    left = right[np.maximum(index - 1, 0)]
    width = jnp.maximum(right - left, 0)  # only rounding can reverse two knots

    def measure(node: Array) -> Array:
        return law.log_between(*toward_end(low, high, node, is_upper, has_atoms=base.has_atoms))

    chebyshev = (1 - np.cos(np.linspace(0, np.pi, 2 * degree + 1))) / 2
    fractions = along_new_axis(chebyshev, left)
    nodes = jnp.where(fractions == 1, right, left + width * fractions)
    measured = share(map_rows(measure, nodes), log_mass)
    t, places = materialize(((inner - measured) / mass, (nodes - left) / jnp.where(width > 0, width, 1)))
    coefficients, misfit = _fit(t, places)
    stray = jnp.maximum(jnp.abs(t[0] - ~is_upper), jnp.abs(t[-1] - is_upper))  # of knots from levels
    magnitude = jnp.minimum(jnp.maximum(jnp.abs(left), jnp.abs(right)), largest(left) / 2)
    rounding = (next_up(magnitude) - magnitude) / jnp.where(width > 0, width, 1)  # one float's share of it

    error = mass * (_SAFETY * misfit + stray)
    # Most of the tolerance, yet a twentieth of a tail piece at most; then the roundings of y and of the cdf.
    allowed = jnp.minimum(0.7 * tolerance, 0.05 * mass) + 5 * mass * rounding + 4 * inner * noise
    passes = ((error <= allowed) & base.has_density) | (width == 0)
    error = jnp.where(passes, error, 0) + jnp.where(width > 0, coarseness * mass * rounding, 0)
    if base.may_be_infinite:
        error = jnp.where(jnp.abs(base.extended(left)) == jnp.inf, 0, error)
    step = None
    if base.has_atoms:
        is_step = (base.log_between(base.over(left), base.under(right)) == -jnp.inf) | (width == 0)
        coefficients = [jnp.where(is_step, 0, c) for c in coefficients]
        never = jnp.where(is_upper, -jnp.inf, jnp.inf)
        step = jnp.moveaxis(right, 0, -1), jnp.moveaxis(jnp.where(is_step, measured[0], never), 0, -1)
        passes, error = passes | is_step, jnp.where(is_step, 0, error)

    scaled = [left + width * coefficients[0], *(width * c for c in coefficients[1:])]
    passes &= jnp.isfinite(sum(scaled)) & is_closed
    scaled, failed, error = materialize(
        (
            [jnp.where(passes, c, 0.0 if power else jnp.inf) for power, c in enumerate(scaled)],
            jnp.where(passes | ~is_closed | ~problem.is_well_posed | problem.is_point, 0, mass),
            jnp.where(is_closed, error, 0),
        )
    )
    return Table(
        coefficients=materialize(tuple(jnp.moveaxis(c, 0, -1) for c in scaled))
        if low.ndim
        else tuple(scaled),
        step=step,
        knots=jnp.moveaxis(knots, 0, -1),
        failed_mass=reduce_at_once(lax.add, failed, 0, [0]),
        u_error=jnp.where(problem.is_point, 0, error.max(0) + noise),
    )
