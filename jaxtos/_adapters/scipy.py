"""Reads a SciPy distribution into the family that is its counterpart, as SciPy's code cannot be traced.

SciPy gives a continuous law as shape parameters, a `loc` and a `scale`. So the table here maps the shapes to
a function of `(loc, scale)` that returns the blueprint, and many of the helpers return such a function.
"""

import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from jaxtos._adapters import building
from jaxtos._adapters.building import family, folded, mapped, mixture, rounded, truncated
from jaxtos._adapters.nesting import nested
from jaxtos._batching.stack import Stack
from jaxtos._families.blueprint import Blueprint, Kind
from jaxtos._families.requirements import Requirement, spread
from jaxtos._jax.arrays import default_dtype
from jaxtos._jax.concrete import is_concrete
from jaxtos._rules.count import FixedRank

_SQRT_2 = math.sqrt(2)
_LEAST_SKEW = 1e-15  # under this, a skew moves no log mass over -10,000 by 1e-13 of itself


def _located(name: str, **shapes: Any) -> Any:
    """Returns a function of `(loc, scale)` for the named family, which has those two parameters itself."""
    return lambda loc, scale: family(name, loc=loc, scale=scale, **shapes)


def _scaled(make: Callable[[Any], Blueprint]) -> Any:
    """Returns a function of `(loc, scale)` that shifts `make(scale)`, for a family that has no location."""
    return lambda loc, scale: mapped(make(scale), ("shift", loc))


def _standard(base: Blueprint, *steps: Any) -> Any:
    """Returns a function of `(loc, scale)` that puts `base` through the steps, then scales and shifts it."""
    return lambda loc, scale: mapped(base, *steps, ("scale", scale), ("shift", loc))


def _gamma(a: Any, scale: Any = 1.0) -> Blueprint:
    return family("Gamma", concentration=a, rate=1 / scale)


def _weibull(c: Any, scale: Any = 1.0) -> Blueprint:
    return family("Weibull", concentration=c, scale=scale)


def _beta(a: Any, b: Any) -> Blueprint:
    return family("Beta", concentration1=a, concentration0=b)


def _beta_prime(a: Any, b: Any) -> Blueprint:
    return family("BetaPrime", concentration1=a, concentration0=b)


def _histogram(generator: Any) -> Blueprint:
    """Returns the blueprint of an `rv_histogram`, a mixture of uniform laws. Its bins have no public name."""
    knots = np.asarray(generator._hbins, float)
    chances = generator._hpdf[1:-1] * np.diff(knots)
    bins = family("Uniform", low=knots[:-1][chances > 0], high=knots[1:][chances > 0])
    return mixture(family("Categorical", probs=chances[chances > 0]), bins)


def _normal(loc: Any, scale: Any) -> Blueprint:
    return family("Normal", loc=loc, scale=scale)


def _levy(scale: Any = 1.0) -> Blueprint:
    return family("InverseGamma", concentration=0.5, scale=scale / 2)


def _burr(power: Any, concentration: Any) -> Any:
    return _standard(family("Burr", concentration=concentration, power=power))


def _generalized_gamma(a: Any, c: Any) -> Any:
    """Returns a function of `(loc, scale)` for the law of G**(1 / c), where G is gamma of shape a.

    The scale stays a log: it may be all that brings a high power of the gamma variable into range.
    """
    return _scaled(lambda s: family("GeneralizedGamma", concentration=a, power=c, log_scale=np.log(s)))


def _inverse_gaussian(mu: Any, scale: Any = 1.0) -> Blueprint:
    return family("InverseGaussian", loc=mu * scale, concentration=scale)


def _truncated_normal(a: Any, b: Any) -> Any:
    return lambda m, s: family("TruncatedNormal", loc=m, scale=s, low=m + a * s, high=m + b * s)


def _mirrored_by(skew: Any, base: Blueprint) -> Any:
    """Returns a function of `(loc, scale)` for `base`, reflected about 0 where `skew` is negative."""
    return _standard(base, ("scale", np.where(skew < 0, -1.0, 1.0)))


def _with_normal_limit(is_limit: Any, law: Callable[[Any], Any], shape: Any) -> Any:
    """Returns `law(shape)`, a function of `(loc, scale)`, with a normal law where the shape `is_limit`."""
    if not is_limit.any():
        return law(shape)
    if is_limit.all():
        return lambda loc, scale: _normal(loc + np.zeros(is_limit.shape), scale)
    others = law(np.where(is_limit, 1.0, shape))
    return lambda loc, scale: building.mixture_of_two(is_limit, _normal(loc, scale), others(loc, scale))


def _pearson3(skew: Any) -> Any:
    return _mirrored_by(skew, family("StandardGamma", concentration=4 / skew**2))


def _noncentral_chi(df: Any, noncentrality: Any, power: float) -> Any:
    return _standard(family("NoncentralChi", df=df, noncentrality=noncentrality, power=power))


def _trapezoid(c: Any, d: Any) -> Any:
    return lambda m, s: family("Trapezoid", low=m, high=m + s, peak=m + c * s, last_peak=m + d * s)


# From SciPy's shape parameters to a function of its `loc` and `scale`.
_CONTINUOUS: dict[str, Callable[..., Callable[[Any, Any], Blueprint]]] = {
    "arcsine": lambda: _standard(_beta(0.5, 0.5)),
    "beta": lambda a, b: _standard(_beta(a, b)),
    "betaprime": lambda a, b: _standard(_beta_prime(a, b)),
    "burr": lambda c, d: _burr(-c, d),
    "burr12": _burr,
    "cauchy": lambda: _located("Cauchy"),
    "chi": lambda df: _standard(family("Chi", df=df)),
    "chi2": lambda df: _scaled(lambda s: _gamma(df / 2, 2 * s)),
    "erlang": lambda a: _scaled(lambda s: _gamma(a, s)),
    "expon": lambda: _scaled(lambda s: family("Exponential", rate=1 / s)),
    "exponnorm": lambda k: _standard(family("ExGaussian", rate=1 / k)),
    "exponweib": lambda a, c: _standard(family("ExponentiatedWeibull", power=a, concentration=c)),
    "f": lambda top, bottom: _standard(_beta_prime(top / 2, bottom / 2), ("scale", bottom / top)),
    "fatiguelife": lambda c: _standard(_normal(0.0, c / 2), "arcsinh", ("scale", 2), "exp"),
    "fisk": lambda c: _scaled(lambda s: family("LogLogistic", loc=np.log(s), scale=1 / c)),
    "foldcauchy": lambda c: _standard(folded(family("Cauchy", loc=c, scale=1.0))),
    "foldnorm": lambda c: _standard(folded(_normal(c, 1.0))),
    "gamma": lambda a: _scaled(lambda s: _gamma(a, s)),
    "genextreme": lambda c: _located("GeneralizedExtremeValue", concentration=-c),
    "gengamma": _generalized_gamma,
    "genlogistic": lambda c: _standard(family("LogLomax", concentration=c), ("scale", -1)),
    "gennorm": lambda beta: _located("GeneralizedNormal", power=beta),
    "genpareto": lambda c: _located("GeneralizedPareto", concentration=c),
    "gibrat": lambda: _CONTINUOUS["lognorm"](1.0),
    "gompertz": lambda c: _standard(family("Exponential", rate=c), "log1p"),
    "gumbel_l": lambda: _standard(_located("Gumbel")(0.0, 1.0), ("scale", -1)),
    "gumbel_r": lambda: _located("Gumbel"),
    "halfcauchy": lambda: _located("HalfCauchy"),
    "halfgennorm": lambda beta: _generalized_gamma(1 / beta, beta),
    "halflogistic": lambda: _standard(truncated(_located("Logistic")(0.0, 1.0), 0, None)),
    "halfnorm": lambda: _scaled(lambda s: family("HalfNormal", scale=s)),
    "invgamma": lambda a: _scaled(lambda s: family("InverseGamma", concentration=a, scale=s)),
    "invgauss": lambda mu: _scaled(lambda s: _inverse_gaussian(mu, s)),
    "invweibull": lambda c: _standard(_weibull(c), ("power", -1)),
    "johnsonsb": lambda a, b: _standard(_normal(-a / b, 1 / b), "sigmoid"),
    "johnsonsu": lambda a, b: _standard(_normal(-a / b, 1 / b), "sinh"),
    "laplace": lambda: _located("Laplace"),
    "laplace_asymmetric": lambda kappa: _standard(family("AsymmetricLaplace", asymmetry=kappa)),
    "levy": lambda: _scaled(_levy),
    "levy_l": lambda: _standard(_levy(), ("scale", -1)),
    "loggamma": lambda c: _standard(_gamma(c), "log"),
    "logistic": lambda: _located("Logistic"),
    "loglaplace": lambda c: _standard(_located("Laplace")(0.0, 1 / c), "exp"),
    "lognorm": lambda sigma: _scaled(lambda s: family("LogNormal", loc=np.log(s), scale=sigma)),
    "loguniform": lambda a, b: _standard(family("Uniform", low=np.log(a), high=np.log(b)), "exp"),
    "lomax": lambda c: lambda m, s: family("GeneralizedPareto", loc=m, scale=s / c, concentration=1 / c),
    "maxwell": lambda: _CONTINUOUS["chi"](3.0),
    "mielke": lambda k, s: _burr(-s, k / s),
    "moyal": lambda: _located("Moyal"),
    "nakagami": lambda nu: _standard(_gamma(nu, 1 / nu), ("power", 0.5)),
    "ncx2": lambda df, nc: _noncentral_chi(df, nc, 1.0),
    "norm": lambda: _normal,
    "pareto": lambda b: _scaled(lambda s: family("Pareto", concentration=b, scale=s)),
    "pearson3": lambda skew: _with_normal_limit(np.abs(skew) < _LEAST_SKEW, _pearson3, skew),
    "powerlaw": lambda a: _standard(_beta(a, 1.0)),
    "rayleigh": lambda: _scaled(lambda s: _weibull(2.0, _SQRT_2 * s)),
    "rdist": lambda c: _standard(_beta(c / 2, c / 2), ("scale", 2), ("shift", -1)),
    "recipinvgauss": lambda mu: _standard(_inverse_gaussian(mu), ("power", -1)),
    "reciprocal": lambda a, b: _CONTINUOUS["loguniform"](a, b),
    "rice": lambda b: _noncentral_chi(2.0, b * b, 0.5),
    "semicircular": lambda: _CONTINUOUS["rdist"](3.0),
    "skewnorm": lambda a: _mirrored_by(a, family("SkewNormal", slant=np.abs(a))),
    "t": lambda df: _with_normal_limit(df == np.inf, lambda df: _located("StudentT", df=df), df),
    "trapezoid": _trapezoid,
    "triang": lambda c: lambda m, s: family("Triangular", low=m, high=m + s, peak=m + c * s),
    "truncexpon": lambda b: _standard(truncated(family("Exponential", rate=1.0), None, b)),
    "truncnorm": _truncated_normal,
    "truncpareto": lambda b, c: _standard(family("PowerLaw", exponent=-1 - b, low=1.0, high=c)),
    "truncweibull_min": lambda c, a, b: _standard(truncated(_weibull(c), a, b)),
    "uniform": lambda: lambda m, s: family("Uniform", low=m, high=m + s),
    "vonmises": lambda kappa: _CONTINUOUS["vonmises_line"](kappa),  # one turn about `loc`, as its `ppf` has
    "vonmises_line": lambda kappa: _standard(family("VonMises", loc=0.0, concentration=kappa)),
    "wald": lambda: _CONTINUOUS["invgauss"](1.0),
    "weibull_max": lambda c: _standard(_weibull(c), ("scale", -1)),
    "weibull_min": lambda c: _scaled(lambda s: _weibull(c, s)),
}
_DISCRETE: dict[str, Callable[..., Blueprint]] = {
    "bernoulli": lambda p: family("Bernoulli", probs=p),
    "betabinom": lambda n, a, b: family("BetaBinomial", total_count=n, concentration1=a, concentration0=b),
    "binom": lambda n, p: family("Binomial", total_count=n, probs=p),
    "boltzmann": lambda rate, count: truncated(_DISCRETE["planck"](rate), None, count - 1),
    # It counts the trials, from 1, so it is an exponential rounded up. A rate of 800 leaves no mass at 2.
    "geom": lambda p: rounded(family("Exponential", rate=np.minimum(-np.log1p(-p), 800)), 1, None),
    # It counts the failures, where the catalog counts the successes.
    "nbinom": lambda n, p: family("NegativeBinomial", total_count=n, logits=np.log1p(-p) - np.log(p)),
    "planck": lambda rate: family("Geometric", logits=rate + np.log(-np.expm1(-rate))),
    "poisson": lambda mu: family("Poisson", rate=mu),
    "randint": lambda low, high: rounded(family("Uniform", low=low - 1, high=high - 1), low, None),
    "skellam": lambda mu1, mu2: family("Skellam", rate1=mu1, rate2=mu2),
}


def _refuse(name: str) -> NoReturn:
    raise TypeError(
        f"SciPy's {name} has no counterpart in jaxtos, and SciPy's code cannot be traced. "
        "Write its cdf with jax.numpy, in a TFP or NumPyro distribution."
    )


def _base_alone(base: Any, **_: Any) -> Any:
    return base


def _is_allowed(_: Any, others: dict[str, Any]) -> Any:
    return others["is_allowed"] > 0


@functools.cache
def _faulty_kind(name: str) -> Kind:
    requirements = (
        spread("scale"),
        Requirement("shapes", "in the range that SciPy allows", _is_allowed, reduces=True),
    )
    return Kind(f"SciPy's {name}", _base_alone, requirements, (("shapes", 1),))


def _with_faults(base: Blueprint, name: str, shapes: list[Any], scale: Any, is_allowed: Any) -> Blueprint:
    """Returns `base` in a blueprint whose requirements fail where SciPy rejects the shapes or the scale.

    Such parameters are a fault only where `where` keeps them, which is not known yet.
    """
    *shapes, is_allowed = np.broadcast_arrays(*shapes, is_allowed * 1.0)
    listed = np.stack(shapes, -1) if shapes else None
    arguments = {"base": base, "shapes": listed, "scale": scale, "is_allowed": np.asarray(is_allowed)}
    return Blueprint(arguments, _faulty_kind(name), base.dtype)


def _read_named(generator: Any, shapes: Any, loc: Any = 0.0, scale: Any = 1.0) -> Blueprint:
    """Returns the blueprint of one of SciPy's classic distributions, such as `stats.gamma`, or refuses it."""
    from scipy import (
        stats,  # already loaded by whoever made the distribution, and slow to load for the others
    )

    name = generator.name
    if not all(map(is_concrete, (*shapes, loc, scale))):
        raise TypeError(
            f"SciPy's {name} holds traced values. Use its counterpart in TFP, NumPyro or Distrax."
        )
    *shapes, loc, scale = (np.asarray(x, float) for x in (*shapes, loc, scale))
    if hasattr(generator, "xk"):  # rv_discrete(values=...)
        return mapped(family("FiniteDiscrete", outcomes=generator.xk, probs=generator.pk), ("shift", loc))
    if type(generator) is stats.rv_histogram:
        return _with_faults(_standard(_histogram(generator))(loc, scale), "rv_histogram", [], scale, np.True_)
    is_scipys = type(generator) is type(getattr(stats, name, stats))
    if not is_scipys or name not in _CONTINUOUS | _DISCRETE:
        _refuse(name if hasattr(stats, name) else type(generator).__name__)
    with np.errstate(all="ignore"):
        is_allowed = ~np.isnan(generator.support(*shapes)[0])
        usable = [np.where(is_allowed, x, np.nan) if not is_allowed.all() else x for x in shapes]
        if name in _DISCRETE:
            law = mapped(_DISCRETE[name](*usable), ("shift", loc))
        else:
            law = _CONTINUOUS[name](*usable)(loc, scale)
    return law if (is_allowed & (scale > 0)).all() else _with_faults(law, name, shapes, scale, is_allowed)


def _steps_of(function: Any, inner: Any) -> list[Any]:
    """Returns the steps for `mapped` of one of SciPy's own maps of the random variable `inner`.

    SciPy keeps the map as a closure. The list is empty if the map is not known.
    """
    if function in (np.exp, np.log):
        return [function.__name__]
    maker = getattr(function, "__qualname__", "").split(".")[-3:-2]
    is_positive = np.all(inner.support()[0] >= 0)
    if maker == ["__rpow__"]:
        return [("scale", np.log(function(1.0))), "exp"]
    if maker == ["__pow__"]:  # of an absolute value, if the power is even
        return [
            (
                "power" if is_positive else "odd_power",
                float(inspect.getclosurevars(function).nonlocals["other"]),
            )
        ]
    if maker == ["__rtruediv__"]:
        sign = 1.0 if is_positive else -1.0
        return [("scale", sign), ("power", -1.0), ("scale", sign)]
    return []


def _read_newer(d: Any) -> Blueprint:
    """Returns the blueprint of one of the random variables of SciPy 1.15 and later, or refuses it.

    What such a variable wraps has no public name.
    """
    name, inner = building.class_name(d, "scipy"), vars(d).get("_dist")
    match name:
        case "Normal" | "StandardNormal":
            return _normal(d.mu, d.sigma)
        case "Logistic":
            return _located("Logistic")(0.0, 1.0)
        case "Uniform":
            return family("Uniform", low=d.a, high=d.b)
        case "Binomial":
            return _DISCRETE["binom"](d.n, d.p)
        case "Mixture":
            return mixture(family("Categorical", probs=d.weights), tuple(map(_read_newer, d.components)))
        case "ShiftedScaledDistribution":
            return _standard(_read_newer(inner))(d.loc, d.scale)
        case "TruncatedDistribution":
            return truncated(_read_newer(inner), d.lb, d.ub)
        case "FoldedDistribution":
            return folded(_read_newer(inner))
        case "MonotonicTransformedDistribution" if steps := _steps_of(vars(d).get("_g"), inner):
            return mapped(_read_newer(inner), *steps)
        case "OrderStatisticDistribution" if np.ndim(d.r) == np.ndim(d.n) == 0:
            return nested([Stack(_read_newer(inner), copies=int(d.n))], FixedRank(d.r), default_dtype())
        case "CustomDistribution":  # by make_distribution, which keeps the older class's methods
            owners = (getattr(x, "__self__", None) for x in vars(type(d)).values())
            if generator := next((x for x in owners if hasattr(x, "numargs")), None):
                return _read_named(
                    generator, [getattr(d, x) for x in re.findall(r"\w+", generator.shapes or "")]
                )
    _refuse(type(d).__name__)


def read_entry(entry: Any) -> Stack:
    """Returns the `Stack` of one entry: a frozen distribution, one with no shapes, or a random variable."""
    if hasattr(entry, "numargs"):  # not frozen
        if entry.numargs:
            raise TypeError(f"SciPy's {entry.name} has no parameters yet. Call it with {entry.shapes}.")
        entry = entry()
    if hasattr(entry, "dist") and hasattr(entry, "kwds"):
        return Stack(_read_named(entry.dist, *entry.dist._parse_args(*entry.args, **entry.kwds)))
    return Stack(_read_newer(entry))
