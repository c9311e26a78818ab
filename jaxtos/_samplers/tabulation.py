"""Builds the quantile table of a problem, and measures its error against the exact cdf."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._law.problem import Problem
from jaxtos._numerics.elementary import polynomial, stored_table
from jaxtos._numerics.floats import epsilon, finite_or, following, is_double
from jaxtos._numerics.logspace import rounding_error, share
from jaxtos._numerics.node import Node
from jaxtos._numerics.quadrature import along_new_axis
from jaxtos._numerics.random import Level
from jaxtos._samplers import cells

# The largest error between the checked points is taken to be at most this many times theirs.
_SAFETY = 2.0
# A cell that is further than this from a line may hide a kink between its nodes.
_MOST_BEND = 0.2


class Table(Node):
    """The cells lie on the last axis. A cell that failed its check has an infinite constant term."""

    coefficients: tuple[Array, ...]
    step: tuple[Array, Array] | None  # for a cell of two atoms: the upper one, and the tail where it starts
    edges: Array  # of the open cells too
    failed_mass: Array
    u_error: Array


def _interpolate(t: Array, y: Array) -> list[Array]:
    """The monomial coefficients of the polynomial through points on the first axis."""
    newton = [y[0]]
    for order in range(1, len(t)):
        y = (y[1:] - y[:-1]) / (t[order:] - t[:-order])
        newton.append(y[0])
    coefficients = jnp.zeros_like(t)
    is_constant = along_new_axis(np.arange(len(t)), t[0]) == 0
    for i in reversed(range(len(t))):
        raised = jnp.concatenate([coefficients[-1:], coefficients[:-1]])
        coefficients = jnp.where(is_constant, newton[i], raised) - t[i] * coefficients
    return list(coefficients)


def _blind_spot(t: Array) -> Array:
    """How much larger an interpolation error can be anywhere in the cell than at the checked points."""
    points = jnp.concatenate(
        [t[1::2], along_new_axis(np.linspace(0.02, 0.98, 9), t[0]) + jnp.zeros_like(t[0])]
    )
    sizes = jnp.abs(math.prod(points - node for node in t[::2]))
    checked = sizes[: len(t) // 2]
    return functools.reduce(jnp.maximum, sizes) / functools.reduce(jnp.minimum, checked)


def _fit(t: Array, y: Array) -> tuple[list[Array], Array]:
    """A polynomial through every second point, or a line from 0 to 1 if that is closer, and its misfit.

    `y` runs from 0 to 1 or from 1 to 0.
    """
    curve = _interpolate(t[::2], y[::2])
    rises = t[-1] > t[0]
    line = [jnp.where(rises, y[0], y[-1]), jnp.where(rises, y[-1] - y[0], y[0] - y[-1])]
    misfits = [
        functools.reduce(jnp.maximum, finite_or(jnp.abs(polynomial(c, t) - y), jnp.inf))
        for c in (curve, line)
    ]
    misfits[0] = finite_or(jnp.where(misfits[1] < _MOST_BEND, misfits[0] * _blind_spot(t), jnp.inf), jnp.inf)
    line += [jnp.zeros_like(y[0])] * (len(curve) - 2)
    is_curved = misfits[0] < misfits[1]
    return [jnp.where(is_curved, a, b) for a, b in zip(curve, line, strict=True)], jnp.minimum(*misfits)


def tabulate(problem: Problem, coarseness: float = 1.0) -> Table:
    """`coarseness` is the spacing of the floats that results are rounded to, in those of the problem."""
    problem = lax.stop_gradient(problem)
    order, log_mass = problem.order, jnp.where(problem.is_sound, problem.log_weight, jnp.nan)
    low, high = problem.law.support()
    degree, tolerance = (5, 1e-10) if is_double(low) else (3, 1e-5)
    # The relative error of the cdf itself, which no table can beat.
    noise = 2 * rounding_error(log_mass) + epsilon(low) * (2 + math.sqrt(order.depth))

    tails = along_new_axis(cells.edge_tails(), low)
    is_upper = along_new_axis(np.arange(len(tails)), low) >= cells.PER_SIDE
    close_enough = (
        None if order.has_atoms else jnp.clip(tolerance / 32 / tails, noise, jnp.maximum(1e-3, noise))
    )
    edges = lax.cummax(
        order.search(low, high, Level.of_tail(tails, is_upper), log_mass, tolerance=close_enough), 0
    )

    left, right, is_upper = edges[:-1], edges[1:], is_upper[:-1]
    width = right - left
    nodes = left + width * along_new_axis((1 - np.cos(np.linspace(0, np.pi, 2 * degree + 1))) / 2, left)
    nodes = nodes.at[-1].set(right)
    starts, ends = jnp.where(is_upper, order.over(nodes), low), jnp.where(is_upper, high, nodes)
    if order.has_atoms:  # one more row: the mass strictly inside the cell
        starts, ends = (
            jnp.concatenate([starts, order.over(left)[None]]),
            jnp.concatenate([ends, order.under(right)[None]]),
        )
    measured = share(order.log_between(starts, ends), log_mass)

    inner, outer = jnp.maximum(tails[:-1], tails[1:]), jnp.minimum(tails[:-1], tails[1:])
    mass, safe_width = inner - outer, jnp.where(width > 0, width, 1)
    t = (inner - measured[: len(nodes)]) / mass
    coefficients, misfit = _fit(t, (nodes - left) / safe_width)
    stray = jnp.maximum(
        jnp.abs(t[0] - ~is_upper), jnp.abs(t[-1] - is_upper)
    )  # of the edges from their levels
    magnitude = jnp.maximum(jnp.abs(left), jnp.abs(right))
    rounding = (following(magnitude) - magnitude) / safe_width  # the share of the cell that one float holds

    error = mass * (_SAFETY * misfit + stray)
    allowed = jnp.minimum(0.7 * tolerance, 0.05 * mass) + 5 * mass * rounding + 4 * inner * noise
    passes = ((error <= allowed) & order.has_density) | (width == 0)
    error = jnp.where(passes, error, 0) + jnp.where(width > 0, coarseness * mass * rounding, 0)
    step = None
    if order.has_atoms:
        is_step = (measured[-1] == 0) | (width == 0)
        coefficients = [jnp.where(is_step, 0, c) for c in coefficients]
        never = jnp.where(is_upper, -jnp.inf, jnp.inf)
        step = tuple(
            jnp.moveaxis(x, 0, -1) for x in (_open(right), _open(jnp.where(is_step, measured[0], never)))
        )
        passes, error = passes | is_step, jnp.where(is_step, 0, error)

    scaled = [left + width * coefficients[0], *(width * c for c in coefficients[1:])]
    passes &= jnp.isfinite(sum(scaled))
    padded = [
        _open(jnp.where(passes, c, fill), fill)
        for c, fill in zip(scaled, [jnp.inf] + [0.0] * degree, strict=True)
    ]
    return Table(
        coefficients=tuple(stored_table(jnp.moveaxis(c, 0, -1)) for c in padded),
        step=step,  # type: ignore[arg-type]
        edges=jnp.moveaxis(jnp.concatenate([low[None], edges, high[None]]), 0, -1),
        failed_mass=jnp.where(passes | ~problem.is_sound | problem.is_point, 0, mass).sum(0),
        u_error=jnp.where(problem.is_point, 0, error.max(0) + noise),
    )


def _open(closed: Array, fill: float = 0.0) -> Array:
    """Adds the two open cells."""
    return jnp.pad(closed, [(1, 1)] + [(0, 0)] * (closed.ndim - 1), constant_values=fill)
