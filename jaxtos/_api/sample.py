"""The public `sample`, which checks its arguments, chooses a method, and draws Y."""

import math
from typing import Any

from jax import Array

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_choice, check_key, check_shape
from jaxtos._law.sensitivity import differentiable
from jaxtos._law.solving import check_request_size
from jaxtos._samplers.drawing import Plan
from jaxtos._samplers.methods import METHODS, choose_sampler, sampler_named


def sample(
    key: Array,
    components: Any,
    k: Any,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    method: str = "auto",
    dtype: Any = None,
    where: Any = None,
    index: Any = None,
) -> Array:
    """Draws Y, the k-th smallest of independent components, given that `low <= Y <= high`.

    Draws of continuous components have unbiased gradients with respect to every parameter and both bounds.

    Args:
        key: a JAX PRNG key, typed or legacy.
        components: a list or dict of scalar distributions from TFP, NumPyro, Distrax or SciPy.
            `tfd.Independent(d, 1)` or `d.to_event(1)` is one component for each element of `d`'s last batch
            axis, and `tfd.Sample(d, m)` is m iid copies. Either may stand alone, and any other distribution
            that stands alone is read like `Independent`.
            A `Dependent` gives components that share a factor.
        k: the rank: 1 is the minimum, -1 the maximum. An integer array, traced or not, broadcasts with the
            batch. A `Rank` is a system of them.
        low: the closed lower end of the window, or None.
        high: the closed upper end, or None. `low == high` conditions on that value.
        shape: the shape of the draws for each batch element.
        method: `"auto"`, `"pivot"`, `"regions"`, `"inversion"` or `"rejection"`. All draw the same law.
        dtype: float32 or float64. By default, the promotion of the components' and of array bounds'.
        where: booleans of shape `[..., n]`, traced or not: which components exist in each batch element.
            Ranks count among those. Whatever pads the others changes nothing. For components in a dict it may
            be a dict too, in which a name that is left out is present.
        index: a second condition: that this component supplies Y, with ties in a random order. It is a name,
            or 0-based positions, traced or not, that broadcast with the batch. Booleans of shape `[..., n]`,
            or a dict of them, mean any of those that are true. `"regions"` does not take it.

    Returns:
        Y, of shape `shape + batch_shape`, where the batch shapes of the components and of the bounds are
        broadcast together. A batch element whose traced inputs are invalid is NaN.

    Raises:
        TypeError: for an argument of the wrong kind.
        ValueError: for a concrete value that is invalid, or a window of probability zero.

    Examples:
        >>> parts = [tfd.Normal(0.0, 1.0), tfd.Normal(1.0, 1.0), tfd.Logistic(2.0, 1.0)]
        >>> y = jaxtos.sample(jax.random.key(0), parts, k=2, low=40.0, high=41.0, shape=(1000,))
        >>> y.shape, bool(y.min() >= 40), bool(y.max() <= 41)
        ((1000,), True, True)
    """
    return draw_values(key, Arguments.read(components, k, low, high, dtype, where, index), shape, method)


def draw_values(key: Array, arguments: Arguments, shape: Any, method: str) -> Array:
    """Returns what `sample` does, for components, a rule and a window that have been read already."""
    check_key(key)
    check_choice("method", method, ["auto", *METHODS])
    shape, request = check_shape(shape), arguments.request()
    check_request_size(request)
    sampler = (
        choose_sampler(request, math.prod(shape), arguments.is_finite_point)
        if method == "auto"
        else sampler_named(method, request)
    )
    plan = Plan(sampler, shape, arguments.dtype)
    return differentiable(
        lambda x, key: plan.sample(key, x), request, key, event_ndim=len(request.event_shape)
    )
