"""One run that is timed, counted and recorded at once, so that all its figures describe the same iterates."""

import dataclasses
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._compare._counting import UncountableError, counting, with_marks
from sfpjax._host import one_blas_thread
from sfpjax._run import Job, Request, Run, Solution, advance, finish, loop, start
from sfpjax._tracing import cached_trace, factorizes_only_small, guard_lapack, on_host, outline, shapes_of
from sfpjax.methods._form import take_step


class Measurement(NamedTuple):
    """A solution on the host, with what it cost. `applications` is None if they cannot be counted."""

    solution: Solution
    applications: int | None
    seconds: float
    compile_seconds: float


def measure(request: Request, repeats: int, warm_up: bool) -> Measurement:
    """The best time of `repeats` runs. A program's first call is slow, so `warm_up` spends it on no steps."""
    arrays, rest, fill = outline(on_host(request))
    arrays = jax.block_until_ready(jax.device_put(arrays))

    def compile_run() -> tuple[Callable[[list[Array]], tuple[Solution, Array]], bool]:
        run = guard_lapack(lambda arrays: _run(fill(arrays)), arrays)
        return jax.jit(run).lower(arrays).compile(), factorizes_only_small(run, arrays)

    began = time.perf_counter()
    program, small = cached_trace((_run, rest, *shapes_of(arrays), *arrays[0].devices()), compile_run)
    compile_seconds = time.perf_counter() - began
    with one_blas_thread() if small else nullcontext():
        if warm_up:
            idle = dataclasses.replace(fill(arrays), max_steps=jnp.zeros_like(request.max_steps))
            jax.block_until_ready(program(outline(idle)[0]))
        seconds = np.inf
        for _ in range(repeats):
            began = time.perf_counter()
            result = jax.block_until_ready(program(arrays))
            seconds = min(seconds, time.perf_counter() - began)
    solution, applications = jax.device_get(result)
    return Measurement(solution, None if applications < 0 else int(applications), seconds, compile_seconds)


@dataclasses.dataclass(frozen=True)
class _MarkedSteps:
    """A method whose steps alone see the marked operators, so that no stopping test or proof is counted."""

    method: PyTree
    marked_params: PyTree

    def step(self, state: PyTree, params: PyTree) -> PyTree:
        return take_step(self.method, state, self.marked_params)

    def __getattr__(self, name: str) -> PyTree:
        return getattr(self.method, name)


def _run(request: Request) -> tuple[Solution, Array]:
    job, run = start(request)
    marked = job._replace(method=_MarkedSteps(job.method, with_marks(job.params, job.problem)))

    def counted_advance(job: Job, run: Run) -> Run:
        try:
            following, products = counting(lambda: advance(marked, run))
        except UncountableError:
            return advance(job, run)._replace(products=jnp.int32(-1))
        taken = jnp.where(following.steps > run.steps, products, 0)
        return following._replace(products=jax.tree.map(jnp.add, run.products, taken))

    run = loop(job, run._replace(products=jnp.int32(0)), advance=counted_advance)
    return finish(job, run), run.products  # type: ignore[return-value]
