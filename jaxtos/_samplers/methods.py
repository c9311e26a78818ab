"""The choice of method, and each method's limits. Only static facts count."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxtos._inputs.checks import where
from jaxtos._jax.staging import is_concrete
from jaxtos._law.order import KthSmallest, count_cells, is_block
from jaxtos._law.problem import Problem, Request
from jaxtos._law.recurrence import MOST_CELLS
from jaxtos._numerics.random import Stream
from jaxtos._samplers import direct, pivot, regions, rejection
from jaxtos._samplers.table import cells, inversion

SAMPLERS: dict[str, Callable[[Stream, Problem, int], Array]] = {
    "regions": regions.draw,
    "pivot": pivot.draw,
    "inversion": inversion.draw,
    "rejection": rejection.draw,
    "direct": direct.draw,  # chosen by "auto" alone
}
JOINT_SAMPLERS = {
    "regions": regions.draw_jointly,
    "pivot": pivot.draw_jointly,
    "rejection": rejection.draw_jointly,
}
METHODS = ("auto", "regions", "pivot", "inversion", "rejection")


# Seconds to compile beyond the quickest, which "auto" spreads over the calls that a program may get.
_COMPILING = {"regions": 0.0, "pivot": 0.0, "direct": 0.3, "inversion": 1.0}
_EXPECTED_CALLS = 200
_MOST_IN_REGIONS = 8  # with more components, its volumes leave the cache and its gain is gone


def check_rows(n: int, k: int) -> int:
    # There are at least 2**n - 1 rows, which spares the exact count for a huge n.
    rows = regions.count_rows(n, k) if n <= 200 else None
    if rows is None or rows > regions.MOST_ROWS:
        counted = f"over 2**{n - 1}" if rows is None else f"{rows:,}"
        raise ValueError(
            f"n={n}, k={k} has {counted} regions, over the limit of {regions.MOST_ROWS:,} rows. "
            'Use method="pivot", which needs no table.'
        )
    return rows


def _pivot_cells(n: int, k: int) -> int:
    return n * min(k, n - k + 1)


def work_space(method: str, request: Request) -> int:
    """Roughly how many values a method keeps for each batch element."""
    n, members = request.stacks.count, sum(group.size for group in request.stacks.groups)
    if method in ("inversion", "direct"):
        return members * (cells.COUNT if method == "inversion" else 4)
    return 3 * n + (regions.count_rows(n, request.k) if method == "regions" else _pivot_cells(n, request.k))


def check_limits(method: str, request: Request) -> None:
    n, k = request.stacks.count, request.k
    if method == "regions":
        check_rows(n, k)
    if method == "pivot" and (count := _pivot_cells(n, k)) > MOST_CELLS:
        raise ValueError(
            f'method="pivot" needs {count:,} cells for n={n}, k={k}, over the limit of {MOST_CELLS:,}. '
            'Pass iid components as tfd.Sample to `sample` with method="auto".'
        )


def check_volumes(request: Request) -> None:
    if (count := regions.count_rows(request.stacks.count, request.k) * math.prod(request.batch)) > MOST_CELLS:
        raise ValueError(
            f"transform needs {count:,} volumes for the batch shape {request.batch}, over the limit of "
            f"{MOST_CELLS:,}. Split the batch, or use sample_components."
        )


def check_rejection(problem: Problem, count: int) -> None:
    if is_concrete(problem.log_weight):
        log_mass = np.where(np.asarray(problem.is_point), -np.inf, np.asarray(problem.log_weight, float))
        if (faults := ~np.asarray(rejection.can_fill(log_mass, count, problem.order.n, problem.batch))).any():
            worst = log_mass[faults][0]
            raise ValueError(
                f'method="rejection" cannot fill {count:,} draws from a window of mass {math.exp(worst):.3g} '
                f'(log mass {worst:.6g}){where(faults)}. Use method="auto", '
                "whose cost does not depend on the mass."
            )


def choose(order: KthSmallest, batch: tuple[int, ...], count: int) -> str:
    """The method of least estimated time, compiling included.

    The constants are nanoseconds, fitted to the "auto" benchmark on one CPU. Only their ratios matter.
    """
    size = max(math.prod(batch), 1)
    if not order.is_searched and not order.has_atoms:  # one closed form: a table has nothing to save
        return "pivot"
    one_draw, one_cdf = 0.0, 2.4 * count_cells(order.groups, order.depth)
    selection = 30 if order.depth > 16 else 0  # a deep rank is found by bisection
    for group in order.groups:
        member = group.members
        is_looked_up = member.has_atoms and (not member.is_searched or (member.is_whole and count >= 128))
        inverse = 60 if is_looked_up else 5000 if member.is_searched else 20
        one_draw += group.size * group.copies * (inverse + selection)
        one_cdf += group.size * (800 if member.is_searched else 90)
        if is_block(group):  # incomplete beta functions: one if the group is alone, else one for each count
            one_cdf += 1500 * group.size * (1 if group.copies == order.n else min(order.depth, group.copies))
    times = {
        "pivot": 6 * _pivot_cells(order.n, order.k) + count * one_draw,
        "inversion": 15_000 * one_cdf + count * 6,
        "direct": count * 25 * one_cdf,
    }
    if order.n <= _MOST_IN_REGIONS:  # one search for the box saves a uniform for each component
        times["regions"] = 3 * order.n * regions.count_rows(order.n, order.k) + count * (
            one_draw - 3 * order.n
        )
    if order.has_atoms:  # a cell with several atoms in it is solved draw by draw
        times["inversion"] += count * one_cdf * (0.01 if order.is_whole else 20)
    if _pivot_cells(order.n, order.k) > MOST_CELLS:
        del times["pivot"]
    return min(times, key=lambda method: size * times[method] + 1e9 * _COMPILING[method] / _EXPECTED_CALLS)
