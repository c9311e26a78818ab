"""The public `sample_components`, which draws every component and not only Y."""

import math
from typing import Any

from jax import Array

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_choice, check_key, check_shape
from jaxtos._law.solving import check_request_size
from jaxtos._samplers.drawing import Plan
from jaxtos._samplers.methods import METHODS, quickest_pivot, sampler_named
from jaxtos._samplers.sampler import ComponentSampler


def sample_components(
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
) -> Any:
    """Draws all n components jointly, given that their k-th smallest lies in the window.

    The arguments are those of `sample`. A table gives Y alone, so `"inversion"` is refused.
    Differentiating raises: use `expectation`.

    Returns:
        `Draws(value, components, index)`, of shape `shape + batch_shape`, plus `(n,)` for `components`.
        An absent component is NaN. For a `Dependent`, the named tuple has a fourth field, `factor`.

    Examples:
        >>> bids = [tfd.LogNormal(0.0, 1.0), tfd.LogNormal(0.5, 0.5), tfd.Uniform(0.0, 4.0)]
        >>> draws = jaxtos.sample_components(jax.random.key(0), bids, k=-2, low=2.0, high=2.0, shape=(5,))
        >>> draws.components.shape, draws.value.tolist()
        ((5, 3), [2.0, 2.0, 2.0, 2.0, 2.0])
    """
    return draw_components(key, Arguments.read(components, k, low, high, dtype, where, index), shape, method)


def draw_components(key: Array, arguments: Arguments, shape: Any, method: str) -> Any:
    """Returns what `sample_components` does, for arguments that have been read already."""
    check_key(key)
    check_choice("method", method, ["auto", *METHODS])
    request, shape = arguments.request(), check_shape(shape)
    check_request_size(request)
    if method == "auto":
        sampler = quickest_pivot(request, math.prod(shape), arguments.is_finite_point)
    else:
        sampler = sampler_named(method, request)
    if not isinstance(sampler, ComponentSampler):
        raise ValueError(f'method="{method}" draws Y alone, not the components. Use method="pivot".')
    draws = Plan(sampler, shape, arguments.dtype, with_components=True).sample(key, request)
    return draws._replace(components=arguments.label(draws.components))
