"""Runs a sampler on a request: whole where that is known and small, else solving it chunk by chunk."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxtos._batching import batches
from jaxtos._jax.loops import compact_from_order
from jaxtos._jax.staging import is_concrete
from jaxtos._law.problem import Problem, Request, disconnect, reconnect, solve
from jaxtos._law.solving import check_cells, is_known, prepare
from jaxtos._numerics.random import Stream
from jaxtos._samplers import methods
from jaxtos._samplers.table import cells

_MANY_DRAWS = 512  # these take longer than the launch of a compact program does


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Static: `count` draws for each batch element. The results of `draw` end with the batch axes."""

    method: str
    draw: Callable[[Stream, Problem, int], Any]
    count: int

    @jax.jit(static_argnums=0)
    def _solve_and_draw(self, job: batches.Job) -> tuple[Any, Problem]:
        assert job.stream is not None
        problem = solve(job.request, cells.COUNT if self.method == "inversion" else 0)
        return self.draw(job.stream, problem, self.count), disconnect(problem).replace(cuts=())

    def is_chunked(self, request: Request) -> bool:
        width = methods.work_space(self.method, request)
        return self.method != "rejection" and batches.count_chunks(request, width) > 1

    def run(self, key: Array, source: Problem | Request) -> tuple[Any, Problem]:
        """The draws, with no derivative, and the problem, whose law has the derivatives of `source`."""
        with compact_from_order(int(self.count * math.prod(source.batch) < _MANY_DRAWS)):
            return self._run(key, source)

    def _run(self, key: Array, source: Problem | Request) -> tuple[Any, Problem]:
        if isinstance(source, Problem):
            return self.draw(Stream.of(key), lax.stop_gradient(source), self.count), source
        job = batches.Job(lax.stop_gradient(source), Stream.of(key).over(source.batch))
        width = methods.work_space(self.method, source)
        if self.method == "rejection":  # its limits are on the whole batch
            draws, verdicts = self._solve_and_draw(job)
        else:
            draws, verdicts = batches.in_chunks_under_vmap(self._solve_and_draw, job, width, self.count)
        return draws, reconnect(verdicts, source)

    def call(
        self,
        program: Callable[..., tuple[Any, Array]],
        key: Array,
        request: Request,
        *args: Any,
        **options: Any,
    ) -> Any:
        """`program(key, source, *args, sampling=self, **options)`, which also says where there is a law."""
        methods.check_limits(self.method, request)
        check_cells(request)
        source: Problem | Request = request
        if is_known(request) and not self.is_chunked(request):
            source = prepare(request)
            if self.method == "rejection":
                methods.check_rejection(source, self.count)
        results, is_sound = program(key, source, *args, sampling=self, **options)
        if (
            source is request
            and is_known(request)
            and not (is_concrete(is_sound) and np.asarray(is_sound).all())
        ):
            prepare(request)  # raises, with the cause
        return results
