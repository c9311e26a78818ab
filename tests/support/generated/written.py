"""Problems about a class that `spellings` writes. Each answer must be right, or refused for a good reason.

    PYTHONPATH=tests/support python -m generated.written 0 500

runs the classes with those seeds. Ten in a row differ in their values and in how they hold them, and so
should share their programs.
"""

import collections
import itertools
import logging
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from generated import spellings
from generated.spellings import ELEMENTS, HOLDERS, LAWS, Spelling

SHARING = 10
SETTINGS = ("alone", "first", "last", "system", "nested", "factor")
QUERIES = ("log_mass", "log_mass", "gradient", "gradient", "log_prob", "log_sf", "mean", "index", "draws")
DRAWS, REGIME = 4000, 0.25
_DKW = np.sqrt(np.log(2e8) / 2 / DRAWS)  # false alarms: 1e-8 for each element


@dataclass(frozen=True)
class Problem:
    spelling: Spelling
    setting: str
    query: str
    dtype: str


def draw_problem(seed):
    rng = np.random.default_rng([seed // SHARING, 7])

    def pick(options):
        return options[rng.integers(len(options))]

    axes = [*LAWS], spellings.LIBRARIES, spellings.METHODS, spellings.TWISTS, spellings.BATCHES
    law, library, methods, twist, batch = map(pick, axes)
    setting, query = pick(SETTINGS), pick(QUERIES)
    if twist == "dead on arrival" and not LAWS[law].is_life:
        law = "weibull"
    if query in ("mean", "index") and setting not in ("first", "last"):
        setting = "first"
    return Problem(
        Spelling(law, library, methods, twist, batch), setting, query, pick(("float32", "float64"))
    )


def _draw_values(rng, p):
    """The class's values, the other part's rate, and a window, which may start at an atom or lie far out."""
    s, real = p.spelling, np.dtype(p.dtype).type
    loc, scale = (
        real(rng.choice([0, rng.uniform(-2, 2)])),
        rng.uniform(0.5, 2, () if s.batch == "scalar" else ELEMENTS),
    )
    weight = 10 ** rng.uniform(-12 if s.twist == "far mode" else -4 if s.twist == "cure" else -2, -0.2)
    place = real(loc + (rng.uniform(30, 90) if s.twist == "far mode" else rng.uniform(0.3, 1.5)))
    depth = rng.choice([rng.uniform(0.1, 2), rng.uniform(2, 60)])
    low = rng.choice([loc + LAWS[s.law].exact.isf(np.exp(-depth))] * 3 + [loc, place])
    high = rng.choice([np.inf, low + rng.uniform(0.3, 2)])
    if p.query in ("mean", "index", "draws"):
        low, high = loc + rng.choice([-60, 0, 0.1]), loc + rng.choice([3, 8])
    return (loc, scale.astype(real), real(weight), place), real(rng.uniform(0.3, 1)), real(low), real(high)


def _arguments(p, holder, values, rate):
    """The components and the rank."""

    def own(stretch=1):
        loc, scale, *twist = values
        return spellings.write(p.spelling, holder, (loc, scale * stretch, *twist), np.dtype(p.dtype).type)

    other = tfd.Logistic(np.asarray(1, p.dtype), 1 / jnp.asarray(rate))
    if p.setting == "factor":
        regime = tfd.Bernoulli(probs=np.asarray(REGIME, p.dtype), dtype=p.dtype)
        return jaxtos.Dependent(regime, lambda z: [own(1 + z), other]), 1
    if p.setting == "nested":
        return [jaxtos.OrderStatistic([own(), other], -1), other], 1
    if p.setting == "system":
        return [own(), other, other], jaxtos.Rank(1, [jaxtos.Rank(2, [0, 1]), 2])
    return ([own()], 1) if p.setting == "alone" else ([own(), other], 1 if p.setting == "first" else -1)


def _first(a, b):
    return np.array([a[0] + a[1] * b[0], a[1] * b[1], a[2] * b[1] + a[1] * b[2]])


def _last(a, b):
    return _first(a[[1, 0, 2]], b[[1, 0, 2]])[[1, 0, 2]]


def _parts(p, values, rate, x):
    own = spellings.exact(p.spelling, values, x)
    cdf, sf = (special.expit(sign * rate * (x - 1) + 0 * own[0]) for sign in (1, -1))
    return own, np.array([cdf, sf, rate * cdf * sf])


def _exact(p, values, rate, x):
    """The cdf, survival function and density of Y."""
    own, other = _parts(p, values, rate, x)
    if p.setting == "factor":
        stretched = spellings.exact(p.spelling, (values[0], 2 * values[1], *values[2:]), x)
        return _first((1 - REGIME) * own + REGIME * stretched, other)
    if p.setting in ("nested", "system"):
        return _first(_last(own, other), other)
    return own if p.setting == "alone" else (_first if p.setting == "first" else _last)(own, other)


def _mass(p, values, rate, low, high):
    start, end = (_exact(p, values, rate, x) for x in (np.nextafter(low, -np.inf), min(high, 1e300)))
    return np.where(
        start[1] < end[0], start[1] - end[1] * (high < np.inf), end[0] - start[0] + end[1] * (high == np.inf)
    )


def _integral(function, values, low, high):
    knots = sorted({low, high, *(x for x in (values[0], values[3]) if low < x < high)})
    return sum(integrate.quad_vec(function, a, b, epsabs=1e-11)[0] for a, b in itertools.pairwise(knots))


def _expected(p, values, rate, low, high):
    mass = _mass(p, values, rate, low, high)
    if p.query == "gradient":  # by a factor on the first scale
        steps = [1 + np.eye(values[1].size)[0].reshape(values[1].shape) * h for h in (1e-5, -1e-5)]
        up, down = (np.log(_mass(p, (values[0], values[1] * h, *values[2:]), rate, low, high)) for h in steps)
        return (up - down).sum() / 2e-5
    if p.query == "log_prob":
        atom = (
            _mass(p, values, rate, low, low)
            if p.spelling.twist in ("dead on arrival", "time-out", "jump")
            else 0
        )
        is_atom = low == values[0 if p.spelling.twist == "dead on arrival" else 3]
        return np.log(np.where(is_atom & (atom > 0), atom, _exact(p, values, rate, low)[2]))
    if p.query == "mean":
        return low + _integral(lambda x: _mass(p, values, rate, x, high), values, low, high) / mass
    if p.query == "index":  # the other part has no atoms

        def supplied(x):
            own, other = _parts(p, values, rate, x)
            return other[2] * own[int(p.setting == "first")]

        return _integral(supplied, values, low, high) / mass
    return np.log(_exact(p, values, rate, low)[1] if p.query == "log_sf" else mass)


def _answer(p, holder, values, rate, low, high):
    if p.query == "gradient":

        def total(first):
            scales = jnp.asarray(values[1]) * (
                1 + (first - 1) * np.eye(values[1].size, dtype=p.dtype)[0].reshape(values[1].shape)
            )
            return jaxtos.log_mass(
                *_arguments(p, holder, (values[0], scales, *values[2:]), rate), low, np.asarray(high)
            ).sum()

        return jax.grad(total)(np.ones((), p.dtype))
    arguments = _arguments(p, holder, values, rate)
    if p.query == "log_mass":
        return jaxtos.log_mass(*arguments, low, np.asarray(high))
    if p.query == "draws":
        return jaxtos.sample(jax.random.key(0), *arguments, low, high, shape=DRAWS, method="pivot")
    if p.query in ("mean", "index"):
        law = jaxtos.OrderStatistic(*arguments, low, high)
        return law.mean() if p.query == "mean" else law.index_probs()[..., 1]
    law = jaxtos.OrderStatistic(*arguments)
    return law.log_prob(low) if p.query == "log_prob" else law.log_survival_function(low)


def _may_refuse(p, values, rate, low):
    """For a jump inside the support, or where the class's tail has few digits and its density may fail."""
    s, tails = p.spelling, spellings.exact(p.spelling, values, low)[:2]
    is_deep = (tails.min(0) < (2e-3 if p.dtype == "float32" else 1e-7)).any()
    is_level = s.twist in ("cure", "far mode") and low > values[0] + 2
    is_mended = s.methods == "density" and s.twist == "none"
    return s.twist == "jump" or is_level or (is_deep and s.methods != "exact tails" and not is_mended)


def verdict(seed, spoil=lambda x: x):
    """One of "right", "refused" and "skipped", or else a description of the fault."""
    p, rng = draw_problem(seed), np.random.default_rng([seed, 8])
    case = _draw_values(rng, p)
    values, rate, low, _ = wide = jax.tree.map(lambda x: np.asarray(x, float)[()], case)
    holder = HOLDERS[seed % len(HOLDERS)]
    with np.errstate(all="ignore"):
        expected = _expected(p, *wide)
        if np.isnan(expected).any() or (np.isinf(expected).any() and p.spelling.twist != "time-out"):
            return "skipped"  # the oracle has underflowed
        if p.query in ("mean", "index", "draws") and not (_mass(p, *wide) > 0).all():
            return "skipped"
    try:
        with jax.enable_x64(p.dtype == "float64"):
            found, cause = spoil(np.asarray(_answer(p, holder, *case), float)), ""
    except ValueError as error:
        found, cause = np.nan, str(error)
    except TypeError as error:
        return f"{p}, {wide}: {error}"
    if np.isnan(found).any():
        is_named = "Spelt" in cause or p.query == "gradient"
        return (
            "refused" if is_named and _may_refuse(p, values, rate, low) else f"{p}, {wide}: refused. {cause}"
        )
    if p.query == "draws":
        points = np.quantile(found, np.linspace(0.05, 0.95, 10), method="lower")
        expected = np.array([_mass(p, values, rate, low, x) / _mass(p, *wide) for x in points])
        found, tolerance = np.array([(found <= x).mean(0) for x in points]), (0, _DKW)
    elif p.query == "gradient":
        tolerance = (3e-3, 3e-3) if p.dtype == "float32" else (1e-6, 1e-6)
    else:
        tolerance = (2e-6, 6e-4) if p.dtype == "float32" else (1e-12, 3e-7)
    return "right" if np.allclose(found, expected, *tolerance) else f"{p}, {wide}: {found}, not {expected}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        found = verdict(seed)
        counts[found if found.isalpha() else "faults"] += 1
        if not found.isalpha():
            print(seed, found, flush=True)
        if seed % SHARING == SHARING - 1:
            print(seed + 1, dict(counts), flush=True)
            jax.clear_caches()
    sys.exit(counts["faults"] > 0)
