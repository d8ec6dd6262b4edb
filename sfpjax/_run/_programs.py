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
from sfpjax._problem import first_point, standard_form
from sfpjax._proof import FIRST_ATTEMPT
from sfpjax._run._driver import Job, Run, advance, finish, judged, loop, start, tries_proof
from sfpjax._run._request import Request, delegated, first_phase, phases_of
from sfpjax._run._solution import Solution, Status
from sfpjax._run._stopping import RUNNING
from sfpjax._tracing import compiled, one_at_a_time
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
        is_due, otherwise = run.status == RUNNING, (run, second_steps)

        def second_phase() -> tuple[Run, Array]:
            ended = _passes(*_hand_over(phases, job, run, x0))
            return ended._replace(state=phases.first_state(ended.state)), phases.second_steps(ended.state)

        def if_due() -> tuple[Run, Array]:
            """In a batch, only the runs that need a factor get one, and only one at a time."""
            if capabilities(phases.second).factorizes == "never":
                return second_phase()
            return one_at_a_time(lambda: lax.cond(is_due, second_phase, lambda: otherwise))

        later, steps = when_any(is_due, if_due, otherwise)
        return later, steps, jnp.asarray(_NEVER)

    def goes_on(carry: tuple[Run, Array, Array]) -> Array:
        return (carry[2] != _NEVER) | unvmap_any(carry[0].status == RUNNING)

    return lax.while_loop(goes_on, one_round, (run, jnp.int32(0), jnp.int32(phases.handover)))[:2]


class _Stage(NamedTuple):
    """Where a program left a run, and its solution in case that is the end."""

    job: Job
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
    if can.factorizes == "each step":
        job, run, _ = stage = _with_proofs_apart(first, until, levels, tree_sums)
    else:
        job, run, _ = stage = compiled(_first_stage, level=levels.initial, tree_sums=tree_sums)(first, until)
    if phases is not None and not stage.is_over:
        if run.steps.item() < until and not (can.gives_up and can.gives_up(run.state)):
            job, run, _ = stage = compiled(_stage, level=levels.first)(job, run, until)
        if not stage.is_over:
            stage = _second_in_stages(phases, job._replace(params=None), run, request.x0, levels)
            run = stage.run._replace(state=phases.first_state(stage.run.state))
    return stage.solution if stage.is_over else compiled(_stage)(job, run, _NEVER).solution


def _second_in_stages(phases: Phases, job: Job, run: Run, x0: PyTree, levels: "_OptimizationLevels") -> _Stage:
    """Where compiling is most of the work, the code for proofs waits for a run that wants one."""
    level = levels.first if capabilities(phases.second).factorizes == "never" else levels.factors
    stage = compiled(_second_stage, level=level)(phases, job, run, x0, may_prove=level != 0)
    if stage.is_over or stage.run.state.handed_back:
        return stage
    return compiled(_stage, level=level)(stage.job, stage.run)


def _with_proofs_apart(request: Request, until: ArrayLike, levels: "_OptimizationLevels", tree_sums: bool) -> _Stage:
    """For steps that are too costly to compile twice, with and without the code for proofs."""
    job, run = compiled(start, level=levels.initial, tree_sums=tree_sums)(request)
    tried_at = np.int32(-1)
    while True:
        run, solution = compiled(_steps_alone, level=levels.first, tree_sums=tree_sums)(job, run, until, tried_at)
        if run.status.item() == RUNNING and (tried_at := np.int32(run.steps)) < until:
            run, solution = compiled(_proof_alone, level=levels.initial)(job, run)
        if (stage := _Stage(job, run, solution)).is_over or run.steps.item() >= until:
            return stage


def _steps_alone(job: Job, run: Run, until: ArrayLike, tried_at: ArrayLike) -> tuple[Run, Solution]:
    def goes_on(run: Run) -> Array:
        return (run.steps < until) & (~tries_proof(job, run) | (run.steps == tried_at))

    return (run := loop(job, run, goes_on, functools.partial(advance, may_prove=False))), finish(job, run)


def _proof_alone(job: Job, run: Run) -> tuple[Run, Solution]:
    return (run := judged(job, run, may_prove=True)), finish(job, run)


def _first_stage(request: Request, until: ArrayLike) -> _Stage:
    return _stage(*start(request), until, may_prove=False)


def _second_stage(phases: Phases, job: Job, run: Run, x0: PyTree, *, may_prove: bool) -> _Stage:
    return _stage(*_hand_over(phases, job, run, x0), may_prove=may_prove)


def _stage(job: Job, run: Run, until: ArrayLike = _NEVER, *, may_prove: bool = True) -> _Stage:
    run = _passes(job, run, until, may_prove=may_prove)
    return _Stage(job, run, finish(job, run))


def _passes(job: Job, run: Run, until: ArrayLike = _NEVER, *, may_prove: bool = True) -> Run:
    """Advance until the step `until`, the end of a second phase, or (unless `may_prove`) an attempt at a proof."""

    def goes_on(run: Run) -> Array:
        going = ~run.state.handed_back if isinstance(job.method, Phases) else run.steps < until
        if (gives_up := capabilities(job.method).gives_up) is not None:
            going &= ~gives_up(run.state)
        return going if may_prove else going & ~tries_proof(job, run)

    return loop(job, run, goes_on, functools.partial(advance, may_prove=may_prove))


@full_precision()
def _hand_over(phases: Phases, job: Job, run: Run, x0: PyTree) -> tuple[Job, Run]:
    params, state = phases.handed_over(run.state, job.problem, first_point(job.problem, x0))
    return job._replace(method=phases, params=params), run._replace(state=state)


class _OptimizationLevels(NamedTuple):
    """The compiler's level of optimization for each kind of stage: 0 for none, 1 for some, and None for all."""

    initial: int | None  # the first method's steps before a try for a proof
    first: int | None  # its other steps before a handover
    factors: int  # steps that factorize


def _levels(first: Request, has_handover: bool) -> _OptimizationLevels:
    entries, A = sum(np.size(leaf) for leaf in jax.tree.leaves(first)), standard_form(first.problem).A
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
