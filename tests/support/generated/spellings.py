"""Writes classes as users do: a known law, spelt in one of many ways, and perhaps with a twist."""

import functools
import types
from dataclasses import dataclass

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from numpyro import distributions as dist
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd


@dataclass(frozen=True)
class Standard:
    """A law of z, with formulas that hold for z > 0 if it `is_life`."""

    exact: object
    is_life: bool
    cdf: object  # as it is usually written, so that it may cancel
    log_cdf: object
    log_sf: object
    log_pdf: object


def _life(exact, hazard, log_rate):
    return Standard(
        exact,
        True,
        lambda z: 1 - jnp.exp(-hazard(z)),
        lambda z: jnp.log(-jnp.expm1(-hazard(z))),
        lambda z: -hazard(z),
        lambda z: log_rate(z) - hazard(z),
    )


LAWS = {
    "logistic": Standard(
        stats.logistic(),
        False,
        lambda z: (1 + jnp.tanh(z / 2)) / 2,
        jax.nn.log_sigmoid,
        lambda z: jax.nn.log_sigmoid(-z),
        lambda z: -jax.nn.softplus(z) - jax.nn.softplus(-z),
    ),
    "normal": Standard(stats.norm(), False, norm.cdf, norm.logcdf, lambda z: norm.logcdf(-z), norm.logpdf),
    "exponential": _life(stats.expon(), lambda z: z, jnp.zeros_like),
    "weibull": _life(stats.weibull_min(1.7), lambda z: z**1.7, lambda z: jnp.log(1.7 * z**0.7)),
    "lomax": _life(stats.lomax(4), lambda z: 4 * jnp.log1p(z), lambda z: jnp.log(4 / (1 + z))),
}
LIBRARIES = ("tfp", "numpyro", "distrax")
METHODS = ("cdf", "density", "underflowing density", "exact tails")
TWISTS = ("none", "none", "cure", "dead on arrival", "time-out", "jump", "far mode")
BATCHES = ("scalar", "vector", "centred", "normalised", "looked up")
HOLDERS = ("attributes", "dict", "helper", "closure", "partial", "cached", "slots")
ELEMENTS = 3


@dataclass(frozen=True)
class Spelling:
    law: str
    library: str
    methods: str
    twist: str
    batch: str


def scales_of(batch, raw, xp):
    """What the class makes of its array of scales."""
    if batch == "centred":
        return xp.exp(xp.log(raw) - xp.log(raw).mean())
    if batch == "normalised":
        return ELEMENTS * raw / raw.sum()
    return raw[np.array([2, 0, 2])] if batch == "looked up" else raw


def _formulas(s, values, x):
    """The cdf as it is usually written, the two exact log tails, and the log density."""
    law, (loc, raw, weight, place) = LAWS[s.law], values
    z = (x - loc) / (scale := scales_of(s.batch, jnp.asarray(raw), jnp))

    def plain(z):
        is_in = z > 0 if law.is_life else True
        safe = jnp.where(is_in, z, 1)
        forms = (law.cdf, 0), (law.log_cdf, -jnp.inf), (law.log_sf, 0), (law.log_pdf, -jnp.inf)
        return [jnp.where(is_in, f(safe), outside) for f, outside in forms]

    def mix(other):
        logs = (
            jnp.logaddexp(jnp.log1p(-weight) + a, jnp.log(weight) + b)
            for a, b in zip(own[1:], other[1:], strict=True)
        )
        return [(1 - weight) * own[0] + weight * other[0], *logs]

    def step(is_past):
        return [is_past * 1.0, jnp.where(is_past, 0.0, -jnp.inf), jnp.where(is_past, -jnp.inf, 0.0), -jnp.inf]

    own = plain(z)
    if s.twist == "time-out":
        own = [jnp.where(x >= place, b, a) for a, b in zip(own, (1, 0, -jnp.inf, -jnp.inf), strict=True)]
    elif s.twist == "far mode":
        own = mix(plain((x - place) / scale))
    elif s.twist != "none":
        own = mix(
            step(jnp.asarray(False) if s.twist == "cure" else x >= (place if s.twist == "jump" else loc))
        )
    return *own[:3], own[3] - jnp.log(scale)


class _Slots:
    __slots__ = ("values",)


def _hold(law, holder, values):
    """Puts the values in the object. Returns the function by which its methods get them back."""
    if holder == "attributes":
        law.loc, law.scale, law.weight, law.place = values
        return lambda law: (law.loc, law.scale, law.weight, law.place)
    if holder == "dict":
        law.held = dict(zip("dcba", values, strict=True))
        return lambda law: tuple(law.held.values())
    if holder in ("helper", "slots"):
        law.held = types.SimpleNamespace() if holder == "helper" else _Slots()
        law.held.values = values
        return lambda law: law.held.values
    if holder == "partial":
        law.held = functools.partial(lambda *values: values, *values)
        return lambda law: law.held()
    if holder == "cached":
        return lambda law: vars(law).setdefault("cache", values)
    return lambda _: values


def write(s, holder, values, dtype):
    """An object of a new class. `values` are a location, the scales, and the weight and place of a twist."""

    def formula(i):
        return lambda law, x: _formulas(s, read(law), x)[i]

    prefix = "_" * (s.library == "tfp")
    methods = {f"{prefix}cdf": formula(0)}
    if s.methods == "underflowing density":
        methods[f"{prefix}log_prob"] = lambda law, x: jnp.log(jnp.exp(formula(3)(law, x)))
    elif s.methods != "cdf":
        methods[f"{prefix}log_prob"] = formula(3)
    if s.methods == "exact tails":
        methods |= {"_log_cdf": formula(1), "_log_survival_function": formula(2)}
    if s.library == "tfp":
        base = tfd.Distribution
        methods["__init__"] = lambda law: base.__init__(
            law, dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters={}
        )
    elif s.library == "numpyro":
        base, methods["support"] = dist.Distribution, dist.constraints.real
    else:
        base, methods["event_shape"], methods["dtype"] = distrax.Distribution, (), np.dtype(dtype)
        methods["_sample_n"] = None
        methods.setdefault("log_prob", _not_implemented)
    read = _hold(law := type(base)("Spelt", (base,), methods)(), holder, values)
    return law


def _not_implemented(*_):
    raise NotImplementedError


def exact(s, values, x):
    """P(X <= x), P(X > x) and the density, by SciPy in float64."""
    law, (loc, raw, weight, place) = LAWS[s.law].exact, values
    scale = scales_of(s.batch, raw, np)

    def plain(start):
        return np.array(
            [law.cdf(z := (x - start) / scale), law.sf(z), law.pdf(z) * (z != law.support()[0]) / scale]
        )

    def step(at):
        is_past = x + 0 * scale >= at
        return np.array([is_past, ~is_past, 0 * is_past], float)

    if s.twist == "time-out":
        return np.where(x >= place, step(place), plain(loc))
    others = {
        "cure": step(np.nan),
        "dead on arrival": step(loc),
        "jump": step(place),
        "far mode": plain(place),
    }
    return plain(loc) if s.twist == "none" else (1 - weight) * plain(loc) + weight * others[s.twist]
