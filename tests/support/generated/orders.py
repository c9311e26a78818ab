"""Finishing orders from a seed, each checked against sums on a fine grid of SciPy's cdfs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

from conformance import assert_counts
from generated.trial import Mismatch
from jaxtos import JointOrderStatistics

# Each takes two positive parameters. Between them they have kinks, moving ends, poles and heavy tails.
FAMILIES = {
    "normal": (tfd.Normal, stats.norm),
    "gumbel": (tfd.Gumbel, stats.gumbel_r),
    "laplace": (tfd.Laplace, stats.laplace),
    "cauchy": (tfd.Cauchy, stats.cauchy),
    "narrow": (lambda a, b: tfd.Logistic(a, b / 100), lambda a, b: stats.logistic(a, b / 100)),
    "uniform": (lambda a, b: tfd.Uniform(a - b, a + b), lambda a, b: stats.uniform(a - b, 2 * b)),
    "weibull": (tfd.Weibull, lambda a, b: stats.weibull_min(a, scale=b)),
    "lognormal": (lambda a, b: tfd.LogNormal(a - 1, b), lambda a, b: stats.lognorm(b, scale=np.exp(a - 1))),
    "gamma": (tfd.Gamma, lambda a, b: stats.gamma(a, scale=1 / b)),
}
WINDOWS = ("none", "wide", "points")
CASES, DRAWS = 4, 3000


def _grid(laws, bounds, size):
    """Each law's quantiles in both tails, with the ends of the supports and the bounds."""
    tails = special.ndtr(np.linspace(-9, 0, size))
    parts = [np.r_[law.ppf(tails), law.isf(tails), law.support()] for law in laws]
    return np.unique(np.concatenate([*parts, bounds, [-np.inf, np.inf]]))


def _on_grid(laws, order, rest, low, high, y):
    """The least of the ranks comes first. Each step of a cdf takes the mean of the chain at its two ends."""
    chain = np.prod([np.ones_like(y), *(law.cdf(np.minimum(y, cap)) for law, cap in rest)], 0)
    for law, start, end in zip([laws[i] for i in order], low, high, strict=True):
        if start == end:
            chain = law.pdf(start) * chain[np.searchsorted(y, start)] * (y >= start)
            continue
        cdf = law.cdf(y)
        steps = np.where(cdf[1:] < 0.5, np.diff(cdf), -np.diff(law.sf(y)))
        after_jump = np.where(np.isin(y[1:], low[low == high]), chain[:-1], chain[1:])
        inside = (start <= y[:-1]) & (y[1:] <= end)
        chain = np.r_[0, np.cumsum(inside * steps * (chain[:-1] + after_jump) / 2)]
    return chain[-1]


class _Mirrored:
    def __init__(self, law):
        self.cdf, self.sf, self.pdf = (lambda y, f=f: f(-y) for f in (law.sf, law.cdf, law.pdf))


def chance(laws, order, low, high, is_top, *, caps=None, size=2000):
    """That the laws at `order` are the greatest or the least, in rising order and within their windows.

    `caps` maps one of the others to a value that it must not pass, on the side toward the ranks.
    """
    low, high, caps = np.asarray(low, float), np.asarray(high, float), caps or {}
    y = _grid(laws, np.r_[low, high, [*caps.values()]], size)
    if not is_top:
        laws, order, low, high, y = [*map(_Mirrored, laws)], order[::-1], -high[::-1], -low[::-1], -y[::-1]
        caps = {i: -x for i, x in caps.items()}
    rest = [(law, caps.get(i, np.inf)) for i, law in enumerate(laws) if i not in order]
    with np.errstate(all="ignore"):
        halved = np.unique(np.r_[y, (y[1:-2] + y[2:-1]) / 2])
        coarse, fine = (_on_grid(laws, order, rest, low, high, x) for x in (y, halved))
    return fine + (fine - coarse) / 3  # Richardson's extrapolation


class Order:
    """One program, and some cases for it that differ in their values."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        n = self.n = int(rng.integers(2, 6))
        self.names = [*map(str, rng.choice(rng.choice([*FAMILIES], 2), n))]
        self.has_where, self.is_top = (bool(rng.random() < x) for x in (0.3, 0.5))
        r = self.r = int(rng.integers(1, n + 1 - self.has_where))
        self.dtype, self.windows = rng.choice(["float32", "float64"]), rng.choice(WINDOWS)
        self.parameters = rng.uniform(0.5, 2, (CASES, n, 2)).astype(self.dtype)
        self.present = rng.random((CASES, n)) < (0.7 if self.has_where else 2)
        # The order and its windows come from a draw, so that they are possible.
        values = np.array([[x.rvs(random_state=rng) for x in self.laws(own)] for own in self.parameters])
        self.present[
            np.arange(CASES)[:, None], rng.permuted(np.tile(np.arange(n), (CASES, 1)), axis=1)[:, :r]
        ] = True
        ranked = np.argsort(np.where(self.present, values, -np.inf if self.is_top else np.inf))
        self.order = ranked[:, -r:] if self.is_top else ranked[:, :r]
        widths = rng.choice([0.01, 0.3, 1, np.inf], (2, CASES, r)) * rng.uniform(0.5, 1, (2, CASES, r))
        is_point = (rng.random((CASES, r)) < 0.4) & (self.windows == "points")
        widths = np.where(is_point, 0, np.inf if self.windows == "none" else widths)
        y = np.take_along_axis(values, self.order, 1)
        self.bounds = (y + widths * [[[-1]], [[1]]]).astype(self.dtype).swapaxes(0, 1)

    @property
    def cases(self):
        return [*zip(self.parameters, self.bounds, self.order, self.present, strict=True)]

    @property
    def structure(self):
        ends = f"{'last' if self.is_top else 'first'} {self.r}"
        return " ".join([ends, "of", *self.names, self.dtype, self.windows, *["where"] * self.has_where])

    def laws(self, parameters):
        return [FAMILIES[name][1](*map(float, x)) for name, x in zip(self.names, parameters, strict=True)]

    def _law(self, parameters, bounds, order, present):
        parts = [FAMILIES[name][0](*x) for name, x in zip(self.names, parameters, strict=True)]
        ranks, bounds = (
            range(-self.r, 0) if self.is_top else range(1, self.r + 1),
            () if self.windows == "none" else bounds,
        )
        return JointOrderStatistics(
            parts, ranks, *bounds, index=order, where=present if self.has_where else None
        )

    def run(self):
        """For each case: the log mass, its gradients by the parameters and the bounds, and some draws."""

        def answers(key, *case):
            value, slopes = jax.value_and_grad(lambda *x: self._law(*x, *case[2:]).log_mass(), (0, 1))(
                *case[:2]
            )
            return value, slopes, self._law(*case).sample_components(key, DRAWS)

        with jax.enable_x64(self.dtype == "float64"):
            cases = jnp.asarray(self.parameters), jnp.asarray(self.bounds), self.order, self.present
            found = jax.device_get(
                jax.jit(jax.vmap(answers))(jax.random.split(jax.random.key(0), CASES), *cases)
            )
        return [[jax.tree.map(lambda x, i=i: x[i], found) for i in range(CASES)]]

    def _chance(self, case, parameters, bounds, caps=None, size=2000):
        places = np.cumsum(self.present[case]) - 1
        laws = [*itertools.compress(self.laws(parameters), self.present[case])]
        caps = {places[i]: x for i, x in (caps or {}).items()}
        return chance(laws, places[self.order[case]].tolist(), *bounds, self.is_top, caps=caps, size=size)

    def _judge_mass(self, case, log_mass, slopes):
        point = [x[case].astype(float) for x in (self.parameters, self.bounds)]
        if (point[1][0] == point[1][1]).any():
            return np.testing.assert_equal(log_mass, -np.inf)
        is_single = self.dtype == "float32"
        np.testing.assert_allclose(
            log_mass, np.log(self._chance(case, *point)), 0, 2e-4 if is_single else 1e-7
        )
        moves = [np.random.default_rng(case).normal(size=x.shape) for x in point]
        ends = [
            self._chance(case, *(x + step * y for x, y in zip(point, moves, strict=True)))
            for step in (1e-6, -1e-6)
        ]
        terms = np.concatenate([np.ravel(x * y) for x, y in zip(slopes, moves, strict=True)])
        error = (2e-3 if is_single else 1e-4) * (1 + np.abs(terms).max())
        return np.testing.assert_allclose(terms.sum(), np.log(ends[0] / ends[1]) / 2e-6, 0, error)

    def _judge_draws(self, case, y, x, index):
        point, order = [v[case].astype(float) for v in (self.parameters, self.bounds)], self.order[case]
        assert (
            (index == order).all() and (x[:, order] == y).all() and (np.isnan(x) != self.present[case]).all()
        )
        assert ((point[1][0] <= y) & (y <= point[1][1])).all()
        ranked = np.sort(x[:, self.present[case]])
        assert (y == (ranked[:, -self.r :] if self.is_top else ranked[:, : self.r])).all()
        whole = self._chance(case, *point, size=300)
        for i in np.flatnonzero(self.present[case]):
            if (x[:, i] == x[0, i]).all():
                assert (point[1][:, order == i] == x[0, i]).all()
                continue
            cut, others, bounds = float(np.median(x[:20, i])), x[20:, i], point[1].copy()
            bounds[1, order == i] = cut
            share = self._chance(case, point[0], bounds, {} if i in order else {i: cut}, size=300) / whole
            count = (others <= cut if i in order or self.is_top else others >= cut).sum()
            assert_counts([count], len(others), max(share - 1e-3, 0), min(share + 1e-3, 1))

    def judge(self, answers):
        """The mismatches among the answers that `run` gave."""
        found = []
        for case, (log_mass, slopes, draws) in enumerate(answers[0]):
            try:
                self._judge_mass(case, log_mass, slopes)
                self._judge_draws(case, *draws)
            except AssertionError as error:
                found.append(Mismatch(case, " ".join(str(error).split()) or "has draws that break its order"))
        return found
