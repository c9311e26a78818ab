"""The textbook samplers: inversion, rejection and natural sampling.

Each is a pure function of a key. Use `jax.vmap` for a batch of problems. One that takes a function is
compiled at every call, so put repeated calls under `jax.jit`.
"""

from jaxtos.classic._accepting import Accepted
from jaxtos.classic._inversion import from_cdf, from_conditionals, from_table
from jaxtos.classic._natural import from_population
from jaxtos.classic._rejection import accept_reject, lahiri, lahiri_discrete, lahiri_mixed

__all__ = [
    "Accepted",
    "accept_reject",
    "from_cdf",
    "from_conditionals",
    "from_population",
    "from_table",
    "lahiri",
    "lahiri_discrete",
    "lahiri_mixed",
]
