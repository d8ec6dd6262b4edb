"""`solve`: one run to its stopping rule."""

import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import ArrayLike, PyTree

from sfpjax._core import is_traced, standard_promotion
from sfpjax._problem import ProblemLike, unpack
from sfpjax._run._derivative import run_traced
from sfpjax._run._monitor import History, as_monitor
from sfpjax._run._programs import run_in_stages
from sfpjax._run._request import Stop, make_request
from sfpjax._run._solution import Solution
from sfpjax.methods._form import warn_about_parameters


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
            that returns whether to stop. Only the first two can end `INFEASIBLE`.
        history: True records the residual at every step; "proximity", "step" (‖x_n − x_{n−1}‖), "x" and a
            function of x record those instead.
        truth: the point for a `stop` or `history` function with an argument `truth`. Such a function may also
            name `previous`, the iterate before x, and `problem`.
    """
    problem, x0, truth = unpack(problem, x0, truth)
    request = make_request(problem, method, x0, tol, max_steps, stop, monitor=as_monitor(history), truth=truth)
    warn_about_parameters(request.method, problem)
    if not is_tracing():
        return run_in_stages(request)
    return run_traced(request, None if is_traced(max_steps) else int(max_steps))


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap` or `grad`."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()
