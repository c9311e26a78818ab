"""The oracle for Y together with its deciding component, each of whose parts keeps its relative accuracy."""

import functools

import numpy as np

from generated import marginal
from generated.families import FAMILIES
from generated.marginal import NEAREST, first_where, just_under
from generated.reference import NODES, WEIGHTS, Reference

_TAILS = 10.0 ** -np.r_[0.3, 0.7, 1.5, 3, 5, 8, 12, 17, 24, 32, 45, 60, 80, 110, 150, 200]


class Decided(Reference):
    """A long shot's mass lies in its own far tail or in another's, so every part's quantiles are knots."""

    def __init__(self, structure, inputs, stride=1, quantiles=None):
        super().__init__(structure, inputs, 1)
        self.stride, self.chosen = stride, self.inputs.get("chosen", np.ones(len(structure.owners)))
        self.quantiles = self._find_quantiles() if quantiles is None else quantiles

    def _find_quantiles(self):
        def of(j, z):
            def is_past(y):
                cdf, sf, _ = (np.broadcast_to(x, (*y.shape, len(self.z)))[..., z] for x in self._tails(y)[j])
                return np.stack([cdf[0] >= _TAILS, sf[1] <= _TAILS])

            return first_where(is_past, (2, len(_TAILS))).ravel()

        return np.concatenate([of(j, z) for j in range(len(self.present)) for z in range(len(self.z))])

    def moved(self, **changes):
        return Decided(self.structure, self.inputs | changes, self.stride, self.quantiles)

    def coarser(self):
        return Decided(self.structure, self.inputs, 2, self.quantiles)

    def _by_decider(self, table):
        every = super()._by_decider(table)
        return every * self.chosen.reshape(-1, *(1,) * (every.ndim - 1))

    def pieces(self, start, end):
        """Nodes in (start, end], and their masses by deciding component."""
        counts = np.arange(300.0 * self.structure.has_atoms)
        counts = counts[(counts > start) & (counts <= end)]
        kinks = map(marginal.kinks, self.structure.parts, self.values)
        knots = np.concatenate([self.quantiles, counts, *kinks, [start, end]])
        knots = np.unique(np.clip(knots, max(start, -marginal.FARTHEST), min(end, marginal.FARTHEST)))
        widths = np.diff(knots)[:, None]
        y = (knots[:-1, None] + widths * NODES[:: self.stride]).ravel()
        weights = (widths * WEIGHTS[:: self.stride] * self.stride).ravel() * (start < end)
        y, weights = y[np.abs(y) > NEAREST], weights[np.abs(y) > NEAREST]
        masses = np.concatenate([np.nan_to_num(self.densities(y)) * weights, self.atoms(counts)], 1)
        return np.concatenate([y, counts]), masses

    @functools.cached_property
    def in_window(self):
        return self.pieces(just_under(self.low), self.high)

    def left_out(self):
        """A bound on the mass that the nodes miss: nearest to 0, past the farthest, and past the counts."""
        bounds = 0.0
        ends = [
            (-np.inf, -marginal.FARTHEST),
            (marginal.FARTHEST, np.inf),
            (-NEAREST, -1e-300),
            (1e-300, NEAREST),
        ]
        ends += [(299.5, np.inf)] * any(FAMILIES[part.family].is_discrete for part in self.structure.parts)
        whole = Reference(self.structure, self.inputs)
        for start, end in ends:
            if max(start, self.low) < min(end, self.high):
                bounds += whole.mass_within(max(start, self.low), min(end, self.high))
        return bounds

    def mass_within(self, start, end, rank=0):
        return np.vectorize(lambda *ends: self.pieces(*ends)[1].sum(), otypes=[float])(start, end)

    def mass(self, *conditions):
        """Any further condition is on Y itself."""
        if not conditions:
            return self.in_window[1].sum()
        ((_, low, high),) = conditions
        return self.mass_within(just_under(max(low, self.low)), min(high, self.high))

    def quantile(self, levels, rank=0):
        """Only the nearest node, which serves to choose a point."""
        y, masses = self.quadrature
        order = np.argsort(y)
        return y[order][np.minimum(np.searchsorted(np.cumsum(masses.sum(0)[order]), levels), len(y) - 1)]

    @property
    def quadrature(self):
        return self.in_window[0], self.in_window[1] / self.mass()


def reference_for(structure, inputs):
    return (Reference if structure.index == "none" else Decided)(structure, inputs)
