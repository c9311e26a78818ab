"""The method of Morrison and Pinkney (2019): list every box of the event, and pick one by its volume.

A region is a box, written as a label for each component: -1 under the window, 0 in it, and 1 over it. There
are up to 3**n, so the method is for few components.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtos._batching.group import Group, concatenate
from jaxtos._jax.fusion import reduce_at_once
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._numerics.choice import choose, count_up_to, take, thresholds
from jaxtos._numerics.floats import finite_or, to_bits
from jaxtos._numerics.random import Level, threefry
from jaxtos._paths.path_sum import BoxSampler, Weights, pick
from jaxtos._rules.count import KthSmallest
from jaxtos._rules.independent import IndependentLaw
from jaxtos._samplers import boxes
from jaxtos._samplers.draws import Draws
from jaxtos._samplers.sampler import nanoseconds_for_components

MOST_ROWS = 2_000_000  # 40 MB of labels at most
_MOST_CHOSEN = 8  # components; with more, the volumes leave the cache and the gain over the pivot is gone

RankProblem = Problem[KthSmallest, tuple[Weights, ...]]


def static_rank(request: Request, what: str) -> int:
    """Returns k, counted from 1 at the minimum, or raises a ValueError that names the caller as `what`.

    The regions are those of one static rank of independent components, and no other request has them.
    """
    if (k := request.static_rank) is None:
        given = "a Dependent" if request.dependence else request.rule.noun
        raise ValueError(f'{what} cannot take {given}. Use sample or sample_components, with method="auto".')
    return k


def count_rows(n: int, k: int) -> int:
    """Returns the number of regions for the k-th smallest of n.

    That is all 3**n labellings, less those with k or more below and those with more than n - k above.
    """

    def at_least(count: int) -> int:
        return sum(math.comb(n, c) << (n - c) for c in range(count, n + 1))

    return 3**n - at_least(k) - at_least(n - k + 1)


def check_rows(n: int, k: int) -> None:
    """Raises a ValueError if the k-th smallest of n has more than `MOST_ROWS` regions."""
    rows = count_rows(n, k) if n <= 200 else None  # a longer count would be slow, and is at least 2**n - 1
    if rows is None or rows > MOST_ROWS:
        raise ValueError(
            f"n={n}, k={k} has {f'over 2**{n - 1}' if rows is None else f'{rows:,}'} regions, over the limit "
            f'of {MOST_ROWS:,} rows. Use method="pivot", which needs no table.'
        )


@functools.lru_cache(maxsize=64)
def table(n: int, k: int) -> np.ndarray:
    """Returns the regions of the k-th smallest of n, as read-only labels of shape [regions, n].

    It is grown a column at a time. Every partial row can be completed, so none is built in vain.
    """
    rows = np.zeros((1, 0), np.int8)
    below = above = np.zeros(1, np.int8)
    for _ in range(n):
        parent, choice = np.nonzero(np.stack([below < k - 1, np.ones(len(rows), bool), above < n - k], 1))
        label = (choice - 1).astype(np.int8)
        rows = np.column_stack([rows[parent], label])
        below, above = below[parent] + (label < 0), above[parent] + (label > 0)
    return np.frombuffer(rows.tobytes(), np.int8).reshape(-1, n)  # over bytes, it can never be made writeable


def _volumes(problem: RankProblem, columns: np.ndarray) -> Array:
    """Returns each region's probability over the greatest, as [*batch, regions], from their `columns`."""
    weights = concatenate([*map(Group.expand, problem.base.groups, problem.weights)])
    # Taking out each component's largest log first keeps the sums small, and their digits.
    logs = [weights.below, weights.pivot, weights.above]
    logs = [(x - finite_or(functools.reduce(jnp.maximum, logs), 0))[..., None] for x in logs]
    one_inside = (columns == 0).sum(0) == 1
    start = jnp.where(problem.is_point[..., None] & ~one_inside, -jnp.inf, jnp.zeros((), logs[0].dtype))
    total = sum((pick(labels + 1, own) for labels, *own in zip(columns, *logs, strict=True)), start)
    return jnp.exp(total - finite_or(reduce_at_once(lax.max, total, -np.inf, [total.ndim - 1])[..., None], 0))


def _box(columns: np.ndarray, region: Array) -> Array:
    """Returns the cells of the regions with these indices, as [n, *region.shape].

    They are read from words of 15 two-bit labels, which takes one look-up in place of 15.
    """
    shifts = 2 * (np.arange(len(columns), dtype=np.int32) % 15)
    packed = (columns.astype(np.int32) + 1) << shifts[:, None]
    tables = [packed[i : i + 15].sum(0, dtype=np.int32) for i in range(0, len(columns), 15)]
    words = [take(jnp.asarray(table), region) for table in tables]
    shifts = shifts.reshape(-1, *(1,) * region.ndim)
    word = jnp.where(np.arange(len(columns)).reshape(shifts.shape) < 15, words[0], words[-1])
    return ((word >> shifts) & 3).astype(np.int8)


class Regions(boxes.BoxMethod):
    def box_sampler(self, problem: RankProblem) -> BoxSampler:
        columns, batch = table(problem.base.n, problem.base.k).T, problem.batch_shape
        region = choose(_volumes(problem, columns))
        return lambda stream, draws: _box(columns, region(*stream.pairs(draws, batch, problem.low.dtype)))

    def work_space(self, request: Request) -> int:
        return 3 * request.n + count_rows(request.n, request.depth)

    def nanoseconds(self, request: Request, law: IndependentLaw, count: int) -> float:
        if law.n > _MOST_CHOSEN or (k := request.static_rank) is None:
            return math.inf
        # One search for the box saves a uniform for each component.
        one_draw = nanoseconds_for_components(law, count) - 3 * law.n
        return 3 * law.n * count_rows(law.n, k) + count * one_draw

    def check(self, request: Request) -> None:
        check_rows(request.n, static_rank(request, 'method="regions"'))


def transform(u: Array, problem: RankProblem, positions: np.ndarray) -> Draws:
    """Returns the `Draws` to which the published map takes the points u of the unit cube.

    u is [n, ...] in the user's order, and `positions` is `Request.positions()`. The components come back on a
    first axis, in the order of the groups. The last coordinate picks the region and is then rescaled, to
    serve as a level too.
    """
    columns = table(problem.base.n, problem.base.k).T[positions]
    ends = thresholds(_volumes(problem, columns))
    last = jnp.minimum(u[-1], 1 - float(jnp.finfo(u.dtype).epsneg))
    region = jnp.minimum(count_up_to(ends, last), ends.shape[-1] - 1)
    start = jnp.where(region == 0, 0, take(ends, jnp.maximum(region - 1, 0)))
    rescaled = u.at[-1].set((last - start) / (take(ends, region) - start))[positions]
    levels = Level.of_tail(jnp.maximum(jnp.minimum(rescaled, 1 - rescaled), 2.0**-64), rescaled > 0.5)

    bits = to_bits(jnp.stack([u[0], u.sum(0)]).astype(np.float32)).astype(np.uint32)
    hashed, _ = threefry(jnp.zeros(2, np.uint32), *bits)  # with no key, a hash of the point breaks ties
    return boxes.fill(problem, _box(columns, region), levels, hashed.astype(u.dtype) * 2.0**-32)
