"""Brute force over SciPy's laws. Nothing here uses jaxtos. A system is a position, or (k, members)."""

import itertools

import numpy as np
from scipy import integrate, special, stats


def life(system, x):
    """For the parts' lives on the last axis."""
    if not isinstance(system, tuple):
        return x[..., system]
    k, members = system
    return np.sort([life(member, x) for member in members], 0)[k - 1 if k > 0 else k]


def _patterns(n, count):
    return np.array([*itertools.product(range(count), repeat=n)])


def _weights(table, patterns):
    return np.asarray(table)[np.arange(len(table)), patterns].prod(1)


def _between(law, start, end):
    return law.cdf(end) - law.cdf(start) if law.cdf(start) < 0.5 else law.sf(start) - law.sf(end)


def mass(laws, systems, lows, highs, points=()):
    """Each system's life lies in its window, or has a density at it if its place is in `points`.

    The laws are continuous. Gap i between the bounds has the label 2 i, and bound i the label 2 i + 1.
    """
    cuts = sorted({float(x) for x in (*lows, *highs) if np.isfinite(x)})
    ends = [-np.inf, *cuts, np.inf]
    table = np.zeros((len(laws), 2 * len(cuts) + 1))
    table[:, ::2] = [[_between(law, *pair) for pair in itertools.pairwise(ends)] for law in laws]
    labels = [*range(0, table.shape[1], 2)]
    for place in points:
        labels.append(label := 2 * cuts.index(lows[place]) + 1)
        table[:, label] = [law.pdf(lows[place]) for law in laws]
    x = np.array(labels)[_patterns(len(laws), len(labels))]
    holds = (x % 2).sum(1) == len(points)
    for system, low, high in zip(systems, lows, highs, strict=True):
        y = life(system, x)
        holds &= (2 * ends.index(float(low)) - 1 <= y) & (y <= 2 * ends.index(float(high)) - 1)
    return _weights(table, x[holds]).sum()


def window_mass(laws, system, low, high):
    return mass(laws, [system], [low], [high])


def density_by_part(laws, system, y):
    x = _patterns(len(laws), 3)
    x = x[((x == 1).sum(1) == 1) & (life(system, x) == 1)]
    table = [[law.cdf(y), law.pdf(y), law.sf(y)] for law in laws]
    return np.bincount((x == 1).argmax(1), _weights(table, x), len(laws))


def blame(laws, system, low, high):
    parts = integrate.quad_vec(lambda y: density_by_part(laws, system, y), low, high, epsrel=1e-9)[0]
    return parts / parts.sum()


def outcomes(probs):
    """Every outcome of parts that take the values 0, 1, ... with these probabilities, and its own."""
    x = _patterns(*np.shape(probs))
    return x, _weights(probs, x)


def tie_blame(system, x):
    """For each outcome, the chance that each part decides it, over every order of the ties."""
    n = x.shape[1]
    orders = np.array([*itertools.permutations(range(n))]) / n
    spread = x[:, None] + orders
    return (spread == life(system, spread)[..., None]).mean(1)


def random_system(rng, n, depth=3):
    """Its gates share parts, and one another."""
    pool = [*range(n)]
    for _ in range(depth + 1):
        chosen = rng.choice(len(pool), rng.integers(2, 5))
        members = [pool[i] for i in chosen] + pool[n:][-1:]
        pool.append((int(rng.choice([-1, 1]) * rng.integers(1, len(members) + 1)), members))
    return pool[-1]


def copula_terms(cdfs, sfs, loadings, z):
    """The law of the count under a point, given each z on the last axis, from the parts' tails there."""
    counts = np.zeros((len(cdfs) + 1, len(z)))
    counts[0] = 1
    scores = np.where(np.less(cdfs, 0.5), special.ndtri(cdfs), -special.ndtri(sfs))
    for score, b in zip(scores, np.broadcast_to(loadings, len(cdfs)), strict=True):
        t = (score - b * z) / np.sqrt(1 - b * b)
        counts = counts * special.ndtr(-t) + np.roll(counts, 1, 0) * special.ndtr(t)
    return counts


def copula_cdf(laws, loadings, k, y):
    """By the trapezoid rule on a fine grid, which is exact to rounding for a smooth integrand."""
    z = np.linspace(-38, 38, 7601)
    counts = copula_terms([law.cdf(y) for law in laws], [law.sf(y) for law in laws], loadings, z)
    return (stats.norm.pdf(z) * counts[k:].sum(0)).sum() * 0.01
