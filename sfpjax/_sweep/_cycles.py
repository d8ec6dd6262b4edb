"""Whether the runs whose steps ran out were slow, at rest, or in a cycle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import full_precision, norm
from sfpjax._engine import Batch
from sfpjax._run import Job, Request, Solution, start, step
from sfpjax._sweep._runs import Runs, row
from sfpjax.sets import ROUND_OFF

_LONGEST = 64
_AT_REST = 1e-5  # of the residual: the most that x then moves in `_LONGEST` steps
_RETURNED = 1e-5  # of how far x went


class Replays(Runs):
    """Some of a batch's runs again, and a little further. Only a method's whole state tells where x goes next."""

    first: Batch
    numbers: np.ndarray

    @staticmethod
    def of(runs: Runs, numbers: np.ndarray) -> "Replays":
        base = dataclasses.replace(runs.base, records=0)
        return Replays(base, (), (), numbers.shape, False, runs, numbers.astype(np.int32))

    def request(self, number: Array) -> Request:
        # All take the same steps and need no judging, so `report` takes them.
        return dataclasses.replace(self.first.request(row(self.numbers, number)), max_steps=jnp.int32(0), records=0)

    def report(self, request: Request, job: Job, solution: Solution) -> dict[str, Array]:
        state = lax.fori_loop(0, self.base.max_steps, lambda _, state: step(job, state), start(request)[1].state)
        return {"status": solution.status.astype(np.int8), "steps": self.base.max_steps, "period": _period(job, state)}


def _period(job: Job, state: PyTree) -> Array:
    """The steps until x is back where it was: 1 at rest, and 0 if it moves on."""
    x = state.x
    with full_precision():
        residual = job.problem.residual(x)
    still = _AT_REST * residual + ROUND_OFF * float(jnp.finfo(residual.dtype).eps) * norm(x)

    def watch(count: Array, carry: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        state, furthest, period = carry
        state = step(job, state)
        away = norm(jax.tree.map(jnp.subtract, state.x, x))
        back = (period == 0) & (furthest > still) & (away <= _RETURNED * furthest)
        return state, jnp.maximum(furthest, away), jnp.where(back, count, period)

    counts = np.int32(1), np.int32(_LONGEST + 1)
    _, furthest, period = lax.fori_loop(*counts, watch, (state, jnp.zeros_like(norm(x)), jnp.int32(0)))
    return jnp.where(jnp.isfinite(furthest), jnp.where(furthest <= still, 1, period), 0).astype(np.int8)
