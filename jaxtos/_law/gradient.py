"""Implicit gradients: a draw moves so that its level in the law stays the same (Figurnov et al., 2018).

The samplers choose boxes and search for roots, and neither can be differentiated. So they draw with no
derivative, and the derivative of the quantile function at each draw is attached here.
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxtos._families.family import Family
from jaxtos._families.traits import HasTraits
from jaxtos._jax.chunks import map_points
from jaxtos._jax.derivatives import refuse_derivative, with_derivative
from jaxtos._jax.loops import quick_compile_from_order
from jaxtos._rules.window_law import InWindow


def biased(what: str) -> str:
    """Returns the error message that refuses a biased gradient of `what`, a noun phrase."""
    return (
        f"The gradient of {what} would be biased, so jaxtos refuses it. Use jaxtos.expectation, whose "
        "gradient is unbiased, or wrap the components and bounds in jax.lax.stop_gradient."
    )


def is_reparameterised(law: HasTraits) -> bool:
    """Whether the quantile function is continuous in the parameters."""
    return not law.has_atoms and not law.may_have_gaps()


def _tangent_in_chunks(draws: Array, law: InWindow) -> Array:
    """Returns `law.quantile_tangent(draws)`, computed for a chunk of the draws at a time.

    Only the derivative is used, so in reverse mode each chunk runs once and leaves nothing stored.
    """
    with quick_compile_from_order(0):
        return map_points(law.quantile_tangent, (draws,), law.batch_shape, law.base.point_width)


def with_reparameterised_gradient(
    draws: Array,
    law: Family,
    what: str,
    tangent: Callable[[Array, Any], Array] = lambda x, law: law.quantile_tangent(x),
) -> Array:
    """Returns `draws` unchanged, with the derivative of the quantiles of `law` that pass through them.

    The draws end with the law's batch axes, and `tangent(draws, law)` supplies the derivative. If the law has
    atoms or gaps, differentiating raises an error that calls the draws `what`.
    """
    if not is_reparameterised(law):
        cause = "a discrete component" if law.has_atoms else "a mixture whose support may have gaps"
        law = refuse_derivative(law, biased(f"{what} with {cause}"))
    return with_derivative(draws, tangent, law)


def with_implicit_gradient(draws: Array, law: InWindow) -> Array:
    """Returns draws of Y, of shape [draws, *batch], with their derivative by the parameters and bounds."""
    return with_reparameterised_gradient(draws, law, "a draw", _tangent_in_chunks)
