"""A whole run as compiled code. It takes the steps of the driver's one loop, but an easy run pays for no later phase.

Inside a trace, the phases are loops in a row. Outside, each stage is a program, compiled only if a run gets that far.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import full_precision, when_any
from sfpjax._linalg import in_turn_if
from sfpjax._problem import first_point, standard_form
from sfpjax._proof import FIRST_ATTEMPT
from sfpjax._run._driver import Job, Run, advance, finish, judged, loop, start, tries_proof
from sfpjax._run._request import Request, delegated, first_phase, phases_of
from sfpjax._run._solution import Solution, Status
from sfpjax._run._stopping import RUNNING
from sfpjax._tracing import compiled
from sfpjax.methods._form import Phases, capabilities
from sfpjax.operators import Sparse

# Unoptimized code compiles seconds sooner, and runs hardly slower, up to these sizes of the data:
_SMALL = 2**15  # entries
_SMALL_BESIDE_A_FACTOR = 2**21  # entries, where LAPACK does most of the work
_SMALL_FACTORIZATION = 2**27  # entries times the order of the matrix that is factorized
_SMALL_START, _SMALL_SIDE = 2**18, 512  # the same for a method that starts with sparse factors
_NEVER = np.int32(2**31 - 1)


class Outcome(NamedTuple):
    """A solution, with what is needed to take its steps again."""

    solution: Solution
    answered_at: Array  # the step whose x it holds: the last, or for an infeasible run the best
    second_steps: Array  # as `Phases` counts them
    state: PyTree = None  # the last, if asked for


def run_whole(request: Request, *, keep_state: bool = False) -> Outcome:
    """The run as one program, as `jit`, `vmap` and `grad` need."""
    job, run = start(first_phase(request))
    if (phases := phases_of(request)) is None:
        run, second_steps = loop(job, run), jnp.int32(0)
    else:
        run, second_steps = _through_phases(phases, job, run, request.x0)
    answered_at = run.steps
    if run.search is not None:
        answered_at = jnp.where(run.status == Status.INFEASIBLE, run.search.step, run.steps)
    return Outcome(finish(job, run), answered_at, second_steps, run.state if keep_state else None)


def _through_phases(phases: Phases, job: Job, run: Run, x0: PyTree) -> tuple[Run, Array]:
    """Two rounds of one loop, so that the first method is compiled once: up to the handover, and after the return."""

    def one_round(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run, second_steps, until = carry
        run = _passes(job, run, until)

        def second_phase() -> tuple[Run, Array]:
            ended = _passes(*_hand_over(phases, job, run, x0))
            return ended._replace(state=phases.first_state(ended.state)), phases.second_steps(ended.state)

        if_due = when_any if capabilities(phases.second).factorizes == "never" else in_turn_if
        later, steps = if_due(run.status == RUNNING, second_phase, (run, second_steps))
        return later, steps, jnp.asarray(_NEVER)

    def goes_on(carry: tuple[Run, Array, Array]) -> Array:
        return (carry[2] != _NEVER) | unvmap_any(carry[0].status == RUNNING)

    first = run, jnp.int32(0), jnp.int32(phases.handover)
    return (one_round(first) if phases.one_way else lax.while_loop(goes_on, one_round, first))[:2]


class _Stage(NamedTuple):
    """Where a program left a run, and its solution in case that is the end."""

    run: Run
    solution: Solution

    @property
    def is_over(self) -> bool:
        return self.run.status.item() != RUNNING


def run_in_stages(request: Request) -> Solution:
    """The run for a caller outside any trace. Most end in the first stage, before the code for proofs is needed."""
    request = delegated(request)
    phases, first = phases_of(request), first_phase(request)
    can, levels = capabilities(first.method), _levels(first, phases is not None)
    if can.separation is None or (can.factorizes == "each step" and phases is None):
        return compiled(run_whole, level=None if can.separation is None else levels.factors)(request).solution

    until = np.int32(FIRST_ATTEMPT if phases is None else phases.handover)
    # This stage checks no certificate, so short sums in float64 have digits to spare.
    tree_sums = levels.first != 0 or jnp.finfo(request.dtype).bits < 64
    if can.factorizes == "each step":  # such steps are too costly to compile twice, with and without the proofs
        job, run = compiled(start, level=levels.initial, tree_sums=tree_sums)(first)
        steps = functools.partial(compiled(_stage, level=levels.first, tree_sums=tree_sums), may_prove=False)
        stage = steps(job, run, until, tried_at=np.int32(-1))
        while not stage.is_over and (now := np.int32(stage.run.steps)) < until:
            stage = compiled(_proof_alone, level=levels.initial)(job, stage.run)
            stage = stage if stage.is_over else steps(job, stage.run, until, tried_at=now)
    else:
        job, stage = compiled(_first_stage, level=levels.initial, tree_sums=tree_sums)(first, until)
    if phases is not None and not stage.is_over:
        if stage.run.steps.item() < until and not (can.gives_up and can.gives_up(stage.run.state)):
            stage = compiled(_stage, level=levels.first)(job, stage.run, until)
        if not stage.is_over:
            stage = _second_in_stages(phases, job._replace(params=None), stage.run, request.x0, levels)
    return stage.solution if stage.is_over else compiled(_stage)(job, stage.run, _NEVER).solution


def _second_in_stages(phases: Phases, job: Job, run: Run, x0: PyTree, levels: "_OptimizationLevels") -> _Stage:
    """Where compiling is most of the work, the code for proofs waits for a run that wants one."""
    level = levels.first if capabilities(phases.second).factorizes == "never" else levels.factors
    job, stage = compiled(_second_stage, level=level)(phases, job, run, x0, may_prove=level != 0)
    if not stage.is_over and (phases.one_way or not stage.run.state.handed_back):
        stage = compiled(_stage, level=level)(job, stage.run)
    return stage._replace(run=stage.run._replace(state=phases.first_state(stage.run.state)))


def _proof_alone(job: Job, run: Run) -> _Stage:
    return _Stage(run := judged(job, run, may_prove=True), finish(job, run))


def _first_stage(request: Request, until: ArrayLike) -> tuple[Job, _Stage]:
    job, run = start(request)
    return job, _stage(job, run, until, may_prove=False)


def _second_stage(phases: Phases, job: Job, run: Run, x0: PyTree, *, may_prove: bool) -> tuple[Job, _Stage]:
    job, run = _hand_over(phases, job, run, x0)
    return job, _stage(job, run, may_prove=may_prove)


def _stage(job: Job, run: Run, until: ArrayLike = _NEVER, **proofs: PyTree) -> _Stage:
    return _Stage(run := _passes(job, run, until, **proofs), finish(job, run))


def _passes(job: Job, run: Run, until: ArrayLike = _NEVER, *, may_prove: bool = True, tried_at: ArrayLike = -1) -> Run:
    """Advance until the step `until`, the end of a second phase, or (unless `may_prove`) an attempt at a proof.

    The attempt of the step `tried_at` has been made.
    """

    def goes_on(run: Run) -> Array:
        going = ~run.state.handed_back if isinstance(job.method, Phases) else run.steps < until
        if (gives_up := capabilities(job.method).gives_up) is not None:
            going &= ~gives_up(run.state)
        return going if may_prove else going & (~tries_proof(job, run) | (run.steps == tried_at))

    return loop(job, run, goes_on, functools.partial(advance, may_prove=may_prove))


@full_precision()
def _hand_over(phases: Phases, job: Job, run: Run, x0: PyTree) -> tuple[Job, Run]:
    method, params, state = phases.handed_over(run.state, job.problem, first_point(job.problem, x0))
    return job._replace(method=method, params=params), run._replace(state=state)


class _OptimizationLevels(NamedTuple):
    """The compiler's level of optimization for each kind of stage: 0 for none, 1 for some, and None for all."""

    initial: int | None  # the first method's steps before a try for a proof
    first: int | None  # its other steps before a handover
    factors: int  # steps that factorize


def _levels(first: Request, has_handover: bool) -> _OptimizationLevels:
    A = standard_form(first.problem).A
    entries = sum(map(np.size, jax.tree.leaves(first))) + sum(A.shape)  # x and Ax too, since A may store nothing
    factors = int(entries > _SMALL_BESIDE_A_FACTOR or entries * min(A.shape) > _SMALL_FACTORIZATION)
    level = 0 if entries <= _SMALL else None
    if not any(issubclass(kind, Sparse) for kind in A._structure().kinds):
        return _OptimizationLevels(level, level, factors)
    if has_handover and capabilities(first.method).factorizes == "each step":  # `initial` is for what runs only once
        return _OptimizationLevels(int(entries > _SMALL_START), int(factors or min(A.shape) > _SMALL_SIDE), factors)
    if has_handover and capabilities(first.method).factorizes == "once":
        return _OptimizationLevels(factors, factors, factors)
    # Sparse products wait for memory, so a few initial steps do not repay full optimization at any size.
    return _OptimizationLevels(1 if level is None else level, level, factors)
