"""The interval in which each answer must lie.

Its width is the accuracy that docs/accuracy.md promises, plus the conditioning of the case: how far
the oracle's answer moves when each input moves by a few roundings.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import brute
from conformance import FALSE_ALARM
from generated.decided import Decided, reference_for
from generated.inputs import require
from generated.marginal import NEAREST

DRAWS = 4000
_ROUNDINGS = 8  # the manual's "within a few representable numbers"
_ACCURACY = {"float32": 1e-4, "float64": 1e-10}
_ACCURACY_OF_INTEGRALS = {"float32": 2e-4, "float64": 1e-7}  # over a factor, or over y
_ACCURACY_OF_CLASSES = {"float32": 5e-4, "float64": 1e-7}  # of a user's own, by docs/custom.md
_WORST_CONDITIONING = 0.01  # a case that rounding moves by more would prove too little
_LEVELS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])


@dataclass(frozen=True)
class Expected:
    """`least <= summarise(answer) <= most`, elementwise."""

    least: np.ndarray
    most: np.ndarray
    summarise: Callable = lambda answer: np.asarray(answer, float)

    def admits(self, answer):
        found = self.summarise(answer)
        return found.shape == self.least.shape and bool(((self.least <= found) & (found <= self.most)).all())

    def describe(self, answer):
        rows = {"found": self.summarise(answer), "least": self.least, "most": self.most}
        return "".join(f"\n  {name:5} {x.tolist()}" for name, x in rows.items())


def _around(value, allowed, *summarise):
    return Expected(np.asarray(value - allowed), np.asarray(value + allowed), *summarise)


def _point_value(reference):
    """For the queries that need no integral over y. A cdf stands for a quantile, at its own answer."""
    s, y = reference.structure, reference.inputs.get("point")
    match s.query:
        case "log_mass":
            return np.log(reference.mass())
        case "log_survival":
            return np.log(reference.sf(y))
        case "log_prob":
            return np.log(reference.joint_density(y) if s.rule == "joint" else reference.likelihoods(y).sum())
        case "log_prob_by_index":
            return np.log(reference.likelihoods(y)[int(reference.inputs["index"])])
    return reference.cdf(y)


class _Judge:
    def __init__(self, structure, inputs):
        self.s, self.inputs, self.reference = structure, inputs, reference_for(structure, inputs)
        self.eps = float(np.finfo(structure.dtype).eps)
        promised = _ACCURACY if structure.factor == structure.index == "none" else _ACCURACY_OF_INTEGRALS
        self.accuracy = (_ACCURACY_OF_CLASSES if structure.has_users_class else promised)[structure.dtype]
        self.depth = max(1, -np.log(self.reference.mass()))
        # An answer in a window is a difference from the log mass, and takes on that log's rounding.
        self.rounding = 4 * _ROUNDINGS * self.eps * self.depth

    def real_inputs(self):
        """Each `(name, index)` that can move a little. A bound on an atom is exact, and cannot."""
        for name, array in self.inputs.items():
            for index, x in np.ndenumerate(array):
                is_on_atom = self.s.has_atoms and name in ("low", "high", "point") and x == np.floor(x)
                if array.dtype.kind == "f" and np.isfinite(x) and x != 0 and not is_on_atom:
                    yield name, index

    def scaled(self, reference, name, index, step):
        moved = reference.inputs[name].copy()
        moved[index] *= 1 + step
        return reference.moved(**{name: moved})

    def conditioning(self, function, eps=None):
        """How far rounding the inputs can move `function(reference)`, plus the factor's grid's error."""
        value = function(self.reference)
        spread = np.abs(function(self.reference.coarser()) - value)
        require(spread <= self.accuracy)
        for name, index in self.real_inputs():
            step = _ROUNDINGS * (eps or float(np.finfo(self.inputs[name].dtype).eps))
            spread = spread + np.abs(function(self.scaled(self.reference, name, index, step)) - value)
        require(spread < _WORST_CONDITIONING)
        return spread

    def nearby(self, y, side):
        """An answer may be rounded too."""
        return y + side * np.maximum(_ROUNDINGS * self.eps * np.abs(y), NEAREST)

    def level_error(self, points):
        """The most by which the cdf may be off, near these points."""
        conditioning = self.conditioning(lambda reference: reference.cdf(points)).max()
        return self.accuracy + self.rounding + conditioning

    def point(self):
        value = _point_value(self.reference)
        require(np.isfinite(value) & (value > -600))
        size = max(1, abs(value)) if self.s.index == "none" else 2
        return _around(value, self.accuracy * size + self.rounding + self.conditioning(_point_value))

    def quantile(self):
        level = float(self.inputs["level"])
        y = self.reference.quantile([level])
        require(np.abs(y) < 1 / NEAREST)
        error = self.level_error(y)
        require(error < min(level, 1 - level) / 2)
        least, most = self.reference.quantile([level - error, level + error])
        return Expected(np.asarray(self.nearby(least, -1)), np.asarray(self.nearby(most, 1)))

    def integrals(self):
        """The oracle's quadrature, and the error in probability that an integral over y may have."""
        y, masses = self.reference.quadrature
        own_error = abs(masses.sum() - 1)
        require(own_error < _ACCURACY_OF_INTEGRALS["float64"])
        points = self.reference.quantile(_LEVELS)
        smooth = points[points != np.floor(points)]
        # The nodes in y are rounded as well.
        blur = self.reference.cdf(self.nearby(smooth, 1)) - self.reference.cdf(self.nearby(smooth, -1))
        error = (
            _ACCURACY_OF_INTEGRALS[self.s.dtype] + own_error + self.level_error(points) + blur.max(initial=0)
        )
        require(error < _WORST_CONDITIONING)
        return y, masses, error

    def moment(self):
        y, masses, error = self.integrals()
        weights = masses.sum(0) / masses.sum()
        mean = weights @ y
        variance = weights @ (y - mean) ** 2
        require(NEAREST < variance < 1 / NEAREST)
        # An error in the cdf moves a moment by that error times the range, which is some deviations wide.
        shift = 4 * error * np.sqrt(variance) + _ROUNDINGS * self.eps * abs(mean)
        if self.s.query == "mean":
            return _around(mean, shift)
        return _around(variance, 4 * shift * np.sqrt(variance) + shift**2)

    def index_probs(self):
        """By relative error too, where the oracle can give that."""
        _, masses, error = self.integrals()
        if self.s.factor not in ("none", "regime"):
            return _around(masses.sum(1), error)
        self.reference = Decided(self.s, self.inputs)
        least = np.finfo(self.s.dtype).tiny ** 0.5 + 1e9 * self.reference.left_out() / self.reference.mass()

        def logs(reference):
            return np.log(reference.quadrature[1].sum(1) + least)

        self.accuracy = max(self.accuracy, _ACCURACY_OF_INTEGRALS[self.s.dtype])
        relative = (
            self.accuracy + _ROUNDINGS * self.eps * np.abs(logs(self.reference)) + self.conditioning(logs)
        )
        return (
            _around(masses.sum(1), error)
            if least > 1
            else _around(
                self.reference.quadrature[1].sum(1),
                np.minimum(relative * np.exp(logs(self.reference)), error),
            )
        )

    def counts(self, least, most, summarise):
        """Binomial counts among the draws, whose probabilities lie from `least` to `most`."""
        alarm = FALSE_ALARM / (2 * len(least))
        least, most = np.clip(least, 0, 1), np.clip(most, 0, 1)
        return Expected(stats.binom.ppf(alarm, DRAWS, least), stats.binom.isf(alarm, DRAWS, most), summarise)

    def shares_under(self, events):
        """Bounds on P(life <= point), given the windows, for each `(system, point)`."""

        def shares(reference, side):
            masses = [reference.mass((system, -np.inf, self.nearby(y, side))) for system, y in events]
            return np.array(masses) / reference.mass()

        require([abs(y) < 1 / NEAREST for _, y in events])
        error = self.accuracy + self.rounding + self.conditioning(lambda reference: shares(reference, 1))
        return shares(self.reference, -1) - error, shares(self.reference, 1) + error

    def thresholds(self, rank=0):
        """Where to count draws: at quantiles, but clear of the atoms."""
        y = self.reference.quantile(_LEVELS, rank)
        return np.where(self.s.has_atoms & (y == np.floor(y)), y + 1 / 64, y)

    def is_outside(self, y):
        return ~((y >= self.inputs["low"]) & (y <= self.inputs["high"]) & np.isfinite(y))

    def draws(self):
        points = np.array([self.thresholds(rank) for rank in range(len(self.reference.systems))])
        pairs = zip(self.reference.systems, points, strict=True)
        least, most = self.shares_under([(system, y) for system, row in pairs for y in row])

        def summarise(y):
            by_rank = y.reshape(DRAWS, len(points))
            faults = self.is_outside(y).sum() + (np.diff(by_rank) < 0).sum()
            return np.append((by_rank[..., None] <= points).sum(0), faults)

        return self.counts(np.append(least, 0), np.append(most, 0), summarise)

    def components(self):
        reference, present = self.reference, self.reference.present
        (system,), points = reference.systems, self.thresholds()[1::2]
        # In `brute`, a position is the system of that component alone.
        least, most = self.shares_under([(x, y) for x in (system, *range(len(present))) for y in points])
        _, masses, error = self.integrals()
        blame = masses.sum(1)

        def summarise(answer):
            y, x, index = answer
            is_wrong = self.is_outside(y) | (brute.life(system, x[:, present]) != y)
            is_wrong |= (x[np.arange(DRAWS), index] != y) | ~np.isfinite(x[:, present]).all(1)
            is_wrong |= ~np.isnan(np.delete(x, present, 1)).all(1)
            under = (np.column_stack([y, x[:, present]])[..., None] <= points).sum(0)
            return np.concatenate([under.ravel(), np.bincount(index, minlength=len(blame)), [is_wrong.sum()]])

        return self.counts(np.r_[least, blame - error, 0], np.r_[most, blame + error, 0], summarise)

    def expectation(self):
        """Of each component's being under a point, which makes the mean a binomial count."""
        point, present = float(self.inputs["point"]), self.reference.present
        bounds = np.full((2, len(self.s.owners)), float(point >= 0))  # an absent component is 0
        point += (
            (self.s.has_atoms and point == np.floor(point)) * 2 * _ROUNDINGS * self.eps * max(1, abs(point))
        )
        bounds[:, present] = self.shares_under([(j, point) for j in range(len(present))])
        return self.counts(*bounds, lambda mean: np.round(np.asarray(mean, float) * DRAWS))

    def slope(self, reference, name, index, noise):
        """The derivative with respect to an input's log, and its error, at the best of a few steps."""

        def by_step(step):
            far_left, left, right, far_right = (
                _point_value(self.scaled(reference, name, index, step * x)) for x in (-1, -0.5, 0.5, 1)
            )
            wide, close = (far_right - far_left) / (2 * step), (right - left) / step
            # Second differences go as the square of the step, unless a kink lies between the points.
            bend = abs(far_right + far_left - 2 * middle - 4 * (right + left - 2 * middle)) / step
            return (4 * close - wide) / 3, abs(wide - close) + bend + 4 * noise / step

        middle = _point_value(reference)
        found = np.array([by_step(step) for step in (1e-3, 1e-5, 1e-7)])
        return found[np.argmin(np.nan_to_num(found[:, 1], nan=np.inf))]

    def gradient(self):
        """Compares x df/dx for each input x, which gives all the inputs one unit."""
        unit = 1.0
        if self.s.query == "quantile":
            # Its derivative is that of the cdf at the quantile, over minus the density.
            y = self.reference.quantile([float(self.inputs["level"])])[0]
            require(NEAREST < abs(y) < 1 / NEAREST)
            unit = -self.reference.likelihoods(y).sum()
            self.inputs = self.inputs | {"point": np.dtype(self.s.dtype).type(y)}
            self.reference = self.reference.moved(point=y)
        value, judged = _point_value(self.reference), [*self.real_inputs()]
        require(np.isfinite(value) & (value > -600) & np.isfinite(unit) & (unit != 0))
        size = max(self.depth, abs(value))
        noise = self.conditioning(_point_value, np.finfo(float).eps) + 1e-14 * size
        slopes, errors = np.reshape([self.slope(self.reference, *x, noise) for x in judged], (-1, 2)).T
        require(errors < 1e-3 * (1 + np.abs(slopes)))
        relative = self.accuracy * size + self.rounding + self.conditioning(_point_value)
        # A slope is a sum of terms that may cancel, and that are as large as the largest slopes.
        allowed = errors + 4 * relative * (1 + np.abs(slopes)) + self.rounding * np.abs(slopes).sum()
        constant = tuple(f"{place}." for place, part in enumerate(self.s.parts) if part.is_constant)
        ignored = (*constant, "level", "point") if self.s.query == "quantile" else constant
        kept = [i for i, (name, _) in enumerate(judged) if not name.startswith(ignored)]

        def summarise(gradient):
            found = [float(gradient[name][i]) * float(self.inputs[name][i]) * unit for name, i in judged_kept]
            return np.array([*found, sum((~np.isfinite(x)).sum() for x in gradient.values())], float)

        judged_kept = [judged[i] for i in kept]
        return _around(np.append(slopes[kept], 0), np.append(allowed[kept], 0), summarise)


def expect(structure, inputs):
    """Raises `Unusable` if the case is too ill-conditioned to prove anything."""
    judge = _Judge(structure, inputs)
    if structure.setting == "grad":
        return judge.gradient()
    by_query = {
        "quantile": judge.quantile,
        "table": judge.quantile,
        "mean": judge.moment,
        "variance": judge.moment,
        "index_probs": judge.index_probs,
        "draws": judge.draws,
        "components": judge.components,
        "expectation": judge.expectation,
    }
    return by_query.get(structure.query, judge.point)()
