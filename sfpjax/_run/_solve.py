"""`solve`: one run to its stopping rule."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import Function, is_traced, standard_promotion, touched, when_any
from sfpjax._problem import ProblemLike, unpack
from sfpjax._run._driver import Job, start
from sfpjax._run._iterate import iterate, without_nan
from sfpjax._run._legs import first_leg, relay_of, run_in_stages, run_whole, within
from sfpjax._run._loop import Outcome
from sfpjax._run._request import Request, Stop, make_request
from sfpjax._run._solution import Solution, Status
from sfpjax._run._watch import History, as_history, as_watch
from sfpjax._tracing import compiled, outline
from sfpjax.methods import MOST_STEPS, Relay, warn_about_parameters


@standard_promotion
def solve(
    problem: ProblemLike,
    method: PyTree = None,
    x0: PyTree = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    stop: Stop = "residual",
    history: History = False,
    truth: PyTree = None,
) -> Solution:
    """Look for a feasible point. A run that fails raises nothing: read `Solution.status`.

    It works under `jax.jit`, `jax.vmap` and differentiation, over the start, the method's parameters and the
    problem's data. The derivative is that of the steps taken, with their number held fixed.

    Args:
        problem: a `Problem`, a `SplitEquality` or an example, which brings its start and its truth.
        method: one of `sfpjax.methods`, or your own; `Auto()` by default.
        x0: the start; zero by default.
        tol: an absolute tolerance. The default judges each constraint on its own scale; see `Solution.tol`.
        max_steps: the most updates to apply.
        stop: "residual" (≤ tol), "proximity" (≤ tol), "step" (‖x_n − x_{n−1}‖ < tol), or a function of x
            that returns whether to stop.
        history: True records the residual at every step; "proximity", "step" (‖x_n − x_{n−1}‖), "x" and a
            function of x record those instead.
        truth: the point for a `stop` or `history` function with an argument `truth`. Such a function may also
            name `previous`, the iterate before x, and `problem`.
    """
    problem, x0, truth = unpack(problem, x0, truth)
    request = make_request(problem, method, x0, tol, max_steps, stop, watch=as_watch(history), truth=truth)
    warn_about_parameters(request.method, problem)
    recorded = as_history(history)
    if recorded and is_traced(max_steps):
        raise TypeError("With a history, max_steps sets an array's length: make it a static argument of jit.")
    length = int(max_steps) + 1 if recorded else 0

    def run(request: Request) -> Outcome:
        return run_whole(request, recorded, length)

    def replay(request: Request, outcome: Outcome) -> Outcome:
        if is_traced(max_steps):
            raise TypeError("To differentiate solve, make max_steps a static argument of jit.")
        if not is_traced(steps := outcome.solution.steps):
            request = within(request, int(steps))
        return _replay(without_nan(request)[0], outcome, int(max_steps), recorded)

    if not is_tracing():
        return run_in_stages(request, recorded, length).solution
    if not is_traced(max_steps):
        request = within(request, int(max_steps))
    leaves = jax.tree.leaves(request, is_leaf=lambda node: isinstance(node, Function))
    if not is_traced(request) and not any(map(callable, leaves)):
        return run(request).solution
    request = touched(request)
    # A user's function may close over what is being differentiated, which a custom rule must be shown.
    explicit_run = _with_closure_shown(run, request)
    if not is_traced(explicit_run) or is_traced(max_steps):
        return _differentiable((request, explicit_run, replay)).solution
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), eqx.filter_eval_shape(explicit_run, request))
    explicit_replay = _with_closure_shown(replay, request, blank)
    return _differentiable((request, explicit_run, explicit_replay)).solution


def _with_closure_shown(fn: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """`fn` as a pytree of the arrays that it closes over. Equinox's conversion fails inside `shard_map`."""
    arrays, _, fill = outline(args)
    traced, shapes = jax.make_jaxpr(lambda arrays: fn(*fill(arrays)), return_shape=True)(arrays)
    code, structure = traced.jaxpr, jax.tree.structure(shapes)

    def call(closure: list[Array], *args: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(code, closure, *outline(args)[0]))

    return jax.tree_util.Partial(call, traced.consts)


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap` or `grad`."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


@compiled
def _replay(request: Request, outcome: Outcome, max_steps: int, history: str | None) -> Outcome:
    """The steps that a run took, again, in a loop that can be differentiated."""
    solution = outcome.solution
    # A run that overflowed takes no steps from zero, or its NaN would reach what the batch shares.
    sound = solution.status != Status.NONFINITE
    x0 = jax.tree.map(lambda x: jnp.where(sound, x, 0), request.x0)
    request = dataclasses.replace(request, x0=x0)
    answered_at, steps = (jnp.where(sound, count, 0) for count in (outcome.answered_at, solution.steps))
    if not history and (relay := relay_of(request)):
        job, x, records = *_replay_legs(request, relay, answered_at, outcome.detour, max_steps), None
    else:
        job, run = start(request)
        state, records = iterate(job, run.state, max_steps, history, steps if history else answered_at)
        records = jax.tree.map(lambda new, old: jnp.where(jnp.isnan(old), old, new), records, solution.history)
        if history and run.search is not None:  # the history may go on past the answer
            state, _ = iterate(job, run.state, max_steps, None, answered_at)
        x = state.x
    replayed = dataclasses.replace(solution, x=x, residual=job.problem.residual(x), history=records)
    return outcome._replace(solution=replayed)


def _replay_legs(request: Request, relay: Relay, steps: Array, detour: Array, max_steps: int) -> tuple[Job, PyTree]:
    """The x after so many steps of `Auto`, from the one method that led to it."""
    later = steps - relay.at
    handed_over = (later > 0) & (later <= detour)
    job, run = start(first_leg(request, relay))
    own_steps = jnp.where(handed_over, 0, jnp.where(later > 0, steps - detour - 1, steps))
    first, _ = iterate(job, run.state, max_steps, None, own_steps)

    @jax.checkpoint
    def second() -> PyTree:
        job, run = start(dataclasses.replace(request, method=relay.second))
        return iterate(job, run.state, MOST_STEPS, None, jnp.where(handed_over, later, 0))[0].x

    return job, when_any(handed_over, second, first.x)


_Call = tuple[Request, Callable[[Request], Outcome], Callable[[Request, Outcome], Outcome]]


@eqx.filter_custom_jvp
def _differentiable(call: _Call) -> Outcome:
    request, run, _ = call
    return run(request)


@_differentiable.def_jvp
@standard_promotion
def _differentiable_jvp(primals: tuple[_Call], tangents: tuple[_Call]) -> tuple[Outcome, Outcome]:
    outcome = _differentiable(*primals)
    held = lax.stop_gradient(outcome)
    _, change = eqx.filter_jvp(lambda call: call[2](call[0], held), primals, tangents)
    return outcome, change
