"""A run of the default methods, leg by leg: the same steps as in one loop, but an easy run pays for no later leg.

Outside any trace each leg is a program, compiled only if a run gets that far. Inside, they are loops in a row.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import select, when_any
from sfpjax._problem import first_point
from sfpjax._proof import FIRST_LOOK
from sfpjax._run._driver import RUNNING, Job, Run, in_opening, start
from sfpjax._run._loop import Outcome, Progress, begin, loop, outcome, run_to_end
from sfpjax._run._request import Request
from sfpjax._tracing import compiled, one_at_a_time
from sfpjax.methods import AcceleratedCQ, Auto, GraphSplitting, InteriorPoint, Relay, relay_for
from sfpjax.operators import Sparse

# Unoptimized code saves seconds and loses little up to so many entries of the data. Where factorizations do most of
# the work, more will do, as long as their number times the factor's side is not too large.
_SMALL, _SMALL_BESIDE_A_FACTOR, _SMALL_TIMES_THE_SIDE = 2**15, 2**21, 2**27
_NEVER = np.int32(2**31 - 1)


def relay_of(request: Request) -> Relay | None:
    """How `Auto` hands this request's runs over; None for another method, or if it does not."""
    if type(request.method) is not Auto:
        return None
    relay = relay_for(request.problem, request.dtype)
    return relay if relay.at else None


def first_leg(request: Request, relay: Relay) -> Request:
    """The request for the first method alone."""
    return dataclasses.replace(request, method=relay.first, handover=relay.at)


def within(request: Request, steps: int) -> Request:
    """The request for a run of at most so many steps, without a handover that it cannot reach."""
    relay = relay_of(request)
    return first_leg(request, relay) if relay and steps < relay.at else request


@compiled
def run_whole(request: Request, history: str | None, length: int) -> Outcome:
    """One program for the whole run, as `jit`, `vmap` and `grad` need."""
    if (relay := relay_of(request)) is None:
        return run_to_end(*start(request), history, length)
    job, run = start(first_leg(request, relay))

    def two_legs(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        progress = loop(job, carry[0], history, lambda run: run.steps < carry[1])

        def detour() -> Progress:
            def handed_over() -> Progress:
                return _second_leg(job, progress, request.x0, relay.second, history, opening=False).back

            return lax.cond(progress.run.status == RUNNING, handed_over, lambda: progress)

        # In a batch, only the runs that need a factor get one, and only one at a time.
        return when_any(progress.run.status == RUNNING, lambda: one_at_a_time(detour), progress), jnp.asarray(_NEVER)

    def goes_on(carry: tuple[Progress, Array]) -> Array:
        return (carry[1] != _NEVER) | unvmap_any(carry[0].run.status == RUNNING)

    progress, _ = lax.while_loop(goes_on, two_legs, (begin(job, run, history, length), jnp.int32(relay.at)))
    return outcome(job, progress, history)


def run_in_stages(request: Request, history: str | None, length: int) -> Outcome:
    """The same run, for a caller outside any trace. The default methods mostly end within their opening."""
    if type(request.method) not in (Auto, GraphSplitting, AcceleratedCQ, InteriorPoint):
        return run_whole(request, history, length)
    entries = sum(np.size(leaf) for leaf in jax.tree.leaves(request))
    A = request.problem._standard().A
    beside_a_factor = int(entries > _SMALL_BESIDE_A_FACTOR or entries * min(A.shape) > _SMALL_TIMES_THE_SIDE)
    if type(request.method) is InteriorPoint:
        return compiled(_alone, level=beside_a_factor)(request, history, length)

    def is_running(progress: Progress) -> bool:
        return progress.run.status.item() == RUNNING

    relay, level = relay_of(request), 0 if entries <= _SMALL else None
    is_sparse = any(issubclass(kind, Sparse) for kind in A._structure().kinds)
    if is_sparse and relay is not None and type(relay.first) is GraphSplitting:
        level = beside_a_factor
    # Sparse products wait for memory, so a short opening does not repay full optimization at any size.
    opening_level = 1 if is_sparse and level is None else level
    first, until = (request, FIRST_LOOK) if relay is None else (first_leg(request, relay), relay.at)
    job, progress, result = compiled(_opening, level=opening_level)(first, history, length, until)
    # Even a run that is over at its start needs one pass, for its residual.
    if not is_running(progress) and request.max_steps > 0:
        return result
    if relay is not None and request.max_steps > 0:
        if progress.run.steps.item() < until:  # it is time to look for a proof
            progress, result = compiled(_rest, level=level)(job, progress, history, np.int32(until))
        if is_running(progress):
            progress, result = _second_in_stages(job, progress, request.x0, relay.second, history, beside_a_factor)
        if not is_running(progress):
            return result
    return compiled(_rest)(job, progress, history, _NEVER)[1]


def _alone(request: Request, history: str | None, length: int) -> Outcome:
    return run_to_end(*start(request), history, length)


def _opening(request: Request, history: str | None, length: int, until: int) -> tuple[Job, Progress, Outcome]:
    """The start, and the passes that need no code for proofs."""
    job, run = start(request)

    def goes_on(run: Run) -> Array:
        return (run.steps < until) & in_opening(job, run)

    progress = loop(job, begin(job, run, history, length), history, goes_on, opening=True)
    return job, progress, outcome(job, progress, history)


def _rest(job: Job, progress: Progress, history: str | None, until: ArrayLike) -> tuple[Progress, Outcome]:
    progress = loop(job, progress, history, lambda run: run.steps < until)
    return progress, outcome(job, progress, history)


class _Detour(NamedTuple):
    job: Job
    own: Progress  # with the second method's state
    back: Progress  # with the first method's again, and with the second's answer if that has ended the run
    result: Outcome


def _second_in_stages(
    job: Job, progress: Progress, x0: PyTree, method: InteriorPoint, history: str | None, level: int
) -> tuple[Progress, Outcome]:
    """Where compiling is most of the work, the code for proofs waits for a run that wants one."""
    second_leg = compiled(_second_leg, level=level)
    detour = second_leg(job._replace(params=None), progress, x0, method, history, opening=level == 0)
    run = jax.device_get(detour.own.run)
    if run.status == RUNNING and run.state.k <= run.state.spent_at:
        carry_on = compiled(_second_loop, level=level)
        detour = carry_on(detour.job, detour.own, progress.run.state, history, opening=False)
    return detour.back, detour.result


def _second_leg(
    job: Job, progress: Progress, x0: PyTree, method: InteriorPoint, history: str | None, *, opening: bool
) -> _Detour:
    first = progress.run.state
    with jax.default_matmul_precision("highest"):
        job = job._replace(method=method, params=method.prepare(job.problem))
        state = method.init(first_point(job.problem, x0), job.params)._replace(x=first.x)
    return _second_loop(job, progress._replace(run=progress.run._replace(state=state)), first, history, opening=opening)


def _second_loop(job: Job, progress: Progress, first: PyTree, history: str | None, *, opening: bool) -> _Detour:
    def goes_on(run: Run) -> Array:
        wants_proof = run.state.separating | (run.steps >= job.max_steps)
        return (run.state.k <= run.state.spent_at) & ~(wants_proof & opening)

    own = loop(job, progress, history, goes_on, opening=opening)
    run = own.run
    state = first._replace(x=select(run.status == RUNNING, first.x, run.state.x))
    back = own._replace(run=run._replace(state=state), detour=jnp.minimum(run.state.k, run.state.spent_at))
    return _Detour(job, own, back, outcome(job, back, history))
