"""Draws a structure: all that decides what is compiled."""

from dataclasses import dataclass, replace

import numpy as np

import brute
from generated.classes import STANDARD
from generated.families import FAMILIES

# The values of each axis, with their weights. What is slow to compile is rare.
AXES = {
    "family": {name: family.weight for name, family in FAMILIES.items()},
    "library": {"tfp": 3, "numpyro": 3, "distrax": 3, "scipy": 2},
    "wrapper": {"none": 12, "affine": 2, "mirrored": 1.5, "exp": 2, "truncated": 1.5, "mixture": 1},
    "copies": {1: 6, 2: 1, 3: 1},
    "rule": {"fixed": 3, "negative": 2, "array": 2, "system": 2, "joint": 1.2},
    "factor": {"none": 36, "regime": 1.2, "normal": 1, "copula": 1},
    "has_names": {False: 3, True: 1},
    "has_where": {False: 3, True: 1},
    "query": {
        **{"log_mass": 4, "cdf": 1.5, "log_survival": 1, "log_prob": 2, "log_prob_by_index": 1},
        **{"quantile": 1.5, "mean": 0.7, "variance": 0.4, "index_probs": 0.8},
        **{"draws": 4, "components": 1.5, "expectation": 0.6, "table": 0.3},
    },
    "method": {"auto": 1, "pivot": 2, "regions": 3, "inversion": 0.4, "rejection": 1, "transform": 3},
    "setting": {"eager": 2, "batch": 1.5, "jit": 2, "vmap": 2, "scan": 1.5, "grad": 3},
    "passing": {"inside": 2, "pytree": 1},
    "dtype": {"float32": 1, "float64": 1},
    "x64": {False: 3, True: 1},
    "is_plain": {False: 9, True: 1},
    "variation": {"none": 12, "setting": 1, "library": 1, "order": 1, "plain": 1},
    "author": {"library": 4, "user": 1, "user, with no log tails": 1},
    "devices": {"one": 14, "shard_map": 4, "sharded jit": 3},
    "is_long": {False: 3, True: 1},
    "index": {"none": 2, "position": 1, "mask": 1},
}
JOINT_QUERIES = ("log_mass", "log_prob", "draws")
DIFFERENTIATED = ("log_mass", "cdf", "log_survival", "log_prob", "log_prob_by_index", "quantile")
RANDOM_QUERIES = ("draws", "components", "expectation")
_ROW_BY_ROW = (*DIFFERENTIATED, "draws", "components")  # quick enough for a long batch
_OF_COMPONENTS = ("log_mass", *RANDOM_QUERIES)  # functions that take the components, and not a law
_WITH_INDEX = ("log_mass", "cdf", "log_survival", "log_prob", "mean", "variance", "index_probs", "draws")
FIRST_WITH_INDEX = 600  # the seeds under this keep their problems
_MOST_COMPONENTS = 5  # the oracle visits 3^n states, and 5^n for joint ranks


@dataclass(frozen=True)
class Part:
    family: str
    library: str
    wrapper: str
    copies: int
    dtype: str
    is_constant: bool  # the same values in every case, since SciPy's cannot be traced
    is_moved: bool  # by the factor
    author: str = "library"  # of its class


@dataclass(frozen=True)
class Structure:
    seed: int
    parts: tuple[Part, ...]
    order: tuple[int, ...]  # in which jaxtos is given the parts
    rule: str
    k: int | tuple | None  # a rank, a system as in `brute`, two joint ranks, or None if each case has its own
    factor: str
    has_names: bool
    has_where: bool
    query: str
    method: str
    setting: str
    passing: str
    dtype: str
    x64: bool
    is_plain: bool
    variation: str
    devices: str = "one"
    index: str = "none"  # the form of that keyword
    is_long: bool = False  # each case fills so many rows of a batch that it is worked in chunks

    @property
    def is_stacked(self):
        """Whether the cases are the rows of one call."""
        if self.setting == "grad":
            return self.is_long or self.devices == "sharded jit"
        return self.setting in ("batch", "vmap", "scan")

    @property
    def has_users_class(self):
        return any(part.author != "library" for part in self.parts)

    @property
    def owners(self):
        """The part that each component is a copy of."""
        return [i for i, part in enumerate(self.parts) for _ in range(part.copies)]

    @property
    def has_atoms(self):
        return any(FAMILIES[part.family].is_discrete for part in self.parts)

    @property
    def takes_components(self):
        return self.query in _OF_COMPONENTS and self.rule != "joint"

    def __str__(self):
        words = [str(self.seed), self.query, self.rule, self.factor, self.setting, self.dtype, self.devices]
        words += ["class"] * self.has_users_class + ["long"] * self.is_long
        words += [self.index]
        return "-".join(x.replace(" ", "_") for x in words if x not in ("none", "one"))


def _pick(rng, axis, is_allowed=lambda value: True):
    values = [value for value in AXES[axis] if is_allowed(value)]
    weights = np.array([AXES[axis][value] for value in values], float)
    return values[rng.choice(len(values), p=weights / weights.sum())]


def _can_spell(library, family, wrapper):
    return getattr(FAMILIES[family], library) and (library != "scipy" or wrapper in ("none", "truncated"))


def _can_wrap(wrapper, family):
    if FAMILIES[family].is_discrete:
        return wrapper in ("none", "truncated")  # the oracle looks for atoms at the whole numbers
    return wrapper != "exp" or family in ("Normal", "Logistic", "Laplace", "Gumbel", "Uniform")


def _draw_parts(rng, factor, dtype, most, is_continuous):
    def draw_kind():
        family = _pick(rng, "family", lambda x: not (is_continuous and FAMILIES[x].is_discrete))
        return family, _pick(rng, "wrapper", lambda x: _can_wrap(x, family))

    def draw_part(family, wrapper, room):
        library = _pick(rng, "library", lambda x: _can_spell(x, family, wrapper))
        is_moved = factor in ("regime", "normal") and library != "scipy" and bool(FAMILIES[family].moved)
        # A float32 function of the factor would be too rough for a float64 integral.
        own_dtype = "float32" if rng.random() < 0.2 and not is_moved else dtype
        copies = _pick(rng, "copies", lambda x: x <= room)
        return Part(family, library, wrapper, copies, own_dtype, library == "scipy", is_moved)

    # Compile time follows the kinds. Parts of one kind are stacked, whatever their libraries.
    kinds, parts = [draw_kind() for _ in range(rng.choice([1, 2, 3], p=[0.35, 0.55, 0.1]))], []
    for i in range(len(kinds) + rng.integers(3)):
        if room := most - sum(part.copies for part in parts):
            parts.append(draw_part(*kinds[i % len(kinds)], room))
    return tuple(parts)


def _draw_k(rng, rule, n):
    match rule:
        case "fixed" | "negative":
            return int(rng.integers(1, n + 1)) * (1 if rule == "fixed" else -1)
        case "system":
            return brute.random_system(rng, n, depth=int(rng.integers(1, 3)))
        case "joint":
            first, second = sorted(rng.choice(n, 2, replace=False).tolist())
            return first + 1, second + 1 if rng.random() < 0.5 else second - n
    return None


def _can_use(method, s):
    """By the table in docs/index.md."""
    if s.query not in ("draws", "components") or s.rule == "joint":
        return method == "auto"
    is_simple = s.rule in ("fixed", "negative") and not s.has_where and s.factor == "none"
    return {
        "regions": is_simple,
        "transform": is_simple and s.query == "components",
        "inversion": s.query == "draws" and s.factor in ("none", "regime"),  # 20,000 integrals otherwise
        "rejection": s.factor == "none",
    }.get(method, True)


def _can_run(setting, s):
    """By the table in docs/gradients.md."""
    if setting != "grad":
        return True
    has_gaps = s.has_atoms or any(part.wrapper == "mixture" for part in s.parts)
    return s.query in DIFFERENTIATED and not (s.query == "quantile" and has_gaps)


def _can_pass(passing, s):
    """jaxtos's own objects are pytrees anywhere. Those of other libraries are so only in part."""
    if passing == "inside" or not s.takes_components or s.factor != "none":
        return True
    is_pytree = not s.has_users_class and all(part.library in ("tfp", "numpyro") for part in s.parts)
    return s.setting == "jit" and is_pytree


def _can_write(author, part, s):
    """A class that computes in float32 cannot give the answers of a call in float64."""
    can_write = part.family in STANDARD and part.library != "scipy" and part.dtype == s.dtype
    return author == "library" or can_write


def _can_spread(devices, s):
    """An eager `shard_map` compiles each operation of the caller's on its own, which takes too long."""
    if devices == "sharded jit":
        return s.setting in ("batch", "vmap", "grad") and s.query != "table"
    return devices == "one" or s.setting not in ("eager", "batch")


def _can_be_long(s):
    """`transform` and the tables need many draws in a row, and a factor is an integral for each row."""
    is_quick = s.query in _ROW_BY_ROW and s.factor == "none" and s.method not in ("inversion", "transform")
    return is_quick and s.setting in ("batch", "vmap", "grad")


def _can_take_index(s):
    """As far as the oracle can follow: it would need an integral for each node of a continuous factor."""
    is_known = s.query in _WITH_INDEX and s.rule != "joint" and s.factor in ("none", "regime")
    return is_known and s.method in ("auto", "pivot") and not (s.setting == "grad" and s.has_atoms)


def _with_surroundings(s):
    """These axes have their own stream, so that a seed keeps its problem when their weights change."""
    rng = np.random.default_rng([s.seed, 4])
    parts = [replace(p, author=_pick(rng, "author", lambda x, p=p: _can_write(x, p, s))) for p in s.parts]
    s = replace(s, parts=tuple(parts), devices=_pick(rng, "devices", lambda x: _can_spread(x, s)))
    s = replace(s, is_long=_pick(rng, "is_long") and _can_be_long(s))
    if s.seed >= FIRST_WITH_INDEX and _can_take_index(s):
        s = replace(s, index=_pick(rng, "index"))
        s = replace(s, is_long=s.is_long and s.index == "none")
    return s if _can_pass(s.passing, s) else replace(s, passing="inside")


def beyond_the_manual(s):
    """A problem like `s` that may be refused or inexact, for a comparison with a release.

    Its parts may be subclasses that go by their library's own cdf, and may cross any transformation.
    """
    rng = np.random.default_rng([s.seed, 5])
    parts = [
        replace(part, author="subclass") if part.library != "scipy" and rng.random() < 0.6 else part
        for part in s.parts
    ]
    return replace(s, parts=tuple(parts), passing=_pick(rng, "passing"), variation="none", index="none")


def draw_structure(seed):
    """Each axis is drawn by its own weights, among the values that the manual allows with the others."""
    rng = np.random.default_rng([seed, 0])
    factor, dtype, rule = (_pick(rng, axis) for axis in ("factor", "dtype", "rule"))
    if rule == "joint":
        query = _pick(rng, "query", lambda x: x in JOINT_QUERIES)
    else:
        query = _pick(rng, "query", lambda x: x != "table" or factor in ("none", "regime"))
    most = 3 if factor != "none" else _MOST_COMPONENTS - (rule == "joint")
    n, parts = 0, ()
    while n < 1 + (rule in ("system", "joint")) or (
        factor in ("regime", "normal") and not any(part.is_moved for part in parts)
    ):
        parts = _draw_parts(rng, factor, dtype, most, is_continuous=(rule, query) == ("joint", "log_prob"))
        n = sum(part.copies for part in parts)
    s = Structure(
        seed=seed,
        parts=parts,
        order=tuple(range(len(parts))),
        rule=rule,
        k=_draw_k(rng, rule, n),
        factor=factor,
        has_names=_pick(rng, "has_names"),
        has_where=rule not in ("system", "joint") and _pick(rng, "has_where"),
        query=query,
        method="auto",
        setting="eager",
        passing="inside",
        dtype=dtype,
        x64=dtype == "float64" or _pick(rng, "x64"),
        is_plain=_pick(rng, "is_plain"),
        variation="none",
    )
    s = replace(s, method=_pick(rng, "method", lambda x: _can_use(x, s)))
    s = replace(s, setting=_pick(rng, "setting", lambda x: _can_run(x, s)))
    s = replace(s, passing=_pick(rng, "passing", lambda x: _can_pass(x, s)))
    if factor == "none" and query != "table" and s.method != "inversion":  # or it takes too long twice
        s = replace(s, variation=_pick(rng, "variation"))
    return _with_surroundings(s)


def vary(s):
    """The same problem asked in the way that `s.variation` names, or None if there is no other such way."""
    rng = np.random.default_rng([s.seed, 1])

    def respell(part):
        libraries = [
            x
            for x in AXES["library"]
            if x != part.library
            and _can_spell(x, part.family, part.wrapper)
            and (x != "scipy" or part.is_constant)
        ]
        return replace(part, library=libraries[rng.integers(len(libraries))], author="library")

    match s.variation:
        case "setting" if s.setting != "grad":
            setting = _pick(rng, "setting", lambda x: x not in (s.setting, "grad"))
            other = replace(s, setting=setting, devices="one", is_long=False)
        case "library":
            other = replace(s, parts=tuple(map(respell, s.parts)))
        case "order" if len(s.parts) > 1:
            other = replace(s, order=(*s.order[1:], s.order[0]))
        case "plain":
            other = replace(s, is_plain=not s.is_plain)
        case _:
            return None
    return replace(other, passing=_pick(rng, "passing", lambda x: _can_pass(x, other)))
