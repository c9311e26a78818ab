"""One bracketed root finder, for rising functions that may be flat or may jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtos._numerics import control
from jaxtos._numerics.floats import (
    epsilon,
    finite_or,
    from_bits,
    from_ordinal,
    is_double,
    mantissa_bits,
    ordinal_midpoint,
    preceding,
    saturate,
    to_bits,
    to_ordinal,
)

_COARSE_STEPS = 10  # fallback steps that assume a root of ordinary size
_SECANT_STEPS = 40  # after these, bisection alone, which ends within one step for each bit


class _Search(NamedTuple):
    steps: Array
    low: Array  # the residual is negative here
    high: Array  # and not negative here
    x: Array
    last_x: Array
    last_residual: Array
    last_step: Array
    older_step: Array
    done: Array


def _floats_between(a: Array, b: Array) -> Array:
    first, second = to_ordinal(a), to_ordinal(b)
    return 2 * jnp.abs((first >> 1) - (second >> 1)).astype(a.dtype) + 1


def _coarse_midpoint(low: Array, high: Array) -> Array:
    """The midpoint on a doubly logarithmic scale. A float's bits serve as its logarithm."""
    one, unit = to_bits(jnp.ones((), low.dtype)), 2.0 ** mantissa_bits(low)

    def squeeze(x: Array) -> Array:
        return jnp.sign(x) * (to_bits(1 + jnp.abs(x)) - one).astype(x.dtype) * (1 / unit)

    def stretch(x: Array) -> Array:
        return jnp.sign(x) * (from_bits((jnp.abs(x) * unit).astype(one.dtype) + one) - 1)

    return stretch(stretch(0.5 * (squeeze(squeeze(low)) + squeeze(squeeze(high)))))


def _extrapolate(search: _Search, residual: Array, slope: Array | None, anchor: Array) -> Array:
    """A Newton or secant step, taken in log |x - anchor| where the anchor is finite."""
    x = search.x
    anchored = jnp.isfinite(anchor) & (x != anchor)
    distance = jnp.where(anchored, x - anchor, 1)
    if slope is None:
        run = (search.last_x - x) / distance
        step = residual * jnp.where(anchored, jnp.log1p(run), run) / (residual - search.last_residual)
        step = jnp.where(jnp.isfinite(search.last_residual), step, jnp.nan)
        # With one point only, take the residual to be that logarithm itself.
        step = jnp.where((search.steps == 0) & anchored, -residual * jnp.sign(distance), step)
    else:
        step = -residual / (slope * distance)
    proposal = x + distance * jnp.where(anchored, jnp.expm1(step), step)
    beside_anchor = from_ordinal(to_ordinal(proposal) + jnp.where(distance > 0, 1, -1))
    return jnp.where(anchored & (proposal == anchor) & (x != beside_anchor), beside_anchor, proposal)


def find_root(
    function: Callable[[Array], tuple[Array, Array | None]],
    low: Array,
    high: Array,
    *,
    guess: Array | None = None,
    anchor: Any = jnp.inf,
    tolerance: Any = None,
    whole: bool = False,
    ask_devices: bool = True,
) -> Array:
    """The smallest x in [low, high] whose residual is not negative; NaN if a residual was NaN.

    Args:
        function: gives the residual at x, and its slope or None.
        low: the lower end, which has the shape of the result.
        high: the upper end, taken to have a residual that is not negative.
        guess: the first point to try.
        anchor: a point toward which the residual behaves like a logarithm.
        tolerance: if given, any x with a residual this small will do.
        whole: the residual changes at whole numbers only.
        ask_devices: see `control.anywhere`.
    """
    low, high = jnp.broadcast_arrays(lax.stop_gradient(low), saturate(lax.stop_gradient(high)))
    anchor = jnp.asarray(anchor, low.dtype)
    snap = jnp.floor if whole else (lambda x: x)
    if whole:
        low, high = jnp.ceil(low), jnp.floor(high)

    def fallback(count: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """A point that splits the bracket, and whether there is one."""
        x = snap(from_ordinal(ordinal_midpoint(to_ordinal(low), to_ordinal(high))))
        if whole:
            x = jnp.where(x > low, x, low + 1)
        coarse = snap(_coarse_midpoint(low, high))
        x = jnp.where((count < _COARSE_STEPS) & (low < coarse) & (coarse < high), coarse, x)
        return x, (low < x) & (x < high)

    def step(search: _Search) -> _Search:
        x = search.x
        residual, slope = function(x)
        reached = residual >= 0
        low, high = jnp.where(reached, search.low, x), jnp.where(reached, x, search.high)
        split, can_split = fallback(search.steps, low, high)
        done = ~can_split | jnp.isnan(residual)
        high = jnp.where(jnp.isnan(residual), jnp.nan, high)
        if tolerance is not None:
            done |= jnp.abs(residual) <= tolerance
            high = jnp.where(jnp.abs(residual) <= tolerance, x, high)

        def stride(floats: Array | int) -> Array:
            count = jnp.asarray(floats).astype(to_ordinal(x).dtype)
            return from_ordinal(to_ordinal(x) + jnp.where(reached, -count, count))

        proposal = _extrapolate(search, residual, slope, anchor)
        if whole:
            proposal = jnp.where(reached, jnp.minimum(jnp.ceil(proposal), x - 1), jnp.ceil(proposal))
        proposal = jnp.where(proposal == x, x + 1 if whole else stride(1), proposal)
        shrinks = _floats_between(proposal, x) <= search.older_step / 2
        trusted = (low < proposal) & (proposal < high) & shrinks
        # Where rounding noise hides the slope, the root is near: stride toward it, 4 times further each time.
        gallop = snap(stride(jnp.minimum(4 * search.last_step, 2.0**30)))
        noisy = (jnp.abs(residual) < epsilon(x) ** 0.5) & (search.last_step < 2.0**28)
        noisy &= (jnp.abs(gallop - x) < jnp.abs(split - x)) & (low < gallop) & (gallop < high)
        chosen = jnp.where(trusted, proposal, jnp.where(noisy, gallop, split))
        chosen = jnp.where(search.steps < _SECANT_STEPS, chosen, split)
        return _Search(
            steps=search.steps + 1,
            low=jnp.where(search.done, search.low, low),
            high=jnp.where(search.done, search.high, high),
            x=jnp.where(search.done | done, x, chosen),
            last_x=x,
            last_residual=residual,
            last_step=_floats_between(chosen, x),
            older_step=jnp.where(trusted | noisy, search.last_step, jnp.inf),  # a fresh start after a split
            done=search.done | done,
        )

    under = jnp.minimum(low - 1, preceding(low)) if whole else preceding(low)
    first, can_split = fallback(jnp.int32(0), under, high)
    first = jnp.where(can_split, first, high)
    if guess is not None:
        guess = snap(finite_or(lax.stop_gradient(guess), first))
        first = jnp.where(
            (low <= guess) & (guess <= high),
            jnp.minimum(guess, jnp.maximum(low, snap(preceding(high)))),
            first,
        )
    far = jnp.full_like(first, jnp.inf)
    limit = _SECANT_STEPS + (66 if is_double(low) else 34)
    return control.while_loop(
        lambda search: (search.steps < limit) & control.anywhere(~search.done, ask_devices=ask_devices),
        step,
        _Search(jnp.int32(0), under, high, first, first, far, far, far, ~can_split),
    ).high
