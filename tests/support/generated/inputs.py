"""Draws the cases of a structure. A case is a dict of NumPy arrays, with the same shapes in every case."""

import numpy as np

from generated import marginal
from generated.decided import Decided
from generated.families import FAMILIES
from generated.marginal import NEAREST, first_where
from generated.reference import Reference

WINDOWS = ("open", "bulk", "lower", "upper", "rare", "rare and bounded", "narrow")


class Unusable(Exception):
    """The oracle or the dtype cannot resolve this case. jaxtos has no say in that."""


def require(condition):
    if not np.all(condition):
        raise Unusable


def _is_representable(x):
    return (x == 0) | ((np.abs(x) > NEAREST) & (np.abs(x) < 1 / NEAREST))


def draw_part(rng, part, is_extreme):
    """Its values are exact in float32, so that every dtype and library is given the same law."""
    decades = 3 if is_extreme and part.wrapper != "exp" else 0.4
    scale = 10 ** rng.uniform(-decades, decades)
    drawn = {
        "scale": scale,
        "loc": scale * rng.normal() * 10 ** rng.uniform(0, decades / 2),
        "shape": 1.5 * 10 ** rng.uniform(-decades / 2, decades * 0.8),
        "other_shape": 1.5 * 10 ** rng.uniform(-decades / 2, decades * 0.8),
        # A factor multiplies it by up to 1.6.
        "chance": (0.6 if part.is_moved else 1) / (1 + 10 ** rng.uniform(-decades, decades)),
        "count": np.ceil(4 * 10 ** rng.uniform(-0.6, decades)),
    }
    values = {name: float(np.float32(drawn[name])) for name in FAMILIES[part.family].parameters}

    def quantiles(*levels):
        return first_where(lambda x: marginal.unwrapped_tails(part, values, x).cdf >= levels, len(levels))

    if part.wrapper in ("affine", "mirrored"):
        stretch = 10 ** rng.uniform(-decades, decades) * (1 if part.wrapper == "affine" else -1)
        values |= {"stretch": stretch, "shift": stretch * scale * rng.normal()}
    elif part.wrapper == "truncated":
        start, end = np.float32(quantiles(rng.uniform(0.01, 0.4), rng.uniform(0.6, 0.99)))
        require(end - start > 1e-3 * abs(end) or FAMILIES[part.family].is_discrete)
        values |= {"start": start, "end": end + FAMILIES[part.family].is_discrete}
    elif part.wrapper == "mixture":
        first, centre = quantiles(0.3, rng.uniform(0.6, 0.99))
        require(centre - first > 1e-3 * abs(centre))
        values |= {"centre": centre, "width": centre - first, "share": rng.uniform(0.05, 0.95)}
    if part.is_moved:
        values["pull"] = rng.uniform(-0.6, 0.6)
    require(_is_representable(np.array([*values.values()])))
    return {
        name: np.float32(x).astype(np.int32 if name == "count" else part.dtype) for name, x in values.items()
    }


def _draw_ranking(rng, s):
    n, inputs = len(s.owners), {}
    count = n
    if s.has_where:
        count = rng.integers(1 if s.k is None else abs(s.k), n + 1)
        inputs["where"] = rng.permutation(n) < count
    if s.rule == "array":
        inputs["k"] = np.int32(rng.choice([-1, 1]) * rng.integers(1, count + 1))
    return inputs


def _draw_window(rng, reference, kind, rank):
    """By the quantiles of Y with no window."""
    # The oracle's grid over a factor ends at 12 standard deviations.
    tail = 10 ** -(3 * rng.choice([2, 6, 33] if len(reference.z) <= 2 else [3]) ** rng.random())
    side, middle = rng.choice([-1, 1]), rng.uniform(0.05, 0.95)
    levels = {
        "rare and bounded": side * tail * np.array([1, rng.uniform(0.01, 0.7)]),
        "rare": [side * tail] * 2,
        "narrow": middle
        + np.array([0, 10 ** rng.uniform(-5 if reference.structure.dtype == "float64" else -3, -2)]),
    }.get(kind, [rng.uniform(0.01, 0.45), rng.uniform(0.55, 0.99)])
    low, high = np.sort(reference.quantile(levels, rank))
    require(_is_representable(np.array([low, high])))
    if reference.structure.has_atoms and kind != "narrow" and rng.random() < 0.3:
        low, high = low - 0.5, high + 0.25  # a quantile is often an atom, and a bound need not be
    is_open_below = kind in ("open", "lower") or (kind == "rare" and side > 0)
    is_open_above = kind in ("open", "upper") or (kind == "rare" and side < 0)
    return -np.inf if is_open_below else low, np.inf if is_open_above else high


def _windows_for(s):
    is_heavy = any(FAMILIES[part.family].is_heavy or part.wrapper == "exp" for part in s.parts)
    if s.query in ("mean", "variance") and is_heavy:
        return ("bulk", "rare and bounded", "narrow")
    if s.method == "rejection":
        return ("open", "bulk", "lower", "upper")
    return WINDOWS[1:] if (s.query, s.index) == ("log_mass", "none") else WINDOWS


def draw_case(rng, s, constants):
    """Raises `Unusable` for some draws. `constants` has the values of the parts that no case changes."""
    is_extreme, n = rng.random() < 0.5 and s.factor in ("none", "regime"), len(s.owners)
    inputs = _draw_ranking(rng, s) | {"seed": rng.integers(2**32, dtype=np.uint32)}
    for place, part in enumerate(s.parts):
        values = constants[place] if part.is_constant else draw_part(rng, part, is_extreme)
        inputs |= {f"{place}.{name}": x for name, x in values.items()}
    real = np.dtype(s.dtype).type
    if s.factor == "regime":
        inputs["regime"] = real(10 ** rng.uniform(-4, -0.1))
    elif s.factor == "copula":
        inputs["loadings"] = real(rng.uniform(-0.85, 0.85, n))

    ranks = range(2 if s.rule == "joint" else 1)
    free = Reference(s, inputs | {"low": np.full(len(ranks), -np.inf), "high": np.full(len(ranks), np.inf)})
    windows = real([_draw_window(rng, free, rng.choice(_windows_for(s)), rank) for rank in ranks])
    inputs["low"], inputs["high"] = windows.T if s.rule == "joint" else windows[0]
    reference = Reference(s, inputs)
    require(reference.mass() > (0.02 if s.method == "rejection" else 1e-200))
    if s.index != "none":
        _, masses = Decided(s, inputs).in_window
        require((possible := np.flatnonzero(masses.sum(1) > 1e-150)).size)
        inputs["chosen"] = (np.arange(n) == rng.choice(possible)) | (
            rng.random(n) < 0.3 * (s.index == "mask")
        )
        reference = Decided(s, inputs)
        require(reference.left_out() < 1e-9 * reference.mass())

    if s.query in ("quantile", "table"):
        tail = 10 ** rng.uniform(-2.5, -0.3)
        inputs["level"] = real(rng.choice([tail, 1 - tail]))
    elif s.query in ("cdf", "log_survival", "log_prob", "log_prob_by_index", "expectation"):
        points = real([reference.quantile([rng.uniform(0.02, 0.98)], rank)[0] for rank in ranks])
        require(_is_representable(points) & (points >= windows[:, 0]) & (points <= windows[:, 1]))
        require(np.diff(points) > 0)
        inputs["point"] = points if s.rule == "joint" else points[0]
    if s.query == "log_prob_by_index":
        shares = reference.likelihoods(float(inputs["point"]))
        require(0 < shares.sum() < np.inf)
        inputs["index"] = np.int32(rng.choice(np.flatnonzero(shares > 1e-20 * shares.sum())))
    return inputs
