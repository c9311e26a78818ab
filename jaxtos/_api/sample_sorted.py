"""`sample_sorted`."""

import functools
import math
from typing import Any

from jax import Array

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_choice, check_key, check_shape, static_int
from jaxtos._law.sensitivity import differentiable
from jaxtos._law.solving import prepare
from jaxtos._samplers.ordered import SORTED_METHODS, draw_sorted


def sample_sorted(
    key: Array,
    distribution: Any,
    n: int,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    method: str = "auto",
) -> Array:
    """Draws n iid values from a distribution cut to `[low, high]`, in rising order.

    Tails and gradients are those of `sample`.

    Args:
        key: a JAX PRNG key.
        distribution: any scalar distribution that can be a component. It may have a batch shape.
        n: the static size of each ordered sample.
        low: the closed lower end, or None.
        high: the closed upper end, or None.
        shape: the shape of the samples for each batch element.
        method: `"sequential"` or `"spacings"`, which cost O(n), or `"sort"`. `"auto"` is the first.

    Returns:
        An array of shape `shape + batch_shape + (n,)`.

    Examples:
        >>> x = jaxtos.sample_sorted(jax.random.key(0), tfd.Normal(0.0, 1.0), 1000, low=10.0)
        >>> x.shape, bool((x[1:] >= x[:-1]).all())
        ((1000,), True)
    """
    check_key(key)
    check_choice("method", method, SORTED_METHODS)
    n, shape = static_int("n", n, 0), check_shape(shape)
    check_shape((*shape, n))
    try:
        request = Arguments.read([distribution], 1, low, high, None).request()
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("components[0]", "distribution")) from None
    if request.n != 1:
        raise TypeError(f"distribution stands for {request.n} components. Pass one scalar distribution.")
    draw = functools.partial(draw_sorted, n=n, shape=shape, method=method)
    return differentiable(lambda x, key: draw(key, prepare(x)), request, key, event_ndim=1)
