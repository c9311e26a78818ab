"""One bracketed root finder, for rising functions that may be flat or may jump.

A fast step is trusted only while it halves the one before last, which is Brent's (1973) safeguard.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtos._jax import loops, staging
from jaxtos._jax.formula import formula
from jaxtos._numerics.elementary import log1p
from jaxtos._numerics.floats import (
    epsilon,
    finite_or,
    from_bits,
    from_ordinal,
    mantissa_bits,
    next_down,
    ordinal_midpoint,
    saturate,
    to_bits,
    to_ordinal,
)

_COARSE_STEPS = 10  # fallback steps that assume a root of ordinary size: one for each bit of an exponent
_SECANT_STEPS = 40  # far over what a smooth root needs; then bisection, which takes a step for each bit
_PATIENCE = 2  # ordinary steps, before a root is suspected to lie in a spike at an end
_SHORT_STEP = 0.1  # under this, the terms after the cubic add little to a Halley step's error
_LONGEST_STRIDE = 2.0**30  # in floats; it must fit an int32


class Residual(NamedTuple):
    """A function's value at x, and whichever of its derivatives are at hand."""

    value: Array
    slope: Array | None = None
    bend: Array | None = None  # the second derivative over the first: see `find_root`


class _Search(NamedTuple):
    """The state of the search for each element. The steps are counted in floats."""

    low: Array  # the residual is negative here
    high: Array  # and not negative here
    x: Array
    last_x: Array
    last_residual: Array
    last_step: Array
    older_step: Array
    has_crossed: Array  # residuals of both signs have been seen
    is_open: Array


class _Loop(NamedTuple):
    steps: Array
    search: _Search
    goes_on: Array


def _floats_between(a: Array, b: Array) -> Array:
    """Returns about how many floats lie between a and b, as a float that is at least 1."""
    first, second = to_ordinal(a), to_ordinal(b)
    return 2 * jnp.abs((first >> 1) - (second >> 1)).astype(a.dtype) + 1


def _coarse_midpoint(low: Array, high: Array) -> Array:
    """Returns a bracket's midpoint on a doubly logarithmic scale. A float's bits serve as its logarithm."""
    one, unit = to_bits(jnp.ones((), low.dtype)), 2.0 ** mantissa_bits(low)

    def squeeze(x: Array) -> Array:
        return jnp.sign(x) * (to_bits(1 + jnp.abs(x)) - one).astype(x.dtype) * (1 / unit)

    def stretch(x: Array) -> Array:
        return jnp.sign(x) * (from_bits((jnp.abs(x) * unit).astype(one.dtype) + one) - 1)

    return stretch(stretch(0.5 * (squeeze(squeeze(low)) + squeeze(squeeze(high)))))


def _nearer_anchor(steps: Array, x: Array, anchor: Array, other: Array) -> Array:
    """Returns `anchor`, or `other` if after some steps x has come much nearer to that.

    A search that lingers beside the other anchor is in a spike there, where the cdf is a power.
    """
    return jnp.where((steps >= _PATIENCE) & (16 * jnp.abs(x - other) < jnp.abs(x - anchor)), other, anchor)


def _extrapolate(steps: Array, search: _Search, found: Residual, anchor: Array) -> tuple[Array, Array]:
    """Returns the point that a secant, Newton or Halley step proposes, and a bound on the residual there.

    The step is taken in log |x - anchor| where the anchor is finite. The bound is inf except for a short
    Halley step.
    """
    x, (residual, slope, bend), error = search.x, found, jnp.full_like(search.x, jnp.inf)
    anchored = jnp.isfinite(anchor) & (x != anchor)
    distance = jnp.where(anchored, x - anchor, 1)
    if slope is None:
        run = (search.last_x - x) / distance
        step = residual * jnp.where(anchored, log1p(run), run) / (residual - search.last_residual)
        step = jnp.where(jnp.isfinite(search.last_residual), step, jnp.nan)
        # With one point only, take the residual to be that logarithm itself.
        step = jnp.where((steps == 0) & anchored, -residual * jnp.sign(distance), step)
    else:
        step = -residual / (slope * distance)
    if bend is not None:
        curve = step * (1 + bend * distance)
        size = jnp.maximum(jnp.maximum(jnp.abs(residual), jnp.abs(step)), jnp.abs(curve))
        error = jnp.where(anchored & (size < _SHORT_STEP), jnp.abs(residual) * size * size, error)
        step = jnp.where(anchored & (jnp.abs(curve) < 1), step / (1 + curve / 2), step)
    proposal = x + distance * jnp.where(anchored, jnp.expm1(step), step)
    beside_anchor = from_ordinal(to_ordinal(proposal) + jnp.where(distance > 0, 1, -1))
    return jnp.where(anchored & (proposal == anchor) & (x != beside_anchor), beside_anchor, proposal), error


def _split(steps: Array, low: Array, high: Array, whole: bool) -> tuple[Array, Array]:
    """Returns a point that splits the bracket, and whether it lies strictly inside."""
    x = from_ordinal(ordinal_midpoint(to_ordinal(low), to_ordinal(high)))
    coarse = _coarse_midpoint(low, high)
    if whole:
        x, coarse = jnp.where(jnp.floor(x) > low, jnp.floor(x), low + 1), jnp.floor(coarse)
    x = jnp.where((steps < _COARSE_STEPS) & (low < coarse) & (coarse < high), coarse, x)
    return x, (low < x) & (x < high)


@formula
def _bracket(low: Array, high: Array, guess: Array, *, whole: bool) -> tuple[Array, ...]:
    """Returns the ends of the first bracket, the first point to try, infinities, and where `low < high`.

    The bracket is finite, and starts just under `low`, so that `low` itself can be the root.
    """
    low, high = saturate(low), saturate(high)
    if whole:
        low, high = jnp.ceil(low), jnp.floor(high)
    under = jnp.minimum(low - 1, next_down(low)) if whole else next_down(low)
    first = jnp.maximum(low, jnp.minimum(finite_or(guess, 0), next_down(high)))
    return under, high, jnp.floor(first) if whole else first, jnp.full_like(low, jnp.inf), low < high


@jax.jit(static_argnames=("whole", "ask_devices"))
def _start(low: Array, high: Array, guess: Array | None, *, whole: bool, ask_devices: bool) -> _Loop:
    """Returns the state of the loop before any residual is known."""
    guess = jnp.zeros_like(low) if guess is None else guess
    under, high, first, far, is_open = _bracket(low, high, guess, whole=whole)
    search = _Search(under, high, first, first, far, far, far, jnp.zeros_like(is_open), is_open)
    return _Loop(jnp.int32(0), search, loops.anywhere(is_open, ask_devices=ask_devices))


@formula
def _step(
    steps: Array,
    search: _Search,
    found: Residual,
    anchors: tuple[Array, Array],
    tolerance: Array | None,
    *,
    whole: bool,
) -> _Search:
    """Returns the search with its bracket narrowed by the residual `found` at its x, and with its next x."""
    x, residual = search.x, found.value
    reached = residual >= 0
    low, high = jnp.where(reached, search.low, x), jnp.where(reached, x, search.high)
    split, can_split = _split(steps, low, high, whole)
    done = ~can_split | jnp.isnan(residual)
    high = jnp.where(jnp.isnan(residual), jnp.nan, high)
    if tolerance is not None:
        done |= jnp.abs(residual) <= tolerance
        high = jnp.where(jnp.abs(residual) <= tolerance, x, high)

    def stride(floats: Array | int) -> Array:
        count = jnp.asarray(floats).astype(to_ordinal(x).dtype)
        return from_ordinal(to_ordinal(x) + jnp.where(reached, -count, count))

    anchor = anchors[0] if whole else _nearer_anchor(steps, x, *anchors)
    proposal, error = _extrapolate(steps, search, found, anchor)
    if tolerance is not None and found.bend is not None:  # a step that is sure to land needs no check
        lands = (error <= tolerance) & (low <= proposal) & (proposal <= high) & ~done
        done, high = done | lands, jnp.where(lands, proposal, high)
    if whole:
        proposal = jnp.where(reached, jnp.minimum(jnp.ceil(proposal), x - 1), jnp.ceil(proposal))
    proposal = jnp.where(proposal == x, x + 1 if whole else stride(1), proposal)
    shrinks = _floats_between(proposal, x) <= search.older_step / 2
    trusted = (low < proposal) & (proposal < high) & shrinks
    # Where rounding noise hides the slope, the root is near: stride toward it, 4 times further each time.
    gallop = stride(jnp.minimum(4 * search.last_step, _LONGEST_STRIDE))
    gallop = jnp.floor(gallop) if whole else gallop
    noisy = (jnp.abs(residual) < epsilon(x) ** 0.5) & (4 * search.last_step < _LONGEST_STRIDE)
    noisy &= (jnp.abs(gallop - x) < jnp.abs(split - x)) & (low < gallop) & (gallop < high)
    has_crossed = search.has_crossed | ((steps > 0) & (reached != (search.last_residual >= 0)))
    if not whole:
        # Many roots of a law with a tiny shape lie between an end and the float beside it. Bisection would
        # take a step for each bit to find that out, with the whole batch waiting. `low` is under its end.
        beside_end = from_ordinal(jnp.where(reached, to_ordinal(low) + 2, to_ordinal(high) - 1))
        is_due = ~has_crossed & (steps >= _PATIENCE) & (low < beside_end) & (beside_end < high)
        split = jnp.where(is_due, beside_end, split)
    chosen = jnp.where(trusted, proposal, jnp.where(noisy, gallop, split))
    chosen = jnp.where(steps < _SECANT_STEPS, chosen, split)
    return _Search(
        low=jnp.where(search.is_open, low, search.low),
        high=jnp.where(search.is_open, high, search.high),
        x=jnp.where(search.is_open & ~done, chosen, x),
        last_x=x,
        last_residual=residual,
        last_step=_floats_between(chosen, x),
        older_step=jnp.where(trusted | noisy, search.last_step, jnp.inf),  # a fresh start after a split
        has_crossed=has_crossed,
        is_open=search.is_open & ~done,
    )


@jax.jit(static_argnames=("whole", "ask_devices"))
def _advance(
    loop: _Loop,
    found: Residual,
    anchors: tuple[ArrayLike, ...],
    tolerance: Array | None,
    *,
    whole: bool,
    ask_devices: bool,
) -> _Loop:
    """Returns the state of the loop after one `_step`, with whether any element needs another."""
    x = loop.search.x
    first, second = (jnp.asarray(anchor, x.dtype) for anchor in anchors)
    search = _step(loop.steps, loop.search, found, (first, second), tolerance, whole=whole)
    is_in_time = loop.steps < _SECANT_STEPS + 8 * x.dtype.itemsize + 2
    return _Loop(loop.steps + 1, search, is_in_time & loops.anywhere(search.is_open, ask_devices=ask_devices))


def find_root(
    function: Callable[[Array], Residual],
    low: Array,
    high: Array,
    *,
    guess: Array | None = None,
    anchor: ArrayLike = jnp.inf,
    other_anchor: ArrayLike = jnp.inf,
    tolerance: Array | None = None,
    whole: bool = False,
    ask_devices: bool = True,
) -> Array:
    """Returns the smallest x in [low, high] whose residual is not negative, or NaN if a residual was NaN.

    Args:
        function: gives the residual at x. If it gives a bend too, a Halley step that must land within the
            tolerance is not checked. That assumes that the residual g, as a function of log |x - anchor|, has
            |g'''| at most about |g'| max(1, g'², (g'' / g')²).
        low: the lower end, which has the shape of the result.
        high: the upper end, taken to have a residual that is not negative.
        guess: the first point to try.
        anchor: a point toward which the residual behaves like a logarithm.
        other_anchor: another such point, which is used where the search has come much nearer to it.
        tolerance: if given, any x with a residual this small will do.
        whole: the residual changes at whole numbers only.
        ask_devices: see `loops.anywhere`.
    """
    options = {"whole": whole, "ask_devices": ask_devices}
    start = _start(*lax.stop_gradient((low, high, guess)), **options)
    anchors = anchor, other_anchor
    end = staging.loop(
        lambda old: _advance(old, function(old.search.x), anchors, tolerance, **options), start
    )
    return end.search.high
