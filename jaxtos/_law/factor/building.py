"""From a request that has a factor to its `Averaged` law.

The components exist only for a given value of the factor. So they are built once at a typical value, a point
inside its support, which shows their structure.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtos._batching.components import moving_supports
from jaxtos._batching.stack import Stack
from jaxtos._families.traits import Trait
from jaxtos._jax.compiling import depends_on
from jaxtos._law.factor.averaged import Averaged, AveragedRanks
from jaxtos._law.factor.nodes import ContinuousFactor, DiscreteFactor
from jaxtos._law.factor.scalar import AveragedScalar
from jaxtos._law.request import Request
from jaxtos._rules.independent import IndependentLaw

_MOVING_ATOMS = (
    "components: fn gives a component whose atoms move with the factor, which jaxtos cannot average. "
    "For a shock that several parts share, make it a component of its own and name it in a Rank."
)


def average_over_factor(request: Request) -> Averaged:
    """Returns the law of Y with no window, for a request that has a factor.

    Raises a TypeError if a component has atoms that move with the factor.
    """
    assert request.dependence
    prior = jax.tree.map(jnp.asarray, request.dependence.factor).build()
    z = jnp.broadcast_to(prior.interior(), request.batch_shape)

    def given(z: Array) -> IndependentLaw:
        return request.given(z).independent_law()

    typical = given(z)
    if Trait.ATOMS in typical.traits and depends_on(lambda z: given(z).atom_parameters(), z):
        raise TypeError(_MOVING_ATOMS)
    can_jump = prior.has_atoms or prior.may_have_gaps()
    has_gaps = can_jump and depends_on(lambda z: moving_supports(given(z)), z)
    factor = (ContinuousFactor if prior.has_density else DiscreteFactor)(prior)
    kind: type[Averaged] = AveragedRanks if request.event_shape else AveragedScalar
    return kind(factor, request, request.with_index(typical), has_gaps)


def stacks_at_typical_factor(request: Request) -> tuple[Stack, ...]:
    """Returns stacks that hold every parameter of the request's laws.

    With a factor, they are the components at a typical value of it, and then the factor's own law.
    """
    if not request.dependence:
        return request.stacks
    factor = jax.tree.map(jnp.asarray, request.dependence.factor)
    z = jnp.broadcast_to(lax.stop_gradient(factor).build().interior(), request.batch_shape)
    return *request.given(z).stacks, Stack(factor)
