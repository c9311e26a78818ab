"""`sample_components`."""

import math
from typing import Any

from jax import Array

from jaxtos._inputs.arguments import Arguments
from jaxtos._inputs.checks import check_choice, check_key, check_shape
from jaxtos._samplers.boxes import Draws
from jaxtos._samplers.drawing import Plan
from jaxtos._samplers.methods import METHODS
from jaxtos._samplers.sampler import JointSampler


def sample_components(
    key: Array,
    components: Any,
    k: int,
    low: Any = -math.inf,
    high: Any = math.inf,
    *,
    shape: Any = (),
    method: str = "auto",
    dtype: Any = None,
) -> Draws:
    """Draws all n components jointly, given that their k-th smallest lies in the window.

    The arguments are those of `sample`. A table gives Y alone, so `"inversion"` is refused.
    Differentiating raises: use `expectation`.

    Returns:
        `Draws(value, components, index)`, of shape `shape + batch_shape`, plus `(n,)` for `components`.

    Examples:
        >>> bids = [tfd.LogNormal(0.0, 1.0), tfd.LogNormal(0.5, 0.5), tfd.Uniform(0.0, 4.0)]
        >>> draws = jaxtos.sample_components(jax.random.key(0), bids, k=-2, low=2.0, high=2.0, shape=(5,))
        >>> draws.components.shape, draws.value.tolist()
        ((5, 3), [2.0, 2.0, 2.0, 2.0, 2.0])
    """
    check_key(key)
    check_choice("method", method, ["auto", *METHODS])
    if not isinstance(sampler := METHODS.get(method, METHODS["pivot"]), JointSampler):
        raise ValueError(f'method="{method}" draws Y alone, not the components. Use method="pivot".')
    arguments = Arguments.read(components, k, low, high, dtype)
    draws = Plan(sampler, check_shape(shape), arguments.dtype, is_joint=True).sample(key, arguments.request())
    return draws._replace(components=arguments.label(draws.components))
