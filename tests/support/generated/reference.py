"""The oracle for Y: a sum over every state of the components, and over a grid of the factor.

It works in float64 and not in logs, so it reaches probabilities of about 1e-300.
"""

import functools
import itertools

import numpy as np
from scipy import special

import brute
from generated import marginal
from generated.families import FAMILIES
from generated.marginal import NEAREST, Tails, between, first_where, just_under

# The trapezoid rule converges geometrically for a smooth integrand. `stride=2` measures its error.
_SCORES = np.linspace(-12, 12, 241)
# The tanh-sinh rule on (0, 1), which bears singular ends: each node's distance from 0, and its weight.
_STEPS = np.arange(-30, 31) / 8
NODES = special.expit(np.pi * np.sinh(_STEPS))
WEIGHTS = np.pi * np.cosh(_STEPS) * NODES * NODES[::-1] / 8
_PANEL_TAILS = np.array([1e-20, 1e-14, 1e-10, 1e-7, 1e-5, 1e-3, 0.02, 0.1, 0.3, 0.5])


@functools.cache
def _states(n, labels):
    return np.array([*itertools.product(range(labels), repeat=n)])


def _total(table, states):
    """The probability of these states, where `table[j][label]` is that of component j having the label."""
    rows = (np.stack(np.broadcast_arrays(*row))[labels] for row, labels in zip(table, states.T, strict=True))
    return functools.reduce(np.multiply, rows).sum(0)


def _given_score(tails, loading, z):
    """Under a Gaussian copula."""
    score = np.where(tails.cdf < 0.5, special.ndtri(tails.cdf), -special.ndtri(tails.sf))
    spread = np.sqrt(1 - loading**2)
    t = (score - loading * z) / spread
    ratio = np.where(np.isfinite(score), np.exp((score**2 - t**2) / 2) / spread, 0)
    return Tails(special.ndtr(t), special.ndtr(-t), tails.density * ratio)


class Reference:
    """The law of one case. Absent components are left out, so a system counts among `present`."""

    def __init__(self, structure, inputs, stride=1):
        self.structure, self.stride = structure, stride
        self.inputs = inputs = {name: np.asarray(x, float) for name, x in inputs.items()}
        self.low, self.high = inputs.get("low", -np.inf), inputs.get("high", np.inf)
        self.present = np.flatnonzero(inputs.get("where", np.ones(len(structure.owners))))
        everyone = [*range(len(self.present))]
        if structure.rule == "joint":
            self.systems = [(k, everyone) for k in structure.k]
        else:
            self.systems = [
                structure.k if structure.rule == "system" else (int(inputs.get("k", structure.k)), everyone)
            ]
        if structure.factor == "none":
            self.z, self.z_weights = np.zeros(1), np.ones(1)
        elif structure.factor == "regime":
            self.z, self.z_weights = np.arange(2.0), np.array([1 - inputs["regime"], inputs["regime"]])
        else:
            self.z = _SCORES[::stride]
            self.z_weights = special.softmax(-(self.z**2) / 2)
        self.values = [marginal.values_of(inputs, place) for place in range(len(structure.parts))]

    def moved(self, **changes):
        return Reference(self.structure, self.inputs | changes, self.stride)

    def coarser(self):
        return Reference(self.structure, self.inputs, 2)

    def _tails(self, y):
        """Those of each component that is present, with a last axis for the factor."""
        y, by_part = np.asarray(y, float)[..., None], []
        for part, values in zip(self.structure.parts, self.values, strict=True):
            if part.is_moved:
                name = FAMILIES[part.family].moved
                values = values | {name: values[name] * (1 + values["pull"] * np.tanh(self.z))}
            by_part.append(marginal.tails(part, values, y))
        owners = self.structure.owners
        if self.structure.factor == "copula":
            return [
                _given_score(by_part[owners[j]], self.inputs["loadings"][j], self.z) for j in self.present
            ]
        return [by_part[owners[j]] for j in self.present]

    def _average(self, given_factor):
        return (given_factor * self.z_weights).sum(-1)

    def mass_within(self, start, end, rank=0):
        """P(start < Y <= end), elementwise."""
        pairs = zip(self._tails(start), self._tails(end), strict=True)
        table = [(a.cdf, between(a, b), b.sf) for a, b in pairs]
        states = _states(len(table), 3)
        return self._average(_total(table, states[brute.life(self.systems[rank], states) == 1]))

    def mass(self, *conditions):
        """The probability of the windows together with further conditions, each `(system, low, high)`."""
        windows = zip(self.systems, np.atleast_1d(self.low), np.atleast_1d(self.high), strict=True)
        events = [(system, just_under(low), high) for system, low, high in (*windows, *conditions)]
        cuts = np.unique([-np.inf, np.inf, *(x for _, *ends in events for x in ends)])
        table = [
            between(Tails(*(x[:-1] for x in at)), Tails(*(x[1:] for x in at))) for at in self._tails(cuts)
        ]
        states = _states(len(table), len(cuts) - 1)
        for system, start, end in events:
            gap = brute.life(system, states)
            states = states[(cuts[gap] >= start) & (cuts[gap + 1] <= end)]
        return self._average(_total(table, states))

    def cdf(self, y):
        return self.mass_within(just_under(self.low), np.minimum(y, self.high)) / self.mass()

    def sf(self, y):
        return self.mass_within(np.maximum(y, just_under(self.low)), self.high) / self.mass()

    def quantile(self, levels, rank=0):
        """Of one rank in its own window. A negative level is the probability of the upper tail."""
        levels = np.asarray(levels, float)
        start, end = just_under(np.atleast_1d(self.low)[rank]), np.atleast_1d(self.high)[rank]
        wanted, is_upper = np.abs(levels) * self.mass_within(start, end, rank), levels < 0

        def is_past(y):
            y = np.clip(y, start, end)
            tail = self.mass_within(np.where(is_upper, y, start), np.where(is_upper, end, y), rank)
            return np.where(is_upper, tail <= wanted, tail >= wanted)

        return first_where(is_past, levels.shape)

    def _by_decider(self, table):
        """For each component, the weight of the states in which it alone is at y, and is Y."""
        states = _states(len(table), 3)
        states = states[((states == 1).sum(1) == 1) & (brute.life(self.systems[0], states) == 1)]
        found = [self._average(_total(table, states[states[:, j] == 1])) for j in range(len(table))]
        every = np.zeros((len(self.structure.owners), *found[0].shape))
        every[self.present] = found
        return every

    def densities(self, y):
        """The density of Y with each deciding component, on the first axis, before any window."""
        return self._by_decider([(at.cdf, at.density, at.sf) for at in self._tails(y)])

    def atoms(self, y):
        """The same for the mass at y. Ties go by a uniform number each, and t is the decider's."""
        parts = [self.structure.parts[self.structure.owners[j]] for j in self.present]
        sides = [
            (a.cdf, between(a, b) * FAMILIES[part.family].is_discrete, b.sf)
            for part, a, b in zip(parts, self._tails(just_under(y)), self._tails(y), strict=True)
        ]
        return sum(
            weight
            * self._by_decider([(under + t * at, at, over + (1 - t) * at) for under, at, over in sides])
            for t, weight in zip(*special.roots_sh_legendre(3), strict=True)  # exact up to 6 components
        )

    def likelihoods(self, y):
        """What `prob` means at one y, by deciding component: a mass at an atom, and else a density."""
        is_atom = self.structure.has_atoms and y == np.floor(y)
        return (self.atoms if is_atom else self.densities)(y) / self.mass()

    def joint_density(self, y):
        pairs = zip(self._tails(y[0]), self._tails(y[1]), strict=True)
        table = [(a.cdf, a.density, between(a, b), b.density, b.sf) for a, b in pairs]
        states = _states(len(table), 5)
        for system, label in zip(self.systems, (1, 3), strict=True):
            states = states[((states == label).sum(1) == 1) & (brute.life(system, states) == label)]
        return self._average(_total(table, states)) / self.mass()

    @functools.cached_property
    def quadrature(self):
        """Nodes y, and their probabilities by deciding component. The error shows in their sum."""
        knots = self.quantile([*_PANEL_TAILS, *-_PANEL_TAILS])
        first, last = knots.min(), knots.max()
        counts = np.arange(300.0 if len(self.z) <= 2 else 30.0) if self.structure.has_atoms else np.zeros(0)
        counts = counts[(counts >= first) & (counts <= last)]
        kinks = map(marginal.kinks, self.structure.parts, self.values)
        knots = np.unique(np.clip(np.concatenate([knots, counts, *kinks]), first, last))
        widths = np.diff(knots)[:, None]
        y, weights = (knots[:-1, None] + widths * NODES).ravel(), (widths * WEIGHTS).ravel()
        y, weights = y[np.abs(y) > NEAREST], weights[np.abs(y) > NEAREST]
        masses = np.concatenate([self.densities(y) * weights, self.atoms(counts)], 1)
        return np.concatenate([y, counts]), masses / self.mass()
