"""Classes as a user would write them, in each of the three JAX libraries."""

import copy
import functools

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from tensorflow_probability.substrates.jax import distributions as tfd


def _laplace_log_cdf(z):
    return jnp.where(z < 0, z - np.log(2).item(), jnp.log1p(-jnp.exp(-jnp.abs(z)) / 2))


# The log cdf and the log density of some symmetric laws, with location 0 and scale 1.
STANDARD = {
    "Logistic": (jax.nn.log_sigmoid, lambda z: jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)),
    "Laplace": (_laplace_log_cdf, lambda z: -jnp.abs(z) - np.log(2).item()),
    "Cauchy": (
        lambda z: jnp.log(jnp.arctan2(1, -z) / np.pi),
        lambda z: -2 * jnp.log(jnp.hypot(1, z)) - np.log(np.pi).item(),
    ),
}


class _OnTfp(tfd.Distribution):
    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(loc.dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters={})

    def _batch_shape(self):
        return self.loc.shape

    def _event_shape(self):
        return ()


class _OnNumPyro(dist.Distribution):
    support = dist.constraints.real
    pytree_data_fields = ("loc", "scale")

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(loc.shape, validate_args=False)


class _OnDistrax(distrax.Distribution):
    event_shape = ()

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale

    def _sample_n(self, key, n):
        """Distrax reads the dtype and the batch shape from this. jaxtos must never use its values."""
        return jnp.full((n, *self.loc.shape), jnp.nan, self.loc.dtype)


@functools.cache
def _class(library, family, has_log_tails):
    log_cdf, log_density = STANDARD[family]

    def standardise(self, x):
        return (x - self.loc) / self.scale

    prefix = "_" * (library == "tfp")
    methods = {
        f"{prefix}cdf": lambda self, x: jnp.exp(log_cdf(standardise(self, x))),
        f"{prefix}log_prob": lambda self, x: log_density(standardise(self, x)) - jnp.log(self.scale),
    }
    if has_log_tails:
        methods["_log_cdf"] = lambda self, x: log_cdf(standardise(self, x))
        methods["_log_survival_function"] = lambda self, x: log_cdf(-standardise(self, x))
    base = {"tfp": _OnTfp, "numpyro": _OnNumPyro, "distrax": _OnDistrax}[library]
    return type(base)(f"My{family}", (base,), methods)


def written_out(library, family, loc, scale, has_log_tails):
    """Without its log tails, a class has only its density to go by far out."""
    return _class(library, family, has_log_tails)(*jnp.broadcast_arrays(loc, scale))


@functools.cache
def _subclass(cls):
    name = "_cdf" if issubclass(cls, tfd.Distribution) else "cdf"
    return type(cls)(f"My{cls.__name__}", (cls,), {name: lambda self, x: getattr(cls, name)(self, x)})


def subclassed(distribution):
    """The same law in a subclass that overrides the cdf, and so is only as exact as its library."""
    twin = copy.copy(distribution)
    twin.__class__ = _subclass(type(distribution))
    return twin
