"""The method of Morrison and Pinkney (2019): list every box of the event, and pick one by its volume."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._law.problem import Problem
from jaxtos._numerics.choice import choose, count_up_to, take, thresholds
from jaxtos._numerics.floats import finite_or, to_bits
from jaxtos._numerics.random import Level, Stream, threefry
from jaxtos._samplers import boxes

MOST_ROWS = 2_000_000


def count_rows(n: int, k: int) -> int:
    """All labellings, less those with k or more below and those with more than n - k above."""

    def at_least(count: int) -> int:
        return sum(math.comb(n, c) << (n - c) for c in range(count, n + 1))

    return 3**n - at_least(k) - at_least(n - k + 1)


@functools.lru_cache(maxsize=64)
def table(n: int, k: int) -> np.ndarray:
    """Grown a column at a time. Every partial row can be completed, so none is built in vain."""
    rows = np.zeros((1, 0), np.int8)
    below = above = np.zeros(1, np.int8)
    for _ in range(n):
        parent, choice = np.nonzero(np.stack([below < k - 1, np.ones(len(rows), bool), above < n - k], 1))
        label = (choice - 1).astype(np.int8)
        rows = np.column_stack([rows[parent], label])
        below, above = below[parent] + (label < 0), above[parent] + (label > 0)
    return np.frombuffer(rows.tobytes(), np.int8).reshape(-1, n)  # over bytes, it can never be made writeable


def _volumes(problem: Problem, columns: np.ndarray) -> Array:
    """Relative volumes, with the regions on the last axis."""
    cuts = problem.order.by_component(problem.cuts).mirrored(problem.order.is_mirrored)
    # Taking out each component's largest log first keeps the sums small, and their digits.
    logs = [cuts.below, cuts.inside, cuts.above]
    logs = [(x - finite_or(functools.reduce(jnp.maximum, logs), 0))[..., None] for x in logs]
    one_inside = (columns == 0).sum(0) == 1
    start = jnp.where(problem.is_point[..., None] & ~one_inside, -jnp.inf, jnp.zeros((), logs[0].dtype))
    total = sum(
        (boxes.by_label(labels, *options) for labels, *options in zip(columns, *logs, strict=True)), start
    )
    return jnp.exp(total - finite_or(total.max(-1, keepdims=True), 0))


def _labels(columns: np.ndarray, region: Array) -> Array:
    """Rows of the table, read from words of 15 two-bit labels: one look-up in place of 15."""
    shifts = 2 * (np.arange(len(columns), dtype=np.int32) % 15)
    packed = (columns.astype(np.int32) + 1) << shifts[:, None]
    words = [
        take(jnp.asarray(packed[i : i + 15].sum(0, dtype=np.int32)), region)
        for i in range(0, len(columns), 15)
    ]
    shifts = shifts.reshape(-1, *(1,) * region.ndim)
    word = jnp.where(np.arange(len(columns)).reshape(shifts.shape) < 15, words[0], words[-1])
    return (((word >> shifts) & 3) - 1).astype(np.int8)


def box_sampler(problem: Problem) -> boxes.BoxSampler:
    columns = table(problem.order.n, problem.order.k).T
    pick = choose(_volumes(problem, columns))
    return lambda stream, draws: _labels(
        columns, pick(*stream.pairs(draws, problem.batch, problem.low.dtype))
    )


def draw(stream: Stream, problem: Problem, count: int) -> Array:
    return boxes.draw(box_sampler(problem), stream, problem, count)


def draw_jointly(stream: Stream, problem: Problem, count: int) -> tuple[boxes.Draws, Array]:
    return boxes.draw_labelled(box_sampler(problem), stream, problem, count)


def transform(u: Array, problem: Problem, positions: np.ndarray) -> boxes.Draws:
    """The published map. `u` has the user's order on its first axis; `positions` gives the groups' order.

    The last coordinate picks the region and is then rescaled, to serve as a level too.
    """
    columns = table(problem.order.n, problem.order.k).T[positions]
    ends = thresholds(_volumes(problem, columns))
    last = jnp.minimum(u[-1], 1 - float(jnp.finfo(u.dtype).epsneg))
    region = jnp.minimum(count_up_to(ends, last), ends.shape[-1] - 1)
    start = jnp.where(region == 0, 0, take(ends, jnp.maximum(region - 1, 0)))
    rescaled = u.at[-1].set((last - start) / (take(ends, region) - start))[positions]
    levels = Level.of_tail(jnp.maximum(jnp.minimum(rescaled, 1 - rescaled), 2.0**-64), rescaled > 0.5)

    bits = to_bits(jnp.stack([u[0], u.sum(0)]).astype(np.float32)).astype(np.uint32)
    hashed, _ = threefry(jnp.zeros(2, np.uint32), *bits)  # with no key, a hash of the point breaks ties
    return boxes.fill(problem, _labels(columns, region), levels, hashed.astype(u.dtype) * 2.0**-32)
