"""One run, a pass at a time: the stopping rules and the status. `solve` and the batch engine share it."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._core import all_finite, inner, select, when_any
from sfpjax._problem import (
    AnyProblem,
    DefaultTolerance,
    Problem,
    first_point,
    prepare,
)
from sfpjax._proof import Certificate, Search, begin_search, continue_search, may_look, with_best
from sfpjax._run._request import RULES, UNWATCHED, Request, Stop
from sfpjax._run._solution import Solution, Status
from sfpjax._run._watch import Measure, Scene, Watch, ask, value_of, wanting
from sfpjax._tracing import Program, run_guarded
from sfpjax.methods import RelayParams, Wrapper, take_step

RUNNING = -1


class Job(NamedTuple):
    """What stays constant over a run."""

    problem: Problem
    method: PyTree
    params: PyTree
    tol: Array
    max_steps: Array
    stop: Stop
    default: DefaultTolerance | None = None  # judges in place of `tol`, which is then only its nominal value
    watch: Watch = UNWATCHED
    truth: PyTree = None
    wary: bool = False  # the step is a user's, and may not end, or may do harm, where no step is needed
    handover: int = 0


class Run(NamedTuple):
    """What changes over a run. `residual` is that of the last pass, for the rules that compute it."""

    state: PyTree
    steps: Array
    status: Array
    residual: Array | None
    search: Search | None = None  # for methods that can prove infeasibility
    previous: PyTree = None  # x before the last step, if a function asks for it


def start(request: Request) -> tuple[Job, Run]:
    """Prepare the method and put it at the start."""
    problem, method = prepare(request.problem, request.dtype), request.method
    x0 = first_point(problem, request.x0)
    tol, default = request.tol, None
    with jax.default_matmul_precision("highest"):
        if tol is None:
            default = DefaultTolerance(problem)
            tol = _in_units_of(request.stop, default.nominal)
        params = method.prepare(problem)
        state = method.init(x0, params)
    if not hasattr(state, "x"):
        raise TypeError(f"{type(method).__name__}.init must return a state whose field x is the answer.")
    job = Job(problem, method, params, tol, request.max_steps, request.stop, default, request.watch, request.truth)
    job = job._replace(
        wary=_is_users(method), handover=params.at if isinstance(params, RelayParams) else request.handover
    )
    no_steps = (job.max_steps <= 0) & (job.stop == "step")
    status = _first_of((~all_finite(x0) | _holds_nan(request.problem), Status.NONFINITE), (no_steps, Status.MAX_STEPS))
    residual = None if job.stop == "step" else jnp.zeros_like(tol)
    search = begin_search(problem, x0) if hasattr(method, "_aid") and job.stop in RULES[:2] else None
    state = _with_lasting_types(job, state)
    return job, Run(state, jnp.int32(0), status, residual, search, first_previous(job, state))


def _holds_nan(problem: AnyProblem) -> Array | bool:
    """Whether a set's data does. Traced values escape the sets' own checks, and a bound of NaN would pass for none."""
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves((problem.C, problem.Q)))
    return functools.reduce(operator.or_, (jnp.isnan(leaf).any() for leaf in leaves), False)


def first_previous(job: Job, state: PyTree) -> PyTree:
    """What stands in for the previous iterate at the start. A run carries one only if a function asks for it."""
    return state.x if wanting("previous", job.stop, job.watch) else None


def _next_previous(going: Array, run: Run) -> PyTree:
    return None if run.previous is None else select(going, run.state.x, run.previous)


def scene_of(job: Job, run: Run) -> Scene:
    """What users' functions are shown of a run."""
    return Scene(run.state.x, run.previous, job.truth, job.problem, run.steps)


def _measured(job: Job, run: Run, answer: PyTree) -> dict[str, Array] | None:
    """Each measure of the answer. Those that look back take the last iterate, which an infeasible run's is not."""
    last = scene_of(job, run)
    values = (value_of(m, last if "previous" in m.wants else last._replace(x=answer)) for m in job.watch.measures)
    return dict(zip(job.watch.names, values, strict=True)) or None


def step(job: Job, state: PyTree) -> PyTree:
    """The method's step, kept in the precision of the data."""
    with jax.default_matmul_precision("highest"):
        following = take_step(job.method, state, job.params)
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)


def _step_if(going: Array, job: Job, state: PyTree) -> PyTree:
    """The next state if the run is going, and else anything.

    Our own steps are simply taken, which is fastest. A user's line search may never end at a solution or at NaN.
    """
    if not job.wary:
        return step(job, state)
    traced, shapes = jax.make_jaxpr(lambda: step(job, state), return_shape=True)()
    program, structure = Program.of(traced), jax.tree.structure(shapes)

    if any(not (operation.is_pure or operation.is_opaque) or operation.has_effects for operation in program.walk()):
        return when_any(going, lambda: jax.tree.unflatten(structure, program.run([])), state)
    return jax.tree.unflatten(structure, run_guarded(program, going, []))


def _is_users(method: PyTree) -> bool:
    ours = type(method).__module__.startswith("sfpjax.")
    return not ours or (isinstance(method, Wrapper) and _is_users(method.method))


def advance(job: Job, run: Run, *, opening: bool = False) -> Run:
    """One pass: judge the run and, unless it is over, step. A finished run passes through unchanged.

    `opening` promises that `in_opening` holds, and leaves out the code that only later passes need.
    """
    if job.stop == "step":
        return _step_then_judge(job, run)
    # Judging and stepping at one x lets the compiler share Ax between them.
    x = run.state.x
    with jax.default_matmul_precision("highest"):
        residual = job.problem.residual(x).astype(job.tol.dtype)
        met, reason = _meets_rule(job, run, residual)
    if optimizes := hasattr(job.method, "_is_optimal"):  # not every feasible point will do
        met &= job.method._is_optimal(run.state)
    status = _first_of(
        (run.status != RUNNING, run.status),
        (~jnp.isfinite(residual), Status.NONFINITE),
        (met, reason),
    )
    search, infeasible = _look_for_proof(job, run, residual, status == RUNNING, opening)
    status = _first_of(
        (status != RUNNING, status),
        (infeasible, Status.INFEASIBLE),
        (run.steps >= job.max_steps, Status.MAX_STEPS),
    )
    going = status == RUNNING
    if optimizes:  # it may take many steps in a pass, and none if the run is over
        state = job.method._advance(run.state, job.params, going)
        return Run(state, state.k, status, residual, search, _next_previous(going, run))
    state = select(going, _step_if(going, job, run.state), run.state)
    return Run(state, run.steps + going, status, residual, search, _next_previous(going, run))


def in_opening(job: Job, run: Run) -> Array:
    """Whether the next pass does without a look for a proof."""
    if run.search is None:
        return run.steps < job.max_steps
    return ~may_look(run.search, run.steps, job.max_steps, job.handover)


def finish(job: Job, run: Run) -> Solution:
    """The solution of a finished run."""
    x = run.state.x
    with jax.default_matmul_precision("highest"):
        residual = job.problem.residual(x) if run.residual is None else run.residual
    certificate, hits = None, getattr(run.state, "bound_hits", None)
    if (search := run.search) is not None:
        proven = run.status == Status.INFEASIBLE
        x, residual = select(proven, (search.x, search.residual), (x, residual))
        certificate = Certificate(*jax.tree.map(lambda v: jnp.where(proven, v, 0), search.certificate))
    tol, measured = _telling_tol(job, run, x, residual), _measured(job, run, x)
    return Solution(x, run.status, run.steps, residual, None, tol, hits, certificate, job.watch.recorded, measured)


def is_feasible(job: Job, x: PyTree, residual: Array) -> Array:
    """Whether x, which has this residual, meets the tolerance."""
    with jax.default_matmul_precision("highest"):
        if job.default is not None:
            return job.default.accepts(x) & jnp.isfinite(residual)
        return _measure(job, x, residual) <= job.tol


def _measure(job: Job, x: PyTree, residual: Array) -> Array:
    return job.problem.proximity(x) if job.stop == "proximity" else residual


def _telling_tol(job: Job, run: Run, x: PyTree, residual: Array) -> Array:
    """The given tolerance, or the default's nominal value, moved if comparing with it would give another verdict."""
    if job.default is None:
        return job.tol
    judged = run.residual is not None and job.stop in RULES[:2] and not hasattr(job.method, "_is_optimal")
    feasible = run.status == Status.FEASIBLE if judged else is_feasible(job, x, residual)
    with jax.default_matmul_precision("highest"):
        measure = jax.lax.stop_gradient(_measure(job, x, residual))
    moved = jnp.where(feasible, 2 * measure, jnp.minimum(_in_units_of(job.stop, job.default.strictest), measure / 2))
    return jnp.where(feasible == (measure <= job.tol), job.tol, moved)


def _in_units_of(stop: Stop, residual: Array) -> Array:
    return residual**2 / 2 if stop == "proximity" else residual


def _look_for_proof(
    job: Job, run: Run, residual: Array, going: Array, opening: bool
) -> tuple[Search | None, Array | bool]:
    if run.search is None:
        return None, False
    if opening:
        return with_best(run.search, run.state.x, residual, going, run.steps), False
    tol = job.tol if job.stop == "residual" else jnp.sqrt(2 * job.tol)
    with jax.default_matmul_precision("highest"):
        return continue_search(
            job.problem,
            run.search,
            job.method._aid(run.state, job.params),
            run.state.x,
            residual,
            going=going,
            steps=run.steps,
            max_steps=job.max_steps,
            handover=job.handover,
            tol=tol if job.default is None else job.default.strictest,
        )


def _meets_rule(job: Job, run: Run, residual: Array) -> tuple[Array, Status]:
    if isinstance(job.stop, Measure):
        met = jnp.asarray(ask(job.stop, scene_of(job, run)))
        if met.shape or met.dtype != bool:
            raise ValueError(f"stop(x) must return one boolean, not {met.dtype} of shape {met.shape}.")
        return met & (run.steps > 0) if "previous" in job.stop.wants else met, Status.STOPPED
    return is_feasible(job, run.state.x, residual), Status.FEASIBLE


def _step_then_judge(job: Job, run: Run) -> Run:
    going = run.status == RUNNING
    state = _step_if(going, job, run.state)
    move = jax.tree.map(jnp.subtract, state.x, run.state.x)
    # In units of tol, squares that overflow or underflow still give the right answer, and need no root.
    unit = 1 / jnp.maximum(job.tol, jnp.finfo(job.tol.dtype).tiny)
    scaled = jax.tree.map(lambda part: jnp.where(part == 0, 0, part * unit), move)  # as in `norm`
    status = _first_of(
        (~going, run.status),
        (~all_finite(move), Status.NONFINITE),
        ((inner(scaled, scaled) < 1) & (job.tol > 0), Status.SMALL_STEP),
        (run.steps + 1 >= job.max_steps, Status.MAX_STEPS),
    )
    return Run(select(going, state, run.state), run.steps + going, status, None, previous=_next_previous(going, run))


def _first_of(*cases: tuple[Array | bool, Array | Status]) -> Array:
    """The status of the first case that holds, else RUNNING."""
    status = jnp.int32(RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status


def _with_lasting_types(job: Job, state: PyTree) -> PyTree:
    """The state as arrays. A Python number in it takes the type that `step` gives its field."""
    state = jax.tree.map(jnp.asarray, state)
    if not any(leaf.weak_type for leaf in jax.tree.leaves(state)):
        return state
    following = jax.eval_shape(lambda: take_step(job.method, state, job.params))
    return jax.tree.map(
        lambda old, new: jnp.asarray(old, jnp.result_type(old, new.dtype)) if old.weak_type else old, state, following
    )
